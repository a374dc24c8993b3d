"""The config that `fit` and `sample` share."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from mrpfit.config.common import CommandConfig, MassLimits
from mrpfit.config.fields import (
    Column,
    FilePath,
    MassUnitText,
    NotNegative,
    Number,
    OmegaM,
    Seed,
    Settings,
    Whole,
    as_list,
    key_error,
)
from mrpfit.config.observing import ListedError, ObservedSettings
from mrpfit.config.survey import SurveySettings
from mrpfit.config.systematics import MassOffset, PriorSettings

DENSITY_KINDS = [f"{log}dn/d{per}M" for log in ("", "log10 ", "ln ") for per in ("", "ln", "log10")]


class TableSource(Settings):
    """A file, or from Python a mapping of column names to arrays."""

    path: FilePath | None = None
    data: Annotated[dict[str, Any] | None, Field(exclude=True)] = None
    label: Column | None = None
    mass: Column | None = None
    mass_unit: MassUnitText | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.at_most_one("path", "data")
        if self.path is None and self.data is None:
            raise key_error("path", "this key is required")
        return self


def _switch(value: Any) -> Any:
    if str(value).lower() not in ("auto", "true", "false", "yes", "no", "on", "off"):
        raise ValueError(f"must be auto, true or false, not {str(value)[:40]!r}")
    return value


class CatalogSettings(ObservedSettings, TableSource):
    counts: Column | None = None
    mass_error: ListedError | None = None
    mass_error_kind: Literal["dex", "linear"] | None = None
    mass_error_trend: Annotated[Literal["auto"] | bool, BeforeValidator(_switch)] | None = None
    multiplicity: Column | None = None
    survey: SurveySettings | None = None
    radial_density: Literal["uniform", "free"] | None = None
    subhalos: bool | None = None
    jackknife: Whole | None = Field(default=None, ge=2, le=8)
    positions: list[Column] | None = Field(default=None, min_length=3, max_length=3)

    @property
    def errors_differ(self) -> bool:
        """Whether each halo has its own error in dex."""
        constant = isinstance(self.mass_error, float) and self.mass_error_kind != "linear"
        return bool(self.mass_error) and not constant


def _density_kind(text: str) -> str:
    spelt = {kind.replace(" ", "").casefold(): kind for kind in DENSITY_KINDS}
    if (key := text.replace(" ", "").casefold()) not in spelt:
        raise ValueError(
            f"must be dn/dM, dn/dlnM or dn/dlog10M, after `log10` or `ln` if the column holds "
            f"logarithms; not {text[:40]!r}"
        )
    return spelt[key]


class CurveSettings(MassLimits, TableSource):
    density: Column
    density_kind: Annotated[str, AfterValidator(_density_kind)]
    error: ListedError | None = None
    error_kind: Literal["fractional", "dex", "linear"] | None = None
    mass_offset: MassOffset | None = None

    @model_validator(mode="after")
    def _errors_have_a_kind(self) -> Self:
        if self.error is not None and self.error_kind is None:
            raise key_error("error_kind", "say what `error` is: fractional, dex or linear")
        return self


class MeanDensitySettings(Settings):
    """A `sigma` of zero makes the constraint exact."""

    omega_m: OmegaM
    sigma: NotNegative = 0.0


class ModelSettings(Settings):
    form: str = "mrp"
    fixed: dict[str, Number | None] = Field(default_factory=dict)
    priors: dict[str, PriorSettings | None] = Field(default_factory=dict)
    evolution: None = None
    prior_from: FilePath | None = None
    mean_density: MeanDensitySettings | None = None
    tolerance: (
        Annotated[
            Annotated[NotNegative, Field(le=0.5), Tag("<number>")]
            | Annotated[Literal["auto"], Tag("<name>")],
            Discriminator(lambda value: "<name>" if str(value).isalpha() else "<number>"),
        ]
        | None
    ) = None


class SamplerSettings(Settings):
    walkers: Whole | None = Field(default=None, gt=0)
    steps: Whole | None = Field(default=None, gt=0)
    burn: Whole | None = None
    max_steps: Whole = Field(default=20_000, gt=0)
    seed: Seed = 0
    hierarchical: bool = False
    checkpoint_seconds: Number = Field(default=30, ge=0)

    @model_validator(mode="after")
    def _something_kept(self) -> Self:
        if self.burn is not None and self.burn >= (self.steps or self.max_steps):
            total = "steps" if self.steps else "max_steps"
            raise key_error("burn", f"must be below `{total}`, which is a total that includes it")
        return self


class FitConfig(CommandConfig):
    catalogs: Annotated[list[CatalogSettings], BeforeValidator(as_list)] = Field(
        default_factory=list
    )
    curves: Annotated[list[CurveSettings], BeforeValidator(as_list)] = Field(default_factory=list)
    method: Literal["likelihood", "fit_and_debias"] = "likelihood"
    debiased_masses: bool = False
    bootstrap: Whole | None = Field(default=None, ge=10, le=100_000)
    omega_m: OmegaM | None = None
    model: ModelSettings = Field(default_factory=ModelSettings)
    sampler: SamplerSettings = Field(default_factory=SamplerSettings)

    @model_validator(mode="after")
    def _some_data(self) -> Self:
        if not self.catalogs and not self.curves:
            raise key_error("catalogs", "give at least one catalogue, or `curves`")
        return self

    @classmethod
    def unknown_key(cls, key: str) -> str:
        if key in ("mass_function", "box", "survey"):
            return "this config describes haloes to draw, not to fit; run `mrpfit mock` on it"
        return super().unknown_key(key)
