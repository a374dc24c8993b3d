"""A best fit, and the directions in which it was free to move.

A check must allow for whatever a refit could absorb (docs/checks.md, "Method"). So the P free
parameters that one data set uses are written as

    θ = θ̂ + Σₚ aₚ vₚ,

where θ̂ is the best fit, and the *axes* vₚ are independent directions of the fit's covariance, each
1σ long. Derivatives along the axes come from finite differences, for which each parameter in turn
is *nudged* by a small step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.likelihood.posterior import Posterior, SeenModel
from mrpfit.engine.numerics.arrays import Floats

# The step of the finite differences, as a share of the parameter's scale, `Parameter.step`.
_NUDGE = 1e-6


class Prediction(NamedTuple):
    """What the best fit expects, and how that changes within the fit's errors.

    Attributes
    ----------
    expected : (...) array
        The counts, or densities, μ.
    jacobian : (..., P) array
        ∂ln μ/∂aₚ, the change in ln μ for 1σ along each axis. It is zero wherever μ = 0.
    """

    expected: Floats
    jacobian: Floats


@dataclass(frozen=True)
class FittedModel:
    """The best fit as one data set sees it, with what is needed to vary it within its errors.

    Attributes
    ----------
    best : SeenModel
        The best fit, on the data set's own mass scale.
    nudged : tuple of SeenModel
        The best fit with each of the P parameters nudged in turn.
    axes_in_nudges : (P, P) array
        Column p is the axis vₚ, as a number of nudges of each parameter.
    information : (P, P) array
        −∂²ln L/∂a², for this data set's ln L alone. It is the identity if no prior and no other
        data set constrains the parameters.
    """

    best: SeenModel
    nudged: tuple[SeenModel, ...]
    axes_in_nudges: Floats
    information: Floats

    @classmethod
    def of(cls, posterior: Posterior, laplace: Laplace, index: int) -> "FittedModel":
        """Return the fit as the data set at position `index` of the posterior sees it.

        `laplace` holds the best fit θ̂ and its covariance.
        """
        space = posterior.space
        theta = laplace.theta
        used, hessian = _hessian_of_dataset(posterior, theta, index)
        free = [position for position in dict.fromkeys(used) if space.free[position]]

        steps = _NUDGE * np.abs(space.steps(theta)[free])
        # Each row is the change in the whole of θ that nudges one parameter.
        nudges = np.eye(len(theta))[free] * steps[:, None]
        covariance_in_nudges = laplace.covariance[np.ix_(free, free)] / np.outer(steps, steps)
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance_in_nudges))
        axes_in_nudges = directions * np.sqrt(np.maximum(variances, 0))
        # Each column is one axis vₚ, as a change in the whole of θ.
        axes = nudges.T @ axes_in_nudges
        return cls(
            best=posterior.seen_by(index, theta),
            nudged=tuple(posterior.seen_by(index, theta + nudge) for nudge in nudges),
            axes_in_nudges=axes_in_nudges,
            information=-axes.T @ hessian @ axes,
        )

    def predict(self, expected_of: Callable[[SeenModel], Floats]) -> Prediction:
        """Return what `expected_of` gives for the best fit, with its Jacobian along the axes.

        `expected_of` takes a model to counts or densities of any shape. It is called P + 1 times.
        """
        expected = expected_of(self.best)
        per_nudge = np.zeros((*expected.shape, len(self.nudged)))
        for position, model in enumerate(self.nudged):
            change = expected_of(model) - expected
            np.divide(change, expected, out=per_nudge[..., position], where=expected > 0)
        return Prediction(expected, per_nudge @ self.axes_in_nudges)


def _hessian_of_dataset(
    posterior: Posterior, theta: Floats, index: int
) -> tuple[list[int], Floats]:
    """Return the positions in `theta` that one data set uses, and the Hessian of its ln L.

    A mass offset that enters ln L in two ways is listed twice. The Hessian spans all of `theta`,
    and is zero where it would not be finite.
    """
    with np.errstate(all="ignore"):
        used, _, hessian_of_used = posterior.component_derivatives(theta, index)
    hessian = np.zeros((len(theta), len(theta)))
    np.add.at(hessian, np.ix_(used, used), np.nan_to_num(hessian_of_used, posinf=0, neginf=0))
    return used, hessian
