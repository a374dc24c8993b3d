"""Counts in bins of a known volume, whose likelihood is Poisson."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.config.observing import LARGEST_ERROR
from mrpfit.datasets.curves.curve import TableData
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.datasets.dataset import BLURRING_ERROR, Comparison, Points
from mrpfit.datasets.observation.systematics import geometry_warnings, offset_parameter, variance_of
from mrpfit.engine.inference.rough_curve import RoughCurve, usual_counts, usual_ln_density
from mrpfit.engine.likelihood.curve_terms import BinSums, count_term
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import pearson, poisson_range
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# A smaller share of a row than this comes from the rounding of an edge.
_LEAST_SHARE = 0.01


class CountTable(TableData):
    """From a column of counts, or from the differences of n(>M)."""

    def __init__(self, rows: CurveRows, config: FitConfig, breaks: Sequence[float]) -> None:
        settings, doubts = rows.settings, list[Notice]()
        assert settings.stated_volume
        self.volume: float = settings.stated_volume
        if settings.cumulative:
            rows, counts, doubts = _differenced(rows, self.volume, breaks)
        else:
            counts = rows.columns["value"]
            rows.table.refuse(
                rows.within & ((counts < 0) | (counts > 2.0**53) | (counts - np.floor(counts) > 0)),
                lambda row: f"`counts` must be a whole number of haloes, not {counts[row]:g}",
            )
        kept = rows.within & np.isfinite(counts + rows.bins.lower)
        super().__init__(rows, kept)
        self.counts, self.warnings = counts[kept], [*self.warnings, *doubts]
        if not self.counts.any():
            raise InputError(f"{self.name} holds no haloes within `log_mmin` and `log_mmax`")
        rows.table.refuse(kept & (rows.bins.widths == 0), lambda _: "a bin of counts needs a width")
        self.sigmas = None
        if settings.mass_error:
            sigmas = rows.columns.get("mass_error", np.full(len(kept), settings.mass_error))
            rows.table.refuse(
                kept & ~((sigmas >= 0) & (sigmas <= LARGEST_ERROR)),
                lambda row: (
                    f"`mass_error` must be from 0 to {LARGEST_ERROR:g} dex, not {sigmas[row]:g}"
                ),
            )
            self.sigmas = sigmas[kept]
            self.blurred = bool(self.sigmas.mean() > BLURRING_ERROR)
        self.sums = BinSums.of(self.bins, np.full(self.n_data, self.volume), breaks, self.sigmas)
        self.variance = variance_of(
            settings.cosmic_variance,
            self.volume,
            config.working_units,
            self.redshifts.mean,
            config.omega_m,
        )
        self.warnings += geometry_warnings(self.name, self.variance, settings)
        if self.variance and len(self.redshifts.typical) > 1:
            raise InputError(
                f"{self.name}: `cosmic_variance` is for one redshift; list each with `where`"
            )

    @property
    def values(self) -> Floats:
        return self.counts

    @property
    def box_volume(self) -> float:
        return self.volume

    def component(self, index: int, *, halved_bins: bool) -> Component:
        variance = self.variance.halved() if self.variance and halved_bins else self.variance
        return Component(
            count_term(self.sums, self.counts),
            self.sums.z,
            offset_parameter(self.settings.mass_offset, index),
            (variance.over(str(index), self.mass_range),) if variance else (),
        )

    @property
    def mass_range(self) -> tuple[float, float]:
        spread = 0 if self.sigmas is None else 2 * float(self.sigmas.max())
        return float(self.bins.lower.min()) - spread, super().mass_range[1] + 0.3

    def rough_curve(self) -> RoughCurve:
        seen, centres = self.counts > 0, self.bins.centres
        reference, log_mass = usual_counts(lambda model: self.sums(lambda m, _: model(m)))
        log_mass = np.where(np.isfinite(self.bins.upper), log_mass, centres)[seen]
        levels = np.log(self.counts[seen] / reference[seen]) + usual_ln_density(log_mass)
        return RoughCurve(log_mass, levels, self.counts[seen], self.bins.z[seen])

    def objects_in_bins(self, edges: Floats) -> Floats:
        # A row that an edge passes through is shared out evenly in log mass.
        rows = self.bins
        shares = np.diff(np.clip((edges[:, None] - rows.lower) / rows.widths, 0, 1), axis=0)
        return np.where(shares > _LEAST_SHARE, shares, 0) @ self.counts

    def compare(self, model: SeenModel) -> Comparison:
        bins, counts, expected = self.bins, self.counts, np.maximum(self.sums(model), 1e-300)
        order = np.lexsort([bins.lower, bins.z])
        runs = np.split(order, np.flatnonzero(np.diff(bins.z[order])) + 1)
        chi2, n_bins = np.sum([pearson(counts[run], expected[run]) for run in runs], axis=0)
        seen = counts > 0
        deviance = 2 * (
            counts[seen] @ np.log(counts[seen] / expected[seen]) + (expected - counts).sum()
        )
        # Empty bins that the model too leaves empty are not shown.
        shown = np.isfinite(bins.widths) & (seen | (expected > 0.1))
        lower, upper = poisson_range(counts)
        density, lower, upper, mean = (
            each[shown] / (self.volume * bins.widths[shown])
            for each in (counts, lower, upper, expected)
        )
        points = Points(
            self.label,
            bins.centres[shown],
            density,
            (lower, upper),
            mean,
            self.sigmas is not None,
            bins.z[shown],
        )
        filled = counts >= min(100, counts.max())
        entry = self.describe(chi2, np.log(expected[filled] / counts[filled]))
        entry |= {
            "kind": "counts",
            "n_halos": round(counts.sum()),
            "volume": self.volume,
            "deviance": deviance,
        }
        return Comparison(chi2, int(n_bins), points, entry)

    def fingerprint(self) -> dict[str, Any]:
        variance = self.variance and vars(self.variance)
        sigmas = None if self.sigmas is None else self.sigmas.sum()
        return super().fingerprint() | {
            "volume": self.volume,
            "mass_error": sigmas,
            "cosmic_variance": variance,
        }


def _differenced(
    rows: CurveRows, volume: float, breaks: Sequence[float]
) -> tuple[CurveRows, Floats, list[Notice]]:
    """Each row of n(>M) as the bin up to the next; the last has no upper edge."""
    bins = rows.bins
    above = np.exp(rows.ln_values()) * rows.density_factor * volume
    usable = np.flatnonzero(np.isfinite(above + bins.lower))
    order = usable[np.lexsort([bins.lower[usable], bins.z[usable]])]
    own, following = (each[np.diff(bins.z[order]) == 0] for each in (order[:-1], order[1:]))
    upper, counts = np.full(len(above), np.inf), above.copy()
    upper[own], counts[own] = bins.lower[following], above[own] - above[following]
    rows.table.refuse(
        upper == bins.lower, lambda _: "this mass is listed twice; pick one curve with `where`"
    )
    rows.table.refuse(counts < 0, lambda _: "n(>M) rises after this row; check `density_kind`")
    few = above[usable][(above[usable] > 0) & (above[usable] < 30)]
    doubts = []
    if len(few) and np.abs(few - few.round()).max() > 0.2:
        doubts.append(
            Notice(
                Code.FRACTIONAL_COUNTS,
                f"{rows.name}: n(>M) times the volume gives {few.min():.3g} haloes and other "
                "fractions, "
                "so it was not counted in that volume and the errors are wrong; check the volume "
                "and units",
            )
        )
    elif len(few):
        counts = counts.round()
    top = min(rows.settings.log_mmax or math.inf, breaks[-1] if len(breaks) else math.inf)
    outside = rows.outside | {
        "above_log_mmax": (upper > top + 1e-6) & ~rows.outside["below_log_mmin"]
    }
    return replace(rows, bins=replace(bins, upper=upper), outside=outside), counts, doubts
