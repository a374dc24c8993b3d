"""A digested catalogue, ready to be fitted, judged, described and plotted."""

import copy
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalogs.catalog_checks import (
    catalog_warnings,
    refuse_unselected,
    vmax_warnings,
)
from mrpfit.datasets.catalogs.mass_budget import mass_budget_warnings
from mrpfit.datasets.catalogs.stray_rows import stray_warnings
from mrpfit.datasets.checks.box import BoxChecker
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.dataset import BLURRING_ERROR, Comparison, DataRedshifts, Dataset, Points
from mrpfit.datasets.observation.systematics import offset_parameter
from mrpfit.datasets.reading.describe import describe_catalog, describe_selection, describe_trend
from mrpfit.datasets.reading.one_pass import check_masses, filtered_blocks, pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.error_formula import error_formula
from mrpfit.engine.error_trends.error_trend import ErrorTrend, TrendFitter
from mrpfit.engine.inference.debias import Debiaser, mass_debiaser
from mrpfit.engine.inference.rough_curve import RoughCurve, usual_counts, usual_ln_density
from mrpfit.engine.likelihood.catalog_terms import BinCounter, Sample, make_sample
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import pearson, poisson_range
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.rounding import with_any_rounding
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.engine.observation.selection import Selection
from mrpfit.engine.observation.vmax import effective_volume
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

_FEWEST_FOR_TREND, _PLAINLY_BINS = 30, 0.04


