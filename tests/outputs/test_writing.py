import errno
import os
from pathlib import Path

import pytest

from mrpfit import OutputError
from mrpfit.outputs.atomic import write_files
from support import LARGE_BOX, cli, write


def test_a_full_disk_replaces_nothing(monkeypatch):
    write_files(Path("out"), {"a": b"old", "b": b"old"})
    calls = []

    def fills_up(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fills_up)
    with pytest.raises(OutputError, match="No space left"):
        write_files(Path("out"), {"a": b"new", "b": b"new"})
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == {
        "a": b"old",
        "b": b"old",
    }


def test_any_file_name_is_safe_as_a_plot_label():
    name = write("_$\\frac{1}$ 星 [1].h5", LARGE_BOX.read_bytes())
    assert cli("fit", name, "-o", "out").exit_code == 0
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")
