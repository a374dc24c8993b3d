"""Subfind as EAGLE and BAHAMAS write it.

The files are HDF5, named `eagle_subfind_tab_NNN_zZZZpZZZ.K.hdf5` for chunk K. `FOF` has a row for
each friends-of-friends group, with its FoF and spherical masses, and all of those are hosts. Its
attributes count the groups and the chunks. `Subhalo` has a row for each subhalo. One whose
`SubGroupNumber` is 0 is its group's central, and counts as a host.

All units carry h. Masses are in the dataset's `CGSConversionFactor` grams over h, which is 1e10
Msun/h. Lengths are comoving, and in Mpc/h unless `Units` says otherwise.
"""

from pathlib import Path

import h5py

from mrpfit.catalogs.finders.catalog import Catalog, Chunk, HostMark
from mrpfit.catalogs.finders.hdf5_metadata import (
    masses_present,
    particle_mass_in,
    positions_in,
    stated_count,
    stated_number,
)
from mrpfit.catalogs.finders.metadata import (
    CM_PER_MPC,
    GRAMS_PER_MSUN,
    box_keys,
    rounded_redshift,
    unit_ratio,
)
from mrpfit.catalogs.finders.subfind import SubfindTable, subfind_masses
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit

_MASSES = subfind_masses("FOF")


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    """Return the catalogue of one file, or None if it has no `FOF` with a total of groups."""
    n_total = _count(file, "TotNgroups", "Total_Number_of_groups")
    if n_total is None:
        return None
    masses = masses_present(file, _MASSES)
    grams = stated_number(file, "CGSConversionFactor", *masses.values())
    # The file's units are found in Msun/h and in Mpc/h. Each is None if it is not stated.
    mass_unit = unit_ratio(grams or stated_number(file, "UnitMass_in_g", "Units"), GRAMS_PER_MSUN)
    length_unit = unit_ratio(stated_number(file, "UnitLength_in_cm", "Units"), CM_PER_MPC)
    box_sides = attribute(file, "Header", "BoxSize")
    return Catalog(
        format="eagle",
        tables=(SubfindTable(path),) if n_total else (),
        masses=masses,
        mass_unit=MassUnit(mass_unit) if mass_unit else None,
        **box_keys(box_sides, length_unit or 1.0),
        h=stated_number(file, "HubbleParam", "Header"),
        omega_m=stated_number(file, "Omega0", "Header"),
        redshift=rounded_redshift(stated_number(file, "Redshift", "Header")),
        particle_mass=particle_mass_in(file, _MASSES["fof"], "FOF/GroupLength", mass_unit),
        whole_particle_columns=(_MASSES["fof"],),
        hosts_by_table={"Subhalo/": HostMark("Subhalo/SubGroupNumber", 0)},
        positions=positions_in(file, "FOF/GroupCentreOfPotential", box_sides),
        chunk=Chunk(
            n_chunks=_count(file, "NTask"),
            rows=_count(file, "Ngroups", "Number_of_groups"),
            total_rows=n_total,
        ),
    )


def _count(file: h5py.File, *spellings: str) -> int | None:
    """Return the attribute of `FOF` that has one of these names, or None if there is none."""
    counts = (stated_count(file, name, "FOF") for name in spellings)
    return next((count for count in counts if count is not None), None)
