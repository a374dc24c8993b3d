"""The likelihood of galaxy groups in a deep survey, or of a richness that is fitted with the model.

A group has an observed log10 mass m′, N members and a redshift z. Their density (Murray et al.
2018, §7.2, and "Galaxy groups" in docs/methods.md) and the likelihood are

    n(m′, N, z) = dV/dz ∫ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)) dm
    ln L = Σᵢ ln n(m′ᵢ, Nᵢ, zᵢ) − Λ,   up to a constant.

Here m is true log mass and φ = e^ℓ = dn/dlog10 M, in the working units (Msun/h and Mpc/h, or Msun
and Mpc). P is Poisson or negative binomial. Its mean n̄ comes from the survey's *richness law*,
which has Q parameters ψ. Λ is the expected number of groups that have enough members and lie within
the limits on m′. `group_nodes.py` works out the sum over groups, and `group_counts.py` works out Λ.

A thin slice of known richness is fitted by `catalog_terms.py` instead: its quadrature is fixed, so
it can follow the edges of stepwise bins and of rounded masses, whereas the even grid here lets n̄
change with redshift and with ψ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.likelihood.group_counts import COARSE, GroupCounts
from mrpfit.engine.likelihood.group_nodes import GroupNodes
from mrpfit.engine.likelihood.terms import ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.residuals import NORMAL
from mrpfit.engine.observation.richness import GROUP_MASSES, GROUP_STEP, GroupSurvey

_N_MASSES = len(GROUP_MASSES)

# Expected groups are summed over this many whole values of N. Beyond those they are integrated
# over ln N, up to the most members, in panels of this width and order.
_N_WHOLE_RICHNESSES = 24
_MOST_MEMBERS = 2e4
_RICHNESS_PANEL = 0.5
_RICHNESS_ORDER = 4
# Their observed masses reach this many σ beyond the true ones.
_REACH_IN_SIGMAS = 6
# A panel of observed mass spans this many σ and this many dex more, and has this order.
_PANEL_IN_SIGMAS = 4
_LEAST_PANEL = 0.1
_OBSERVED_ORDER = 8
# A true mass is left out if it has less than this share of the groups of one N.
_LEAST_SHARE_OF_RICHNESS = 1e-10
# A point is left out if it has less than this share of the greatest weight.
_LEAST_RELATIVE_WEIGHT = 1e-9

# Groups are de-biased this many at a time, which bounds the memory that is needed.
_GROUPS_AT_ONCE = 2000


@dataclass(frozen=True)
class GroupTerm:
    """The likelihood of a catalogue of groups, as a `Term`.

    Its K + Q inputs are ℓ at the K `GROUP_MASSES`, and then ψ.
    """

    nodes: GroupNodes

    @classmethod
    def of(cls, survey: GroupSurvey, cloud: JointCloud) -> "GroupTerm":
        """Return the term of a weighted cloud of observed log mass, ln distance and ln N."""
        return cls(GroupNodes.of(survey, cloud))

    @property
    def points(self) -> Floats:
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
        """
        ell, psi = np.split(inputs, [_N_MASSES])
        of_nodes = self.nodes.derivatives(inputs, jacobian)
        of_count = self._counts.derivatives(ell[COARSE], psi)

        ell_gradient = of_nodes.ell_gradient
        ell_gradient[COARSE] -= of_count.ell_gradient
        psi_gradient = of_nodes.richness_gradient - of_count.mixed.sum(axis=0)

        coarse_jacobian = jacobian[:_N_MASSES][COARSE]
        psi_jacobian = jacobian[_N_MASSES:]
        count_in_ell = weighted_gram(coarse_jacobian, of_count.ell_gradient)
        count_mixed = coarse_jacobian.T @ of_count.mixed @ psi_jacobian
        psi_hessian = of_nodes.richness_hessian - of_count.from_law_gradient
        psi_hessian -= of_count.from_law_curvature

        hessian = of_nodes.covariance - (count_in_ell + count_mixed + count_mixed.T)
        hessian += psi_jacobian.T @ psi_hessian @ psi_jacobian
        return np.concatenate([ell_gradient, psi_gradient]), hessian

    def as_matrix_term(self) -> Term:
        """Return the same likelihood as a fixed matrix, if the richness law has no parameters."""
        nodes = self.nodes
        psi = nodes.survey.start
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


