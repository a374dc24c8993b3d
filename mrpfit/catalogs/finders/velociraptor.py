"""VELOCIraptor's `.properties` files in HDF5, or `.properties.K` for chunk K.

The datasets at the root have a row for each halo and each subhalo, and hosts have `hostHaloID` −1.
The counts of groups and of files are datasets of one value.

Masses are in `Mass_unit_to_solarmass`, and lengths in `Length_unit_to_kpc`. The attribute
`Comoving_or_Physical` says what else holds:

- 1: both carry h, and lengths are comoving.
- 0: neither carries h, and lengths are physical. So the box's side, `Period`, must be divided by
  the scale factor.
"""

from pathlib import Path

import h5py

from mrpfit.catalogs.finders.catalog import Catalog, Chunk, HostMark, Positions
from mrpfit.catalogs.finders.hdf5_metadata import masses_present, particle_mass_in, stated_number
from mrpfit.catalogs.finders.metadata import KPC_PER_MPC, box_keys, redshift_at, unit_ratio
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit

# `Mvir` is whatever overdensity the user of the finder chose, so it is not "vir".
_MASSES = {
    "fof": "Mass_FOF",
    "m200c": "Mass_200crit",
    "m200m": "Mass_200mean",
    "m500c": "SO_Mass_500_rhocrit",
    "vir": "Mass_BN98",
}


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    """Return the catalogue of one file, or None if it has no dataset `Num_of_groups`."""
    if "Num_of_groups" not in file:
        return None
    is_comoving = bool(_stated(file, "Comoving_or_Physical"))
    period = _stated(file, "Period")
    scale_factor = _scale_factor(file)
    # These are the file's units in Msun and comoving Mpc, both over h if `is_comoving`.
    mass_unit = unit_ratio(_stated(file, "Mass_unit_to_solarmass"), per=1)
    length_unit = unit_ratio(_stated(file, "Length_unit_to_kpc"), per=KPC_PER_MPC)
    if length_unit and scale_factor and not is_comoving:
        length_unit /= scale_factor

    chunk = Chunk(
        index=_count(file, "File_id"),
        n_chunks=_count(file, "Num_of_files"),
        rows=_count(file, "Num_of_groups"),
        total_rows=_count(file, "Total_num_of_groups"),
    )
    return Catalog(
        format="velociraptor",
        tables=() if chunk.rows == 0 else (Hdf5Table(path),),
        masses=masses_present(file, _MASSES),
        mass_unit=MassUnit(mass_unit, per_h=is_comoving) if mass_unit else None,
        per_h=is_comoving,
        **box_keys(period or None, length_unit),  # This gives `box_size`, if it is known.
        h=_stated(file, "h_val"),
        omega_m=_stated(file, "Omega_m"),
        redshift=redshift_at(scale_factor),
        particle_mass=particle_mass_in(file, "Mass_tot", "npart", mass_unit),
        whole_particle_columns=("Mass_FOF", "Mass_tot"),  # These are whole numbers of particles.
        hosts=HostMark("hostHaloID", -1),
        positions=Positions(("Xc", "Yc", "Zc"), period) if period and "Xc" in file else None,
        chunk=chunk,
        warnings=_mass_warnings(path, file),
    )


def _stated(file: h5py.File, name: str) -> float | None:
    """Return the attribute `name` of the first of three HDF5 groups that has it, or None."""
    return stated_number(file, name, "/", "UnitInfo", "SimulationInfo")


def _count(file: h5py.File, name: str) -> int | None:
    """Return the one value of a dataset, or None if it is absent."""
    return int(file[name][...].flat[0]) if name in file else None


def _scale_factor(file: h5py.File) -> float | None:
    """Return the scale factor, which a cosmological run gives as `Time`; None for any other."""
    if not _stated(file, "Cosmological_Sim"):
        return None
    return _stated(file, "Time") or _stated(file, "ScaleFactor")


def _mass_warnings(path: Path, file: h5py.File) -> tuple[Notice, ...]:
    """Return a warning if the finder was not set to count every particle within a sphere."""
    setting = stated_number(file, "Inclusive_halo_masses", "Configuration")
    not_spherical = Notice(
        Code.MASS_NOT_SPHERICAL,
        f"{path}: Inclusive_halo_masses is below 2, so no mass is a true spherical one",
    )
    return (not_spherical,) if setting in (0, 1) else ()
