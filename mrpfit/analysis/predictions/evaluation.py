"""`evaluate`: densities, counts and the most massive halo, with errors, from finished results.

At each log10 mass it gives

    log_phi       log10 of φ = dn/dlog10 M
    log_n_above   log10 of n(>M)
    omega_above   Ω(>M) = ∫ M dn / ρ_crit, over heavier haloes, with today's ρ_crit at every z

and with a volume V, the expected count V n(>M). Each has a 68% range. That includes any
`model.tolerance`, the fraction by which the fit let the truth depart from its form. For a stepwise
function, the integrals above M stop at its last edge.

With a volume, any other function also has `chance_of_any_above` at each mass. It is one number,
1 − ⟨exp(−V n(>M))⟩, with the mean over the fit's uncertainty. That is the chance that the heaviest
halo is above M, and `most_massive` gives the median and the intervals of that halo's log mass.

The *working units* are Msun/h and comoving Mpc/h, or Msun and comoving Mpc. The config's `units`
chooses, or else the first summary does. A function that states its own h is converted with that.

A *subject* is one function at one redshift, and has one table in the summary.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mrpfit.analysis.predictions.findings import CommandFindings
from mrpfit.analysis.predictions.labels import labels_of
from mrpfit.analysis.predictions.most_massive import chance_of_none, describe_most_massive
from mrpfit.config.evaluate import ComparedTheory, EvaluateConfig
from mrpfit.config.unused import unused_h
from mrpfit.engine.inference.estimates import ProfileEstimate
from mrpfit.engine.inference.uncertainty import WEAKLY_FIXED
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.functions.doubts import poor_fit_warnings
from mrpfit.functions.from_config import as_given
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.origin import Origin
from mrpfit.units import Units, other_h_warnings

if TYPE_CHECKING:
    from mrpfit.analysis.predictions.theory_comparison import TheoryComparison

_USUAL_SPAN = (10.0, 15.0)  # the log masses of a function that states none of its own
_ROWS_PER_DEX = 2  # of a table, unless the user gives its masses
# In rows: how far the first and the last of them may lie outside the span.
_SLACK_BELOW = 0.1
_SLACK_ABOVE = 1e-6
_EXTRAPOLATED = 0.01  # in dex: a mass that is further than this outside the span is marked
_PLOTTED_MASSES = 300  # the points along each curve


@dataclass(frozen=True)
class Curve:
    """One line of the plot.

    Attributes
    ----------
    label : str
    log_mass : (K,) array
    ln_density_rows : (3, K) array, or (1, K) for theory
        ln dn/dlog10 M, and then the lower and upper ends of its 68% range. What is zero or is not
        known is NaN.
    fitted_span : (float, float) or None
        The least and greatest log mass of the data or the theory that the function was fitted to.
    is_theory : bool
    """

    label: str
    log_mass: Floats
    ln_density_rows: Floats
    fitted_span: tuple[float, float] | None = None
    is_theory: bool = False


@dataclass(frozen=True)
class _Subject:
    """One function, at one redshift and in the working units.

    Its methods take (K,) log masses. The `ln_` ones return (3, K) rows of a value, and of the lower
    and upper ends of its 68% range.
    """

    label: str
    function: MassFunction

    @property
    def span(self) -> tuple[float, float] | None:
        """The least and greatest log mass at which the function holds, if it states them."""
        return self.function.valid_masses

    def ln_density(self, log_mass: Floats) -> Floats:
        """Return ln dn/dlog10 M."""
        return self.function.band(partial(self.function.ln_density, log_mass))

    def ln_number_above(self, log_mass: Floats) -> Floats:
        """Return ln n(>M)."""
        return self.function.band(partial(self.function.ln_above, log_mass, power=0))

    def ln_mass_above(self, log_mass: Floats) -> Floats:
        """Return ln ∫ M dn, over heavier haloes."""
        return self.function.band(partial(self.function.ln_above, log_mass, power=1))

    def is_extrapolated(self, log_mass: Floats) -> np.ndarray:
        """Return whether each log mass lies outside the span, as a (K,) array."""
        low, high = self.span or (-math.inf, math.inf)
        return (log_mass < low - _EXTRAPOLATED) | (log_mass > high + _EXTRAPOLATED)


class Evaluation:
    """A checked config, with its functions read and brought into one system of units.

    Attributes
    ----------
    config : EvaluateConfig
        It is resolved, with the units, h and theory that are used.
    units : Units
        The working units.
    subjects : list of _Subject
    theory : ComparedTheory or None
        The settings of any theory to compare with.
    warnings : list of Notice
        Those that are known before anything is evaluated.
    status : str
        The first status of a summary that is not "ok", if there is one.
    """

    def __init__(self, config: EvaluateConfig) -> None:
        functions, system = _read_functions(config)
        origins = [function.origin for function in functions]
        h, self.warnings = _working_h(config, origins)
        self._h_is_borrowed = h is not None and config.h is None
        self.config = config.model_copy(update={"units": system, "h": h})
        self.units = self.config.working_units
        self.status = next((origin.status for origin in origins if origin.status != "ok"), "ok")

        self.subjects: list[_Subject] = []
        for label, function in zip(config.labels or labels_of(functions), functions, strict=True):
            self._add_subjects(label, function)

        all_free_of_h = all(origin.units.per_h and not origin.units.h for origin in origins)
        if all_free_of_h and not config.theory:
            self.warnings += unused_h(config.h, system, ())
        self.theory = _theory_settings(config, origins)
        if isinstance(config.theory, ComparedTheory):
            self.config = self.config.model_copy(update={"theory": self.theory})

    def _add_subjects(self, label: str, stated: MassFunction) -> None:
        """Add a subject for each redshift at which a function, in its own units, is wanted."""
        function = stated.in_units(replace(self.units, h=stated.units.h or self.units.h))
        self.warnings += self._borrowed_h_warnings(stated)

        redshifts = self._redshifts_for(function)
        names_redshift = bool(function.model.evolution) or len(redshifts) > 1
        for z in redshifts:
            at_z = function.at(z)
            full_label = f"{label}, z = {z:.3g}" if names_redshift else label
            self.subjects.append(_Subject(full_label, at_z))
            self.warnings += at_z.warnings
        self.warnings += _rough_error_warnings(function)
        self.warnings += poor_fit_warnings(function.origin)

    def _redshifts_for(self, function: MassFunction) -> Sequence[float | None]:
        """Return the config's redshifts, or else an evolving function's own; [None] for none."""
        if self.config.z:
            return self.config.z
        if function.model.evolution and function.origin.redshifts:
            return function.origin.redshifts
        return [None]

    def _borrowed_h_warnings(self, stated: MassFunction) -> list[Notice]:
        """Return a warning if a function needs an h, and can only take another summary's."""
        needs_h = not (stated.units.per_h and self.units.per_h)
        if not (self._h_is_borrowed and needs_h and not stated.units.h):
            return []
        message = (
            f"{stated.origin.name} states no h, so it takes h = {self.units.h:g} from another "
            "summary; set `h`"
        )
        return [Notice(Code.ASSUMED_UNITS, message)]

    @cached_property
    def span(self) -> tuple[float, float]:
        """The least and greatest log mass at which any of the subjects holds."""
        ends = [end for subject in self.subjects for end in subject.span or _USUAL_SPAN]
        return min(ends), max(ends)

    def findings(self) -> CommandFindings:
        """Return a table for each subject, and the densities of any theory at the same masses."""
        log_mass = self._tabulated_masses()
        tables = [self._table(subject, log_mass) for subject in self.subjects]
        warnings = list(self.warnings)
        for subject in self.subjects:
            warnings += self._table_warnings(subject, log_mass)

        theory_tables = []
        if self._comparison:
            warnings += self._comparison.warnings
            theory_tables = [
                _theory_table(theory, log_mass) for theory in self._comparison.functions
            ]
        entries = {"tables": tables, "volume": self.config.volume, "theory": theory_tables}
        return CommandFindings(self.config, entries, warnings, self.status)

    def _tabulated_masses(self) -> Floats:
        """Return the config's log masses, or else round ones across the span, or else its ends."""
        if self.config.log_mass:
            return np.array(self.config.log_mass)
        low, high = self.span
        first_row = math.ceil(_ROWS_PER_DEX * low - _SLACK_BELOW)
        round_masses = np.arange(first_row, _ROWS_PER_DEX * high + _SLACK_ABOVE) / _ROWS_PER_DEX
        return round_masses if len(round_masses) else np.array(self.span)

    def _table(self, subject: _Subject, log_mass: Floats) -> dict[str, Any]:
        """Return one of the summary's `tables`."""
        function = subject.function
        path = function.origin.path
        table: dict[str, Any] = {
            "label": subject.label,
            "path": os.path.normpath(path) if path else None,
            "z": function.z,
            "fitted_log_mass": subject.span,
            "errors_from": _source_of_errors(function),
            "log_mass": log_mass,
            "extrapolated": subject.is_extrapolated(log_mass),
        }
        volume = self.config.volume
        ln_above = subject.ln_number_above(log_mass)
        # A stepwise function says nothing of the tail that holds the most massive halo.
        if volume and not function.model.breaks:
            span = subject.span or _USUAL_SPAN
            table["chance_of_any_above"] = 1 - chance_of_none(ln_above, volume)
            table["most_massive"] = describe_most_massive(subject.ln_number_above, span, volume)

        omega_above = np.exp(subject.ln_mass_above(log_mass)) / self._critical_density(function)
        table |= _columns_of("log_phi", subject.ln_density(log_mass) / LN10)
        table |= _columns_of("log_n_above", ln_above / LN10)
        table |= _columns_of("omega_above", omega_above)
        if volume:
            table |= _columns_of("expected_above", volume * np.exp(ln_above))
        return table

    def _critical_density(self, function: MassFunction) -> float:
        """Return today's ρ_crit in the working units, or NaN if that needs an unknown h."""
        if self.units.per_h:
            return CRITICAL_DENSITY
        return CRITICAL_DENSITY * (function.units.h or math.nan) ** 2

    def _table_warnings(self, subject: _Subject, log_mass: Floats) -> list[Notice]:
        """Return warnings if the user's masses are extrapolated, or Ω(>M) cannot be given."""
        warnings = []
        if subject.span and self.config.log_mass and subject.is_extrapolated(log_mass).any():
            low, high = subject.span
            message = (
                f"{subject.label} holds from log M = {low:.2f} to {high:.2f}; the marked values "
                "are extrapolated, and their errors leave that out"
            )
            warnings.append(Notice(Code.EXTRAPOLATED, message))
        if not (self.units.per_h or subject.function.units.h):
            message = "`omega_above` needs the critical density; set `h`"
            warnings.append(Notice(Code.MISSING_H, message))
        return warnings

    @cached_property
    def _comparison(self) -> "TheoryComparison | None":
        """The theory for all the subjects, if the config asks for any."""
        if self.theory is None:
            return None
        from mrpfit.analysis.predictions.theory_comparison import compare_with_theory

        return compare_with_theory(self.theory, [subject.function for subject in self.subjects])

    def curves(self) -> list[Curve]:
        """Return the subjects' curves and then theory's, over all the fitted and asked masses."""
        covered = [*self.span, *(self.config.log_mass or ())]
        log_mass = np.linspace(min(covered), max(covered), _PLOTTED_MASSES)
        curves = []
        for subject in self.subjects:
            values = np.nan_to_num(subject.ln_density(log_mass), nan=np.nan, neginf=np.nan)
            curves.append(Curve(subject.label, log_mass, values, subject.span))
        if self._comparison:
            for theory in self._comparison.functions:
                values = theory.ln_density(log_mass)[None]
                curves.append(Curve(theory.origin.name, log_mass, values, is_theory=True))
        return curves


