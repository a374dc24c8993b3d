"""The halo bias and the multiplicity function of Tinker et al. (2010).

Both take the peak height ν = δ_c/σ, where σ is the rms linear density on the scale of a halo's
mass, and the haloes' overdensity Δ in units of the mean density. The multiplicity f is the share of
all matter that lies in haloes, for each unit of ln ν. docs/theory.md says how it was checked.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.interpolate import make_interp_spline

from mrpfit.engine.numerics.arrays import Floats

# The linear density δ_c at which a sphere collapses.
DELTA_C = 1.686
# Each row holds Δ, and then α, β, γ, φ and η at z = 0. They are interpolated linearly in ln Δ.
_COEFFICIENTS = np.array(
    [
        [200, 0.368, 0.589, 0.864, -0.729, -0.243],
        [300, 0.363, 0.585, 0.922, -0.789, -0.261],
        [400, 0.385, 0.544, 0.987, -0.910, -0.261],
        [600, 0.389, 0.543, 1.09, -1.05, -0.273],
        [800, 0.393, 0.564, 1.20, -1.20, -0.278],
        [1200, 0.365, 0.623, 1.34, -1.26, -0.301],
        [1600, 0.379, 0.637, 1.50, -1.45, -0.301],
        [2400, 0.355, 0.673, 1.68, -1.50, -0.319],
        [3200, 0.327, 0.702, 1.81, -1.49, -0.336],
    ]
)
# The powers of 1 + z that multiply β, γ, φ and η, up to the redshift at which they stop changing.
_EVOLUTION = np.array([0.20, -0.01, -0.08, 0.27])
_LAST_REDSHIFT = 3.0
# The integral over all haloes ends at this ln ν.
_LN_HIGHEST_PEAK = 4.0


def bias(nu: Floats, overdensity: float) -> Floats:
    """Return the bias b = 1 − A ν^a/(ν^a + δ_c^a) + 0.183 ν^1.5 + C ν^2.4, in the shape of `nu`.

    A, a and C depend on y = log10 Δ. All the numbers are the coefficients of their fit.
    """
    y = math.log10(overdensity)
    damping = math.exp(-((4 / y) ** 4))
    a = 0.44 * y - 0.88
    big_a = 1 + 0.24 * y * damping
    big_c = 0.019 + 0.107 * y + 0.19 * damping
    return 1 - big_a * nu**a / (nu**a + DELTA_C**a) + 0.183 * nu**1.5 + big_c * nu**2.4


@dataclass(frozen=True)
class Multiplicity:
    """The function f = α [1 + (βν)^(−2φ)] ν^(2η + 1) exp(−γν²/2), at one redshift and Δ.

    The symbols are those of Tinker et al., and have nothing to do with the MRP's α and β.
    """

    alpha: float
    beta: float
    gamma: float
    phi: float
    eta: float

    @classmethod
    def at(cls, z: float, overdensity: float) -> "Multiplicity":
        """Return the function at a redshift, with the α that keeps matter unbiased.

        Their eq. 7 asks that ∫ b f d ln ν = 1. The tabulated α is taken to meet that at z = 0, and
        is rescaled so that the integral is the same at z. Version 3.5 of the package hmf holds
        ∫ f d ln ν fixed instead.
        """
        table = make_interp_spline(np.log(_COEFFICIENTS[:, 0]), _COEFFICIENTS[:, 1:], k=1)
        alpha, *shape_today = table(math.log(overdensity))
        shape_at_z = np.array(shape_today) * (1 + min(z, _LAST_REDSHIFT)) ** _EVOLUTION
        integral_today = cls(alpha, *shape_today)._bias_integral(overdensity)
        integral_at_z = cls(alpha, *shape_at_z)._bias_integral(overdensity)
        return cls(alpha * integral_today / integral_at_z, *shape_at_z)

    def __call__(self, ln_nu: Floats) -> Floats:
        """Return f. It takes ln ν because f still matters where ν itself underflows."""
        nu = np.exp(ln_nu)
        exponent = (2 * self.eta + 1) * ln_nu - self.gamma * nu**2 / 2
        return self.alpha * (1 + (self.beta * nu) ** (-2 * self.phi)) * np.exp(exponent)

    def _bias_integral(self, overdensity: float) -> float:
        """Return ∫ b f d ln ν over all haloes."""

        def integrand(ln_nu: Floats) -> Floats:
            return bias(np.exp(ln_nu), overdensity) * self(ln_nu)

        of_low_peaks, _ = quad(integrand, -math.inf, 0)
        of_high_peaks, _ = quad(integrand, 0, _LN_HIGHEST_PEAK)
        return of_low_peaks + of_high_peaks
