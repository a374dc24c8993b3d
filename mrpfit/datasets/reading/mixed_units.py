"""Bring the masses of all a catalogue's files into the one unit in which they are read.

That unit is the config's `mass_unit` if it gives one, and otherwise the first file's. `name` is
what messages call the catalogue.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.converted import ConvertedTable
from mrpfit.catalogs.tables.table import Table
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.reading.columns import error_columns, name_in
from mrpfit.datasets.tables.mass_columns import stated_mass_unit
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit, Units


def in_one_unit(
    name: str,
    catalog: Catalog,
    settings: CatalogSettings,
    columns: Mapping[str, str],
    units: Units,
    warnings: list[Notice],
    *,
    asked: bool,
) -> Catalog:
    """Return the catalogue with every file's masses and linear errors in `settings.mass_unit`.

    A file that states another unit is converted as it is read. The exception is a unit which the
    user asked for and which no file states: that overrides the files' unit, and nothing is
    converted. But if only some files state a unit, those are converted as usual, and the user's
    unit is taken to be that of the files which state none.

    Parameters
    ----------
    columns : mapping
        The first file's column for each role, such as "mass" and "mass_error".
    units : Units
        The working units, whose h serves for any conversion between Msun and Msun/h.
    warnings : list of Notice
        The list to which any warnings are appended.
    asked : bool
        Whether `settings.mass_unit` comes from the config.
    """
    assert settings.mass_unit
    unit = MassUnit.parse(settings.mass_unit)
    file_units = [
        stated_mass_unit(catalog, table, name_in(table, columns["mass"]), asked=asked)
        for table in catalog.tables
    ]
    files = list(zip(catalog.tables, file_units, strict=True))
    distinct_units = list(dict.fromkeys(file_unit for file_unit in file_units if file_unit))
    unitless_files = [table.path.name for table, file_unit in files if not file_unit]
    only_some_state_units = bool(distinct_units and unitless_files)
    if asked and unit not in distinct_units and not only_some_state_units:
        warnings += _override_warnings(name, catalog, distinct_units)
        return catalog

    columns_to_convert = [columns["mass"]]
    if settings.mass_error_kind == "linear":
        columns_to_convert += error_columns(columns)
    tables = [
        _converted(name, table, columns_to_convert, file_unit or unit, unit, units)
        for table, file_unit in files
    ]
    if only_some_state_units and not asked:
        message = (
            f"{name}: some files state no unit ({listing(unitless_files)}), and are read as "
            f"{unit}; if that is wrong, set `mass_unit` to theirs"
        )
        warnings.append(Notice(Code.ASSUMED_UNITS, message))
    return replace(catalog, tables=tuple(tables))


def _override_warnings(name: str, catalog: Catalog, file_units: Sequence[MassUnit]) -> list[Notice]:
    """Return a warning that `mass_unit` overrides the files' unit. Refuse to override several."""
    if len(file_units) > 1:
        raise InputError(
            f"{name}: the files state different units ({listing(map(str, file_units))}), so one "
            "`mass_unit` cannot override them; remove it, and each file's own is used"
        )
    # A unit that the reader only assumed was not stated by the file.
    if not file_units or "mass_unit" in catalog.caveats:
        return []
    message = f"{name} states its masses in {file_units[0]}; `mass_unit` overrides that"
    return [Notice(Code.FILE_OVERRIDDEN, message)]


def _converted(
    name: str,
    table: Table,
    columns: Sequence[str],
    file_unit: MassUnit,
    unit: MassUnit,
    units: Units,
) -> Table:
    """Return one file with some of its columns brought from `file_unit` into `unit`.

    Parameters
    ----------
    columns : sequence of str
        The column of masses, and then any of linear errors, as the catalogue's first file names
        them.
    units : Units
        The working units, whose h serves for any conversion between Msun and Msun/h.
    """
    if file_unit == unit:
        return table
    # One conversion cannot serve both logarithms and linear values.
    has_linear_errors = len(columns) > 1
    if file_unit.log != unit.log or (file_unit.log and has_linear_errors):
        raise InputError(
            f"{table.path} states its masses in {file_unit}, and the rest of {name} is read as "
            f"{unit}; save the files in one unit"
        )
    h_factor = units.h_factor(file_unit, unit, what=f"the mass in {table.path}")
    names_in_file = {column: name_in(table, column) for column in columns}
    return ConvertedTable(table, names_in_file, file_unit.factor / unit.factor * h_factor, unit.log)
