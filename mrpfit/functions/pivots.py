"""The *pivots* of a fit: the true masses and redshifts at which it had its data.

When that fit serves as a prior, a later model is compared with it there (docs/methods.md, "An
earlier fit as a prior"). Each pivot also has the number of objects that it stands for. All this is
read from the fit's `summary.json`, which the function keeps as its `origin`, and in which each data
set has an `entry`. Masses are log10, in the summary's units.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrpfit.engine.models.shape_prior import Pivots
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction

# A published table has this many pivots, evenly spaced between its limits.
_PIVOTS_IN_TABLE = 24
# Each bin of a catalogue's histogram has this many, so that few bins still show every parameter.
_PIVOTS_IN_BIN = 2
# The floor on the number of objects that a pivot stands for.
_FEWEST_OBJECTS = 1e-3


def pivots_of(function: MassFunction) -> Pivots:
    """Return the pivots of a fit's own data, and then those of the data behind its own prior.

    The function must still be in the units of its summary.
    """
    origin = function.origin
    assert function.units.system == origin.units.system
    parts = []
    for entry, mass_offset in zip(origin.datasets, origin.mass_offsets, strict=True):
        parts += _pivots_of_dataset(entry, mass_offset, function)
    if origin.earlier_data:
        parts.append(_inherited(origin.earlier_data.pivots, function))
    return Pivots(
        log_mass=np.concatenate([part.log_mass for part in parts]),
        z=np.concatenate([part.z for part in parts]),
        counts=np.concatenate([part.counts for part in parts]),
    )


def _pivots_of_dataset(
    entry: dict[str, Any], mass_offset: float, function: MassFunction
) -> list[Pivots]:
    """Return one data set's pivots at each of its redshifts, which share its objects equally.

    `mass_offset` is how far its log masses lie above the true ones.
    """
    redshifts = _redshifts_of(entry, function)
    parts = []
    for z in redshifts:
        observed, counts = _masses_and_counts(entry, function, z)
        counts_at_z = np.maximum(counts / len(redshifts), _FEWEST_OBJECTS)
        parts.append(Pivots(observed - mass_offset, np.full(len(observed), z), counts_at_z))
    return parts


def _inherited(earlier: Pivots, function: MassFunction) -> Pivots:
    """Return the pivots of a fit's prior, at the redshifts where they acted on that fit."""
    if function.origin.evolves:
        return earlier
    # A function that does not evolve has put all its data at its own redshift.
    return Pivots(earlier.log_mass, np.full(len(earlier.z), function.z or 0.0), earlier.counts)


def _redshifts_of(entry: dict[str, Any], function: MassFunction) -> Sequence[float]:
    """Return the redshifts at which one data set has pivots.

    That is its own redshift, or else the function's. But in an evolving fit, a light cone or a data
    set with no single redshift takes all those at which the fit is reported.
    """
    z = entry.get("redshift")
    if function.model.evolution and (z is None or "light_cone" in entry):
        return function.origin.redshifts
    if z is None:
        return [function.z or 0.0]
    return [z]


def _masses_and_counts(
    entry: dict[str, Any], function: MassFunction, z: float
) -> tuple[Floats, Floats]:
    """Return observed log masses across one data set, and the objects that the fit expects at each.

    For a table of densities, which counts nothing, the numbers are infinite.
    """
    if bins := entry.get("bins"):
        edges = np.array(bins["edges"])
        places_in_bin = (np.arange(_PIVOTS_IN_BIN) + 0.5) / _PIVOTS_IN_BIN
        masses = edges[:-1, None] + np.diff(edges)[:, None] * places_in_bin
        return masses.ravel(), np.repeat(bins["expected"], _PIVOTS_IN_BIN) / _PIVOTS_IN_BIN

    masses, step = np.linspace(entry["log_mmin"], entry["log_mmax"], _PIVOTS_IN_TABLE, retstep=True)
    if entry.get("kind") != "counts":
        return masses, np.full(len(masses), math.inf)
    density = np.exp(function.model.at(function.theta, z)(masses))
    return masses, entry["volume"] * step * density
