"""numpy's own files. Nothing in them is ever unpickled."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.arrays import ArrayTable
from mrpfit.catalogs.tables.table import PIECE_ROWS, Block, Piece, split
from mrpfit.catalogs.tables.text_layout import MAX_COLUMNS
from mrpfit.errors import InputError


def load_npy(path: Path) -> np.ndarray:
    """Mapped from the disk, not read."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is cut off, or holds Python objects, which are never loaded; save plain arrays"
        ) from error


MOST_NPZ_BYTES = 1_000_000_000


@dataclass(frozen=True)
class NpyTable:
    """Records by their fields' names; a matrix by its columns' positions from 1."""

    path: Path

    def _mapped(self) -> ArrayTable:
        columns = _columns(load_npy(self.path))
        return ArrayTable(columns, self.path, positions=list(columns.values()))

    def names(self) -> list[str]:
        return self._mapped().names()

    def text_names(self) -> list[str]:
        return self._mapped().text_names()

    def resolve(self, name: str) -> str:
        return self._mapped().resolve(name)

    def unit(self, column: str) -> str | None:
        return None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        return split(*self._mapped().pieces(columns)[0], PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        mapped = load_npy(self.path)
        for part in split(*piece, max(1, (1 << 25) * len(mapped) // max(mapped.nbytes, 1))):
            # Mapped anew for each block, so that its pages are given back.
            yield from self._mapped().read(columns, part)


def open_npz(path: Path) -> ArrayTable:
    """Its arrays by name, and the columns of records or a matrix as `name/column`."""
    columns: dict[str, np.ndarray] = {}
    try:
        with np.load(path, allow_pickle=False) as file:
            if sum(each.file_size for each in file.zip.infolist()) > MOST_NPZ_BYTES:
                raise InputError(
                    f"{path} unpacks to over 1 GB, the limit for npz, which is read whole; save "
                    "it as npy or HDF5"
                )
            for name in file.files:
                # An array of Python objects is passed over, unread.
                with suppress(ValueError):
                    array = np.asarray(file[name])
                    plain = array.ndim == 1 and not array.dtype.names
                    columns |= {
                        name if plain else f"{name}/{key}": each
                        for key, each in _columns(array).items()
                    }
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is cut off or damaged; copy or write it again ({error})"
        ) from error
    if not columns:
        raise InputError(
            f"{path} holds no plain array of numbers; a spreadsheet must be saved as CSV"
        )
    return ArrayTable(columns, path)


def _columns(array: np.ndarray) -> dict[str, np.ndarray]:
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim == 2 and array.shape[1] <= MAX_COLUMNS:
        return {str(index + 1): array[:, index] for index in range(array.shape[1])}
    return {"1": array} if array.ndim == 1 else {}
