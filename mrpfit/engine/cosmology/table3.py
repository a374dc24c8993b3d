"""The MRP's parameters as formulae in redshift, Ωm and σ8 (§5, Table 3), in h units."""

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# What the formulae were fitted for: 0 ≤ z ≤ 8, and within 3σ of Planck 2013.
FITTED_RANGES = {"z": (0.0, 8.0), "omega_m": (0.264, 0.366), "sigma_8": (0.793, 0.865)}
# The masses that they were fitted over, in dex about H_T.
FITTED_MASSES = (-3.0, 2.0)

_MEANS = np.array([12.214, -1.9097, 0.49961, -33.268])
_SPREADS = np.array([1.6385, 0.026906, 0.12913, 7.3593])


def table3(z: float, omega_m: float, sigma_8: float) -> Floats:
    """(log_hs, alpha, beta, ln_a) for haloes at 200 times the mean density."""
    om, s8 = omega_m, sigma_8
    log_hs = np.polyval(
        [
            -0.0029417,
            0.056010,
            -0.90369 + 0.11159 * s8 + 0.42444 * s8 * om,
            0.058562 + 1.4394 * s8 + 0.39111 * om,
        ],
        z,
    )
    alpha = 2.6172 * om + 2.06023 * s8 + 1.4791 * 2.2142**om * 0.534**z - 2.7098 - 0.1969 * z
    beta = 7.5217 * s8 * om - 0.18866 - 0.36891 * z
    beta -= 0.071716 * 0.0029092**z + 3.4453 * om * z * 0.71052**z
    # The paper prints the constant as −0.11541, which makes every density 34% too high.
    ln_a = np.polyval(
        [0.0029187, -0.055025, 1 - 0.24068 * s8 - 0.3362 * om, -0.15541 - 1.4657 * s8], z
    )
    return _MEANS + _SPREADS * np.array([log_hs, alpha, beta, ln_a])
