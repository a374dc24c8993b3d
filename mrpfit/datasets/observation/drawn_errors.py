"""The errors of a mock or a forecast that follow flux or distance, from their settings."""

import math

import numpy as np

from mrpfit.config.observing import ErrorRange, SelectionSettings
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone, MassLimit
from mrpfit.engine.observation.scatter import ConeStretch, Stretch
from mrpfit.errors import InputError

# A power of flux is tabulated in steps of this much in log10 σ.
_TABLE_STEP = 0.002


def drawn_cone_stretch(
    given: ErrorRange, selection: SelectionSettings | None, cone: Cone | None, name: str
) -> ConeStretch:
    """Return the errors in dex that a `flux_slope` or a `distance_slope` states."""
    assert given.sigma
    key = "distance_slope" if given.flux_slope is None else "flux_slope"
    if cone is None:
        raise InputError(
            f"{name}: `mass_error.{key}` needs a light cone; give `area`, and `distance_range` or "
            "`z_range`"
        )
    floor, cap = given.floor_and_cap
    ln_distance = np.log(cone.edges)
    if given.flux_slope is None:
        sigmas = given.sigma + (given.distance_slope or 0) * cone.edges / cone.shape.far
        level = Stretch(np.array([0.0, 20.0]), np.ones(2))
        return ConeStretch(level, ln_distance, 0 * ln_distance, np.clip(sigmas, floor, cap))

    has_flux_limit = selection and selection.type in ("flux_limit", "limit_table")
    if not (has_flux_limit and isinstance(cone.selection, MassLimit)):
        raise InputError(
            f"{name}: `mass_error.flux_slope` needs a `selection` of type flux_limit or "
            "limit_table, from which the flux is measured"
        )
    # The slope is negative, so the errors fall from the cap as the height rises.
    sigmas = 10 ** even_edges(math.log10(floor), math.log10(cap), _TABLE_STEP)[::-1]
    by_height = Stretch(np.log10(sigmas / given.sigma) / given.flux_slope, sigmas)
    return ConeStretch(
        by_height, ln_distance, cone.selection.limit(cone.edges), np.ones(len(ln_distance))
    )
