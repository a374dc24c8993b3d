"""How an observed log mass scatters about the true one."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy  # Loads `special` only on first use, which a fit of exact masses never makes.

from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.numerics.quadrature import Panels, even_edges, legendre_rule

# Integrals over the errors reach this many standard deviations, or the same quantile.
REACH = 10
# An error that varies with mass, flux or distance counts as at least this, in dex.
LEAST_ERROR = 0.01
_LOCAL_ORDER = 6
_SOFTENING = 0.01
_TINY = 1e-9


@dataclass(frozen=True)
class Residuals:
    """The distribution of (observed − true) / σ: normal, or a frozen one of scipy.stats."""

    custom: Any = None

    def log_pdf(self, residual: Floats) -> Floats:
        if self.custom is None:
            return -(residual**2) / 2 - math.log(2 * math.pi) / 2
        with np.errstate(divide="ignore"):
            return self.custom.logpdf(residual)

    def matching(self, normal: Floats) -> Floats:
        """The residuals at the same quantiles as these draws of a unit normal."""
        if self.custom is None:
            return normal
        tail = scipy.special.ndtr(-np.abs(normal))
        return np.where(normal < 0, self.custom.ppf(tail), self.custom.isf(tail))

    @cached_property
    def edges(self) -> Floats:
        return self.matching(even_edges(-REACH, REACH, 2 if self.custom is None else 1))

    @property
    def reach(self) -> float:
        return float(np.abs(self.edges).max())

    def rule(
        self, centres: Floats, sigmas: Floats, breaks: Floats, sign: int
    ) -> tuple[Floats, Floats]:
        """Points centre + sign · σ · residual and their probabilities, a row for each centre.

        No panel straddles one of the sorted `breaks`.
        """
        sigmas = np.maximum(sigmas, _TINY)
        first, last = (np.searchsorted(breaks, centres + k * self.reach * sigmas) for k in (-1, 1))
        near = breaks.take(first[:, None] + np.arange((last - first).max()), mode="clip")
        cuts = np.clip(sign * (near - centres[:, None]) / sigmas[:, None], *self.edges[[0, -1]])
        edges = np.sort(np.hstack([np.tile(self.edges, (len(centres), 1)), cuts]))
        nodes, weights = legendre_rule(_LOCAL_ORDER)
        widths = np.diff(edges)[..., None]
        residuals = (edges[:, :-1, None] + widths * nodes).reshape(len(centres), -1)
        chances = (widths * weights).reshape(residuals.shape) * np.exp(self.log_pdf(residuals))
        return centres[:, None] + sign * sigmas[:, None] * residuals, chances


NORMAL = Residuals()


@dataclass(frozen=True)
class Stretch:
    """A factor on the errors against true log mass: linear between rows, and constant beyond.

    The errors at one mass may be a mixture: further `scales`, (Q,), with `chances` at each row.
    """

    log_mass: Floats
    factor: Floats
    scales: Floats = field(default_factory=lambda: np.ones(1))
    chances: Floats | None = None

    def __call__(self, log_mass: Floats) -> Floats:
        return np.maximum(np.interp(log_mass, self.log_mass, self.factor), _TINY)

    def mixture(self, log_mass: Floats) -> tuple[Floats, Floats]:
        """(Q, K) factors and their chances."""
        factors = np.outer(self.scales, self(log_mass))
        if self.chances is None:
            return factors, np.ones_like(factors)
        return factors, np.array([np.interp(log_mass, self.log_mass, row) for row in self.chances])

    def rms(self, log_mass: Floats) -> Floats:
        factors, chances = self.mixture(log_mass)
        return np.sqrt((chances * factors**2).sum(axis=0))

    def log_moments(self, log_mass: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of ln factor."""
        factors, chances = self.mixture(log_mass)
        mean = (chances * np.log(factors)).sum(axis=0)
        return mean, (chances * (np.log(factors) - mean) ** 2).sum(axis=0)


@dataclass(frozen=True)
class ConeStretch:
    """A factor on the errors against true log mass m and distance r, in a light cone.

    It is `by_height`(m − baseline(r)) × `by_distance`(r). If the baseline is a flux limit, the
    *height* m − baseline(r) is the log of the flux over that limit. `baseline` and `by_distance`
    are linear between the rows of `ln_distance`, and constant beyond.
    """

    by_height: Stretch
    ln_distance: Floats
    baseline: Floats
    by_distance: Floats

    def __call__(self, log_mass: Floats, distance: Floats) -> Floats:
        """Return the factor before any of `by_height.scales`. The arguments broadcast."""
        heights = log_mass - self.baseline_at(distance)
        return self.by_height(heights) * self.distance_factor(distance)

    def baseline_at(self, distance: Floats | float) -> Floats:
        return np.interp(np.log(distance), self.ln_distance, self.baseline)

    def distance_factor(self, distance: Floats | float) -> Floats:
        return np.interp(np.log(distance), self.ln_distance, self.by_distance)

    def at(self, distance: float) -> Stretch:
        """Return the factor against true log mass at one distance."""
        return replace(
            self.by_height,
            log_mass=self.by_height.log_mass + self.baseline_at(distance),
            factor=self.by_height.factor * self.distance_factor(distance),
        )


