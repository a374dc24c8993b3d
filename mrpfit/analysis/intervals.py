"""Profile likelihood intervals of the reported quantities, and the boundary of a skewed fit.

A quantity's *profile* is the greatest ln L + ln prior at each of its values. A point at which that
has fallen by s²/2 from the peak lies at the *level* of s σ, and the 68% and 95% intervals end at
the two `LEVELS`, 1 and 1.96 (docs/methods.md, "The best fit and its errors"). An end is open, and
None, if a default bound and not the data stops the profile, or if the level is never reached. A
*default bound* is a parameter's built-in one, which the user has not replaced by a uniform prior.

The *reported* parameters are the model's, and any offsets of the data sets' masses. Other nuisance
parameters get no intervals. Under `model.mean_density`, ln(ρ_haloes/ρ_matter) is fitted in place of
ln A, but ln A is still reported. It then *varies* if any parameter is free.

Usually each profile is followed outward from the peak. But where the cut-off is weakly fixed, the
likelihood has a long, curved *ridge*, along which a quantity may turn back. Each level's *surface*,
which is a set of many models at that level, is then found once, and each quantity's extremes are
taken from it. A surface keeps within the bounds that the user chose, but may cross default ones.
As the cut-off grows gentler along the ridge, H★ and ln A run away, but the turnover mass H_T tends
to a finite value. So a parameter's default bound is not taken to stop H_T's profile.

The *boundary* is a set of models at the 68% level, each of them extreme in one quantity or in the
density at one mass. Their envelope is the band of a skewed fit.

`theta` is a vector of the fit's P parameters, the model's first, and `thetas` is a batch of B such
vectors. A `Quantity` is a parameter's name, or a function from a batch of the model's parameters
alone to (B, 1) values. A `RoughCurve` holds quick estimates of the density where the data lie.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.parameters.measurements import as_reported
from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.estimates import ProfileEstimate, Quantities
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.profile import LEVELS, Point, Profiler, Quantity
from mrpfit.engine.inference.ridge import Ridge
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.uncertainty import loose_parameters, weakly_fixed
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.parameters import ParameterSpace
from mrpfit.engine.numerics.arrays import Floats, Integers

# One quantity's ends, as [level][side].
Intervals = list[list[float | None]]
_LEVEL_68 = 0
_LOWER = 0
_UPPER = 1
_SIGN_OF_SIDE = {_LOWER: -1, _UPPER: 1}

_TURNOVER = "log_ht"  # log10 H_T, the mass whose logarithmic bin holds the most matter
_LEAST_SLOPE_OF_TURNOVER = -2  # H_T exists only for α above this

_MOST_SKEW = 0.1  # in σ: an end that is further from the symmetric one shows a skewed likelihood
_BAND_MASSES = 9  # the number of masses at which the boundary has the extremes of the density
_BAND_REACH = 12.0  # in ln density: further than this from the best fit, a band is off any plot
_ON_BOUND = 1e-9  # a parameter that is this close to a bound is on it

# A point from the ridge is moved on to its level only if it is within this many σ of it.
_MOST_POLISH = 0.3
# The factor by which a quantity's local change for each σ may differ from its mean change.
_SLOPE_FACTOR = 3


class _Profiles(NamedTuple):
    """Each quantity's intervals by name, and the (P,) parameter vectors of the boundary."""

    intervals: dict[str, Intervals]
    boundary: list[Floats]


class _Extremes(NamedTuple):
    """Where each of Q quantities is most extreme to one side, among the models of a surface.

    Attributes
    ----------
    rows : (Q,) array of int
        The most extreme of the models that are within the priors' bounds.
    is_cut_short : (Q,) array of bool
        Whether the most extreme of all the models is outside them, and so past a default bound.
    """

    rows: Integers
    is_cut_short: np.ndarray


