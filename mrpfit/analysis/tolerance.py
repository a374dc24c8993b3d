"""How closely the form can be trusted: estimating that, and the fit that allows for it."""

import math
from dataclasses import replace

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.uncertainty import Laplace

_FIRST_GUESS, _LEAST, _MOST = 0.02, 1e-5, 0.5
# The mean of the tolerance's exponential prior.
_USUAL = 0.03
_ROUNDS = 6


def estimate_tolerance(problem: Problem) -> Problem:
    """The problem under the tolerance that is the median of its posterior.

    About a best fit the likelihood is nearly Gaussian in the modes. If they have the precision A
    and the pull b from the data, then scaling their prior by s gives
    ln Z = ½ bᵀ(A + 1/s²)⁻¹ b − ½ ln|1 + s² A|.
    """
    trial = replace(problem, tolerance=_FIRST_GUESS, start=None)
    for _ in range(_ROUNDS):
        theta, modes = trial.peak.theta, trial.deviation_modes
        covariance = Laplace.at(trial.posterior, theta).covariance[np.ix_(modes, modes)]
        variances, axes = np.linalg.eigh(covariance)
        variances = np.clip(variances, 1e-14, 1)
        precisions, pulls = 1 / variances - 1, theta[modes] @ axes / variances
        options = np.geomspace(_LEAST, _MOST, 300)
        squares = (options[:, None] / trial.tolerance) ** 2
        evidence = pulls**2 / (precisions + 1 / squares) - np.log1p(squares * precisions)
        logs = evidence.sum(axis=1) / 2 + np.log(options) - options / _USUAL
        chances = np.exp(logs - logs.max()).cumsum()
        best = float(f"{options[chances.searchsorted(chances[-1] / 2)]:.2g}")
        ratio, start = best / trial.tolerance, theta.copy()
        start[modes] /= ratio
        trial = replace(trial, tolerance=best, start=start)
        if abs(math.log(ratio)) < 0.1:
            break
    return trial


def with_config_tolerance(problem: Problem) -> Problem:
    return estimate_tolerance(problem) if problem.config.model.tolerance == "auto" else problem
