"""What the readers of halo finders' files share: units, redshifts, boxes and particle masses.

Here a *unit* is a plain number: how many Msun, or Mpc, one of the file's units is. It is None if
the file does not state it. If the file's units carry h, then Msun and Mpc here stand for Msun/h and
Mpc/h. Each reader keeps track of that itself.
"""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from mrpfit.encoding import decode_narrow

GRAMS_PER_MSUN = 1.98841e33
CM_PER_MPC = 3.08567758e24
KPC_PER_MPC = 1000

PARTICLE_MASS_ROWS = 2000  # the opening rows from which a particle mass is worked out
MOST_LOG_BYTES = 1 << 20  # no more than this is read of a run's log or parameter file
REDSHIFT_DECIMALS = 9  # enough to lose the rounding error that makes z = 0 into 4e-16

# Codes disagree on the solar mass by 0.03%, so a unit this near to a power of ten is that power.
_ROUND_UNIT_TOLERANCE = 1e-3
# The fraction by which mass per particle may vary, since some catalogues keep only three digits.
_PARTICLE_MASS_SPREAD = 4e-3


class BoxKeys(TypedDict, total=False):
    """The arguments of `Catalog` that give its size. At most one is present."""

    box_size: float
    volume: float


def unit_ratio(stated: float | None, per: float) -> float | None:
    """Return a file's unit as `stated` / `per`, or None unless a positive one is stated.

    For a unit that is stated in grams, `per` is GRAMS_PER_MSUN. A ratio that is very near to a
    power of ten, such as 1.0003e10, is returned as that power.
    """
    if not stated or stated < 0:
        return None
    ratio = stated / per
    power_of_ten = 10.0 ** round(math.log10(ratio))
    is_round = math.isclose(ratio, power_of_ten, rel_tol=_ROUND_UNIT_TOLERANCE)
    return power_of_ten if is_round else ratio


def rounded_redshift(z: float | None) -> float | None:
    """Return a stated redshift without its rounding error."""
    # Adding zero turns −0.0 into 0.0.
    return None if z is None else round(z, REDSHIFT_DECIMALS) + 0.0


def redshift_at(scale_factor: float | None) -> float | None:
    """Return z = 1/a − 1 without its rounding error, or None if no scale factor a is stated."""
    return rounded_redshift(1 / scale_factor - 1) if scale_factor else None


def box_keys(sides: Any, length_unit: float | None) -> BoxKeys:
    """Return a Catalog's `box_size` in Mpc, or its `volume` in Mpc³ if the box is no cube.

    `sides` is one length or three, in the file's unit. If either argument is None, neither key is
    given.
    """
    if sides is None or length_unit is None:
        return {}
    sides_in_mpc = np.broadcast_to(sides, 3) * length_unit
    if np.ptp(sides_in_mpc) == 0:
        return {"box_size": float(sides_in_mpc[0])}
    return {"volume": float(sides_in_mpc.prod())}


def mass_per_particle(
    masses: np.ndarray, n_particles: np.ndarray, mass_unit: float | None
) -> float | None:
    """Return mass over number of particles in Msun, if that is the same for all these haloes.

    It is so in a run of dark matter alone. Otherwise, or with no unit, the result is None. `masses`
    and `n_particles` have the shape (n_haloes,), and the masses are in the file's unit.
    """
    usable = (n_particles > 0) & (masses > 0)
    ratios = masses[usable] / n_particles[usable]
    if mass_unit is None or not len(ratios) or np.ptp(ratios) > _PARTICLE_MASS_SPREAD * ratios[0]:
        return None
    return float(np.median(ratios)) * mass_unit


def read_parameters(path: Path) -> dict[str, float]:
    """Return the numbers in the lines `Name value` of a run's parameter file, by name.

    A bare name is a switch, and counts as 1. Comments start with % or #.
    """
    with path.open("rb") as file:
        text = decode_narrow(file.read(MOST_LOG_BYTES))
    parameters = {}
    for line in text.splitlines():
        words = re.split("[%#]", line)[0].split()
        if len(words) == 1:
            parameters[words[0]] = 1.0
        elif words:
            with suppress(ValueError):
                parameters[words[0]] = float(words[1])
    return parameters
