"""A digested catalogue, ready to be fitted, judged, described and plotted."""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalog_checks import catalog_warnings, refuse_unselected, vmax_warnings
from mrpfit.datasets.dataset import Comparison, Dataset, Points
from mrpfit.datasets.mass_budget import mass_budget_warnings
from mrpfit.datasets.observing.small_tables import open_source
from mrpfit.datasets.observing.systematics import offset_parameter
from mrpfit.datasets.reading.one_pass import check_masses, filtered_blocks, pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan, make_plan
from mrpfit.datasets.reading.row_filter import CAUSES
from mrpfit.datasets.reading.row_values import second_values
from mrpfit.datasets.reading.saved_digests import plan_from_digests
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.repeats import refuse_same_files
from mrpfit.datasets.stray_rows import stray_warnings
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.inference.debias import Debiaser, mass_debiaser
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.catalog_terms import BinCounter, ScatteredSample, make_sample
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.numerics.arrays import LN10
from mrpfit.engine.numerics.counting import pearson, poisson_range
from mrpfit.engine.observation.error_formula import error_formula
from mrpfit.engine.observation.error_trend import ErrorTrend, TrendFitter
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.rounding import find_rounding, with_rounding
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.engine.observation.vmax import effective_volume
from mrpfit.errors import InputError

# Any mass function's rough slope, in ln dn/dlog10 M per dex.
_USUAL_SLOPE = -0.85 * LN10
_FEWEST_FOR_TREND = 30


@dataclass(frozen=True)
class CatalogSource:
    """`tally` is there already if the catalogue is a saved digest."""

    plan: ReadingPlan
    config: FitConfig
    tally: Tally | None = None

    @property
    def files(self) -> Sequence[Path]:
        return self.plan.catalog.files

    def read(self, readers: int | Readers | None) -> "CatalogData":
        tally = self.tally or tally_catalog(self.plan, readers)
        return CatalogData(self.plan, tally, self.config)


def open_catalogs(config: FitConfig) -> list[CatalogSource]:
    """The config's catalogues, with all the checks that need no pass over the haloes."""
    sources = []
    for settings in config.catalogs:
        name, catalog = open_source(settings.path, settings.data)
        arguments = name, catalog, settings, config.working_units, config.omega_m
        if catalog.format == "digest":
            plan, tally = plan_from_digests(*arguments)
        else:
            plan, tally = make_plan(*arguments), None
            pieces_of(plan)
        sources.append(CatalogSource(plan, config, tally))
    refuse_same_files([source.plan for source in sources])
    return sources