def profile_estimate(problem: Problem, laplace: Laplace) -> ProfileEstimate:
    """Return the best fit with its covariance, its intervals and, if it is skewed, its boundary.

    `laplace` is the Gaussian at the problem's peak. The result is in the reported parameters.
    """
    posterior = problem.posterior
    reported = as_reported(posterior, laplace)
    quantities = _varying_quantities(posterior, laplace)
    if not quantities:
        return ProfileEstimate(reported)

    profiler = Profiler(posterior, problem.rough, laplace)
    densities = _densities_across(problem.rough, posterior.model)
    if sharpness := _ridge_parameter(posterior, laplace):
        intervals, boundary = _across_ridge(profiler, sharpness, quantities, densities)
    else:
        intervals, boundary = _along_profiles(profiler, reported, quantities, densities)
    _open_turnover(intervals, posterior.model)

    if not boundary:
        return ProfileEstimate(reported, intervals)
    return ProfileEstimate(reported, intervals, posterior.reported(np.array(boundary)))


def _varying_quantities(posterior: Posterior, laplace: Laplace) -> dict[str, Quantity]:
    """Return the reported parameters and the derived quantities that can vary, by name."""
    model = posterior.model
    space = posterior.space

    def reported(thetas: Floats) -> Floats:
        return model.to_reported(thetas) if model.to_reported else thetas

    def derived(thetas: Floats) -> Floats:
        return model.derive(reported(model.parameters_in(thetas)))

    quantities: dict[str, Quantity] = {}
    for index, name in enumerate(space.names[: space.n_reported]):
        if not posterior.varying[index]:
            continue
        # Under `model.mean_density`, the reported amplitude is a function of all the parameters.
        is_restated = model.to_reported and name in model.hints.amplitudes
        quantities[name] = partial(_column, reported, index) if is_restated else name
    derived_errors = laplace.error_of(derived)
    for index, name in enumerate(model.derived):
        if derived_errors[index] > 0:
            quantities[name] = partial(_column, derived, index)
    return quantities


def _column(function: Quantities, index: int, thetas: Floats) -> Floats:
    return function(thetas)[:, index, None]


def _densities_across(rough: RoughCurve, model: Model) -> list[Quantity]:
    """Return ln dn/dlog10 M at each of some masses across the data, as quantities."""
    log_masses = np.linspace(rough.log_mass.min(), rough.log_mass.max(), _BAND_MASSES)
    return [partial(_ln_density_at, model, log_mass) for log_mass in log_masses]


def _ln_density_at(model: Model, log_mass: float, thetas: Floats) -> Floats:
    """Return the (B, 1) values of ln dn/dlog10 M at one log mass, at z = 0."""
    return model.ln_density(thetas, np.array([log_mass]), 0.0)


def _ridge_parameter(posterior: Posterior, laplace: Laplace) -> str | None:
    """Return the name of the cut-off's sharpness if the likelihood has a ridge, and else None.

    Only a smooth model that does not evolve can have one. It does if the cut-off's mass and
    sharpness are both free, no narrow prior confines the fit, and some parameter is fixed only
    weakly or not at all.
    """
    model = posterior.model
    cut_off = model.hints.cut_off
    if not cut_off or not model.is_smooth_and_static or laplace.confined:
        return None
    if not posterior.space.free[posterior.space.positions(cut_off)].all():
        return None
    if not (weakly_fixed(posterior, laplace) or loose_parameters(posterior, laplace)):
        return None
    return cut_off.sharpness


def _open_intervals() -> Intervals:
    return [[None, None] for _ in LEVELS]


def _along_profiles(
    profiler: Profiler,
    reported: Laplace,
    quantities: Mapping[str, Quantity],
    densities: Sequence[Quantity],
) -> _Profiles:
    """Return the intervals from following each profile, and a boundary only if they are skewed.

    `reported` is the Gaussian in the reported parameters, against which the skew is judged. A model
    that evolves, or is made of bins of mass, gets no boundary.
    """
    intervals = {name: _open_intervals() for name in quantities}
    boundary = []
    for name, quantity in quantities.items():
        is_stopped = partial(_is_stopped, profiler.posterior, name)
        for side, sign in _SIGN_OF_SIDE.items():
            points = profiler.ends(quantity, sign, LEVELS, is_stopped)
            boundary.append(points[_LEVEL_68].theta)
            for ends, level, point in zip(intervals[name], LEVELS, points, strict=True):
                ends[side] = _end_of_profile(profiler.posterior, name, quantity, point, level)

    model = profiler.posterior.model
    if not (model.is_smooth_and_static and _is_skewed(intervals, reported, model)):
        return _Profiles(intervals, [])
    for density in densities:
        boundary += _band_ends(profiler, density)
    return _Profiles(intervals, boundary)


