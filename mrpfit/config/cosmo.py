"""The config of `params-from-cosmo`, which gives the MRP of a cosmology.

The parameters come from Table 3 of Murray et al. 2018, or from a fit to a mass function from
theory; see docs/theory.md.
"""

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
    quoted,
)
from mrpfit.config.mass_functions import OMEGA_M, SIGMA_8

# The three ways to give the range of mass over which the MRP is fitted to theory.
RANGE_KEYS = ("sigma_range", "log_mass_range", "around_ht")

_MASS_DEFINITION = re.compile(r"m?(?:(?P<overdensity>\d+\.?\d*)\s*(?P<reference>[mcb]?)|vir)")
# The overdensities that are accepted, as multiples of the mean or the critical density.
_LEAST_OVERDENSITY = 80
_GREATEST_OVERDENSITY = 10_000


def _to_overdensity(value: Any) -> str:
    """Return a mass definition as `200m`, `500c` or `vir`, from such spellings as `M200b`.

    `c` means the critical density. `m`, `b` (background) or no letter means the mean density.
    """
    match = _MASS_DEFINITION.fullmatch(str(value).strip().lower())
    if match and not match["overdensity"]:
        return "vir"
    if match and _LEAST_OVERDENSITY <= float(match["overdensity"]) <= _GREATEST_OVERDENSITY:
        reference = "c" if match["reference"] == "c" else "m"
        return f"{float(match['overdensity']):g}{reference}"
    raise ValueError(f"expected 200m, 500c, vir or the like, not {quoted(value)}")


def _as_ranges(value: Any) -> Any:
    """Return a list of ranges. One range, [low, high], may be written without the outer list."""
    items = as_list(value)
    return items if items and isinstance(items[0], list | tuple) else [items]


Overdensity = Annotated[str, BeforeValidator(_to_overdensity)]
Ranges = Annotated[list[Range], BeforeValidator(_as_ranges)]


class SpectrumSettings(Settings):
    """What the power spectrum needs besides Ωm, σ8 and h."""

    # The density of baryons today, as a fraction of the critical density.
    omega_b: OmegaM = 0.0487
    # The spectral index of the primordial power spectrum.
    n_s: Number = Field(default=0.9603, ge=0.5, le=1.5)
    # The transfer function: from CAMB, or Eisenstein & Hu's formula, which is faster.
    transfer: Literal["CAMB", "EH"] = "CAMB"

    @property
    def spectrum(self) -> dict[str, Any]:
        """These three keys and their values, without any that a subclass adds."""
        return self.model_dump(include=set(SpectrumSettings.model_fields))


# The section `theory`: a mass function from theory, and the masses over which the MRP is fitted to
# it. Each overdensity and each range gets a fit of its own.
class TheorySettings(SpectrumSettings):
    # The multiplicity function f(σ), by its name in docs/theory.md.
    model: str = "Tinker08"
    # The mass definitions. None takes the model's own.
    overdensity: Several[Overdensity] | None = None
    # The range in σ(M), the rms linear density contrast. If no range is given, it is 0.5 to 3.
    sigma_range: Ranges | None = None
    # Or the range in log10 M, in the working units (Msun/h, or Msun under `units: physical`).
    log_mass_range: Ranges | None = None
    # Or the range in log10(M/H_T), where H_T is the mass whose logarithmic bin holds most matter.
    around_ht: Ranges | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        """Refuse two kinds of range, or a σ that is not positive."""
        self.at_most_one(*RANGE_KEYS)
        if any(low <= 0 for low, _ in self.sigma_range or ()):
            raise key_error("sigma_range", "sigma must be positive")
        return self


# The whole config. An MRP is given for every combination of `z`, `omega_m` and `sigma_8`.
class CosmoConfig(CommandConfig):
    # The redshifts.
    z: Several[Redshift] = Field(default=[0.0])
    # The densities of matter today, as fractions of the critical density.
    omega_m: Several[OmegaM] = Field(default=[OMEGA_M])
    # The amplitudes of the power spectrum: the rms linear density contrast in 8 Mpc/h today.
    sigma_8: Several[Sigma8] = Field(default=[SIGMA_8])
    # `table3` evaluates the paper's Table 3, and `theory` fits the MRP to a theory's function.
    method: Literal["table3", "theory"] = "table3"
    # For `method: theory`. None takes the defaults.
    theory: TheorySettings | None = None

    @model_validator(mode="after")
    def _check_theory_is_used(self) -> Self:
        if self.theory and self.method != "theory":
            raise key_error("theory", "these settings need `method: theory` (--method theory)")
        return self
