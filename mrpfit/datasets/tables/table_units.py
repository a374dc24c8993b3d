"""The units that a file states for volumes, and for the columns of a selection's table.

A column with no unit is in the working units: Msun/h and Mpc/h, or Msun and Mpc.
"""

import re
from collections.abc import Callable

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice
from mrpfit.run_record import warn
from mrpfit.unit_strings import LOOKS_LIKE_UNIT, scale_of, volume_scale_of
from mrpfit.units import MassUnit, Units

LIGHT_SPEED = 299_792.458
_SPEED = re.compile(r"km(/s|[.*]?s(\^|\*\*)?-1)", re.IGNORECASE)

# A column's values, the unit that its file gives them, the working units and the file's name.
Converter = Callable[[Floats, str | None, Units, str], Floats]


def is_speed(text: str) -> bool:
    """Return whether a unit is km/s, in which redshifts are often listed as cz."""
    return bool(_SPEED.fullmatch(text.replace(" ", "")))


def length_factor(text: str, units: Units, name: str) -> float | None:
    """Return what brings a length in the stated unit into the working one; None if it is none."""
    found = scale_of(text, "Mpc")
    if found is None:
        return None
    megaparsecs, h_power = found
    if h_power > 1:
        return None
    return megaparsecs * units.factor_from(per_h=h_power == 1, what=f"the distance in {name}")


def volume_factor(text: str | None, units: Units, name: str) -> float:
    """Return what multiplies a volume in the stated unit, to bring it into the working one."""
    found = volume_scale_of(text) if text else None
    if found is None:
        _warn_if_unit(text, name)
        return 1.0
    factor, per_h = found
    return factor * units.factor_from(per_h=per_h, what=f"the volume in {name}") ** 3


def volumes(values: Floats, text: str | None, units: Units, name: str) -> Floats:
    return values * volume_factor(text, units, name)


def log_masses(values: Floats, text: str | None, units: Units, name: str) -> Floats:
    """Return log masses in the working unit. A column of them may be labelled `Msun` or `dex`."""
    if text and text.strip() == "dex":
        return values
    unit = MassUnit.stated(text) if text and LOOKS_LIKE_UNIT.search(text) else None
    if unit is None:
        _warn_if_unit(text, name)
        return values
    return values + units.log_shift(unit, what=f"the mass in {name}")


def distances_or_redshifts(values: Floats, text: str | None, units: Units, name: str) -> Floats:
    """Return a length in the working unit, a speed cz as z, and a bare number as it is."""
    if text and is_speed(text):
        return values / LIGHT_SPEED
    factor = length_factor(text, units, name) if text else None
    if factor is None:
        _warn_if_unit(text, name)
        return values
    return values * factor


def as_written(values: Floats, text: str | None, units: Units, name: str) -> Floats:
    return values


def _warn_if_unit(text: str | None, name: str) -> None:
    """Warn of a text that was meant as a unit, and that is none of the kind that is needed."""
    if text and ("pc" in text or LOOKS_LIKE_UNIT.search(text)):
        message = (
            f"{name} gives a column the unit {text!r}, which mrpfit cannot use there, so it is "
            "taken to be in the working units; convert it, and remove the unit"
        )
        warn(Notice(Code.ASSUMED_UNITS, message))
