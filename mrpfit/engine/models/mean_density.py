"""The MRP with its amplitude measured against the mean density of the universe (App. D.1).

The fourth parameter becomes Δ = ln(mass in haloes / ρ₀), so that the constraint is a normal
prior on it, or a fixed value of zero.
"""

import math
from dataclasses import replace

import numpy as np
import scipy  # Loads `special` only on first use, which a fit of exact masses never makes.

from mrpfit.engine.models.model import MRP_FORM, Form
from mrpfit.engine.numerics.arrays import LN10, Floats

# The mass in haloes diverges at α = −2.
STEEPEST_ALPHA = -1.9999


def normalised_form(mean_density: float) -> Form:
    def reported(thetas: Floats) -> Floats:
        log_hs, alpha, beta, delta = np.moveaxis(thetas, -1, 0)
        ln_k = 2 * LN10 * log_hs + scipy.special.gammaln((alpha + 2) / beta)
        return np.stack([log_hs, alpha, beta, delta + math.log(mean_density) - ln_k], axis=-1)

    def derivatives(theta: Floats, log_mass: Floats) -> tuple[Floats, Floats]:
        gradient, hessian = MRP_FORM.derivatives(theta, log_mass)
        beta = theta[2]
        z = (theta[1] + 2) / beta
        psi, trigamma = scipy.special.digamma(z), scipy.special.polygamma(1, z)
        gradient -= [2 * LN10, psi / beta, -z * psi / beta, 0]
        mixed = -(psi + z * trigamma)
        hessian[:, 1:3, 1:3] -= np.array([[trigamma, mixed], [mixed, z * (psi - mixed)]]) / beta**2
        return gradient, hessian

    log_hs, alpha, beta, ln_a = MRP_FORM.parameters
    return replace(
        MRP_FORM,
        parameters=(log_hs, replace(alpha, bounds=(STEEPEST_ALPHA, alpha.bounds[1])), beta, ln_a),
        log_density=lambda thetas, log_mass: MRP_FORM.log_density(reported(thetas), log_mass),
        derivatives=derivatives,
        shift=(1, 0, 0, LN10),
        restated=(MRP_FORM, reported),
    )
