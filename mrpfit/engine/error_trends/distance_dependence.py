"""Test whether the errors in a light cone follow flux or distance.

Errors that depend at most on mass are, at any one observed mass, the same at every distance. So the
test is of the slope of ln σ against ln r, within narrow bins of observed mass. Here σ is the error
of log10 mass, in dex, and r is comoving distance. The test needs no model.

Let x be ln r, and y the *error proxy* ln(σ + 0.01), which is nearly ln σ. Each has its bin's mean
and any trend with mass taken out. If the errors were shuffled within each bin, Σ x y would have a
mean of zero, and so

    χ² = (Σ x y)² / Σ_bins [var(y) Σ x²]

has one degree of freedom.

A selection on true mass breaks that rule near its limit, since an object seen below the limit must
have a large error. Such objects are left out of the test. See "Errors that follow flux or distance"
in docs/methods.md.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.numerics.weighted_points import bin_means, mass_bins
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.scatter import Scatter

# The chance that errors which do not follow distance pass for ones that do.
_FALSE_ALARM = 1e-3
# No test is made of fewer objects than this.
_FEWEST_OBJECTS = 30
# The bins of observed mass are this many dex wide, and hold at least this many objects.
_BIN_WIDTH = 0.04
_FEWEST_IN_BIN = 10
# Errors that agree to this fraction count as the same: its square is added to each var(y).
_LEAST_SCATTER = 0.02
# A smaller rms change of ln σ with distance moves under 0.1% of the counts. Evolution can cause it.
_LEAST_CHANGE = 0.005
# This is added to a sum of squares, so that it can be a divisor.
_LEAST_SQUARES = 1e-12

# The selection may vary by this over √N across an object's likely true masses, for N objects.
_MOST_VARIATION = 1.0
# A steep −d ln φ / d log10 M, for φ = dn/dlog10 M. It favours true masses below the observed one.
_STEEP_SLOPE = 3.0
# This many errors stand for all the catalogue's, and each counts as at least this many dex.
_ERROR_NODES = 4
_LEAST_SIGMA = 1e-3
# The likely true masses reach this many of the largest of those to each side, in this many steps.
# A step is at least this many dex.
_REACH_IN_SIGMAS = 4
_STEPS_IN_REACH = 16
_LEAST_STEP = _BIN_WIDTH / 4


def errors_follow_distance(cone: Cone, cloud: JointCloud, errors: Scatter) -> bool:
    """Return whether the errors change with distance at fixed mass.

    The change must be both significant and large enough to matter.

    Parameters
    ----------
    cloud : JointCloud
        Weighted points that stand for the objects, in observed log mass, ln r and error proxy.
    errors : Scatter
        It turns the proxies into σ, and gives the distribution of (observed − true log mass) / σ.
    """
    if cone.selection and cone.on_true_mass:
        tolerance = _MOST_VARIATION / math.sqrt(cloud.weights.sum())
        cloud = cloud[_selection_variation(cone, cloud, errors) < tolerance]
    weights = cloud.weights
    if weights.sum() < _FEWEST_OBJECTS:
        return False

    log_mass, ln_distances, error_proxies = cloud.points
    bins = mass_bins(log_mass, weights, _BIN_WIDTH, _FEWEST_IN_BIN)
    x = _at_fixed_mass(ln_distances, log_mass, bins, weights)
    y = _at_fixed_mass(error_proxies, log_mass, bins, weights)

    sum_xy = weights @ (x * y)
    degrees_of_freedom = np.maximum(np.bincount(bins, weights) - 1, 1)
    y_variances = np.bincount(bins, weights * y**2) / degrees_of_freedom + _LEAST_SCATTER**2
    x_squares = np.bincount(bins, weights * x**2) + _LEAST_SQUARES
    chi2 = sum_xy**2 / (y_variances @ x_squares)
    # This is the fitted slope, Σ x y / Σ x², times the rms of x.
    rms_change = abs(sum_xy) / math.sqrt(x_squares.sum() * weights.sum())
    return bool(rms_change > _LEAST_CHANGE and chi2_tail(float(chi2), 1) < _FALSE_ALARM)


def _at_fixed_mass(values: Floats, log_mass: Floats, bins: Integers, weights: Floats) -> Floats:
    """Return each value less its bin's mean, and less one slope with mass that all bins share.

    Parameters
    ----------
    values : (n,) array
        ln r, or the error proxy, at each of a cloud's n points.
    log_mass : (n,) array
        The observed log10 mass of each point.
    bins : (n,) array of int
        The number of each point's bin of mass, from 0. No bin may be empty.
    weights : (n,) array
        How many objects each point stands for. They weight the means and the slope.
    """
    deviations = values - bin_means(bins, values, weights)[bins]
    mass_deviations = log_mass - bin_means(bins, log_mass, weights)[bins]
    sum_of_products = weights @ (mass_deviations * deviations)
    mass_squares = weights @ mass_deviations**2 + _LEAST_SQUARES
    return deviations - mass_deviations * sum_of_products / mass_squares


def _selection_variation(cone: Cone, cloud: JointCloud, errors: Scatter) -> Floats:
    """Return for each point ⟨|f − ⟨f⟩|⟩ / ⟨f⟩, over the true masses that it is likely to have.

    f is the chance of being seen, at the far side of the point's *shell*, which is its thin slice
    of the cone in distance. The result is infinite where ⟨f⟩ = 0.
    """
    log_mass, ln_distances, error_proxies = cloud.points
    step, chances = _likely_true_masses(error_proxies, cloud.weights, errors)

    # It is worked out in a table, with a row for each step in mass and a column for each shell.
    rows = ((log_mass - log_mass.min()) / step).astype(int)
    shells, columns = np.unique(cone.shell_of(ln_distances), return_inverse=True)
    grid = log_mass.min() + step * np.arange(-_STEPS_IN_REACH, rows.max() + _STEPS_IN_REACH + 1)
    far_sides = cone.edges[np.searchsorted(cone.shells, shells, "right")]
    fractions = cone.fraction(grid[:, None], far_sides)

    # The windows are (n_rows, n_shells, n_offsets): f at the true masses around each row.
    windows = sliding_window_view(fractions, len(chances), axis=0)
    means = windows @ chances
    deviations = np.abs(windows - means[..., None]) @ chances
    variation = np.divide(deviations, means, out=np.full_like(means, np.inf), where=means > 0)
    return variation[rows, columns]


def _likely_true_masses(
    error_proxies: Floats, weights: Floats, errors: Scatter
) -> tuple[float, Floats]:
    """Return the distribution of true less observed log mass, under a steep mass function.

    It follows from all the catalogue's errors, and not from any one object's own.

    Returns
    -------
    step : float
        In dex.
    chances : (n_offsets,) array
        The chance of each whole number of steps, from −`_STEPS_IN_REACH` to +`_STEPS_IN_REACH`.
    """
    (nodes,), (shares,) = gauss_rule(error_proxies, weights[None], _ERROR_NODES)
    is_used = shares > 0
    sigmas = np.maximum(errors.sigma(nodes[is_used]), _LEAST_SIGMA)
    step = max(_REACH_IN_SIGMAS * sigmas.max() / _STEPS_IN_REACH, _LEAST_STEP)
    offsets = step * np.arange(-_STEPS_IN_REACH, _STEPS_IN_REACH + 1)

    residual_densities = np.exp(errors.residuals.ln_pdf(-offsets / sigmas[:, None]))
    chances = (shares[is_used] / sigmas) @ residual_densities
    chances *= np.exp(-_STEEP_SLOPE * offsets)
    chances /= chances.sum()
    return step, chances
