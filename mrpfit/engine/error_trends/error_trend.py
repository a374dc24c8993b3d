"""Fit the distribution of errors at given true mass, from the errors at given observed mass.

Let m be the true log10 mass, m′ the observed one, and u = m − pivot, where the pivot is the mean of
m′. A halo has the error, in dex,

    ln σ = ln σ₀ + a + b u + c u² + s s₀ ε,   with the chance of ε ∝ w(ε) exp((λ + μ u) ε).

σ₀ and s₀ come from a straight line through the catalogue's ln σ against m′: they are its σ at the
pivot, and the rms scatter about it. ε and w are the Q nodes and weights of a quadrature of that
scatter, in units of s₀, so no shape is assumed. b and c scale all errors with mass, and μ shifts
haloes between small and large errors.

The six numbers are fitted to the first three moments of σ² in bins of m′. Those moments are what
blurs a mass function, and they vary smoothly whatever the errors' shape. A mass function
φ = dn/dlog10 M, with any selection f on true mass, predicts them as

    ⟨σ²ⁿ⟩ ∝ Σ_ε ∫ f(m) φ(m) P(ε | m) p(m′ | m, σ) σ²ⁿ dm,

where p is the density of the observed mass, which is normal unless the user gives another shape.
See "Errors that depend on mass" in docs/methods.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.engine.numerics.quadrature import even_edges, gauss_rule
from mrpfit.engine.numerics.weighted_points import bin_means, mass_bins
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.residuals import REACH
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.engine.observation.stretch import Stretch


class _Parameters(NamedTuple):
    """The six fitted numbers, in the order of a parameter vector."""

    offset: float  # a
    width: float  # s
    tilt: float  # λ
    slope: float  # b, per dex
    curvature: float  # c, per dex²
    tilt_slope: float  # μ, per dex


# The values with no trend, and the widths of weak normal priors about them.
_NO_TREND = np.array(_Parameters(offset=0.0, width=1, tilt=0, slope=0, curvature=0, tilt_slope=0))
_PRIOR_WIDTHS = np.array(
    _Parameters(offset=3, width=1, tilt=0.5, slope=1, curvature=0.1, tilt_slope=0.5)
)
# The first three parameters do not depend on mass.
_N_CONSTANT_PARAMETERS = 3

# A listed error counts as at least this many dex, so that it has a logarithm.
_LEAST_SIGMA = 1e-3
# The number of nodes of ε.
_N_NODES = 6
# The bins of observed mass are this many dex wide, and hold at least this many haloes.
_BIN_WIDTH = 0.12
_FEWEST_IN_BIN = 10
# The weights of ln⟨σ²⟩ and of the two moments of shape, which matter less.
_MOMENT_WEIGHTS = np.array([1, 0.7, 0.25])[:, None]
# These keep three divisors above zero. They are added to the variance of σ²/⟨σ²⟩, to that of ln σ
# about the line, and to Σ (m′ − pivot)².
_LEAST_RELATIVE_VARIANCE = 1e-4
_LEAST_LN_VARIANCE = 1e-8
_LEAST_MASS_SQUARES = 1e-12

# The trend goes on for this many of the mean error below the lightest halo, and for this many dex
# above the heaviest. It is constant beyond, and is tabulated in steps of this many dex.
_SIGMAS_BELOW = 5.0
_DEX_ABOVE = 0.01
_TABLE_STEP = 0.05
# b and c change σ by at most this factor.
_MOST_CHANGE = 8.0

# ln(f φ) is tabulated to this many dex beyond the trend, in steps of this many dex.
_DENSITY_MARGIN = 3
_DENSITY_STEP = 0.01
# The integral over true mass is a sum at these values of (m′ − m)/σ, for normal errors.
_NORMAL_RESIDUALS = np.linspace(-7, 7, 43)

# The chance that data with no trend pass for data with one, in each of two tests.
_FALSE_ALARM = 1e-3
# Two trends are the same if their ln⟨σ²⟩ differ by less than this χ².
_SETTLED_CHI2 = 0.05

# The search takes at most this many steps, and moves no parameter by more than this in one.
_MOST_STEPS = 30
_LONGEST_STEP = 0.5
# The step of the forward differences.
_DIFFERENCE = 1e-5
# These shares of a step are tried in turn, until one lowers χ².
_STEP_SHARES = (1, 0.3, 0.1, 0.02)
# The search ends when a step lowers χ² by no more than this.
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class ErrorTrend:
    """A fitted trend.

    Attributes
    ----------
    parameters : (6,) array
        a, s, λ, b, c and μ.
    errors : MassErrors
        The distribution of σ at each true mass, as a likelihood takes it.
    significant : bool
        Whether the data show a trend that scatter alone would not give.
    slope_error : float
        The standard error of d ln σ / dm′, per dex, in the straight line through the listed errors.
    """

    parameters: Floats
    errors: MassErrors
    significant: bool
    slope_error: float


@dataclass(frozen=True)
class _BinnedMoments:
    """The moments of the listed σ², in bins of observed mass.

    Attributes
    ----------
    counts, centres : (n_bins,) arrays
        The number of haloes in each bin, and their mean observed log mass.
    values : (3, n_bins) array
        The moments, as `_moment_differences` gives them.
    noise : float
        The rms of σ²/⟨σ²⟩ − 1 within the bins. The error of a bin's ln⟨σ²⟩ is this over √count.
    """

    counts: Floats
    centres: Floats
    values: Floats
    noise: float

    @classmethod
    def of(cls, log_mass: Floats, sigmas: Floats, weights: Floats) -> "_BinnedMoments":
        """Return the moments of weighted points that stand for the haloes.

        Parameters
        ----------
        log_mass, sigmas : (n_points,) arrays
            Each point's observed log10 mass, and its listed error in dex, which must be positive.
        weights : (n_points,) array
            The number of haloes that each stands for.
        """
        bins = mass_bins(log_mass, weights, _BIN_WIDTH, _FEWEST_IN_BIN)
        moments = np.array([bin_means(bins, sigmas ** (2 * n), weights) for n in (1, 2, 3)])
        values = _moment_differences(moments)
        relative_squares = sigmas**2 / np.exp(values[0])[bins]
        variance = np.average((relative_squares - 1) ** 2, weights=weights)
        return cls(
            counts=sums_by(bins, weights),
            centres=bin_means(bins, log_mass, weights),
            values=values,
            noise=math.sqrt(variance + _LEAST_RELATIVE_VARIANCE),
        )


@dataclass(frozen=True)
class _TrendModel:
    """The parts of the trend's equation that the catalogue fixes.

    Attributes
    ----------
    pivot, lightest : float
        The mean and the least observed log mass.
    grid : array
        The true log masses at which the trend is tabulated. It is constant beyond them.
    ln_pivot_sigma, spread : float
        ln σ₀ and s₀.
    nodes, shares : (Q,) arrays
        ε and w.
    slope_error : float
        The error of the straight line's slope, in ln σ for each dex.
    """

    pivot: float
    lightest: float
    grid: Floats
    ln_pivot_sigma: float
    spread: float
    nodes: Floats
    shares: Floats
    slope_error: float

    @classmethod
    def of(cls, log_mass: Floats, sigmas: Floats, weights: Floats) -> "_TrendModel":
        """Return the model for weighted points that stand for the haloes.

        Parameters
        ----------
        log_mass, sigmas : (n_points,) arrays
            Each point's observed log10 mass, and its listed error in dex, which must be positive.
        weights : (n_points,) array
            The number of haloes that each stands for.
        """
        pivot = float(np.average(log_mass, weights=weights))
        reach = _SIGMAS_BELOW * np.average(sigmas, weights=weights)
        grid = even_edges(log_mass.min() - reach, log_mass.max() + _DEX_ABOVE, _TABLE_STEP)

        design = np.vander(log_mass - pivot, 2) * np.sqrt(weights)[:, None]
        slope, intercept = np.linalg.lstsq(design, np.log(sigmas) * np.sqrt(weights), rcond=None)[0]
        about_line = np.log(sigmas) - np.polyval([slope, intercept], log_mass - pivot)
        spread = math.sqrt(np.average(about_line**2, weights=weights) + _LEAST_LN_VARIANCE)
        mass_squares = (design[:, 0] ** 2).sum() + _LEAST_MASS_SQUARES

        nodes, shares = gauss_rule(about_line / spread, weights[None], _N_NODES)
        return cls(
            pivot=pivot,
            lightest=log_mass.min(),
            grid=grid,
            ln_pivot_sigma=intercept,
            spread=spread,
            nodes=nodes[shares > 0],
            shares=shares[shares > 0],
            slope_error=spread / math.sqrt(mass_squares),
        )

    def scales(self, parameters: _Parameters) -> Floats:
        """Return the (Q,) factors exp(s s₀ ε) on the error."""
        return np.exp(parameters.width * self.spread * self.nodes)

    def central_sigma(self, parameters: _Parameters, log_mass: Floats) -> Floats:
        """Return σ at ε = 0 in dex, in the shape of the true log masses."""
        u = self._from_pivot(log_mass)
        # Below the lightest halo, at u₀, the curvature is not known. So u² goes on there along its
        # tangent, u₀ (2u − u₀). With u in place of u₀, the same expression is u² itself.
        u_in_data = np.maximum(u, self.lightest - self.pivot)
        change = parameters.slope * u + parameters.curvature * u_in_data * (2 * u - u_in_data)
        most = math.log(_MOST_CHANGE)
        return np.exp(self.ln_pivot_sigma + parameters.offset + np.clip(change, -most, most))

    def chances(self, parameters: _Parameters, log_mass: Floats) -> Floats:
        """Return P(ε | m), with the Q nodes on a new first axis before those of `log_mass`."""
        u = self._from_pivot(log_mass)
        exponents = np.multiply.outer(self.nodes, parameters.tilt + parameters.tilt_slope * u)
        shares = self.shares.reshape(-1, *[1] * u.ndim)
        chances = np.exp(exponents - exponents.max(axis=0)) * shares
        return chances / chances.sum(axis=0)

    def stretch(self, parameters: _Parameters) -> Stretch:
        """Return the table of the errors in dex, and of their chances, against true log mass."""
        return Stretch(
            log_mass=self.grid,
            factor=self.central_sigma(parameters, self.grid),
            scales=self.scales(parameters),
            chances=self.chances(parameters, self.grid),
        )

    def _from_pivot(self, log_mass: Floats) -> Floats:
        """Return u, which stops changing at the ends of the grid."""
        return np.clip(log_mass, self.grid[0], self.grid[-1]) - self.pivot


class TrendFitter:
    """The moments of a catalogue's errors, to be fitted under one mass function after another.

    Parameters
    ----------
    cloud : Cloud
        Weighted points that stand for the haloes. Each has an observed log mass, and a `covariate`
        from which `observation.scatter` gives its error in dex.
    observation : Observation
        It has the errors as the catalogue lists them.
    """

    def __init__(self, cloud: Cloud, observation: Observation) -> None:
        assert observation.scatter
        self.observation = observation
        self._residuals = observation.scatter.residuals
        sigmas = np.maximum(observation.scatter.sigma(cloud.covariate), _LEAST_SIGMA)
        self._moments = _BinnedMoments.of(cloud.log_mass, sigmas, cloud.weights)
        self._model = _TrendModel.of(cloud.log_mass, sigmas, cloud.weights)

    def fit(self, ln_density: LnDensity, earlier: ErrorTrend | None = None) -> ErrorTrend:
        """Return the trend under the mass function whose ln φ is `ln_density`.

        An `earlier` trend is the start of the search, and is taken as real with no further test.
        """
        misfits_of = partial(self._misfits, self._tabulated(ln_density))
        if earlier is None:
            start = _least_squares(misfits_of, _NO_TREND, n_free=_N_CONSTANT_PARAMETERS)
            significant = self._shows_trend(misfits_of(start))
        else:
            start = earlier.parameters
            significant = True
        best = _least_squares(misfits_of, start, n_free=len(start))
        errors = MassErrors.from_stretch(self._model.stretch(_Parameters(*best)), self._residuals)
        return ErrorTrend(best, errors, significant, self._model.slope_error)

    def has_settled(self, earlier: ErrorTrend, later: ErrorTrend) -> bool:
        """Return whether ⟨σ²⟩ differs between two trends by only a small part of its error."""
        assert earlier.errors.stretch and later.errors.stretch
        moments = self._moments
        rms_before = earlier.errors.stretch.rms(moments.centres)
        rms_after = later.errors.stretch.rms(moments.centres)
        chi2 = moments.counts @ (2 * np.log(rms_after / rms_before) / moments.noise) ** 2
        return bool(chi2 < _SETTLED_CHI2)

    def _tabulated(self, ln_density: LnDensity) -> LnDensity:
        """Return ln(f φ) against true log mass, as the interpolation of a table."""
        grid = self._model.grid
        masses = even_edges(grid[0] - _DENSITY_MARGIN, grid[-1] + _DENSITY_MARGIN, _DENSITY_STEP)
        table = ln_density(masses) + self.observation.on_true.ln_fraction(masses)
        return lambda log_mass: np.interp(log_mass, masses, table)

    def _shows_trend(self, misfits: Floats) -> bool:
        """Return whether the `_misfits` of a fit with no trend have a pattern in ln⟨σ²⟩.

        They are projected on orthonormal polynomials in mass. One test is of the slope, and the
        other of the slope and the curvature together.
        """
        moments = self._moments
        of_mean_square = misfits[: len(moments.counts)]
        powers = np.vander(moments.centres - self._model.pivot, 3, increasing=True)
        polynomials, _ = np.linalg.qr(powers * np.sqrt(moments.counts)[:, None])
        chi2_of_degree = (of_mean_square @ polynomials) ** 2
        # One bin can show no slope, and two no curvature.
        for degree in range(1, len(chi2_of_degree)):
            chi2 = chi2_of_degree[1 : degree + 1].sum()
            if chi2_tail(float(chi2), degree) < _FALSE_ALARM:
                return True
        return False

    def _misfits(self, ln_selected_density: LnDensity, vector: Floats) -> Floats:
        """Return the (3 n_bins + 6,) terms whose squares sum to χ², for a parameter vector.

        Each moment in every bin gives (model − data) √count / noise, times that moment's weight.
        The priors' terms come last.
        """
        moments = self._moments
        predicted = self._predicted_moments(ln_selected_density, _Parameters(*vector))
        of_data = (predicted - moments.values) * np.sqrt(moments.counts) / moments.noise
        of_priors = (vector - _NO_TREND) / _PRIOR_WIDTHS
        return np.concatenate([(_MOMENT_WEIGHTS * of_data).ravel(), of_priors])

    def _predicted_moments(self, ln_selected_density: LnDensity, parameters: _Parameters) -> Floats:
        """Return the (3, n_bins) `_moment_differences` that ln(f φ) and a trend predict.

        The arrays within are (Q, n_bins, n_true): each node of ε has its own true masses in each
        bin, in even steps that are proportional to its error there.
        """
        model = self._model
        observed = self._moments.centres[:, None]
        scales = model.scales(parameters)[:, None, None]
        typical_sigmas = scales * model.central_sigma(parameters, observed)
        # reach / REACH is how much further the tails of (m′ − m)/σ go than a normal's do.
        true = observed - typical_sigmas * _NORMAL_RESIDUALS * self._residuals.reach / REACH

        sigmas = scales * model.central_sigma(parameters, true)
        # Of the (Q, Q, n_bins, n_true) chances, the diagonal has each node at its own true masses.
        chances = np.einsum("qq...->q...", model.chances(parameters, true))
        ln_terms = ln_selected_density(true) + self._residuals.ln_pdf((observed - true) / sigmas)
        terms = np.exp(ln_terms - ln_terms.max(axis=(0, 2), keepdims=True))
        # dm is proportional to the typical error, and p(m′ | m, σ) has a factor of 1/σ.
        weights = terms * chances * typical_sigmas / sigmas

        sums = np.array([(weights * sigmas ** (2 * n)).sum(axis=(0, 2)) for n in range(4)])
        return _moment_differences(sums[1:] / sums[0])


def _moment_differences(moments: Floats) -> Floats:
    """Return the first three differences in n of ln⟨σ²ⁿ⟩, from rows of ⟨σ²⟩, ⟨σ⁴⟩ and ⟨σ⁶⟩.

    The first is ln⟨σ²⟩. The other two depend only on the shape of the errors' distribution: for a
    log-normal, they are four times the variance of ln σ, and zero.
    """
    first, second, third = np.log(moments)
    return np.array([first, second - 2 * first, third - 3 * second + 3 * first])


def _least_squares(misfits_of: Callable[[Floats], Floats], start: Floats, n_free: int) -> Floats:
    """Return the vector that minimises χ² = Σ misfits², with only its first `n_free` varied.

    This is a Gauss–Newton search. scipy's would double the time of a small fit.
    """
    best = start
    misfits = misfits_of(start)
    directions = np.eye(len(start))[:n_free]
    for _ in range(_MOST_STEPS):
        nudged = np.array([misfits_of(best + _DIFFERENCE * direction) for direction in directions])
        jacobian = ((nudged - misfits) / _DIFFERENCE).T
        if not np.isfinite(jacobian).all():
            break
        step = -np.linalg.lstsq(jacobian, misfits, rcond=None)[0] @ directions
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        for share in _STEP_SHARES:
            trial = best + share * step
            trial_misfits = misfits_of(trial)
            gain = misfits @ misfits - trial_misfits @ trial_misfits
            if gain > 0:
                best = trial
                misfits = trial_misfits
                break
        # A gain of NaN ends the search too.
        if not gain > _LEAST_GAIN:
            break
    return best
