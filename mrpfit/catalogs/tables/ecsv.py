"""ECSV: a text table whose header names its columns, their units and its delimiter.

The header is YAML, in lines that start with `#`. `catalogs/astropy_formats.py` parses it, and the
rows are read as those of any text table. astropy may save the mask of a column NAME as a further
column, `NAME.mask`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mrpfit.catalogs.tables.table import MASK_SUFFIX, Block, Piece, TextColumn, blanked
from mrpfit.catalogs.tables.text import TextTable

_TRUE = (b"True", b"true", b"TRUE", b"1")


class EcsvTable(TextTable):
    """A text table in which a value is missing where the column `NAME.mask` is true."""

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks, with NaN or an empty text for each masked value."""
        masks = self._masks_of(columns)
        needed = list(dict.fromkeys([*columns, *masks.values()]))
        for block in super().read(needed, piece):
            values = {column: block.columns[column] for column in columns}
            for column, mask in masks.items():
                values[column] = blanked(values[column], _is_true(block.columns[mask]))
            yield replace(block, columns=values)

    def _masks_of(self, columns: Sequence[str]) -> dict[str, TextColumn]:
        """Return the column of its mask, for each of these columns that has one."""
        masks = {column: TextColumn(self.resolve(column) + MASK_SUFFIX) for column in columns}
        return {column: mask for column, mask in masks.items() if mask in self.layout.names}


def _is_true(cells: np.ndarray) -> np.ndarray:
    """Return which cells of a mask are true, whether it was read as bytes or as numbers."""
    if cells.dtype.kind != "S":
        return cells != 0
    return np.isin(np.char.strip(cells), _TRUE)
