"""Errors and evidence under uniform priors that are narrow enough to matter.

The Gaussian that matches the posterior is cut to the ranges that the user chose. Each range limits
one quantity y, which is a parameter or is taken as linear in the parameters. The moments and the
integral of the cut Gaussian follow by expectation propagation, which is exact for a single range:

1. Each range is stood in for by a Gaussian *factor*, exp(ν y − τ y²/2).
2. For each range in turn, take the distribution of y under the Gaussian and all the other factors.
   This is its *cavity*, and it has the same form.
3. Cut the cavity to the range, and choose τ and ν so that the factor gives the same mean and
   variance as the cut does. Then repeat from 2.

Parameters are measured from the centre of the Gaussian. F of the P parameters are free, and these
are *scaled*, each to units of its own *step*, which is a large but reasonable change in it. There
are R ranges. See "The best fit and its errors" in docs/methods.md.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrpfit.engine.inference.laplace import Laplace, ln_gaussian_volume
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.joint_prior import values_and_derivatives
from mrpfit.engine.numerics.arrays import UNIFORM_PRECISION, Floats, weighted_gram
from mrpfit.engine.numerics.quadrature import Panels

_N_ROUNDS = 12  # each factor is updated this many times
_NARROW_SIGMAS = 4.0  # a narrow range spans fewer σ of its cavity than this
_ACCEPTED_SIGMAS = 3.0  # the data accept a range that lies within this many σ of their own peak
_STEEP_FALL = _ACCEPTED_SIGMAS**2  # in ln: a cavity that falls further across a range is steep
_REACH_SIGMAS = 9  # a cut Gaussian is integrated this far from its highest point
_N_PANEL_EDGES = 13  # of the quadrature for that integral


class _Range(NamedTuple):
    """A uniform prior on a quantity y, which is zero at the centre of the Gaussian.

    `gradient` is the (P,) ∂y/∂θ, and `ends` holds the least and the greatest y. `name` is that of
    the parameter, and is empty for a derived quantity.
    """

    gradient: Floats
    ends: Floats
    name: str


class _Cavity(NamedTuple):
    """The distribution exp(linear · y − precision · y²/2). Its precision need not be positive."""

    precision: float
    linear: float

    def slope_beyond(self, ends: Floats) -> float:
        """Return |d ln p/dy| at the end of a range beyond which it rises; 0 if there is none."""
        low, high = ends
        return max(self.linear - self.precision * high, self.precision * low - self.linear, 0)


class _Moments(NamedTuple):
    """The natural logarithm of the integral of a distribution, and its mean and variance."""

    ln_integral: float
    mean: float
    variance: float


@dataclass(frozen=True)
class _Factors:
    """The factors that stand in for the ranges. Each attribute is an (R,) array.

    Attributes
    ----------
    tau, nu : ndarray
        The coefficients in exp(ν y − τ y²/2).
    ln_scale : ndarray
        ln of the constant that gives each factor the same integral over its cavity as its range.
    is_narrow : boolean ndarray
        Whether the range, and not the data, fixes its quantity.
    """

    tau: Floats
    nu: Floats
    ln_scale: Floats
    is_narrow: np.ndarray


@dataclass(frozen=True)
class _CutGaussian:
    """exp(gradient · x − xᵀ precision x / 2) in the scaled parameters x, cut to some ranges.

    Attributes
    ----------
    gradient, precision : (F,) and (F, F) ndarray
    directions : (R, F) ndarray
        The quantities that the ranges limit are y = directions @ x.
    ends : (R, 2) ndarray
        The least and the greatest of each y.
    """

    gradient: Floats
    precision: Floats
    directions: Floats
    ends: Floats

    def precision_with(self, factors: _Factors) -> Floats:
        """Return the (F, F) precision of the uncut Gaussian times all the factors."""
        return self.precision + weighted_gram(self.directions, factors.tau)

    def gradient_with(self, factors: _Factors) -> Floats:
        """Return the (F,) gradient at x = 0 of ln of the uncut Gaussian times all the factors."""
        return self.gradient + factors.nu @ self.directions

    def fit_factors(self) -> _Factors | None:
        """Return the factors, or None if the data reject a range or the product has no peak."""
        n_ranges = len(self.ends)
        # Each factor starts with the mean and variance of its own uniform distribution.
        tau = UNIFORM_PRECISION / np.diff(self.ends)[:, 0] ** 2
        nu = tau * self.ends.mean(axis=1)
        factors = _Factors(tau, nu, np.zeros(n_ranges), np.zeros(n_ranges, bool))

        for _ in range(_N_ROUNDS):
            for index in range(n_ranges):
                cavity = self._cavity(factors, index)
                if cavity is None:
                    return None
                self._update_factor(factors, index, cavity)
                if _is_rejected(cavity, self.ends[index]):
                    return None
        return factors

    def _cavity(self, factors: _Factors, index: int) -> _Cavity | None:
        """Return what all but one range say of its quantity; None if the product has no peak."""
        precision = self.precision_with(factors)
        if not np.isfinite(precision).all() or np.linalg.eigvalsh(precision).min() <= 0:
            return None
        direction = self.directions[index]
        covariance_with_y = np.linalg.solve(precision, direction)
        mean = covariance_with_y @ self.gradient_with(factors)
        variance = covariance_with_y @ direction
        return _Cavity(
            precision=1 / variance - factors.tau[index], linear=mean / variance - factors.nu[index]
        )

    def _update_factor(self, factors: _Factors, index: int, cavity: _Cavity) -> None:
        """Set one factor, in place, so that it acts on its cavity as its range does."""
        ends = self.ends[index]
        ln_integral, mean, variance = _moments_between(cavity, ends)
        factors.tau[index] = 1 / variance - cavity.precision
        factors.nu[index] = mean / variance - cavity.linear
        ln_integral_with_factor = (math.log(2 * math.pi * variance) + mean**2 / variance) / 2
        factors.ln_scale[index] = ln_integral - ln_integral_with_factor

        width = ends[1] - ends[0]
        spans_few_sigmas = cavity.precision * width**2 < _NARROW_SIGMAS**2
        # Along a flat direction every range spans few σ, so it must also be narrow in itself.
        change_in_one_step = np.linalg.norm(self.directions[index])
        is_within_one_step = width <= change_in_one_step
        factors.is_narrow[index] = (
            _is_accepted(cavity, ends) and spans_few_sigmas and is_within_one_step
        )


def within_chosen_ranges(posterior: Posterior, laplace: Laplace) -> Laplace:
    """Return a Laplace approximation that allows for the user's uniform priors.

    Parameters
    ----------
    posterior : Posterior
    laplace : Laplace
        The Gaussian at its maximum, or for a forecast, at the truth.

    Returns
    -------
    Laplace
        It has the same centre, with the covariance and the integral of the cut Gaussian. It is
        `laplace` itself if there is no such prior, if the data reject a range, or if there is no
        peak and no narrow range supplies one.
    """
    ranges = _chosen_ranges(posterior, laplace.theta)
    if not ranges:
        return laplace
    free = posterior.space.free
    scale = posterior.space.steps(laplace.theta)[free]
    gaussian = _cut_gaussian(posterior, laplace, ranges, scale)
    factors = gaussian.fit_factors()
    if factors is None or not (laplace.peaked or factors.is_narrow.any()):
        return laplace

    scaled_covariance = np.linalg.inv(gaussian.precision_with(factors)).astype(float)
    free_covariance = scaled_covariance * np.outer(scale, scale)
    covariance = np.zeros_like(laplace.covariance)
    covariance[np.ix_(free, free)] = free_covariance

    # The height of the product's own peak, relative to the posterior at the centre.
    gradient = gaussian.gradient_with(factors)
    ln_height = float(gradient @ scaled_covariance @ gradient / 2 + factors.ln_scale.sum())
    return Laplace(
        laplace.theta,
        covariance,
        peaked=True,
        confined=tuple(ranges[index].name for index in np.flatnonzero(factors.is_narrow)),
        ln_volume=ln_gaussian_volume(free_covariance) + ln_height,
    )


def _chosen_ranges(posterior: Posterior, theta: Floats) -> list[_Range]:
    """Return the user's ranges on free parameters, and then those on derived quantities.

    The latter are the `bounds` of the model's *joint priors*, which are priors on functions of its
    parameters.
    """
    ranges = []
    for index, parameter in enumerate(posterior.space.parameters):
        prior = parameter.prior
        if not (prior.fixed or prior.default_bounds):
            ends = np.array([prior.low, prior.high]) - theta[index]
            ranges.append(_Range(np.eye(len(theta))[index], ends, parameter.name))

    model = posterior.model
    for joint_prior in model.joint_priors:
        if joint_prior.bounds:
            quantity = values_and_derivatives(joint_prior.function, model.parameters_in(theta))
            gradient = np.zeros_like(theta)
            gradient[: len(model.parameters)] = quantity.gradient[:, 0]
            ranges.append(_Range(gradient, joint_prior.bounds - quantity.values, name=""))
    return ranges


def _cut_gaussian(
    posterior: Posterior, laplace: Laplace, ranges: list[_Range], scale: Floats
) -> _CutGaussian:
    """Return the posterior to second order, and the ranges, in units of the (F,) `scale`."""
    # The ranges take the place of the steep walls that joint priors put at their bounds.
    model = posterior.model
    unbounded_priors = tuple(replace(prior, bounds=None) for prior in model.joint_priors)
    without_walls = replace(posterior, model=replace(model, joint_priors=unbounded_priors))
    gradient, hessian = without_walls.derivatives(laplace.theta)
    # A forecast may have built its Gaussian on a Hessian other than the posterior's own.
    if laplace.hessian is not None:
        hessian = laplace.hessian

    free = posterior.space.free
    return _CutGaussian(
        gradient=gradient[free] * scale,
        precision=-hessian[np.ix_(free, free)] * np.outer(scale, scale),
        directions=np.array([chosen.gradient[free] * scale for chosen in ranges]),
        ends=np.array([chosen.ends for chosen in ranges]),
    )


def _is_accepted(cavity: _Cavity, ends: Floats) -> bool:
    """Return whether the cavity's slope beyond the range is under 3 / min(σ, the range's width).

    For a cavity whose σ is under that width, this says that it peaks within 3σ of the range. A
    wider one, or one with no peak, must fall by under 3 in ln across the range, at that slope.
    """
    width = ends[1] - ends[0]
    precision = max(cavity.precision, width**-2)
    return cavity.slope_beyond(ends) ** 2 < _ACCEPTED_SIGMAS**2 * precision


def _is_rejected(cavity: _Cavity, ends: Floats) -> bool:
    """Return whether the range is not accepted, and the cavity also falls steeply across it."""
    ln_fall = cavity.slope_beyond(ends) * (ends[1] - ends[0])
    return not _is_accepted(cavity, ends) and ln_fall > _STEEP_FALL


def _moments_between(cavity: _Cavity, ends: Floats) -> _Moments:
    """Return the moments of a cavity that is cut to a range, by quadrature."""
    low, high = ends
    if cavity.precision > 0:
        highest_point = np.clip(cavity.linear / cavity.precision, low, high)
        reach = _REACH_SIGMAS / cavity.precision**0.5
        low = max(low, highest_point - reach)
        high = min(high, highest_point + reach)

    panels = Panels(np.linspace(low, high, _N_PANEL_EDGES))
    y = panels.points
    exponents = cavity.linear * y - cavity.precision * y**2 / 2
    weights = panels.weights * np.exp(exponents - exponents.max())
    mean = float(np.average(y, weights=weights))
    variance = float(np.average((y - mean) ** 2, weights=weights))
    return _Moments(float(exponents.max() + math.log(weights.sum())), mean, variance)
