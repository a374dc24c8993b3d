"""Array types and constants that the whole engine uses."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

LN10 = math.log(10)
# Critical density in (Msun/h) / (Mpc/h)^3.
CRITICAL_DENSITY = 2.77536627e11


def weighted_gram(rows: Floats, weights: Floats) -> Floats:
    """Σᵢ weightᵢ rowᵢ rowᵢᵀ."""
    return (rows.T * weights) @ rows


def sums_by(labels: np.ndarray, values: Floats, n_labels: int = 0) -> Floats:
    """Return the sum of the values that have each label, from 0 to at least `n_labels` − 1."""
    return np.bincount(labels, values, n_labels).astype(float)


def densities(ell: Floats) -> Floats:
    """e^ℓ without underflow, which is slow, and whose subnormal numbers slow every product."""
    return np.exp(ell, out=np.zeros_like(ell), where=ell > -300)