class Scatter(Protocol):
    """Each halo has a *trait*, an observable that sets its error: the error itself, or richness."""

    @property
    def residuals(self) -> Residuals: ...

    @property
    def modelled(self) -> bool:
        """Whether the model predicts the traits, rather than taking them as given."""

    @property
    def stretch(self) -> Stretch | None:
        """What multiplies `sigma` at each true mass, if anything does."""

    @property
    def lightest(self) -> float:
        """The true log mass below which no halo is seen."""

    @property
    def sigma_range(self) -> tuple[float, float]:
        """The least and greatest error among all haloes."""

    def sigma(self, error_proxies: Floats) -> Floats: ...

    def log_chance(self, error_proxies: Floats, log_mass: Floats) -> Floats:
        """ln of how the chance of each trait depends on true mass; the arguments broadcast."""

    def log_detected(self, log_mass: Floats) -> Floats:
        """ln of the chance of any trait that enters the catalogue."""

    def classes(self) -> tuple[Floats, Floats]:
        """Traits and weights: a quadrature over all that enter the catalogue."""

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        """A trait for each halo, given that it enters the catalogue."""


def stretch_range(scatter: Scatter) -> Floats:
    """The least and greatest factor on the errors."""
    if in_cone := cone_stretch_of(scatter):
        tables = in_cone.by_height.factor, in_cone.by_height.scales, in_cone.by_distance
        return np.prod([[table.min(), table.max()] for table in tables], axis=0)
    if not (stretch := scatter.stretch):
        return np.ones(2)
    return np.array([end(stretch.factor) * end(stretch.scales) for end in (np.min, np.max)])


def cone_stretch_of(scatter: Scatter | None) -> ConeStretch | None:
    """Return how the errors follow flux or distance, or None if they do not."""
    return scatter.cone_stretch if isinstance(scatter, MassErrors) else None


def errors_at(scatter: Scatter, distance: float) -> Scatter:
    """Return the errors of the objects at one distance, with a `stretch` against true log mass.

    Errors that follow neither flux nor distance are returned as they are.
    """
    if isinstance(scatter, MassErrors) and scatter.cone_stretch:
        return replace(scatter, stretch=scatter.cone_stretch.at(distance), cone_stretch=None)
    return scatter


def observed_density(
    scatter: Scatter, sigma: float, observed: Floats, true: Floats, least_error: float
) -> Floats:
    """Return the (J, K) density per dex of each observed log mass, given each true one.

    `sigma` is the error before any stretch. No error is taken as less than `least_error`.
    """
    stretch = scatter.stretch or Stretch(np.zeros(1), np.ones(1))
    offsets = observed[:, None] - true
    total = np.zeros(offsets.shape)
    for factors, chances in zip(*stretch.mixture(true), strict=True):
        sigmas = np.maximum(sigma * factors, least_error)
        total += chances / sigmas * densities(scatter.residuals.log_pdf(offsets / sigmas))
    return total


def error_proxy_of(sigma: Floats) -> Floats:
    """A scale on which the likelihood is smooth from no error to several dex."""
    return np.log(sigma + _SOFTENING)


@dataclass(frozen=True)
class MassErrors:
    """Errors that are spread evenly over `sigma_range` among all haloes, before any `stretch`.

    A catalogue that lists each halo's error needs no range. Under a stretch it lists the true error
    if that `follows_true_mass`, and otherwise the formula taken at the observed mass.

    Errors that follow flux or distance have a `cone_stretch`. Their `stretch` is then only its
    average over the cone, and `errors_at` gives the exact one at each distance.
    """

    sigma_range: tuple[float, float] = (0.0, 0.0)
    residuals: Residuals = NORMAL
    modelled: bool = False
    lightest: float = -math.inf
    stretch: Stretch | None = None
    follows_true_mass: bool = False
    cone_stretch: ConeStretch | None = None

    def sigma(self, error_proxies: Floats) -> Floats:
        return np.abs(np.exp(error_proxies) - _SOFTENING)

    def log_chance(self, error_proxies: Floats, log_mass: Floats) -> Floats:
        return np.zeros(1)

    def log_detected(self, log_mass: Floats) -> Floats:
        return np.zeros_like(log_mass)

    def classes(self) -> tuple[Floats, Floats]:
        low, high = self.sigma_range
        if low == high:
            return error_proxy_of(np.array([low])), np.ones(1)
        panels = Panels(even_edges(low, high, 0.4), order=8)
        return error_proxy_of(panels.points), panels.weights / (high - low)

    def as_mixture(self) -> "MassErrors":
        """As a fit sees errors that follow the true mass: by their distribution alone."""
        assert self.stretch
        error_proxies, shares = self.classes()
        chances = np.outer(shares, np.ones_like(self.stretch.factor))
        stretch = replace(self.stretch, scales=self.sigma(error_proxies), chances=chances)
        return MassErrors((1.0, 1.0), self.residuals, stretch=stretch)

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        return error_proxy_of(rng.uniform(*self.sigma_range, len(log_mass)))
