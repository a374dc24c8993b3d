"""Any HDF5 file as a table, whose columns are named by their datasets' paths.

A column is a one-dimensional dataset, `dataset/field` of a compound one, or `dataset[:, k]` of a
two-dimensional one, with k from 0 as in numpy. That of a pandas DataFrame is `frame/name`.

A column's unit comes from the header that astropy saved beside its table. With no such header, it
is the dataset's attribute `unit`, `units` or `Units`. Values are missing where a column `NAME.mask`
is true. A *filter* is HDF5's word for a compression or other coding of a dataset's stored bytes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.tables.hdf5_checks import (
    check_filters,
    check_rows_are_stored,
    check_virtual_sources,
)
from mrpfit.catalogs.tables.hdf5_columns import STRING_KINDS, columns_within, linked_columns, locate
from mrpfit.catalogs.tables.hdf5_location import Location
from mrpfit.catalogs.tables.table import (
    MASK_SUFFIX,
    NUMBER_KINDS,
    PIECE_ROWS,
    Block,
    Piece,
    as_column,
    astropy_units,
    blanked,
    match_name,
    row_blocks,
    row_namer,
    split,
)
from mrpfit.errors import InputError
from mrpfit.stored.hdf5 import attribute, open_hdf5

_UNIT_ATTRIBUTES = ("unit", "units", "Units")


@dataclass(frozen=True)
class Hdf5Table:
    """The `Table` of an HDF5 file, which is opened for each call. Its pieces are ranges of rows."""

    path: Path

    def names(self) -> list[str]:
        """Return the columns that hold numbers."""
        with open_hdf5(self.path) as file:
            return columns_within(file, NUMBER_KINDS)

    def text_names(self) -> list[str]:
        """Return the columns that hold text."""
        with open_hdf5(self.path) as file:
            return columns_within(file, STRING_KINDS)

    def resolve(self, name: str) -> str:
        """Return the column of this path, in any letter case, or else the one field of this name.

        A dataset, unlike a field of a table, is never found without the name of its group.
        """
        name = name.strip("/")
        with open_hdf5(self.path) as file:
            if locate(file, name):
                return name

        columns = self.names()
        # One file may link to thousands of others, so they are opened only as a last resort.
        if not any(_ends_in(f"/{column}", name) for column in columns):
            with open_hdf5(self.path) as file:
                columns += linked_columns(file)

        matches = [column for column in columns if _ends_in(column, name)]
        if len(matches) == 1 and self._is_field(matches[0]):
            return matches[0]
        return match_name(name, columns, path=self.path, kind="dataset")

    def unit(self, column: str) -> str | None:
        """Return the unit in astropy's header if there is one, or else in an attribute."""
        with open_hdf5(self.path) as file:
            dataset, field, _ = self._require(file, column)
            if header := file.get(f"{dataset.name}.__table_column_meta__"):
                lines = [line.decode(errors="replace") for line in header[:]]
                return None if field is None else astropy_units(lines).get(field)
            stated = (attribute(file, dataset.name, key) for key in _UNIT_ATTRIBUTES)
            return next((text for text in stated if isinstance(text, str) and text), None)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return ranges of rows, once the datasets are seen to be whole and of one length."""
        with open_hdf5(self.path) as file:
            datasets = {column: self._require(file, column).dataset for column in columns}
            lengths = {column: len(dataset) for column, dataset in datasets.items()}
            for dataset in datasets.values():
                check_filters(self.path, dataset)
                check_virtual_sources(self.path, dataset)
                check_rows_are_stored(self.path, dataset)
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{column} has {n_rows} rows" for column, n_rows in lengths.items())
            raise InputError(f"{self.path}: the datasets differ in length ({listed})")
        return split(0, lengths[columns[0]], PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks, with NaN or an empty text for each masked value."""
        # The cache can be chosen only as the file is opened.
        with open_hdf5(self.path) as file:
            cached = any(_needs_cache(self._require(file, column).dataset) for column in columns)

        with open_hdf5(self.path, cached=cached) as file:
            locations = {column: self._require(file, column) for column in columns}
            masks = _masks_of(file, columns)
            # This may be a process of its own, in which no filter has been loaded yet.
            for location in locations.values():
                check_filters(self.path, location.dataset)
            for start, stop in row_blocks(piece, len(columns)):
                yield Block(_read_rows(locations, masks, start, stop), row_namer(self.path, start))

    def is_compressed(self, column: str) -> bool:
        """Return whether the column exists, and is stored through any of HDF5's filters."""
        with open_hdf5(self.path) as file:
            location = locate(file, column)
            return location is not None and _has_filters(location.dataset)

    def _is_field(self, column: str) -> bool:
        """Return whether a listed column is only a part of a dataset."""
        with open_hdf5(self.path) as file:
            return column not in file

    def _require(self, file: h5py.File, column: str) -> Location:
        """Return where a column lies, or refuse a file that lacks it.

        Columns are named from the first of a catalogue's files, so a later one may lack them.
        """
        location = locate(file, column)
        if location is None:
            raise InputError(f"{self.path} has no dataset {column!r}, unlike the other files")
        return location


def _ends_in(column: str, name: str) -> bool:
    """Return whether `name` is the end of the column's path, after a slash and in any case."""
    return column.casefold().endswith(f"/{name.casefold()}")


def _masks_of(file: h5py.File, columns: Sequence[str]) -> dict[str, Location]:
    """Return where its mask lies, for each of these columns that has one."""
    masks = {column: locate(file, column + MASK_SUFFIX) for column in columns}
    return {column: mask for column, mask in masks.items() if mask is not None}


def _read_rows(
    locations: dict[str, Location], masks: dict[str, Location], start: int, stop: int
) -> dict[str, np.ndarray]:
    """Return each column's rows from `start` up to `stop`, with its masked values blanked.

    Parameters
    ----------
    locations : dict of str to Location
        Where each column lies in the open file, by the column's name.
    masks : dict of str to Location
        Where the mask lies, for those that have one. The key is the column's name, without `.mask`.
    """
    values = {
        column: as_column(column, location.read(start, stop))
        for column, location in locations.items()
    }
    for column, mask in masks.items():
        values[column] = blanked(values[column], mask.read(start, stop).astype(bool))
    return values


def _has_filters(dataset: h5py.Dataset) -> bool:
    return dataset.id.get_create_plist().get_nfilters() > 0


def _needs_cache(dataset: h5py.Dataset) -> bool:
    """Return whether HDF5's cache of chunks helps to read this dataset.

    For a plain column it is only a further copy, which workers contend for.
    """
    return _has_filters(dataset) or dataset.ndim > 1 or dataset.is_virtual
