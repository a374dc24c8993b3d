"""Describe what a file holds, and write a config to start from, for `mrpfit inspect`.

A halo finder's catalogue and a saved digest are described by their masses. A *digest* is a
catalogue that `mrpfit digest` has reduced to moments in fine cells of log mass, perhaps in several
*parts* with a file each. A *plain* table says nothing of what its columns mean, and is described by
those.

The *description* is a dict of the summary's entries (docs/outputs.md). Its log masses are log10.
Its values are in the units that are returned with it, but a column's range is as the file has it.
"""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.table import Table, first_rows, read_all
from mrpfit.datasets.reading.stated_sizes import StatedSizes
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.pipes import STANDARD_INPUT, PipedPath
from mrpfit.stored.digest_file import SavedDigest, read_digest
from mrpfit.units import MassUnit, Units

# At most this many of a table's columns are described.
_MOST_COLUMNS = 300
# They are described by this many of their opening rows, or in a text file this many opening bytes.
_OPENING_ROWS = 1 << 20

# A column is named as a mass if the first pattern is in its name, and the second is not.
_MASS_LIKE = re.compile(
    r"mass|(^|[/_ ])(log(10)?_?)?m_?(\d{3}|vir|h\b|halo|tot|fof|star|$)", re.IGNORECASE
)
_NOT_A_MASS = re.compile(r"err|sigma|lim|rad|(^|_)id$|^e_", re.IGNORECASE)
# A column with no name may hold masses if its median lies between these numbers of solar masses.
_LEAST_MEDIAN_MASS = 1e7
_GREATEST_MEDIAN_MASS = 1e17
# Values have a long tail if their mean is more than this many times their median.
_SKEWED = 1.25

# The mass definition that a starter config fits, if the finder has it.
_PREFERRED_MASS = "m200c"


@dataclass
class _MassRange:
    """How many positive, finite masses a column has shown so far, and their ends as stored."""

    count: int = 0
    least: float = math.inf
    greatest: float = -math.inf

    def add(self, stored: np.ndarray) -> None:
        """Take in some more of the column's values."""
        valid = stored[(stored > 0) & (stored < np.inf)]
        self.count += len(valid)
        self.least = float(valid.min(initial=self.least))
        self.greatest = float(valid.max(initial=self.greatest))


def inspect_catalog(path: Path) -> tuple[dict[str, Any], Units, list[Notice]]:
    """Return the summary's entries for a file, the units that they are in, and warnings.

    A digest is described in the units in which it was made. Other files are in Msun/h and Mpc/h, or
    in Msun and Mpc if the file's own units are free of h and it states no value of h.
    """
    catalog = open_catalog(path)
    if catalog.is_digest:
        parts = [read_digest(table.path) for table in catalog.tables]
        stored_units = parts[0].about["units"]
        units = Units(stored_units["system"], stored_units["h"])
        description = _describe_digests(parts)
    else:
        units = Units("h" if catalog.per_h or catalog.h else "physical", catalog.h)
        description = _describe_catalog(catalog, units)

    has_numbers = any(column["min"] is not None for column in description["columns"])
    if catalog.is_plain and not has_numbers:
        raise InputError(
            f"{path} holds no column of numbers that mrpfit can read; see docs/formats.md"
        )
    entries = {
        "path": os.path.normpath(path),
        **description,
        "starter_config": _starter_config(path, catalog, description, units),
    }
    return entries, units, _warnings(path, catalog)


def _warnings(path: Path, catalog: Catalog) -> list[Notice]:
    """Return the reader's warnings, with all that it had to assume."""
    warnings = list(catalog.warnings)
    warnings += [caveat.about(str(path)) for caveat in catalog.caveats.values()]
    if catalog.hides_subhalos:
        message = f"{path} does not mark its subhaloes, so they are counted"
        warnings.append(Notice(Code.SUBHALOS_INCLUDED, message))
    return warnings


def _describe_digests(parts: Sequence[SavedDigest]) -> dict[str, Any]:
    """Return the description of saved digests: the first one's settings, and the haloes of all."""
    settings = parts[0].about["settings"]
    facts = parts[0].about["facts"]
    digests = [saved.tally.digest for saved in parts]
    places = [saved.part for saved in parts]
    masses = {
        "n_halos": sum(digest.n_halos for digest in digests),
        "log_min": min(digest.lightest for digest in digests),
        "log_max": max(digest.heaviest for digest in digests),
    }
    return {
        "format": "digest",
        "n_files": len(parts),
        "parts": [f"{index + 1}/{n_parts}" for index, n_parts in places],
        **{key: settings.get(key) for key in ("box_size", "volume", "mass_unit", "log_mmin")},
        **{key: facts[key] for key in ("redshift", "h", "omega_m", "particle_mass", "mock")},
        "masses": {settings["mass"]: masses},
        "columns": [],
    }


