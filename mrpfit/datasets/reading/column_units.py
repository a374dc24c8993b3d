"""Honour the units that a catalogue's files state for its mass errors, distances and Vmax.

Errors that state a unit of mass are linear, and are brought into the unit of their own file's
masses. Distances, and each object's maximum volume Vmax, are brought into the working units, which
have lengths in Mpc/h, or in Mpc under `units: physical`. A speed cz becomes z.

`columns` maps roles, such as "mass" and "distance", to the first file's columns. `name` is what
messages call the catalogue. `settings` must have their `mass_unit`.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.converted import ConvertedTable
from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.reading.columns import error_columns, name_in
from mrpfit.datasets.tables.mass_columns import LIGHTEST_HALO, stated_mass_unit
from mrpfit.datasets.tables.table_units import (
    LIGHT_SPEED,
    is_speed,
    length_factor,
    mass_unit_in,
    volume_factor,
)
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit, Units


def with_stated_error_kind(
    name: str,
    catalog: Catalog,
    settings: CatalogSettings,
    columns: Mapping[str, str],
    warnings: list[Notice],
) -> CatalogSettings:
    """Return the settings with `mass_error_kind: linear` if the errors state a unit of mass.

    A `mass_error_kind` of `dex` stands, and a warning is appended to `warnings`.
    """
    error_units = _linear_error_units(catalog.tables[0], columns, _configured_mass_unit(settings))
    if not error_units:
        return settings
    if settings.mass_error_kind == "dex":
        first_unit = next(iter(error_units.values()))
        message = f"{name} states its errors in {first_unit}; `mass_error_kind: dex` overrides that"
        warnings.append(Notice(Code.FILE_OVERRIDDEN, message))
        return settings
    return settings.model_copy(update={"mass_error_kind": "linear"})


def with_stated_units(
    name: str, catalog: Catalog, settings: CatalogSettings, columns: Mapping[str, str], units: Units
) -> Catalog:
    """Return the catalogue with each file's errors, distances and Vmax converted as they are read.

    `settings` must be those that `with_stated_error_kind` returns.
    """
    configured_unit = _configured_mass_unit(settings)
    linear_errors: Collection[str] = ()
    if settings.mass_error_kind == "linear":
        linear_errors = _linear_error_units(catalog.tables[0], columns, configured_unit).keys()

    tables = []
    for table in catalog.tables:
        # If `mass_unit` overrides the file's unit of mass, it does so for the errors too.
        # `asked` says that the settings have a `mass_unit`, so an unreadable unit is not refused.
        stated = stated_mass_unit(catalog, table, name_in(table, columns["mass"]), asked=True)
        factors = _error_factors(name, table, linear_errors, stated or configured_unit, units)
        factors |= _distance_and_vmax_factors(name, table, settings, columns, units)
        tables.append(_multiplied(table, factors))
    return replace(catalog, tables=tuple(tables))


def _configured_mass_unit(settings: CatalogSettings) -> MassUnit:
    assert settings.mass_unit
    return MassUnit.parse(settings.mass_unit)


def _linear_error_units(
    table: Table, columns: Mapping[str, str], mass_unit: MassUnit
) -> dict[str, MassUnit]:
    """Return the unit of each column of errors that holds linear masses, by column."""
    error_units = {}
    for column in error_columns(columns):
        unit = _linear_unit(table, column)
        if unit and not _is_in_dex(table, column, unit, columns["mass"], mass_unit):
            error_units[column] = unit
    return error_units


def _linear_unit(table: Table, column: str) -> MassUnit | None:
    """Return the linear unit of mass that a column states, if it states one."""
    unit = mass_unit_in(table.unit(column))
    return None if unit is None or unit.log else unit


def _is_in_dex(
    table: Table, error_column: str, error_unit: MassUnit, mass_column: str, mass_unit: MassUnit
) -> bool:
    """Return whether a column of errors is in dex, although its label is the mass `error_unit`.

    Parameters
    ----------
    error_column, mass_column : str
        What `table` calls the column of errors, and that of the masses to which they belong.
    mass_unit : MassUnit
        The unit in which the masses are read, which says whether they are logarithms.
    """
    if _has_brackets(table, error_column):
        # Brackets mean log10 to the CDS, but nothing in a file that puts them round linear masses.
        return mass_unit.log or not _has_brackets(table, mass_column)
    if not mass_unit.log:
        return False
    # The errors of `logM [Msun]` are often labelled `[Msun]` too.
    (errors,) = first_rows(table, [error_column])
    largest = float(errors[np.isfinite(errors)].max(initial=0))
    is_too_small_for_a_mass = 0 < largest * error_unit.factor < LIGHTEST_HALO
    return "log" in error_column.lower() or is_too_small_for_a_mass


def _has_brackets(table: Table, column: str) -> bool:
    return (table.unit(column) or "").startswith("[")


def _error_factors(
    name: str, table: Table, linear_errors: Collection[str], mass_unit: MassUnit, units: Units
) -> dict[str, float]:
    """Return, by column, what brings one file's linear errors into the unit of its masses.

    Parameters
    ----------
    linear_errors : collection of str
        The columns of errors that are linear masses, by their names in the first file. One for
        which `table` states no linear unit of mass gets no factor.
    mass_unit : MassUnit
        The unit of this file's masses.
    """
    factors = {}
    for column in linear_errors:
        error_unit = _linear_unit(table, name_in(table, column))
        if error_unit:
            h_factor = units.h_factor(error_unit, mass_unit, what=name)
            factors[column] = error_unit.factor / mass_unit.factor * h_factor
    return factors


def _distance_and_vmax_factors(
    name: str, table: Table, settings: CatalogSettings, columns: Mapping[str, str], units: Units
) -> dict[str, float]:
    """Return, by column, what brings one file's distances and Vmax into the working units."""
    factors = {}
    if "distance" in columns:
        column = columns["distance"]
        is_redshift = bool(settings.redshift)
        factors[column] = _distance_factor(table, name_in(table, column), units, is_redshift)
    if "vmax" in columns:
        column = columns["vmax"]
        factors[column] = volume_factor(table.unit(name_in(table, column)), units, name)
    return factors


def _distance_factor(table: Table, column: str, units: Units, is_redshift: bool) -> float:
    """Return what turns a column into distances in the working unit, or into redshifts.

    Parameters
    ----------
    column : str
        Its name in this `table`, which may differ from that in the first file.
    is_redshift : bool
        Whether the column gives redshifts. The factor is then 1/c if its unit is a speed, and
        otherwise 1.
    """
    unit_text = (table.unit(column) or "").strip()
    if is_redshift:
        return 1 / LIGHT_SPEED if is_speed(unit_text) else 1.0
    if unit_text in ("", units.length):
        return 1.0
    factor = length_factor(unit_text, units, str(table.path))
    if factor is None:
        raise InputError(
            f"{table.path} gives the unit of {column!r} as {unit_text!r}, which is no distance"
        )
    return factor


def _multiplied(table: Table, factors: Mapping[str, float]) -> Table:
    """Return a table that multiplies each of these columns by its factor as it is read."""
    for column, factor in factors.items():
        if factor != 1:
            table = ConvertedTable(table, {column: name_in(table, column)}, factor, log=False)
    return table
