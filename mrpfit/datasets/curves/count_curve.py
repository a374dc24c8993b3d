"""A published table of counts in bins of a known volume, as a data set.

The counts n are Poisson, so ln L = Σ [n ln μ − μ − ln n!] over all bins, empty ones too. μ is the
volume times the model's integral over the bin, after any mass errors (docs/methods.md, "Counts").
A table of n(>M) with a volume is differenced into such counts. Masses are log10, and masses and
volumes are in the working units: Msun/h and (Mpc/h)³, or Msun and Mpc³.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.config.mass_errors import LARGEST_ERROR
from mrpfit.datasets.curves.curve import TableData
from mrpfit.datasets.curves.rows import ON_THE_EDGE, CurveRows
from mrpfit.datasets.dataset import BLURRING_ERROR, Comparison, Points
from mrpfit.datasets.observation.systematics import geometry_warnings, offset_parameter, variance_of
from mrpfit.datasets.tables.small_tables import COUNT_LIMIT
from mrpfit.engine.inference.rough_curve import RoughCurve, usual_counts, usual_ln_density
from mrpfit.engine.likelihood.curve_terms import Bins, BinSums, count_term
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import pearson, poisson_range
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# If less than this share of a row falls in another bin, its edge was only written with few digits.
_LEAST_SHARE = 0.01
# The data bear on true masses from this many times the largest mass error below the first bin ...
_ERRORS_BELOW = 2
# ... to this many dex above the last point of `rough_curve`, the heaviest bin that holds haloes.
_DEX_ABOVE = 0.3
# The floor of μ, which keeps its logarithm finite.
_TINY = 1e-300
# An empty bin is plotted only if the model expects more haloes than this in it.
_LEAST_SHOWN = 0.1
# The summary's residuals are those of bins with this many haloes, or else of the fullest.
_WELL_FILLED = 100
# Where n(>M) times the volume is below `_FEW_HALOS`, it must be within `_NEARLY_WHOLE` of a whole
# number, if it was counted in that volume.
_FEW_HALOS = 30
_NEARLY_WHOLE = 0.2


class _CountedRows(NamedTuple):
    """A table's rows as bins, and the count in each. That is NaN where it is missing."""

    rows: CurveRows
    counts: Floats
    warnings: list[Notice]


