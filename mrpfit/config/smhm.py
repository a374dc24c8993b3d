"""The config of `smhm`."""

from pydantic import Field

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import LogMass, NotNegative, Range, Several
from mrpfit.config.mass_functions import (
    CosmologySettings,
    HaloFunctionSettings,
    StellarFunction,
    baldry_2012,
)


class SmhmConfig(CommandConfig):
    mass_function: HaloFunctionSettings = Field(default_factory=CosmologySettings)
    stellar_mass_function: StellarFunction = Field(
        default_factory=lambda: baldry_2012().model_copy(update={"z": 0.0})
    )
    log_halo_masses: Several[LogMass] | None = None
    log_stellar_masses: Several[LogMass] | None = None
    scatter: NotNegative | None = Field(default=None, le=0.6)
    fit_range: Range | None = None
