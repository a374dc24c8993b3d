"""A best fit, and the directions in which it was free to move."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior, SeenModel
from mrpfit.engine.numerics.arrays import Floats

# The step of the finite differences, as a share of a large change in the parameter.
_NUDGE = 1e-6


@dataclass(frozen=True)
class FittedModel:
    """The best fit as one data set sees it, with what is needed to vary it within its errors.

    Attributes
    ----------
    best : SeenModel
    nudged : tuple of SeenModel
        The best fit with each of the P free parameters that the data set uses moved a little.
    to_sigmas : (P, P) ndarray
        Turns the changes from those nudges into changes along P independent axes of 1σ.
    information : (P, P) ndarray
        The data set's curvature of −ln L along those axes. It is the identity if no prior and no
        other data set constrains them.
    """

    best: SeenModel
    nudged: tuple[SeenModel, ...]
    to_sigmas: Floats
    information: Floats

    @classmethod
    def of(cls, posterior: Posterior, laplace: Laplace, index: int) -> "FittedModel":
        """Return the fit as the data set at this position sees it."""
        space, theta = posterior.space, laplace.theta
        with np.errstate(all="ignore"):
            used, _, curvature = posterior.component_derivatives(theta, index)
        hessian = np.zeros((len(theta), len(theta)))
        np.add.at(hessian, np.ix_(used, used), np.nan_to_num(curvature, posinf=0, neginf=0))

        free = [position for position in dict.fromkeys(used) if space.free[position]]
        steps = _NUDGE * np.abs(space.steps(theta)[free])
        nudges = np.eye(len(theta))[free] * steps[:, None]
        covariance = laplace.covariance[np.ix_(free, free)] / np.outer(steps, steps)
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
        to_sigmas = directions * np.sqrt(np.maximum(variances, 0))
        axes = nudges.T @ to_sigmas
        return cls(
            posterior.seen_by(index, theta),
            tuple(posterior.seen_by(index, theta + nudge) for nudge in nudges),
            to_sigmas,
            -axes.T @ hessian @ axes,
        )

    def response(self, counts_of: Callable[[SeenModel], Floats]) -> tuple[Floats, Floats]:
        """Return the best fit's counts μ, and on one more axis ∂ln μ along each axis of 1σ."""
        counts = counts_of(self.best)
        changes = np.zeros((*counts.shape, len(self.nudged)))
        for position, model in enumerate(self.nudged):
            np.divide(counts_of(model) - counts, counts, changes[..., position], where=counts > 0)
        return counts, changes @ self.to_sigmas
