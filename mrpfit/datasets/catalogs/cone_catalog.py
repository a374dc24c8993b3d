"""A catalogue in a light cone: objects with a distance, under a limit that rises with it.

An object of log10 mass m at the distance r is seen with the chance f(m, r). There are three
likelihoods (docs/methods.md, "Light cones" and "Evolution"). For N objects of exact mass, they are

    uniform and static:  ln L = Σᵢ ln[V(mᵢ) φ(mᵢ)] − Λ,   V(m) = ∫ f(m, r) dV
    free density:        ln L = Σᵢ ln[f(mᵢ, rᵢ) φ(mᵢ) / ∫ f(m, rᵢ) φ(m) dm] + N ln Λ − Λ
    evolving:            ln L = Σᵢ ln φ(mᵢ, zᵢ) − Λ

Here φ = dn/dlog10 M, and Λ = ∫∫ f φ dV dm is the count that is expected at uniform density. The
first is the likelihood of a box of the volume V(m). The second takes each object's distance as
given, so the density is *free* to change with distance.

The cone is cut into *cells* of 1/128 in ln r, and 16 cells make a *shell*. With mass errors, the
last two likelihoods take an object's distance only by its shell. Distances are comoving. All
quantities are in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`.

The plan's *observation* holds the whole cone's `volume`, the limits on observed mass, and the mass
errors as `scatter`, which is None for exact masses. Its `selection` is V(m) over that volume.

An object's *error proxy* is ln(σ + 0.01), for its mass error σ in dex. A *class* of error is one
proxy that stands for a share of the objects. Errors that depend on true mass are σ s(m), where s is
their *stretch*. Once those replace the listed errors, every object has σ = 1, and s(m) is its whole
error in dex. Errors that follow flux or distance are dealt with in `cone_errors.py`.

The *rough curve* is an estimate of ln dn/dlog10 M from a histogram, where the search starts. A
`SeenModel` is the model as this data set sees it: with its mass offset and cosmic variance, but
before any selection and errors. It takes log masses and a redshift z to ln dn/dlog10 M. By default
z is the mean of the redshifts at which the likelihood takes the model.
"""

import math
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from mrpfit.config.model import ModelSettings
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.content_warnings import with_distance_warning
from mrpfit.datasets.catalogs.debiased_rows import RowDebiaser, debiaser_under, observed_masses
from mrpfit.datasets.catalogs.prepared import CatalogInputs, PreparedCatalog, prepare_catalog
from mrpfit.datasets.catalogs.unselected import unselected_cone_warnings
from mrpfit.datasets.checks.cone import ConeChecker
from mrpfit.datasets.dataset import Comparison, DataRedshifts
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.distance_dependence import errors_follow_distance
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.true_masses import Debiaser
from mrpfit.engine.likelihood.catalog_terms import ScatteredSample, make_sample
from mrpfit.engine.likelihood.cone_counts import expected_cloud
from mrpfit.engine.likelihood.cone_terms import cone_component, redshift_nodes, shell_observations
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.likelihood.radial_density import RadialDensity
from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.models.evolution import coefficient_name
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.errors import InputError

# The depth of a cone is stated as this many evenly spaced redshifts, with so many decimals.
_N_SPAN_REDSHIFTS = 5
_REDSHIFT_DECIMALS = 4
# The Gauss nodes that stand for the redshifts at which a mass is seen: in the rough curve that
# starts the search, and in the expected counts.
_ROUGH_REDSHIFT_NODES = 3
_COUNT_REDSHIFT_NODES = 6
# The Gauss nodes that stand for the objects' errors, in the counts against distance.
_ERROR_NODES = 3
# The summary tabulates V(m) at this many masses.
_VOLUME_ROWS = 60
# These keep a weight, and a density whose logarithm is taken, above zero.
_LEAST_WEIGHT = 1e-12
_LEAST_DENSITY = 1e-300


