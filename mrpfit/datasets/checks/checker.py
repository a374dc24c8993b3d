"""What every data set can say of a fit, beyond the χ² of its masses.

A `Checker` has two jobs. It counts the degrees of freedom that the fit takes from that χ²
(docs/methods.md, "The best fit and its errors"). And it compares the fit with observables that the
fit hardly used, such as distances (docs/checks.md).

The fit's P free parameters are measured along independent *axes* of their covariance, each 1σ long.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.counting import pearson_merging_matrix
from mrpfit.notices import Notice

# The chance that good data fail a check, unless it sets its own. A catalogue has up to seven.
FALSE_ALARM = 2e-3
# A polynomial that a check looks for in the counts, or excuses, is held constant among this many of
# the outermost objects at each end. That keeps the check from resting on a few objects.
N_OUTER = 20
# An expected count is taken as at least this where it is a divisor.
LEAST_COUNT = 1e-100


@dataclass(frozen=True)
class Findings:
    """The outcome of some checks of one data set. Findings add, and keep their order.

    Attributes
    ----------
    entries : dict
        The summary's `checks`, by name.
    warnings : tuple of Notice
    """

    entries: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(self.entries | other.entries, self.warnings + other.warnings)

    def deferring_to(self, likelier: "Findings") -> "Findings":
        """Return these findings, without their warnings if a likelier cause has given one."""
        return Findings(self.entries) if likelier.warnings else self


@dataclass(frozen=True)
class Checker:
    """One data set and its best fit. This base class serves binned data, which have no checks."""

    fitted: FittedModel

    def degrees_taken(self) -> float:
        """Return how many degrees of freedom the fit takes from this data set's χ².

        It need not be a whole number. It follows from the information: minus the (P, P) Hessian of
        this data set's ln L along the axes.
        """
        return _parameters_fixed_by(self.fitted.information)

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return the checks. Under a `poor_fit`, each excuses a smooth misfit of the masses."""
        return Findings()


def fails(p_value: float | None) -> bool:
    """Return whether a check has failed. One that could test nothing has no p-value, and passes."""
    return p_value is not None and p_value < FALSE_ALARM


def degrees_in_histogram(expected: Floats, jacobian: Floats) -> float:
    """Return the degrees of freedom that a fit takes from Pearson's χ² of a histogram.

    They follow from the information Σ (∂μ)(∂μ)ᵀ/μ in the bins, once those that expect few objects
    are merged as they are for χ².

    Parameters
    ----------
    expected : (B,) array
        The best fit's count μ in each bin.
    jacobian : (B, P) array
        The change in ln μ along each axis.
    """
    merging = pearson_merging_matrix(expected)
    merged_counts = np.maximum(merging @ expected, LEAST_COUNT)
    merged_changes = (merging * expected) @ jacobian
    return _parameters_fixed_by(weighted_gram(merged_changes, 1 / merged_counts))


def _parameters_fixed_by(information: Floats) -> float:
    """Return the number of parameters that a (P, P) information matrix fixes.

    The matrix is along the axes, so each eigenvalue is the share of one parameter that it fixes.
    The rest comes from a prior, other data, or observables that χ² does not use.
    """
    shares = np.linalg.eigvalsh(np.nan_to_num(information, posinf=0, neginf=0))
    return float(np.clip(shares, 0, 1).sum())
