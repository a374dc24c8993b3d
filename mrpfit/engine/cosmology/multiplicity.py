"""Multiplicity functions f(σ), written out since some releases of the package hmf get them wrong.

The multiplicity is defined by dn/d ln M = f(σ) (ρ_m/M) |d ln σ/d ln M|, where σ is the rms linear
density on the scale of the mass M, and ρ_m is today's mean matter density. Each model takes
`HaloProperties`, and returns the (n_masses,) values of f, which has no unit.

Nothing here comes from hmf, so the results are the same whether or not it has been mended.
docs/theory.md has the sources.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.engine.cosmology.tinker10 import DELTA_C, Multiplicity
from mrpfit.engine.numerics.arrays import Floats


class _BocquetFit(NamedTuple):
    """The (A, a, b, c) of `_tinker_form` at z = 0, and the power of 1 + z that multiplies each."""

    today: tuple[float, float, float, float]
    powers: tuple[float, float, float, float]


# The fits of Bocquet et al. (2016), by mass definition and by the simulation's physics.
_BOCQUET = {
    ("200m", "DMOnly"): _BocquetFit((0.175, 1.53, 2.55, 1.19), (-0.012, -0.040, -0.194, -0.021)),
    ("200m", "Hydro"): _BocquetFit((0.228, 2.15, 1.69, 1.30), (0.285, -0.058, -0.366, -0.045)),
    ("200c", "DMOnly"): _BocquetFit((0.222, 1.71, 2.24, 1.46), (0.269, 0.321, -0.621, -0.153)),
    ("200c", "Hydro"): _BocquetFit((0.202, 2.21, 2.00, 1.57), (1.147, 0.375, -1.074, -0.196)),
    ("500c", "DMOnly"): _BocquetFit((0.241, 2.18, 2.35, 2.02), (0.370, 0.251, -0.698, -0.310)),
    ("500c", "Hydro"): _BocquetFit((0.180, 2.29, 2.44, 1.97), (1.088, 0.150, -1.008, -0.322)),
}

# Watson et al. (2013) give three fits, which do not join, and these redshifts part them. A
# simulation's last snapshot often states one such as 2e-16, and must get the fit for z = 0.
_WATSON_TODAY = 1e-3
_WATSON_EARLY = 6.0
# The fits are for haloes at this many times the mean density.
WATSON_OVERDENSITY = 178.0

# Courtin et al. (2011) fitted with this δ_c, and not the usual 1.686.
_COURTIN_DELTA_C = 1.673


@dataclass(frozen=True)
class HaloProperties:
    """The quantities on which a multiplicity function may depend.

    Attributes
    ----------
    mass : (n_masses,) array
        In Msun/h.
    sigma : (n_masses,) array
        The rms linear density on each mass's scale, at redshift `z`.
    omega_m : float
        Today's matter density, over the critical density.
    h : float
        H₀ over 100 km/s/Mpc.
    overdensity : float
        Δ, the haloes' density over the mean matter density at `z`; NaN unless they are spherical.
    """

    mass: Floats
    sigma: Floats
    z: float
    omega_m: float
    h: float
    overdensity: float


def _tinker_form(sigma: Floats, amplitude: float, a: float, b: float, c: float) -> Floats:
    """Return f = A [(b/σ)^a + 1] exp(−c/σ²).

    Parameters
    ----------
    sigma : (n_masses,) array
        σ at the haloes' redshift.
    amplitude, a, b, c : float
        A; the power of 1/σ; the σ below which that power law dominates the bracket; and the
        strength of the cut-off at high mass.
    """
    return amplitude * ((b / sigma) ** a + 1) * np.exp(-c / sigma**2)


def _sheth_tormen_form(nu: Floats, amplitude: float, a: float, p: float) -> Floats:
    """Return f = A √(2x/π) (1 + x^−p) exp(−x/2), where x = a ν² and ν = δ_c/σ.

    Parameters
    ----------
    nu : (n_masses,) array
        The peak height, with the δ_c that the model was fitted with.
    amplitude, a, p : float
        The model's constants. A = ½, a = 1 and p = 0 give the Press–Schechter function.
    """
    x = a * nu**2
    return amplitude * np.sqrt(2 * x / math.pi) * (1 + x**-p) * np.exp(-x / 2)


def courtin(halos: HaloProperties) -> Floats:
    """Return f of Courtin et al. (2011)."""
    return _sheth_tormen_form(_COURTIN_DELTA_C / halos.sigma, amplitude=0.348, a=0.695, p=0.1)


def manera(halos: HaloProperties) -> Floats:
    """Return f of Manera et al. (2010), for a linking length of 0.2."""
    p = 0.248
    # This amplitude puts all mass in haloes.
    amplitude = 1 / (1 + 2**-p * math.gamma(0.5 - p) / math.sqrt(math.pi))
    return _sheth_tormen_form(DELTA_C / halos.sigma, amplitude, a=0.709, p=p)


def tinker10(halos: HaloProperties) -> Floats:
    """Return f of Tinker et al. (2010)."""
    multiplicity = Multiplicity.at(halos.z, halos.overdensity)
    return multiplicity(ln_nu=np.log(DELTA_C / halos.sigma))


def bocquet(halos: HaloProperties, *, definition: str, physics: str) -> Floats:
    """Return f of Bocquet et al. (2016) for this `definition` of mass: 200m, 200c or 500c.

    For the last two, f includes the factor M_200c/M_200m or M_500c/M_200m. `physics` is DMOnly or
    Hydro.
    """
    fit = _BOCQUET[definition, physics]
    coefficients = np.array(fit.today) * (1 + halos.z) ** np.array(fit.powers)
    multiplicity = _tinker_form(halos.sigma, *coefficients)
    if definition == "200c":
        return multiplicity * _m200c_over_m200m(halos)
    if definition == "500c":
        return multiplicity * _m500c_over_m200m(halos)
    return multiplicity


def _m200c_over_m200m(halos: HaloProperties) -> Floats:
    """Return Bocquet's M_200c/M_200m = γ + δ ln M, where M is in Msun, with no h."""
    omega_m = halos.omega_m
    centre = 0.721 + 0.0350 / omega_m
    width = 0.628 + 0.164 / omega_m
    bump = (0.0456 + 0.0268 / omega_m) * math.exp(-(((halos.z - centre) / width) ** 2))
    gamma = 0.0354 + omega_m**0.09 + bump
    delta = -0.0167 + 0.0218 * omega_m + (0.00652 - 0.00686 * omega_m) * halos.z
    return gamma + delta * np.log(halos.mass / halos.h)


