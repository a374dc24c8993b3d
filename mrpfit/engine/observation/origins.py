"""The integral over the true masses from which one object of a light cone may have come.

An object at distance r with observed log10 mass m′ has the true log10 mass m with a chance

    ∝ φ(m, z) f(m, r) p(x)/σ,   x = (m′ − m)/σ,

where φ = dn/dlog10 M, f is any selection on true mass, and p is the density of the residual x. This
module gives a quadrature over the *offset* m′ − m, and the factors of that integrand.

Errors that follow flux are small for a bright object, but it may also be a faint one whose error
was large. So the steps are even within a few of the object's own error σ₀, and then grow: they are
those of a midpoint rule in v, where offset = 2.5 σ₀ sinh v.
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.residuals import Residuals

_N_POINTS = 36
# The rule reaches this many of the object's own error above it, and of the largest error below it.
_SIGMAS_ABOVE = 5.0
_SIGMAS_BELOW = 7.0
# The steps are nearly even within this many of the object's own error.
_EVEN_SIGMAS = 2.5
# An object far below a sharp limit came from a range above it that is this long, in v.
_LEAST_SPAN = 0.7
# These stand for a selection and a ln density of zero, so that sums of logarithms stay finite.
_LEAST_FRACTION = 1e-100
LEAST_LN = -1e4


def offset_rule(typical: Floats, largest: Floats, greatest_offset: Floats) -> tuple[Floats, Floats]:
    """Return a quadrature over the offset m′ − m. The arguments broadcast, and all are in dex.

    Parameters
    ----------
    typical : array
        The error σ₀ that the rule must resolve.
    largest : array
        The largest error that a lighter object could have had.
    greatest_offset : array
        No offset exceeds this, which may be infinite.

    Returns
    -------
    offsets, widths : (..., n_points) arrays
        The points, and the width that each stands for.
    """
    scales = _EVEN_SIGMAS * typical
    v_last = np.arcsinh(np.minimum(_SIGMAS_BELOW * largest, greatest_offset) / scales)
    v_first = np.minimum(-np.arcsinh(_SIGMAS_ABOVE / _EVEN_SIGMAS), v_last - _LEAST_SPAN)
    v_steps = ((v_last - v_first) / _N_POINTS)[..., None]
    v = v_first[..., None] + v_steps * (np.arange(_N_POINTS) + 0.5)
    offsets = scales[..., None] * np.sinh(v)
    widths = scales[..., None] * np.cosh(v) * v_steps
    return offsets, widths


def greatest_offsets(cone: Cone, observed: Floats, distance: Floats) -> Floats:
    """Return the most by which each observed log mass can exceed the true one, in dex.

    It is infinite unless the cone has a sharp limit on true mass. `distance` is comoving, in the
    working unit, and has the shape of `observed`.
    """
    selection = cone.selection
    if cone.on_true_mass and isinstance(selection, MassLimit) and not selection.width:
        return observed - selection.limit(distance)
    return np.full(observed.shape, np.inf)


def ln_selected_density(model: ConeLnDensity, cone: Cone, true: Floats, distance: Floats) -> Floats:
    """Return ln[φ(m, z) f(m, r)], in the shape of `true`.

    Parameters
    ----------
    true : (n, ...) array
        The true log masses that each of n objects may have.
    distance : (n, 1, ...) array
        The objects' comoving distances, with as many axes as `true`.
    """
    redshifts = cone.redshift_at(distance).repeat(true[0].size)
    ell = model(true.ravel(), redshifts).reshape(true.shape)
    if not cone.on_true_mass:
        return ell
    return ell + np.log(cone.fraction(true, distance) + _LEAST_FRACTION)


def finite_ln_pdf(residuals: Residuals, x: Floats) -> Floats:
    """Return ln p(x), with a floor where p is zero or nearly so."""
    return np.maximum(residuals.ln_pdf(x), LEAST_LN)
