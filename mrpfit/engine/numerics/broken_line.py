"""Broken lines: functions that are linear between *knots*, and constant beyond the outer two.

Such a line is linear in its values at the knots, so it can be fitted by linear least squares.
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, weighted_gram


def line_basis(knots: Floats, x: Floats) -> Floats:
    """Return the (n, n_knots) matrix that turns a line's values at its knots into those at x."""
    return np.array([np.interp(x, knots, unit) for unit in np.eye(len(knots))]).T


def slope_matrix(knots: Floats) -> Floats:
    """Return the (n_knots − 1, n_knots) matrix from a line's values at its knots to its slopes."""
    return np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]


def curvature_penalty(knots: Floats) -> Floats:
    """Return the (n_knots, n_knots) matrix C that measures how far a line is from straight.

    For the values y at the knots, yᵀ C y = Σ (change of slope)² / (distance between the middles of
    the two segments).
    """
    slope_changes = np.diff(slope_matrix(knots), axis=0)
    return weighted_gram(slope_changes, 2 / (knots[2:] - knots[:-2]))
