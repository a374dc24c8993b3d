"""Likelihoods of a light cone that need each object's distance.

With a uniform density and no evolution none does: the cone is a volume V(m), and its likelihood is
a box's. A free density conditions on distance (Sandage, Tammann & Yahil 1979):

    ln L = Σ ln[n(mᵢ, rᵢ) / ∫ n(m, rᵢ) dm] + N ln Λ − Λ,

where Λ is the count at uniform density. With mass errors, distance enters by its shell.
"""

from dataclasses import replace

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import condense, condense_error_proxies
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.catalog_terms import exact_exposure, in_steps
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.likelihood.rounded_cones import rounded_objects
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, SumTerm
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.quadrature import Panels, gauss_rule, mass_panels
from mrpfit.engine.observation.cone import Cone, MassLimit
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.observation import Observation

# How many Gauss nodes stand for the errors in a shell, and for its redshifts or a whole cone's.
_ERROR_NODES, _SHELL_NODES, _CONE_NODES = 5, 2, 6
# A shell has few objects, and shares its work with many others.
_SHELL_TILES = (0.45, 7), (0.9, 5)
# The number, mean and variance of a shell's distances, which need as many nodes.
_N_MOMENTS = 3
_HARDLY_SEEN = 1e-12


def free_exact(
    cone: Cone, cloud: JointCloud, observation: Observation, step_counts: Floats | None
) -> Component:
    """Return the likelihood of exact masses, given their distances.

    Its first part is N ln Λ − Λ − Σ ln ∫ f(m, rᵢ) φ dm, with each distance node's integral as a row
    of negative weight. Its second is Σ ln φ(mᵢ). The rest of ln L is constant, and is `omitted`.
    """
    masses, total = cloud.points[0], cloud.weights.sum(keepdims=True)
    ln_distances, weights = _distance_nodes(cone, cloud, observation)
    selections = [cone.selection_at(distance) for distance in np.exp(ln_distances)]
    low = max(
        observation.log_mmin, min(each.lightest for each in (*selections, observation.selection))
    )
    panels = mass_panels(low, masses.max(), observation.log_mmax).split_at(observation.model_breaks)
    breaks = [observation.selection.breaks, *(each.breaks for each in selections)]
    # Smooth selections need no edges of their own, and each would add many.
    smooth = isinstance(cone.selection, MassLimit) and cone.selection.width
    if isinstance(cone.selection, MassLimit) and smooth:
        breaks[1:] = [np.arange(low, masses.max() + 1, max(2 * cone.selection.width, 0.02))]
    points, widths = panels.rule(np.concatenate(breaks))
    exposure = observation.volume * widths * np.exp(observation.selection.log_fraction(points))
    rows = np.array([widths * np.exp(each.log_fraction(points)) for each in selections])
    omitted = _ln_selected(cone, cloud) - float(weights @ np.log(rows.sum(axis=1)))
    rows /= rows.sum(axis=1, keepdims=True)
    # A `ScatteredTerm` subtracts N ln Λ once, which one more row, of weight N, puts back.
    blocks = BlockRows.of([(0, np.vstack([rows, exposure]))], len(points))
    volumes = ScatteredTerm(points, blocks, np.r_[-weights, total], exposure[None], total)
    if observation.rounding:
        objects = rounded_objects(cone, cloud, observation, evolving=False).term
    else:
        counts = in_steps(panels, panels.project(masses, cloud.weights), observation, step_counts)
        objects = ExactTerm(panels.points, counts, 0 * counts)
    return Component(SumTerm((volumes, objects)), omitted=omitted)


def _ln_selected(cone: Cone, cloud: JointCloud) -> float:
    """Return Σ ln f(mᵢ, rᵢ) over the objects. Under a sharp limit every f is 1."""
    if isinstance(cone.selection, MassLimit) and not cone.selection.width:
        return 0.0
    chances = cone.fraction(cloud.points[0], np.exp(cloud.points[1]))
    return float(cloud.weights @ np.log(np.maximum(chances, _HARDLY_SEEN)))


def _distance_nodes(
    cone: Cone, cloud: JointCloud, observation: Observation
) -> tuple[Floats, Floats]:
    """Return ln distances and weights, over which ln ∫ f(m, r) φ(m) dm has its sum over objects."""
    if isinstance(limit := cone.selection, MassLimit):
        edges = (observation.log_mmin, *observation.model_breaks, observation.log_mmax)
        kinks = np.concatenate([limit.crossings(edge) for edge in edges])
        if len(kinks):
            return _nodes_between_kinks(cone, limit, cloud, observation.log_mmax, kinks)
    # Doubling ln distance halves the width of the bands in which it is interpolated.
    doubled, weights = condense_error_proxies(
        Cloud(cloud.points[0], 2 * cloud.points[1], cloud.weights)
    )
    return doubled / 2, weights


