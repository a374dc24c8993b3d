"""An earlier fit as a prior on the mass function itself, where that fit had its data.

The earlier likelihood has a curved ridge in the parameters, so a normal in them is far off in its
tails. It is nearly normal in ℓ = ln dn/dlog10 M. So a trial model is compared with the earlier best
fit ℓ̂ at K pivot masses, and the differences are reduced to the F directions that the fit measured:

    u = argmin Σₖ wₖ (gₖ − Σⱼ Dₖⱼ uⱼ)²,   gₖ = [exp(λₖ (ℓₖ − ℓ̂ₖ)) − 1] / λₖ,   ln prior = −|u|²/2.

Dₖⱼ is the change in ℓ̂ₖ for 1σ along direction j, and wₖ is the weight of the data there. Near the
best fit this is the normal of the earlier covariance, whatever w and λ. A power λ of 1/3 gives it
the skew of Poisson counts too, and λ = 0 suits errors that are normal in ℓ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.models.model import Model
from mrpfit.engine.numerics.arrays import Floats

_POISSON_POWER = 1 / 3
_LEAST_POWER = 1e-6
# A model this far from the earlier one, in ln, is ruled out either way.
_FAR_OFF = 100.0
# The most by which χ² of the data alone may fall along one axis, from the fit with its priors.
_MOST_GAIN = 9.0
_LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class Pivots:
    """Where the earlier fit had data: (K,) true log masses and redshifts.

    `counts` are the objects that each stands for, and infinite if the data were not counts.
    """

    log_mass: Floats
    z: Floats
    counts: Floats


@dataclass(frozen=True)
class ShapePrior:
    """The (K,) values of ℓ̂, w and λ at the `pivots`, and the (K, F) matrix that takes g to u."""

    pivots: Pivots
    ln_density: Floats
    weights: Floats
    powers: Floats
    reduction: Floats

    @classmethod
    def of(cls, model: Model, theta: Floats, axes: Floats, pivots: Pivots) -> "ShapePrior":
        """Return the prior of a best fit, whose (P, F) `axes` are independent moves of 1σ."""
        changes = model.derivatives(theta, pivots.log_mass, pivots.z)[0] @ axes
        # Cosmic variance, a tolerance or mass errors leave less weight than the counts would have.
        weights = np.minimum(pivots.counts, 1 / (changes**2).sum(axis=1))
        powers = np.maximum(_POISSON_POWER * weights / pivots.counts, _LEAST_POWER)
        roots = np.sqrt(weights)
        reduction = (np.linalg.pinv(roots[:, None] * changes) * roots).T
        return cls(pivots, model.at(theta, pivots.z)(pivots.log_mass), weights, powers, reduction)

    def sigmas_of(self, model: Model) -> Callable[[Floats], Floats]:
        """Return what takes a model's (B, P) parameters to their (B, F) values of u."""

        def sigmas(thetas: Floats) -> Floats:
            ell = model.ln_density(thetas, self.pivots.log_mass, self.pivots.z)
            departures = np.minimum(ell - self.ln_density, _FAR_OFF)
            return np.expm1(self.powers * departures) / self.powers @ self.reduction

        return sigmas


def without_priors(slopes: Floats, misses: Floats) -> tuple[Floats, Floats]:
    """Return the (F, F) matrix W and (F,) centre c for which the data alone give −|u W − c|²/2.

    A fit's −|u|²/2 includes N normal priors on its parameters, each taken as linear in u. They are
    not, so they are removed here, to be applied as they were. Each lies (N,) `misses` σ from the
    best fit, and that changes by the (N, F) `slopes` with u.
    """
    curvatures, axes = np.linalg.eigh(np.eye(slopes.shape[1]) - slopes.T @ slopes)
    gradient = misses @ slopes @ axes
    # Along an axis that only a prior fixed, the data's curvature is noise, and may be negative.
    curvatures = np.maximum(curvatures, gradient**2 / _MOST_GAIN + _LEAST_CURVATURE)
    return axes * np.sqrt(curvatures), gradient / np.sqrt(curvatures)
