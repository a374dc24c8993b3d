"""SWIFT's friends-of-friends (FoF) catalogues, and SOAP's halo properties.

Both are HDF5, and the attribute `OutputType` of `Header` tells them apart.

- In a FoF file, `Groups` has a row for each group, and all are hosts. It may be one of several
  chunks, or a *virtual* file that is a view of them all.
- A SOAP file is always whole. It has a row for each central and each satellite, with spherical
  masses under `SO`. A definition of mass, such as 200c, may be *masked*: it is then 0 for haloes
  below a threshold in their number of particles.

No unit carries h. `Units` gives those of mass and of comoving length, in grams and centimetres.
"""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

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
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit

_FOF_MASS = "Groups/Masses"

_SOAP_MASSES = {
    "fof": "InputHalos/FOF/Masses",
    "m200c": "SO/200_crit/TotalMass",
    "m200m": "SO/200_mean/TotalMass",
    "m500c": "SO/500_crit/TotalMass",
    "vir": "SO/BN98/TotalMass",
}
_BOUND_MASS = "BoundSubhalo/TotalMass"
_N_BOUND = "InputHalos/NumberOfBoundParticles"
_IS_CENTRAL = "InputHalos/IsCentral"

_MASK_MARGIN = 2  # a masked mass is taken as complete from this many times its threshold
# The rows are ordered by position and not by mass, so this many first ones are a fair sample.
_SAMPLED_ROWS = 200_000


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    """Return the catalogue of one file, or None if its `OutputType` is neither FOF nor SOAP."""
    output_type = str(attribute(file, "Header", "OutputType"))
    if output_type == "FOF":
        return _fof_catalog(path, file)
    if output_type == "SOAP":
        return _soap_catalog(path, file)
    return None


def _simulation(file: h5py.File, catalog_format: str) -> Catalog:
    """Return a catalogue of what both kinds of file state alike: units, box and cosmology."""
    mass_unit = _mass_unit(file)
    length_unit = unit_ratio(stated_number(file, "Unit length in cgs (U_L)", "Units"), CM_PER_MPC)
    return Catalog(
        format=catalog_format,
        tables=(),
        mass_unit=MassUnit(mass_unit, per_h=False) if mass_unit else None,
        per_h=False,
        **box_keys(attribute(file, "Header", "BoxSize"), length_unit),
        h=stated_number(file, "h", "Cosmology"),
        omega_m=stated_number(file, "Omega_m", "Cosmology"),
        redshift=rounded_redshift(stated_number(file, "Redshift", "Header")),
        whole_particle_columns=(_FOF_MASS, _SOAP_MASSES["fof"], _BOUND_MASS),
    )


def _mass_unit(file: h5py.File) -> float | None:
    """Return the file's unit of mass in Msun, or None if it states none."""
    return unit_ratio(stated_number(file, "Unit mass in cgs (U_M)", "Units"), GRAMS_PER_MSUN)


def _fof_catalog(path: Path, file: h5py.File) -> Catalog:
    """Return the catalogue of one of SWIFT's own files."""
    chunk = _fof_chunk(file)
    return replace(
        _simulation(file, "swift"),
        tables=() if chunk.rows == 0 else (Hdf5Table(path),),
        masses=masses_present(file, {"fof": _FOF_MASS}),
        particle_mass=particle_mass_in(file, _FOF_MASS, "Groups/Sizes", _mass_unit(file)),
        positions=positions_in(file, "Groups/Centres", attribute(file, "Header", "BoxSize")),
        chunk=chunk,
    )


def _fof_chunk(file: h5py.File) -> Chunk:
    """Return a FoF file's place in its set. A virtual one is whole, whatever its header counts."""
    n_total = stated_count(file, "NumGroups_Total")
    if stated_count(file, "Virtual"):
        return Chunk(n_chunks=1, rows=n_total, total_rows=n_total, virtual=True)
    return Chunk(
        index=stated_count(file, "ThisFile"),
        n_chunks=stated_count(file, "NumFilesPerSnapshot"),
        rows=stated_count(file, "NumGroups_ThisFile"),
        total_rows=n_total,
    )


def _soap_catalog(path: Path, file: h5py.File) -> Catalog:
    """Return the catalogue of a SOAP file, with where each masked mass becomes complete."""
    masses = masses_present(file, _SOAP_MASSES)
    datasets = list(masses.values())
    least_particles = _least_particles(file, datasets)
    # Without this column, the satellites are among the rows and cannot be told from the centrals.
    marks_centrals = _IS_CENTRAL in file
    return replace(
        _simulation(file, "soap"),
        tables=() if stated_count(file, "NumSubhalos_Total") == 0 else (Hdf5Table(path),),
        masses=masses,
        particle_mass=particle_mass_in(file, _BOUND_MASS, _N_BOUND, _mass_unit(file)),
        least_particles=least_particles,
        complete_above=_complete_above(file, datasets, masked=list(least_particles)),
        hosts=HostMark(_IS_CENTRAL, 1) if marks_centrals else None,
        hides_subhalos=not marks_centrals,
        positions=positions_in(file, "InputHalos/HaloCentre", attribute(file, "Header", "BoxSize")),
    )


def _least_particles(file: h5py.File, datasets: list[str]) -> dict[str, int]:
    """Return, for each masked dataset, the number of particles from which it is complete."""
    least = {}
    for dataset in datasets:
        # The mask is an attribute of the definition's group, and not of the dataset.
        group, _, _ = dataset.rpartition("/")
        if attribute(file, group, "Masked"):
            least[dataset] = _MASK_MARGIN * (stated_count(file, "Mask Threshold", group) or 0)
    return least


def _complete_above(file: h5py.File, datasets: list[str], masked: list[str]) -> dict[str, float]:
    """Return, for each masked dataset, the mass of its heaviest masked central, in the file's unit.

    This serves a hydrodynamic run, which has no one particle mass. The masked mass M is not
    stored, so it is scaled from a mass M_ref that has no mask:

        max(M_ref of the masked centrals) × median(M / M_ref of the other centrals)
    """
    candidates = (_SOAP_MASSES["m200c"], *datasets, _BOUND_MASS)
    unmasked = [dataset for dataset in candidates if dataset in file and dataset not in masked]
    if not (masked and unmasked and _IS_CENTRAL in file):
        return {}
    is_central = file[_IS_CENTRAL][:_SAMPLED_ROWS] == 1
    reference = file[unmasked[0]][:_SAMPLED_ROWS]
    is_usable = is_central & (reference > 0)

    limits = {}
    for dataset in masked:
        mass = file[dataset][:_SAMPLED_ROWS]
        is_hidden = is_usable & (mass == 0)
        is_shown = is_usable & (mass > 0)
        if is_hidden.any() and is_shown.any():
            typical_ratio = np.median(mass[is_shown] / reference[is_shown])
            limits[dataset] = float(reference[is_hidden].max() * typical_ratio)
    return limits
