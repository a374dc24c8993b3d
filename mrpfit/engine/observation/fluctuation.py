"""Cosmic variance (App. C): a correlated log-normal factor on the expected counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges

# Modes with less than this share of the first one's variance are dropped.
_WEAKEST = 1e-7
_FURTHEST_MODE = 30.0
# In dex: the scale on which real mass functions depart from a form.
_DEVIATION_LENGTH = 0.5


@dataclass(frozen=True)
class Fluctuation:
    """ln factor = basis · modes − variance / 2, for modes that are independent unit normals.

    It has the spread `size` in each mass bin, and between bins the correlation
    exp(−Δ²/2 length²). From one bin's centre to the next it follows its conditional mean, so the
    likelihood stays smooth, and does not change when the bins are made finer. With an `epoch`, it
    acts only at that redshift.
    """

    name: str
    centres: Floats
    size: Callable[[Floats], Floats]
    length: float
    projection: Floats
    ends: tuple[float, float]
    epoch: float | None = None

    @classmethod
    def over(
        cls,
        name: str,
        ends: tuple[float, float],
        size: Callable[[Floats], Floats],
        length: float,
        bin_width: float,
    ) -> "Fluctuation":
        edges = even_edges(*ends, bin_width)
        centres = (edges[:-1] + edges[1:]) / 2
        variances, axes = np.linalg.eigh(_correlation(centres, centres, length))
        kept = np.flatnonzero(variances > _WEAKEST * variances[-1])[::-1]
        # A stored chain must meet the same signs on another machine.
        signs = np.sign(axes[0, kept])
        return cls(
            name, centres, size, length, axes[:, kept] * signs / np.sqrt(variances[kept]), ends
        )

    @cached_property
    def modes(self) -> tuple[Parameter, ...]:
        prior = Prior(-_FURTHEST_MODE, _FURTHEST_MODE, sigma=1)
        return tuple(
            Parameter(f"mode_{self.name}_{n}", f"u_{{{self.name},{n}}}", prior, step=3)
            for n in range(self.projection.shape[1])
        )

    def basis(self, log_mass: Floats) -> Floats:
        """(K, modes). Beyond the ends the factor stays as it is there."""
        within = np.clip(log_mass, *self.ends)
        return self.size(within)[:, None] * (
            _correlation(within, self.centres, self.length) @ self.projection
        )

    def log_factor(self, modes: Floats, log_mass: Floats) -> Floats:
        return log_factor(modes, self.basis(log_mass))


def log_factor(modes: Floats, basis: Floats) -> Floats:
    return modes @ basis.T - (basis**2).sum(axis=1) / 2


def _correlation(first: Floats, second: Floats, length: float) -> Floats:
    return np.exp(-((np.subtract.outer(first, second) / length) ** 2) / 2)


def deviation_of(name: str, tolerance: float, ranges: Sequence[tuple[float, float]]) -> Fluctuation:
    """How the true mass function may depart from the form, over these ranges of log mass."""
    ends = min(low for low, _ in ranges), max(high for _, high in ranges)
    size = partial(np.full_like, fill_value=tolerance)
    return Fluctuation.over(name, ends, size, _DEVIATION_LENGTH, _DEVIATION_LENGTH / 2)