def _describe_catalog(catalog: Catalog, units: Units) -> dict[str, Any]:
    """Return the description of a catalogue: by its masses if they are known, or its columns."""
    sizes = StatedSizes.of(catalog, units.factor_from(per_h=catalog.per_h, what="the file"))
    masses = {}
    columns = []
    if catalog.masses and catalog.mass_unit:
        masses = _describe_masses(catalog, catalog.mass_unit, units)
    elif catalog.tables:
        columns = _describe_columns(catalog.tables[0])
    return {
        "format": catalog.format,
        "n_files": len(catalog.tables),
        "box_size": sizes.box_size,
        "volume": sizes.volume,
        "redshift": catalog.redshift,
        "h": catalog.h,
        "omega_m": catalog.omega_m,
        "particle_mass": sizes.particle_mass,
        "mass_unit": str(catalog.mass_unit) if catalog.mass_unit else None,
        "log_mmin": sizes.log_mmin,
        "observing": catalog.observing,
        "mock": catalog.mock,
        "masses": masses,
        "columns": columns,
    }


def _describe_masses(catalog: Catalog, mass_unit: MassUnit, units: Units) -> dict[str, Any]:
    """Return, for each mass definition, the number and the range of the hosts that have a mass."""
    scale = MassScale(units.log_shift(mass_unit, what="the file"), mass_unit.log)
    ranges = _host_mass_ranges(catalog)
    described = {}
    for definition, column in catalog.masses.items():
        masses = ranges[column]
        described[definition] = {
            "column": column,
            "n_halos": masses.count,
            "log_min": scale.log_mass(masses.least) if masses.count else None,
            "log_max": scale.log_mass(masses.greatest) if masses.count else None,
        }
    return described


def _host_mass_ranges(catalog: Catalog) -> dict[str, _MassRange]:
    """Read every row, and return the range of the hosts in each column of masses."""
    ranges = {column: _MassRange() for column in catalog.masses.values()}
    host_column, host_value = catalog.hosts or (None, 0)
    columns = [*ranges, host_column] if host_column else list(ranges)
    for table in catalog.tables:
        for block in read_all(table, columns):
            hosts = block.columns[host_column] == host_value if host_column else slice(None)
            for column, mass_range in ranges.items():
                mass_range.add(block.columns[column][hosts])
    return ranges


def _describe_columns(table: Table) -> list[dict[str, Any]]:
    """Return each numeric column's range over the opening rows, with the likely masses first."""
    mass_like_first = sorted(table.names(), key=lambda name: not _MASS_LIKE.search(name))
    columns = []
    faults = []
    for name in mass_like_first[:_MOST_COLUMNS]:
        try:
            columns.append(_describe_column(table, name))
        except InputError as fault:  # A column of mixed text, or one whose name another has too.
            faults.append(fault)
    if faults and not columns:
        raise faults[0]
    return sorted(columns, key=lambda column: not column["likely_mass"])


def _describe_column(table: Table, name: str) -> dict[str, Any]:
    """Return a column's unit and its finite range, as they are written."""
    (opening,) = first_rows(table, [name], _OPENING_ROWS)
    values = opening[np.isfinite(opening)]
    return {
        "name": name,
        "unit": table.unit(name),
        "min": float(values.min()) if len(values) else None,
        "max": float(values.max()) if len(values) else None,
        "likely_mass": _is_likely_mass(name, values),
    }


def _is_likely_mass(name: str, values: Floats) -> bool:
    """Return whether a column with these finite values probably holds masses.

    Its name decides. If it is known only by its position, its values do.
    """
    if not len(values):
        return False
    if not name.isdecimal():
        last_part = name.rpartition("/")[2]
        is_named_as_mass = _MASS_LIKE.search(name) and not _NOT_A_MASS.search(last_part)
        return bool(is_named_as_mass and values.max() > 0)

    median = float(np.median(values))
    if not _LEAST_MEDIAN_MASS < median < _GREATEST_MEDIAN_MASS:
        return False
    # Masses have a long tail, and IDs and dates do not.
    is_skewed = values.mean() > _SKEWED * median
    are_whole = (values == values.round()).all()
    return bool(is_skewed or not are_whole)


def _starter_config(
    path: Path, catalog: Catalog, description: Mapping[str, Any], units: Units
) -> dict[str, Any]:
    """Return a config for a fit of this file, in which None marks what the user must fill in."""
    keys: dict[str, Any] = {
        "path": STANDARD_INPUT if isinstance(path, PipedPath) else os.path.abspath(path)
    }
    system = units.system
    masses = description["masses"]
    if masses:
        keys["mass"] = _PREFERRED_MASS if _PREFERRED_MASS in masses else next(iter(masses))
    elif description["columns"]:
        keys |= _guessed_mass(description["columns"][0])
        if keys["mass_unit"] and "/h" not in keys["mass_unit"]:
            system = "physical"

    # A file that records how it was observed needs neither a volume nor a limit.
    records_observing = description.get("observing")
    has_volume = description["volume"] or description["box_size"] or catalog.is_digest
    if not (has_volume or records_observing):
        # One shell of a light cone is no box.
        keys["volume" if catalog.shell_of_box else "box_size"] = None
    if not (description["log_mmin"] or description["particle_mass"] or records_observing):
        keys["log_mmin"] = None
    return {"units": system, "catalogs": [keys]}


def _guessed_mass(column: Mapping[str, Any]) -> dict[str, str | None]:
    """Return `mass` and `mass_unit` from a column's description, if it is a likely mass."""
    if not column["likely_mass"]:
        return {"mass": None, "mass_unit": None}
    unit = MassUnit.parse_or_none(column["unit"] or "")
    return {"mass": column["name"], "mass_unit": str(unit) if unit else None}
