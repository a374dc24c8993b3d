"""`smhm`: the stellar mass–halo mass relation, and closed forms that are fitted to it.

Haloes of mass M are matched to galaxies of stellar mass M★ by n(>M) = n(>M★), with or without
scatter (Murray et al. 2018, §6; docs/methods.md, "Stellar mass–halo mass"). The relation is worked
out at two sets of halo masses: those of the *table* that the user gets, and an even *grid* over
which the closed forms are fitted to log10 M★/M. At low mass M★/M → K M^p, and a form that can
follow that *limit* is also fitted *tied* to it, so that K and p set two of its parameters.

A *stepwise* function is one that was fitted as a density in each of several bins. If either
function is stepwise, `stepwise_span` is the range of halo mass in which the matching can be
trusted, and otherwise it is None. All masses are log10, in the working units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from mrpfit.analysis.predictions.findings import CommandFindings
from mrpfit.analysis.predictions.matched_steps import beyond_steps_warnings, matched_span
from mrpfit.analysis.predictions.matching import InverseRelation, MatchedRelation, Matching
from mrpfit.analysis.predictions.smhm_warnings import (
    LEAST_SCATTER,
    heaviest_reliable_halo,
    heavy_galaxy_warnings,
    mixed_redshift_warnings,
    too_few_galaxies_warnings,
    too_few_halos_warnings,
    unused_scatter_warnings,
    wide_scatter_warnings,
)
from mrpfit.config.smhm import SmhmConfig
from mrpfit.engine.abundance_matching.deconvolution import (
    Deconvolution,
    deconvolve,
)
from mrpfit.engine.abundance_matching.equal_abundance import (
    LowMassLimit,
    fitted_masses,
    lightest_matched,
    low_mass_limit,
)
from mrpfit.engine.abundance_matching.smhm_forms import RELATIONS, FittedRelation, fit_relation
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.from_config import DEFAULT_H, as_given, halo_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.stellar import stellar_function, stellar_keys
from mrpfit.functions.validity import describe_function, range_warnings
from mrpfit.notices import Notice
from mrpfit.units import Units

# By default the table spans these log halo masses, with this many rows for each dex.
_TABLE_SPAN = (8, 16)
_ROWS_PER_DEX = 10


class MatchedFunctions(NamedTuple):
    """The haloes' and the galaxies' mass functions, in the same units, and any warnings."""

    halos: MassFunction
    galaxies: MassFunction
    warnings: list[Notice]


class FittedCurve(NamedTuple):
    """One closed form's log10 M★/M on the grid, and the rms of its residuals in dex."""

    log_ratio: Floats
    rms: float


@dataclass(frozen=True)
class SmhmCurves:
    """What the plot shows, at each halo mass of the grid.

    Attributes
    ----------
    log_mass : array
        The log halo masses.
    abundance : array
        n(>M) of the haloes, for each unit of volume.
    matched_log_stellar_mass : array
        The log stellar mass above which galaxies are as abundant, which ignores any scatter.
    log_ratio : array
        log10 M★/M of the median relation.
    limits : two arrays, or None
        The lower and upper ends of its 68% range, if either function has errors.
    fits : dict of FittedCurve
        By the name of the closed form, such as "M10" or "M10_tied".
    """

    log_mass: Floats
    abundance: Floats
    matched_log_stellar_mass: Floats
    log_ratio: Floats
    limits: tuple[Floats, Floats] | None
    fits: dict[str, FittedCurve]


@dataclass(frozen=True)
class SmhmResult:
    """What `smhm` found.

    Attributes
    ----------
    findings : CommandFindings
    columns : dict of array
        Those of `smhm.csv`.
    curves : callable
        It works out what the plot shows, which is not needed unless the plot is drawn.
    """

    findings: CommandFindings
    columns: dict[str, Floats]
    curves: Callable[[], SmhmCurves]


@dataclass(frozen=True)
class _ClosedForms:
    """The closed forms, and the relation to which they were fitted.

    Attributes
    ----------
    grid : MatchedRelation
        The median relation on the grid, without its range.
    limit : LowMassLimit or None
        p and log10 K, if the relation has such a limit.
    fits : dict of FittedRelation
        By name, with "_tied" after that of a tied fit.
    """

    grid: MatchedRelation
    limit: LowMassLimit | None
    fits: dict[str, FittedRelation]


