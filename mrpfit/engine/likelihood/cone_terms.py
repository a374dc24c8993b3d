"""The likelihoods of a light cone that need each object's distance.

Where distance does not matter, the cone is a volume V(m), and its likelihood is that of a box. It
matters in three cases. If the mass errors follow flux or distance, the likelihood is in
`sliced_cone.py`. If the density is *free* to change with distance, so that each object's distance
is taken as given, it is in `free_density.py`. If the model evolves, it is here. For exact masses,
and up to a constant,

    ln L = Σᵢ ln φ(mᵢ, zᵢ) − Λ,   Λ = ∫∫ f(m, r) φ(m, z(r)) dV dm,

where m is log10 mass, φ = dn/dlog10 M, r is comoving distance, and f is the chance that an object
is seen. Masses and distances are in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`.
See "Light cones" and "Evolution" in docs/methods.md.

A cone is cut into fine *cells* of distance. These are grouped into *shells*, each an eighth of an
e-fold thick. With mass errors, an object's distance enters only by its shell. A *cloud* is a set of
weighted points that stands for the objects, and an *error proxy* is ln(σ + 0.01) for σ in dex.

A *term* gives ln L from φ at a list of log masses, which are its *points*. An *exposure* is a set
of weights on those points, whose sum with φ is an expected count.
"""

from dataclasses import replace

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import condense
from mrpfit.engine.likelihood.catalog_terms import exact_exposure
from mrpfit.engine.likelihood.free_density import free_exact, free_with_errors
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.likelihood.rounded_cones import rounded_objects
from mrpfit.engine.likelihood.shell_kernels import ShellKernels
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, SumTerm
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.block_rows import BlockRows, PlacedRows
from mrpfit.engine.numerics.quadrature import gauss_rule, mass_panels
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation

# The number of redshifts that stand for one shell, and for a whole cone.
_REDSHIFTS_IN_SHELL = 2
_REDSHIFTS_IN_CONE = 6
# This is added to each chance of being seen, so that a mass that is seen nowhere still has a rule.
_NEVER_SEEN = 1e-30


def cone_component(
    cone: Cone,
    cloud: JointCloud,
    observation: Observation,
    density: Floats | None,
    *,
    free: bool,
    step_counts: Floats | None = None,
) -> Component:
    """Return the likelihood of a cone whose density is `free`, or else whose model evolves.

    Parameters
    ----------
    cloud : JointCloud
        The objects' observed log masses, ln distances and error proxies. If all have the same
        error, each carries the proxy of that error.
    observation : Observation
        That of the whole cone, at uniform density.
    density : (n_cells,) array or None
        Each cell's density relative to its shell's. None means uniform. It is used only for a free
        density with mass errors.
    step_counts : (n_bins,) array, optional
        The number of objects in each bin of a stepwise model. It is used only for a free density
        with exact masses.
    """
    if not observation.scatter:
        if free:
            return free_exact(cone, cloud, observation, step_counts)
        return _evolving_exact(cone, cloud, observation)

    if density is None or not free:
        density = np.ones(len(cone.volumes))
    shells = shell_observations(cone, observation, density)
    kernels = ShellKernels.of(cone, cloud, observation, shells)
    if free:
        return free_with_errors(cone, cloud, kernels, density)
    return _evolving_with_errors(cone, kernels)


def shell_observations(cone: Cone, observation: Observation, weights: Floats) -> list[Observation]:
    """Return each shell as a survey of its own, from near to far.

    Each keeps the volume of the whole cone. Its selection is the share of that volume which lies in
    the shell and shows each mass, with the cells counted by their (n_cells,) `weights`.
    """
    observations = []
    for shell in range(cone.shells[-1] + 1):
        weights_in_shell = np.where(cone.shells == shell, weights, 0.0)
        observations.append(replace(observation, selection=cone.selection_of(weights_in_shell)))
    return observations


def redshift_nodes(
    cone: Cone, log_mass: Floats | None, weights: Floats, order: int
) -> tuple[Floats, Floats]:
    """Return a quadrature over the volume in which each mass is seen.

    The mean of a smooth function g(z) over that volume is Σ shares · g(redshifts), summed over the
    first axis. It is a Gauss rule in ln(1 + z).

    Parameters
    ----------
    log_mass : (K,) array or None
        None ignores the selection, and gives one rule for all masses, with K = 1.
    weights : (n_cells,) array
        A factor on the volume of each cell. A mask chooses some cells.

    Returns
    -------
    redshifts, shares : (order, K) arrays
    """
    cells = np.flatnonzero(weights)
    seen = np.ones((1, len(cells)))
    if log_mass is not None:
        seen = cone.cell_fractions(log_mass)[:, cells]
    seen_volumes = (seen + _NEVER_SEEN) * (weights * cone.volumes)[cells]
    ln_1_plus_z = np.log1p(cone.redshift_at(cone.centres[cells]))
    nodes, shares = gauss_rule(ln_1_plus_z, seen_volumes, order)
    return np.expm1(nodes.T), shares.T


