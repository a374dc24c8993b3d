"""Subfind's HDF5 files, each of which may lack its groups or its subhaloes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.catalogs.finders.chunk_names import set_name
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.catalogs.tables.table import Block, Piece
from mrpfit.stored.hdf5 import open_hdf5

# Arepo does not mark its centrals. This column is 1 for the first subhalo of each group.
FIRST_IN_GROUP, _GROUP_NUMBER = "Subhalo/(first in its group)", "Subhalo/SubhaloGrNr"
_FAMILIES = ("Group", "FOF", "Subhalo")


@dataclass(frozen=True)
class SubfindTable(Hdf5Table):
    def _lacks(self, column: str) -> bool:
        family = column.strip("/").partition("/")[0]
        with open_hdf5(self.path) as file:
            return family in _FAMILIES and not len(file.get(family, ()))

    def resolve(self, name: str) -> str:
        later = set_name(self.path)[1]
        return (
            name
            if name == FIRST_IN_GROUP or (later and self._lacks(name))
            else super().resolve(name)
        )

    def unit(self, column: str) -> str | None:
        return None if column == FIRST_IN_GROUP or self._lacks(column) else super().unit(column)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        return [] if self._lacks(columns[0]) else super().pieces(_stored(columns))

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        last = self._group_before(piece[0]) if FIRST_IN_GROUP in columns else None
        for block in super().read(_stored(columns), piece):
            if last is not None:
                groups = block.columns[_GROUP_NUMBER]
                first = (np.diff(groups, prepend=last) != 0).astype(float)
                block, last = (
                    replace(block, columns={**block.columns, FIRST_IN_GROUP: first}),
                    groups[-1],
                )
            yield block

    def _group_before(self, row: int) -> float:
        """A group's subhaloes may begin in an earlier chunk."""
        shared, index = set_name(self.path)
        before, _, after = shared.name.rpartition("*")
        earlier = (shared.with_name(f"{before}{n}{after}") for n in reversed(range(index or 0)))
        for path in [self.path] if row else earlier:
            with open_hdf5(path) as file:
                if len(file.get(_GROUP_NUMBER, ())):
                    return float(file[_GROUP_NUMBER][row - 1])
        return -1.0


def _stored(columns: Sequence[str]) -> list[str]:
    return [_GROUP_NUMBER if column == FIRST_IN_GROUP else column for column in columns]
