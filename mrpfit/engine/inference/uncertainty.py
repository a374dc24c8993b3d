"""Errors from the curvature at a maximum, and whether that maximum fixes the parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np

from mrpfit.engine.inference.optimise import Peak, best_start, climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats

# Curvature below this share of the largest is rounding error.
_FLAT = 1e-15
# As a share of the error that counts as unconstrained.
WEAKLY_FIXED = 0.25


@dataclass(frozen=True)
class Laplace:
    """The Gaussian that matches a posterior at `theta`.

    Unless it is `peaked`, the variance along the flat directions is only a huge stand-in.
    `hessian` is one that stood in for the posterior's own. `confined` names the parameters that a
    narrow prior fixes, and `log_volume` is then ln of the cut Gaussian's integral.
    """

    theta: Floats
    covariance: Floats
    peaked: bool
    hessian: Floats | None = None
    confined: tuple[str, ...] = ()
    log_volume: float | None = None

    @classmethod
    def at(cls, posterior: Posterior, theta: Floats, hessian: Floats | None = None) -> "Laplace":
        """The Gaussian whose covariance is −(∂² ln P/∂θ²)⁻¹ over the free parameters.

        Parameters
        ----------
        posterior : Posterior
        theta : ndarray, (P,)
            Usually its maximum.
        hessian : ndarray, (P, P), optional
            In place of the posterior's own.

        Returns
        -------
        Laplace
        """
        free = posterior.space.free
        covariance = np.zeros((len(theta), len(theta)))
        if not free.any():
            return cls(theta, covariance, peaked=True)
        scale = posterior.space.steps(theta)[free]
        given = hessian
        hessian = posterior.derivatives(theta)[1] if hessian is None else hessian
        hessian = np.nan_to_num(hessian, nan=0, posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh(-hessian[free][:, free] * np.outer(scale, scale))
        floor = max(_FLAT * curvatures.max(), 1e-30)
        axes = axes * scale[:, None] / np.sqrt(np.maximum(curvatures, floor))
        covariance[np.ix_(free, free)] = axes @ axes.T
        return cls(theta, covariance, bool(curvatures.min() > floor), given)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def jacobian(self, function: Callable[[Floats], Floats | float]) -> Floats:
        """∂function/∂θ by central differences, with θ on the last axis."""
        steps = np.diag(1e-6 * np.maximum(np.abs(self.theta), 0.1))
        slopes = [
            (np.asarray(function(self.theta + step)) - function(self.theta - step))
            / (2 * step.max())
            for step in steps
        ]
        return np.moveaxis(np.array(slopes), 0, -1)

    def mapped(self, function: Callable[[Floats], Floats]) -> "Laplace":
        """The same Gaussian in other parameters."""
        jacobian = self.jacobian(function)
        return Laplace(function(self.theta), jacobian @ self.covariance @ jacobian.T, self.peaked)

    def error_of(self, function: Callable[[Floats], Floats | float]) -> Floats:
        """The first-order error of each value of a function of the parameters."""
        jacobian = self.jacobian(function)
        variance = np.einsum("...i,ij,...j->...", jacobian, self.covariance, jacobian)
        return np.sqrt(np.maximum(variance, 0))


@dataclass(frozen=True)
class Looseness:
    """A parameter that the data do not fix, and the sign of that."""

    index: int
    cause: Literal["lower_bound", "upper_bound", "flat", "large_error"]


def loose_parameters(posterior: Posterior, laplace: Laplace) -> list[Looseness]:
    found = []
    relative = laplace.errors / posterior.space.steps(laplace.theta)
    for index in np.flatnonzero(posterior.space.free).tolist():
        parameter, value = posterior.space.parameters[index], laplace.theta[index]
        limit = parameter.loosest_error(value)
        if parameter.name in laplace.confined:
            continue
        if value <= posterior.space.low[index]:
            found.append(Looseness(index, "lower_bound"))
        elif value >= posterior.space.high[index]:
            found.append(Looseness(index, "upper_bound"))
        elif laplace.peaked:
            if laplace.errors[index] > limit:
                found.append(Looseness(index, "large_error"))
        elif relative[index] > 0.1 * relative.max() and math.isfinite(limit):
            found.append(Looseness(index, "flat"))
    # A bound on a slope or amplitude explains the missing peak without blaming the cut-off.
    if any(math.isinf(posterior.space.parameters[each.index].loose) for each in found):
        found = [each for each in found if each.cause != "flat"]
    if not laplace.peaked and not found:
        found.append(Looseness(int(relative.argmax()), "flat"))
    return found


def distant_rival(
    posterior: Posterior, rough: RoughCurve, peak: Peak, laplace: Laplace
) -> Peak | None:
    """Another model that fits within 2σ as well, although the errors put it beyond 3σ."""
    free = posterior.space.free & ~np.isin(posterior.space.names, laplace.confined)
    for rival in chain(peak.rivals, _profile_points(posterior, rough, laplace)):
        offsets = np.abs(rival.theta - peak.theta)[free] / laplace.errors[free]
        if peak.value - rival.value < 2 and offsets.max(initial=0) > 3:
            return rival
    return None


def weakly_fixed(posterior: Posterior, laplace: Laplace) -> list[int]:
    """The parameters whose errors are so large that the likelihood is visibly skewed."""
    return [
        index
        for index, parameter in enumerate(posterior.space.parameters)
        if parameter.name not in laplace.confined
        and laplace.errors[index] > WEAKLY_FIXED * parameter.loosest_error(laplace.theta[index])
    ]


def _profile_points(posterior: Posterior, rough: RoughCurve, laplace: Laplace) -> Iterator[Peak]:
    """The best models with the cut-off mass held 4σ to either side.

    Noise can mimic a sharp cut-off, whose small error hides a long ridge of gentler ones.
    """
    space, cut_off = posterior.space, posterior.model.hints.cut_off
    if not cut_off or space[cut_off[0]].prior.fixed or not weakly_fixed(posterior, laplace):
        return
    (index,) = space.positions(cut_off[:1])
    for held in laplace.theta[index] + laplace.errors[index] * np.array([-4, 4]):
        if space.low[index] < held < space.high[index]:
            profile = replace(posterior, space=space.holding({cut_off[0]: held}))
            yield climb(profile, rough, best_start(profile, rough))
