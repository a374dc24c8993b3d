"""The mass unit that each file of a catalogue states, against the one that it is read in."""

from collections.abc import Mapping
from dataclasses import replace

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.converted import ConvertedTable
from mrpfit.config.fit import CatalogSettings
from mrpfit.datasets.reading.column_units import own_name
from mrpfit.datasets.tables.small_tables import stated_unit
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit, Units


def in_one_unit(
    name: str,
    catalog: Catalog,
    settings: CatalogSettings,
    columns: Mapping[str, str],
    units: Units,
    *,
    asked: bool,
) -> tuple[Catalog, list[Notice]]:
    """The catalogue with every file in `settings.mass_unit`, and warnings.

    That unit is the first file's, unless the user `asked` for it.
    """
    assert settings.mass_unit
    unit = MassUnit.parse(settings.mass_unit)
    stated = [
        stated_unit(catalog, table, own_name(table, columns["mass"]), asked=asked)
        for table in catalog.tables
    ]
    distinct = list(dict.fromkeys(filter(None, stated)))
    silent = [table.path.name for table, own in zip(catalog.tables, stated, strict=True) if not own]
    if asked and unit not in distinct and not (distinct and silent):
        if len(distinct) > 1:
            raise InputError(
                f"{name}: the files state different units ({listing(map(str, distinct))}), so one "
                "`mass_unit` cannot override them; remove it, and each file's own is used"
            )
        if "mass_unit" in catalog.caveats:
            return catalog, []
        overridden = [f"{name} states its masses in {each}" for each in distinct]
        return catalog, [
            Notice(Code.FILE_OVERRIDDEN, f"{each}; `mass_unit` overrides that")
            for each in overridden
        ]

    scaled = [columns["mass"]]
    if settings.mass_error_kind == "linear":
        scaled += [column for role, column in columns.items() if role.startswith("mass_error")]
    tables = list(catalog.tables)
    for index, (table, own) in enumerate(zip(catalog.tables, stated, strict=True)):
        if own and own != unit:
            if own.log != unit.log or (own.log and len(scaled) > 1):
                raise InputError(
                    f"{table.path} states its masses in {own}, and the rest of {name} is read as "
                    f"{unit}; save the files in one unit"
                )
            factor = (
                own.factor
                / unit.factor
                * units.h_factor(own, unit, what=f"the mass in {table.path}")
            )
            names = {column: own_name(table, column) for column in scaled}
            tables[index] = ConvertedTable(table, names, factor, unit.log)
    warnings = []
    if distinct and silent and not asked:
        warnings.append(
            Notice(
                Code.ASSUMED_UNITS,
                f"{name}: some files state no unit ({listing(silent)}), and are read as {unit}; "
                "if that is wrong, set `mass_unit` to theirs",
            )
        )
    return replace(catalog, tables=tuple(tables)), warnings
