"""A matrix whose rows are zero outside a band of columns, stored as a few dense blocks."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# Rows sum to one, and φ falls by less than this across the reach of an error.
_NEGLIGIBLE = 1e-40
_BLOCK_ROWS = 96


@dataclass(frozen=True)
class BlockRows:
    """Each block is a run of rows, with its columns and its values."""

    blocks: tuple[tuple[slice, slice, Floats], ...]
    shape: tuple[int, int]

    @classmethod
    def of(cls, parts: Iterable[tuple[int, Floats]], n_columns: int) -> "BlockRows":
        """Stack matrices, each of which starts at the column given with it."""
        blocks, row = [], 0
        for first, matrix in parts:
            for start in range(0, len(matrix), _BLOCK_ROWS):
                rows = matrix[start : start + _BLOCK_ROWS]
                used = np.flatnonzero((np.abs(rows) > _NEGLIGIBLE).any(axis=0))
                low, high = (used[0], used[-1] + 1) if len(used) else (0, 0)
                values = np.ascontiguousarray(rows[:, low:high])
                blocks.append(
                    (slice(row, row + len(rows)), slice(first + low, first + high), values)
                )
                row += len(rows)
        return cls(tuple(blocks), (row, n_columns))

    @property
    def parts(self) -> list[tuple[int, Floats]]:
        """As `of` takes them."""
        return [(columns.start, values) for _, columns, values in self.blocks]

    def times(self, vectors: Floats) -> Floats:
        """(..., K) to (..., J)."""
        result = np.empty((*vectors.shape[:-1], self.shape[0]))
        for rows, columns, values in self.blocks:
            result[..., rows] = vectors[..., columns] @ values.T
        return result

    def transposed_times(self, vectors: Floats) -> Floats:
        """(..., J) to (..., K)."""
        result = np.zeros((*vectors.shape[:-1], self.shape[1]))
        for rows, columns, values in self.blocks:
            result[..., columns] += vectors[..., rows] @ values
        return result
