"""The fast way to digest a block of masses, by integer arithmetic alone.

A *digest* keeps the moments of log mass in *cells* about 0.001 dex wide. Those of linear masses are
even in M within each factor of two, or *octave*, and those of log masses are even in log10 M.

Each cell is divided into 32 *fine bins*. A mass is read as an integer. Its leading bits number its
fine bin, and the next bits are its *remainder*: its place within that bin. One int64 for each fine
bin gathers both the count and the sum of the remainders, since each halo adds to it

    2^40 + remainder.

Only then is each fine bin turned into the moments Σ1, Σd and Σd², where d is log10 mass above the
edge of its cell. So no logarithm is taken for each halo. See "The digest" in docs/methods.md.
"""

import math
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.cells import CELL_BITS, CELLS_PER_DEX, CellMoments
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers, uniform_variance

# This many leading bits of a mantissa give a fine bin, in which ln M is as good as linear in M.
_FINE_BITS = 13
_FINE_BINS_PER_OCTAVE = 1 << _FINE_BITS
# The last bits of a fine bin's number say which of its cell's fine bins it is.
_BITS_WITHIN_CELL = _FINE_BITS - CELL_BITS
_FINE_BINS_PER_DEX = CELLS_PER_DEX << _BITS_WITHIN_CELL
# A fine bin's count stands this many bits up in its int64, above the sum of the remainders.
_COUNT_SHIFT = 40
# The bits kept of a remainder: the most for a linear mass, and the number for a log mass.
_MOST_REMAINDER_BITS = 18
_LOG_REMAINDER_BITS = 15
# With more rows than this, the sum of the remainders could overflow into the count.
MOST_ROWS = 1 << (_COUNT_SHIFT - _MOST_REMAINDER_BITS)
# Rows are taken this many at a time, so that the working arrays stay in the processor's cache.
_CACHED_ROWS = 1 << 15


class _FineBins(NamedTuple):
    """The occupied fine bins: their numbers, their counts, and the sums of their remainders."""

    numbers: Integers
    counts: Floats
    remainder_sums: Integers

    @classmethod
    def unpacked(cls, table: Integers, first_bin: int) -> "_FineBins":
        """Return the bins of a table of packed sums, which starts at the number `first_bin`."""
        occupied = np.flatnonzero(table)
        packed = table[occupied]
        counts = (packed >> _COUNT_SHIFT).astype(float)
        return cls(occupied + first_bin, counts, packed & ((1 << _COUNT_SHIFT) - 1))


def moments_of_linear_masses(masses: np.ndarray, ends: np.ndarray) -> CellMoments:
    """Return the moments of each occupied fine bin, with the number of its cell.

    Parameters
    ----------
    masses : (n,) contiguous array of float32 or float64
        At most `MOST_ROWS` positive masses, in any unit.
    ends : (2,) array of the same type
        The least and the greatest of them.
    """
    float_type = np.finfo(masses.dtype)
    # This many bits of the mantissa lie below those that number the fine bin.
    lower_bits = float_type.nmant - _FINE_BITS
    remainder_bits = min(lower_bits, _MOST_REMAINDER_BITS)
    bins = _count_linear_masses(masses, ends, lower_bits, remainder_bits)

    remainder_sums: np.ndarray = bins.remainder_sums
    if remainder_bits < lower_bits:
        # The bits that were dropped add a half to each remainder, on average.
        remainder_sums = remainder_sums + 0.5 * bins.counts
    # The sum of the haloes' distances from their bin's centre, in bin widths.
    from_centre = remainder_sums / (1 << remainder_bits) - bins.counts / 2

    exponent_bias = float_type.maxexp - 1
    cells = (bins.numbers >> _BITS_WITHIN_CELL) - (exponent_bias << CELL_BITS)
    return CellMoments(cells, _moments_in_log_mass(bins, from_centre))


def moments_of_log_masses(log_masses: np.ndarray, ends: np.ndarray) -> CellMoments:
    """Return the moments of each occupied fine bin, with the number of its cell.

    The spread within a fine bin, which is under 2e-5 dex, is not recorded.

    Parameters
    ----------
    log_masses : (n,) array of float32 or float64
        At most `MOST_ROWS` log10 masses, in any unit.
    ends : (2,) array
        The least and the greatest of them.
    """
    bins = _count_log_masses(log_masses, ends)
    place_in_cell = bins.numbers & ((1 << _BITS_WITHIN_CELL) - 1)
    place_in_bin = bins.remainder_sums / (1 << _LOG_REMAINDER_BITS) / bins.counts
    means = (place_in_cell + place_in_bin) / _FINE_BINS_PER_DEX
    moments = np.array([bins.counts, bins.counts * means, bins.counts * means**2])
    return CellMoments(bins.numbers >> _BITS_WITHIN_CELL, moments)


