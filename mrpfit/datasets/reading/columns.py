"""Find the columns that are read in the pass over a catalogue's rows.

Each is known by its *role*, such as "mass" or "distance"; `ReadingPlan.columns` lists them all.
`name` is what messages call the catalogue.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.table import Table
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.mass_errors import ErrorColumns
from mrpfit.datasets.tables.mass_columns import only_mass, stated_mass_unit, unit_to_read
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.errors import InputError, listing
from mrpfit.units import MassUnit, Units

# The roles of the three columns of position.
POSITION_ROLES = ("x", "y", "z")


@dataclass(frozen=True)
class FittedMass:
    """The mass that is fitted, and how it is stored.

    Attributes
    ----------
    key : str
        The config's `mass`, or the only choice if it gives none: a definition or a column.
    column : str
        The column, as the first file spells it.
    definition : str or None
        Its name in `Catalog.masses`, such as "m200c", if it has one.
    unit : MassUnit
        The unit in which it is read.
    file_states_unit : bool
        Whether the first file states a unit, even one that the config overrides.
    scale : MassScale
        What turns its values into log10 masses in Msun/h, or in Msun under `units: physical`.
    """

    key: str
    column: str
    definition: str | None
    unit: MassUnit
    file_states_unit: bool
    scale: MassScale


def find_mass(name: str, catalog: Catalog, given: CatalogSettings, units: Units) -> FittedMass:
    """Return the mass that the config asks for.

    Its unit is the config's `mass_unit`, or else the file's. If neither is given, a plain table is
    taken to be in the config's `units`, and a halo finder's catalogue is refused.
    """
    key = given.mass or only_mass(catalog, name)
    column = _mass_column(name, catalog, key)
    config_gives_unit = given.mass_unit is not None
    stated = stated_mass_unit(catalog, catalog.tables[0], column, asked=config_gives_unit)
    if catalog.from_finder and not (stated or given.mass_unit):
        raise InputError(f"{name} does not state its units; set `mass_unit`, such as '1e10 Msun/h'")
    unit = unit_to_read(given.mass_unit, stated, units)
    scale = MassScale(units.log_shift(unit, what=f"the mass in {name}"), unit.log)
    definitions = [defined for defined, held_in in catalog.masses.items() if held_in == column]
    definition = definitions[0] if definitions else None
    return FittedMass(key, column, definition, unit, stated is not None, scale)


def _mass_column(name: str, catalog: Catalog, key: str) -> str:
    """Return the column of a mass definition in any letter case, or else the column so named."""
    column_of_definition = {**catalog.other_masses, **catalog.masses}
    try:
        return catalog.tables[0].resolve(column_of_definition.get(key.lower(), key))
    except InputError:
        # A name with a slash is the path of a dataset, and cannot be meant as a definition.
        if catalog.from_finder and "/" not in key:
            raise InputError(
                f"{name} has no mass {key!r}; it has {listing(catalog.masses)}, or name a column"
            ) from None
        raise


def columns_by_role(
    name: str, catalog: Catalog, settings: CatalogSettings, mass_column: str
) -> dict[str, str]:
    """Return the column that plays each role, as the first file spells it."""
    columns = {"mass": mass_column}
    columns |= _named_columns(settings, catalog.tables[0])
    if catalog.hosts and not settings.subhalos:
        columns["host"] = catalog.hosts.column
    columns |= _position_columns(name, catalog, settings)
    _refuse_second_role_of_mass(name, columns)
    return columns


def _named_columns(settings: CatalogSettings, table: Table) -> dict[str, str]:
    """Return the columns, besides mass and position, that the settings name."""
    named = {
        "counts": settings.counts,
        "multiplicity": settings.multiplicity,
        "distance": settings.distance or settings.redshift,
        "vmax": settings.selection.column if settings.selection else None,
    }
    if isinstance(settings.mass_error, str):
        named["mass_error"] = settings.mass_error
    elif isinstance(settings.mass_error, ErrorColumns):
        named["mass_error.lower"] = settings.mass_error.lower
        named["mass_error.upper"] = settings.mass_error.upper
    return {role: table.resolve(column) for role, column in named.items() if column}


def _position_columns(name: str, catalog: Catalog, settings: CatalogSettings) -> dict[str, str]:
    """Return the columns of position that a jackknife needs: the config's, or else the finder's."""
    if not settings.jackknife:
        if settings.positions:
            raise InputError(f"{name}: `positions` serve only `jackknife`")
        return {}
    finder_columns = catalog.positions.columns if catalog.positions else None
    columns = settings.positions or finder_columns
    if not columns or not settings.box_size:
        raise InputError(f"{name}: `jackknife` needs `box_size`, and `positions: [x, y, z]`")
    table = catalog.tables[0]
    return {
        role: table.resolve(column) for role, column in zip(POSITION_ROLES, columns, strict=True)
    }


def _refuse_second_role_of_mass(name: str, columns: Mapping[str, str]) -> None:
    """Refuse settings that name the column of masses for another role too."""
    for role, column in columns.items():
        if role == "mass" or column != columns["mass"]:
            continue
        if role == "mass_error":
            raise InputError(
                f"{name}: `mass` and `mass_error` both name the column {column!r}; "
                "digits alone are a position, and 1.0 a number"
            )
        raise InputError(f"{name}: `mass` and `{role}` both name the column {column!r}")


def error_columns(columns: Mapping[str, str]) -> list[str]:
    """Return the columns of mass errors: none, one, or the lower and the upper."""
    return [column for role, column in columns.items() if role.startswith("mass_error")]


def name_in(table: Table, column: str) -> str:
    """Return what one of a catalogue's files calls a column of the first file.

    A text table's header holds the unit, so the same column may have another name.
    """
    try:
        return table.resolve(column)
    except InputError:
        return table.resolve(without_unit(column))
