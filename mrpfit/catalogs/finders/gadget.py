"""Group catalogues of Gadget-4, and of Arepo (Illustris, IllustrisTNG, CAMELS). Units carry h."""

from pathlib import Path

import h5py

from mrpfit.catalogs.finders import hdf5_metadata as finder
from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit

_MASSES = {
    "fof": "Group/GroupMass",
    "m200c": "Group/Group_M_Crit200",
    "m200m": "Group/Group_M_Mean200",
    "m500c": "Group/Group_M_Crit500",
    "vir": "Group/Group_M_TopHat200",
}


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    total = finder.count(file, "Ngroups_Total")
    if total is None:
        return None

    def stated(name: str) -> float | None:
        return finder.stated_number(file, name, "Parameters", "Header")

    length, velocity, hubble = map(
        stated, ("UnitLength_in_cm", "UnitVelocity_in_cm_per_s", "Hubble")
    )
    # Gadget-4 may put H0 into `Hubble`, in its own units, and leave HubbleParam at 1.
    scale = 1.0
    if length and velocity and hubble:
        scale = round(hubble * velocity / length * finder.CM_PER_MPC / 1e7, 5)
    mass_unit = finder.unit_ratio(stated("UnitMass_in_g"), finder.GRAMS_PER_MSUN)
    mass_unit = mass_unit and mass_unit * scale
    length_unit = finder.unit_ratio(length, finder.CM_PER_MPC)
    sides, rows = attribute(file, "Header", "BoxSize"), finder.count(file, "Ngroups_ThisFile")
    return Catalog(
        format="arepo" if "Nsubgroups_Total" in file["Header"].attrs else "gadget4",
        tables=() if rows == 0 else (Hdf5Table(path),),
        masses=finder.present(file, _MASSES),
        mass_unit=MassUnit(mass_unit) if mass_unit else None,
        **finder.box_keys(sides, length_unit and length_unit * scale),
        h=(h := stated("HubbleParam")) and h * scale,
        omega_m=stated("Omega0"),
        redshift=finder.redshift(stated("Redshift")),
        particle_mass=finder.particle_mass(file, _MASSES["fof"], "Group/GroupLen", mass_unit),
        whole_masses=(_MASSES["fof"],),
        positions=finder.positions(file, "Group/GroupPos", sides),
        chunk=Chunk(n_chunks=finder.count(file, "NumFiles"), rows=rows, total_rows=total),
    )