def _count_linear_masses(
    masses: np.ndarray, ends: np.ndarray, lower_bits: int, remainder_bits: int
) -> _FineBins:
    """Count positive floats in fine bins, by reading their bits as integers.

    Parameters
    ----------
    masses : (n,) contiguous array of float32 or float64
        At most `MOST_ROWS` masses, in any unit.
    ends : (2,) array of the same type
        The least and the greatest of them.
    lower_bits : int
        The number of the mantissa's bits that lie below those of the fine bin.
    remainder_bits : int
        How many of those, from the leading one, are kept as the remainder.
    """
    integer = np.dtype(f"i{masses.itemsize}")
    first_bin, last_bin = (int(bits) >> lower_bits for bits in ends.view(integer))
    dropped_bits = lower_bits - remainder_bits

    table = np.zeros(last_bin - first_bin + 1, np.int64)
    buffers = np.empty((2, _CACHED_ROWS), np.int64)
    for start in range(0, len(masses), _CACHED_ROWS):
        bits = masses[start : start + _CACHED_ROWS].view(integer)
        values, index = buffers[:, : len(bits)]
        np.subtract(bits, integer.type(first_bin << lower_bits), out=values)
        np.right_shift(values, lower_bits, out=index)
        if dropped_bits:
            values >>= dropped_bits
        _add_to_table(table, index, values, remainder_bits)
    return _FineBins.unpacked(table, first_bin)


def _count_log_masses(log_masses: np.ndarray, ends: np.ndarray) -> _FineBins:
    """Count log masses in fine bins, by turning them into fixed-point numbers."""
    first_bin, last_bin = (math.floor(float(end) * _FINE_BINS_PER_DEX) for end in ends)
    # This is a power of two, so scaling by it is exact.
    units_per_dex = log_masses.dtype.type(_FINE_BINS_PER_DEX << _LOG_REMAINDER_BITS)

    table = np.zeros(last_bin - first_bin + 1, np.int64)
    float_buffer = np.empty(_CACHED_ROWS, log_masses.dtype)
    buffers = np.empty((2, _CACHED_ROWS), np.int64)
    for start in range(0, len(log_masses), _CACHED_ROWS):
        part = log_masses[start : start + _CACHED_ROWS]
        values, index = buffers[:, : len(part)]
        scaled = np.multiply(part, units_per_dex, out=float_buffer[: len(part)])
        if first_bin < 0:
            # The cast to integers would round negative numbers up.
            np.floor(scaled, out=scaled)
        values[:] = scaled
        np.right_shift(values, _LOG_REMAINDER_BITS, out=index)
        index -= first_bin
        _add_to_table(table, index, values, _LOG_REMAINDER_BITS)
    return _FineBins.unpacked(table, first_bin)


def _add_to_table(table: Integers, index: Integers, values: Integers, remainder_bits: int) -> None:
    """Add each halo's count and remainder to the table at its `index`.

    The remainders are the last `remainder_bits` of the `values`, which are overwritten.
    """
    values &= (1 << remainder_bits) - 1
    values += 1 << _COUNT_SHIFT
    np.add.at(table, index, values)


def _moments_in_log_mass(bins: _FineBins, from_centre: Floats) -> Floats:
    """Return the (3, n_bins) sums of 1, d and d² over fine bins of linear mass.

    Let a bin's centre lie c dex above the edge of its cell, and let the bin be w dex wide. A halo
    that is t bin widths from the centre has, to second order,

        d = c + w t − ln(10) w² t² / 2.

    `from_centre` is Σt for each bin. The spread within a bin is not recorded, so the mean of t² is
    taken as that of an evenly filled bin, which is 1/12.
    """
    # The masses at which an octave's fine bins start, and their cells, in units of a bin's width.
    bin_edges = _FINE_BINS_PER_OCTAVE + np.arange(_FINE_BINS_PER_OCTAVE)
    cell_edges = (bin_edges >> _BITS_WITHIN_CELL) << _BITS_WITHIN_CELL
    centres_in_octave = np.log10((bin_edges + 0.5) / cell_edges)

    place_in_octave = bins.numbers & (_FINE_BINS_PER_OCTAVE - 1)
    centre = centres_in_octave[place_in_octave]
    width = 1 / (LN10 * (bin_edges[place_in_octave] + 0.5))
    variance = uniform_variance(width)

    counts = bins.counts
    sum_about_centre = width * from_centre - counts * variance * LN10 / 2
    sums = counts * centre + sum_about_centre
    sums_of_squares = counts * (centre**2 + variance) + 2 * centre * sum_about_centre
    return np.array([counts, sums, sums_of_squares])
