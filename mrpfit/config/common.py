"""Settings that several commands share."""

from typing import Literal, Self

from pydantic import model_validator

from mrpfit.config.fields import FilePath, Hubble, LogMass, Settings, key_error
from mrpfit.units import Units


class CommandConfig(Settings):
    units: Literal["h", "physical"] = "h"
    h: Hubble | None = None
    output: FilePath | None = None

    @property
    def working_units(self) -> Units:
        return Units(self.units, self.h)


class MassLimits(Settings):
    log_mmin: LogMass | None = None
    log_mmax: LogMass | None = None

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.log_mmin and self.log_mmax and self.log_mmin >= self.log_mmax:
            raise key_error(
                "log_mmax",
                f"the limits are reversed: log_mmax ({self.log_mmax:g}) must be above "
                f"log_mmin ({self.log_mmin:g})",
            )
        return self
