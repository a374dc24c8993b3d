"""The search for the posterior's highest point, from starts that the data supply.

It is a trust-region Newton method. scipy's do not serve here: each step must be bent along the
ln A – log H★ ridge (see `rough_curve`), and convergence must be judged in units of σ, because
with 1e9 haloes ln L itself has too few digits left.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Component, Posterior
from mrpfit.engine.likelihood.terms import CurveTerm
from mrpfit.engine.numerics.arrays import Floats

_MOST_STEPS = 400
_CLOSE_ENOUGH = 1e-10
_ROUNDING = 3e-14
_DAMPINGS = np.r_[0, np.geomspace(1e-7, 1, 40)][:, None]


@dataclass(frozen=True)
class Peak:
    """Where a search ended. `rivals` are the ends of the other searches."""

    theta: Floats
    value: float
    converged: bool
    rivals: tuple["Peak", ...] = ()


def maximise(posterior: Posterior, rough: RoughCurve) -> Peak:
    """Find the posterior's highest point, by searches that start from very different cut-offs.

    Parameters
    ----------
    posterior : Posterior
    rough : RoughCurve
        Roughly where the data lie.

    Returns
    -------
    Peak
        The best search's end. Its value is ln L + ln prior.
    """
    starts = _starting_points(posterior, rough)
    peaks = [relabelled(posterior, climb(posterior, rough, start)) for start in starts]
    # Values within rounding of each other are one maximum; prefer a search that finished.
    peaks.sort(key=lambda peak: -peak.value - peak.converged * 10 * _slack(peak.value))
    return replace(peaks[0], rivals=tuple(peaks[1:]))


def climb(
    posterior: Posterior,
    rough: RoughCurve,
    theta: Floats,
    *,
    close_enough: float = _CLOSE_ENOUGH,
    most_steps: int = _MOST_STEPS,
) -> Peak:
    """Go uphill from `theta` to the nearest maximum within the bounds.

    From a squared distance of `close_enough`, in σ², one last step is taken.
    """
    value, radius = float(posterior.value(theta[None])[0]), 1.0
    for _ in range(most_steps if np.isfinite(value) else 0):
        gradient, hessian = posterior.derivatives(theta)
        if not np.abs(hessian).max() < 1e100:
            break
        while True:
            step, moving, distance = _plan(posterior, theta, gradient, hessian, radius)
            trial = advance(posterior, rough, theta, step, moving)
            reached = float(posterior.value(trial[None])[0])
            gain, hoped = reached - value, gradient @ step + step @ hessian @ step / 2
            length = float(np.linalg.norm(step / posterior.space.steps(theta)))
            if gain > -_slack(value):
                break
            radius = min(radius, length) / 4
            if distance < close_enough or radius < 1e-12:
                return Peak(theta, value, converged=distance < 1e-4)
        theta, value = trial, reached
        if distance < close_enough:
            return Peak(theta, value, converged=True)
        if gain > 0.6 * hoped - _slack(value):
            radius = min(max(radius, 2.5 * length), 3.0)
    return Peak(theta, value, converged=False)


def relabelled(posterior: Posterior, peak: Peak) -> Peak:
    """Put interchangeable components in their usual order, unless the priors tell them apart."""
    model, theta = posterior.model, peak.theta.copy()
    if model.hints.relabel is None:
        return peak
    model.parameters_in(theta)[:] = model.hints.relabel(model.parameters_in(theta))
    same = abs(posterior.value(theta[None])[0] - peak.value) < 1e-6 + 10 * _slack(peak.value)
    return replace(peak, theta=theta) if same else peak


def distance_to_peak(posterior: Posterior, theta: Floats) -> float:
    """The squared distance in σ² that one Newton step would cover."""
    return _plan(posterior, theta, *posterior.derivatives(theta), radius=1.0)[2]


def _slack(value: float) -> float:
    return _ROUNDING * max(abs(value), 1e3) if np.isfinite(value) else 0.0


def best_start(posterior: Posterior, rough: RoughCurve) -> Floats:
    """The best starting point, for a search that is made only once."""
    starts = _starting_points(posterior, rough)
    return starts[posterior.value(starts).argmax()]


def _starting_points(posterior: Posterior, rough: RoughCurve) -> Floats:
    model, bounds = posterior.model, (posterior.space.low, posterior.space.high)
    target = rough.ln_density @ rough.functionals
    best = []
    for shapes in model.hints.starts(rough.log_mass.min(), rough.log_mass.max()):
        trials = np.tile(posterior.space.prior_mean, (len(shapes), 1))
        trials[:, : shapes.shape[1]] = shapes
        trials = rough.align(model, np.clip(trials, *bounds), target, posterior.space.free, bounds)
        best.append(trials[posterior.value(trials).argmax()])
    if model.evolution:
        # The starts do not evolve, so they are first fitted to the rough curve, which is cheap.
        term = CurveTerm(rough.log_mass, rough.ln_density, np.minimum(rough.weights, 1e3))
        sketch = replace(posterior, components=(Component(term, rough.redshift),))
        fitted = [
            climb(sketch, rough, each, close_enough=1e-3, most_steps=60).theta for each in best
        ]
        best = [
            fitted[n]
            for n in np.unique(sketch.value(np.array(fitted)).round(), return_index=True)[1]
        ]
        if not np.isfinite(posterior.value(np.array(best))).any():
            best = [trials[0]]
    starts = np.unique(best, axis=0)
    # From a start that expects absurdly many haloes, Newton's method gains one e-fold a step.
    values = posterior.value(starts)
    return starts[values >= values.max() - 1e4 * (abs(values.max()) + 1e3)]


def _plan(
    posterior: Posterior, theta: Floats, gradient: Floats, hessian: Floats, radius: float
) -> tuple[Floats, np.ndarray, float]:
    """A step, which parameters it moves, and the squared distance to the maximum in σ²."""
    scales = posterior.space.steps(theta)
    moving = posterior.space.free.copy()
    step = np.zeros_like(theta)
    while moving.any():
        scale = scales[moving]
        curvatures, axes = np.linalg.eigh(-hessian[moving][:, moving] * np.outer(scale, scale))
        # Uphill also where the surface is not concave.
        curvatures = np.maximum(np.abs(curvatures), 1e-16 * np.abs(curvatures).max() + 1e-100)
        pull = (gradient[moving] * scale) @ axes
        options = pull / (curvatures + _DAMPINGS * np.linalg.norm(pull) / radius)
        fits = np.linalg.norm(options, axis=1) <= radius * 1.001
        step[:] = 0
        step[moving] = scale * (axes @ options[fits.argmax()])
        room = np.where(step > 0, posterior.space.high, posterior.space.low) - theta
        blocked = moving & (step != 0) & (room == 0)
        if not blocked.any():
            shares = room[step != 0] / step[step != 0]
            # A hair too far, so that clipping lands exactly on the bound.
            step *= min(1.0, shares.min(initial=1.0) * (1 + 1e-9))
            return step, moving, float(pull @ options[0])
        # Hold those that the gradient itself presses outward first; the rest may then come free.
        pressed = blocked & (gradient * step > 0)
        moving &= ~(pressed if pressed.any() else blocked)
    return np.zeros_like(theta), moving, 0.0


def advance(
    posterior: Posterior, rough: RoughCurve, theta: Floats, step: Floats, moving: np.ndarray
) -> Floats:
    """Take the step, bent so that the function changes over the data as its linear part says."""
    model, space = posterior.model, posterior.space
    at = rough.log_mass, rough.redshift
    change = model.derivatives(model.parameters_in(theta), *at)[0] @ model.parameters_in(step)
    trial = np.clip(theta + step, space.low, space.high)
    inside = moving & (trial > space.low) & (trial < space.high)
    if not model.hints.ridge or (
        model.one_curve and all(inside[g].all() for _, g, _ in model.parameter_groups)
    ):
        target = rough.measure(model, theta[None]) + change @ rough.functionals
        return rough.align(model, trial[None], target, inside, (space.low, space.high))[0]
    groups = [space.positions(group) for group in model.hints.ridge]
    # A group whose first member is held cannot stand for a level or a slope alone.
    enough = np.cumsum([inside[group[0]] for group in groups])
    used = [
        i
        for group, n in zip(groups, np.r_[0, enough], strict=False)
        if n < 2
        for i in group
        if inside[i]
    ]
    wanted, root = model.at(theta, rough.redshift)(rough.log_mass) + change, np.sqrt(rough.weights)
    with np.errstate(all="ignore"):
        for _ in range(2 if used else 0):
            miss = root * (wanted - model.at(trial, rough.redshift)(rough.log_mass))
            slopes = root[:, None] * model.derivatives(model.parameters_in(trial), *at)[0][:, used]
            if not np.isfinite(miss).all() or not np.abs(slopes).max() < 1e30:
                break
            trial[used] += np.linalg.lstsq(slopes, miss, rcond=1e-9)[0]
            trial = np.clip(trial, space.low, space.high)
    return trial