def match_abundances(settings: SmhmConfig) -> SmhmResult:
    """Return the relation, its inverse and its closed forms, with the warnings about them."""
    halos, galaxies, input_warnings = mass_functions_of(settings)
    scatter = settings.scatter or 0
    stepwise_span = matched_span(halos, galaxies)
    matching = _matching_with_scatter(halos, galaxies, scatter)

    table_masses = np.array(settings.log_halo_masses or _default_masses(stepwise_span))
    table = matching.relation(table_masses)
    inverse = _inverse_relation(matching, settings.log_stellar_masses)
    forms = _fit_closed_forms(matching, settings.fit_range or stepwise_span)

    used_masses = np.concatenate([table_masses, forms.grid.log_halo_mass, inverse.log_halo_mass])
    warnings = [
        *input_warnings,
        *unused_scatter_warnings(scatter),
        *too_few_halos_warnings(matching, inverse),
        *too_few_galaxies_warnings(matching, table),
        *beyond_steps_warnings(stepwise_span, used_masses),
        *wide_scatter_warnings(matching, scatter, table),
        *heavy_galaxy_warnings(forms.grid),
    ]
    entries = _summary_entries(settings, matching, table, inverse, forms)
    resolved = settings.model_copy(update={"h": galaxies.units.h})
    return SmhmResult(
        CommandFindings(resolved, entries, warnings),
        columns=_table_columns(table, forms),
        curves=partial(_plotted_curves, matching, forms),
    )


def mass_functions_of(config: SmhmConfig) -> MatchedFunctions:
    """Return the config's two functions in its working units.

    Stellar masses go as 1/h², so h is always needed. It is the config's, or else the haloes' own,
    or else the default.
    """
    h = config.h
    if not h:
        stated_halos, _ = as_given(config.mass_function, config.working_units, "`mass_function`")
        h = stated_halos.units.h or DEFAULT_H
    units = Units(config.units, h)
    halos = halo_function(config.mass_function, units)
    galaxies = stellar_function(config.stellar_mass_function, units)

    asked_masses = {
        "log_halo_masses": config.log_halo_masses or (),
        "fit_range": config.fit_range or (),
    }
    warnings = [
        *halos.warnings,
        *range_warnings(halos, asked_masses),
        *galaxies.warnings,
        *mixed_redshift_warnings(halos, galaxies),
    ]
    return MatchedFunctions(halos, galaxies, warnings)


def _matching_with_scatter(halos: MassFunction, galaxies: MassFunction, scatter: float) -> Matching:
    """Return the matching, for this scatter in dex of stellar mass at fixed halo mass."""
    if scatter <= LEAST_SCATTER:
        return Matching(halos, galaxies, deconvolution=None)
    return Matching(halos, galaxies, deconvolve(halos.abundance, galaxies.abundance, scatter))


def _default_masses(stepwise_span: tuple[float, float] | None) -> Floats:
    """Return round log halo masses over the usual span, or within that of a stepwise function."""
    low, high = stepwise_span or _TABLE_SPAN
    first_row = math.ceil(_ROWS_PER_DEX * low)
    last_row = math.floor(_ROWS_PER_DEX * high)
    return np.arange(first_row, last_row + 1) / _ROWS_PER_DEX


def _inverse_relation(matching: Matching, log_stellar_mass: list[float] | None) -> InverseRelation:
    """Return these log stellar masses with the log halo mass of each; NaN where none matches."""
    if not log_stellar_mass:
        return InverseRelation([], np.zeros(0))
    return InverseRelation(log_stellar_mass, matching.log_halo_mass(np.array(log_stellar_mass)))


def _fit_closed_forms(matching: Matching, span: tuple[float, float] | None) -> _ClosedForms:
    """Return the least-squares fit of each closed form, between the two log halo masses of `span`.

    If that is None, `fitted_masses` chooses them.
    """
    log_mass = fitted_masses(matching.halos, matching.galaxies, span)
    grid = MatchedRelation(log_mass, matching.log_stellar_mass(log_mass))
    limit = _limit_of_median(matching, lightest=log_mass[0])
    fits = {}
    for name, form in RELATIONS.items():
        fits[name] = fit_relation(form, log_mass, grid.log_ratio)
        if form.tie and limit:
            fits[f"{name}_tied"] = fit_relation(form, log_mass, grid.log_ratio, limit)
    return _ClosedForms(grid, limit, fits)