def _nodes_between_kinks(
    cone: Cone, limit: MassLimit, cloud: JointCloud, log_mmax: float, kinks: Floats
) -> tuple[Floats, Floats]:
    """Return ln distances and weights, for a limit that passes a stepwise edge or a mass limit.

    The integral has `kinks` at those ln distances, so no polynomial follows it. Instead each
    shell's objects are spread over it, with the quadratic density in ln distance that has
    their number, mean and variance, and that is summed between the kinks.
    """
    shells = cone.shell_of(cloud.points[1])
    nodes, weights, beyond_reach = [], [], np.zeros(len(shells), bool)
    for shell in np.unique(shells):
        cells = np.flatnonzero(cone.shells == shell)
        near, far = np.log(cone.edges[[cells[0], cells[-1] + 1]])
        panels = Panels(np.array([near, far]), _N_MOMENTS).split_at(kinks)
        seen = limit(np.array(log_mmax), np.exp(panels.points)) > _HARDLY_SEEN
        if seen.sum() < _N_MOMENTS:
            beyond_reach |= shells == shell
            continue
        members = cloud[shells == shell]
        points, widths = panels.points[seen], panels.weights[seen]
        centre, scale = points.mean(), np.ptp(points)
        powers = np.vander((points - centre) / scale, _N_MOMENTS)
        moments = members.weights @ np.vander((members.points[1] - centre) / scale, _N_MOMENTS)
        nodes.append(points)
        weights.append(widths * (powers @ np.linalg.solve(weighted_gram(powers, widths), moments)))

    # A limit is typed with few digits, so an object may lie just beyond where any can be seen.
    ln_distances, strays = np.concatenate(nodes), cloud[beyond_reach]
    nearest = np.abs(strays.points[1, :, None] - ln_distances).argmin(axis=1)
    added = np.bincount(nearest, strays.weights, len(ln_distances))
    return ln_distances, np.concatenate(weights) + added


def evolving_exact(cone: Cone, cloud: JointCloud, observation: Observation) -> Component:
    """ln L = Σ ln φ(mᵢ, zᵢ) − ∫∫ f φ dV dm."""
    top = cloud.points[0].max()
    panels = mass_panels(observation.lightest_observed, top, observation.log_mmax)
    points, exposure = exact_exposure(observation, panels)
    redshifts, shares = redshift_nodes(cone, points, np.ones(len(cone.volumes)), _CONE_NODES)
    if observation.rounding:
        objects = rounded_objects(cone, cloud, observation, evolving=True)
        everywhere = np.tile(points, len(shares))
        expected = ExactTerm(everywhere, np.zeros(shares.size), (exposure * shares).ravel())
        return Component(
            SumTerm((expected, objects.term)), np.r_[redshifts.ravel(), objects.redshift]
        )
    nodes = condense(cloud.without_error_proxy())
    term = ExactTerm(
        np.r_[np.tile(points, len(shares)), nodes.log_mass],
        np.r_[np.zeros(shares.size), nodes.weights],
        np.r_[(exposure * shares).ravel(), 0 * nodes.weights],
    )
    return Component(term, np.r_[redshifts.ravel(), cone.redshift_at(np.exp(nodes.covariate))])


def redshift_nodes(
    cone: Cone, log_mass: Floats | None, weights: Floats, order: int
) -> tuple[Floats, Floats]:
    """(order, K) redshifts and shares: a quadrature over the volume in which each mass is seen."""
    used = np.flatnonzero(weights)
    seen = np.ones((1, len(used))) if log_mass is None else cone.cell_fractions(log_mass)[:, used]
    logs = np.log1p(cone.redshift_at(cone.centres[used]))
    nodes, shares = gauss_rule(logs, (seen + 1e-30) * (weights * cone.volumes)[used], order)
    return np.expm1(nodes.T), shares.T


def shell_observations(cone: Cone, observation: Observation, weights: Floats) -> list[Observation]:
    """Each shell as a survey of its own, with its cells' densities so weighted."""
    return [
        replace(observation, selection=cone.selection_of(weights * (cone.shells == shell)))
        for shell in range(cone.shells[-1] + 1)
    ]


