"""`mrpfit smhm`: the stellar mass–halo mass relation, by abundance matching (§6)."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from mrpfit.config.load import Source, load
from mrpfit.config.mass_functions import SchechterSettings
from mrpfit.config.smhm import SmhmConfig
from mrpfit.datasets.observing.mass_functions import (
    DEFAULT_H,
    HaloFunction,
    galaxies_of,
    halo_function,
    stellar_function,
)
from mrpfit.engine.models.abundance import Abundance, low_mass_limit, match
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.smhm_forms import RELATIONS, FittedRelation, fit_relation
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.smhm import SmhmCurves, plot_smhm
from mrpfit.outputs.result import Result, deliver, make_summary
from mrpfit.outputs.text.cosmology import smhm_table
from mrpfit.stored.serialise import to_csv
from mrpfit.units import Units

_TABULATED = np.arange(80, 161) / 10
_FIT_RANGE, _FIT_POINTS = (9.0, 15.5), 131
# No survey holds a halo that is rarer than this, per unit volume.
_RAREST = 1e-10


def smhm(
    config: Source = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """Match an MRP to a stellar mass function. With no config, Table 3 at z = 0 to Baldry's."""
    settings = load(SmhmConfig, config, overrides, output)
    folder, units, function, stellar, warnings = check_smhm(
        settings, plots=plots, overwrite=overwrite
    )
    halos, galaxies = Abundance((function.mrp,)), galaxies_of(stellar)
    masses = np.array(settings.log_halo_masses or _TABULATED)
    relation = _relation(function, galaxies, masses)
    inverse = None
    if wanted := settings.log_stellar_masses:
        inverse = {
            "log_stellar_mass": wanted,
            "log_halo_mass": match(galaxies, halos, np.array(wanted)),
        }
        warnings += _unmatched(galaxies, halos, inverse["log_halo_mass"], "haloes", "stellar")
    warnings += _unmatched(halos, galaxies, relation["log_stellar_mass"], "galaxies", "halo")

    fitted = fitted_masses(halos, galaxies, settings.fit_range)
    ratios, limit = match(halos, galaxies, fitted) - fitted, low_mass_limit(function.mrp, galaxies)
    fits = {}
    for name, family in RELATIONS.items():
        fits[name] = fit_relation(family, fitted, ratios)
        if family.tie and limit:
            fits[f"{name}_tied"] = fit_relation(family, fitted, ratios, limit)
    if ratios.max() > 0:
        warnings.append(
            "some galaxies come out heavier than their haloes; check that the two functions "
            "are of one redshift, and their units"
        )

    body = {
        "relation": relation,
        "inverse_relation": inverse,
        "lightest_matched_halo": _lightest_matched(halos, galaxies),
        "peak": _peak(halos, galaxies, fitted, ratios),
        "low_mass_limit": limit and {"p": limit[0], "log_k": limit[1]},
        "fit_range": fitted[[0, -1]],
        "fits": {
            name: {"parameters": fit.parameters, "rms": fit.rms, "max_residual": fit.largest}
            for name, fit in fits.items()
        },
        "mass_function": function.parameters,
        "stellar_mass_function": stellar.model_dump(exclude_none=True),
    }
    summary = make_summary("smhm", body, units=units, warnings=warnings)

    def files() -> dict[str, bytes]:
        columns = relation | {"log_ratio": relation["log_stellar_mass"] - masses}
        inside = np.where((masses >= fitted[0]) & (masses <= fitted[-1]), 0, np.nan)
        columns |= {
            f"log_ratio_{name}": fit.log_ratio(masses) + inside for name, fit in fits.items()
        }
        made = {"smhm.csv": to_csv(columns)}
        if plots:
            made |= plot_smhm(_curves(function, galaxies, fitted, fits), per_h=units.per_h)
        return made

    resolved = settings.model_copy(update={"h": units.h})
    return deliver(folder, resolved, summary, smhm_table(summary), files)


