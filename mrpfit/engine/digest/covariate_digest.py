"""What `PairDigest` and `JointDigest` share: moments of log mass together with covariates.

A *digest* holds a catalogue as sums in small cells, and the *mass digest* is that of its masses
alone. A *covariate* is a value that is digested with each object's mass, such as ln distance. Here
a cell is a box with one axis for log10 mass and one for each covariate. With x₀, x₁, … an object's
offsets from the lowest corner of its cell, the cell's moments are, in this order,

    Σ1;   Σxᵢ for each axis;   Σxᵢxⱼ for each i ≤ j, as the rows of an upper triangle.

A cell's number packs its place along every axis. The place in mass leads, and each covariate
follows in 12 bits. Stored digests hold these numbers and moments, so neither can change.

See "The digest" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mrpfit.engine.digest.cells import CellMoments
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.numerics.arrays import Floats, Integers

# The bits of a cell's number for each covariate. Half of their range is for negative values.
_AXIS_BITS = 12
_AXIS_MIDDLE = 1 << (_AXIS_BITS - 1)


def axis_pairs(n_axes: int) -> list[tuple[int, int]]:
    """Return the axes (i, j) of each sum of products, in the order of a digest's moments."""
    return list(combinations_with_replacement(range(n_axes), 2))


@dataclass(frozen=True)
class CovariateDigest:
    """Masses and covariates, as moments in cells. A subclass sets the shape of the cells.

    Attributes
    ----------
    scale : MassScale
        It says where the cells of the mass digest lie, in log10 mass in the working units.
    cells : (n_cells,) array
        The numbers of the occupied cells, in rising order.
    moments : (n_moments, n_cells) array
        There are 6 moments with one covariate, and 10 with two.
    """

    N_COVARIATES: ClassVar[int]
    # A cell spans CELL_WIDTH = 2^COARSER_BITS cells of the mass digest.
    COARSER_BITS: ClassVar[int]
    CELL_WIDTH: ClassVar[int]
    # This many cells span one unit of a covariate.
    CELLS_PER_UNIT: ClassVar[int]

    scale: MassScale
    cells: Integers
    moments: Floats

    def __add__(self, other: Self) -> Self:
        cells, moments = self._cell_moments.merged_with(other._cell_moments)
        return replace(self, cells=cells, moments=moments)

    def reweighted(self, factors: Floats | float) -> Self:
        """Return the digest with its moments times `factors`: one for each cell, or one for all."""
        cells, moments = self._cell_moments.times(factors)
        return replace(self, cells=cells, moments=moments)

    def within(self, mass_cells: Integers) -> Self:
        """Return the part of the digest whose cells overlap these cells of the mass digest."""
        keep = np.isin(self._places_in_mass, mass_cells >> self.COARSER_BITS)
        return replace(self, cells=self.cells[keep], moments=self.moments[:, keep])

    @property
    def counts(self) -> Floats:
        """The number of objects in each cell."""
        return self.moments[0]

    @property
    def mass_cells(self) -> Integers:
        """The first of the mass digest's cells that each cell covers."""
        return self._places_in_mass << self.COARSER_BITS

    @property
    def _places_in_mass(self) -> Integers:
        return self.cells >> (self.N_COVARIATES * _AXIS_BITS)

    @property
    def _cell_moments(self) -> CellMoments:
        return CellMoments(self.cells, self.moments)

    def _corners(self) -> Floats:
        """Return the (n_axes, n_cells) lowest corners: in log mass, and then in each covariate."""
        corners = [self.scale.edge(self.mass_cells)]
        for n_later_axes in reversed(range(self.N_COVARIATES)):
            bits = (self.cells >> (n_later_axes * _AXIS_BITS)) % (1 << _AXIS_BITS)
            corners.append((bits - _AXIS_MIDDLE) / self.CELLS_PER_UNIT)
        return np.array(corners)

    def _mean_points(self) -> Floats:
        """Return the (n_axes, n_cells) means of each cell's log masses and covariates."""
        n_axes = 1 + self.N_COVARIATES
        return self._corners() + self.moments[1 : 1 + n_axes] / self.counts

    @classmethod
    def _digest_block(
        cls,
        stored: np.ndarray,
        covariates: Sequence[Floats],
        scale: MassScale,
        counts: Floats | None,
    ) -> CellMoments:
        """Return the occupied cells of one block of rows, and their moments.

        Parameters
        ----------
        stored : (n,) array
            The masses as the file holds them.
        covariates : sequence of (n,) arrays
            If there are fewer than `N_COVARIATES`, the rest are taken as zero.
        counts : (n,) array or None
            How many objects each row stands for. None means one.
        """
        n_axes = 1 + cls.N_COVARIATES
        if not len(stored):
            return CellMoments(np.zeros(0, np.int64), np.zeros((_n_moments(n_axes), 0)))

        axes = [_mass_axis(stored, scale, cls.COARSER_BITS)]
        axes += [_covariate_axis(values, cls.CELLS_PER_UNIT) for values in covariates]
        occupied, moments = _sum_on_grid(axes, counts, n_axes)
        return CellMoments(_cell_numbers(axes, occupied, n_axes), moments)


