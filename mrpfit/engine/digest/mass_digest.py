"""The digest: any number of masses, reduced to three moments in each of a few thousand cells.

The moments are plain sums, so digests of separate blocks and files add.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mrpfit.engine.numerics.arrays import LN10, Floats, Integers

# A float's exponent and top mantissa bits are a logarithmic cell, about 0.001 dex wide.
_CELL_BITS = 8
_CELLS_PER_DEX = 1024
# The fast pass counts in finer bins, in which ln M is as good as linear in M.
_FINE_BITS = 13
# One int64 holds a fine bin's count, above the sum of its haloes' remaining mantissa bits.
_COUNT_SHIFT = 40
_MOST_REST_BITS = 18
_MOST_ROWS = 1 << (_COUNT_SHIFT - _MOST_REST_BITS)
_CACHED_ROWS = 1 << 15
# A cell whose log masses spread less than this holds one mass, blurred by its fine bin.
TIED_SPREAD = 4e-5


@dataclass(frozen=True)
class MassScale:
    """How a column's stored values map to log mass in the working units, and to cells."""

    shift: float = 0.0
    log: bool = False

    def log_mass(self, stored: np.ndarray | float) -> Floats:
        values = np.asarray(stored, dtype=float)
        return (values if self.log else np.log10(values)) + self.shift

    def stored(self, log_mass: float) -> float:
        return log_mass - self.shift if self.log else 10 ** min(log_mass - self.shift, 308)

    def cell(self, stored: np.ndarray) -> Integers:
        values = np.asarray(stored, dtype=float)
        if self.log:
            return np.floor(values * _CELLS_PER_DEX).astype(np.int64)
        return (values.view(np.int64) >> (52 - _CELL_BITS)) - (1023 << _CELL_BITS)

    def edge(self, cell: Integers) -> Floats:
        """The log mass at which each cell starts."""
        if self.log:
            return cell / _CELLS_PER_DEX + self.shift
        return self.log_mass(((cell + (1023 << _CELL_BITS)) << (52 - _CELL_BITS)).view(float))


def sum_by_cell(cells: Integers, moments: Floats) -> tuple[Integers, Floats]:
    """The distinct cells, in order, and the sum of each row of `moments` over each."""
    if not len(cells):
        return cells, moments
    first = cells.min()
    if cells.max() - first > 1 << 20:
        distinct, index = np.unique(cells, return_inverse=True)
    else:
        index = cells - first
        distinct = np.arange(first, cells.max() + 1)
    sums = np.array([np.bincount(index, row, len(distinct)) for row in moments])
    occupied = sums[0] > 0
    return distinct[occupied], sums[:, occupied]


@dataclass(frozen=True)
class MassDigest:
    """For each occupied cell Σ1, Σd and Σd², where d is log mass above the cell's edge."""

    scale: MassScale
    cells: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    moments: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    lightest: float = math.inf
    heaviest: float = -math.inf

    @classmethod
    def of(cls, stored: np.ndarray, scale: MassScale, counts: Floats | None = None) -> "MassDigest":
        """Digest one block of masses.

        Parameters
        ----------
        stored : ndarray of float32 or float64
            Valid masses as the file holds them, in native byte order.
        scale : MassScale
            Their map to log10 mass in the working units.
        counts : ndarray, optional
            How many haloes each row stands for.

        Returns
        -------
        MassDigest
        """
        if not len(stored):
            return cls(scale)
        if len(stored) > _MOST_ROWS and counts is None:
            return cls.of(stored[:_MOST_ROWS], scale) + cls.of(stored[_MOST_ROWS:], scale)
        ends = np.array([stored.min(), stored.max()], dtype=stored.dtype)
        if counts is None and not scale.log:
            cells, moments = _moments_from_bits(np.ascontiguousarray(stored), ends)
        elif counts is None:
            cells, moments = _moments_of_logs(stored, ends)
        else:
            cells = scale.cell(stored)
            first = cells.min()
            edges = scale.edge(np.arange(first, cells.max() + 1))
            moments = np.empty((3, len(stored)))
            moments[0] = counts
            offsets = scale.log_mass(stored) - edges.take(cells - first)
            np.multiply(moments[0], offsets, out=moments[1])
            np.multiply(moments[1], offsets, out=moments[2])
        lightest, heaviest = scale.log_mass(ends)
        return cls(scale, *sum_by_cell(cells, moments), float(lightest), float(heaviest))

    def __add__(self, other: "MassDigest") -> "MassDigest":
        cells, moments = sum_by_cell(
            np.r_[self.cells, other.cells], np.hstack([self.moments, other.moments])
        )
        ends = min(self.lightest, other.lightest), max(self.heaviest, other.heaviest)
        return MassDigest(self.scale, cells, moments, *ends)

    def reweighted(self, factors: Floats | float) -> "MassDigest":
        """With each cell's haloes counted this many times."""
        moments = self.moments * factors
        return replace(self, cells=self.cells[moments[0] != 0], moments=moments[:, moments[0] != 0])

    def within(self, cells: Integers) -> "MassDigest":
        """Only these cells. An end that is lost with the others is estimated from those left."""
        keep = np.isin(self.cells, cells)
        if not keep.any():
            return MassDigest(self.scale)
        kept = MassDigest(self.scale, self.cells[keep], self.moments[:, keep])
        points = kept.points()[0]
        lightest = self.lightest if keep[0] else float(points.min())
        return replace(
            kept, lightest=lightest, heaviest=self.heaviest if keep[-1] else float(points.max())
        )

    @property
    def counts(self) -> Floats:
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
        """The standard deviation of log mass in each cell."""
        _, first, second = self.moments / self.counts
        return np.sqrt(np.maximum(second - first**2, 0))

    def holds_one_mass(self, fewest: int) -> np.ndarray:
        """Return which cells hold at least so many haloes, and all of the same mass."""
        return (self.spreads < TIED_SPREAD) & (self.counts >= fewest)

    def points(self) -> tuple[Floats, Floats]:
        """Log masses and weights, two to a cell, that have the cell's three moments."""
        means, spreads = self.means, self.spreads
        return np.r_[means - spreads, means + spreads], np.tile(self.counts / 2, 2)


