"""Intervals by profile likelihood (docs/methods.md, "The best fit and its errors").

Write ln P for ln L + ln prior. The *profile* of a quantity q is the highest ln P that any model
reaches at each value of q. A model's distance from the peak, "in σ", is

    s = √(2 [ln P(peak) − ln P(θ)]),

and an interval ends where the profile's s reaches a *level*: 1 for 68%, and 1.96 for 95%.

A profile is followed from point to point. Each next point is guessed along a straight line in the
sampler's coordinates (see `coordinates`), and then maximised with the quantity held. In those
coordinates the *ridge*, along which the parameters trade off at high ln P, is almost a line.

`theta` is a vector of all P parameters, and `thetas` a batch of B of them. A *position* is the same
model in the sampler's coordinates, of which there is one for each of the F free parameters. Each
parameter has a `step`, which is a large but reasonable change in it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.newton_step import step_along_ridge
from mrpfit.engine.inference.optimise import climb, ln_posterior_at
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.numerics.arrays import Floats

# The levels of the 68% and 95% intervals, in σ.
LEVELS = (1.0, 1.959964)

# Maximising with a quantity held.
_CLOSE_ENOUGH = 0.03  # from this squared distance to the maximum, in σ², one more step is enough
_MOST_STEPS = 30
_HOLD_WIDTH = 0.3  # a derived quantity is held by a normal prior this many σ wide

# Following one side of a profile.
_MOST_POINTS = 24
_NEAR_LEVEL = 0.07  # σ; from a point this near a level, a straight line may reach it
_LONGEST_FIRST_STEP = 2  # in units of each parameter's `step`
_BRACKET_SHARES = (0.1, 0.9)  # a guess between two points lies within these shares of the way
_MOST_STEP_GROWTH = 3  # a step past the last point is at most this many times the one before
# The shares of a step that are tried at once, in case the whole of it leaves the ridge.
_STEP_SHARES = np.array([1, 0.65, 0.4, 0.2, 0.08, 0.02, 0.003])[:, None]
_MOST_OVERSHOOT = 2  # σ; a guess this far past the level is not used
_LEAST_GUESS_PROGRESS = 1e-3  # of a guess, as a share of the quantity's change so far
_LEAST_PROGRESS = 0.02  # of a new point, as a share of the change that was asked for
_LEAST_SIGMAS_LEFT = 0.1  # floor on the Δs to the level, in the estimate dq/ds ≈ Δq/Δs

# The sizes of finite differences.
_GRADIENT_STEP = 1e-6  # in units of each parameter's `step`
_TANGENT_STEP = 1e-4  # as a share of the first step

# Floors that keep divisors above zero.
_TINY_SIGMAS = 1e-9
_TINY_CURVATURE = 1e-12
_TINY = 1e-300

# What is profiled: a parameter's name, or a function from a batch of the model's own parameters
# (without those of the data sets) to (B, 1) values.
Quantity = str | Callable[[Floats], Floats]


@dataclass(frozen=True)
class Point:
    """A model on the profile of a quantity.

    Attributes
    ----------
    theta : (P,) ndarray
    position : (F,) ndarray
        The same model in the sampler's coordinates, before they are scaled to unit covariance.
    value : float
        The value of the quantity.
    sigmas : float
        The distance s from the peak, in σ.
    """

    theta: Floats
    position: Floats
    value: float
    sigmas: float


class Profiler:
    """A follower of profiles away from one peak of a posterior.

    Parameters
    ----------
    posterior : Posterior
    rough : RoughCurve
        Roughly where the data lie.
    laplace : Laplace
        The Gaussian at the posterior's maximum.
    """

    def __init__(self, posterior: Posterior, rough: RoughCurve, laplace: Laplace) -> None:
        self.posterior = posterior
        self.rough = rough
        self.laplace = laplace
        self.coordinates = Coordinates.around(posterior, rough, laplace).unwhitened()
        self._peak_ln_posterior = ln_posterior_at(posterior, laplace.theta)

    def ends(
        self,
        quantity: Quantity,
        sign: int,
        levels: Sequence[float],
        is_last: Callable[[Point], bool],
    ) -> list[Point]:
        """Return the profile's point at each level, on one side of the peak.

        Parameters
        ----------
        quantity : str or callable
        sign : int
            −1 for the lower side, and 1 for the upper.
        levels : sequence of float
            In σ, rising.
        is_last : callable
            Whether a point that is short of the level ends the search, as one on a bound may.

        Returns
        -------
        list of Point
            For a level that is not reached, it holds the furthest point, whose `sigmas` is then
            below that level.
        """
        side = _ProfileSide(self, quantity, sign)
        return [side.follow_to(level, is_last) for level in levels]

    def measure(self, quantity: Quantity, thetas: Floats) -> Floats:
        """Return the (B,) values of the quantity for (B, P) parameters."""
        if isinstance(quantity, str):
            return thetas[:, self.posterior.space.names.index(quantity)]
        with np.errstate(all="ignore"):
            return quantity(self.posterior.model.parameters_in(thetas))[:, 0]

    def sigmas(self, thetas: Floats) -> Floats:
        """Return the (B,) distances s of (B, P) parameters from the peak, in σ."""
        fall = self._peak_ln_posterior - self.posterior.value(thetas)
        return np.sqrt(2 * np.maximum(fall, 0))

    def point(self, quantity: Quantity, theta: Floats) -> Point:
        """Return the model `theta` as a Point, without maximising anything."""
        thetas = theta[None]
        return Point(
            theta,
            position=self.coordinates.unwhitened_positions(thetas)[0],
            value=float(self.measure(quantity, thetas)[0]),
            sigmas=float(self.sigmas(thetas)[0]),
        )

    def parameters_within_bounds(self, positions: Floats) -> Floats:
        """Return the (B, P) parameters at (B, F) positions, brought within their bounds.

        If any must be clipped, the slopes and amplitudes make up for it as far as they can, so that
        each mass function keeps the mean, and the mean slope, of its ln dn/dlog10 M over the data.
        """
        model = self.posterior.model
        space = self.posterior.space
        with np.errstate(all="ignore"):
            thetas, _ = self.coordinates.to_parameters(positions)
            clipped = np.clip(thetas, space.low, space.high)
            if np.array_equal(thetas, clipped):
                return thetas
            target = self.rough.level_and_slope(model, thetas)
            return self.rough.aligned(model, space, clipped, target, movable=space.free)

    def best_at(
        self, quantity: Quantity, value: float, start: Floats, level: float, slope: float
    ) -> Point:
        """Return the best model in which the quantity has about this value.

        A parameter is held exactly. A derived quantity is held by a narrow normal prior, so it
        comes out only near the value.

        Parameters
        ----------
        quantity : str or callable
        value : float
        start : (P,) ndarray
            Where the search starts.
        level : float
            About how far the answer lies from the peak, in σ.
        slope : float
            About dq/ds there, which is negative on the lower side. This and `level` set the prior
            on a derived quantity, and are not used for a parameter.
        """
        if isinstance(quantity, str):
            return self.best_with_parameter(quantity, value, start)
        # The likelihood draws the quantity back by width² · level / slope, so aim that far beyond.
        aim = value + _HOLD_WIDTH**2 * slope * level
        width = _HOLD_WIDTH * slope
        hold = JointPrior(quantity, mean=np.array([aim]), precision=np.array([[width**-2]]))
        model = self.posterior.model
        held_model = replace(model, joint_priors=(*model.joint_priors, hold))
        return self._maximum_of(replace(self.posterior, model=held_model), quantity, start)

    def best_with_parameter(self, name: str, value: float, start: Floats) -> Point:
        """Return the best model with one parameter held at a value.

        Parameters
        ----------
        name : str
            The parameter to hold.
        value : float
            Where to hold it. A value beyond its bounds is moved to the nearer one.
        start : (P,) ndarray
            Where the search starts. If the parameter has another value there, the search first
            steps along the ridge to the held one.
        """
        space = self.posterior.space
        index = space.names.index(name)
        value = float(np.clip(value, space.low[index], space.high[index]))
        held = replace(self.posterior, space=space.holding({name: value}))
        if start[index] != value:
            step = np.eye(len(start))[index] * (value - start[index])
            start = step_along_ridge(held, self.rough, start, step, moving=held.space.free)
        return self._maximum_of(held, name, start)

    def _maximum_of(self, held: Posterior, quantity: Quantity, start: Floats) -> Point:
        """Return the Point at the maximum of a posterior in which the quantity is held."""
        peak = climb(held, self.rough, start, close_enough=_CLOSE_ENOUGH, most_steps=_MOST_STEPS)
        return self.point(quantity, peak.theta)

    def slope_at(self, quantity: Quantity, point: Point) -> float:
        """Return |dq/ds|, the quantity's change for each σ, at a point of its profile.

        On a profile the gradients of ln P and of q are parallel, and d ln P = −s ds. So for any
        weights w, |dq/ds| = s (w·∇q) / |w·∇ln P|. Here wᵢ = (∂q/∂θᵢ) / |∂²ln P/∂θᵢ²|, and
        parameters on a bound are left out.
        """
        space = self.posterior.space
        moving = (point.theta > space.low) & (point.theta < space.high)
        gradient, hessian = self.posterior.derivatives(point.theta)
        quantity_gradient = self.gradient_of(quantity, point.theta)[moving]
        weights = quantity_gradient / (np.abs(np.diag(hessian))[moving] + _TINY_CURVATURE)
        quantity_change = float(weights @ quantity_gradient)
        ln_posterior_change = abs(float(weights @ gradient[moving]))
        return point.sigmas * quantity_change / max(ln_posterior_change, _TINY)

    def gradient_of(self, quantity: Quantity, theta: Floats) -> Floats:
        """Return the (P,) gradient ∂q/∂θ by central differences, with zero in place of NaN."""
        steps = _GRADIENT_STEP * np.diag(self.posterior.space.steps(theta))
        changes = self.measure(quantity, theta + steps) - self.measure(quantity, theta - steps)
        return np.nan_to_num(changes) / (2 * np.diag(steps))


class _ProfileSide:
    """The points found so far on one side of a quantity's profile.

    `sign` is −1 for the lower side, and 1 for the upper. `points` starts with the peak alone, and
    is kept in order outward. Where a method takes `n_inside`, that is how many points come before
    the first that is at or past the level.
    """

    def __init__(self, profiler: Profiler, quantity: Quantity, sign: int) -> None:
        self.profiler = profiler
        self.quantity = quantity
        self.sign = sign
        self.points = [profiler.point(quantity, profiler.laplace.theta)]

    def follow_to(self, level: float, is_last: Callable[[Point], bool]) -> Point:
        """Add points until the level is reached, and return the point there or the furthest one."""
        while True:
            n_inside = self._count_inside(level)
            if end := self._end_on_a_line(level, n_inside):
                return end

            last_inside = self.points[n_inside - 1]
            is_bracketed = n_inside < len(self.points)
            if len(self.points) >= _MOST_POINTS:
                break
            if not is_bracketed and n_inside > 1 and is_last(last_inside):
                break
            new_point = self._next_point(level, n_inside)
            if new_point is None:
                break
            self.points.append(new_point)
            self.points.sort(key=lambda point: self.sign * point.value)
        # A profile may jump past the level. The point before the jump then stands for it.
        return replace(last_inside, sigmas=level) if is_bracketed else last_inside

    def _count_inside(self, level: float) -> int:
        """Return how many points come before the first that is at or past the level."""
        for index, point in enumerate(self.points):
            if not point.sigmas < level:
                return index
        return len(self.points)

    def _end_on_a_line(self, level: float, n_inside: int) -> Point | None:
        """Return the point at the level, on a line through the two nearest; None if too far."""
        neighbours = self.points[max(n_inside - 2, 0) : n_inside + 1]
        if len(neighbours) < 2:
            return None
        nearest, second = sorted(neighbours, key=lambda point: abs(point.sigmas - level))[:2]
        miss = abs(nearest.sigmas - level)
        if not miss < min(_NEAR_LEVEL, abs(second.sigmas - nearest.sigmas)):
            return None

        share = (level - nearest.sigmas) / (second.sigmas - nearest.sigmas)
        position = nearest.position + share * (second.position - nearest.position)
        value = nearest.value + share * (second.value - nearest.value)
        theta = self.profiler.parameters_within_bounds(position[None])[0]
        # On a bound or a bend the line leaves the ridge, and the nearest model is then kept.
        is_nearer = abs(self.profiler.sigmas(theta[None])[0] - level) < miss
        return Point(theta if is_nearer else nearest.theta, position, value, level)

    def _next_point(self, level: float, n_inside: int) -> Point | None:
        """Return a point beyond the last one inside the level, or None if none can be found."""
        new_point = self._point_along_ridge(level, n_inside)
        if new_point is None and n_inside > 1:
            # The quantity has turned back along the ridge, so it is pushed off it.
            return self._point_off_ridge(level, n_inside)
        return new_point

    def _point_along_ridge(self, level: float, n_inside: int) -> Point | None:
        """Return the next point, from the longest share of a straight step that makes progress."""
        last = self.points[n_inside - 1]
        step = self._step_towards(level, n_inside)
        guesses = self.profiler.parameters_within_bounds(last.position + _STEP_SHARES * step)
        values = self.profiler.measure(self.quantity, guesses)

        least_progress = _LEAST_GUESS_PROGRESS * abs(last.value - self.points[0].value)
        usable = self.profiler.sigmas(guesses) < level + _MOST_OVERSHOOT
        usable &= self.sign * (values - last.value) > least_progress
        if n_inside < len(self.points):
            first_outside = self.points[n_inside]
            usable &= self.sign * (first_outside.value - values) > 0
        if not usable.any():
            return None
        longest = usable.argmax()
        return self._best_beyond(last, values[longest], guesses[longest], level)

    def _point_off_ridge(self, level: float, n_inside: int) -> Point | None:
        """Return the next point, with the quantity moved on by half the gap to a neighbour."""
        last = self.points[n_inside - 1]
        is_bracketed = n_inside < len(self.points)
        neighbour = self.points[n_inside] if is_bracketed else self.points[n_inside - 2]
        value = last.value + self.sign * abs(neighbour.value - last.value) / 2
        return self._best_beyond(last, value, last.theta, level)

    def _best_beyond(self, last: Point, value: float, start: Floats, level: float) -> Point | None:
        """Return the best model at about this value; None if that is no further out than `last`.

        Parameters
        ----------
        last : Point
            The last point inside the level.
        value : float
            The value of the quantity to aim at, outward of that point's.
        start : (P,) ndarray
            The guess from which the search starts.
        level : float
            The s of the interval's end, in σ. To estimate dq/ds, `value` is taken to lie there.
        """
        change = value - last.value
        slope = change / max(level - last.sigmas, _LEAST_SIGMAS_LEFT)
        best = self.profiler.best_at(self.quantity, value, start, level, slope)
        progress = (best.value - last.value) / change
        return best if progress > _LEAST_PROGRESS else None

    def _step_towards(self, level: float, n_inside: int) -> Floats:
        """Return the (F,) change of position from the last point inside the level towards it."""
        last = self.points[n_inside - 1]
        sigmas_left = level - last.sigmas
        if n_inside < len(self.points):
            first_outside = self.points[n_inside]
            share = sigmas_left / (first_outside.sigmas - last.sigmas)
            share = float(np.clip(share, *_BRACKET_SHARES))
            return share * (first_outside.position - last.position)
        if n_inside == 1:
            return self._step_from_peak(level)
        previous = self.points[n_inside - 2]
        growth = sigmas_left / max(last.sigmas - previous.sigmas, _TINY_SIGMAS)
        return min(growth, _MOST_STEP_GROWTH) * (last.position - previous.position)

    def _step_from_peak(self, level: float) -> Floats:
        """Return the (F,) step to the level that the Gaussian at the peak predicts.

        With covariance C and g = ∂q/∂θ, its best models lie along Δθ = ±s C g / √(gᵀ C g).
        """
        profiler = self.profiler
        theta = profiler.laplace.theta
        gradient = profiler.gradient_of(self.quantity, theta)
        change = profiler.laplace.covariance @ gradient
        quantity_error = math.sqrt(max(float(gradient @ change), _TINY))
        change *= self.sign * level / quantity_error

        length = np.abs(change / profiler.posterior.space.steps(theta)).max()
        change /= max(length / _LONGEST_FIRST_STEP, 1)

        # The step in position is the tangent to that line at the peak.
        either_side = theta + np.outer([_TANGENT_STEP, -_TANGENT_STEP], change)
        ahead, behind = profiler.coordinates.unwhitened_positions(either_side)
        return (ahead - behind) / (2 * _TANGENT_STEP)
