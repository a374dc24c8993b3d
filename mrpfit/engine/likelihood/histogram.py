"""Binned counts, for starting the search, judging the fit and plotting. The fit uses none."""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation

_FEWEST_BINS, _MOST_BINS, _USUAL_WIDTH = 10, 36, 0.15
# Pearson's statistic follows χ² only in bins that expect a few haloes.
_LEAST_EXPECTED = 5.0


@dataclass(frozen=True)
class Histogram:
    edges: Floats
    counts: Floats

    @classmethod
    def of(cls, digest: MassDigest, observation: Observation) -> "Histogram":
        """Nearly even bins from the lower limit to just past the heaviest halo."""
        low = max(observation.log_mmin, digest.lightest - _USUAL_WIDTH)
        span = max(digest.heaviest - low, 0.01)
        n_bins = int(np.clip(round(span / _USUAL_WIDTH), _FEWEST_BINS, _MOST_BINS))
        wanted = low + span / (n_bins - 0.5) * np.arange(1, n_bins + 1)
        # An edge must be one of the digest's, or its cell's haloes could not be shared out.
        cells = digest.scale.cell(np.array([digest.scale.stored(edge) for edge in wanted]))
        starts = digest.scale.edge(cells)
        moved = observation.bin_edges(starts)
        _, distinct = np.unique(moved, return_index=True)
        distinct = distinct[(moved[distinct] > low) & (moved[distinct] < observation.log_mmax)]
        edges, cells = np.r_[low, moved[distinct]], cells[distinct]
        counts = np.bincount(
            np.searchsorted(cells, digest.cells, side="right"), digest.counts, len(edges)
        ).astype(float)
        if counts[-1] == 0:
            return cls(edges, counts[:-1])
        return cls(np.r_[edges, min(observation.log_mmax, wanted[-1] + span / n_bins)], counts)

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2


def pearson(counts: Floats, expected: Floats) -> tuple[float, int]:
    """χ² and its number of bins, after thin bins are merged from the heavy end down."""
    groups: list[list[float]] = [[0.0, 0.0]]
    for seen, wanted in zip(counts[::-1], expected[::-1], strict=True):
        if groups[-1][1] >= _LEAST_EXPECTED:
            groups.append([0.0, 0.0])
        groups[-1] = [groups[-1][0] + seen, groups[-1][1] + wanted]
    if len(groups) > 1 and groups[-1][1] < _LEAST_EXPECTED:
        seen, wanted = groups.pop()
        groups[-1] = [groups[-1][0] + seen, groups[-1][1] + wanted]
    return sum((seen - wanted) ** 2 / max(wanted, 1e-100) for seen, wanted in groups), len(groups)


# scipy has both of these, but importing it would add a third to the time of a small fit.


def chi2_tail(chi2: float, dof: int) -> float:
    """The chance of a χ² at least this large."""
    if not 0 < chi2 < math.inf:
        return float(chi2 <= 0)
    half, first = chi2 / 2, dof % 2 / 2
    powers = (first + index for index in range(dof // 2))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(1.0, math.erfc(math.sqrt(half)) * (dof % 2) + sum(terms))


def poisson_range(counts: Floats) -> tuple[Floats, Floats]:
    """The 68% range of each mean, to about 1%, by Wilson and Hilferty's approximation."""
    lower, upper = (
        n * (1 - 1 / (9 * n) + sign / (3 * np.sqrt(n))) ** 3
        for n, sign in ((np.maximum(counts, 1), -1), (counts + 1, 1))
    )
    return lower * (counts > 0), upper
