"""The config of `smhm`."""

from pydantic import Field

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import LogMass, Range, Several
from mrpfit.config.mass_functions import (
    CosmologySettings,
    HaloFunctionSettings,
    StellarFunction,
    baldry_2012,
)


class SmhmConfig(CommandConfig):
    mass_function: HaloFunctionSettings = Field(default_factory=CosmologySettings)
    stellar_mass_function: StellarFunction = Field(default_factory=baldry_2012)
    log_halo_masses: Several[LogMass] | None = None
    log_stellar_masses: Several[LogMass] | None = None
    fit_range: Range | None = None
