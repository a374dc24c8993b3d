"""Array types, constants and small array operations that the whole engine uses."""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
_Widths = TypeVar("_Widths", float, Floats)

LN10 = math.log(10)
# The critical density today, in (Msun/h) / (Mpc/h)^3.
CRITICAL_DENSITY = 2.77536627e11
# Values that are spread evenly over a range have a variance of its width squared over this.
UNIFORM_PRECISION = 12
# `exp_or_zero` takes e^ℓ as zero for any ℓ that is not above this.
_LEAST_EXPONENT = -300


def weighted_gram(rows: Floats, weights: Floats) -> Floats:
    """Return the (P, P) matrix Σᵢ wᵢ rᵢ rᵢᵀ, for (n, P) rows r and (n,) weights w."""
    return (rows.T * weights) @ rows


def sums_by(labels: np.ndarray, values: Floats, n_labels: int = 0) -> Floats:
    """Return the sum of the values that have each label, from 0 to at least `n_labels` − 1."""
    return np.bincount(labels, values, n_labels).astype(float)


def exp_or_zero(ell: Floats) -> Floats:
    """Return e^ℓ for any natural logarithms ℓ, with zero where ℓ is −300 or less, or is NaN.

    This avoids underflow, which is slow, and whose subnormal numbers slow every later product.
    """
    return np.exp(ell, out=np.zeros_like(ell), where=ell > _LEAST_EXPONENT)


def uniform_variance(width: _Widths) -> _Widths:
    """Return the variance of values that are spread evenly over a range of this width."""
    return width**2 / UNIFORM_PRECISION


def uniform_sigma(width: float) -> float:
    """Return the standard deviation of values that are spread evenly over a range of this width."""
    return width / math.sqrt(UNIFORM_PRECISION)


def finite_or_zero(derivatives: Floats) -> Floats:
    """Return a copy with zero in place of each NaN or infinity."""
    return np.nan_to_num(derivatives, nan=0, posinf=0, neginf=0)
