"""Priors on functions of a model's parameters: a derived quantity, or several at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.differences import derivatives_from, trial_moves

# The search meets a bound as a steep wall, which gives way by this share of the range for each σ.
_WALL = 1e-3


@dataclass(frozen=True)
class JointPrior:
    """A normal prior on Q quantities, and for a single one, perhaps bounds.

    Attributes
    ----------
    function : callable
        (B, P) parameters of the model to (B, Q) quantities.
    mean, precision : ndarray, (Q,) and (Q, Q)
    replaces : tuple of str
        The parameters whose default priors it stands in for, in the evidence.
    log_norm : float
        ln of its integral over those parameters.
    """

    function: Callable[[Floats], Floats]
    mean: Floats
    precision: Floats
    bounds: tuple[float, float] | None = None
    replaces: tuple[str, ...] = ()
    log_norm: float = 0.0

    def value(self, thetas: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.function(thetas)
        offsets = values - self.mean
        penalty = ((offsets @ self.precision) * offsets).sum(axis=1)
        if self.bounds:
            penalty += (self._beyond(values[:, 0]) * self._stiffness) ** 2
        return np.where(np.isfinite(penalty), -penalty / 2, -np.inf)

    def allows(self, thetas: Floats) -> np.ndarray:
        if self.bounds is None:
            return np.ones(len(thetas), bool)
        return self._beyond(self.function(thetas)[:, 0]) == 0

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        values, first, second = expansion(self.function, theta)
        pull, precision = self.precision @ (self.mean - values), self.precision
        if self.bounds and (beyond := self._beyond(values)).any():
            pull, precision = pull - beyond * self._stiffness**2, precision + self._stiffness**2
        return first @ pull, second @ pull - first @ precision @ first.T

    def _beyond(self, values: Floats) -> Floats:
        assert self.bounds
        return values - np.clip(values, *self.bounds)

    @property
    def _stiffness(self) -> float:
        assert self.bounds
        return 1 / (_WALL * (self.bounds[1] - self.bounds[0]))


def expansion(function: Callable[[Floats], Floats], theta: Floats) -> tuple[Floats, Floats, Floats]:
    """A function's values (Q,), and their first (P, Q) and second (P, P, Q) derivatives."""
    with np.errstate(all="ignore"):
        values = function(theta + trial_moves(len(theta)))
        return values[0], *derivatives_from(values, len(theta))
