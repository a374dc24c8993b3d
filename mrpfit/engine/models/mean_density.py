"""The MRP with its amplitude measured against the mean density of the universe (App. D.1).

The fourth parameter becomes Δ = ln(mass in haloes / ρ₀), so that the constraint is a normal
prior on it, or a fixed value of zero.
"""

import math
from dataclasses import replace

import numpy as np
import scipy  # Loads `special` only on first use, which a fit of exact masses never makes.

from mrpfit.engine.models.model import Model, Redshifts
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Prior
from mrpfit.engine.numerics.arrays import LN10, Floats

# The mass in haloes diverges at α = −2.
STEEPEST_ALPHA = -1.9999


def normalised_model(mean_density: float) -> Model:
    def reported(thetas: Floats) -> Floats:
        log_hs, alpha, beta, delta = np.moveaxis(thetas, -1, 0)
        ln_k = 2 * LN10 * log_hs + scipy.special.gammaln((alpha + 2) / beta)
        return np.stack([log_hs, alpha, beta, delta + math.log(mean_density) - ln_k], axis=-1)

    def derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        gradient, hessian = MRP_MODEL.derivatives(theta, log_mass, z)
        _, alpha, beta, _ = theta
        s = (alpha + 2) / beta
        psi, trigamma = scipy.special.digamma(s), scipy.special.polygamma(1, s)
        gradient -= [2 * LN10, psi / beta, -s * psi / beta, 0]
        mixed = -(psi + s * trigamma)
        hessian[:, 1:3, 1:3] -= np.array([[trigamma, mixed], [mixed, s * (psi - mixed)]]) / beta**2
        return gradient, hessian

    log_hs, alpha, beta, ln_a = MRP_MODEL.parameters
    return replace(
        MRP_MODEL,
        parameters=(
            log_hs,
            replace(alpha, prior=Prior(STEEPEST_ALPHA, alpha.prior.high)),
            beta,
            ln_a,
        ),
        log_density=lambda thetas, *at: MRP_MODEL.log_density(reported(thetas), *at),
        derivatives=derivatives,
        shift=(1, 0, 0, LN10),
        restated=reported,
    )
