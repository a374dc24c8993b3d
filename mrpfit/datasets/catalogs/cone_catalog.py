"""A catalogue in a light cone: objects with a distance, under a limit that rises with it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig, ModelSettings
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.catalog_checks import with_distance_warning
from mrpfit.datasets.checks.cone import ConeChecker
from mrpfit.datasets.dataset import Comparison, DataRedshifts
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.distance_dependence import errors_follow_distance
from mrpfit.engine.inference.debias import Debiaser
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.catalog_terms import ScatteredSample, make_sample
from mrpfit.engine.likelihood.cone_counts import EvolvingDensity, RadialDensity, expected_cloud
from mrpfit.engine.likelihood.cone_terms import cone_component, redshift_nodes, shell_observations
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.models.evolution import coefficient_name
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

_MOST_UNSEEN = 0.2
_VOLUME_ROWS, _ERROR_NODES = 60, 3


class ConeCatalog(CatalogData):
    """Its `sample` is the cone as a volume V(m), which is all that a uniform fit needs."""

    def __init__(
        self, plan: ReadingPlan, tally: Tally, config: FitConfig, *, corrected: bool = True
    ) -> None:
        assert plan.cone
        self.cone, self.free = plan.cone, plan.settings.radial_density == "free"
        self.evolving = _changes_with_redshift(config.model)
        unseen = _unseen_warnings(plan, tally)
        super().__init__(plan, tally, config, corrected=corrected)
        self.warnings = [*self.warnings, *unseen]
        if plan.settings.mass_error_trend is False and self.errors_follow_distance:
            self.warnings = with_distance_warning(self.name, self.warnings)
        if config.model.evolves and self.free:
            raise InputError(
                f"{self.name}: `radial_density: free` absorbs any change of density with distance, "
                "so it cannot be fitted with `model.evolution`"
            )
        if config.model.evolves and not self.cone.distances:
            raise InputError(
                f"{self.name}: `model.evolution` needs `h`, to turn distances into redshifts"
            )
        if self.cone.distances and (config.model.evolves or self.cone.by_redshift):
            cloud = self.listed_cloud
            z = self.cone.redshift_at(np.exp(cloud.points[1]))
            mean = float(np.average(z, weights=cloud.weights))
            self.redshifts = DataRedshifts(
                [mean], np.linspace(z.min(), z.max(), 5).round(4).tolist()
            )

    def uncorrected(self) -> "ConeCatalog":
        return self

    @cached_property
    def listed_cloud(self) -> JointCloud:
        """The objects' log masses and ln distances, with the errors that the catalogue lists."""
        assert self.tally.joint
        return self.tally.joint.cloud()

    @property
    def errors_follow_distance(self) -> bool:
        """Whether the listed errors change with distance at fixed mass, as those of flux do."""
        errors = self.inputs[0].observation.scatter
        if not (isinstance(errors, MassErrors) and "error_proxy" in self.tally.pairs):
            return False
        return errors_follow_distance(self.cone, self.listed_cloud, errors)

    @cached_property
    def density_within_shells(self) -> Floats:
        """Each cell's density relative to its shell's, as the objects' distances show it."""
        rough = self.rough_curve()
        return self._radial(lambda m, _: rough.extended(m)).within_shells

    def _joint(self, tally: Tally) -> JointCloud:
        assert tally.joint
        cloud, scatter = tally.joint.cloud(), self.plan.observation.scatter
        if scatter and self.cloud is None:
            cloud.points[2] = scatter.classes()[0]
        return cloud

    def likelihood(self, tally: Tally | None = None, volume_share: float = 1) -> Component:
        if not (self.free or self.evolving):
            return super().likelihood(tally, volume_share)
        cloud = self._joint(tally or self.tally)
        density = None
        if self.free and self.plan.observation.scatter:
            density = self.density_within_shells
        return cone_component(
            self.cone,
            cloud,
            self.plan.observation,
            density,
            free=self.free,
            step_counts=(tally or self.tally).step_counts,
        )

    def ln_l_constant(self, model: SeenModel) -> float:
        """Return what a free density's term omits, or what makes an evolving one comparable.

        The static likelihood is of the masses alone, and the evolving one of their distances too.
        They differ by Σ ln p(rᵢ | mᵢ), which is measured here with the model held at the cone's
        mean redshift.
        """
        if not self.evolving:
            return self._likelihood.omitted
        static, evolving = (
            float(term.value(model(term.points, self.redshift)[None])[0])
            for term in (self.sample.term, self._likelihood.term)
        )
        return static - evolving

    def rough_curve(self) -> RoughCurve:
        rough = super().rough_curve()
        if not self.evolving:
            return rough
        # At the redshifts where each mass is seen, so that the search keeps to the data there too.
        z, shares = redshift_nodes(self.cone, rough.log_mass, np.ones(len(self.cone.volumes)), 3)
        masses, levels = (np.tile(each, len(z)) for each in (rough.log_mass, rough.ln_density))
        return RoughCurve(masses, levels, (shares * rough.weights).ravel() + 1e-12, z.ravel())

    def _radial(self, model: EvolvingDensity, distance_step: float = 0.0) -> RadialDensity:
        observation, classes = self.plan.observation, None
        if (scatter := observation.scatter) and not scatter.stretch and self.cloud:
            sigmas = scatter.sigma(self.cloud.covariate)
            (error_proxies,), (shares,) = gauss_rule(
                self.cloud.covariate, self.cloud.weights[None], _ERROR_NODES
            )
            errors = MassErrors(
                (sigmas.min(), float(scatter.sigma(error_proxies).max())), scatter.residuals
            )
            observation, classes = replace(observation, scatter=errors), (error_proxies, shares)
        return RadialDensity.of(
            self.cone,
            self.listed_cloud,
            expected_cloud(self.cone, observation, model, classes),
            distance_step,
        )

    @property
    def _distance_step(self) -> float:
        return self.tally.margins.distance_step if self.tally.margins else 0.0

    def expected_counts(self, model: SeenModel, edges: Floats | None = None) -> Floats:
        observation, ones = self.plan.observation, np.ones(len(self.cone.volumes))
        edges = self.bin_edges if edges is None else edges
        if self.free:
            selection = self.cone.selection_of(
                self._radial(model, self._distance_step).weights + 1e-12
            )
            sample = make_sample(
                self.tally.digest, self.cloud, replace(observation, selection=selection)
            )
            return sample.counter(edges)(model)
        if not self.evolving:
            return super().expected_counts(model, edges)
        if observation.scatter and not self.cone.on_true_mass:
            total = np.zeros(len(edges) - 1)
            assert isinstance(self.sample, ScatteredSample)
            for shell, seen in enumerate(shell_observations(self.cone, observation, ones)):
                z = redshift_nodes(self.cone, None, self.cone.shells == shell, 1)[0].item()
                own = replace(self.sample, kernel=replace(self.sample.kernel, observation=seen))
                total += own.counter(edges)(partial(model, z=z))
            return total

        def averaged(log_mass: Floats) -> Floats:
            z, shares = redshift_nodes(self.cone, log_mass, ones, 6)
            return np.log(
                (shares * np.exp([model(log_mass, each) for each in z])).sum(axis=0) + 1e-300
            )

        return self.sample.counter(edges)(averaged)

    def compare(self, model: SeenModel) -> Comparison:
        comparison, cone = super().compare(model), self.cone
        edges, counts, expected = self._radial(model, self._distance_step).merged()
        chi2 = float(((counts - expected) ** 2 / expected).sum())
        excess = math.sqrt(max(chi2 - len(counts) + 1, 0) / counts.sum())
        masses = np.linspace(self.tally.digest.lightest, self.tally.digest.heaviest, _VOLUME_ROWS)
        observation = self.plan.observation
        comparison.entry.update(
            redshift=self.redshift,
            light_cone={
                "area": self.plan.settings.area,
                "distance_range": [cone.shape.near, cone.shape.far],
                "log_mass": masses,
                "volume": observation.volume * np.exp(observation.selection.log_fraction(masses)),
            },
            radial_density={
                "kind": "free" if self.free else "uniform",
                "distance_edges": edges,
                "counts": counts,
                "density": counts / expected,
                "error": np.sqrt(np.maximum(counts, 1)) / expected,
                "rms": excess,
            },
        )
        return comparison

    def checker(self, fitted: FittedModel) -> ConeChecker:
        mean_error = self.mean_error() or 0.0
        return ConeChecker(
            fitted, self.plan, self.tally, self.listed_cloud, self.cloud, mean_error, self.histogram
        )

    def fingerprint(self) -> dict[str, Any]:
        keys = self.plan.settings.model_dump(include={"area", "distance_range", "z_range"})
        return super().fingerprint() | keys | {"free": self.free}

    def debiaser(self, model: SeenModel) -> Callable[[KeptRows], tuple[Floats, Floats]] | None:
        """A selection on true mass, or evolution, makes an object's distance tell of its mass."""
        plan, cone = self.plan, self.cone
        if not plan.observation.scatter or not (
            self.evolving or (cone.selection and cone.on_true_mass)
        ):
            return super().debiaser(model)
        shells = shell_observations(cone, plan.observation, np.ones(len(cone.volumes)))

        @cache
        def of_shell(shell: int) -> Debiaser | None:
            z = redshift_nodes(cone, None, cone.shells == shell, 1)[0].item()
            return self.mass_debiaser(partial(model, z=z), shells[shell].selection)

        def debias(kept: KeptRows) -> tuple[Floats, Floats]:
            observed, covariates = (
                plan.scale.log_mass(kept.values["mass"]),
                covariates_of(plan, kept),
            )
            member, found = cone.shell_of(covariates["distance"]), np.empty((2, len(observed)))
            for shell in np.unique(member).tolist():
                own, function = member == shell, of_shell(shell)
                assert function
                found[:, own] = function(
                    observed[own], covariates.get("error_proxy", observed)[own]
                )
            return found[0], found[1]

        return debias


