"""Log likelihoods of data, as functions of ℓ = ln dn/dlog10 M at fixed log masses.

A term knows nothing of the form or its parameters; `posterior` applies the chain rule.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrpfit.engine.arrays import Floats


class Term(Protocol):
    @property
    def points(self) -> Floats:
        """The (K,) log masses at which ℓ is needed."""

    def value(self, ell: Floats) -> Floats:
        """ln L for each row of (B, K) values of ℓ."""

    def gradient(self, ell: Floats) -> Floats:
        """∂ln L/∂ℓ, (B, K)."""

    def curvature(self, ell: Floats, jacobian: Floats) -> Floats:
        """Jᵀ (∂²ln L/∂ℓ²) J for (K,) values of ℓ and a (K, P) Jacobian."""


def weighted_gram(rows: Floats, weights: Floats) -> Floats:
    """Σᵢ weightᵢ rowᵢ rowᵢᵀ."""
    return (rows.T * weights) @ rows


@dataclass(frozen=True)
class ExactTerm:
    """Haloes of known mass (§3): ln L = Σ counts · ℓ − Σ exposure · e^ℓ + constant.

    `counts` are the digest's weights on the points, and `exposure` is volume times quadrature
    weight, so that the second sum is the expected number of haloes.
    """

    points: Floats
    counts: Floats
    exposure: Floats
    constant: float = 0.0

    def value(self, ell: Floats) -> Floats:
        return ell @ self.counts - np.exp(ell) @ self.exposure + self.constant

    def gradient(self, ell: Floats) -> Floats:
        return self.counts - np.exp(ell) * self.exposure

    def curvature(self, ell: Floats, jacobian: Floats) -> Floats:
        return -weighted_gram(jacobian, np.exp(ell) * self.exposure)