def shelled(
    cone: Cone, cloud: JointCloud, observation: Observation, density: Floats | None
) -> Component:
    """Objects with mass errors, shell by shell.

    Parameters
    ----------
    cloud : JointCloud
        With each object's trait, or the one that all share.
    density : ndarray or None
        For a free density, each cell's density relative to its shell's. None is a uniform density
        and a model that evolves.
    """
    scatter, pairs = observation.scatter, cloud.without_distance()
    assert scatter
    ones = np.ones(len(cone.volumes))
    shells = shell_observations(cone, observation, ones if density is None else density)
    members = cone.shell_of(cloud.points[1])
    breaks = np.unique(np.concatenate([each.selection.breaks for each in shells]))
    whole = replace(observation, selection=replace(observation.selection, breaks=breaks))
    error_proxies, class_counts = condense_error_proxies(pairs)
    kernel = Kernel.covering(whole, scatter, pairs.log_mass, np.r_[pairs.covariate, error_proxies])
    kernels, size = [replace(kernel, observation=each) for each in shells], len(kernel.points)

    blocks, weights = [], []
    if density is None:
        columns, redshifts = [], []
        for shell, own in enumerate(kernels):
            at = kernel.points if cone.on_true_mass else None
            z, shares = (
                np.broadcast_to(x, (_SHELL_NODES, size))
                for x in redshift_nodes(cone, at, cone.shells == shell, _SHELL_NODES)
            )
            redshifts.append(z.ravel())
            columns.append(
                [(own.exposure(error_proxy) * shares).ravel() for error_proxy in error_proxies]
            )
            if (members == shell).any():
                nodes = kernel.condensed(pairs[members == shell], _SHELL_TILES)
                rows = own.rows(nodes.log_mass, nodes.covariate)[0][:, None] * shares
                blocks.append((shell * shares.size, rows.reshape(len(rows), -1)))
                weights.append(nodes.weights)
        exposures, points = np.hstack(columns), np.tile(kernel.points, _SHELL_NODES * len(shells))
        term = ScatteredTerm(
            points,
            BlockRows.of(blocks, len(points)),
            np.concatenate(weights),
            exposures,
            class_counts,
        )
        return Component(term, np.concatenate(redshifts))

    # Every row is scaled to a sum of one, and `omitted` gathers what that takes from ln L.
    omitted = 0.0
    if not cone.on_true_mass:
        # A selection on observed mass is a factor that no parameter changes.
        nodes = kernel.condensed(pairs)
        rows, scales = kernel.rows(nodes.log_mass, nodes.covariate)
        blocks, weights = [(0, rows)], [nodes.weights]
        omitted += float(nodes.weights @ scales) + _ln_selected(cone, cloud)
        # Those rows are of the whole cone, and each object is in its own shell, at its own density.
        shell_shares = np.bincount(cone.shells, cone.volumes) / cone.volumes.sum()
        cells = np.searchsorted(cone.edges[1:-1], np.exp(cloud.points[1] + 1e-12))
        omitted += float(cloud.weights @ np.log(shell_shares[members] * density[cells]))
    for shell in np.unique(members):
        own, held = kernels[shell], pairs[members == shell]
        if cone.on_true_mass:
            nodes = kernel.condensed(held, _SHELL_TILES)
            rows, scales = own.rows(nodes.log_mass, nodes.covariate)
            blocks.append((0, rows))
            weights.append(nodes.weights)
            omitted += float(nodes.weights @ scales)
        (levels,), (shares,) = gauss_rule(held.covariate, held.weights[None], _ERROR_NODES)
        rows = np.array([own.exposure(level) for level in levels[shares > 0]])
        blocks.append((0, rows / rows.sum(axis=1, keepdims=True)))
        weights.append(-held.weights.sum() * shares[shares > 0])
        omitted += float(weights[-1] @ np.log(rows.sum(axis=1)))
    exposures = np.array([kernel.exposure(error_proxy) for error_proxy in error_proxies])
    # The term divides by each class's count in the whole cone, which these rows undo.
    rows_in_all = BlockRows.of([*blocks, (0, exposures)], size)
    weighted = np.concatenate([*weights, class_counts])
    term = ScatteredTerm(kernel.points, rows_in_all, weighted, exposures, class_counts)
    return Component(term, omitted=omitted)


def cone_component(
    cone: Cone,
    cloud: JointCloud,
    observation: Observation,
    density: Floats | None,
    *,
    free: bool,
    step_counts: Floats | None = None,
) -> Component:
    """The likelihood of a cone whose density is `free`, or else whose model evolves."""
    if observation.scatter:
        within = np.ones(len(cone.volumes)) if density is None else density
        return shelled(cone, cloud, observation, within if free else None)
    if free:
        return free_exact(cone, cloud, observation, step_counts)
    return evolving_exact(cone, cloud, observation)
