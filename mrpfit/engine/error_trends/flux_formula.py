"""Recognise errors that are a formula of observed flux and distance, and carry it to true flux.

`listed_errors` has fitted ln σ = A(h) + B(ln r), where σ is the mass error in dex and r is the
distance. The *height* h is the observed log10 mass less a baseline that depends on r alone. Under a
flux limit the baseline is that limit, so h is log10 of the observed flux over its limit. With no
flux limit it is zero, or 2 log10 r plus a constant, whichever fits better. In a cone of redshifts,
the luminosity distance takes the place of r there.

Errors that follow the true flux scatter about that fit with a variance of about (σ dA/dh)², since h
misses the true height by σ. Errors that scatter much less are a formula. So are ones that scatter
alike at every flux: the formula is then multiplied by a factor that differs from object to object,
such as the local noise or a line's width. A formula is *carried to true flux* by taking the same A
at the true height, which is the true log10 mass less the baseline.

A and B are *broken lines*: they are straight between their *knots*, and constant beyond them. The
fit's `coefficients` start with A at its knots, from the faintest up. Its *misfits* are the listed
ln σ less A + B, at each of the weighted *points* that stand for the objects, and its `scatter` is
their rms. The first knot of A is at the height `faint_end`. Below it are too few objects to fit,
and their misfits count as zero. The faint knots are one *fine step*, `FINE_KNOT_STEP` dex, apart.

Under a cut on observed mass, objects scatter in from below the limit, where the catalogue cannot
show the formula. It is taken to go on as a power of flux, until it has grown by some factor. The
counts just above the limit show that factor, so it is fitted with the mass function.

See "Errors that follow flux or distance" in docs/methods.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.error_trends.listed_errors import (
    FINE_KNOT_STEP,
    ErrorSample,
    ListedErrors,
    tabulated,
)
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.numerics.weighted_points import weighted_quantiles
from mrpfit.engine.observation.observation import Rounding
from mrpfit.engine.observation.stretch import ConeStretch

# Below the faintest objects the formula grows by at most this factor, over at most this many dex.
_MOST_GROWTH = 2.7
_MOST_REACH = 2.0
# In dex. This keeps the knot that is added below the data apart from the next.
_LEAST_REACH = 1e-6
# The slope of A below the data is extrapolated from that between its first two knots, by this many
# steps between knots. It may change by no more than this fraction.
_KNOTS_BELOW = 1.5
_MOST_STEEPENING = 0.3
# This stands for a slope of zero, by which nothing can be divided.
_LEAST_SLOPE = 1e-9
# The growth is worth fitting if ln σ changes by this across one σ.
_NOTABLE_GROWTH = 0.02

# The variance about a formula is at most this share of what errors of the true flux would give.
_MOST_SHARE = 0.16
# For a formula with factors, the variance differs between `_N_BANDS` bands of height by an rms of
# at most this share of what errors of the true flux would give.
_MOST_UNEVENNESS = 0.35
_N_BANDS = 8
# This stands for the count of an empty band, by which nothing can be divided.
_LEAST_COUNT = 1e-30
# A broken line follows a formula of distance to this fraction.
_LINE_ACCURACY = 0.01
# The variance of a value that is spread evenly over one step is the step's square over this.
_UNIFORM_VARIANCE_DIVISOR = 12

# If the rms of the factors' logarithms is no more than this, the factors are dropped.
_LEAST_SPREAD = 0.05
# Otherwise this many stand for them all.
_N_FACTORS = 4


@dataclass(frozen=True)
class FluxFormula:
    """The formula that a cone's listed errors follow.

    Attributes
    ----------
    listed : ListedErrors
        The fit of A and B, which is the formula wherever there are objects.
    position : float
        How far the formula goes on below the faintest objects, as a fraction from 0 to 1 of the
        furthest that it may. That is where σ has changed by the factor `_MOST_GROWTH`, or
        `_MOST_REACH` dex down if that is nearer. Further down, σ is constant.
    """

    listed: ListedErrors
    position: float

    @property
    def grows_below_data(self) -> bool:
        """Whether the errors are still growing at the faint end, enough to matter."""
        sample = self.listed.sample
        typical_sigma = math.exp(sample.mean(sample.ln_sigmas))
        return -self._faint_slope * typical_sigma > _NOTABLE_GROWTH

    @cached_property
    def stretch(self) -> ConeStretch:
        """The errors in dex against true mass and distance, with any factors as a mixture."""
        listed = self.listed
        knots = listed.knots
        at_knots = knots.height_part(listed.coefficients)
        reach = float(self._reach(np.array(self.position)))
        heights = np.concatenate([[knots.heights[0] - reach], knots.heights])
        ln_sigmas = np.concatenate([[at_knots[0] - self._faint_slope * reach], at_knots])
        by_height = tabulated(heights, ln_sigmas)
        if listed.scatter > _LEAST_SPREAD:
            weights = listed.sample.weights
            (ln_factors,), (shares,) = gauss_rule(listed.misfits, weights[None], _N_FACTORS)
            by_height = by_height.with_mixture(np.exp(ln_factors), shares)
        return listed.sample.stretch(by_height, knots, listed.coefficients)

    def faint_sigma(self, positions: Floats) -> Floats:
        """Return the error in dex far below the limit, for each of these values of `position`.

        It is taken at the objects' mean ln distance.
        """
        listed = self.listed
        ln_distance = np.array(listed.sample.mean(listed.sample.ln_distances))
        # A is constant below its first knot.
        at_faint_end = listed.knots.ln_sigma(listed.coefficients, np.array(-np.inf), ln_distance)
        return np.exp(at_faint_end - self._faint_slope * self._reach(positions))

    @cached_property
    def _faint_slope(self) -> float:
        """The slope d ln σ / dh just below the faintest objects."""
        first_slope, second_slope = np.diff(self.listed.coefficients[:3]) / FINE_KNOT_STEP
        change = _KNOTS_BELOW * (first_slope - second_slope)
        most_change = _MOST_STEEPENING * abs(first_slope)
        return float(first_slope + np.clip(change, -most_change, most_change))

    def _reach(self, positions: Floats) -> Floats:
        """Return how far below the faintest objects the formula goes on, in dex."""
        to_most_growth = math.log(_MOST_GROWTH) / max(abs(self._faint_slope), _LEAST_SLOPE)
        return positions * min(to_most_growth, _MOST_REACH) + _LEAST_REACH


def flux_formula(
    listed: ListedErrors, rounding: Rounding | None, position: float
) -> FluxFormula | None:
    """Return the formula, or None if the errors scatter about it as those of true flux would.

    `rounding` is that of the observed log masses, and `position` is as in `FluxFormula`.
    """
    sample = listed.sample
    slopes = _slopes_in_height(listed)
    fitted_sigmas = np.exp(sample.ln_sigmas - listed.misfits)
    variance_from_true_flux = sample.mean((slopes * fitted_sigmas) ** 2)

    # Rounding the masses scatters even an exact formula about the fit, so that part is taken out.
    height_variance = rounding.step**2 / _UNIFORM_VARIANCE_DIVISOR if rounding else 0.0
    squares = listed.misfits**2 - slopes**2 * height_variance
    if sample.mean(squares) < _MOST_SHARE * variance_from_true_flux + _LINE_ACCURACY**2:
        return FluxFormula(listed, position)

    # Factors scatter the errors alike at every flux, and errors that follow the true flux do not.
    if _unevenness(sample, squares) < _MOST_UNEVENNESS * variance_from_true_flux:
        return FluxFormula(listed, position)
    return None


def _slopes_in_height(listed: ListedErrors) -> Floats:
    """Return dA/dh at each of the sample's points, over one fine step towards brighter objects."""
    heights = listed.sample.heights
    here = listed.knots.of_height(listed.coefficients, heights)
    brighter = listed.knots.of_height(listed.coefficients, heights + FINE_KNOT_STEP)
    return (brighter - here) / FINE_KNOT_STEP


def _unevenness(sample: ErrorSample, squares: Floats) -> float:
    """Return the standard deviation, between bands of height, of the mean of (n_points,) squares.

    The bands hold about equal numbers of objects. The points of one cell of mass and one shell of
    distance stay in one band. Those below the sample's `faint_end` were not fitted, and are left
    out.
    """
    heights = sample.group_means(sample.heights)
    edges = weighted_quantiles(heights, sample.weights, np.arange(1, _N_BANDS) / _N_BANDS)
    bands = np.searchsorted(edges, heights)

    weights = np.where(sample.heights >= sample.faint_end, sample.weights, 0.0)
    counts = np.bincount(bands, weights)
    means = np.bincount(bands, weights * squares) / np.maximum(counts, _LEAST_COUNT)
    return math.sqrt(np.cov(means, aweights=counts, ddof=0))
