"""What every data set can say of a fit, beyond the χ² of its masses."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.counting import pearson_groups
from mrpfit.notices import Notice

# The chance that good data fail any one check. A catalogue has up to seven.
FALSE_ALARM = 2e-3


@dataclass(frozen=True)
class Findings:
    """The summary's `checks` for one data set, by name, and the warnings that they give."""

    entries: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(self.entries | other.entries, self.warnings + other.warnings)

    def unless(self, other: "Findings") -> "Findings":
        """Return these findings, without their warnings if the other has named a likelier cause."""
        return Findings(self.entries) if other.warnings else self


@dataclass(frozen=True)
class Checker:
    """One data set and its best fit. As it stands it serves binned data, which have no checks."""

    fitted: FittedModel

    def degrees_taken(self) -> float:
        """Return how many degrees of freedom the fit takes from this data set's χ²."""
        return degrees_in(self.fitted.information)

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return the checks. Under a `poor_fit`, each allows for a smooth misfit of the form."""
        return Findings()


def fails(p_value: float | None) -> bool:
    return p_value is not None and p_value < FALSE_ALARM


def degrees_in(information: Floats) -> float:
    """Return the number of parameters that some information fixes.

    `information` is along axes of 1σ, so each eigenvalue is the share of one parameter that it
    fixes. The rest comes from a prior, other data, or observables that χ² does not use.
    """
    shares = np.linalg.eigvalsh(np.nan_to_num(information, posinf=0, neginf=0))
    return float(np.clip(shares, 0, 1).sum())


def degrees_in_histogram(expected: Floats, freedom: Floats) -> float:
    """Return the parameters that Pearson's χ² loses, for (B,) counts and their (B, P) freedom."""
    groups = pearson_groups(expected)
    totals = np.maximum(groups @ expected, 1e-100)
    return degrees_in(weighted_gram((groups * expected) @ freedom, 1 / totals))
