"""The curves that `evaluate --theory` sets beside its summaries, and what they had to assume."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.config.evaluate import ComparedTheory
from mrpfit.config.mass_functions import OMEGA_M, PLANCK_H
from mrpfit.engine.cosmology.theory import Cosmology, TheoryCurve, model_name, theory_curve
from mrpfit.engine.models.formula import smooth_form
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import Origin
from mrpfit.units import Units

_SPHERICAL = re.compile(r"[\d.]+[cm]|vir")


@dataclass(frozen=True)
class _Theory:
    """One curve of theory, and what tells it from the others."""

    label: str
    cosmology: Cosmology
    curve: TheoryCurve
    units: Units

    @property
    def function(self) -> MassFunction:
        """The curve as a function with no parameters, which is NaN beyond the computed masses."""
        curve = self.curve
        factor = self.units.factor_from(per_h=True, what="theory")

        def ln_density(log_mass: Floats) -> Floats:
            own_mass = log_mass - math.log10(factor)
            computed = (own_mass >= curve.log_mass[0]) & (own_mass <= curve.log_mass[-1])
            return np.where(computed, curve.at(own_mass) - 3 * math.log(factor), np.nan)

        model = smooth_form("theory", self.label, (), ln_density)
        origin = Origin(self.label, self.units, mass_definitions=(curve.mass_definition,))
        return MassFunction(model, np.zeros(0), self.units, origin)


@dataclass(frozen=True)
class TheoryComparison:
    """One function for each redshift, mass definition and cosmology among the summaries."""

    functions: Sequence[MassFunction] = ()
    warnings: Sequence[Notice] = ()


def resolved_theory(given: ComparedTheory, origins: Sequence[Origin]) -> ComparedTheory:
    """Return the settings with the model's name checked, and the σ8 that a summary states.

    σ8 is settled once for all summaries because `config.yaml` always holds a value for it.
    """
    model_name(given.model)
    stated = [origin.sigma_8 for origin in origins if origin.sigma_8]
    if stated and "sigma_8" not in given.model_fields_set:
        return given.model_copy(update={"sigma_8": stated[0]})
    return given


def compare_with_theory(
    settings: ComparedTheory, targets: Sequence[MassFunction]
) -> TheoryComparison:
    """Return the theory that matches each target as closely as the settings and model allow."""
    model = model_name(settings.model)
    functions: dict[tuple[str, Cosmology], _Theory] = {}
    warnings: list[Notice] = []
    for target in targets:
        function = _function_for(target, settings, model)
        functions[function.label, function.cosmology] = function
        warnings += function.curve.warnings
        warnings += _definition_warnings(target.origin, settings, model, function.curve)
        warnings += _assumption_warnings(target)
    theories = _told_apart(list(functions.values()))
    return TheoryComparison([theory.function for theory in theories], warnings)


def _function_for(target: MassFunction, settings: ComparedTheory, model: str) -> _Theory:
    h = target.units.h or PLANCK_H
    z = target.z or 0.0
    omega_m = settings.omega_m or target.origin.omega_m or OMEGA_M
    cosmology = Cosmology(omega_m, settings.sigma_8, h, **settings.spectrum)
    if settings.overdensity:
        curve = theory_curve(cosmology, z, model, settings.overdensity)
    else:
        curve = _curve_for_masses(cosmology, z, model, target.origin.mass_definitions)
    label = f"{model}, {curve.mass_definition}, z = {z:.3g}"
    return _Theory(label, cosmology, curve, replace(target.units, h=h))


def _curve_for_masses(
    cosmology: Cosmology, z: float, model: str, definitions: Sequence[str | None]
) -> TheoryCurve:
    """Return the curve for the first spherical definition, or else for the model's own."""
    spherical = next((name for name in definitions if name and _SPHERICAL.fullmatch(name)), None)
    try:
        return theory_curve(cosmology, z, model, spherical)
    except EngineError as error:
        if error.fault != Fault.OVERDENSITY:
            raise
    # The model cannot describe those masses. The mismatch gets a warning.
    return theory_curve(cosmology, z, model, None)


def _definition_warnings(
    origin: Origin, settings: ComparedTheory, model: str, curve: TheoryCurve
) -> list[Notice]:
    """Return a warning unless the data are known, or said, to have the curve's masses."""
    used = curve.mass_definition
    others = [name for name in origin.mass_definitions if name and name != used]
    if others:
        message = (
            f"{origin.name} has {' and '.join(others)} masses, and is compared with {model} for "
            f"{used} masses, so the two should not agree; {_remedy(others[0])}"
        )
    elif None in origin.mass_definitions and not settings.overdensity:
        message = (
            f"{origin.name} does not state how its masses are defined, so {model} is taken for "
            f"{used} masses; {_confirmation(used)}"
        )
    else:
        return []
    return [Notice(Code.ASSUMED_MASS_DEFINITION, message)]


def _remedy(definition: str) -> str:
    """Return advice on how to get a theory for masses of this definition."""
    if definition == "fof":
        return "set `theory.model` to one for fof masses, such as Warren06"
    if _SPHERICAL.fullmatch(definition):
        return f"use a `theory.model` that takes `theory.overdensity: {definition}`"
    return "fit the catalogue's fof or spherical masses, if it has them"


def _confirmation(definition: str) -> str:
    """Return advice on how to confirm, or change, an assumed definition."""
    if _SPHERICAL.fullmatch(definition):
        return "set `theory.overdensity`, or for fof masses `theory.model: Warren06`"
    return f"if that is right, list {Code.ASSUMED_MASS_DEFINITION} in `accept_warnings`"


def _assumption_warnings(target: MassFunction) -> list[Notice]:
    """Return warnings for a redshift, or an h that converts the units, that had to be assumed."""
    path = target.origin.name
    warnings = []
    if target.z is None:
        warnings.append(
            Notice(
                Code.ASSUMED_MASS_DEFINITION,
                f"{path} states no redshift, so theory is taken at z = 0; fit it again with the "
                "data's `z`",
            )
        )
    if not target.units.per_h and target.units.h is None:
        warnings.append(
            Notice(
                Code.ASSUMED_UNITS,
                f"{path} states no h, so theory is put into Msun with h = {PLANCK_H:g}; set `h`",
            )
        )
    return warnings


def _told_apart(functions: Sequence[_Theory]) -> list[_Theory]:
    """Return the functions, with the cosmology added to any label that two of them share."""
    labels = [function.label for function in functions]
    distinct = []
    for function in functions:
        label = function.label
        if labels.count(label) > 1:
            label += f", omega_m = {function.cosmology.omega_m:g}, h = {function.cosmology.h:g}"
        distinct.append(replace(function, label=label))
    return distinct
