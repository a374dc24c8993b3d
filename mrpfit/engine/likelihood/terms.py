"""Log likelihoods of data, as functions of ℓ = ln dn/dlog10 M at fixed log masses.

A term knows nothing of the form or its parameters; `posterior` applies the chain rule.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrpfit.engine.numerics.arrays import Floats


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
        return ell @ self.counts - densities(ell) @ self.exposure + self.constant

    def gradient(self, ell: Floats) -> Floats:
        return self.counts - np.exp(ell) * self.exposure

    def curvature(self, ell: Floats, jacobian: Floats) -> Floats:
        return -weighted_gram(jacobian, np.exp(ell) * self.exposure)


@dataclass(frozen=True)
class ScatteredTerm:
    """Haloes with mass errors: ln L = Σ wⱼ ln nⱼ − Σ cₛ ln Eₛ + N ln Λ − Λ + constant.

    nⱼ = `rows` · e^ℓ is the density of observed haloes at node j, whose weight is wⱼ.
    Eₛ = `exposures` · e^ℓ is the expected count if all haloes had the error of class s, which
    holds cₛ of the N haloes, and Λ is the harmonic mean of the Eₛ. With one class this is §3.
    """

    points: Floats
    rows: Floats
    weights: Floats
    exposures: Floats
    class_counts: Floats
    constant: float = 0.0

    def value(self, ell: Floats) -> Floats:
        density, total = densities(ell), self.class_counts.sum()
        expected = density @ self.exposures.T
        mean = total / ((1 / expected) @ self.class_counts)
        counted = total * np.log(mean) - mean - np.log(expected) @ self.class_counts
        return np.log(density @ self.rows.T) @ self.weights + counted + self.constant

    def gradient(self, ell: Floats) -> Floats:
        counts, exposure = self._debiased(densities(ell))
        return counts - exposure * densities(ell)

    def curvature(self, ell: Floats, jacobian: Floats) -> Floats:
        density, total = densities(ell), self.class_counts.sum()
        moved = density[:, None] * jacobian
        scores = self.rows @ moved / (self.rows @ density)[:, None]
        expected, mean, leverage = self._harmonic(density)
        changes, excess = self.exposures @ moved, total / mean - 1
        along = leverage @ changes
        return (
            weighted_gram(jacobian, self.gradient(ell))
            - weighted_gram(scores, self.weights)
            + weighted_gram(
                changes, (self.class_counts / expected - 2 * excess * leverage) / expected
            )
            + np.outer(along, along) * (2 * excess - total / mean) / mean
        )

    def debiased(self, ell: Floats) -> ExactTerm:
        """Each halo spread over its likely true masses at this ℓ (§3.1): the same gradient."""
        return ExactTerm(self.points, *self._debiased(densities(ell)))

    def _debiased(self, density: Floats) -> tuple[Floats, Floats]:
        expected, mean, leverage = self._harmonic(density)
        pull = self.class_counts / expected - (self.class_counts.sum() / mean - 1) * leverage
        return density * (self.weights / (density @ self.rows.T) @ self.rows), pull @ self.exposures

    def _harmonic(self, density: Floats) -> tuple[Floats, Floats, Floats]:
        """Eₛ, Λ and ∂Λ/∂Eₛ."""
        expected, total = density @ self.exposures.T, self.class_counts.sum()
        mean = total / (self.class_counts / expected).sum(axis=-1, keepdims=True)
        return expected, mean, self.class_counts / total * (mean / expected) ** 2


def densities(ell: Floats) -> Floats:
    """e^ℓ without underflow, which is slow, and whose subnormal numbers slow every product."""
    return np.exp(ell, out=np.zeros_like(ell), where=ell > -300)


@dataclass(frozen=True)
class CurveTerm:
    """A tabulated mass function (App. D.1): ln L = −χ²/2 in ln dn/dlog10 M."""

    points: Floats
    observed: Floats
    precision: Floats
    constant: float = 0.0

    def value(self, ell: Floats) -> Floats:
        return self.constant - (ell - self.observed) ** 2 @ self.precision / 2

    def gradient(self, ell: Floats) -> Floats:
        return (self.observed - ell) * self.precision

    def curvature(self, ell: Floats, jacobian: Floats) -> Floats:
        return -weighted_gram(jacobian, self.precision)
