"""The MRP's parameters as formulae in redshift, Ωm and σ8 (Murray et al. 2018, §5, Table 3).

Each formula gives a standardised value, and the parameter is its mean plus its spread times that.
They are for haloes at 200 times the mean density, with masses in Msun/h and volumes in (Mpc/h)³.
"""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# What the formulae were fitted for: 0 ≤ z ≤ 8, and within 3σ of Planck 2013.
FITTED_RANGES = {"z": (0.0, 8.0), "omega_m": (0.264, 0.366), "sigma_8": (0.793, 0.865)}
# The least and greatest mass that they were fitted over, in dex from H_T. That is the mass whose
# logarithmic bin holds the most matter.
FITTED_MASSES = (-3.0, 2.0)

# Of log10 H★, α, β and ln A.
_MEANS = np.array([12.214, -1.9097, 0.49961, -33.268])
_SPREADS = np.array([1.6385, 0.026906, 0.12913, 7.3593])


def table3(z: float, omega_m: float, sigma_8: float) -> Floats:
    """Return the (4,) parameters log10 H★, α, β and ln A.

    Beyond `FITTED_RANGES` the formulae are extrapolated with no check, and β may be negative.

    Parameters
    ----------
    z : float
        The redshift of the haloes.
    omega_m, sigma_8 : float
        Today's Ωm and σ8, whatever `z` is.
    """
    formulae = (_standard_log_hs, _standard_alpha, _standard_beta, _standard_ln_a)
    return _MEANS + _SPREADS * np.array([formula(z, omega_m, sigma_8) for formula in formulae])


def _standard_log_hs(z: float, omega_m: float, sigma_8: float) -> float:
    """Return the standardised log10 H★, which is a cubic in z."""
    constant = 0.058562 + 1.4394 * sigma_8 + 0.39111 * omega_m
    linear = -0.90369 + 0.11159 * sigma_8 + 0.42444 * sigma_8 * omega_m
    return float(np.polyval([-0.0029417, 0.056010, linear, constant], z))


def _standard_alpha(z: float, omega_m: float, sigma_8: float) -> float:
    """Return the standardised α."""
    decaying = 1.4791 * 2.2142**omega_m * 0.534**z
    return 2.6172 * omega_m + 2.06023 * sigma_8 + decaying - 2.7098 - 0.1969 * z


def _standard_beta(z: float, omega_m: float, sigma_8: float) -> float:
    """Return the standardised β."""
    linear = 7.5217 * sigma_8 * omega_m - 0.18866 - 0.36891 * z
    decaying = 0.071716 * 0.0029092**z + 3.4453 * omega_m * z * 0.71052**z
    return linear - decaying


def _standard_ln_a(z: float, omega_m: float, sigma_8: float) -> float:
    """Return the standardised ln A, which is a cubic in z."""
    # The paper prints −0.11541 here, which makes every density 34% too high.
    constant = -0.15541 - 1.4657 * sigma_8
    linear = 1 - 0.24068 * sigma_8 - 0.3362 * omega_m
    return float(np.polyval([0.0029187, -0.055025, linear, constant], z))
