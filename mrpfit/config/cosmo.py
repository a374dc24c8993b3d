"""The config of `params-from-cosmo`."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import (
    Number,
    OmegaM,
    Range,
    Redshift,
    Settings,
    Several,
    Sigma8,
    as_list,
    key_error,
)
from mrpfit.config.mass_functions import OMEGA_M, SIGMA_8

RANGE_KEYS = ("sigma_range", "log_mass_range", "around_ht")


def _overdensity(value: Any) -> str:
    found = re.fullmatch(r"m?(?:(\d+\.?\d*)\s*([mcb]?)|vir)", str(value).strip().lower())
    if not found or not 80 <= float(found[1] or 200) <= 10_000:
        raise ValueError(f"expected 200m, 500c, vir or the like, not {str(value)[:40]!r}")
    return f"{float(found[1]):g}{'c' if found[2] == 'c' else 'm'}" if found[1] else "vir"


def _as_ranges(value: Any) -> Any:
    values = as_list(value)
    return values if values and isinstance(values[0], list | tuple) else [values]


Overdensity = Annotated[str, BeforeValidator(_overdensity)]
Ranges = Annotated[list[Range], BeforeValidator(_as_ranges)]


class SpectrumSettings(Settings):
    """What the power spectrum needs besides Ωm, σ8 and h."""

    omega_b: OmegaM = 0.0487
    n_s: Number = Field(default=0.9603, ge=0.5, le=1.5)
    transfer: Literal["CAMB", "EH"] = "CAMB"

    @property
    def spectrum(self) -> dict[str, Any]:
        return self.model_dump(include=set(SpectrumSettings.model_fields))


class TheorySettings(SpectrumSettings):
    model: str = "Tinker08"
    overdensity: Several[Overdensity] | None = None
    sigma_range: Ranges | None = None
    log_mass_range: Ranges | None = None
    around_ht: Ranges | None = None

    @model_validator(mode="after")
    def _one_kind_of_range(self) -> Self:
        self.at_most_one(*RANGE_KEYS)
        if any(low <= 0 for low, _ in self.sigma_range or ()):
            raise key_error("sigma_range", "sigma must be positive")
        return self


class CosmoConfig(CommandConfig):
    z: Several[Redshift] = Field(default=[0.0])
    omega_m: Several[OmegaM] = Field(default=[OMEGA_M])
    sigma_8: Several[Sigma8] = Field(default=[SIGMA_8])
    method: Literal["table3", "theory"] = "table3"
    theory: TheorySettings | None = None

    @model_validator(mode="after")
    def _theory_is_used(self) -> Self:
        if self.theory and self.method != "theory":
            raise key_error("theory", "these settings need `method: theory` (--method theory)")
        return self
