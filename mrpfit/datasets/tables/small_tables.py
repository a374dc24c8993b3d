"""Read a small table whole: a binned mass function, a covariance, a selection or a cosmic variance.

`name` is what messages call the table. `where` is the config's key that keeps only the rows with
given values in some columns. The *working units* are Msun/h and Mpc/h, or Msun and Mpc under
`units: physical`.
"""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.table import Block, read_all, unread_warnings
from mrpfit.config.sources import Where
from mrpfit.datasets.tables.mass_columns import HEAVIEST_POSSIBLE
from mrpfit.datasets.tables.opening import open_source
from mrpfit.datasets.tables.table_units import Converter, log_masses
from mrpfit.datasets.tables.where import conditions_of, nothing_kept, passing, values_present
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Notice
from mrpfit.units import Units

# Beyond this, a float64 cannot hold every whole number, so a count of haloes is refused.
COUNT_LIMIT = 2.0**53
# A longer table is refused, unless the caller allows more.
_MOST_ROWS = 20_000


class WantedColumn(NamedTuple):
    """A column's name or position from 1, and what brings its values into the working units."""

    name: str
    convert: Converter


class _PlacedBlock(NamedTuple):
    """Some consecutive rows, and the index of the first of them among all the table's rows."""

    first_row: int
    block: Block


@dataclass(frozen=True)
class SmallTable:
    """Some columns of a table, over the rows that its `where` keeps.

    Attributes
    ----------
    columns : list of (n_chosen,) arrays
        The values as float64, in the order in which the columns were asked for.
    blocks : list
        The rows as they were read, from which a message can name a row's file and line.
    chosen : (n_rows,) bool array
        Which of all the table's rows `where` keeps.
    """

    columns: list[Floats]
    blocks: list[_PlacedBlock]
    chosen: np.ndarray
    warnings: list[Notice]

    @classmethod
    def read(
        cls,
        name: str,
        catalog: Catalog,
        wanted: Sequence[str],
        most_rows: int = _MOST_ROWS,
        where: Where | None = None,
    ) -> "SmallTable":
        """Return the `wanted` columns of all the catalogue's files, as they are written.

        Parameters
        ----------
        wanted : sequence of str
            Each column's name. In text and numpy files, its position from 1 also serves.
        most_rows : int
            A table with more rows is refused. They are counted over all its files, before `where`.
        """
        first_table = catalog.tables[0]
        resolved = [first_table.resolve(column) for column in wanted]
        conditions = conditions_of(where, first_table)
        tested = [condition.column for condition in conditions]
        needed = list(dict.fromkeys([*resolved, *tested]))

        blocks = _read_blocks(name, catalog, needed, most_rows)
        values = {
            column: np.concatenate([placed.block.columns[column] for placed in blocks])
            for column in needed
        }
        n_rows = len(values[needed[0]])
        chosen = passing(conditions, values) if conditions else np.ones(n_rows, bool)
        if not chosen.any():
            raise nothing_kept(name, values_present(conditions, values))

        columns = [values[column][chosen].astype(float) for column in resolved]
        warnings = [*catalog.warnings, *_block_warnings(name, blocks)]
        return cls(columns, blocks, chosen, warnings)

    def refuse(self, faulty: np.ndarray, why: Callable[[int], str]) -> None:
        """Raise an InputError that names the first faulty row, if there is one.

        `faulty` is a mask over the chosen rows. `why` takes an index into it, and gives the reason.
        """
        if not faulty.any():
            return
        index = int(faulty.argmax())
        row = int(np.flatnonzero(self.chosen)[index])
        placed = next(placed for placed in reversed(self.blocks) if placed.first_row <= row)
        raise InputError(f"{placed.block.where(row - placed.first_row)}: {why(index)}")


def _read_blocks(
    name: str, catalog: Catalog, columns: Sequence[str], most_rows: int
) -> list[_PlacedBlock]:
    """Return every block of the catalogue's files. Refuse a table that is empty or too long.

    Parameters
    ----------
    columns : sequence of str
        The columns to read, by the names that the first file's `Table.resolve` gives them.
    most_rows : int
        The most rows that the files may hold between them.
    """
    blocks = []
    n_rows = 0
    for table in catalog.tables:
        for block in read_all(table, columns):
            blocks.append(_PlacedBlock(n_rows, block))
            n_rows += len(block.columns[columns[0]])
            if n_rows > most_rows:
                raise InputError(f"{name} has over {most_rows:,} rows, the limit for a table")
    if not n_rows:
        raise InputError(f"{name} has no rows")
    return blocks


def _block_warnings(name: str, blocks: Sequence[_PlacedBlock]) -> list[Notice]:
    """Return the blocks' warnings, and then those of doubtful lines, such as a row of totals."""
    warnings: list[Notice] = []
    unread: Counter[str] = Counter()
    for placed in blocks:
        warnings += placed.block.warnings
        unread += placed.block.unread
    return warnings + unread_warnings(name, unread)


def read_in_units(
    path: Path, wanted: Sequence[WantedColumn], units: Units, most_rows: int = _MOST_ROWS
) -> SmallTable:
    """Return a table's columns, each brought from any unit that it states into the working one."""
    name, catalog = open_source(path, None)
    table = SmallTable.read(name, catalog, [column.name for column in wanted], most_rows)
    first_table = catalog.tables[0]
    converted = []
    for column, values in zip(wanted, table.columns, strict=True):
        unit_text = first_table.unit(first_table.resolve(column.name))
        converted.append(column.convert(values, unit_text, units, name))
    return replace(table, columns=converted)


def read_against_mass(
    path: Path, mass: str, quantity: WantedColumn, units: Units, what: str
) -> tuple[Floats, Floats]:
    """Return a table's rising log10 masses, and a quantity at each, in the working units.

    Parameters
    ----------
    mass : str
        The column of log masses, by name or position. No mass may be listed twice.
    quantity : WantedColumn
        Its values must be finite and not negative, and not all zero.
    what : str
        What messages call the quantity, such as "the volume".
    """
    table = read_in_units(path, [WantedColumn(mass, log_masses), quantity], units)
    log_mass, values = table.columns
    table.refuse(
        ~((log_mass > 0) & (log_mass < HEAVIEST_POSSIBLE)),
        lambda row: f"{log_mass[row]:g} is not log10 of a mass; write 12 for 1e12",
    )
    table.refuse(
        ~(np.isfinite(values) & (values >= 0)),
        lambda row: f"{what} must be zero or more, not {values[row]:g}",
    )

    order = np.argsort(log_mass, kind="stable")
    repeats_earlier_row = np.zeros(len(order), bool)
    repeats_earlier_row[order[1:]] = np.diff(log_mass[order]) == 0
    table.refuse(repeats_earlier_row, lambda row: f"log mass {log_mass[row]:g} is listed twice")
    if not values.any():
        raise InputError(f"{os.path.normpath(path)}: {what} is zero in every row")
    return log_mass[order], values[order]
