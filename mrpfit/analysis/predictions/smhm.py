"""The stellar mass–halo mass relation, by abundance matching (§6)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from mrpfit.analysis.predictions.findings import Findings
from mrpfit.analysis.predictions.matched_steps import beyond_steps_warnings, matched_span
from mrpfit.config.smhm import SmhmConfig
from mrpfit.config.unused import no_effect
from mrpfit.engine.abundance_matching.abundance import (
    Abundance,
    abundance_of,
    fitted_masses,
    lightest_matched,
    low_mass_limit,
    match,
)
from mrpfit.engine.abundance_matching.deconvolution import WITHIN, Deconvolution, deconvolve
from mrpfit.engine.abundance_matching.smhm_forms import RELATIONS, FittedRelation, fit_relation
from mrpfit.engine.inference.estimates import ChainEstimate, Estimate
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.from_config import DEFAULT_H, as_given, halo_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.stellar import stellar_function, stellar_keys
from mrpfit.functions.validity import describe_function, range_warnings
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

_TABULATED = np.arange(80, 161) / 10
_FAR_IN_Z, _LEAST_SCATTER, _MOST_DRAWS = 0.2, 0.01, 300


@dataclass(frozen=True)
class SmhmCurves:
    """At each log halo mass: n(>M), the stellar mass as abundant, log10 M★/M, its 68% range, and
    each fit with its rms.
    """

    log_mass: Floats
    abundance: Floats
    matched: Floats
    log_ratio: Floats
    limits: tuple[Floats, Floats] | None
    fits: dict[str, tuple[Floats, float]]


@dataclass(frozen=True)
class SmhmResult:
    """`columns` is the table of the relation, and `curves` gives what its plot shows."""

    findings: Findings
    columns: dict[str, Floats]
    curves: Callable[[], SmhmCurves]


@dataclass(frozen=True)
class _Matching:
    """The two functions, and the change of the median relation under any scatter."""

    function: MassFunction
    stellar: MassFunction
    deconvolved: Deconvolution | None

    @property
    def halos(self) -> Abundance:
        return self.function.abundance

    @property
    def galaxies(self) -> Abundance:
        return self.stellar.abundance

    def stellar_mass(self, masses: Floats) -> Floats:
        """The median at each log halo mass."""
        return match(self.halos, self.galaxies, masses) + (
            self.deconvolved.shift_at(masses) if self.deconvolved else 0
        )

    def halo_mass(self, stellar: Floats) -> Floats:
        if found := self.deconvolved:
            return np.interp(stellar, found.median, found.log_mass, np.nan, np.nan)
        return match(self.galaxies, self.halos, stellar)

    def relation(self, masses: Floats) -> dict[str, Floats]:
        """With a 68% range from the two functions' errors, which add in quadrature."""
        halo_form, stellar_form = self.function.model, self.stellar.model

        def by_halos(thetas: Floats) -> Floats:
            trials = [abundance_of(halo_form, theta) for theta in np.atleast_2d(thetas)]
            counts = np.concatenate([halos.log_above(masses) for halos in trials])
            return self.galaxies.mass_at(counts).reshape(*thetas.shape[:-1], -1)

        def by_galaxies(thetas: Floats) -> Floats:
            trials = [abundance_of(stellar_form, theta) for theta in np.atleast_2d(thetas)]
            found = [match(self.halos, galaxies, masses) for galaxies in trials]
            return np.reshape(found, (*thetas.shape[:-1], -1))

        centre = self.stellar_mass(masses)
        unscattered = match(self.halos, self.galaxies, masses)
        spreads = []
        if estimate := self.function.estimate:
            spreads.append(np.array(estimate.band(by_halos)[1:]) - unscattered)
        if estimate := self.stellar.estimate:
            spreads.append(np.array(_thinned(estimate).band(by_galaxies)[1:]) - unscattered)
        relation = {"log_halo_mass": masses, "log_stellar_mass": centre}
        if not spreads:
            return relation
        down, up = np.linalg.norm(spreads, axis=0)
        return relation | {
            "log_stellar_mass_lower": centre - down,
            "log_stellar_mass_upper": centre + up,
        }


