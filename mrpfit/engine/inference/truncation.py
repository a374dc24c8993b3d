"""Errors and evidence under uniform priors that are narrow enough to matter.

The Gaussian that matches the likelihood is cut to the priors' ranges. Its moments and integral
follow by expectation propagation, which is exact for one
range: each range is stood in for by the Gaussian factor that gives the same mean and variance.
"""

import math
from dataclasses import replace

import numpy as np

from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.joint_prior import expansion
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.quadrature import Panels

_ROUNDS = 12
# A range is narrow if it spans fewer σ than this and at most one of its parameter's steps, and
# the data accept it within so many σ.
_NARROW, _ACCEPTED = 4.0, 3.0


def within_chosen_ranges(posterior: Posterior, laplace: Laplace) -> Laplace:
    """Take the user's uniform priors into a Laplace approximation.

    Parameters
    ----------
    posterior : Posterior
    laplace : Laplace
        At its maximum, or for a forecast, at the truth.

    Returns
    -------
    Laplace
        With the covariance and integral of the cut Gaussian. The same one if there is no such
        prior, or if the data reject its range.
    """
    theta, space, free = laplace.theta, posterior.space, posterior.space.free
    ranges = _chosen_ranges(posterior, theta)
    if not ranges:
        return laplace
    unwalled = tuple(replace(each, bounds=None) for each in posterior.model.joint_priors)
    smooth = replace(posterior, model=replace(posterior.model, joint_priors=unwalled))
    gradient, hessian = smooth.derivatives(theta)
    hessian = hessian if laplace.hessian is None else laplace.hessian
    scale = space.steps(theta)[free]
    pull, precision = gradient[free] * scale, -hessian[np.ix_(free, free)] * np.outer(scale, scale)
    rows = np.array([row[free] * scale for row, _, _ in ranges])
    ends = np.array([each for _, each, _ in ranges])
    widths = np.diff(ends)[:, 0]

    taus = 12 / widths**2
    nus = taus * ends.mean(axis=1)
    logs, narrow = np.zeros(len(rows)), np.zeros(len(rows), bool)
    for index in list(range(len(rows))) * _ROUNDS:
        total = precision + weighted_gram(rows, taus)
        if not np.isfinite(total).all() or np.linalg.eigvalsh(total).min() <= 0:
            return laplace
        moved = np.linalg.solve(total, rows[index])
        mean, variance = moved @ (pull + nus @ rows), moved @ rows[index]
        # What all but this range say of its quantity: exp(shift·y − curve·y²/2).
        curve, shift = 1 / variance - taus[index], mean / variance - nus[index]
        log_mass, mean, variance = _cut_moments(curve, shift, ends[index])
        taus[index], nus[index] = 1 / variance - curve, mean / variance - shift
        logs[index] = log_mass - (math.log(2 * math.pi * variance) + mean**2 / variance) / 2
        outward = max(shift - curve * ends[index, 1], curve * ends[index, 0] - shift, 0)
        accepted = outward**2 < _ACCEPTED**2 * max(curve, widths[index] ** -2)
        narrow[index] = accepted and curve * widths[index] ** 2 < _NARROW**2
        narrow[index] &= widths[index] <= np.linalg.norm(rows[index])
        if not accepted and outward * widths[index] > _ACCEPTED**2:
            return laplace

    if not (laplace.peaked or narrow.any()):
        return laplace
    inverse = np.linalg.inv(precision + weighted_gram(rows, taus))
    linear = pull + nus @ rows
    covariance = np.zeros_like(laplace.covariance)
    covariance[np.ix_(free, free)] = inverse * np.outer(scale, scale)
    log_volume = np.linalg.slogdet(2 * math.pi * covariance[np.ix_(free, free)])[1] / 2
    confined = tuple(name for (_, _, name), held in zip(ranges, narrow, strict=True) if held)
    correction = float(linear @ inverse @ linear / 2 + logs.sum())
    return Laplace(theta, covariance, True, confined=confined, log_volume=log_volume + correction)


def _chosen_ranges(posterior: Posterior, theta: Floats) -> list[tuple[Floats, Floats, str]]:
    """For each: the gradient of its quantity, its ends about the present value, and its name."""
    model, ranges = posterior.model, []
    for index, each in enumerate(posterior.space.parameters):
        if not (each.prior.fixed or each.prior.default_bounds):
            ends = np.array([each.prior.low, each.prior.high]) - theta[index]
            ranges.append((np.eye(len(theta))[index], ends, each.name))
    for prior in model.joint_priors:
        if prior.bounds:
            values, slopes, _ = expansion(prior.function, model.parameters_in(theta))
            row = np.zeros_like(theta)
            model.parameters_in(row)[:] = slopes[:, 0]
            ranges.append((row, prior.bounds - values, ""))
    return ranges


def _cut_moments(curve: float, shift: float, ends: Floats) -> tuple[float, float, float]:
    """ln of the integral, the mean and the variance of exp(shift·y − curve·y²/2) between ends."""
    low, high = ends
    if curve > 0:
        centre = np.clip(shift / curve, low, high)
        low, high = max(low, centre - 9 / curve**0.5), min(high, centre + 9 / curve**0.5)
    panels = Panels(np.linspace(low, high, 13))
    logs = shift * panels.points - curve * panels.points**2 / 2
    weights = panels.weights * np.exp(logs - logs.max())
    mean = float(np.average(panels.points, weights=weights))
    variance = float(np.average((panels.points - mean) ** 2, weights=weights))
    return float(logs.max() + math.log(weights.sum())), mean, variance
