"""The parts of the name of a column, such as `Galaxies/Mvir[Msun/h]`."""

import re

from mrpfit.catalogs.tables.text import without_unit


def bare_name(column: str) -> str:
    """Return a column's name in lower case, without its unit, its table or its number.

    So both `Galaxies/Mvir[Msun/h]` and Rockstar's numbered `Mvir(10)` give "mvir".
    """
    last_part = without_unit(column).rpartition("/")[2]
    return re.sub(r"\(\d+\)$", "", last_part).casefold()


def table_prefix(column: str) -> str:
    """Return the part of a column's name that names its table, with the final slash, or ""."""
    # A unit such as [Msun/h] may hold a slash too.
    before_unit = re.split(r"[\[(]", column)[0]
    table_name, slash, _ = before_unit.rpartition("/")
    return table_name + slash
