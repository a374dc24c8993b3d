"""The variance of the linear density, averaged over part of a light cone."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.numerics.arrays import Floats

# In square degrees.
WHOLE_SKY = 4 * math.pi * math.degrees(1) ** 2
_SLICES, _WAVENUMBERS = 1200, 260


@dataclass(frozen=True)
class ConeShape:
    """A circular patch of `sky_fraction`, between two comoving distances."""

    near: float
    far: float
    sky_fraction: float


def cone_density_rms(shape: ConeShape, wavenumbers: Floats, power: Floats) -> float:
    """σ, where σ² = ∫ P(k) |W(k)|² d³k/(2π)³.

    The cone is cut into rings along its axis, whose Fourier transforms are Bessel functions.

    Parameters
    ----------
    shape : ConeShape
        In Mpc/h.
    wavenumbers, power : ndarray
        The power spectrum, in h/Mpc and (Mpc/h)³.
    """
    cosine = 1 - 2 * min(shape.sky_fraction, 1)
    first = cosine * (shape.near if cosine > 0 else shape.far)
    step = (shape.far - first) / _SLICES
    along = first + step * (np.arange(_SLICES) + 0.5)
    outer, inner = (np.sqrt(np.maximum(r**2 - along**2, 0)) for r in (shape.far, shape.near))
    side = np.abs(along) * math.sqrt(1 - cosine**2) / max(abs(cosine), 1e-9)
    if cosine > 0:
        outer = np.minimum(outer, side)
    else:
        inner = np.where(along < 0, np.maximum(inner, side), inner)
    inner = np.minimum(inner, outer)

    parallel = np.geomspace(1e-3 / shape.far, 1 / step, 3 * _WAVENUMBERS)
    across = np.geomspace(1e-2 / shape.far, 60 / outer.max(), _WAVENUMBERS)
    rings = sum(
        sign * 2 * radius[:, None] * scipy.special.j1(np.outer(radius, across)) / across
        for sign, radius in ((1, outer), (-1, inner))
    )
    window = np.exp(1j * np.outer(parallel, along)) @ rings / (outer**2 - inner**2).sum()
    spectrum = np.interp(
        np.log(np.hypot.outer(parallel, across)), np.log(wavenumbers), np.log(power)
    )
    cells = np.outer(np.gradient(parallel), across * np.gradient(across))
    return math.sqrt((np.exp(spectrum) * np.abs(window) ** 2 * cells).sum() / (2 * math.pi**2))
