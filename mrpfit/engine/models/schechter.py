"""Schechter functions of one or two parts, with the parameters (log M★, α₁, log φ₁, α₂, ...).

dn/dlog10 M = ln 10 · exp(−y) Σᵢ φᵢ y^(αᵢ + 1),   y = M/M★
"""

import math
from dataclasses import replace

import numpy as np

from mrpfit.engine.models.formula import smooth_form
from mrpfit.engine.models.model import LN_X_CAP, Derived, Model
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import TURNOVER_LABEL
from mrpfit.engine.models.parameters import (
    log_density_parameter,
    log_mass_parameter,
    slope_parameter,
)
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats

_TURNOVER_TRIALS = 12
_NEWTON_STEPS = 5


def _ln_parts(ln_y: Floats, slopes_and_amplitudes: tuple[Floats, ...]) -> Floats:
    """Return ln[φᵢ y^(αᵢ + 1)], with the parts along a new first axis."""
    pairs = zip(slopes_and_amplitudes[::2], slopes_and_amplitudes[1::2], strict=True)
    return np.array([LN10 * log_phi + (alpha + 1) * ln_y for alpha, log_phi in pairs])


def _ln_density(log_mass: Floats, log_mstar: Floats, *parts: Floats) -> Floats:
    ln_y = LN10 * (log_mass - log_mstar)
    ln_sum = np.logaddexp.reduce(_ln_parts(ln_y, parts))
    return math.log(LN10) + ln_sum - np.exp(np.minimum(ln_y, LN_X_CAP))


def _derivatives(log_mass: Floats, *theta: Floats) -> tuple[Floats, Floats]:
    ln_y = LN10 * (log_mass - theta[0])
    ln_parts = _ln_parts(ln_y, theta[1:])
    shares = np.exp(ln_parts - np.logaddexp.reduce(ln_parts))
    gradient = np.zeros((len(ln_y), len(theta)))
    hessian = np.zeros((len(ln_y), len(theta), len(theta)))
    for slope, share in zip(range(1, len(theta), 2), shares, strict=True):
        own = np.zeros_like(gradient)
        own[:, 0], own[:, slope], own[:, slope + 1] = -LN10 * (theta[slope] + 1), ln_y, LN10
        gradient += share[:, None] * own
        hessian += share[:, None, None] * own[:, None] * own[..., None]
        hessian[:, [0, slope], [slope, 0]] -= LN10 * share[:, None]
    hessian -= gradient[:, None] * gradient[..., None]
    y = np.exp(np.minimum(ln_y, LN_X_CAP))
    gradient[:, 0] += LN10 * y
    hessian[:, 0, 0] -= LN10**2 * y
    return gradient, hessian


def _log_turnover(thetas: Floats) -> Floats:
    """Return log10 of the mass whose logarithmic bin holds the most matter; NaN if any α ≤ −2.

    It maximises exp(−y) Σᵢ φᵢ y^pᵢ, with pᵢ = αᵢ + 2. There y is a weighted mean of the pᵢ, so with
    one part y = α + 2.
    """
    powers = np.where(thetas[..., 1::2] > -2, thetas[..., 1::2] + 2, np.nan)
    if powers.shape[-1] == 1:
        return thetas[..., 0] + np.log10(powers[..., 0])
    ln_amplitudes = LN10 * thetas[..., 2::2]
    least, greatest = np.log(powers.min(axis=-1)), np.log(powers.max(axis=-1))

    with np.errstate(invalid="ignore"):
        # Two parts can make two peaks, so Newton's method starts from the best of a few trials.
        trials = np.linspace(least, greatest, _TURNOVER_TRIALS)
        heights = np.logaddexp.reduce(ln_amplitudes + powers * trials[..., None], axis=-1)
        best = (heights - np.exp(trials)).argmax(axis=0)
        ln_y = np.take_along_axis(trials, best[None], axis=0)[0]
        spacing = trials[1] - trials[0]
        for _ in range(_NEWTON_STEPS):
            ln_terms = ln_amplitudes + powers * ln_y[..., None]
            shares = np.exp(ln_terms - np.logaddexp.reduce(ln_terms, axis=-1, keepdims=True))
            mean = (shares * powers).sum(axis=-1)
            variance = (shares * powers**2).sum(axis=-1) - mean**2
            y = np.exp(ln_y)
            ln_y = ln_y + np.clip((mean - y) / np.abs(y - variance), -spacing, spacing)
    return thetas[..., 0] + ln_y / LN10


def _as_mrps(theta: Floats) -> tuple[MRP, ...]:
    """Return each part as an MRP with β = 1."""
    log_mstar = float(theta[0])
    parts = theta[1:].reshape(-1, 2).tolist()
    return tuple(MRP.from_phi_star(log_mstar, alpha, 1, log_phi) for alpha, log_phi in parts)


def _steepest_last(theta: Floats) -> Floats:
    pairs = theta[1:].reshape(-1, 2)
    return np.r_[theta[0], pairs[np.argsort(-pairs[:, 0])].ravel()]


def _schechter_form(
    name: str, title: str, suffixes: tuple[str, ...], shapes: list[tuple[float, ...]]
) -> Model:
    """Return the form of these parts. `shapes` are the slopes and amplitudes of its starts."""
    parameters = [log_mass_parameter("log_mstar", r"\log_{10}M_\star")]
    for suffix in suffixes:
        part = (
            slope_parameter(f"alpha{suffix}", rf"\alpha{suffix}"),
            log_density_parameter(
                f"log_phi{suffix or '_star'}", rf"\log_{{10}}\phi{suffix or '_*'}"
            ),
        )
        # A second part that the data do not need shows as errors above 1 on these.
        parameters += [replace(parameter, loose=1) for parameter in part] if suffix else part

    def starts(low: float, high: float) -> Floats:
        return np.array([[(high - x, *shape) for x in np.linspace(-2, 2, 21)] for shape in shapes])

    return smooth_form(
        name,
        title,
        parameters,
        _ln_density,
        derivatives=_derivatives,
        hints=SearchHints(
            starts,
            amplitudes=tuple(parameter.name for parameter in parameters[2::2]),
            slopes=tuple(parameter.name for parameter in parameters[1::2]),
            relabel=_steepest_last,
        ),
        derived={"log_ht": Derived(TURNOVER_LABEL, _log_turnover, "log_mstar")},
        as_mrps=_as_mrps,
    )


SCHECHTER = _schechter_form("schechter", "Schechter", ("",), [(-1.5, -3)])
DOUBLE_SCHECHTER = _schechter_form(
    "double_schechter",
    "double Schechter",
    ("_1", "_2"),
    [(-1.5 + gap, -3 + rise, -1.5, -3) for gap in (0.5, 1.2) for rise in (-0.5, 0.7, 2)],
)
