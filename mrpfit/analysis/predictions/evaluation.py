"""Densities, counts and the most massive halo, with errors, from finished results."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mrpfit.analysis.predictions.findings import Findings
from mrpfit.analysis.predictions.labels import labels_of
from mrpfit.config.evaluate import ComparedTheory, EvaluateConfig
from mrpfit.config.unused import unused_h
from mrpfit.engine.inference.estimates import ProfileEstimate
from mrpfit.engine.inference.uncertainty import WEAKLY_FIXED
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.functions.doubts import poor_fit_warnings
from mrpfit.functions.from_config import as_given
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import Origin
from mrpfit.units import Units, other_h_warnings

if TYPE_CHECKING:
    from mrpfit.analysis.predictions.theory_comparison import TheoryComparison

_QUANTILES = (0.025, 0.158655, 0.5, 0.841345, 0.975)
_USUAL_MASSES = 10.0, 15.0
_PLOTTED_MASSES = 300


@dataclass(frozen=True)
class Curve:
    """ln dn/dlog10 M and its 68% range, for the plot. `fitted` spans the data's masses."""

    label: str
    log_mass: Floats
    values: Floats
    fitted: tuple[float, float] | None = None
    is_theory: bool = False


@dataclass(frozen=True)
class _Subject:
    """One function, at one redshift."""

    label: str
    function: MassFunction

    @property
    def span(self) -> tuple[float, float] | None:
        return self.function.valid_masses

    def densities(self, log_mass: Floats) -> Floats:
        return self.function.band(partial(self.function.ln_density, log_mass))

    def above(self, log_mass: Floats, power: int = 0) -> Floats:
        return self.function.band(partial(self.function.log_above, log_mass, power=power))


