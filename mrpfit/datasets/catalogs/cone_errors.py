"""A catalogue in a light cone whose mass errors follow flux or distance.

The errors' *dependence* is ln σ = A(h) + B(ln r) + scatter, where σ is in dex and r is
comoving distance. A and B are piecewise linear. The *height* h is the true log mass less the flux
limit's log mass at r. With no flux limit, it is log10 of the mass, or of the mass over the squared
distance, whichever fits better. If the catalogue lists redshifts, that is the luminosity distance.
No fluxes are read: the true *flux* means 10^h, and the observed flux is the same for the observed
mass. Masses and distances are in Msun/h and Mpc/h, or in Msun and Mpc.

The *listed* errors are those in the catalogue's column. If they are a function of the observed
flux and the distance, up to a random factor, the dependence is that *formula*, taken at the true
flux. Otherwise it is a *trend* that is fitted in turn with the mass function, in *rounds*. The
first takes the *rough* model, which is a quick estimate of the mass function from the histogram.
The trend has *settled* once a round moves it by a small part of its errors. That test, and the
limit on the number of rounds, are in `engine/error_trends/flux_trend.py`.

A *shell* is a step of 1/8 in ln r. The likelihood is that of each object's observed log mass m′ and
shell. The number of objects per dex of m′ in a shell is

    n(m′, shell) = ∫∫∫ f φ(m) p(σ | m, r) Normal(m′; m, σ) dσ dm dV,

for true log mass m and φ = dn/dlog10 M. The selection f is taken at r, and at m or at m′. The
scatter of ln σ about A + B gives p(σ | m, r). For a formula, that scatter is ln of the random
factor, as the listed errors show it. For a trend it is w [ε + γ (ε² − 1)], with a unit normal ε, a
fitted width w and a fitted skew γ. The errors' `residuals` are the distribution of (m′ − m)/σ,
which replaces the Normal if the user gives an `error_distribution`. Under a *free density*, each
shell's count is taken as it is seen. For N objects, with expected counts of E in a shell and Λ in
the whole cone,

    uniform density:  ln L = Σᵢ ln n(m′ᵢ, shellᵢ) − Λ
    free density:     ln L = Σᵢ ln[n(m′ᵢ, shellᵢ) / E(shellᵢ)] + N ln Λ − Λ

The `listed_cloud` stands for the objects, as weighted points in log mass, ln r and *error proxy*.
That is ln(σ + 0.01), for the listed σ. A `SeenModel` is a fitted model with this data set's mass
offset and cosmic variance. It takes log masses, and optionally redshifts, to ln φ. A model that
does not evolve is taken at `model_redshift`, which is the catalogue's mean redshift, or else zero.

Under a cut on observed mass, a formula cannot be seen below the limit, from where objects scatter
in. Its *growth* is the factor by which σ goes on rising there, and is set by a nuisance parameter
u. The *position* x = 1/(1 + e^−u) runs from 0 to 1. Below the faintest objects, A keeps the slope
A′ = dA/dh that it has there for x · min(ln(2.7)/|A′|, 2) dex of height, and is constant further
down. So the growth is min(2.7, e^(2|A′|))^x. See docs/methods.md, "Errors that follow flux or
distance".
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.cone_catalog import ConeCatalog, listed_errors_follow_distance
from mrpfit.datasets.catalogs.debiased_rows import RowDebiaser, observed_masses
from mrpfit.datasets.catalogs.describe_flux_trend import describe_flux_trend
from mrpfit.datasets.catalogs.prepared import CatalogInputs, PreparedCatalog
from mrpfit.datasets.catalogs.unselected import unselected_cone_warnings
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.datasets.reading.row_values import covariates_of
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
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.observation.cone_slices import errors_in_cone
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.notices import Code, Notice

# The prior of u. At one sigma it allows a growth of 1.15 to 2, if the most possible is 2.7.
_GROWTH_PRIOR = Prior(-10.0, 10.0, mean=-0.5, sigma=1.3)
# The likelihood is worked out for this many evenly spaced positions, and interpolated.
_N_POSITIONS = 4
# A position that changes by less than this between two fits has settled.
_SAME_POSITION = 0.01
# A trend is unsettled if its last round gives a χ² = Δᵀ C⁻¹ Δ of at least this, where Δ is the
# change in the trend's parameters and C is their covariance.
_UNSETTLED_CHI2 = 4.0
# This keeps a divisor above zero.
_TINY = 1e-300


def open_cone(inputs: CatalogInputs) -> ConeCatalog:
    """Return a light cone's data set, which allows for errors that follow flux or distance."""
    plain = ConeCatalog.of(inputs)
    if inputs.plan.settings.mass_error_trend is False:
        return plain
    if not listed_errors_follow_distance(inputs, plain.listed_cloud):
        return plain
    return VaryingErrorCone(plain, _first_dependence(plain))


