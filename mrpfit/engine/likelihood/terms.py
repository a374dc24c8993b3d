"""Log likelihoods of data, as functions of ℓ = ln dn/dlog10 M at fixed log masses.

A *term* is ln L of one data set. It names the K log10 masses at which it needs ℓ, and from those
values it gives ln L and its derivatives. It knows nothing of the model or its parameters:
`posterior.py` applies the chain rule. See Murray et al. 2018, §3, and "Likelihoods" in
docs/methods.md.

φ = e^ℓ is the number of haloes per dex and per unit volume, in the working units: Msun/h and
Mpc/h, or Msun and Mpc under `units: physical`. An *exposure* is a (K,) array of volumes times
quadrature weights in dex, so that exposure · φ is an expected number of haloes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows


class Term(Protocol):
    """ln L of one data set, as a function of ℓ at its `points`.

    A term that has Q nuisance parameters takes their values after those of ℓ, so its inputs have
    K + Q columns in place of K. B counts the parameter vectors of a batch, and P the parameters.
    """

    @property
    def points(self) -> Floats:
        """The (K,) log masses at which ℓ is needed. They may repeat, at different redshifts."""

    def value(self, ell: Floats) -> Floats:
        """Return the (B,) values of ln L, for (B, K) values of ℓ."""

    def gradient(self, ell: Floats) -> Floats:
        """Return the (B, K) values of ∂ln L/∂ℓ. Those for any nuisance parameters may follow."""

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the gradient in the inputs, and the Hessian in the parameters θ.

        Parameters
        ----------
        ell : (K,) array
        jacobian : (K, P) array
            J = ∂ℓ/∂θ.

        Returns
        -------
        gradient : (K,) array
            ∂ln L/∂ℓ.
        hessian : (P, P) array
            Jᵀ (∂²ln L/∂ℓ²) J. The caller adds the part that comes from ∂²ℓ/∂θ².
        """


@dataclass(frozen=True)
class ExactTerm:
    """The likelihood of haloes whose masses are known exactly (§3).

        ln L     = counts · ℓ − exposure · φ + constant
        ∂ln L/∂ℓ = counts − exposure φ

    The Hessian in ℓ is diagonal, with the entries −exposure φ.

    Attributes
    ----------
    points : (K,) array
    counts : (K,) array
        The haloes' weights on the points, so that counts · ℓ is Σ ℓ(mᵢ). Some may be negative.
    exposure : (K,) array
        exposure · φ is the expected number of haloes.
    """

    points: Floats
    counts: Floats
    exposure: Floats
    constant: float = 0.0

    def value(self, ell: Floats) -> Floats:
        return ell @ self.counts - exp_or_zero(ell) @ self.exposure + self.constant

    def gradient(self, ell: Floats) -> Floats:
        return self.counts - np.exp(ell) * self.exposure

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        expected = np.exp(ell) * self.exposure
        return self.counts - expected, -weighted_gram(jacobian, expected)


class _ExpectedCounts(NamedTuple):
    """The expected counts of a `ScatteredTerm`. Any leading axes are those of φ.

    Attributes
    ----------
    by_class : (..., S) array
        Eₛ.
    mean : (..., 1) array
        Λ, their harmonic mean.
    mean_gradient : (..., S) array
        λₛ = ∂Λ/∂Eₛ = (cₛ/N) (Λ/Eₛ)².
    excess : (..., 1) array
        x = N/Λ − 1, which is the derivative of N ln Λ − Λ in Λ.
    """

    by_class: Floats
    mean: Floats
    mean_gradient: Floats
    excess: Floats


