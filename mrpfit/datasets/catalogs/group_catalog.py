"""Galaxy groups in a deep survey, with a power law or a scatter in richness, or a mass offset.

The density of groups of observed log mass m′, N members and redshift z is (Murray et al. 2018, §7)

    n(m′, N, z) = dV/dz ∫ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)) dm,

for true log mass m, φ = dn/dlog10 M and a mass error σ(N) in dex. P is Poisson, or negative
binomial if the richness has a scatter. Masses and lengths are in Msun/h and Mpc/h, or in Msun and
Mpc under `units: physical`. See docs/methods.md, "Galaxy groups".

The *richness law* gives the mean number of members n̄. It is the paper's, or the power law

    ln n̄ = ln_n + gamma ln(M/1e14) + z_slope ln(z/0.1),

whose *pivots* are that mass and that redshift. The law's parameters, if it has any, are this data
set's nuisance parameters. Under a *mass offset* of δ dex, φ is taken at m − δ. So is the paper's n̄,
but not a power law.

The rows are summed into *digests*, which are their moments in fine cells, and a `Tally` holds
those. In them, a group's `error_proxy` is ln N.

A *thin slice* has all its groups at one redshift. If the stellar mass–halo mass relation alone sets
its n̄, with no scatter and no mass offset, it needs none of this, and is a plain `CatalogData`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.completion import CompletedPlan
from mrpfit.datasets.catalogs.debiased_rows import RowDebiaser, observed_masses
from mrpfit.datasets.catalogs.prepared import CatalogInputs, PreparedCatalog
from mrpfit.datasets.checks.groups import GroupChecker
from mrpfit.datasets.observation.group_surveys import richness_parameters
from mrpfit.datasets.reading.mass_checks import check_masses
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.checks.group_grid import in_thin_slice
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.group_debias import debiased_groups
from mrpfit.engine.likelihood.catalog_terms import BinCounter
from mrpfit.engine.likelihood.group_terms import GroupTerm, group_counter
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.richness import (
    LOG_MASS_PIVOT,
    Z_PIVOT,
    GroupSurvey,
    PowerLawRichness,
)
from mrpfit.engine.observation.rounding import with_any_rounding
from mrpfit.errors import InputError

# A group near the threshold has more members than its mass would give on average. So the search for
# ln n̄ starts this far below the groups' mean ln N.
_THRESHOLD_EXCESS = 0.2


class GroupCatalog(CatalogData):
    """Groups whose likelihood is a `GroupTerm`. `GroupCatalog.of` makes one from what was read.

    Attributes
    ----------
    survey : GroupSurvey
        The cone, the richness law and the distribution of N, with any rounding of the masses.
    """

    def __init__(self, prepared: PreparedCatalog, survey: GroupSurvey) -> None:
        super().__init__(prepared)
        self.survey = survey

    @classmethod
    def of(cls, inputs: CatalogInputs, *, corrected: bool = True) -> "GroupCatalog":
        """Return the data set of a group catalogue. Unless `corrected`, rounding is ignored."""
        plan = inputs.plan
        tally = inputs.tally
        assert plan.groups
        _refuse_unsupported_model(inputs, plan.groups)
        check_masses(plan, tally)

        observation = with_any_rounding(plan.observation, tally) if corrected else plan.observation
        survey = _with_rounding(_with_starting_law(plan.groups, inputs), observation)
        cloud = tally.pairs["error_proxy"].cloud()
        n_members = np.exp(cloud.covariate)
        sigmas = survey.members.sigma(n_members)
        mean_error = float(np.average(sigmas, weights=cloud.weights))
        completed = CompletedPlan(replace(plan, observation=observation), cloud)
        return GroupCatalog(PreparedCatalog.of(inputs, completed, mean_error), survey)

    def likelihood(self, resampled: Tally | None = None, volume_share: float = 1) -> Component:
        """Return ln L of the catalogue's groups, or of a `resampled` tally in their place.

        Resampled groups are taken to fill the whole survey, so `volume_share`, the share of its
        volume from which they come, is ignored.
        """
        term = GroupTerm.of(self.survey, _groups_in(resampled or self.tally))
        if self.survey.law.parameters:
            return Component(term, self.model_redshift)
        # With no parameters in the law, each density is a fixed matrix times φ.
        return Component(term.as_matrix_term(), self.model_redshift)

    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Return the likelihood, with the richness law's parameters as its nuisance parameters.

        `index` is the data set's position in the fit, which goes into their names. `halved_bins`
        halves the mass bins of any cosmic variance.
        """
        component = super().component(index, halved_bins=halved_bins)
        return replace(component, nuisance=richness_parameters(self.survey, index))

    def counter(self, edges: Floats) -> BinCounter:
        """Return what takes a model to its counts between these edges of observed log mass.

        A `SeenModel` brings its own values of the richness law's parameters. Any other function of
        mass is counted with the values at which the fit starts.
        """
        count_groups = group_counter(self.survey, edges)

        def count(model: LnDensity) -> Floats:
            richness = model.nuisance if isinstance(model, SeenModel) else self.survey.start
            return count_groups(model, richness)

        return count

    def checker(self, fitted: FittedModel) -> GroupChecker:
        """Return what checks the groups' masses and members against the best fit."""
        survey = self.survey
        mass_checker = self.mass_checker(fitted)
        return GroupChecker(
            fitted, mass_checker, survey.members, survey.law.ln_mean_richness, survey.z
        )

    def describe_nuisance(self, estimate: Estimate, positions: list[int]) -> dict[str, Any]:
        """Return the summary's `richness`, if the law is a power law.

        The law's parameters stand at these `positions` in the parameter vector of the fit.
        """
        law = self.survey.law
        if not isinstance(law, PowerLawRichness):
            return {}
        measurements, covariance = estimate.describe(lambda thetas: thetas[..., positions])
        parameters = {
            parameter.name: replace(measurement, fixed=parameter.prior.fixed).entry()
            for parameter, measurement in zip(law.parameters, measurements, strict=True)
        }
        return {
            "richness": {
                "parameters": parameters,
                "covariance": covariance,
                "log_mass_pivot": LOG_MASS_PIVOT,
                "z_pivot": Z_PIVOT,
                "scatter": self.survey.members.scatter,
            }
        }

    def fingerprint(self) -> dict[str, Any]:
        """Return what decides the likelihood, to tell whether a stored chain is of these data."""
        settings = self.plan.settings.survey
        assert settings
        keys = settings.model_dump(include={"richness", "richness_scatter", "z_range"})
        return super().fingerprint() | keys | {"thin": self.survey.thin}

    def row_debiaser(self, model: SeenModel) -> RowDebiaser:
        """Return what gives the mean and the standard deviation of each group's true log mass."""

        def debias_rows(kept: KeptRows) -> tuple[Floats, Floats]:
            observed = observed_masses(self.plan, kept)
            # A group's column of distance holds its redshift. A thin slice has no such column.
            z = kept.values.get("distance", np.full(len(observed), self.survey.z))
            points = np.array([observed, z, kept.values["multiplicity"]], dtype=float)
            return debiased_groups(self.survey, model, model.nuisance, points)

        return debias_rows


