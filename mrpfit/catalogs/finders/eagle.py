"""Subfind as EAGLE and BAHAMAS write it. Units carry h."""

from pathlib import Path

import h5py

from mrpfit.catalogs.finders import hdf5_metadata as finder
from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.finders.gadget import SUBFIND_MASSES
from mrpfit.catalogs.finders.subfind import SubfindTable
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit

_MASSES = {name: dataset.replace("Group/", "FOF/") for name, dataset in SUBFIND_MASSES.items()}


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    def counted(*names: str) -> int | None:
        return next(
            (n for name in names if (n := finder.count(file, name, "FOF")) is not None), None
        )

    total = counted("TotNgroups", "Total_Number_of_groups")
    if total is None:
        return None
    masses, sides = finder.present(file, _MASSES), attribute(file, "Header", "BoxSize")
    grams = finder.stated_number(file, "CGSConversionFactor", *masses.values())
    unit = finder.unit_ratio(
        grams or finder.stated_number(file, "UnitMass_in_g", "Units"), finder.GRAMS_PER_MSUN
    )
    length = finder.unit_ratio(
        finder.stated_number(file, "UnitLength_in_cm", "Units"), finder.CM_PER_MPC
    )
    return Catalog(
        format="eagle",
        tables=(SubfindTable(path),) if total else (),
        masses=masses,
        mass_unit=MassUnit(unit) if unit else None,
        **finder.box_keys(sides, length or 1.0),
        h=finder.stated_number(file, "HubbleParam", "Header"),
        omega_m=finder.stated_number(file, "Omega0", "Header"),
        redshift=finder.redshift(finder.stated_number(file, "Redshift", "Header")),
        particle_mass=finder.particle_mass(file, _MASSES["fof"], "FOF/GroupLength", unit),
        whole_masses=(_MASSES["fof"],),
        subhalo_hosts=("Subhalo/SubGroupNumber", 0),
        positions=finder.positions(file, "FOF/GroupCentreOfPotential", sides),
        chunk=Chunk(
            n_chunks=counted("NTask"), rows=counted("Ngroups", "Number_of_groups"), total_rows=total
        ),
    )
