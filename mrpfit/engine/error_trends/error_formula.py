"""Recognise errors that are a formula of the catalogue's own mass, and carry it to true mass."""

import math
from collections.abc import Callable

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.scatter import MassErrors, Stretch

_FEWEST_HALOS = 20
# Errors that follow the true mass scatter about any formula of the observed one by slope × σ.
_MOST_SCATTER = 0.4
_KNOT_STEP, _EDGE_WIDTH = 0.2, 0.3
# The formula goes on for this many of the error beyond the data, and within this factor.
_REACH, _MOST_GROWTH = 5.0, 2.0


def error_formula(cloud: Cloud, errors: MassErrors) -> MassErrors | None:
    """Errors of this size at the true mass; None if the haloes' errors follow no formula.

    Parameters
    ----------
    cloud : Cloud
        The haloes' observed log masses, and the traits of their errors.
    errors : MassErrors
        Gives the errors' shape.
    """
    masses, sigmas, weights = cloud.log_mass, errors.sigma(cloud.covariate), cloud.weights
    low, high = masses.min(), masses.max()
    if weights.sum() < _FEWEST_HALOS or high - low < 2 * _EDGE_WIDTH or np.ptp(sigmas) < 1e-3:
        return None
    grid, root = even_edges(low, high, 0.02), np.sqrt(weights)
    order = np.argsort(masses)
    # Knots need haloes on both sides, so they thin out among the heaviest.
    enough = np.interp(weights.sum() - _FEWEST_HALOS / 2, weights[order].cumsum(), masses[order])
    knots = np.unique(np.r_[even_edges(low, enough, _KNOT_STEP), high])

    def fitted(basis: Callable[[Floats], Floats], values: Floats) -> Floats:
        return basis(grid) @ np.linalg.lstsq(basis(masses) * root[:, None], values * root, None)[0]

    def rms(values: Floats) -> float:
        return math.sqrt(np.average(values**2, weights=weights))

    candidates = [
        fitted(lambda m: np.vander(m - low, 2), sigmas),
        errors.sigma(fitted(lambda m: np.vander(m - low, 4), cloud.covariate)),
        fitted(lambda m: np.array([np.interp(m, knots, e) for e in np.eye(len(knots))]).T, sigmas),
    ]
    misses = [rms(sigmas - np.interp(masses, grid, each)) for each in candidates]
    chosen = next(index for index, miss in enumerate(misses) if miss < 1.3 * min(misses) + 1e-4)
    curve = np.maximum(candidates[chosen], 0)
    slopes = np.interp(masses, grid, np.gradient(candidates[1], grid))
    spread = rms(sigmas - np.average(sigmas, weights=weights))
    if misses[chosen] > _MOST_SCATTER * min(rms(slopes * sigmas), spread):
        return None

    reach = _REACH * curve[0] + 0.01
    rise = (curve[0] - np.interp(low + _EDGE_WIDTH, grid, curve)) / _EDGE_WIDTH * reach
    limited = np.clip(rise, (1 / _MOST_GROWTH - 1) * curve[0], (_MOST_GROWTH - 1) * curve[0])
    start = low - (reach * limited / rise if rise else reach) - 1e-6
    table = np.r_[start, grid], np.r_[curve[0] + limited, curve]
    return MassErrors((1.0, 1.0), errors.residuals, stretch=Stretch(*table))
