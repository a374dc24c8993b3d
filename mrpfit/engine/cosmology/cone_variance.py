"""The variance of the linear density, averaged over part of a light cone.

    σ² = ∫ P(k) |W(k)|² d³k/(2π)³

P is the power spectrum, and W the Fourier transform of the cone's window, with W(0) = 1. The cone
is cut across its axis into flat rings of one thickness. A disc of radius R has the transform
2π R J₁(k⊥ R)/k⊥, so with a ring at each position x along the axis,

    W = Σ exp(i k∥ x) [2 R J₁(k⊥ R)/k⊥] / Σ [R²],

where each bracket is taken at the outer radius less at the inner. Then

    σ² = ∫∫ P |W|² k⊥ dk⊥ dk∥ / (2π²),   over positive k⊥ and k∥.

Times the halo bias, σ is the cosmic variance of "Systematics" in docs/methods.md.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.numerics.arrays import Floats

# The area of the whole sky, in square degrees.
WHOLE_SKY = 4 * math.pi * math.degrees(1) ** 2

_N_RINGS = 1200
# The numbers of wavenumbers along the axis and across it, which are even in ln k.
_N_PARALLEL = 780
_N_ACROSS = 260
# The least k∥ and k⊥, times the cone's far distance.
_LEAST_PARALLEL = 1e-3
_LEAST_ACROSS = 1e-2
# The greatest k⊥, times the largest radius of a ring. The greatest k∥ is 1/thickness of a ring.
_GREATEST_ACROSS = 60
# This stands for the cosine of a hemisphere's half-angle, by which nothing can be divided.
_LEAST_COSINE = 1e-9


@dataclass(frozen=True)
class ConeShape:
    """A circular patch of the sky, between two comoving distances.

    Attributes
    ----------
    near, far : float
        The distances, both in one unit. `cone_density_rms` needs Mpc/h.
    sky_fraction : float
        The patch's share of the whole sky.
    """

    near: float
    far: float
    sky_fraction: float


class _Rings(NamedTuple):
    """The rings that fill a cone. The arrays are (n_rings,), and all are in the cone's unit."""

    positions: Floats
    inner_radii: Floats
    outer_radii: Floats
    thickness: float


def cone_density_rms(shape: ConeShape, wavenumbers: Floats, power: Floats) -> float:
    """Return σ, the rms of the mean density contrast within a cone.

    Parameters
    ----------
    shape : ConeShape
        In Mpc/h.
    wavenumbers, power : (n,) arrays
        The power spectrum, at rising k, in h/Mpc and (Mpc/h)³.
    """
    rings = _rings_of(shape)
    k_parallel = np.geomspace(_LEAST_PARALLEL / shape.far, 1 / rings.thickness, _N_PARALLEL)
    greatest_across = _GREATEST_ACROSS / rings.outer_radii.max()
    k_across = np.geomspace(_LEAST_ACROSS / shape.far, greatest_across, _N_ACROSS)

    # The next arrays have a row for each k∥, and a column for each k⊥.
    window = _window(rings, k_parallel, k_across)
    ln_k = np.log(np.hypot.outer(k_parallel, k_across))
    ln_power = np.interp(ln_k, np.log(wavenumbers), np.log(power))
    weights = np.outer(np.gradient(k_parallel), k_across * np.gradient(k_across))
    return math.sqrt((np.exp(ln_power) * np.abs(window) ** 2 * weights).sum() / (2 * math.pi**2))


def _rings_of(shape: ConeShape) -> _Rings:
    """Return the rings of a cone, with their positions measured from the observer."""
    # This is the cosine of the half-angle. A cone wider than a hemisphere reaches behind the
    # observer.
    cosine = 1 - 2 * min(shape.sky_fraction, 1)
    first_position = cosine * (shape.near if cosine > 0 else shape.far)
    thickness = (shape.far - first_position) / _N_RINGS
    positions = first_position + thickness * (np.arange(_N_RINGS, dtype=np.float64) + 0.5)

    # Each ring lies between the near and the far sphere, and on one side of the cone's surface.
    outer = np.sqrt(np.maximum(shape.far**2 - positions**2, 0))
    inner = np.sqrt(np.maximum(shape.near**2 - positions**2, 0))
    sine = math.sqrt(1 - cosine**2)
    surface_radii = np.abs(positions) * sine / max(abs(cosine), _LEAST_COSINE)
    if cosine > 0:
        outer = np.minimum(outer, surface_radii)
    else:
        inner = np.where(positions < 0, np.maximum(inner, surface_radii), inner)
    return _Rings(positions, np.minimum(inner, outer), outer, thickness)


def _window(rings: _Rings, k_parallel: Floats, k_across: Floats) -> np.ndarray:
    """Return the complex W, with a row for each k∥ and a column for each k⊥."""

    def disc_transforms(radii: Floats) -> Floats:
        return 2 * radii[:, None] * scipy.special.j1(np.outer(radii, k_across)) / k_across

    ring_transforms = disc_transforms(rings.outer_radii) - disc_transforms(rings.inner_radii)
    phases = np.exp(1j * np.outer(k_parallel, rings.positions))
    return phases @ ring_transforms / (rings.outer_radii**2 - rings.inner_radii**2).sum()
