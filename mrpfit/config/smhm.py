"""The config of `smhm`, which finds the stellar mass–halo mass relation (Murray et al. 2018, §6).

Masses are in the working units: Msun/h, or Msun under `units: physical`.
"""

from pydantic import Field

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import LogMass, NotNegative, Range, Several
from mrpfit.config.mass_functions import (
    CosmologySettings,
    HaloFunctionSettings,
    SchechterSettings,
    StellarFunction,
    baldry_2012,
)


def _local_galaxies() -> SchechterSettings:
    """Return the stellar mass function of Baldry et al. (2012), marked as that of z = 0."""
    return baldry_2012().model_copy(update={"z": 0.0})


# The whole config: the two functions whose abundances are matched, and what is tabulated.
class SmhmConfig(CommandConfig):
    # The halo mass function. The default is the paper's Table 3 at z = 0.
    mass_function: HaloFunctionSettings = Field(default_factory=CosmologySettings)
    # The galaxies' stellar mass function.
    stellar_mass_function: StellarFunction = Field(default_factory=_local_galaxies)
    # The log10 halo masses at which stellar mass is tabulated. None takes 8 to 16, by 0.1, or
    # with a stepwise function the range that can be matched.
    log_halo_masses: Several[LogMass] | None = None
    # The log10 stellar masses at which halo mass is tabulated, if any.
    log_stellar_masses: Several[LogMass] | None = None
    # The scatter of stellar mass at fixed halo mass, in dex. The relation is then the median.
    scatter: NotNegative | None = Field(default=None, le=0.6)
    # The log10 halo masses between which the formulae for M★/M in the paper's §6 are fitted to the
    # relation. None takes 9 to 15.5, moved to avoid haloes that are too light to be matched or too
    # rare to be seen, or with a stepwise function the range that can be matched.
    fit_range: Range | None = None
