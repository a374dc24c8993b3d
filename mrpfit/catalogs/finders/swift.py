"""SWIFT's FOF catalogues and SOAP's halo properties. Units carry no h."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.finders import hdf5_metadata as finder
from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit

_FOF, _SOAP_FOF, _BOUND = "Groups/Masses", "InputHalos/FOF/Masses", "BoundSubhalo/TotalMass"
_SOAP_MASSES = {
    "fof": _SOAP_FOF,
    "m200c": "SO/200_crit/TotalMass",
    "m200m": "SO/200_mean/TotalMass",
    "m500c": "SO/500_crit/TotalMass",
    "vir": "SO/BN98/TotalMass",
}
_CENTRAL, _SAMPLED_ROWS = "InputHalos/IsCentral", 200_000


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    kind = str(attribute(file, "Header", "OutputType"))
    if kind not in ("FOF", "SOAP"):
        return None
    mass = finder.stated_number(file, "Unit mass in cgs (U_M)", "Units")
    length = finder.stated_number(file, "Unit length in cgs (U_L)", "Units")
    mass_unit, sides = (
        finder.unit_ratio(mass, finder.GRAMS_PER_MSUN),
        attribute(file, "Header", "BoxSize"),
    )
    shared = Catalog(
        format="swift" if kind == "FOF" else "soap",
        tables=(Hdf5Table(path),),
        mass_unit=MassUnit(mass_unit, per_h=False) if mass_unit else None,
        per_h=False,
        **finder.box_keys(sides, finder.unit_ratio(length, finder.CM_PER_MPC)),
        h=finder.stated_number(file, "h", "Cosmology"),
        omega_m=finder.stated_number(file, "Omega_m", "Cosmology"),
        redshift=finder.redshift(finder.stated_number(file, "Redshift", "Header")),
        whole_masses=(_FOF, _SOAP_FOF, _BOUND),
    )
    if kind == "SOAP":
        masses = finder.present(file, _SOAP_MASSES)
        return replace(
            shared,
            tables=() if finder.count(file, "NumSubhalos_Total") == 0 else shared.tables,
            masses=masses,
            particle_mass=finder.particle_mass(
                file, _BOUND, "InputHalos/NumberOfBoundParticles", mass_unit
            ),
            least_particles=_masks(file, list(masses.values())),
            complete_above=_complete_above(file, list(masses.values())),
            hosts=(_CENTRAL, 1) if _CENTRAL in file else None,
            hides_subhalos=_CENTRAL not in file,
            positions=finder.positions(file, "InputHalos/HaloCentre", sides),
        )
    rows, total = (finder.count(file, f"NumGroups_{which}") for which in ("ThisFile", "Total"))
    chunk = Chunk(
        finder.count(file, "ThisFile"), finder.count(file, "NumFilesPerSnapshot"), rows, total
    )
    if finder.count(file, "Virtual"):
        rows, chunk = total, Chunk(n_chunks=1, rows=total, total_rows=total, virtual=True)
    return replace(
        shared,
        tables=() if rows == 0 else shared.tables,
        masses=finder.present(file, {"fof": _FOF}),
        particle_mass=finder.particle_mass(file, _FOF, "Groups/Sizes", mass_unit),
        positions=finder.positions(file, "Groups/Centres", sides),
        chunk=chunk,
    )


def _complete_above(file: h5py.File, datasets: list[str]) -> dict[str, float]:
    """For each masked mass, that of the heaviest masked central, scaled from an unmasked mass."""
    masked = _masks(file, datasets)
    others = [
        each
        for each in (_SOAP_MASSES["m200c"], *datasets, _BOUND)
        if each in file and each not in masked
    ]
    if not (masked and others and _CENTRAL in file):
        return {}
    # The rows are in spatial order, so the first ones are a fair sample.
    central, other = (file[name][:_SAMPLED_ROWS] for name in (_CENTRAL, others[0]))
    found = {}
    for dataset in masked:
        mass, usable = file[dataset][:_SAMPLED_ROWS], (central == 1) & (other > 0)
        hidden, shown = usable & (mass == 0), usable & (mass > 0)
        if hidden.any() and shown.any():
            found[dataset] = float(other[hidden].max() * np.median(mass[shown] / other[shown]))
    return found


def _masks(file: h5py.File, datasets: list[str]) -> dict[str, int]:
    """For each masked mass, the particle number from which it is complete: twice the threshold."""
    groups = {dataset: dataset.rpartition("/")[0] for dataset in datasets}
    return {
        dataset: 2 * (finder.count(file, "Mask Threshold", group) or 0)
        for dataset, group in groups.items()
        if attribute(file, group, "Masked")
    }
