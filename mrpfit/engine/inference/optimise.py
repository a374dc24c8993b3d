"""The search for the posterior's highest point (docs/methods.md, "The best fit and its errors").

It maximises ln P = ln L + ln prior by a trust-region Newton method, from several starts that the
data supply. scipy's methods do not serve here. Each step must be bent along the ridge on which ln A
and log H★ trade off (see `newton_step`). And convergence must be judged in units of σ, because with
1e9 haloes ln L itself has too few digits left.

The *squared distance* to the maximum, in σ², is gᵀ (−H)⁻¹ g, where g and H are the gradient and the
Hessian of ln P. `theta` is a vector of all the parameters, fixed ones included. In the shape of an
array, P is their number. `rough` is a rough estimate of ℓ = ln dn/dlog10 M where the data lie.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.inference.newton_step import newton_step, step_along_ridge
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.curve_terms import CurveTerm
from mrpfit.engine.likelihood.posterior import Component, Posterior
from mrpfit.engine.numerics.arrays import Floats

# When a search ends.
_MOST_STEPS = 400
_CLOSE_ENOUGH = 1e-10  # σ²
_CLOSE_ENOUGH_IF_STUCK = 1e-4  # σ²; this near, a search that finds no step uphill has converged
_GREATEST_CURVATURE = 1e100  # a search gives up where the Hessian is this large, or NaN

# The radius of the trust region. Each parameter is in units of its `Parameter.step`, which is a
# large but reasonable change.
_FIRST_RADIUS = 1.0
_GREATEST_RADIUS = 3.0
_LEAST_RADIUS = 1e-12
_RADIUS_SHRINKAGE = 4  # after a step downhill, the radius is that step's length over this
_RADIUS_GROWTH = 2.5  # after a good step, the radius is at least this many times its length
_GOOD_GAIN_SHARE = 0.6  # a good step gains this share of what the quadratic predicted

# Rounding error in ln P.
_RELATIVE_ROUNDING = 3e-14
_LEAST_MAGNITUDE = 1e3  # |ln P| counts as at least this, where it sets a scale
_SAME_PEAK_ROUNDINGS = 10  # values within this many rounding errors belong to one maximum
_SAME_AFTER_RELABELLING = 1e-6  # a further change of ln P that relabelling may make

# The starts.
# A start is dropped if it lies below the best by this times (the best |ln P| + `_LEAST_MAGNITUDE`).
_HOPELESS_START = 1e4
_MOST_ROUGH_WEIGHT = 1e3  # cap on the inverse variance of ℓ, in a fit to the rough curve
_ROUGH_CLOSE_ENOUGH = 1e-3  # σ², for that fit
_ROUGH_MOST_STEPS = 60


@dataclass(frozen=True)
class Peak:
    """The end of a search.

    Attributes
    ----------
    theta : (P,) ndarray
    value : float
        ln L + ln prior there.
    converged : bool
        Whether the search reached a maximum within the bounds.
    rivals : tuple of Peak
        The ends of the searches from the other starts, the best first.
    """

    theta: Floats
    value: float
    converged: bool
    rivals: tuple["Peak", ...] = ()


def ln_posterior_at(posterior: Posterior, theta: Floats) -> float:
    """Return ln L + ln prior for one (P,) vector of parameters."""
    return float(posterior.value(theta[None])[0])


def maximise(posterior: Posterior, rough: RoughCurve) -> Peak:
    """Return the posterior's highest point, from searches that start at very different cut-offs."""
    starts = _starting_points(posterior, rough)
    peaks = [relabelled(posterior, climb(posterior, rough, start)) for start in starts]
    best, *rivals = sorted(peaks, key=_merit, reverse=True)
    return replace(best, rivals=tuple(rivals))


def _merit(peak: Peak) -> float:
    """Return ln P, raised so that of two searches at one maximum, the one that finished wins."""
    if peak.converged:
        return peak.value + _SAME_PEAK_ROUNDINGS * _rounding_error(peak.value)
    return peak.value


def climb(
    posterior: Posterior,
    rough: RoughCurve,
    theta: Floats,
    *,
    close_enough: float = _CLOSE_ENOUGH,
    most_steps: int = _MOST_STEPS,
) -> Peak:
    """Go uphill from `theta`, and return the nearest maximum within the bounds.

    Once the squared distance to it is below `close_enough`, in σ², one last step is taken.
    """
    value = ln_posterior_at(posterior, theta)
    if not np.isfinite(value):
        return Peak(theta, value, converged=False)

    radius = _FIRST_RADIUS
    for _ in range(most_steps):
        gradient, hessian = posterior.derivatives(theta)
        if not np.abs(hessian).max() < _GREATEST_CURVATURE:
            break

        # Shrink the trust region until the step does not lead downhill.
        while True:
            change, can_move, squared_distance = newton_step(
                posterior, theta, gradient, hessian, radius
            )
            trial = step_along_ridge(posterior, rough, theta, change, can_move)
            trial_value = ln_posterior_at(posterior, trial)
            gain = trial_value - value
            length = float(np.linalg.norm(change / posterior.space.steps(theta)))
            if gain > -_rounding_error(value):
                break
            radius = min(radius, length) / _RADIUS_SHRINKAGE
            if squared_distance < close_enough or radius < _LEAST_RADIUS:
                return Peak(theta, value, converged=squared_distance < _CLOSE_ENOUGH_IF_STUCK)

        theta = trial
        value = trial_value
        if squared_distance < close_enough:
            return Peak(theta, value, converged=True)

        predicted_gain = gradient @ change + change @ hessian @ change / 2
        if gain > _GOOD_GAIN_SHARE * predicted_gain - _rounding_error(value):
            radius = min(max(radius, _RADIUS_GROWTH * length), _GREATEST_RADIUS)
    return Peak(theta, value, converged=False)


