"""The config that `fit` and `sample` share."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from mrpfit.config.common import BoxSettings, CommandConfig
from mrpfit.config.fields import (
    Column,
    FilePath,
    MassUnitText,
    Number,
    Positive,
    Range,
    Seed,
    Settings,
    Whole,
    as_list,
    key_error,
)


class CatalogSettings(BoxSettings):
    path: FilePath | None = None
    data: Annotated[dict[str, Any] | None, Field(exclude=True)] = None
    mass: Column | None = None
    mass_unit: MassUnitText | None = None
    counts: Column | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.at_most_one("path", "data")
        if self.path is None and self.data is None:
            raise key_error("path", "this key is required")
        return self


class PriorSettings(Settings):
    """With both keys, a normal prior cut to the range."""

    normal: tuple[Number, Positive] | None = None
    uniform: Range | None = None

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.normal is None and self.uniform is None:
            raise ValueError("give `normal: [mean, sigma]` or `uniform: [low, high]`")
        return self


class ModelSettings(Settings):
    fixed: dict[str, Number | None] = Field(default_factory=dict)
    priors: dict[str, PriorSettings | None] = Field(default_factory=dict)


class SamplerSettings(Settings):
    walkers: Whole | None = Field(default=None, gt=0)
    steps: Whole | None = Field(default=None, gt=0)
    burn: Whole | None = None
    max_steps: Whole = Field(default=20_000, gt=0)
    seed: Seed = 0
    checkpoint_seconds: Number = Field(default=30, ge=0)

    @model_validator(mode="after")
    def _something_kept(self) -> Self:
        if self.burn is not None and self.burn >= (self.steps or self.max_steps):
            total = "steps" if self.steps else "max_steps"
            raise key_error("burn", f"must be below `{total}`, which is a total that includes it")
        return self


class FitConfig(CommandConfig):
    catalogs: Annotated[list[CatalogSettings], BeforeValidator(as_list)] = Field(min_length=1)
    model: ModelSettings = Field(default_factory=ModelSettings)
    sampler: SamplerSettings = Field(default_factory=SamplerSettings)

    @classmethod
    def unknown_key(cls, key: str) -> str:
        if key in ("mass_function", "box", "survey"):
            return "this config describes haloes to draw, not to fit; run `mrpfit mock` on it"
        return super().unknown_key(key)
