"""A likelihood in which one property of the mass errors is fitted with the model.

The likelihood is worked out for a few variants of the errors, evenly spaced along a range. Every
expected density is a polynomial through those variants, in the position x = 1/(1 + e^−u) along the
range. The nuisance parameter is u, which therefore needs no bounds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.likelihood.terms import ScatteredTerm
from mrpfit.engine.numerics.arrays import Floats, densities, weighted_gram


def position_in_range(nuisance: Floats) -> Floats:
    """Return x, from 0 at the first variant to 1 at the last."""
    return 1 / (1 + np.exp(-nuisance))


@dataclass(frozen=True)
class InterpolatedTerm:
    """ln L = Σ wⱼ ln nⱼ − Λ + constant, where nⱼ and Λ are interpolated between the `variants`.

    The variants have one class of error, and share their points, weights and constant. The term
    takes ℓ at the points, and then u.
    """

    variants: tuple[ScatteredTerm, ...]

    @property
    def points(self) -> Floats:
        return self.variants[0].points

    def value(self, ell: Floats) -> Floats:
        first = self.variants[0]
        expected = self._expected(self._shares(ell[:, -1])[0], densities(ell[:, :-1]))
        return np.log(expected[:, :-1]) @ first.weights - expected[:, -1] + first.constant

    def gradient(self, ell: Floats) -> Floats:
        density = densities(ell[:, :-1])
        shares, slopes, _ = self._shares(ell[:, -1])
        by_expected = self._by_expected(self._expected(shares, density))
        by_nuisance = (by_expected * self._expected(slopes, density)).sum(axis=1)
        return np.c_[density * self._transposed(shares, by_expected), by_nuisance]

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        density = densities(ell[None, :-1])
        of_ell, of_nuisance = jacobian[:-1], jacobian[-1]
        shares, slopes, curvatures = self._shares(ell[-1:])
        expected = self._expected(shares, density)
        by_expected = self._by_expected(expected)
        gradient = self.gradient(ell[None])[0]

        # The Hessian has a part from the first derivatives of each nⱼ, and three from the second.
        changes = self._expected(shares, density * of_ell.T).T
        changes += np.outer(self._expected(slopes, density), of_nuisance)
        scores = (changes / expected.T)[:-1]
        mixed = np.outer((density * self._transposed(slopes, by_expected)) @ of_ell, of_nuisance)
        in_nuisance = (by_expected * self._expected(curvatures, density)).sum()
        hessian = weighted_gram(of_ell, gradient[:-1]) + mixed + mixed.T
        hessian += in_nuisance * np.outer(of_nuisance, of_nuisance)
        return gradient, hessian - weighted_gram(scores, self.variants[0].weights)

    @cached_property
    def _polynomials(self) -> Floats:
        """Columns of the coefficients in x of each variant's share, from the constant up."""
        powers = np.vander(np.linspace(0, 1, len(self.variants)), increasing=True)
        return np.linalg.inv(powers).astype(float)

    def _shares(self, nuisance: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the (variants, B) shares, and their first and second derivatives in u."""
        polynomial = np.polynomial.polynomial
        x = position_in_range(nuisance)
        shares, first, second = (
            polynomial.polyval(x, polynomial.polyder(self._polynomials, order)).astype(float)
            for order in range(3)
        )
        rate = x * (1 - x)
        return shares, first * rate, second * rate**2 + first * rate * (1 - 2 * x)

    def _expected(self, shares: Floats, density: Floats) -> Floats:
        """Return (B, J + 1) values of each nⱼ and then Λ, from (B, K) densities."""
        parts = [
            share[:, None] * np.c_[variant.rows.times(density), density @ variant.exposures[0]]
            for share, variant in zip(shares, self.variants, strict=True)
        ]
        return np.sum(parts, axis=0)

    def _transposed(self, shares: Floats, values: Floats) -> Floats:
        """Return the transpose of `_expected`, applied to (B, J + 1) values."""
        parts = [
            share[:, None]
            * (variant.rows.transposed_times(values[:, :-1]) + values[:, -1:] * variant.exposures)
            for share, variant in zip(shares, self.variants, strict=True)
        ]
        return np.sum(parts, axis=0)

    def _by_expected(self, expected: Floats) -> Floats:
        """Return the derivatives of ln L in each nⱼ and in Λ."""
        return np.c_[self.variants[0].weights / expected[:, :-1], -np.ones(len(expected))]
