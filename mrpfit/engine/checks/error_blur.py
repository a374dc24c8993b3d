"""Mass errors, as matrices that turn counts on an even grid of true log mass into observed ones.

With m the true and m′ the observed log mass,

    n(m′ⱼ) = Σᵢ n(mᵢ) p(m′ⱼ | mᵢ),

where p is the distribution of the errors, sampled at whole steps of the grid and scaled to sum to
1. The size of an error is a given σ, times any *stretch*: a factor that depends on true mass, and
in a light cone on distance too. A stretch may be a mixture of several factors, each with a chance.

`scatter.observed_density` gives p as a density between any two sets of masses, at one distance.
The checks of a fitted light cone (`cone_grid`) blur the counts at every distance, and again for
each free parameter. So they share a few matrices, which conserve the counts, among all distances.

The grid has T observed log masses. There are T′ true ones, which go on further at each end. The
counts are at D distances. Log masses are log10, and all is in the working units (see `units`).
For the model of the errors, see "Mass errors" and "Errors that follow flux or distance" in
docs/methods.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.observation.scatter import Scatter, cone_stretch_of, errors_at, stretch_range

# Errors are followed to this many σ, or to the same quantile if they are not normal.
_REACH_SIGMAS = 6
# In dex: they are followed no further than this.
_GREATEST_REACH = 5.0
# The grid of true masses goes on for this many cells past that reach.
_SPARE_CELLS = 3
# In steps of the grid: a narrower error than this is not summed accurately.
_LEAST_ERROR_IN_STEPS = 0.6
# Errors that change with distance are shared between sizes that are this factor apart.
_SIZE_RATIO = 1.2


class _ErrorSize(NamedTuple):
    """One of the few sizes that stand for errors which change with distance.

    Attributes
    ----------
    shares : (D, T′) array
        The share of the objects, at each distance and true mass, that is given this size.
    matrix : (T′, T) array
        p(m′ | m) for errors of this size.
    """

    shares: Floats
    matrix: Floats


def cells_reached(scatter: Scatter, sigma: float, step: float) -> int:
    """Return over how many cells of `step` dex an error can move an object, with some to spare.

    `sigma` is the error in dex before any stretch.
    """
    extremes = np.array([-_REACH_SIGMAS, _REACH_SIGMAS])
    greatest_residual = np.abs(scatter.residuals.at_normal_quantiles(extremes)).max()
    _, greatest_stretch = stretch_range(scatter)
    reach = min(sigma * greatest_stretch * greatest_residual, _GREATEST_REACH)
    return math.ceil(reach / step) + _SPARE_CELLS


@dataclass(frozen=True)
class ErrorBlur:
    """The errors of a class of objects that have the same σ. Calling it blurs counts with them.

    Attributes
    ----------
    scatter : Scatter
        The shape of the errors, and any stretch.
    sigma : float
        The class's error in dex, before any stretch.
    observed_masses : (T,) array
        Evenly spaced log masses.
    n_further : int
        The true masses go on for this many cells past each end of those, so T′ = T + 2 n_further.
        No error moves an object by more cells.
    distances : (D,) array
        The comoving distance of each row of counts, in the working units.
    """

    scatter: Scatter
    sigma: float
    observed_masses: Floats
    n_further: int
    distances: Floats

    @property
    def step(self) -> float:
        """The spacing of the grid, in dex."""
        return float(self.observed_masses[1] - self.observed_masses[0])

    @cached_property
    def true_masses(self) -> Floats:
        """The (T′,) true log masses."""
        cells = np.arange(-self.n_further, len(self.observed_masses) + self.n_further)
        return self.observed_masses[0] + self.step * cells

    def __call__(self, true_counts: Floats) -> Floats:
        """Return the (D or 1, T) counts against observed mass, from (D or 1, T′) true ones.

        One row stands for all distances. Counts per dex stay counts per dex.
        """
        if not cone_stretch_of(self.scatter):
            return true_counts @ self._matrix_at_any_distance
        by_size = [(true_counts * size.shares) @ size.matrix for size in self._sizes]
        return np.sum(by_size, axis=0)

    @cached_property
    def _matrix_at_any_distance(self) -> Floats:
        """The (T′, T) matrix p(m′ | m), for errors that do not depend on distance."""
        if self.scatter.stretch:
            factors, chances = self.scatter.stretch.mixture(self.true_masses)
        else:
            factors = np.ones((1, 1))
            chances = np.ones((1, 1))
        by_factor = chances[..., None] * self._chances_of_moves(self.sigma * factors)
        return self._matrix_of(by_factor.sum(axis=0))

    @cached_property
    def _sizes(self) -> list[_ErrorSize]:
        """A few sizes of error that stand for those at every distance and true mass.

        Each error is shared between the two sizes around it, so that its variance is kept.
        """
        factors, chances = self._mixtures_by_distance()
        sigmas = np.maximum(self.sigma * factors, _LEAST_ERROR_IN_STEPS * self.step)
        n_sizes = 2 + int(math.log(sigmas.max() / sigmas.min(), _SIZE_RATIO))
        shared_sigmas = sigmas.min() * _SIZE_RATIO ** np.arange(n_sizes)
        fractional_indices = np.interp(sigmas**2, shared_sigmas**2, np.arange(n_sizes))

        sizes = []
        for index, sigma in enumerate(shared_sigmas):
            nearness = np.maximum(1 - np.abs(fractional_indices - index), 0)
            shares = (chances * nearness).sum(axis=1)
            matrix = self._matrix_of(self._chances_of_moves(np.array([sigma])))
            sizes.append(_ErrorSize(shares, matrix))
        return sizes

    def _mixtures_by_distance(self) -> tuple[Floats, Floats]:
        """Return the stretch's factors, and their chances. Both are (D, n_factors, T′)."""
        stretches = [errors_at(self.scatter, distance).stretch for distance in self.distances]
        mixtures = [stretch.mixture(self.true_masses) for stretch in stretches if stretch]
        factors, chances = zip(*mixtures, strict=True)
        return np.array(factors), np.array(chances)

    def _chances_of_moves(self, sigmas: Floats) -> Floats:
        """Return the (..., 2 n_further + 1) chance of each move by a whole number of cells.

        The (...) `sigmas` are in dex. The moves run from −n_further to n_further.
        """
        moves = np.arange(-self.n_further, self.n_further + 1)
        sigmas_in_steps = np.maximum(sigmas / self.step, _LEAST_ERROR_IN_STEPS)
        weights = exp_or_zero(self.scatter.residuals.ln_pdf(moves / sigmas_in_steps[..., None]))
        return weights / weights.sum(axis=-1, keepdims=True)

    def _matrix_of(self, chances_of_moves: Floats) -> Floats:
        """Return the (T′, T) matrix p(m′ | m), from the (T′ or 1, 2 n_further + 1) chances."""
        n_true = len(self.true_masses)
        margin = 2 * self.n_further
        # Row i holds its moves from column i on. The margins take what lands off the grid.
        padded = np.zeros((n_true, n_true + margin))
        columns = np.arange(n_true)[:, None] + np.arange(margin + 1)
        np.put_along_axis(padded, columns, chances_of_moves, axis=1)
        return padded[:, margin : margin + len(self.observed_masses)]