class _Axis(NamedTuple):
    """One axis of the smallest grid of cells that holds a block of rows.

    Attributes
    ----------
    places : (n_places,) array
        The consecutive places of the grid's cells along this axis.
    indices : (n,) array
        Each row's index into `places`.
    offsets : (n,) array
        How far each row lies above the lower edge of its cell.
    """

    places: Integers
    indices: Integers
    offsets: Floats


def _mass_axis(stored: np.ndarray, scale: MassScale, coarser_bits: int) -> _Axis:
    """Return the axis of log mass, whose cells each span 2^`coarser_bits` of the mass digest's."""
    places, indices = _span_of(scale.cell(stored) >> coarser_bits)
    edges = scale.edge(places << coarser_bits)
    return _Axis(places, indices, scale.log_mass(stored) - edges.take(indices))


def _covariate_axis(values: Floats, cells_per_unit: int) -> _Axis:
    """Return the axis of a covariate, whose cells are even and counted from zero."""
    floors = np.floor(values * cells_per_unit)
    places, indices = _span_of(floors.astype(np.int64))
    return _Axis(places, indices, values - floors / cells_per_unit)


def _span_of(row_places: Integers) -> tuple[Integers, Integers]:
    """Return every place from the rows' least to their greatest, and each row's index among those.

    The indices are written over `row_places`, to save a copy.
    """
    span = np.arange(row_places.min(), row_places.max() + 1)
    row_places -= span[0]
    return span, row_places


def _n_moments(n_axes: int) -> int:
    return 1 + n_axes + len(axis_pairs(n_axes))


def _sum_on_grid(axes: list[_Axis], counts: Floats | None, n_axes: int) -> tuple[Integers, Floats]:
    """Return the flat indices of the grid's occupied cells, and their moments.

    The moments are laid out for `n_axes`. Those of an axis that is not given stay zero.
    """
    flat_index = axes[0].indices
    for axis in axes[1:]:
        flat_index = flat_index * len(axis.places) + axis.indices
    totals = np.bincount(flat_index, counts)
    occupied = np.flatnonzero(totals)

    offsets = [axis.offsets for axis in axes]
    weighted = offsets if counts is None else [counts * offset for offset in offsets]
    moments = np.zeros((_n_moments(n_axes), len(occupied)))
    moments[0] = totals[occupied]
    for row, values in enumerate(weighted, start=1):
        moments[row] = np.bincount(flat_index, values)[occupied]
    for row, (i, j) in enumerate(axis_pairs(n_axes), start=1 + n_axes):
        if j < len(axes):
            moments[row] = np.bincount(flat_index, weighted[i] * offsets[j])[occupied]
    return occupied, moments


def _cell_numbers(axes: list[_Axis], flat_indices: Integers, n_axes: int) -> Integers:
    """Return the numbers of these cells of the grid. Their place is 0 on any axis not given."""
    shape = [len(axis.places) for axis in axes]
    places = np.zeros((n_axes, len(flat_indices)), np.int64)
    for row, indices in enumerate(np.unravel_index(flat_indices, shape)):
        places[row] = axes[row].places[indices]

    cells = places[0]
    for covariate_places in places[1:]:
        cells = (cells << _AXIS_BITS) + covariate_places + _AXIS_MIDDLE
    return cells
