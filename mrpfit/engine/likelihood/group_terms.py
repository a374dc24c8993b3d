"""The likelihood of galaxy groups in a deep survey, or of a richness that is fitted with the model.

A group has an observed log10 mass m′, N members and a redshift z. Their density (Murray et al.
2018, §7.2, and "Galaxy groups" in docs/methods.md) and the likelihood are

    n(m′, N, z) = dV/dz ∫ φ(m) p(N | n̄(m, z)) Normal(m′; m, σ(N)) dm
    ln L = Σᵢ ln n(m′ᵢ, Nᵢ, zᵢ) − Λ,   up to a constant.

Here m is true log mass and φ = e^ℓ = dn/dlog10 M, in the working units (Msun/h and Mpc/h, or Msun
and Mpc). σ(N) is the mass error in dex. p is Poisson or negative binomial. Its mean n̄ comes from
the survey's *richness law*, which has Q parameters ψ. Λ is the expected number of groups that have
enough members and lie within the limits on m′. `group_nodes.py` works out the sum over groups, and
`group_counts.py` works out Λ.

The sum runs over *nodes*, which are weighted points that stand for the groups. It takes ℓ on the
even grid `GROUP_MASSES`. Λ needs only the coarser grid that the slice `COARSE` picks from that:
Λ = Σₖ Eₖ φ(mₖ), where the *exposure* Eₖ depends on ψ alone.

A survey that is taken at one redshift, and whose n̄ is known, is fitted by `catalog_terms.py`
instead: its quadrature is fixed, so it can follow the edges of stepwise bins and of rounded masses,
whereas the even grid here lets n̄ change with redshift and with ψ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.likelihood.group_counts import COARSE, GroupCounts
from mrpfit.engine.likelihood.group_nodes import GroupNodes
from mrpfit.engine.likelihood.terms import ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.observation.richness import GROUP_MASSES, GroupSurvey

_N_MASSES = len(GROUP_MASSES)


@dataclass(frozen=True)
class GroupTerm:
    """The likelihood of a catalogue of groups, as a `Term`.

    Its K + Q inputs are ℓ at the K `GROUP_MASSES`, and then ψ. B sets of them may be given at once.
    """

    nodes: GroupNodes

    @classmethod
    def of(cls, survey: GroupSurvey, cloud: JointCloud) -> "GroupTerm":
        """Return the term of a weighted cloud of observed log mass, ln distance and ln N."""
        return cls(GroupNodes.of(survey, cloud))

    @property
    def points(self) -> Floats:
        """The (K,) true log masses at which ℓ is needed."""
        return GROUP_MASSES

    def value(self, inputs: Floats) -> Floats:
        """Return the (B,) values of ln L, for (B, K + Q) inputs."""
        values = np.empty(len(inputs))
        for index, row in enumerate(inputs):
            ell, psi = np.split(row, [_N_MASSES])
            expected = self._counts.exposure(psi) @ np.exp(ell[COARSE])
            values[index] = self.nodes.value(row) - expected
        return values

    def gradient(self, inputs: Floats) -> Floats:
        """Return the (B, K) gradient in ℓ alone, for (B, K + Q) inputs."""
        gradients = []
        for row in inputs:
            ell, psi = np.split(row, [_N_MASSES])
            gradient = self.nodes.ell_gradient(row)
            gradient[COARSE] -= self._counts.exposure(psi) * np.exp(ell[COARSE])
            gradients.append(gradient)
        return np.array(gradients)

    def derivatives(self, inputs: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the (K + Q,) gradient in the inputs, and the (P, P) Hessian in the parameters θ.

        Each is that of Σ ln n less that of Λ. The (K + Q, P) `jacobian` holds J = ∂ℓ/∂θ above
        D = ∂ψ/∂θ. Through them, the Hessian of Λ is

            Jᵀ diag(∂Λ/∂ℓ) J + Jᵀ (∂²Λ/∂ℓ∂ψ) D + Dᵀ (∂²Λ/∂ψ∂ℓ) J + Dᵀ (∂²Λ/∂ψ²) D.

        The caller adds the part that comes from ∂²ℓ/∂θ².
        """
        ell, psi = np.split(inputs, [_N_MASSES])
        of_nodes = self.nodes.derivatives(inputs, jacobian)
        of_count = self._counts.derivatives(ell[COARSE], psi)

        ell_gradient = of_nodes.ell_gradient
        ell_gradient[COARSE] -= of_count.ell_gradient
        # `mixed` is ∂²Λ/∂ℓₖ∂ψ. Λ is linear in each e^ℓₖ, so its sum over k is ∂Λ/∂ψ.
        psi_gradient = of_nodes.richness_gradient - of_count.mixed.sum(axis=0)

        coarse_jacobian = jacobian[:_N_MASSES][COARSE]
        psi_jacobian = jacobian[_N_MASSES:]
        count_in_ell = weighted_gram(coarse_jacobian, of_count.ell_gradient)
        count_mixed = coarse_jacobian.T @ of_count.mixed @ psi_jacobian
        # The two parts `from_law_…` add up to ∂²Λ/∂ψ².
        psi_hessian = of_nodes.richness_hessian - of_count.from_law_gradient
        psi_hessian -= of_count.from_law_curvature

        # The Hessian of Σ ln n is the nodes' `covariance`, plus Dᵀ `richness_hessian` D.
        hessian = of_nodes.covariance - (count_in_ell + count_mixed + count_mixed.T)
        hessian += psi_jacobian.T @ psi_hessian @ psi_jacobian
        return np.concatenate([ell_gradient, psi_gradient]), hessian

    def as_matrix_term(self) -> Term:
        """Return the same likelihood with a fixed matrix R, if the richness law has no parameters.

        At node j, which stands for wⱼ groups, n = sⱼ (R φ)ⱼ. R is `rows`, and ln s is `ln_scales`.
        So ln L = Σ wⱼ ln (R φ)ⱼ − Λ + Σ wⱼ ln sⱼ, whose last sum is the term's constant.
        """
        nodes = self.nodes
        psi = nodes.survey.start  # empty, since Q = 0
        rows, ln_scales = nodes.density_rows(psi)
        exposure = np.zeros(_N_MASSES)
        exposure[COARSE] = self._counts.exposure(psi)
        # Nodes of like richness use like true masses, so this keeps the matrix's blocks narrow.
        by_richness = np.argsort(nodes.n_members[:, 0])
        return ScatteredTerm.of_one_class(
            GROUP_MASSES,
            BlockRows.of_dense(rows[by_richness]),
            nodes.weights[by_richness],
            exposure=exposure,
            n_halos=nodes.weights.sum(),
            constant=float(nodes.weights @ ln_scales),
        )

    @cached_property
    def _counts(self) -> GroupCounts:
        """What gives Λ, as one bin between the limits. No input changes it, so it is made once."""
        survey = self.nodes.survey
        return GroupCounts.between(survey, np.array([survey.log_mmin, survey.log_mmax]))


def group_counter(survey: GroupSurvey, edges: Floats) -> Callable[[LnDensity, Floats], Floats]:
    """Return a function that gives the expected counts between `edges` of observed log mass.

    That function takes ℓ as a function of log mass, and the (Q,) parameters ψ.
    """
    return GroupCounts.between(survey, edges).in_bins
