"""How halo finders number the files, or *chunks*, over which they split one snapshot."""

import re
from pathlib import Path
from typing import NamedTuple

_NUMBERED = re.compile(
    r"""
    (?P<before>
        .+\.                # most finders: fof_subhalo_tab_099.7.hdf5
        | .+\.list-         # mpi-rockstar: out_99.list-7
        | .*halolist_z.*_   # Uchuu: halolist_z0p00_7.h5
        | halo_info_        # AbacusSummit: halo_info_007.asdf
    )
    (?P<number>\d+)
    (?P<after>
        (?:\.z\d+\.\d+\.AHF_halos|\.hdf5|\.h5|\.ascii|\.asdf)?
        (?:\.gz|\.bz2|\.xz)?
    )
    """,
    re.VERBOSE,
)


class ChunkName(NamedTuple):
    """A file's path with * for its chunk number, which all its set share; and that number."""

    pattern: Path
    number: int | None


def chunk_name(path: Path) -> ChunkName:
    """Return the pattern and the number in a file's name, or the path and None if it has none."""
    parts = _NUMBERED.fullmatch(path.name)
    if not parts:
        return ChunkName(path, None)
    return ChunkName(path.with_name(f"{parts['before']}*{parts['after']}"), int(parts["number"]))
