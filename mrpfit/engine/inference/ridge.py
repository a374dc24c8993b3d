"""The models at which ln L has fallen by a given amount, where it has a long, curved ridge.

With few massive haloes, a gentle cut-off at low mass fits almost as well as a sharp one at high
mass, and quantities such as ln A turn back along that ridge. But at each sharpness β the likelihood
is nearly Gaussian. So the method is:

1. Map the ridge once: find the best model, and the covariance about it, at a series of β.
2. Take *slices* across the ridge, each at one β.
3. From the centre of each slice, shoot *rays* in the directions in which each quantity grows and
   falls fastest, and find where each ray meets the level.

As in `profile`, a model's distance from the peak in σ is s = √(2 [ln P(peak) − ln P]), where ln P
is ln L + ln prior, and a *level* is a value of s. There are P parameters, of which F are free. A
*position* is a model in the sampler's F coordinates (see `coordinates`), one of which is ln β.
These models give the profile intervals of docs/methods.md, "The best fit and its errors".
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.inference.estimates import Quantities
from mrpfit.engine.inference.profile import Point, Profiler
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats, finite_or_zero

# Mapping the ridge.
_FURTHEST = 3.3  # σ; the ridge is followed this far, past the levels, in case it rises again
_LONGEST_STEP = 0.35  # in ln β
_STEP_GROWTH = 1.2  # each step along the ridge is this many times the last
_WIDEST = 2.0  # no direction across the ridge is taken to be wider than this, in position
_FAR_BOUND = 1e4  # takes the place of a default bound that the ridge runs into
_DIFFERENCE_STEP = 1e-5  # in position, for finite differences

# Slicing it.
_N_CANDIDATES = 200  # the even steps in ln β from which the slices are chosen
_N_SLICES = 16

# Shooting rays. A ray's `rise` is defined in `Ridge._shoot`.
_N_RAY_TRIALS = 6
_RISE_TOLERANCE = 1.01  # a trial counts as within the level up to this many times the wanted rise
_RISE_SQUARED_RANGE = (1e-12, 100)  # σ²; it keeps a rise finite and above zero
_MOST_BRACKET_SHARE = 0.95  # of the way from a trial within the level to one beyond it
_GROWTH_POWER = 1.5  # until it passes the level, a ray grows by (wanted rise / rise) to this power
_MOST_GROWTH = 5  # but by no more than this factor

_TINY = 1e-300  # keeps a divisor above zero


class Ridge:
    """The best model, and the Gaussian about it, at each sharpness of the cut-off.

    Parameters
    ----------
    profiler : Profiler
        It gives the posterior and its peak.
    sharpness : str
        The name of the parameter β, which must be free.

    Attributes
    ----------
    axis : int
        The coordinate of a position that is ln β.
    positions : (n_points, F) ndarray
        The best models along the ridge, in order of β.
    covariances : (n_points, F, F) ndarray
        The covariance of position about each, at fixed β.
    """

    def __init__(self, profiler: Profiler, sharpness: str) -> None:
        posterior = _without_ridge_bounds(profiler.posterior)
        self.profiler = Profiler(posterior, profiler.rough, profiler.laplace)
        self.sharpness = sharpness
        self._beta_index = posterior.space.names.index(sharpness)
        self.axis = int(posterior.space.free[: self._beta_index].sum())

        points = self._map_ridge()
        self.positions = np.array([point.position for point in points])
        self.covariances = np.array([self._covariance_across(point) for point in points])

    def surface(self, level: float, quantities: Quantities) -> Floats:
        """Return models that lie `level` σ from the peak, or on a bound that comes first.

        Those along the gentle end of the ridge may lie beyond the default bounds.

        Parameters
        ----------
        level : float
        quantities : callable
            It takes (B, P) parameters to the (B, Q) quantities whose extremes are wanted.

        Returns
        -------
        (n_rays, P) ndarray
            The parameters at the ends of 2Q rays from each slice.
        """
        centres, covariances = self._slices(level)
        rays = self._rays(centres, covariances, quantities)
        _, rays_per_slice, n_free = rays.shape
        origins = centres.repeat(rays_per_slice, axis=0)
        return self._shoot(origins, rays.reshape(-1, n_free), level)

    def _map_ridge(self) -> list[Point]:
        """Return the best models at a series of β on both sides of the peak, in order of β."""
        laplace = self.profiler.laplace
        space = self.profiler.posterior.space
        index = self._beta_index
        beta = laplace.theta[index]
        first_step = min(laplace.errors[index] / beta, _LONGEST_STEP)

        peak = self.profiler.best_with_parameter(self.sharpness, beta, laplace.theta)
        gentler = self._follow(peak, -first_step, bound=space.low[index])
        sharper = self._follow(peak, first_step, bound=space.high[index])
        return [*reversed(gentler), peak, *sharper]

    def _follow(self, peak: Point, step: float, bound: float) -> list[Point]:
        """Return the best models on one side of the peak, in order outward.

        `step` is the first change of ln β, and `bound` is the bound on β towards which it leads.
        A point's `value` is its β, and its `sigmas` is s.
        """
        points = [peak]
        while points[-1].sigmas < _FURTHEST and points[-1].value != bound:
            beta = points[-1].value * math.exp(step)
            beta = max(beta, bound) if step < 0 else min(beta, bound)
            start = self._extrapolated(points, beta)
            points.append(self.profiler.best_with_parameter(self.sharpness, beta, start))
            step = float(np.clip(_STEP_GROWTH * step, -_LONGEST_STEP, _LONGEST_STEP))
        return points[1:]

    def _extrapolated(self, points: list[Point], beta: float) -> Floats:
        """Return a guess at the (P,) best parameters for this β, from the last two points."""
        last = points[-1]
        ln_beta_change = math.log(beta / last.value)
        if len(points) > 1:
            heading = last.position - points[-2].position
            position = last.position + heading * ln_beta_change / heading[self.axis]
        else:
            position = last.position + ln_beta_change * np.eye(len(last.position))[self.axis]
        theta = self.profiler.parameters_within_bounds(position[None])[0]
        theta[self._beta_index] = beta
        return theta

    def _covariance_across(self, point: Point) -> Floats:
        """Return the (F, F) covariance of position at fixed β. Its row and column for β are zero.

        It is the inverse of −J H Jᵀ, where H is the Hessian of ln P in the parameters, and J holds
        their derivatives in the other F − 1 coordinates. Each eigenvalue of that matrix is first
        made positive, and raised so that no width exceeds `_WIDEST`.
        """
        across = np.delete(np.eye(len(point.position)), self.axis, axis=0)
        moves = np.vstack([across, -across]) * _DIFFERENCE_STEP
        thetas, _ = self.profiler.coordinates.to_parameters(point.position + moves)
        ahead, behind = np.split(thetas, 2)
        jacobian = (ahead - behind) / (2 * _DIFFERENCE_STEP)

        _, hessian = self.profiler.posterior.derivatives(point.theta)
        curvatures, eigenvectors = np.linalg.eigh(-jacobian @ finite_or_zero(hessian) @ jacobian.T)
        precisions = np.abs(curvatures) + _WIDEST**-2
        return across.T @ (eigenvectors / precisions) @ eigenvectors.T @ across

    def _slices(self, level: float) -> tuple[Floats, Floats]:
        """Return the (n_slices, F) centres and (n_slices, F, F) covariances of the slices.

        The centres lie within the level, and are crowded towards the ends of the ridge.
        """
        mapped_ln_beta = self.positions[:, self.axis]
        even_ln_beta = np.linspace(mapped_ln_beta[0], mapped_ln_beta[-1], _N_CANDIDATES)
        ln_beta = np.union1d(even_ln_beta, mapped_ln_beta)
        centres = _interpolated(ln_beta, mapped_ln_beta, self.positions)
        sigmas = self.profiler.sigmas(self.profiler.parameters_within_bounds(centres))
        inside = np.flatnonzero(sigmas < level)

        shares_of_length = (1 - np.cos(np.linspace(0, math.pi, _N_SLICES))) / 2
        ranks = np.round(shares_of_length * (len(inside) - 1)).astype(int)
        chosen = np.unique(inside[ranks])
        return centres[chosen], _interpolated(ln_beta[chosen], mapped_ln_beta, self.covariances)

    def _rays(self, centres: Floats, covariances: Floats, quantities: Quantities) -> Floats:
        """Return the (n_slices, 2Q, F) moves of 1σ that most raise, then most lower, each quantity.

        For a quantity with gradient g in position, they are ±C g / √(gᵀ C g). The size of g
        cancels, so plain differences serve for it.
        """
        n_slices, n_free = centres.shape
        nudges = _DIFFERENCE_STEP * np.vstack([np.zeros(n_free), np.eye(n_free)])
        positions = (centres[:, None] + nudges).reshape(-1, n_free)
        with np.errstate(all="ignore"):
            thetas, _ = self.profiler.coordinates.to_parameters(positions)
            values = quantities(thetas).reshape(n_slices, n_free + 1, -1)
        gradients = finite_or_zero(values[:, 1:] - values[:, :1])  # (n_slices, F, Q)

        upward = covariances @ gradients
        variances = (upward * gradients).sum(axis=1, keepdims=True)
        upward /= np.sqrt(np.maximum(variances, _TINY))
        return np.concatenate([upward, -upward], axis=2).transpose(0, 2, 1)

    def _shoot(self, origins: Floats, rays: Floats, level: float) -> Floats:
        """Return the (n_rays, P) parameters at the furthest trial of each ray within the level.

        The trials are at origin + length · ray, for (n_rays, F) `origins` and `rays`. The *rise* of
        a trial is √(s² − s₀²), where s₀ is the distance of its origin from the peak. In a Gaussian
        that equals the length, so regula falsi in the rise soon finds the level.
        """
        profiler = self.profiler
        furthest = profiler.parameters_within_bounds(origins)
        origin_sigmas_squared = profiler.sigmas(furthest) ** 2
        wanted_rise = np.sqrt(np.maximum(level**2 - origin_sigmas_squared, _RISE_SQUARED_RANGE[0]))

        bracket = _Bracket.unbounded(len(rays))
        length = wanted_rise
        for _ in range(_N_RAY_TRIALS):
            thetas = profiler.parameters_within_bounds(origins + length[:, None] * rays)
            rise_squared = profiler.sigmas(thetas) ** 2 - origin_sigmas_squared
            rise = np.sqrt(np.clip(rise_squared, *_RISE_SQUARED_RANGE))
            is_within = rise <= _RISE_TOLERANCE * wanted_rise
            furthest[is_within] = thetas[is_within]
            bracket = bracket.with_trial(length, rise, is_within)
            length = bracket.next_length(wanted_rise)
        return furthest


@dataclass(frozen=True)
class _Bracket:
    """The length and rise of each ray's latest trials within the level (near) and beyond it (far).

    Each is an (n_rays,) array. `far_length` is infinite until a trial has passed the level.
    """

    near_length: Floats
    near_rise: Floats
    far_length: Floats
    far_rise: Floats

    @classmethod
    def unbounded(cls, n_rays: int) -> "_Bracket":
        zeros = np.zeros(n_rays)
        return cls(zeros, zeros, np.full(n_rays, np.inf), zeros)

    def with_trial(self, length: Floats, rise: Floats, is_within: np.ndarray) -> "_Bracket":
        """Return the bracket with one end of each ray replaced by its new trial.

        Parameters
        ----------
        length, rise : (n_rays,) arrays
            The trial's length along its ray and its rise, both in σ (see `Ridge._shoot`).
        is_within : (n_rays,) array of bool
            Whether the trial is within the level, and so replaces the near end and not the far one.
        """
        return _Bracket(
            near_length=np.where(is_within, length, self.near_length),
            near_rise=np.where(is_within, rise, self.near_rise),
            far_length=np.where(is_within, self.far_length, length),
            far_rise=np.where(is_within, self.far_rise, rise),
        )

    def next_length(self, wanted_rise: Floats) -> Floats:
        """Return the length to try next: between the ends if there are two, and else further."""
        with np.errstate(all="ignore"):
            share = (wanted_rise - self.near_rise) / (self.far_rise - self.near_rise)
            share = np.clip(share, 0, _MOST_BRACKET_SHARE)
            between = self.near_length + share * (self.far_length - self.near_length)
            growth = np.minimum((wanted_rise / self.near_rise) ** _GROWTH_POWER, _MOST_GROWTH)
            return np.where(np.isfinite(self.far_length), between, self.near_length * growth)


def _without_ridge_bounds(posterior: Posterior) -> Posterior:
    """Return the posterior without the default bounds that would put a kink in the ridge.

    They are the lower bound of the cut-off mass, the upper bounds of the slopes, and both bounds of
    the amplitudes. Bounds that the user chose are kept.
    """
    hints = posterior.model.hints
    assert hints.cut_off
    open_below = (hints.cut_off.log_mass, *hints.amplitudes)
    open_above = (*hints.slopes, *hints.amplitudes)

    parameters = []
    for parameter in posterior.space.parameters:
        prior = parameter.prior
        if prior.default_bounds and not prior.fixed:
            low = -_FAR_BOUND if parameter.name in open_below else prior.low
            high = _FAR_BOUND if parameter.name in open_above else prior.high
            prior = replace(prior, low=low, high=high)
        parameters.append(replace(parameter, prior=prior))
    return replace(posterior, space=replace(posterior.space, parameters=tuple(parameters)))


def _interpolated(at: Floats, knots: Floats, values: Floats) -> Floats:
    """Return values interpolated linearly along their first axis, as (n_at, ...).

    Parameters
    ----------
    at : (n_at,) array
        The ln β at which they are wanted.
    knots : (n_knots,) array
        The rising ln β at which they are known.
    values : (n_knots, ...) array
        A position or a covariance at each knot.
    """
    weights = np.array([np.interp(at, knots, row) for row in np.eye(len(knots))])
    return np.tensordot(weights.T, values, 1)