def check_smhm(
    config: SmhmConfig, *, plots: bool, overwrite: bool
) -> tuple[ResultsFolder | None, Units, HaloFunction, SchechterSettings, list[str]]:
    function = halo_function(config.mass_function, config.working_units)
    units = replace(config.working_units, h=function.h or DEFAULT_H)
    stellar, doubts = stellar_function(config.stellar_mass_function, units)
    folder = claim_folder(
        config, "smhm", files=["smhm.csv"], plot_stems=["smhm"], plots=plots, overwrite=overwrite
    )
    return folder, units, function, stellar, [*function.warnings, *doubts]


def fitted_masses(
    halos: Abundance, galaxies: Abundance, span: tuple[float, float] | None
) -> Floats:
    """The log halo masses over which closed forms are fitted."""
    low, high = span or _FIT_RANGE
    lightest = _lightest_matched(halos, galaxies)
    if span is None:
        high = float(np.fmin(high, halos.mass_at(np.array([math.log(_RAREST)]))[0]))
        # Just above the lightest match, stellar mass plunges as no closed form does.
        low = min(low, high - 3) if lightest is None else max(low, lightest + 0.2)
    masses = np.linspace(low, high, _FIT_POINTS)
    if not 0 < low < high < 20 or np.isnan(match(halos, galaxies, masses)).any():
        where = "" if lightest is None else f", as there are too few galaxies below {lightest:.2f}"
        raise InputError(f"fit_range: cannot match from log M = {low:.4g} to {high:.4g}{where}")
    return masses


def _relation(function: HaloFunction, galaxies: Abundance, masses: Floats) -> dict[str, Floats]:
    def stellar(theta: Floats) -> Floats:
        counts = [MRP(*each).log_integral(10**masses, math.inf) for each in np.atleast_2d(theta)]
        return galaxies.mass_at(np.concatenate(counts)).reshape(*theta.shape[:-1], -1)

    relation = {"log_halo_mass": masses, "log_stellar_mass": stellar(function.theta)}
    if function.estimate:
        _, lower, upper = function.estimate.band(stellar)
        relation |= {"log_stellar_mass_lower": lower, "log_stellar_mass_upper": upper}
    return relation


def _lightest_matched(source: Abundance, target: Abundance) -> float | None:
    """The mass in `source` at which `target` runs out, if it does."""
    total = target.log_above(-math.inf)
    mass = source.mass_at(np.array([total]))[0] if np.isfinite(total) else math.nan
    return float(mass) if np.isfinite(mass) else None


def _unmatched(source: Abundance, target: Abundance, found: Any, what: str, kind: str) -> list[str]:
    missing = int(np.isnan(found).sum())
    lightest = _lightest_matched(source, target)
    where = "at some masses" if lightest is None else f"below log {kind} mass {lightest:.3f}"
    return [f"there are too few {what} to match {where}; {missing} rows are left empty"] * bool(
        missing
    )


def _peak(
    halos: Abundance, galaxies: Abundance, masses: Floats, ratios: Floats
) -> dict[str, float] | None:
    index = int(ratios.argmax())
    if index in (0, len(masses) - 1):
        return None
    best = optimize.minimize_scalar(
        lambda mass: mass - match(halos, galaxies, np.array([mass]))[0],
        bounds=masses[[index - 1, index + 1]],
    )
    return {"log_halo_mass": best.x, "log_stellar_mass": best.x - best.fun, "ratio": 10**-best.fun}


def _curves(
    function: HaloFunction, galaxies: Abundance, masses: Floats, fits: dict[str, FittedRelation]
) -> SmhmCurves:
    relation = _relation(function, galaxies, masses)
    stellar = list(relation.values())[1:]
    return SmhmCurves(
        masses,
        abundance=np.exp(galaxies.log_above(stellar[0])),
        log_ratio=stellar[0] - masses,
        limits=(stellar[1] - masses, stellar[2] - masses) if function.estimate else None,
        fits={name: (fit.log_ratio(masses), fit.rms) for name, fit in fits.items()},
    )
