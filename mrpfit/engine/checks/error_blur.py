"""Mass errors, as sums that turn counts on an even grid of true log mass into observed ones."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.observation.scatter import Scatter, cone_stretch_of, errors_at, stretch_range

# Errors are followed to this many σ, and no further than this many dex.
_REACH = 6
_FURTHEST = 5.0
_SPARE_CELLS = 3
# A narrower bell curve than this share of a step is not summed accurately.
_LEAST_ERROR = 0.6
# Errors that change with distance are shared between sizes that are this factor apart.
_SIZE_RATIO = 1.2


@dataclass(frozen=True)
class ErrorBlur:
    """The errors of one class of objects, whose size before any stretch is `sigma` dex.

    The true log masses are the T evenly spaced `observed` ones, with `n_further` more at each end.
    `distances` are those of the K rows of counts.
    """

    scatter: Scatter
    sigma: float
    observed: Floats
    n_further: int
    distances: Floats

    @staticmethod
    def cells_reached(scatter: Scatter, sigma: float, step: float) -> int:
        """Return over how many steps of log mass errors of this size can move an object."""
        residual = np.abs(scatter.residuals.matching(np.array([-_REACH, _REACH]))).max()
        reach = min(sigma * stretch_range(scatter)[1] * residual, _FURTHEST)
        return math.ceil(reach / step) + _SPARE_CELLS

    @property
    def step(self) -> float:
        return float(self.observed[1] - self.observed[0])

    @cached_property
    def true_masses(self) -> Floats:
        cells = np.arange(-self.n_further, len(self.observed) + self.n_further)
        return self.observed[0] + self.step * cells

    def __call__(self, true: Floats) -> Floats:
        """Return the (K or 1, T) observed counts, from (K or 1, T′) true ones."""
        if not cone_stretch_of(self.scatter):
            return true @ self._matrix
        return np.sum([(true * chances) @ matrix for chances, matrix in self._sizes], axis=0)

    @cached_property
    def _matrix(self) -> Floats:
        """The (T′, T) chance that each true mass is seen in each cell, at any distance."""
        factors, chances = np.ones((2, 1, 1))
        if self.scatter.stretch:
            factors, chances = self.scatter.stretch.mixture(self.true_masses)
        return self._spread((chances[..., None] * self._bells(self.sigma * factors)).sum(axis=0))

    @cached_property
    def _sizes(self) -> list[tuple[Floats, Floats]]:
        """For each of a few sizes of error, its (K, T′) chance and its (T′, T) matrix.

        Each error is shared between the two sizes around it, so that its variance is kept.
        """
        stretches = [errors_at(self.scatter, distance).stretch for distance in self.distances]
        mixtures = [stretch.mixture(self.true_masses) for stretch in stretches if stretch]
        factors, chances = np.moveaxis(np.array(mixtures), 1, 0)
        sigmas = np.maximum(self.sigma * factors, _LEAST_ERROR * self.step)
        n_sizes = 2 + int(math.log(sigmas.max() / sigmas.min(), _SIZE_RATIO))
        sizes = sigmas.min() * _SIZE_RATIO ** np.arange(n_sizes)
        places = np.interp(sigmas**2, sizes**2, np.arange(n_sizes))
        return [
            (
                (chances * np.maximum(1 - np.abs(places - place), 0)).sum(axis=1),
                self._spread(self._bells(np.array([size]))),
            )
            for place, size in enumerate(sizes)
        ]

    def _bells(self, sigmas: Floats) -> Floats:
        """Return, on one more axis, the chance of each move of up to `n_further` cells."""
        moves = np.arange(-self.n_further, self.n_further + 1)
        in_steps = np.maximum(sigmas / self.step, _LEAST_ERROR)
        bells = densities(self.scatter.residuals.log_pdf(moves / in_steps[..., None]))
        return bells / bells.sum(axis=-1, keepdims=True)

    def _spread(self, bells: Floats) -> Floats:
        """Return the (T′, T) matrix whose row i holds the (T′ or 1, moves) `bells` about mass i."""
        n_true, width = len(self.true_masses), 2 * self.n_further
        padded = np.zeros((n_true, n_true + width))
        np.put_along_axis(padded, np.arange(n_true)[:, None] + np.arange(width + 1), bells, axis=1)
        return padded[:, width : width + len(self.observed)]