def _read_functions(config: EvaluateConfig) -> tuple[list[MassFunction], Literal["h", "physical"]]:
    """Return the functions in their own units, and the system of units to work in.

    That is the config's, or else the first summary's. Parameters that no command made have no
    units of their own, and are taken in that system.
    """
    functions = []
    for index, given in enumerate(config.summaries):
        function, z = as_given(given, config.working_units, f"`summaries.{index}`")
        functions.append(function if z is None else function.at(z))
    systems = [function.units.system for function in functions if function.origin.command]
    if "units" in config.model_fields_set or not systems:
        return functions, config.units

    system = systems[0]
    functions = [
        function if function.origin.command else replace(function, units=Units(system))
        for function in functions
    ]
    return functions, system


def _working_h(
    config: EvaluateConfig, origins: Sequence[Origin]
) -> tuple[float | None, list[Notice]]:
    """Return the h for summaries that state none, and warnings if the config's cannot act.

    It is the config's, unless that is unset or every summary overrules it. Then it is the first
    that a summary states, if any does.
    """
    first_stated = next((origin.units.h for origin in origins if origin.units.h), None)
    if config.h is None:
        return first_stated, []
    overruled = []
    for origin in origins:
        overruled += other_h_warnings(origin.name, origin.units.h, config.working_units)
    if len(overruled) == len(origins):
        return first_stated, overruled
    return config.h, []


