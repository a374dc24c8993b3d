"""Profile likelihood intervals of the reported quantities, and the boundary of a skewed fit.

An end is None if a default bound, and not the data, stops its profile.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.estimates import ProfileEstimate, Quantities
from mrpfit.engine.inference.profile import LEVELS, Point, Profiler, Quantity
from mrpfit.engine.inference.ridge import Ridge
from mrpfit.engine.inference.uncertainty import Laplace, loose_parameters, weakly_fixed
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.parameters import ParameterSpace
from mrpfit.engine.numerics.arrays import Floats

# An end that is this far from the symmetric one, in σ, shows a skewed likelihood.
_SKEWED = 0.1
_BAND_MASSES = 9
# In ln density: beyond this the band is off any plot.
_BAND_REACH = 12.0

# For each level, the lower and the upper end.
Intervals = list[list[float | None]]


def profile_estimate(problem: Problem, laplace: Laplace) -> ProfileEstimate:
    posterior, model, space = problem.posterior, problem.posterior.model, problem.posterior.space
    stated = laplace.mapped(posterior.reported) if model.restated else laplace
    quantities = _quantities(posterior, laplace)
    if not quantities:
        return ProfileEstimate(stated)
    profiler = Profiler(posterior, problem.rough, laplace)
    masses = np.linspace(problem.rough.log_mass.min(), problem.rough.log_mass.max(), _BAND_MASSES)
    densities = [partial(_log_density_at, model, mass) for mass in masses[:, None]]

    cut_off = model.hints.cut_off if model.one_curve and not laplace.confined else None
    weak = weakly_fixed(posterior, laplace) or loose_parameters(posterior, laplace)
    if cut_off and weak and space.free[space.positions(cut_off)].all():
        intervals, boundary = _across_ridge(profiler, cut_off[1], quantities, densities)
    else:
        intervals, boundary = _along_profiles(profiler, quantities)
        if model.one_curve and _is_skewed(intervals, stated, model):
            boundary += [end for each in densities for end in _band_ends(profiler, each)]
        else:
            boundary = []
    _open_turnover(intervals, model)
    return ProfileEstimate(
        stated, intervals, posterior.reported(np.array(boundary)) if boundary else None
    )


def _open_turnover(intervals: Mapping[str, Intervals], model: Model) -> None:
    """Remove the lower ends of H_T where a slope may reach −2, at which H_T ceases to exist."""
    form = model.evolution.form if model.evolution else model
    for name in form.hints.slopes:
        for turnover, slope in zip(
            intervals.get("log_ht", ()), intervals.get(name, ()), strict=False
        ):
            if slope[0] is None or slope[0] <= -2:
                turnover[0] = None


def _quantities(posterior: Posterior, laplace: Laplace) -> dict[str, Quantity]:
    model, space = posterior.model, posterior.space
    restated = model.restated or (lambda thetas: thetas)

    def derived(thetas: Floats) -> Floats:
        return model.derive(restated(model.parameters_in(thetas)))

    found: dict[str, Quantity] = {}
    for index, name in enumerate(space.names[: space.n_reported]):
        if posterior.varying[index]:
            follows = model.restated and name in model.hints.amplitudes
            found[name] = partial(_column, restated, index) if follows else name
    for index, (name, error) in enumerate(
        zip(model.derived, laplace.error_of(derived), strict=True)
    ):
        if error > 0:
            found[name] = partial(_column, derived, index)
    return found


def _along_profiles(
    profiler: Profiler, quantities: Mapping[str, Quantity]
) -> tuple[dict[str, Intervals], list[Floats]]:
    """The intervals, and the models at their 68% ends."""
    intervals: dict[str, Intervals] = {}
    boundary, space = [], profiler.posterior.space
    for name, quantity in quantities.items():
        intervals[name] = [[None, None] for _ in LEVELS]
        stopped = partial(_stopped, profiler.posterior, name)
        for side, sign in enumerate((-1, 1)):
            points = profiler.ends(quantity, sign, LEVELS, stopped)
            boundary.append(points[0].theta)
            for ends, level, point in zip(intervals[name], LEVELS, points, strict=True):
                bounded = ((point.theta <= space.low) | (point.theta >= space.high)) & space.free
                if (point.sigmas >= level or bounded.any()) and not stopped(point):
                    ends[side] = _within_prior(space, quantity, point.value)
    return intervals, boundary


def _across_ridge(
    profiler: Profiler,
    sharpness: str,
    quantities: Mapping[str, Quantity],
    densities: Sequence[Quantity],
) -> tuple[dict[str, Intervals], list[Floats]]:
    """The same from the surfaces of a ridge, with the models that bound the 68% band."""
    ridge, space, peak = (
        Ridge(profiler, sharpness),
        profiler.posterior.space,
        profiler.laplace.theta,
    )

    def measure(wanted: Sequence[Quantity], thetas: Floats) -> Floats:
        return np.array([profiler.measure(each, thetas) for each in wanted]).T

    intervals: dict[str, Intervals] = {name: [[None, None] for _ in LEVELS] for name in quantities}
    boundary: list[Floats] = []
    for row, level in enumerate(LEVELS):
        wanted = [*quantities.values(), *([] if row else densities)]
        surface = np.vstack([peak, ridge.surface(level, partial(measure, wanted))])
        allowed = np.logical_and.reduce((surface >= space.low) & (surface <= space.high), axis=1)
        for side, sign in enumerate((-1, 1)):
            values = np.nan_to_num(sign * measure(wanted, surface), nan=-np.inf)
            best = np.where(allowed[:, None], values, -np.inf).argmax(axis=0)
            boundary += [] if row else list(surface[np.unique(best)])
            for column, (name, quantity) in enumerate(quantities.items()):
                escapes = not allowed[values[:, column].argmax()] and name != "log_ht"
                if not escapes and (not row or intervals[name][0][side] is not None):
                    point = profiler.point(quantity, surface[best[column]])
                    intervals[name][row][side] = _polished(profiler, name, quantity, point, level)
    return intervals, boundary


def _polished(
    profiler: Profiler, name: str, quantity: Quantity, point: Point, level: float
) -> float | None:
    """A ray ends a little short of the true extreme, which one step along the profile reaches."""
    if _stopped(profiler.posterior, name, point):
        return None
    slope = (point.value - profiler.point(quantity, profiler.laplace.theta).value) / level
    if slope:
        # Where the quantity turns back along the ridge, it changes far more slowly than on average.
        best = profiler.best_at(quantity, point.value, point.theta, level, slope / 3)
        if _stopped(profiler.posterior, name, best):
            return None
        if abs(level - best.sigmas) < 0.3:
            local = math.copysign(min(profiler.slope_at(quantity, best), 3 * abs(slope)), slope)
            point = replace(best, value=best.value + local * (level - best.sigmas))
    return _within_prior(profiler.posterior.space, quantity, point.value)


def _stopped(posterior: Posterior, name: str, point: Point) -> bool:
    """Whether a default bound holds this quantity back."""
    model, space, theta = posterior.model, posterior.space, point.theta
    upper = theta >= space.high - 1e-9
    for index in np.flatnonzero(space.free & (upper | (theta <= space.low + 1e-9))):
        each = space.parameters[index]
        # A still sharper cut-off changes little, and H_T has a limit along the ridge.
        harmless = name == "log_ht" or (each.positive and upper[index])
        linked = model.one_curve and each.name in model.names and not harmless
        if each.prior.default_bounds and (each.name == name or linked):
            return True
    return False


def _within_prior(space: ParameterSpace, quantity: Quantity, value: float) -> float:
    if not isinstance(quantity, str):
        return value
    return min(max(value, space[quantity].prior.low), space[quantity].prior.high)


def _is_skewed(intervals: Mapping[str, Intervals], stated: Laplace, model: Model) -> bool:
    for name, value, error in zip(model.names, stated.theta, stated.errors, strict=False):
        if name in intervals:
            low, high = intervals[name][0]
            if low is None or high is None:
                return True
            if max(abs(value - low - error), abs(high - value - error)) > _SKEWED * error:
                return True
    return False


def _band_ends(profiler: Profiler, density: Quantity) -> list[Floats]:
    """The models within 1σ that are lowest and highest at one mass."""
    peak = profiler.point(density, profiler.laplace.theta).value

    def off_the_plot(point: Point) -> bool:
        return abs(point.value - peak) > _BAND_REACH

    return [profiler.ends(density, sign, LEVELS[:1], off_the_plot)[0].theta for sign in (-1, 1)]


def _column(function: Quantities, index: int, thetas: Floats) -> Floats:
    return function(thetas)[:, index, None]


def _log_density_at(model: Model, log_mass: Floats, thetas: Floats) -> Floats:
    return model.ln_density(thetas, log_mass, 0.0)
