"""Turn the `mass_error` of a mock or a forecast into the engine's `MassErrors`.

With m the true log10 mass, r the comoving distance and p = `log_pivot`, the error σ in dex is one
of these (docs/config.md, "Drawn errors"):

    σ = s                                          s is a number, `sigma`, or drawn from `uniform`
    σ = s exp(`trend` (m − p))
    σ = `sigma` + `slope` (m − p)
    σ = `sigma` + `distance_slope` r / r_max       in a light cone that ends at r_max
    σ = `sigma` 10^(`flux_slope` (m − limit(r)))   in a light cone with a flux limit

Here limit(r) is the log mass at the flux limit. The third σ is at least `LEAST_ERROR`, and the last
two are kept between `floor` and `cap`. The engine takes each dependence as a table of a factor on
the errors, which it calls a *stretch*. For the last two, the stretch is the whole of σ:

    σ = by_height(m − baseline(r)) · by_distance(r),

where the baseline is limit(r) for a `flux_slope`, and zero for a `distance_slope`.
"""

import math

import numpy as np

from mrpfit.config.mass_errors import ErrorRange
from mrpfit.config.observing import BoxSettings
from mrpfit.config.selection import SelectionSettings
from mrpfit.datasets.observation.mass_errors import constant_errors, errors_in_range
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.cone_slices import errors_in_cone
from mrpfit.engine.observation.residuals import Residuals
from mrpfit.engine.observation.scatter import LEAST_ERROR, MassErrors
from mrpfit.engine.observation.stretch import ConeStretch, Stretch
from mrpfit.errors import InputError

# An error follows its trend with mass this many dex from the pivot, and is constant beyond.
_TREND_REACH = 3.0
# The rows of that trend's table, which are then 0.02 dex apart.
_TREND_ROWS = 301
# A power of flux is tabulated in steps of this much in log10 σ.
_LOG_SIGMA_STEP = 0.002
# Log masses that span every object.
_ALL_MASSES = (0.0, 20.0)


def drawn_errors(box: BoxSettings, name: str, cone: Cone | None) -> MassErrors | None:
    """Return the errors that a box or a cone is drawn with, or None if its masses are exact.

    `name` is what messages call the box.
    """
    given = box.mass_error
    if not isinstance(given, ErrorRange):
        return constant_errors(box, name, given)
    residuals = Residuals(box.error_distribution)
    if given.follows_flux_or_distance:
        return _cone_errors(given, box.selection, cone, residuals, name)

    sigma = given.sigma or 0
    sigma_range = given.uniform or (sigma, sigma)
    if not (given.log_pivot and (given.trend or given.slope)):
        return errors_in_range(box, sigma_range)
    stretch = _mass_stretch(given, given.log_pivot)
    # Masses always scatter by σ at the true mass. Under a `trend` a mock lists that σ, but under a
    # `slope` it lists the formula's value at the observed mass.
    return MassErrors(sigma_range, residuals, stretch=stretch, follows_true_mass=bool(given.trend))


def _mass_stretch(given: ErrorRange, log_pivot: float) -> Stretch:
    """Return σ(m) / σ(`log_pivot`) for a `trend` or a `slope`."""
    above_pivot = np.linspace(-_TREND_REACH, _TREND_REACH, _TREND_ROWS)
    if given.slope and given.sigma:
        sigmas = np.maximum(given.sigma + given.slope * above_pivot, LEAST_ERROR)
        factor = sigmas / given.sigma
    else:
        factor = np.exp((given.trend or 0) * above_pivot)
    return Stretch(log_pivot + above_pivot, factor)


def _cone_errors(
    given: ErrorRange,
    selection: SelectionSettings | None,
    cone: Cone | None,
    residuals: Residuals,
    name: str,
) -> MassErrors:
    """Return the errors of a `flux_slope` or a `distance_slope`."""
    key = "distance_slope" if given.flux_slope is None else "flux_slope"
    if cone is None:
        raise InputError(
            f"{name}: `mass_error.{key}` needs a light cone; give `area`, and `distance_range` or "
            "`z_range`"
        )
    if given.flux_slope is None:
        return errors_in_cone(cone, _distance_stretch(given, cone), residuals)

    has_flux_limit = selection and selection.type in ("flux_limit", "limit_table")
    if not (has_flux_limit and isinstance(cone.selection, MassLimit)):
        raise InputError(
            f"{name}: `mass_error.flux_slope` needs a `selection` of type flux_limit or "
            "limit_table, from which the flux is measured"
        )
    return errors_in_cone(cone, _flux_stretch(given, cone, cone.selection), residuals)


def _distance_stretch(given: ErrorRange, cone: Cone) -> ConeStretch:
    """Return σ in dex for a `distance_slope`, tabulated at the edges of the cone's cells."""
    assert given.sigma
    floor, cap = given.floor_and_cap
    sigmas = given.sigma + (given.distance_slope or 0) * cone.edges / cone.shape.far
    return ConeStretch(
        by_height=Stretch(np.array(_ALL_MASSES), np.ones(2)),
        ln_distance=np.log(cone.edges),
        baseline=np.zeros(len(cone.edges)),
        by_distance=np.clip(sigmas, floor, cap),
    )


def _flux_stretch(given: ErrorRange, cone: Cone, flux_limit: MassLimit) -> ConeStretch:
    """Return σ in dex for a `flux_slope`, tabulated against the height m − limit(r)."""
    assert given.sigma and given.flux_slope is not None
    floor, cap = given.floor_and_cap
    # The slope is negative, so the errors fall from the cap as the height rises.
    sigmas = 10 ** even_edges(math.log10(floor), math.log10(cap), _LOG_SIGMA_STEP)[::-1]
    heights = np.log10(sigmas / given.sigma) / given.flux_slope
    return ConeStretch(
        by_height=Stretch(heights, sigmas),
        ln_distance=np.log(cone.edges),
        baseline=flux_limit.limit(cone.edges),
        by_distance=np.ones(len(cone.edges)),
    )
