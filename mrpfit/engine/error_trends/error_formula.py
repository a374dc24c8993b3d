"""Recognise errors that are a formula of the catalogue's own mass, and carry it to true mass.

Three curves σ(m′) are fitted to the listed errors against observed log10 mass m′, and the simplest
good one is taken. Errors that follow the true mass would scatter about any such curve by about
σ dσ/dm′, since m′ misses the true mass by σ. Errors that scatter much less are a formula. The
likelihood then takes the same formula at the true mass.

Masses and errors are in dex. The haloes come with their errors as *error proxies*, ln(σ + 0.01).
See "Errors that depend on mass" in docs/methods.md.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.broken_line import line_basis
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.engine.observation.stretch import Stretch

# No formula is looked for among fewer haloes, or in errors that span fewer dex.
_FEWEST_HALOS = 20
_LEAST_ERROR_SPAN = 1e-3
# The broken line's last segment holds about this many of the heaviest haloes.
_HALOS_IN_LAST_SEGMENT = _FEWEST_HALOS / 2
# In dex: the step at which the curves are tabulated, and that between the broken line's knots.
_TABLE_STEP = 0.02
_KNOT_STEP = 0.2
# A curve is good if its rms misfit is under this many times the best one's, plus this many dex.
_GOOD_MISFIT_RATIO = 1.3
_GOOD_MISFIT_MARGIN = 1e-4
# A formula's rms misfit is at most this share of σ dσ/dm′, and of the errors' whole spread.
_MOST_SCATTER = 0.4

# The formula's slope at the light end is measured over this many dex.
_EDGE_WIDTH = 0.3
# No formula is looked for unless the masses span twice that.
_LEAST_MASS_SPAN = 2 * _EDGE_WIDTH
# The formula goes on below the data for this many times the σ at the light end, plus this many dex,
# or until σ has grown or shrunk by this factor.
_SIGMAS_BELOW = 5.0
_DEX_BELOW = 0.01
_MOST_GROWTH = 2.0
# In dex. The formula's table gains a row below the data, at least this far from the next row.
_LEAST_ROW_STEP = 1e-6


class _Curves(NamedTuple):
    """Least-squares fits of σ on a grid of observed log mass, from the simplest to the freest.

    The cubic is fitted to the error proxy, which is nearly ln σ, and the others to σ itself.
    """

    straight: Floats
    cubic: Floats
    broken: Floats


def error_formula(cloud: Cloud, errors: MassErrors) -> MassErrors | None:
    """Return the errors that the formula gives at each true mass, or None if there is no formula.

    Parameters
    ----------
    cloud : Cloud
        The haloes' observed log masses, with their error proxies as the covariate.
    errors : MassErrors
        It turns the proxies into σ. Its `residuals`, the distribution of (m′ − true log mass)/σ,
        are kept in the result.
    """
    masses = cloud.log_mass
    weights = cloud.weights
    sigmas = errors.sigma(cloud.covariate)
    if (
        weights.sum() < _FEWEST_HALOS
        or np.ptp(masses) < _LEAST_MASS_SPAN
        or np.ptp(sigmas) < _LEAST_ERROR_SPAN
    ):
        return None

    def rms(values: Floats) -> float:
        return math.sqrt(np.average(values**2, weights=weights))

    grid = even_edges(masses.min(), masses.max(), _TABLE_STEP)
    curves = _fit_curves(cloud, errors, grid)
    misfits = [rms(sigmas - np.interp(masses, grid, curve)) for curve in curves]
    good_misfit = _GOOD_MISFIT_RATIO * min(misfits) + _GOOD_MISFIT_MARGIN
    simplest_good = next(index for index, misfit in enumerate(misfits) if misfit < good_misfit)

    slopes = np.interp(masses, grid, np.gradient(curves.cubic, grid))
    scatter_from_true_mass = rms(slopes * sigmas)
    whole_spread = rms(sigmas - np.average(sigmas, weights=weights))
    if misfits[simplest_good] > _MOST_SCATTER * min(scatter_from_true_mass, whole_spread):
        return None
    sigma_table = _extended_below(grid, np.maximum(curves[simplest_good], 0))
    return MassErrors.from_stretch(sigma_table, errors.residuals)


def _fit_curves(cloud: Cloud, errors: MassErrors, grid: Floats) -> _Curves:
    """Return the three curves at the log masses `grid`."""
    lightest = cloud.log_mass.min()
    sigmas = errors.sigma(cloud.covariate)
    root_weights = np.sqrt(cloud.weights)

    def polynomial_basis(degree: int, log_mass: Floats) -> Floats:
        return np.vander(log_mass - lightest, degree + 1)

    def fit_on_grid(basis: Callable[[Floats], Floats], values: Floats) -> Floats:
        design = basis(cloud.log_mass) * root_weights[:, None]
        coefficients = np.linalg.lstsq(design, values * root_weights, rcond=None)[0]
        return basis(grid) @ coefficients

    return _Curves(
        straight=fit_on_grid(partial(polynomial_basis, 1), sigmas),
        cubic=errors.sigma(fit_on_grid(partial(polynomial_basis, 3), cloud.covariate)),
        broken=fit_on_grid(partial(line_basis, _knots(cloud)), sigmas),
    )


def _knots(cloud: Cloud) -> Floats:
    """Return the log masses of the broken line's knots.

    A knot needs haloes on both sides, so the heaviest few haloes share one segment.
    """
    masses = cloud.log_mass
    order = np.argsort(masses)
    n_below_last_segment = cloud.weights.sum() - _HALOS_IN_LAST_SEGMENT
    last_even_knot = np.interp(n_below_last_segment, cloud.weights[order].cumsum(), masses[order])
    even_knots = even_edges(masses.min(), last_even_knot, _KNOT_STEP)
    return np.unique(np.append(even_knots, masses.max()))


def _extended_below(grid: Floats, sigmas: Floats) -> Stretch:
    """Return a table of σ against log mass, continued in a straight line below its first row.

    Haloes scatter in from there, where the catalogue cannot show the formula. A `Stretch` is a
    factor on the errors at each true mass. This one multiplies an error of 1 dex, so it is σ.
    """
    lightest = grid[0]
    edge_sigma = sigmas[0]
    reach = _SIGMAS_BELOW * edge_sigma + _DEX_BELOW
    growth_per_dex = (edge_sigma - np.interp(lightest + _EDGE_WIDTH, grid, sigmas)) / _EDGE_WIDTH
    full_growth = growth_per_dex * reach

    least_growth = (1 / _MOST_GROWTH - 1) * edge_sigma
    most_growth = (_MOST_GROWTH - 1) * edge_sigma
    growth = np.clip(full_growth, least_growth, most_growth)
    if full_growth:
        # The line keeps its slope, and ends sooner if its growth was limited.
        reach = reach * growth / full_growth
    start = lightest - reach - _LEAST_ROW_STEP
    return Stretch(np.concatenate([[start], grid]), np.concatenate([[edge_sigma + growth], sigmas]))
