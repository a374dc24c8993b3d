"""The config of `mock`."""

from typing import Self

from pydantic import model_validator

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import OmegaM, Seed, key_error
from mrpfit.config.mass_functions import HaloFunctionSettings
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings


class PopulationConfig(CommandConfig):
    """What `mock` and `forecast` share. Each adds its own `box` and `survey`."""

    mass_function: HaloFunctionSettings | None = None
    omega_m: OmegaM | None = None
    seed: Seed | None = None

    @model_validator(mode="after")
    def _box_or_survey(self) -> Self:
        self.at_most_one("box", "survey")
        if getattr(self, "survey", None) is None:
            if getattr(self, "box", None) is None:
                raise key_error("box", "give `box` or `survey`")
            if self.mass_function is None:
                raise key_error("mass_function", "this key is required")
        return self


class MockConfig(PopulationConfig):
    box: BoxSettings | None = None
    survey: DrawnSurveySettings | None = None

    @classmethod
    def unknown_key(cls, key: str) -> str:
        if key in ("catalogs", "curves"):
            return "this config describes haloes to fit, not to draw; run `mrpfit fit` on it"
        return super().unknown_key(key)