class ConeCatalog(CatalogData):
    """Objects with a mass and a distance each. `ConeCatalog.of` makes one from what was read.

    Its `sample` is the cone as a volume V(m), which is all that a uniform, static fit needs. Its
    `_whole_likelihood` is `likelihood()` of all its own objects, with no resampling.

    Attributes
    ----------
    plan, tally
        As in `CatalogData`: the completed settings, and the counts and moments of the objects.
    cloud : Cloud or None
        As in `CatalogData`: weighted points in log mass and error proxy, with no distances. It is
        None unless the fit takes each object's own error.
    listed_cloud : JointCloud
        Weighted points that have the moments of the objects' log masses, ln distances and error
        proxies. The errors are those that the catalogue lists.
    redshifts : DataRedshifts
        If the catalogue lists redshifts or `model.evolves`, their `mean` is that of the objects.
        Otherwise it is any one redshift that the file states, or None.
    cone : Cone
    has_free_density : bool
    evolving : bool
        Whether the model can differ between redshifts. The config's `model.evolves` says only that
        it has coefficients of evolution, which may all be fixed at zero.
    """

    def __init__(self, prepared: PreparedCatalog, listed_cloud: JointCloud) -> None:
        super().__init__(prepared)
        assert self.plan.cone
        self.listed_cloud = listed_cloud
        self.cone = self.plan.cone
        self.has_free_density = self.plan.settings.radial_density == "free"
        self.evolving = _changes_with_redshift(prepared.inputs.config.model)

    @classmethod
    def of(cls, inputs: CatalogInputs, *, corrected: bool = True) -> "ConeCatalog":
        """Return the data set of a cone, with errors that depend at most on mass.

        Unless it is `corrected`, it is prepared as in release 0.1.0. That ignores rounded masses
        and any trend of the errors with mass.
        """
        plan = inputs.plan
        assert plan.cone
        unselected_warnings = unselected_cone_warnings(plan, inputs.tally)
        prepared = prepare_catalog(inputs, corrected=corrected)
        _refuse_impossible_evolution(inputs, plan.cone)
        assert inputs.tally.joint
        listed_cloud = inputs.tally.joint.cloud()

        warnings = [*prepared.warnings, *unselected_warnings]
        ignores_trends = plan.settings.mass_error_trend is False
        if ignores_trends and listed_errors_follow_distance(inputs, listed_cloud):
            warnings = with_distance_warning(plan.name, warnings)

        redshifts = prepared.redshifts
        has_redshifts = plan.cone.distances is not None  # the relation of distance to redshift
        lists_redshifts = plan.cone.by_redshift  # in place of distances
        if has_redshifts and (inputs.config.model.evolves or lists_redshifts):
            redshifts = _redshifts_of_objects(plan.cone, listed_cloud)
        prepared_cone = replace(prepared, warnings=tuple(warnings), redshifts=redshifts)
        return ConeCatalog(prepared_cone, listed_cloud)

    def _rebuilt_from(self, prepared: PreparedCatalog) -> "ConeCatalog":
        return ConeCatalog(prepared, self.listed_cloud)

    def as_in_first_release(self) -> "ConeCatalog":
        """Return it unchanged. Unlike a box, a cone is not rebuilt for a chain of release 0.1.0."""
        return self

    @property
    def _uniform_density(self) -> Floats:
        """A relative density of 1 in each cell."""
        return np.ones(len(self.cone.volumes))

    # The likelihood

    def likelihood(self, resampled: Tally | None = None, volume_share: float = 1) -> Component:
        """Return ln L of the masses alone, or of the distances too if the fit needs them.

        `resampled` holds other objects to take in place of the catalogue's own. `volume_share` is
        the share of the volume from which they come. It is less than 1 only in a jackknife, which a
        cone cannot have.
        """
        if not (self.has_free_density or self.evolving):
            return super().likelihood(resampled, volume_share)
        tally = resampled or self.tally
        cloud = self._cloud_to_fit(tally)
        observation = self.plan.observation
        needs_density = self.has_free_density and observation.scatter
        density = self.density_within_shells if needs_density else None
        return cone_component(
            self.cone,
            cloud,
            observation,
            density,
            free=self.has_free_density,
            step_counts=tally.step_counts,  # the number of objects in each bin of a stepwise model
        )

    def _cloud_to_fit(self, tally: Tally) -> JointCloud:
        """Return a tally's points, all with one error proxy unless the fit takes each object's."""
        assert tally.joint
        cloud = tally.joint.cloud()
        scatter = self.plan.observation.scatter
        if scatter and self.cloud is None:
            # There is only one class: all objects have the same σ, or a stretch is the whole error.
            class_proxies, _ = scatter.classes()
            error_proxies = np.full_like(cloud.error_proxy, class_proxies[0])
            points = np.array([cloud.log_mass, cloud.ln_distance, error_proxies])
            return JointCloud(points, cloud.weights)
        return cloud

    @cached_property
    def density_within_shells(self) -> Floats:
        """Each cell's density over that at its shell's mean ln r, as an (n_cells,) array.

        That mean is over the objects that the rough curve expects at uniform density. Within a
        shell the density is a power of r, whose exponent moves their mean ln r towards that of the
        objects seen (see `engine/likelihood/radial_density.py`).
        """
        return self._radial_density(self.rough_model()).within_shells

    def ln_l_constant(self, model: SeenModel) -> float:
        """Return what must be added to ln L, for that to be comparable under every model.

        With no evolution, it is zero unless the density is free. It is then the part of ln L that
        no parameter changes, which `engine/likelihood/free_density.py` gives as `omitted`. For
        exact masses, that is Σ ln[f(mᵢ, rᵢ) / ∫ f(m, rᵢ) dm] over the objects.

        The static likelihood is of the masses alone. The evolving one is of their distances too,
        and lacks some constants. So with evolution it is the static ln L less the evolving one,
        both with the model held at the objects' mean redshift. For exact masses, it is Σ ln V(mᵢ).
        """
        if not self.evolving:
            return self._whole_likelihood.omitted

        def ln_l_at_mean_redshift(term: Term) -> float:
            ln_phi = model(term.points, self.redshifts.mean)
            return float(term.value(ln_phi[None])[0])

        of_masses = ln_l_at_mean_redshift(self.sample.term)
        of_masses_and_distances = ln_l_at_mean_redshift(self._whole_likelihood.term)
        return of_masses - of_masses_and_distances

    def rough_curve(self) -> RoughCurve:
        """Return the rough curve. Under evolution, it is repeated at a few redshifts for each mass.

        Those span the volume in which the mass is seen, so that the search keeps to the data there.
        A mass's weight, the inverse variance of its estimate, is split by their shares of that
        volume.
        """
        static = super().rough_curve()
        if not self.evolving:
            return static
        # Both are (n_redshifts, n_masses) arrays.
        z, volume_shares = redshift_nodes(
            self.cone, static.log_mass, self._uniform_density, _ROUGH_REDSHIFT_NODES
        )
        return RoughCurve(
            np.tile(static.log_mass, len(z)),
            np.tile(static.ln_density, len(z)),
            (volume_shares * static.weights).ravel() + _LEAST_WEIGHT,
            z.ravel(),
        )

    def rough_model(self) -> ConeLnDensity:
        """Return the rough curve as ln dn/dlog10 M at any log mass, the same at every redshift.

        It is linear between the curve's masses and constant below them, and falls steeply above.
        """
        rough = self.rough_curve()
        return lambda log_mass, z: rough.extended(log_mass)

    # Expected counts, and the comparison with a fit

    def _radial_density(self, model: ConeLnDensity, distance_step: float = 0.0) -> RadialDensity:
        """Return the count in each shell, beside what a model expects at uniform density.

        `distance_step` is the step to which the listed distances or redshifts are rounded, or zero.
        """
        expected = self._expected_objects(model)
        return RadialDensity.of(self.cone, self.listed_cloud, expected, distance_step)

    def _expected_objects(self, model: ConeLnDensity) -> JointCloud:
        """Return a model's counts at uniform density, on a grid of mass, distance and error."""
        observation = self.plan.observation
        scatter = observation.scatter
        # The observation describes the errors fully, unless each object has its own and there is no
        # stretch.
        if not (scatter and self.cloud) or scatter.stretch:
            return expected_cloud(self.cone, observation, model)

        # A few classes of error stand for the objects' own.
        own_proxies = self.cloud.covariate
        (class_proxies,), (shares,) = gauss_rule(
            own_proxies, self.cloud.weights[None], _ERROR_NODES
        )
        least_error = scatter.sigma(own_proxies).min()
        greatest_error = float(scatter.sigma(class_proxies).max())
        errors = MassErrors(sigma_range=(least_error, greatest_error), residuals=scatter.residuals)
        in_classes = replace(observation, scatter=errors)
        return expected_cloud(self.cone, in_classes, model, (class_proxies, shares))

    @property
    def _distance_step(self) -> float:
        """The step to which the distances or redshifts are rounded, in their own unit, or zero."""
        return self.tally.margins.distance_step if self.tally.margins else 0.0

    def expected_counts(self, model: SeenModel, edges: Floats | None = None) -> Floats:
        """Return the counts between edges of observed log mass, with any free density or evolution.

        The default edges are those of the histogram, with one more bin out to each of `log_mmin`
        and `log_mmax`.
        """
        if edges is None:
            edges = self.chi2_edges
        if self.has_free_density:
            return self._counts_at_seen_density(model, edges)
        if not self.evolving:
            return super().expected_counts(model, edges)
        # Under a selection on observed mass, the true mass alone does not fix the volume in which
        # an object is seen. So the model cannot be averaged over that before the errors act.
        if self.plan.observation.scatter and not self.cone.on_true_mass:
            return self._counts_shell_by_shell(model, edges)
        return self.sample.counter(edges)(partial(self._averaged_over_redshift, model))

    def _counts_at_seen_density(self, model: SeenModel, edges: Floats) -> Floats:
        """Return the expected counts, at the density that gives each shell its seen count."""
        cell_densities = self._radial_density(model, self._distance_step).cell_densities
        selection = self.cone.selection_of(cell_densities + _LEAST_WEIGHT)
        observation = replace(self.plan.observation, selection=selection)
        return make_sample(self.tally.digest, self.cloud, observation).counter(edges)(model)

    def _counts_shell_by_shell(self, model: SeenModel, edges: Floats) -> Floats:
        """Return an evolving model's counts, as a sum over shells that each have one redshift."""
        sample = self.sample
        assert isinstance(sample, ScatteredSample)
        observations = shell_observations(self.cone, self.plan.observation, self._uniform_density)
        total = np.zeros(len(edges) - 1)
        for shell, observation in enumerate(observations):
            shell_sample = replace(sample, kernel=replace(sample.kernel, observation=observation))
            total += shell_sample.counter(edges)(partial(model, z=self._redshift_of_shell(shell)))
        return total

    def _averaged_over_redshift(self, model: SeenModel, log_mass: Floats) -> Floats:
        """Return ln of the mean dn/dlog10 M, over the volume in which each log mass is seen."""
        redshifts, shares = redshift_nodes(
            self.cone, log_mass, self._uniform_density, _COUNT_REDSHIFT_NODES
        )
        phi = np.exp([model(log_mass, z) for z in redshifts])
        return np.log((shares * phi).sum(axis=0) + _LEAST_DENSITY)

    def _redshift_of_shell(self, shell: int) -> float:
        """Return the redshift at the mean of ln(1 + z) over a shell's volume."""
        is_in_shell = self.cone.shells == shell
        # The one node of a Gauss rule is at the mean. With no mass, it ignores the selection.
        redshifts, _ = redshift_nodes(self.cone, log_mass=None, weights=is_in_shell, order=1)
        return redshifts.item()

    def compare(self, model: SeenModel) -> Comparison:
        """Return the comparison of the masses, with the cone's volume and its counts in shells."""
        comparison = super().compare(model)
        cone_entries = {
            "redshift": self.redshifts.mean,
            "light_cone": self._describe_volume(),
            "radial_density": self._describe_radial_density(model),
        }
        return replace(comparison, entry=comparison.entry | cone_entries)

    def _describe_volume(self) -> dict[str, Any]:
        """Return the summary's `light_cone`: the area in deg², the distance range, and V(m)."""
        observation = self.plan.observation
        digest = self.tally.digest
        log_mass = np.linspace(digest.lightest, digest.heaviest, _VOLUME_ROWS)
        return {
            "area": self.plan.settings.area,
            "distance_range": [self.cone.shape.near, self.cone.shape.far],
            "log_mass": log_mass,
            "volume": observation.volume * np.exp(observation.selection.ln_fraction(log_mass)),
        }

    def _describe_radial_density(self, model: SeenModel) -> dict[str, Any]:
        """Return the summary's `radial_density`: the counts in bins of comoving distance.

        The bins are shells, joined until each expects 10 objects. `density` is a bin's count over
        that of a uniform density with the same total, and `error` is its Poisson error. `rms` is
        the scatter of `density` beyond Poisson noise, √((χ² − dof)/N) for N objects.
        """
        edges, counts, expected = self._radial_density(model, self._distance_step).merged()
        chi2 = float(((counts - expected) ** 2 / expected).sum())
        # The expected counts are scaled to the seen total, which takes one degree of freedom.
        excess_chi2 = max(chi2 - len(counts) + 1, 0)
        return {
            "kind": "free" if self.has_free_density else "uniform",
            "distance_edges": edges,
            "counts": counts,
            "density": counts / expected,
            "error": np.sqrt(np.maximum(counts, 1)) / expected,
            "rms": math.sqrt(excess_chi2 / counts.sum()),
        }

    def checker(self, fitted: FittedModel) -> ConeChecker:
        """Return what checks the objects' masses and distances against a fit."""
        mean_error = self.mean_error or 0.0
        return ConeChecker(
            fitted, self.plan, self.tally, self.listed_cloud, self.cloud, mean_error, self.histogram
        )

    # What is stored

    def fingerprint(self) -> dict[str, Any]:
        """Return what decides its likelihood, to tell whether a stored chain is of these data."""
        extent = self.plan.settings.model_dump(include={"area", "distance_range", "z_range"})
        return super().fingerprint() | extent | {"free": self.has_free_density}

    def row_debiaser(self, model: SeenModel) -> RowDebiaser | None:
        """Return what gives the mean and the σ of each row's true log mass; None for exact masses.

        The mean still includes any mass offset. A selection on true mass, or evolution, makes an
        object's distance tell of its mass. Each row is then taken under the selection and at the
        redshift of its own shell.
        """
        plan = self.plan
        cone = self.cone
        distance_matters = self.evolving or (cone.selection and cone.on_true_mass)
        if not (plan.observation.scatter and distance_matters):
            return super().row_debiaser(model)
        observations = shell_observations(cone, plan.observation, self._uniform_density)

        @cache
        def debiaser_of(shell: int) -> Debiaser:
            model_in_shell = partial(model, z=self._redshift_of_shell(shell))
            return debiaser_under(self.prepared, model_in_shell, observations[shell].selection)

        def debias_rows(kept: KeptRows) -> tuple[Floats, Floats]:
            observed = observed_masses(plan, kept)
            covariates = covariates_of(plan, kept)
            # Rows that share one error have no proxies, and any values will do for them.
            error_proxies = covariates.get("error_proxy", observed)
            ln_distances = covariates["distance"]
            row_shells = cone.shell_of(ln_distances)
            log_mass = np.empty(len(observed))
            error = np.empty(len(observed))
            for shell in np.unique(row_shells).tolist():
                rows = row_shells == shell
                log_mass[rows], error[rows] = debiaser_of(shell)(
                    observed[rows], error_proxies[rows]
                )
            return log_mass, error

        return debias_rows


