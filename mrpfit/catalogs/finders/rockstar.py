"""Rockstar's lists and consistent-trees' hlists: text, in Msun/h and comoving Mpc/h.

The first line names the columns, and further comments give the box, the cosmology and the epoch.
There is a row for each halo and each subhalo. Hosts have −1 in a column such as `PID`, which
Rockstar itself does not write.

    File                 First line     Holds
    out_N.list           #ID DescID     A whole snapshot
    out_N.list-K         #ID DescID     One of mpi-rockstar's chunks, with no count of them
    halos_N.K.ascii      #id num_p      The chunk of one process, with its `#Bounds:`
    hlist_A.list         #scale(0)      A whole snapshot from consistent-trees
"""

import math
import re
from pathlib import Path

from mrpfit.catalogs.finders.catalog import Catalog, Chunk, HostMark, Positions
from mrpfit.catalogs.finders.metadata import REDSHIFT_DECIMALS
from mrpfit.catalogs.tables.table import first_rows
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_layout import find_layout
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.errors import InputError
from mrpfit.units import MassUnit

# How the first line of each kind of file starts.
_LIST_START = re.compile(r"#\s*id\s+(descid|num_p)\b", re.IGNORECASE)
_ASCII_START = re.compile(r"#\s*id\s+num_p", re.IGNORECASE)
_HLIST_START = re.compile(r"#\s*scale\(0\)", re.IGNORECASE)
# A merger tree starts as an hlist does, but has a bare count of trees, and a line before each.
_TREE_LINE = re.compile(r"^(#tree \d|\d+\s*$)", re.MULTILINE)
_NUMBER = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"

# Each mass definition, and Rockstar's names for its overdensity.
_OVERDENSITIES = {
    "vir": ("vir",),
    "m200m": ("200b", "200m"),
    "m200c": ("200c",),
    "m500c": ("500c",),
}
_NO_PARENT = -1  # the ID that a host has in its column of parents
_YT_CELLS = 34  # in a row that yt's find_parents writes


def recognise(stream: TextStream, head: str) -> Catalog | None:
    """Return the catalogue of one file, or None if its opening lines, `head`, are not known."""
    is_hlist = bool(_HLIST_START.match(head))
    if not (is_hlist or _LIST_START.match(head)):
        return None
    if is_hlist and _TREE_LINE.search(head):
        raise InputError(
            f"{stream.path} is a merger tree, which holds every epoch; fit one hlist instead"
        )

    table = TextTable.headed(stream, _column_names(stream, head))
    masses = _mass_columns(table, strict="Using Strict Spherical" in head)
    box_size = stated_in_header(head, "Box size|Full box size")
    scale_factor = _scale_factor(table, head, is_hlist=is_hlist)
    parent = table.find("pid", "upid", "parent_id")
    axes = tuple(filter(None, map(table.find, "xyz")))
    return Catalog(
        format="consistent_trees" if is_hlist else "rockstar",
        tables=(table,),
        masses=masses,
        mass_unit=MassUnit(),
        box_size=box_size,
        h=stated_in_header(head, "h0?"),
        omega_m=stated_in_header(head, "Om|Omega_M"),
        redshift=round(1 / scale_factor - 1, REDSHIFT_DECIMALS) if scale_factor else None,
        particle_mass=stated_in_header(head, "Particle mass"),
        # Each of these masses is a whole number of particles.
        whole_particle_columns=tuple(masses.values()),
        hosts=HostMark(parent, _NO_PARENT) if parent else None,
        hides_subhalos=parent is None,
        positions=Positions(axes, box_size) if box_size and len(axes) == 3 else None,
        chunk=_chunk(stream.path, head, box_size),
    )


def stated_in_header(head: str, name_pattern: str) -> float | None:
    """Return the number after a name in a comment, or None if no comment has that name.

    It reads both `#Box size: 250 Mpc/h` and `#Om = 0.3; Ol = 0.7; h = 0.7`.
    """
    match = re.search(rf"^#(?:.*;)?\s*(?:{name_pattern})\s*[=:]\s*{_NUMBER}", head, re.MULTILINE)
    return float(match[1]) if match else None


def _column_names(stream: TextStream, head: str) -> list[str]:
    """Return the names in the first line, less any that have no column under them."""
    first_line, _, _ = head.partition("\n")
    names = first_line.lstrip("#").split()
    # yt's find_parents drops some columns, and keeps their names.
    if len(names) > _YT_CELLS and find_layout(stream).width == _YT_CELLS and names[-1] == "PID":
        return [*names[: _YT_CELLS - 1], "PID"]
    return names


def _mass_columns(table: TextTable, *, strict: bool) -> dict[str, str]:
    """Return the column of each definition: its bound mass, or if `strict`, its total mass.

    `strict` means that the run used strict spherical overdensities, which count unbound particles.
    The run's own definition has both. For `vir`, `halos_N.K.ascii` calls them `mbound_vir` and
    `mvir`, and `out_N.list` calls them `Mvir` and `Mvir_all`.
    """
    masses = {}
    for definition, overdensities in _OVERDENSITIES.items():
        preferred = [f"m{name}_all" if strict else f"mbound_{name}" for name in overdensities]
        plain = [f"m{name}" for name in overdensities]
        if column := table.find(*preferred, *plain):
            masses[definition] = column
    return masses


def _scale_factor(table: TextTable, head: str, *, is_hlist: bool) -> float | None:
    """Return the scale factor: an hlist's first column, or else the header's `a`."""
    if is_hlist:
        # Digits name a column by its position, counted from 1.
        (scale_factors,) = first_rows(table, ["1"])
        if len(scale_factors):
            return float(scale_factors[0])
    return stated_in_header(head, "a")


def _chunk(path: Path, head: str, box_size: float | None) -> Chunk | None:
    """Return what the file says of its set, or None if it is a whole snapshot."""
    if re.search(r"\.list-\d+", path.name):
        return Chunk()
    if _ASCII_START.match(head):
        return Chunk(volume_fraction=_volume_fraction(head, box_size))
    return None


def _volume_fraction(head: str, box_size: float | None) -> float | None:
    """Return the fraction of the box that one chunk covers, or None if it is not stated.

    `#Bounds:` gives two opposite corners, as (x, y, z) - (x, y, z).
    """
    bounds = re.search(r"^#Bounds:(.*)", head, re.MULTILINE)
    if not bounds:
        return None
    coordinates = [float(text) for text in re.findall(_NUMBER, bounds[1])]
    low_corner = coordinates[:3]
    high_corner = coordinates[3:]
    if len(high_corner) != 3 or not box_size:
        return None
    sides = [high - low for low, high in zip(low_corner, high_corner, strict=True)]
    return math.prod(sides) / box_size**3
