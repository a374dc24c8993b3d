"""Writing columns, block by block, to HDF5."""

from collections.abc import Iterable, Mapping
from typing import IO, Any

import h5py
import numpy as np

from mrpfit.stored.formats import StoredFormat

_CHUNK_ROWS = 1 << 18


def write_columns(
    stream: IO[bytes],
    stored: StoredFormat,
    blocks: Iterable[Mapping[str, np.ndarray]],
    *,
    attributes: Mapping[str, Any],
    units: Mapping[str, str],
    extras: Mapping[str, np.ndarray] | None = None,
) -> int:
    """Returns the number of rows. None is no attribute; `extras` are whole datasets."""
    rows = 0
    # Through a Python file, a full disk is an ordinary OSError.
    with h5py.File(stream, "w", rdcc_nbytes=0) as file:
        file.attrs.update(format=stored.name, format_version=stored.version)
        file.attrs.update({key: value for key, value in attributes.items() if value is not None})
        for name, values in (extras or {}).items():
            file.create_dataset(name, data=values, track_times=False)
        for block in blocks:
            for name, values in block.items():
                if name not in file:
                    chunk = int(np.clip(len(values), 256, _CHUNK_ROWS))
                    file.create_dataset(
                        name,
                        (0,),
                        values.dtype,
                        maxshape=(None,),
                        chunks=(chunk,),
                        track_times=False,
                    )
                    if name in units:
                        file[name].attrs["unit"] = units[name]
                file[name].resize((rows + len(values),))
                file[name][rows:] = values
            rows += len(next(iter(block.values())))
    return rows