def _limit_of_median(matching: Matching, lightest: float) -> LowMassLimit | None:
    """Return p and log10 K of the median relation, or None if it has no such limit.

    Under scatter, K moves as the median does at the `lightest` log halo mass of the grid.
    """
    limit = low_mass_limit(matching.halos, matching.galaxies)
    if limit is None or matching.deconvolution is None:
        return limit
    (shift,) = matching.deconvolution.shift_at(np.array([lightest]))
    return LowMassLimit(limit.p, limit.log_k + float(shift))


def _summary_entries(
    settings: SmhmConfig,
    matching: Matching,
    table: MatchedRelation,
    inverse: InverseRelation,
    forms: _ClosedForms,
) -> dict[str, Any]:
    """Return the summary's own entries (docs/outputs.md)."""
    return {
        "relation": table.columns(),
        "inverse_relation": inverse._asdict() if inverse.log_stellar_mass else None,
        "lightest_matched_halo": lightest_matched(matching.halos, matching.galaxies),
        "peak": _describe_peak(matching, forms.grid),
        "scatter": _describe_scatter(settings.scatter, matching.deconvolution),
        "stellar_mass_unit": settings.working_units.mass,
        "low_mass_limit": forms.limit._asdict() if forms.limit else None,
        "fit_range": forms.grid.log_halo_mass[[0, -1]],
        "fits": {
            name: {"parameters": fit.parameters, "rms": fit.rms, "max_residual": fit.largest}
            for name, fit in forms.fits.items()
        },
        "mass_function": matching.halo_function.parameters,
        **describe_function(matching.halo_function),
        "stellar_mass_function": stellar_keys(matching.stellar_function),
    }


def _describe_peak(matching: Matching, grid: MatchedRelation) -> dict[str, float] | None:
    """Return the masses and the ratio at which M★/M is greatest; None if it is at an end."""
    highest = int(grid.log_ratio.argmax())
    if highest in (0, len(grid.log_halo_mass) - 1):
        return None

    def negative_log_ratio(log_mass: float) -> float:
        return log_mass - matching.log_stellar_mass(np.array([log_mass]))[0]

    neighbours = grid.log_halo_mass[[highest - 1, highest + 1]]
    best = optimize.minimize_scalar(negative_log_ratio, bounds=neighbours)
    log_ratio = -best.fun
    return {"log_halo_mass": best.x, "log_stellar_mass": best.x + log_ratio, "ratio": 10**log_ratio}


def _describe_scatter(
    scatter: float | None, deconvolution: Deconvolution | None
) -> dict[str, Any] | None:
    """Return how well the scattered relation gives back the galaxies; None without scatter."""
    if deconvolution is None:
        return None
    return {
        "sigma": scatter,
        "reproduced_log_stellar_mass": deconvolution.reproduced,
        "heaviest_reliable_halo": heaviest_reliable_halo(deconvolution),
        "log_stellar_mass": deconvolution.stellar,
        "ratio_to_given": deconvolution.ratios,
    }


def _table_columns(table: MatchedRelation, forms: _ClosedForms) -> dict[str, Floats]:
    """Return the columns of `smhm.csv`. A closed form is NaN outside the masses of its fit."""
    log_mass = table.log_halo_mass
    lightest, heaviest = forms.grid.log_halo_mass[[0, -1]]
    was_fitted = (log_mass >= lightest) & (log_mass <= heaviest)
    columns = table.columns() | {"log_ratio": table.log_ratio}
    for name, fit in forms.fits.items():
        columns[f"log_ratio_{name}"] = np.where(was_fitted, fit.log_ratio(log_mass), np.nan)
    return columns


def _plotted_curves(matching: Matching, forms: _ClosedForms) -> SmhmCurves:
    """Return what the plot shows. Only this needs the 68% range on the grid."""
    log_mass = forms.grid.log_halo_mass
    relation = matching.relation(log_mass)
    ratio_limits = None
    if relation.limits:
        lower, upper = relation.limits
        ratio_limits = (lower - log_mass, upper - log_mass)
    fits = {name: FittedCurve(fit.log_ratio(log_mass), fit.rms) for name, fit in forms.fits.items()}
    return SmhmCurves(
        log_mass,
        abundance=np.exp(matching.halos.ln_number_above(log_mass)),
        matched_log_stellar_mass=matching.unscattered(log_mass),
        log_ratio=relation.log_ratio,
        limits=ratio_limits,
        fits=fits,
    )