def listed_errors_follow_distance(inputs: CatalogInputs, listed_cloud: JointCloud) -> bool:
    """Return whether a cone's listed errors change with distance at fixed mass, as flux's do."""
    errors = inputs.plan.observation.scatter
    if not (isinstance(errors, MassErrors) and "error_proxy" in inputs.tally.pairs):
        return False
    assert inputs.plan.cone
    return errors_follow_distance(inputs.plan.cone, listed_cloud, errors)


def _refuse_impossible_evolution(inputs: CatalogInputs, cone: Cone) -> None:
    """Stop if the model evolves, and this cone cannot show how."""
    plan = inputs.plan
    if not inputs.config.model.evolves:
        return
    if plan.settings.radial_density == "free":
        raise InputError(
            f"{plan.name}: `radial_density: free` absorbs any change of density with distance, "
            "so it cannot be fitted with `model.evolution`"
        )
    if not cone.distances:
        raise InputError(
            f"{plan.name}: `model.evolution` needs `h`, to turn distances into redshifts"
        )


def _redshifts_of_objects(cone: Cone, cloud: JointCloud) -> DataRedshifts:
    """Return the objects' mean redshift, and a few that run from the nearest to the furthest."""
    _, ln_distances, _ = cloud.points
    z = cone.redshift_at(np.exp(ln_distances))
    mean = float(np.average(z, weights=cloud.weights))
    span = np.linspace(z.min(), z.max(), _N_SPAN_REDSHIFTS).round(_REDSHIFT_DECIMALS)
    return DataRedshifts(typical=[mean], span=span.tolist())


def _changes_with_redshift(settings: ModelSettings) -> bool:
    """Return whether any coefficient of the model's evolution is free, or fixed away from zero."""
    orders = settings.evolution or {}
    if isinstance(orders, int):
        orders = dict.fromkeys(MODELS[settings.form.lower()].names, orders)
    coefficients = [
        coefficient_name(name, power)
        for name, order in orders.items()
        for power in range(1, order + 1)
    ]
    # A free coefficient is not among the fixed values, and None is not zero.
    return any(settings.fixed.get(coefficient) != 0 for coefficient in coefficients)
