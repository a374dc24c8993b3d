"""Binned counts, for starting the search, judging the fit and plotting. The fit uses none."""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation

_FEWEST_BINS, _MOST_BINS, _USUAL_WIDTH = 10, 36, 0.15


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


# scipy has both of these, but importing it would add a third to the time of a small fit.
