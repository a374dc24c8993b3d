"""A catalogue's counts in bins of log mass, for starting the search, judging the fit and plotting.

The fit itself uses no bins. The counts come from the *digest*, which holds the haloes in cells
about 0.001 dex wide. A cell's haloes cannot be shared out, so each bin must hold whole cells. Log
masses are log10 of the observed mass, in Msun/h or Msun. For the goodness of fit, see "The best fit
and its errors" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import Floats, Integers, sums_by
from mrpfit.engine.numerics.bins import midpoints
from mrpfit.engine.observation.observation import Observation

# Bins are about this wide in dex, as long as their number stays within these bounds.
_USUAL_WIDTH = 0.15
_FEWEST_BINS = 10
_MOST_BINS = 36
# The bins span at least this many dex.
_LEAST_SPAN = 0.01
# An edge this close to a limit, in dex, is on it.
_ON_THE_LIMIT = 1e-9
# A cell shows that masses come in steps if it holds this many haloes, all of one mass.
_FEWEST_TIED = 10
# In dex. Masses in wider steps than this count as rounded, which `observation.rounding` covers.
_WIDEST_STEP = 0.009


@dataclass(frozen=True)
class Histogram:
    """The (n_bins,) `counts` of haloes between (n_bins + 1,) `edges` of log mass."""

    edges: Floats
    counts: Floats

    @classmethod
    def of(cls, digest: MassDigest, observation: Observation) -> "Histogram":
        """Return nearly even bins that span the haloes, within the mass limits."""
        low = _lowest_edge(digest, observation)
        span = max(digest.heaviest - low, _LEAST_SPAN)
        n_bins = int(np.clip(round(span / _USUAL_WIDTH), _FEWEST_BINS, _MOST_BINS))
        # The heaviest halo is in the middle of the last of these bins.
        wanted: Floats = low + span / (n_bins - 0.5) * np.arange(1, n_bins + 1, dtype=np.float64)
        upper = _usable_edges(digest, observation, wanted, low)

        edges = np.concatenate([[low], upper.log_masses])
        bin_of_cell = np.searchsorted(upper.first_cells, digest.cells, side="right")
        # There is one count more than there are bins: the last is of the haloes above every edge.
        counts = sums_by(bin_of_cell, digest.counts, len(edges))
        if counts[-1] == 0:
            return cls(edges, counts[:-1])

        # Some haloes lie above the last usable edge, so their bin needs an upper edge too.
        last = wanted[-1] + span / n_bins
        if observation.rounding:
            last = observation.bin_edges(np.array([last + observation.rounding.step / 2]))[0]
        return cls(np.append(edges, min(observation.log_mmax, last)), counts)

    @property
    def centres(self) -> Floats:
        return midpoints(self.edges)


class _Edges(NamedTuple):
    """Some edges of bins, and the number of the digest's first cell above each."""

    log_masses: Floats
    first_cells: Integers


def _lowest_edge(digest: MassDigest, observation: Observation) -> float:
    """Return the lower limit, or a log mass a little below the lightest halo if that is higher."""
    margin = observation.rounding.step / 2 if observation.rounding else _USUAL_WIDTH
    return max(observation.log_mmin, digest.lightest - margin)


def _usable_edges(
    digest: MassDigest, observation: Observation, wanted: Floats, low: float
) -> _Edges:
    """Return distinct edges near the `wanted` ones, above `low` and below the upper limit.

    No edge has haloes of one cell on both sides. Where masses are rounded, or are whole numbers of
    particles, `observation.bin_edges` moves it to midway between two of their possible values.
    """
    cells = digest.scale.cell_of_log_mass(wanted)
    edges = observation.bin_edges(digest.scale.edge(cells))
    if observation.rounding:
        cells = digest.scale.cell_of_log_mass(edges)
    elif not observation.particle_mass:
        edges = _between_steps(digest, cells, edges)

    distinct, first_indices = np.unique(edges, return_index=True)
    is_inside = (distinct > low + _ON_THE_LIMIT) & (distinct < observation.log_mmax - _ON_THE_LIMIT)
    return _Edges(distinct[is_inside], cells[first_indices[is_inside]])


def _between_steps(digest: MassDigest, cells: Integers, edges: Floats) -> Floats:
    """Return the edges at which these cells start, moved to midway where masses come in fine steps.

    Masses that are written with three decimals would otherwise put up to 0.7% too many in a bin.
    """
    # These index the occupied cells on either side of each edge.
    above = np.clip(np.searchsorted(digest.cells, cells), 1, len(digest.cells) - 1)
    below = above - 1
    is_between = (digest.cells[below] < cells) & (cells <= digest.cells[above])

    is_tied = digest.holds_one_mass(_FEWEST_TIED)
    mass_below = digest.means[below]
    mass_above = digest.means[above]
    is_step = is_tied[below] & is_tied[above] & (mass_above - mass_below < _WIDEST_STEP)
    return np.where(is_between & is_step, (mass_below + mass_above) / 2, edges)
