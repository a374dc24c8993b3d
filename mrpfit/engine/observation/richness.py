"""How many galaxies a group shows, against its mass and redshift.

A halo of true log10 mass m at redshift z has a mean number n̄(m, z) of galaxies that the survey can
see, which a *richness law* gives. Its number of members N scatters about n̄, and sets its mass
error. Murray et al. (2018, §7.1) take all the groups to lie at one redshift. This extends that to a
deep survey, and to a law that is fitted. See "Galaxy groups" in docs/methods.md. Masses and lengths
are in Msun/h and Mpc/h, or in Msun and Mpc.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import LN10, Floats, uniform_sigma
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.cone import Cone

# The log mass and the redshift at which a power law's n̄ is quoted.
LOG_MASS_PIVOT = 14.0
Z_PIVOT = 0.1
# The step in dex, and the grid of true log masses. A sum over this grid takes no mass error as less
# than one step, so that the grid resolves every error.
GROUP_STEP = 0.0125
GROUP_MASSES = np.arange(8.5, 17.5, GROUP_STEP)

# In `MatchedRichness`, n(> limit) − n(> M★) is kept above this share of n(> limit), so that ln n̄
# stays finite.
_LEAST_GALAXY_SHARE = 1e-30
# In dex: the step of the central differences in a mass offset.
_OFFSET_STEP = 1e-5
# If ln n̄ falls by this across such a step, n̄ is just starting from zero.
_LN_JUMP_AT_START = 0.5
# ln n̄ is capped at this, so that nothing overflows.
_GREATEST_LN_MEAN = 50
# The least tail probability from which N is drawn.
_LEAST_TAIL = 1e-15

# The first classes of error hold one N each. Later ones start this factor apart, up to this N.
_N_SINGLE_CLASSES = 16
_CLASS_GROWTH = 1.15
_RICHEST = 3000

# The integral over a cone's depth covers at most this many e-folds of distance, in panels this
# many e-folds wide.
_MOST_EFOLDS = 6
_DEPTH_PANEL_WIDTH = 0.9
_DEPTH_NODES = 5


class RichnessLaw(Protocol):
    """A law for n̄(m, z), with Q parameters."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The law's parameters. A mock is drawn at their priors' means, and a fit starts there."""

    def ln_mean_richness(self, values: Floats, log_mass: Floats, z: Floats) -> Floats:
        """Return ln n̄.

        Parameters
        ----------
        values : (..., Q) array
            Values of the parameters.
        log_mass : (K,) or (n, K) array
            True log masses: the same for every redshift, or a row for each.
        z : (n, 1) array

        Returns
        -------
        (..., n, K) array
        """

    def parameter_derivatives(
        self, values: Floats, log_mass: Floats, z: Floats
    ) -> tuple[Floats, Floats | None]:
        """Return the derivatives of ln n̄ in the parameters, at (Q,) values of them.

        The masses and redshifts are as for `ln_mean_richness`.

        Returns
        -------
        gradient : (n, K, Q) array
        second_derivative : (n, K) array or None
            That of a law with one parameter; None if ln n̄ is linear in the parameters.
        """


@dataclass(frozen=True)
class PowerLawRichness:
    """The law ln n̄ = ln_n + gamma ln(M/1e14) + z_slope ln(z/0.1).

    Its parameters are in that order. Its methods take any masses and redshifts that broadcast.
    """

    parameters: tuple[Parameter, ...]

    def ln_mean_richness(self, values: Floats, log_mass: Floats, z: Floats) -> Floats:
        return np.tensordot(values, _power_law_terms(log_mass, z), axes=(-1, -1))

    def parameter_derivatives(
        self, values: Floats, log_mass: Floats, z: Floats
    ) -> tuple[Floats, None]:
        return _power_law_terms(log_mass, z), None


def _power_law_terms(log_mass: Floats, z: Floats) -> Floats:
    """Return 1, ln(M/1e14) and ln(z/0.1) on a new last axis. The arguments broadcast."""
    terms = np.broadcast_arrays(1.0, LN10 * (log_mass - LOG_MASS_PIVOT), np.log(z / Z_PIVOT))
    return np.stack(terms, axis=-1)


