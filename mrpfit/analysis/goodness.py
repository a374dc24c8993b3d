"""How well a model describes the data."""

from collections.abc import Sequence
from typing import Any

from mrpfit.datasets.dataset import Comparison
from mrpfit.engine.numerics.counting import chi2_tail

_POOR_FIT = 1e-3


def goodness_of_fit(
    comparisons: Sequence[Comparison], n_free: int
) -> tuple[dict[str, Any], list[str]]:
    """χ² over all data sets, and a warning if the model does not describe them."""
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
