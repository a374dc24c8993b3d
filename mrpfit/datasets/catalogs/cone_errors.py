"""A catalogue in a light cone whose mass errors follow flux or distance."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalogs.cone_catalog import ConeCatalog
from mrpfit.datasets.catalogs.describe_flux_trend import describe_flux_trend
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.flux_formula import FluxFormula, flux_formula
from mrpfit.engine.error_trends.flux_trend import FluxTrend, FluxTrendFitter
from mrpfit.engine.error_trends.listed_errors import listed_errors
from mrpfit.engine.inference.cone_debias import ConeDebiaser
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.catalog_terms import BinCounter
from mrpfit.engine.likelihood.interpolated_term import position_in_range
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.likelihood.sliced_cone import SlicedCone
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.observation.cone_slices import errors_in_cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import ConeStretch, MassErrors
from mrpfit.notices import Code, Notice

# The prior of the nuisance parameter that says how far a formula grows below the limit. At one
# sigma it allows a factor of 1.15 to 2.
_GROWTH_PRIOR = Prior(-10.0, 10.0, mean=-0.5, sigma=1.3)
# How many growths the likelihood is worked out for.
_N_VARIANTS = 4
_SAME_POSITION = 0.01
# The χ² between the last two rounds of a trend above which it is named as unsettled.
_NOTABLE_WANDERING = 4.0


def open_cone(plan: ReadingPlan, tally: Tally, config: FitConfig) -> ConeCatalog:
    """Return a light cone's data set, which allows for errors that follow flux or distance."""
    plain = ConeCatalog(plan, tally, config)
    if plan.settings.mass_error_trend is False or not plain.errors_follow_distance:
        return plain
    errors = plan.observation.scatter
    assert errors and tally.joint
    listed = listed_errors(plain.cone, tally.joint, errors)
    position = float(position_in_range(np.array(_GROWTH_PRIOR.mean)))
    if formula := flux_formula(listed, plain.plan.observation.rounding, position):
        return VaryingErrorCone(plain, formula)
    rough = plain.rough_curve()
    trend = FluxTrendFitter(listed, errors.residuals).fit(lambda m, _: rough.extended(m))
    return VaryingErrorCone(plain, trend)


