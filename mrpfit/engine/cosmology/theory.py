"""Mass functions of the Press–Schechter type, and the cosmic variance of their counts.

    dn/dlog10 M = ln 10 · f(σ) · (ρ_m/M) · |d ln σ/d ln M|

σ(M) is the rms linear density contrast at the redshift z, on the scale of the mass M, and ρ_m is
today's mean matter density. Both come from hmf. A *model* is a multiplicity function f(σ). That too
comes from hmf, except for the `CORRECTED_MODELS`, which some of its releases get wrong.

Masses are in Msun/h, and volumes in (Mpc/h)³. See Murray et al. (2018, §2.1 and §4.1), and
docs/theory.md.
"""

import math
import string
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from mrpfit.engine.cosmology.cone_variance import ConeShape, cone_density_rms
from mrpfit.engine.cosmology.hmf_interface import (
    Cosmology,
    default_definition,
    definition_200m,
    definition_label,
    hmf_models,
    hmf_multiplicity,
    import_hmf,
    linear_theory,
    mean_overdensity,
    requested_definition,
    silenced,
)
from mrpfit.engine.cosmology.model_checks import model_warnings
from mrpfit.engine.cosmology.multiplicity import CORRECTED_MODELS, HaloProperties
from mrpfit.engine.cosmology.tinker10 import bias
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.errors import InputError, listing, nearest
from mrpfit.notices import Notice
from mrpfit.run_record import note_library

# hmf's own Behroozi class has changed its base model between versions and converts h the wrong
# way, so the correction is applied here, to Tinker08.
_BEHROOZI = "Behroozi13"
# For each name that is mrpfit's own, the class in hmf that serves it.
_HMF_NAMES = {"Warren06": "Warren", "Ishiyama15": "Ishiyama", _BEHROOZI: "Tinker08"}
# Those names replace these of hmf's.
_REPLACED_NAMES = {"Behroozi", "Warren", "Ishiyama"}
# A message quotes at most this many characters of an unknown name.
_LONGEST_QUOTE = 40

# A curve ends where dn/dlog10 M first falls to this, and must by then have this many points.
_LEAST_DENSITY = 1e-250
_FEWEST_POINTS = 10
# The bias is that of haloes at this many times the mean density.
_BIAS_OVERDENSITY = 200


@dataclass(frozen=True)
class TheoryCurve:
    """A model's mass function at one redshift, on a fine grid.

    Attributes
    ----------
    log_mass, ln_density, sigma : (n_masses,) arrays
        The rising log10 M, and ln dn/dlog10 M and σ(M) at each.
    mass_definition : str
        The name of its masses, such as 200m, vir or fof.
    warnings : tuple of Notice
        The reasons to doubt the model here.
    """

    log_mass: Floats
    ln_density: Floats
    sigma: Floats
    mass_definition: str
    warnings: tuple[Notice, ...] = ()

    def at(self, log_mass: Floats) -> Floats:
        """Return ln dn/dlog10 M at these log masses, from a cubic spline."""
        return CubicSpline(self.log_mass, self.ln_density)(log_mass)

    def mass_at(self, sigma: float) -> float:
        """Return the log mass at which σ(M) has this value: −∞ below the grid, and +∞ above it."""
        # σ falls with mass, and interpolation needs a rising table.
        return float(np.interp(-sigma, -self.sigma, self.log_mass, left=-np.inf, right=np.inf))

    @property
    def log_ht(self) -> float:
        """The log mass whose logarithmic bin holds the most matter; NaN if it is off the grid."""
        ln_mass_density = CubicSpline(self.log_mass, self.ln_density + LN10 * self.log_mass)
        turning_points = ln_mass_density.derivative().roots(extrapolate=False)
        if not len(turning_points):
            return math.nan
        return float(turning_points[ln_mass_density(turning_points).argmax()])


def model_name(name: str) -> str:
    """Return a model's name as mrpfit spells it, or refuse an unknown one.

    Case does not matter, and the year may be left off Warren06, Ishiyama15 and Behroozi13.
    """
    known = sorted({*_HMF_NAMES, *hmf_models()} - _REPLACED_NAMES)
    spellings = {model.casefold(): model for model in known}
    spellings |= {model.rstrip(string.digits).casefold(): model for model in _HMF_NAMES}
    if name.casefold() in spellings:
        return spellings[name.casefold()]

    quoted = name[:_LONGEST_QUOTE]
    if closest := nearest(name, known):
        message = f"no mass function is named {quoted!r}; did you mean {closest}?"
    else:
        message = f"no mass function is named {quoted!r}; use one of: {listing(known)}"
    raise EngineError(message, Fault.THEORY_MODEL)