def relabelled(posterior: Posterior, peak: Peak) -> Peak:
    """Return the peak with a form's interchangeable parts in their usual order.

    Such are the two parts of a double Schechter function. They are left as they are if the priors
    tell them apart.
    """
    model = posterior.model
    if model.hints.relabel is None:
        return peak
    theta = peak.theta.copy()
    theta[: len(model.parameters)] = model.hints.relabel(model.parameters_in(theta))
    tolerance = _SAME_AFTER_RELABELLING + _SAME_PEAK_ROUNDINGS * _rounding_error(peak.value)
    if abs(ln_posterior_at(posterior, theta) - peak.value) < tolerance:
        return replace(peak, theta=theta)
    return peak


def squared_distance_to_peak(posterior: Posterior, theta: Floats) -> float:
    """Return the squared distance that one Newton step from `theta` would cover, in σ²."""
    gradient, hessian = posterior.derivatives(theta)
    return newton_step(posterior, theta, gradient, hessian, _FIRST_RADIUS).squared_distance


def _rounding_error(ln_posterior: float) -> float:
    """Return the change in this value of ln P that rounding alone can make."""
    if not np.isfinite(ln_posterior):
        return 0.0
    return _RELATIVE_ROUNDING * max(abs(ln_posterior), _LEAST_MAGNITUDE)


def best_start(posterior: Posterior, rough: RoughCurve) -> Floats:
    """Return the (P,) starting point with the highest ln P, for a search that is made only once."""
    starts = _starting_points(posterior, rough)
    return starts[posterior.value(starts).argmax()]


def _starting_points(posterior: Posterior, rough: RoughCurve) -> Floats:
    """Return (n_starts, P) distinct starts, from which the searches climb.

    The model offers a group of trial *shapes* for each search, which starts from the best of them.
    A shape is a vector of the model's parameters, whose amplitude and slope are yet to be set.
    """
    shape_groups = posterior.model.hints.starts(rough.log_mass.min(), rough.log_mass.max())
    trial_groups = [_through_the_data(posterior, rough, shapes) for shapes in shape_groups]
    starts = np.array([trials[posterior.value(trials).argmax()] for trials in trial_groups])

    if posterior.model.evolution:
        # Every coefficient of evolution is still zero. A fit to the rough curve sets them cheaply.
        starts = _fitted_to_rough_curve(posterior, rough, starts)
        if not np.isfinite(posterior.value(starts)).any():
            # None of those fits has a finite ln P on the real data, so fall back on one trial.
            starts = trial_groups[-1][:1]

    # From a start that expects absurdly many haloes, Newton's method gains one e-fold a step.
    starts = np.unique(starts, axis=0)
    values = posterior.value(starts)
    lowest = values.max() - _HOPELESS_START * (abs(values.max()) + _LEAST_MAGNITUDE)
    return starts[values >= lowest]


def _through_the_data(posterior: Posterior, rough: RoughCurve, shapes: Floats) -> Floats:
    """Return (B, P) trials, with B shapes tilted and raised to pass through the rough curve.

    Each row of `shapes` holds the model's own parameters. The rest start at their priors' means.
    """
    space = posterior.space
    n_trials, n_model_parameters = shapes.shape
    trials = np.tile(space.prior_mean, (n_trials, 1))
    trials[:, :n_model_parameters] = shapes
    trials = np.clip(trials, space.low, space.high)
    mean_level_and_slope = rough.ln_density @ rough.level_slope_weights
    return rough.aligned(posterior.model, space, trials, mean_level_and_slope, movable=space.free)


def _fitted_to_rough_curve(posterior: Posterior, rough: RoughCurve, starts: Floats) -> Floats:
    """Return the (n_fits, P) fits to the rough curve from these starts, without repeats.

    Two fits count as the same if their ln P round to the same whole number.
    """
    precision = np.minimum(rough.weights, _MOST_ROUGH_WEIGHT)
    term = CurveTerm(rough.log_mass, rough.ln_density, precision)
    rough_posterior = replace(posterior, components=(Component(term, rough.redshift),))
    peaks = [
        climb(
            rough_posterior,
            rough,
            start,
            close_enough=_ROUGH_CLOSE_ENOUGH,
            most_steps=_ROUGH_MOST_STEPS,
        )
        for start in starts
    ]
    fits = np.array([peak.theta for peak in peaks])
    _, distinct = np.unique(rough_posterior.value(fits).round(), return_index=True)
    return fits[distinct]
