"""The checks of a catalogue that has masses alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.datasets.checks.checker import Checker, Findings, degrees_in_histogram
from mrpfit.datasets.checks.lightest import lightest_findings, step_among_lightest
from mrpfit.datasets.checks.limit import (
    StatedLimit,
    describe_limit,
    is_wrong,
    limit_warning,
)
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.checks.limit import LimitCounts
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.likelihood.catalog_terms import BinCounter
from mrpfit.engine.numerics.arrays import Floats, sums_by

# In dex above `log_mmin`: the bins that resolve the limit. The histogram's own bins follow.
_NEAR_HEIGHTS = np.array([0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.4])
_NARROWEST_BIN = 0.004


@dataclass(frozen=True)
class BoxChecker(Checker):
    """A catalogue, with the means to count what a model expects of its masses.

    `count_histogram` gives the counts between `histogram_edges`, from limit to limit, and `counter`
    makes such a function for other edges.
    """

    plan: ReadingPlan
    tally: Tally
    histogram_edges: Floats
    count_histogram: BinCounter
    counter: Callable[[Floats], BinCounter]

    def degrees_taken(self) -> float:
        return degrees_in_histogram(*self.fitted.response(self.count_histogram))

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return the check of `log_mmin`, with at most one warning."""
        lightest = lightest_findings(self.plan, self.tally.digest)
        return lightest + self._limit_findings(poor_fit=poor_fit).unless(lightest)

    def _limit_findings(self, *, poor_fit: bool) -> Findings:
        """Return how the counts just above `log_mmin` compare with the fit."""
        log_mmin = self.plan.observation.log_mmin
        # A volume from Vmax is itself measured from these objects.
        if not math.isfinite(log_mmin) or "vmax" in self.tally.pairs:
            return Findings()
        counts = self._near_limit()
        if poor_fit:
            counts = counts.with_flexible_form()
        sigmas = counts.excess_sigmas()
        if sigmas is None:
            return Findings()
        stated = StatedLimit("log_mmin", log_mmin)
        if not is_wrong(sigmas, blur=0):
            return Findings({"limit": describe_limit(stated, counts, sigmas, 0.0)})
        shift = counts.complete_above()
        warning = limit_warning(stated, counts, sigmas, shift).about(f"{self.plan.name}:")
        return Findings({"limit": describe_limit(stated, counts, sigmas, shift)}, (warning,))

    def _near_limit(self) -> LimitCounts:
        observation, digest = self.plan.observation, self.tally.digest
        edges = self._fine_edges()
        seen = sums_by(np.searchsorted(edges[1:-1], digest.means), digest.counts, len(edges) - 1)
        expected, freedom = self.fitted.response(self.counter(edges))
        rounding = 0.0
        if not (observation.rounding or observation.particle_mass):
            rounding = step_among_lightest(digest) / 2
        heights = edges - observation.log_mmin
        return LimitCounts(heights, seen, expected, freedom, resolution=rounding)

    def _fine_edges(self) -> Floats:
        """Return edges from `log_mmin` to past the heaviest object, which split no cell."""
        observation, digest = self.plan.observation, self.tally.digest
        wanted = np.r_[observation.log_mmin + _NEAR_HEIGHTS, digest.lightest]
        cells = digest.scale.cell(np.array([digest.scale.stored(edge) for edge in wanted]))
        near = observation.bin_edges(digest.scale.edge(cells))
        coarse = self.histogram_edges[1:-1]
        inner = np.union1d(near, coarse[coarse > observation.log_mmin + _NEAR_HEIGHTS[-1]])
        inner = inner[(inner > observation.log_mmin + _NARROWEST_BIN) & (inner < coarse[-1])]
        return np.r_[observation.log_mmin, inner, coarse[-1]]