@dataclass(frozen=True)
class MatchedRichness:
    """The paper's law, with a stellar-mass limit that rises with redshift.

        n̄ = M★ [n(> limit) − n(> M★)] / ρ(< M★)

    M★ is the halo's total stellar mass, and the limit is the least stellar mass that the survey
    sees at z. n is the galaxies' number density, and ρ their mass density.

    Attributes
    ----------
    ln_stellar_volume : array
        ln[M★/ρ(< M★)] at each of `GROUP_MASSES`.
    ln_density_heavier : array
        ln n(> M★) at each of `GROUP_MASSES`.
    redshifts, ln_density_seen : (n_redshifts,) arrays
        Rising redshifts, and ln n(> limit) at each.
    parameters : tuple of Parameter
        The mass offset in dex, if there is one. The law is then taken at m less the offset.
    """

    ln_stellar_volume: Floats
    ln_density_heavier: Floats
    redshifts: Floats
    ln_density_seen: Floats
    parameters: tuple[Parameter, ...] = ()

    def ln_mean_richness(self, values: Floats, log_mass: Floats, z: Floats) -> Floats:
        """Return ln n̄. A matrix of log masses must hold only members of `GROUP_MASSES`."""
        # The sum is the one offset, or zero if there is none.
        offset = values.sum(axis=-1, keepdims=True)
        if np.ndim(log_mass) == 2:
            # The splines are taken once on the grid, however often each mass is asked for.
            ln_volume, density_heavier = self._stellar_terms(GROUP_MASSES - offset)
            columns = np.rint((log_mass - GROUP_MASSES[0]) / GROUP_STEP).astype(int)
            ln_volume = ln_volume[..., columns]
            density_heavier = density_heavier[..., columns]
        else:
            ln_volume, density_heavier = self._stellar_terms(log_mass - offset)
            ln_volume = ln_volume[..., None, :]
            density_heavier = density_heavier[..., None, :]
        density_seen = np.exp(np.interp(np.log(z), np.log(self.redshifts), self.ln_density_seen))
        least = _LEAST_GALAXY_SHARE * density_seen
        return ln_volume + np.log(np.maximum(density_seen - density_heavier, least))

    def parameter_derivatives(
        self, values: Floats, log_mass: Floats, z: Floats
    ) -> tuple[Floats, Floats]:
        """Return the first and second derivatives in the mass offset, by central differences."""
        stepped = values + _OFFSET_STEP * np.array([[-1], [0], [1]])
        below, middle, above = self.ln_mean_richness(stepped, log_mass, z)
        # Where n̄ starts from zero its logarithm has no slope, but nothing is seen there.
        is_smooth = np.minimum(below, above) > middle - _LN_JUMP_AT_START
        first = np.where(is_smooth, (above - below) / (2 * _OFFSET_STEP), 0.0)
        second = np.where(is_smooth, (above - 2 * middle + below) / _OFFSET_STEP**2, 0.0)
        return first[..., None], second

    def _stellar_terms(self, log_mass: Floats) -> tuple[Floats, Floats]:
        """Return ln[M★/ρ(< M★)] and n(> M★). Both are constant beyond `GROUP_MASSES`."""
        ln_volume_at, ln_density_heavier_at = self._splines
        within_grid = np.clip(log_mass, GROUP_MASSES[0], GROUP_MASSES[-1])
        return ln_volume_at(within_grid), np.exp(ln_density_heavier_at(within_grid))

    @cached_property
    def _splines(self) -> list[Callable[[Floats], Floats]]:
        """The splines of `ln_stellar_volume` and `ln_density_heavier` against log mass."""
        from scipy.interpolate import CubicSpline

        tables = (self.ln_stellar_volume, self.ln_density_heavier)
        return [CubicSpline(GROUP_MASSES, table) for table in tables]


class ErrorClasses(NamedTuple):
    """Ranges of N whose groups are given one mass error. The last range has no end.

    Attributes
    ----------
    least_members, sigmas : (n_classes,) arrays
        The least N of each class, and its error in dex.
    """

    least_members: Floats
    sigmas: Floats


