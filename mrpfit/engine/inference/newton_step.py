"""One step of the search for the best fit: how far to go, and how to keep to the ridge.

The search maximises ln L + ln prior, which has gradient g and Hessian H in the P parameters θ. The
step is Newton's, Δθ = −H⁻¹ g, damped until it fits within a trust region. Lengths are measured with
each parameter in units of its `Parameter.step`, a large but reasonable change.

A straight step soon leaves the curved ridge on which ln A, α and log H★ trade off. So the step is
then bent, to make ℓ = ln dn/dlog10 M change over the data by just what its linear part predicts.
A `RoughCurve` stands for the data, as K log masses with weights. The *level* and the *slope* are
those of the weighted straight line through ℓ against ln M at those masses.

See "The best fit and its errors" in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats

# The dampings that are tried, in units of |g| / radius. Zero gives Newton's own step, and 1 always
# gives a step that fits.
_DAMPINGS = np.concatenate([[0], np.geomspace(1e-7, 1, 40)])[:, None]
_RADIUS_TOLERANCE = 1.001  # a step fits if it is no longer than this many times the radius
_LEAST_CURVATURE_SHARE = 1e-16  # floor on a curvature, as a share of the largest
_TINY_CURVATURE = 1e-100  # keeps that floor above zero
_OVERSHOOT = 1e-9  # a step to a bound is longer by this share, so that clipping lands exactly on it

# Bending a step by least squares.
_N_RIDGE_GROUPS = 2  # one group of parameters for the level, and one for the slope
_N_CORRECTIONS = 2
_GREATEST_DERIVATIVE = 1e30  # no correction is made if a weighted ∂ℓ/∂θ is this large
_LEAST_SINGULAR_SHARE = 1e-9  # singular values below this share of the largest count as zero


class NewtonStep(NamedTuple):
    """A step uphill that stays within the trust region and the bounds.

    Attributes
    ----------
    change : (P,) ndarray
        The change of the parameters.
    moving : (P,) boolean ndarray
        The parameters that are neither fixed nor held on a bound.
    squared_distance : float
        gᵀ (−H)⁻¹ g over those parameters: the squared distance to the maximum, in σ².
    """

    change: Floats
    moving: np.ndarray
    squared_distance: float


def newton_step(
    posterior: Posterior, theta: Floats, gradient: Floats, hessian: Floats, radius: float
) -> NewtonStep:
    """Return a step from `theta` of length at most `radius`, which stops at the first bound.

    A parameter that is on a bound, and that the step would take beyond it, is held. The step is
    then worked out again for the rest. `theta` and `gradient` are (P,), and `hessian` is (P, P).
    """
    space = posterior.space
    scales = space.steps(theta)
    moving = space.free.copy()
    while moving.any():
        step = _damped_step(gradient, hessian, scales, moving, radius)
        change = step.change
        room = np.where(change > 0, space.high, space.low) - theta
        blocked = moving & (change != 0) & (room == 0)
        if not blocked.any():
            return step._replace(change=_shortened(change, room))
        # Hold those that the gradient itself presses outward first; the rest may then come free.
        pressed = blocked & (gradient * change > 0)
        held = pressed if pressed.any() else blocked
        moving = moving & ~held
    return NewtonStep(np.zeros_like(theta), moving, squared_distance=0.0)


def _damped_step(
    gradient: Floats, hessian: Floats, scales: Floats, moving: np.ndarray, radius: float
) -> NewtonStep:
    """Return the least damped step that fits within the trust region.

    Along each principal axis of −H the step is g / (|curvature| + damping). Bounds are ignored.

    Parameters
    ----------
    gradient, hessian : (P,) and (P, P) ndarrays
        g and H, in the parameters' own units.
    scales : (P,) ndarray
        A large but reasonable change in each parameter, which is its unit of length.
    moving : (P,) boolean ndarray
        The parameters that may change.
    radius : float
        The greatest length of the step, with each parameter in units of its scale.
    """
    scale = scales[moving]
    curvatures, axes = np.linalg.eigh(-hessian[moving][:, moving] * np.outer(scale, scale))
    # The absolute value leads uphill also where the surface is not concave.
    curvatures = np.abs(curvatures)
    curvatures = np.maximum(curvatures, _LEAST_CURVATURE_SHARE * curvatures.max() + _TINY_CURVATURE)
    axis_gradient = (gradient[moving] * scale) @ axes

    dampings = _DAMPINGS * np.linalg.norm(axis_gradient) / radius
    candidates = axis_gradient / (curvatures + dampings)  # a row for each damping
    fits = np.linalg.norm(candidates, axis=1) <= radius * _RADIUS_TOLERANCE

    change = np.zeros_like(gradient)
    change[moving] = scale * (axes @ candidates[fits.argmax()])
    undamped = candidates[0]
    return NewtonStep(change, moving, squared_distance=float(axis_gradient @ undamped))


def _shortened(change: Floats, room: Floats) -> Floats:
    """Return the change, scaled down to the first bound. `room` is the signed way to each bound."""
    changed = change != 0
    share = (room[changed] / change[changed]).min(initial=1.0)
    return change * min(1.0, share * (1 + _OVERSHOOT))


def step_along_ridge(
    posterior: Posterior, rough: RoughCurve, theta: Floats, step: Floats, moving: np.ndarray
) -> Floats:
    """Return about theta + step, bent so that ℓ changes over the data by (∂ℓ/∂θ) · step.

    Parameters
    ----------
    theta, step : (P,) ndarray
    moving : (P,) boolean ndarray
        The parameters that may be adjusted to bend the step.

    Returns
    -------
    (P,) ndarray
        The new parameters, which lie within the bounds.
    """
    model = posterior.model
    space = posterior.space
    ell_change = rough.ell_gradient(model, theta) @ model.parameters_in(step)
    trial = np.clip(theta + step, space.low, space.high)
    adjustable = moving & (trial > space.low) & (trial < space.high)

    # `parameter_groups` are the model's slopes, such as α, which tilt ℓ, and its amplitudes, such
    # as ln A, which raise it. `hints.ridge` names any groups that can serve in their place.
    can_match_means = model.is_smooth_and_static and all(
        adjustable[group.positions].all() for group in model.parameter_groups
    )
    if can_match_means or not model.hints.ridge:
        # The amplitudes and slopes set the mean level and slope of ℓ directly.
        level_and_slope = rough.level_and_slope(model, theta[None])
        target = level_and_slope + ell_change @ rough.level_slope_weights
        return rough.aligned(model, space, trial[None], target, movable=adjustable)[0]

    indices = _ridge_indices(posterior, adjustable)
    if not indices:
        return trial
    target_ell = model.at(theta, rough.redshift)(rough.log_mass) + ell_change
    return _fitted_to(target_ell, posterior, rough, trial, indices)


def _ridge_indices(posterior: Posterior, adjustable: np.ndarray) -> list[int]:
    """Return the indices of the adjustable parameters with which to bend a step.

    They come from the groups of names in `hints.ridge`, which are taken in order until there is one
    to set the level and one to set the slope. A group holds parameters of one kind, with any
    coefficients of their evolution last, such as `ln_a` and then `ln_a_z1`.
    """
    indices: list[int] = []
    n_groups = 0
    for names in posterior.model.hints.ridge:
        group = posterior.space.positions(names)
        indices += [index for index in group if adjustable[index]]
        # A group whose first member is held cannot stand for a level or a slope alone.
        if adjustable[group[0]]:
            n_groups += 1
        if n_groups == _N_RIDGE_GROUPS:
            break
    return indices


def _fitted_to(
    target_ell: Floats, posterior: Posterior, rough: RoughCurve, theta: Floats, indices: list[int]
) -> Floats:
    """Return `theta` with the parameters at `indices` moved to bring ℓ near its (K,) target.

    The moves are Gauss–Newton steps, with the rough curve's weights.
    """
    model = posterior.model
    theta = theta.copy()
    root_weights = np.sqrt(rough.weights)
    with np.errstate(all="ignore"):
        for _ in range(_N_CORRECTIONS):
            ell = model.at(theta, rough.redshift)(rough.log_mass)
            residuals = root_weights * (target_ell - ell)
            design = root_weights[:, None] * rough.ell_gradient(model, theta)[:, indices]
            if not np.isfinite(residuals).all() or not np.abs(design).max() < _GREATEST_DERIVATIVE:
                break
            theta[indices] += np.linalg.lstsq(design, residuals, rcond=_LEAST_SINGULAR_SHARE)[0]
            theta = np.clip(theta, posterior.space.low, posterior.space.high)
    return theta
