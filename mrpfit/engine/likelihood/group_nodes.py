"""The sum over observed galaxy groups of ln n, which is the first part of their likelihood.

A group has an observed log10 mass m′, N members and a redshift z. The groups are condensed to J
*nodes*, of which node j stands for wⱼ groups. Its density (Murray et al. 2018, §7.2) is

    nⱼ = V ∫ φ(m) P(Nⱼ | n̄(m, zⱼ)) Normal(m′ⱼ; m, σ(Nⱼ)) dm = Σᵢ exp(tⱼᵢ),
    tⱼᵢ = ℓ(mⱼᵢ) + ln[V Δmⱼ Normal(m′ⱼ; mⱼᵢ, σⱼ)] + ln P(Nⱼ | n̄(mⱼᵢ, zⱼ)).

Here m is true log mass, ℓ = ln φ = ln dn/dlog10 M, and n̄ is the mean number of members, which the
survey's richness law gives from its Q parameters ψ. That law is the power law

    ln n̄ = ψ₁ + ψ₂ ln(M/1e14) + ψ₃ ln(z/0.1),   with M = 10^m,

or is *matched*: it comes from abundance matching, and its only parameter is any mass offset.
P(N | n̄) is Poisson, or negative binomial if ln n̄ has a `scatter`. σ(N) is the mass error in dex.

A *mass offset* δ is how far in dex the catalogue's log masses exceed the true ones. If there is
one, m includes it: ℓ arrives already shifted by δ, and a matched law is taken at m − δ.

Each node sums over at most W masses mⱼᵢ, which it takes from the grid `GROUP_MASSES` in steps of
Δmⱼ. V is the whole volume of the survey, so nⱼ is the number of groups of Nⱼ members per dex of m′
that it would hold if they all lay at zⱼ. The density per unit of z has dV/dz in place of V, which
only adds a constant to ln nⱼ.

The *inputs* of these sums are ℓ at the K masses of the grid, and then ψ. They depend on the P
parameters θ of the fit. A *thin* survey, or slice, has all its groups at its mean redshift. Masses
and lengths are in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import Tile, condense_joint
from mrpfit.engine.numerics.arrays import Floats, Integers, exp_or_zero, sums_by, weighted_gram
from mrpfit.engine.observation.residuals import NORMAL
from mrpfit.engine.observation.richness import (
    GROUP_MASSES,
    GROUP_STEP,
    GroupSurvey,
    MatchedRichness,
    PowerLawRichness,
)

_N_MASSES = len(GROUP_MASSES)
# Groups are condensed in tiles along observed log mass, ln distance and ln N. Along each axis a
# tile is at most `width` wide, and has `order` nodes.
_TILES = (Tile(width=0.6, order=6), Tile(width=0.8, order=4), Tile(width=0.7, order=4))
# A thin slice has no depth to span, so it can afford as many nodes in ln N as a plain catalogue.
_THIN_TILES = (Tile(width=0.6, order=6), Tile(width=0.8, order=4), Tile(width=0.7, order=6))
# A node's true masses reach this many σ on either side of its observed mass.
_REACH_IN_SIGMAS = 7
# The width of P(N | n̄(m)) against m is taken as this many dex times the spread of ln N.
_DEX_PER_LN_MEMBERS = 0.3
# The widest step in dex, under a richness law from abundance matching.
_WIDEST_MATCHED_STEP = 0.03
# The dℓ/dm, per dex, that is assumed in choosing the masses to sum over.
_TYPICAL_SLOPE = -2.0
# A term this far below the largest, in ln, adds nothing to the sum.
_NEGLIGIBLE = 25
# The room that is left, in dex, for a fitted mass offset to move the richness law.
_OFFSET_ROOM = 0.6


class NodeDerivatives(NamedTuple):
    """The derivatives of Σ wⱼ ln nⱼ. `GroupNodes.derivatives` gives their equations.

    Attributes
    ----------
    ell_gradient : (K,) array
    richness_gradient : (Q,) array
    covariance : (P, P) array
        The part of the Hessian in θ that comes from the first derivatives of the tⱼᵢ.
    richness_hessian : (Q, Q) array
        The part that comes from their second derivatives, which are in ψ alone.
    """

    ell_gradient: Floats
    richness_gradient: Floats
    covariance: Floats
    richness_hessian: Floats


@dataclass(frozen=True)
class GroupNodes:
    """The nodes of a catalogue of groups, each with its quadrature over true mass.

    Attributes
    ----------
    survey : GroupSurvey
    weights : (J,) array
        wⱼ. Some may be negative.
    n_members, redshifts : (J, 1) arrays
        Nⱼ, which need not be whole, and zⱼ.
    columns : (J, W) array
        The index of each mⱼᵢ in `GROUP_MASSES`. A node that needs fewer than W is padded with the
        index at which its range of masses ends.
    ln_kernel : (J, W) array
        ln[V Δmⱼ Normal(m′ⱼ; mⱼᵢ, σⱼ)]. It is −inf for the padding.
    """

    survey: GroupSurvey
    weights: Floats
    n_members: Floats
    redshifts: Floats
    columns: Integers
    ln_kernel: Floats

    @classmethod
    def of(cls, survey: GroupSurvey, cloud: JointCloud) -> "GroupNodes":
        """Return the nodes for weighted points in observed log mass, ln distance and ln N."""
        nodes = condense_joint(cloud, _THIN_TILES if survey.thin else _TILES)
        observed = nodes.log_mass[:, None]
        # What sets a group's error is ln N, so that is its `error_proxy`.
        n_members = np.exp(nodes.error_proxy[:, None])
        if survey.thin:
            z = np.full_like(n_members, survey.z)
        else:
            z = survey.cone.redshift_at(np.exp(nodes.ln_distance[:, None]))

        sigmas = survey.mass_errors(n_members)
        strides = _strides(survey, n_members, sigmas)
        first, last = _true_mass_window(survey, observed, sigmas, n_members, z)
        most_columns = ((last - first) // strides).max() + 1
        unclipped = first + strides * np.arange(most_columns)
        columns = np.minimum(unclipped, last)

        ln_kernel = NORMAL.ln_pdf((observed - GROUP_MASSES[columns]) / sigmas)
        ln_kernel += np.log(strides * GROUP_STEP / sigmas * survey.cone.volumes.sum())
        ln_kernel[unclipped > last] = -np.inf
        return cls(survey, nodes.weights, n_members, z, columns, ln_kernel)

    def value(self, inputs: Floats) -> float:
        """Return Σ wⱼ ln nⱼ, for (K + Q,) inputs."""
        ln_terms = self._ln_terms(inputs)
        peaks = ln_terms.max(axis=1)
        ln_densities = peaks + np.log(exp_or_zero(ln_terms - peaks[:, None]).sum(axis=1))
        return self.weights @ ln_densities

    def ell_gradient(self, inputs: Floats) -> Floats:
        """Return the (K,) gradient of Σ wⱼ ln nⱼ in ℓ: the number of groups at each true mass."""
        return self._summed_on_grid(self._shares(inputs))

    def derivatives(self, inputs: Floats, jacobian: Floats) -> NodeDerivatives:
        """Return the derivatives of Σ wⱼ ln nⱼ, for (K + Q,) inputs with a (K + Q, P) Jacobian.

        Let sⱼᵢ = wⱼ exp(tⱼᵢ)/nⱼ be the share of node j at each true mass. Let a and b be the first
        and second derivatives of ln P(N | n̄) in ln n̄, and g and h be those of ln n̄ in ψ. Then the
        gradient of t in θ is u = ∂ℓ/∂θ + a g ∂ψ/∂θ, its mean over a node is ūⱼ = Σᵢ s u / wⱼ, and

            ell_gradient      = Σ s, over the terms at each mass of the grid
            richness_gradient = Σ s a g
            covariance        = Σ s u uᵀ − Σⱼ wⱼ ūⱼ ūⱼᵀ
            richness_hessian  = Σ s (b g gᵀ + a h).
        """
        law = self.survey.law
        psi = inputs[_N_MASSES:]
        shares = self._shares(inputs)
        masses = GROUP_MASSES[self.columns]
        # These are g and h. A law that is linear in ψ gives None for h.
        law_gradient, law_curvature = law.parameter_derivatives(psi, masses, self.redshifts)
        ln_mean = law.ln_mean_richness(psi, masses, self.redshifts)
        chance_slope, chance_curvature = self.survey.members.scores(self.n_members, ln_mean)
        # These are a and b. Far from a group's mass they are huge, and its share is zero.
        chance_slope = np.where(shares == 0, 0.0, chance_slope)
        chance_curvature = np.where(shares == 0, 0.0, chance_curvature)

        through_richness = (chance_slope[..., None] * law_gradient) @ jacobian[_N_MASSES:]
        covariance = self._covariance(jacobian[self.columns] + through_richness, shares)

        richness_gradient = np.einsum("jw,jwq->q", shares * chance_slope, law_gradient)
        richness_hessian = weighted_gram(
            law_gradient.reshape(shares.size, -1), (shares * chance_curvature).ravel()
        )
        if law_curvature is not None:
            # A matched law has only one parameter, so its Hessian is a single number.
            richness_hessian += (shares * chance_slope * law_curvature).sum()
        return NodeDerivatives(
            self._summed_on_grid(shares), richness_gradient, covariance, richness_hessian
        )

    def density_rows(self, psi: Floats) -> tuple[Floats, Floats]:
        """Return (J, K) rows and (J,) ln scales, for which nⱼ = scaleⱼ Σₖ rowⱼₖ φₖ at this ψ."""
        ln_terms = self._ln_terms(np.concatenate([np.zeros(_N_MASSES), psi]))
        peaks = ln_terms.max(axis=1, keepdims=True)
        rows = np.zeros((len(ln_terms), _N_MASSES))
        node_numbers = np.arange(len(rows))[:, None]
        np.add.at(rows, (node_numbers, self.columns), exp_or_zero(ln_terms - peaks))
        return rows, peaks[:, 0]

    def _ln_terms(self, inputs: Floats) -> Floats:
        """Return the (J, W) values of tⱼᵢ."""
        law = self.survey.law
        psi = inputs[_N_MASSES:]
        if isinstance(law, PowerLawRichness):
            ln_mean = self._power_law_gradient @ psi
        else:
            ln_mean = law.ln_mean_richness(psi, GROUP_MASSES[self.columns], self.redshifts)
        ln_chance = self.survey.members.ln_probability(self.n_members, ln_mean)
        return inputs[self.columns] + self.ln_kernel + ln_chance

    @cached_property
    def _power_law_gradient(self) -> Floats:
        """The (J, W, Q) values of ∂ln n̄/∂ψ. A power law is linear in ψ, so they are found once."""
        masses = GROUP_MASSES[self.columns]
        # `start` is the ψ at which a fit begins. Any other would give the same.
        gradient, _ = self.survey.law.parameter_derivatives(
            self.survey.start, masses, self.redshifts
        )
        return gradient

    def _shares(self, inputs: Floats) -> Floats:
        """Return the (J, W) values of sⱼᵢ: each node's weight, spread over its true masses."""
        ln_terms = self._ln_terms(inputs)
        terms = exp_or_zero(ln_terms - ln_terms.max(axis=1, keepdims=True))
        return terms * (self.weights / terms.sum(axis=1))[:, None]

    def _summed_on_grid(self, shares: Floats) -> Floats:
        """Return the (K,) sums of (J, W) shares at each mass of the grid."""
        return sums_by(self.columns.ravel(), shares.ravel(), _N_MASSES)

    def _covariance(self, term_gradients: Floats, shares: Floats) -> Floats:
        """Return Σ s u uᵀ − Σⱼ wⱼ ūⱼ ūⱼᵀ, for the (J, W, P) gradients u and the shares s."""
        divisors = np.where(self.weights == 0, 1, self.weights)
        node_means = np.einsum("jw,jwp->jp", shares, term_gradients) / divisors[:, None]
        mean_squares = weighted_gram(term_gradients.reshape(shares.size, -1), shares.ravel())
        return mean_squares - weighted_gram(node_means, self.weights)


