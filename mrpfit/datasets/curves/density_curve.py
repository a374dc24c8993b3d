"""A published table of densities, as a data set (Murray et al. 2018, App. D.1).

Each row is turned into y = ln φ, where φ = dn/dlog10 M, or into y = ln n(>M). Both are in the
*working units*: Msun/h and Mpc/h, or Msun and Mpc under `units: physical`. The model's y is that of
its mean φ over the row's bin, of its φ at a point, or of its integral above M. Then ln L = −χ²/2,
up to a constant, in one of three ways:

- With errors σ of y, χ² = Σ (y − y_model)² / σ². A row may be a *limit*, which is an upper or a
  lower bound on y. It counts only if the model violates it.
- With a covariance, χ² is taken in the column as it is written: in y if that holds logarithms, and
  otherwise in exp(y).
- With neither, one σ serves all rows. It is the scatter about the fit, and is found by refitting.

A table's *mass offset* is the constant, in dex, by which its log masses exceed the true ones. A
`SeenModel` is the model moved by any such offset. Calling it with the table's log10 masses, in the
working unit, and with their redshifts gives ln φ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.datasets.curves.covariance import covariance_of
from mrpfit.datasets.curves.curve import TableData
from mrpfit.datasets.curves.errors import ListedErrors, listed_errors
from mrpfit.datasets.curves.rows import CurveRows, mass_columns
from mrpfit.datasets.dataset import Comparison, Points
from mrpfit.datasets.observation.systematics import offset_parameter
from mrpfit.engine.inference.estimates import correlation
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.curve_terms import Bins, BinSums, CurveTerm, TableTerm
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# The σ with which a table that has no errors is first fitted, and the least that it is given.
_FIRST_SCATTER = 0.1
_LEAST_SCATTER = 1e-6
# That σ has settled once 1/σ² changes by less than this fraction.
_SETTLED = 1e-5
# A longer table of n(>M) is refused.
_MOST_CUMULATIVE = 5000
# The weight, in place of 1/σ², that a limit has in the start of the search.
_LIMIT_WEIGHT = 0.1

# Added before a logarithm is taken, so that it stays finite.
_TINY = 1e-300
# The exponential of a number within ± this neither overflows nor vanishes.
_LARGEST_EXPONENT = 690
# The greatest σ that an error bar shows.
_LONGEST_BAR = 9
# The least half-width of a bin in ln M, at which sinh(x)/x is 1.
_LEAST_HALF_WIDTH = 1e-9

# Points may be bins if at least `_EVEN_SHARE` of their spacings are within `_EVEN_WITHIN` of the
# median, and that is at least `_LEAST_SPACING` dex.
_EVEN_SHARE = 0.7
_EVEN_WITHIN = 0.15
_LEAST_SPACING = 0.05


@dataclass(frozen=True)
class _Measurements:
    """The fitted rows, and their likelihood.

    Attributes
    ----------
    bins : Bins
        Each row's range of log10 mass. A point has no width. For n(>M) the upper edge and the width
        are infinite, and `centres` gives the lower edge.
    observed, errors : (n_kept,) arrays
        y and σ.
    term : TableTerm
        ln L = constant − χ²/2, with χ² = rᵀ W r for the residuals r. Its `precision` is W: each
        row's 1/σ², or the inverse of the covariance matrix. Its `sides` are 1 for an upper limit,
        −1 for a lower one, and otherwise 0. Its `sums` take a model to each row's exp(y_model), by
        a quadrature whose points have the redshifts `sums.z`.
    """

    bins: Bins
    observed: Floats
    errors: Floats
    term: TableTerm
    warnings: Sequence[Notice]


class DensityTable(TableData):
    """A table of densities with errors, a covariance or neither. Make one with `of`.

    Attributes
    ----------
    observed, errors : (n_data,) arrays
        y and σ of each fitted row.
    has_errors : bool
        Whether the table gives errors or a covariance.
    """

    def __init__(self, rows: CurveRows, kept: np.ndarray, measured: _Measurements) -> None:
        super().__init__(rows, kept)
        self._rows = rows
        self._kept = kept
        self._measured = measured
        self.bins = measured.bins
        self.observed = measured.observed
        self.errors = measured.errors
        self.term = measured.term
        self.warnings = [*self.warnings, *measured.warnings]
        self.has_errors = rows.settings.error is not None or bool(rows.settings.covariance)
        self.needs_first_fit = not self.has_errors

    @classmethod
    def of(cls, rows: CurveRows, breaks: Sequence[float]) -> "DensityTable":
        """Return the data set of these rows.

        `breaks` are the log masses at which the model's φ jumps, and so at which its integrals are
        split. Only a *stepwise* model has any: it has a free density between each two of them.
        """
        ln_written = rows.ln_values()
        kept = rows.fitted(ln_written)
        observed = (ln_written + _ln_conversion(rows))[kept]
        measured = _measurements(rows, kept, observed, breaks)
        if rows.settings.covariance:
            measured = _with_covariance(measured, rows, kept, ln_written[kept])
        return cls(rows, kept, measured)

    @property
    def values(self) -> Floats:
        """The y of each fitted row."""
        return self.observed

    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Return the table's ln L, with its redshifts and any mass offset.

        `index` is its place among the fit's data sets. `halved_bins` concerns cosmic variance, and
        has no effect here.
        """
        offset = offset_parameter(self.settings.mass_offset, index)
        term = self.term
        if self.bins.widths.any() or term.sides.any() or self.settings.covariance:
            return Component(term, term.sums.z, offset)
        # Independent measurements at single masses need no sums over bins.
        at_points = CurveTerm(self.bins.centres, self.observed, term.precision, term.constant)
        return Component(at_points, self.bins.z, offset)

    def _ln_expected(self, model: SeenModel) -> Floats:
        """Return the model's y for each row."""
        if self.bins.widths.any():
            return np.log(self.term.sums(model) + _TINY)
        return model(self.bins.centres, self.bins.z)

    def refined(self, model: SeenModel, n_free: int) -> "DensityTable":
        """Return the table with σ² = Σ (y − y_model)² / (`n_data` − `n_free`).

        `model` is the last best fit, which had `n_free` free parameters. The table is returned
        unchanged if it gives its own errors, or once σ has settled.
        """
        if self.has_errors:
            return self
        residuals = self.observed - self._ln_expected(model)
        degrees_of_freedom = max(self.n_data - n_free, 1)
        variance = max(float(residuals @ residuals) / degrees_of_freedom, _LEAST_SCATTER**2)
        precision = np.full(self.n_data, 1 / variance)
        if np.allclose(precision, self.term.precision, rtol=_SETTLED):
            return self

        # The scatter differs between forms, so comparing them needs its normalisation.
        constant = -self.n_data * math.log(2 * math.pi * variance) / 2
        term = replace(self.term, precision=precision, constant=constant)
        measured = replace(self._measured, errors=precision**-0.5, term=term)
        return DensityTable(self._rows, self._kept, measured)

    def rough_curve(self) -> RoughCurve:
        """Return ln φ at each row, weighted by 1/σ²."""
        ln_density = self.observed
        if self.settings.cumulative:
            # For a mass function's usual slope, dn/dlog10 M is about twice n(>M).
            ln_density = ln_density + math.log(2)
        weights = np.where(self.term.sides, _LIMIT_WEIGHT, self.errors**-2)
        return RoughCurve(self.bins.centres, ln_density, weights, self.bins.z)

    def compare(self, model: SeenModel) -> Comparison:
        """Return the points and their χ². A table with no errors adds nothing to the fit's χ²."""
        ln_expected = self._ln_expected(model)
        expected = np.exp(np.clip(ln_expected, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        # These are r and W r. A limit's r is zero unless the model violates it.
        residuals, weighted_residuals = self.term.residuals_and_weighted(expected)
        is_counted = (self.term.sides == 0) | (residuals != 0)
        chi2 = float(residuals @ weighted_residuals) if self.has_errors else None
        n_counted = int(is_counted.sum()) if self.has_errors else 0

        entry = self.describe(chi2, np.where(is_counted, ln_expected - self.observed, 0))
        entry |= {"kind": "densities", "n_limits": np.count_nonzero(self.term.sides)}
        points = self._points(model, ln_expected)
        return Comparison(chi2 or 0, n_counted, points, entry, self._spacing_warnings(model))

    def _points(self, model: SeenModel, ln_expected: Floats) -> Points:
        """Return the rows as φ with a 1σ range, for plots. An upper limit's range starts at 0."""
        ln_shift: Floats | float = 0
        if self.settings.cumulative:
            # Points of n(>M) are shown by their ratio to the model.
            ln_shift = model(self.bins.centres, self.bins.z) - ln_expected
        ln_density = self.observed + ln_shift
        bar = np.minimum(self.errors, _LONGEST_BAR) if self.has_errors else 0.0
        lower = np.where(self.term.sides > 0, 0.0, np.exp(ln_density - bar))
        upper = np.exp(ln_density + bar)
        return Points(
            self.label,
            self.bins.centres,
            np.exp(ln_density),
            (lower, upper),
            np.exp(ln_expected + ln_shift),
            z=self.bins.z,
        )

    def _spacing_warnings(self, model: SeenModel) -> tuple[Notice, ...]:
        """Return a warning if evenly spaced points may be bins, and if that would matter.

        A bin's mean is not the value at its centre. It matters if the differences, over their
        errors and summed in quadrature, come to 1σ or more. A stepwise model is not tested.
        """
        bins = self.bins
        width_is_stated = self.settings.bin_width is not None or bins.widths.any()
        is_stepwise = bool(model.model.breaks)
        if width_is_stated or not self.has_errors or is_stepwise:
            return ()
        spacing = _even_spacing(bins.centres)
        if spacing is None:
            return ()

        as_bins = Bins(bins.lower - spacing / 2, bins.upper + spacing / 2, bins.z)
        bin_means = BinSums.of(as_bins, np.full(self.n_data, 1 / spacing))(model)
        differences = np.log(bin_means + _TINY) - model(bins.centres, bins.z)
        is_measurement = self.term.sides == 0
        n_sigma = math.hypot(*(differences[is_measurement] / self.errors[is_measurement]))
        if n_sigma < 1:
            return ()
        message = (
            f"{self.name}: its points are {spacing:.2g} dex apart, and if they are bins, taking "
            f"the model at their centres is wrong by {n_sigma:.2g} sigma; set `bin_width`, to "
            "0 if they are not"
        )
        return (Notice(Code.DOUBTFUL_BIN_WIDTH, message),)

    def fingerprint(self) -> dict[str, Any]:
        """Return checksums of the rows, which tell whether a stored chain is of this table.

        If it has errors, they include Σᵢⱼ Wᵢⱼ log10 Mⱼ, where W is the inverse of the covariance.
        """
        fingerprint = super().fingerprint()
        if self.has_errors:
            fingerprint["data"]["error"] = np.sum(self.term.precision @ self.bins.centres)
        return fingerprint


def _ln_conversion(rows: CurveRows) -> Floats | float:
    """Return ln of what turns the density column into φ or n(>M), in the working units.

    The column's `density_kind` is dn/dlog10M, dn/dlnM, dn/dM or n(>M), after any `log10` or `ln`,
    which the caller has undone. φ = ln 10 dn/dlnM, and at a point φ = ln 10 M dn/dM. The rows'
    `density_factor` converts the unit of volume alone.
    """
    kind = rows.settings.density_kind or ""
    ln_factor = math.log(rows.density_factor)
    if kind.endswith("dn/dlnM"):
        return ln_factor + math.log(LN10)
    if not kind.endswith("dn/dM"):
        return ln_factor

    # A dn/dM is per unit of mass as the table writes it, so M is taken in that unit too.
    ln_ends = [
        LN10 * written if rows.mass_unit.log else np.log(written)
        for written in mass_columns(rows.columns)
    ]
    ln_centre = np.mean(ln_ends, axis=0)
    # A bin's dn/dM is its count over its width in M. That is 2M sinh x, for the geometric centre M
    # and the half-width x in ln M.
    half_width = np.maximum(LN10 * rows.bins.widths / 2, _LEAST_HALF_WIDTH)
    return ln_factor + math.log(LN10) + ln_centre + np.log(np.sinh(half_width) / half_width)


def _measurements(
    rows: CurveRows, kept: np.ndarray, observed: Floats, breaks: Sequence[float]
) -> _Measurements:
    """Return the rows that the mask `kept` selects, as independent data. `observed` is their y."""
    n_kept = len(observed)
    if rows.settings.error is None:
        listed = ListedErrors(np.full(n_kept, _FIRST_SCATTER), np.zeros(n_kept), [])
    else:
        listed = listed_errors(rows, kept)

    bins = rows.bins[kept]
    # A bin's integral over its width is its mean φ. Points and n(>M) are not divided.
    per_width = 1 / np.where(bins.widths, bins.widths, 1)
    warnings = listed.warnings
    if rows.settings.cumulative:
        if n_kept > _MOST_CUMULATIVE:
            raise InputError(f"{rows.name}: n(>M) may have at most {_MOST_CUMULATIVE} rows")
        bins = Bins(bins.lower, np.full(n_kept, np.inf), bins.z)
        if not rows.settings.covariance:
            message = (
                f"{rows.name}: the points of n(>M) are not independent, so the errors are "
                "too small; give `box_size` or `volume`, or a `covariance`"
            )
            warnings.append(Notice(Code.CORRELATED_POINTS, message))

    sums = BinSums.of(bins, per_width, breaks)
    term = TableTerm(sums, observed, listed.errors**-2, listed.sides)
    return _Measurements(bins, observed, listed.errors, term, warnings)


def _with_covariance(
    independent: _Measurements, rows: CurveRows, kept: np.ndarray, ln_written: Floats
) -> _Measurements:
    """Return the same rows under the table's covariance.

    `ln_written` is ln of each kept row's density in the table's own unit, which the covariance has.
    """
    covariance = covariance_of(rows, kept)
    written_errors = np.sqrt(np.diag(covariance))
    # `ln_base` is ln 10 for a column of log10, 1 for one of ln, and None for a linear one.
    if rows.ln_base:
        errors = written_errors * rows.ln_base
        compared = independent.observed
        compared_errors = errors
    else:
        errors = written_errors * np.exp(-ln_written)
        compared = np.exp(independent.observed)
        compared_errors = errors * compared

    precision = np.linalg.inv(correlation(covariance)) / np.outer(compared_errors, compared_errors)
    is_linear = not rows.ln_base
    term = TableTerm(independent.term.sums, compared, precision, independent.term.sides, is_linear)
    return replace(independent, errors=errors, term=term)


def _even_spacing(log_mass: Floats) -> float | None:
    """Return the spacing in dex of masses that could be the centres of even bins, or else None."""
    spacings = np.diff(np.unique(log_mass))
    if len(spacings) < 2:
        return None
    median = float(np.median(spacings))
    even_share = np.mean(np.abs(spacings / median - 1) < _EVEN_WITHIN)
    if even_share < _EVEN_SHARE or median < _LEAST_SPACING:
        return None
    return median
