"""Find which column of a table holds its masses, and in which unit they are written.

The CDS is the Strasbourg data centre, whose tables write the unit of a logarithm in brackets.
"""

import math
import re
from dataclasses import replace

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.errors import InputError, listing
from mrpfit.units import MassUnit, Units

# In solar masses. Anything lighter is a logarithm.
LIGHTEST_HALO = 1e4
# A log10 mass above this is refused, wherever a file lists one. The mass is in solar units.
HEAVIEST_POSSIBLE = 20.0

# A column that would reach this log10 mass, if it were read as logarithms, is linear.
_HEAVIEST_LOG = 17.5
# This many rows are looked at to tell logarithms from linear masses; in a text table, this many
# bytes.
_OPENING_ROWS = 1 << 16
# The start of a logarithmic unit as the CDS writes it, such as [10+10Msun].
_CDS_FACTOR = re.compile(r"\[\s*10[+-]\d")
# A column may mark its missing masses with up to this many negative numbers, such as −1 and −99.
_MOST_PLACEHOLDERS = 2


def only_mass(catalog: Catalog, name: str) -> str:
    """Return the mass to fit if the config names none, or ask the user for one.

    It is the catalogue's only mass definition, such as m200c, or its only column, or else its
    column `mass`. `name` is what the message calls the catalogue.
    """
    choices = list(catalog.masses) or catalog.tables[0].names()
    if len(choices) == 1:
        return choices[0]
    try:
        return catalog.tables[0].resolve("mass")
    except InputError:
        raise InputError(
            f"{name}: say which mass to fit, with `mass` (--mass): {listing(choices)}"
        ) from None


def unit_to_read(asked: str | None, stated: MassUnit | None, units: Units) -> MassUnit:
    """Return the unit in which masses are read.

    It is the one that the config `asked` for, or else the one that the file `stated`, or else that
    of the fit's `units`.
    """
    return MassUnit.parse(asked or str(stated or units.mass))


def stated_mass_unit(
    catalog: Catalog, table: Table, column: str, *, asked: bool
) -> MassUnit | None:
    """Return the unit that a file states for a column of masses, or None if it states none.

    `table` is one of the catalogue's files. `asked` says whether the config gives a `mass_unit`.
    If it does, a unit that cannot be read counts as none. Otherwise such a unit is refused.
    """
    if catalog.mass_unit:
        return catalog.mass_unit
    unit_text = table.unit(column)
    if unit_text is None:
        return None
    unit = MassUnit.parse_or_none(unit_text)
    if unit is None and not asked:
        raise InputError(
            f"{table.path} gives the unit of {column!r} as {unit_text!r}, which mrpfit cannot "
            "read; set `mass_unit`, such as '1e10 Msun/h'"
        )
    if unit and not unit.log and _holds_logarithms(table, column, unit_text.strip(), unit.factor):
        return replace(unit, log=True)
    return unit


def _holds_logarithms(table: Table, column: str, unit_text: str, factor: float) -> bool:
    """Return whether a column holds log10 of its masses, though its unit does not say so.

    To the CDS, brackets mean log10. To others they mean nothing, and a column `logM` may be
    labelled `Msun`. The values tell which.

    Parameters
    ----------
    column : str
        Its name in `table`, which hints at logarithms if it starts with "log", after any path.
    unit_text : str
        The unit as the file writes it, with any brackets but no spaces around it.
    factor : float
        That unit's size in solar masses.
    """
    bare_name = without_unit(column).rpartition("/")[2]
    is_named_log = bare_name.lower().startswith("log")
    if not (is_named_log or unit_text.startswith("[")):
        return False

    (values,) = first_rows(table, [column], _OPENING_ROWS)
    largest = float(values[np.isfinite(values)].max(initial=0))
    if largest + math.log10(factor) >= _HEAVIEST_LOG:
        return False
    if is_named_log or _CDS_FACTOR.match(unit_text) or largest * factor < LIGHTEST_HALO:
        return True
    # In a unit such as [1e15 Msun], linear masses are small numbers too, but not negative ones.
    return len(np.unique(values[values < 0])) > _MOST_PLACEHOLDERS
