from pathlib import Path

import h5py
import numpy as np
import pytest

from mrpfit import InputError
from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.tables.table import read_all
from support import LARGE_BOX, write


def column(path, name):
    tables = open_catalog(Path(path)).tables
    name = tables[0].resolve(name)
    return np.concatenate([b.columns[name] for table in tables for b in read_all(table, [name])])


def test_every_shape_of_column():
    with h5py.File("any.name", "w") as file:
        file["a/Plain"] = np.arange(3, dtype=">i4")
        file["tall"] = np.arange(3.0)[:, None]
        file["wide"] = np.c_[np.ones(3), np.arange(3)]
        file["table"] = np.array([(b"x", k) for k in range(3)], dtype=[("id", "S1"), ("m", "f2")])
        file["scalar"] = 1.0
        file["words"] = [b"a"]
        six_bytes = h5py.h5t.STD_U64LE.copy()
        six_bytes.set_size(6)
        h5py.h5d.create(file.id, b"ids", six_bytes, h5py.h5s.create_simple((3,)))
    for name in ("/a/Plain", "a/plain", "tall", "wide[:,1]", "table/m"):
        np.testing.assert_array_equal(column("any.name", name), [0, 1, 2])
    with pytest.raises(
        InputError, match=r"are: a/Plain, table/m, tall, wide\[:, 0\], wide\[:, 1\]$"
    ):
        column("any.name", "wide")


def test_a_glob_joins_files():
    for k in range(2):
        with h5py.File(f"part{k}.h5", "w") as file:
            file["m"] = [k]
    np.testing.assert_array_equal(column("part*.h5", "m"), [0, 1])


def test_a_virtual_file_without_its_parts_is_refused():
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:] = h5py.VirtualSource("gone.h5", "m", (3,))
    with h5py.File("v.h5", "w") as file:
        file.create_virtual_dataset("m", layout)
    with pytest.raises(InputError, match=r"gone\.h5 is missing"):
        column("v.h5", "m")


def test_a_newer_layout_is_refused():
    with h5py.File(write("new.h5", LARGE_BOX.read_bytes()), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="upgrade mrpfit"):
        column("new.h5", "mass")