def _end_of_profile(
    posterior: Posterior, name: str, quantity: Quantity, point: Point, level: float
) -> float | None:
    """Return an interval's end from the profile's furthest point, or None if that end is open.

    The end is closed if the point has reached `level`, in σ, or a bound, unless a default bound
    holds the quantity back there. `name` is the quantity's.
    """
    space = posterior.space
    on_bound = ((point.theta <= space.low) | (point.theta >= space.high)) & space.free
    has_ended = point.sigmas >= level or on_bound.any()
    if not has_ended or _is_stopped(posterior, name, point):
        return None
    return _within_prior(space, quantity, point.value)


def _is_skewed(intervals: Mapping[str, Intervals], reported: Laplace, model: Model) -> bool:
    """Return whether any of the model's 68% intervals is open, or is not its value ± its error."""
    for name, value, error in zip(model.names, reported.theta, reported.errors, strict=False):
        if name not in intervals:
            continue
        low, high = intervals[name][_LEVEL_68]
        if low is None or high is None:
            return True
        skew = max(abs(value - low - error), abs(high - value - error))
        if skew > _MOST_SKEW * error:
            return True
    return False


def _band_ends(profiler: Profiler, density: Quantity) -> list[Floats]:
    """Return the two models within 1σ that have the lowest and the highest density at one mass."""
    at_peak = profiler.point(density, profiler.laplace.theta).value

    def is_off_the_plot(point: Point) -> bool:
        return abs(point.value - at_peak) > _BAND_REACH

    thetas = []
    for sign in _SIGN_OF_SIDE.values():
        (end,) = profiler.ends(density, sign, [LEVELS[_LEVEL_68]], is_off_the_plot)
        thetas.append(end.theta)
    return thetas


def _across_ridge(
    profiler: Profiler,
    sharpness: str,
    quantities: Mapping[str, Quantity],
    densities: Sequence[Quantity],
) -> _Profiles:
    """Return the intervals and the boundary, from the ridge's surface at each level.

    `sharpness` names the parameter along which the ridge runs.
    """
    ridge = Ridge(profiler, sharpness)
    intervals = {name: _open_intervals() for name in quantities}
    boundary: list[Floats] = []
    for level_index, level in enumerate(LEVELS):
        is_68 = level_index == _LEVEL_68
        wanted = [*quantities.values(), *densities] if is_68 else [*quantities.values()]
        values_of = partial(_values_of, profiler, wanted)
        surface = np.vstack([profiler.laplace.theta, ridge.surface(level, values_of)])
        for side, sign in _SIGN_OF_SIDE.items():
            extremes = _extremes(profiler.posterior.space, surface, sign * values_of(surface))
            if is_68:
                boundary += list(surface[np.unique(extremes.rows)])
            for column, (name, quantity) in enumerate(quantities.items()):
                # H_T tends to a finite value along the ridge, so a bound does not open its end.
                if extremes.is_cut_short[column] and name != _TURNOVER:
                    continue
                # If the 68% end is open, so is the 95% one.
                if not is_68 and intervals[name][_LEVEL_68][side] is None:
                    continue
                point = profiler.point(quantity, surface[extremes.rows[column]])
                end = _polished_end(profiler, name, quantity, point, level)
                intervals[name][level_index][side] = end
    return _Profiles(intervals, boundary)


