"""A selection function from each halo's Vmax: the harmonic mean of Vmax at each mass."""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.observation.selection import Selection

_LEAST_STEP, _LEAST_HALOS = 0.04, 12


@dataclass(frozen=True)
class EffectiveVolume:
    """`inflation` is how much the scatter of Vmax at fixed mass widens the true errors."""

    volume: float
    selection: Selection
    inflation: float


def effective_volume(cloud: Cloud, *, on_true_mass: bool) -> EffectiveVolume:
    """From points of (log mass, ln Vmax). ln V is fitted as a broken line, so that Σ V/Vmax = N."""
    knots, largest = _knots(cloud), cloud.covariate.max()
    hats = np.array([np.interp(cloud.log_mass, knots, row) for row in np.eye(len(knots))]).T
    below = cloud.covariate - largest

    def solve(curvature: Floats, pull: Floats) -> Floats:
        return np.linalg.lstsq(weighted_gram(hats, curvature), pull @ hats, rcond=None)[0]

    levels = solve(cloud.weights, cloud.weights * below)
    for _ in range(100):
        ratios = np.exp(hats @ levels - below)
        step = solve(cloud.weights * ratios, cloud.weights * (1 - ratios))
        levels += np.clip(step, -1, 1)
        if np.abs(step).max() < 1e-10:
            break
    # Below the lightest halo the first slope goes on; past the heaviest the volume stays.
    slope = max((levels[1] - levels[0]) / (knots[1] - knots[0]), 0)

    def log_fraction(log_mass: Floats) -> Floats:
        return np.interp(log_mass, knots, levels) + slope * np.minimum(log_mass - knots[0], 0)

    inflation = math.sqrt(np.average(ratios**2, weights=cloud.weights))
    return EffectiveVolume(
        math.exp(largest), Selection(log_fraction, on_true_mass, knots), inflation
    )


def _knots(cloud: Cloud) -> Floats:
    order = np.argsort(cloud.log_mass)
    masses, below = cloud.log_mass[order], cloud.weights[order].cumsum()
    chosen = [0]
    while True:
        index = max(
            int(np.searchsorted(masses, masses[chosen[-1]] + _LEAST_STEP)),
            int(np.searchsorted(below, below[chosen[-1]] + _LEAST_HALOS)),
        )
        if index >= len(masses) or below[-1] - below[index] < _LEAST_HALOS:
            return np.r_[masses[chosen], masses[-1] + 1e-6]
        chosen.append(index)