def theory_curve(
    cosmology: Cosmology, z: float, model: str, overdensity: str | None
) -> TheoryCurve:
    """Return a model's mass function at one redshift.

    Parameters
    ----------
    model : str
        As `model_name` spells it.
    overdensity : str or None
        The mass definition, such as 200m, 500c or vir. None stands for the model's own.
    """
    # A library is recorded only once it is known to be installed.
    import_hmf()
    note_library("hmf")
    if cosmology.transfer == "CAMB":
        note_library("camb")
    model_class = hmf_models()[_HMF_NAMES.get(model, model)]
    definition = _mass_definition(model_class, model, overdensity)
    label = definition_label(model, definition)

    with silenced():
        theory = linear_theory(cosmology, z)
        density_over_mean = mean_overdensity(definition, theory, z)
        halos = HaloProperties(
            theory.m, theory.sigma, z, cosmology.omega_m, cosmology.h, density_over_mean
        )
        warnings = model_warnings(model, label, halos)
        if model in CORRECTED_MODELS:
            multiplicity = CORRECTED_MODELS[model](halos)
        else:
            multiplicity = hmf_multiplicity(model_class, theory, definition)
        log_mass = np.log10(halos.mass)
        log_sigma = CubicSpline(log_mass, np.log10(halos.sigma))
        sigma_slope = log_sigma(log_mass, nu=1)  # the first derivative, d ln σ/d ln M
        density = LN10 * multiplicity * theory.mean_density0 * np.abs(sigma_slope) / halos.mass

    usable = np.logical_and.accumulate(density > _LEAST_DENSITY)
    if usable.sum() < _FEWEST_POINTS:
        raise InputError(f"{model} gives no haloes at z = {z:g} for this mass definition")
    log_mass = log_mass[usable]
    density = density[usable]
    if model == _BEHROOZI:
        density = _with_behroozi_correction(log_mass, density, z, cosmology.h)
    return TheoryCurve(log_mass, np.log(density), halos.sigma[usable], label, tuple(warnings))


def _mass_definition(model_class: Any, model: str, overdensity: str | None) -> Any:
    """Return hmf's object for the mass definition that was asked for, or for the model's own."""
    if overdensity is not None:
        return requested_definition(model_class, model, overdensity)
    if model == _BEHROOZI:
        return definition_200m()
    return default_definition(model_class)


def _with_behroozi_correction(log_mass: Floats, density: Floats, z: float, h: float) -> Floats:
    """Return φ = dn/dlog10 M with the correction of Behroozi, Wechsler & Conroy (2013, App. G).

    That multiplies n(>M) by 10^θ, where θ = θ₀(z) (M / 10^11.5 Msun)^p(z). So φ becomes

        10^θ [φ − (ln 10)² p θ n(>M)].

    In the code, `amplitude` is θ₀ and `power` is p, with that paper's numbers.

    Parameters
    ----------
    log_mass : (n_masses,) array
        A rising grid of log10 M in Msun/h, above which there are no haloes.
    density : (n_masses,) array
        The uncorrected φ at each, in h³ Mpc⁻³.
    z : float
        The redshift of that φ.
    h : float
        H₀ / (100 km/s/Mpc), which turns the masses into the Msun of θ.
    """
    scale_factor = 1 / (1 + z)
    power = 0.5 / (1 + math.exp(6.5 * scale_factor))
    amplitude = 0.144 / (1 + math.exp(14.79 * (scale_factor - 0.213)))
    theta = amplitude * (10 ** (log_mass - 11.5) / h) ** power

    # This is exact for a density that is exponential within each step.
    number_in_steps = np.diff(log_mass) * np.diff(density) / np.diff(np.log(density))
    number_above = np.append(number_in_steps[::-1].cumsum()[::-1], 0)
    return 10**theta * (density - number_above * LN10**2 * power * theta)


class CountFluctuation(NamedTuple):
    """The rms fractional fluctuation of the number of haloes, at each log10 mass in Msun/h."""

    log_mass: Floats
    rms: Floats


def count_fluctuation(cosmology: Cosmology, z: float, shape: float | ConeShape) -> CountFluctuation:
    """Return the counts' fractional rms: the halo bias times the rms density contrast in a volume.

    The bias is that of Tinker et al. (2010), at 200 times the mean density.

    Parameters
    ----------
    shape : float or ConeShape
        The volume of a sphere in (Mpc/h)³, or a cone in Mpc/h.
    """
    with silenced():
        theory = linear_theory(cosmology, z)
        if isinstance(shape, ConeShape):
            density_rms = cone_density_rms(shape, theory.k, theory.power)
        else:
            radius = (3 * shape / (4 * math.pi)) ** (1 / 3)
            density_rms = float(theory.normalised_filter.sigma(np.array([radius]))[0])
        peak_heights = theory.delta_c / theory.sigma
    halo_bias = bias(peak_heights, overdensity=_BIAS_OVERDENSITY)
    return CountFluctuation(np.log10(theory.m), halo_bias * density_rms)
