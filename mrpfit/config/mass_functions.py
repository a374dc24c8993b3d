"""The ways to name a halo mass function, and a stellar one.

Either may be a *form* (a family such as the MRP) with its parameters, or the *summary*
(`summary.json`) of an earlier result. A halo mass function may also be a cosmology, and a stellar
one a Schechter function with no `form`. Numbers are in the working units: Msun/h and Mpc/h, or Msun
and Mpc under `units: physical`.
"""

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
OMEGA_M = 0.315
SIGMA_8 = 0.829
PLANCK_H = 0.673


class SummarySettings(Settings):
    """The mass function of an earlier result. If it evolves, it is taken at the redshift `z`."""

    # Its summary or its folder, or from Python the result itself.
    path: SummarySource
    # The redshift at which it is taken.
    z: Redshift | None = None


# The MRP that Table 3 of Murray et al. 2018 gives for a cosmology.
class CosmologySettings(Settings):
    # The redshift.
    z: Redshift = 0.0
    # The density of matter today, as a fraction of the critical density.
    omega_m: OmegaM = OMEGA_M
    # The amplitude of the power spectrum: the rms linear density contrast in 8 Mpc/h today.
    sigma_8: Sigma8 = SIGMA_8


_Slope = Annotated[Number, Field(ge=-5, le=5)]
_LogDensity = Annotated[Number, Field(ge=-20, le=5)]


# A stellar mass function, dn/d ln M = exp(−M/M★) Σᵢ φᵢ (M/M★)^(αᵢ + 1).
class SchechterSettings(Settings):
    """A Schechter function of stellar mass, with one or two components.

    With `quoted_h`, its numbers are in Msun and Mpc at that h.
    """

    # log10 M★, the stellar mass of the cut-off.
    log_mstar: LogMass
    # The first component's low-mass slope α₁, and log10 of its φ₁, a number per volume.
    alpha_1: _Slope
    log_phi_1: _LogDensity
    # The same for the second component, if there is one.
    alpha_2: _Slope | None = None
    log_phi_2: _LogDensity | None = None
    # The h that its source assumed. If it is None, the numbers are in the working units.
    quoted_h: Hubble | None = None
    # The galaxies' redshift, which `smhm` compares with that of the haloes.
    z: Redshift | None = None

    @model_validator(mode="after")
    def _check_second_component(self) -> Self:
        """Require both keys of a second component, or neither."""
        if (self.alpha_2 is None) != (self.log_phi_2 is None):
            missing = "alpha_2" if self.alpha_2 is None else "log_phi_2"
            raise key_error(missing, "a second component needs both alpha_2 and log_phi_2")
        return self


def baldry_2012() -> SchechterSettings:
    """Return the stellar mass function of Baldry et al. (2012), in Msun and Mpc at h = 0.7."""
    return SchechterSettings(
        log_mstar=10.66,
        alpha_1=-0.35,
        log_phi_1=math.log10(3.96e-3),
        alpha_2=-1.47,
        log_phi_2=math.log10(0.79e-3),
        quoted_h=0.7,
    )


def _keys_of(value: Any) -> set[str] | None:
    """Return a section's keys, or None for a path or a function from Python."""
    if isinstance(value, Settings):
        return set(type(value).model_fields)
    return set(map(str, value)) if isinstance(value, Mapping) else None


def _halo_kind(value: Any) -> str:
    """Return the tag of the way in which a raw value names a halo mass function."""
    keys = _keys_of(value)
    if keys is None:
        return "<path>"
    if "path" in keys:
        return "<summary>"
    return "<form>" if keys & {"form", *keys_of_any_form()} else "<cosmology>"


def _stellar_kind(value: Any) -> str:
    """Return the tag of the way in which a raw value names a stellar mass function."""
    keys = _keys_of(value)
    if keys is None:
        return "<path>"
    if "path" in keys:
        return "<summary>"
    return "<form>" if "form" in keys else "<schechter>"


def _mrp_as_keys(value: Any) -> Any:
    """Return an MRP as its parameters, which `config.yaml` can hold, and all else as it is."""
    return asdict(value) if isinstance(value, MRP) else value


# The types of the keys that name a mass function.
HaloFunctionSettings = Annotated[
    Annotated[HaloFormSettings, Tag("<form>")]
    | Annotated[SummarySettings, Tag("<summary>")]
    | Annotated[CosmologySettings, Tag("<cosmology>")]
    | Annotated[SummarySource, Tag("<path>")],
    Discriminator(_halo_kind),
    BeforeValidator(_mrp_as_keys),
]
StellarFunction = Annotated[
    Annotated[SchechterSettings, Tag("<schechter>")]
    | Annotated[StellarFormSettings, Tag("<form>")]
    | Annotated[SummarySettings, Tag("<summary>")]
    | Annotated[SummarySource, Tag("<path>")],
    Discriminator(_stellar_kind),
]

# What such keys hold once they are validated, for the functions that take them.
GivenHalos = HaloFormSettings | SummarySettings | CosmologySettings | Path | InMemory | MRP
GivenGalaxies = SchechterSettings | StellarFormSettings | SummarySettings | Path | InMemory | MRP