class CatalogData(Dataset):
    """Objects with a mass each. `cloud` holds their errors or richnesses, if those differ."""

    section = "catalogs"

    def __init__(
        self, plan: ReadingPlan, tally: Tally, config: FitConfig, *, corrected: bool = True
    ) -> None:
        """Unless `corrected`, rounding, a trend in the errors and a cone's shape are ignored."""
        check_masses(plan, tally)
        self.inputs = plan, tally, config
        self.trend: ErrorTrend | None = None
        self._fitter: TrendFitter | None = None
        self.tally, digest = tally, tally.digest
        warnings = self.observe(plan, tally, corrected=corrected)
        plan = self.plan
        self.name = plan.name
        self.settings = plan.settings
        self.n_data = digest.n_halos
        self.h = plan.h
        self.mass_definition = plan.info.mass_definition
        survey = plan.info.survey if config.model.evolves else None
        self.redshifts = DataRedshifts.at(survey.z if survey else plan.info.redshift)
        self.blurred = bool(plan.observation.scatter) and (self.mean_error() or 0) > BLURRING_ERROR
        self.histogram = Histogram.of(digest, plan.observation)
        self.warnings = [
            *plan.warnings,
            *tally.row_counts.warnings,
            *warnings,
            *catalog_warnings(plan, tally, self.cloud),
            *mass_budget_warnings(plan, digest, config.working_units, self.mean_error()),
        ]

    @property
    def n_halos(self) -> int:
        return self.n_data

    @property
    def box_volume(self) -> float | None:
        plan = self.plan
        return None if plan.info.mock or plan.cone else plan.observation.volume

    @property
    def redshift(self) -> float | None:
        return self.redshifts.mean

    def observe(self, plan: ReadingPlan, tally: Tally, *, corrected: bool) -> list[Notice]:
        """Complete `plan` and `cloud` from what the haloes themselves show. Returns warnings."""
        digest, observation, settings = tally.digest, plan.observation, plan.settings
        warnings = []
        cloud = tally.pairs["error_proxy"].cloud() if "error_proxy" in tally.pairs else None
        scatter = observation.scatter
        if (
            cloud
            and scatter
            and not scatter.modelled
            and scatter.sigma(cloud.covariate).max() < 1e-8
        ):
            cloud, observation = None, replace(observation, scatter=None)
        if settings.selection and "vmax" in tally.pairs:
            on_true = settings.selection.on_true_mass
            found = effective_volume(tally.pairs["vmax"].cloud(), on_true_mass=on_true)
            observation = replace(observation, volume=found.volume, selection=found.selection)
            warnings += vmax_warnings(plan.name, found.inflation)
        if not observation.bounded_below:
            observation = replace(observation, log_mmin=digest.lightest)
            settings = settings.model_copy(update={"log_mmin": digest.lightest})
            warnings.append(
                Notice(
                    Code.ASSUMED_LIMIT,
                    f"{plan.name}: no log_mmin was given, so the fit starts at the lightest halo "
                    f"(log M = {digest.lightest:.4f}); set it to where the catalogue is complete",
                )
            )
        refuse_unselected(replace(plan, observation=observation), tally, cloud)
        if corrected:
            observation = with_any_rounding(observation, tally)
        if rounding := observation.rounding:
            rows_are_bins = tally.row_counts.n_rows < digest.n_halos
            if rows_are_bins and rounding.step >= _PLAINLY_BINS:
                warnings.append(
                    Notice(
                        Code.LOOKS_BINNED,
                        f"{plan.name}: its masses are the centres of {rounding.step:g} dex bins, "
                        "and are fitted so; list it under `curves`, with `counts` and "
                        "`bin_width`, which also says where the empty bins end",
                    )
                )
        may_trend = corrected and settings.mass_error_trend is not False
        if may_trend and cloud and isinstance(observation.scatter, MassErrors):
            cloud, observation = self._with_error_model(cloud, observation)
        if plan.variance and not corrected:
            plan = replace(plan, variance=plan.variance.in_sphere or plan.variance)
        self.plan: ReadingPlan = replace(plan, observation=observation, settings=settings)
        self.cloud: Cloud | None = cloud
        return warnings

    def _with_error_model(
        self, cloud: Cloud, observation: Observation
    ) -> tuple[Cloud | None, Observation]:
        """Return both with a formula of mass in place of the listed errors, if they follow one.

        Otherwise a trend is looked for after the first fit.
        """
        assert isinstance(observation.scatter, MassErrors)
        if formula := error_formula(cloud, observation.scatter):
            return None, replace(observation, scatter=formula)
        if self.tally.digest.n_halos >= _FEWEST_FOR_TREND:
            self._fitter = TrendFitter(cloud, observation)
            self.provisional = True
        return cloud, observation

    @cached_property
    def sample(self) -> Sample:
        return make_sample(
            self.tally.digest, self.cloud, self.plan.observation, self.tally.step_counts
        )

    def likelihood(self, tally: Tally | None = None, volume_share: float = 1) -> Component:
        """Its term and redshifts; or those of a resampled tally, from a share of the volume."""
        if tally is None:
            return Component(self.sample.term, self.redshift or 0)
        if not all(len(each.cells) for each in tally.pairs.values()) or not tally.digest.n_halos:
            raise InputError(f"{self.name} has too few haloes to resample, or all in one sub-box")
        observation = self.plan.observation
        observation = replace(observation, volume=volume_share * observation.volume)
        cloud = tally.pairs["error_proxy"].cloud() if self.cloud else None
        return Component(make_sample(tally.digest, cloud, observation).term, self.redshift or 0)

    def component(self, index: int, *, halved_bins: bool) -> Component:
        offset = offset_parameter(self.plan.settings.mass_offset, index)
        fluctuations: tuple[Fluctuation, ...] = ()
        if variance := self.plan.variance:
            variance = variance.halved() if halved_bins else variance
            fluctuations = (variance.over(str(index), self.mass_range),)
        return replace(self._likelihood, offset=offset, fluctuations=fluctuations)

    @cached_property
    def _likelihood(self) -> Component:
        return self.likelihood()

    @property
    def mass_range(self) -> tuple[float, float]:
        observation = self.plan.observation
        masses, spread = self.rough_curve().log_mass, self.mean_error() or 0
        low = max(masses.min() - 0.5, observation.log_mmin) - 2 * spread
        high = min(masses.max() + 0.5, observation.log_mmax + 2 * spread)
        return low, max(high, low + 0.1)

    def refined(self, model: SeenModel, n_free: int) -> "CatalogData":
        """With the errors' trend under this model, if there is one."""
        if self._fitter is None:
            return self
        trend = self._fitter.fit(model, self.trend)
        if not (trend.significant or self.plan.settings.mass_error_trend is True):
            return self
        if self.trend and self._fitter.has_settled(self.trend, trend):
            return self
        changed, observation = copy.copy(self), replace(self.plan.observation, scatter=trend.errors)
        changed.trend, changed.cloud = trend, None
        changed.plan = replace(self.plan, observation=observation)
        for cached in ("sample", "_likelihood", "_count", "density_within_shells"):
            vars(changed).pop(cached, None)
        return changed

    def uncorrected(self) -> "CatalogData":
        variance = self.plan.variance
        if (
            self.describe()["mass_error_trend"]
            or self.plan.observation.rounding
            or (variance and variance.in_sphere)
        ):
            return type(self)(*self.inputs, corrected=False)
        return self

    def mass_checker(self, fitted: FittedModel) -> BoxChecker:
        """Return what checks its masses alone."""
        return BoxChecker(fitted, self.plan, self.tally, self.histogram, self._count, self.counter)

    def checker(self, fitted: FittedModel) -> Checker:
        box = self.mass_checker(fitted)
        if not self.plan.settings.survey:
            return box
        # Imported here because a box needs none of the groups' machinery.
        from mrpfit.datasets.checks.groups import GroupChecker

        return GroupChecker.of_thin_slice(box)

    def objects_in_bins(self, edges: Floats) -> Floats | None:
        return self.tally.step_counts

    def stray_warnings(self, model: SeenModel, drag: Callable[[Component], float]) -> list[Notice]:
        return stray_warnings(
            self.plan,
            self.tally,
            partial(self.expected_counts, model),
            lambda tally: drag(self.likelihood(tally)),
        )

    def counter(self, edges: Floats) -> BinCounter:
        return self.sample.counter(edges)

    @property
    def bin_edges(self) -> Floats:
        """The histogram's bins, and the empty range out to each limit."""
        limits = self.plan.observation
        return np.r_[limits.log_mmin, self.histogram.edges, limits.log_mmax]

    @cached_property
    def _count(self) -> BinCounter:
        return self.counter(self.bin_edges)

    def expected_counts(self, model: SeenModel, edges: Floats | None = None) -> Floats:
        return (self._count if edges is None else self.counter(edges))(model)

    def rough_curve(self) -> RoughCurve:
        """A power law, scaled in each bin to the counts, at the true mass that the bin shows."""
        reference, log_mass = usual_counts(lambda model: self._count(model)[1:-1])
        seen = (self.histogram.counts > 0) & (reference > 0)
        counts, log_mass = self.histogram.counts[seen], log_mass[seen]
        levels = np.log(counts / reference[seen]) + usual_ln_density(log_mass)
        # Stepwise bins take their slopes from this curve, so there only errors that blur count.
        has_errors = self.blurred if self.plan.observation.model_breaks else self.mean_error()
        if has_errors:
            # The heaviest bins hold haloes scattered past the cut-off, where no model reaches.
            bulk = counts[::-1].cumsum()[::-1] > 0.03 * counts.sum()
            counts = counts * (bulk | (np.arange(len(counts)) < 3))
        return RoughCurve(log_mass, levels, counts, self.redshift or 0)

    def compare(self, model: SeenModel) -> Comparison:
        histogram, observation = self.histogram, self.plan.observation
        counts, expected = histogram.counts, self.expected_counts(model)
        chi2, n_bins = pearson(np.r_[0, counts, 0], expected)
        fullest = np.exp(observation.selection.log_fraction(histogram.centres).max())
        per_dex = 1 / (observation.volume * fullest * np.diff(histogram.edges))
        lower, upper = poisson_range(counts)
        described = self.describe()
        series = Points(
            described["label"],
            histogram.centres,
            counts * per_dex,
            (lower * per_dex, upper * per_dex),
            expected[1:-1] * per_dex,
            distorted=bool(observation.scatter or self.plan.settings.selection or self.plan.groups),
            z=self.redshift or 0.0,
        )
        bins = {"edges": histogram.edges, "counts": counts, "expected": expected[1:-1]}
        entry = described | {"n_expected": expected.sum(), "chi2": chi2, "bins": bins}
        suspects: tuple[str, ...] = ()
        if (selection := described["selection"]) and selection["acts_on_assumed"]:
            suspects = (
                f"the selection of {self.name} was assumed to act on {selection['acts_on']}, "
                "so try the other `acts_on`",
            )
        return Comparison(chi2, n_bins, series, entry, suspects=suspects)

    def fingerprint(self) -> dict[str, Any]:
        digest, described = self.tally.digest, self.describe()
        counts = np.r_[digest.cells, digest.counts].astype("<f8")
        data = {
            "counts": hashlib.sha256(counts.tobytes()).hexdigest(),
            "offsets": digest.moments[1].sum(),
            "shift": digest.scale.shift,
            **{name: pairs.moments[2].sum() for name, pairs in self.tally.pairs.items()},
        }
        named = ("log_mmin", "log_mmax", "volume", "n_halos", "mean_mass_error", "survey")
        selection = self.plan.settings.selection
        unplaced = selection and selection.model_dump(
            exclude={"path", "mass", "volume", "column", "distance", "fraction"}
        )
        variance = self.plan.variance and vars(self.plan.variance) | {
            "geometry": None,
            "in_sphere": None,
        }
        settings = {"selection": unplaced, "cosmic_variance": variance, "data": data}
        trend = described["mass_error_trend"]
        corrections = {
            "mass_error_trend": trend and trend["kind"],
            "mass_step": described["mass_step"],
        }
        return {key: described[key] for key in named} | settings | corrections

    def bootstrapped(self, rng: np.random.Generator) -> Component:
        """Each halo is taken a Poisson number of times, so that the total varies too."""
        return self.likelihood(
            self.tally.reweighted(lambda counts: rng.poisson(counts) / counts), 1
        )

    def jackknifed(self) -> list[Callable[[], Component]]:
        n_regions = (self.plan.settings.jackknife or 0) ** 3
        return [partial(self._without_region, region, n_regions) for region in range(n_regions)]

    def _without_region(self, region: int, n_regions: int) -> Component:
        whole = self.tally.reweighted(lambda _: 1)
        left_out = self.tally.regions.get(region, Tally.empty(self.plan.scale))
        return self.likelihood(whole + left_out.reweighted(lambda _: -1), 1 - 1 / n_regions)

    def debiased_masses(self, model: SeenModel) -> Iterator[dict[str, np.ndarray]]:
        plan, debias = self.plan, self.debiaser(model)
        for kept, _ in filtered_blocks(plan, pieces_of(plan)):
            observed = plan.scale.log_mass(kept.values["mass"])
            found = debias(kept) if debias else (observed, np.zeros_like(observed))
            # A row that the fit left out keeps its place.
            columns = np.full((2, len(kept.block.columns[plan.columns["mass"]])), np.nan)
            columns[:, slice(None) if kept.indices is None else kept.indices] = found
            yield {"log_mass": columns[0] - model.offset, "log_mass_error": columns[1]}

    def debiaser(self, model: SeenModel) -> Callable[[KeptRows], tuple[Floats, Floats]] | None:
        """What gives the mean and spread of each row's true log mass; None for exact masses."""
        plan, function = self.plan, self.mass_debiaser(model, self.plan.observation.selection)
        if function is None:
            return None

        def debias(kept: KeptRows) -> tuple[Floats, Floats]:
            observed = plan.scale.log_mass(kept.values["mass"])
            return function(observed, covariates_of(plan, kept).get("error_proxy", observed))

        return debias

    def mass_debiaser(self, model: LnDensity, selection: Selection) -> Debiaser | None:
        listed = self._fitter.observation if self._fitter else self.plan.observation
        if listed.scatter is None:
            return None
        own = self.cloud or self._fitter
        error_proxies = (
            self.tally.pairs["error_proxy"].cloud().covariate
            if own
            else listed.scatter.classes()[0]
        )
        ends = np.array([self.tally.digest.lightest, self.tally.digest.heaviest])
        # Its quadrature must reach every observed mass, wherever this selection starts.
        selection = replace(selection, lightest=listed.selection.lightest)
        kernel = Kernel.covering(
            replace(listed, selection=selection), listed.scatter, ends, error_proxies
        )
        found = mass_debiaser(
            kernel, model, ends, error_proxies, self.trend.errors.stretch if self.trend else None
        )
        return (
            found
            if own
            else lambda masses, _: found(masses, np.full(len(masses), error_proxies[0]))
        )

    def mean_error(self) -> float | None:
        scatter, cloud = self.plan.observation.scatter, self.cloud
        if scatter and scatter.stretch:
            digest = self.tally.digest
            return float(np.average(scatter.stretch.rms(digest.means), weights=digest.counts))
        if scatter and cloud:
            return np.average(scatter.sigma(cloud.covariate), weights=cloud.weights)
        return scatter.sigma_range[0] if scatter else None

    def describe(self) -> dict[str, Any]:
        plan, rounding = self.plan, self.plan.observation.rounding
        return describe_catalog(plan, self.tally) | {
            "mean_mass_error": self.mean_error(),
            "selection": describe_selection(plan),
            "mass_error_trend": describe_trend(plan.observation, self.tally.digest, self.trend),
            "mass_step": rounding and rounding.step,
            "variance_geometry": plan.variance and plan.variance.geometry,
            "richness": None,
            "radial_density": None,
        }
