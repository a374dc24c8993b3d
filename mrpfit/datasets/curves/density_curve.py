"""A table of densities with errors, a covariance or neither (App. D.1)."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.datasets.curves.curve import TableData
from mrpfit.datasets.curves.errors import covariance_of, listed_errors
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.datasets.dataset import Comparison, Points
from mrpfit.datasets.observation.systematics import offset_parameter
from mrpfit.engine.inference.estimates import correlation
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.curve_terms import Bins, BinSums, TableTerm
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.likelihood.terms import CurveTerm
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

_FIRST_SCATTER, _LEAST_SCATTER = 0.1, 1e-6
_MOST_CUMULATIVE = 5000


class DensityTable(TableData):
    """`observed` is ln dn/dlog10 M, or ln n(>M), in the working units, and `errors` are of that."""

    def __init__(self, rows: CurveRows, breaks: Sequence[float]) -> None:
        settings, written = rows.settings, rows.ln_values()
        kept = rows.within & np.isfinite(written + rows.bins.centres)
        super().__init__(rows, kept)
        self.observed = (written + _ln_conversion(rows))[kept]
        self.errors, sides = np.full(self.n_data, _FIRST_SCATTER), np.zeros(self.n_data)
        self.has_errors = settings.error is not None or bool(settings.covariance)
        self.provisional, doubts = not self.has_errors, list(self.warnings)
        if settings.error is not None:
            self.errors, sides, found = listed_errors(rows, kept)
            doubts += found
        scales = 1 / np.where(self.bins.widths, self.bins.widths, 1)
        if settings.cumulative:
            if self.n_data > _MOST_CUMULATIVE:
                raise InputError(f"{self.name}: n(>M) may have at most {_MOST_CUMULATIVE} rows")
            self.bins = replace(self.bins, upper=np.full(self.n_data, np.inf))
            if not settings.covariance:
                doubts.append(
                    Notice(
                        Code.CORRELATED_POINTS,
                        f"{self.name}: the points of n(>M) are not independent, so the errors are "
                        "too small; give `box_size` or `volume`, or a `covariance`",
                    )
                )
        self.warnings = doubts
        self.term = TableTerm(
            BinSums.of(self.bins, scales, breaks), self.observed, self.errors**-2, sides
        )
        if settings.covariance:
            covariance = covariance_of(rows, kept)
            to_ln = np.full(self.n_data, rows.log_base) if rows.log_base else np.exp(-written[kept])
            self.errors = np.sqrt(np.diag(covariance)) * to_ln
            # The χ² is in the column as it is written: in its logarithm only if it holds one.
            observed = self.observed if rows.log_base else np.exp(self.observed)
            spread = self.errors if rows.log_base else self.errors * observed
            precision = np.linalg.inv(correlation(covariance)) / np.outer(spread, spread)
            self.term = TableTerm(self.term.sums, observed, precision, sides, not rows.log_base)

    @property
    def values(self) -> Floats:
        return self.observed

    def component(self, index: int, *, halved_bins: bool) -> Component:
        offset, term = offset_parameter(self.settings.mass_offset, index), self.term
        if self.bins.widths.any() or term.sides.any() or self.settings.covariance:
            return Component(term, term.sums.z, offset)
        return Component(
            CurveTerm(self.bins.centres, self.observed, term.precision, term.constant),
            self.bins.z,
            offset,
        )

    def _ln_expected(self, model: SeenModel) -> Floats:
        if self.bins.widths.any():
            return np.log(self.term.sums(model) + 1e-300)
        return model(self.bins.centres, self.bins.z)

    def refined(self, model: SeenModel, n_free: int) -> "DensityTable":
        residuals = self.observed - self._ln_expected(model)
        variance = max(
            float(residuals @ residuals) / max(len(residuals) - n_free, 1), _LEAST_SCATTER**2
        )
        precision = np.full(len(residuals), 1 / variance)
        if self.has_errors or np.allclose(precision, self.term.precision, rtol=1e-5):
            return self
        # The scatter differs between forms, so comparing them needs its normalisation.
        constant = -len(residuals) * math.log(2 * math.pi * variance) / 2
        changed = copy.copy(self)
        changed.term, changed.errors = (
            replace(self.term, precision=precision, constant=constant),
            precision**-0.5,
        )
        return changed

    def rough_curve(self) -> RoughCurve:
        weights = np.where(self.term.sides, 0.1, self.errors**-2)
        # For a mass function's usual slope, dn/dlog10 M is about twice n(>M).
        return RoughCurve(
            self.bins.centres,
            self.observed + math.log(2) * self.settings.cumulative,
            weights,
            self.bins.z,
        )

    def compare(self, model: SeenModel) -> Comparison:
        expected, sides = self._ln_expected(model), self.term.sides
        misses, pulls = self.term.misses(np.exp(np.clip(expected, -690, 690)))
        chi2 = float(misses @ pulls) if self.has_errors else None
        # Points of n(>M) are shown by their ratio to the model.
        shown = model(self.bins.centres, self.bins.z) - expected if self.settings.cumulative else 0
        spread = np.outer([0, -1, 1], np.minimum(self.errors, 9) * self.has_errors)
        density, lower, upper = np.exp(self.observed + shown + spread)
        points = Points(
            self.label,
            self.bins.centres,
            density,
            (lower * (sides <= 0), upper),
            np.exp(expected + shown),
            z=self.bins.z,
        )
        counted = (sides == 0) | (misses != 0)
        entry = self.describe(chi2, np.where(counted, expected - self.observed, 0))
        entry |= {"kind": "densities", "n_limits": np.count_nonzero(sides)}
        return Comparison(
            chi2 or 0,
            int(counted.sum()) * self.has_errors,
            points,
            entry,
            self._spacing_warnings(model),
        )

    def _spacing_warnings(self, model: SeenModel) -> tuple[Notice, ...]:
        """Evenly spaced points may be bins, whose mean is not the value at their centre."""
        settings, bins = self.settings, self.bins
        steps = np.diff(np.unique(bins.centres))
        stated = settings.bin_width is not None or bins.widths.any()
        if stated or not self.has_errors or len(steps) < 2 or model.model.breaks:
            return ()
        step = float(np.median(steps))
        if np.mean(np.abs(steps / step - 1) < 0.15) < 0.7 or step < 0.05:
            return ()
        wide = Bins(bins.lower - step / 2, bins.upper + step / 2, bins.z)
        means = BinSums.of(wide, np.full(self.n_data, 1 / step))(model)
        gaps = (np.log(means + 1e-300) - model(bins.centres, bins.z))[self.term.sides == 0]
        sigmas = math.hypot(*(gaps / self.errors[self.term.sides == 0]))
        if sigmas < 1:
            return ()
        return (
            Notice(
                Code.DOUBTFUL_BIN_WIDTH,
                f"{self.name}: its points are {step:.2g} dex apart, and if they are bins, taking "
                f"the model at their centres is wrong by {sigmas:.2g} sigma; set `bin_width`, to "
                "0 if they are not",
            ),
        )

    def fingerprint(self) -> dict[str, Any]:
        found = super().fingerprint()
        if self.has_errors:
            found["data"]["error"] = np.sum(self.term.precision @ self.bins.centres)
        return found


def _ln_conversion(rows: CurveRows) -> Floats | float:
    """ln of what turns the density column into dn/dlog10 M or n(>M), in the working units."""
    kind = (rows.settings.density_kind or "").split()[-1]
    ln_factor = math.log(rows.density_factor)
    if kind != "dn/dM":
        return ln_factor + math.log(LN10) * (kind == "dn/dlnM")
    ends = [rows.columns[role] for role in rows.columns if role.partition(".")[0] == "mass"]
    stored = np.mean([LN10 * each if rows.unit.log else np.log(each) for each in ends], axis=0)
    # A bin's dn/dM is its count over its width in M.
    half = np.maximum(LN10 * rows.bins.widths / 2, 1e-9)
    return ln_factor + math.log(LN10) + stored + np.log(np.sinh(half) / half)
