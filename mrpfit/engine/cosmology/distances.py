"""Comoving distance against redshift, and back, in flat ΛCDM with no radiation.

    r(z) = (c/H₀) ∫ dz / E(z),   E² = Ωm (1 + z)³ + 1 − Ωm

The integral is tabulated once for each Ωm, against x = ln(1 + z). The table holds r/x, which varies
slowly and stays finite at z = 0, and is interpolated linearly. That is good to about 1 part in 10⁸,
up to z = 100. Beyond that r/x is held constant, and the results are wrong.

`observation.survey.slice_of` uses astropy instead, since it subtracts the volumes at the ends of
very thin slices, which magnifies this table's error some hundreds of times.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import Panels

# c/H₀ in Mpc/h.
_HUBBLE_DISTANCE = 2997.92458
_HIGHEST_REDSHIFT = 100
_N_ROWS = 8001
# The number of Gauss–Legendre nodes between two rows.
_N_NODES = 3


@dataclass(frozen=True)
class Distances:
    """The distances of one cosmology.

    Attributes
    ----------
    omega_m : float
        Today's matter density, over the critical density.
    unit : float
        The length of 1 Mpc/h in the working unit: 1, or 1/h under physical units.
    """

    omega_m: float
    unit: float = 1.0

    def comoving(self, z: ArrayLike) -> Floats:
        """Return the comoving distance to each redshift, in the working unit."""
        table = _distance_table(self.omega_m)
        x = np.log1p(z)
        return self.unit * x * np.interp(x, table.x, table.r_over_x)

    def redshift(self, distance: ArrayLike) -> Floats:
        """Return the redshift at each comoving distance, which is in the working unit."""
        table = _distance_table(self.omega_m)
        r = np.asarray(distance) / self.unit
        return np.expm1(r / np.interp(r, table.x * table.r_over_x, table.r_over_x))


class _DistanceTable(NamedTuple):
    """Even steps of x = ln(1 + z) from zero, and r/x at each, in Mpc/h."""

    x: Floats
    r_over_x: Floats


@cache
def _distance_table(omega_m: float) -> _DistanceTable:
    """Return the table of one cosmology, from r = (c/H₀) ∫ (1 + z) dx / E.

    astropy would add a second to every fit of a cone.
    """
    panels = Panels(np.linspace(0, math.log(1 + _HIGHEST_REDSHIFT), _N_ROWS), order=_N_NODES)
    one_plus_z = np.exp(panels.points)
    expansion_rate = np.sqrt(omega_m * one_plus_z**3 + 1 - omega_m)
    terms = panels.weights * one_plus_z / expansion_rate
    integrals = terms.reshape(-1, _N_NODES).sum(axis=1).cumsum()
    # The ratio of the integral to x tends to 1 at z = 0.
    ratios = np.concatenate([[1], integrals / panels.edges[1:]])
    return _DistanceTable(panels.edges, _HUBBLE_DISTANCE * ratios)
