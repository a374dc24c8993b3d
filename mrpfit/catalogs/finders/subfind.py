"""Subfind's HDF5 files, as Gadget-4, Arepo and EAGLE write them.

A file holds two tables, each an HDF5 group of datasets. `Group`, or in EAGLE `FOF`, has a row for
each friends-of-friends group. `Subhalo` has one for each subhalo, in the order of their groups and
with the central first. A snapshot may be split into numbered files, its *chunks*, and any chunk may
lack either table. `gadget.py` and `eagle.py` recognise the files, and give their units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrpfit.catalogs.finders.chunk_names import chunk_name
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.catalogs.tables.table import Block, Piece
from mrpfit.stored.hdf5 import open_hdf5

# Arepo does not mark its centrals. This column is 1 for the first subhalo of each group, and 0 for
# the others. It is not stored, but is worked out from the number of each subhalo's group.
FIRST_IN_GROUP = "Subhalo/(first in its group)"
_GROUP_NUMBER = "Subhalo/SubhaloGrNr"
_NO_GROUP = -1.0  # stands for the group before the first
_TABLES = ("Group", "FOF", "Subhalo")


def subfind_masses(table: str) -> dict[str, str]:
    """Return the dataset of each mass definition, if the table of groups has this name."""
    return {
        "fof": f"{table}/GroupMass",
        "m200c": f"{table}/Group_M_Crit200",
        "m200m": f"{table}/Group_M_Mean200",
        "m500c": f"{table}/Group_M_Crit500",
        "vir": f"{table}/Group_M_TopHat200",
    }


@dataclass(frozen=True)
class SubfindTable(Hdf5Table):
    """One chunk, in which an absent table has no rows. It also serves FIRST_IN_GROUP."""

    def resolve(self, name: str) -> str:
        """Return the column of this name. A chunk after the first need not have its table."""
        is_later_chunk = bool(chunk_name(self.path).number)
        if name == FIRST_IN_GROUP or (is_later_chunk and self._lacks_table_of(name)):
            return name
        return super().resolve(name)

    def unit(self, column: str) -> str | None:
        if column == FIRST_IN_GROUP or self._lacks_table_of(column):
            return None
        return super().unit(column)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return the (start, stop) ranges of rows that can be read apart; none without a table."""
        return [] if self._lacks_table_of(columns[0]) else super().pieces(_stored(columns))

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks, with FIRST_IN_GROUP added if it is asked for."""
        blocks = super().read(_stored(columns), piece)
        if FIRST_IN_GROUP not in columns:
            yield from blocks
            return

        start, _ = piece
        previous_group = self._group_before(start)
        for block in blocks:
            groups = block.columns[_GROUP_NUMBER]
            is_first = (np.diff(groups, prepend=previous_group) != 0).astype(float)
            previous_group = groups[-1]
            yield replace(block, columns={**block.columns, FIRST_IN_GROUP: is_first})

    def _lacks_table_of(self, column: str) -> bool:
        """Return whether a column is of one of Subfind's tables, and that is absent or empty."""
        table, _, _ = column.strip("/").partition("/")
        with open_hdf5(self.path) as file:
            return table in _TABLES and not len(file.get(table, ()))

    def _group_before(self, row: int) -> float:
        """Return the group of the subhalo before this row.

        A group's subhaloes may begin in an earlier chunk. So for row 0 it is the last subhalo of
        the nearest earlier chunk that has any.
        """
        paths = [self.path] if row else self._earlier_chunks()
        for path in paths:
            with open_hdf5(path) as file:
                if len(file.get(_GROUP_NUMBER, ())):
                    # For row 0 this index is −1, which is the last.
                    return float(file[_GROUP_NUMBER][row - 1])
        return _NO_GROUP

    def _earlier_chunks(self) -> Iterator[Path]:
        """Yield the paths of the chunks before this one, the nearest first."""
        pattern, number = chunk_name(self.path)
        before, _, after = pattern.name.rpartition("*")
        for earlier in reversed(range(number or 0)):
            yield pattern.with_name(f"{before}{earlier}{after}")


def _stored(columns: Sequence[str]) -> list[str]:
    """Return the datasets that must be read to give these columns."""
    return [_GROUP_NUMBER if column == FIRST_IN_GROUP else column for column in columns]
