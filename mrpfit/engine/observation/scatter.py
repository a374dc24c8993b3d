"""How an observed log mass scatters about the true one (Murray et al. 2018, §3).

A halo of true log10 mass m is observed at

    m′ = m + σ(t) · s(m) · x.

- t is the halo's *error proxy*, the observable that sets its error σ in dex. It is ln(σ + 0.01) for
  `MassErrors`, and ln of the number of members for groups.
- s is the *stretch*, a factor that depends on true mass. It is 1 unless the errors have a trend. It
  may be a *mixture*, in which each halo has one of several factors s_q(m), with the chance c_q(m).
- x is the *residual*, usually a unit normal.

`Scatter` is what the likelihoods and the mocks need to know of this.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.residuals import NORMAL, Residuals
from mrpfit.engine.observation.stretch import ConeStretch, Stretch

# An error that varies with mass, flux or distance counts as at least this, in dex.
LEAST_ERROR = 0.01
# In dex. It is added to σ in the error proxy, so that an error of zero has a logarithm.
_SOFTENING = 0.01
# The quadrature over a range of errors has panels this wide in dex, with this many nodes.
_SIGMA_PANEL_WIDTH = 0.4
_SIGMA_NODES = 8


class Scatter(Protocol):
    """A kind of mass error: the σ of each error proxy t, and how t is distributed."""

    @property
    def residuals(self) -> Residuals:
        """The distribution of the residual x."""

    @property
    def modelled(self) -> bool:
        """Whether the model predicts the error proxies, rather than taking them as given."""

    @property
    def stretch(self) -> Stretch | None:
        """The factor s(m) that multiplies `sigma` at each true mass, or None if it is 1."""

    @property
    def lightest(self) -> float:
        """The true log mass below which no halo is seen, which may be −∞."""

    @property
    def sigma_range(self) -> tuple[float, float]:
        """The least and the greatest σ among all haloes, in dex, before any stretch."""

    def sigma(self, error_proxies: Floats) -> Floats:
        """Return σ(t) in dex, before any stretch."""

    def ln_probability(self, error_proxies: Floats, log_mass: Floats) -> Floats:
        """Return ln P(t | m), or zero if t does not depend on the true mass m.

        The arguments broadcast, and the result broadcasts against them.
        """

    def ln_detected(self, log_mass: Floats) -> Floats:
        """Return ln of the chance that a halo of each true mass has a t that is kept."""

    def classes(self) -> tuple[Floats, Floats]:
        """Return error proxies and weights: a quadrature over every t that the catalogue keeps.

        A class's share of the haloes of true mass m is its weight times exp(`ln_probability`).
        """

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        """Return a random error proxy for each true log mass, given that the halo is kept."""


def error_proxy_of(sigma: Floats) -> Floats:
    """Return the error proxy t = ln(σ + 0.01) of errors in dex.

    The likelihood is smooth in t, from no error to several dex.
    """
    return np.log(sigma + _SOFTENING)


@dataclass(frozen=True)
class MassErrors:
    """The `Scatter` of haloes whose error proxy is their error itself, as ln(σ + 0.01).

    Attributes
    ----------
    sigma_range : (float, float)
        Among all haloes, σ is spread evenly over this range in dex, before any stretch. A catalogue
        that lists each halo's error needs no range.
    follows_true_mass : bool
        What a mock lists under a stretch: the true error σ s(m) if this is set, and otherwise the
        formula at the observed mass, σ s(m′).
    cone_stretch : ConeStretch or None
        It is given if the errors follow flux or distance. `stretch` is then only its average over
        the cone, and `errors_at` gives the exact one at each distance.
    """

    sigma_range: tuple[float, float] = (0.0, 0.0)
    residuals: Residuals = NORMAL
    modelled: bool = False
    lightest: float = -math.inf
    stretch: Stretch | None = None
    follows_true_mass: bool = False
    cone_stretch: ConeStretch | None = None

    @classmethod
    def from_stretch(
        cls, stretch: Stretch, residuals: Residuals, cone_stretch: ConeStretch | None = None
    ) -> "MassErrors":
        """Return errors with σ = 1, so that the stretch is the whole error in dex."""
        return cls((1.0, 1.0), residuals, stretch=stretch, cone_stretch=cone_stretch)

    def sigma(self, error_proxies: Floats) -> Floats:
        return np.abs(np.exp(error_proxies) - _SOFTENING)

    def ln_probability(self, error_proxies: Floats, log_mass: Floats) -> Floats:
        return np.zeros(1)

    def ln_detected(self, log_mass: Floats) -> Floats:
        return np.zeros_like(log_mass)

    def classes(self) -> tuple[Floats, Floats]:
        """Return the proxies of a quadrature over `sigma_range`, and weights that sum to 1."""
        low, high = self.sigma_range
        if low == high:
            return error_proxy_of(np.array([low])), np.ones(1)
        panels = Panels(even_edges(low, high, _SIGMA_PANEL_WIDTH), order=_SIGMA_NODES)
        return error_proxy_of(panels.points), panels.weights / (high - low)

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        return error_proxy_of(rng.uniform(*self.sigma_range, len(log_mass)))

    def as_mixture(self) -> "MassErrors":
        """Return the same errors, with the range of σ moved into the stretch as a mixture.

        That is how a fit sees errors that follow the true mass: by their distribution alone, and
        not halo by halo.
        """
        assert self.stretch
        error_proxies, shares = self.classes()
        mixed = self.stretch.with_mixture(self.sigma(error_proxies), shares)
        return MassErrors.from_stretch(mixed, self.residuals)


def cone_stretch_of(scatter: Scatter | None) -> ConeStretch | None:
    """Return how the errors follow flux or distance, or None if they do not."""
    return scatter.cone_stretch if isinstance(scatter, MassErrors) else None


def stretch_range(scatter: Scatter) -> Floats:
    """Return the least and the greatest stretch at any mass or distance, as a (2,) array."""
    # A stretch is a tabulated factor against m, times one of its mixture's `scales`. A cone's is
    # tabulated against the *height* m − baseline(r) instead, where the baseline is a log mass such
    # as the flux limit at the distance r. It has a further factor against r alone.
    cone_stretch = cone_stretch_of(scatter)
    if cone_stretch:
        by_height = cone_stretch.by_height
        tables = [by_height.factor, by_height.scales, cone_stretch.by_distance]
    elif scatter.stretch:
        tables = [scatter.stretch.factor, scatter.stretch.scales]
    else:
        return np.ones(2)
    return np.prod([[table.min(), table.max()] for table in tables], axis=0)


def errors_at(scatter: Scatter, distance: float) -> Scatter:
    """Return the errors of the objects at one comoving distance, given in Mpc/h or Mpc.

    Errors that follow flux or distance become ones with a `stretch` against true log mass alone.
    Others are returned as they are.
    """
    if isinstance(scatter, MassErrors) and scatter.cone_stretch:
        return replace(scatter, stretch=scatter.cone_stretch.at(distance), cone_stretch=None)
    return scatter


def observed_density(
    scatter: Scatter, sigma: float, observed: Floats, true: Floats, least_error: float
) -> Floats:
    """Return the density per dex of each observed log mass, given each true one.

    With g the residuals' density, and q running over the mixture of stretches at m,

        p(m′ | m) = Σ_q c_q(m) · g((m′ − m)/σ_q) / σ_q,   σ_q = σ s_q(m).

    Parameters
    ----------
    sigma : float
        The error in dex, before any stretch.
    observed : (J,) array
    true : (K,) array
    least_error : float
        No σ_q is taken as less than this, in dex.

    Returns
    -------
    (J, K) array
    """
    stretch = scatter.stretch or Stretch(log_mass=np.zeros(1), factor=np.ones(1))
    offsets = observed[:, None] - true
    density = np.zeros(offsets.shape)
    for factors, chances in zip(*stretch.mixture(true), strict=True):
        sigmas = np.maximum(sigma * factors, least_error)
        density += chances / sigmas * exp_or_zero(scatter.residuals.ln_pdf(offsets / sigmas))
    return density