class CountTable(TableData):
    """A table with a column of counts, or with n(>M) and a volume.

    n_data is the number of its rows that are fitted. `edges` are the log masses that bound the bins
    of a stepwise model, and are empty for any other model.

    Attributes
    ----------
    counts : (n_data,) array
        The number of haloes in each fitted bin.
    mass_errors : (n_data,) array, or None
        The mass error of each bin's haloes, in dex.
    sums : BinSums
        Called with a model, it gives μ for each bin.
    variance : Variance or None
        The cosmic variance, if any was asked for.
    """

    def __init__(self, rows: CurveRows, config: FitConfig, edges: Sequence[float]) -> None:
        settings = rows.settings
        assert settings.stated_volume
        self.volume: float = settings.stated_volume
        counted = _differenced(rows, self.volume, edges) if settings.cumulative else _listed(rows)
        kept = counted.rows.fitted(counted.counts)
        super().__init__(counted.rows, kept)

        self.counts = counted.counts[kept]
        if not self.counts.any():
            raise InputError(f"{self.name} holds no haloes within `log_mmin` and `log_mmax`")
        has_no_width = counted.rows.bins.widths == 0
        rows.table.refuse(kept & has_no_width, lambda _: "a bin of counts needs a width")

        self.mass_errors = _mass_errors(rows, kept)
        if self.mass_errors is not None:
            self.has_blurring_errors = bool(self.mass_errors.mean() > BLURRING_ERROR)
        volumes = np.full(self.n_data, self.volume)
        self.sums = BinSums.of(self.bins, volumes, edges, self.mass_errors)

        self.variance = variance_of(
            settings.cosmic_variance,
            self.volume,
            config.working_units,
            self.redshifts.mean,
            config.omega_m,
        )
        if self.variance and len(self.redshifts.typical) > 1:
            raise InputError(
                f"{self.name}: `cosmic_variance` is for one redshift; list each with `where`"
            )
        variance_warnings = geometry_warnings(self.name, self.variance, settings)
        self.warnings = [*self.warnings, *counted.warnings, *variance_warnings]

    @property
    def values(self) -> Floats:
        return self.counts

    @property
    def box_volume(self) -> float:
        return self.volume

    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Return the Poisson ln L, with any mass offset and cosmic variance.

        `index` is the data set's position in the fit, which goes into the names of its parameters.
        `halved_bins` halves the bins of the cosmic variance, as a check on their width.
        """
        term = count_term(self.sums, self.counts)
        offset = offset_parameter(self.settings.mass_offset, index)
        if not self.variance:
            return Component(term, self.sums.z, offset)
        variance = self.variance.halved() if halved_bins else self.variance
        fluctuation = variance.fluctuation_between(str(index), self.mass_range)
        return Component(term, self.sums.z, offset, (fluctuation,))

    @property
    def mass_range(self) -> tuple[float, float]:
        """The true log masses that the counts bear on, with room for mass errors."""
        lightest = float(self.bins.lower.min())
        if self.mass_errors is not None:
            lightest -= _ERRORS_BELOW * float(self.mass_errors.max())
        _, heaviest_filled = super().mass_range
        return lightest, heaviest_filled + _DEX_ABOVE

    def rough_curve(self) -> RoughCurve:
        """Return ln dn/dlog10 M in each bin that holds haloes, weighted by its count.

        It is that of the *usual* power law, dn/dM ∝ M^−1.85, scaled to give the bin's count. It is
        taken at the mean true mass of the bin's haloes, or at its lower edge if it has no other.
        """

        def counts_under(ln_density: LnDensity) -> Floats:
            return self.sums(lambda log_mass, _z: ln_density(log_mass))

        power_law_counts, mean_log_mass = usual_counts(counts_under)
        is_filled = self.counts > 0
        counts = self.counts[is_filled]
        has_upper_edge = np.isfinite(self.bins.upper)
        log_mass = np.where(has_upper_edge, mean_log_mass, self.bins.lower)[is_filled]
        ln_density = np.log(counts / power_law_counts[is_filled]) + usual_ln_density(log_mass)
        return RoughCurve(log_mass, ln_density, counts, self.bins.z[is_filled])

    def objects_in_bins(self, edges: Floats) -> Floats:
        """Return the haloes between each pair of edges. A row is spread evenly in log mass."""
        share_below_edge = np.clip((edges[:, None] - self.bins.lower) / self.bins.widths, 0, 1)
        shares = np.diff(share_below_edge, axis=0)  # (n_edges − 1, n_data)
        return np.where(shares > _LEAST_SHARE, shares, 0) @ self.counts

    def compare(self, model: SeenModel) -> Comparison:
        """Return the points, Pearson's χ² and the deviance of the counts under this model."""
        counts = self.counts
        expected = np.maximum(self.sums(model), _TINY)
        chi2, n_bins = _pearson_by_redshift(self.bins, counts, expected)

        is_well_filled = counts >= min(_WELL_FILLED, counts.max())
        entry = self.describe(chi2, np.log(expected[is_well_filled] / counts[is_well_filled]))
        entry |= {
            "kind": "counts",
            "n_halos": round(counts.sum()),
            "volume": self.volume,
            "deviance": _deviance(counts, expected),
        }
        return Comparison(chi2, n_bins, self._points(expected), entry)

    def _points(self, expected: Floats) -> Points:
        """Return the counts and their 68% Poisson ranges as dn/dlog10 M, for plots."""
        bins = self.bins
        # A bin with no upper edge is not shown, nor an empty one that the model too leaves empty.
        shown = np.isfinite(bins.widths) & ((self.counts > 0) | (expected > _LEAST_SHOWN))
        exposure = self.volume * bins.widths[shown]
        lower, upper = poisson_range(self.counts)
        return Points(
            label=self.label,
            log_mass=bins.centres[shown],
            density=self.counts[shown] / exposure,
            density_range=(lower[shown] / exposure, upper[shown] / exposure),
            expected=expected[shown] / exposure,
            distorted=self.mass_errors is not None,
            z=bins.z[shown],
        )

    def fingerprint(self) -> dict[str, Any]:
        """Return the sums by which the same table is known again, with its volume and errors."""
        return super().fingerprint() | {
            "volume": self.volume,
            "mass_error": None if self.mass_errors is None else self.mass_errors.sum(),
            "cosmic_variance": vars(self.variance) if self.variance else None,
        }