def _changes_with_redshift(settings: ModelSettings) -> bool:
    """Return whether any coefficient of the model's evolution is free, or fixed away from zero."""
    orders = settings.evolution or {}
    if isinstance(orders, int):
        orders = dict.fromkeys(MODELS[settings.form.lower()].names, orders)
    return any(
        settings.fixed.get(coefficient_name(name, power)) != 0
        for name, order in orders.items()
        for power in range(1, order + 1)
    )


def _unseen_warnings(plan: ReadingPlan, tally: Tally) -> list[Notice]:
    """Objects where the selection is zero: a few are left out, and many show a slip."""
    unseen, cone = tally.row_counts.halos["not_selected"], plan.cone
    if not unseen:
        return []
    assert cone
    told = (
        f"{plan.name}: {unseen:,} of {unseen + tally.digest.n_halos:,} objects lie where the "
        "selection is zero"
    )
    if unseen <= _MOST_UNSEEN * (unseen + tally.digest.n_halos):
        return [Notice(Code.OUTSIDE_SELECTION, f"{told}, and are left out; check the limit")]
    distance = "the luminosity distance" if cone.by_redshift else "`distance`"
    raise InputError(
        f"{told}. The likely slip is in the units: the limit's masses and {distance} must be in "
        "the working units, with or without h, and `log_m50` of a flux limit is the limit at a "
        "distance of 1. If the limit was raised on purpose, leave out the rows below it"
    )
