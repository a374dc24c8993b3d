"""The mass function and the observations that `mock` and `forecast` start from."""

from dataclasses import dataclass, replace

from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.engine.mrp import MRP
from mrpfit.jobs.mass_functions import DEFAULT_H, HaloFunction, halo_function
from mrpfit.jobs.surveys import Survey, default_mass_function, survey_of
from mrpfit.units import Units


@dataclass(frozen=True)
class Universe:
    function: HaloFunction
    units: Units
    omega_m: float

    @classmethod
    def of(cls, config: PopulationConfig, survey: DrawnSurveySettings | None) -> "Universe":
        given = config.mass_function
        implied = given.omega_m if isinstance(given, CosmologySettings) else OMEGA_M
        omega_m = config.omega_m or implied
        if given is None:
            assert survey
            given = default_mass_function(survey, omega_m)
        function = halo_function(given, config.working_units)
        h = function.h or (DEFAULT_H if survey else None)
        return cls(function, replace(config.working_units, h=h), omega_m)

    def survey(self, settings: DrawnSurveySettings, halos: MRP | None = None) -> Survey:
        limits = settings.log_mmin, settings.log_mmax
        return survey_of(settings, limits, self.units, self.omega_m, halos or self.function.mrp)
