"""The groups that a model expects of a survey, as weighted points.

A group has an observed log10 mass m′, N members and a redshift z. Their density is

    n(m′, N, z) = dV/dz ∫ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)) dm,

where m is true log mass, φ = dn/dlog10 M in the working units, and n̄ is the mean of N (Murray
et al. 2018, §7.2). P is Poisson, or negative binomial if n̄ has a scatter. Each point is a node of a
quadrature over m′, N and z, and its weight is the number of groups that it stands for. A forecast
fits these points in place of a catalogue.
"""

import math

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.residuals import NORMAL
from mrpfit.engine.observation.richness import GROUP_MASSES, GROUP_STEP, GroupSurvey

# Expected groups are summed over this many whole values of N. Beyond those they are integrated
# over ln N, up to the most members, in panels of this width and order.
_N_WHOLE_RICHNESSES = 24
_MOST_MEMBERS = 2e4
_RICHNESS_PANEL = 0.5
_RICHNESS_ORDER = 4
# The observed masses of the groups of one N reach this many σ beyond their true ones. A true mass
# with less than this share of those groups does not widen that range.
_REACH_IN_SIGMAS = 6
_LEAST_SHARE_OF_RICHNESS = 1e-10
# A panel of observed mass spans this many σ and this many dex more, and has this order.
_PANEL_IN_SIGMAS = 4
_LEAST_PANEL = 0.1
_OBSERVED_ORDER = 8
# A point is left out if it has less than this share of the greatest weight.
_LEAST_RELATIVE_WEIGHT = 1e-9


def expected_groups(survey: GroupSurvey, model: LnDensity) -> JointCloud:
    """Return the expected counts on a quadrature over observed log mass, ln distance and ln N.

    `model` gives ln φ at any log masses. Distances are comoving. The parameters of the law for n̄
    are taken at `survey.start`, the values with which a mock is drawn.
    """
    # These are the nodes in redshift, and the comoving volume that each stands for.
    z, volumes = survey.depth_rule
    ln_distances = np.log(survey.cone.distance_of(z))
    # These two have an axis for redshift, and one for `GROUP_MASSES`, a grid of true log
    # masses that are `GROUP_STEP` dex apart.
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

    Parameters
    ----------
    groups : (n_distances, n_masses) array
        Their expected counts at each node in distance, and at each of the true `GROUP_MASSES`.
    n_members : float
        N, which sets their error. It need not be whole, since rich groups are integrated over ln N.
    ln_distances : (n_distances,) array
        ln of each node's comoving distance, in Mpc/h (Mpc under `units: physical`).
    """
    # The sum over that grid cannot resolve an error that is narrower than its step.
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
