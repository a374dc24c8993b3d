"""What every kind of mock shares: the blocks of haloes that it yields, and a few steps of a draw.

A Poisson realisation is the sum of n independent ones, each with 1/n of its mean. So a large mock
is drawn as several *blocks*, each of which fits in memory.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.observation.cone import Cone, ConeLnDensity

# A block draws at most this many haloes, on average.
_BLOCK_HALOS = 1 << 20


@dataclass(frozen=True)
class Halos:
    """One block of a mock. Each attribute is an (n_halos,) array.

    Masses and distances are in the working units: Msun/h and Mpc/h, or Msun and Mpc.

    Attributes
    ----------
    true, observed
        The log10 masses before and after their errors.
    error_proxies
        What sets each halo's error: ln of a group's number of members, or else ln(σ + 0.01), which
        is finite at σ = 0. That σ is in dex, before any factor that depends on mass or distance.
        None if the masses are exact.
    distance
        The comoving distances in a light cone, and otherwise None.
    """

    true: Floats
    observed: Floats
    error_proxies: Floats | None = None
    distance: Floats | None = None


def count_blocks(expected: float) -> int:
    """Return the number of blocks in which to draw this many haloes."""
    return max(1, math.ceil(expected / _BLOCK_HALOS))


def shuffled_together(parts: list[Floats], rng: np.random.Generator) -> Floats:
    """Return several (n_quantities, n_halos) arrays as one, with the haloes in random order."""
    joined = np.hstack(parts)
    return joined[:, rng.permutation(joined.shape[1])]


def draw_within_cells(cone: Cone, cells: Integers, rng: np.random.Generator) -> Floats:
    """Return a random distance, uniform in volume, in each of these cells of a cone.

    Cell i spans the comoving distances from `cone.edges[i]` to `cone.edges[i + 1]`.
    """
    return np.cbrt(rng.uniform(cone.edges[cells] ** 3, cone.edges[cells + 1] ** 3))


def greatest_ln_density(model: ConeLnDensity, redshifts: Floats, log_mass: Floats) -> Floats:
    """Return at (K,) log masses the greatest ln dn/dlog10 M among a few redshifts."""
    return np.max([model(log_mass, np.full(len(log_mass), z)) for z in redshifts], axis=0)
