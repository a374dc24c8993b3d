"""The curves that `evaluate --theory` sets beside fitted results, and what they had to assume.

A *target* is a mass function that is being evaluated, at one redshift. Its theory is a
Press–Schechter-type function from hmf, at the target's redshift and h and in its units. Ωm and the
mass definition are the settings', or else the target's own, or else defaults.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.config.evaluate import ComparedTheory
from mrpfit.config.mass_functions import OMEGA_M, PLANCK_H
from mrpfit.engine.cosmology.hmf_interface import Cosmology
from mrpfit.engine.cosmology.theory import TheoryCurve, model_name, theory_curve
from mrpfit.engine.models.formula import smooth_form
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.origin import Origin
from mrpfit.units import Units

# The mass definitions by spherical overdensity, such as 200m, 500c and vir.
_SPHERICAL = re.compile(r"[\d.]+[cm]|vir")


@dataclass(frozen=True)
class TheoryComparison:
    """One function for each redshift, mass definition and cosmology among the targets.

    Each has its label as `origin.name`. The warnings say what had to be assumed.
    """

    functions: Sequence[MassFunction] = ()
    warnings: Sequence[Notice] = ()


@dataclass(frozen=True)
class _Theory:
    """One `curve` of theory, which is in Msun/h and Mpc/h, and the `units` that it is wanted in."""

    label: str
    cosmology: Cosmology
    curve: TheoryCurve
    units: Units

    def as_function(self) -> MassFunction:
        """Return it as a function with no parameters, which is NaN beyond the computed masses."""
        curve = self.curve
        # This is 1, or 1/h for physical units. It multiplies masses and lengths, and so densities
        # are divided by its cube.
        factor = self.units.factor_from(per_h=True, what="theory")

        def ln_density(log_mass: Floats) -> Floats:
            """Return ln dn/dlog10 M at these log masses, with both in `units`."""
            in_h_units = log_mass - math.log10(factor)
            is_computed = (in_h_units >= curve.log_mass[0]) & (in_h_units <= curve.log_mass[-1])
            return np.where(is_computed, curve.at(in_h_units) - 3 * math.log(factor), np.nan)

        model = smooth_form(name="theory", title=self.label, parameters=(), formula=ln_density)
        origin = Origin(self.label, self.units, mass_definitions=(curve.mass_definition,))
        return MassFunction(model, np.zeros(0), self.units, origin)


def resolved_theory(given: ComparedTheory, origins: Sequence[Origin]) -> ComparedTheory:
    """Return the settings with the first σ8 that a summary states, unless the user gave one.

    σ8 is settled once for all summaries because `config.yaml` always holds a value for it.
    """
    model_name(given.model)  # This refuses a model that hmf lacks.
    stated = [origin.sigma_8 for origin in origins if origin.sigma_8]
    if stated and "sigma_8" not in given.model_fields_set:
        return given.model_copy(update={"sigma_8": stated[0]})
    return given


def compare_with_theory(
    settings: ComparedTheory, targets: Sequence[MassFunction]
) -> TheoryComparison:
    """Return the theory that matches each target as closely as the settings and model allow.

    Targets that need the same theory share one function.
    """
    model = model_name(settings.model)
    distinct: dict[tuple[str, Cosmology], _Theory] = {}
    warnings: list[Notice] = []
    for target in targets:
        theory = _theory_for(target, settings, model)
        distinct[theory.label, theory.cosmology] = theory
        warnings += theory.curve.warnings
        warnings += _definition_warnings(target.origin, settings, model, theory.curve)
        warnings += _assumption_warnings(target)
    theories = _with_distinct_labels(list(distinct.values()))
    return TheoryComparison([theory.as_function() for theory in theories], warnings)


def _theory_for(target: MassFunction, settings: ComparedTheory, model: str) -> _Theory:
    """Return the theory for one target. `model` is its name, such as Tinker08."""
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
    """Return the curve for the first spherical mass definition, or else for the model's own.

    Parameters
    ----------
    z : float
        The target's redshift, or zero if it states none.
    model : str
        The theory's name as `model_name` spells it, such as Tinker08.
    definitions : sequence of str or None
        The mass definitions of the target's data, such as 200c or fof. None stands for data that
        state none.
    """
    spherical = next((name for name in definitions if name and _SPHERICAL.fullmatch(name)), None)
    try:
        return theory_curve(cosmology, z, model, spherical)
    except EngineError as error:
        if error.fault != Fault.OVERDENSITY:
            raise
    # The model cannot describe those masses. The mismatch gets a warning.
    return theory_curve(cosmology, z, model, None)


def _with_distinct_labels(theories: Sequence[_Theory]) -> list[_Theory]:
    """Return the theories, with the cosmology added to any label that two of them share."""
    uses = Counter(theory.label for theory in theories)
    relabelled = []
    for theory in theories:
        label = theory.label
        if uses[label] > 1:
            label += f", omega_m = {theory.cosmology.omega_m:g}, h = {theory.cosmology.h:g}"
        relabelled.append(replace(theory, label=label))
    return relabelled


def _definition_warnings(
    origin: Origin, settings: ComparedTheory, model: str, curve: TheoryCurve
) -> list[Notice]:
    """Return a warning unless the data are known, or said, to have the curve's mass definition."""
    used = curve.mass_definition
    others = [name for name in origin.mass_definitions if name and name != used]
    if others:
        message = (
            f"{origin.name} has {' and '.join(others)} masses, and is compared with {model} for "
            f"{used} masses, so the two should not agree; {_how_to_match(others[0])}"
        )
        return [Notice(Code.ASSUMED_MASS_DEFINITION, message)]
    if None in origin.mass_definitions and not settings.overdensity:
        message = (
            f"{origin.name} does not state how its masses are defined, so {model} is taken for "
            f"{used} masses; {_how_to_confirm(used)}"
        )
        return [Notice(Code.ASSUMED_MASS_DEFINITION, message)]
    return []


def _how_to_match(definition: str) -> str:
    """Return advice on how to get a theory for masses of this definition."""
    if definition == "fof":
        return "set `theory.model` to one for fof masses, such as Warren06"
    if _SPHERICAL.fullmatch(definition):
        return f"use a `theory.model` that takes `theory.overdensity: {definition}`"
    return "fit the catalogue's fof or spherical masses, if it has them"


def _how_to_confirm(definition: str) -> str:
    """Return advice on how to confirm, or change, an assumed definition."""
    if _SPHERICAL.fullmatch(definition):
        return "set `theory.overdensity`, or for fof masses `theory.model: Warren06`"
    return f"if that is right, list {Code.ASSUMED_MASS_DEFINITION} in `accept_warnings`"


def _assumption_warnings(target: MassFunction) -> list[Notice]:
    """Return warnings for a redshift, or an h that converts the units, that had to be assumed."""
    name = target.origin.name
    warnings = []
    if target.z is None:
        message = (
            f"{name} states no redshift, so theory is taken at z = 0; fit it again with the "
            "data's `z`"
        )
        # In a comparison with theory, this code covers the redshift too (docs/warnings.md).
        warnings.append(Notice(Code.ASSUMED_MASS_DEFINITION, message))
    if not target.units.per_h and target.units.h is None:
        message = f"{name} states no h, so theory is put into Msun with h = {PLANCK_H:g}; set `h`"
        warnings.append(Notice(Code.ASSUMED_UNITS, message))
    return warnings
