"""What the readers of halo finders' files share."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError
from mrpfit.stored.hdf5 import attribute

GRAMS_PER_MSUN, CM_PER_MPC = 1.98841e33, 3.08567758e24
_SAMPLED_ROWS = 2000


def stated_number(file: h5py.File, name: str, *groups: str) -> float | None:
    """A scalar attribute from the first of these groups that has it, even if stored as text."""
    for group in groups:
        if (value := attribute(file, group, name)) is not None:
            try:
                return float(value)
            except (TypeError, ValueError):
                raise InputError(f"{file.filename}: {group}@{name} is not a number") from None
    return None


def count(file: h5py.File, name: str, group: str = "Header") -> int | None:
    value = stated_number(file, name, group)
    return None if value is None else round(value)


def unit_ratio(value: float | None, per: float) -> float | None:
    """Codes disagree on the solar mass by 0.03%, which must not spoil a unit of 1e10."""
    if not value or value < 0:
        return None
    power = 10.0 ** round(math.log10(value / per))
    return power if math.isclose(value / per, power, rel_tol=1e-3) else value / per


def redshift(value: float | None) -> float | None:
    """Without the rounding error that makes z = 0 into 4e-16."""
    return None if value is None else round(value, 9) + 0.0


def box_keys(sides: Any, unit: float | None) -> dict[str, Any]:
    """A Catalog's `box_size`, or its `volume` if the box is no cube."""
    if sides is None or unit is None:
        return {}
    sides = np.broadcast_to(sides, 3) * unit
    return {"box_size": float(sides[0])} if np.ptp(sides) == 0 else {"volume": float(sides.prod())}


def positions(file: h5py.File, dataset: str, sides: Any) -> tuple[tuple[str, ...], float] | None:
    if dataset not in file or sides is None or np.ptp(sides):
        return None
    return tuple(f"{dataset}[:, {axis}]" for axis in range(3)), float(np.max(sides))


def present(file: h5py.File, masses: Mapping[str, str]) -> dict[str, str]:
    return {name: dataset for name, dataset in masses.items() if dataset in file}


def particle_mass(file: h5py.File, masses: str, counts: str, unit: float | None) -> float | None:
    """Mass over particle count, if that is the same for all, as in a run of dark matter alone."""
    if unit is None or masses not in file or counts not in file:
        return None
    return mass_per_particle(
        [file[name][:_SAMPLED_ROWS].astype(float) for name in (masses, counts)], unit
    )


def read_parameters(path: Path) -> dict[str, float]:
    """The lines `Name value` of a run's parameter file. A bare name counts as 1."""
    found = {}
    with path.open("rb") as file:
        for line in decode_narrow(file.read(1 << 20)).splitlines():
            words = re.split("[%#]", line)[0].split()
            with suppress(ValueError, IndexError):
                found[words[0]] = float(words[1]) if words[1:] else 1.0
    return found


def mass_per_particle(masses_and_counts: Sequence[np.ndarray], unit: float | None) -> float | None:
    mass, size = masses_and_counts
    held = (size > 0) & (mass > 0)
    ratios = mass[held] / size[held]
    # Compressed releases keep three digits.
    if unit is None or not len(ratios) or np.ptp(ratios) > 4e-3 * ratios[0]:
        return None
    return float(np.median(ratios)) * unit