def _evolving_exact(cone: Cone, cloud: JointCloud, observation: Observation) -> Component:
    """Return ln L = Σ ln φ(mᵢ, zᵢ) − Λ, for masses that have no errors.

    The term's points are those of Λ, and then those of the objects. Each has its own redshift.
    If the log masses were rounded, each φ in the sum is its mean over the part of the rounding step
    that is seen at the object's distance.
    """
    expected, redshifts = _minus_expected_count(cone, observation, cloud.log_mass.max())
    if observation.rounding:
        objects = rounded_objects(cone, cloud, observation, evolving=True)
        return Component(SumTerm((expected, objects.term)), np.append(redshifts, objects.redshift))

    nodes = condense(cloud.without_error_proxy())
    node_ln_distances = nodes.covariate
    node_redshifts = cone.redshift_at(np.exp(node_ln_distances))
    term = ExactTerm(
        points=np.concatenate([expected.points, nodes.log_mass]),
        counts=np.concatenate([expected.counts, nodes.weights]),
        exposure=np.concatenate([expected.exposure, np.zeros(len(nodes.weights))]),
    )
    return Component(term, np.concatenate([redshifts, node_redshifts]))


def _minus_expected_count(
    cone: Cone, observation: Observation, heaviest: float
) -> tuple[ExactTerm, Floats]:
    """Return the term −Λ = −∫∫ f φ dV dm, and the redshift of each of its points.

    Each mass of the quadrature appears at several redshifts, among which its volume is shared.
    The quadrature coarsens above `heaviest`, the log mass of the heaviest object.
    """
    panels = mass_panels(observation.lightest_observed, heaviest, observation.log_mmax)
    masses, exposure = exact_exposure(observation, panels)
    uniform = np.ones(len(cone.volumes))
    redshifts, shares = redshift_nodes(cone, masses, uniform, _REDSHIFTS_IN_CONE)
    term = ExactTerm(
        points=np.tile(masses, _REDSHIFTS_IN_CONE),
        counts=np.zeros(shares.size),
        exposure=(exposure * shares).ravel(),
    )
    return term, redshifts.ravel()


def _evolving_with_errors(cone: Cone, kernels: ShellKernels) -> Component:
    """Return the likelihood of masses with errors, at uniform density, up to a constant.

        ln L = Σᵢ ln[n(m′ᵢ, shellᵢ; σᵢ) / E(σᵢ)] + N ln Λ − Λ

    n is the density of observed log mass m′ in a shell, with φ averaged over the shell's redshifts.
    E(σ) is the count of the whole cone if every object had the error σ, and Λ is the harmonic mean
    of E over the N objects. E is needed only at a few values of σ, the *classes* of error.

    A shell's *kernel* gives the weights on φ, at K true log masses, that make its n and its part of
    E. The term's points are those masses, repeated for each redshift of each shell.
    """
    masses = kernels.whole.points
    redshifts = []
    exposures = []
    density_rows = []
    node_weights = []
    for shell, kernel in enumerate(kernels.by_shell):
        shell_redshifts, shares = _shell_redshifts(cone, shell, masses)
        redshifts.append(shell_redshifts.ravel())
        # The shell's columns of the exposures, with a row for each class.
        exposures.append(
            [(kernel.exposure(proxy) * shares).ravel() for proxy in kernels.class_proxies]
        )
        if shell not in kernels.object_shells:
            continue
        nodes = kernels.nodes_in(shell)
        node_error_proxies = nodes.covariate
        rows, _ = kernel.rows(nodes.log_mass, node_error_proxies)
        rows_by_redshift = (rows[:, None] * shares).reshape(len(rows), -1)
        density_rows.append(PlacedRows(shell * shares.size, rows_by_redshift))
        node_weights.append(nodes.weights)

    points = np.tile(masses, _REDSHIFTS_IN_SHELL * len(kernels.by_shell))
    term = ScatteredTerm(
        points=points,
        rows=BlockRows.of(density_rows, len(points)),
        weights=np.concatenate(node_weights),
        exposures=np.hstack(exposures),
        class_counts=kernels.class_counts,
    )
    return Component(term, np.concatenate(redshifts))


def _shell_redshifts(cone: Cone, shell: int, true_masses: Floats) -> tuple[Floats, Floats]:
    """Return the (2, K) redshifts and shares that stand for a shell at each true log mass."""
    # Only a selection on true mass makes them differ from one true mass to another.
    selected_masses = true_masses if cone.on_true_mass else None
    in_shell = cone.shells == shell
    redshifts, shares = redshift_nodes(cone, selected_masses, in_shell, _REDSHIFTS_IN_SHELL)
    shape = (_REDSHIFTS_IN_SHELL, len(true_masses))
    return np.broadcast_to(redshifts, shape), np.broadcast_to(shares, shape)
