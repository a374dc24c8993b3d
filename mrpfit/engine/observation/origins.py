"""The integral over the true masses from which one object of a light cone may have come.

An object at distance r with observed log10 mass m′ has the true log10 mass m with a chance

    ∝ φ(m, z) f(m, r) p(x)/σ,   x = (m′ − m)/σ,

where φ = dn/dlog10 M, z is the redshift at r, f is any selection on true mass, σ is the mass error
in dex, and p is the density of the residual x. This module gives a quadrature over the *offset*
m′ − m, and the factors of that integrand. See "Errors that follow flux or distance" in
docs/methods.md.

If σ falls with flux, an object that seems massive has a small error σ₀, but it may really be a
light one whose error was large. So the steps are even within a few σ₀ of m′, and then grow: they
are those of a midpoint rule in v, where offset = 2.5 σ₀ sinh v.
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.residuals import Residuals

_N_POINTS = 36
# The true masses reach this many σ₀ above m′, and this many of the largest error below m′.
_SIGMAS_ABOVE = 5.0
_SIGMAS_BELOW = 7.0
# The steps are nearly even within this many σ₀ of m′.
_EVEN_SIGMAS = 2.5
# The least range of v. It applies to an object seen far below a sharp limit on true mass, whose
# true mass must lie just above that limit.
_LEAST_SPAN = 0.7
# Floors on a selected fraction and on ln of a density, which keep sums of logarithms finite.
_LEAST_FRACTION = 1e-100
LEAST_LN = -1e4


def offset_rule(
    typical_error: Floats, largest_error: Floats, greatest_offset: Floats
) -> tuple[Floats, Floats]:
    """Return a quadrature over the offset m′ − m. The arguments broadcast, and all are in dex.

    Parameters
    ----------
    typical_error : array
        The error σ₀ that the rule must resolve.
    largest_error : array
        The largest error that a lighter object could have had.
    greatest_offset : array
        No offset exceeds this, which may be infinite.

    Returns
    -------
    offsets, widths : (..., n_points) arrays
        The points, and the width that each stands for.
    """
    scales = _EVEN_SIGMAS * typical_error
    last_offset = np.minimum(_SIGMAS_BELOW * largest_error, greatest_offset)
    v_last = np.arcsinh(last_offset / scales)
    v_first = np.minimum(-np.arcsinh(_SIGMAS_ABOVE / _EVEN_SIGMAS), v_last - _LEAST_SPAN)
    v_steps = ((v_last - v_first) / _N_POINTS)[..., None]
    v = v_first[..., None] + v_steps * (np.arange(_N_POINTS) + 0.5)
    offsets = scales[..., None] * np.sinh(v)
    widths = scales[..., None] * np.cosh(v) * v_steps
    return offsets, widths


def greatest_offsets(cone: Cone, observed: Floats, distance: Floats) -> Floats:
    """Return the most by which each observed log mass can exceed the true one, in dex.

    It is infinite unless the cone has a sharp limit on true mass. `distance` is comoving, in Mpc/h
    (Mpc under `units: physical`), and has the shape of `observed`.
    """
    selection = cone.selection
    if cone.on_true_mass and isinstance(selection, MassLimit) and not selection.width:
        return observed - selection.limit(distance)
    return np.full(observed.shape, np.inf)


def ln_selected_density(model: ConeLnDensity, cone: Cone, true: Floats, distance: Floats) -> Floats:
    """Return ln[φ(m, z) f(m, r)], in the shape of `true`.

    Parameters
    ----------
    model : callable
        It takes log masses, and a redshift for each, to ln φ.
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
