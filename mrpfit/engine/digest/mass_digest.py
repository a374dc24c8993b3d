"""The digest of masses: three moments in each of a few thousand cells of log mass.

A cell is about 0.001 dex wide. It keeps Σ1, Σd and Σd² over its haloes, where d is log10 mass above
the cell's lower edge. These are plain sums, so the digests of separate blocks and files add. They
give the sum over the haloes of any smooth function of mass, to second order within each cell. See
"The digest" in docs/methods.md.

Log masses are log10 of the mass in the working units: Msun/h, or Msun under `units: physical`.
*Stored* values are masses, or their logarithms, as the file holds them.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mrpfit.engine.digest.cells import CELL_BITS, CELLS_PER_DEX, CellMoments
from mrpfit.engine.digest.fine_bins import (
    MOST_ROWS,
    moments_of_linear_masses,
    moments_of_log_masses,
)
from mrpfit.engine.numerics.arrays import Floats, Integers

# A cell whose log masses spread less than this, in dex, holds one mass. Even equal masses show some
# spread, since they are first counted in bins 1/32 of a cell wide (see `fine_bins.py`).
TIED_SPREAD = 4e-5

# The layout of a float64, and the greatest power of ten that it holds.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_GREATEST_POWER_OF_TEN = 308
# A linear mass's cell is its bits without the last few, counted from the cell of a mass of 1.
_BITS_BELOW_CELL = _MANTISSA_BITS - CELL_BITS
_CELL_OF_ONE = _EXPONENT_BIAS << CELL_BITS


@dataclass(frozen=True)
class MassScale:
    """The map from a column's stored values to log masses, and to the digest's cells.

    Attributes
    ----------
    shift : float
        log10 of the column's unit of mass, in the working units.
    log : bool
        Whether the column holds log10 of the masses.
    """

    shift: float = 0.0
    log: bool = False

    def log_mass(self, stored: np.ndarray | float) -> Floats:
        """Return the log masses of stored values."""
        values = np.asarray(stored, dtype=float)
        if self.log:
            return values + self.shift
        return np.log10(values) + self.shift

    def stored(self, log_mass: float) -> float:
        """Return the value that the column would hold for a log mass."""
        in_column_unit = log_mass - self.shift
        if self.log:
            return in_column_unit
        return 10 ** min(in_column_unit, _GREATEST_POWER_OF_TEN)

    def cell(self, stored: np.ndarray) -> Integers:
        """Return the number of the cell that holds each stored value."""
        values = np.asarray(stored, dtype=float)
        if self.log:
            return np.floor(values * CELLS_PER_DEX).astype(np.int64)
        return (values.view(np.int64) >> _BITS_BELOW_CELL) - _CELL_OF_ONE

    def cell_of_log_mass(self, log_masses: Floats) -> Integers:
        """Return the number of the cell that holds each of a few log masses."""
        return self.cell(np.array([self.stored(log_mass) for log_mass in log_masses]))

    def edge(self, cell: Integers) -> Floats:
        """Return the log mass at which each cell starts."""
        if self.log:
            return cell / CELLS_PER_DEX + self.shift
        bits = (cell + _CELL_OF_ONE) << _BITS_BELOW_CELL
        return self.log_mass(bits.view(float))


@dataclass(frozen=True)
class MassDigest:
    """The masses of any number of haloes, as moments in cells. `MassDigest(scale)` is empty.

    Attributes
    ----------
    scale : MassScale
        It says where each cell lies.
    cells : (n_cells,) array
        The numbers of the occupied cells, in rising order.
    moments : (3, n_cells) array
        Σ1, Σd and Σd², with d in dex.
    lightest, heaviest : float
        The log masses of those two haloes.
    """

    scale: MassScale
    cells: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    moments: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    lightest: float = math.inf
    heaviest: float = -math.inf

    @classmethod
    def of(cls, stored: np.ndarray, scale: MassScale, counts: Floats | None = None) -> "MassDigest":
        """Return the digest of one block of masses.

        Parameters
        ----------
        stored : (n,) array of float32 or float64
            Valid masses as the file holds them, in native byte order.
        scale : MassScale
            Their map to log mass.
        counts : (n,) array, optional
            How many haloes each row stands for. The default is one.
        """
        if not len(stored):
            return cls(scale)
        if len(stored) > MOST_ROWS and counts is None:
            return cls.of(stored[:MOST_ROWS], scale) + cls.of(stored[MOST_ROWS:], scale)

        ends = np.array([stored.min(), stored.max()], dtype=stored.dtype)
        if counts is not None:
            parts = _moments_of_rows(stored, scale, counts)
        elif scale.log:
            parts = moments_of_log_masses(stored, ends)
        else:
            parts = moments_of_linear_masses(np.ascontiguousarray(stored), ends)
        cells, moments = parts.summed_by_cell()
        lightest, heaviest = scale.log_mass(ends)
        return cls(scale, cells, moments, float(lightest), float(heaviest))

    def __add__(self, other: "MassDigest") -> "MassDigest":
        cells, moments = self._cell_moments.merged_with(other._cell_moments)
        lightest = min(self.lightest, other.lightest)
        heaviest = max(self.heaviest, other.heaviest)
        return MassDigest(self.scale, cells, moments, lightest, heaviest)

    def reweighted(self, factors: Floats | float) -> "MassDigest":
        """Return the digest with each cell's haloes counted `factors` times.

        There is one factor, or one for each cell. `lightest` and `heaviest` stay as they are.
        """
        cells, moments = self._cell_moments.times(factors)
        return MassDigest(self.scale, cells, moments, self.lightest, self.heaviest)

    def within(self, cells: Integers) -> "MassDigest":
        """Return the digest of these cells alone.

        If the lightest or the heaviest halo is lost, the new one is estimated from the moments.
        """
        keep = np.isin(self.cells, cells)
        if not keep.any():
            return MassDigest(self.scale)
        kept = MassDigest(self.scale, self.cells[keep], self.moments[:, keep])
        log_masses, _ = kept.points()
        lightest = self.lightest if keep[0] else float(log_masses.min())
        heaviest = self.heaviest if keep[-1] else float(log_masses.max())
        return MassDigest(self.scale, kept.cells, kept.moments, lightest, heaviest)

    @property
    def counts(self) -> Floats:
        """The number of haloes in each cell."""
        return self.moments[0]

    @property
    def n_halos(self) -> int:
        return round(self.counts.sum())

    @property
    def means(self) -> Floats:
        """The mean log mass in each cell."""
        return self.scale.edge(self.cells) + self.moments[1] / self.counts

    @property
    def spreads(self) -> Floats:
        """The standard deviation of log mass in each cell, in dex."""
        _, mean, mean_square = self.moments / self.counts
        return np.sqrt(np.maximum(mean_square - mean**2, 0))

    def holds_one_mass(self, fewest: int) -> np.ndarray:
        """Return which cells hold at least so many haloes, and all of the same mass."""
        return (self.spreads < TIED_SPREAD) & (self.counts >= fewest)

    def points(self) -> tuple[Floats, Floats]:
        """Return log masses and their weights, both (2 n_cells,), that have the digest's moments.

        Half of each cell's haloes are put one standard deviation below its mean, and half above.
        """
        means = self.means
        spreads = self.spreads
        log_masses = np.concatenate([means - spreads, means + spreads])
        return log_masses, np.tile(self.counts / 2, 2)

    @property
    def _cell_moments(self) -> CellMoments:
        return CellMoments(self.cells, self.moments)


def _moments_of_rows(stored: np.ndarray, scale: MassScale, counts: Floats) -> CellMoments:
    """Return each row's cell and moments, where a row stands for `counts` haloes of one mass."""
    cells = scale.cell(stored)
    first = cells.min()
    edges = scale.edge(np.arange(first, cells.max() + 1))
    above_edge = scale.log_mass(stored) - edges.take(cells - first)

    moments = np.empty((3, len(stored)))
    moments[0] = counts
    np.multiply(moments[0], above_edge, out=moments[1])
    np.multiply(moments[1], above_edge, out=moments[2])
    return CellMoments(cells, moments)
