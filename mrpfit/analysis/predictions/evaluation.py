"""Densities, counts and the most massive halo, with errors, from finished results."""

import math
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.band import widened
from mrpfit.analysis.predictions.findings import Findings
from mrpfit.analysis.predictions.mass_function import MassFunction
from mrpfit.config.evaluate import ComparedTheory, EvaluateConfig
from mrpfit.config.unused import unused_h
from mrpfit.datasets.observing.fitted_function import FittedFunction
from mrpfit.datasets.observing.mass_functions import status_warnings
from mrpfit.engine.inference.estimates import ChainEstimate
from mrpfit.engine.inference.uncertainty import WEAKLY_FIXED
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.notices import Code, Notice
from mrpfit.stored.ownership import SUMMARY_NAME
from mrpfit.stored.summary_file import StoredFit, read_fit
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
    """One summary, at one redshift."""

    label: str
    function: MassFunction
    z: float | None
    span: tuple[float, float] | None
    h: float | None

    def band(self, quantity: Callable[[Floats], Floats]) -> Floats:
        """Rows of a logarithm's value and 68% range, which is NaN if it is not known."""
        fitted = self.function.fitted
        if fitted.estimate is None:
            return quantity(fitted.theta) + np.array([[0], [np.nan], [np.nan]])
        with np.errstate(all="ignore"):
            return np.array(widened(fitted.estimate.band(quantity), fitted.stored.tolerance))

    def densities(self, log_mass: Floats) -> Floats:
        return self.band(partial(self.function.log_density, log_mass=log_mass))

    def above(self, log_mass: Floats, power: int = 0) -> Floats:
        return self.band(partial(self.function.log_above, log_mass=log_mass, power=power))


class Evaluation:
    """A checked config, with its summaries read and brought into one system of units."""

    def __init__(self, config: EvaluateConfig) -> None:
        summaries = [read_fit(path) for path in config.summaries]
        system = config.units if "units" in config.model_fields_set else summaries[0].units.system
        h, self.warnings = _working_h(config, summaries)
        self._h_is_borrowed = h is not None and config.h is None
        self.config = config.model_copy(update={"units": system, "h": h})
        self.units = Units(system, h)
        self.subjects: list[_Subject] = []
        for label, stored in zip(config.labels or _labels(summaries), summaries, strict=True):
            self._add(label, stored)
        self.status = next((stored.status for stored in summaries if stored.status != "ok"), "ok")
        if not config.theory and not any(
            stored.units.h or not stored.units.per_h for stored in summaries
        ):
            self.warnings += unused_h(config.h, system, ())
        self.theory: ComparedTheory | None = None
        if config.theory:
            # Imported here because it is slow, and most runs do without it.
            from mrpfit.analysis.predictions.theory_comparison import resolved_theory

            given = config.theory if isinstance(config.theory, ComparedTheory) else ComparedTheory()
            self.theory = resolved_theory(given, summaries)
            if isinstance(config.theory, ComparedTheory):
                self.config = self.config.model_copy(update={"theory": self.theory})

    def _add(self, label: str, stored: StoredFit) -> None:
        whole, own = (
            FittedFunction.of(stored),
            replace(self.units, h=stored.units.h or self.units.h),
        )
        factor = own.factor_from(per_h=stored.units.per_h, what=str(stored.path))
        if self._h_is_borrowed and not stored.units.h and not (stored.units.per_h and own.per_h):
            self.warnings.append(
                Notice(
                    Code.ASSUMED_UNITS,
                    f"{stored.path} states no h, so it takes h = {own.h:g} from another summary; "
                    "set `h`",
                )
            )
        ends = whole.model.breaks or stored.fitted_masses
        span = (ends[0] + math.log10(factor), ends[-1] + math.log10(factor)) if ends else None
        redshifts: Sequence[float | None] = self.config.z or [None]
        if whole.model.evolution and not self.config.z:
            redshifts = stored.redshifts
        for z in redshifts:
            named = (
                f"{label}, z = {z:.3g}" if whole.model.evolution or len(redshifts) > 1 else label
            )
            known = z if z is not None else next(iter(stored.redshifts), None)
            self.subjects.append(
                _Subject(named, MassFunction(whole.at(z), factor), known, span, own.h)
            )
        self.warnings += [
            *status_warnings(stored),
            *whole.redshift_warnings(*redshifts),
            *_error_warnings(whole),
        ]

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
            if not (self.units.per_h or each.h):
                warnings.append(
                    Notice(Code.MISSING_H, "`omega_above` needs the critical density; set `h`")
                )
        entries: dict[str, Any] = {"tables": tables, "volume": self.config.volume}
        entries["theory"] = []
        if self._comparison:
            warnings += self._comparison.warnings
            entries["theory"] = [
                {
                    "label": theory.label,
                    "log_mass": masses,
                    "log_phi": theory.log_density(masses) / LN10,
                }
                for theory in self._comparison.functions
            ]
        return Findings(self.config, entries, warnings, self.status)

    def _table(self, subject: _Subject, masses: Floats) -> dict[str, Any]:
        low, high = subject.span or (-math.inf, math.inf)
        critical = CRITICAL_DENSITY * (1 if self.units.per_h else (subject.h or math.nan) ** 2)
        above = subject.above(masses)
        bands = {
            "log_phi": subject.densities(masses) / LN10,
            "log_n_above": above / LN10,
            "omega_above": np.exp(subject.above(masses, 1)) / critical,
        }
        table: dict[str, Any] = {
            "label": subject.label,
            "path": os.path.normpath(subject.function.fitted.stored.path),
            "z": subject.z,
            "fitted_log_mass": subject.span,
            "errors_from": _source_of_errors(subject.function.fitted),
            "log_mass": masses,
            "extrapolated": (masses < low - 0.01) | (masses > high + 0.01),
        }
        if volume := self.config.volume:
            bands["expected_above"] = volume * np.exp(above)
        # A stepwise function says nothing of the tail that holds the most massive halo.
        if volume and not subject.function.fitted.model.breaks:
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
        from mrpfit.analysis.predictions.theory_comparison import Target, compare_with_theory

        targets = [
            Target(subject.function.fitted.stored, subject.z, replace(self.units, h=subject.h))
            for subject in self.subjects
        ]
        return compare_with_theory(self.theory, targets)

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
                values = theory.log_density(grid)[None]
                curves.append(Curve(theory.label, grid, values, is_theory=True))
        return curves


