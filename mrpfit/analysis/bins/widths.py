"""Which stepwise bins are too narrow or too wide for their data, and edges that are neither."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mrpfit.analysis.bins.response import BinResponse, SmoothFit
from mrpfit.analysis.parameters.steps import stepwise_for
from mrpfit.config.fit import MOST_STEPS
from mrpfit.datasets.dataset import Dataset
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.numerics.arrays import Floats

# A bin is too narrow if it has this many objects, and yet this fractional error (0.15 dex)...
_ENOUGH_OBJECTS = 5.0
_LARGE_ERROR = 0.35
# ...which is this many times its Poisson error. Bins 2σ wide have 2.1 times, for mass errors of σ,
# and bins 1.5σ wide have 4 times.
_INFLATED = 3.3
_SLIVER = 0.45  # as a share of a neighbour's width
# A free radial density inflates errors too, but moves neighbouring bins together.
_TRADE_OFF = -0.3

# In σ. A bin with more bias than this is too wide.
_MOST_BIAS = 1.8

# Advised edges stay this far within the limits on narrowness, since a refit differs a little.
_MARGIN = 0.85
# In σ. A search for less bias ends at the first, and fails if it cannot get under the second.
_SMALL_BIAS = 1.0
_MOST_ADVISED_BIAS = 1.3
_WIDENING = 1.1
_MOST_HALVINGS = 3
_MORE_BINS = (1.25, 1.5, 2.0, 3.0)
_LEAST_WIDTH = 0.02
_DECIMALS = 4
# A bin with a smaller count than this may hold no data at all.
_HARDLY_SEEN = 0.5
# A bin's variance over its Poisson variance, at the widths that are advised under mass errors.
_USUAL_EXCESS_VARIANCE = 4.0


def too_narrow(response: BinResponse, margin: float = 1.0) -> np.ndarray:
    """Return which bins are noise. A `margin` below one adds those that nearly are."""
    inflated = response.inflation > margin * _INFLATED
    inflated &= response.counts > margin * _ENOUGH_OBJECTS
    widths = np.diff(response.edges)
    is_sliver = widths < _SLIVER * _larger_neighbour(widths)
    # The last bin on a steep cut-off is swamped by scatter from below at any width. That alone
    # shows nothing, so a neighbour must be inflated too, or else be much wider.
    return (
        inflated
        & ((_larger_neighbour(inflated) > 0) | is_sliver)
        & (response.errors > margin * _LARGE_ERROR)
        & (response.trade_off < margin * _TRADE_OFF)
    )


def _larger_neighbour(values: np.ndarray) -> np.ndarray:
    """Return the larger of the values on either side of each bin."""
    return np.maximum(np.r_[0, values[:-1]], np.r_[values[1:], 0])


def too_wide(response: BinResponse) -> np.ndarray:
    """Return which bins depend on the shape that is assumed within them."""
    return np.abs(response.bias) > _MOST_BIAS


@dataclass(frozen=True)
class EdgeSearch:
    """Tries other edges, between the same outer limits, in place of those that were `fitted`."""

    datasets: Sequence[Dataset]
    rough: RoughCurve
    smooth: SmoothFit
    fitted: BinResponse

    def wider(self) -> Floats | None:
        """Return edges for bins that were too narrow, or None if no width works."""
        for edges in _merged_edges(self.fitted.edges):
            merged = self._response(edges)
            if too_narrow(merged, _MARGIN).any():
                continue
            if (unbiased := self._least_biased(merged)) is not None:
                return unbiased
            if merged.largest_bias <= _MOST_BIAS:
                return edges
        return None

    def narrower(self) -> Floats | None:
        """Return edges for bins that were too wide, or None if no width works."""
        return self._least_biased(self.fitted)

    def _least_biased(self, start: BinResponse) -> Floats | None:
        """Return these edges, or else closer ones, if their bias is small enough to advise."""
        best = start
        if start.largest_bias > _SMALL_BIAS:
            for trial in chain(self._halvings(start), self._even_divisions(start)):
                if self._is_measurable(trial) and trial.largest_bias < best.largest_bias:
                    best = trial
                if best.largest_bias < _SMALL_BIAS:
                    break
        return best.edges if best.largest_bias < _MOST_ADVISED_BIAS else None

    def _halvings(self, response: BinResponse) -> Iterator[BinResponse]:
        """Yield the outcome of halving only the biased bins, again and again."""
        for _ in range(_MOST_HALVINGS):
            edges = response.edges
            centres = ((edges[1:] + edges[:-1]) / 2).round(_DECIMALS)
            biased = np.abs(response.bias) > _SMALL_BIAS
            response = self._response(np.union1d(edges, centres[biased]))
            yield response
            if not self._is_measurable(response):
                return

    def _even_divisions(self, response: BinResponse) -> Iterator[BinResponse]:
        """Yield the outcome of ever more bins of one width."""
        low, high = response.edges[[0, -1]]
        for n_bins in sorted({math.ceil(more * len(response.counts)) for more in _MORE_BINS}):
            inner = np.linspace(low, high, n_bins + 1)[1:-1].round(_DECIMALS)
            divided = self._response(np.r_[low, inner, high])
            yield divided
            if too_narrow(divided, _MARGIN).any():
                return

    def _is_measurable(self, trial: BinResponse) -> bool:
        """Return whether a fit would take these bins, and could determine them."""
        if len(trial.counts) > MOST_STEPS or np.diff(trial.edges).min() < _LEAST_WIDTH:
            return False
        if self._n_unseen(trial) > self._n_unseen(self.fitted):
            return False
        return not too_narrow(trial, _MARGIN).any()

    def _n_unseen(self, response: BinResponse) -> int:
        """Return how many bins hold no data. Past the heaviest object, an upper limit serves."""
        unseen = response.counts < _HARDLY_SEEN
        unseen |= response.edges[1:] < self.rough.log_mass.min()
        if any(dataset.n_halos for dataset in self.datasets):
            unseen &= response.edges[1:] < self.rough.log_mass.max()
        return int(unseen.sum())

    def _response(self, edges: Floats) -> BinResponse:
        """Return what these edges would give, with the slopes that a fit would take for them."""
        pilots = [self.rough]
        if any(dataset.blurred for dataset in self.datasets):
            pilots.append(self._pilot(edges))
        return self.smooth.response(stepwise_for(edges, pilots))

    def _pilot(self, edges: Floats) -> RoughCurve:
        """Return a stand-in for a first fit of these bins, from which the top bins take slopes."""
        centres = (edges[1:] + edges[:-1]) / 2
        above = np.r_[self.fitted.counts[::-1].cumsum()[::-1], 0]
        counts = -np.diff(np.expm1(np.interp(edges, self.fitted.edges, np.log1p(above))))
        weights = np.maximum(counts, 0) / _USUAL_EXCESS_VARIANCE
        return RoughCurve(centres, self.smooth.ln_density(centres), weights)


def _merged_edges(edges: Floats) -> Iterator[Floats]:
    """Yield ever fewer of the edges, down to two bins.

    No new edge is made, so they still suit any table's rows, rounded masses or whole particles.
    """
    previous = edges
    least_width = np.diff(edges).min()
    while True:
        least_width *= _WIDENING
        kept = [edges[0]]
        for edge in edges[1:-1]:
            if min(edge - kept[-1], edges[-1] - edge) >= least_width:
                kept.append(edge)
        merged = np.r_[kept, edges[-1]]
        if len(merged) < 3:
            return
        if not np.array_equal(merged, previous):
            yield merged
        previous = merged
