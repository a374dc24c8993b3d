"""The cells of a digest, and the sums over them that every kind of digest needs.

A *digest* is a catalogue reduced to sums in *cells*, which are narrow bins of log10 mass, and
perhaps of an error or a distance too. Each cell is known by an integer, its *number*. A digest
keeps, for each occupied cell, a column of *moments*: the count of haloes in the cell, and then the
sums over them of some quantities and of their products.

Stored digests hold the cells' numbers, so the sizes of the cells cannot change. See "The digest" in
docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers

# A linear mass's cell is given by its float's exponent and this many leading bits of the mantissa.
# Such a cell is between 0.0008 and 0.0017 dex wide.
CELL_BITS = 8
# The cells of a column of log masses are even, with this many to a dex.
CELLS_PER_DEX = 1024
# Cells whose numbers span more than this are sorted, and not counted in one table of that span.
_LONGEST_TABLE = 1 << 20


class CellMoments(NamedTuple):
    """The (n_cells,) numbers of some cells, and their (n_moments, n_cells) moments."""

    cells: Integers
    moments: Floats

    def summed_by_cell(self) -> "CellMoments":
        """Return each cell once, in order, with the sum of its columns of moments.

        A cell is left out unless its count comes to more than zero.
        """
        if not len(self.cells):
            return self
        first = self.cells.min()
        last = self.cells.max()
        if last - first > _LONGEST_TABLE:
            distinct, index = np.unique(self.cells, return_inverse=True)
        else:
            distinct = np.arange(first, last + 1)
            index = self.cells - first
        sums = np.array([np.bincount(index, row, len(distinct)) for row in self.moments])
        occupied = sums[0] > 0
        return CellMoments(distinct[occupied], sums[:, occupied])

    def merged_with(self, other: "CellMoments") -> "CellMoments":
        """Return the cells and moments of the haloes of both."""
        cells = np.concatenate([self.cells, other.cells])
        moments = np.hstack([self.moments, other.moments])
        return CellMoments(cells, moments).summed_by_cell()

    def times(self, factors: Floats | float) -> "CellMoments":
        """Return the moments times a factor for each cell, without the cells that this empties."""
        moments = self.moments * factors
        occupied = moments[0] != 0
        return CellMoments(self.cells[occupied], moments[:, occupied])
