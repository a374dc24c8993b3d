"""From the path that a user gives to a catalogue, recognised by content."""

import glob
from dataclasses import replace
from pathlib import Path

import h5py

from mrpfit.catalogs import native
from mrpfit.catalogs.hdf5 import Hdf5Table, open_hdf5
from mrpfit.catalogs.table import Catalog
from mrpfit.catalogs.text import TextTable
from mrpfit.errors import InputError, nearest

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


def open_catalog(path: Path) -> Catalog:
    """The catalogue in a file, or in all the files that a glob matches."""
    parts = [_open_file(file) for file in expand(path)]
    first = parts[0]
    for part in parts[1:]:
        if replace(part, tables=()) != replace(first, tables=()):
            raise InputError(
                f"{first.tables[0].path} and {part.tables[0].path} are not parts of one "
                "catalogue; list separate boxes as separate `catalogs`"
            )
    return replace(first, tables=tuple(table for part in parts for table in part.tables))


def expand(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, or a glob such as '{path}/*.hdf5'")
    if path.exists():
        raise InputError(f"{path} is not a regular file; save the stream to a file first")
    matches = sorted(Path(name) for name in glob.glob(str(path)) if Path(name).is_file())
    if not matches:
        beside = [file.name for file in path.parent.glob("*")] if path.parent.is_dir() else []
        close = nearest(path.name, beside)
        raise InputError(f"{path}: no such file" + (f" (did you mean {close}?)" if close else ""))
    return matches


def _open_file(path: Path) -> Catalog:
    try:
        if not path.stat().st_size:
            raise InputError(f"{path} is empty")
        if path.suffix.lower() in _HDF5_SUFFIXES or h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                return native.recognise(path, file) or Catalog("hdf5", (Hdf5Table(path),))
        return Catalog("text", (TextTable.open(path),))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
