"""Opening an HDF5 file, and reading its attributes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrpfit.errors import InputError


@contextmanager
def open_hdf5(path: Path, *, cached: bool = True) -> Iterator[h5py.File]:
    """Open for reading without a lock, which network file systems often refuse."""
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=None if cached else 0) as file:
            yield file
    except (OSError, RuntimeError) as error:
        fault = "is cut off" if "truncated" in str(error) else "cannot be read as HDF5"
        raise InputError(f"{path} {fault}; copy or write it again ({error})") from error


def attribute(file: h5py.File, group: str, name: str) -> Any:
    """An attribute as a plain number, string or array; None if it is absent."""
    if group not in file or name not in file[group].attrs:
        return None
    value = file[group].attrs[name]
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
