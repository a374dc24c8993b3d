"""The bins of a stepwise fit: their slopes, and the upper limits of those fitted as zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mrpfit.engine.inference.estimates import Measurement
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.stepwise import EMPTY, stepwise
from mrpfit.engine.numerics.arrays import LN10, Floats, weighted_gram

_USUAL_SLOPE, _STEEPEST = -2.0, 30.0
# The dex over which a slope is measured. Errors blur the detail, and make the bins noisier.
_EXACT_REACH, _BLURRED_REACH = 0.15, 0.45
# A bin of the histogram with fewer objects is merged with others in χ².
_FEWEST_IN_CHI2 = 5
# An error above this many dex is that of a density on its way to zero.
_NO_BOTTOM = 30.0
# The falls in ln L at which an empty bin's Poisson intervals end: 1.84 and 3.69 haloes.
_FALLS = (1.841, 3.689)


@dataclass(frozen=True)
class BinMeasurement(Measurement):
    """One bin, with the objects observed in it if the data count any.

    One that `is_zero` has no value. Its intervals end at its upper limits, if it has any.
    """

    n_halos: int | None = None
    is_zero: bool = False

    @classmethod
    def zero(cls, limits: Sequence[float | None], n_halos: int | None) -> "BinMeasurement":
        intervals = [[None, limit] for limit in limits]
        return cls(math.nan, math.nan, intervals, fixed=False, n_halos=n_halos, is_zero=True)

    def entry(self) -> dict[str, Any]:
        entry = super().entry()
        if self.is_zero:
            entry["upper_limit"] = entry["interval_68"][1]
        return entry | {"n_halos": self.n_halos}


def fitted_steps(posterior: Posterior, theta: Floats) -> RoughCurve:
    """The bins' own values, which show the true slopes where errors blur the data's."""
    model = posterior.model
    edges, errors = np.array(model.breaks), model.parameters_in(Laplace.at(posterior, theta).errors)
    centres, known = (edges[1:] + edges[:-1]) / 2, (errors > 0) & (errors < 1)
    return RoughCurve(centres[known], model.at(theta)(centres)[known], (LN10 * errors[known]) ** -2)


def stepwise_for(edges: Floats, pilots: Sequence[RoughCurve]) -> Model:
    """The stepwise model whose slopes are those of a local parabola through the data.

    `pilots` are the data's rough curve, and then any `fitted_steps`. Those are noisier, so they
    serve only past the bulk of the haloes, where the rough curve has no weight.
    """
    if not pilots:
        return stepwise(edges, np.zeros(len(edges) + 1))
    places = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    reach = _BLURRED_REACH if pilots[1:] else _EXACT_REACH
    bulk_ends = pilots[0].log_mass[pilots[0].weights > 0].max() - reach / 2
    levels, slopes = np.array(
        [
            _local_line(pilots[-1 if place > bulk_ends else 0], place, max(width / 2, reach))
            for place, width in zip(places, np.pad(np.diff(edges), 1, "edge"), strict=True)
        ]
    ).T
    slopes[-1] = min(slopes[-1], -1)
    return stepwise(edges, slopes.round(4), levels[1:-1])


def _local_line(curve: RoughCurve, place: float, reach: float) -> tuple[float, float]:
    """Return ln φ and its slope at a log mass, from a parabola through the curve near it."""
    near = float(np.clip(place, curve.log_mass.min(), curve.log_mass.max()))
    matrix, design, weights = _local_parabola(curve, near, reach)
    departures = curve.ln_density - _USUAL_SLOPE * (curve.log_mass - near)
    level, slope, _ = np.linalg.solve(matrix, design.T @ (weights * departures))
    slope = float(np.clip(slope + _USUAL_SLOPE, -_STEEPEST, _STEEPEST / 10))
    return level + slope * (place - near), slope


def _local_parabola(curve: RoughCurve, near: float, reach: float) -> tuple[Floats, Floats, Floats]:
    """Return the normal matrix, design and weights of the parabola about a log mass."""
    spacing = np.ptp(curve.log_mass) / max(len(curve.log_mass) - 1, 1)
    offsets = curve.log_mass - near
    nearness = np.exp(-((offsets / max(reach, spacing)) ** 2) / 2) + 1e-6
    design = np.vander(offsets, 3, increasing=True)
    weights = np.minimum(curve.weights, 1e4) * nearness
    # Weak priors on the slope and the bend serve where the data are few.
    matrix = weighted_gram(design, weights) + np.diag([0, 1 / 8**2, 1 / 4**2])
    return matrix, design, weights


def degrees_in_slopes(edges: Floats, rough: RoughCurve) -> float:
    """Return the degrees of freedom that the bins' slopes take, by being measured from the data.

    A bin's slope is Σ L ln n over the curve's points. With t each point's log mass from the mean of
    those in the bin, using that slope lowers the mean χ² by 2 Σ L t − (Σ n t²)(Σ L²/n).
    """
    counted = rough.weights >= _FEWEST_IN_CHI2
    taken = 0.0
    for low, high in pairwise(edges):
        inside = counted & (rough.log_mass > low) & (rough.log_mass < high)
        if inside.sum() < 2:
            continue
        matrix, design, weights = _local_parabola(
            rough, (low + high) / 2, max((high - low) / 2, _EXACT_REACH)
        )
        slope_weights = np.linalg.solve(matrix, design.T * weights)[1]
        offsets = rough.log_mass[inside] - np.average(
            rough.log_mass[inside], weights=rough.weights[inside]
        )
        variance = (slope_weights[counted] ** 2 / rough.weights[counted]).sum()
        taken += 2 * slope_weights[inside] @ offsets - variance * rough.weights[inside] @ offsets**2
    return float(max(taken, 0))


def empty_bins(posterior: Posterior, theta: Floats) -> tuple[str, ...]:
    """Return the bins whose best density is zero. With mass errors they may still hold objects."""
    space, hessian = posterior.space, posterior.derivatives(theta)[1]
    flat = space.free & (np.abs(np.diag(hessian)) < _NO_BOTTOM**-2)
    return tuple(name for name, each in zip(posterior.model.names, flat, strict=False) if each)


def upper_limits(
    posterior: Posterior, rough: RoughCurve, theta: Floats, name: str
) -> list[float | None]:
    """The upper ends of an empty bin's 68% and 95% intervals; None if the data do not see it."""
    (index,), height = posterior.space.positions([name]), posterior.value(theta[None])[0]

    def fall(level: float, *, refit: bool) -> float:
        held, start = replace(posterior, space=posterior.space.holding({name: level})), theta.copy()
        start[index] = level
        return height - (
            climb(held, rough, start, close_enough=1e-3).value
            if refit
            else held.value(start[None])[0]
        )

    level = next(
        (each for each in np.arange(EMPTY + 10, 10, 0.5) if fall(each, refit=False) > 0.3), None
    )
    ends: list[float | None] = []
    for wanted in _FALLS:
        for _ in range(20 if level is not None else 0):
            assert level is not None
            miss = math.log10(wanted / max(fall(level, refit=True), 1e-3))
            # The fall grows as the first or the second power of the density.
            level += miss * (0.7 if abs(miss) > 0.01 else 1)
            if abs(miss) < 1e-3:
                break
        ends.append(level)
    return ends
