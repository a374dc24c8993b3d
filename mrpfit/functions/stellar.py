"""A config's `stellar_mass_function`, in the working units.

A stellar mass that is measured from a flux scales as 1/h², and a volume as 1/h³. So a mass in
Msun/h still depends on the h that was assumed, and no stellar mass function can be used without
one.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.config.forms import StellarFormSettings
from mrpfit.config.load import parse_section
from mrpfit.config.mass_functions import GivenGalaxies, SchechterSettings
from mrpfit.engine.models.schechter import DOUBLE_SCHECHTER, SCHECHTER
from mrpfit.functions.from_config import as_given, function_of_parameters
from mrpfit.functions.mass_function import MassFunction
from mrpfit.units import Units

# What messages call a function that is given by its parameters.
_KEY = "`stellar_mass_function`"


def stellar_function(given: GivenGalaxies, units: Units) -> MassFunction:
    """Return the function at one redshift, in working units whose h must be known.

    If the function states no h of its own, it is taken to have assumed that one. With a `quoted_h`,
    its numbers are in Msun and Mpc, for that h.
    """
    assert units.h
    function = _as_stated(given, units)
    stated_units = function.units
    if isinstance(given, SchechterSettings | StellarFormSettings) and given.quoted_h:
        stated_units = Units("physical", given.quoted_h)
    stated_log_h = math.log10(stated_units.h or units.h)
    working_log_h = math.log10(units.h)

    # If a quantity goes as h⁻ⁿ, its log plus n log h is the same in both systems of units. The
    # curve is moved by the resulting change in log mass, and in log density.
    mass_dex = _mass_power(stated_units) * stated_log_h - _mass_power(units) * working_log_h
    inverse_length_dex = (
        _length_power(units) * working_log_h - _length_power(stated_units) * stated_log_h
    )
    density_dex = 3 * inverse_length_dex
    return replace(function.moved(mass_dex, density_dex), units=units)


def _mass_power(units: Units) -> int:
    """Return the power of 1/h by which a stellar mass in these units depends on the assumed h."""
    return 1 if units.per_h else 2


def _length_power(units: Units) -> int:
    """Return the power of 1/h by which a length in these units depends on the assumed h."""
    return 0 if units.per_h else 1


def _as_stated(given: GivenGalaxies, units: Units) -> MassFunction:
    """Return the function at one redshift, with its values as they were given."""
    if isinstance(given, SchechterSettings):
        model = SCHECHTER if given.alpha_2 is None else DOUBLE_SCHECHTER
        # The settings use the names of a double Schechter function, even for a single one.
        keys = DOUBLE_SCHECHTER.names[: len(model.names)]
        theta = np.array([getattr(given, key) for key in keys])
        return replace(function_of_parameters(model, theta, units, _KEY), z=given.z)

    function, z = as_given(given, units, _KEY)
    if isinstance(given, StellarFormSettings) and not function.model.evolution:
        return replace(function, z=z)
    function_at_z = function.at(z)
    if function_at_z.model.is_smooth_and_static:
        # Making its settings refuses the values that a config could not have given.
        stellar_settings(function_at_z)
    return function_at_z


def stellar_keys(function: MassFunction) -> dict[str, Any]:
    """Return the keys of a config that give the function: its form, parameters and any redshift.

    A Schechter function needs no `form`, since it is known by its keys: `log_mstar`, `alpha_1`,
    `log_phi_1`, and those of any second part.
    """
    keys: dict[str, Any]
    if function.model.name in (SCHECHTER.name, DOUBLE_SCHECHTER.name):
        keys = dict(zip(DOUBLE_SCHECHTER.names, function.theta.tolist(), strict=False))
    else:
        keys = {"form": function.model.name, **function.parameters}
    if function.z is not None:
        keys["z"] = function.z
    return keys


def stellar_settings(function: MassFunction) -> SchechterSettings | StellarFormSettings:
    """Return the settings that give a smooth function again, with no file."""
    keys = stellar_keys(function)
    if "form" in keys:
        return parse_section(StellarFormSettings, keys, function.origin.name)
    return parse_section(SchechterSettings, keys, function.origin.name)
