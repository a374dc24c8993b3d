"""A likelihood in which one property of the mass errors is fitted with the model.

The likelihood is worked out for a few *variants* v of the errors, evenly spaced along a range. Each
has the form

    ln L = Σⱼ wⱼ ln nⱼ − Λ + constant,

where nⱼ is the density of observed objects at a node that stands for wⱼ of them, and Λ is their
expected count. Write y = (n₁, …, n_J, Λ). It is linear in φ = e^ℓ = dn/dlog10 M at K fixed masses,
so each variant is a matrix M_v. Between the variants,

    y = Σ_v s_v(x) M_v φ,   x = 1 / (1 + e^−u),

where the *share* s_v is the polynomial in the position x that is 1 at variant v, and 0 at the
others. The nuisance parameter is u, which therefore needs no bounds. See "Errors that follow flux
or distance" in docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.likelihood.terms import ScatteredTerm
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, weighted_gram


def position_in_range(nuisance: Floats) -> Floats:
    """Return x for each u. It runs from 0 at the first variant to 1 at the last."""
    return 1 / (1 + np.exp(-nuisance))


class _Shares(NamedTuple):
    """The (n_variants, B) shares s_v, and their first and second derivatives in u."""

    values: Floats
    slopes: Floats
    curvatures: Floats


@dataclass(frozen=True)
class InterpolatedTerm:
    """The `Term` that is interpolated between its `variants`.

    The variants share their points, weights and constant. Each one's M_v is its `rows`, above the
    single row of `exposures` that gives Λ. The term's K + 1 inputs are ℓ at the points, and then u.
    B counts the sets of inputs in a batch.
    """

    variants: tuple[ScatteredTerm, ...]

    @property
    def points(self) -> Floats:
        """The (K,) true log masses at which ℓ is needed."""
        return self.variants[0].points

    def value(self, inputs: Floats) -> Floats:
        """Return the (B,) values of ln L, for (B, K + 1) inputs."""
        shares = self._shares(inputs[:, -1])
        expected = self._times(shares.values, exp_or_zero(inputs[:, :-1]))
        of_nodes = np.log(expected[:, :-1]) @ self._weights
        return of_nodes - expected[:, -1] + self.variants[0].constant

    def gradient(self, inputs: Floats) -> Floats:
        """Return the (B, K + 1) gradient in ℓ and u.

        With g = ∂ln L/∂y, and a prime for a derivative in u,

            ∂ln L/∂ℓ = φ Σ_v s_v M_vᵀ g,   ∂ln L/∂u = g · Σ_v s_v′ M_v φ.
        """
        density = exp_or_zero(inputs[:, :-1])
        shares = self._shares(inputs[:, -1])
        y_gradient = self._y_gradient(self._times(shares.values, density))
        ell_gradient = density * self._transposed_times(shares.values, y_gradient)
        u_gradient = (y_gradient * self._times(shares.slopes, density)).sum(axis=1)
        return np.column_stack([ell_gradient, u_gradient])

    def derivatives(self, inputs: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the (K + 1,) gradient in the inputs, and the (P, P) Hessian in the parameters θ.

        The (K + 1, P) `jacobian` holds D = ∂ℓ/∂θ above the row d = ∂u/∂θ. With g as in `gradient`,
        the Hessian is

            Dᵀ diag(∂ln L/∂ℓ) D + c dᵀ + d cᵀ + (g · Σ_v s_v″ M_v φ) d dᵀ − Σⱼ wⱼ aⱼ aⱼᵀ,

        where c = Dᵀ (φ Σ_v s_v′ M_vᵀ g), and aⱼ = ∂ln nⱼ/∂θ.
        """
        gradient = self.gradient(inputs[None])[0]
        density = exp_or_zero(inputs[None, :-1])
        shares = self._shares(inputs[-1:])
        expected = self._times(shares.values, density)
        y_gradient = self._y_gradient(expected)
        ell_jacobian = jacobian[:-1]
        u_jacobian = jacobian[-1]

        y_jacobian = self._times(shares.values, density * ell_jacobian.T).T
        y_jacobian += np.outer(self._times(shares.slopes, density), u_jacobian)
        node_scores = (y_jacobian / expected.T)[:-1]

        in_ell_and_u = density * self._transposed_times(shares.slopes, y_gradient)
        mixed = np.outer(in_ell_and_u @ ell_jacobian, u_jacobian)
        twice_in_u = (y_gradient * self._times(shares.curvatures, density)).sum()

        hessian = weighted_gram(ell_jacobian, gradient[:-1]) + mixed + mixed.T
        hessian += twice_in_u * np.outer(u_jacobian, u_jacobian)
        hessian -= weighted_gram(node_scores, self._weights)
        return gradient, hessian

    @property
    def _weights(self) -> Floats:
        return self.variants[0].weights

    @cached_property
    def _share_coefficients(self) -> Floats:
        """A column for each share, with its coefficients in x from the constant up."""
        positions = np.linspace(0, 1, len(self.variants))
        return np.linalg.inv(np.vander(positions, increasing=True)).astype(float)

    def _shares(self, nuisance: Floats) -> _Shares:
        """Return the shares and their derivatives, at (B,) values of u."""
        x = position_in_range(nuisance)
        slopes_in_x = self._share_derivative(x, order=1)
        curvatures_in_x = self._share_derivative(x, order=2)
        dx_du = x * (1 - x)
        return _Shares(
            values=self._share_derivative(x, order=0),
            slopes=slopes_in_x * dx_du,
            curvatures=curvatures_in_x * dx_du**2 + slopes_in_x * dx_du * (1 - 2 * x),
        )

    def _share_derivative(self, x: Floats, order: int) -> Floats:
        """Return the (n_variants, B) derivatives of this order of the shares, in x."""
        coefficients = np.polynomial.polynomial.polyder(self._share_coefficients, order)
        return np.polynomial.polynomial.polyval(x, coefficients).astype(float)

    def _times(self, factors: Floats, density: Floats) -> Floats:
        """Return Σ_v factor_v M_v φ as (B, J + 1), for (n_variants, B) factors and (B, K) φ."""
        parts = []
        for factor, variant in zip(factors, self.variants, strict=True):
            at_nodes = variant.rows.times(density)
            count = density @ variant.exposures[0]
            parts.append(factor[:, None] * np.column_stack([at_nodes, count]))
        return np.sum(parts, axis=0)

    def _transposed_times(self, factors: Floats, vectors: Floats) -> Floats:
        """Return Σ_v factor_v M_vᵀ g as (B, K), for (n_variants, B) factors and (B, J + 1) g."""
        parts = []
        for factor, variant in zip(factors, self.variants, strict=True):
            from_nodes = variant.rows.transposed_times(vectors[:, :-1])
            from_count = vectors[:, -1:] * variant.exposures
            parts.append(factor[:, None] * (from_nodes + from_count))
        return np.sum(parts, axis=0)

    def _y_gradient(self, expected: Floats) -> Floats:
        """Return g = ∂ln L/∂y = (w₁/n₁, …, w_J/n_J, −1), for (B, J + 1) values of y."""
        return np.column_stack([self._weights / expected[:, :-1], -np.ones(len(expected))])
