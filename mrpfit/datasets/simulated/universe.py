"""The true mass function and cosmology that `mock` and `forecast` start from.

A *view* of that universe, a `MockView`, is what one box, light cone or group survey sees of it. A
config's *box* is a catalogue of haloes, which may lie in a light cone. Its *survey* is a catalogue
of galaxy groups. A survey is a *thin slice* if all its groups are put at its mean redshift. It has
*known richness* if the stellar mass–halo mass relation alone sets a halo's mean number of members,
with no `richness_scatter`.

A *mass offset* is the constant, in dex, by which the observed log masses exceed the true ones.
The *working units* are Msun/h and Mpc/h, or Msun and Mpc.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mrpfit.config.forms import FormSettings
from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings, SummarySettings
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.datasets.observation.cones import cone_of
from mrpfit.datasets.observation.group_surveys import group_survey_of
from mrpfit.datasets.observation.observation import box_observation
from mrpfit.datasets.observation.surveys import Survey, default_mass_function, survey_of
from mrpfit.datasets.observation.systematics import offset_parameter, variance_of
from mrpfit.datasets.simulated.drawn_settings import DrawnSettings, within_edges
from mrpfit.datasets.simulated.mock_view import MockView
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.richness import GroupSurvey
from mrpfit.errors import InputError
from mrpfit.functions.from_config import DEFAULT_H, halo_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.units import Units


class _Observed(NamedTuple):
    """How a box or a survey observes, and its redshift if that is known. See `MockView`."""

    observation: Observation
    z: float | None
    cone: Cone | None = None
    survey: Survey | None = None
    groups: GroupSurvey | None = None


@dataclass(frozen=True)
class MockUniverse:
    """The truth from which haloes are drawn, or for which a forecast is made.

    Attributes
    ----------
    function : MassFunction
        The true mass function, in the working units.
    units : Units
        The working units. Their h is the function's, or for a survey the default if it has none.
    omega_m : float
        The matter density, for distances in a flat universe and for cosmic variance from theory.
    z : float or None
        The redshift at which the config takes the mass function, if it names one.
    """

    function: MassFunction
    units: Units
    omega_m: float
    z: float | None

    @classmethod
    def of(cls, config: PopulationConfig, survey: DrawnSurveySettings | None) -> "MockUniverse":
        """Return the universe of a config. `survey` is its survey, or None if it has boxes.

        A survey that is given no mass function has the paper's Table 3 at its mean redshift.
        """
        given = config.mass_function
        default_omega_m = given.omega_m if isinstance(given, CosmologySettings) else OMEGA_M
        omega_m = config.omega_m or default_omega_m
        if given is None:
            assert survey
            given = default_mass_function(survey, omega_m)

        function = halo_function(given, config.working_units, may_evolve=survey is None)
        h = function.units.h or (DEFAULT_H if survey else None)
        z = None
        if isinstance(given, CosmologySettings | SummarySettings | FormSettings):
            z = given.z
        return cls(function, Units(config.units, h), omega_m, z)

    def survey(self, settings: DrawnSurveySettings, halos: MassFunction | None = None) -> Survey:
        """Return a survey as a thin slice.

        Its galaxies are matched by abundance to `halos`, or by default to the true mass function,
        unless the settings name another halo mass function under `matched_to`.
        """
        return survey_of(
            settings,
            limits=settings,
            units=self.units,
            omega_m=self.omega_m,
            halos=halos or self.function,
        )

    def view(
        self, given: DrawnSettings, index: int = 0, fitted_edges: Sequence[float] = ()
    ) -> MockView:
        """Return the haloes as one box or survey sees them.

        `index` is its position among those that are fitted jointly, and `fitted_edges` are those of
        a stepwise model that is to be fitted to it.
        """
        true_edges = self.function.model.breaks
        # The mass limits must lie within the bins of a stepwise truth, and of a stepwise fit.
        settings = within_edges(given, true_edges)
        settings = within_edges(settings, fitted_edges)
        offset = offset_parameter(settings.mass_offset, index)
        if isinstance(settings, BoxSettings):
            observed = self._observed_box(settings)
        else:
            observed = self._observed_survey(settings, offset)
        if observed.groups and fitted_edges:
            raise InputError(
                "`form: stepwise` is fitted to groups only in a thin slice of known richness"
            )

        all_edges = tuple(sorted({*true_edges, *fitted_edges}))
        observation = replace(observed.observation, model_breaks=all_edges)
        geometry = observed.survey.shape if observed.survey else observed.cone
        variance = variance_of(
            settings.cosmic_variance,
            observation.volume,
            self.units,
            observed.z,
            self.omega_m,
            geometry,
        )
        view = MockView(
            function=self.function,
            settings=settings,
            observation=observation,
            offset=offset,
            variance=variance,
            survey=observed.survey,
            cone=observed.cone,
            groups=observed.groups,
            z=observed.z or 0.0,
            units=self.units,
        )
        if not variance:
            return view
        # The fluctuation is the random factor that cosmic variance puts on the mass function. It
        # spans the masses that are seen, which only the view itself can give.
        fluctuation = variance.fluctuation_between(name=str(index), ends=view.mass_range)
        return replace(view, fluctuation=fluctuation)

    def _observed_box(self, box: BoxSettings) -> _Observed:
        cone = cone_of(box, "box", self.units, self.omega_m)
        observation = box_observation(box, "box", cone, self.units)
        return _Observed(observation, self._box_redshift(box, cone), cone=cone)

    def _box_redshift(self, box: BoxSettings, cone: Cone | None) -> float | None:
        """Return the box's `z`, or else the mass function's. Refuse two that do not go together."""
        if self.function.model.evolution:
            if cone and not cone.distances:
                raise InputError(
                    "box: an evolving `mass_function` needs `h`, to turn distances into redshifts"
                )
            if not cone and box.z is None:
                raise InputError("`mass_function` evolves with redshift; give the box its `z`")
        elif box.z is not None and self.z is not None and box.z != self.z:
            raise InputError(f"box.z is {box.z:g}, and `mass_function` is at z = {self.z:g}")
        return self.z if box.z is None else box.z

    def _observed_survey(
        self, settings: DrawnSurveySettings, offset: Parameter | None
    ) -> _Observed:
        """Return how a survey observes, with its mean redshift.

        A thin slice of known richness with no mass offset is a catalogue with mass errors, which
        `survey.observation` describes in full. For any other survey that holds only the volume and
        the limits, and `groups` says how haloes are found as groups and counted.
        """
        groups = None
        if settings.is_thin_slice_of_known_richness:
            survey = self.survey(settings)
        else:
            survey, groups = group_survey_of(
                settings,
                limits=settings,
                units=self.units,
                omega_m=self.omega_m,
                offset=offset,
                halos=self.function,
                thin=not settings.light_cone,
            )
        return _Observed(survey.observation, survey.info.z, survey=survey, groups=groups)
