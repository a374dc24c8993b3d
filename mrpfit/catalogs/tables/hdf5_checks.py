"""Refusals of HDF5 datasets that cannot be decoded, or whose rows are not all really there.

HDF5 reads what is absent as a fill value, without complaint. That happens to rows that were never
written, and to the missing parts of a *virtual* dataset, which is a view of datasets in other
files. In each function, `path` is the file that holds the dataset.
"""

import math
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

from mrpfit.errors import InputError
from mrpfit.stored.hdf5 import open_hdf5

# A dataset with more unwritten rows than this is refused, whatever its fill value.
_MOST_UNWRITTEN_ROWS = 1e8


def check_filters(path: Path, dataset: h5py.Dataset) -> None:
    """Make the dataset's compression filters available, or refuse it if they are not installed."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code = properties.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            # Importing it registers Blosc and the like with HDF5.
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path} is compressed with HDF5 filter {code}, which needs the `codecs` extra: "
                "pip install hdf5plugin"
            )


def check_virtual_sources(path: Path, dataset: h5py.Dataset) -> None:
    """Refuse a virtual dataset if one of the files or datasets behind it is missing."""
    if not dataset.is_virtual:
        return
    for source in dataset.virtual_sources():
        name = source.file_name
        # "." is the file itself. Another is looked for beside it, and then in the working folder.
        candidates = [path] if name == "." else [path.parent / name, Path(name)]
        part = next(filter(Path.exists, candidates), None)
        if part is None:
            raise InputError(f"{path} is a virtual file, and its part {name} is missing")
        with open_hdf5(part) as file:
            if source.dset_name not in file:
                raise InputError(
                    f"{path} is a virtual file, and its part {name} lacks the dataset "
                    f"{source.dset_name}"
                )


def check_rows_are_stored(path: Path, dataset: h5py.Dataset) -> None:
    """Refuse a dataset that declares rows which were never written.

    It is let through if some rows were written, the rest are not too many, and their fill value is
    not a positive, finite float.
    """
    stored_fraction = _stored_fraction(dataset) if dataset.size else 1.0
    if stored_fraction >= 1:
        return
    name = dataset.name.lstrip("/")
    n_rows = len(dataset)
    if not stored_fraction:
        raise InputError(
            f"{path}: {name} declares {n_rows:,} rows and stores none; the file was never filled, "
            "so write it again"
        )
    # Masses of zero or NaN are later left out and counted, but a positive one would pass for data.
    fill_looks_real = dataset.dtype.kind == "f" and 0 < dataset.fillvalue < np.inf
    if fill_looks_real or (1 - stored_fraction) * n_rows > _MOST_UNWRITTEN_ROWS:
        raise InputError(
            f"{path}: {name} declares {n_rows:,} rows and stores only about "
            f"{stored_fraction * n_rows:,.0f}; the file was never filled, so write it again"
        )


def _stored_fraction(dataset: h5py.Dataset) -> float:
    """Return the fraction of a dataset that was ever written. The dataset must not be empty."""
    if dataset.is_virtual:
        regions = [source.vspace for source in dataset.virtual_sources()]
        try:
            return sum(region.get_select_npoints() for region in regions) / dataset.size
        except (RuntimeError, ValueError):  # A mapping without end.
            return 1.0
    if dataset.chunks:
        chunks_per_axis = [
            (length + chunk_length - 1) // chunk_length
            for length, chunk_length in zip(dataset.shape, dataset.chunks, strict=True)
        ]
        return dataset.id.get_num_chunks() / math.prod(chunks_per_axis)
    # A contiguous dataset is given its space all at once.
    return 1.0 if dataset.external or dataset.id.get_storage_size() else 0.0
