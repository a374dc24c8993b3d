"""Figures for comparing models of the same data."""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior


@dataclass(frozen=True)
class Criteria:
    """The number of free parameters, AIC, BIC, and ln of the evidence by Laplace's method."""

    n_parameters: int
    aic: float
    bic: float
    log_evidence: float


def best_log_likelihood(posterior: Posterior, laplace: Laplace) -> float:
    """ln L at the best fit, with any fluctuations integrated out."""
    theta, named = laplace.theta, posterior.space.first_mode
    value = float(posterior.log_likelihood(theta[None])[0])
    if named == len(theta):
        return value
    curvature = -posterior.derivatives(theta)[1][named:, named:]
    return value - float(theta[named:] @ theta[named:] + np.linalg.slogdet(curvature)[1]) / 2


def criteria(posterior: Posterior, laplace: Laplace, n_data: int, ln_l_constant: float) -> Criteria:
    """Return the figures at a best fit to so many data.

    `ln_l_constant` is added to the posterior's own ln L.
    """
    free = posterior.space.free
    log_likelihood = best_log_likelihood(posterior, laplace) + ln_l_constant
    count = int(free[: posterior.space.first_mode].sum())
    volume = np.linalg.slogdet(2 * math.pi * laplace.covariance[np.ix_(free, free)])[1] / 2
    volume = volume if laplace.log_volume is None else laplace.log_volume
    joint = posterior.model.joint_priors
    replaced = {name for each in joint for name in each.replaces}
    norms = sum(each.log_norm for each in joint)
    norms += sum(
        p.log_norm for p in compress(posterior.space.parameters, free) if p.name not in replaced
    )
    evidence = float(posterior.value(laplace.theta[None])[0] + ln_l_constant + volume - norms)
    return Criteria(
        n_parameters=count,
        aic=2 * count - 2 * log_likelihood,
        bic=count * math.log(n_data) - 2 * log_likelihood,
        log_evidence=evidence if laplace.peaked else math.nan,
    )
