"""FITS tables, binary or ASCII. A column outside the first table is `EXTENSION/name`.

A column's unit is its `TUNIT`, or else what astropy saved in the header's comments. A value is
missing where it equals `TNULL`, or where a column `NAME.mask` is true. Columns of vectors are not
listed.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.tables.table import (
    MASK_SUFFIX,
    NUMBER_KINDS,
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

# The most that one block spans. FITS stores whole rows, so the bytes are those of all columns.
_BLOCK_BYTES = 1 << 26
_BLOCK_ROWS = 1 << 20
_STRING_KINDS = "SU"  # numpy's `dtype.kind` of bytes and of text

# The comments between which astropy saves its own description of the columns, as YAML.
_ASTROPY_START = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--"
_ASTROPY_END = "--END-ASTROPY-SERIALIZED-COLUMNS--"
# astropy cuts a longer line after this many characters, and marks the cut with a backslash.
_COMMENT_WIDTH = 70


@dataclass(frozen=True)
class _Column:
    """What the header says of one column.

    Attributes
    ----------
    extension
        The index of its table among the file's HDUs.
    name
        Its name within that table.
    unit
        Its unit as it is written, if one is stated.
    null
        The value that marks a missing integer, after any scaling.
    n_rows, row_bytes
        The length of its table, and the size of one whole row.
    is_text, has_mask
        Whether it holds text, and whether its table has a column `NAME.mask`.
    """

    extension: int
    name: str
    unit: str | None
    null: float | None
    n_rows: int
    row_bytes: int
    is_text: bool
    has_mask: bool


@dataclass(frozen=True)
class FitsTable:
    """The `Table` of all the tables in a FITS file.

    A *piece* is a range of rows for one process to read, and a *block* is a part of it that is held
    in memory at once.
    """

    path: Path
    columns: dict[str, _Column]

    @classmethod
    def open(cls, path: Path) -> "FitsTable":
        """Return the table of a file, or refuse one that has no numeric column."""
        columns: dict[str, _Column] = {}
        with _open(path) as file:
            extensions = [index for index, hdu in enumerate(file) if "TFIELDS" in hdu.header]
            for extension in extensions:
                hdu = file[extension]
                prefix = "" if extension == extensions[0] else f"{hdu.name or extension}/"
                for column in _scalar_columns(hdu, extension):
                    columns[prefix + column.name] = column
        if all(column.is_text for column in columns.values()):
            raise InputError(f"{path} holds no table of numbers")
        return cls(path, columns)

    def names(self) -> list[str]:
        return [name for name, column in self.columns.items() if not column.is_text]

    def text_names(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.is_text]

    def resolve(self, name: str) -> str:
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return self.columns[column].unit

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return ranges of rows, or refuse columns that are in different tables."""
        stored = [self._column(name) for name in columns]
        if len({column.extension for column in stored}) > 1:
            raise InputError(f"{self.path}: {', '.join(columns)} are not all in one table")
        return split(0, stored[0].n_rows, PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks. The file is closed after each, to free its mapped memory."""
        stored = {name: self._column(name) for name in columns}
        first = stored[columns[0]]
        most_rows = min(_BLOCK_ROWS, max(1, _BLOCK_BYTES // first.row_bytes))
        for start, stop in split(*piece, most_rows):
            with _open(self.path) as file:
                rows = file[first.extension].data[start:stop]
                values = {name: _values(rows, column) for name, column in stored.items()}
            yield Block(values, row_namer(self.path, start))

    def _column(self, name: str) -> _Column:
        names = self.text_names() if isinstance(name, TextColumn) else self.names()
        return self.columns[match_name(name, names, path=self.path)]


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Yield astropy's list of HDUs, and turn any failure to read them into an InputError."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", message="File may have been truncated")
            with fits.open(path, lazy_load_hdus=False) as file:
                yield file
    except (OSError, TypeError, ValueError, KeyError, EOFError, Warning, fits.VerifyError) as error:
        raise damaged_file(path, error) from error


def _scalar_columns(hdu: Any, extension: int) -> Iterator[_Column]:
    """Yield the columns of one table that hold one number, or one text, in each row."""
    n_rows = hdu.header["NAXIS2"]
    row_bytes = hdu.header["NAXIS1"]
    first_row = hdu.data[:1]
    units = _units_in_comments(hdu.header)
    for column in hdu.columns:
        sample = first_row[column.name]
        if sample.ndim == 1 and sample.dtype.kind in NUMBER_KINDS + _STRING_KINDS:
            yield _Column(
                extension=extension,
                name=column.name,
                unit=column.unit or units.get(column.name),
                null=_scaled_null(column),
                n_rows=n_rows,
                row_bytes=row_bytes,
                is_text=sample.dtype.kind in _STRING_KINDS,
                has_mask=column.name + MASK_SUFFIX in hdu.columns.names,
            )


def _units_in_comments(header: Any) -> dict[str, str]:
    """Return, by column, the units that astropy saved in the header's comments.

    It saves there those that `TUNIT` cannot hold, such as any with `dex` or `littleh`.
    """
    comments = list(header.get("COMMENT", ()))
    if _ASTROPY_START not in comments or _ASTROPY_END not in comments:
        return {}
    text = ""
    for comment in comments[comments.index(_ASTROPY_START) + 1 : comments.index(_ASTROPY_END)]:
        is_continued = len(comment) > _COMMENT_WIDTH
        text += comment[:_COMMENT_WIDTH] if is_continued else f"{comment}\n"
    return astropy_units(text.splitlines())


def _scaled_null(column: Any) -> float | None:
    """Return TNULL × TSCAL + TZERO, or None if the column has no integer TNULL.

    TNULL is the stored integer, and astropy returns the scaled one.
    """
    if not isinstance(column.null, int):
        return None
    return column.null * (column.bscale or 1) + (column.bzero or 0)


def _values(rows: Any, column: _Column) -> np.ndarray:
    """Return a copy of one column of some rows, in which nulls and masked values are missing."""
    stored = rows[column.name]
    values = np.array(stored) if column.is_text else _numbers(stored, column.null)
    if column.has_mask:
        values = blanked(values, np.asarray(rows[column.name + MASK_SUFFIX], bool))
    return values


def _numbers(stored: np.ndarray, null: float | None) -> np.ndarray:
    """Return a copy of the stored numbers as floats, with NaN for each that equals `null`."""
    numbers = as_floats(stored).copy()
    if null is not None:
        numbers[stored == null] = np.nan
    return numbers