def _strides(survey: GroupSurvey, n_members: Floats, sigmas: Floats) -> Integers:
    """Return each node's step Δm, as a number of steps of the grid.

    Equal steps sum a bell curve almost exactly if they are no wider than it. The integrand has two
    bell curves: that of the mass error, and that of P(N | n̄(m)).
    """
    ln_members_spread = np.sqrt(1 / n_members + survey.members.scatter**2)
    widths = np.minimum(sigmas, _DEX_PER_LN_MEMBERS * ln_members_spread)
    if isinstance(survey.law, MatchedRichness):
        widths = np.minimum(widths, _WIDEST_MATCHED_STEP)
    return np.maximum(widths / GROUP_STEP, 1).astype(int)


class _Window(NamedTuple):
    """For each node, the first and the last index into `GROUP_MASSES`, as (J, 1) arrays."""

    first: Integers
    last: Integers


def _true_mass_window(
    survey: GroupSurvey, observed: Floats, sigmas: Floats, n_members: Floats, z: Floats
) -> _Window:
    """Return the part of the grid over which each node is summed.

    Parameters
    ----------
    observed, sigmas, n_members, z : (J, 1) arrays
        The nodes' m′ⱼ, σⱼ in dex, Nⱼ and zⱼ.
    """
    first = np.searchsorted(GROUP_MASSES, observed - _REACH_IN_SIGMAS * sigmas)
    last = np.searchsorted(GROUP_MASSES, observed + _REACH_IN_SIGMAS * sigmas)
    if isinstance(survey.law, MatchedRichness):
        allowed = _window_of_richness(survey, n_members, z)
        first = np.clip(first, allowed.first, allowed.last)
        last = np.clip(last, allowed.first, allowed.last)
    last = np.minimum(last, _N_MASSES - 1)
    return _Window(np.minimum(first, last), last)


def _window_of_richness(survey: GroupSurvey, n_members: Floats, z: Floats) -> _Window:
    """Return the true masses that a matched richness law allows. They may end beyond the grid.

    A group of N members has a true mass whose mean richness is near N, so the rest of the grid can
    be skipped. The law is taken at `survey.start`, the ψ at which a fit begins. The window ends one
    step past the last mass that matters.
    """
    ln_mean = survey.law.ln_mean_richness(survey.start, GROUP_MASSES, z)
    ln_weights = survey.members.ln_probability(n_members, ln_mean) + _TYPICAL_SLOPE * GROUP_MASSES
    matters = ln_weights > ln_weights.max(axis=1, keepdims=True) - _NEGLIGIBLE
    first = matters.argmax(axis=1)
    past_last = _N_MASSES - matters[:, ::-1].argmax(axis=1)

    # A fitted mass offset moves the richness law along the grid.
    room = round(_OFFSET_ROOM / GROUP_STEP) if survey.law.parameters else 0
    return _Window(np.maximum(first - room, 0)[:, None], past_last[:, None] + room)
