"""Small operations on bins and their counts."""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers


def midpoints(edges: Floats) -> Floats:
    """Return the (B,) centres of the bins between (B + 1,) edges."""
    return (edges[:-1] + edges[1:]) / 2


def counts_below_edges(counts: Floats) -> Floats:
    """Return the (B + 1,) total below each edge of B bins. The first total is zero."""
    return np.concatenate([[0.0], np.cumsum(counts)])


def run_starts(labels: Integers) -> Integers:
    """Return the index at which each run of equal labels starts. No label may be negative."""
    return np.flatnonzero(np.diff(labels, prepend=-1))


def membership_matrix(labels: Integers) -> Floats:
    """Return the (n_labels, n) matrix that sums n values by their labels, which count from 0."""
    return (np.arange(labels.max() + 1)[:, None] == labels).astype(float)


def fractional_changes(changes: Floats, counts: Floats) -> Floats:
    """Return `changes` divided by `counts`, or zero wherever the count is zero.

    `counts` has any shape (...). `changes` and the result are (..., Q), with Q for each count.
    """
    return changes / np.where(counts != 0, counts, np.inf)[..., None]
