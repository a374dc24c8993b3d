"""Binned counts, for starting the search, judging the fit and plotting. The fit uses none."""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.observation.observation import Observation

_FEWEST_BINS, _MOST_BINS, _USUAL_WIDTH = 10, 36, 0.15
_FEWEST_TIED = 10
# Wider steps than this, in dex, are fitted as bins.
_WIDEST_STEP = 0.009


@dataclass(frozen=True)
class Histogram:
    edges: Floats
    counts: Floats

    @classmethod
    def of(cls, digest: MassDigest, observation: Observation) -> "Histogram":
        """Nearly even bins from the lower limit to just past the heaviest halo."""
        low = digest.lightest - _USUAL_WIDTH
        if observation.rounding:
            low = digest.lightest - observation.rounding.step / 2
        low = max(observation.log_mmin, low)
        span = max(digest.heaviest - low, 0.01)
        n_bins = int(np.clip(round(span / _USUAL_WIDTH), _FEWEST_BINS, _MOST_BINS))
        wanted = low + span / (n_bins - 0.5) * np.arange(1, n_bins + 1)
        # An edge must be one of the digest's, or its cell's haloes could not be shared out.
        cells = digest.scale.cell(np.array([digest.scale.stored(edge) for edge in wanted]))
        starts = digest.scale.edge(cells)
        moved = observation.bin_edges(starts)
        if observation.rounding:
            cells = digest.scale.cell(np.array([digest.scale.stored(edge) for edge in moved]))
        elif not observation.particle_mass:
            moved = _between_steps(digest, cells, moved)
        _, distinct = np.unique(moved, return_index=True)
        distinct = distinct[
            (moved[distinct] > low + 1e-9) & (moved[distinct] < observation.log_mmax - 1e-9)
        ]
        edges, cells = np.r_[low, moved[distinct]], cells[distinct]
        counts = np.bincount(
            np.searchsorted(cells, digest.cells, side="right"), digest.counts, len(edges)
        ).astype(float)
        if counts[-1] == 0:
            return cls(edges, counts[:-1])
        last = wanted[-1] + span / n_bins
        if observation.rounding:
            last = observation.bin_edges(np.array([last + observation.rounding.step / 2]))[0]
        return cls(np.r_[edges, min(observation.log_mmax, last)], counts)

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2


def _between_steps(digest: MassDigest, cells: Integers, edges: Floats) -> Floats:
    """Return the edges at which these cells start, moved to midway where masses come in fine steps.

    Masses that are written with three decimals would otherwise put up to 0.7% too many in a bin.
    """
    above = np.clip(np.searchsorted(digest.cells, cells), 1, len(digest.cells) - 1)
    tied = digest.holds_one_mass(_FEWEST_TIED)
    lower, upper = digest.means[above - 1], digest.means[above]
    stepped = tied[above - 1] & tied[above] & (upper - lower < _WIDEST_STEP)
    stepped &= (digest.cells[above - 1] < cells) & (cells <= digest.cells[above])
    return np.where(stepped, (lower + upper) / 2, edges)