class Evaluation:
    """A checked config, with its functions read and brought into one system of units."""

    def __init__(self, config: EvaluateConfig) -> None:
        functions, system = _read_functions(config)
        origins = [function.origin for function in functions]
        h, self.warnings = _working_h(config, origins)
        self._h_is_borrowed = h is not None and config.h is None
        self.config = config.model_copy(update={"units": system, "h": h})
        self.units = self.config.working_units
        self.subjects: list[_Subject] = []
        for label, function in zip(config.labels or labels_of(functions), functions, strict=True):
            self._add(label, function)
        self.status = next((origin.status for origin in origins if origin.status != "ok"), "ok")
        if not config.theory and not any(
            origin.units.h or not origin.units.per_h for origin in origins
        ):
            self.warnings += unused_h(config.h, system, ())
        self.theory: ComparedTheory | None = None
        if config.theory:
            # Imported here because it is slow, and most runs do without it.
            from mrpfit.analysis.predictions.theory_comparison import resolved_theory

            given = config.theory if isinstance(config.theory, ComparedTheory) else ComparedTheory()
            self.theory = resolved_theory(given, origins)
            if isinstance(config.theory, ComparedTheory):
                self.config = self.config.model_copy(update={"theory": self.theory})

    def _add(self, label: str, stated: MassFunction) -> None:
        """Add a subject for each redshift at which this function is wanted."""
        function = stated.in_units(replace(self.units, h=stated.units.h or self.units.h))
        needs_h = not (stated.units.per_h and self.units.per_h)
        if self._h_is_borrowed and needs_h and not stated.units.h:
            message = (
                f"{stated.origin.name} states no h, so it takes h = {self.units.h:g} from another "
                "summary; set `h`"
            )
            self.warnings.append(Notice(Code.ASSUMED_UNITS, message))

        evolves = bool(function.model.evolution)
        redshifts: Sequence[float | None] = [None]
        if self.config.z or evolves:
            redshifts = self.config.z or function.origin.redshifts or redshifts
        for z in redshifts:
            taken = function.at(z)
            named = f"{label}, z = {z:.3g}" if evolves or len(redshifts) > 1 else label
            self.subjects.append(_Subject(named, taken))
            self.warnings += taken.warnings
        self.warnings += _rough_error_warnings(function) + poor_fit_warnings(function.origin)

    @cached_property
    def span(self) -> tuple[float, float]:
        ends = [end for each in self.subjects for end in each.span or _USUAL_MASSES]
        return min(ends), max(ends)

    def findings(self) -> Findings:
        usual = np.arange(math.ceil(2 * self.span[0] - 0.1), 2 * self.span[1] + 1e-6) / 2
        masses = np.array(self.config.log_mass or (usual if len(usual) else self.span))
        tables, warnings = (
            [self._table(each, masses) for each in self.subjects],
            list(self.warnings),
        )
        for each, table in zip(self.subjects, tables, strict=True):
            if each.span and self.config.log_mass and table["extrapolated"].any():
                warnings.append(
                    Notice(
                        Code.EXTRAPOLATED,
                        f"{each.label} holds from log M = {each.span[0]:.2f} to "
                        f"{each.span[1]:.2f}; the marked values are extrapolated, and their "
                        "errors leave that out",
                    )
                )
            if not (self.units.per_h or each.function.units.h):
                warnings.append(
                    Notice(Code.MISSING_H, "`omega_above` needs the critical density; set `h`")
                )
        entries: dict[str, Any] = {"tables": tables, "volume": self.config.volume}
        entries["theory"] = []
        if self._comparison:
            warnings += self._comparison.warnings
            entries["theory"] = [
                {
                    "label": theory.origin.name,
                    "log_mass": masses,
                    "log_phi": theory.ln_density(masses) / LN10,
                }
                for theory in self._comparison.functions
            ]
        return Findings(self.config, entries, warnings, self.status)

    def _table(self, subject: _Subject, masses: Floats) -> dict[str, Any]:
        low, high = subject.span or (-math.inf, math.inf)
        function, path = subject.function, subject.function.origin.path
        critical = CRITICAL_DENSITY * (
            1 if self.units.per_h else (function.units.h or math.nan) ** 2
        )
        above = subject.above(masses)
        bands = {
            "log_phi": subject.densities(masses) / LN10,
            "log_n_above": above / LN10,
            "omega_above": np.exp(subject.above(masses, 1)) / critical,
        }
        table: dict[str, Any] = {
            "label": subject.label,
            "path": path and os.path.normpath(path),
            "z": function.z,
            "fitted_log_mass": subject.span,
            "errors_from": _source_of_errors(function),
            "log_mass": masses,
            "extrapolated": (masses < low - 0.01) | (masses > high + 0.01),
        }
        if volume := self.config.volume:
            bands["expected_above"] = volume * np.exp(above)
        # A stepwise function says nothing of the tail that holds the most massive halo.
        if volume and not function.model.breaks:
            table |= {
                "chance_of_any_above": 1 - _chance_of_none(above, volume),
                "most_massive": _most_massive(subject, volume),
            }
        with np.errstate(invalid="ignore"):
            for key, (value, lower, upper) in bands.items():
                table |= {
                    key: value,
                    f"{key}_error": (upper - lower) / 2,
                    f"{key}_lower": lower,
                    f"{key}_upper": upper,
                }
        return table

    @cached_property
    def _comparison(self) -> "TheoryComparison | None":
        if self.theory is None:
            return None
        from mrpfit.analysis.predictions.theory_comparison import compare_with_theory

        return compare_with_theory(self.theory, [subject.function for subject in self.subjects])

    def curves(self) -> list[Curve]:
        """Return the summaries' curves and then theory's, over all the fitted and asked masses."""
        masses = [*self.span, *(self.config.log_mass or ())]
        grid = np.linspace(min(masses), max(masses), _PLOTTED_MASSES)
        curves = []
        for subject in self.subjects:
            values = np.nan_to_num(subject.densities(grid), nan=np.nan, neginf=np.nan)
            curves.append(Curve(subject.label, grid, values, subject.span))
        if self._comparison:
            for theory in self._comparison.functions:
                values = theory.ln_density(grid)[None]
                curves.append(Curve(theory.origin.name, grid, values, is_theory=True))
        return curves


