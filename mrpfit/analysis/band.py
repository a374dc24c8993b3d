"""The fitted mass function and its 68% range, as plots and tables show them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrpfit.analysis.parameters.steps import BinMeasurement
from mrpfit.datasets.dataset import Points
from mrpfit.engine.inference.estimates import Measurement
from mrpfit.engine.models.model import SAME_REDSHIFT
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction

_PLOTTED_MASSES = 300
# The line goes on past the data by this share of their range.
_MARGIN = 0.04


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


@dataclass(frozen=True)
class Picture:
    """All that the plot of a mass function shows. `note` is a status that is not ok."""

    series: Sequence[Points]
    bands: Sequence[Band]
    per_h: bool
    note: str = ""


def step_band(function: MassFunction, parameters: Mapping[str, Measurement]) -> Band:
    edges = np.array(function.model.breaks)
    centres = (edges[1:] + edges[:-1]) / 2
    ranges = [_step_range(parameters[name]) for name in function.model.names]
    density, low, high = np.array(ranges).T
    return Band("Stepwise fit", centres, density, (low, high), edges=edges)


def _step_range(found: Measurement) -> tuple[float, float, float]:
    """Return one bin's dn/dlog10 M, and the ends of its 68% range."""
    low, high = found.intervals[0] if found.intervals else (found.value, found.value)
    if isinstance(found, BinMeasurement) and found.is_zero:
        if high is None:
            return math.nan, math.nan, math.nan
        return (math.nan if found.n_halos else 0.0), 0.0, 10**high
    return (
        10**found.value,
        (0.0 if low is None else 10**low),
        (math.nan if high is None else 10**high),
    )


def fitted_band(
    function: MassFunction, series: Sequence[Points], z: float | None, *, shaded: bool
) -> Band:
    """Return the best fit across the masses of the data, or of those at `z` if it evolves."""
    own = [points for points in series if z is None or np.abs(points.z - z) <= SAME_REDSHIFT]
    masses = np.concatenate([points.log_mass for points in own or series])
    margin = _MARGIN * max(np.ptp(masses), 0.1)
    log_mass = np.linspace(masses.min() - margin, masses.max() + margin, _PLOTTED_MASSES)

    ln_density = partial(function.ln_density, log_mass, z=z)
    # The line is the best fit, which the residuals are taken against.
    curves = [ln_density(), *function.band(ln_density)[1:]]
    centre, low, high = np.exp(np.minimum(curves, 100))
    # Past the cut-off a first-order band would turn upward, as no model does.
    falling = slice(int(centre.argmax()), None)
    high[falling] = np.minimum.accumulate(high[falling])
    distorted = any(points.distorted for points in series)
    label = f"{function.model.title} best fit" + (": true mass function" if distorted else "")
    return Band(label, log_mass, centre, (low, high) if shaded else None, z)


def picture_without_data(function: MassFunction, span: tuple[float, float]) -> Picture:
    """Return the picture of a cosmology's function between two log masses."""
    log_mass = np.linspace(*span, _PLOTTED_MASSES)
    band = Band(function.model.title, log_mass, np.exp(function.ln_density(log_mass)), None)
    return Picture((), [band], function.units.per_h)