def _first_dependence(plain: ConeCatalog) -> FluxFormula | FluxTrend:
    """Return the formula that the listed errors follow, or else their trend under a rough model."""
    errors = _errors_as_listed(plain)
    assert plain.tally.joint
    listed = listed_errors(plain.cone, plain.tally.joint, errors)
    prior_position = float(position_in_range(np.array(_GROWTH_PRIOR.mean)))
    if formula := flux_formula(listed, plain.plan.observation.rounding, prior_position):
        return formula
    return FluxTrendFitter(listed, errors.residuals).fit(plain.rough_model())


def _errors_as_listed(plain: ConeCatalog) -> MassErrors:
    """Return a cone's errors as each object's own, with no model of them.

    They come from the settings as they were read. In `plain.plan`, a formula of mass alone may
    since have replaced them.
    """
    errors = plain.prepared.inputs.plan.observation.scatter
    assert isinstance(errors, MassErrors)
    return errors


def _errors_under(plain: ConeCatalog, dependence: FluxFormula | FluxTrend) -> MassErrors:
    """Return a cone's errors against true mass and distance, as a dependence gives them."""
    sigma_of_mass_and_distance = dependence.stretch
    error_shape = _errors_as_listed(plain).residuals
    return errors_in_cone(plain.cone, sigma_of_mass_and_distance, error_shape)


def _prepared_under(plain: ConeCatalog, dependence: FluxFormula | FluxTrend) -> PreparedCatalog:
    """Return a cone with these errors in place of its own. Its mean error is the listed one."""
    inputs = plain.prepared.inputs
    # `completed` holds the settings with what the objects have shown, such as any rounding.
    completed_plan = plain.prepared.completed.with_errors_replaced(_errors_under(plain, dependence))
    _, _, error_proxies = plain.listed_cloud.points
    listed_sigmas = _errors_as_listed(plain).sigma(error_proxies)
    mean_error = float(np.average(listed_sigmas, weights=plain.listed_cloud.weights))

    # The dependence takes the place of the trend with mass alone that a `trend_fitter` would seek.
    prepared = PreparedCatalog.of(inputs, replace(completed_plan, trend_fitter=None), mean_error)
    warnings = (*prepared.warnings, *unselected_cone_warnings(inputs.plan, inputs.tally))
    return replace(prepared, warnings=warnings, redshifts=plain.redshifts)


