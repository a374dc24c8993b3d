"""`model.tolerance: auto`: estimating from the data how closely the form can be trusted.

The *form* is the fitted formula, such as the MRP. A tolerance t multiplies it by a smooth
log-normal deviation, whose ln has the spread t (docs/methods.md, "A form that is not exact"). The
deviation's amplitudes u, its *modes*, have unit normal priors. About a fit with a trial tolerance
t₀, the likelihood is nearly Gaussian in them:

    ln L = Σ (bᵢ uᵢ − ½ Aᵢ uᵢ²) + constant,

along the principal axes of their covariance. Here b is the gradient of ln L at u = 0, and A is the
precision that the data give. Another tolerance scales the modes' prior by s = t/t₀, and so has the
evidence

    ln Z(t) = ½ Σ [bᵢ² / (Aᵢ + 1/s²) − ln(1 + s² Aᵢ)] + constant.

The estimate is the median of Z(t) times an exponential prior on t. The fit is repeated with that as
the trial tolerance, until it settles.
"""

import math
from dataclasses import replace

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.numerics.arrays import Floats

_FIRST_GUESS = 0.02  # the first trial tolerance
_PRIOR_MEAN = 0.03  # of the exponential prior
_TOLERANCES = np.geomspace(1e-5, 0.5, 300)  # those at which the posterior is worked out
_MOST_FITS = 6  # the most trial tolerances
_SETTLED = 0.1  # a smaller change in ln t ends the search
_LEAST_VARIANCE = 1e-14  # of a mode, so that its precision is finite


def with_config_tolerance(problem: Problem) -> Problem:
    """Return the problem with its tolerance estimated if that is `auto`, and else as it is."""
    if problem.config.model.tolerance == "auto":
        return estimate_tolerance(problem)
    return problem


def estimate_tolerance(problem: Problem) -> Problem:
    """Return the problem under the tolerance that is the median of its posterior."""
    trial = replace(problem, tolerance=_FIRST_GUESS, start=None)
    for _ in range(_MOST_FITS):
        median = _median_tolerance(trial)
        scale = median / trial.tolerance
        # The next fit starts from the same deviation, which smaller modes give if t is larger.
        start = trial.peak.theta.copy()
        start[trial.deviation_modes] /= scale
        trial = replace(trial, tolerance=median, start=start)
        if abs(math.log(scale)) < _SETTLED:
            break
    return trial


def _median_tolerance(trial: Problem) -> float:
    """Return the posterior's median, to two significant figures, as the trial's fit shows it."""
    # The tolerances are evenly spaced in ln t, so each stands for a range that grows as t.
    ln_weights = _ln_evidence(trial) + np.log(_TOLERANCES) - _TOLERANCES / _PRIOR_MEAN
    cumulative = np.exp(ln_weights - ln_weights.max()).cumsum()
    median = _TOLERANCES[cumulative.searchsorted(cumulative[-1] / 2)]
    return float(f"{median:.2g}")


def _ln_evidence(trial: Problem) -> Floats:
    """Return ln Z at each of `_TOLERANCES`, up to a constant.

    Along an axis on which the trial's fit has the mean û and the variance v, A = 1/v − 1 and
    b = û/v.
    """
    theta = trial.peak.theta
    modes = trial.deviation_modes
    covariance = Laplace.at(trial.posterior, theta).covariance[np.ix_(modes, modes)]
    variances, axes = np.linalg.eigh(covariance)
    variances = np.clip(variances, _LEAST_VARIANCE, 1)
    precision = 1 / variances - 1  # A
    gradient = (theta[modes] @ axes) / variances  # b

    scale_squared = (_TOLERANCES[:, None] / trial.tolerance) ** 2
    by_axis = gradient**2 / (precision + 1 / scale_squared) - np.log1p(scale_squared * precision)
    return by_axis.sum(axis=1) / 2
