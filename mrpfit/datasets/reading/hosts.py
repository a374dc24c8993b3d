"""Find which rows of a catalogue are host haloes, and warn where a file leaves that open.

Only hosts are fitted, unless `subhalos` is set. A *mark* is a column, and the value in it that a
host has. A halo finder's reader supplies its own. A *plain* table says nothing of what its columns
mean. There a likely mark is only pointed out to the user, unless the table is known to be a
semi-analytic model's. See docs/formats.md.

A file may hold several tables, as HDF5 can. A column is *beside* the mass if they share a table.
"""

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.finders.sage import CENTRAL, GALAXY_TYPES, central_galaxies
from mrpfit.catalogs.tables.column_names import bare_name, table_prefix
from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.catalogs.tables.text_stream import WHOLE_FILE
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.tables.where import conditions_of
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# Columns that mark subhaloes in plain tables, and the value in each that marks a host.
_HOST_VALUES = {
    "pid": -1,
    "upid": -1,
    "parent_id": -1,
    "parentid": -1,
    "hosthaloid": -1,
    "halo_upid": -1,
    "halo_pid": -1,
    "is_central": 1,
    "iscentral": 1,
    "central": 1,
    "is_host": 1,
    "is_satellite": 0,
    "is_subhalo": 0,
    "subgroupnumber": 0,
}
# The rows, or bytes of text, at each end of a file in which a likely mark is examined.
_SAMPLED = 1 << 18

# The names under which semi-analytic models list whether a galaxy is a central.
_TYPE_NAMES = ("type", "galtype", "gal_type", "galaxytype", "galaxy_type")
# Satellites belong in a mass function of stars, gas or black holes.
_GALAXY_MASS = re.compile(r"star|stel|\*|gas|cold|bulge|dis[ck]|black|bh|hi(?![a-z])|h2(?!\d)")


class _LikelyMark(NamedTuple):
    """A column of a plain table that seems to tell hosts from the rest, and a host's value."""

    column: str
    host_value: int


def with_central_galaxies(catalog: Catalog, settings: CatalogSettings) -> Catalog:
    """Return the catalogue with its central galaxies as hosts, if it is a semi-analytic model's.

    A `where` on `Type` is the user's own choice, and stands.
    """
    if not catalog.is_plain or settings.survey or _where_tests(settings, ("type",)):
        return catalog
    centrals = central_galaxies(catalog.tables[0], settings.mass or "mass")
    return replace(catalog, hosts=centrals) if centrals else catalog


def host_warnings(
    settings: CatalogSettings, catalog: Catalog, mass_column: str, name: str
) -> list[Notice]:
    """Return a warning if subhaloes seem to be fitted with the hosts, and the user has not asked.

    `catalog.hosts` must be the mark in the table of `mass_column`, as `Catalog.hosts_of` gives it.
    `name` is what messages call the catalogue. `subhalos: true` is refused where there is no sign
    of any subhaloes.
    """
    likely = None
    if not (catalog.from_finder or catalog.hosts or settings.survey):
        table = catalog.tables[0]
        likely = _likely_host_column(table, mass_column) or _likely_type_column(table, mass_column)

    if settings.subhalos:
        if not (catalog.hosts or catalog.hides_subhalos or likely):
            raise InputError(f"{name} marks no rows as subhaloes, so `subhalos` has no effect")
        return []
    if catalog.hides_subhalos:
        message = (
            f"{name} does not mark its subhaloes, so they are fitted with the hosts; add a "
            "host column (Rockstar's find_parents), or accept this with `subhalos: true`"
        )
        return [Notice(Code.SUBHALOS_INCLUDED, message)]
    if likely is None or _where_tests(settings, (*_HOST_VALUES, bare_name(likely.column))):
        return []
    return [Notice(Code.SUBHALOS_INCLUDED, _unused_mark_message(name, likely))]


def _unused_mark_message(name: str, mark: _LikelyMark) -> str:
    column, host_value = mark
    if bare_name(column) in _TYPE_NAMES:
        return (
            f"{name}: its column {column!r} seems to mark satellites, which are fitted with the "
            f"hosts; add `where: {{{column}: {host_value}}}`, or accept this with `subhalos: true`"
        )
    return (
        f"{name}: its column {column!r} marks subhaloes, which are fitted with the hosts; add "
        f"`where: {{{column}: {host_value}}}`, or accept this with `subhalos: true`"
    )


def _likely_host_column(table: Table, mass_column: str) -> _LikelyMark | None:
    """Return a column beside the mass that is named as a mark, and holds hosts and others."""
    for column in (*table.names(), *table.text_names()):
        host_value = _HOST_VALUES.get(bare_name(column))
        if host_value is None or table_prefix(column) != table_prefix(mass_column):
            continue
        with suppress(InputError):
            (condition,) = conditions_of({column: str(host_value)}, table)
            is_host = condition.passes(_sample_of_both_ends(table, condition.column))
            if is_host.any() and not is_host.all():
                return _LikelyMark(column, host_value)
    return None


def _likely_type_column(table: Table, mass_column: str) -> _LikelyMark | None:
    """Return a column beside a halo mass whose name and values are those of galaxies' types."""
    if _GALAXY_MASS.search(bare_name(mass_column)):
        return None
    for column in _type_candidates(table, mass_column):
        with suppress(InputError):
            types = _sample_of_both_ends(table, table.resolve(column))
            is_central = types == CENTRAL
            if np.isin(types, GALAXY_TYPES).all() and is_central.any() and not is_central.all():
                return _LikelyMark(column, CENTRAL)
    return None


def _type_candidates(table: Table, mass_column: str) -> list[str]:
    """Return the names beside the mass under which galaxies' types may be found."""
    listed = table.names()
    prefix = table_prefix(mass_column)
    if prefix and mass_column not in listed:
        # The columns behind an HDF5 file's links are not listed, but can be asked for.
        return [prefix + "Type"]
    return [
        column
        for column in listed
        if bare_name(column) in _TYPE_NAMES and table_prefix(column) == prefix
    ]


def _sample_of_both_ends(table: Table, column: str) -> np.ndarray:
    """Return a column over the first rows and the last, since hosts are often listed first."""
    samples = first_rows(table, [column], _SAMPLED)
    pieces = table.pieces([column])
    if pieces:
        start, stop = pieces[-1]
        # The end of a compressed text or a pipe could be reached only by reading all of it.
        _, unknown_end = WHOLE_FILE
        if stop < unknown_end:
            blocks = table.read([column], (max(start, stop - _SAMPLED), stop))
            samples += [block.columns[column] for block in blocks]
    return np.concatenate(samples)


def _where_tests(settings: CatalogSettings, bare_names: tuple[str, ...]) -> bool:
    """Return whether `where` picks rows by a column that has one of these names."""
    return any(bare_name(column) in bare_names for column in settings.where or ())
