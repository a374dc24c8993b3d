"""Tables of how the mass errors change with true mass, and in a light cone with distance.

A *stretch* is a factor that multiplies each halo's error σ. Where the errors are a fitted trend or
a formula, σ itself is set to 1, and the stretch is the whole error in dex. See "Errors that depend
on mass" and "Errors that follow flux or distance" in docs/methods.md.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# A factor is kept above zero, so that it has a logarithm.
_LEAST_FACTOR = 1e-9


class Mixture(NamedTuple):
    """The Q factors that a halo at each of K true masses may have, and their chances.

    Both are (Q, K) arrays. The chances at one mass sum to 1.
    """

    factors: Floats
    chances: Floats


@dataclass(frozen=True)
class Stretch:
    """A factor on the errors against true log10 mass m.

    The errors at one mass may be a mixture of Q sizes: a halo has the factor

        scales[q] · factor(m),   with the chance chances[q](m).

    Both tables are linear between their rows, and constant beyond them.

    Attributes
    ----------
    log_mass, factor : (n_rows,) arrays
        The masses rise.
    scales : (Q,) array
    chances : (Q, n_rows) array or None
        None if there is only one scale.
    """

    log_mass: Floats
    factor: Floats
    scales: Floats = field(default_factory=lambda: np.ones(1))
    chances: Floats | None = None

    def __call__(self, log_mass: Floats) -> Floats:
        """Return factor(m), before any of the `scales`, in the shape of `log_mass`."""
        return np.maximum(np.interp(log_mass, self.log_mass, self.factor), _LEAST_FACTOR)

    def with_mixture(self, scales: Floats, shares: Floats) -> "Stretch":
        """Return this table with (Q,) scales, whose (Q,) chances are the same at every mass."""
        chances = np.outer(shares, np.ones(len(self.factor)))
        return replace(self, scales=scales, chances=chances)

    def mixture(self, log_mass: Floats) -> Mixture:
        """Return the factors and their chances at (K,) true log masses."""
        factors = np.outer(self.scales, self(log_mass))
        if self.chances is None:
            return Mixture(factors, np.ones_like(factors))
        chances = np.array([np.interp(log_mass, self.log_mass, row) for row in self.chances])
        return Mixture(factors, chances)

    def rms(self, log_mass: Floats) -> Floats:
        """Return the root mean square of the mixture's factors at (K,) true log masses."""
        factors, chances = self.mixture(log_mass)
        return np.sqrt((chances * factors**2).sum(axis=0))

    def ln_factor_moments(self, log_mass: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of ln factor, at (K,) true log masses."""
        factors, chances = self.mixture(log_mass)
        ln_factors = np.log(factors)
        mean = (chances * ln_factors).sum(axis=0)
        variance = (chances * (ln_factors - mean) ** 2).sum(axis=0)
        return mean, variance


@dataclass(frozen=True)
class ConeStretch:
    """A factor on the errors against true log10 mass m and comoving distance r, in a light cone.

        factor = by_height(h) · by_distance(r),   h = m − baseline(r)

    If the baseline is a flux limit, the *height* h is log10 of the flux over that limit. Distances
    are in the working unit.

    Attributes
    ----------
    by_height : Stretch
        Its `log_mass` holds heights.
    ln_distance : (n_rows,) array
        The rising ln r at which the next two are tabulated.
    baseline, by_distance : (n_rows,) arrays
        Both are linear in ln r between the rows, and constant beyond them.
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
        """Return the log mass of zero height at each distance."""
        return np.interp(np.log(distance), self.ln_distance, self.baseline)

    def distance_factor(self, distance: Floats | float) -> Floats:
        """Return by_distance(r) at each distance."""
        return np.interp(np.log(distance), self.ln_distance, self.by_distance)

    def at(self, distance: float) -> Stretch:
        """Return the factor against true log mass at one distance."""
        return replace(
            self.by_height,
            log_mass=self.by_height.log_mass + self.baseline_at(distance),
            factor=self.by_height.factor * self.distance_factor(distance),
        )
