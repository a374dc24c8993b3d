"""Abundance matching (§6): masses at which two cumulative mass functions are equal."""

import math
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.models.model import MRP_FORM
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.numerics.arrays import LN10, Floats

_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Abundance:
    """A sum of MRPs. A Schechter function is an MRP with β = 1."""

    parts: tuple[MRP, ...]

    @classmethod
    def schechter(cls, log_knee: float, *slopes_and_log_phis: tuple[float, float]) -> "Abundance":
        return cls(
            tuple(MRP.from_phi_star(log_knee, a, 1, log_phi) for a, log_phi in slopes_and_log_phis)
        )

    def log_density(self, log_mass: Floats) -> Floats:
        """ln dn/dlog10 M."""
        thetas = np.array([astuple(part) for part in self.parts])
        return np.logaddexp.reduce(MRP_FORM.log_density(thetas, log_mass))

    def log_integral(self, low: Floats | float, high: Floats | float, power: int = 0) -> Floats:
        """ln ∫ M^power dn between log masses."""
        limits = 10.0 ** np.asarray(low), 10.0 ** np.asarray(high)
        return np.logaddexp.reduce([part.log_integral(*limits, power=power) for part in self.parts])

    def log_above(self, log_mass: Floats | float) -> Floats:
        """ln n(>M)."""
        return self.log_integral(log_mass, math.inf)

    def mass_at(self, log_above: Floats) -> Floats:
        """The log mass above which there are this many; NaN if there are not so many in all."""
        masses, counts = self._table
        result = np.interp(-log_above, -counts, masses, left=np.nan, right=np.nan)
        found = np.isfinite(result)
        at = result[found]
        for _ in range(_NEWTON_STEPS if len(at) else 0):
            here = self.log_above(at)
            at = at + (here - log_above[found]) * np.exp(here - self.log_density(at))
        result[found] = at
        return result

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        heaviest = min(max(part.log_hs + 6 / part.beta for part in self.parts), 60)
        masses = np.arange(-40, heaviest, 0.05)
        counts = self.log_above(masses)
        # Where a finite total has all but been reached, a count no longer fixes a mass.
        telling = np.r_[-np.diff(counts) > 1e-9, True]
        return masses[telling], counts[telling]


def match(source: Abundance, target: Abundance, log_mass: Floats) -> Floats:
    """The log masses in `target` that are as abundant as these in `source`."""
    return target.mass_at(source.log_above(log_mass))


def low_mass_limit(halos: MRP, galaxies: Abundance) -> tuple[float, float] | None:
    """p and log10 K of M★/M → K M^p, which holds if both counts diverge at low mass."""
    steepest = min(galaxies.parts, key=lambda part: part.alpha)
    halo_slope, slope = halos.alpha + 1, steepest.alpha + 1
    if halo_slope >= 0 or slope >= 0:
        return None
    phi = sum(10**part.log_phi_star for part in galaxies.parts if part.alpha == steepest.alpha)
    amplitude = (
        halos.ln_a / LN10 + halos.log_hs + math.log10(halos.beta * slope / (phi * halo_slope))
    )
    return halo_slope / slope - 1, steepest.log_hs + (amplitude - halo_slope * halos.log_hs) / slope
