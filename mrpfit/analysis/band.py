"""The fitted mass function and its 68% range."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrpfit.datasets.dataset import Comparison
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.models.model import Model
from mrpfit.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Band:
    """The model's dn/dlog10 M, and its 68% range if it has one."""

    label: str
    log_mass: Floats
    density: Floats
    limits: tuple[Floats, Floats] | None


def model_band(
    model: Model,
    estimate: Estimate,
    comparisons: Sequence[Comparison],
    tolerance: float,
    *,
    shaded: bool,
) -> Band:
    masses = np.concatenate([comparison.points.log_mass for comparison in comparisons])
    margin = 0.04 * max(np.ptp(masses), 0.1)
    log_mass = np.linspace(masses.min() - margin, masses.max() + margin, 300)

    log_density = partial(model.stated_log_density, log_mass=log_mass)
    # The line is the best fit, which the residuals are taken against.
    curves = [log_density(estimate.centre), *widened(estimate.band(log_density), tolerance)[1:]]
    centre, low, high = np.exp(np.minimum(curves, 100))
    # Past the cut-off a first-order band would turn upward, as no model does.
    falling = slice(int(centre.argmax()), None)
    high[falling] = np.minimum.accumulate(high[falling])
    distorted = any(comparison.points.distorted for comparison in comparisons)
    label = f"{model.title} best fit" + (": true mass function" if distorted else "")
    return Band(label, log_mass, centre, (low, high) if shaded else None)


def widened(band: tuple[Floats, Floats, Floats], tolerance: float) -> tuple[Floats, Floats, Floats]:
    """A range of ln density, with the deviation from the form that a tolerance allows."""
    centre, low, high = band
    return (
        centre,
        centre - np.hypot(centre - low, tolerance),
        centre + np.hypot(high - centre, tolerance),
    )
