"""How halo finders number the files of a set."""

import re
from pathlib import Path

_NUMBERED = re.compile(
    r"(?P<before>.+\.|.+\.list-|.*halolist_z.*_|halo_info_)(?P<index>\d+)"
    r"(?P<after>(?:\.z\d+\.\d+\.AHF_halos|\.hdf5|\.h5|\.ascii|\.asdf)?(?:\.gz|\.bz2|\.xz)?)"
)


def set_name(path: Path) -> tuple[Path, int | None]:
    """The name pattern that the files of a set share, and this file's number in it."""
    found = _NUMBERED.fullmatch(path.name)
    if not found:
        return path, None
    return path.with_name(f"{found['before']}*{found['after']}"), int(found["index"])
