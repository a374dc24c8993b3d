"""A config's `stellar_mass_function`, whose masses scale as 1/h²."""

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

_KEY = "`stellar_mass_function`"


def stellar_function(given: GivenGalaxies, units: Units) -> MassFunction:
    """Return the function at one redshift, in working units whose h must be known."""
    assert units.h
    function = _as_stated(given, units)
    stated = function.units
    if isinstance(given, SchechterSettings | StellarFormSettings) and given.quoted_h:
        stated = Units("physical", given.quoted_h)
    # Stellar masses go as 1/h², and volumes as 1/h³.
    theirs, ours = math.log10(stated.h or units.h), math.log10(units.h)
    # Masses in Msun/h carry one of their two powers of h in the unit, and volumes all three.
    their_mass_dex = theirs if stated.per_h else 2 * theirs
    our_mass_dex = ours if units.per_h else 2 * ours
    their_length_dex = 0.0 if stated.per_h else theirs
    our_length_dex = 0.0 if units.per_h else ours
    mass_dex = their_mass_dex - our_mass_dex
    density_dex = 3 * (our_length_dex - their_length_dex)
    return replace(function.moved(mass_dex, density_dex), units=units)


def _as_stated(given: GivenGalaxies, units: Units) -> MassFunction:
    if isinstance(given, SchechterSettings):
        model = SCHECHTER if given.alpha_2 is None else DOUBLE_SCHECHTER
        keys = DOUBLE_SCHECHTER.names[: len(model.names)]
        theta = np.array([getattr(given, key) for key in keys])
        return replace(function_of_parameters(model, theta, units, _KEY), z=given.z)
    function, z = as_given(given, units, _KEY)
    if isinstance(given, StellarFormSettings) and not function.model.evolution:
        return replace(function, z=z)
    function = function.at(z)
    if function.model.one_curve:
        # Making its settings refuses the values that a config could not have given.
        stellar_settings(function)
    return function


def stellar_keys(function: MassFunction) -> dict[str, Any]:
    """Return its form, parameters and any redshift. A Schechter function is known by its keys."""
    keys: dict[str, Any] = {"form": function.model.name, **function.parameters}
    if function.model.name in (SCHECHTER.name, DOUBLE_SCHECHTER.name):
        keys = dict(zip(DOUBLE_SCHECHTER.names, function.theta.tolist(), strict=False))
    return keys if function.z is None else keys | {"z": function.z}


def stellar_settings(function: MassFunction) -> SchechterSettings | StellarFormSettings:
    """Return the settings that give a smooth function again, with no file."""
    keys = stellar_keys(function)
    if "form" in keys:
        return parse_section(StellarFormSettings, keys, function.origin.name)
    return parse_section(SchechterSettings, keys, function.origin.name)
