"""Likelihoods of published tables: densities averaged over bins, and counts in bins."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.likelihood.terms import ScatteredTerm
from mrpfit.engine.numerics.arrays import Floats, densities, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.quadrature import Panels, mass_panels

_ORDER, _PIECE, _ROWS_AT_ONCE = 5, 0.1, 64
# Errors below this, in dex, blur an edge too sharply for even panels.
_NARROW = 0.05


@dataclass(frozen=True)
class Bins:
    """Ranges of log mass, each at its own redshift. One of no width is a point."""

    lower: Floats
    upper: Floats
    z: Floats

    def __getitem__(self, chosen: np.ndarray) -> "Bins":
        return Bins(self.lower[chosen], self.upper[chosen], self.z[chosen])

    @property
    def centres(self) -> Floats:
        return np.where(np.isfinite(self.upper), (self.lower + self.upper) / 2, self.lower)

    @property
    def widths(self) -> Floats:
        return self.upper - self.lower


@dataclass(frozen=True)
class BinSums:
    """`rows` turns dn/dlog10 M at `points` and `z` into one number for each bin."""

    points: Floats
    z: Floats
    rows: BlockRows

    @classmethod
    def of(
        cls, bins: Bins, scales: Floats, breaks: Sequence[float] = (), sigmas: Floats | None = None
    ) -> "BinSums":
        """Each bin's integral times its scale, after any normal errors in dex."""
        points: list[Floats] = []
        redshifts, parts, size = [], [], 0
        for run in np.split(np.arange(len(scales)), np.flatnonzero(np.diff(bins.z)) + 1):
            own, errors = bins[run], None if sigmas is None else sigmas[run]
            at, weights = _quadrature(own, breaks, errors)
            for start in range(0, len(run), _ROWS_AT_ONCE):
                part = slice(start, start + _ROWS_AT_ONCE)
                low, high = own.lower[part, None], own.upper[part, None]
                if errors is None:
                    shares = np.where(low == high, at == low, ((at > low) & (at < high)) * weights)
                else:
                    widths = np.maximum(errors[part, None], 1e-9)
                    # The upper tail keeps its digits for the many light haloes far below a bin.
                    shares = weights * (
                        scipy.special.ndtr((at - low) / widths)
                        - scipy.special.ndtr((at - high) / widths)
                    )
                parts += BlockRows.of([(size, shares * scales[run[part], None])], 0).parts
            points.append(at)
            redshifts.append(np.full(len(at), own.z[0]))
            size += len(at)
        return cls(np.concatenate(points), np.concatenate(redshifts), BlockRows.of(parts, size))

    def __call__(self, model: Callable[[Floats, Floats], Floats]) -> Floats:
        return self.rows.times(densities(model(self.points, self.z)))


def _quadrature(
    bins: Bins, breaks: Sequence[float], sigmas: Floats | None
) -> tuple[Floats, Floats]:
    edges = np.unique(np.r_[bins.lower, bins.upper].round(9))
    edges = edges[np.isfinite(edges)]
    at_points = np.unique(bins.lower[bins.widths == 0])
    if not bins.widths.any():
        return at_points, 0 * at_points
    reach = 0.0 if sigmas is None else float(sigmas.max())
    width = _PIECE if sigmas is None else float(np.clip(2 * sigmas.min(), 2 * _NARROW, _PIECE))
    low, top = edges[0] - 8 * reach, edges[-1] + 6 * reach
    panels = mass_panels(low, top, max(top, bins.upper.max()), width)
    if sigmas is not None:
        near = np.outer(np.unique(sigmas[sigmas < _NARROW].round(3)), [-6, -3, -1.5, 0, 1.5, 3, 6])
        edges = np.add.outer(edges, near.ravel()).ravel()
    panels = Panels(panels.edges, _ORDER).split_at([*edges, *breaks])
    return np.r_[panels.points, at_points], np.r_[panels.weights, 0 * at_points]


def count_term(sums: BinSums, counts: Floats) -> ScatteredTerm:
    """ln L = Σ [n ln μ − μ − ln n!], in which empty bins count."""
    filled, start = [], 0
    for first, rows in sums.rows.parts:
        filled.append((first, rows[counts[start : start + len(rows)] > 0]))
        start += len(rows)
    exposure = sums.rows.transposed_times(np.ones((1, len(counts))))
    constant = -sum(math.lgamma(each + 1) for each in counts)
    rows_filled = BlockRows.of(filled, len(sums.points))
    return ScatteredTerm(
        sums.points, rows_filled, counts[counts > 0], exposure, counts.sum(keepdims=True), constant
    )


@dataclass(frozen=True)
class TableTerm:
    """ln L = −χ²/2, for sums over bins or their logarithms.

    Attributes
    ----------
    precision : ndarray
        The inverse of each variance, or of the covariance matrix.
    sides : ndarray
        1 for an upper limit, which only a higher model contradicts; −1 for a lower one; else 0.
    """

    sums: BinSums
    observed: Floats
    precision: Floats
    sides: Floats
    linear: bool = False
    constant: float = 0.0

    @property
    def points(self) -> Floats:
        return self.sums.points

    def misses(self, totals: Floats) -> tuple[Floats, Floats]:
        """Data less model, and that times the precision."""
        misses = self.observed - (totals if self.linear else np.log(totals))
        misses = np.where(misses * self.sides > 0, 0, misses)
        return (
            misses,
            misses @ self.precision if self.precision.ndim == 2 else misses * self.precision,
        )

    def value(self, ell: Floats) -> Floats:
        misses, pulls = self.misses(self.sums.rows.times(densities(ell)))
        return self.constant - (misses * pulls).sum(axis=-1) / 2

    def gradient(self, ell: Floats) -> Floats:
        density = densities(ell)
        totals = self.sums.rows.times(density)
        return density * self.sums.rows.transposed_times(
            self.misses(totals)[1] / (1 if self.linear else totals)
        )

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        density, pull = densities(ell), self.gradient(ell)
        totals = self.sums.rows.times(density)
        moves, (misses, pulls) = self.sums.rows.times(jacobian.T * density).T, self.misses(totals)
        curvature = weighted_gram(jacobian, pull)
        if not self.linear:
            moves = moves / totals[:, None]
            curvature -= weighted_gram(moves, pulls)
        if self.precision.ndim == 2:
            return pull, curvature - moves.T @ self.precision @ moves
        return pull, curvature - weighted_gram(
            moves, self.precision * ((misses != 0) | (self.sides == 0))
        )
