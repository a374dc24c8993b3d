"""Recognise errors that are a formula of observed flux and distance, and carry it to true flux.

Under a cut on observed mass, objects scatter in from below the limit, where the catalogue cannot
show the formula. It is taken to go on as a power of flux, until it has grown by some factor. The
counts just above the limit show that factor, so it is fitted with the mass function.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.listed_errors import ListedErrors, tabulated
from mrpfit.engine.observation.observation import Rounding
from mrpfit.engine.observation.scatter import ConeStretch

# The formula grows by at most this factor below the faintest objects.
_MOST_GROWTH = 2.7
# Errors that follow the true flux scatter about any formula of the observed one by slope × σ.
_MOST_SCATTER = 0.4
# A broken line follows a formula of distance to this fraction.
_EXACT = 0.01
# The growth is worth fitting if ln σ changes by this across one σ.
_NOTABLE_RISE = 0.02
# The formula goes on for at most this many dex.
_MOST_REACH = 2.0


@dataclass(frozen=True)
class FluxFormula:
    """The formula that the `listed` errors follow.

    Below the faintest objects it changes by `_MOST_GROWTH` to the power of `position`.
    """

    listed: ListedErrors
    position: float

    @cached_property
    def _faint_slope(self) -> float:
        """d ln σ / dh among the faintest objects."""
        heights, ln_sigmas = self.listed.knots.heights, self.listed.coefficients
        return float((ln_sigmas[1] - ln_sigmas[0]) / (heights[1] - heights[0]))

    @property
    def rises_below_data(self) -> bool:
        """Whether the errors are still growing at the faint end, enough to matter."""
        sample = self.listed.sample
        typical = math.exp(sample.mean(sample.ln_sigmas))
        return -self._faint_slope * typical > _NOTABLE_RISE

    @cached_property
    def stretch(self) -> ConeStretch:
        """The errors in dex, against true mass and distance."""
        knots, coefficients = self.listed.knots, self.listed.coefficients
        reach = float(self._reach(np.array(self.position)))
        heights = np.r_[knots.heights[0] - reach, knots.heights]
        faintest = coefficients[0] - self._faint_slope * reach
        ln_sigmas = np.r_[faintest, coefficients[: len(knots.heights)]]
        return self.listed.sample.stretch(tabulated(heights, ln_sigmas), knots, coefficients)

    def faint_sigma(self, positions: Floats) -> Floats:
        """Return the error far below the limit, at the objects' mean distance, for any position."""
        listed = self.listed
        ln_distance = np.array(listed.sample.mean(listed.sample.ln_distances))
        at_faint_end = listed.knots.ln_sigma(listed.coefficients, np.array(-np.inf), ln_distance)
        return np.exp(at_faint_end - self._faint_slope * self._reach(positions))

    def _reach(self, positions: Floats) -> Floats:
        """Return how far below the faintest objects the formula goes on, in dex."""
        whole = math.log(_MOST_GROWTH) / max(abs(self._faint_slope), 1e-9)
        return positions * min(whole, _MOST_REACH) + 1e-6


def flux_formula(
    listed: ListedErrors, rounding: Rounding | None, position: float
) -> FluxFormula | None:
    """Return the formula, or None if the errors scatter too much about it to be one."""
    sample, knots = listed.sample, listed.knots
    step = 0.1
    above = knots.of_height(listed.coefficients, sample.heights + step)
    slopes = (above - knots.of_height(listed.coefficients, sample.heights)) / step
    from_true_flux = sample.mean((slopes * np.exp(sample.ln_sigmas)) ** 2)
    from_rounding = sample.mean(slopes**2) * rounding.step**2 / 12 if rounding else 0.0
    allowed = _MOST_SCATTER**2 * from_true_flux + from_rounding + _EXACT**2
    return FluxFormula(listed, position) if listed.scatter**2 < allowed else None
