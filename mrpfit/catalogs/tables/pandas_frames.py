"""The names of the columns of a DataFrame that pandas saved as HDF5. pandas states no units.

pandas stacks the columns of each type into a two-dimensional block, and keeps their names apart.
A DataFrame is a group, whose attribute `pandas_type` tells two layouts:

- `frame`, the "fixed" format. The dataset `blockN_values` has the shape (n_rows, n_columns), and
  `blockN_items` holds those columns' names.
- `frame_table`, the "table" format. Each block is a field of the compound dataset `table`, whose
  attribute `FIELD_kind` is a pickled list of the names.
"""

import pickletools

import h5py
import numpy as np

from mrpfit.catalogs.tables.hdf5_location import Location
from mrpfit.catalogs.tables.table import NUMBER_KINDS
from mrpfit.encoding import decode_narrow


def frame_columns(group: h5py.HLObject | None) -> dict[str, Location]:
    """Return where each stacked numeric column lies, or nothing if the group is no DataFrame."""
    layout = group.attrs.get("pandas_type") if isinstance(group, h5py.Group) else None
    if not isinstance(layout, bytes):
        return {}
    if layout == b"frame":
        return _fixed_format_columns(group)
    if layout == b"frame_table":
        return _table_format_columns(group)
    return {}


def _fixed_format_columns(group: h5py.Group) -> dict[str, Location]:
    """Return the columns of each numeric block whose names are text."""
    columns = {}
    for block in range(int(group.attrs.get("nblocks", 0))):
        names = group.get(f"block{block}_items")
        values = group.get(f"block{block}_values")
        if names is None or values is None or names.dtype.kind != "S":
            continue
        if values.dtype.kind in NUMBER_KINDS and values.shape[1:] == names.shape:
            for component, name in enumerate(names[:]):
                columns[decode_narrow(name)] = Location(values, component=component)
    return columns


def _table_format_columns(group: h5py.Group) -> dict[str, Location]:
    """Return the columns of each numeric field that has a name for every one of its values."""
    table = group.get("table")
    if not isinstance(table, h5py.Dataset):
        return {}
    columns = {}
    for field in table.dtype.names or ():
        names = _texts_in_pickle(table.attrs.get(f"{field}_kind"))
        block_type = table.dtype[field]
        if block_type.base.kind in NUMBER_KINDS and block_type.shape == (len(names),):
            for component, name in enumerate(names):
                columns[name] = Location(table, field, component)
    return columns


def _texts_in_pickle(pickled: object) -> list[str]:
    """Return the texts in a pickled list. It is only scanned, so nothing in it is run."""
    if not isinstance(pickled, bytes | np.bytes_):
        return []
    try:
        operations = list(pickletools.genops(bytes(pickled)))
    except ValueError:
        return []
    return [argument for _, argument, _ in operations if isinstance(argument, str)]
