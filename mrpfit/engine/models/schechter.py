"""Schechter functions of one or two *parts*, which share a cut-off mass M★.

    dn/dlog10 M = ln 10 · exp(−y) Σᵢ φᵢ y^(αᵢ + 1),     y = M/M★

The P parameters are log10 M★, and then αᵢ and log10 φᵢ for each part in turn.
ℓ is ln dn/dlog10 M. Masses and volumes are in the working units: Msun/h and (Mpc/h)³, or Msun and
Mpc³.

Each part is an MRP with β = 1 (Murray et al. 2018, §2), and §6 uses two for the stellar mass
function. For the turnover mass H_T, see docs/methods.md, "The mass function".
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrpfit.engine.models.formula import smooth_form
from mrpfit.engine.models.model import LN_X_CAP, Derived, Model
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import TURNOVER_LABEL
from mrpfit.engine.models.parameters import (
    Parameter,
    log_density_parameter,
    log_mass_parameter,
    slope_parameter,
)
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats

# The positions of the parameters.
_LOG_MSTAR = 0
_ALPHAS = slice(1, None, 2)
_LOG_PHIS = slice(2, None, 2)

# Finding the turnover of two parts.
_N_TURNOVER_TRIALS = 12
_N_NEWTON_STEPS = 5

# Each search tries M★ at these many dex below the heaviest object, or above it where negative.
_START_DEX_BELOW_HEAVIEST = np.linspace(-2, 2, 21)
# The start of a single part, or of the steeper of two. The search adjusts them to the data.
_START_ALPHA = -1.5
_START_LOG_PHI = -3
# The shallower part starts with these added to that α and log φ. Each pair makes one search.
_START_ALPHA_GAPS = (0.5, 1.2)
_START_LOG_PHI_GAPS = (-0.5, 0.7, 2)


def _ln_parts(ln_y: Floats, theta: Sequence[Floats]) -> Floats:
    """Return ln[φᵢ y^(αᵢ + 1)], with the parts along a new first axis."""
    parts = zip(theta[_ALPHAS], theta[_LOG_PHIS], strict=True)
    return np.array([LN10 * log_phi + (alpha + 1) * ln_y for alpha, log_phi in parts])


def _ln_density(log_mass: Floats, *theta: Floats) -> Floats:
    """Return ℓ, for log masses and parameters that broadcast. y is capped to keep it finite."""
    ln_y = LN10 * (log_mass - theta[_LOG_MSTAR])
    ln_sum = np.logaddexp.reduce(_ln_parts(ln_y, theta))
    return math.log(LN10) + ln_sum - np.exp(np.minimum(ln_y, LN_X_CAP))


def _derivatives(log_mass: Floats, *theta: Floats) -> tuple[Floats, Floats]:
    """Return the (K, P) gradient and the (K, P, P) Hessian of ℓ, at K log masses.

    Let part i hold a share sᵢ of the sum, and let its logarithm have gradient gᵢ and Hessian Hᵢ.
    The logarithm of the sum then has gradient g = Σ sᵢ gᵢ and Hessian Σ sᵢ (gᵢ gᵢᵀ + Hᵢ) − g gᵀ.
    """
    ln_y = LN10 * (log_mass - theta[_LOG_MSTAR])
    ln_parts = _ln_parts(ln_y, theta)
    shares = np.exp(ln_parts - np.logaddexp.reduce(ln_parts))

    n_parameters = len(theta)
    gradient = np.zeros((len(ln_y), n_parameters))
    hessian = np.zeros((len(ln_y), n_parameters, n_parameters))
    for alpha_index, share in zip(range(n_parameters)[_ALPHAS], shares, strict=True):
        log_phi_index = alpha_index + 1
        part_gradient = np.zeros_like(gradient)
        part_gradient[:, _LOG_MSTAR] = -LN10 * (theta[alpha_index] + 1)
        part_gradient[:, alpha_index] = ln_y
        part_gradient[:, log_phi_index] = LN10
        gradient += share[:, None] * part_gradient
        hessian += share[:, None, None] * part_gradient[:, None] * part_gradient[..., None]
        # Hᵢ is zero but for ∂²/∂α ∂log M★ = −ln 10.
        hessian[:, _LOG_MSTAR, alpha_index] -= LN10 * share
        hessian[:, alpha_index, _LOG_MSTAR] -= LN10 * share
    hessian -= gradient[:, None] * gradient[..., None]

    # The cut-off adds −y to ℓ.
    y = np.exp(np.minimum(ln_y, LN_X_CAP))
    gradient[:, _LOG_MSTAR] += LN10 * y
    hessian[:, _LOG_MSTAR, _LOG_MSTAR] -= LN10**2 * y
    return gradient, hessian


def _log_turnover(thetas: Floats) -> Floats:
    """Return log10 H_T for (..., P) parameters. It is NaN if any α ≤ −2.

    The *turnover* H_T is the mass whose logarithmic bin holds the most matter. It maximises
    exp(−y) Σᵢ φᵢ y^pᵢ, with pᵢ = αᵢ + 2. There y is the mean of the pᵢ, weighted by the terms of
    that sum. So with one part, y = α + 2.
    """
    log_mstar = thetas[..., _LOG_MSTAR]
    alphas = thetas[..., _ALPHAS]
    powers = np.where(alphas > -2, alphas + 2, np.nan)
    if powers.shape[-1] == 1:
        return log_mstar + np.log10(powers[..., 0])
    ln_y = _ln_y_at_turnover(powers, ln_phis=LN10 * thetas[..., _LOG_PHIS])
    return log_mstar + ln_y / LN10


def _ln_y_at_turnover(powers: Floats, ln_phis: Floats) -> Floats:
    """Return the (...) ln y that maximise ln Σᵢ φᵢ y^pᵢ − y, for (..., n_parts) pᵢ and ln φᵢ."""
    ln_least_power = np.log(powers.min(axis=-1))
    ln_greatest_power = np.log(powers.max(axis=-1))
    with np.errstate(invalid="ignore"):
        # Two parts can make two peaks, so Newton's method starts from the best of a few trials.
        trials = np.linspace(ln_least_power, ln_greatest_power, _N_TURNOVER_TRIALS)
        ln_sums = np.logaddexp.reduce(ln_phis + powers * trials[..., None], axis=-1)
        best = (ln_sums - np.exp(trials)).argmax(axis=0)
        ln_y = np.take_along_axis(trials, best[None], axis=0)[0]

        spacing = trials[1] - trials[0]
        for _ in range(_N_NEWTON_STEPS):
            ln_terms = ln_phis + powers * ln_y[..., None]
            shares = np.exp(ln_terms - np.logaddexp.reduce(ln_terms, axis=-1, keepdims=True))
            mean_power = (shares * powers).sum(axis=-1)
            power_variance = (shares * powers**2).sum(axis=-1) - mean_power**2
            # In ln y, the first derivative is the mean less y, and the second the variance less y.
            y = np.exp(ln_y)
            step = (mean_power - y) / np.abs(y - power_variance)
            ln_y = ln_y + np.clip(step, -spacing, spacing)
    return ln_y


def _as_mrps(theta: Floats) -> tuple[MRP, ...]:
    """Return each part as an MRP with β = 1."""
    log_mstar = float(theta[_LOG_MSTAR])
    parts = zip(theta[_ALPHAS].tolist(), theta[_LOG_PHIS].tolist(), strict=True)
    return tuple(MRP.from_phi_star(log_mstar, alpha, 1, log_phi) for alpha, log_phi in parts)


def _steepest_last(theta: Floats) -> Floats:
    """Return the (P,) parameters of the same function, with its parts in order of falling α."""
    order = np.argsort(-theta[_ALPHAS])
    ordered = theta.copy()
    ordered[_ALPHAS] = theta[_ALPHAS][order]
    ordered[_LOG_PHIS] = theta[_LOG_PHIS][order]
    return ordered


def _schechter_form(
    name: str,
    title: str,
    part_parameters: Sequence[Parameter],
    part_starts: Sequence[tuple[float, ...]],
) -> Model:
    """Return a Schechter form.

    Parameters
    ----------
    name, title : str
        What configs call it, and what plots call it.
    part_parameters : sequence of Parameter
        α and log10 φ of each part in turn.
    part_starts : sequence of tuples
        Each holds the values of `part_parameters` at the start of one search.
    """
    parameters = [log_mass_parameter("log_mstar", r"\log_{10}M_\star"), *part_parameters]

    def starts(lightest: float, heaviest: float) -> Floats:
        """Return the (n_searches, n_trials, P) parameters, for data between these log masses."""
        log_mstars = heaviest - _START_DEX_BELOW_HEAVIEST
        searches = [[(log_mstar, *parts) for log_mstar in log_mstars] for parts in part_starts]
        return np.array(searches)

    return smooth_form(
        name,
        title,
        parameters,
        _ln_density,
        derivatives=_derivatives,
        hints=SearchHints(
            starts,
            amplitudes=tuple(parameter.name for parameter in parameters[_LOG_PHIS]),
            slopes=tuple(parameter.name for parameter in parameters[_ALPHAS]),
            relabel=_steepest_last,
        ),
        derived={"log_ht": Derived(TURNOVER_LABEL, _log_turnover, stands_for="log_mstar")},
        as_mrps=_as_mrps,
    )


SCHECHTER = _schechter_form(
    "schechter",
    "Schechter",
    part_parameters=[
        slope_parameter("alpha", r"\alpha"),
        log_density_parameter("log_phi_star", r"\log_{10}\phi_*"),
    ],
    part_starts=[(_START_ALPHA, _START_LOG_PHI)],
)

DOUBLE_SCHECHTER = _schechter_form(
    "double_schechter",
    "double Schechter",
    # An error above `loose` means that the data do not fix a parameter. A second part that they do
    # not need shows in that way.
    part_parameters=[
        replace(slope_parameter("alpha_1", r"\alpha_1"), loose=1),
        replace(log_density_parameter("log_phi_1", r"\log_{10}\phi_1"), loose=1),
        replace(slope_parameter("alpha_2", r"\alpha_2"), loose=1),
        replace(log_density_parameter("log_phi_2", r"\log_{10}\phi_2"), loose=1),
    ],
    part_starts=[
        (_START_ALPHA + alpha_gap, _START_LOG_PHI + log_phi_gap, _START_ALPHA, _START_LOG_PHI)
        for alpha_gap in _START_ALPHA_GAPS
        for log_phi_gap in _START_LOG_PHI_GAPS
    ],
)
