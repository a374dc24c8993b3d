"""How closely the objects of a light cone approach its stated bounds.

A cone's catalogue is reduced to a *digest*, which keeps moments in cells of mass and distance. A
cell is 1/8 deep in ln distance, over which a flux limit rises by 0.1 dex. That serves the
likelihood, which is smooth, but it hides a gap between a stated bound and the first objects. So the
pass over a catalogue also keeps the ends of the distances, and a fine histogram of *height*: an
object's log10 mass less the limit at its distance, in dex. The *limit* is the higher of `log_mmin`
and the cone's own limit on mass.

The checks `range` and `limit` use these. See "What is checked" in docs/checks.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

_BINS_PER_DEX = 400
# The histogram reaches this many dex above the limit, and as far below it.
_GREATEST_HEIGHT = 2
_BINS_PER_SIDE = _GREATEST_HEIGHT * _BINS_PER_DEX
HEIGHT_EDGES = np.arange(-_BINS_PER_SIDE, _BINS_PER_SIDE + 1) / _BINS_PER_DEX


@dataclass(frozen=True)
class Margins:
    """The ends of a cone's distances, and its counts against height. Margins add.

    Attributes
    ----------
    nearest, furthest : float
        The ln comoving distances of the nearest and the furthest object, in Mpc/h or Mpc.
    height_counts : (len(HEIGHT_EDGES) − 1,) array or None
        The counts between `HEIGHT_EDGES`; the two outer bins hold all that lie beyond. None if
        there is no limit, or if the objects were cut again after they were counted.
    log_mmin : float
        The `log_mmin` that went into the limit when the heights were counted. The fit's may differ.
    distance_step : float
        The step to which the catalogue's distances or redshifts are rounded, in that column's
        unit. It is zero if they are not rounded.
    """

    nearest: float = math.inf
    furthest: float = -math.inf
    height_counts: Floats | None = None
    log_mmin: float = -math.inf
    distance_step: float = 0.0

    def __add__(self, other: "Margins") -> "Margins":
        heights = None
        if self.height_counts is not None and other.height_counts is not None:
            heights = self.height_counts + other.height_counts
        return Margins(
            nearest=min(self.nearest, other.nearest),
            furthest=max(self.furthest, other.furthest),
            height_counts=heights,
            log_mmin=self.log_mmin,
            distance_step=max(self.distance_step, other.distance_step),
        )


def count_heights(heights: Floats, weights: Floats | None) -> Floats:
    """Return the number of objects in each bin between `HEIGHT_EDGES`.

    `weights` says how many objects have each of the `heights`, and None means one. The two outer
    bins take all that lie beyond them.
    """
    n_bins = len(HEIGHT_EDGES) - 1
    bin_numbers = heights * _BINS_PER_DEX
    bin_numbers += _BINS_PER_SIDE
    np.clip(bin_numbers, 0, n_bins - 1, out=bin_numbers)
    return np.bincount(bin_numbers.astype(np.intp), weights, n_bins).astype(float)
