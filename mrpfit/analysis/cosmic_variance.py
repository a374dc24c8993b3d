"""What a fit finds of the cosmic variance in each data set, and a check on the width of its bins.

Cosmic variance multiplies a data set's expected counts by a log-normal factor that is correlated
between bins of log mass (Murray et al. 2018, App. C; docs/methods.md, "Systematics"). Its *modes*,
which are independent unit normals, are fitted as nuisance parameters.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.notices import Code, Notice

_MOST_SHIFT = 0.1  # in σ: how far halving the bins may move a parameter without a warning


def cosmic_variance_of(problem: Problem, index: int) -> Fluctuation | None:
    """Return the cosmic variance of the data set at this position, if it has any.

    A `Fluctuation` is any such log-normal factor. A data set's others are the deviations from the
    fitted form that `model.tolerance` allows, which data sets share.
    """
    shared_names = {deviation.name for deviation in problem.deviations.get(index, ())}
    for fluctuation in problem.posterior.components[index].fluctuations:
        if fluctuation.name not in shared_names:
            return fluctuation
    return None


def shift_with_halved_bins(problem: Problem, laplace: Laplace) -> float:
    """Return the most, in σ, that a reported parameter moves when the bins are halved.

    The modes are not among those parameters. `laplace` holds the best fit and its errors, with the
    bins as they are. The result is NaN if no data set has cosmic variance.
    """
    if not any(cosmic_variance_of(problem, index) for index in range(len(problem.datasets))):
        return math.nan
    space = problem.posterior.space
    free = np.flatnonzero(space.free[: space.n_reported])
    with_halved_bins = replace(problem, halved_bins=True, start=None)
    shifts = with_halved_bins.peak.theta[free] - laplace.theta[free]
    return float(np.abs(shifts / laplace.errors[free]).max(initial=0))


def coarse_bin_warnings(shift: float) -> list[Notice]:
    """Return a warning if the `shift_with_halved_bins` is large."""
    if shift > _MOST_SHIFT:
        message = (
            f"halving `cosmic_variance.bin_width` moves the fit by {shift:.2g} sigma; lower it"
        )
        return [Notice(Code.COARSE_VARIANCE_BINS, message)]
    return []


def describe_cosmic_variance(
    problem: Problem, index: int, estimate: Estimate, shift: float
) -> dict[str, Any]:
    """Return one data set's `cosmic_variance` for the summary, under that key, if it has any.

    At the centre of each bin it gives `sigma`, the spread of ln of the factor before the fit, and
    the `ln_factor` that was inferred. The `correlation_length` is in dex, and `shift` is the
    `shift_with_halved_bins`.
    """
    fluctuation = cosmic_variance_of(problem, index)
    if fluctuation is None:
        return {}
    centres = fluctuation.centres
    modes = problem.posterior.space.positions(mode.name for mode in fluctuation.modes)

    def ln_factors(thetas: Floats) -> Floats:
        return fluctuation.ln_count_factor(thetas[..., modes], centres)

    measurements, _ = estimate.describe(ln_factors)
    entry = {
        "log_mass": centres,
        "sigma": fluctuation.size(centres),
        "correlation_length": fluctuation.length,
        "ln_factor": [measurement.value for measurement in measurements],
        "ln_factor_error": [measurement.error for measurement in measurements],
        "shift_with_halved_bins": shift,
    }
    return {"cosmic_variance": entry}
