"""Closed forms for exact masses in a volume V₀ (M/pivot)^κ (Murray et al. 2018, App. D.3.3).

The MRP is dn/dM = A β (M/H★)^α exp(−(M/H★)^β). The haloes of such a sample follow one of slope
α + κ, which is called the *seen* MRP. Its A includes the volume at H★. In its parameters, with
x = (M/H★)^β and z = (α + 1)/β, the expected number is

    dN = A H★ x^(z−1) e^−x dx.

So the expected sum of x^p (ln x)^n over the sample is A H★ times the nth derivative in z of
Γ(z + p, x), taken between the limits. The count, the mean ln L and its Hessian are all made of such
sums. Masses and volumes are in the working units, and log masses are log10.
"""

import math
from dataclasses import dataclass, replace

import mpmath
import numpy as np

from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.numerics.arrays import LN10, Floats

# Beyond this x, Γ(z, x) and its derivatives are taken as zero.
_GREATEST_X = 200


@dataclass(frozen=True)
class PowerLawSample:
    """The haloes between two limits on log mass, in the volume V₀ (M/pivot)^κ.

    `volume` is V₀, `kappa` is κ, and `log_pivot` is log10 of the pivot.
    """

    volume: float
    kappa: float
    log_pivot: float
    log_mmin: float
    log_mmax: float = math.inf

    def seen(self, model: MRP) -> MRP:
        """Return the MRP that is the model times the volume, and so gives the sample's counts."""
        ln_volume_factor_at_hs = self.kappa * LN10 * (model.log_hs - self.log_pivot)
        ln_a = model.ln_a + math.log(self.volume) + ln_volume_factor_at_hs
        return replace(model, alpha=model.alpha + self.kappa, ln_a=ln_a)

    def count(self, model: MRP) -> float:
        """Return the expected number of haloes, Λ."""
        return self._expected_sum(self.seen(model), power=0, ln_power=0)

    def mean_ln_likelihood(self, model: MRP, truth: MRP) -> float:
        """Return the mean of ln L = Σ ln(dN/dlog10 M) − Λ for `model`, over samples from `truth`.

        Let x and β₀ be those of the truth, and ρ be its H★ over the model's. In the parameters of
        the seen model, each halo adds

            ln(A H★ β ln 10) + (α + 1) ln ρ + (α + 1) ln x / β₀ − ρ^β x^(β/β₀).
        """
        fitted = self.seen(model)
        drawn = self.seen(truth)
        ln_rho = LN10 * (truth.log_hs - model.log_hs)
        ln_amplitude = fitted.ln_a + LN10 * fitted.log_hs + math.log(LN10 * fitted.beta)
        per_halo = ln_amplitude + (fitted.alpha + 1) * ln_rho

        n_halos = self._expected_sum(drawn, power=0, ln_power=0)
        sum_of_ln_x = self._expected_sum(drawn, power=0, ln_power=1)
        sum_of_powers = self._expected_sum(drawn, power=fitted.beta / truth.beta, ln_power=0)
        return (
            per_halo * n_halos
            + (fitted.alpha + 1) / truth.beta * sum_of_ln_x
            - math.exp(fitted.beta * ln_rho) * sum_of_powers
            - self.count(model)
        )

    def hessian(self, truth: MRP) -> Floats:
        """Return the (4, 4) Hessian of the mean ln L at the truth, in log_hs, alpha, beta and ln_a.

        It is minus the expected sum of s sᵀ over the haloes. A halo's *score* s is the gradient of
        its ln(dN/dlog10 M):

            s = (ln 10 · (β x − α),   ln x / β,   (1 − x ln x) / β,   1).

        Here α is the truth's own and not the seen one, since the volume does not depend on H★.
        """
        beta = truth.beta
        # Each score is a sum of the terms 1, x, ln x and x ln x, with these coefficients.
        coefficients = np.array(
            [
                [-LN10 * truth.alpha, LN10 * beta, 0, 0],
                [0, 0, 1 / beta, 0],
                [1 / beta, 0, 0, -1 / beta],
                [1, 0, 0, 0],
            ]
        )
        powers = np.array([0, 1, 0, 1])
        ln_powers = np.array([0, 0, 1, 1])

        seen = self.seen(truth)
        # A product of two terms has x and ln x each to a power of 0, 1 or 2.
        sums = np.empty((3, 3))
        for power, ln_power in np.ndindex(sums.shape):
            sums[power, ln_power] = self._expected_sum(seen, power, ln_power)
        sums_of_products = sums[np.add.outer(powers, powers), np.add.outer(ln_powers, ln_powers)]
        return -coefficients @ sums_of_products @ coefficients.T

    def _expected_sum(self, seen: MRP, power: float, ln_power: int) -> float:
        """Return the expected sum of x^power (ln x)^ln_power over the sample of a seen MRP."""
        z = (seen.alpha + 1) / seen.beta + power
        ln_x_min = LN10 * seen.beta * (self.log_mmin - seen.log_hs)
        ln_x_max = LN10 * seen.beta * (self.log_mmax - seen.log_hs)
        above_min = _gamma_derivative(z, ln_x_min, ln_power)
        above_max = _gamma_derivative(z, ln_x_max, ln_power)
        return float(mpmath.exp(seen.ln_a + LN10 * seen.log_hs) * (above_min - above_max))


def _gamma_derivative(z: float, ln_x: float, order: int) -> mpmath.mpf:
    """Return ∂ⁿΓ(z, x)/∂zⁿ, where n is the `order`, up to 2.

    It is (ln x)ⁿ Γ(z, x) + x Σₖ n!/(n − k)! (ln x)ⁿ⁻ᵏ Tₖ, for k from 1 to n. Tₖ is Meijer's G
    function of x, with k + 1 zeros as its upper parameters, and z − 1 and k + 1 times −1 as its
    lower ones.
    """
    if ln_x > math.log(_GREATEST_X):
        return mpmath.mpf(0)
    if ln_x == -math.inf:
        return mpmath.diff(mpmath.gamma, z, order)
    x = mpmath.exp(ln_x)
    total = ln_x**order * mpmath.gammainc(z, x)
    for k in range(1, order + 1):
        upper_parameters = [0] * (k + 1)
        lower_parameters = [z - 1] + [-1] * (k + 1)
        meijer_g = mpmath.meijerg([[], upper_parameters], [lower_parameters, []], x)
        total += math.perm(order, k) * ln_x ** (order - k) * x * meijer_g
    return total
