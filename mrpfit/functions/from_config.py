"""The halo mass function that a config gives under `mass_function`, or a key like it.

It may be given as a form with its parameters, as a cosmology, as the path of a summary, or from
Python as a result or an MRP. `units` are the working units: Msun/h and Mpc/h, or Msun and Mpc.
A cosmology gives the MRP of Table 3 in Murray et al. (2018).
"""

from dataclasses import astuple, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrpfit.config.forms import FormSettings, HaloFormSettings
from mrpfit.config.in_memory import InMemory
from mrpfit.config.load import parse_section
from mrpfit.config.mass_functions import CosmologySettings, GivenHalos, SummarySettings
from mrpfit.engine.models.evolution import with_evolution_of
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.from_cosmology import table3_function, table3_masses
from mrpfit.functions.from_summary import read_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.stored.origin import Origin
from mrpfit.units import Units

# The h of a stellar mass function or a survey of groups, if none is given.
DEFAULT_H = 0.7


class GivenFunction(NamedTuple):
    """A function in its own units, and the redshift `z` at which the config asks for it, if any."""

    function: MassFunction
    z: float | None


def halo_function(given: GivenHalos, units: Units, *, may_evolve: bool = False) -> MassFunction:
    """Return the function in the working units.

    It is taken at the config's `z`, if there is one. Without a `z`, a function that evolves is left
    so if it `may_evolve`, and is otherwise refused.
    """
    function, z = as_given(given, units, "`mass_function`")
    if z is not None or not may_evolve:
        function = function.at(z)
    if function.model.is_smooth_and_static and not isinstance(given, CosmologySettings):
        # It is neither stepwise nor still evolving. A summary may have been edited, or an evolving
        # function taken far from its data. So refuse the values that a config could not have given.
        parse_section(HaloFormSettings, parameter_keys(function), function.origin.name)
    if function.origin.is_cosmology and function.valid_masses is None:
        # Release 0.1.0 stored no range with Table 3.
        function = replace(function, valid_masses=table3_masses(function.theta))
    return function.in_units(units)


def as_given(given: GivenHalos | FormSettings, units: Units, key: str) -> GivenFunction:
    """Return the function as it was given, before any change of units or of redshift.

    Parameters alone are in the working `units`, and messages name them by their config `key`. A
    coefficient of evolution that is left out is zero.
    """
    if isinstance(given, CosmologySettings):
        return GivenFunction(table3_function(given.z, given.omega_m, given.sigma_8), z=None)
    if isinstance(given, FormSettings):
        model = with_evolution_of(given.model, given.values)
        theta = np.array([given.values.get(name, 0.0) for name in model.names])
        return GivenFunction(function_of_parameters(model, theta, units, key), given.z)
    if isinstance(given, SummarySettings):
        return GivenFunction(named_function(given.path, units), given.z)
    return GivenFunction(named_function(given, units), z=None)


def named_function(given: Path | InMemory | MRP, units: Units) -> MassFunction:
    """Return the function of a summary or a result in its own units, or that of an MRP in these."""
    if isinstance(given, Path):
        return read_function(given)
    if isinstance(given, MRP):
        theta = np.array(astuple(given), float)
        return function_of_parameters(MRP_MODEL, theta, units, "the MRP")
    return given.function


def function_of_parameters(model: Model, theta: Floats, units: Units, name: str) -> MassFunction:
    """Return a function that has values alone: it has no uncertainty, and states no h.

    `theta` holds the model's parameters in order, and messages call the function by its `name`.
    """
    origin = Origin(name, replace(units, h=None), evolves=bool(model.evolution))
    return MassFunction(model, theta, origin.units, origin)


def parameter_keys(function: MassFunction) -> dict[str, str | float]:
    """Return the config's keys for a function that is not stepwise. The MRP needs no `form`."""
    if function.model.name == MRP_MODEL.name:
        return {**function.parameters}
    return {"form": function.model.name, **function.parameters}
