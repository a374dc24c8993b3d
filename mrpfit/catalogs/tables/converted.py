"""One file of several, with its masses brought into the unit of the others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import Block, Piece, Table


@dataclass(frozen=True)
class ConvertedTable:
    """`columns` maps the first file's names of the converted columns to this file's.

    Their values are multiplied by `factor`, or if they are logarithms, raised by its log10.
    """

    table: Table
    columns: Mapping[str, str]
    factor: float
    log: bool

    @property
    def path(self) -> Path:
        return self.table.path

    def names(self) -> list[str]:
        return self.table.names()

    def text_names(self) -> list[str]:
        return self.table.text_names()

    def resolve(self, name: str) -> str:
        return name if name in self.columns else self.table.resolve(name)

    def unit(self, column: str) -> str | None:
        return None if column in self.columns else self.table.unit(column)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        return self.table.pieces([self.columns.get(column, column) for column in columns])

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        own = {column: self.columns.get(column, column) for column in columns}
        for block in self.table.read(list(own.values()), piece):
            values = {column: block.columns[name] for column, name in own.items()}
            for column in values.keys() & self.columns.keys():
                values[column] = self._converted(values[column])
            yield replace(block, columns=values)

    def _converted(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(float)
        # A logarithm of 0 stands for no mass, in any unit.
        if self.log:
            return np.where(values == 0, -99.0, values + np.log10(self.factor))
        return values * self.factor