def expected_groups(survey: GroupSurvey, model: LnDensity) -> JointCloud:
    """Return the expected counts on a quadrature over observed log mass, ln distance and ln N.

    `model` gives ℓ at any log masses. The richness law is taken at `survey.start`.
    """
    z, volumes = survey.depth_rule
    ln_distances = np.log(survey.cone.distance_of(z))
    # These two have an axis for redshift, and one for the true masses of the grid.
    ln_mean = survey.law.ln_mean_richness(survey.start, GROUP_MASSES, z[:, None])
    halos = exp_or_zero(model(GROUP_MASSES)) * volumes[:, None] * GROUP_STEP

    clouds = []
    for n_members, weight in zip(*_richness_rule(survey.members.min_members), strict=True):
        groups = halos * weight * exp_or_zero(survey.members.ln_probability(n_members, ln_mean))
        cloud = _as_observed(survey, groups, n_members, ln_distances)
        if cloud is not None:
            clouds.append(cloud)
    if not clouds:
        raise EngineError("the model expects no groups within the limits", Fault.NO_HALOS)
    expected = JointCloud.joined(clouds)
    return expected[expected.weights > _LEAST_RELATIVE_WEIGHT * expected.weights.max()]


def _richness_rule(min_members: int) -> tuple[Floats, Floats]:
    """Return values of N and their weights, which stand for the sum over all N ≥ `min_members`."""
    whole = min_members + np.arange(_N_WHOLE_RICHNESSES, dtype=float)
    ln_edges = even_edges(math.log(whole[-1] + 0.5), math.log(_MOST_MEMBERS), _RICHNESS_PANEL)
    panels = Panels(ln_edges, _RICHNESS_ORDER)
    richer = np.exp(panels.points)
    weights = np.concatenate([np.ones(len(whole)), panels.weights * richer])
    return np.concatenate([whole, richer]), weights


def _as_observed(
    survey: GroupSurvey, groups: Floats, n_members: float, ln_distances: Floats
) -> JointCloud | None:
    """Return the groups of one N after their mass errors, or None if none is within the limits.

    `groups` holds their (n_distances, K) expected counts at each of the true `GROUP_MASSES`.
    """
    sigma = max(float(survey.members.sigma(np.asarray(n_members))), GROUP_STEP)
    occupied = GROUP_MASSES[groups.sum(axis=0) > _LEAST_SHARE_OF_RICHNESS * groups.sum()]
    if not len(occupied):
        return None
    low = max(occupied[0] - _REACH_IN_SIGMAS * sigma, survey.log_mmin)
    high = min(occupied[-1] + _REACH_IN_SIGMAS * sigma, survey.log_mmax)
    if low >= high:
        return None

    panel_width = _PANEL_IN_SIGMAS * sigma + _LEAST_PANEL
    observed = Panels(even_edges(low, high, panel_width), _OBSERVED_ORDER)
    residuals = (observed.points[:, None] - GROUP_MASSES) / sigma
    error_density = exp_or_zero(NORMAL.ln_pdf(residuals)) / sigma
    counts = observed.weights[:, None] * (error_density @ groups.T)
    grid = np.meshgrid(observed.points, ln_distances, math.log(n_members), indexing="ij")
    return JointCloud(np.array(grid).reshape(3, -1), counts.ravel())


def debiased_groups(
    survey: GroupSurvey, model: LnDensity, psi: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of each group's true log mass (§3.1).

    They are those of its posterior, p(m) ∝ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)).

    Parameters
    ----------
    model : callable
        It gives ℓ at any log masses.
    psi : (Q,) array
        The parameters of the richness law.
    points : (3, n_groups) array
        Each group's observed log mass, redshift and number of members.
    """
    n_groups = points.shape[1]
    ell = model(GROUP_MASSES)
    means = np.empty(n_groups)
    spreads = np.empty(n_groups)
    for start in range(0, n_groups, _GROUPS_AT_ONCE):
        part = slice(start, start + _GROUPS_AT_ONCE)
        posterior = _true_mass_posterior(survey, ell, psi, points[:, part])
        totals = posterior.sum(axis=1)
        mean = posterior @ GROUP_MASSES / totals
        mean_square = posterior @ GROUP_MASSES**2 / totals
        means[part] = mean
        spreads[part] = np.sqrt(np.maximum(mean_square - mean**2, 0))
    return means, spreads


def _true_mass_posterior(survey: GroupSurvey, ell: Floats, psi: Floats, points: Floats) -> Floats:
    """Return the (n_groups, K) values of p(m) at `GROUP_MASSES`, scaled to a peak of one."""
    observed, z, n_members = points[:, :, None]
    sigmas = np.maximum(survey.members.sigma(n_members), GROUP_STEP)
    ln_posterior = ell + NORMAL.ln_pdf((observed - GROUP_MASSES) / sigmas)
    ln_posterior += survey.members.ln_probability(
        n_members, survey.law.ln_mean_richness(psi, GROUP_MASSES, z)
    )
    return exp_or_zero(ln_posterior - ln_posterior.max(axis=1, keepdims=True))
