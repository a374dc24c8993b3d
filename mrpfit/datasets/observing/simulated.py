"""The mass function and the observations that `mock` and `forecast` start from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.datasets.observing.mass_functions import DEFAULT_H, HaloFunction, halo_function
from mrpfit.datasets.observing.observation import box_observation
from mrpfit.datasets.observing.surveys import Survey, default_mass_function, survey_of
from mrpfit.datasets.observing.systematics import (
    Variance,
    geometry_warnings,
    offset_parameter,
    variance_of,
)
from mrpfit.engine.models.model import LogDensity
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.units import Units


@dataclass(frozen=True)
class MockUniverse:
    function: HaloFunction
    units: Units
    omega_m: float
    z: float | None

    @classmethod
    def of(cls, config: PopulationConfig, survey: DrawnSurveySettings | None) -> "MockUniverse":
        given = config.mass_function
        implied = given.omega_m if isinstance(given, CosmologySettings) else OMEGA_M
        omega_m = config.omega_m or implied
        if given is None:
            assert survey
            given = default_mass_function(survey, omega_m)
        function = halo_function(given, config.working_units)
        h = function.h or (DEFAULT_H if survey else None)
        return cls(
            function,
            replace(config.working_units, h=h),
            omega_m,
            given.z if isinstance(given, CosmologySettings) else None,
        )

    def survey(self, settings: DrawnSurveySettings, halos: MRP | None = None) -> Survey:
        limits = settings.log_mmin, settings.log_mmax
        return survey_of(settings, limits, self.units, self.omega_m, halos or self.function.mrp)

    def view(self, settings: BoxSettings | DrawnSurveySettings, index: int = 0) -> "MockSurvey":
        """`index` is its position among those that are fitted jointly."""
        survey, offset, z = None, None, self.z
        if isinstance(settings, BoxSettings):
            observation = box_observation(settings, "box")
            offset = offset_parameter(settings.mass_offset, index)
        else:
            survey = self.survey(settings)
            observation, z = survey.observation, survey.info.z
        variance = variance_of(
            settings.cosmic_variance,
            observation.volume,
            self.units,
            z,
            self.omega_m,
            survey.shape if survey else None,
        )
        shift = (offset.prior.mean if offset else 0) * np.array(MRP_MODEL.shift)
        log_density = MRP_MODEL.at(self.function.theta + shift)
        fluctuation = None
        if variance:
            fluctuation = variance.over(str(index), Population.of(log_density, observation).bulk)
        return MockSurvey(
            observation,
            log_density,
            offset,
            variance,
            fluctuation,
            survey,
            geometry_warnings("box", variance, settings),
        )


@dataclass(frozen=True)
class MockSurvey:
    """One box or survey. `log_density` is the mean mass function on its own mass scale."""

    observation: Observation
    log_density: LogDensity
    offset: Parameter | None
    variance: Variance | None
    fluctuation: Fluctuation | None
    survey: Survey | None
    warnings: list[str]

    def fluctuating(self, modes: Floats) -> LogDensity:
        fluctuation = self.fluctuation
        assert fluctuation
        return lambda log_mass: self.log_density(log_mass) + fluctuation.log_factor(modes, log_mass)


def stated_masses(settings: BoxSettings | DrawnSurveySettings) -> dict[str, Sequence[float | None]]:
    """The log masses that the user set, by key."""
    selection = getattr(settings, "selection", None)
    return {
        "log_mmin": [settings.log_mmin],
        "log_mmax": [settings.log_mmax],
        "selection.log_m50": [selection.log_m50 if selection else None],
    }
