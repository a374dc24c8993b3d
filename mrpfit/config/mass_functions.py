"""The ways to name a halo mass function, and a stellar one."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, Tag, model_validator

from mrpfit.config.fields import (
    FilePath,
    Hubble,
    LogMass,
    Number,
    OmegaM,
    Positive,
    Redshift,
    Settings,
    Sigma8,
    key_error,
)

# Planck 2013, the paper's cosmology.
OMEGA_M, SIGMA_8, PLANCK_H = 0.315, 0.829, 0.673


class MrpSettings(Settings):
    log_hs: LogMass
    alpha: Number = Field(ge=-10, le=10)
    beta: Positive = Field(ge=0.01, le=15)
    ln_a: Number = Field(ge=-600, le=600)


class EvolvingSettings(MrpSettings):
    """With the coefficients of ln(1+z), of its square and of its cube."""

    log_hs_z1: Number | None = None
    alpha_z1: Number | None = None
    beta_z1: Number | None = None
    ln_a_z1: Number | None = None
    log_hs_z2: Number | None = None
    alpha_z2: Number | None = None
    beta_z2: Number | None = None
    ln_a_z2: Number | None = None
    log_hs_z3: Number | None = None
    alpha_z3: Number | None = None
    beta_z3: Number | None = None
    ln_a_z3: Number | None = None


class SummarySettings(Settings):
    """An evolving fit, taken at one redshift."""

    path: FilePath
    z: Redshift | None = None


class CosmologySettings(Settings):
    z: Redshift = 0.0
    omega_m: OmegaM = OMEGA_M
    sigma_8: Sigma8 = SIGMA_8


Slope = Annotated[Number, Field(ge=-5, le=5)]
LogPhi = Annotated[Number, Field(ge=-20, le=5)]


class SchechterSettings(Settings):
    """One or two components. With `quoted_h`, the numbers are in Msun and Mpc at that h."""

    log_mstar: LogMass
    alpha_1: Slope
    log_phi_1: LogPhi
    alpha_2: Slope | None = None
    log_phi_2: LogPhi | None = None
    quoted_h: Hubble | None = None
    z: Redshift | None = None

    @model_validator(mode="after")
    def _whole_components(self) -> Self:
        if (self.alpha_2 is None) != (self.log_phi_2 is None):
            missing = "alpha_2" if self.alpha_2 is None else "log_phi_2"
            raise key_error(missing, "a second component needs both alpha_2 and log_phi_2")
        return self


def _halo_kind(value: Any) -> str:
    keys = set(type(value).model_fields if isinstance(value, Settings) else ())
    if not isinstance(value, Mapping | Settings):
        return "<path>"
    keys = keys or set(dict(value))
    if "path" in keys:
        return "<summary>"
    if any(str(key)[-3:-1] == "_z" for key in keys):
        return "<evolving>"
    return "<mrp>" if keys & set(MrpSettings.model_fields) else "<cosmology>"


HaloFunctionSettings = Annotated[
    Annotated[MrpSettings, Tag("<mrp>")]
    | Annotated[EvolvingSettings, Tag("<evolving>")]
    | Annotated[SummarySettings, Tag("<summary>")]
    | Annotated[CosmologySettings, Tag("<cosmology>")]
    | Annotated[FilePath, Tag("<path>")],
    Discriminator(_halo_kind),
]
StellarFunction = Annotated[
    Annotated[SchechterSettings, Tag("<keys>")]
    | Annotated[SummarySettings, Tag("<summary>")]
    | Annotated[FilePath, Tag("<path>")],
    Discriminator(
        lambda value: kind if (kind := _halo_kind(value)) in ("<path>", "<summary>") else "<keys>"
    ),
]


def baldry_2012() -> SchechterSettings:
    return SchechterSettings(
        log_mstar=10.66,
        alpha_1=-0.35,
        log_phi_1=math.log10(3.96e-3),
        alpha_2=-1.47,
        log_phi_2=math.log10(0.79e-3),
        quoted_h=0.7,
    )
