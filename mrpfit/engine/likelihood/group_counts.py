"""The expected number of galaxy groups in bins of observed mass (Murray et al. 2018, §7.2).

Let m be true log10 mass, φ = e^ℓ = dn/dlog10 M, and n̄(m, z) the mean number of members, which the
survey's richness law gives from its Q parameters ψ. A group's mass error depends on its number of
members N. So groups are put in C *classes* of one error σ_c, and class c starts at N_c members. Let
B_c(m) be the chance that an error of σ_c puts the observed mass in a given bin. The bin's count is

    Λ = Σ_c ∫∫ φ(m) [P(N ≥ N_c) − P(N ≥ N_c₊₁)] B_c(m) dm dV
      = Σ_c Σ_z Σₖ V_z φ(mₖ) P(N ≥ N_c | n̄(mₖ, z)) A_cₖ,   A_cₖ = [B_c(mₖ) − B_c₋₁(mₖ)] Δm.

The second line is the first summed by parts, with B = 0 before the first class. V_z is the volume
that each of a few redshifts stands for, in the working units. The integrand is smooth, so the mₖ
are the *coarse grid*: every fourth of `GROUP_MASSES`, with the step Δm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, weighted_gram
from mrpfit.engine.observation.richness import GROUP_MASSES, GROUP_STEP, GroupSurvey

# This picks the coarse grid from `GROUP_MASSES`.
COARSE = slice(None, None, 4)
_COARSE_MASSES = GROUP_MASSES[COARSE]
_COARSE_STEP = COARSE.step * GROUP_STEP
# The least error in dex. The edge of a bin cannot be sharper than the grid that it is summed on.
_LEAST_ERROR = 0.6 * _COARSE_STEP
# A class is left out unless some A_cₖ is larger than this, in dex.
_NEGLIGIBLE = 1e-12


class CountDerivatives(NamedTuple):
    """The derivatives of Λ. `GroupCounts.derivatives` gives their equations.

    Attributes
    ----------
    ell_gradient : (n_coarse,) array
        ∂Λ/∂ℓₖ. It is also ∂²Λ/∂ℓₖ², and the rest of the Hessian in ℓ is zero.
    mixed : (n_coarse, Q) array
        ∂²Λ/∂ℓₖ∂ψ. Its sum over k is ∂Λ/∂ψ.
    from_law_gradient : (Q, Q) array
        The part of ∂²Λ/∂ψ² that comes from the first derivatives of ln n̄ in ψ.
    from_law_curvature : float
        The rest of ∂²Λ/∂ψ². It is one number, since only a law with Q = 1 has a second derivative.
    """

    ell_gradient: Floats
    mixed: Floats
    from_law_gradient: Floats
    from_law_curvature: float


@dataclass(frozen=True)
class GroupCounts:
    """The parts of Λ that depend on neither the mass function nor the richness law.

    Attributes
    ----------
    survey : GroupSurvey
    least_members : (C,) array
        N_c.
    acceptance : (C, n_bins, n_coarse) array
        A_cₖ for each bin, in dex.
    """

    survey: GroupSurvey
    least_members: Floats
    acceptance: Floats

    @classmethod
    def between(cls, survey: GroupSurvey, edges: Floats) -> "GroupCounts":
        """Return N_c and A_cₖ for the bins between these `edges` of observed log mass."""
        least_members, sigmas = survey.members.classes
        errors = np.maximum(sigmas, _LEAST_ERROR)[:, None, None]
        below_edges = special.ndtr((edges[:, None] - _COARSE_MASSES) / errors)
        in_bins = np.diff(below_edges, axis=1)
        acceptance = np.diff(in_bins, axis=0, prepend=0) * _COARSE_STEP
        matters = np.abs(acceptance).max(axis=(1, 2)) > _NEGLIGIBLE
        return cls(survey, least_members[matters], acceptance[matters])

    def in_bins(self, ln_density: LnDensity, psi: Floats) -> Floats:
        """Return the (n_bins,) values of Λ, for ℓ as a function of log mass and a (Q,) ψ."""
        groups_per_dex = self._volumes(psi) * exp_or_zero(ln_density(_COARSE_MASSES))
        return np.einsum("cbk,ck->b", self.acceptance, groups_per_dex)

    def exposure(self, psi: Floats) -> Floats:
        """Return the (n_coarse,) weights wₖ for which the first bin has Λ = Σₖ wₖ φ(mₖ)."""
        return (self._volumes(psi) * self.acceptance[:, 0]).sum(axis=0)

    def derivatives(self, coarse_ell: Floats, psi: Floats) -> CountDerivatives:
        """Return the derivatives of Λ if there is one bin, for ℓ on the coarse grid.

        Let P(n) be the chance of exactly n members. The derivative of P(N ≥ n) in ln n̄ is n P(n),
        and that of ln P(n) is called a(n). So the first and second derivatives of Λ in the ln n̄ at
        one redshift and mass are

            R = Σ_c N_c P(N_c) A_cₖ V_z φₖ,   S = Σ_c N_c P(N_c) a(N_c) A_cₖ V_z φₖ.

        With g and h the first and second derivatives of ln n̄ in ψ,

            mixed = Σ_z R g,   from_law_gradient = Σ_zₖ S g gᵀ,   from_law_curvature = Σ_zₖ R h.
        """
        law = self.survey.law
        members = self.survey.members
        z, volumes = self.survey.depth_rule
        density = np.exp(coarse_ell)
        ln_mean = law.ln_mean_richness(psi, _COARSE_MASSES, z[:, None])
        # These are g and h. The second is None if ln n̄ is linear in ψ.
        law_gradient, law_curvature = law.parameter_derivatives(psi, _COARSE_MASSES, z[:, None])

        # The axes of these arrays are class, redshift and mass. The one bin broadcasts as redshift.
        least = self.least_members[:, None, None]
        tail_slopes = least * exp_or_zero(members.ln_probability(least, ln_mean))  # N_c P(N_c)
        class_slopes = tail_slopes * self.acceptance * volumes[:, None] * density
        chance_slopes, _ = members.scores(least, ln_mean)  # a(N_c)

        slope = class_slopes.sum(axis=0)  # R
        curvature = (class_slopes * chance_slopes).sum(axis=0)  # S
        return CountDerivatives(
            ell_gradient=self.exposure(psi) * density,
            mixed=np.einsum("zk,zkq->kq", slope, law_gradient),
            from_law_gradient=weighted_gram(
                law_gradient.reshape(curvature.size, -1), curvature.ravel()
            ),
            from_law_curvature=0.0 if law_curvature is None else (slope * law_curvature).sum(),
        )

    def _volumes(self, psi: Floats) -> Floats:
        """Return the (C, n_coarse) values of Σ_z V_z P(N ≥ N_c | n̄(mₖ, z))."""
        z, volumes = self.survey.depth_rule
        ln_mean = self.survey.law.ln_mean_richness(psi, _COARSE_MASSES, z[:, None])
        return volumes @ self.survey.members.at_least(self.least_members[:, None, None], ln_mean)
