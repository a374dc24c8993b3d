"""The config of `evaluate`."""

from typing import Annotated, Self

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


class ComparedTheory(SpectrumSettings):
    model: str = "Tinker08"
    overdensity: Overdensity | None = None
    omega_m: OmegaM | None = None
    sigma_8: Sigma8 = SIGMA_8


class EvaluateConfig(CommandConfig):
    summaries: Annotated[list[HaloFunctionSettings], BeforeValidator(as_list)] = Field(
        min_length=1, max_length=100
    )
    labels: Annotated[list[Column], BeforeValidator(as_list)] | None = None
    log_mass: Several[LogMass] | None = None
    z: Several[Redshift] | None = None
    volume: Positive | None = None
    theory: (
        Annotated[
            Annotated[bool, Tag("<name>")] | Annotated[ComparedTheory, Tag("<mapping>")],
            Discriminator(
                lambda value: "<mapping>" if kind_of_value(value) == "<mapping>" else "<name>"
            ),
        ]
        | None
    ) = None

    @model_validator(mode="after")
    def _a_label_each(self) -> Self:
        if self.labels and len(self.labels) != len(self.summaries):
            raise key_error("labels", f"give one for each of the {len(self.summaries)} summaries")
        return self
