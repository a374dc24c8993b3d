"""The other parameterisations of the MRP (App. B), as (log10 μ, ν, δ, ln A)."""

from collections.abc import Callable

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

NAMES = ("log_mu", "nu", "delta", "ln_a")


def to_ht(theta: Floats) -> Floats:
    """μ = H_T, ν = α, δ = β. log μ is NaN for α ≤ −2, where H_T does not exist."""
    log_hs, alpha, beta, ln_a = theta.T
    log_ht = log_hs + np.log10(np.where(alpha > -2, alpha + 2, np.nan) / beta) / beta
    return np.array([log_ht, alpha, beta, ln_a]).T


def to_gg2(theta: Floats) -> Floats:
    """H★ = μ^(−1/δ), α = ν − 1, β = δ."""
    log_hs, alpha, beta, ln_a = theta.T
    return np.array([-beta * log_hs, alpha + 1, beta, ln_a]).T


def to_gg3(theta: Floats) -> Floats:
    """H★ = μ, α = δν − 1, β = δ."""
    log_hs, alpha, beta, ln_a = theta.T
    return np.array([log_hs, (alpha + 1) / beta, beta, ln_a]).T


TRANSFORMS: dict[str, Callable[[Floats], Floats]] = {"HT": to_ht, "GG2": to_gg2, "GG3": to_gg3}
