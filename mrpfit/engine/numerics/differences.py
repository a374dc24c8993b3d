"""First and second derivatives by central differences, from one batch of evaluations."""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

_STEP = 1e-4


def trial_moves(size: int) -> Floats:
    """Return the (B, size) moves, the first of them zero, at which a function is needed."""
    steps = _STEP * np.eye(size)
    pairs = (steps[:, None] + steps).reshape(-1, size)
    return np.vstack([np.zeros(size), steps, -steps, pairs, -pairs])


def derivatives_from(values: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the (size, Q) first and (size, size, Q) second derivatives of Q quantities.

    `values` are theirs after each of the `trial_moves`, as a (B, Q) array.
    """
    changes = np.nan_to_num(values[1:] - values[0], posinf=0, neginf=0)
    up, down, in_pairs = np.split(changes, [size, 2 * size])
    alone = up + down
    together = in_pairs.reshape(2, size, size, -1).sum(axis=0)
    return (up - down) / (2 * _STEP), (together - alone - alone[:, None]) / (2 * _STEP**2)
