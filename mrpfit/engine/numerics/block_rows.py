"""A matrix whose rows are zero outside a band of columns, stored as a few dense blocks.

The likelihoods' integrals over true mass are such matrices. A row is one observed mass, and it is
zero at the true masses from which no error reaches it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# Entries no larger than this may be dropped. Rows sum to about one, so such an entry would matter
# only if the mass function changed by some 40 dex across the reach of an error.
_NEGLIGIBLE = 1e-40
# The most rows in one block.
_BLOCK_ROWS = 96


class PlacedRows(NamedTuple):
    """Some rows of a matrix, which are zero but for these `values` from `first_column` on."""

    first_column: int
    values: Floats


class Block(NamedTuple):
    """A dense block of `values`, and its place in the whole matrix."""

    rows: slice
    columns: slice
    values: Floats


@dataclass(frozen=True)
class BlockRows:
    """A matrix M of `shape` (J, K), which is zero outside its `blocks`. No two share a row."""

    blocks: tuple[Block, ...]
    shape: tuple[int, int]

    @classmethod
    def of(cls, parts: Iterable[tuple[int, Floats]], n_columns: int) -> "BlockRows":
        """Return the matrix that has these `parts`, which are like `PlacedRows`, from top down."""
        blocks = []
        n_rows = 0
        for first_column, matrix in parts:
            for start in range(0, len(matrix), _BLOCK_ROWS):
                values = matrix[start : start + _BLOCK_ROWS]
                blocks.append(_trimmed_block(values, n_rows, first_column))
                n_rows += len(values)
        return cls(tuple(blocks), (n_rows, n_columns))

    @classmethod
    def of_dense(cls, matrix: Floats) -> "BlockRows":
        """Return a whole (J, K) matrix in this form."""
        return cls.of([PlacedRows(0, matrix)], matrix.shape[1])

    @property
    def parts(self) -> list[PlacedRows]:
        """The blocks, from top down, in the form that `of` takes."""
        return [PlacedRows(block.columns.start, block.values) for block in self.blocks]

    def times(self, vectors: Floats) -> Floats:
        """Return the (..., J) products M v, for (..., K) vectors v."""
        result = np.empty((*vectors.shape[:-1], self.shape[0]))
        for rows, columns, values in self.blocks:
            result[..., rows] = vectors[..., columns] @ values.T
        return result

    def transposed_times(self, vectors: Floats) -> Floats:
        """Return the (..., K) products Mᵀ v, for (..., J) vectors v."""
        result = np.zeros((*vectors.shape[:-1], self.shape[1]))
        for rows, columns, values in self.blocks:
            result[..., columns] += vectors[..., rows] @ values
        return result


def _trimmed_block(values: Floats, first_row: int, first_column: int) -> Block:
    """Return a block, without the negligible columns at its sides.

    Parameters
    ----------
    values : (n_rows, n_columns) array
        The block's entries, before they are trimmed.
    first_row, first_column : int
        The indices of `values[0, 0]` in the whole matrix.
    """
    used = np.flatnonzero((np.abs(values) > _NEGLIGIBLE).any(axis=0))
    start = used[0] if len(used) else 0
    stop = used[-1] + 1 if len(used) else 0
    return Block(
        rows=slice(first_row, first_row + len(values)),
        columns=slice(first_column + start, first_column + stop),
        values=np.ascontiguousarray(values[:, start:stop]),
    )
