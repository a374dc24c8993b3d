"""How haloes are observed: the one description that fits, forecasts and mocks share."""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.arrays import Floats

# A limit typed to a few digits still means the particle number that it was rounded from.
_TYPED_PRECISION = 1e-4


@dataclass(frozen=True)
class Observation:
    """A volume, and inclusive limits on catalogue log mass."""

    volume: float
    log_mmin: float = -math.inf
    log_mmax: float = math.inf
    particle_mass: float | None = None

    def bin_edges(self, edges: Floats) -> Floats:
        """Edges that part the same haloes, but midway between whole-particle masses."""
        if self.particle_mass is None:
            return edges
        # A mass exactly on an edge belongs above it, whatever the rounding of the logarithm.
        first_above = np.ceil(10**edges / self.particle_mass * (1 - 1e-9))
        return np.log10((first_above - 0.5) * self.particle_mass)


def half_particle_limits(
    log_mmin: float, log_mmax: float, particle_mass: float | None
) -> tuple[float, float]:
    """A sample that starts at n particles starts at n − ½ particle masses, and likewise ends."""
    if particle_mass is None:
        return log_mmin, log_mmax
    if math.isfinite(log_mmin):
        count = 10**log_mmin / particle_mass
        first = max(1, math.ceil(count - min(0.1, _TYPED_PRECISION * count)))
        log_mmin = math.log10((first - 0.5) * particle_mass)
    if math.isfinite(log_mmax):
        count = 10**log_mmax / particle_mass
        last = math.floor(count + min(0.1, _TYPED_PRECISION * count))
        log_mmax = math.log10((last + 0.5) * particle_mass)
    return log_mmin, log_mmax