def _theory_settings(config: EvaluateConfig, origins: Sequence[Origin]) -> ComparedTheory | None:
    """Return the checked settings of the theory to compare with. `theory: true` takes defaults."""
    if not config.theory:
        return None
    # Imported here because it is slow, and most runs do without it.
    from mrpfit.analysis.predictions.theory_comparison import resolved_theory

    given = config.theory if isinstance(config.theory, ComparedTheory) else ComparedTheory()
    return resolved_theory(given, origins)


def _columns_of(key: str, band: Floats) -> dict[str, Floats]:
    """Return a quantity's columns, from (3, K) rows of its value and the ends of its 68% range."""
    value, lower, upper = band
    with np.errstate(invalid="ignore"):
        error = (upper - lower) / 2
    return {key: value, f"{key}_error": error, f"{key}_lower": lower, f"{key}_upper": upper}


def _theory_table(theory: MassFunction, log_mass: Floats) -> dict[str, Any]:
    """Return one of the summary's `theory`."""
    log_phi = theory.ln_density(log_mass) / LN10
    return {"label": theory.origin.name, "log_mass": log_mass, "log_phi": log_phi}


def _source_of_errors(function: MassFunction) -> str | None:
    """Return a table's `errors_from`, which is None if the function has no errors.

    "likelihood" means the models on the edge of a skewed fit's 68% region.
    """
    estimate = function.estimate
    if estimate is None:
        return None
    if isinstance(estimate, ProfileEstimate):
        return "covariance" if estimate.boundary is None else "likelihood"
    return "chain"


def _rough_error_warnings(function: MassFunction) -> list[Notice]:
    """Return a warning if a covariance must stand in for a chain, or for a skewed likelihood."""
    origin = function.origin
    source = _source_of_errors(function)
    if origin.command == "sample" and source != "chain":
        message = f"the chain of {origin.name} is not beside it, so its covariance gives the errors"
        return [Notice(Code.ROUGH_ERRORS, message)]
    if source == "covariance" and not origin.has_intervals and _has_weak_cut_off(function):
        message = (
            f"{origin.name} has a skewed likelihood and only its covariance, so the errors are "
            "rough; fit it again"
        )
        return [Notice(Code.ROUGH_ERRORS, message)]
    return []


def _has_weak_cut_off(function: MassFunction) -> bool:
    """Return whether the cut-off's sharpness, such as β, is so loose that ln L must be skewed.

    It is if its error is over the share `WEAKLY_FIXED` of its value, or is NaN.
    """
    cut_off = function.model.hints.cut_off
    best_fit = function.best_fit
    if cut_off is None or best_fit is None:
        return False
    index = function.model.names.index(cut_off.sharpness)
    return not best_fit.errors[index] <= WEAKLY_FIXED * best_fit.theta[index]
