"""Priors, and the uncertainties of a data set that go beyond its Poisson noise.

See docs/methods.md, "Systematics", and for cosmic variance Murray et al. 2018, App. C.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mrpfit.config.cosmo import SpectrumSettings
from mrpfit.config.fields import (
    Column,
    FilePath,
    NotNegative,
    Number,
    OmegaM,
    Positive,
    Range,
    Redshift,
    Settings,
    Sigma8,
    key_error,
    name_or_number,
)

LARGEST_OFFSET = 3.0  # dex, of either sign


# The prior on one parameter, in that parameter's own unit.
class PriorSettings(Settings):
    """A `uniform` or a `normal` prior. With both keys, it is the normal cut to that range."""

    # [mean, standard deviation].
    normal: tuple[Number, Positive] | None = None
    # [low, high].
    uniform: Range | None = None

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if self.normal is None and self.uniform is None:
            raise ValueError("give `normal: [mean, sigma]` or `uniform: [low, high]`")
        return self


def _number_or_keys(value: Any) -> str:
    """Return the `Tag` of the member of `MassOffset` as which this value is validated."""
    return "<keys>" if isinstance(value, Mapping | Settings) else "<number>"


# Listed minus true log10 mass, in dex: a number that is held, or the prior of one that is fitted.
MassOffset = Annotated[
    Annotated[Number, Field(gt=-LARGEST_OFFSET, lt=LARGEST_OFFSET), Tag("<number>")]
    | Annotated[PriorSettings, Tag("<keys>")],
    Discriminator(_number_or_keys),
]


class VarianceTheorySettings(SpectrumSettings):
    """The cosmology from which `sigma: theory` computes cosmic variance.

    What is not given comes from the data set's file, which may state z and Ωm. Otherwise it is that
    of Murray et al. (2018), with Ωm = 0.315 and σ8 = 0.829.
    """

    # The redshift of the haloes.
    z: Redshift | None = None
    # The density of matter today, as a fraction of the critical density.
    omega_m: OmegaM | None = None
    # The amplitude of the power spectrum: the rms linear density contrast in 8 Mpc/h today.
    sigma_8: Sigma8 | None = None


_SigmaOrTheory = Annotated[
    Annotated[NotNegative, Field(le=2), Tag("<number>")]
    | Annotated[Literal["theory"], Tag("<name>")],
    Discriminator(name_or_number),
]


# The section `cosmic_variance`. The expected counts in each bin of mass are multiplied by a
# log-normal factor of mean one. In two bins that are Δm dex apart, its logarithms have the
# correlation exp(−Δm² / (2 correlation_length²)).
class CosmicVarianceSettings(Settings):
    # The standard deviation of the factor's natural logarithm; 0 turns it off. `theory` takes
    # √ln(1 + b²δ²), where b is the haloes' bias and δ the rms density contrast in the volume.
    sigma: _SigmaOrTheory | None = None
    # In place of `sigma`: the file of a table of it against log10 mass.
    path: FilePath | None = None
    # That table's column of log10 mass. None takes the first. Unless the table states a unit, the
    # masses are in Msun/h, or in Msun under `units: physical`.
    mass: Column | None = None
    # That table's column of sigma. None takes the second.
    column: Column | None = None
    # For `sigma: theory`: the cosmology.
    theory: VarianceTheorySettings | None = None
    # In dex of mass. None takes 1, or for `theory` 1000, which makes all bins move together.
    correlation_length: Number | None = Field(default=None, ge=0.1, le=1000)
    # In dex of mass. None takes 0.25, or half of the correlation length if that is less.
    bin_width: Number | None = Field(default=None, ge=0.02, le=5)

    @model_validator(mode="after")
    def _check_one_size(self) -> Self:
        """Require one way to give the size of the variance, and refuse the keys of the others."""
        self.at_most_one("sigma", "path")
        if self.sigma is None and self.path is None:
            raise key_error("sigma", "give `sigma` (a number, or theory) or the `path` of a table")
        unused = "has no effect with this kind of cosmic variance"
        if self.path is None:
            self.refuse_if_set("mass", "column", reason=unused)
        if self.sigma != "theory":
            self.refuse_if_set("theory", reason=unused)
        return self


def _as_section(value: Any) -> Any:
    """Return a section as it is, and any bare value as the section's `sigma`."""
    return value if isinstance(value, Mapping | Settings) else {"sigma": value}


# The section, or for short the value of its `sigma`.
CosmicVariance = Annotated[CosmicVarianceSettings, BeforeValidator(_as_section)]