def _working_h(
    config: EvaluateConfig, summaries: Sequence[StoredFit]
) -> tuple[float | None, list[Notice]]:
    """Return the h for summaries that state none, and warnings if the config's cannot act."""
    stated = [stored.units.h for stored in summaries if stored.units.h]
    if config.h is None:
        return next(iter(stated), None), []
    overruled = [
        warning
        for stored in summaries
        for warning in other_h_warnings(str(stored.path), stored.units.h, config.working_units)
    ]
    if len(overruled) == len(summaries):
        return stated[0], overruled
    return config.h, []


def _labels(stored: Sequence[StoredFit]) -> list[str]:
    """The data's own label if the user gave them one, or else the folder's name."""
    labels = []
    for each in stored:
        own = [
            entry["label"]
            for entry in each.datasets
            if not entry.get("label", "").startswith(Path(entry["path"]).name) and "label" in entry
        ]
        folder = (
            each.path.absolute().parent.name if each.path.name == SUMMARY_NAME else each.path.stem
        )
        labels.append((own[0] if len(own) == len(each.datasets) == 1 else folder, folder))
    counts = Counter(label for label, _ in labels)
    return [
        label
        if counts[label] == 1
        else f"{label} ({folder})"
        if label != folder
        else str(each.path)
        for (label, folder), each in zip(labels, stored, strict=True)
    ]


def _source_of_errors(fitted: FittedFunction) -> str | None:
    if isinstance(fitted.estimate, ChainEstimate):
        return "chain"
    if fitted.estimate is None:
        return None
    return "covariance" if fitted.stored.boundary is None else "likelihood"


def _error_warnings(fitted: FittedFunction) -> list[Notice]:
    stored, source, warnings = fitted.stored, _source_of_errors(fitted), []
    if stored.command == "sample" and source != "chain":
        warnings.append(
            Notice(
                Code.ROUGH_ERRORS,
                f"the chain of {stored.path} is not beside it, so its covariance gives the errors",
            )
        )
    elif (
        source == "covariance"
        and fitted.model.hints.cut_off
        and stored.covariance is not None
        and not stored.profiled
    ):
        index = list(stored.values).index("beta")
        if stored.covariance[index, index] > (WEAKLY_FIXED * stored.values["beta"]) ** 2:
            warnings.append(
                Notice(
                    Code.ROUGH_ERRORS,
                    f"{stored.path} has a skewed likelihood and only its covariance, so the errors "
                    "are rough; fit it again",
                )
            )
    if stored.poor:
        warnings.append(
            Notice(
                Code.POOR_FIT,
                f"{stored.path} is a poor fit, so these errors are too small; fit it with "
                "`--tolerance auto`",
            )
        )
    for code in stored.width_codes:
        message = (
            f"the bins of {stored.path} do not suit its data, so these values are noisy or "
            "biased; fit it again as its own warning advises"
        )
        warnings.append(Notice(code, message))
    return warnings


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
