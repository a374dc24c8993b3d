"""The median stellar mass that, with log-normal scatter, still gives the stellar mass function."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mrpfit.engine.abundance_matching.abundance import Abundance, match
from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import even_edges

_STEP, _KNOT_SPACING = 0.02, 0.3
WITHIN = 0.02


@dataclass(frozen=True)
class Deconvolution:
    """`shift` is the median relation less the unscattered one, at each of `log_mass`.

    The galaxies are reproduced to WITHIN between the stellar masses in `reproduced`, and they
    come out `ratios` times too many at each of `stellar`.
    """

    log_mass: Floats
    median: Floats
    shift: Floats
    stellar: Floats
    ratios: Floats
    reproduced: tuple[float, float]

    def shift_at(self, log_mass: Floats) -> Floats:
        return np.interp(log_mass, self.log_mass, self.shift)


def deconvolve(halos: Abundance, galaxies: Abundance, scatter: float) -> Deconvolution:
    """Fit f in φ★(m) = ∫ φ(M) Normal(m; f(M), σ) dM, as a smooth change of the slope of f.

    No such sum can bend more sharply than the normal itself, so past the stellar mass where
    ln φ★ does, the fit is only asked to come near.
    """
    from scipy.interpolate import CubicSpline

    masses = np.arange(6, 17, min(_STEP, scatter / 6))
    matched = match(halos, galaxies, masses)
    usable = np.isfinite(matched) & (matched > 0) & (halos.log_above(masses) > -60)
    masses, matched = masses[usable], matched[usable]
    if len(masses) < 100:
        raise EngineError(
            "too few masses can be matched to allow for a scatter", Fault.MATCHING_RANGE
        )
    knee = galaxies.knee
    stellar = np.arange(
        min(matched[0] + 5 * scatter + 0.3, knee - 1), min(knee + 1.2, matched[-1]), 0.04
    )
    wanted = galaxies.ln_density(stellar)
    bend = -np.gradient(np.gradient(wanted, stellar), stellar) * scatter**2
    weights = np.where(np.maximum.accumulate(bend) < 0.85, 1 / 0.003, 0.3)
    knots = even_edges(masses[0], masses[-1], _KNOT_SPACING)
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(masses[1:])
    counts = halos.ln_density(masses) + math.log(
        (masses[1] - masses[0]) / (scatter * math.sqrt(2 * math.pi))
    )

    def median(x: Floats) -> Floats:
        return (
            matched[0]
            + x[0]
            + np.r_[0, (np.diff(matched) * np.exp(np.clip(basis @ x[1:], -20, 3))).cumsum()]
        )

    def shares(x: Floats) -> tuple[Floats, Floats, Floats]:
        """ln of the galaxies' density, each halo's share of it, and its distance in σ."""
        away = (stellar[:, None] - median(x)) / scatter
        logs = counts - away**2 / 2
        peaks = logs.max(axis=1, keepdims=True)
        parts = densities(logs - peaks)
        totals = parts.sum(axis=1, keepdims=True)
        return (peaks + np.log(totals))[:, 0], parts / totals, away

    smooth = np.vstack(
        [2 * np.diff(np.eye(len(knots) + 1)[1:], 2, axis=0), 0.05 * np.eye(len(knots) + 1)]
    )

    def misses(x: Floats) -> Floats:
        return np.r_[weights * (shares(x)[0] - wanted), smooth @ x]

    def slopes(x: Floats) -> Floats:
        _, parts, away = shares(x)
        moves = np.vstack([0 * basis[:1], (np.diff(median(x))[:, None] * basis).cumsum(axis=0)])
        return np.vstack(
            [
                weights[:, None] * (parts * away / scatter) @ np.c_[np.ones(len(masses)), moves],
                smooth,
            ]
        )

    best = optimize.least_squares(misses, np.zeros(len(knots) + 1), slopes, max_nfev=150).x
    ratios = np.exp(shares(best)[0] - wanted)
    good = np.flatnonzero(np.abs(ratios - 1) <= WITHIN)
    run = max(np.split(good, np.flatnonzero(np.diff(good) > 1) + 1), key=len)
    span = (float(stellar[run[0]]), float(stellar[run[-1]])) if len(run) else (math.nan, math.nan)
    return Deconvolution(masses, median(best), median(best) - matched, stellar, ratios, span)
