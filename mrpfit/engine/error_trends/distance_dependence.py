"""Test whether the errors in a light cone follow flux or distance.

Errors that depend at most on mass are, at any one observed mass, the same at every distance. So the
test is of the slope of ln σ against ln r, within narrow bins of observed mass. It needs no model.

A selection on true mass breaks that rule near its limit, since an object seen below the limit must
have a large error. Such objects are left out of the test.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.counting import chi2_tail, merged_labels
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.scatter import Scatter

_FALSE_ALARM = 1e-3
_FEWEST_OBJECTS = 30
_BIN_WIDTH = 0.04
_FEWEST_IN_BIN = 10
# Errors that agree to this fraction count as the same.
_LEAST_SCATTER = 0.02
# A smaller rms change of ln σ with distance moves under 0.1% of the counts. Evolution can cause it.
_LEAST_CHANGE = 0.005
# The selection may vary by this over √N across an object's likely true masses.
_MOST_VARIATION = 1.0
# A steep −d ln φ / d log10 M, which favours true masses below the observed one.
_STEEP_SLOPE = 3.0
_ERROR_NODES = 4
_REACH_IN_SIGMAS = 4
_STEPS_IN_REACH = 16


def errors_follow_distance(cone: Cone, cloud: JointCloud, errors: Scatter) -> bool:
    """Return whether the errors change with distance at fixed mass, beyond any chance."""
    if cone.selection and cone.on_true_mass:
        tolerance = _MOST_VARIATION / math.sqrt(cloud.weights.sum())
        cloud = cloud[_selection_variation(cone, cloud, errors) < tolerance]
    weights = cloud.weights
    if weights.sum() < _FEWEST_OBJECTS:
        return False

    cells = ((cloud.points[0] - cloud.points[0].min()) / _BIN_WIDTH).astype(int)
    bins = merged_labels(np.bincount(cells, weights).astype(float), _FEWEST_IN_BIN)[cells]
    masses, distances, error_proxies = (_less_bin_means(row, bins, weights) for row in cloud.points)
    # What is left of a trend with mass within the bins is taken out too.
    mass_squares = weights @ masses**2 + 1e-12
    distances -= masses * (weights @ (masses * distances)) / mass_squares
    error_proxies -= masses * (weights @ (masses * error_proxies)) / mass_squares

    # This is the sum's variance if the errors were shuffled within each bin.
    product = weights @ (distances * error_proxies)
    freedom = np.maximum(np.bincount(bins, weights) - 1, 1)
    error_proxy_variances = (
        np.bincount(bins, weights * error_proxies**2) / freedom + _LEAST_SCATTER**2
    )
    distance_squares = np.bincount(bins, weights * distances**2) + 1e-12
    chi2 = product**2 / (error_proxy_variances @ distance_squares)
    change = abs(product) / math.sqrt(distance_squares.sum() * weights.sum())
    return bool(change > _LEAST_CHANGE and chi2_tail(float(chi2), 1) < _FALSE_ALARM)


def _less_bin_means(values: Floats, bins: Integers, weights: Floats) -> Floats:
    return values - (np.bincount(bins, weights * values) / np.bincount(bins, weights))[bins]


def _selection_variation(cone: Cone, cloud: JointCloud, errors: Scatter) -> Floats:
    """Return for each object ⟨|f − ⟨f⟩|⟩ / ⟨f⟩, over the true masses that it is likely to have.

    Those follow from its observed mass and all the catalogue's errors, and not from its own error.
    f is the selection at the far side of its shell.
    """
    masses, ln_distances, error_proxies = cloud.points
    (levels,), (shares,) = gauss_rule(error_proxies, cloud.weights[None], _ERROR_NODES)
    sigmas = np.maximum(errors.sigma(levels[shares > 0]), 1e-3)
    shares = shares[shares > 0]
    step = _REACH_IN_SIGMAS * sigmas.max() / _STEPS_IN_REACH
    step = max(step, _BIN_WIDTH / 4)
    offsets = step * np.arange(-_STEPS_IN_REACH, _STEPS_IN_REACH + 1)
    chances = shares / sigmas @ np.exp(errors.residuals.log_pdf(-offsets / sigmas[:, None]))
    chances *= np.exp(-_STEEP_SLOPE * offsets)
    chances /= chances.sum()

    rows = ((masses - masses.min()) / step).astype(int)
    grid = masses.min() + step * np.arange(-_STEPS_IN_REACH, rows.max() + _STEPS_IN_REACH + 1)
    shells, columns = np.unique(cone.shell_of(ln_distances), return_inverse=True)
    far_sides = cone.edges[np.searchsorted(cone.shells, shells, "right")]
    windows = sliding_window_view(cone.fraction(grid[:, None], far_sides), len(offsets), axis=0)
    means = windows @ chances
    deviations = np.abs(windows - means[..., None]) @ chances
    variation = np.divide(deviations, means, out=np.full_like(means, np.inf), where=means > 0)
    return variation[rows, columns]
