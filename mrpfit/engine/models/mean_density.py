"""The MRP with its amplitude measured against the mean density of the universe (App. D.1).

The mass in all haloes is A H★² Γ(s) per unit volume, where s = (α + 2)/β. The fourth parameter
becomes Δ = ln(that mass / ρ₀), where ρ₀ is the mean density of matter. So

    ln A = Δ + ln ρ₀ − ln k,     k = H★² Γ(s).

The constraint that haloes hold all the matter is then a normal prior on Δ, or a fixed value of
zero. Δ keeps the name `ln_a`, and is turned back into ln A before any result is reported.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy  # Loads `special` only on first use, so importing this module stays quick.

from mrpfit.engine.models.model import Model, Redshifts
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Prior
from mrpfit.engine.numerics.arrays import LN10, Floats

# The lower bound on α. The mass in haloes diverges at α = −2.
STEEPEST_ALPHA = -1.9999


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalisedModel(Model):
    """The MRP with the parameters (log10 H★, α, β, Δ).

    `to_mrp` turns (..., 4) values of these into the MRP's own, which end in ln A.
    """

    to_mrp: Callable[[Floats], Floats]

    @property
    def to_reported(self) -> Callable[[Floats], Floats]:
        return self.to_mrp

    @property
    def reported_model(self) -> Model:
        return MRP_MODEL


def normalised_model(mean_density: float) -> NormalisedModel:
    """Return the model for a mean density ρ₀, which is a mass per volume in the working units."""
    to_mrp = partial(_to_mrp, mean_density)

    def ln_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        return MRP_MODEL.ln_density(to_mrp(thetas), log_mass, z)

    log_hs, alpha, beta, ln_a = MRP_MODEL.parameters
    bounded_alpha = replace(alpha, prior=Prior(STEEPEST_ALPHA, alpha.prior.high))
    # Heavier haloes hold more of the mass, so Δ rises when the function moves up in mass.
    delta = replace(ln_a, per_dex_of_mass=LN10)
    return NormalisedModel(
        name=MRP_MODEL.name,
        title=MRP_MODEL.title,
        parameters=(log_hs, bounded_alpha, beta, delta),
        ln_density=ln_density,
        derivatives=_derivatives,
        hints=MRP_MODEL.hints,
        derived=MRP_MODEL.derived,
        to_mrp=to_mrp,
    )


def _to_mrp(mean_density: float, thetas: Floats) -> Floats:
    """Return (..., 4) parameters with ln A in place of Δ."""
    log_hs, alpha, beta, delta = np.moveaxis(thetas, -1, 0)
    ln_k = 2 * LN10 * log_hs + scipy.special.gammaln((alpha + 2) / beta)
    ln_a = delta + math.log(mean_density) - ln_k
    return np.stack([log_hs, alpha, beta, ln_a], axis=-1)


def _derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
    """Return the (K, 4) gradient and (K, 4, 4) Hessian of ℓ = ln dn/dlog10 M, at K log masses.

    They are the MRP's, which do not depend on its amplitude, less those of ln k.
    """
    gradient, hessian = MRP_MODEL.derivatives(theta, log_mass, z)
    _, alpha, beta, _ = theta
    s = (alpha + 2) / beta
    digamma = scipy.special.digamma(s)
    trigamma = scipy.special.polygamma(1, s)

    ln_k_gradient = [2 * LN10, digamma / beta, -s * digamma / beta, 0]
    gradient -= ln_k_gradient

    # Only α and β give ln k second derivatives. These are β² times them.
    alpha_alpha = trigamma
    alpha_beta = -(digamma + s * trigamma)
    beta_beta = s * (digamma - alpha_beta)
    hessian[:, 1:3, 1:3] -= np.array([[alpha_alpha, alpha_beta], [alpha_beta, beta_beta]]) / beta**2
    return gradient, hessian