class CatalogData(Dataset):
    """Objects with a mass each. `cloud` holds their errors or richnesses, if those differ."""

    section = "catalogs"

    def __init__(
        self, plan: ReadingPlan, tally: Tally, config: FitConfig, *, corrected: bool = True
    ) -> None:
        """Unless `corrected`, rounding, a trend in the errors and a cone's shape are ignored."""
        check_masses(plan, tally)
        self._inputs = plan, tally, config
        digest, observation, settings = tally.digest, plan.observation, plan.settings
        warnings = [*plan.warnings, *tally.row_counts.warnings]
        cloud = tally.pairs["trait"].cloud() if "trait" in tally.pairs else None
        scatter = observation.scatter
        if cloud and scatter and not scatter.modelled and scatter.sigma(cloud.second).max() < 1e-8:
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
                f"{plan.name}: no log_mmin was given, so the fit starts at the lightest halo "
                f"(log M = {digest.lightest:.4f}); set it to where the catalogue is complete"
            )
        refuse_unselected(replace(plan, observation=observation), tally, cloud)
        if corrected and not observation.particle_mass and (rounding := find_rounding(digest)):
            beyond = (
                tally.row_counts.rows[cause] > 0 for cause in ("below_log_mmin", "above_log_mmax")
            )
            observation = with_rounding(observation, digest, rounding, (next(beyond), next(beyond)))
        errors = observation.scatter
        may_trend = corrected and settings.mass_error_trend is not False
        self.trend: ErrorTrend | None = None
        self._fitter: TrendFitter | None = None
        if may_trend and cloud and isinstance(errors, MassErrors):
            if formula := error_formula(cloud, errors):
                cloud, observation = None, replace(observation, scatter=formula)
            elif digest.n_halos >= _FEWEST_FOR_TREND:
                self._fitter, self.provisional = TrendFitter(cloud, observation), True
        if plan.variance and not corrected:
            plan = replace(plan, variance=plan.variance.in_sphere or plan.variance)
        plan = replace(plan, observation=observation, settings=settings)
        self.plan, self.tally, self.cloud = plan, tally, cloud
        self.name, self.settings, self.n_halos = plan.name, settings, digest.n_halos
        self.redshift, self.h = plan.info.redshift, plan.h
        self.mass_definition = plan.info.mass_definition
        self.n_regions = (settings.jackknife or 0) ** 3
        self.histogram = Histogram.of(digest, observation)
        self.sample = make_sample(digest, cloud, observation)
        if self._selection_is_assumed:
            self.suspects = [
                f"the selection of {self.name} was assumed to act on {self._acts_on}, "
                "so try the other `acts_on`"
            ]
        self.warnings = [
            *warnings,
            *catalog_warnings(plan, tally, self.histogram, cloud),
            *mass_budget_warnings(
                plan, digest, config.working_units, config.omega_m, self.mean_error()
            ),
        ]

    def component(self, index: int, *, halved_bins: bool) -> Component:
        offset = offset_parameter(self.plan.settings.mass_offset, index)
        fluctuations: tuple[Fluctuation, ...] = ()
        if variance := self.plan.variance:
            variance = variance.halved() if halved_bins else variance
            fluctuations = (variance.over(str(index), self.mass_range),)
        return Component(self.sample.term, self.redshift or 0, offset, fluctuations)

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
        changed.sample = make_sample(self.tally.digest, None, observation)
        vars(changed).pop("_count", None)
        return changed

    def uncorrected(self) -> "CatalogData":
        variance = self.plan.variance
        if self._trend_kind or self.plan.observation.rounding or (variance and variance.in_sphere):
            return CatalogData(*self._inputs, corrected=False)
        return self

    @property
    def _trend_kind(self) -> str | None:
        scatter = self.plan.observation.scatter
        return "fitted" if self.trend else "formula" if scatter and scatter.stretch else None

    def _describe_trend(self) -> dict[str, Any] | None:
        """The typical error at the mean mass, and the change in ln σ for each dex."""
        scatter, digest = self.plan.observation.scatter, self.tally.digest
        if not (scatter and scatter.stretch):
            return None
        pivot = float(np.average(digest.means, weights=digest.counts))
        low, middle, high = scatter.stretch.log_moments(pivot + np.array([-0.2, 0, 0.2]))[0]
        return {
            "kind": self._trend_kind,
            "log_pivot": pivot,
            "sigma": math.exp(middle),
            "slope": (high - low) / 0.4,
            "slope_error": self.trend and self.trend.slope_error,
        }

    def stray_warnings(self, model: SeenModel, drag: Callable[[Term], float]) -> list[str]:
        return stray_warnings(
            self.plan,
            self.tally,
            lambda edges: self.sample.counter(edges)(model),
            lambda tally: drag(self._term_of(tally, 1)),
        )

    @property
    def _acts_on(self) -> str:
        selection = self.plan.settings.selection
        return "true_mass" if selection and selection.on_true_mass else "observed_mass"

    @property
    def _selection_is_assumed(self) -> bool:
        """A mock's own selection is right by construction, and exact masses leave no choice."""
        selection, plan = self.plan.settings.selection, self.plan
        if not (selection and plan.observation.scatter) or selection.acts_on:
            return False
        recorded = plan.catalog.observing.get("selection") or {}
        return not (plan.info.mock and selection.model_dump(exclude_none=True) == recorded)

    @cached_property
    def _count(self) -> BinCounter:
        """Expected counts in the histogram's bins, and in the empty range out to each limit."""
        limits = self.plan.observation
        return self.sample.counter(np.r_[limits.log_mmin, self.histogram.edges, limits.log_mmax])

    def rough_curve(self) -> RoughCurve:
        """A power law, scaled in each bin to the counts, at the true mass that the bin shows."""
        reference = self._count(lambda m: _USUAL_SLOPE * (m - 12))[1:-1]
        weighted = self._count(lambda m: _USUAL_SLOPE * (m - 12) + np.log(m + 100))[1:-1]
        seen = (self.histogram.counts > 0) & (reference > 0)
        counts, log_mass = self.histogram.counts[seen], weighted[seen] / reference[seen] - 100
        levels = np.log(counts / reference[seen]) + _USUAL_SLOPE * (log_mass - 12)
        if self.plan.observation.scatter:
            # The heaviest bins hold haloes scattered past the cut-off, where no model reaches.
            bulk = counts[::-1].cumsum()[::-1] > 0.03 * counts.sum()
            counts = counts * (bulk | (np.arange(len(counts)) < 3))
        return RoughCurve(log_mass, levels, counts, self.redshift or 0)

    def compare(self, model: SeenModel) -> Comparison:
        histogram, observation = self.histogram, self.plan.observation
        counts, expected = histogram.counts, self._count(model)
        chi2, n_bins = pearson(np.r_[0, counts, 0], expected)
        fullest = np.exp(observation.selection.log_fraction(histogram.centres).max())
        per_dex = 1 / (observation.volume * fullest * np.diff(histogram.edges))
        lower, upper = poisson_range(counts)
        series = Points(
            Path(self.name).name + (" (mock)" if self.plan.info.mock else ""),
            histogram.centres,
            counts * per_dex,
            (lower * per_dex, upper * per_dex),
            expected[1:-1] * per_dex,
            distorted=bool(observation.scatter or self.plan.settings.selection),
        )
        bins = {"edges": histogram.edges, "counts": counts, "expected": expected[1:-1]}
        entry = self.describe() | {"n_expected": expected.sum(), "chi2": chi2, "bins": bins}
        return Comparison(chi2, n_bins, series, entry)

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
        unplaced = selection and selection.model_dump(exclude={"path", "mass", "volume", "column"})
        variance = self.plan.variance and vars(self.plan.variance) | {
            "geometry": None,
            "in_sphere": None,
        }
        settings = {"selection": unplaced, "cosmic_variance": variance, "data": data}
        corrections = {"mass_error_trend": self._trend_kind, "mass_step": described["mass_step"]}
        return {key: described[key] for key in named} | settings | corrections

    def bootstrapped(self, rng: np.random.Generator) -> Term:
        """Each halo is taken a Poisson number of times, so that the total varies too."""
        return self._term_of(self.tally.reweighted(lambda counts: rng.poisson(counts) / counts), 1)

    def jackknifed(self) -> Iterator[Term]:
        total, whole = self.n_regions, self.tally.reweighted(lambda _: 1)
        for region in range(total):
            left_out = self.tally.regions.get(region, Tally.empty(self.plan.scale))
            yield self._term_of(whole + left_out.reweighted(lambda _: -1), 1 - 1 / total)

    def _term_of(self, tally: Tally, volume_share: float) -> Term:
        if not all(len(each.cells) for each in tally.pairs.values()) or not tally.digest.n_halos:
            raise InputError(f"{self.name} has too few haloes to resample, or all in one sub-box")
        observation = self.plan.observation
        observation = replace(observation, volume=volume_share * observation.volume)
        cloud = tally.pairs["trait"].cloud() if self.cloud else None
        return make_sample(tally.digest, cloud, observation).term

    def debiased_masses(self, model: SeenModel) -> Iterator[dict[str, np.ndarray]]:
        plan, debias = self.plan, self._debiaser(model)
        for kept, row_counts in filtered_blocks(plan, pieces_of(plan)):
            observed = plan.scale.log_mass(kept.values["mass"])
            found = observed, np.zeros_like(observed)
            if debias:
                found = debias(observed, second_values(plan, kept).get("trait", 0 * observed))
            # A row that the fit left out keeps its place.
            columns = np.full((2, row_counts.n_rows), np.nan)
            columns[:, slice(None) if kept.indices is None else kept.indices] = found
            yield {"log_mass": columns[0] - model.offset, "log_mass_error": columns[1]}

    def _debiaser(self, model: SeenModel) -> Debiaser | None:
        sample = self.sample
        if not isinstance(sample, ScatteredSample):
            return None
        kernel, ends = sample.kernel, np.array(sample.ends)
        if self.trend and self._fitter:
            listed, traits = self._fitter.observation, self.tally.pairs["trait"].cloud().second
            assert listed.scatter
            kernel = Kernel.covering(listed, listed.scatter, ends, traits)
            return mass_debiaser(kernel, model, ends, traits, self.trend.errors.stretch)
        if self.cloud:
            return mass_debiaser(kernel, model, ends, self.cloud.second, None)
        shared = mass_debiaser(kernel, model, ends, sample.traits, None)
        return lambda masses, _: shared(masses, np.full(len(masses), sample.traits[0]))

    def mean_error(self) -> float | None:
        scatter, cloud = self.plan.observation.scatter, self.cloud
        if scatter and scatter.stretch:
            digest = self.tally.digest
            return float(np.average(scatter.stretch.rms(digest.means), weights=digest.counts))
        if scatter and cloud:
            return np.average(scatter.sigma(cloud.second), weights=cloud.weights)
        return scatter.sigma_range[0] if scatter else None

    def describe(self) -> dict[str, Any]:
        selection, rounding = self.plan.settings.selection, self.plan.observation.rounding
        acts_on = {"acts_on": self._acts_on, "acts_on_assumed": self._selection_is_assumed}
        return describe_catalog(self.plan, self.tally) | {
            "mean_mass_error": self.mean_error(),
            "selection": selection and selection.model_dump(exclude_none=True) | acts_on,
            "mass_error_trend": self._describe_trend(),
            "mass_step": rounding and rounding.step,
            "variance_geometry": self.plan.variance and self.plan.variance.geometry,
        }


def describe_catalog(plan: ReadingPlan, tally: Tally) -> dict[str, Any]:
    row_counts = tally.row_counts
    return {
        "path": plan.name,
        "mass": plan.settings.mass,
        "mass_unit": plan.settings.mass_unit,
        "n_halos": tally.digest.n_halos,
        "n_rows": row_counts.n_rows,
        "rows_left_out": {cause: row_counts.rows[cause] for cause in CAUSES},
        "halos_left_out": {cause: row_counts.halos[cause] for cause in CAUSES},
        "log_mmin": plan.observation.log_mmin,
        "log_mmax": plan.observation.log_mmax,
        "volume": plan.observation.volume,
        "box_size": plan.settings.box_size,
        **asdict(plan.info),
        **({"source": plan.digested_from[0], "digest": True} if plan.digested_from else {}),
    }
