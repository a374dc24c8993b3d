"""`params-from-cosmo --method theory`: the MRP fitted to Press–Schechter-type functions (§4.1)."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from mrpfit.commands.params_from_cosmo import cosmo_summary, describe_mrp
from mrpfit.config.cosmo import RANGE_KEYS, CosmoConfig, SpectrumSettings, TheorySettings
from mrpfit.datasets.dataset import residual_sizes
from mrpfit.engine.inference.optimise import maximise
from mrpfit.engine.inference.rough_curve import Guide
from mrpfit.engine.likelihood.posterior import Component, Posterior, Prior
from mrpfit.engine.likelihood.terms import CurveTerm
from mrpfit.engine.models.model import MRP_FORM
from mrpfit.engine.models.table3 import table3
from mrpfit.engine.models.theory import Cosmology, TheoryCurve, model_name, theory_curve
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.residuals import Residual, plot_residuals
from mrpfit.outputs.result import Result, deliver
from mrpfit.outputs.text.cosmology import cosmo_table
from mrpfit.progress import progress

_PLANCK_H = 0.673
_DEFAULT_SIGMAS = (0.5, 3.0)
_POINTS = 300
_POOR_RMS = 0.05
_RANGE_LABELS = {
    "sigma_range": r"${:g} < \sigma < {:g}$",
    "log_mass_range": r"${:g} < \log M < {:g}$",
    "around_ht": r"${:g} < \log (M/\mathcal{{H}}_T) < {:g}$",
}


@dataclass(frozen=True)
class _Fit:
    entry: dict[str, Any]
    residual: Residual
    warnings: list[str]
    settled: bool


def cosmology_of(
    spectrum: SpectrumSettings, omega_m: float, sigma_8: float, h: float | None
) -> Cosmology:
    return Cosmology(
        omega_m, sigma_8, h or _PLANCK_H, spectrum.omega_b, spectrum.n_s, spectrum.transfer
    )


def theory_result(config: CosmoConfig, folder: ResultsFolder | None, *, plots: bool) -> Result:
    theory = config.theory or TheorySettings()
    key = next((key for key in RANGE_KEYS if getattr(theory, key)), "sigma_range")
    ranges = getattr(theory, key) or [_DEFAULT_SIGMAS]
    theory = theory.model_copy(update={"model": model_name(theory.model), key: ranges})
    config = config.model_copy(update={"theory": theory, "h": config.h or _PLANCK_H})
    definitions: list[str | None] = [*(theory.overdensity or ())] or [None]
    grid = list(product(config.omega_m, config.sigma_8, config.z, definitions))
    fits = []
    with progress("fitting", len(grid), "functions") as advance:
        for omega_m, sigma_8, z, overdensity in grid:
            cosmology = cosmology_of(theory, omega_m, sigma_8, config.h)
            curve = theory_curve(cosmology, z, theory.model, overdensity)
            place = {"z": z, "omega_m": omega_m, "sigma_8": sigma_8, "model": theory.model}
            fits += [_fit(config, curve, place, key, span) for span in ranges]
            advance(1)
    warnings = [warning for fit in fits for warning in fit.warnings]
    status = "ok" if all(fit.settled for fit in fits) else "unconstrained"
    summary = cosmo_summary(config, [fit.entry for fit in fits], warnings, status)

    def files() -> dict[str, bytes]:
        residuals = [fit.residual for fit in fits]
        per_h = config.working_units.per_h
        return plot_residuals(residuals, theory.model, per_h=per_h) if plots else {}

    return deliver(folder, config, summary, cosmo_table(summary), files)


def _fit(
    config: CosmoConfig,
    curve: TheoryCurve,
    place: dict[str, Any],
    key: str,
    span: tuple[float, float],
) -> _Fit:
    units, where = config.working_units, f"at z = {place['z']:g}"
    shift = math.log10(units.factor_from(per_h=True, what="the mass function"))
    log_mass, warnings = _fitted_masses(curve, key, span, shift, where)
    term = CurveTerm(log_mass, curve.at(log_mass), np.full(_POINTS, 1e4))
    priors = tuple(Prior(*parameter.bounds) for parameter in MRP_FORM.parameters)
    posterior = Posterior(MRP_FORM, priors, (Component(term),))
    peak = maximise(posterior, Guide(log_mass, term.observed, term.precision))
    settled = peak.converged and bool(
        ((peak.theta > posterior.low) & (peak.theta < posterior.high)).all()
    )
    if not settled:
        warnings.append(f"unconstrained: {where} the range does not fix the cut-off; widen it")

    ours = MRP_FORM.at(peak.theta)(log_mass) - term.observed
    formulae = table3(place["z"], place["omega_m"], place["sigma_8"])
    theirs = MRP_FORM.at(formulae)(log_mass) - term.observed if formulae[2] > 0 else np.nan * ours
    sizes = residual_sizes(ours)
    if sizes["rms"] > _POOR_RMS:
        warnings.append(f"{where} the MRP is a poor fit ({sizes['rms']:.0%} rms); narrow the range")
    entry = place | {
        "mass_definition": curve.mass_definition,
        "log_mmin": log_mass[0] + shift,
        "log_mmax": log_mass[-1] + shift,
        **describe_mrp(peak.theta, units),
        **sizes,
        "table3": describe_mrp(formulae, units) | residual_sizes(theirs)
        if formulae[2] > 0
        else None,
    }
    panel = (
        rf"$z = {place['z']:g}$, {curve.mass_definition}, "
        rf"$\Omega_m = {place['omega_m']:g}$, $\sigma_8 = {place['sigma_8']:g}$"
    )
    residual = Residual(panel, _RANGE_LABELS[key].format(*span), log_mass + shift, ours, theirs)
    return _Fit(entry, residual, [*curve.warnings, *warnings], settled)


def _fitted_masses(
    curve: TheoryCurve, key: str, span: tuple[float, float], shift: float, where: str
) -> tuple[Floats, list[str]]:
    """Log masses in h units; `shift` takes those to the working units."""
    if key == "sigma_range":
        wanted = np.array([curve.mass_at(span[1]), curve.mass_at(span[0])])
    else:
        wanted = np.array(span) + (curve.log_ht if key == "around_ht" else -shift)
    if np.isnan(wanted).any():
        raise InputError(
            f"theory.around_ht: {where} the function has no H_T; give `log_mass_range`"
        )
    low, high = np.clip(wanted, *curve.log_mass[[0, -1]])
    computed = f"log M = {curve.log_mass[0] + shift:.1f} to {curve.log_mass[-1] + shift:.1f}"
    if high - low < 0.1:
        raise InputError(f"theory.{key}: {where} under 0.1 dex of the range is within {computed}")
    cut = [f"{where} `{key}` reaches beyond {computed}, and is cut to that"]
    return np.linspace(low, high, _POINTS), cut * ((low, high) != tuple(wanted))
