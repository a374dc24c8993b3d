"""FITS tables, binary or ASCII. A column outside the first table is `EXTENSION/name`."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.tables.table import (
    PIECE_ROWS,
    Block,
    Piece,
    as_floats,
    match_name,
    row_namer,
    split,
)
from mrpfit.errors import InputError

_BLOCK_BYTES = 1 << 26


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", message="File may have been truncated")
            with fits.open(path, lazy_load_hdus=False) as file:
                yield file
    except (OSError, TypeError, ValueError, KeyError, EOFError, Warning, fits.VerifyError) as error:
        raise InputError(
            f"{path} is cut off or damaged; copy or write it again ({error})"
        ) from error


@dataclass(frozen=True)
class _Column:
    extension: int
    name: str
    unit: str | None
    null: Any
    rows: int
    row_bytes: int


@dataclass(frozen=True)
class FitsTable:
    path: Path
    columns: dict[str, _Column]

    @classmethod
    def open(cls, path: Path) -> "FitsTable":
        columns: dict[str, _Column] = {}
        with _open(path) as file:
            tables = [(n, each) for n, each in enumerate(file) if "TFIELDS" in each.header]
            for index, table in tables:
                prefix = "" if index == tables[0][0] else f"{table.name or index}/"
                shape, sample = (table.header["NAXIS2"], table.header["NAXIS1"]), table.data[:1]
                for column in table.columns:
                    values = sample[column.name]
                    if values.ndim == 1 and values.dtype.kind in "fiu":
                        found = _Column(
                            index, column.name, column.unit or None, column.null, *shape
                        )
                        columns[prefix + column.name] = found
        if not columns:
            raise InputError(f"{path} holds no table of numbers")
        return cls(path, columns)

    def names(self) -> list[str]:
        return list(self.columns)

    def resolve(self, name: str) -> str:
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return self.columns[column].unit

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        found = [self.columns[self.resolve(column)] for column in columns]
        if len({each.extension for each in found}) > 1:
            raise InputError(f"{self.path}: {', '.join(columns)} are not all in one table")
        return split(0, found[0].rows, PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        found = {column: self.columns[self.resolve(column)] for column in columns}
        first = found[columns[0]]
        for start, stop in split(*piece, min(1 << 20, max(1, _BLOCK_BYTES // first.row_bytes))):
            # Opened anew for each block, so that the mapped pages are given back.
            with _open(self.path) as file:
                rows = file[first.extension].data[start:stop]
                values = {
                    column: _numbers(rows[each.name], each.null) for column, each in found.items()
                }
            yield Block(values, row_namer(self.path, start))


def _numbers(values: np.ndarray, null: Any) -> np.ndarray:
    numbers = as_floats(values).copy()
    if isinstance(null, int):
        numbers[values == null] = np.nan
    return numbers
