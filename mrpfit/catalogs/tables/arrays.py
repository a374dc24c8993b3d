"""Columns in memory: a Python caller's, or those of a file that is read whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import (
    Block,
    Piece,
    as_column,
    match_name,
    no_such_column,
    row_blocks,
    row_namer,
)
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.catalogs.tables.text_cells import is_missing, is_number
from mrpfit.errors import InputError


@dataclass(frozen=True)
class ArrayTable:
    arrays: Mapping[str, np.ndarray]
    path: Path = Path("data")
    units: Mapping[str, str] = field(default_factory=dict)
    positions: Sequence[np.ndarray] = ()

    def _column(self, name: str) -> np.ndarray:
        if name.isdecimal() and name not in self.arrays and 0 < int(name) <= len(self.positions):
            return self.positions[int(name) - 1]
        if name not in self.arrays:
            raise no_such_column(name, self.names(), path=self.path)
        return self.arrays[name]

    def names(self) -> list[str]:
        return [
            name
            for name, values in self.arrays.items()
            if values.ndim == 1 and values.dtype.kind in "fiub"
        ]

    def text_names(self) -> list[str]:
        return [
            name
            for name, values in self.arrays.items()
            if values.ndim == 1 and values.dtype.kind in "SUO"
        ]

    def resolve(self, name: str) -> str:
        if name.isdecimal() and self._column(name).dtype.kind in "fiub":
            return next(
                (key for key, each in self.arrays.items() if each is self._column(name)), name
            )
        if name in self.text_names():
            cells = [str(each) for each in self.arrays[name]]
            row = next(
                (n for n, cell in enumerate(cells) if not (is_number(cell) or is_missing(cell))), 0
            )
            raise InputError(
                f"{self.path}, row {row + 1}: {''.join(cells[row : row + 1])[:40]!r} in column "
                f"{name!r} is text, not a number"
            )
        bare = [
            each
            for each in self.names()
            if name in (without_unit(each), without_unit(each).replace("_", ""))
        ]
        return (
            bare[0]
            if len(bare) == 1 and name not in self.arrays
            else match_name(name, self.names(), path=self.path)
        )

    def unit(self, column: str) -> str | None:
        return self.units.get(column) or None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        lengths = {len(self._column(column)) for column in columns}
        if len(lengths) > 1:
            raise InputError(f"{self.path}: the columns {', '.join(columns)} differ in length")
        return [(0, lengths.pop())]

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        for start, stop in row_blocks(piece, len(columns)):
            values = {
                column: as_column(column, self._column(column)[start:stop]) for column in columns
            }
            yield Block(values, row_namer(self.path, start))
