"""Gadget-3's binary friends-of-friends catalogues, as Quijote has them.

The files are named `group_tab_NNN.K` for chunk K, and all their groups are hosts. They state no
box, units or redshift. Masses are assumed to be in Quijote's 1e10 Msun/h.

A file has no magic number, and may be in either byte order, so it is known by its name and its
size. It is a header of 24 bytes, and then one array after another, each with an entry for every
group: the number of particles (int32), an offset (int32), the mass (float32), and others that are
not read.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.finders.metadata import PARTICLE_MASS_ROWS, mass_per_particle
from mrpfit.catalogs.tables.table import (
    PIECE_ROWS,
    Block,
    Piece,
    as_floats,
    first_rows,
    match_name,
    row_blocks,
    row_namer,
    split,
)
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit

_MASS_UNIT = 1e10  # Msun/h
_HEADER_BYTES = 24
_GROUP_BYTES = 84  # that all the arrays together take for one group
_EXTRA_GROUP_BYTES = (0, 4, 8)  # a build may add a star formation rate, a type, or both
_VALUE_BYTES = 4  # of one entry in either of the arrays that are read
_MOST_FILES = 1 << 16  # a header that counts this many is not believed


class _Header(NamedTuple):
    """The numbers with which a file starts. The IDs are those of the groups' particles."""

    n_groups: int
    total_groups: int
    n_ids: int
    total_ids: int
    n_files: int


class _Array(NamedTuple):
    """The bytes for each group that all the earlier arrays take, and this one's numpy type."""

    bytes_before: int
    dtype: str


_ARRAYS = {"GroupLen": _Array(0, "i4"), "GroupMass": _Array(8, "f4")}


@dataclass(frozen=True)
class FofTable:
    """The `Table` of one file. `byte_order` is "<" or ">". Its pieces are ranges of rows."""

    path: Path
    byte_order: str
    n_groups: int

    def names(self) -> list[str]:
        return list(_ARRAYS)

    def text_names(self) -> list[str]:
        return []

    def resolve(self, name: str) -> str:
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        return split(0, self.n_groups, PIECE_ROWS)

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        for start, stop in row_blocks(piece, len(columns)):
            values = {column: self._values(_ARRAYS[column], start, stop) for column in columns}
            yield Block(values, row_namer(self.path, start))

    def _values(self, array: _Array, start: int, stop: int) -> np.ndarray:
        """Return the entries [start, stop) of one array, as floats."""
        offset = _HEADER_BYTES + array.bytes_before * self.n_groups + _VALUE_BYTES * start
        dtype = self.byte_order + array.dtype
        return as_floats(np.fromfile(self.path, dtype, stop - start, offset=offset))


def recognise(path: Path, head: bytes) -> Catalog | None:
    """Return the catalogue of one file, whose first bytes are `head`; None for another name."""
    if not re.fullmatch(r"group_tab_\d+\.\d+", path.name):
        return None
    if len(head) >= _HEADER_BYTES:
        for byte_order in "<>":
            header = _Header(*struct.unpack(f"{byte_order}iiiqi", head[:_HEADER_BYTES]))
            if _is_plausible(header, path.stat().st_size):
                return _catalog(FofTable(path, byte_order, header.n_groups), header)
    raise InputError(
        f"{path} is cut off, or is not in Gadget-3's single-precision layout of {_GROUP_BYTES} "
        "bytes a group"
    )


def _is_plausible(header: _Header, file_bytes: int) -> bool:
    """Return whether a header makes sense, and accounts for the size of its file."""
    sizes = [
        _HEADER_BYTES + (_GROUP_BYTES + extra) * header.n_groups for extra in _EXTRA_GROUP_BYTES
    ]
    counts_agree = header.n_groups <= header.total_groups and 0 < header.n_files < _MOST_FILES
    return file_bytes in sizes and counts_agree


def _catalog(table: FofTable, header: _Header) -> Catalog:
    """Return the catalogue of one file, with a caveat on the unit that is assumed."""
    masses, n_particles = first_rows(table, ["GroupMass", "GroupLen"], PARTICLE_MASS_ROWS)
    assumed_unit = Notice(
        Code.ASSUMED_UNITS,
        "states no units, so Quijote's 1e10 Msun/h is assumed; `mass_unit` overrides that",
    )
    return Catalog(
        format="quijote",
        tables=(table,) if header.n_groups else (),
        masses={"fof": "GroupMass"},
        mass_unit=MassUnit(_MASS_UNIT),
        particle_mass=mass_per_particle(masses, n_particles, _MASS_UNIT),
        whole_particle_columns=("GroupMass",),
        chunk=Chunk(n_chunks=header.n_files, rows=header.n_groups, total_rows=header.total_groups),
        caveats={"mass_unit": assumed_unit},
    )
