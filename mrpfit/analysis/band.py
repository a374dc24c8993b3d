"""The fitted mass function and its 68% range."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.datasets.dataset import Points
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.models.model import SAME_REDSHIFT, Model
from mrpfit.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Band:
    """The model's dn/dlog10 M, and its 68% range if it has one.

    An evolving model has one for each `z`. A stepwise one has a value between each pair of `edges`.
    That is zero only in a bin that holds no objects, and what is not known is NaN.
    """

    label: str
    log_mass: Floats
    density: Floats
    limits: tuple[Floats, Floats] | None
    z: float | None = None
    edges: Floats | None = None


def step_band(model: Model, parameters: Mapping[str, Mapping[str, Any]]) -> Band:
    entries = [parameters[name] for name in model.names]
    edges = np.array(model.breaks)
    centres = (edges[1:] + edges[:-1]) / 2
    density, low, high = np.array([_step_range(entry) for entry in entries]).T
    return Band("Stepwise fit", centres, density, (low, high), edges=edges)


def _step_range(entry: Mapping[str, Any]) -> tuple[float, float, float]:
    """Return one bin's dn/dlog10 M, and the ends of its 68% range."""
    if "upper_limit" in entry:
        if entry["upper_limit"] is None:
            return math.nan, math.nan, math.nan
        return (math.nan if entry["n_halos"] else 0.0), 0.0, 10 ** entry["upper_limit"]
    value = entry["value"]
    low, high = entry.get("interval_68", (value, value))
    return 10**value, (0.0 if low is None else 10**low), (math.nan if high is None else 10**high)


def model_band(
    model: Model,
    estimate: Estimate,
    series: Sequence[Points],
    tolerance: float,
    z: float | None,
    *,
    shaded: bool,
) -> Band:
    own = [each for each in series if z is None or np.abs(each.z - z) <= SAME_REDSHIFT] or series
    masses = np.concatenate([each.log_mass for each in own])
    margin = 0.04 * max(np.ptp(masses), 0.1)
    log_mass = np.linspace(masses.min() - margin, masses.max() + margin, 300)

    def log_density(thetas: Floats) -> Floats:
        ell = model.as_stated.log_density(model.own(np.atleast_2d(thetas)), log_mass, z or 0.0)
        return ell.reshape(*thetas.shape[:-1], -1)

    # The line is the best fit, which the residuals are taken against.
    curves = [log_density(estimate.centre), *widened(estimate.band(log_density), tolerance)[1:]]
    centre, low, high = np.exp(np.minimum(curves, 100))
    # Past the cut-off a first-order band would turn upward, as no model does.
    falling = slice(int(centre.argmax()), None)
    high[falling] = np.minimum.accumulate(high[falling])
    distorted = any(each.distorted for each in series)
    label = f"{model.title} best fit" + (": true mass function" if distorted else "")
    return Band(label, log_mass, centre, (low, high) if shaded else None, z)


def widened(band: tuple[Floats, Floats, Floats], tolerance: float) -> tuple[Floats, Floats, Floats]:
    """A range of ln density, with the deviation from the form that a tolerance allows."""
    centre, low, high = band
    return (
        centre,
        centre - np.hypot(centre - low, tolerance),
        centre + np.hypot(high - centre, tolerance),
    )