def _pearson_by_redshift(bins: Bins, counts: Floats, expected: Floats) -> tuple[float, int]:
    """Return Pearson's χ² and its number of bins.

    Bins that expect few haloes are merged first, but only with others at the same redshift.
    """
    order = np.lexsort([bins.lower, bins.z])
    rows_by_redshift = np.split(order, np.flatnonzero(np.diff(bins.z[order])) + 1)
    results = [pearson(counts[rows], expected[rows]) for rows in rows_by_redshift]
    chi2, n_bins = np.sum(results, axis=0)
    return chi2, int(n_bins)


def _deviance(counts: Floats, expected: Floats) -> float:
    """Return 2 Σ [n ln(n/μ) + μ − n]."""
    is_filled = counts > 0
    ln_ratios = np.log(counts[is_filled] / expected[is_filled])
    return 2 * (counts[is_filled] @ ln_ratios + (expected - counts).sum())


def _mass_errors(rows: CurveRows, kept: np.ndarray) -> Floats | None:
    """Return each kept row's mass error in dex, or None if the masses are exact."""
    if not rows.settings.mass_error:
        return None
    sigmas = rows.columns.get("mass_error", np.full(len(kept), rows.settings.mass_error))
    rows.table.refuse(
        kept & ~((sigmas >= 0) & (sigmas <= LARGEST_ERROR)),
        lambda row: f"`mass_error` must be from 0 to {LARGEST_ERROR:g} dex, not {sigmas[row]:g}",
    )
    return sigmas[kept]


def _listed(rows: CurveRows) -> _CountedRows:
    """Return a column of counts. Within the limits, each must be a whole number or missing."""
    counts = rows.columns["value"]
    is_faulty = (counts < 0) | (counts > COUNT_LIMIT) | (counts - np.floor(counts) > 0)
    rows.table.refuse(
        rows.within_limits & is_faulty,
        lambda row: f"`counts` must be a whole number of haloes, not {counts[row]:g}",
    )
    return _CountedRows(rows, counts, [])


def _differenced(rows: CurveRows, volume: float, edges: Sequence[float]) -> _CountedRows:
    """Return each row of n(>M) as the count in the bin up to the next mass at its redshift.

    The last row at each redshift has no upper edge. A bin that passes the upper limit, or the last
    of a stepwise model's `edges`, is left out.
    """
    bins = rows.bins
    density_above = np.exp(rows.ln_values()) * rows.density_factor  # n(>M), in the working units
    n_above = density_above * volume
    usable = np.flatnonzero(np.isfinite(n_above + bins.lower))
    order = usable[np.lexsort([bins.lower[usable], bins.z[usable]])]
    has_next = np.diff(bins.z[order]) == 0
    this_row = order[:-1][has_next]
    next_row = order[1:][has_next]

    upper = np.full(len(n_above), np.inf)
    upper[this_row] = bins.lower[next_row]
    counts = n_above.copy()
    counts[this_row] = n_above[this_row] - n_above[next_row]
    rows.table.refuse(
        upper == bins.lower, lambda _: "this mass is listed twice; pick one curve with `where`"
    )
    rows.table.refuse(counts < 0, lambda _: "n(>M) rises after this row; check `density_kind`")
    final_counts, warnings = _rounded_if_whole(rows.name, counts, n_above[usable])

    last_edge = edges[-1] if len(edges) else math.inf
    log_mmax = min(rows.settings.log_mmax or math.inf, last_edge)
    above_limit = (upper > log_mmax + ON_THE_EDGE) & ~rows.below_limit
    as_bins = replace(rows, bins=Bins(bins.lower, upper, bins.z), above_limit=above_limit)
    return _CountedRows(as_bins, final_counts, warnings)


def _rounded_if_whole(name: str, counts: Floats, n_above: Floats) -> tuple[Floats, list[Notice]]:
    """Return the counts, rounded if they prove to be whole, and a warning if they prove not to be.

    `n_above` is n(>M) times the volume. Only its small values can show either.
    """
    few = n_above[(n_above > 0) & (n_above < _FEW_HALOS)]
    if not len(few):
        return counts, []
    if np.abs(few - few.round()).max() <= _NEARLY_WHOLE:
        return counts.round(), []
    message = (
        f"{name}: n(>M) times the volume gives {few.min():.3g} haloes and other fractions, so it "
        "was not counted in that volume and the errors are wrong; check the volume and units"
    )
    return counts, [Notice(Code.FRACTIONAL_COUNTS, message)]
