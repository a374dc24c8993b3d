"""Columns that a Python caller already holds in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import (
    Block,
    Piece,
    as_column,
    match_name,
    row_blocks,
    row_namer,
)
from mrpfit.errors import InputError


@dataclass(frozen=True)
class ArrayTable:
    arrays: Mapping[str, np.ndarray]
    path: Path = Path("data")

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
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        lengths = {len(self.arrays[column]) for column in columns}
        if len(lengths) > 1:
            raise InputError(f"data: the columns {', '.join(columns)} differ in length")
        return [(0, lengths.pop())]

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        for start, stop in row_blocks(piece, len(columns)):
            values = {
                column: as_column(column, self.arrays[column][start:stop]) for column in columns
            }
            yield Block(values, row_namer(self.path, start))
