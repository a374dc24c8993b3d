"""Parquet files, read by column and in batches.

A file is a series of *row groups*, each of which stores its columns apart. A column's unit is what
astropy saved in the file's metadata, or else the column's own metadata `unit`. A value is missing
where it is null, or where a column `NAME.mask` is true.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.tables.table import (
    MASK_SUFFIX,
    PIECE_ROWS,
    Block,
    Piece,
    TextColumn,
    as_floats,
    astropy_units,
    blanked,
    damaged_file,
    match_name,
    row_namer,
    split,
)
from mrpfit.errors import InputError

_BATCH_ROWS = 1 << 18  # the most rows that are decoded at once
# How the names of Arrow's types begin.
_NUMBER_TYPE = re.compile(r"u?int\d|float|double|half|bool|decimal")
_TEXT_TYPE = re.compile(r"(large_|dictionary<values=)?string")


@dataclass(frozen=True)
class ParquetTable:
    """The `Table` of a Parquet file. Its pieces are ranges of rows.

    Attributes
    ----------
    types
        The name of each column's Arrow type.
    units
        Each column's unit, or "" if it states none.
    row_groups
        The range of rows that each row group holds.
    """

    path: Path
    types: dict[str, str]
    units: dict[str, str]
    row_groups: tuple[Piece, ...]

    @classmethod
    def open(cls, path: Path) -> "ParquetTable":
        """Return the table of a file, from its metadata alone."""
        with _open(path) as file:
            schema = file.schema_arrow
            metadata = file.metadata
            sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        types = {column.name: str(column.type) for column in schema}
        row_groups = tuple(pairwise(accumulate(sizes, initial=0)))
        return cls(path, types, _units_in(schema), row_groups)

    def names(self) -> list[str]:
        """Return the names of the numeric columns."""
        return [name for name, arrow_type in self.types.items() if _NUMBER_TYPE.match(arrow_type)]

    def text_names(self) -> list[str]:
        return [name for name, arrow_type in self.types.items() if _TEXT_TYPE.match(arrow_type)]

    def resolve(self, name: str) -> str:
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return self.units.get(column) or None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return ranges of rows, or refuse a column that the file lacks."""
        for column in columns:
            self._stored_name(column)
        n_rows = self.row_groups[-1][1] if self.row_groups else 0
        return split(0, n_rows, PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks, with NaN or an empty text for each missing value."""
        stored_names = {column: self._stored_name(column) for column in columns}
        masks = [name + MASK_SUFFIX for name in stored_names.values()]
        present = [name for name in (*stored_names.values(), *masks) if name in self.types]
        with _open(self.path) as file:
            for start, batch in self._batches(file, list(dict.fromkeys(present)), piece):
                values = {
                    column: _values(batch, name, as_text=isinstance(column, TextColumn))
                    for column, name in stored_names.items()
                }
                yield Block(values, row_namer(self.path, start))

    def _stored_name(self, column: str) -> str:
        """Return the file's own name for a column of any type, or refuse one that it lacks."""
        return match_name(column, list(self.types), path=self.path)

    def _batches(self, file: Any, names: list[str], piece: Piece) -> Iterator[tuple[int, Any]]:
        """Yield (index of its first row, batch), for Arrow batches that cover just the piece.

        A row group is decoded from its start, so the batches are trimmed afterwards.
        """
        piece_start, piece_stop = piece
        for group, (group_start, group_stop) in enumerate(self.row_groups):
            if group_stop <= piece_start or group_start >= piece_stop:
                continue
            batch_start = group_start
            for batch in file.iter_batches(_BATCH_ROWS, [group], names, use_threads=False):
                start = max(batch_start, piece_start)
                stop = min(batch_start + len(batch), piece_stop)
                if start < stop:
                    yield start, batch.slice(start - batch_start, stop - start)
                batch_start += len(batch)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Yield pyarrow's open file, and turn any failure to read it into an InputError."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{path} is a Parquet file, which needs the `parquet` extra: pip install pyarrow"
        ) from None
    try:
        with parquet.ParquetFile(path) as file:
            yield file
    except (OSError, pyarrow.ArrowException) as error:
        raise damaged_file(path, error) from error


def _units_in(schema: Any) -> dict[str, str]:
    """Return the unit of each column of an Arrow schema, or "" if it states none."""
    units = {}
    for column in schema:
        stated = (column.metadata or {}).get(b"unit", b"")
        units[column.name] = stated.decode(errors="replace")
    if header := (schema.metadata or {}).get(b"table_meta_yaml"):
        units |= astropy_units(header.decode(errors="replace").splitlines())
    return units


def _values(batch: Any, name: str, *, as_text: bool) -> np.ndarray:
    """Return one column of a batch as floats or as text, with its missing values blanked."""
    values = _to_numpy(batch[name])
    if as_text:
        values = blanked(values.astype(str), _to_numpy(batch[name].is_null()))
    else:
        values = as_floats(values)
    if name + MASK_SUFFIX in batch.schema.names:
        values = blanked(values, _to_numpy(batch[name + MASK_SUFFIX]))
    return values


def _to_numpy(arrow_array: Any) -> np.ndarray:
    return arrow_array.to_numpy(zero_copy_only=False)
