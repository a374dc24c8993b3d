"""Opening a table that a config names, and reading a small one whole."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.in_memory import catalog_of_columns
from mrpfit.catalogs.tables.table import Block, Table, first_rows, read_all, unread_warnings
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.config.fit import Where
from mrpfit.datasets.tables.table_units import Converter, log_masses
from mrpfit.datasets.tables.where import conditions_of, nothing_kept, passing, values_present
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.notices import Notice
from mrpfit.units import MassUnit, Units

# What messages and summaries call a table that has no path.
NAME_IN_MEMORY = "data"

_MOST_ROWS, _HEAVIEST_LOG = 20_000, 17.5
# In solar masses. Anything lighter is a logarithm.
LIGHTEST_HALO = 1e4
_CDS_FACTOR = re.compile(r"\[\s*10[+-]\d")
# A column may mark its missing masses with up to this many negative numbers, such as −1 and −99.
_MOST_PLACEHOLDERS = 2


def open_source(
    path: Path | None, data: Mapping[str, Any] | None, *, plain: bool = False
) -> tuple[str, Catalog]:
    """A name for messages, and the catalogue."""
    if path is not None:
        name, catalog = os.path.normpath(path), open_catalog(path, plain=plain)
        if not catalog.tables:
            raise InputError(f"{name} holds no haloes: its finder found none")
        return name, catalog
    return NAME_IN_MEMORY, catalog_of_columns(data or {})


def only_mass(catalog: Catalog, name: str) -> str:
    choices = list(catalog.masses) or catalog.tables[0].names()
    if len(choices) == 1:
        return choices[0]
    try:
        return catalog.tables[0].resolve("mass")
    except InputError:
        told = f"{name}: say which mass to fit, with `mass` (--mass): {listing(choices)}"
        raise InputError(told) from None


def stated_unit(catalog: Catalog, table: Table, column: str, *, asked: bool) -> MassUnit | None:
    """The file's own unit of a mass. One that cannot be read matters only if none was `asked`."""
    if catalog.mass_unit:
        return catalog.mass_unit
    text = table.unit(column)
    if text is None:
        return None
    unit = MassUnit.stated(text)
    if unit is None and not asked:
        raise InputError(
            f"{table.path} gives the unit of {column!r} as {text!r}, which mrpfit cannot read; "
            "set `mass_unit`, such as '1e10 Msun/h'"
        )
    if unit and not unit.log and _holds_logarithms(table, column, text.strip(), unit.factor):
        return replace(unit, log=True)
    return unit


def _holds_logarithms(table: Table, column: str, unit_text: str, factor: float) -> bool:
    """Return whether a column holds log10 of its masses, though its unit does not say so.

    To the CDS, brackets mean log10. To others they mean nothing, and a column `logM` may be
    labelled `Msun`. The values tell which.
    """
    named_log = without_unit(column).rpartition("/")[2].lower().startswith("log")
    if not (named_log or unit_text.startswith("[")):
        return False
    values = first_rows(table, [column], 1 << 16)[0]
    heaviest = float(values[np.isfinite(values)].max(initial=0))
    if heaviest + math.log10(factor) >= _HEAVIEST_LOG:
        return False
    if named_log or _CDS_FACTOR.match(unit_text) or heaviest * factor < LIGHTEST_HALO:
        return True
    # In a unit such as [1e15 Msun], linear masses are small numbers too, but not negative ones.
    return len(np.unique(values[values < 0])) > _MOST_PLACEHOLDERS


@dataclass(frozen=True)
class SmallTable:
    """`columns` hold the rows that are `chosen` of all those in the file."""

    columns: list[Floats]
    blocks: list[tuple[int, Block]]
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
        columns = [catalog.tables[0].resolve(column) for column in wanted]
        conditions = conditions_of(where, catalog.tables[0])
        needed = list(dict.fromkeys([*columns, *(each.column for each in conditions)]))
        blocks, rows = [], 0
        for table in catalog.tables:
            for block in read_all(table, needed):
                blocks.append((rows, block))
                rows += len(block.columns[columns[0]])
                if rows > most_rows:
                    raise InputError(f"{name} has over {most_rows:,} rows, the limit for a table")
        if not rows:
            raise InputError(f"{name} has no rows")
        values = {
            each: np.concatenate([block.columns[each] for _, block in blocks]) for each in needed
        }
        chosen = passing(conditions, values) if conditions else np.ones(rows, bool)
        if not chosen.any():
            raise nothing_kept(name, values_present(conditions, values))
        warnings = [
            *catalog.warnings,
            *(warning for _, block in blocks for warning in block.warnings),
        ]
        warnings += unread_warnings(name, sum((block.unread for _, block in blocks), Counter()))
        return cls(
            [values[each][chosen].astype(float) for each in columns], blocks, chosen, warnings
        )

    def refuse(self, faulty: np.ndarray, why: Callable[[int], str]) -> None:
        """Stop at the first faulty row, if there is one."""
        if faulty.any():
            row = int(np.flatnonzero(self.chosen)[faulty.argmax()])
            start, block = next(each for each in reversed(self.blocks) if each[0] <= row)
            raise InputError(f"{block.where(row - start)}: {why(int(faulty.argmax()))}")


def read_in_units(
    path: Path, columns: Sequence[tuple[str, Converter]], units: Units, most_rows: int = _MOST_ROWS
) -> SmallTable:
    """Return a table's columns, each brought from any unit that it states into the working one."""
    name, catalog = open_source(path, None)
    table = SmallTable.read(name, catalog, [column for column, _ in columns], most_rows)
    first = catalog.tables[0]
    converted = [
        convert(values, first.unit(first.resolve(column)), units, name)
        for (column, convert), values in zip(columns, table.columns, strict=True)
    ]
    return replace(table, columns=converted)


def read_against_mass(
    path: Path, mass: str, quantity: tuple[str, Converter], units: Units, what: str
) -> tuple[Floats, Floats]:
    """Return a table's log masses in order, and a quantity that is never negative."""
    table = read_in_units(path, [(mass, log_masses), quantity], units)
    log_mass, values = table.columns
    table.refuse(
        ~((log_mass > 0) & (log_mass < 20)),
        lambda row: f"{log_mass[row]:g} is not log10 of a mass; write 12 for 1e12",
    )
    table.refuse(
        ~(np.isfinite(values) & (values >= 0)),
        lambda row: f"{what} must be zero or more, not {values[row]:g}",
    )
    order = np.argsort(log_mass, kind="stable")
    repeated = np.isin(np.arange(len(order)), order[1:][np.diff(log_mass[order]) == 0])
    table.refuse(repeated, lambda row: f"log mass {log_mass[row]:g} is listed twice")
    if not values.any():
        raise InputError(f"{os.path.normpath(path)}: {what} is zero in every row")
    return log_mass[order], values[order]
