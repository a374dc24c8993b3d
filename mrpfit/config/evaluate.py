"""The config of `evaluate`, which tabulates densities and counts from mass functions.

Numbers are in the working units: Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mrpfit.config.common import CommandConfig
from mrpfit.config.cosmo import Overdensity, SpectrumSettings
from mrpfit.config.fields import (
    Column,
    LogMass,
    OmegaM,
    Positive,
    Redshift,
    Several,
    Sigma8,
    as_list,
    key_error,
    kind_of_value,
)
from mrpfit.config.mass_functions import SIGMA_8, HaloFunctionSettings


# The section `theory`: a mass function from theory, with which each summary is compared.
class ComparedTheory(SpectrumSettings):
    # The multiplicity function f(σ), by its name in docs/theory.md.
    model: str = "Tinker08"
    # The mass definition, such as `200m`. None takes the summary's, or else the model's own.
    overdensity: Overdensity | None = None
    # The density of matter today over the critical density. None takes the summary's, or 0.315.
    omega_m: OmegaM | None = None
    # The amplitude of the power spectrum: the rms linear density contrast in 8 Mpc/h today. If it
    # is left out, the first that a summary states is taken before this default.
    sigma_8: Sigma8 = SIGMA_8


def _switch_or_keys(value: Any) -> str:
    """Return the tag by which `theory` is validated: "<mapping>" for keys, or else "<name>"."""
    return "<mapping>" if kind_of_value(value) == "<mapping>" else "<name>"


# The key `theory` takes true or false, or the keys of `ComparedTheory`.
_TheoryChoice = Annotated[
    Annotated[bool, Tag("<name>")] | Annotated[ComparedTheory, Tag("<mapping>")],
    Discriminator(_switch_or_keys),
]


# The whole config.
class EvaluateConfig(CommandConfig):
    # The mass functions. Each is the `summary.json` of a result, the parameters of a formula such
    # as the MRP, or a cosmology.
    summaries: Annotated[list[HaloFunctionSettings], BeforeValidator(as_list)] = Field(
        min_length=1, max_length=100
    )
    # A name for each in tables and plots. None takes the data's label, or the folder's name.
    labels: Annotated[list[Column], BeforeValidator(as_list)] | None = None
    # The log10 masses at which they are tabulated. None takes every 0.5 dex in the fitted range.
    log_mass: Several[LogMass] | None = None
    # The redshifts at which an evolving fit is taken. None takes those of its data.
    z: Several[Redshift] | None = None
    # A comoving volume, in which the expected counts and the most massive halo are also given.
    volume: Positive | None = None
    # The theory to compare with. `true` takes the defaults of its keys.
    theory: _TheoryChoice | None = None

    @model_validator(mode="after")
    def _check_number_of_labels(self) -> Self:
        if self.labels and len(self.labels) != len(self.summaries):
            raise key_error("labels", f"give one for each of the {len(self.summaries)} summaries")
        return self
