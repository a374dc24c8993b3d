"""Which stepwise bins are too narrow or too wide for their data, and edges that are neither.

A *stepwise* model fits the mean dn/dlog10 M in each bin. Within a bin it is a power law, whose
slope is taken beforehand from *pilots*: rough estimates of the mass function from the same data.

Bins are *too narrow* if mass errors mix them so much that their values are noise. They are *too
wide* if the power laws that are assumed within and beyond them bias their values. Both are judged
from a `BinResponse`, which says what the bins would give if a smooth curve through the same data
were the truth (docs/methods.md, "The width of the bins"). A bin's *count* is the number of observed
objects whose true mass that curve puts in the bin. Edges and widths are in log10 M, and a bin's
bias is in units of its error, σ.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mrpfit.analysis.bins.response import BinResponse, SmoothFit
from mrpfit.analysis.parameters.step_slopes import stepwise_for
from mrpfit.config.model import MOST_STEPS
from mrpfit.datasets.dataset import Dataset
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.numerics.arrays import Floats

# A bin is too narrow if it has this many objects, and yet this fractional error (0.15 dex)...
_ENOUGH_OBJECTS = 5.0
_LARGE_ERROR = 0.35
# ...which is this many times its Poisson error. That ratio is 2.1 for bins twice as wide as the
# mass error, and 4 for bins 1.5 times as wide.
_LARGE_INFLATION = 3.3
# Its correlation with a neighbour must also be below this. Letting a light cone's density vary with
# distance (`radial_density: free`) inflates errors too, but moves neighbouring bins together.
_TRADE_OFF = -0.3
# A bin under this share of a neighbour's width can be too narrow though no neighbour is inflated.
_SLIVER = 0.45

_MOST_BIAS = 1.8  # in σ: a bin with more bias than this is too wide

# Advised edges stay this far within the limits on narrowness, since a refit differs a little.
_MARGIN = 0.85
# In σ. A search for less bias ends at the first, and fails if it cannot get under the second.
_SMALL_BIAS = 1.0
_MOST_ADVISED_BIAS = 1.3
_WIDENING = 1.1  # the factor by which the least width grows, in the search for wider bins
_MOST_HALVINGS = 3  # how often biased bins are halved, in the search for narrower ones
_BIN_MULTIPLES = (1.25, 1.5, 2.0, 3.0)  # even bins are then tried, at these times as many
_LEAST_WIDTH = 0.02  # of an advised bin, in dex
_EDGE_DECIMALS = 4  # new edges are rounded to this many
_HARDLY_SEEN = 0.5  # a bin with a smaller count than this may hold no data at all
# A bin's variance over its Poisson variance, at the widths that are advised under mass errors.
_USUAL_EXCESS_VARIANCE = 4.0


def too_narrow(response: BinResponse, margin: float = 1.0) -> np.ndarray:
    """Return whether each bin is noise. A `margin` below one adds those that nearly are."""
    has_enough_objects = response.counts > margin * _ENOUGH_OBJECTS
    is_inflated = has_enough_objects & (response.inflation > margin * _LARGE_INFLATION)
    has_large_error = response.errors > margin * _LARGE_ERROR
    trades_off = response.trade_off < margin * _TRADE_OFF

    # The last bin on a steep cut-off is swamped by scatter from below at any width. That alone
    # shows nothing, so a neighbour must be inflated too, or else be much wider.
    has_inflated_neighbour = _larger_neighbour(is_inflated)
    widths = np.diff(response.edges)
    is_sliver = widths < _SLIVER * _larger_neighbour(widths)
    return is_inflated & has_large_error & trades_off & (has_inflated_neighbour | is_sliver)


def _larger_neighbour(values: np.ndarray) -> np.ndarray:
    """Return the larger of the values on either side of each bin, with 0 or False past the ends."""
    padded = np.pad(values, 1)
    return np.maximum(padded[:-2], padded[2:])


def too_wide(response: BinResponse) -> np.ndarray:
    """Return whether each bin depends on the shape that is assumed within it."""
    return np.abs(response.bias) > _MOST_BIAS


@dataclass(frozen=True)
class EdgeSearch:
    """A search for better edges than those that were fitted, between the same outer limits.

    Attributes
    ----------
    datasets : sequence of Dataset
    rough : RoughCurve
        Quick estimates of ln dn/dlog10 M from those data, from which bins take their slopes.
    smooth : SmoothFit
        The smooth curve through the data.
    fitted : BinResponse
        The response of the bins that were fitted.
    """

    datasets: Sequence[Dataset]
    rough: RoughCurve
    smooth: SmoothFit
    fitted: BinResponse

    def wider(self) -> Floats | None:
        """Return edges in place of bins that were too narrow, or None if no width works."""
        for edges in _merged_edges(self.fitted.edges):
            merged = self._response(edges)
            if too_narrow(merged, _MARGIN).any():
                continue
            unbiased_edges = self._least_biased(merged)
            if unbiased_edges is not None:
                return unbiased_edges
            if merged.largest_bias <= _MOST_BIAS:
                return edges
        return None

    def narrower(self) -> Floats | None:
        """Return edges in place of bins that were too wide, or None if no width works."""
        return self._least_biased(self.fitted)

    def _least_biased(self, start: BinResponse) -> Floats | None:
        """Return the least biased edges that are found, or None if even those are too biased.

        They are the edges of `start`, or those of narrower bins between the same outer limits.
        """
        best = start
        if start.largest_bias > _SMALL_BIAS:
            for trial in chain(self._halvings(start), self._even_divisions(start)):
                if self._is_measurable(trial) and trial.largest_bias < best.largest_bias:
                    best = trial
                if best.largest_bias < _SMALL_BIAS:
                    break
        return best.edges if best.largest_bias < _MOST_ADVISED_BIAS else None

    def _halvings(self, start: BinResponse) -> Iterator[BinResponse]:
        """Yield the outcome of halving only the biased bins, again and again."""
        response = start
        for _ in range(_MOST_HALVINGS):
            edges = response.edges
            centres = ((edges[1:] + edges[:-1]) / 2).round(_EDGE_DECIMALS)
            is_biased = np.abs(response.bias) > _SMALL_BIAS
            response = self._response(np.union1d(edges, centres[is_biased]))
            yield response
            if not self._is_measurable(response):
                return

    def _even_divisions(self, start: BinResponse) -> Iterator[BinResponse]:
        """Yield the outcome of ever more bins of one width, until they are too narrow."""
        low = start.edges[0]
        high = start.edges[-1]
        bin_counts = {math.ceil(multiple * len(start.counts)) for multiple in _BIN_MULTIPLES}
        for n_bins in sorted(bin_counts):
            inner_edges = np.linspace(low, high, n_bins + 1)[1:-1].round(_EDGE_DECIMALS)
            response = self._response(np.concatenate([[low], inner_edges, [high]]))
            yield response
            if too_narrow(response, _MARGIN).any():
                return

    def _is_measurable(self, trial: BinResponse) -> bool:
        """Return whether a fit would take these bins, and could determine them."""
        if len(trial.counts) > MOST_STEPS or np.diff(trial.edges).min() < _LEAST_WIDTH:
            return False
        if self._n_unseen(trial) > self._n_unseen(self.fitted):
            return False
        return not too_narrow(trial, _MARGIN).any()

    def _n_unseen(self, response: BinResponse) -> int:
        """Return how many bins hold no data.

        They expect hardly any objects, or end below the lightest point of the rough curve. If any
        data set is a catalogue, the bins that end at or above the curve's heaviest point do not
        count, since a fit gives them upper limits.
        """
        upper_edges = response.edges[1:]
        is_unseen = (response.counts < _HARDLY_SEEN) | (upper_edges < self.rough.log_mass.min())
        if any(dataset.n_halos for dataset in self.datasets):
            is_unseen &= upper_edges < self.rough.log_mass.max()
        return int(is_unseen.sum())

    def _response(self, edges: Floats) -> BinResponse:
        """Return what these edges would give, with the slopes that a fit would take for them."""
        pilots = [self.rough]
        if any(dataset.has_blurring_errors for dataset in self.datasets):
            pilots.append(self._pilot(edges))
        return self.smooth.response(stepwise_for(edges, pilots))

    def _pilot(self, edges: Floats) -> RoughCurve:
        """Return a stand-in for a first fit of these bins, from which the top bins take slopes.

        It is the smooth curve at their centres. Each weight is the inverse variance of ln density
        that the bin's count would give under mass errors.
        """
        centres = (edges[1:] + edges[:-1]) / 2
        weights = np.maximum(self._counts_between(edges), 0) / _USUAL_EXCESS_VARIANCE
        return RoughCurve(centres, self.smooth.ln_density(centres), weights)

    def _counts_between(self, edges: Floats) -> Floats:
        """Return the objects in new bins, by interpolating ln[1 + N(>M)] of the fitted bins."""
        above_fitted_edges = np.append(self.fitted.counts[::-1].cumsum()[::-1], 0)
        above_edges = np.expm1(np.interp(edges, self.fitted.edges, np.log1p(above_fitted_edges)))
        return -np.diff(above_edges)


def _merged_edges(edges: Floats) -> Iterator[Floats]:
    """Yield ever fewer of the edges, down to two bins.

    No new edge is made, so they still suit any table's rows, rounded masses or whole particles.
    """
    previous = edges
    least_width = np.diff(edges).min()
    while True:
        least_width *= _WIDENING
        merged = _edges_apart(edges, least_width)
        n_bins = len(merged) - 1
        if n_bins < 2:
            return
        if not np.array_equal(merged, previous):
            yield merged
        previous = merged


def _edges_apart(edges: Floats, least_width: float) -> Floats:
    """Return a subset of the edges, with the outer two, that makes no bin under `least_width`.

    The inner edges are kept or dropped in turn, from the lowest mass up.
    """
    kept = [edges[0]]
    for edge in edges[1:-1]:
        if min(edge - kept[-1], edges[-1] - edge) >= least_width:
            kept.append(edge)
    return np.array([*kept, edges[-1]])