@dataclass(frozen=True)
class Members:
    """The distribution of a group's number of members N about its mean n̄, and its mass error.

    N is Poisson. With a `scatter` s in ln n̄, the mean is gamma distributed with the variance of
    that log-normal, so N is negative binomial:

        P(N) = Γ(N + k) / (Γ(k) N!) · (n̄/k)^N · (1 + n̄/k)^−(N + k),   k = 1/(exp(s²) − 1).

    The catalogue holds the groups with N ≥ `min_members`. Their mass error in dex is

        σ = max(floor, intercept − slope · log10 N).

    In the methods, `members` is N, which need not be whole, and `ln_mean` is ln n̄. They broadcast.
    """

    min_members: int
    intercept: float
    slope: float
    floor: float
    scatter: float = 0.0

    @property
    def _k(self) -> float:
        """The shape k of the gamma distribution, which exists only with a scatter."""
        return 1 / math.expm1(self.scatter**2)

    def sigma(self, members: Floats) -> Floats:
        """Return the mass error in dex."""
        return np.maximum(self.floor, self.intercept - self.slope * np.log10(members))

    def ln_probability(self, members: Floats, ln_mean: Floats) -> Floats:
        """Return ln P(N)."""
        ln_mean = np.minimum(ln_mean, _GREATEST_LN_MEAN)
        ln_prefactor = members * ln_mean - special.gammaln(members + 1)
        if not self.scatter:
            return ln_prefactor - np.exp(ln_mean)
        k = self._k
        ln_prefactor += special.gammaln(members + k) - special.gammaln(k) - members * math.log(k)
        return ln_prefactor - (members + k) * np.log1p(np.exp(ln_mean) / k)

    def scores(self, members: Floats, ln_mean: Floats) -> tuple[Floats, Floats]:
        """Return the first and the second derivative of ln P(N) in ln n̄."""
        mean = np.exp(np.minimum(ln_mean, _GREATEST_LN_MEAN))
        if not self.scatter:
            return members - mean, -mean
        k = self._k
        share = mean / (mean + k)
        first = members - (members + k) * share
        second = -(members + k) * share * (1 - share)
        return first, second

    def at_least(self, members: Floats, ln_mean: Floats) -> Floats:
        """Return the chance that a group has at least this many members."""
        mean = np.exp(np.minimum(ln_mean, _GREATEST_LN_MEAN))
        if not self.scatter:
            return special.gammainc(members, mean)
        return special.betainc(members, self._k, mean / (mean + self._k))

    @cached_property
    def classes(self) -> ErrorClasses:
        """The classes from `min_members` up to where the error stops falling.

        Each has the error of the geometric mean of its least and its greatest N.
        """
        starts = [self.min_members]
        while starts[-1] < _RICHEST and self._error_falls_beyond(starts[-1]):
            if len(starts) < _N_SINGLE_CLASSES:
                starts.append(starts[-1] + 1)
            else:
                starts.append(math.ceil(_CLASS_GROWTH * starts[-1]))
        least = np.array(starts, dtype=float)
        greatest = np.append(least[1:] - 1, least[-1])
        return ErrorClasses(least, self.sigma(np.sqrt(least * greatest)))

    def _error_falls_beyond(self, n_members: int) -> bool:
        return bool(self.slope and self.sigma(np.array(n_members)) > self.floor)

    def draw(self, ln_mean: Floats, rng: np.random.Generator) -> Floats:
        """Return a random N for each of (n,) groups, given that N ≥ `min_members`."""
        from scipy import stats

        mean = np.exp(ln_mean)
        chance_detected = self.at_least(np.array(self.min_members), ln_mean)
        tails = np.maximum(chance_detected * rng.random(len(mean)), _LEAST_TAIL)
        if self.scatter:
            n_members = stats.nbinom.isf(tails, self._k, self._k / (mean + self._k))
        else:
            n_members = draw_truncated_poisson(mean, self.min_members, tails, rng)
        return np.maximum(n_members, self.min_members)


def draw_truncated_poisson(
    mean: Floats, least: int, quantiles: Floats, rng: np.random.Generator
) -> Floats:
    """Return a Poisson number N about each of (n,) means, given that N ≥ `least`.

    N is the number of events of a process of unit rate, up to the time `mean`. The time of event
    number `least` is gamma distributed, and the number of events after it is Poisson. That time is
    taken at `quantiles`, which the caller draws evenly between 0 and P(N ≥ least).
    """
    arrival_times = special.gammaincinv(least, quantiles)
    return least + rng.poisson(np.maximum(mean - arrival_times, 0))


class DepthRule(NamedTuple):
    """A quadrature over a survey's depth: redshifts, and the volume that each stands for."""

    redshifts: Floats
    volumes: Floats


@dataclass(frozen=True)
class GroupSurvey:
    """The groups of a light cone.

    Attributes
    ----------
    z : float
        The survey's mean redshift.
    thin : bool
        Whether all the groups are taken to lie at `z`.
    log_mmin, log_mmax : float
        The limits on the observed log mass.
    mass_step : float
        The step in dex to which the masses were rounded, or zero if they were not.
    """

    cone: Cone
    law: RichnessLaw
    members: Members
    z: float
    thin: bool
    log_mmin: float = -math.inf
    log_mmax: float = math.inf
    mass_step: float = 0.0

    @property
    def start(self) -> Floats:
        """The (Q,) values of the law's parameters that a mock is drawn with, or a fit starts at."""
        return np.array([parameter.prior.mean for parameter in self.law.parameters])

    def mass_errors(self, n_members: Floats) -> Floats:
        """Return σ in dex for groups of so many members, with that of any rounding in quadrature.

        It is no less than `GROUP_STEP`, since the grid of masses could not resolve a narrower one.
        """
        sigmas = np.hypot(self.members.sigma(n_members), uniform_sigma(self.mass_step))
        return np.maximum(sigmas, GROUP_STEP)

    @cached_property
    def depth_rule(self) -> DepthRule:
        """The quadrature of ∫ dV = ∫ 4π f_sky r³ d ln r. A thin survey's has one point."""
        if self.thin:
            return DepthRule(np.array([self.z]), self.cone.volumes.sum(keepdims=True))
        ln_near, ln_far = np.log(self.cone.edges[[0, -1]])
        edges = even_edges(max(ln_near, ln_far - _MOST_EFOLDS), ln_far, _DEPTH_PANEL_WIDTH)
        panels = Panels(edges, order=_DEPTH_NODES)
        distances = np.exp(panels.points)
        volumes = 4 * math.pi * self.cone.shape.sky_fraction * distances**3 * panels.weights
        return DepthRule(self.cone.redshift_at(distances), volumes)
