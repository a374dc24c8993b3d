"""Which rows are host haloes, and what to say where a file leaves that open."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mrpfit.catalogs.finders.catalog import PLAIN_FORMATS, Catalog
from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.catalogs.tables.text import without_unit
from mrpfit.catalogs.tables.text_stream import WHOLE_FILE
from mrpfit.config.fit import CatalogSettings
from mrpfit.datasets.tables.where import conditions_of
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# Columns that mark subhaloes in plain tables, and the value in each that marks a host.
_HOST_MARKS = {
    **dict.fromkeys(
        ("pid", "upid", "parent_id", "parentid", "hosthaloid", "halo_upid", "halo_pid"), -1
    ),
    **dict.fromkeys(("is_central", "iscentral", "central", "is_host"), 1),
    **dict.fromkeys(("is_satellite", "is_subhalo", "subgroupnumber"), 0),
}
_SAMPLED = 1 << 18

# Semi-analytic models give a central galaxy type 0, a satellite 1, and an orphan 2 or 3.
_TYPE_NAMES = ("type", "galtype", "gal_type", "galaxytype", "galaxy_type")
_CENTRAL = 0
_GALAXY_TYPES = (0, 1, 2, 3)
_SAGE_HALO_MASSES = ("mvir", "centralmvir")
# Satellites belong in a mass function of stars, gas or black holes.
_GALAXY_MASS = re.compile(r"star|stel|\*|gas|cold|bulge|dis[ck]|black|bh|hi(?![a-z])|h2(?!\d)")


def with_central_galaxies(catalog: Catalog, settings: CatalogSettings) -> Catalog:
    """Return the catalogue with `Type` 0 as its hosts, if it is certain that this marks them.

    That is so for the halo masses of SAGE and L-Galaxies, which are known by their `CentralMvir`.
    A `where` on `Type` is the user's own choice, and stands.
    """
    if catalog.format not in PLAIN_FORMATS or settings.survey or _chooses(settings, ("type",)):
        return catalog
    table = catalog.tables[0]
    # A column that is absent means another layout. If it is the mass, the plan will say so.
    with suppress(InputError):
        mass = table.resolve(settings.mass or "mass")
        if _bare(mass) in _SAGE_HALO_MASSES:
            _beside(table, mass, "CentralMvir")
            return replace(catalog, hosts=(_beside(table, mass, "Type"), _CENTRAL))
    return catalog


def host_mark(catalog: Catalog, mass: str) -> tuple[str, float] | None:
    """The column that tells hosts among the rows of this mass, and the value that marks one."""
    return (
        catalog.subhalo_hosts
        if catalog.subhalo_hosts and mass.startswith("Subhalo/")
        else catalog.hosts
    )


def host_warnings(
    settings: CatalogSettings, catalog: Catalog, mass: str, name: str
) -> list[Notice]:
    unused = None
    if not (catalog.from_finder or catalog.hosts or settings.survey):
        table = catalog.tables[0]
        unused = _unused_mark(table, mass) or _unused_type(table, mass)
    if settings.subhalos:
        if not (catalog.hosts or catalog.hides_subhalos or unused):
            raise InputError(f"{name} marks no rows as subhaloes, so `subhalos` has no effect")
        return []
    if catalog.hides_subhalos:
        return [
            Notice(
                Code.SUBHALOS_INCLUDED,
                f"{name} does not mark its subhaloes, so they are fitted with the hosts; add a "
                "host column (Rockstar's find_parents), or accept this with `subhalos: true`",
            )
        ]
    if unused is None:
        return []
    column, mark = unused
    if _chooses(settings, (*_HOST_MARKS, _bare(column))):
        return []
    meaning = "seems to mark satellites" if _bare(column) in _TYPE_NAMES else "marks subhaloes"
    return [
        Notice(
            Code.SUBHALOS_INCLUDED,
            f"{name}: its column {column!r} {meaning}, which are fitted with the hosts; add "
            f"`where: {{{column}: {mark}}}`, or accept this with `subhalos: true`",
        )
    ]


def _bare(name: str) -> str:
    """Return a column's name in lower case, without its unit, its table or its number."""
    return re.sub(r"\(\d+\)$", "", without_unit(name).rpartition("/")[2]).casefold()


def _table_of(name: str) -> str:
    """Return the part of a column's name that names its table, with the final slash."""
    # A unit such as [Msun/h] may hold a slash too.
    return "".join(re.split(r"[\[(]", name)[0].rpartition("/")[:2])


def _chooses(settings: CatalogSettings, names: tuple[str, ...]) -> bool:
    """Return whether `where` picks rows by a column that has one of these names."""
    return any(_bare(key) in names for key in settings.where or ())


def _beside(table: Table, mass: str, name: str) -> str:
    """Return the column of this name in the same table as the mass, or raise an InputError."""
    return table.resolve(_table_of(mass) + name)


def _unused_mark(table: Table, mass: str) -> tuple[str, int] | None:
    """Return a column beside the mass that is named as a mark, and holds hosts and others."""
    for name in (*table.names(), *table.text_names()):
        if _bare(name) in _HOST_MARKS and _table_of(name) == _table_of(mass):
            mark = _HOST_MARKS[_bare(name)]
            with suppress(InputError):
                (condition,) = conditions_of({name: str(mark)}, table)
                hosts = condition.passes(_both_ends(table, condition.column))
                if hosts.any() and not hosts.all():
                    return name, mark
    return None


def _unused_type(table: Table, mass: str) -> tuple[str, int] | None:
    """Return a column beside a halo mass whose name and values are those of galaxies' types."""
    if _GALAXY_MASS.search(_bare(mass)):
        return None
    listed = table.names()
    names = [
        name for name in listed if _bare(name) in _TYPE_NAMES and _table_of(name) == _table_of(mass)
    ]
    if mass not in listed and _table_of(mass):
        # The columns behind an HDF5 file's links are not listed, but can be asked for.
        names = [_table_of(mass) + "Type"]
    for name in names:
        with suppress(InputError):
            types = _both_ends(table, table.resolve(name))
            centrals = types == _CENTRAL
            if np.isin(types, _GALAXY_TYPES).all() and centrals.any() and not centrals.all():
                return name, _CENTRAL
    return None


def _both_ends(table: Table, column: str) -> np.ndarray:
    """Return a column over the first rows and the last, since hosts are often listed first."""
    samples = first_rows(table, [column], _SAMPLED)
    for start, stop in table.pieces([column])[-1:]:
        # The end of a compressed text or a pipe could be reached only by reading all of it.
        if stop < WHOLE_FILE[1]:
            blocks = table.read([column], (max(start, stop - _SAMPLED), stop))
            samples += [block.columns[column] for block in blocks]
    return np.concatenate(samples)
