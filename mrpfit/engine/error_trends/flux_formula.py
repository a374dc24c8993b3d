"""Recognise errors that are a formula of observed flux and distance, and carry it to true flux.

The formula may be multiplied by a factor that differs from object to object, such as the local
noise or a line's width.

Under a cut on observed mass, objects scatter in from below the limit, where the catalogue cannot
show the formula. It is taken to go on as a power of flux, until it has grown by some factor. The
counts just above the limit show that factor, so it is fitted with the mass function.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.error_trends.listed_errors import (
    FINE_KNOT_STEP,
    ErrorSample,
    ListedErrors,
    tabulated,
)
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.observation.observation import Rounding
from mrpfit.engine.observation.scatter import ConeStretch

# Below the faintest objects the formula grows by at most this factor, over at most this many dex.
_MOST_GROWTH = 2.7
_MOST_REACH = 2.0
# Its slope there is that which its curvature gives this many knots below the first two, and within
# this fraction of the slope between them.
_KNOTS_BELOW = 1.5
_MOST_STEEPENING = 0.3
# The growth is worth fitting if ln σ changes by this across one σ.
_NOTABLE_RISE = 0.02
# Errors that follow the true flux scatter about any formula of the observed one, with a variance of
# about (slope × σ)². A formula is allowed this share of that.
_MOST_SHARE = 0.16
# With factors, that variance may differ by this share of it between so many bands of flux.
_MOST_UNEVENNESS = 0.35
_N_BANDS = 8
# A broken line follows a formula of distance to this fraction.
_EXACT = 0.01
# A smaller rms of the factors' logarithms is dropped.
_LEAST_SPREAD = 0.05
_N_FACTORS = 4


@dataclass(frozen=True)
class FluxFormula:
    """The formula that the `listed` errors follow.

    Below the faintest objects it changes by `_MOST_GROWTH` to the power of `position`.
    """

    listed: ListedErrors
    position: float

    @property
    def rises_below_data(self) -> bool:
        """Whether the errors are still growing at the faint end, enough to matter."""
        sample = self.listed.sample
        typical = math.exp(sample.mean(sample.ln_sigmas))
        return -self._faint_slope * typical > _NOTABLE_RISE

    @cached_property
    def stretch(self) -> ConeStretch:
        """The errors in dex, against true mass and distance."""
        listed = self.listed
        knots, coefficients = listed.knots, listed.coefficients
        reach = float(self._reach(np.array(self.position)))
        heights = np.r_[knots.heights[0] - reach, knots.heights]
        faintest = coefficients[0] - self._faint_slope * reach
        by_height = tabulated(heights, np.r_[faintest, coefficients[: len(knots.heights)]])
        if listed.scatter > _LEAST_SPREAD:
            (logs,), (shares,) = gauss_rule(listed.misfits, listed.sample.weights[None], _N_FACTORS)
            chances = np.outer(shares, np.ones(len(by_height.factor)))
            by_height = replace(by_height, scales=np.exp(logs), chances=chances)
        return listed.sample.stretch(by_height, knots, coefficients)

    def faint_sigma(self, positions: Floats) -> Floats:
        """Return the error far below the limit, at the objects' mean distance, for any position."""
        listed = self.listed
        ln_distance = np.array(listed.sample.mean(listed.sample.ln_distances))
        at_faint_end = listed.knots.ln_sigma(listed.coefficients, np.array(-np.inf), ln_distance)
        return np.exp(at_faint_end - self._faint_slope * self._reach(positions))

    @cached_property
    def _faint_slope(self) -> float:
        """d ln σ / dh just below the faintest objects."""
        first, second = np.diff(self.listed.coefficients[:3]) / FINE_KNOT_STEP
        most = _MOST_STEEPENING * abs(first)
        return float(first + np.clip(_KNOTS_BELOW * (first - second), -most, most))

    def _reach(self, positions: Floats) -> Floats:
        """Return how far below the faintest objects the formula goes on, in dex."""
        whole = math.log(_MOST_GROWTH) / max(abs(self._faint_slope), 1e-9)
        return positions * min(whole, _MOST_REACH) + 1e-6


def flux_formula(
    listed: ListedErrors, rounding: Rounding | None, position: float
) -> FluxFormula | None:
    """Return the formula, or None if the errors scatter about it as those of true flux would."""
    sample, knots = listed.sample, listed.knots
    here = knots.of_height(listed.coefficients, sample.heights)
    brighter = knots.of_height(listed.coefficients, sample.heights + FINE_KNOT_STEP)
    slopes = (brighter - here) / FINE_KNOT_STEP
    from_true_flux = (slopes * np.exp(sample.ln_sigmas - listed.misfits)) ** 2
    from_rounding = slopes**2 * (rounding.step**2 / 12 if rounding else 0.0)
    squares = listed.misfits**2 - from_rounding
    if sample.mean(squares) < _MOST_SHARE * sample.mean(from_true_flux) + _EXACT**2:
        return FluxFormula(listed, position)

    # Factors scatter the errors alike at every flux, and errors that follow the true flux do not.
    shown = sample.weights * (sample.heights >= sample.faint_end)
    bands = _bands_of_height(sample)
    counts = np.bincount(bands, shown)
    variances = np.bincount(bands, shown * squares) / np.maximum(counts, 1e-30)
    unevenness = math.sqrt(np.cov(variances, aweights=counts, ddof=0))
    if unevenness < _MOST_UNEVENNESS * sample.mean(from_true_flux):
        return FluxFormula(listed, position)
    return None


def _bands_of_height(sample: ErrorSample) -> Integers:
    """Return each object's band of height. The bands hold about equal numbers, of whole groups."""
    heights = sample.means(sample.groups, sample.heights)[sample.groups]
    order = np.argsort(heights)
    below = sample.weights[order].cumsum() / sample.weights.sum()
    edges = np.interp(np.arange(1, _N_BANDS) / _N_BANDS, below, heights[order])
    return np.searchsorted(edges, heights)
