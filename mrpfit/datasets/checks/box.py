"""The checks of a catalogue's masses alone: whether it is complete down to `log_mmin`.

The counts are compared with the best fit in bins of *height*, which is log mass above `log_mmin`,
in dex. See `limit` in docs/checks.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.datasets.checks.checker import Checker, Findings, degrees_in_histogram
from mrpfit.datasets.checks.lightest import lightest_findings, step_among_lightest
from mrpfit.datasets.checks.limit import StatedLimit, describe_limit, limit_fails, limit_warning
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.checks.limit import LimitCounts
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.likelihood.catalog_terms import BinCounter
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.numerics.arrays import Floats, sums_by

# The heights that bound the bins which resolve the limit. The histogram's own bins follow.
_NEAR_HEIGHTS = np.array([0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.4])
# In dex: the first bin is wider than this.
_NARROWEST_FIRST_BIN = 0.004


@dataclass(frozen=True)
class BoxChecker(Checker):
    """A catalogue, with the means to count what a model expects of its masses.

    Attributes
    ----------
    fitted : FittedModel
        The best fit. Its `predict` gives (B,) expected counts μ, and the (B, P) Jacobian of ln μ
        along the P independent directions of the fit's covariance, each 1σ long.
    plan, tally
        The catalogue's settings, and its *digests*, which hold its objects as sums in small cells.
    histogram : Histogram
        The bins of observed log mass in which its χ² is taken.
    count_histogram : callable
        It takes a model to the expected counts in those bins, with one more bin at each end that
        reaches to the mass limit.
    counter : callable
        It takes any edges of log mass to a function that gives the expected counts between them.
    """

    plan: ReadingPlan
    tally: Tally
    histogram: Histogram
    count_histogram: BinCounter
    counter: Callable[[Floats], BinCounter]

    def degrees_taken(self) -> float:
        """Return how many degrees of freedom the fit takes from the histogram's χ²."""
        expected, jacobian = self.fitted.predict(self.count_histogram)
        return degrees_in_histogram(expected, jacobian)

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return the check of `log_mmin`, with at most one warning.

        The lightest masses may show a wrong limit by themselves, as by a gap above it. That warning
        then takes the place of any from the comparison with the fit. Under a `poor_fit`, the
        comparison allows for a smooth misfit of the mass function's form.
        """
        lightest = lightest_findings(self.plan, self.tally.digest, self.histogram)
        return lightest + self._limit_findings(poor_fit=poor_fit).deferring_to(lightest)

    def _limit_findings(self, *, poor_fit: bool) -> Findings:
        """Return how the counts just above `log_mmin` compare with the fit."""
        log_mmin = self.plan.observation.log_mmin
        # A volume from Vmax is itself measured from these objects.
        has_vmax = "vmax" in self.tally.pairs
        if not math.isfinite(log_mmin) or has_vmax:
            return Findings()
        counts = self._counts_by_height()
        if poor_fit:
            counts = counts.with_flexible_form()
        # This is the excess of objects at the limit, in σ. It is negative for a deficit.
        sigmas = counts.excess_sigmas()
        if sigmas is None:
            return Findings()

        stated = StatedLimit("log_mmin", log_mmin)
        # The limit is sharp, so only a deficit fails. `shift` is how far in dex it must then rise.
        if not limit_fails(sigmas, blur=0):
            return Findings({"limit": describe_limit(stated, counts, sigmas, shift=0.0)})
        complete_height = counts.complete_above()
        warning = limit_warning(stated, counts, sigmas, complete_height).about(f"{self.plan.name}:")
        entry = describe_limit(stated, counts, sigmas, shift=complete_height)
        return Findings({"limit": entry}, (warning,))

    def _counts_by_height(self) -> LimitCounts:
        """Return the seen and expected counts, in bins that are narrow near `log_mmin`."""
        observation = self.plan.observation
        digest = self.tally.digest
        edges = self._fine_edges()
        cell_bins = np.searchsorted(edges[1:-1], digest.means)
        seen = sums_by(cell_bins, digest.counts, len(edges) - 1)
        expected, jacobian = self.fitted.predict(self.counter(edges))

        # Masses come in steps if they are rounded or are whole particles. If the fit does not know
        # of that, the limit is in doubt by half a step, in dex, which adds to the test's noise.
        steps_are_known = observation.rounding or observation.particle_mass
        resolution = 0.0 if steps_are_known else step_among_lightest(digest) / 2
        heights = edges - observation.log_mmin
        return LimitCounts(heights, seen, expected, jacobian, resolution=resolution)

    def _fine_edges(self) -> Floats:
        """Return log masses from `log_mmin` to past the heaviest object.

        None of them splits a cell of the digest, so the seen counts between them are exact.
        """
        observation = self.plan.observation
        log_mmin = observation.log_mmin
        scale = self.tally.digest.scale
        log_mass_of_lightest = self.tally.digest.lightest

        # An edge just below the lightest object leaves any gap above the limit in bins of its own.
        wanted = np.append(log_mmin + _NEAR_HEIGHTS, log_mass_of_lightest)
        cell_edges_below = scale.edge(scale.cell_of_log_mass(wanted))
        # Where masses are rounded or are whole particles, each edge moves to midway between two.
        near_limit = observation.bin_edges(cell_edges_below)

        coarse = self.histogram.edges
        top = coarse[-1]
        candidates = np.union1d(near_limit, coarse[coarse > log_mmin + _NEAR_HEIGHTS[-1]])
        inner = candidates[(candidates > log_mmin + _NARROWEST_FIRST_BIN) & (candidates < top)]
        return np.concatenate([[log_mmin], inner, [top]])