def _refuse_unsupported_model(inputs: CatalogInputs, survey: GroupSurvey) -> None:
    """Stop if the config asks for a model that this likelihood cannot fit."""
    name = inputs.plan.name
    model = inputs.config.model
    if model.evolves and not survey.thin:
        raise InputError(f"{name}: `model.evolution` is not fitted to groups in a light cone")
    if model.edges:
        raise InputError(
            f"{name}: `form: stepwise` is fitted to groups only in a thin slice of known richness"
        )


def _groups_in(tally: Tally) -> JointCloud:
    """Return weighted points in log mass, ln distance and ln N, with the digest's moments.

    A thin slice lists no distances, and its ln distances are all zero.
    """
    if tally.joint:
        return tally.joint.cloud()
    return in_thin_slice(tally.pairs["error_proxy"].cloud())


def _with_rounding(survey: GroupSurvey, observation: Observation) -> GroupSurvey:
    """Return the survey with the step of rounded masses, and the limits that rounding has moved."""
    if not observation.rounding:
        return survey
    return replace(
        survey,
        log_mmin=observation.log_mmin,
        log_mmax=observation.log_mmax,
        mass_step=observation.rounding.step,
    )


def _with_starting_law(survey: GroupSurvey, inputs: CatalogInputs) -> GroupSurvey:
    """Return the survey with any power law of richness made ready for the fit.

    A law that the config gives is held there. One that is to be fitted starts with `ln_n` set so
    that the groups' mean of ln N − ln n̄ is `_THRESHOLD_EXCESS`. Each prior's `mean` is that
    parameter's start.
    """
    law = survey.law
    if not isinstance(law, PowerLawRichness):
        return survey
    settings = inputs.plan.settings.survey
    assert settings
    if settings.richness != "fit":
        held = tuple(parameter.held_at(parameter.prior.mean) for parameter in law.parameters)
        return replace(survey, law=PowerLawRichness(held))

    ln_n, *slopes = law.parameters
    shift = _mean_richness_residual(survey, _groups_in(inputs.tally)) - _THRESHOLD_EXCESS
    shifted_ln_n = replace(ln_n, prior=replace(ln_n.prior, mean=ln_n.prior.mean + shift))
    return replace(survey, law=PowerLawRichness((shifted_ln_n, *slopes)))


def _mean_richness_residual(survey: GroupSurvey, groups: JointCloud) -> float:
    """Return the mean of ln N − ln n̄(m′, z) over the groups, under the survey's starting law."""
    log_mass, ln_distances, ln_members = groups.points
    if survey.thin:
        z = np.full(len(ln_distances), survey.z)
    else:
        z = survey.cone.redshift_at(np.exp(ln_distances))
    residuals = ln_members - survey.law.ln_mean_richness(survey.start, log_mass, z)
    return np.average(residuals, weights=groups.weights)
