"""A config's `mass_function`, or a summary that it names, in the working units."""

from dataclasses import astuple, replace
from pathlib import Path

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
from mrpfit.stored.summary_file import Origin
from mrpfit.units import Units

DEFAULT_H = 0.7


def halo_function(given: GivenHalos, units: Units, *, may_evolve: bool = False) -> MassFunction:
    """Return the function in these units. Unless it `may_evolve`, it is at one redshift."""
    function, z = as_given(given, units, "`mass_function`")
    if z is not None or not may_evolve:
        function = function.at(z)
    if function.model.one_curve and not isinstance(given, CosmologySettings):
        # A summary may have been edited, or an evolving function taken far from its data.
        parse_section(HaloFormSettings, parameter_keys(function), function.origin.name)
    if function.origin.is_cosmology and function.valid_masses is None:
        # Release 0.1.0 stored no range with Table 3.
        function = replace(function, valid_masses=table3_masses(function.theta))
    return function.in_units(units)


def as_given(
    given: GivenHalos | FormSettings, units: Units, key: str
) -> tuple[MassFunction, float | None]:
    """Return the function in its own units, and any redshift at which it is to be taken.

    Parameters alone are in the working `units`, and messages name them by their `key`.
    """
    if isinstance(given, CosmologySettings):
        return table3_function(given.z, given.omega_m, given.sigma_8), None
    if isinstance(given, FormSettings):
        model = with_evolution_of(given.model, given.values)
        theta = np.array([given.values.get(name, 0.0) for name in model.names])
        return function_of_parameters(model, theta, units, key), given.z
    if isinstance(given, SummarySettings):
        return named_function(given.path, units), given.z
    return named_function(given, units), None


def named_function(given: Path | InMemory | MRP, units: Units) -> MassFunction:
    """Return the function of a summary or a result in its own units, or an MRP in these."""
    if isinstance(given, Path):
        return read_function(given)
    if isinstance(given, MRP):
        return function_of_parameters(MRP_MODEL, np.array(astuple(given), float), units, "the MRP")
    return given.function


def function_of_parameters(model: Model, theta: Floats, units: Units, name: str) -> MassFunction:
    """Return a function that has values alone, and no uncertainty."""
    origin = Origin(name, replace(units, h=None), evolves=bool(model.evolution))
    return MassFunction(model, theta, origin.units, origin)


def parameter_keys(function: MassFunction) -> dict[str, str | float]:
    """Return the keys that give a smooth function in a config. The MRP needs no `form`."""
    form = function.model.name
    return {**({} if form == MRP_MODEL.name else {"form": form}), **function.parameters}
