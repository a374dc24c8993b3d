"""The warnings that say how far each mass function from theory can be trusted.

A *model* is a multiplicity function f(σ), under the name that mrpfit gives it. σ is the rms linear
density contrast on a halo's scale. A model is doubted if no source but the package hmf confirms it,
or if it is used beyond what it was calibrated for. docs/theory.md has the comparisons.
"""

from dataclasses import replace

import numpy as np

from mrpfit.engine.cosmology.multiplicity import (
    CORRECTED_MODELS,
    WATSON_OVERDENSITY,
    HaloProperties,
    watson,
)
from mrpfit.engine.cosmology.tinker10 import Multiplicity
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.notices import Code, Notice

# The models that agree, as mrpfit computes them, with a source that is independent of hmf.
_CONFIRMED = {
    "Angulo",
    "Behroozi13",
    "Bhattacharya",
    "Courtin",
    "Crocce",
    "Ishiyama15",
    "Jenkins",
    "PS",
    "Peacock",
    "Reed03",
    "Reed07",
    "SMT",
    "ST",
    "Tinker08",
    "Tinker10",
    "Warren06",
    "Watson",
    "Watson_FoF",
    *(model for model in CORRECTED_MODELS if model.startswith("Bocquet")),
}

# The least and greatest overdensity of each model's calibration, in units of the mean density.
_TINKER_MODELS = ("Tinker08", "Tinker10", "Behroozi13")
_CALIBRATED_OVERDENSITIES = {**dict.fromkeys(_TINKER_MODELS, (200, 3200)), "Watson": (100, 1600)}
# An overdensity that misses that range by less than this is taken to lie on its end.
_OVERDENSITY_SLACK = 0.1
# Tinker's coefficients are tabulated, and soon turn unphysical when they are extrapolated. So those
# models are refused beyond these overdensities.
_TINKER_LEAST_OVERDENSITY = 150
_TINKER_GREATEST_OVERDENSITY = 3500

# Where Tinker10's coefficient η is below this, its normalisation is some 5% from that of the Core
# Cosmology Library. At −0.5 its integral diverges.
_TINKER10_LEAST_ETA = -0.385

# The Ωm of the one cosmology that Watson et al. simulated, and the fractional accuracy they claim.
_WATSON_OMEGA_M = 0.27
_WATSON_ACCURACY = 0.1


def model_warnings(model: str, definition: str, halos: HaloProperties) -> list[Notice]:
    """Return the reasons to doubt a model for these haloes, or refuse what it cannot compute.

    `definition` is the name of the haloes' masses, such as 200m, for the messages.
    """
    warnings = _overdensity_warnings(model, definition, halos)
    if model == "Watson":
        warnings += _watson_cosmology_warnings(halos)
    if model == "Tinker10":
        warnings += _tinker10_normalisation_warnings(definition, halos)
    if model not in _CONFIRMED:
        warnings.append(Notice(Code.THEORY_DIFFERS, _unconfirmed_message(model)))
    return warnings


def _unconfirmed_message(model: str) -> str:
    """Return the warning for a model that no independent source confirms."""
    if model == "AnguloBound":
        return (
            "AnguloBound has another form in hmf than in CosmoBolognaLib, which gives fewer "
            "haloes; compare it with its paper, or use a checked model, such as Tinker08 or "
            "Warren06"
        )
    if model == "Manera":
        return (
            "Manera is computed with p = 0.248, where hmf 3.5 has 0.289, and no independent source "
            "has confirmed that; compare it with its paper, or use a checked model, such as "
            "Tinker08 or Warren06"
        )
    return (
        f"{model} comes from hmf, and has not been checked against an independent source; compare "
        "it with its paper, or use a checked model, such as Tinker08 or Warren06"
    )


def _overdensity_warnings(model: str, definition: str, halos: HaloProperties) -> list[Notice]:
    """Return a warning for an overdensity beyond the model's calibration, or refuse it."""
    if model not in _CALIBRATED_OVERDENSITIES:
        return []
    low, high = _CALIBRATED_OVERDENSITIES[model]
    if low - _OVERDENSITY_SLACK < halos.overdensity < high + _OVERDENSITY_SLACK:
        return []
    message = (
        f"{model} was calibrated for {low} to {high} times the mean density, and "
        f"{definition} at z = {halos.z:g} is {halos.overdensity:.0f} times"
    )
    near_table = _TINKER_LEAST_OVERDENSITY < halos.overdensity < _TINKER_GREATEST_OVERDENSITY
    if model in _TINKER_MODELS and not near_table:
        raise EngineError(message, Fault.OVERDENSITY)
    return [Notice(Code.EXTRAPOLATED, message)]


def _tinker10_normalisation_warnings(definition: str, halos: HaloProperties) -> list[Notice]:
    """Return a warning if the integral that normalises Tinker10 nearly diverges at low mass.

    There f ∝ ν^(2η + 1), where ν is the peak height and η one of the model's coefficients.
    """
    if Multiplicity.at(halos.z, halos.overdensity).eta >= _TINKER10_LEAST_ETA:
        return []
    return [
        Notice(
            Code.THEORY_DIFFERS,
            f"Tinker10's normalisation for {definition} at z = {halos.z:g} rests on haloes far "
            "lighter than any simulated, and codes disagree on it by 5% or more; use Tinker08",
        )
    ]


def _watson_cosmology_warnings(halos: HaloProperties) -> list[Notice]:
    """Return a warning if Ωm alone moves Watson's f at σ = 1 by more than its accuracy.

    The evolving fit makes its coefficients proportional to Ωm(z), which stood only for the redshift
    in its one cosmology. A true multiplicity function hardly depends on Ωm.
    """
    typical = replace(halos, sigma=np.ones(1), overdensity=WATSON_OVERDENSITY)
    as_calibrated = replace(typical, omega_m=_WATSON_OMEGA_M)
    ratio = (watson(typical) / watson(as_calibrated)).item()
    if abs(ratio - 1) <= _WATSON_ACCURACY:
        return []
    return [
        Notice(
            Code.EXTRAPOLATED,
            f"Watson's evolution was calibrated for omega_m = {_WATSON_OMEGA_M:g} alone, and with "
            f"{halos.omega_m:g} its f(sigma = 1) at z = {halos.z:g} is {ratio:.2f} times as large; "
            "use Tinker08",
        )
    ]
