"""Intervals by profile likelihood: how far a quantity can go before ln L falls by σ²/2.

A profile is followed from point to point. Each next point is guessed along a straight line in the
sampler's coordinates, in which the likelihood's ridge is nearly straight, and is then maximised
with the quantity held.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.optimise import advance, climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.numerics.arrays import Floats

# The 68% and 95% intervals, in σ.
LEVELS = (1.0, 1.959964)

_MOST_POINTS = 24
# How near a level, in σ, a point must be for a straight line to reach it.
_NEAR = 0.07
# The squared distance from a point's maximum, in σ², from which one more step is enough.
_LOOSELY = 0.03
# A derived quantity is held by a normal prior this many σ wide.
_SOFTNESS = 0.3
# The parts of a step that are tried at once, in case the whole leaves the ridge.
_SHARES = np.array([1, 0.65, 0.4, 0.2, 0.08, 0.02, 0.003])[:, None]

# A parameter's name, or a function from (B, P) parameters of the model to (B, 1) values.
Quantity = str | Callable[[Floats], Floats]


@dataclass(frozen=True)
class Point:
    """The best model at one value of a quantity, and its distance from the peak in σ."""

    theta: Floats
    position: Floats
    value: float
    sigmas: float


class Profiler:
    """Follows profiles away from one peak.

    Parameters
    ----------
    posterior : Posterior
    rough : RoughCurve
    laplace : Laplace
        At the posterior's maximum.
    """

    def __init__(self, posterior: Posterior, rough: RoughCurve, laplace: Laplace) -> None:
        self.posterior, self.rough, self.laplace = posterior, rough, laplace
        self.coordinates = Coordinates.around(posterior, rough, laplace).unwhitened()
        self.height = float(posterior.value(laplace.theta[None])[0])

    def measure(self, quantity: Quantity, thetas: Floats) -> Floats:
        if isinstance(quantity, str):
            return thetas[:, self.posterior.space.names.index(quantity)]
        with np.errstate(all="ignore"):
            return quantity(self.posterior.model.parameters_in(thetas))[:, 0]

    def ends(
        self,
        quantity: Quantity,
        sign: int,
        levels: Sequence[float],
        is_last: Callable[[Point], bool],
    ) -> list[Point]:
        """The profile's point at each level on one side.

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
            If a level is not reached, the furthest point, whose `sigmas` is then below it.
        """
        points, ends = [self.point(quantity, self.laplace.theta)], []
        for level in levels:
            while True:
                points.sort(key=lambda point: sign * point.value)
                inside = len(list(takewhile(partial(_within, level), points)))
                around = points[max(inside - 2, 0) : inside + 1]
                near, *others = sorted(around, key=partial(_miss, level))
                end = points[inside - 1]
                if others and _miss(level, near) < min(_NEAR, _miss(near.sigmas, others[0])):
                    end = self._reaching(level, near, others[0])
                    break
                if len(points) >= _MOST_POINTS or (inside == len(points) > 1 and is_last(end)):
                    break
                if (found := self._next(quantity, points, inside, level, sign)) is None:
                    break
                points.append(found)
            # A profile may jump past the level.
            ends.append(replace(end, sigmas=level) if inside < len(points) else end)
        return ends

    def _reaching(self, level: float, near: Point, far: Point) -> Point:
        share = (level - near.sigmas) / (far.sigmas - near.sigmas)
        position = near.position + share * (far.position - near.position)
        value = near.value + share * (far.value - near.value)
        theta = self.within_bounds(position[None])[0]
        # On a bound or a bend, the line leaves the ridge.
        sound = abs(self.sigmas(theta[None])[0] - level) < _miss(level, near)
        return Point(theta if sound else near.theta, position, value, level)

    def _next(
        self, quantity: Quantity, points: list[Point], inside: int, level: float, sign: int
    ) -> Point | None:
        last = points[inside - 1]
        if inside < len(points):
            other = points[inside]
            share = float(np.clip((level - last.sigmas) / (other.sigmas - last.sigmas), 0.1, 0.9))
            step = share * (other.position - last.position)
        elif inside == 1:
            step = self._first_step(quantity, sign * level)
        else:
            before = points[inside - 2]
            share = min((level - last.sigmas) / max(last.sigmas - before.sigmas, 1e-9), 3)
            step = share * (last.position - before.position)
        guesses = self.within_bounds(last.position + _SHARES * step)
        values = self.measure(quantity, guesses)
        least = 1e-3 * abs(last.value - points[0].value)
        usable = (self.sigmas(guesses) < level + 2) & (sign * (values - last.value) > least)
        if inside < len(points):
            usable &= sign * (points[inside].value - values) > 0
        found = None
        if usable.any():
            found = self._beyond(
                quantity, last, guesses[usable.argmax()], values[usable.argmax()], level
            )
        if found is None and inside > 1:
            # The quantity has turned back along the ridge, so it is pushed off it.
            limit = points[inside if inside < len(points) else inside - 2].value
            value = last.value + sign * abs(limit - last.value) / 2
            found = self._beyond(quantity, last, last.theta, value, level)
        return found

    def _beyond(
        self, quantity: Quantity, last: Point, start: Floats, value: float, level: float
    ) -> Point | None:
        """The best model at about this value; None if that is no further than `last`."""
        change = value - last.value
        found = self.best_at(quantity, value, start, level, change / max(level - last.sigmas, 0.1))
        return found if (found.value - last.value) / change > 0.02 else None

    def best_at(
        self, quantity: Quantity, value: float, start: Floats, level: float, slope: float
    ) -> Point:
        """The best model at about this value, where the quantity changes by `slope` for each σ."""
        posterior, model = self.posterior, self.posterior.model
        if isinstance(quantity, str):
            index, space = posterior.space.names.index(quantity), posterior.space
            value = float(np.clip(value, space.low[index], space.high[index]))
            held = replace(posterior, space=space.holding({quantity: value}))
            if start[index] != value:
                step = np.eye(len(start))[index] * (value - start[index])
                start = advance(held, self.rough, start, step, held.space.free)
        else:
            # The aim is a little beyond, since the likelihood pulls the quantity back.
            aim, width = value + _SOFTNESS**2 * slope * level, _SOFTNESS * slope
            hold = JointPrior(quantity, np.array([aim]), np.array([[width**-2]]))
            held = replace(
                posterior, model=replace(model, joint_priors=(*model.joint_priors, hold))
            )
        peak = climb(held, self.rough, start, close_enough=_LOOSELY, most_steps=30)
        return self.point(quantity, peak.theta)

    def slope_at(self, quantity: Quantity, point: Point) -> float:
        """How much the quantity changes for each σ, at a point of its profile."""
        theta, space = point.theta, self.posterior.space
        # There the gradients of ln L and of the quantity are parallel, whatever the metric.
        gradient, hessian = self.posterior.derivatives(theta)
        moving = (theta > space.low) & (theta < space.high)
        slopes, gradient = self._gradient(quantity, theta)[moving], gradient[moving]
        weights = slopes / (np.abs(np.diag(hessian))[moving] + 1e-12)
        return point.sigmas * float(weights @ slopes) / max(abs(float(weights @ gradient)), 1e-300)

    def _gradient(self, quantity: Quantity, theta: Floats) -> Floats:
        steps = 1e-6 * np.diag(self.posterior.space.steps(theta))
        changes = self.measure(quantity, theta + steps) - self.measure(quantity, theta - steps)
        return np.nan_to_num(changes) / (2 * np.diag(steps))

    def _first_step(self, quantity: Quantity, sigmas: float) -> Floats:
        """Along the line on which the Gaussian approximation has its best models."""
        theta, space = self.laplace.theta, self.posterior.space
        slopes = self._gradient(quantity, theta)
        direction = self.laplace.covariance @ slopes
        direction *= sigmas / math.sqrt(max(float(slopes @ direction), 1e-300))
        direction /= max(np.abs(direction / space.steps(theta)).max() / 2, 1)
        ahead, behind = self.coordinates.to_positions(theta + np.outer([1e-4, -1e-4], direction))
        return (ahead - behind) / 2e-4

    def within_bounds(self, positions: Floats) -> Floats:
        model, space = self.posterior.model, self.posterior.space
        with np.errstate(all="ignore"):
            thetas = self.coordinates.to_parameters(positions)[0]
            clipped = np.clip(thetas, space.low, space.high)
            if np.array_equal(thetas, clipped):
                return thetas
            target = self.rough.measure(model, thetas)
            return self.rough.align(model, clipped, target, space.free, (space.low, space.high))

    def sigmas(self, thetas: Floats) -> Floats:
        return np.sqrt(2 * np.maximum(self.height - self.posterior.value(thetas), 0))

    def point(self, quantity: Quantity, theta: Floats) -> Point:
        position, value = (
            self.coordinates.to_positions(theta[None]),
            self.measure(quantity, theta[None]),
        )
        return Point(theta, position[0], float(value[0]), float(self.sigmas(theta[None])[0]))


def _within(level: float, point: Point) -> bool:
    return point.sigmas < level


def _miss(level: float, point: Point) -> float:
    return abs(point.sigmas - level)
