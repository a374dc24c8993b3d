"""The median stellar mass that, with log-normal scatter, still gives the stellar mass function.

Write m for log10 halo mass, s for log10 stellar mass, and φ for a number density per dex. If s
scatters by σ dex about a median f(m), the galaxies have the mass function

    φ★(s) = ∫ φ(m) Normal(s; f(m), σ) dm.

f is fitted to the given φ★ by least squares in ln φ★. It is written as a smooth change of the slope
of the unscattered relation f₀, which abundance matching gives:

    f(m) = f₀(m₀) + x₀ + ∫ exp(S(m)) df₀,     from the lightest halo m₀ up to m,

where S is a cubic spline with the values x₁, x₂, … at its knots. So f always rises.

No such sum can bend more sharply than the normal itself. So past the stellar mass where ln φ★ does,
the fit is only asked to come near. See docs/methods.md, "Stellar mass–halo mass".
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mrpfit.engine.abundance_matching.abundance import Abundance
from mrpfit.engine.abundance_matching.equal_abundance import match
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import even_edges

# The galaxies count as reproduced where φ★ comes out right to this fraction.
REPRODUCED_WITHIN = 0.02

# The log halo masses that are summed over.
_HALO_RANGE = (6, 17)
_LONGEST_HALO_STEP = 0.02  # dex
_STEPS_PER_SIGMA = 6  # and there are at least this many in each σ
_LEAST_LN_ABUNDANCE = -60  # haloes with a smaller ln n(>M) are left out
_LEAST_LOG_STELLAR_MASS = 0  # and so are those whose galaxies are no heavier than this
_FEWEST_HALO_MASSES = 100

# The log stellar masses at which φ★ is fitted. They start far enough above the lightest halo's that
# no galaxies are missing, or below the knee if that is lower. The *knee* is the mass above which φ★
# falls steeply, such as the M★ of a Schechter function.
_MARGIN_SIGMAS = 5
_MARGIN_DEX = 0.3
_BELOW_KNEE = 1  # dex
_ABOVE_KNEE = 1.2  # dex
_STELLAR_STEP = 0.04  # dex

# The weights of ln φ★, as 1/error. They change where its curvature, −σ² d² ln φ★/ds², first reaches
# this share of the normal's own.
_MOST_CURVATURE = 0.85
_FULL_WEIGHT = 1 / 0.003
_LOOSE_WEIGHT = 0.3

# The spline S.
_KNOT_SPACING = 0.3  # dex
_SPLINE_RANGE = (-20, 3)  # S is clipped to this
_ROUGHNESS_WEIGHT = 2  # of each second difference of S between knots, as a further residual
_SIZE_WEIGHT = 0.05  # of each element of x, as a further residual
_MOST_EVALUATIONS = 150


@dataclass(frozen=True)
class Deconvolution:
    """The fitted median relation, and how well it gives the galaxies back.

    Attributes
    ----------
    log_mass : (n_halo_masses,) ndarray
        Rising log halo masses.
    median : (n_halo_masses,) ndarray
        The median log stellar mass, f, at each.
    shift : (n_halo_masses,) ndarray
        f less the unscattered relation, in dex.
    stellar : (n_stellar_masses,) ndarray
        The log stellar masses at which φ★ was fitted.
    ratios : (n_stellar_masses,) ndarray
        The φ★ that comes out at each, over the given one.
    reproduced : (float, float)
        The ends of the longest run of `stellar` in which the ratios are within `REPRODUCED_WITHIN`
        of one. They are NaN if there is none.
    """

    log_mass: Floats
    median: Floats
    shift: Floats
    stellar: Floats
    ratios: Floats
    reproduced: tuple[float, float]

    def shift_at(self, log_mass: Floats) -> Floats:
        """Return `shift` at any log halo masses. It is constant beyond the ends."""
        return np.interp(log_mass, self.log_mass, self.shift)


def deconvolve(halos: Abundance, galaxies: Abundance, scatter: float) -> Deconvolution:
    """Return the median relation that gives these galaxies under a `scatter` of σ dex."""
    halo_masses, unscattered = _matched_masses(halos, galaxies, scatter)
    stellar = _stellar_masses(galaxies, unscattered, scatter)
    fit = _MedianFit(halos, galaxies, scatter, halo_masses, unscattered, stellar)

    start = np.zeros(fit.n_parameters)
    best = optimize.least_squares(fit.residuals, start, fit.jacobian, max_nfev=_MOST_EVALUATIONS).x
    median = fit.median(best)
    ratios = np.exp(fit.convolved(best).ln_density - fit.wanted_ln_density)
    return Deconvolution(
        log_mass=halo_masses,
        median=median,
        shift=median - unscattered,
        stellar=stellar,
        ratios=ratios,
        reproduced=_reproduced_range(stellar, ratios),
    )


def _matched_masses(halos: Abundance, galaxies: Abundance, scatter: float) -> tuple[Floats, Floats]:
    """Return evenly spaced log halo masses that can be matched, and f₀ at each."""
    masses = np.arange(*_HALO_RANGE, min(_LONGEST_HALO_STEP, scatter / _STEPS_PER_SIGMA))
    matched = match(halos, galaxies, masses)
    has_galaxy = np.isfinite(matched) & (matched > _LEAST_LOG_STELLAR_MASS)
    usable = has_galaxy & (halos.ln_number_above(masses) > _LEAST_LN_ABUNDANCE)
    if usable.sum() < _FEWEST_HALO_MASSES:
        raise EngineError(
            "too few masses can be matched to allow for a scatter", Fault.MATCHING_RANGE
        )
    return masses[usable], matched[usable]


def _stellar_masses(galaxies: Abundance, unscattered: Floats, scatter: float) -> Floats:
    """Return the log stellar masses at which φ★ is fitted."""
    knee = galaxies.knee
    low = min(unscattered[0] + _MARGIN_SIGMAS * scatter + _MARGIN_DEX, knee - _BELOW_KNEE)
    high = min(knee + _ABOVE_KNEE, unscattered[-1])
    return np.arange(low, high, _STELLAR_STEP)


def _reproduced_range(stellar: Floats, ratios: Floats) -> tuple[float, float]:
    """Return the ends of the longest run of masses whose ratios are near one, or else NaN."""
    good = np.flatnonzero(np.abs(ratios - 1) <= REPRODUCED_WITHIN)
    if not len(good):
        return math.nan, math.nan
    after_gaps = np.flatnonzero(np.diff(good) > 1) + 1
    longest = max(np.split(good, after_gaps), key=len)
    return float(stellar[longest[0]]), float(stellar[longest[-1]])


class _Convolved(NamedTuple):
    """The galaxies that a median relation gives.

    Attributes
    ----------
    ln_density : (n_stellar_masses,) ndarray
        ln φ★.
    shares : (n_stellar_masses, n_halo_masses) ndarray
        The share of φ★ that comes from each halo mass.
    deviates : (n_stellar_masses, n_halo_masses) ndarray
        (s − f(m)) / σ.
    """

    ln_density: Floats
    shares: Floats
    deviates: Floats


class _MedianFit:
    """The least-squares problem for x, which holds the offset x₀ and then S at each knot.

    Parameters
    ----------
    scatter : float
        σ, in dex.
    halo_masses : (n_halo_masses,) ndarray
        The log halo masses m that are summed over, which rise in even steps.
    unscattered : (n_halo_masses,) ndarray
        The log stellar mass f₀(m) at each.
    stellar : (n_stellar_masses,) ndarray
        The rising log stellar masses s at which φ★ is fitted.
    """

    def __init__(
        self,
        halos: Abundance,
        galaxies: Abundance,
        scatter: float,
        halo_masses: Floats,
        unscattered: Floats,
        stellar: Floats,
    ) -> None:
        from scipy.interpolate import CubicSpline

        self.scatter = scatter
        self.unscattered = unscattered
        self.stellar = stellar
        self.wanted_ln_density = galaxies.ln_density(stellar)
        self.weights = _weights(stellar, self.wanted_ln_density, scatter)

        # The spline of each knot, at the upper end of each step in halo mass.
        knots = even_edges(halo_masses[0], halo_masses[-1], _KNOT_SPACING)
        self.basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(halo_masses[1:])
        self.n_parameters = len(knots) + 1

        # Each halo mass adds φ(m) Δm / (σ √2π) to φ★, at the peak of its normal.
        step = halo_masses[1] - halo_masses[0]
        ln_peak_share = math.log(step / (scatter * math.sqrt(2 * math.pi)))
        self.ln_peak_density = halos.ln_density(halo_masses) + ln_peak_share

        # `penalty @ x` gives the further residuals that keep S smooth and x small.
        identity = np.eye(self.n_parameters)
        second_differences = np.diff(identity[1:], 2, axis=0)
        self.penalty = np.vstack([_ROUGHNESS_WEIGHT * second_differences, _SIZE_WEIGHT * identity])

    def median(self, x: Floats) -> Floats:
        """Return f at each halo mass."""
        slope_factors = np.exp(np.clip(self.basis @ x[1:], *_SPLINE_RANGE))
        increments = np.diff(self.unscattered) * slope_factors
        return self.unscattered[0] + x[0] + np.concatenate([[0], increments.cumsum()])

    def convolved(self, x: Floats) -> _Convolved:
        """Return the galaxies that x gives, by summing over the halo masses."""
        deviates = (self.stellar[:, None] - self.median(x)) / self.scatter
        ln_terms = self.ln_peak_density - deviates**2 / 2
        ln_largest = ln_terms.max(axis=1, keepdims=True)
        terms = exp_or_zero(ln_terms - ln_largest)
        totals = terms.sum(axis=1, keepdims=True)
        return _Convolved((ln_largest + np.log(totals))[:, 0], terms / totals, deviates)

    def residuals(self, x: Floats) -> Floats:
        """Return the weighted errors in ln φ★ at each stellar mass, and then the penalties."""
        errors = self.convolved(x).ln_density - self.wanted_ln_density
        return np.concatenate([self.weights * errors, self.penalty @ x])

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivatives of `residuals` in x, as (∂ln φ★/∂f) (∂f/∂x)."""
        galaxies = self.convolved(x)
        by_median = galaxies.shares * galaxies.deviates / self.scatter

        increments = np.diff(self.median(x))
        above_lightest = (increments[:, None] * self.basis).cumsum(axis=0)
        median_by_spline = np.vstack([np.zeros_like(self.basis[:1]), above_lightest])
        median_by_offset = np.ones(len(self.unscattered))
        median_by_x = np.column_stack([median_by_offset, median_by_spline])
        return np.vstack([(self.weights[:, None] * by_median) @ median_by_x, self.penalty])


def _weights(stellar: Floats, ln_density: Floats, scatter: float) -> Floats:
    """Return the weight of ln φ★ at each stellar mass. It is small once φ★ has bent too sharply.

    Parameters
    ----------
    stellar, ln_density : (n_stellar_masses,) ndarray
        The rising log stellar masses s, and the given ln φ★ at each.
    scatter : float
        σ, in dex. The normal's own curvature, 1/σ², sets how sharp a bend is too sharp.
    """
    curvature = -np.gradient(np.gradient(ln_density, stellar), stellar) * scatter**2
    can_be_fitted = np.maximum.accumulate(curvature) < _MOST_CURVATURE
    return np.where(can_be_fitted, _FULL_WEIGHT, _LOOSE_WEIGHT)
