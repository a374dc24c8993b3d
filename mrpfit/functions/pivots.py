"""The *pivots* of a fit, at which a later one is compared with it: where it had its data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrpfit.engine.models.shape_prior import Pivots
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction

_PIVOTS_IN_TABLE = 24
# Each bin of a catalogue's histogram has this many, so that few bins still show every parameter.
_PIVOTS_IN_BIN = 2
_FEWEST_OBJECTS = 1e-3


def pivots_of(function: MassFunction) -> Pivots:
    """Return those of its own data and of its prior's. It must still be in its summary's units."""
    origin = function.origin
    assert function.units.system == origin.units.system
    masses, redshifts, counts = [], [], []
    for entry, offset in zip(origin.datasets, origin.mass_offsets, strict=True):
        own_redshifts = _redshifts_of(entry, function)
        for z in own_redshifts:
            observed, numbers = _objects_in(entry, function, z)
            masses.append(observed - offset)
            redshifts.append(np.full(len(observed), z))
            counts.append(np.maximum(numbers / len(own_redshifts), _FEWEST_OBJECTS))
    if origin.earlier_data:
        earlier = origin.earlier_data.pivots
        masses.append(earlier.log_mass)
        # A function that does not evolve has put all its data at its own redshift.
        redshifts.append(
            earlier.z if origin.evolves else np.full(len(earlier.z), function.z or 0.0)
        )
        counts.append(earlier.counts)
    return Pivots(np.concatenate(masses), np.concatenate(redshifts), np.concatenate(counts))


def _redshifts_of(entry: dict[str, Any], function: MassFunction) -> Sequence[float]:
    """Return one data set's redshift, or under evolution all of the fit's if it has several."""
    z = entry.get("redshift")
    if function.model.evolution and (z is None or "light_cone" in entry):
        return function.origin.redshifts
    return [(function.z or 0.0) if z is None else z]


def _objects_in(entry: dict[str, Any], function: MassFunction, z: float) -> tuple[Floats, Floats]:
    """Return observed log masses across one data set, and the objects that each stands for."""
    if bins := entry.get("bins"):
        edges = np.array(bins["edges"])
        shares = (np.arange(_PIVOTS_IN_BIN) + 0.5) / _PIVOTS_IN_BIN
        masses = edges[:-1, None] + np.diff(edges)[:, None] * shares
        return masses.ravel(), np.repeat(bins["expected"], _PIVOTS_IN_BIN) / _PIVOTS_IN_BIN
    masses, step = np.linspace(entry["log_mmin"], entry["log_mmax"], _PIVOTS_IN_TABLE, retstep=True)
    if entry.get("kind") != "counts":
        return masses, np.full(len(masses), math.inf)
    return masses, entry["volume"] * step * np.exp(function.model.at(function.theta, z)(masses))