def _read_functions(config: EvaluateConfig) -> tuple[list[MassFunction], Literal["h", "physical"]]:
    """Return the functions in their own units, and the system to work in.

    That is the config's, or else the first summary's. Parameters alone are taken in these.
    """
    functions = []
    for index, given in enumerate(config.summaries):
        function, z = as_given(given, config.working_units, f"`summaries.{index}`")
        functions.append(function if z is None else function.at(z))
    stated = [function.units.system for function in functions if function.origin.command]
    if "units" in config.model_fields_set or not stated:
        return functions, config.units
    return [
        function if function.origin.command else replace(function, units=Units(stated[0]))
        for function in functions
    ], stated[0]


def _working_h(
    config: EvaluateConfig, origins: Sequence[Origin]
) -> tuple[float | None, list[Notice]]:
    """Return the h for summaries that state none, and warnings if the config's cannot act."""
    stated = [origin.units.h for origin in origins if origin.units.h]
    if config.h is None:
        return next(iter(stated), None), []
    overruled = [
        warning
        for origin in origins
        for warning in other_h_warnings(origin.name, origin.units.h, config.working_units)
    ]
    if len(overruled) == len(origins):
        return stated[0], overruled
    return config.h, []


def _source_of_errors(function: MassFunction) -> str | None:
    estimate = function.estimate
    if isinstance(estimate, ProfileEstimate):
        return "covariance" if estimate.boundary is None else "likelihood"
    return None if estimate is None else "chain"


def _rough_error_warnings(function: MassFunction) -> list[Notice]:
    """Return a warning if a covariance must stand in for a chain, or for a skewed likelihood."""
    origin, source = function.origin, _source_of_errors(function)
    if origin.command == "sample" and source != "chain":
        message = f"the chain of {origin.name} is not beside it, so its covariance gives the errors"
        return [Notice(Code.ROUGH_ERRORS, message)]
    cut_off, best_fit = function.model.hints.cut_off, function.best_fit
    if source != "covariance" or origin.profiled or cut_off is None or best_fit is None:
        return []
    sharpness = function.model.names.index(cut_off[1])
    if best_fit.errors[sharpness] <= WEAKLY_FIXED * best_fit.theta[sharpness]:
        return []
    message = (
        f"{origin.name} has a skewed likelihood and only its covariance, so the errors are rough; "
        "fit it again"
    )
    return [Notice(Code.ROUGH_ERRORS, message)]


def _chance_of_none(above: Floats, volume: float) -> Floats:
    """exp(−V n), averaged over a ln n that is normal on each side of its value."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    value, lower, upper = above
    with np.errstate(all="ignore"):
        spreads = np.nan_to_num(
            np.where(nodes[:, None] < 0, value - lower, upper - value), posinf=0
        )
        return weights @ np.exp(-volume * np.exp(value + nodes[:, None] * spreads)) / weights.sum()


def _most_massive(subject: _Subject, volume: float) -> dict[str, Any]:
    """P(the heaviest halo is below M) = exp(−V n(>M)), with the fit's own uncertainty."""
    low, high = subject.span or _USUAL_MASSES
    grid = np.arange(max(low - 3, 1), high + 2.5, 0.04)
    below = np.maximum.accumulate(np.nan_to_num(_chance_of_none(subject.above(grid), volume)))
    # −ln(−ln P) is nearly straight in log mass.
    straight = -np.log(-np.log(np.clip(below, 1e-200, 1 - 1e-15)))
    found = np.interp(-np.log(-np.log(_QUANTILES)), straight, grid, left=np.nan, right=np.nan)
    shown = (below > 1e-4) & (below < 1 - 1e-5)
    return {
        "median": found[2],
        "interval_68": found[[1, 3]],
        "interval_95": found[[0, 4]],
        "log_mass": grid[shown],
        "chance_below": below[shown],
    }
