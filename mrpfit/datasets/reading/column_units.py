"""The units that a file states for its errors and distances."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.converted import ConvertedTable
from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.config.fit import CatalogSettings
from mrpfit.datasets.tables.small_tables import LIGHTEST_HALO, stated_unit
from mrpfit.datasets.tables.table_units import (
    LIGHT_SPEED,
    is_speed,
    length_factor,
    volume_factor,
)
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.unit_strings import LOOKS_LIKE_UNIT
from mrpfit.units import MassUnit, Units


def with_stated_units(
    name: str, catalog: Catalog, settings: CatalogSettings, columns: Mapping[str, str], units: Units
) -> tuple[Catalog, CatalogSettings, list[Notice]]:
    """Return errors in the mass's unit, distances and Vmax in the working ones, and warnings."""
    assert settings.mass_unit
    unit, first, warnings = MassUnit.parse(settings.mass_unit), catalog.tables[0], []
    errors = [column for role, column in columns.items() if role.startswith("mass_error")]
    stated = {
        column: own
        for column in errors
        if (own := _linear_unit(first, column))
        and not _in_dex(first, column, columns["mass"], unit)
    }
    if stated and settings.mass_error_kind == "dex":
        warnings.append(
            Notice(
                Code.FILE_OVERRIDDEN,
                f"{name} states its errors in {stated[next(iter(stated))]}; `mass_error_kind: dex` "
                "overrides that",
            )
        )
    elif stated:
        settings = settings.model_copy(update={"mass_error_kind": "linear"})
    tables = []
    for table in catalog.tables:
        # If `mass_unit` overrides the file's unit of mass, it does so for the errors too.
        own_mass = stated_unit(catalog, table, own_name(table, columns["mass"]), asked=True) or unit
        factors = {
            column: own.factor / own_mass.factor * units.h_factor(own, own_mass, what=name)
            for column in stated
            if settings.mass_error_kind == "linear"
            and (own := _linear_unit(table, own_name(table, column)))
        }
        if column := columns.get("distance"):
            factors[column] = _distance_factor(
                table, own_name(table, column), units, redshift=bool(settings.redshift)
            )
        if column := columns.get("vmax"):
            factors[column] = volume_factor(table.unit(own_name(table, column)), units, name)
        for column, factor in factors.items():
            if factor != 1:
                table = ConvertedTable(table, {column: own_name(table, column)}, factor, log=False)
        tables.append(table)
    return replace(catalog, tables=tuple(tables)), settings, warnings


def own_name(table: Table, column: str) -> str:
    """A text table's header holds the unit, so the same column may have another name."""
    try:
        return table.resolve(column)
    except InputError:
        return table.resolve(without_unit(column))


def _linear_unit(table: Table, column: str) -> MassUnit | None:
    """Return the linear unit of mass that a column states, if it states one."""
    text = table.unit(column)
    unit = MassUnit.stated(text) if text and LOOKS_LIKE_UNIT.search(text) else None
    return None if unit is None or unit.log else unit


def _in_dex(table: Table, errors: str, mass: str, mass_unit: MassUnit) -> bool:
    """Return whether a column of errors is in dex, although its label is a unit of mass."""
    if (table.unit(errors) or "").startswith("["):
        # Brackets mean log10 to the CDS, but nothing in a file that puts them round linear masses.
        return mass_unit.log or not (table.unit(mass) or "").startswith("[")
    own = _linear_unit(table, errors)
    if not (own and mass_unit.log):
        return False
    # The errors of `logM [Msun]` are often labelled `[Msun]` too.
    values = first_rows(table, [errors])[0]
    largest = float(values[np.isfinite(values)].max(initial=0))
    return "log" in errors.lower() or 0 < largest * own.factor < LIGHTEST_HALO


def _distance_factor(table: Table, column: str, units: Units, *, redshift: bool) -> float:
    text = (table.unit(column) or "").strip()
    if redshift or text in ("", units.length):
        return 1 / LIGHT_SPEED if is_speed(text) else 1.0
    factor = length_factor(text, units, str(table.path))
    if factor is None:
        raise InputError(
            f"{table.path} gives the unit of {column!r} as {text!r}, which is no distance"
        )
    return factor
