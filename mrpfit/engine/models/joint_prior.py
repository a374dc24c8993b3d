"""Priors on functions of a model's parameters: on a derived quantity, or on several at once.

For Q quantities q(θ) of the model's P parameters,

    ln prior = −½ (q − mean)ᵀ precision (q − mean).

A single quantity may also have bounds. A search needs derivatives, so it meets each bound as a
steep *wall*: a further −½ (stiffness · the distance beyond the bound)². A sampler applies them
exactly. For the prior on several quantities, see docs/methods.md, "An earlier fit as a prior".

`theta` is one (P,) vector of parameters, and `thetas` is a (B, P) batch of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.differences import derivatives_from, trial_moves

_WALL_WIDTH = 1e-3  # a wall's σ, as a share of the range between the bounds


@dataclass(frozen=True)
class JointPrior:
    """A normal prior on Q quantities, and for a single one, perhaps bounds.

    Attributes
    ----------
    function : callable
        It takes (B, P) parameters of the model to (B, Q) quantities.
    mean, precision : (Q,) and (Q, Q) ndarray
        The precision is the inverse of the covariance. It is zero for a uniform prior.
    bounds : (float, float) or None
        The least and the greatest value of the single quantity.
    replaces : tuple of str
        The parameters whose default priors it stands in for, in the evidence.
    ln_normalisation : float
        The natural logarithm of its integral over those parameters.
    """

    function: Callable[[Floats], Floats]
    mean: Floats
    precision: Floats
    bounds: tuple[float, float] | None = None
    replaces: tuple[str, ...] = ()
    ln_normalisation: float = 0.0

    def value(self, thetas: Floats) -> Floats:
        """Return the (B,) values of ln prior, with the walls. It is −∞ where a quantity is NaN."""
        with np.errstate(all="ignore"):
            quantities = self.function(thetas)
        offsets = quantities - self.mean
        chi2 = ((offsets @ self.precision) * offsets).sum(axis=1)
        if self.bounds:
            chi2 += (self._beyond_bounds(quantities[:, 0]) * self._stiffness) ** 2
        return np.where(np.isfinite(chi2), -chi2 / 2, -np.inf)

    def allows(self, thetas: Floats) -> np.ndarray:
        """Return whether each row of (B, P) parameters lies within any bounds."""
        if self.bounds is None:
            return np.ones(len(thetas), bool)
        return self._beyond_bounds(self.function(thetas)[:, 0]) == 0

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the (P,) gradient and the (P, P) Hessian of `value`, by the chain rule."""
        quantities = values_and_derivatives(self.function, theta)

        # The first derivatives of ln prior in the quantities, and minus its second ones.
        gradient_in_q = self.precision @ (self.mean - quantities.values)
        precision = self.precision
        if self.bounds:
            beyond = self._beyond_bounds(quantities.values)
            if beyond.any():
                gradient_in_q = gradient_in_q - beyond * self._stiffness**2
                precision = precision + self._stiffness**2

        jacobian = quantities.gradient
        hessian = quantities.hessian @ gradient_in_q - jacobian @ precision @ jacobian.T
        return jacobian @ gradient_in_q, hessian

    def _beyond_bounds(self, values: Floats) -> Floats:
        """Return how far values lie beyond the bounds: negative below them, and zero within."""
        assert self.bounds
        return values - np.clip(values, *self.bounds)

    @property
    def _stiffness(self) -> float:
        """The inverse of the walls' σ."""
        assert self.bounds
        low, high = self.bounds
        return 1 / (_WALL_WIDTH * (high - low))


class ValuesAndDerivatives(NamedTuple):
    """The (Q,) values of some quantities, with their (P, Q) gradient and (P, P, Q) Hessian."""

    values: Floats
    gradient: Floats
    hessian: Floats


def values_and_derivatives(
    function: Callable[[Floats], Floats], theta: Floats
) -> ValuesAndDerivatives:
    """Return a function's values at `theta`, and its derivatives there by central differences.

    The function takes (B, P) parameters to (B, Q) quantities.
    """
    with np.errstate(all="ignore"):
        trial_values = function(theta + trial_moves(len(theta)))
        gradient, hessian = derivatives_from(trial_values, len(theta))
    return ValuesAndDerivatives(trial_values[0], gradient, hessian)
