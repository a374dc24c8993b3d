"""A selection function from each halo's Vmax, the volume within which it could have been seen.

The effective volume V(m) at log10 mass m is the harmonic mean of the Vmax of the haloes there, so
that V/Vmax has a mean of 1. ln V is fitted as a broken line in m. With bₖ(m) the share of knot k in
that line at m, its values at the knots solve

    Σᵢ bₖ(mᵢ) [1 − V(mᵢ)/Vmaxᵢ] = 0   for every k.

See "Vmax" in docs/methods.md. Masses and volumes are in the working units: Msun/h and (Mpc/h)³, or
Msun and Mpc³.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.broken_line import line_basis
from mrpfit.engine.observation.selection import Selection

# Two knots are at least this many dex apart, with at least this many haloes between them.
_LEAST_KNOT_STEP = 0.04
_FEWEST_HALOS = 12
# The last knot lies this many dex above the heaviest halo, so that no two knots coincide.
_LAST_KNOT_MARGIN = 1e-6
# Newton's method takes at most this many steps, and ends at one that moves no ln V by this much.
_MOST_STEPS = 100
_TOLERANCE = 1e-10
# No step changes ln V at a knot by more than this.
_GREATEST_STEP = 1


@dataclass(frozen=True)
class EffectiveVolume:
    """The fitted V(m), as a volume times a selection.

    Attributes
    ----------
    volume : float
        The largest Vmax.
    selection : Selection
        V(m) over that volume.
    inflation : float
        The rms of V/Vmax. A fit takes V as known, so its errors may be too small by this factor.
    """

    volume: float
    selection: Selection
    inflation: float


def effective_volume(cloud: Cloud, *, on_true_mass: bool) -> EffectiveVolume:
    """Return the effective volume of weighted points in log mass and ln Vmax, their `covariate`.

    `on_true_mass` is whether the selection acts on the true mass, and not on the observed one.
    """
    knots = _knots(cloud)
    ln_largest = cloud.covariate.max()
    basis = line_basis(knots, cloud.log_mass)
    ln_fractions, ratios = _fit_harmonic_mean(basis, cloud.covariate - ln_largest, cloud.weights)

    # Below the lightest halo the first slope goes on, if V falls that way. Past the heaviest, the
    # volume stays as it is.
    slope = max((ln_fractions[1] - ln_fractions[0]) / (knots[1] - knots[0]), 0)

    def ln_fraction_at(log_mass: Floats) -> Floats:
        return np.interp(log_mass, knots, ln_fractions) + slope * np.minimum(log_mass - knots[0], 0)

    return EffectiveVolume(
        volume=math.exp(ln_largest),
        selection=Selection(ln_fraction_at, on_true_mass, breaks=knots),
        inflation=math.sqrt(np.average(ratios**2, weights=cloud.weights)),
    )


def _fit_harmonic_mean(basis: Floats, ln_vmax: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Solve for ln V by Newton's method, from a least-squares fit to ln Vmax.

    Parameters
    ----------
    basis : (n_points, n_knots) array
        bₖ at each point's mass.
    ln_vmax, weights : (n_points,) arrays

    Returns
    -------
    ln_volumes : (n_knots,) array
        ln V at the knots, in the unit of Vmax.
    ratios : (n_points,) array
        V/Vmax at each point.
    """

    def solve(curvatures: Floats, gradients: Floats) -> Floats:
        """Return the x that solves Σᵢ cᵢ bᵢ bᵢᵀ x = Σᵢ gᵢ bᵢ, given each point's cᵢ and gᵢ."""
        hessian = weighted_gram(basis, curvatures)
        return np.linalg.lstsq(hessian, gradients @ basis, rcond=None)[0].astype(float)

    ln_volumes = solve(weights, weights * ln_vmax)
    for _ in range(_MOST_STEPS):
        ratios = np.exp(basis @ ln_volumes - ln_vmax)
        step = solve(weights * ratios, weights * (1 - ratios))
        ln_volumes += np.clip(step, -_GREATEST_STEP, _GREATEST_STEP)
        if np.abs(step).max() < _TOLERANCE:
            break
    return ln_volumes, ratios


def _knots(cloud: Cloud) -> Floats:
    """Return log masses from the lightest halo to the heaviest, as close as the haloes allow."""
    order = np.argsort(cloud.log_mass)
    masses = cloud.log_mass[order]
    cumulative = cloud.weights[order].cumsum()
    indices = [0]
    while True:
        previous = indices[-1]
        far_enough = int(np.searchsorted(masses, masses[previous] + _LEAST_KNOT_STEP))
        full_enough = int(np.searchsorted(cumulative, cumulative[previous] + _FEWEST_HALOS))
        index = max(far_enough, full_enough)
        if index >= len(masses) or cumulative[-1] - cumulative[index] < _FEWEST_HALOS:
            return np.append(masses[indices], masses[-1] + _LAST_KNOT_MARGIN)
        indices.append(index)