def _m500c_over_m200m(halos: HaloProperties) -> Floats:
    """Return Bocquet's M_500c/M_200m = α + β ln M, where M is in Msun, with no h."""
    omega_m = halos.omega_m
    # α grows by this fraction from today to high redshift, and by half of it at `z_half`.
    growth = 0.0431 / omega_m
    z_half = -0.365 + 0.254 / omega_m
    alpha = (0.880 + 0.329 * omega_m) * (1 + growth * halos.z / (halos.z + z_half))
    beta = -0.017 + 0.00374 * omega_m
    return alpha + beta * np.log(halos.mass / halos.h)


def watson(halos: HaloProperties) -> Floats:
    """Return f of Watson et al. (2013) for spherical haloes: their fit at Δ = 178, times Γ.

    With x = Δ/178, Γ = x^(−0.456 Ωm(z) − 0.139) exp[(x − 1)(0.023 − 0.072/σ^2.13)].
    """
    matter = halos.omega_m * (1 + halos.z) ** 3
    omega_m_at_z = matter / (matter + 1 - halos.omega_m)
    at_178 = _tinker_form(halos.sigma, *_watson_coefficients(halos.z, omega_m_at_z))
    x = halos.overdensity / WATSON_OVERDENSITY
    tilt = np.exp((x - 1) * (0.023 - 0.072 / halos.sigma**2.130))
    return at_178 * x ** (-0.456 * omega_m_at_z - 0.139) * tilt


def _watson_coefficients(z: float, omega_m_at_z: float) -> tuple[float, float, float, float]:
    """Return the (A, a, b, c) of `_tinker_form` for this redshift, given Ωm(z).

    Watson et al. call them A, α, β and γ.
    """
    if z < _WATSON_TODAY:
        return 0.194, 1.805, 2.267, 1.287
    if z > _WATSON_EARLY:
        return 0.563, 3.810, 0.874, 1.453
    amplitude = omega_m_at_z * (1.097 * (1 + z) ** -3.216 + 0.074)
    alpha = omega_m_at_z * (5.907 * (1 + z) ** -3.058 + 2.349)
    beta = omega_m_at_z * (3.136 * (1 + z) ** -3.599 + 2.344)
    return amplitude, alpha, beta, 1.318


# The models that mrpfit computes itself, by name.
CORRECTED_MODELS: dict[str, Callable[[HaloProperties], Floats]] = {
    "Courtin": courtin,
    "Manera": manera,
    "Tinker10": tinker10,
    "Watson": watson,
    **{
        f"Bocquet{definition}{physics}": partial(bocquet, definition=definition, physics=physics)
        for definition, physics in _BOCQUET
    },
}