def _moments_from_bits(masses: np.ndarray, ends: np.ndarray) -> tuple[Integers, Floats]:
    """Moments of fine bins and the cell of each, with no logarithm taken per halo."""
    integer = np.dtype(f"i{masses.itemsize}")
    info = np.finfo(masses.dtype)
    below_fine = info.nmant - _FINE_BITS
    rest_bits = min(below_fine, _MOST_REST_BITS)
    dropped = below_fine - rest_bits
    first, last = (int(bits) >> below_fine for bits in ends.view(integer))

    table = np.zeros(last - first + 1, np.int64)
    buffers = np.empty((2, _CACHED_ROWS), np.int64)
    for start in range(0, len(masses), _CACHED_ROWS):
        bits = masses[start : start + _CACHED_ROWS].view(integer)
        packed, index = buffers[:, : len(bits)]
        np.subtract(bits, integer.type(first << below_fine), out=packed)
        np.right_shift(packed, below_fine, out=index)
        if dropped:
            packed >>= dropped
        packed &= (1 << rest_bits) - 1
        packed += 1 << _COUNT_SHIFT
        np.add.at(table, index, packed)

    occupied = np.flatnonzero(table)
    sums, fine = table[occupied], occupied + first
    counts = (sums >> _COUNT_SHIFT).astype(float)
    # The haloes' summed distance from the bin's centre, in bin widths.
    rest = (sums & ((1 << _COUNT_SHIFT) - 1)) + (0.5 * counts if dropped else 0)
    from_centre = rest / (1 << rest_bits) - counts / 2

    per_cell = _FINE_BITS - _CELL_BITS
    mantissa = (1 << _FINE_BITS) + np.arange(1 << _FINE_BITS)
    centres = np.log10((mantissa + 0.5) / (mantissa >> per_cell << per_cell))
    within_octave = fine & ((1 << _FINE_BITS) - 1)
    centre, width = centres[within_octave], 1 / (LN10 * (mantissa[within_octave] + 0.5))
    # The spread within a fine bin is not recorded; it is taken to be that of a full one.
    variance = width**2 / 12
    lean = width * from_centre - counts * variance * LN10 / 2
    moments = [counts, counts * centre + lean, counts * (centre**2 + variance) + 2 * centre * lean]
    return (fine >> per_cell) - ((info.maxexp - 1) << _CELL_BITS), np.array(moments)


def _moments_of_logs(logs: np.ndarray, ends: np.ndarray) -> tuple[Integers, Floats]:
    """As `_moments_from_bits`, for log masses, which are taken as fixed-point numbers."""
    per_cell, rest_bits = _FINE_BITS - _CELL_BITS, 15
    per_dex = _CELLS_PER_DEX << per_cell
    first, last = (math.floor(float(end) * per_dex) for end in ends)
    table = np.zeros(last - first + 1, np.int64)
    scaled, buffers = np.empty(_CACHED_ROWS, logs.dtype), np.empty((2, _CACHED_ROWS), np.int64)
    for start in range(0, len(logs), _CACHED_ROWS):
        part = logs[start : start + _CACHED_ROWS]
        packed, index = buffers[:, : len(part)]
        # Scaling by a power of two is exact.
        exact = np.multiply(part, logs.dtype.type(per_dex << rest_bits), out=scaled[: len(part)])
        packed[:] = np.floor(exact, out=exact) if first < 0 else exact
        np.right_shift(packed, rest_bits, out=index)
        index -= first
        packed &= (1 << rest_bits) - 1
        packed += 1 << _COUNT_SHIFT
        np.add.at(table, index, packed)

    occupied = np.flatnonzero(table)
    sums, fine = table[occupied], occupied + first
    counts = (sums >> _COUNT_SHIFT).astype(float)
    rest = (sums & ((1 << _COUNT_SHIFT) - 1)) / (1 << rest_bits)
    means = ((fine & ((1 << per_cell) - 1)) + rest / counts) / per_dex
    # The spread within a fine bin, under 2e-5 dex, is not recorded.
    return fine >> per_cell, np.array([counts, counts * means, counts * means**2])
