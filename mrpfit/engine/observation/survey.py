"""A galaxy survey of one thin redshift slice, and the groups that it finds (§7.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import special

from mrpfit.engine.abundance_matching.abundance import Abundance, abundance_of
from mrpfit.engine.models.schechter import SCHECHTER
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.scatter import NORMAL, Residuals, Stretch
from mrpfit.engine.observation.selection import NEVER
from mrpfit.errors import InputError

_HEAVIEST_TABULATED, _HEAVIEST_COUNTED = 21.0, 17.0
_SUMMED_RICHNESSES = 24

# Log halo masses to the log of their total stellar mass, or to their mean number of galaxies.
OfHaloMass = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Slice:
    """Its mean redshift, its volume over the whole sky, distance modulus and ends, in h units."""

    z: float
    sky_volume: float
    distance_modulus: float
    distances: tuple[float, float]


@cache
def slice_of(z_range: tuple[float, float], omega_m: float) -> Slice:
    from astropy.cosmology import FlatLambdaCDM

    cosmology, (near, far) = FlatLambdaCDM(100, omega_m), z_range
    z = 0.75 * (far**4 - near**4) / (far**3 - near**3)
    volume = np.diff(cosmology.comoving_volume(z_range).value)[0]
    inner, outer = cosmology.comoving_distance(z_range).value.tolist()
    return Slice(z, float(volume), float(cosmology.distmod(z).value), (inner, outer))


@lru_cache(maxsize=256)
def log_galaxy_density(magnitude: float, m_star: float, alpha: float, phi_star: float) -> float:
    """ln of the number density brighter than an absolute magnitude, for a Schechter function."""
    luminosities = luminosity_function(alpha, phi_star)
    return float(luminosities.log_above(0.4 * (m_star - magnitude)))


def luminosity_function(alpha: float, phi_star: float) -> Abundance:
    """Return a Schechter function of log10 L/L★."""
    return abundance_of(SCHECHTER, np.array([0, alpha, math.log10(phi_star)]))


def occupation(
    stellar_mass: OfHaloMass, galaxies: Abundance, stellar_limit: float
) -> tuple[float, OfHaloMass]:
    """The lightest halo that holds a galaxy above the limit, and ln n̄ against halo mass.

    n̄ = M★ · n(limit < m★ < M★) / ρ(< M★), where M★ is the halo's total stellar mass.
    """
    from scipy.interpolate import CubicSpline

    coarse = even_edges(2, _HEAVIEST_TABULATED, 0.05)
    below = np.flatnonzero(~(stellar_mass(coarse) > stellar_limit))
    if not len(below) or coarse[below[-1]] > _HEAVIEST_COUNTED - 1:
        raise EngineError(
            f"no halo mass matches the stellar-mass limit, log M* = {stellar_limit:.2f}",
            Fault.STELLAR_LIMIT,
        )
    bracket = coarse[below[-1] : below[-1] + 2]
    for _ in range(5):
        finer = np.linspace(bracket[0], bracket[1], 65)
        first = max(int((stellar_mass(finer) > stellar_limit).argmax()), 1)
        bracket = finer[first - 1 : first + 1]
    lightest = float(bracket[1])

    # n̄ rises linearly from zero, so it is tabulated over the distance from there.
    above = even_edges(0.002, _HEAVIEST_TABULATED - lightest, 0.02)
    totals = stellar_mass(lightest + above)
    counted = galaxies.log_between(stellar_limit, totals)
    logs = LN10 * totals + counted - galaxies.log_mass_below(totals)
    if not np.isfinite(logs).all():
        raise InputError("the stellar mass function must have slopes above -2 for a survey")
    spline = CubicSpline(above, logs - np.log(above))

    def log_mean(log_mass: Floats) -> Floats:
        distance = np.clip(log_mass - lightest, 1e-30, above[-1])
        return spline(distance) + np.log(distance)

    return lightest, log_mean


@dataclass(frozen=True)
class Richness:
    """Groups of at least `min_members`, whose trait is ln N and whose error falls with N.

    σ = max(floor, intercept − slope · log10 N).
    """

    lightest: float
    log_mean: OfHaloMass
    min_members: int
    intercept: float
    slope: float
    floor: float
    residuals: Residuals = NORMAL
    modelled: bool = True
    stretch: Stretch | None = None

    @property
    def sigma_range(self) -> tuple[float, float]:
        return self.floor, float(self.sigma(np.log(self.min_members)))

    def sigma(self, error_proxies: Floats) -> Floats:
        return np.maximum(self.floor, self.intercept - self.slope * error_proxies / LN10)

    def log_chance(self, error_proxies: Floats, log_mass: Floats) -> Floats:
        members, log_mean = np.exp(error_proxies), self.log_mean(log_mass)
        return members * log_mean - np.exp(log_mean) - special.gammaln(members + 1)

    def log_detected(self, log_mass: Floats) -> Floats:
        chance = special.gammainc(self.min_members, np.exp(self.log_mean(log_mass)))
        return np.log(np.maximum(chance, math.exp(3 * NEVER)))

    def group_density(self, halos: Abundance, log_mmin: float, log_mmax: float) -> float:
        """Groups per unit volume. At the limits, each has the error of its typical richness."""
        panels = Panels(even_edges(self.lightest, _HEAVIEST_COUNTED, 0.25), order=5)
        log_mass = panels.points
        sigma = self.sigma(np.maximum(self.log_mean(log_mass), math.log(self.min_members))) + 0.01
        within = special.ndtr((log_mmax - log_mass) / sigma) - special.ndtr(
            (log_mmin - log_mass) / sigma
        )
        detected = np.exp(self.log_detected(log_mass))
        return float(panels.weights @ (np.exp(halos.ln_density(log_mass)) * detected * within))

    def classes(self) -> tuple[Floats, Floats]:
        """Each of the poorest groups' N, and then an integral over ln N."""
        summed = self.min_members + np.arange(_SUMMED_RICHNESSES)
        start = math.log(summed[-1] + 0.5)
        end = max(float(self.log_mean(np.array(_HEAVIEST_COUNTED))), start) + 0.7
        floored = [LN10 * (self.intercept - self.floor) / self.slope] if self.slope else []
        panels = Panels(even_edges(start, end, 0.7), order=5).split_at(floored)
        weights = np.r_[np.ones(len(summed)), panels.weights * np.exp(panels.points)]
        return np.r_[np.log(summed), panels.points], weights

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        """As a Poisson process: the time of arrival number `min_members`, and then the rest."""
        mean = np.exp(self.log_mean(log_mass))
        quantile = rng.random(len(mean)) * special.gammainc(self.min_members, mean)
        arrival = special.gammaincinv(self.min_members, quantile)
        return np.log(self.min_members + rng.poisson(np.maximum(mean - arrival, 0)))
