"""A digested catalogue, ready to be fitted, judged, described and plotted."""

import hashlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from mrpfit.engine.arrays import LN10, Floats
from mrpfit.engine.binning import Histogram, pearson
from mrpfit.engine.guide import Guide
from mrpfit.engine.samples import ExactSample, LogDensity, Sample
from mrpfit.engine.terms import Term
from mrpfit.jobs.comparison import Comparison
from mrpfit.jobs.plan import Plan
from mrpfit.jobs.reduce import Tally, check_masses
from mrpfit.jobs.screen import CAUSES, INVALID
from mrpfit.outputs.fit_plot import Series

_ONE_SIGMA_TAIL = 0.158655


@dataclass(frozen=True)
class CatalogData:
    plan: Plan
    tally: Tally
    sample: Sample
    histogram: Histogram
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, plan: Plan, tally: Tally) -> "CatalogData":
        check_masses(plan, tally)
        digest = tally.digest
        warnings = [*plan.warnings, *tally.census.warnings]
        if plan.observation.log_mmin == -math.inf:
            plan = replace(
                plan,
                observation=replace(plan.observation, log_mmin=digest.lightest),
                settings=plan.settings.model_copy(update={"log_mmin": digest.lightest}),
            )
            warnings.append(
                f"{plan.name}: no log_mmin was given, so the fit starts at the lightest halo "
                f"(log M = {digest.lightest:.4f}); set it to where the catalogue is complete"
            )
        histogram = Histogram.of(digest, plan.observation)
        warnings += _doubts(plan, tally, histogram)
        return cls(
            plan, tally, ExactSample.of(digest, plan.observation), histogram, tuple(warnings)
        )

    @property
    def term(self) -> Term:
        return self.sample.term

    def guide(self) -> Guide:
        histogram = self.histogram
        # The counts that a mass function of 1 per dex would give.
        exposure = self.sample.expected(np.zeros_like, histogram.edges)
        seen = (histogram.counts > 0) & (exposure > 0)
        counts = histogram.counts[seen]
        return Guide(histogram.centres[seen], np.log(counts / exposure[seen]), counts)

    def compare(self, log_density: LogDensity) -> Comparison:
        histogram, observation = self.histogram, self.plan.observation
        # The empty ranges out to each limit count towards the goodness of fit.
        edges = np.r_[observation.log_mmin, histogram.edges, observation.log_mmax]
        expected = self.sample.expected(log_density, edges)
        chi2, n_bins = pearson(np.r_[0, histogram.counts, 0], expected)
        counts, per_dex = histogram.counts, 1 / (observation.volume * np.diff(histogram.edges))
        lower = special.gammaincinv(np.maximum(counts, 1), _ONE_SIGMA_TAIL) * (counts > 0)
        upper = special.gammaincinv(counts + 1, 1 - _ONE_SIGMA_TAIL)
        label = Path(self.plan.name).name + " (mock)" * bool(self.plan.catalog.mock)
        densities = (values * per_dex for values in (counts, lower, upper, expected[1:-1]))
        bins = {"edges": histogram.edges, "counts": counts, "expected": expected[1:-1]}
        return Comparison(
            chi2,
            n_bins,
            Series(label, histogram.centres, *densities),
            self.describe() | {"n_expected": expected.sum(), "chi2": chi2, "bins": bins},
        )

    def fingerprint(self) -> dict[str, Any]:
        """What decides the likelihood, for telling whether a stored chain is of these data."""
        digest, observation = self.tally.digest, self.plan.observation
        counts = np.r_[digest.cells, digest.counts].astype("<f8")
        data = {
            "counts": hashlib.sha256(counts.tobytes()).hexdigest(),
            "offsets": digest.moments[1].sum(),
            "shift": digest.scale.shift,
        }
        limits = {"log_mmin": observation.log_mmin, "log_mmax": observation.log_mmax}
        return limits | {"volume": observation.volume, "n_halos": digest.n_halos, "data": data}

    def describe(self) -> dict[str, Any]:
        plan, census = self.plan, self.tally.census
        return {
            "path": plan.name,
            "format": plan.catalog.format,
            "mass": plan.settings.mass,
            "mass_unit": plan.settings.mass_unit,
            "n_halos": self.tally.digest.n_halos,
            "n_rows": census.n_rows,
            "rows_left_out": {cause: census.rows[cause] for cause in CAUSES},
            "halos_left_out": {cause: census.halos[cause] for cause in CAUSES},
            "log_mmin": plan.observation.log_mmin,
            "log_mmax": plan.observation.log_mmax,
            "volume": plan.observation.volume,
            "box_size": plan.settings.box_size,
            "particle_mass": plan.settings.particle_mass,
            "redshift": plan.catalog.redshift,
            "h": plan.catalog.h,
            "mock": plan.catalog.mock,
        }


def _doubts(plan: Plan, tally: Tally, histogram: Histogram) -> list[str]:
    """What in the masses themselves suggests that the settings are wrong."""
    doubts = []
    digest, rows, low = tally.digest, tally.census.rows, plan.observation.log_mmin
    invalid = [
        f"{rows[cause]:,} with {cause.replace('_', ' ')}" for cause in INVALID if rows[cause]
    ]
    if invalid:
        doubts.append(f"rows left out: {', '.join(invalid).replace('nan', 'NaN or infinite')}")

    means, tied = digest.means, (digest.spreads < 4e-5) & (digest.counts >= 3)
    stepped = len(means) > 3 and tied[:3].all()
    step = float(means[1] - means[0]) if stepped else 0.0
    per_dex = (histogram.counts / np.diff(histogram.edges))[:2].max()
    # Haloes gained or lost because the limit is not where the catalogue really starts.
    misplaced = (digest.lightest - step / 2 - low) * per_dex
    if digest.lightest - low > step and misplaced > max(15, math.sqrt(digest.n_halos)):
        doubts.append(
            f"the lightest halo (log M = {digest.lightest:.4f}) is well above log_mmin "
            f"({low:.4f}), so the fit is biased; raise log_mmin"
        )
    elif stepped and abs(misplaced) > 0.5 * math.sqrt(digest.n_halos):
        doubts.append(
            f"the lightest masses come in steps of {_particle(means):.3g} ({step:.2g} dex), and "
            "the lower limit is not midway between two, which biases the fit; set "
            "`particle_mass`, or for rounded masses put log_mmin midway"
        )
    return [f"{plan.name}: {doubt}" for doubt in doubts]


def _particle(means: Floats) -> float:
    return float(10 ** means[0] * math.expm1(LN10 * (means[2] - means[0])) / 2)
