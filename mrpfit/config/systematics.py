"""Priors, and the uncertainties of a data set that go beyond its Poisson noise."""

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
)

LARGEST_OFFSET = 3.0


class PriorSettings(Settings):
    """With both keys, a normal prior cut to the range."""

    normal: tuple[Number, Positive] | None = None
    uniform: Range | None = None

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.normal is None and self.uniform is None:
            raise ValueError("give `normal: [mean, sigma]` or `uniform: [low, high]`")
        return self


MassOffset = Annotated[
    Annotated[Number, Field(gt=-LARGEST_OFFSET, lt=LARGEST_OFFSET), Tag("<number>")]
    | Annotated[PriorSettings, Tag("<keys>")],
    Discriminator(lambda value: "<keys>" if isinstance(value, Mapping | Settings) else "<number>"),
]


class VarianceTheorySettings(SpectrumSettings):
    """What is not given comes from the file, or else is the paper's cosmology."""

    z: Redshift | None = None
    omega_m: OmegaM | None = None
    sigma_8: Sigma8 | None = None


class CosmicVarianceSettings(Settings):
    sigma: (
        Annotated[
            Annotated[NotNegative, Field(le=2), Tag("<number>")]
            | Annotated[Literal["theory"], Tag("<name>")],
            Discriminator(lambda value: "<name>" if str(value).isalpha() else "<number>"),
        ]
        | None
    ) = None
    path: FilePath | None = None
    mass: Column | None = None
    column: Column | None = None
    theory: VarianceTheorySettings | None = None
    correlation_length: Number | None = Field(default=None, ge=0.1, le=1000)
    bin_width: Number | None = Field(default=None, ge=0.02, le=5)

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        self.at_most_one("sigma", "path")
        if self.sigma is None and self.path is None:
            raise key_error("sigma", "give `sigma` (a number, or theory) or the `path` of a table")
        for key, used in (
            ("mass", self.path),
            ("column", self.path),
            ("theory", self.sigma == "theory"),
        ):
            if getattr(self, key) and not used:
                raise key_error(key, "has no effect with this kind of cosmic variance")
        return self


def _in_full(value: Any) -> Any:
    return value if isinstance(value, Mapping | Settings) else {"sigma": value}


CosmicVariance = Annotated[CosmicVarianceSettings, BeforeValidator(_in_full)]
