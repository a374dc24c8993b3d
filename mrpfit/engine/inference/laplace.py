"""The Laplace approximation: the Gaussian that matches a posterior at its maximum.

With ln P = ln L + ln prior, its covariance is C = −(∂² ln P/∂θ²)⁻¹ over the free parameters. A
function of the parameters with Jacobian J then has, to first order, the covariance J C Jᵀ. See
docs/methods.md, "The best fit and its errors". θ holds all P parameters, fixed ones included.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats, finite_or_zero

_FLAT_SHARE = 1e-15  # a curvature below this share of the largest is rounding error
_LEAST_CURVATURE = 1e-30  # the floor if no curvature is positive
_DIFFERENCE_STEP = 1e-6  # for central differences, as a share of the parameter's value
_LEAST_MAGNITUDE = 0.1  # a parameter counts as at least this large, for that step


@dataclass(frozen=True)
class Laplace:
    """The Gaussian that matches a posterior at `theta`.

    Attributes
    ----------
    theta : (P,) ndarray
        Its centre.
    covariance : (P, P) ndarray
        The rows and columns of fixed parameters are zero.
    peaked : bool
        Whether ln P curves downward in every direction. If it does not, the variance along the flat
        directions is only a huge stand-in.
    hessian : (P, P) ndarray or None
        The Hessian that was used in place of the posterior's own, if one was.
    confined : tuple of str
        The parameters that a narrow uniform prior fixes, and not the data (see `truncation.py`).
    ln_volume : float or None
        If uniform priors have cut the Gaussian, ln of its integral over the free parameters, for a
        height of one at `theta`.
    """

    theta: Floats
    covariance: Floats
    peaked: bool
    hessian: Floats | None = None
    confined: tuple[str, ...] = ()
    ln_volume: float | None = None

    @classmethod
    def at(cls, posterior: Posterior, theta: Floats, hessian: Floats | None = None) -> "Laplace":
        """Return the Gaussian whose covariance is −(∂² ln P/∂θ²)⁻¹ over the free parameters.

        Parameters
        ----------
        posterior : Posterior
        theta : (P,) ndarray
            Usually its maximum.
        hessian : (P, P) ndarray, optional
            ∂² ln P/∂θ², to be used in place of the posterior's own.
        """
        free = posterior.space.free
        covariance = np.zeros((len(theta), len(theta)))
        if not free.any():
            return cls(theta, covariance, peaked=True)

        if hessian is None:
            _, used_hessian = posterior.derivatives(theta)
        else:
            used_hessian = hessian
        precision = -finite_or_zero(used_hessian)[free][:, free]
        # In units of a large but reasonable change in each parameter, curvatures can be compared.
        scale = posterior.space.steps(theta)[free]
        curvatures, axes = np.linalg.eigh(precision * np.outer(scale, scale))
        floor = max(_FLAT_SHARE * curvatures.max(), _LEAST_CURVATURE)

        one_sigma_moves = axes * scale[:, None] / np.sqrt(np.maximum(curvatures, floor))
        covariance[np.ix_(free, free)] = one_sigma_moves @ one_sigma_moves.T
        return cls(theta, covariance, peaked=bool(curvatures.min() > floor), hessian=hessian)

    @property
    def errors(self) -> Floats:
        """The (P,) standard deviations, which are zero for fixed parameters."""
        return np.sqrt(np.diag(self.covariance))

    def jacobian(self, function: Callable[[Floats], Floats | float]) -> Floats:
        """Return ∂function/∂θ at the centre, by central differences.

        If `function` takes (P,) parameters to values of shape (...), the result is (..., P).
        """
        step_sizes = _DIFFERENCE_STEP * np.maximum(np.abs(self.theta), _LEAST_MAGNITUDE)
        derivatives = []
        for step, size in zip(np.diag(step_sizes), step_sizes, strict=True):
            change = np.asarray(function(self.theta + step)) - function(self.theta - step)
            derivatives.append(change / (2 * size))
        return np.moveaxis(np.array(derivatives), 0, -1)

    def mapped(self, function: Callable[[Floats], Floats]) -> "Laplace":
        """Return the same Gaussian, to first order, in the parameters `function(theta)`.

        It does not keep `hessian`, `confined` or `ln_volume`.
        """
        jacobian = self.jacobian(function)
        return Laplace(function(self.theta), jacobian @ self.covariance @ jacobian.T, self.peaked)

    def error_of(self, function: Callable[[Floats], Floats | float]) -> Floats:
        """Return the first-order error of each value of a function of the (P,) parameters."""
        jacobian = self.jacobian(function)
        variance = np.einsum("...i,ij,...j->...", jacobian, self.covariance, jacobian)
        return np.sqrt(np.maximum(variance, 0))


def ln_gaussian_volume(covariance: Floats) -> float:
    """Return ½ ln det(2π C), which is ln of the integral of a Gaussian of height one."""
    _, ln_determinant = np.linalg.slogdet(2 * math.pi * covariance)
    return ln_determinant / 2
