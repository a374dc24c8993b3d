"""numpy's own files: npy, which holds one array, and npz, which is a zip of named arrays.

They state no units. An array of records has a column for each field. The columns of a matrix are
named by their positions from 1, and an array of one dimension is the column "1". Nothing in them
is ever unpickled.
"""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.arrays import ArrayTable
from mrpfit.catalogs.tables.table import PIECE_ROWS, Block, Piece, damaged_file, split
from mrpfit.catalogs.tables.text_layout import MAX_COLUMNS
from mrpfit.errors import InputError

_MOST_NPZ_BYTES = 1_000_000_000  # once unpacked; an npz is read whole
_MAPPED_BYTES = 1 << 25  # the most of an npy that is read through one mapping


def load_npy(path: Path) -> np.ndarray:
    """Return the array of an npy file, mapped from the disk and not yet read."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is cut off, or holds Python objects, which are never loaded; save plain arrays"
        ) from error


@dataclass(frozen=True)
class NpyTable:
    """The `Table` of an npy file, of any size. Its pieces are ranges of rows."""

    path: Path

    def names(self) -> list[str]:
        return self._mapped().names()

    def text_names(self) -> list[str]:
        return self._mapped().text_names()

    def resolve(self, name: str) -> str:
        return self._mapped().resolve(name)

    def unit(self, column: str) -> str | None:
        return None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return the (start, stop) of each range of rows that can be read by itself."""
        (all_rows,) = self._mapped().pieces(columns)
        start, stop = all_rows
        return split(start, stop, PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks. The file is mapped anew for each, to give its pages back."""
        array = load_npy(self.path)
        most_rows = max(1, _MAPPED_BYTES * len(array) // max(array.nbytes, 1))
        for rows in split(*piece, most_rows):
            yield from self._mapped().read(columns, rows)

    def _mapped(self) -> ArrayTable:
        """Return a fresh mapping of the file, whose columns can also be named by position."""
        columns = _columns_of(load_npy(self.path))
        return ArrayTable(columns, self.path, positions=list(columns.values()))


def open_npz(path: Path) -> ArrayTable:
    """Return an npz file's arrays by name, and the columns of records or a matrix as `name/…`."""
    columns: dict[str, np.ndarray] = {}
    try:
        with np.load(path, allow_pickle=False) as file:
            if sum(member.file_size for member in file.zip.infolist()) > _MOST_NPZ_BYTES:
                raise InputError(
                    f"{path} unpacks to over 1 GB, the limit for npz, which is read whole; save "
                    "it as npy or HDF5"
                )
            for name in file.files:
                # An array of Python objects is passed over, unread.
                with suppress(ValueError):
                    columns |= _named_columns(name, np.asarray(file[name]))
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged_file(path, error) from error
    if not columns:
        raise InputError(
            f"{path} holds no plain array of numbers; a spreadsheet must be saved as CSV"
        )
    return ArrayTable(columns, path)


def _named_columns(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of the array that an npz file holds under `name`."""
    if array.ndim == 1 and not array.dtype.names:
        return {name: array}
    return {f"{name}/{column}": values for column, values in _columns_of(array).items()}


def _columns_of(array: np.ndarray) -> dict[str, np.ndarray]:
    """Return views of an array's columns by name, or none if its shape is not a table's."""
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim == 2 and array.shape[1] <= MAX_COLUMNS:
        return {str(index + 1): array[:, index] for index in range(array.shape[1])}
    return {"1": array} if array.ndim == 1 else {}
