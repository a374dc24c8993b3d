"""Opening any HDF5 file for reading, and reading its attributes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrpfit.errors import InputError


def open_for_reading(path: Path, *, cached: bool = True) -> h5py.File:
    """Return the file, opened without a lock, which network file systems often refuse.

    Unless it is `cached`, HDF5 keeps no chunks in memory between reads.
    """
    cache_bytes = None if cached else 0
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=cache_bytes)
    except OSError as error:
        # A notebook may hold the file open already, and HDF5 then insists on the same locking.
        with suppress(OSError):
            return h5py.File(path, "r", rdcc_nbytes=cache_bytes)
        raise error


@contextmanager
def open_hdf5(path: Path, *, cached: bool = True) -> Iterator[h5py.File]:
    """Yield the open file, and turn any failure to read it into an error that names it."""
    try:
        with open_for_reading(path, cached=cached) as file:
            yield file
    except (OSError, RuntimeError) as error:
        if "truncated" in str(error):
            message = f"{path} is cut off; copy or write it again ({error})"
        else:
            message = f"{path} cannot be read as HDF5; copy or write it again ({error})"
        raise InputError(message) from error


def attribute(file: h5py.File, group: str, name: str) -> Any:
    """Return an attribute as a plain number, string or array, or None if it is absent.

    `group` is the path of the group or dataset that bears it, which is "/" for the file itself.
    An array of one element becomes that element.
    """
    if group not in file or name not in file[group].attrs:
        return None
    value = file[group].attrs[name]
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value
