"""What the summary says of mass errors that follow flux or distance.

Such errors have ln σ = A(h) + B(ln r) + scatter, for σ in dex and comoving distance r in Mpc/h or
Mpc. The *height* h is log mass above a baseline at that distance. If the baseline is a flux limit,
h is the log of the flux over that limit. A `ConeStretch` has e^B as its `distance_factor`. Its
`by_height` holds the rest: calling it gives the factor without the scatter, and `ln_factor_moments`
gives A, the mean over the scatter. An `ErrorSample` holds the h and ln r of the objects.

See docs/methods.md, "Errors that follow flux or distance".
"""

import math
from typing import Any

import numpy as np

from mrpfit.engine.error_trends.flux_formula import FluxFormula
from mrpfit.engine.error_trends.flux_trend import FluxTrend
from mrpfit.engine.error_trends.listed_errors import ErrorSample
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.stretch import ConeStretch

# A slope is measured over this much to each side, in dex of mass or in ln distance.
_HALF_SPAN = 0.2
# Flux or distance goes unnamed if the variance of ln σ with it is below this share of the other's.
_MINOR_SHARE = 0.05


def describe_flux_trend(dependence: FluxFormula | FluxTrend) -> dict[str, Any]:
    """Return the summary's `mass_error_trend`, at the objects' mean h and mean ln r.

    Returns
    -------
    dict
        `log_pivot` and `distance_pivot` are the log mass and the distance there, and `sigma` is the
        geometric mean error. `slope` is the change of ln σ for each dex of mass at one distance,
        and `distance_slope` its change for each e-fold of distance at one height. `slope_error` is
        the 1σ error of `slope`. It is None for a formula.
    """
    stretch = dependence.stretch
    sample = dependence.listed.sample
    pivot_height = sample.mean(sample.heights)
    pivot_distance = math.exp(sample.mean(sample.ln_distances))

    steps = np.array([-_HALF_SPAN, 0, _HALF_SPAN])
    span = 2 * _HALF_SPAN
    heights = pivot_height + steps
    mean_ln_sigmas, _ = stretch.by_height.ln_factor_moments(heights)
    a_fainter, a_pivot, a_brighter = mean_ln_sigmas
    b_nearer, b_pivot, b_further = np.log(stretch.distance_factor(pivot_distance * np.exp(steps)))

    if isinstance(dependence, FluxTrend):
        kind = "fitted"
        slope_error = dependence.error_of_change(heights[[0, -1]]) / span
    else:
        kind = "formula"
        slope_error = None
    return {
        "kind": kind,
        "follows": _what_errors_follow(stretch, sample),
        "log_pivot": pivot_height + float(stretch.baseline_at(pivot_distance)),
        "distance_pivot": pivot_distance,
        "sigma": math.exp(a_pivot + b_pivot),
        "slope": (a_brighter - a_fainter) / span,
        "slope_error": slope_error,
        "distance_slope": (b_further - b_nearer) / span,
    }


def _what_errors_follow(stretch: ConeStretch, sample: ErrorSample) -> str:
    """Return the names of the quantities with which the objects' errors change most."""

    def variance_of_ln(factors: Floats) -> float:
        return float(np.cov(np.log(factors), aweights=sample.weights, ddof=0))

    with_height = variance_of_ln(stretch.by_height(sample.heights))
    with_distance = variance_of_ln(stretch.distance_factor(np.exp(sample.ln_distances)))
    least_named = _MINOR_SHARE * max(with_height, with_distance)
    # With a baseline of zero, the height is the log mass itself.
    height_is_flux = stretch.baseline.any()

    names = []
    if with_height >= least_named:
        names.append("flux" if height_is_flux else "mass")
    # Errors that follow mass alone are fitted in another way. So if the height is no flux, these
    # errors must follow distance.
    if with_distance >= least_named or not height_is_flux:
        names.append("distance")
    return " and ".join(names)
