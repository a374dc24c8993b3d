"""How well a model describes the data, and what to say if it does not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.datasets.dataset import Comparison
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.notices import Code, Notice

_POOR_FIT, _TOO_GOOD = 1e-3, 0.999
_FEWEST_DEGREES = 3
# A deviation of the stated size often has an rms a little above it.
_BEYOND = 1.5


@dataclass(frozen=True)
class Goodness:
    """χ² over all data sets, and the residuals in bins of 100 haloes or more.

    The residuals are fractions of the form, without the deviation that a tolerance allows.
    `excess` is their rms beyond what noise gives.
    """

    chi2: float
    dof: int
    p_value: float | None
    rms_residual: float | None = None
    max_residual: float | None = None
    max_residual_log_mass: float | None = None
    excess: float = math.inf

    @classmethod
    def of(cls, comparisons: Sequence[Comparison], chi2: float, dof: int) -> "Goodness":
        # A fit of a handful of objects can be so wild that its expected counts overflow.
        has_p_value = dof > 0 and math.isfinite(chi2)
        found = cls(chi2, max(dof, 0), chi2_tail(chi2, dof) if has_p_value else None)
        log_mass, residuals, noise = np.hstack([each.points.residuals for each in comparisons])
        if not len(residuals):
            return found
        worst = np.abs(residuals).argmax()
        return replace(
            found,
            rms_residual=float(np.sqrt(np.mean(residuals**2))),
            max_residual=float(abs(residuals[worst])),
            max_residual_log_mass=float(log_mass[worst]),
            excess=math.sqrt(max(np.mean(residuals**2 - noise**2), 0)),
        )

    def is_poor(self, tolerance: float) -> bool:
        unlikely = self.p_value is not None and self.p_value < _POOR_FIT
        return unlikely and (not tolerance or self.excess > _BEYOND * tolerance)

    def warnings(self, tolerance: float, suspects: Sequence[str]) -> list[Notice]:
        """`suspects` are the settings that were assumed, and that would give a poor fit."""
        figures = f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom"
        if self.is_poor(tolerance):
            beyond = f", beyond the tolerance of {tolerance:.2%}" if tolerance else ""
            return [
                Notice(
                    Code.POOR_FIT,
                    f"the model is a poor fit ({figures}, p = {self.p_value:.1g}{beyond}), so the "
                    "errors understate the uncertainty; look at the residuals, and check that "
                    "the data are complete within the "
                    f"limits{''.join(f'; {each}' for each in suspects)}",
                )
            ]
        if self.dof >= _FEWEST_DEGREES and (self.p_value or 0) > _TOO_GOOD:
            return [
                Notice(
                    Code.FIT_TOO_GOOD,
                    f"the fit is too good ({figures}, p > {_TOO_GOOD}); check that the errors are "
                    "not overstated, and that the data are not correlated, smoothed or a model",
                )
            ]
        return []
