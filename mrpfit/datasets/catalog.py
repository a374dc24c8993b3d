"""A digested catalogue, ready to be fitted, judged, described and plotted."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.datasets.catalog_checks import doubts_about, refuse_unselected, vmax_doubts
from mrpfit.datasets.dataset import Comparison
from mrpfit.datasets.observing.systematics import offset_prior
from mrpfit.datasets.reading.one_pass import Tally, check_masses
from mrpfit.datasets.reading.resolve import Plan
from mrpfit.datasets.reading.row_filter import CAUSES
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.inference.rough_curve import Guide
from mrpfit.engine.likelihood.catalog_terms import Counter, LogDensity, Sample, make_sample
from mrpfit.engine.likelihood.histogram import Histogram, pearson, poisson_range
from mrpfit.engine.likelihood.posterior import Prior
from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.numerics.arrays import LN10
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.engine.observation.vmax import effective_volume
from mrpfit.outputs.plots.mass_function import Series

# Any mass function's rough slope, in ln dn/dlog10 M per dex.
_USUAL_SLOPE = -0.85 * LN10


@dataclass(frozen=True)
class CatalogData:
    """`cloud` holds the haloes' traits, if they differ."""

    plan: Plan
    tally: Tally
    cloud: Cloud | None
    sample: Sample
    histogram: Histogram
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, plan: Plan, tally: Tally) -> "CatalogData":
        check_masses(plan, tally)
        digest, observation, settings = tally.digest, plan.observation, plan.settings
        warnings = [*plan.warnings, *tally.census.warnings]
        cloud = tally.pairs["trait"].cloud() if "trait" in tally.pairs else None
        scatter = observation.scatter
        if cloud and scatter and not scatter.modelled and scatter.sigma(cloud.second).max() < 1e-8:
            cloud, observation = None, replace(observation, scatter=None)
        if settings.selection and "vmax" in tally.pairs:
            on_true = settings.selection.on_true_mass
            found = effective_volume(tally.pairs["vmax"].cloud(), on_true_mass=on_true)
            observation = replace(observation, volume=found.volume, selection=found.selection)
            warnings += vmax_doubts(plan.name, found.inflation)
        if not observation.bounded_below:
            observation = replace(observation, log_mmin=digest.lightest)
            settings = settings.model_copy(update={"log_mmin": digest.lightest})
            warnings.append(
                f"{plan.name}: no log_mmin was given, so the fit starts at the lightest halo "
                f"(log M = {digest.lightest:.4f}); set it to where the catalogue is complete"
            )
        plan = replace(plan, observation=observation, settings=settings)
        refuse_unselected(plan, tally, cloud)
        histogram = Histogram.of(digest, observation)
        warnings += doubts_about(plan, tally, histogram, cloud)
        sample = make_sample(digest, cloud, observation)
        return cls(plan, tally, cloud, sample, histogram, tuple(warnings))

    @property
    def term(self) -> Term:
        return self.sample.term

    @property
    def offset(self) -> Prior | None:
        return offset_prior(self.plan.settings.mass_offset)

    def fluctuation(self, *, halved: bool) -> Fluctuation | None:
        variance, observation = self.plan.variance, self.plan.observation
        if variance is None:
            return None
        masses, spread = self.guide().log_mass, self.mean_error() or 0
        low = max(masses.min() - 0.5, observation.log_mmin) - 2 * spread
        high = min(masses.max() + 0.5, observation.log_mmax + 2 * spread)
        return (variance.halved() if halved else variance).over((low, max(high, low + 0.1)))

    @cached_property
    def _count(self) -> Counter:
        """Expected counts in the histogram's bins, and in the empty range out to each limit."""
        limits = self.plan.observation
        return self.sample.counter(np.r_[limits.log_mmin, self.histogram.edges, limits.log_mmax])

    def guide(self) -> Guide:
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
        return Guide(log_mass, levels, counts)

    def compare(self, log_density: LogDensity) -> Comparison:
        histogram, observation = self.histogram, self.plan.observation
        counts, expected = histogram.counts, self._count(log_density)
        chi2, n_bins = pearson(np.r_[0, counts, 0], expected)
        fullest = np.exp(observation.selection.log_fraction(histogram.centres).max())
        per_dex = 1 / (observation.volume * fullest * np.diff(histogram.edges))
        lower, upper = poisson_range(counts)
        series = Series(
            Path(self.plan.name).name + " (mock)" * bool(self.plan.facts["mock"]),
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
        """What decides the likelihood, for telling whether a stored chain is of these data."""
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
        variance = self.plan.variance and vars(self.plan.variance)
        settings = {"selection": unplaced, "cosmic_variance": variance, "data": data}
        return {key: described[key] for key in named} | settings

    def mean_error(self) -> float | None:
        scatter, cloud = self.plan.observation.scatter, self.cloud
        if scatter and cloud:
            return np.average(scatter.sigma(cloud.second), weights=cloud.weights)
        return scatter.sigma_range[0] if scatter else None

    def describe(self) -> dict[str, Any]:
        selection = self.plan.settings.selection
        acts_on = {
            "acts_on": "true_mass" if selection and selection.on_true_mass else "observed_mass"
        }
        return describe_catalog(self.plan, self.tally) | {
            "mean_mass_error": self.mean_error(),
            "selection": selection and selection.model_dump(exclude_none=True) | acts_on,
        }


def describe_catalog(plan: Plan, tally: Tally) -> dict[str, Any]:
    census = tally.census
    return {
        "path": plan.name,
        "mass": plan.settings.mass,
        "mass_unit": plan.settings.mass_unit,
        "n_halos": tally.digest.n_halos,
        "n_rows": census.n_rows,
        "rows_left_out": {cause: census.rows[cause] for cause in CAUSES},
        "halos_left_out": {cause: census.halos[cause] for cause in CAUSES},
        "log_mmin": plan.observation.log_mmin,
        "log_mmax": plan.observation.log_mmax,
        "volume": plan.observation.volume,
        "box_size": plan.settings.box_size,
        **plan.facts,
    }
