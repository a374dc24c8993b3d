"""The stellar mass–halo mass relation, by abundance matching (§6)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from mrpfit.analysis.predictions.findings import Findings
from mrpfit.config.mass_functions import SchechterSettings
from mrpfit.config.smhm import SmhmConfig
from mrpfit.datasets.observing.mass_functions import (
    DEFAULT_H,
    HaloFunction,
    galaxies_of,
    halo_function,
    stellar_function,
)
from mrpfit.engine.models.abundance import (
    Abundance,
    fitted_masses,
    lightest_matched,
    low_mass_limit,
    match,
)
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.smhm_forms import RELATIONS, FittedRelation, fit_relation
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.units import Units

_TABULATED = np.arange(80, 161) / 10


@dataclass(frozen=True)
class SmhmCurves:
    """At each log halo mass: n(>M), log10 M★/M, its 68% range, and each fit with its rms."""

    log_mass: Floats
    abundance: Floats
    log_ratio: Floats
    limits: tuple[Floats, Floats] | None
    fits: dict[str, tuple[Floats, float]]


@dataclass(frozen=True)
class SmhmResult:
    """`columns` is the table of the relation, and `curves` gives what its plot shows."""

    findings: Findings
    columns: dict[str, Floats]
    curves: Callable[[], SmhmCurves]


def mass_functions_of(
    config: SmhmConfig,
) -> tuple[HaloFunction, SchechterSettings, float, list[str]]:
    """The haloes, the galaxies, the h at which they are matched, and warnings."""
    function = halo_function(config.mass_function, config.working_units)
    h = function.h or DEFAULT_H
    stellar, doubts = stellar_function(config.stellar_mass_function, Units(config.units, h))
    stated = {"log_halo_masses": config.log_halo_masses or (), "fit_range": config.fit_range or ()}
    return function, stellar, h, [*function.warnings, *function.range_warnings(stated), *doubts]


def match_abundances(settings: SmhmConfig) -> SmhmResult:
    function, stellar, h, warnings = mass_functions_of(settings)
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
        "lightest_matched_halo": lightest_matched(halos, galaxies),
        "peak": _peak(halos, galaxies, fitted, ratios),
        "low_mass_limit": limit and {"p": limit[0], "log_k": limit[1]},
        "fit_range": fitted[[0, -1]],
        "fits": {
            name: {"parameters": fit.parameters, "rms": fit.rms, "max_residual": fit.largest}
            for name, fit in fits.items()
        },
        "mass_function": function.parameters,
        **function.validity,
        "stellar_mass_function": stellar.model_dump(exclude_none=True),
    }
    columns = relation | {"log_ratio": relation["log_stellar_mass"] - masses}
    inside = np.where((masses >= fitted[0]) & (masses <= fitted[-1]), 0, np.nan)
    columns |= {f"log_ratio_{name}": fit.log_ratio(masses) + inside for name, fit in fits.items()}
    findings = Findings(settings.model_copy(update={"h": h}), body, warnings)
    return SmhmResult(findings, columns, partial(_curves, function, galaxies, fitted, fits))


def _relation(function: HaloFunction, galaxies: Abundance, masses: Floats) -> dict[str, Floats]:
    def stellar(theta: Floats) -> Floats:
        counts = [MRP(*each).log_integral(10**masses, math.inf) for each in np.atleast_2d(theta)]
        return galaxies.mass_at(np.concatenate(counts)).reshape(*theta.shape[:-1], -1)

    relation = {"log_halo_mass": masses, "log_stellar_mass": stellar(function.theta)}
    if function.estimate:
        _, lower, upper = function.estimate.band(stellar)
        relation |= {"log_stellar_mass_lower": lower, "log_stellar_mass_upper": upper}
    return relation


def _unmatched(source: Abundance, target: Abundance, found: Any, what: str, kind: str) -> list[str]:
    missing = int(np.isnan(found).sum())
    lightest = lightest_matched(source, target)
    where = "at some masses" if lightest is None else f"below log {kind} mass {lightest:.3f}"
    if not missing:
        return []
    return [f"there are too few {what} to match {where}; {missing} rows are left empty"]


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
