"""First and second derivatives by central differences, from one batch of evaluations.

With h the step, eᵢ the unit vector of parameter i, and Δ(v) = f(θ + h v) − f(θ),

    ∂f/∂θᵢ     = [Δ(eᵢ) − Δ(−eᵢ)] / 2h
    ∂²f/∂θᵢ∂θⱼ = [S(eᵢ + eⱼ) − S(eᵢ) − S(eⱼ)] / 2h²,   where S(v) = Δ(v) + Δ(−v).
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, finite_or_zero

# The step h, which is the same for every parameter.
_STEP = 1e-4


def trial_moves(size: int) -> Floats:
    """Return the (B, size) changes of `size` parameters at which a function is needed.

    They are zero, each h eᵢ, each −h eᵢ, each h (eᵢ + eⱼ), and each −h (eᵢ + eⱼ), in that order.
    The pairs run over every i and every j, so B = 1 + 2 size + 2 size².
    """
    singles = _STEP * np.eye(size)
    pairs = (singles[:, None] + singles).reshape(-1, size)
    return np.vstack([np.zeros(size), singles, -singles, pairs, -pairs])


def derivatives_from(values: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the (size, Q) first and the (size, size, Q) second derivatives of Q quantities.

    `values` is a (B, Q) array of the quantities after each of the `trial_moves`. A change that is
    not finite counts as zero.
    """
    changes = finite_or_zero(values[1:] - values[0])
    up, down, of_pairs = np.split(changes, [size, 2 * size])
    single_sums = up + down
    pair_sums = of_pairs.reshape(2, size, size, -1).sum(axis=0)
    gradient = (up - down) / (2 * _STEP)
    hessian = (pair_sums - single_sums - single_sums[:, None]) / (2 * _STEP**2)
    return gradient, hessian
