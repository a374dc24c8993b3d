"""The names of an HDF5 file's columns: listing them, and finding the one that a name means.

A column is a one-dimensional dataset, `dataset/field` of a compound one, or `dataset[:, k]` of a
two-dimensional one, with k from 0 as in numpy. That of a pandas DataFrame is `frame/name`.

Below, `kinds` holds the values of numpy's `dtype.kind` that are wanted: those of numbers, or of
text.
"""

import re

import h5py

from mrpfit.catalogs.tables.hdf5_location import Location
from mrpfit.catalogs.tables.pandas_frames import frame_columns
from mrpfit.catalogs.tables.table import NUMBER_KINDS, TextColumn
from mrpfit.errors import InputError

STRING_KINDS = "SO"  # h5py gives strings of fixed length as bytes, and others as objects
_INDEXED = re.compile(r"(?P<dataset>.+?)\s*\[\s*:\s*,\s*(?P<component>\d+)\s*\]")
_MOST_LISTED_COMPONENTS = 12  # of a two-dimensional dataset; later ones can still be asked for


def columns_within(group: h5py.Group, kinds: str) -> list[str]:
    """Return the columns at any depth of a group, without following links to other files."""
    columns: list[str] = []

    def add_columns(name: str, item: h5py.HLObject) -> None:
        """Add those of one dataset, or of one group if it is a DataFrame."""
        if isinstance(item, h5py.Dataset):
            columns.extend(_columns_of(name, item, kinds))
        elif kinds == NUMBER_KINDS:
            columns.extend(f"{name}/{column}" for column in frame_columns(item))

    group.visititems(add_columns)
    return columns


def linked_columns(file: h5py.File) -> list[str]:
    """Return the numeric columns behind a file's links to other files, as in a master file."""
    link_names: list[bytes] = []
    file.id.links.visit(link_names.append)
    columns = []
    for link_name in link_names:
        name = link_name.decode(errors="replace")
        link = file.get(name, getlink=True)
        if not isinstance(link, h5py.ExternalLink):
            continue
        item = file.get(name)
        if item is None:
            raise InputError(f"{file.filename} links to {link.filename}, which cannot be opened")
        if isinstance(item, h5py.Dataset):
            columns += _columns_of(name, item, NUMBER_KINDS)
        elif isinstance(item, h5py.Group):
            columns += [f"{name}/{column}" for column in columns_within(item, NUMBER_KINDS)]
    return columns


def _columns_of(name: str, dataset: h5py.Dataset, kinds: str) -> list[str]:
    """Return the columns of the dataset whose path is `name`."""
    try:
        dtype = dataset.dtype
        shape = tuple(dataset.shape or ())
    except TypeError:  # Gadget-4's 6-byte integers have no numpy type.
        return []
    if dtype.names and len(shape) == 1:
        return [f"{name}/{field}" for field in dtype.names if dtype[field].kind in kinds]
    if dtype.kind not in kinds:
        return []
    if len(shape) == 1 or shape[1:] == (1,):
        return [name]
    if len(shape) == 2:
        return [f"{name}[:, {k}]" for k in range(min(shape[1], _MOST_LISTED_COMPONENTS))]
    return []


def locate(file: h5py.File, column: str) -> Location | None:
    """Return where the column of exactly this name lies, or None if the file has no such column.

    A dataset must hold numbers, or for a `TextColumn` text.
    """
    kinds = STRING_KINDS if isinstance(column, TextColumn) else NUMBER_KINDS
    parent, _, last_part = column.rpartition("/")
    if indexed := _INDEXED.fullmatch(column):
        name = indexed["dataset"]
        component = int(indexed["component"])
        if _columns_at(file, name, kinds):
            dataset = file[name]
            if dataset.ndim == 2 and component < dataset.shape[1]:
                return Location(dataset, component=component)
    elif column in _columns_at(file, column, kinds):
        return Location(file[column])
    elif column in _columns_at(file, parent, kinds):
        return Location(file[parent], field=last_part)
    return frame_columns(file.get(parent)).get(last_part) if parent else None


def _columns_at(file: h5py.File, name: str, kinds: str) -> list[str]:
    """Return the columns of the dataset at this path, or none if there is no dataset there."""
    item = file.get(name) if name else None
    return _columns_of(name, item, kinds) if isinstance(item, h5py.Dataset) else []
