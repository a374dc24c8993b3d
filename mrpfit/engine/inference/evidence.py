"""Figures for comparing models of the same data (docs/methods.md, "The best fit and its errors").

For k free parameters and n data, with ln L at the best fit and the covariance C there,

    AIC = 2k − 2 ln L,     BIC = k ln n − 2 ln L,
    ln evidence = ln L + ln prior + ½ ln det(2π C),

where the prior is normalised. The last is Laplace's method. The *modes* of any fluctuations, such
as cosmic variance, are further parameters with unit normal priors. They stand last in a parameter
vector, and are integrated out of L, so k does not count them.
"""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mrpfit.engine.inference.laplace import Laplace, ln_gaussian_volume
from mrpfit.engine.inference.optimise import ln_posterior_at
from mrpfit.engine.likelihood.posterior import Posterior


@dataclass(frozen=True)
class Criteria:
    """The figures of one fit. The names of the fields are keys of the summary.

    Attributes
    ----------
    n_parameters : int
        k, the number that are free.
    aic, bic : float
    log_evidence : float
        The natural logarithm of the evidence. It is NaN if the posterior has no peak.
    """

    n_parameters: int
    aic: float
    bic: float
    log_evidence: float


def best_ln_likelihood(posterior: Posterior, laplace: Laplace) -> float:
    """Return ln L at the best fit, with any fluctuations integrated out.

    For modes u, that is ln L(u) − ½ |u|² − ½ ln det(−∂² ln P/∂u²), where P is L times the prior.
    """
    theta = laplace.theta
    first_mode = posterior.space.first_mode
    ln_likelihood = float(posterior.ln_likelihoods(theta[None])[0])
    if first_mode == len(theta):
        return ln_likelihood
    modes = theta[first_mode:]
    _, hessian = posterior.derivatives(theta)
    _, ln_determinant = np.linalg.slogdet(-hessian[first_mode:, first_mode:])
    return ln_likelihood - float(modes @ modes + ln_determinant) / 2


def criteria(posterior: Posterior, laplace: Laplace, n_data: int, ln_l_constant: float) -> Criteria:
    """Return the figures of a best fit.

    Parameters
    ----------
    posterior : Posterior
    laplace : Laplace
        The Gaussian at its maximum.
    n_data : int
        n, the number of data.
    ln_l_constant : float
        What must be added to the posterior's own ln L, to give the whole of it.
    """
    space = posterior.space
    n_parameters = int(space.free[: space.first_mode].sum())
    ln_likelihood = best_ln_likelihood(posterior, laplace) + ln_l_constant
    ln_evidence = _ln_evidence(posterior, laplace, ln_l_constant)
    return Criteria(
        n_parameters=n_parameters,
        aic=2 * n_parameters - 2 * ln_likelihood,
        bic=n_parameters * math.log(n_data) - 2 * ln_likelihood,
        log_evidence=ln_evidence if laplace.peaked else math.nan,
    )


def _ln_evidence(posterior: Posterior, laplace: Laplace, ln_l_constant: float) -> float:
    """Return ln of the height of the posterior's peak times its volume."""
    free = posterior.space.free
    # The volume is already known if uniform priors have cut the Gaussian.
    ln_volume = laplace.ln_volume
    if ln_volume is None:
        ln_volume = ln_gaussian_volume(laplace.covariance[np.ix_(free, free)])
    ln_height = ln_posterior_at(posterior, laplace.theta) + ln_l_constant
    return float(ln_height + ln_volume - _ln_prior_norm(posterior))


def _ln_prior_norm(posterior: Posterior) -> float:
    """Return ln of the integral of the prior, which the posterior leaves unnormalised.

    A *joint* prior is on several parameters at once, or on a quantity derived from them. Its
    integral is counted in place of those of the default priors that it `replaces`.
    """
    joint_priors = posterior.model.joint_priors
    replaced = {name for prior in joint_priors for name in prior.replaces}
    free_parameters = compress(posterior.space.parameters, posterior.space.free)
    of_joint_priors = sum(prior.ln_normalisation for prior in joint_priors)
    of_single_priors = sum(
        parameter.ln_normalisation
        for parameter in free_parameters
        if parameter.name not in replaced
    )
    return of_joint_priors + of_single_priors
