"""Columns in memory: a Python caller's, or those of a file that is read whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import (
    NUMBER_KINDS,
    TEXT_KINDS,
    Block,
    Piece,
    as_column,
    match_name,
    no_such_column,
    row_blocks,
    row_namer,
)
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.catalogs.tables.text_cells import LONGEST_QUOTED_CELL, is_number_or_missing
from mrpfit.errors import InputError


@dataclass(frozen=True)
class ArrayTable:
    """A `Table` of arrays.

    A *piece* is a range of rows that one process reads. Here a single piece holds them all.

    Attributes
    ----------
    arrays
        The columns by name. Only those of one dimension are listed.
    path
        What messages call the table: its file, or `data`, the config's key for columns in memory.
    units
        The unit that is stated for each column, if one is.
    positions
        The arrays that the names "1", "2" and so on stand for. They need not be among `arrays`.
    """

    arrays: Mapping[str, np.ndarray]
    path: Path = Path("data")
    units: Mapping[str, str] = field(default_factory=dict)
    positions: Sequence[np.ndarray] = ()

    def names(self) -> list[str]:
        """Return the names of the columns of numbers."""
        return self._names_of(NUMBER_KINDS)

    def text_names(self) -> list[str]:
        """Return the names of the columns of text."""
        return self._names_of(TEXT_KINDS)

    def resolve(self, name: str) -> str:
        """Return the full name of the numeric column that has this name or position.

        A name may leave out the unit that follows it in brackets, and its underscores.
        """
        if name.isdecimal() and self._column(name).dtype.kind in NUMBER_KINDS:
            return self._name_at(name)
        if name in self.text_names():
            raise self._holds_text(name)
        matches = [option for option in self.names() if name in _short_forms(option)]
        if len(matches) == 1 and name not in self.arrays:
            return matches[0]
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return self.units.get(column) or None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return one range of all the rows, or refuse columns that differ in length."""
        lengths = {len(self._column(column)) for column in columns}
        if len(lengths) > 1:
            raise InputError(f"{self.path}: the columns {', '.join(columns)} differ in length")
        return [(0, lengths.pop())]

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks, which may share memory with the arrays."""
        for start, stop in row_blocks(piece, len(columns)):
            values = {
                column: as_column(column, self._column(column)[start:stop]) for column in columns
            }
            yield Block(values, row_namer(self.path, start))

    def _names_of(self, kinds: str) -> list[str]:
        """Return the names of the one-dimensional columns whose `dtype.kind` is among `kinds`."""
        return [
            name
            for name, values in self.arrays.items()
            if values.ndim == 1 and values.dtype.kind in kinds
        ]

    def _column(self, name: str) -> np.ndarray:
        """Return the array that has exactly this name, or else this position from 1."""
        if name in self.arrays:
            return self.arrays[name]
        if name.isdecimal() and 0 < int(name) <= len(self.positions):
            return self.positions[int(name) - 1]
        raise no_such_column(name, self.names(), path=self.path)

    def _name_at(self, position: str) -> str:
        """Return the name of the column at a position, or the position if it has no name."""
        wanted = self._column(position)
        return next((name for name, values in self.arrays.items() if values is wanted), position)

    def _holds_text(self, name: str) -> InputError:
        """Return the error for a column of text, which quotes its first cell that is no number."""
        cells = [str(cell) for cell in self.arrays[name]]
        row = next((row for row, cell in enumerate(cells) if not is_number_or_missing(cell)), 0)
        shown = cells[row][:LONGEST_QUOTED_CELL] if cells else ""
        return InputError(
            f"{self.path}, row {row + 1}: {shown!r} in column {name!r} is text, not a number"
        )


def _short_forms(name: str) -> tuple[str, str]:
    """Return a name without its unit, and then without its underscores too."""
    bare = without_unit(name)
    return bare, bare.replace("_", "")
