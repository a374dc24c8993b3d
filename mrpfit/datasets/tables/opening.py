"""Open the file, or the columns in memory, that a config names as a data set."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.in_memory import catalog_of_columns
from mrpfit.errors import InputError

# What messages and summaries call a table that has no path.
NAME_IN_MEMORY = "data"


def open_source(
    path: Path | None, data: Mapping[str, Any] | None, *, plain: bool = False
) -> tuple[str, Catalog]:
    """Return the name by which messages call a data set, and its catalogue.

    Parameters
    ----------
    path : Path or None
        A file, a folder or a glob. If it is None, `data` is used.
    data : mapping or None
        Columns in memory, by name.
    plain : bool
        Whether to read the files as plain tables, even if a halo finder wrote them.
    """
    if path is None:
        return NAME_IN_MEMORY, catalog_of_columns(data or {})
    name = os.path.normpath(path)
    catalog = open_catalog(path, plain=plain)
    if not catalog.tables:
        raise InputError(f"{name} holds no haloes: its finder found none")
    return name, catalog
