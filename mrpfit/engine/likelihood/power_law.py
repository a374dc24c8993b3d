"""The closed forms for exact masses in a volume V₀ (M/pivot)^κ (App. D.3.3).

Such a sample follows an MRP of slope α + κ, so each integral is Γ(z, x) or a derivative in z.
"""

import math
from dataclasses import astuple, dataclass, replace

import mpmath
import numpy as np

from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.numerics.arrays import LN10, Floats


@dataclass(frozen=True)
class PowerLawSample:
    volume: float
    kappa: float
    log_pivot: float
    log_mmin: float
    log_mmax: float = math.inf

    def seen(self, model: MRP) -> MRP:
        """The MRP that gives the sample's counts."""
        tilt = self.kappa * LN10 * (model.log_hs - self.log_pivot)
        return replace(
            model, alpha=model.alpha + self.kappa, ln_a=model.ln_a + math.log(self.volume) + tilt
        )

    def count(self, model: MRP) -> float:
        return self._moment(self.seen(model), 0, 0)

    def log_likelihood(self, model: MRP, truth: MRP) -> float:
        """The mean ln L of `model`, over samples drawn from `truth`."""
        log_hs, alpha, beta, ln_a = astuple(self.seen(model))
        drawn, ln_ratio = self.seen(truth), LN10 * (truth.log_hs - model.log_hs)
        level = ln_a + LN10 * log_hs + math.log(LN10 * beta) + (alpha + 1) * ln_ratio
        return (
            level * self._moment(drawn, 0, 0)
            + (alpha + 1) / truth.beta * self._moment(drawn, 0, 1)
            - math.exp(beta * ln_ratio) * self._moment(drawn, beta / truth.beta, 0)
            - self.count(model)
        )

    def hessian(self, truth: MRP) -> Floats:
        """Its Hessian at the truth: minus the summed outer product of the scores."""
        seen, beta = self.seen(truth), truth.beta
        moments = np.array([[self._moment(seen, a, b) for b in range(3)] for a in range(3)])
        # Each score is a sum over the terms 1, x, ln x and x ln x.
        powers, logs = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])
        scores = np.array(
            [
                [-LN10 * truth.alpha, LN10 * beta, 0, 0],
                [0, 0, 1 / beta, 0],
                [1 / beta, 0, 0, -1 / beta],
                [1, 0, 0, 0],
            ]
        )
        products = moments[np.add.outer(powers, powers), np.add.outer(logs, logs)]
        return -scores @ products @ scores.T

    def _moment(self, seen: MRP, power: float, logs: int) -> float:
        """The sum of x^power · ln^logs x over the sample."""
        z = (seen.alpha + 1) / seen.beta + power
        low, high = (
            _gamma_derivative(z, LN10 * seen.beta * (limit - seen.log_hs), logs)
            for limit in (self.log_mmin, self.log_mmax)
        )
        return float(mpmath.exp(seen.ln_a + LN10 * seen.log_hs) * (low - high))


def _gamma_derivative(z: float, ln_x: float, order: int) -> mpmath.mpf:
    """∂ⁿΓ(z, x)/∂zⁿ for n ≤ 2, through Meijer's G."""
    if ln_x > math.log(200):
        return mpmath.mpf(0)
    if ln_x == -math.inf:
        return mpmath.diff(mpmath.gamma, z, order)
    x = mpmath.exp(ln_x)
    total = ln_x**order * mpmath.gammainc(z, x)
    for n in range(1, order + 1):
        meijer = mpmath.meijerg([[], [0] * (n + 1)], [[z - 1] + [-1] * (n + 1), []], x)
        total += math.perm(order, n) * ln_x ** (order - n) * x * meijer
    return total
