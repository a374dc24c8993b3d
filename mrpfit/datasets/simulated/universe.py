"""The mass function and the observations that `mock` and `forecast` start from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrpfit.config.forms import FormSettings
from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings, SummarySettings
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.datasets.observation.cones import cone_of, drawn_density
from mrpfit.datasets.observation.group_surveys import group_survey_of
from mrpfit.datasets.observation.observation import box_observation
from mrpfit.datasets.observation.surveys import Survey, default_mass_function, survey_of
from mrpfit.datasets.observation.systematics import (
    Variance,
    geometry_warnings,
    offset_parameter,
    variance_of,
)
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.cone_counts import expected_cloud
from mrpfit.engine.likelihood.cone_terms import cone_component
from mrpfit.engine.likelihood.expected import expect
from mrpfit.engine.likelihood.group_terms import GroupTerm, expected_groups, group_counter
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.likelihood.sliced_cone import SlicedCone
from mrpfit.engine.mocks.box_mocks import Halos, draw_halos
from mrpfit.engine.mocks.cone_error_mocks import draw_with_cone_errors
from mrpfit.engine.mocks.cone_mocks import draw_cone, draw_groups
from mrpfit.engine.models.model import SAME_REDSHIFT, Redshifts
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.richness import GroupSurvey
from mrpfit.engine.observation.scatter import MassErrors, cone_stretch_of
from mrpfit.errors import InputError
from mrpfit.functions.doubts import redshift_warnings
from mrpfit.functions.from_config import DEFAULT_H, halo_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

Drawn = BoxSettings | DrawnSurveySettings

# In dex.
_ROUGH_STEP = 0.1
_HARDLY_ANY = 1e-3


@dataclass(frozen=True)
class MockUniverse:
    function: MassFunction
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
        function = halo_function(given, config.working_units, may_evolve=survey is None)
        h = function.units.h or (DEFAULT_H if survey else None)
        return cls(
            function,
            replace(config.working_units, h=h),
            omega_m,
            given.z
            if isinstance(given, CosmologySettings | SummarySettings | FormSettings)
            else None,
        )

    def survey(self, settings: DrawnSurveySettings, halos: MassFunction | None = None) -> Survey:
        limits = settings.log_mmin, settings.log_mmax
        return survey_of(settings, limits, self.units, self.omega_m, halos or self.function)

    def _redshift(self, box: BoxSettings, cone: Cone | None) -> float | None:
        evolves = self.function.model.evolution
        if evolves and cone and not cone.distances:
            raise InputError(
                "box: an evolving `mass_function` needs `h`, to turn distances into redshifts"
            )
        if evolves and not cone and box.z is None:
            raise InputError("`mass_function` evolves with redshift; give the box its `z`")
        if None not in (box.z, self.z) and not evolves and box.z != self.z:
            raise InputError(f"box.z is {box.z:g}, and `mass_function` is at z = {self.z:g}")
        return self.z if box.z is None else box.z

    def view(
        self, given: Drawn, index: int = 0, fitted_edges: Sequence[float] = ()
    ) -> "MockSurvey":
        """Return the haloes as one box or survey sees them.

        `index` is its position among those that are fitted jointly, and `fitted_edges` are those of
        a stepwise model that is to be fitted to it.
        """
        settings = _within_edges(_within_edges(given, self.function.model.breaks), fitted_edges)
        survey, cone, groups, z = None, None, None, self.z
        offset = offset_parameter(settings.mass_offset, index)
        if isinstance(settings, BoxSettings):
            cone = cone_of(settings, "box", self.units, self.omega_m)
            observation, z = (
                box_observation(settings, "box", cone, self.units),
                self._redshift(settings, cone),
            )
        else:
            if settings.is_thin_slice_of_known_richness:
                survey = self.survey(settings)
            else:
                limits, thin = (settings.log_mmin, settings.log_mmax), not settings.light_cone
                survey, groups = group_survey_of(
                    settings, limits, self.units, self.omega_m, offset, self.function, thin=thin
                )
            observation, z = survey.observation, survey.info.z
        if groups and fitted_edges:
            raise InputError(
                "`form: stepwise` is fitted to groups only in a thin slice of known richness"
            )
        breaks = tuple(sorted({*self.function.model.breaks, *fitted_edges}))
        observation = replace(observation, model_breaks=breaks)
        shape = survey.shape if survey else cone
        variance = variance_of(
            settings.cosmic_variance, observation.volume, self.units, z, self.omega_m, shape
        )
        view = MockSurvey(
            self.function,
            settings,
            observation,
            offset,
            variance,
            survey,
            cone,
            groups,
            z or 0.0,
            self.units,
        )
        if variance:
            return replace(view, fluctuation=variance.over(str(index), view.mass_range))
        return view


@dataclass(frozen=True)
class MockSurvey:
    """One box, cone or survey, and the mass function that it sees."""

    function: MassFunction
    settings: Drawn
    observation: Observation
    offset: Parameter | None
    variance: Variance | None
    survey: Survey | None
    cone: Cone | None
    groups: GroupSurvey | None
    z: float
    units: Units
    fluctuation: Fluctuation | None = None

    @property
    def warnings(self) -> list[Notice]:
        doubts = geometry_warnings("box", self.variance, self.settings)
        if self.function.model.evolution:
            ends = sorted({self.redshifts[0], self.redshifts[-1]})
            doubts += redshift_warnings(self.function.origin, ends)
        stated, fitted = getattr(self.settings, "z", None), self.function.z
        if stated is not None and fitted is not None and abs(stated - fitted) > SAME_REDSHIFT:
            doubts.append(
                Notice(
                    Code.MIXED_REDSHIFTS,
                    f"box.z is {stated:g}, and `mass_function` was fitted at z = {fitted:g} and "
                    "does not evolve; give one of the box's redshift",
                )
            )
        return doubts

    @property
    def redshifts(self) -> list[float]:
        if self.cone is None:
            return [self.z]
        near, far = self.cone.redshift_at(self.cone.edges[[0, -1]])
        return np.linspace(near, far, 5).tolist()

    @property
    def typical_redshifts(self) -> list[float]:
        """The middle of its redshifts; none if a box or a cone states none."""
        if self.cone and self.cone.distances:
            return [float(np.mean(self.redshifts))]
        is_stated = self.z or getattr(self.settings, "z", None) is not None
        return [self.z] if is_stated else []

    @property
    def evolving(self) -> bool:
        return bool(self.cone and self.function.model.evolution)

    def model(self, modes: Floats | None = None) -> Callable[..., Floats]:
        """ln dn/dlog10 M on its own mass scale: the mean, or with these modes added."""
        model, fluctuation = self.function.model, self.fluctuation
        theta = self.function.theta + (self.offset.prior.mean if self.offset else 0) * model.shift

        def ln_density(log_mass: Floats, z: Redshifts = self.z) -> Floats:
            mean = model.at(theta, z)(log_mass)
            return (
                mean + fluctuation.log_factor(modes, log_mass)
                if fluctuation and modes is not None
                else mean
            )

        return ln_density

    @property
    def mass_range(self) -> tuple[float, float]:
        """The true log masses beyond which hardly one halo is expected."""
        if self.groups:
            expected = expected_groups(self.groups, self.model())
            masses = expected.points[0][expected.weights > 1e-3 * expected.weights.max()]
            return float(masses.min()), float(masses.max())
        return Population.of(self.model(), self.observation).bulk

    def rough_curve(self) -> RoughCurve:
        """Return the truth where objects are expected, from which a fit of another form starts."""
        model = self.model()
        low, high = self.mass_range
        low = max(low, self.observation.lightest_observed)
        high = max(min(high, self.observation.log_mmax), low + _ROUGH_STEP)
        edges = even_edges(low, high, _ROUGH_STEP)
        masses = (edges[1:] + edges[:-1]) / 2
        if self.groups:
            cloud = expected_groups(self.groups, model)
            counts = np.histogram(cloud.points[0], edges, weights=cloud.weights)[0]
        else:
            population = Population.of(model, self.observation)
            counts = np.exp(population.log_intensity(masses)) * np.diff(edges)
        # An empty stepwise bin says nothing of the shape.
        seen = counts > _HARDLY_ANY * min(counts.max(), 1)
        redshifts = self.redshifts if self.evolving else [self.z]
        shares = counts[seen] / len(redshifts)
        return RoughCurve.joined(
            [RoughCurve(masses[seen], model(masses[seen], z), shares, z) for z in redshifts]
        )

    def expected(self, modes: Floats | None, *, evolving: bool) -> tuple[float, Component]:
        """The expected count, and the likelihood of those data under a model that may evolve."""
        model, free = (
            self.model(modes),
            getattr(self.settings, "radial_density", None) not in (None, "uniform"),
        )
        if self.groups:
            cloud = expected_groups(self.groups, model)
            term = GroupTerm.of(self.groups, cloud)
            return cloud.weights.sum(), Component(
                term if self.groups.law.parameters else term.fixed(), self.z
            )
        if self.cone and free and evolving:
            raise InputError("`radial_density: free` cannot be fitted with `model.evolution`")
        if self.cone and (errors := self.observation.scatter) and cone_stretch_of(errors):
            cloud = expected_cloud(self.cone, self.observation, model)
            sliced = SlicedCone.of(self.cone, self.observation, cloud, evolving=evolving)
            sliced_term = sliced.term(cloud, [errors], free=free)
            redshifts = sliced.redshifts if evolving else self.z
            return cloud.weights.sum(), Component(sliced_term, redshifts)
        if not (self.cone and (free or evolving)):
            found = expect(model, self.observation)
            return found.n_halos, Component(found.term, self.z)
        observation = self.observation
        if isinstance(errors := observation.scatter, MassErrors) and errors.follows_true_mass:
            observation = replace(observation, scatter=errors.as_mixture())
        cloud = expected_cloud(self.cone, observation, model, breaks=observation.model_breaks)
        return cloud.weights.sum(), cone_component(self.cone, cloud, observation, None, free=free)

    def mean_count(self) -> float:
        if self.groups:
            limits = np.array([self.groups.log_mmin, self.groups.log_mmax])
            return float(group_counter(self.groups, limits)(self.model(), self.groups.start)[0])
        if self.cone and (self.evolving or cone_stretch_of(self.observation.scatter)):
            return float(expected_cloud(self.cone, self.observation, self.model()).weights.sum())
        return expect(self.model(), self.observation).n_halos

    def draw(self, modes: Floats | None, rng: np.random.Generator) -> Iterator[Halos]:
        model, cone = self.model(modes), self.cone
        if self.groups:
            return draw_groups(model, self.groups, rng)
        if cone is None:
            return draw_halos(model, self.observation, rng)
        density = np.ones(len(cone.volumes))
        if isinstance(table := getattr(self.settings, "radial_density", None), Path):
            # No fit can tell the mean density from the amplitude, so it is 1 over what is seen.
            density, cloud = (
                drawn_density(table, cone, self.units),
                expected_cloud(cone, self.observation, model),
            )
            density /= np.average(
                np.interp(cloud.points[1], np.log(cone.centres), density), weights=cloud.weights
            )
        if cone_stretch_of(self.observation.scatter):
            return draw_with_cone_errors(model, cone, self.observation, density, rng)
        return draw_cone(model, cone, self.observation, density, rng, evolving=self.evolving)


def _within_edges(settings: Drawn, edges: Sequence[float]) -> Drawn:
    """Return the settings with limits within a stepwise function's edges, as a fit takes them."""
    if not edges:
        return settings
    if settings.mass_offset is not None:
        raise InputError("`mass_offset` would move the edges of a stepwise function; remove it")
    low = max(edges[0], settings.log_mmin or -math.inf)
    high = min(edges[-1], settings.log_mmax or math.inf)
    if low >= high:
        raise InputError(
            f"`log_mmin` and `log_mmax` leave nothing of the stepwise bins, which run from "
            f"{edges[0]:g} to {edges[-1]:g}"
        )
    return settings.model_copy(update={"log_mmin": low, "log_mmax": high})


def stated_masses(settings: Drawn) -> dict[str, Sequence[float | None]]:
    """The log masses that the user set, by key."""
    selection = getattr(settings, "selection", None)
    return {
        "log_mmin": [settings.log_mmin],
        "log_mmax": [settings.log_mmax],
        "selection.log_m50": [selection.log_m50 if selection and selection.type == "erf" else None],
    }
