"""How one data set compares with a model, and how all of them do together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.engine.likelihood.histogram import chi2_tail
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.mass_function import Series

_POOR_FIT = 1e-3


@dataclass(frozen=True)
class Comparison:
    chi2: float
    n_bins: int
    series: Series
    entry: dict[str, Any]


def residual_sizes(residuals: Floats) -> dict[str, float]:
    """Of residuals in ln density, which for small ones are fractions."""
    return {"rms": np.sqrt(np.mean(residuals**2)), "max_residual": np.abs(residuals).max()}


def goodness_of_fit(
    comparisons: Sequence[Comparison], n_free: int
) -> tuple[dict[str, Any], list[str]]:
    """The summary's entry, and a warning if the model does not describe the data."""
    chi2 = sum(comparison.chi2 for comparison in comparisons)
    dof = sum(comparison.n_bins for comparison in comparisons) - n_free
    p_value = chi2_tail(chi2, dof) if dof > 0 else None
    warnings = []
    if p_value is not None and p_value < _POOR_FIT:
        warnings.append(
            f"the model is a poor fit (chi2 = {chi2:.1f} for {dof} degrees of freedom, "
            f"p = {p_value:.1g}), so the errors understate the uncertainty; look at the residuals, "
            "and check that the data are complete within the limits"
        )
    return {"chi2": chi2, "dof": max(dof, 0), "p_value": p_value}, warnings
