"""How well a model describes the data, and what to say if it does not.

The test is the chance of so high a χ² (docs/methods.md, "When a fit cannot be trusted").

The *form* is the function that is fitted, such as the MRP. A *tolerance* is the rms fraction, such
as 0.01, by which the truth may deviate from it; zero means none. Under a tolerance, a fit is poor
only if its residuals are also well beyond that fraction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrpfit.datasets.dataset import Comparison
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.notices import Code, Notice

_POOR_P_VALUE = 1e-3  # below this, a fit is poor
_TOO_GOOD_P_VALUE = 0.999  # above this, a fit is too good
_FEWEST_DEGREES = 3  # with fewer degrees of freedom, no fit is called too good
# How many tolerances the residuals may reach. A deviation of the stated size often has an rms a
# little above it.
_MOST_TOLERANCES = 1.5


@dataclass(frozen=True)
class Goodness:
    """χ² over all the data sets, and the residuals of their precise points.

    A point is one observed density. Its *error* is half its 68% range, as a fraction of it, and it
    is *precise* if that is about 10% or less, as for 100 haloes. Its residual is data / form − 1.
    There the form is seen through any mass errors and selection, but is without the deviation that
    a tolerance allows.

    Attributes
    ----------
    chi2 : float
        Under a tolerance it is that of the form with its deviation, plus the deviation's prior χ².
    dof : int
        The degrees of freedom, which are never below 0.
    p_value : float or None
        The chance of so high a χ²; None if that is not finite, or has no degrees of freedom.
    rms_residual, max_residual : float or None
        The rms and the greatest size of the residuals; None if no point is precise.
    max_residual_log_mass : float or None
        The log mass of the point that has the greatest.
    excess : float
        The rms beyond what noise gives, √⟨residual² − error²⟩, or zero if noise gives more. It is
        infinite if no point is precise.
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
        """Return the goodness of a fit that has this total χ², from each data set's points."""
        # A fit of a handful of objects can be so wild that its expected counts overflow.
        has_p_value = dof > 0 and math.isfinite(chi2)
        p_value = chi2_tail(chi2, dof) if has_p_value else None
        precise_points = [comparison.points.precise_residuals for comparison in comparisons]
        log_mass, residuals, errors = np.hstack(precise_points)
        if not len(residuals):
            return cls(chi2, max(dof, 0), p_value)
        worst = np.abs(residuals).argmax()
        return cls(
            chi2,
            max(dof, 0),
            p_value,
            rms_residual=float(np.sqrt(np.mean(residuals**2))),
            max_residual=float(abs(residuals[worst])),
            max_residual_log_mass=float(log_mass[worst]),
            excess=math.sqrt(max(np.mean(residuals**2 - errors**2), 0)),
        )

    def is_poor(self, tolerance: float = 0.0) -> bool:
        """Return whether χ² is too high, and the residuals are well beyond any `tolerance`."""
        is_unlikely = self.p_value is not None and self.p_value < _POOR_P_VALUE
        is_beyond_tolerance = not tolerance or self.excess > _MOST_TOLERANCES * tolerance
        return is_unlikely and is_beyond_tolerance

    @property
    def is_too_good(self) -> bool:
        """Whether χ² is too low for independent data with honest errors."""
        if self.p_value is None or self.dof < _FEWEST_DEGREES:
            return False
        return self.p_value > _TOO_GOOD_P_VALUE

    def warnings(self, tolerance: float, suspects: Sequence[str]) -> list[Notice]:
        """Return a warning if the fit is poor, or is too good.

        `suspects` are clauses about settings that were assumed, and that would give a poor fit.
        """
        if self.is_poor(tolerance):
            message = "; ".join([self._poor_fit_message(tolerance), *suspects])
            return [Notice(Code.POOR_FIT, message)]
        if self.is_too_good:
            message = (
                f"the fit is too good (chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom, "
                f"p > {_TOO_GOOD_P_VALUE}); check that the errors are not overstated, and that "
                "the data are not correlated, smoothed or a model"
            )
            return [Notice(Code.FIT_TOO_GOOD, message)]
        return []

    def _poor_fit_message(self, tolerance: float) -> str:
        """Return the warning's text, to which any suspects are then added."""
        if tolerance:
            return (
                f"the model is a poor fit (chi2 = {self.chi2:.1f} for {self.dof} degrees of "
                f"freedom, p = {self.p_value:.1g}, beyond the tolerance of {tolerance:.2%}), so "
                "the errors understate the uncertainty; look at the residuals, and check that the "
                "data are complete within the limits"
            )
        return (
            f"the model is a poor fit (chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom, "
            f"p = {self.p_value:.1g}), so the errors understate the uncertainty; look at the "
            "residuals, and check that the data are complete within the limits"
        )
