"""Smooth patterns across a table of counts.

A *pattern* is a shape that ln counts could have beyond the model's, with one value in each cell. A
check either tests whether the counts show it, or leaves its amplitude free, so that a misfit of
that shape is not counted. See docs/checks.md, "Method".
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# No more than this share of the objects, at each end, counts as outermost.
_GREATEST_OUTER_SHARE = 0.25
# Values with a smaller standard deviation than this are all the same, and give no pattern.
_LEAST_SPREAD = 1e-9


def standardised_powers(values: Floats, counts: Floats, *, degree: int, n_outer: float) -> Floats:
    """Return the powers x, x², … of x = (value − mean) / standard deviation, over the objects.

    Parameters
    ----------
    values : (n,) array
        What the pattern depends on, such as log mass, in rising order.
    counts : (n,) array
        The number of objects at each value.
    degree : int
        The highest power.
    n_outer : float
        The values are first clipped to the range that leaves this many objects beyond each end, or
        a quarter of the objects if that is fewer. A test's statistic then does not rest on a few
        outlying objects, and so is nearly normal.

    Returns
    -------
    (n, degree) array
        All zero if there are no objects, or if they have one value.
    """
    cumulative = np.cumsum(counts)
    total = cumulative[-1]
    if not total > 0:
        return np.zeros((len(values), degree))

    n_clipped = min(n_outer, _GREATEST_OUTER_SHARE * total)
    low, high = values[np.searchsorted(cumulative, [n_clipped, total - n_clipped])]
    clipped = np.clip(values, low, high)
    centred = clipped - np.average(clipped, weights=counts)
    spread = np.sqrt(np.average(centred**2, weights=counts))
    if spread < _LEAST_SPREAD:
        return np.zeros((len(values), degree))
    return (centred / spread)[:, None] ** np.arange(1, degree + 1)
