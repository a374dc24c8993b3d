"""What the summary says of mass errors that follow flux or distance."""

import math
from typing import Any

import numpy as np

from mrpfit.engine.error_trends.flux_formula import FluxFormula
from mrpfit.engine.error_trends.flux_trend import FluxTrend
from mrpfit.engine.error_trends.listed_errors import ErrorSample
from mrpfit.engine.observation.scatter import ConeStretch

# A slope is measured over this much to each side, in dex of mass or in ln distance.
_HALF_SPAN = 0.2
# Flux or distance goes unnamed if the variance of ln σ with it is below this share of the other's.
_MINOR_SHARE = 0.05


def describe_flux_trend(dependence: FluxFormula | FluxTrend) -> dict[str, Any]:
    """Return the typical error at the mean flux and distance, and how ln σ changes there.

    `slope` is for each dex of mass at one distance, and `distance_slope` for each e-fold of
    distance at one flux.
    """
    stretch = dependence.stretch
    fitted = dependence if isinstance(dependence, FluxTrend) else None
    sample = dependence.listed.sample
    height = sample.mean(sample.heights)
    distance = math.exp(sample.mean(sample.ln_distances))
    steps = np.array([-_HALF_SPAN, 0, _HALF_SPAN])
    fainter, middle, brighter = stretch.by_height.log_moments(height + steps)[0]
    nearer, here, further = np.log(stretch.distance_factor(distance * np.exp(steps)))

    slope_error = None
    if fitted:
        slope_error = fitted.error_of_change(height + steps[[0, -1]]) / (2 * _HALF_SPAN)
    return {
        "kind": "fitted" if fitted else "formula",
        "follows": _what_errors_follow(stretch, sample),
        "log_pivot": height + float(stretch.baseline_at(distance)),
        "distance_pivot": distance,
        "sigma": math.exp(middle + here),
        "slope": (brighter - fainter) / (2 * _HALF_SPAN),
        "slope_error": slope_error,
        "distance_slope": (further - nearer) / (2 * _HALF_SPAN),
    }


def _what_errors_follow(stretch: ConeStretch, sample: ErrorSample) -> str:
    """Return the names of the quantities with which the objects' errors change most."""
    factors = {
        "flux" if stretch.baseline.any() else "mass": stretch.by_height(sample.heights),
        "distance": stretch.distance_factor(np.exp(sample.ln_distances)),
    }
    variances = {
        name: float(np.cov(np.log(values), aweights=sample.weights, ddof=0))
        for name, values in factors.items()
    }
    least = _MINOR_SHARE * max(variances.values())
    # Errors that follow mass alone are never fitted in this way.
    variances["distance"] += least * ("mass" in variances)
    return " and ".join(name for name, variance in variances.items() if variance >= least)