def _values_of(profiler: Profiler, quantities: Sequence[Quantity], thetas: Floats) -> Floats:
    """Return the (B, Q) values of Q quantities at (B, P) parameters."""
    return np.array([profiler.measure(quantity, thetas) for quantity in quantities]).T


def _extremes(space: ParameterSpace, surface: Floats, values: Floats) -> _Extremes:
    """Return which of the (B, P) models of a surface have the greatest of their (B, Q) values."""
    is_allowed = np.all((surface >= space.low) & (surface <= space.high), axis=1)
    scores = np.nan_to_num(values, nan=-np.inf)
    rows = np.where(is_allowed[:, None], scores, -np.inf).argmax(axis=0)
    return _Extremes(rows, is_cut_short=~is_allowed[scores.argmax(axis=0)])


def _polished_end(
    profiler: Profiler, name: str, quantity: Quantity, point: Point, level: float
) -> float | None:
    """Return an interval's end from the extreme point of a ridge's surface; None if it is open.

    That point falls a little short of the true extreme. So the best model at its value is found,
    and the profile is carried on from there to `level`, in σ, in a straight line. `name` is the
    quantity's, and a *slope* here is its change for each σ of distance from the peak.
    """
    posterior = profiler.posterior
    if _is_stopped(posterior, name, point):
        return None
    end = point.value
    at_peak = profiler.point(quantity, profiler.laplace.theta).value
    mean_slope = (point.value - at_peak) / level
    if mean_slope != 0:
        # `best_at` holds a parameter exactly, and any other quantity by a narrow normal prior. The
        # level and a slope only set that prior. Where the quantity turns back along the ridge, it
        # changes far more slowly than on average.
        slow_slope = mean_slope / _SLOPE_FACTOR
        best = profiler.best_at(quantity, point.value, point.theta, level, slow_slope)
        if _is_stopped(posterior, name, best):
            return None
        shortfall = level - best.sigmas
        if abs(shortfall) < _MOST_POLISH:
            abs_slope = min(profiler.slope_at(quantity, best), _SLOPE_FACTOR * abs(mean_slope))
            end = best.value + math.copysign(abs_slope, mean_slope) * shortfall
    return _within_prior(posterior.space, quantity, end)


def _is_stopped(posterior: Posterior, name: str, point: Point) -> bool:
    """Return whether, at this point, a default bound holds back the quantity of this name.

    The bound may be its own. In one smooth curve that does not evolve, the parameters trade off, so
    it may also be that of any other of the model's parameters.
    """
    model = posterior.model
    space = posterior.space
    on_upper = point.theta >= space.high - _ON_BOUND
    on_lower = point.theta <= space.low + _ON_BOUND
    for index in np.flatnonzero(space.free & (on_upper | on_lower)):
        parameter = space.parameters[index]
        if not parameter.prior.default_bounds:
            continue
        if parameter.name == name:
            return True
        # The only parameter that must be positive is β, the sharpness of the cut-off.
        is_sharpest = parameter.positive and on_upper[index]
        # A still sharper cut-off changes little, and H_T tends to a finite value on the ridge.
        is_harmless = name == _TURNOVER or is_sharpest
        if model.is_smooth_and_static and parameter.name in model.names and not is_harmless:
            return True
    return False


def _within_prior(space: ParameterSpace, quantity: Quantity, value: float) -> float:
    """Return a parameter's value clipped to its bounds, and any other quantity's as it is."""
    if not isinstance(quantity, str):
        return value
    prior = space[quantity].prior
    return min(max(value, prior.low), prior.high)


def _open_turnover(intervals: Mapping[str, Intervals], model: Model) -> None:
    """Open the lower end of H_T at each level at which any α may reach −2, where H_T ceases."""
    if _TURNOVER not in intervals:
        return
    for slope_name in model.form.hints.slopes:
        for level_index, slope_ends in enumerate(intervals.get(slope_name, ())):
            least_slope = slope_ends[_LOWER]
            if least_slope is None or least_slope <= _LEAST_SLOPE_OF_TURNOVER:
                intervals[_TURNOVER][level_index][_LOWER] = None
