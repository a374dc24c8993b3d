"""The other parameterisations of the MRP (Murray et al. 2018, App. B).

Each function takes (..., 4) values of (log10 H★, α, β, ln A), and returns those of
(log10 μ, ν, δ, ln A).
"""

from collections.abc import Callable

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

NAMES = ("log_mu", "nu", "delta", "ln_a")


def to_ht(theta: Floats) -> Floats:
    """Return the HT parameters: μ = H_T = H★ ((α + 2)/β)^(1/β), ν = α and δ = β.

    H_T is the mass whose logarithmic bin holds the most matter. It does not exist for α ≤ −2, and
    log μ is then NaN.
    """
    log_hs, alpha, beta, ln_a = theta.T
    alpha_plus_2 = np.where(alpha > -2, alpha + 2, np.nan)
    log_ht = log_hs + np.log10(alpha_plus_2 / beta) / beta
    return np.array([log_ht, alpha, beta, ln_a]).T


def to_gg2(theta: Floats) -> Floats:
    """Return the GG2 parameters: μ = H★^−β, ν = α + 1 and δ = β."""
    log_hs, alpha, beta, ln_a = theta.T
    return np.array([-beta * log_hs, alpha + 1, beta, ln_a]).T


def to_gg3(theta: Floats) -> Floats:
    """Return the GG3 parameters: μ = H★, ν = (α + 1)/β and δ = β."""
    log_hs, alpha, beta, ln_a = theta.T
    return np.array([log_hs, (alpha + 1) / beta, beta, ln_a]).T


TRANSFORMS: dict[str, Callable[[Floats], Floats]] = {"HT": to_ht, "GG2": to_gg2, "GG3": to_gg3}
