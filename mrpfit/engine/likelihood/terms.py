"""Log likelihoods of data, as functions of ℓ = ln dn/dlog10 M at fixed log masses.

A term knows nothing of the model or its parameters; `posterior` applies the chain rule. A term with
nuisance parameters takes their values after those of ℓ.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, densities, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows


class Term(Protocol):
    @property
    def points(self) -> Floats:
        """The (K,) log masses at which ℓ is needed."""

    def value(self, ell: Floats) -> Floats:
        """ln L for each row of (B, K) values of ℓ."""

    def gradient(self, ell: Floats) -> Floats:
        """∂ln L/∂ℓ, (B, K)."""

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """∂ln L/∂ℓ and Jᵀ (∂²ln L/∂ℓ²) J, for (K,) values of ℓ and a (K, P) Jacobian."""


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

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        expected = np.exp(ell) * self.exposure
        return self.counts - expected, -weighted_gram(jacobian, expected)


@dataclass(frozen=True)
class ScatteredTerm:
    """Haloes with mass errors: ln L = Σ wⱼ ln nⱼ − Σ cₛ ln Eₛ + N ln Λ − Λ + constant.

    nⱼ = `rows` · e^ℓ is the density of observed haloes at node j, whose weight is wⱼ.
    Eₛ = `exposures` · e^ℓ is the expected count if all haloes had the error of class s, which
    holds cₛ of the N haloes, and Λ is the harmonic mean of the Eₛ. With one class this is §3.
    """

    points: Floats
    rows: BlockRows
    weights: Floats
    exposures: Floats
    class_counts: Floats
    constant: float = 0.0

    def value(self, ell: Floats) -> Floats:
        density, total = densities(ell), self.class_counts.sum()
        expected = density @ self.exposures.T
        mean = total / ((1 / expected) @ self.class_counts)
        counted = total * np.log(mean) - mean - np.log(expected) @ self.class_counts
        return np.log(self.rows.times(density)) @ self.weights + counted + self.constant

    def gradient(self, ell: Floats) -> Floats:
        density = densities(ell)
        counts, exposure = self._debiased(density)
        return counts - exposure * density

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        density, total = densities(ell), self.class_counts.sum()
        moved = density[:, None] * jacobian
        scores = (self.rows.times(moved.T) / self.rows.times(density)).T
        expected, mean, leverage = self._harmonic(density)
        changes, excess = self.exposures @ moved, total / mean - 1
        along, pull = leverage @ changes, self.gradient(ell)
        return pull, (
            weighted_gram(jacobian, pull)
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
        return density * self.rows.transposed_times(
            self.weights / self.rows.times(density)
        ), pull @ self.exposures

    def _harmonic(self, density: Floats) -> tuple[Floats, Floats, Floats]:
        """Eₛ, Λ and ∂Λ/∂Eₛ."""
        expected, total = density @ self.exposures.T, self.class_counts.sum()
        mean = total / (self.class_counts / expected).sum(axis=-1, keepdims=True)
        return expected, mean, self.class_counts / total * (mean / expected) ** 2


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

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        return self.gradient(ell), -weighted_gram(jacobian, self.precision)


@dataclass(frozen=True)
class SumTerm:
    """Several terms of one data set, with their points side by side."""

    terms: tuple[Term, ...]

    @cached_property
    def points(self) -> Floats:
        return np.concatenate([each.points for each in self.terms])

    @cached_property
    def _parts(self) -> list[tuple[Term, slice]]:
        ends = np.cumsum([0, *(len(each.points) for each in self.terms)]).tolist()
        return [(each, slice(*span)) for each, span in zip(self.terms, pairwise(ends), strict=True)]

    def value(self, ell: Floats) -> Floats:
        return np.sum([term.value(ell[:, part]) for term, part in self._parts], axis=0)

    def gradient(self, ell: Floats) -> Floats:
        return np.hstack([term.gradient(ell[:, part]) for term, part in self._parts])

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        found = [term.derivatives(ell[part], jacobian[part]) for term, part in self._parts]
        return np.concatenate([pull for pull, _ in found]), np.sum([each for _, each in found], 0)