@dataclass(frozen=True)
class ScatteredTerm:
    """The likelihood of haloes with mass errors, or of any data that are integrals over φ.

        ln L = Σⱼ wⱼ ln nⱼ − Σₛ cₛ ln Eₛ + N ln Λ − Λ + constant

    nⱼ is the density of observed haloes at node j: a point in the observables that stands for wⱼ
    haloes. The errors fall into S *classes*, and class s holds cₛ of the N haloes. Eₛ is the
    expected count if all haloes had the error of that class, and Λ = N / Σ (cₛ/Eₛ) is the harmonic
    mean of the Eₛ. With one class, Λ = E, and this is ln L = Σ wⱼ ln nⱼ − Λ + constant, as in §3.

    Each halo's error is taken as given, so the density of its mass is n/Eₛ. That gives the two
    sums. N ln Λ − Λ is the Poisson likelihood of the number of haloes.

    Attributes
    ----------
    points : (K,) array
    rows : BlockRows, (n_nodes, K)
        The matrix R for which n = R φ. A factor on a row changes only the constant.
    weights : (n_nodes,) array
        wⱼ. Some may be negative.
    exposures : (S, K) array
        The matrix X for which E = X φ.
    class_counts : (S,) array
        cₛ.
    """

    points: Floats
    rows: BlockRows
    weights: Floats
    exposures: Floats
    class_counts: Floats
    constant: float = 0.0

    @classmethod
    def of_one_class(
        cls,
        points: Floats,
        rows: BlockRows,
        weights: Floats,
        *,
        exposure: Floats,
        n_halos: float,
        constant: float = 0.0,
    ) -> "ScatteredTerm":
        """Return the term ln L = Σ wⱼ ln nⱼ − Λ + constant, where Λ = exposure · φ.

        Parameters
        ----------
        points : (K,) array
            The true log masses at which ℓ is needed.
        rows, weights : (n_nodes, K) BlockRows and (n_nodes,) array
            The matrix R for which n = R φ, and the wⱼ.
        exposure : (K,) array
            Volumes times quadrature weights in dex, so that Λ is the expected number of haloes.
        n_halos : float
            N, the number observed. With one class it cancels from ln L, but it must not be zero.
        constant : float
            The part of ln L that does not depend on φ. It makes up for any factors on the rows.
        """
        return cls(points, rows, weights, exposure[None], np.array([n_halos]), constant)

    def value(self, ell: Floats) -> Floats:
        """Return the (B,) values of ln L. `by_class` is Eₛ, and `mean` is Λ."""
        density = exp_or_zero(ell)
        n_halos = self.class_counts.sum()
        by_class = density @ self.exposures.T
        mean = n_halos / ((1 / by_class) @ self.class_counts)
        of_counts = n_halos * np.log(mean) - mean - np.log(by_class) @ self.class_counts
        of_nodes = np.log(self.rows.times(density)) @ self.weights
        return of_nodes + of_counts + self.constant

    def gradient(self, ell: Floats) -> Floats:
        """Return ∂ln L/∂ℓₖ = φₖ Σⱼ wⱼ Rⱼₖ/nⱼ − φₖ Σₛ (cₛ/Eₛ − x λₛ) Xₛₖ.

        Here x = N/Λ − 1, and λₛ = ∂Λ/∂Eₛ.
        """
        density = exp_or_zero(ell)
        return self._debiased_counts(density) - self._effective_exposure(density) * density

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the gradient g in ℓ, and the Hessian in θ.

        Let Jₖ be a row of the Jacobian, let a prime be a gradient in θ, and let v² mean v vᵀ. With
        x and λₛ as in `gradient`, the Hessian is

            Σₖ gₖ Jₖ² − Σⱼ wⱼ (nⱼ′/nⱼ)² + Σₛ (cₛ/Eₛ − 2xλₛ) Eₛ′²/Eₛ + (2x − N/Λ) Λ′²/Λ.
        """
        gradient = self.gradient(ell)
        density = exp_or_zero(ell)
        by_class, mean, mean_gradient, excess = self._expected_counts(density)

        density_jacobian = density[:, None] * jacobian
        node_scores = (self.rows.times(density_jacobian.T) / self.rows.times(density)).T
        class_jacobian = self.exposures @ density_jacobian
        mean_jacobian = mean_gradient @ class_jacobian
        class_factors = (self.class_counts / by_class - 2 * excess * mean_gradient) / by_class
        mean_factor = 2 * excess - self.class_counts.sum() / mean

        hessian = weighted_gram(jacobian, gradient)
        hessian -= weighted_gram(node_scores, self.weights)
        hessian += weighted_gram(class_jacobian, class_factors)
        hessian += np.outer(mean_jacobian, mean_jacobian) * mean_factor / mean
        return gradient, hessian

    def debiased(self, ell: Floats) -> ExactTerm:
        """Return the term in which each halo is spread over its likely true masses (§3.1).

        At these (K,) values of ℓ, it has the same gradient as this term.
        """
        density = exp_or_zero(ell)
        counts = self._debiased_counts(density)
        return ExactTerm(self.points, counts, self._effective_exposure(density))

    def _debiased_counts(self, density: Floats) -> Floats:
        """Return φₖ Σⱼ wⱼ Rⱼₖ/nⱼ, the number of the haloes whose true mass is at each point."""
        return density * self.rows.transposed_times(self.weights / self.rows.times(density))

    def _effective_exposure(self, density: Floats) -> Floats:
        """Return Σₛ (cₛ/Eₛ − x λₛ) Xₛₖ. With one class, that is its exposure."""
        counts = self._expected_counts(density)
        factors = self.class_counts / counts.by_class - counts.excess * counts.mean_gradient
        return factors @ self.exposures

    def _expected_counts(self, density: Floats) -> _ExpectedCounts:
        """Return Eₛ, Λ, λₛ and x, for (..., K) values of φ."""
        n_halos = self.class_counts.sum()
        by_class = density @ self.exposures.T
        mean = n_halos / (self.class_counts / by_class).sum(axis=-1, keepdims=True)
        mean_gradient = self.class_counts / n_halos * (mean / by_class) ** 2
        return _ExpectedCounts(by_class, mean, mean_gradient, excess=n_halos / mean - 1)


@dataclass(frozen=True)
class SumTerm:
    """The sum of several terms that have no nuisance parameters. Their points lie side by side."""

    terms: tuple[Term, ...]

    @cached_property
    def points(self) -> Floats:
        return np.concatenate([term.points for term in self.terms])

    def value(self, ell: Floats) -> Floats:
        values = [term.value(ell[:, columns]) for term, columns in self._terms_with_columns]
        return np.sum(values, axis=0)

    def gradient(self, ell: Floats) -> Floats:
        gradients = [term.gradient(ell[:, columns]) for term, columns in self._terms_with_columns]
        return np.hstack(gradients)

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the terms' gradients side by side, and the sum of their Hessians."""
        gradients = []
        hessians = []
        for term, columns in self._terms_with_columns:
            gradient, hessian = term.derivatives(ell[columns], jacobian[columns])
            gradients.append(gradient)
            hessians.append(hessian)
        return np.concatenate(gradients), np.sum(hessians, axis=0)

    @cached_property
    def _terms_with_columns(self) -> list[tuple[Term, slice]]:
        """Each term, with the part of `points` that belongs to it."""
        sizes = [len(term.points) for term in self.terms]
        boundaries = np.cumsum([0, *sizes]).tolist()
        columns = [slice(start, stop) for start, stop in pairwise(boundaries)]
        return list(zip(self.terms, columns, strict=True))
