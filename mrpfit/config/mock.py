"""The config of `mock`, which draws a catalogue, and the part of it that `forecast` shares."""

from typing import Self

from pydantic import model_validator

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import OmegaM, Seed, key_error
from mrpfit.config.mass_functions import HaloFunctionSettings
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings


class PopulationConfig(CommandConfig):
    """What `mock` and `forecast` share. Each adds its own `box` and `survey`."""

    # The true mass function. A survey may omit it, for the paper's Table 3 at its mean redshift.
    mass_function: HaloFunctionSettings | None = None
    # The density of matter today over the critical density, for distances in a flat universe and
    # for cosmic variance from theory. None takes that of a `mass_function` that is given as a
    # cosmology, or else 0.315.
    omega_m: OmegaM | None = None
    # The seed of a mock's random numbers. If it is None, one is chosen and recorded.
    seed: Seed | None = None

    @model_validator(mode="after")
    def _check_box_or_survey(self) -> Self:
        """Require either a survey, or a box and its mass function."""
        self.at_most_one("box", "survey")
        if getattr(self, "survey", None) is None:
            if getattr(self, "box", None) is None:
                raise key_error("box", "give `box` or `survey`")
            if self.mass_function is None:
                raise key_error("mass_function", "this key is required")
        return self


# The whole config of `mock`. It has one of these two keys.
class MockConfig(PopulationConfig):
    # The box or the light cone in which haloes are drawn, and how they are observed.
    box: BoxSettings | None = None
    # The galaxy survey whose groups are drawn.
    survey: DrawnSurveySettings | None = None

    @classmethod
    def unknown_key(cls, key: str) -> str:
        """Return the message for an unknown key, which may show that the config is `fit`'s."""
        if key in ("catalogs", "curves"):
            return "this config describes haloes to fit, not to draw; run `mrpfit fit` on it"
        return super().unknown_key(key)
