"""`params-from-cosmo --method theory`: the MRP fitted to Press–Schechter-type functions.

Each fit is by least squares in `ell` = ln dn/dlog10 M, with equal weights at evenly spaced log
masses (Murray et al. 2018, §4.1). There is one for each cosmology, redshift, mass definition and
range of mass. Theory is in Msun/h and Mpc/h, so the fits are made in those units. Their results are
then put into the *working units*, which are the same, or Msun and Mpc under `units: physical`.

H_T is the turnover mass, whose logarithmic bin holds the most matter. *Table 3* is that paper's
formula for the MRP's parameters against z, Ωm and σ8.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mrpfit.analysis.predictions.cosmology import (
    Residual,
    cosmology_entries,
    describe_mrp,
    mrp_in_units,
)
from mrpfit.analysis.predictions.findings import CommandFindings
from mrpfit.config.cosmo import RANGE_KEYS, CosmoConfig, TheorySettings
from mrpfit.config.mass_functions import PLANCK_H
from mrpfit.engine.cosmology.hmf_interface import Cosmology
from mrpfit.engine.cosmology.table3 import table3
from mrpfit.engine.cosmology.theory import TheoryCurve, model_name, theory_curve
from mrpfit.engine.inference.optimise import maximise
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.curve_terms import CurveTerm
from mrpfit.engine.likelihood.posterior import Component, Posterior
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import residual_sizes
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress
from mrpfit.units import Units

_DEFAULT_SIGMA_RANGE = (0.5, 3.0)  # of σ(M), the rms of the linear density on the scale of a mass
_POINTS = 300  # the masses at which each fit is made
_POINT_PRECISION = 1e4  # the inverse variance that each is given, which is that of an error of 1%
_NARROWEST_RANGE = 0.1  # in dex
_POOR_RMS = 0.05  # a larger rms residual in ln density gives a warning
# How a plot labels a range, by the key that gives it.
_RANGE_LABELS = {
    "sigma_range": r"${:g} < \sigma < {:g}$",
    "log_mass_range": r"${:g} < \log M < {:g}$",
    "around_ht": r"${:g} < \log (M/\mathcal{{H}}_T) < {:g}$",
}


class _Range(NamedTuple):
    """The masses over which one fit is made.

    By its `key`, the ends are values of σ(M), of log10 M in the working units, or of log10(M/H_T).
    """

    key: str
    low: float
    high: float


class _Target(NamedTuple):
    """One theoretical function, with the redshift, cosmology and `model` that gave it."""

    curve: TheoryCurve
    z: float
    omega_m: float
    sigma_8: float
    model: str


class _BestMrp(NamedTuple):
    """An MRP's (log H★, α, β, ln A), and whether their search converged within their bounds."""

    theta: Floats
    is_constrained: bool


@dataclass(frozen=True)
class _Fit:
    """One fit's entry in the summary, its residuals for the plot, and whether it can be trusted."""

    entry: dict[str, Any]
    residual: Residual
    warnings: list[Notice]
    is_constrained: bool


def fit_theory(config: CosmoConfig) -> tuple[CommandFindings, list[Residual]]:
    """Return all the fits that the config asks for, and the residuals of each in the same order."""
    given = config.theory or TheorySettings()
    range_key = next((key for key in RANGE_KEYS if getattr(given, key)), "sigma_range")
    spans = getattr(given, range_key) or [_DEFAULT_SIGMA_RANGE]
    theory = given.model_copy(update={"model": model_name(given.model), range_key: spans})
    h = config.h or PLANCK_H
    resolved = config.model_copy(update={"theory": theory, "h": h})

    # None stands for the model's own mass definition.
    overdensities: list[str | None] = list(theory.overdensity) if theory.overdensity else [None]
    grid = list(product(config.omega_m, config.sigma_8, config.z, overdensities))
    fits = []
    with progress("fitting", len(grid), "functions") as advance:
        for omega_m, sigma_8, z, overdensity in grid:
            cosmology = Cosmology(omega_m, sigma_8, h, **theory.spectrum)
            curve = theory_curve(cosmology, z, theory.model, overdensity)
            target = _Target(curve, z, omega_m, sigma_8, theory.model)
            for low, high in spans:
                fits.append(_fit(target, _Range(range_key, low, high), resolved.working_units))
            advance(1)

    entries = cosmology_entries(resolved, [fit.entry for fit in fits])
    warnings = [warning for fit in fits for warning in fit.warnings]
    status = "ok" if all(fit.is_constrained for fit in fits) else "unconstrained"
    return CommandFindings(resolved, entries, warnings, status), [fit.residual for fit in fits]


def _fit(target: _Target, mass_range: _Range, units: Units) -> _Fit:
    """Return the MRP that best follows one function over one range, with Table 3's beside it."""
    to_working_dex = math.log10(units.factor_from(per_h=True, what="the mass function"))
    log_mass, range_warnings = _fitted_masses(target, mass_range, to_working_dex)
    ell_theory = target.curve.at(log_mass)

    best = _best_mrp(log_mass, ell_theory)
    residuals = MRP_MODEL.at(best.theta)(log_mass) - ell_theory
    sizes = residual_sizes(residuals)
    table3_entry, table3_residuals = _compare_table3(target, log_mass, ell_theory, units)

    working_log_mass = log_mass + to_working_dex
    entry = {
        "z": target.z,
        "omega_m": target.omega_m,
        "sigma_8": target.sigma_8,
        "model": target.model,
        "mass_definition": target.curve.mass_definition,
        "log_mmin": working_log_mass[0],
        "log_mmax": working_log_mass[-1],
        "valid_log_mass": working_log_mass[[0, -1]],
        **describe_mrp(mrp_in_units(best.theta, units)),
        **sizes,
        "table3": table3_entry,
    }
    label = _RANGE_LABELS[mass_range.key].format(mass_range.low, mass_range.high)
    residual = Residual(_panel_title(target), label, working_log_mass, residuals, table3_residuals)
    warnings = [
        *target.curve.warnings,
        *range_warnings,
        *_fit_warnings(target.z, best, sizes["rms"]),
    ]
    return _Fit(entry, residual, warnings, best.is_constrained)


