"""A galaxy survey of one thin redshift slice, and the groups that it finds.

This is the data model of Murray et al. (2018, §7.1).

1. The slice's distance turns a magnitude limit into a number density of galaxies. Abundance
   matching turns that into a limit on their stellar mass.
2. A halo of log10 mass m has a total stellar mass M★, and so a mean number n̄(m) of galaxies above
   that limit.
3. Its number of members N is Poisson about n̄. It is found as a group if N ≥ `min_members`, and its
   mass error falls with N.

Deep surveys, and a richness that is fitted, are in `richness`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mrpfit.engine.abundance_matching.abundance import Abundance, abundance_of
from mrpfit.engine.models.schechter import SCHECHTER
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.residuals import NORMAL, Residuals
from mrpfit.engine.observation.richness import draw_truncated_poisson
from mrpfit.engine.observation.selection import LN_NEVER
from mrpfit.engine.observation.stretch import Stretch
from mrpfit.errors import InputError

# A function of an array of log10 halo masses, such as log10 M★ or ln n̄.
OfHaloMass = Callable[[Floats], Floats]

# The change in log10 luminosity for one magnitude.
_DEX_PER_MAGNITUDE = 0.4

# Log halo masses: n̄ is tabulated up to the first, and groups are counted up to the second.
_HEAVIEST_TABULATED = 21.0
_HEAVIEST_COUNTED = 17.0
# A stellar-mass limit is refused if haloes above this log mass can be empty.
_HEAVIEST_EMPTY = _HEAVIEST_COUNTED - 1
# The search for the lightest occupied halo starts at this log mass, in steps of this many dex.
_LIGHTEST_SEARCHED = 2
_SEARCH_STEP = 0.05
# It then narrows its bracket this many times, on this many points each time.
_N_REFINEMENTS = 5
_REFINEMENT_POINTS = 65
# In dex: how far above that halo the table of n̄ starts, and its step.
_TABLE_START = 0.002
_TABLE_STEP = 0.02
# In dex. A lighter halo is taken to lie this far above that one, so that ln n̄ stays finite.
_LEAST_EXCESS = 1e-30
# The chance of detection is kept above this, so that it has a logarithm. It is e^−600, which is
# far below the fraction that stands for zero in a selection, and still within a float's range.
_LEAST_DETECTED = math.exp(3 * LN_NEVER)

# This many values of N are summed one by one. Richer groups are integrated over ln N, in panels
# this wide, to this far in ln N beyond the mean of the heaviest halo.
_SUMMED_RICHNESSES = 24
_LN_MEMBERS_PANEL_WIDTH = 0.7
_LN_MEMBERS_MARGIN = 0.7
# The density of groups is integrated in panels this many dex wide.
_MASS_PANEL_WIDTH = 0.25
_NODES_PER_PANEL = 5
# In dex. It is added to the error in that integral, so that it is never zero.
_EXTRA_ERROR = 0.01


@dataclass(frozen=True)
class Slice:
    """The geometry of a redshift slice, in h units.

    Attributes
    ----------
    z : float
        Its mean redshift for dV ∝ z² dz: 0.75 (z₁⁴ − z₀⁴)/(z₁³ − z₀³), between the ends z₀ and z₁.
    sky_volume : float
        Its comoving volume over the whole sky, in (Mpc/h)³.
    distance_modulus : float
        At the mean redshift, for h = 1.
    distances : (float, float)
        The comoving distances of its near and far ends, in Mpc/h.
    """

    z: float
    sky_volume: float
    distance_modulus: float
    distances: tuple[float, float]


@cache
def slice_of(z_range: tuple[float, float], omega_m: float) -> Slice:
    """Return the geometry of the slice between two redshifts, in flat ΛCDM."""
    # The faster table of `cosmology.distances` is good to 1e-8, which leaves the volume of a very
    # thin slice, a difference of two, wrong by some 1e-6.
    from astropy.cosmology import FlatLambdaCDM

    cosmology = FlatLambdaCDM(H0=100, Om0=omega_m)
    z_near, z_far = z_range
    z = 0.75 * (z_far**4 - z_near**4) / (z_far**3 - z_near**3)
    sky_volume = np.diff(cosmology.comoving_volume(z_range).value)[0]
    near, far = cosmology.comoving_distance(z_range).value.tolist()
    return Slice(z, float(sky_volume), float(cosmology.distmod(z).value), (near, far))


def luminosity_function(alpha: float, phi_star: float) -> Abundance:
    """Return the Schechter function dn/dy = φ★ y^α exp(−y), where y = L/L★.

    Its "log mass" is log10 y, and its densities are in the unit of `phi_star`.
    """
    log_knee = 0
    return abundance_of(SCHECHTER, np.array([log_knee, alpha, math.log10(phi_star)]))


@lru_cache(maxsize=256)
def ln_galaxy_density(magnitude: float, m_star: float, alpha: float, phi_star: float) -> float:
    """Return ln of the number density of galaxies brighter than an absolute magnitude.

    Parameters
    ----------
    magnitude, m_star : float
        The absolute magnitudes of that limit and of L★, both as M − 5 log10 h.
    alpha : float
        The faint-end slope of the galaxies' `luminosity_function`.
    phi_star : float
        Its amplitude φ★, in (Mpc/h)⁻³. The density has the same unit.
    """
    log_luminosity = _DEX_PER_MAGNITUDE * (m_star - magnitude)
    return float(luminosity_function(alpha, phi_star).ln_number_above(log_luminosity))


class Occupation(NamedTuple):
    """How haloes are filled with the galaxies that a survey sees.

    Attributes
    ----------
    lightest : float
        The log mass of the lightest halo that can hold one.
    ln_mean_richness : callable
        It takes log halo masses of any shape, and returns ln n̄.
    """

    lightest: float
    ln_mean_richness: OfHaloMass


def occupation(stellar_mass: OfHaloMass, galaxies: Abundance, stellar_limit: float) -> Occupation:
    """Return the mean number of galaxies above a stellar-mass limit, against halo mass.

    A halo's total stellar mass M★ is shared among galaxies no heavier than M★, in the proportions
    of the stellar mass function. With n their number density and ρ their mass density,

        n̄ = M★ · n(limit < m★ < M★) / ρ(m★ < M★).

    Parameters
    ----------
    stellar_mass : callable
        It takes log10 halo masses, and returns log10 M★.
    galaxies : Abundance
        The stellar mass function.
    stellar_limit : float
        log10 of the least stellar mass that is seen. All masses are in Msun/h, or all in Msun.
    """
    from scipy.interpolate import CubicSpline

    lightest = _lightest_occupied(stellar_mass, stellar_limit)
    excesses = even_edges(_TABLE_START, _HEAVIEST_TABULATED - lightest, _TABLE_STEP)
    log_stellar = stellar_mass(lightest + excesses)
    ln_number_seen = galaxies.ln_number_between(stellar_limit, log_stellar)
    ln_means = LN10 * log_stellar + ln_number_seen - galaxies.ln_mass_density_below(log_stellar)
    if not np.isfinite(ln_means).all():
        raise InputError("the stellar mass function must have slopes above -2 for a survey")
    # n̄ grows linearly from zero with the excess m − lightest, so their ratio is smooth.
    ln_ratio_at = CubicSpline(excesses, ln_means - np.log(excesses))

    def ln_mean_at(log_mass: Floats) -> Floats:
        excess = np.clip(log_mass - lightest, _LEAST_EXCESS, excesses[-1])
        return ln_ratio_at(excess) + np.log(excess)

    return Occupation(lightest, ln_mean_at)


def _lightest_occupied(stellar_mass: OfHaloMass, stellar_limit: float) -> float:
    """Return the log halo mass above which log10 M★ always exceeds the limit."""
    coarse = even_edges(_LIGHTEST_SEARCHED, _HEAVIEST_TABULATED, _SEARCH_STEP)
    # A halo whose stellar mass is NaN counts as empty.
    empty = np.flatnonzero(~(stellar_mass(coarse) > stellar_limit))
    if not len(empty) or coarse[empty[-1]] > _HEAVIEST_EMPTY:
        raise EngineError(
            f"no halo mass matches the stellar-mass limit, log M* = {stellar_limit:.2f}",
            Fault.STELLAR_LIMIT,
        )
    low = coarse[empty[-1]]
    high = coarse[empty[-1] + 1]
    for _ in range(_N_REFINEMENTS):
        finer = np.linspace(low, high, _REFINEMENT_POINTS)
        first_occupied = max(int((stellar_mass(finer) > stellar_limit).argmax()), 1)
        low = finer[first_occupied - 1]
        high = finer[first_occupied]
    return float(high)


@dataclass(frozen=True)
class Richness:
    """The `Scatter` of groups. Their *error proxy*, the observable that sets their error, is ln N.

    N is Poisson about n̄(m), and sets the mass error in dex,

        σ = max(floor, intercept − slope · log10 N).

    `richness.Members` has the same distribution at any n̄. This class ties n̄ to mass at one
    redshift, so that a thin slice can be fitted like any catalogue with mass errors.

    Attributes
    ----------
    lightest, ln_mean_richness
        As in `Occupation`.
    min_members : int
        The least N of a group in the catalogue.
    residuals : Residuals
        The distribution of the observed less the true log mass, in units of σ.
    modelled : bool
        True, since the model predicts N and does not take it as given.
    stretch : Stretch or None
        Any further factor on σ, against true mass.
    """

    lightest: float
    ln_mean_richness: OfHaloMass
    min_members: int
    intercept: float
    slope: float
    floor: float
    residuals: Residuals = NORMAL
    modelled: bool = True
    stretch: Stretch | None = None

    @property
    def sigma_range(self) -> tuple[float, float]:
        """The σ in dex of the richest groups, and that of the poorest."""
        return self.floor, float(self.sigma(np.log(self.min_members)))

    def sigma(self, error_proxies: Floats) -> Floats:
        """Return σ in dex for each ln N."""
        return np.maximum(self.floor, self.intercept - self.slope * error_proxies / LN10)

    def ln_probability(self, error_proxies: Floats, log_mass: Floats) -> Floats:
        """Return ln Poisson(N; n̄(m)). N need not be whole, and the arguments broadcast."""
        n_members = np.exp(error_proxies)
        ln_mean = self.ln_mean_richness(log_mass)
        return n_members * ln_mean - np.exp(ln_mean) - special.gammaln(n_members + 1)

    def ln_detected(self, log_mass: Floats) -> Floats:
        """Return ln P(N ≥ min_members) at each true log mass."""
        chance = special.gammainc(self.min_members, np.exp(self.ln_mean_richness(log_mass)))
        return np.log(np.maximum(chance, _LEAST_DETECTED))

    def classes(self) -> tuple[Floats, Floats]:
        """Return values of ln N, and weights that make a sum over them one over all N.

        The poorest groups have a class of weight 1 for each N. The rest are an integral over ln N.
        """
        summed = self.min_members + np.arange(_SUMMED_RICHNESSES)
        ln_start = math.log(summed[-1] + 0.5)
        ln_greatest_mean = float(self.ln_mean_richness(np.array(_HEAVIEST_COUNTED)))
        ln_end = max(ln_greatest_mean, ln_start) + _LN_MEMBERS_MARGIN
        # σ has a kink at the ln N where it reaches its floor.
        kinks = [LN10 * (self.intercept - self.floor) / self.slope] if self.slope else []
        edges = even_edges(ln_start, ln_end, _LN_MEMBERS_PANEL_WIDTH)
        panels = Panels(edges, order=_NODES_PER_PANEL).split_at(kinks)

        ln_members = np.concatenate([np.log(summed), panels.points])
        weights = np.concatenate([np.ones(len(summed)), panels.weights * np.exp(panels.points)])
        return ln_members, weights

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        """Return a random ln N for each true log mass, given that N ≥ min_members."""
        mean = np.exp(self.ln_mean_richness(log_mass))
        chance_detected = special.gammainc(self.min_members, mean)
        # N counts the events of a Poisson process of unit rate, up to the time n̄. These are
        # quantiles of the time of event number `min_members`, which must come before n̄.
        quantiles = rng.random(len(mean)) * chance_detected
        return np.log(draw_truncated_poisson(mean, self.min_members, quantiles, rng))

    def group_density(self, halos: Abundance, log_mmin: float, log_mmax: float) -> float:
        """Return the number of groups per unit volume with an observed log mass within limits.

        It is ∫ φ(m) P(N ≥ min_members | m) P(within the limits | m) dm, where φ = dn/dlog10 M. In
        the last factor, each halo is given the normal error of a group of max(n̄, min_members).
        """
        edges = even_edges(self.lightest, _HEAVIEST_COUNTED, _MASS_PANEL_WIDTH)
        panels = Panels(edges, order=_NODES_PER_PANEL)
        log_mass = panels.points
        ln_typical_members = np.maximum(self.ln_mean_richness(log_mass), math.log(self.min_members))
        sigma = self.sigma(ln_typical_members) + _EXTRA_ERROR
        below_upper_limit = special.ndtr((log_mmax - log_mass) / sigma)
        below_lower_limit = special.ndtr((log_mmin - log_mass) / sigma)
        within_limits = below_upper_limit - below_lower_limit
        detected = np.exp(self.ln_detected(log_mass))
        phi = np.exp(halos.ln_density(log_mass))
        return float(panels.weights @ (phi * detected * within_limits))
