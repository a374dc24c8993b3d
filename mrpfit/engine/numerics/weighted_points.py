"""Bins, means and quantiles of weighted points. Every array of the points is (n_points,)."""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.counting import merged_labels


def mass_bins(log_mass: Floats, weights: Floats, width: float, least_weight: float) -> Integers:
    """Return the number of each point's bin of log mass, counting from 0 at the lightest.

    Parameters
    ----------
    log_mass, weights : (n_points,) arrays
        Each point's log10 mass, and the number of objects that it stands for.
    width : float
        The width of the bins in dex, before any are merged.
    least_weight : float
        Neighbours are merged, from the lightest up, until each bin holds this many objects. Any
        remainder joins the last.
    """
    even_bins = ((log_mass - log_mass.min()) / width).astype(int)
    totals = np.bincount(even_bins, weights).astype(float)
    return merged_labels(totals, least_weight)[even_bins]


def bin_means(bins: Integers, values: Floats, weights: Floats) -> Floats:
    """Return the (n_bins,) weighted mean of the values in each bin. No bin may be empty."""
    return np.bincount(bins, weights * values) / np.bincount(bins, weights)


def weighted_quantiles(values: Floats, weights: Floats, shares: Floats | float) -> Floats:
    """Return the values below which these shares of the weight lie, in the shape of `shares`."""
    order = np.argsort(values)
    cumulative = weights[order].cumsum() / weights.sum()
    return np.asarray(np.interp(shares, cumulative, values[order]))