class VaryingErrorCone(ConeCatalog):
    """A cone whose likelihood is of the observed masses and their shells, given the dependence.

    Parameters
    ----------
    plain : ConeCatalog
        The same objects, with errors that depend at most on mass.
    dependence : FluxFormula or FluxTrend
    known_likelihood : Component, optional
        The likelihood, if it has been worked out already.
    unsettled : bool
        Whether a trend was still moving far in its last round. The data set then has a warning, and
        its trend is not fitted again.

    Attributes
    ----------
    needs_first_fit : bool
        Whether its errors have more to learn from a fit of the mass function, through `refined`.
    """

    def __init__(
        self,
        plain: ConeCatalog,
        dependence: FluxFormula | FluxTrend,
        known_likelihood: Component | None = None,
        *,
        unsettled: bool = False,
    ) -> None:
        super().__init__(_prepared_under(plain, dependence), plain.listed_cloud)
        self.plain = plain
        self.dependence = dependence
        self._known_likelihood = known_likelihood
        learns_from_fit = self._growing_formula is not None or isinstance(dependence, FluxTrend)
        self.needs_first_fit = learns_from_fit and not unsettled
        if unsettled:
            self.warnings = [*self.warnings, _unsettled_warning(self.name)]

    @property
    def _growing_formula(self) -> FluxFormula | None:
        """The formula, if its growth below the limit is a nuisance parameter, or else None."""
        # Under a selection on true mass, no object comes from below the faintest that are seen.
        if self.cone.selection and self.cone.on_true_mass:
            return None
        if isinstance(self.dependence, FluxFormula) and self.dependence.grows_below_data:
            return self.dependence
        return None

    # The likelihood

    @cached_property
    def _error_variants(self) -> list[MassErrors]:
        """The errors for which the likelihood is worked out, from the least to the greatest."""
        formula = self._growing_formula
        if formula is None:
            return [_errors_under(self.plain, self.dependence)]
        positions = np.linspace(0, 1, _N_POSITIONS).tolist()
        formulas = [replace(formula, position=position) for position in positions]
        return [_errors_under(self.plain, variant) for variant in formulas]

    @cached_property
    def _sliced_cone(self) -> SlicedCone:
        """The cone in slices so thin that the errors are the same across one.

        It is laid out for the greatest of the errors, and so serves them all.
        """
        return SlicedCone.of(
            self.cone,
            replace(self.plan.observation, scatter=self._error_variants[-1]),
            self.listed_cloud,
            evolving=self.evolving,
            density=self.plain.density_within_shells if self.has_free_density else 1.0,
        )

    def likelihood(self, resampled: Tally | None = None, volume_share: float = 1) -> Component:
        """Return ln L of the observed masses and their shells, for every growth that is fitted.

        `resampled` holds other objects to take in place of the catalogue's own. `volume_share` is
        the share of the volume from which they come. It is ignored, so they must fill the cone. The
        result for the catalogue's own objects is kept as `_whole_likelihood`.
        """
        if resampled is None and self._known_likelihood:
            return self._known_likelihood
        cloud = self.listed_cloud if resampled is None else self._cloud_to_fit(resampled)
        term = self._sliced_cone.term(cloud, self._error_variants, free=self.has_free_density)
        redshifts = self._sliced_cone.redshifts if self.evolving else self.model_redshift
        return Component(term, redshifts)

    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Return its likelihood, with u as a nuisance parameter if a formula's growth is fitted.

        `index` is its position among the fit's data sets. `halved_bins` halves the mass bins of any
        cosmic variance.
        """
        component = super().component(index, halved_bins=halved_bins)
        if self._growing_formula is None:
            return component
        growth = Parameter(f"error_growth_{index}", rf"u_{{{index}}}", _GROWTH_PRIOR)
        return replace(component, nuisance=(growth,))

    def ln_l_constant(self, model: SeenModel) -> float:
        """Return Σ ln f̄(m′ᵢ) over the objects, a constant that is added to the reported ln L.

        `likelihood` leaves out Σ ln s(m′ᵢ, shellᵢ), where s is the share of the cone's volume that
        lies in the shell and detects m′. f̄ is the share of it that detects m′ in any shell. So the
        reported ln L still lacks Σ ln(s/f̄), which no parameter changes. With no selection, or one
        on true mass, s and f̄ are both taken as 1.
        """
        # The digest is a fine histogram of m′, and each cell's objects are taken at their mean.
        digest = self.tally.digest
        return float(digest.counts @ self.plan.observation.on_observed.ln_fraction(digest.means))

    def refined(self, model: SeenModel, n_free: int) -> "VaryingErrorCone":
        """Return it with the errors that this best fit implies, or itself if they have settled.

        `n_free`, the fit's number of free parameters, is not needed for a catalogue.
        """
        if isinstance(self.dependence, FluxTrend):
            return self._with_refitted_trend(self.dependence, model)
        formula = self._growing_formula
        if formula is None:
            return self
        position = position_in_range(model.nuisance).item()  # u is the only nuisance parameter
        if abs(position - formula.position) < _SAME_POSITION:
            return self
        # The likelihood already spans every position. Only the expected counts need the best one.
        moved = replace(formula, position=position)
        return VaryingErrorCone(self.plain, moved, self._whole_likelihood)

    def _with_refitted_trend(self, earlier: FluxTrend, model: SeenModel) -> "VaryingErrorCone":
        """Return it with its trend fitted again under this model, or itself if that has settled.

        If the last round does not settle it, the earlier trend is kept. That brings a warning if
        the round's χ² reaches `_UNSETTLED_CHI2`.
        """
        if not self.needs_first_fit:
            return self
        trend = earlier.fitter.fit(partial(self._ln_density_as_fitted, model), earlier)
        if trend.has_settled(earlier):
            return self
        if not trend.is_last:
            return VaryingErrorCone(self.plain, trend)
        if trend.chi2_from(earlier) < _UNSETTLED_CHI2:
            return self
        return VaryingErrorCone(self.plain, earlier, self._whole_likelihood, unsettled=True)

    def _ln_density_as_fitted(self, model: SeenModel, log_mass: Floats, z: Floats) -> Floats:
        """Return ln φ at the redshifts z if the model evolves, or else at `model_redshift`."""
        return model(log_mass, z if self.evolving else None)

    def ignoring_flux_and_distance(self) -> ConeCatalog:
        return self.plain

    def rough_curve(self) -> RoughCurve:
        return self.plain.rough_curve()

    # Expected counts

    def counter(self, edges: Floats) -> BinCounter:
        """Return what takes a model to its (n_bins,) counts between edges of observed log mass.

        The model takes log masses to ln φ. The counts allow for any free density, and for evolution
        if the model is a `SeenModel`.
        """
        errors = self.plan.observation.scatter
        assert errors
        sliced = self._sliced_cone
        # By shell number: the matrix that takes φ to its count in each bin, and then to its total.
        matrices = sliced.count_matrices(errors, edges)
        _, ln_distances, _ = self.listed_cloud.points
        point_shells = self.cone.shell_of(ln_distances)
        seen_by_shell = np.bincount(point_shells, self.listed_cloud.weights, max(matrices) + 1)
        seen_totals = seen_by_shell[list(matrices), None]

        def count(model: Callable[..., Floats]) -> Floats:
            if self.evolving and isinstance(model, SeenModel):
                phi = exp_or_zero(model(sliced.points, sliced.redshifts))
            else:
                phi = exp_or_zero(model(sliced.points))
            by_shell = np.array([matrix.times(phi) for matrix in matrices.values()])
            if self.has_free_density:
                expected_totals = by_shell[:, -1:] + _TINY
                by_shell *= seen_totals / expected_totals
            return by_shell[:, :-1].sum(axis=0)

        return count

    def expected_counts(self, model: SeenModel, edges: Floats | None = None) -> Floats:
        """Return a model's counts between `edges` of observed log mass.

        The default edges are those of the histogram, with one more bin out to each of `log_mmin`
        and `log_mmax`.
        """
        # `ConeCatalog` would allow for evolution and a free density, which `counter` has done.
        return CatalogData.expected_counts(self, model, edges)

    # What is stored

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"mass_error_trend": describe_flux_trend(self.dependence)}

    def describe_nuisance(self, estimate: Estimate, positions: list[int]) -> dict[str, Any]:
        """Return the summary's entry for a formula, with its fitted σ in dex far below the limit.

        That σ is at the objects' mean ln r. Here `positions` holds the index of u in the parameter
        vector. The entry is empty if the growth is not fitted.
        """
        formula = self._growing_formula
        if formula is None:
            return {}

        def faint_sigma_of(thetas: Floats) -> Floats:
            return formula.faint_sigma(position_in_range(thetas[..., positions]))

        (faint_sigma,), _ = estimate.describe(faint_sigma_of)
        fitted = {"faint_sigma": faint_sigma.value, "faint_sigma_error": faint_sigma.error}
        return {"mass_error_trend": describe_flux_trend(formula) | fitted}

    def fingerprint(self) -> dict[str, Any]:
        kind = describe_flux_trend(self.dependence)["kind"]
        return super().fingerprint() | {"mass_error_trend": f"{kind}, in flux and distance"}

    def row_debiaser(self, model: SeenModel) -> RowDebiaser:
        """Return what gives the mean and the spread of each row's true log mass.

        They follow from the row's observed mass, its distance and its listed error. The mean still
        includes any mass offset.
        """
        plan = self.plan
        errors = _errors_as_listed(self.plain)
        debias = ConeDebiaser(
            self.cone,
            plan.observation,
            partial(self._ln_density_as_fitted, model),
            lists_formula=isinstance(self.dependence, FluxFormula),
        )

        def debias_rows(kept: KeptRows) -> tuple[Floats, Floats]:
            covariates = covariates_of(plan, kept)
            distances = np.exp(covariates["distance"])
            listed_sigmas = errors.sigma(covariates["error_proxy"])
            return debias(observed_masses(plan, kept), distances, listed_sigmas)

        return debias_rows


def _unsettled_warning(name: str) -> Notice:
    """Return the warning for a catalogue whose trend had all its rounds without settling."""
    return Notice(
        Code.UNSETTLED_ERRORS,
        f"{name}: its errors follow flux or distance, but no smooth trend matches them, so the fit "
        "may be biased; compare it with fits under a higher limit, and with "
        "`mass_error_trend: false`",
    )