def _thinned(estimate: Estimate) -> Estimate:
    """Return a chain with fewer samples, since each needs a matching of its own."""
    if not isinstance(estimate, ChainEstimate):
        return estimate
    return replace(estimate, samples=estimate.samples[:: len(estimate.samples) // _MOST_DRAWS + 1])


def mass_functions_of(config: SmhmConfig) -> tuple[MassFunction, MassFunction, list[Notice]]:
    """Return the haloes and the galaxies, in units with one h, and any warnings."""
    given = config.mass_function
    h = config.h or as_given(given, config.working_units, "`mass_function`")[0].units.h
    units = Units(config.units, h or DEFAULT_H)
    function = halo_function(given, units)
    stellar = stellar_function(config.stellar_mass_function, units)

    stated = {"log_halo_masses": config.log_halo_masses or (), "fit_range": config.fit_range or ()}
    warnings = [*function.warnings, *range_warnings(function, stated), *stellar.warnings]
    if function.z is not None and stellar.z is not None and abs(function.z - stellar.z) > _FAR_IN_Z:
        message = (
            f"the haloes are at z = {function.z:.3g} and the galaxies at z = {stellar.z:.3g}; give "
            "a `stellar_mass_function` of the haloes' redshift, with its `z`"
        )
        warnings.append(Notice(Code.MIXED_REDSHIFTS, message))
    return function, stellar, warnings


def match_abundances(settings: SmhmConfig) -> SmhmResult:
    function, stellar, warnings = mass_functions_of(settings)
    halos, galaxies = function.abundance, stellar.abundance
    span = matched_span(function, stellar)
    masses = np.array(settings.log_halo_masses or _tabulated_masses(span))
    scatter = settings.scatter or 0
    if 0 < scatter <= _LEAST_SCATTER:
        why = f"{_LEAST_SCATTER:g} dex or less is taken as none; raise it, or remove it"
        warnings.append(no_effect("scatter", why))
    matching = _Matching(
        function,
        stellar,
        deconvolve(halos, galaxies, scatter) if scatter > _LEAST_SCATTER else None,
    )
    relation, inverse = matching.relation(masses), None
    if wanted := settings.log_stellar_masses:
        inverse = {
            "log_stellar_mass": wanted,
            "log_halo_mass": matching.halo_mass(np.array(wanted)),
        }
        warnings += _unmatched(galaxies, halos, inverse["log_halo_mass"], "haloes", "stellar")
    warnings += _unmatched(halos, galaxies, relation["log_stellar_mass"], "galaxies", "halo")

    fitted = fitted_masses(halos, galaxies, settings.fit_range or span)
    asked = np.r_[masses, fitted, inverse["log_halo_mass"] if inverse else []]
    warnings += beyond_steps_warnings(span, asked)
    ratios, limit = matching.stellar_mass(fitted) - fitted, low_mass_limit(halos, galaxies)
    blurred: dict[str, Any] | None = None
    if found := matching.deconvolved:
        limit = limit and (limit[0], limit[1] + float(found.shift_at(fitted[:1])[0]))
        last = float(np.interp(found.reproduced[1], found.median, found.log_mass, right=np.nan))
        blurred = {
            "sigma": scatter,
            "reproduced_log_stellar_mass": found.reproduced,
            "heaviest_reliable_halo": last,
        }
        blurred |= {"log_stellar_mass": found.stellar, "ratio_to_given": found.ratios}
        if not masses.max() <= last and not (
            math.isnan(last) and found.reproduced[1] == found.stellar[-1]
        ):
            warnings.append(
                Notice(
                    Code.SCATTER_TOO_WIDE,
                    f"with {scatter:g} dex of scatter, no relation gives the stellar mass "
                    f"function to {WITHIN:.0%} above log M* = {found.reproduced[1]:.2f}, where it "
                    "falls too sharply; the relation is only a guide for galaxies near or above "
                    "that",
                )
            )
    fits = {}
    for name, family in RELATIONS.items():
        fits[name] = fit_relation(family, fitted, ratios)
        if family.tie and limit:
            fits[f"{name}_tied"] = fit_relation(family, fitted, ratios, limit)
    if ratios.max() > 0:
        warnings.append(
            Notice(
                Code.GALAXIES_OUTWEIGH_HALOS,
                "some galaxies come out heavier than their haloes; check that the two functions "
                "are of one redshift, and their units",
            )
        )

    body = {
        "relation": relation,
        "inverse_relation": inverse,
        "lightest_matched_halo": lightest_matched(halos, galaxies),
        "peak": _peak(matching, fitted, ratios),
        "scatter": blurred,
        "stellar_mass_unit": settings.working_units.mass,
        "low_mass_limit": limit and {"p": limit[0], "log_k": limit[1]},
        "fit_range": fitted[[0, -1]],
        "fits": {
            name: {"parameters": fit.parameters, "rms": fit.rms, "max_residual": fit.largest}
            for name, fit in fits.items()
        },
        "mass_function": function.parameters,
        **describe_function(function),
        "stellar_mass_function": stellar_keys(stellar),
    }
    columns = relation | {"log_ratio": relation["log_stellar_mass"] - masses}
    inside = np.where((masses >= fitted[0]) & (masses <= fitted[-1]), 0, np.nan)
    columns |= {f"log_ratio_{name}": fit.log_ratio(masses) + inside for name, fit in fits.items()}
    findings = Findings(settings.model_copy(update={"h": stellar.units.h}), body, warnings)
    return SmhmResult(findings, columns, partial(_curves, matching, fitted, fits))


def _tabulated_masses(span: tuple[float, float] | None) -> list[float]:
    """Return the usual log halo masses, or those within the span of a stepwise function."""
    if span is None:
        return _TABULATED.tolist()
    return (np.arange(math.ceil(10 * span[0]), math.floor(10 * span[1]) + 1) / 10).tolist()


def _unmatched(
    source: Abundance, target: Abundance, found: Any, what: str, kind: str
) -> list[Notice]:
    missing = int(np.isnan(found).sum())
    lightest = lightest_matched(source, target)
    where = "at some masses" if lightest is None else f"below log {kind} mass {lightest:.3f}"
    if not missing:
        return []
    return [
        Notice(
            Code.UNMATCHED_MASSES,
            f"there are too few {what} to match {where}; {missing} rows are left empty",
        )
    ]


def _peak(matching: _Matching, masses: Floats, ratios: Floats) -> dict[str, float] | None:
    index = int(ratios.argmax())
    if index in (0, len(masses) - 1):
        return None
    best = optimize.minimize_scalar(
        lambda mass: mass - matching.stellar_mass(np.array([mass]))[0],
        bounds=masses[[index - 1, index + 1]],
    )
    return {"log_halo_mass": best.x, "log_stellar_mass": best.x - best.fun, "ratio": 10**-best.fun}


def _curves(matching: _Matching, masses: Floats, fits: dict[str, FittedRelation]) -> SmhmCurves:
    stellar = list(matching.relation(masses).values())[1:]
    return SmhmCurves(
        masses,
        abundance=np.exp(matching.halos.log_above(masses)),
        matched=match(matching.halos, matching.galaxies, masses),
        log_ratio=stellar[0] - masses,
        limits=(stellar[1] - masses, stellar[2] - masses) if stellar[1:] else None,
        fits={name: (fit.log_ratio(masses), fit.rms) for name, fit in fits.items()},
    )
