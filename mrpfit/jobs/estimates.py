"""A best fit and its curvature, as the summary's entries and the plot's band."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrpfit.engine.arrays import Floats
from mrpfit.engine.posterior import Posterior
from mrpfit.engine.uncertainty import Laplace
from mrpfit.jobs.comparison import Comparison
from mrpfit.outputs.fit_plot import Band


def describe_laplace(posterior: Posterior, laplace: Laplace) -> dict[str, Any]:
    """Errors are null where the posterior has no peak."""
    known = 1.0 if laplace.peaked else math.nan
    own = len(posterior.form.parameters)
    parameters = {
        name: {"value": value, "error": error * known if free else 0.0, "fixed": not free}
        for name, value, error, free in zip(
            posterior.names, laplace.theta, laplace.errors, posterior.free.tolist(), strict=True
        )
    }
    functions = posterior.form.derived

    def derive(theta: Floats) -> Floats:
        return np.array([function(theta[:own]) for function in functions.values()])

    derived = {
        name: {"value": value, "error": error * known}
        for name, value, error in zip(
            functions, derive(laplace.theta), laplace.error_of(derive), strict=True
        )
    }
    return {"parameters": parameters, "covariance": laplace.covariance * known, "derived": derived}


def plotted_masses(comparisons: Sequence[Comparison]) -> Floats:
    masses = np.concatenate([comparison.series.log_mass for comparison in comparisons])
    margin = 0.04 * max(np.ptp(masses), 0.1)
    return np.linspace(masses.min() - margin, masses.max() + margin, 300)


def laplace_band(
    posterior: Posterior, laplace: Laplace, log_mass: Floats, *, trusted: bool
) -> Band:
    form = posterior.form

    def log_density(theta: Floats) -> Floats:
        return form.log_density(theta[None, : len(form.parameters)], log_mass)[0]

    centre = np.minimum(log_density(laplace.theta), 100)
    limits = None
    if trusted:
        spread = np.minimum(laplace.error_of(log_density), 50)
        limits = np.exp(centre - spread), np.exp(centre + spread)
    return Band(f"{form.title} fit", log_mass, np.exp(centre), limits)
