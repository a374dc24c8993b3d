"""The ways to name a halo mass function, and a stellar one."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mrpfit.config.fields import (
    Hubble,
    LogMass,
    Number,
    OmegaM,
    Redshift,
    Settings,
    Sigma8,
    key_error,
)
from mrpfit.config.forms import HaloFormSettings, StellarFormSettings, keys_of_any_form
from mrpfit.config.in_memory import InMemory, SummarySource
from mrpfit.engine.models.mrp import MRP

# Planck 2013, the paper's cosmology.
OMEGA_M, SIGMA_8, PLANCK_H = 0.315, 0.829, 0.673


class SummarySettings(Settings):
    """An evolving fit, taken at one redshift."""

    path: SummarySource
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


GivenHalos = HaloFormSettings | SummarySettings | CosmologySettings | Path | InMemory | MRP
GivenGalaxies = SchechterSettings | StellarFormSettings | SummarySettings | Path | InMemory | MRP


def _keys_of(value: Any) -> set[str] | None:
    """Return a section's keys, or None for a path or a function from Python."""
    if isinstance(value, Settings):
        return set(type(value).model_fields)
    return set(map(str, value)) if isinstance(value, Mapping) else None


def _halo_kind(value: Any) -> str:
    keys = _keys_of(value)
    if keys is None:
        return "<path>"
    if "path" in keys:
        return "<summary>"
    return "<form>" if keys & {"form", *keys_of_any_form()} else "<cosmology>"


def _stellar_kind(value: Any) -> str:
    keys = _keys_of(value)
    if keys is None:
        return "<path>"
    if "path" in keys:
        return "<summary>"
    return "<form>" if "form" in keys else "<schechter>"


def _as_keys(value: Any) -> Any:
    """Return an MRP as its parameters, which `config.yaml` can hold."""
    return asdict(value) if isinstance(value, MRP) else value


HaloFunctionSettings = Annotated[
    Annotated[HaloFormSettings, Tag("<form>")]
    | Annotated[SummarySettings, Tag("<summary>")]
    | Annotated[CosmologySettings, Tag("<cosmology>")]
    | Annotated[SummarySource, Tag("<path>")],
    Discriminator(_halo_kind),
    BeforeValidator(_as_keys),
]
StellarFunction = Annotated[
    Annotated[SchechterSettings, Tag("<schechter>")]
    | Annotated[StellarFormSettings, Tag("<form>")]
    | Annotated[SummarySettings, Tag("<summary>")]
    | Annotated[SummarySource, Tag("<path>")],
    Discriminator(_stellar_kind),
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
