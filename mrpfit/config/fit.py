"""The config that `fit`, `sample` and `digest` share. Each section has a module of its own."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.common import CommandConfig
from mrpfit.config.curves import CurveSettings
from mrpfit.config.fields import OmegaM, Whole, as_list, key_error
from mrpfit.config.model import ModelSettings
from mrpfit.config.sampler import SamplerSettings


# The whole config. All its data sets are fitted jointly, and are taken to be independent.
class FitConfig(CommandConfig):
    # The tables that have a row for each halo, galaxy or group.
    catalogs: Annotated[list[CatalogSettings], BeforeValidator(as_list)] = Field(
        default_factory=list
    )
    # The tables of densities or of counts, by mass.
    curves: Annotated[list[CurveSettings], BeforeValidator(as_list)] = Field(default_factory=list)
    # How the maximum is found: directly, or more slowly by iteration (Murray et al. 2018, §3.1).
    method: Literal["likelihood", "fit_and_debias"] = "likelihood"
    # Whether each halo's de-biased mass is written, which is its mean true log mass under the fit.
    # It needs mass errors, or a survey.
    debiased_masses: bool = False
    # The number of bootstrap samples, if bootstrap errors are wanted too.
    bootstrap: Whole | None = Field(default=None, ge=10, le=100_000)
    # The density of matter today over the critical density, for the distances of a cone or a
    # survey, and for cosmic variance from theory. None takes what a catalogue's file states, or
    # else 0.315.
    omega_m: OmegaM | None = None
    # The form that is fitted, with its priors and fixed values.
    model: ModelSettings = Field(default_factory=ModelSettings)
    # How `sample` runs its chain.
    sampler: SamplerSettings = Field(default_factory=SamplerSettings)

    @property
    def datasets(self) -> list[CatalogSettings | CurveSettings]:
        """The settings of every data set, in the order in which they are numbered."""
        return [*self.catalogs, *self.curves]

    @model_validator(mode="after")
    def _check_some_data(self) -> Self:
        if not self.catalogs and not self.curves:
            raise key_error("catalogs", "give at least one catalogue, or `curves`")
        return self

    @classmethod
    def unknown_key(cls, key: str) -> str:
        """Return the message for an unknown key, which may show that the config is `mock`'s."""
        if key in ("mass_function", "box", "survey"):
            return "this config describes haloes to draw, not to fit; run `mrpfit mock` on it"
        return super().unknown_key(key)
