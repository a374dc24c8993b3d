"""Bring a column of distances, volumes or log masses from its stated unit into the working one.

The working units are Msun/h and Mpc/h, or Msun and Mpc. A column with no unit is in them already.
Throughout, `unit_text` is the unit as the file writes it, and `name` is the file's name for
messages.
"""

import re
from collections.abc import Callable

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice
from mrpfit.run_record import warn
from mrpfit.unit_strings import LOOKS_LIKE_UNIT, scale_of, volume_scale_of
from mrpfit.units import MassUnit, Units

LIGHT_SPEED = 299_792.458  # km/s
# The ways to write km/s, once spaces are removed.
_SPEED = re.compile(r"km(/s|[.*]?s(\^|\*\*)?-1)", re.IGNORECASE)

# A function of (values, unit_text, units, name) that returns the values in the working units.
Converter = Callable[[Floats, str | None, Units, str], Floats]


def is_speed(unit_text: str) -> bool:
    """Return whether a unit is km/s, in which redshifts are often listed as cz."""
    return bool(_SPEED.fullmatch(unit_text.replace(" ", "")))


def mass_unit_in(unit_text: str | None) -> MassUnit | None:
    """Return the unit of mass that a column's label names, or None if it names none."""
    if unit_text and LOOKS_LIKE_UNIT.search(unit_text):
        return MassUnit.parse_or_none(unit_text)
    return None


def length_factor(unit_text: str, units: Units, name: str) -> float | None:
    """Return the factor from a unit of length to the working one; None if it is no such unit."""
    scale = scale_of(unit_text, "Mpc")
    if scale is None:
        return None
    megaparsecs, inverse_h_power = scale
    if inverse_h_power > 1:
        return None
    h_factor = units.factor_from(per_h=inverse_h_power == 1, what=f"the distance in {name}")
    return megaparsecs * h_factor


def volume_factor(unit_text: str | None, units: Units, name: str) -> float:
    """Return the factor from a unit of volume to the working one; 1 if it is no such unit."""
    scale = volume_scale_of(unit_text) if unit_text else None
    if scale is None:
        _warn_if_unit(unit_text, name)
        return 1.0
    cubic_megaparsecs, per_h = scale
    h_factor = units.factor_from(per_h=per_h, what=f"the volume in {name}")
    return cubic_megaparsecs * h_factor**3


def volumes(values: Floats, unit_text: str | None, units: Units, name: str) -> Floats:
    """Return volumes in the working unit."""
    return values * volume_factor(unit_text, units, name)


def log_masses(values: Floats, unit_text: str | None, units: Units, name: str) -> Floats:
    """Return log10 masses in the working unit. A column of them may be labelled `Msun` or `dex`."""
    if unit_text and unit_text.strip() == "dex":
        return values
    unit = mass_unit_in(unit_text)
    if unit is None:
        _warn_if_unit(unit_text, name)
        return values
    return values + units.log_shift(unit, what=f"the mass in {name}")


def distances_or_redshifts(
    values: Floats, unit_text: str | None, units: Units, name: str
) -> Floats:
    """Return a length in the working unit, a speed cz as z, and a bare number as it is."""
    if unit_text and is_speed(unit_text):
        return values / LIGHT_SPEED
    factor = length_factor(unit_text, units, name) if unit_text else None
    if factor is None:
        _warn_if_unit(unit_text, name)
        return values
    return values * factor


def as_written(values: Floats, unit_text: str | None, units: Units, name: str) -> Floats:
    """Return the values unchanged. This is the `Converter` of a quantity that has no unit."""
    return values


def _warn_if_unit(unit_text: str | None, name: str) -> None:
    """Warn of a text that was meant as a unit, and that is none of the kind that is needed."""
    if unit_text and ("pc" in unit_text or LOOKS_LIKE_UNIT.search(unit_text)):
        message = (
            f"{name} gives a column the unit {unit_text!r}, which mrpfit cannot use there, so it "
            "is taken to be in the working units; convert it, and remove the unit"
        )
        warn(Notice(Code.ASSUMED_UNITS, message))
