"""Writing a table to HDF5 block by block, so that it need not fit in memory.

Mock catalogues and lists of de-biased masses are such tables. A *digest*, which is a catalogue
reduced to the moments of its masses in fine cells, is one that has only extras. The layout is:

    attributes   `format`, `format_version`, and the caller's own
    <column>     a chunked 1-D dataset for each column, with a `unit` attribute if it has a unit
    <extra>      further datasets of any shape, whose names may hold groups, as in `mass/cells`

No dataset records a time, so the same table always gives the same bytes.
"""

from collections.abc import Iterable, Mapping
from typing import IO, Any

import h5py
import numpy as np

from mrpfit.stored.formats import StoredFormat

# An HDF5 chunk holds as many rows as the first block, within these limits.
_FEWEST_CHUNK_ROWS = 256
_MOST_CHUNK_ROWS = 1 << 18


def write_columns(
    stream: IO[bytes],
    stored: StoredFormat,
    blocks: Iterable[Mapping[str, np.ndarray]],
    *,
    attributes: Mapping[str, Any],
    units: Mapping[str, str],
    extras: Mapping[str, np.ndarray] | None = None,
) -> int:
    """Write the table, and return its number of rows.

    Parameters
    ----------
    stream : binary file
        Open for writing.
    stored : StoredFormat
        The format that the file is to state.
    blocks : iterable of mapping
        Each holds the next rows, as 1-D arrays of one length, by the name of the column.
    attributes : mapping
        The file's further attributes. One that is None is left out.
    units : mapping
        The unit of each column that has one.
    extras : mapping, optional
        Datasets that are not columns, and are written whole.
    """
    stated = {key: value for key, value in attributes.items() if value is not None}
    n_rows = 0
    # Through a Python file, a full disk is an ordinary OSError. `rdcc_nbytes=0` turns off HDF5's
    # cache of chunks, so each block is written at once.
    with h5py.File(stream, "w", rdcc_nbytes=0) as file:
        file.attrs.update(format=stored.name, format_version=stored.version)
        file.attrs.update(stated)
        for name, values in (extras or {}).items():
            file.create_dataset(name, data=values, track_times=False)
        for block in blocks:
            for name, values in block.items():
                if name not in file:
                    _create_column(file, name, values, units.get(name))
                file[name].resize((n_rows + len(values),))
                file[name][n_rows:] = values
            n_rows += _rows_in(block)
    return n_rows


def _create_column(file: h5py.File, name: str, first_block: np.ndarray, unit: str | None) -> None:
    """Make an empty dataset that can grow, with the type of the column's first block."""
    chunk_rows = int(np.clip(len(first_block), _FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS))
    file.create_dataset(
        name, (0,), first_block.dtype, maxshape=(None,), chunks=(chunk_rows,), track_times=False
    )
    if unit is not None:
        file[name].attrs["unit"] = unit


def _rows_in(block: Mapping[str, np.ndarray]) -> int:
    first_column = next(iter(block.values()))
    return len(first_column)
