"""One file of several, with some of its columns brought into the unit of the others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import Block, Piece, Table

_NO_MASS = -99.0  # a log10 mass that is too small to be taken for an object's


@dataclass(frozen=True)
class ConvertedTable:
    """A `Table` that reads another, and converts some of its columns as it does so.

    Attributes
    ----------
    table
        The file as it is stored.
    columns
        The columns to convert. Each key is the name in the catalogue's first file, by which the
        column is asked for, and its value is the name in this file.
    factor
        The value in the wanted unit, over the stored value.
    log
        Whether the columns hold log10 of the values, so that log10 `factor` is added to them.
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
        """Return None for a converted column, to which the file's unit no longer applies."""
        return None if column in self.columns else self.table.unit(column)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        return self.table.pieces([self.columns.get(column, column) for column in columns])

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield blocks under the names that were asked for. Converted columns are float64."""
        stored_names = {column: self.columns.get(column, column) for column in columns}
        for block in self.table.read(list(stored_names.values()), piece):
            values = {column: block.columns[name] for column, name in stored_names.items()}
            for column in values.keys() & self.columns.keys():
                values[column] = self._converted(values[column])
            yield replace(block, columns=values)

    def _converted(self, stored: np.ndarray) -> np.ndarray:
        """Return one column's stored values in the wanted unit."""
        values = stored.astype(float)
        if self.log:
            # A stored value of 0 stands for no mass, in any unit.
            return np.where(values == 0, _NO_MASS, values + np.log10(self.factor))
        return values * self.factor
