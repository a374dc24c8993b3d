"""The fitted mass function and its 68% range, as plots and tables show them.

Masses are log10 M and densities are dn/dlog10 M itself, both in the function's own units. A
*stepwise* model has no formula, but a free density in each bin of mass.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.parameters.zero_bins import BinMeasurement
from mrpfit.datasets.dataset import Points
from mrpfit.engine.inference.estimates import Measurement
from mrpfit.engine.models.model import SAME_REDSHIFT
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction

_PLOTTED_MASSES = 300  # the points along a smooth curve
_MARGIN = 0.04  # the line goes on past the data by this share of their range
_LEAST_RANGE = 0.1  # in dex: a narrower range of data is given the margin of this one
_MOST_LN_DENSITY = 100  # a cap, so that the exponential of a wild band stays finite


@dataclass(frozen=True)
class Band:
    """The model's dn/dlog10 M at K log masses.

    Attributes
    ----------
    label : str
        For a legend.
    log_mass, density : (K,) arrays
        For a stepwise model, the bins' centres and mean densities. Such a density is zero only in
        a bin that holds no objects, and what is not known is NaN.
    limits : two (K,) arrays, or None
        The lower and upper ends of the 68% range, if it has one.
    z : float or None
        The redshift, if the model evolves. It then has one band for each.
    edges : (K + 1,) array or None
        The edges of the bins, if the model is stepwise.
    """

    label: str
    log_mass: Floats
    density: Floats
    limits: tuple[Floats, Floats] | None
    z: float | None = None
    edges: Floats | None = None


@dataclass(frozen=True)
class Picture:
    """All that the plot of a mass function shows.

    Attributes
    ----------
    series : sequence of Points
        The data, with a series for each data set and redshift.
    bands : sequence of Band
    per_h : bool
        Whether the units are Msun/h and Mpc/h.
    note : str
        The status of the fit, unless it is ok.
    """

    series: Sequence[Points]
    bands: Sequence[Band]
    per_h: bool
    note: str = ""


class _StepRange(NamedTuple):
    """One stepwise bin's dn/dlog10 M, and the ends of its 68% range."""

    density: float
    low: float
    high: float


def step_band(function: MassFunction, parameters: Mapping[str, Measurement]) -> Band:
    """Return the band of a stepwise fit, whose `parameters` are log10 of the bins' densities."""
    edges = np.array(function.model.breaks)
    centres = (edges[1:] + edges[:-1]) / 2
    ranges = [_step_range(parameters[name]) for name in function.model.names]
    density, low, high = np.array(ranges).T
    return Band("Stepwise fit", centres, density, (low, high), edges=edges)


def _step_range(log_phi: Measurement) -> _StepRange:
    """Return one bin's density and 68% range, from the measurement of log10 of that density.

    With no lower limit, that end is 0. With no upper limit, that end is NaN.
    """
    interval_68 = log_phi.intervals[0] if log_phi.intervals else [log_phi.value] * 2
    log_low, log_high = interval_68
    high = math.nan if log_high is None else 10**log_high
    if isinstance(log_phi, BinMeasurement) and log_phi.is_zero:
        if log_high is None:
            return _StepRange(math.nan, math.nan, math.nan)
        # The best density is zero. If the bin holds objects even so, the fit puts them down to
        # scatter from other bins, and only the upper limit is shown.
        density = math.nan if log_phi.n_halos else 0.0
        return _StepRange(density, 0.0, high)
    low = 0.0 if log_low is None else 10**log_low
    return _StepRange(10**log_phi.value, low, high)


def fitted_band(
    function: MassFunction, series: Sequence[Points], z: float | None, *, shaded: bool
) -> Band:
    """Return a smooth best fit across the masses of the data.

    `z` is None unless the function evolves. The band has its 68% range only if it is `shaded`.
    """
    log_mass = _masses_across(series, z)
    ln_density = partial(function.ln_density, log_mass, z=z)
    # The line is the best fit, which the residuals are taken against, and not a chain's median.
    ln_best = ln_density()
    _, ln_low, ln_high = function.band(ln_density)
    best, low, high = np.exp(np.minimum([ln_best, ln_low, ln_high], _MOST_LN_DENSITY))
    # Past the cut-off, errors that are propagated linearly would turn the upper end upward, though
    # no model turns so.
    falling = slice(int(best.argmax()), None)
    high[falling] = np.minimum.accumulate(high[falling])

    # Errors or a selection set *distorted* points apart from the line, so its label says why.
    if any(points.distorted for points in series):
        label = f"{function.model.title} best fit: true mass function"
    else:
        label = f"{function.model.title} best fit"
    return Band(label, log_mass, best, (low, high) if shaded else None, z)


def _masses_across(series: Sequence[Points], z: float | None) -> Floats:
    """Return log masses that span the points at `z`, or all the points if none are there."""
    at_z = [points for points in series if z is None or np.abs(points.z - z) <= SAME_REDSHIFT]
    log_mass = np.concatenate([points.log_mass for points in at_z or series])
    margin = _MARGIN * max(np.ptp(log_mass), _LEAST_RANGE)
    return np.linspace(log_mass.min() - margin, log_mass.max() + margin, _PLOTTED_MASSES)


def picture_without_data(function: MassFunction, span: tuple[float, float]) -> Picture:
    """Return the picture of a cosmology's function between two log masses."""
    log_mass = np.linspace(*span, _PLOTTED_MASSES)
    density = np.exp(function.ln_density(log_mass))
    band = Band(function.model.title, log_mass, density, limits=None)
    return Picture(series=(), bands=[band], per_h=function.units.per_h)
