"""Galaxy groups in a deep survey, of unknown richness, or with a mass offset."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.config.survey import SurveySettings
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.checks.groups import GroupChecker
from mrpfit.datasets.observation.group_surveys import named_for
from mrpfit.datasets.reading.one_pass import check_masses
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.likelihood.catalog_terms import BinCounter
from mrpfit.engine.likelihood.group_terms import GroupTerm, debiased_groups, group_counter
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.richness import LOG_MASS_PIVOT, Z_PIVOT, PowerLawRichness
from mrpfit.engine.observation.rounding import with_any_rounding
from mrpfit.errors import InputError
from mrpfit.notices import Notice


class GroupCatalog(CatalogData):
    """Groups whose likelihood is a `GroupTerm`. A thin slice of known richness needs none."""

    def __init__(
        self, plan: ReadingPlan, tally: Tally, config: FitConfig, *, corrected: bool = True
    ) -> None:
        assert plan.groups and plan.settings.survey
        if config.model.evolves and not plan.groups.thin:
            raise InputError(
                f"{plan.name}: `model.evolution` is not fitted to groups in a light cone"
            )
        if config.model.edges:
            raise InputError(
                f"{plan.name}: `form: stepwise` is fitted to groups only in a thin slice of "
                "known richness"
            )
        check_masses(plan, tally)
        self.survey = plan.groups
        if isinstance(law := self.survey.law, PowerLawRichness):
            self.survey = replace(
                self.survey, law=self._started(law, self._groups(tally), plan.settings.survey)
            )
        super().__init__(plan, tally, config, corrected=corrected)

    def observe(self, plan: ReadingPlan, tally: Tally, *, corrected: bool) -> list[Notice]:
        observation = with_any_rounding(plan.observation, tally) if corrected else plan.observation
        if observation.rounding:
            self.survey = replace(
                self.survey,
                log_mmin=observation.log_mmin,
                log_mmax=observation.log_mmax,
                mass_step=observation.rounding.step,
            )
        self.plan = replace(plan, observation=observation)
        self.cloud = tally.pairs["error_proxy"].cloud()
        return []

    def _groups(self, tally: Tally) -> JointCloud:
        if tally.joint:
            return tally.joint.cloud()
        pairs = tally.pairs["error_proxy"].cloud()
        return JointCloud(
            np.array([pairs.log_mass, 0 * pairs.covariate, pairs.covariate]), pairs.weights
        )

    def _started(
        self, law: PowerLawRichness, cloud: JointCloud, settings: SurveySettings
    ) -> PowerLawRichness:
        """Held at the config's relation, or started where the typical group has its richness."""
        if settings.richness != "fit":
            return PowerLawRichness(tuple(each.held_at(each.prior.mean) for each in law.parameters))
        survey, (masses, logs, richness) = self.survey, cloud.points
        z = np.full(len(logs), survey.z) if survey.thin else survey.cone.redshift_at(np.exp(logs))
        # A group near the threshold has more members than its mass would give on average.
        miss = (
            np.average(richness - law.log_mean(survey.start, masses, z), weights=cloud.weights)
            - 0.2
        )
        level, *slopes = law.parameters
        return PowerLawRichness(
            (replace(level, prior=replace(level.prior, mean=level.prior.mean + miss)), *slopes)
        )

    def likelihood(self, tally: Tally | None = None, volume_share: float = 1) -> Component:
        term = GroupTerm.of(self.survey, self._groups(tally or self.tally))
        return Component(term if self.survey.law.parameters else term.fixed(), self.redshift or 0)

    def component(self, index: int, *, halved_bins: bool) -> Component:
        component = super().component(index, halved_bins=halved_bins)
        return replace(component, nuisance=named_for(self.survey, index))

    def counter(self, edges: Floats) -> BinCounter:
        count = group_counter(self.survey, edges)
        return lambda model: count(
            model, model.nuisance if isinstance(model, SeenModel) else self.survey.start
        )

    def checker(self, fitted: FittedModel) -> GroupChecker:
        box = self.mass_checker(fitted)
        return GroupChecker(
            fitted, box, self.survey.members, self.survey.law.log_mean, self.survey.z
        )

    def mean_error(self) -> float:
        assert self.cloud
        sigmas = self.survey.members.sigma(np.exp(self.cloud.covariate))
        return float(np.average(sigmas, weights=self.cloud.weights))

    def describe_nuisance(self, estimate: Estimate, positions: list[int]) -> dict[str, Any]:
        law, members = self.survey.law, self.survey.members
        if not isinstance(law, PowerLawRichness):
            return {}
        measurements, covariance = estimate.describe(lambda theta: theta[..., positions])
        parameters = {
            parameter.name: replace(found, fixed=parameter.prior.fixed).entry()
            for parameter, found in zip(law.parameters, measurements, strict=True)
        }
        pivots = {"log_mass_pivot": LOG_MASS_PIVOT, "z_pivot": Z_PIVOT, "scatter": members.scatter}
        return {"richness": {"parameters": parameters, "covariance": covariance, **pivots}}

    def fingerprint(self) -> dict[str, Any]:
        settings = self.plan.settings.survey
        assert settings
        keys = settings.model_dump(include={"richness", "richness_scatter", "z_range"})
        return super().fingerprint() | keys | {"thin": self.survey.thin}

    def debiaser(self, model: SeenModel) -> Callable[[KeptRows], tuple[Floats, Floats]]:
        def debias(kept: KeptRows) -> tuple[Floats, Floats]:
            observed = self.plan.scale.log_mass(kept.values["mass"])
            z = kept.values.get("distance", np.full(len(observed), self.survey.z))
            points = np.array([observed, z, kept.values["multiplicity"]], dtype=float)
            return debiased_groups(self.survey, model, model.nuisance, points)

        return debias
