"""A quadrature over the true masses from which one observed mass may have come.

Errors that follow flux are small for a bright object, but it may also be a faint one whose error
was large. So the steps are even within a few of its own error, and then grow.
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone, MassLimit

_N_POINTS = 36
# The rule reaches this many of the object's own error above it, and of the largest error below it.
_SIGMAS_ABOVE = 5.0
_SIGMAS_BELOW = 7.0
_EVEN_SIGMAS = 2.5
# An object far below a sharp limit came from a range above it that is this long, in asinh.
_LEAST_SPAN = 0.7


def offset_rule(typical: Floats, largest: Floats, greatest_offset: Floats) -> tuple[Floats, Floats]:
    """Return values of observed less true log mass, and their widths, on a new last axis.

    They resolve errors of the `typical` size, and reach as far as the `largest` can scatter, but
    not beyond `greatest_offset`. All are in dex, and the arguments broadcast.
    """
    scales = _EVEN_SIGMAS * typical
    last = np.arcsinh(np.minimum(_SIGMAS_BELOW * largest, greatest_offset) / scales)
    first = np.minimum(-np.arcsinh(_SIGMAS_ABOVE / _EVEN_SIGMAS), last - _LEAST_SPAN)
    steps = ((last - first) / _N_POINTS)[..., None]
    places = first[..., None] + steps * (np.arange(_N_POINTS) + 0.5)
    return scales[..., None] * np.sinh(places), scales[..., None] * np.cosh(places) * steps


def greatest_offsets(cone: Cone, observed: Floats, distance: Floats) -> Floats:
    """Return the most by which each observed log mass can exceed the true one.

    It is infinite unless the cone has a sharp limit on true mass.
    """
    limit = cone.selection
    if cone.on_true_mass and isinstance(limit, MassLimit) and not limit.width:
        return observed - limit.limit(distance)
    return np.full(observed.shape, np.inf)
