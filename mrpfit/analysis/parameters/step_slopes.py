"""The slopes that a stepwise model takes from its data, and then holds.

A stepwise model fits the mean φ = dn/dlog10 M in each bin. Within a bin, and beyond the outer
edges, φ is a power law (docs/methods.md, "A mass function with no form"). Slopes are d ln φ/dm,
where m is log10 M.

The slope at m₀ comes from a *pilot*: a rough curve of estimates of ln φ at some masses mₖ, whose
weights wₖ are inverse variances. With s a typical slope of mass functions, the parabola

    ln φ = a + (s + b) (m − m₀) + c (m − m₀)²

is fitted to it by least squares, with the weights wₖ exp(−(mₖ − m₀)²/2r²). The *reach* r is in dex.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.stepwise import stepwise
from mrpfit.engine.numerics.arrays import LN10, Floats, weighted_gram

_USUAL_SLOPE = -2.0  # s
# Every slope is kept within these two.
_LEAST_SLOPE = -30.0
_GREATEST_SLOPE = 3.0
_GREATEST_TAIL_SLOPE = -1  # above the last edge, the density falls at least this fast
_SLOPE_DECIMALS = 4  # slopes are rounded to this many

# The least reach, in dex. Mass errors blur the detail, and make the bins noisier.
_EXACT_REACH = 0.15
_BLURRED_REACH = 0.45
_LEAST_NEARNESS = 1e-6  # the share of its weight that a point keeps, however far away it is
_MOST_WEIGHT = 1e4  # no point counts as better than 1%
# The σ of weak priors on b and on c, which serve where the data are few.
_SLOPE_PRIOR_SIGMA = 8
_CURVATURE_PRIOR_SIGMA = 4

_LARGEST_PILOT_ERROR = 1  # in dex: a fitted bin with a larger error is left out of a pilot
_FEWEST_IN_CHI2 = 5  # a bin of the histogram with fewer objects is merged with others in χ²


class _Line(NamedTuple):
    """ln φ at one log mass, and d ln φ/dm there."""

    ln_density: float
    slope: float


class _Parabola(NamedTuple):
    """The least-squares problem for (a, b, c), from the K points of a pilot.

    Attributes
    ----------
    normal_matrix : (3, 3) array
        designᵀ diag(weights) design, plus the precision of the priors.
    design : (K, 3) array
        Its columns are 1, mₖ − m₀ and (mₖ − m₀)².
    weights : (K,) array
    """

    normal_matrix: Floats
    design: Floats
    weights: Floats


def stepwise_for(edges: Floats, pilots: Sequence[RoughCurve]) -> Model:
    """Return the stepwise model whose slopes are those of local parabolas through the data.

    Parameters
    ----------
    edges : (n + 1,) array
        Of the n bins, in log10 M.
    pilots : sequence of RoughCurve
        The data's rough curve, and then under mass errors any `fitted_steps`. Those are noisier,
        so they serve only past the bulk of the haloes, where the rough curve runs out.
        With no pilots, every slope is zero.
    """
    if not pilots:
        return stepwise(edges, np.zeros(len(edges) + 1))
    rough = pilots[0]
    has_mass_errors = len(pilots) > 1
    least_reach = _BLURRED_REACH if has_mass_errors else _EXACT_REACH
    # The bulk ends half a reach before the last point of the rough curve that has any weight.
    end_of_bulk = rough.log_mass[rough.weights > 0].max() - least_reach / 2

    # A slope is needed at each bin's centre and at the two outer edges.
    centres = (edges[1:] + edges[:-1]) / 2
    log_masses = np.concatenate([edges[:1], centres, edges[-1:]])
    widths = np.pad(np.diff(edges), 1, "edge")
    lines = []
    for log_mass, width in zip(log_masses, widths, strict=True):
        pilot = pilots[-1] if log_mass > end_of_bulk else rough
        lines.append(_local_line(pilot, log_mass, reach=max(width / 2, least_reach)))

    ln_densities = np.array([line.ln_density for line in lines])
    slopes = np.array([line.slope for line in lines])
    slopes[-1] = min(slopes[-1], _GREATEST_TAIL_SLOPE)
    return stepwise(edges, slopes.round(_SLOPE_DECIMALS), ln_densities[1:-1])


def fitted_steps(posterior: Posterior, theta: Floats) -> RoughCurve:
    """Return a pilot made of a stepwise fit's ln φ, at the centres of the bins that it measures.

    `theta` is that fit's peak. The pilot shows the true slopes where errors blur the data's.
    """
    model = posterior.model
    edges = np.array(model.breaks)
    centres = (edges[1:] + edges[:-1]) / 2
    errors_in_dex = model.parameters_in(Laplace.at(posterior, theta).errors)
    measured = (errors_in_dex > 0) & (errors_in_dex < _LARGEST_PILOT_ERROR)
    ln_density = model.at(theta)(centres)
    weights = (LN10 * errors_in_dex[measured]) ** -2
    return RoughCurve(centres[measured], ln_density[measured], weights)


def degrees_in_slopes(edges: Floats, rough: RoughCurve) -> float:
    """Return the degrees of freedom that the bins' slopes take, by being measured from the data.

    The curve's points are those of the histogram whose χ² is taken, and their weights are its
    counts nₖ. A bin's slope is linear in the data, as Σ Lₖ ln nₖ, so its variance is Σ Lₖ²/nₖ. Let
    tₖ be the log mass of a point in the bin, less the mean of the objects there. Then using that
    slope lowers the mean χ² by

        2 Σ Lₖ tₖ − (Σ Lₖ²/nₖ) Σ nₖ tₖ².

    The result is the sum of that over the bins, or zero if that sum is negative.
    """
    is_full = rough.weights >= _FEWEST_IN_CHI2
    degrees = 0.0
    for low, high in pairwise(edges):
        inside = is_full & (rough.log_mass > low) & (rough.log_mass < high)
        if inside.sum() < 2:
            continue
        coefficients = _slope_coefficients(rough, low, high)
        slope_variance = (coefficients[is_full] ** 2 / rough.weights[is_full]).sum()
        counts = rough.weights[inside]
        offsets = rough.log_mass[inside] - np.average(rough.log_mass[inside], weights=counts)
        degrees += (2 * coefficients[inside]) @ offsets - (slope_variance * counts) @ offsets**2
    return float(max(degrees, 0))


def _slope_coefficients(rough: RoughCurve, low: float, high: float) -> Floats:
    """Return the (K,) values of Lₖ = ∂slope/∂ln φₖ, for the bin between two log masses."""
    reach = max((high - low) / 2, _EXACT_REACH)
    parabola = _local_parabola(rough, (low + high) / 2, reach)
    _, of_slope, _ = np.linalg.solve(parabola.normal_matrix, parabola.design.T * parabola.weights)
    return of_slope


def _local_line(pilot: RoughCurve, log_mass: float, reach: float) -> _Line:
    """Return the tangent to the pilot at a log mass. Beyond its ends, the last tangent goes on."""
    centre = float(np.clip(log_mass, pilot.log_mass.min(), pilot.log_mass.max()))
    parabola = _local_parabola(pilot, centre, reach)
    detrended = pilot.ln_density - _USUAL_SLOPE * (pilot.log_mass - centre)
    ln_density, extra_slope, _ = np.linalg.solve(
        parabola.normal_matrix, parabola.design.T @ (parabola.weights * detrended)
    )
    slope = float(np.clip(extra_slope + _USUAL_SLOPE, _LEAST_SLOPE, _GREATEST_SLOPE))
    return _Line(ln_density + slope * (log_mass - centre), slope)


def _local_parabola(pilot: RoughCurve, centre: float, reach: float) -> _Parabola:
    """Return the problem for the parabola about the log mass m₀ = `centre`.

    The reach is raised to the mean spacing of the pilot's points, if it is less.
    """
    spacing = np.ptp(pilot.log_mass) / max(len(pilot.log_mass) - 1, 1)
    offsets = pilot.log_mass - centre
    nearness = np.exp(-((offsets / max(reach, spacing)) ** 2) / 2) + _LEAST_NEARNESS
    weights = np.minimum(pilot.weights, _MOST_WEIGHT) * nearness
    design = np.vander(offsets, 3, increasing=True)
    prior_precision = np.diag([0, 1 / _SLOPE_PRIOR_SIGMA**2, 1 / _CURVATURE_PRIOR_SIGMA**2])
    return _Parabola(weighted_gram(design, weights) + prior_precision, design, weights)