def _fitted_masses(
    target: _Target, mass_range: _Range, to_working_dex: float
) -> tuple[Floats, list[Notice]]:
    """Return the log masses of a fit in Msun/h, and a warning if theory does not reach them all.

    Adding `to_working_dex` puts such a log mass into the working units.
    """
    z = target.z
    wanted = _ends_in_log_mass(target.curve, mass_range, to_working_dex)
    if np.isnan(wanted).any():
        raise InputError(
            f"theory.around_ht: at z = {z:g} the function has no H_T; give `log_mass_range`"
        )
    computed = target.curve.log_mass[[0, -1]]
    low, high = np.clip(wanted, *computed)
    lightest, heaviest = computed + to_working_dex
    if high - low < _NARROWEST_RANGE:
        raise InputError(
            f"theory.{mass_range.key}: at z = {z:g} under {_NARROWEST_RANGE:g} dex of the range is "
            f"within log M = {lightest:.1f} to {heaviest:.1f}"
        )
    warnings = []
    if (low, high) != tuple(wanted):
        message = (
            f"at z = {z:g} `{mass_range.key}` reaches beyond log M = {lightest:.1f} to "
            f"{heaviest:.1f}, and is cut to that"
        )
        warnings.append(Notice(Code.RANGE_CUT, message))
    return np.linspace(low, high, _POINTS), warnings


def _ends_in_log_mass(curve: TheoryCurve, mass_range: _Range, to_working_dex: float) -> Floats:
    """Return a range's two ends as log10 M in Msun/h. They are NaN if it needs an absent H_T."""
    if mass_range.key == "sigma_range":
        # σ falls as the mass rises.
        return np.array([curve.mass_at(mass_range.high), curve.mass_at(mass_range.low)])
    ends = np.array([mass_range.low, mass_range.high])
    if mass_range.key == "around_ht":
        return ends + curve.log_ht
    return ends - to_working_dex


def _best_mrp(log_mass: Floats, ell: Floats) -> _BestMrp:
    """Return the MRP that fits these values of ln dn/dlog10 M by least squares."""
    precision = np.full(len(log_mass), _POINT_PRECISION)
    posterior = Posterior.of(MRP_MODEL, [Component(CurveTerm(log_mass, ell, precision))])
    peak = maximise(posterior, RoughCurve(log_mass, ell, precision))
    is_inside = (peak.theta > posterior.space.low) & (peak.theta < posterior.space.high)
    return _BestMrp(peak.theta, is_constrained=peak.converged and bool(is_inside.all()))


def _compare_table3(
    target: _Target, log_mass: Floats, ell_theory: Floats, units: Units
) -> tuple[dict[str, Any] | None, Floats]:
    """Return Table 3's MRP for the target's redshift and cosmology, and its residuals.

    Parameters
    ----------
    log_mass : (n,) array
        The log10 masses of the fit, in Msun/h whatever the working units.
    ell_theory : (n,) array
        Theory's ln dn/dlog10 M at each, with the density in h³ Mpc⁻³.

    Returns
    -------
    entry : dict or None
        The summary's `table3`: that MRP in the working `units`, and the sizes of its residuals.
        None if Table 3 gives no positive β for this redshift and cosmology.
    residuals : (n,) array
        ln(Table 3's MRP / theory) at each mass. They are all NaN if `entry` is None.
    """
    theta = table3(target.z, target.omega_m, target.sigma_8)
    _, _, beta, _ = theta
    if not beta > 0:
        return None, np.full(len(log_mass), np.nan)
    residuals = MRP_MODEL.at(theta)(log_mass) - ell_theory
    return describe_mrp(mrp_in_units(theta, units)) | residual_sizes(residuals), residuals


def _fit_warnings(z: float, best: _BestMrp, rms: float) -> list[Notice]:
    """Return warnings if a fit is unconstrained, or its `rms` residual in ln density is large."""
    warnings = []
    if not best.is_constrained:
        message = f"unconstrained: at z = {z:g} the range does not fix the cut-off; widen it"
        warnings.append(Notice(Code.UNCONSTRAINED, message))
    if rms > _POOR_RMS:
        message = f"at z = {z:g} the MRP is a poor fit ({rms:.0%} rms); narrow the range"
        warnings.append(Notice(Code.POOR_FIT, message))
    return warnings


def _panel_title(target: _Target) -> str:
    """Return the redshift, mass definition and cosmology, in TeX."""
    return (
        rf"$z = {target.z:g}$, {target.curve.mass_definition}, "
        rf"$\Omega_m = {target.omega_m:g}$, $\sigma_8 = {target.sigma_8:g}$"
    )
