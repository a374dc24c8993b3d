"""The MRP with its amplitude measured against the mean density of the universe (App. D.1).

The fourth parameter becomes Δ = ln(mass in haloes / ρ₀), so that the constraint is a normal
prior on it, or a fixed value of zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy  # Loads `special` only on first use, which a fit of exact masses never makes.

from mrpfit.engine.models.model import Model, Redshifts
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Prior
from mrpfit.engine.numerics.arrays import LN10, Floats

# The mass in haloes diverges at α = −2.
STEEPEST_ALPHA = -1.9999


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalisedModel(Model):
    """`to_mrp` turns (..., 4) parameters that end in Δ into the MRP's own, which end in ln A."""

    to_mrp: Callable[[Floats], Floats]

    @property
    def restated(self) -> Callable[[Floats], Floats]:
        return self.to_mrp

    @property
    def as_stated(self) -> Model:
        return MRP_MODEL


def normalised_model(mean_density: float) -> NormalisedModel:
    """Return the model for a mean density ρ₀, in the working units."""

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
    return NormalisedModel(
        name=MRP_MODEL.name,
        title=MRP_MODEL.title,
        parameters=(
            log_hs,
            replace(alpha, prior=Prior(STEEPEST_ALPHA, alpha.prior.high)),
            beta,
            # Heavier haloes hold more of the mass.
            replace(ln_a, per_dex_of_mass=LN10),
        ),
        ln_density=lambda thetas, *at: MRP_MODEL.ln_density(reported(thetas), *at),
        derivatives=derivatives,
        hints=MRP_MODEL.hints,
        derived=MRP_MODEL.derived,
        to_mrp=reported,
    )
