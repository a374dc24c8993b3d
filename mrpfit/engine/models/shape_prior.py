"""An earlier fit as a prior on the mass function itself, where that fit had its data.

The earlier likelihood has a curved ridge in the parameters, so a normal in them is far off in its
tails. It is nearly normal in ℓ = ln dn/dlog10 M. So a trial model is compared with the earlier best
fit ℓ̂ at K pivot masses, and the differences are reduced to the F directions that the fit measured:

    u = argmin Σₖ wₖ (gₖ − Σⱼ Dₖⱼ uⱼ)²,   gₖ = [exp(λₖ (ℓₖ − ℓ̂ₖ)) − 1] / λₖ,   ln prior = −|u|²/2.

Dₖⱼ is the change in ℓ̂ₖ for 1σ along direction j, and wₖ is the weight of the data there. So uⱼ is
how many σ the trial lies from the earlier fit along that direction. Near the best fit this is the
normal of the earlier covariance, whatever w and λ. A power λ of 1/3 gives it the skew of Poisson
counts too, and λ = 0 suits errors that are normal in ℓ. See docs/methods.md, "An earlier fit as a
prior".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.engine.models.model import Model
from mrpfit.engine.numerics.arrays import Floats

_POISSON_POWER = 1 / 3  # λ where Poisson noise is the only error
_LEAST_POWER = 1e-6  # stands in for λ = 0, at which g would be 0/0
_FAR_ABOVE = 100.0  # cap on ℓ − ℓ̂; a model this far from the earlier one is ruled out either way
# Once a fit's priors are taken out, its χ² may fall by at most this along each principal axis.
_MOST_GAIN = 9.0
_LEAST_CURVATURE = 1e-12  # keeps a divisor above zero


@dataclass(frozen=True)
class Pivots:
    """The points at which the earlier fit had data. The fields' names are keys of the summary.

    Attributes
    ----------
    log_mass, z : (K,) ndarray
        The true log10 masses, and the redshifts.
    counts : (K,) ndarray
        The number of objects that each point stands for. It is infinite if the data were not
        counts.
    """

    log_mass: Floats
    z: Floats
    counts: Floats


@dataclass(frozen=True)
class ShapePrior:
    """The prior that an earlier fit puts on the mass function. Make it with `of`.

    Attributes
    ----------
    pivots : Pivots
    ln_density, weights, powers : (K,) ndarray
        ℓ̂, w and λ at the pivots.
    reduction : (K, F) ndarray
        The least-squares solution, as u = g @ reduction.
    """

    pivots: Pivots
    ln_density: Floats
    weights: Floats
    powers: Floats
    reduction: Floats

    @classmethod
    def of(cls, model: Model, theta: Floats, axes: Floats, pivots: Pivots) -> "ShapePrior":
        """Return the prior of an earlier fit.

        Parameters
        ----------
        model : Model
        theta : (P,) ndarray
            The best fit of its P parameters.
        axes : (P, F) ndarray
            The columns are independent moves of 1σ from it.
        pivots : Pivots
        """
        gradient, _ = model.derivatives(theta, pivots.log_mass, pivots.z)
        one_sigma_changes = gradient @ axes  # D
        ell_variances = (one_sigma_changes**2).sum(axis=1)

        # w = min(counts, 1/var ℓ̂), and λ = w / (3 counts). So both fall where the fit had more than
        # Poisson noise, from cosmic variance, mass errors or a `tolerance` of the form.
        weights = np.minimum(pivots.counts, 1 / ell_variances)
        powers = np.maximum(_POISSON_POWER * weights / pivots.counts, _LEAST_POWER)

        root_weights = np.sqrt(weights)
        reduction = (np.linalg.pinv(root_weights[:, None] * one_sigma_changes) * root_weights).T
        best_ell = model.at(theta, pivots.z)(pivots.log_mass)
        return cls(pivots, best_ell, weights, powers, reduction)

    def sigmas_of(self, model: Model) -> Callable[[Floats], Floats]:
        """Return the function from a model's (B, P) parameters to their (B, F) values of u."""

        def sigmas(thetas: Floats) -> Floats:
            """Return u for each row of parameters."""
            ell = model.ln_density(thetas, self.pivots.log_mass, self.pivots.z)
            departures = np.minimum(ell - self.ln_density, _FAR_ABOVE)
            g = np.expm1(self.powers * departures) / self.powers
            return g @ self.reduction

        return sigmas


class DataAlone(NamedTuple):
    """An earlier fit's ln L without its priors, which is −|u @ whitening − centre|²/2.

    `whitening` is (F, F), and `centre` is (F,).
    """

    whitening: Floats
    centre: Floats


def without_priors(slopes: Floats, misses: Floats) -> DataAlone:
    """Return what is left of −|u|²/2 when the earlier fit's normal priors are taken out.

    That fit had N normal priors on its parameters, and −|u|²/2 includes each as if its parameter
    were linear in u. That holds only near the best fit. So those linear terms are removed here, and
    the caller applies the priors to the parameters themselves. What is left is

        ln L = −|u|²/2 + |misses + slopes @ u|²/2 + constant.

    Parameters
    ----------
    slopes : (N, F) ndarray
        The change of each of those parameters with u, in units of its prior's σ.
    misses : (N,) ndarray
        The best fit of each less the mean of its prior, in the same units.
    """
    n_directions = slopes.shape[1]
    curvatures, axes = np.linalg.eigh(np.eye(n_directions) - slopes.T @ slopes)
    gradient = misses @ slopes @ axes  # of ln L at u = 0, along each principal axis
    # Along an axis that only a prior fixed, the data's curvature is noise, and may be negative.
    curvatures = np.maximum(curvatures, gradient**2 / _MOST_GAIN + _LEAST_CURVATURE)
    return DataAlone(whitening=axes * np.sqrt(curvatures), centre=gradient / np.sqrt(curvatures))
