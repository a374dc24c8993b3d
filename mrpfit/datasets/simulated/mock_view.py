"""What one box, light cone or group survey expects to see of a true mass function.

A forecast is the curvature of a fit's own likelihood for the *expected* data (Murray et al. 2018,
§3.2). For a cone or for groups, those data are a *cloud*: weighted points in observed log10 mass,
ln distance and *error proxy* (the observable that sets a mass error), whose weights are expected
counts. A `Component` is a data set's ln L with the redshifts at which it needs the model. φ is
dn/dlog10 M. Masses and lengths are in Msun/h and Mpc/h, or in Msun and Mpc, as `units` says.

A *mass offset* shifts all of a data set's masses. Its masses *before errors* include that shift. A
*stepwise* function has a free density in each bin of mass.

A group's *richness* is its expected number of members. It is *known* if the stellar mass–halo mass
relation alone sets it, with no scatter. A *thin slice* has all its groups at one redshift. A cone's
density is *free* if the fit takes the objects' distances as given, and does not assume it uniform.
Its mass errors have a *cone stretch* if they follow flux or distance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrpfit.datasets.observation.surveys import Survey
from mrpfit.datasets.observation.systematics import Variance, geometry_warnings
from mrpfit.datasets.simulated.drawn_settings import (
    DrawnSettings,
    has_free_density,
    stated_redshift,
)
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.cone_counts import expected_cloud
from mrpfit.engine.likelihood.cone_terms import cone_component
from mrpfit.engine.likelihood.expected import expected_data
from mrpfit.engine.likelihood.expected_groups import expected_groups
from mrpfit.engine.likelihood.group_terms import GroupTerm, group_counter
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.likelihood.sliced_cone import SlicedCone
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
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

# A function that gives ln φ at some log10 masses, and optionally at a redshift or one for each.
TrueDensity = Callable[..., Floats]

# A light cone is sampled at this many redshifts.
_CONE_REDSHIFTS = 5
# The width, in dex, of the bins in which the truth is sampled to start a search.
_ROUGH_STEP = 0.1
# A cloud's point is ignored if its expected count is under this share of the greatest. A bin is
# ignored under this share of one object, or of the greatest count if that is less.
_HARDLY_ANY = 1e-3


class ExpectedData(NamedTuple):
    """The expected number of objects, and the likelihood of the expected data."""

    n_objects: float
    component: Component


@dataclass(frozen=True)
class MockView:
    """One box, light cone or group survey, and the true mass function that it sees.

    Attributes
    ----------
    function : MassFunction
        The truth.
    settings : BoxSettings or DrawnSurveySettings
        Its settings, with limits within the edges of any stepwise function.
    observation : Observation
        Its volume, limits on observed mass, selection, and mass errors (`scatter`).
    offset : Parameter or None
        Its mass offset, whose true value is the mean of the prior.
    variance, fluctuation : Variance and Fluctuation, or None
        Its cosmic variance, and the random factor on φ that this gives over `mass_range`.
    survey : Survey or None
        The survey, if its objects are galaxy groups.
    cone : Cone or None
        The light cone, if its settings are `BoxSettings` that describe one. A survey has None.
    groups : GroupSurvey or None
        How a survey's groups are counted. A thin slice of known richness and no mass offset has
        None, since `observation` describes it in full.
    z : float
        The box's redshift or the survey's mean, or 0 if nothing gives one.
    units : Units
    """

    function: MassFunction
    settings: DrawnSettings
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
        """The warnings about its geometry, and about the redshifts at which it takes the truth."""
        warnings = geometry_warnings("box", self.variance, self.settings)
        if self.function.model.evolution:
            ends = sorted({self.redshifts[0], self.redshifts[-1]})
            warnings += redshift_warnings(self.function.origin, ends)
        box_z = stated_redshift(self.settings)
        fitted_z = self.function.z
        if box_z is not None and fitted_z is not None and abs(box_z - fitted_z) > SAME_REDSHIFT:
            message = (
                f"box.z is {box_z:g}, and `mass_function` was fitted at z = {fitted_z:g} and "
                "does not evolve; give one of the box's redshift"
            )
            warnings.append(Notice(Code.MIXED_REDSHIFTS, message))
        return warnings

    @property
    def redshifts(self) -> list[float]:
        """Its one redshift, or evenly spaced ones from a cone's near end to its far end."""
        if self.cone is None:
            return [self.z]
        near, far = self.cone.redshift_at(self.cone.edges[[0, -1]])
        return np.linspace(near, far, _CONE_REDSHIFTS).tolist()

    @property
    def typical_redshifts(self) -> list[float]:
        """The middle of its redshifts, in a list that is empty if a box or a cone states none."""
        # A cone has `distances` if it knows how they relate to redshift.
        if self.cone and self.cone.distances:
            return [float(np.mean(self.redshifts))]
        is_stated = self.z or stated_redshift(self.settings) is not None
        return [self.z] if is_stated else []

    @property
    def truth_evolves(self) -> bool:
        """Whether it is a light cone along which the true mass function changes."""
        return bool(self.cone and self.function.model.evolution)

    @property
    def true_offset(self) -> float:
        """How far, in dex, its log masses lie above the true ones."""
        return self.offset.prior.mean if self.offset else 0

    def true_ln_density(self, modes: Floats | None = None) -> TrueDensity:
        """Return the true ln φ as a function of this data set's log masses before errors.

        `modes` are the (n_modes,) unit normals of one realisation of the cosmic variance. None
        gives the mean.
        """
        model = self.function.model
        # `shift` is the change of the parameters that moves the function up by one dex in mass.
        theta = self.function.theta + self.true_offset * model.shift

        def ln_density(log_mass: Floats, z: Redshifts = self.z) -> Floats:
            mean = model.at(theta, z)(log_mass)
            if self.fluctuation and modes is not None:
                return mean + self.fluctuation.ln_count_factor(modes, log_mass)
            return mean

        return ln_density

    @property
    def mass_range(self) -> tuple[float, float]:
        """The log masses, before errors, beyond which hardly one halo is expected.

        Where there are `groups`, these are instead the observed ones beyond which few are expected.
        """
        if not self.groups:
            return Population.of(self.true_ln_density(), self.observation).bulk
        cloud = expected_groups(self.groups, self.true_ln_density())
        log_masses = cloud.log_mass[cloud.weights > _HARDLY_ANY * cloud.weights.max()]
        return float(log_masses.min()), float(log_masses.max())

    def rough_curve(self) -> RoughCurve:
        """Return the truth where objects are expected, from which a fit of another form starts.

        Each point is weighted by its expected count. If the truth evolves, that is shared equally
        among the cone's redshifts.
        """
        truth = self.true_ln_density()
        edges = self._rough_edges()
        centres = (edges[1:] + edges[:-1]) / 2
        if self.groups:
            cloud = expected_groups(self.groups, truth)
            counts, _ = np.histogram(cloud.log_mass, edges, weights=cloud.weights)
        else:
            population = Population.of(truth, self.observation)
            counts = np.exp(population.ln_intensity(centres)) * np.diff(edges)

        # An empty stepwise bin says nothing of the shape.
        is_filled = counts > _HARDLY_ANY * min(counts.max(), 1)
        log_masses = centres[is_filled]
        redshifts = self.redshifts if self.truth_evolves else [self.z]
        weights = counts[is_filled] / len(redshifts)
        return RoughCurve.joined(
            [RoughCurve(log_masses, truth(log_masses, z), weights, z) for z in redshifts]
        )

    def _rough_edges(self) -> Floats:
        """Return the edges of even bins over the part of `mass_range` that is within the limits."""
        lightest, heaviest = self.mass_range
        low = max(lightest, self.observation.lightest_observed)
        high = min(heaviest, self.observation.log_mmax)
        return even_edges(low, max(high, low + _ROUGH_STEP), _ROUGH_STEP)

    def mean_count(self) -> float:
        """Return the expected number of objects, averaged over any cosmic variance."""
        truth = self.true_ln_density()
        if self.groups:
            limits = np.array([self.groups.log_mmin, self.groups.log_mmax])
            count_between = group_counter(self.groups, limits)
            true_richness_parameters = self.groups.start
            return float(count_between(truth, true_richness_parameters)[0])
        if self.cone and (self.truth_evolves or cone_stretch_of(self.observation.scatter)):
            return float(expected_cloud(self.cone, self.observation, truth).weights.sum())
        return expected_data(truth, self.observation).n_halos

    def expected(self, modes: Floats | None, *, evolving: bool) -> ExpectedData:
        """Return the expected count, and the likelihood that a fit would give the expected data.

        `modes` is as for `true_ln_density`. `evolving` says whether the fitted model evolves.
        """
        truth = self.true_ln_density(modes)
        if self.groups:
            return self._expected_groups(self.groups, truth)
        if self.cone:
            free = has_free_density(self.settings)
            if free and evolving:
                raise InputError("`radial_density: free` cannot be fitted with `model.evolution`")
            if cone_stretch_of(self.observation.scatter):
                return self._expected_in_slices(self.cone, truth, free=free, evolving=evolving)
            if free or evolving:
                return self._expected_with_distances(self.cone, truth, free=free)
        # Otherwise a cone is only a volume that depends on mass, as a box with a selection is.
        expectation = expected_data(truth, self.observation)
        return ExpectedData(expectation.n_halos, Component(expectation.term, self.z))

    def _expected_groups(self, groups: GroupSurvey, truth: TrueDensity) -> ExpectedData:
        """Return the expected data of groups, whose richness may have parameters of its own."""
        cloud = expected_groups(groups, truth)
        term = GroupTerm.of(groups, cloud)
        component = Component(term if groups.law.parameters else term.as_matrix_term(), self.z)
        return ExpectedData(cloud.weights.sum(), component)

    def _expected_in_slices(
        self, cone: Cone, truth: TrueDensity, *, free: bool, evolving: bool
    ) -> ExpectedData:
        """Return the expected data of a cone whose mass errors follow flux or distance.

        The cone is cut into slices of distance, across each of which the errors do not change.
        `free` says whether the density is free, and `evolving` whether the fitted model evolves.
        """
        errors = self.observation.scatter
        assert errors
        cloud = expected_cloud(cone, self.observation, truth)
        sliced = SlicedCone.of(cone, self.observation, cloud, evolving=evolving)
        # A term can interpolate between several models of the errors. Here it has the true one.
        term = sliced.term(cloud, variants=[errors], free=free)
        redshifts = sliced.redshifts if evolving else self.z
        return ExpectedData(cloud.weights.sum(), Component(term, redshifts))

    def _expected_with_distances(
        self, cone: Cone, truth: TrueDensity, *, free: bool
    ) -> ExpectedData:
        """Return the expected data of a cone whose density is `free`, or whose model evolves."""
        observation = self.observation
        errors = observation.scatter
        if isinstance(errors, MassErrors) and errors.follows_true_mass:
            # The error that the catalogue lists for each object depends on its true mass. A fit
            # does not take those object by object, but as a mixture of sizes at each true mass.
            observation = replace(observation, scatter=errors.as_mixture())
        cloud = expected_cloud(cone, observation, truth, breaks=observation.model_breaks)
        # The true density does not change within a shell of distance, which `density=None` says.
        component = cone_component(cone, cloud, observation, density=None, free=free)
        return ExpectedData(cloud.weights.sum(), component)