class VaryingErrorCone(ConeCatalog):
    """Its likelihood is of the observed masses and their shells, given the errors' `dependence`.

    Parameters
    ----------
    plain : ConeCatalog
        The same objects, with errors that depend at most on mass.
    dependence : FluxFormula or FluxTrend
    likelihood : Component, optional
        If it has been worked out already.
    """

    def __init__(
        self,
        plain: ConeCatalog,
        dependence: FluxFormula | FluxTrend,
        likelihood: Component | None = None,
    ) -> None:
        self.plain = plain
        self.dependence = dependence
        self._known_likelihood = likelihood
        super().__init__(*plain.inputs)
        self.provisional = self._fits_growth or isinstance(dependence, FluxTrend)

    def _with_error_model(
        self, cloud: Cloud, observation: Observation
    ) -> tuple[Cloud | None, Observation]:
        return None, replace(observation, scatter=self._errors(self.dependence.stretch))

    def _errors(self, stretch: ConeStretch) -> MassErrors:
        return errors_in_cone(self.cone, stretch, self._listed_errors.residuals)

    @property
    def _listed_errors(self) -> MassErrors:
        """The errors as each object's own, with no model of them."""
        errors = self.inputs[0].observation.scatter
        assert isinstance(errors, MassErrors)
        return errors

    @property
    def _fits_growth(self) -> bool:
        """Whether a formula's growth below the limit is a nuisance parameter."""
        # Under a selection on true mass, no object comes from below the faintest that are seen.
        if self.cone.selection and self.cone.on_true_mass:
            return False
        return isinstance(self.dependence, FluxFormula) and self.dependence.rises_below_data

    @cached_property
    def _variants(self) -> list[MassErrors]:
        """The errors for which the likelihood is worked out, from the least to the greatest."""
        if isinstance(formula := self.dependence, FluxFormula) and self._fits_growth:
            positions = np.linspace(0, 1, _N_VARIANTS).tolist()
            return [self._errors(replace(formula, position=at).stretch) for at in positions]
        return [self._errors(self.dependence.stretch)]

    @cached_property
    def _sliced(self) -> SlicedCone:
        return SlicedCone.of(
            self.cone,
            replace(self.plan.observation, scatter=self._variants[-1]),
            self.plain.listed_cloud,
            evolving=self.evolving,
            density=self.plain.density_within_shells if self.free else 1.0,
        )

    def likelihood(self, tally: Tally | None = None, volume_share: float = 1) -> Component:
        if tally is None and self._known_likelihood:
            return self._known_likelihood
        cloud = self.plain.listed_cloud if tally is None else self._joint(tally)
        term = self._sliced.term(cloud, self._variants, free=self.free)
        return Component(term, self._sliced.redshifts if self.evolving else self.redshift or 0)

    def component(self, index: int, *, halved_bins: bool) -> Component:
        component = super().component(index, halved_bins=halved_bins)
        if not self._fits_growth:
            return component
        growth = Parameter(f"error_growth_{index}", rf"u_{{{index}}}", _GROWTH_PRIOR)
        return replace(component, nuisance=(growth,))

    def ln_l_constant(self, model: SeenModel) -> float:
        digest = self.tally.digest
        return float(digest.counts @ self.plan.observation.on_observed.log_fraction(digest.means))

    def refined(self, model: SeenModel, n_free: int) -> "VaryingErrorCone":
        """Return it with the errors that this model implies, or itself if they have settled."""
        dependence = self.dependence
        if isinstance(dependence, FluxTrend):
            return self._with_refitted_trend(dependence, model)
        if not self._fits_growth:
            return self
        position = position_in_range(model.nuisance).item()
        if abs(position - dependence.position) < _SAME_POSITION:
            return self
        return VaryingErrorCone(
            self.plain, replace(dependence, position=position), self._likelihood
        )

    def _with_refitted_trend(self, earlier: FluxTrend, model: SeenModel) -> "VaryingErrorCone":
        if not self.provisional:
            return self
        trend = earlier.fitter.fit(partial(self._as_fitted, model), earlier)
        if trend.has_settled(earlier):
            return self
        if not trend.is_last:
            return VaryingErrorCone(self.plain, trend)
        if trend.chi2_from(earlier) < _NOTABLE_WANDERING:
            return self
        message = (
            f"{self.name}: its errors follow flux or distance, but no smooth trend matches them, "
            "so the fit may be biased; compare it with fits under a higher limit, and with "
            "`mass_error_trend: false`"
        )
        unsettled = VaryingErrorCone(self.plain, earlier, self._likelihood)
        unsettled.provisional = False
        unsettled.warnings = [*unsettled.warnings, Notice(Code.UNSETTLED_ERRORS, message)]
        return unsettled

    def _as_fitted(self, model: SeenModel, log_mass: Floats, z: Floats) -> Floats:
        """Return ln dn/dlog10 M, at these redshifts only if the likelihood takes it so."""
        return model(log_mass, z if self.evolving else None)

    def ignoring_flux_and_distance(self) -> ConeCatalog:
        return self.plain

    def rough_curve(self) -> RoughCurve:
        return self.plain.rough_curve()

    def counter(self, edges: Floats) -> BinCounter:
        errors, sliced = self.plan.observation.scatter, self._sliced
        assert errors
        rows = sliced.binned(errors, edges)
        cloud = self.plain.listed_cloud
        members = self.cone.shell_of(cloud.points[1])
        shell_counts = np.bincount(members, cloud.weights, max(rows) + 1)

        def count(model: Callable[..., Floats]) -> Floats:
            at_redshifts = self.evolving and isinstance(model, SeenModel)
            ell = model(sliced.points, sliced.redshifts) if at_redshifts else model(sliced.points)
            by_shell = np.array([of_shell.times(densities(ell)) for of_shell in rows.values()])
            # The last column is each shell's whole count, which a free density makes its own.
            if self.free:
                by_shell *= shell_counts[list(rows), None] / (by_shell[:, -1:] + 1e-300)
            return by_shell[:, :-1].sum(axis=0)

        return count

    def expected_counts(self, model: SeenModel, edges: Floats | None = None) -> Floats:
        return (self._count if edges is None else self.counter(edges))(model)

    def mean_error(self) -> float | None:
        cloud = self.plain.listed_cloud
        return float(np.average(self._listed_errors.sigma(cloud.points[2]), weights=cloud.weights))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"mass_error_trend": describe_flux_trend(self.dependence)}

    def describe_nuisance(self, estimate: Estimate, positions: list[int]) -> dict[str, Any]:
        formula = self.dependence
        if not (isinstance(formula, FluxFormula) and self._fits_growth):
            return {}
        (found,), _ = estimate.describe(
            lambda theta: formula.faint_sigma(position_in_range(theta[..., positions]))
        )
        fitted = {"faint_sigma": found.value, "faint_sigma_error": found.error}
        return {"mass_error_trend": describe_flux_trend(formula) | fitted}

    def fingerprint(self) -> dict[str, Any]:
        kind = describe_flux_trend(self.dependence)["kind"]
        return super().fingerprint() | {"mass_error_trend": f"{kind}, in flux and distance"}

    def debiaser(self, model: SeenModel) -> Callable[[KeptRows], tuple[Floats, Floats]]:
        plan = self.plan
        function = ConeDebiaser(
            self.cone,
            plan.observation,
            partial(self._as_fitted, model),
            lists_formula=isinstance(self.dependence, FluxFormula),
        )

        def debias(kept: KeptRows) -> tuple[Floats, Floats]:
            observed = plan.scale.log_mass(kept.values["mass"])
            covariates = covariates_of(plan, kept)
            listed = self._listed_errors.sigma(covariates["error_proxy"])
            return function(observed, np.exp(covariates["distance"]), listed)

        return debias
