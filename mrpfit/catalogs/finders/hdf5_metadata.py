"""What the readers of halo finders' HDF5 files share: their attributes, and their datasets."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from mrpfit.catalogs.finders.catalog import Positions
from mrpfit.catalogs.finders.metadata import PARTICLE_MASS_ROWS, mass_per_particle
from mrpfit.errors import InputError
from mrpfit.stored.hdf5 import attribute


def stated_number(file: h5py.File, name: str, *groups: str) -> float | None:
    """Return the attribute `name` of the first of these groups that has it, or None if none has.

    It may be stored as a number, an array of one, or text. Anything else is refused.
    """
    for group in groups:
        value = attribute(file, group, name)
        if value is not None:
            try:
                return float(value)
            except (TypeError, ValueError):
                raise InputError(f"{file.filename}: {group}@{name} is not a number") from None
    return None


def stated_count(file: h5py.File, name: str, group: str = "Header") -> int | None:
    """Return an attribute as a whole number, or None if it is absent."""
    value = stated_number(file, name, group)
    return None if value is None else round(value)


def masses_present(file: h5py.File, masses: Mapping[str, str]) -> dict[str, str]:
    """Return those mass definitions, with their datasets' paths, whose datasets the file has."""
    return {definition: dataset for definition, dataset in masses.items() if dataset in file}


def positions_in(file: h5py.File, dataset: str, sides: Any) -> Positions | None:
    """Return the columns of an (n_haloes, 3) dataset of positions, with the side of their box.

    `sides` is the box's one length or three, in the dataset's unit, or None if it is not known.
    The result is None if the dataset is absent, or the box is not known to be a cube.
    """
    if dataset not in file or sides is None or np.ptp(sides):
        return None
    columns = tuple(f"{dataset}[:, {axis}]" for axis in range(3))
    return Positions(columns, box_side=float(np.max(sides)))


def particle_mass_in(
    file: h5py.File, mass_dataset: str, count_dataset: str, mass_unit: float | None
) -> float | None:
    """Return the first haloes' mass over their number of particles, if it is the same for all.

    Parameters
    ----------
    mass_dataset, count_dataset : str
        The paths in the file of two (n_haloes,) datasets: each halo's mass, and the number of
        particles that make up that mass. If either is absent, the result is None.
    mass_unit : float or None
        The unit of those masses in Msun or Msun/h, and the result is in the same of those. If the
        unit is None, so is the result.
    """
    if mass_unit is None or mass_dataset not in file or count_dataset not in file:
        return None
    masses = file[mass_dataset][:PARTICLE_MASS_ROWS].astype(float)
    n_particles = file[count_dataset][:PARTICLE_MASS_ROWS].astype(float)
    return mass_per_particle(masses, n_particles, mass_unit)
