"""The likelihood of a light cone whose density may change freely with distance.

It conditions on each object's distance (Sandage, Tammann & Yahil 1979; "Light cones" in
docs/methods.md):

    ln L = Σᵢ ln[f(mᵢ, rᵢ) φ(mᵢ) / I(rᵢ)] + N ln Λ − Λ,   I(r) = ∫ f(m, r) φ(m) dm.

Here m is log10 mass, φ = dn/dlog10 M, r is comoving distance, and f is the chance that an object is
seen. Λ is the count that is expected at uniform density, and N is the number of objects. Masses and
distances are in the working units: Msun/h and Mpc/h, or Msun and Mpc. With mass errors, distance
enters only by its *shell*: a slice of the cone, an eighth of an e-fold thick, that is made of finer
*cells*. A *stepwise* model has a free φ in each bin of mass, and the bins' edges are an
observation's `model_breaks`.

A *cloud* is a set of weighted points that stands for the objects. It can be *condensed* to far
fewer, its *nodes*, over which a smooth function has nearly the same sum. Its `covariate` is the
*error proxy* ln(σ + 0.01), for a mass error of σ dex. A few proxies, the *classes* of error, stand
for all those in the cone.

Each integral over φ is a *row* of quadrature weights, and a *kernel* makes the rows for masses with
errors. An *exposure* is a row that gives an expected count. A `ScatteredTerm` then gives

    Σ weight · ln(row · φ) − Σₛ cₛ ln Λₛ + N ln Λ − Λ.

So a denominator is a row of negative weight. Class s holds cₛ objects, and Λₛ is the count from its
exposure. Here Λ = N / Σₛ (cₛ/Λₛ). With one class, only −Λ is left after the first sum.
"""

from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import condense_covariate
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.catalog_terms import class_exposures, exposure_at, with_step_counts
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.likelihood.rounded_cones import rounded_objects
from mrpfit.engine.likelihood.shell_kernels import ShellKernels
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, SumTerm
from mrpfit.engine.numerics.arrays import Floats, sums_by, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows, PlacedRows
from mrpfit.engine.numerics.quadrature import Panels, gauss_rule, mass_panels
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.selection import Selection

# The number of Gauss nodes that stand for the errors in a shell.
_ERROR_NODES = 5
# The number, mean and variance of a shell's distances are three moments, and need as many nodes.
_N_MOMENTS = 3
# A chance of being seen that is below this counts as none. It is also the floor under f in ln f.
_HARDLY_SEEN = 1e-12
# A smooth `MassLimit` is an error function of some `width` in dex. Under it, the quadrature has an
# edge every two widths, but no closer than this many dex. Those edges end this many dex above the
# heaviest object.
_CLOSEST_EDGES = 0.02
_EDGES_ABOVE_DATA = 1
# Adding this to ln distance puts an object that is on the near edge of a cell inside it.
_INTO_CELL = 1e-12


class _WeightedRows(NamedTuple):
    """A part of ln L, which is Σ weights · ln(rows · φ) + omitted.

    `rows` is (J, K), for J integrals over a quadrature of K masses, and `weights` is (J,).
    `omitted` is the constant that is left, such as what a scaling of the rows takes from ln L.
    """

    rows: Floats
    weights: Floats
    omitted: float

    @classmethod
    def scaled(cls, rows: Floats, weights: Floats) -> "_WeightedRows":
        """Return the part Σ weights · ln(rows · φ), with each row scaled to a sum of one."""
        sums = rows.sum(axis=1)
        return cls(rows / sums[:, None], weights, float(weights @ np.log(sums)))


def free_exact(
    cone: Cone, cloud: JointCloud, observation: Observation, step_counts: Floats | None
) -> Component:
    """Return the likelihood of masses that have no errors, given their distances.

    ln L is the sum of the component's term and its constant `omitted`:

        term = N ln Λ − Λ − Σ ln[I(rᵢ)/W(rᵢ)] + Σ ln φ(mᵢ)
        omitted = Σ ln f(mᵢ, rᵢ) − Σ ln W(rᵢ)

    W(r) = ∫ f(m, r) dm is taken over the quadrature's masses. If the masses are rounded, φ(mᵢ)
    becomes the mean of φ over the object's bin, weighted by the selection in its shell.

    Parameters
    ----------
    observation : Observation
        That of the whole cone, at uniform density.
    step_counts : (n_bins,) array or None
        The number of objects in each bin, if the model is stepwise.
    """
    ln_distances, distance_counts = _distance_nodes(cone, cloud, observation)
    selections = [cone.selection_at(distance) for distance in np.exp(ln_distances)]
    heaviest = cloud.log_mass.max()
    lightest_seen = min(selection.lightest for selection in (*selections, observation.selection))
    low = max(observation.log_mmin, lightest_seen)
    panels = mass_panels(low, heaviest, observation.log_mmax).split_at(observation.model_breaks)
    breaks = _selection_breaks(cone, selections, low, heaviest)
    points, widths = panels.rule(np.concatenate([observation.selection.breaks, breaks]))

    seen = np.array([np.exp(selection.ln_fraction(points)) for selection in selections])
    denominators = _WeightedRows.scaled(widths * seen, -distance_counts)
    exposure = exposure_at(observation, points, widths)
    n_objects = cloud.weights.sum()
    # The term gives −Λ by itself. One more row, of weight N, adds N ln Λ.
    integrals = ScatteredTerm.of_one_class(
        points,
        BlockRows.of_dense(np.vstack([denominators.rows, exposure])),
        np.append(denominators.weights, n_objects),
        exposure=exposure,
        n_halos=n_objects,
    )

    if observation.rounding:
        objects = rounded_objects(cone, cloud, observation, evolving=False).term
    else:
        # These are weights on the panels' points, with Σ counts · ln φ(points) = Σᵢ ln φ(mᵢ). Any
        # `step_counts` correct them, so that they add up to the exact number in each stepwise bin.
        projected = panels.project(cloud.log_mass, cloud.weights)
        counts = with_step_counts(panels, projected, observation, step_counts)
        objects = ExactTerm(panels.points, counts, exposure=np.zeros(len(counts)))
    omitted = _ln_selected(cone, cloud) + denominators.omitted
    return Component(SumTerm((integrals, objects)), omitted=omitted)


def free_with_errors(
    cone: Cone, cloud: JointCloud, kernels: ShellKernels, density: Floats
) -> Component:
    """Return the likelihood of masses with errors, given their shells.

        ln L = Σᵢ ln[n(m′ᵢ, shellᵢ; σᵢ) / E(shellᵢ; σᵢ)] + N ln Λ − Λ

    n is the density of observed log mass m′ in a shell, and E is the shell's count, if every object
    had the error σ. Λ is the harmonic mean over the objects of the like count in the whole cone.
    The part of ln L that is constant is the component's `omitted`.

    `density` is the (n_cells,) density of each cell relative to its shell's, as the `kernels` of
    the shells have it.
    """
    parts = []
    if not cone.on_true_mass:
        parts.append(_numerators_of_whole_cone(cone, cloud, kernels, density))
    for shell in np.unique(kernels.object_shells):
        kernel = kernels.by_shell[shell]
        if cone.on_true_mass:
            parts.append(_numerators(kernel, kernels.nodes_in(shell)))
        parts.append(_denominators(kernel, kernels.objects_in(shell)))

    # These rows cancel the term's own −Σₛ cₛ ln Λₛ, and leave its N ln Λ − Λ.
    exposures = class_exposures(kernels.whole, kernels.class_proxies)
    parts.append(_WeightedRows(exposures, kernels.class_counts, omitted=0.0))

    points = kernels.whole.points
    term = ScatteredTerm(
        points=points,
        rows=BlockRows.of([PlacedRows(0, part.rows) for part in parts], len(points)),
        weights=np.concatenate([part.weights for part in parts]),
        exposures=exposures,
        class_counts=kernels.class_counts,
    )
    omitted = 0.0
    for part in parts:
        omitted += part.omitted
    return Component(term, omitted=omitted)


def _numerators(kernel: Kernel, nodes: Cloud) -> _WeightedRows:
    """Return Σ ln n(m′; σ) over weighted nodes, without any selection on observed mass."""
    rows, ln_scales = kernel.rows(nodes.log_mass, nodes.covariate)
    return _WeightedRows(rows, nodes.weights, float(nodes.weights @ ln_scales))


def _numerators_of_whole_cone(
    cone: Cone, cloud: JointCloud, kernels: ShellKernels, density: Floats
) -> _WeightedRows:
    """Return Σ ln n(m′ᵢ, shellᵢ; σᵢ) over all objects, under a selection on observed mass.

    Such a selection is a factor that no parameter changes, so all shells can share their rows.
    """
    whole = _numerators(kernels.whole, kernels.whole.condensed(kernels.objects))
    # Those rows are of the whole cone, and each object is in its own shell, at its own density.
    shell_shares = np.bincount(cone.shells, cone.volumes) / cone.volumes.sum()
    cells = np.searchsorted(cone.edges[1:-1], np.exp(cloud.ln_distance + _INTO_CELL))
    ln_shares = np.log(shell_shares[kernels.object_shells] * density[cells])
    omitted = whole.omitted + _ln_selected(cone, cloud) + float(cloud.weights @ ln_shares)
    return _WeightedRows(whole.rows, whole.weights, omitted)


def _denominators(kernel: Kernel, objects: Cloud) -> _WeightedRows:
    """Return −Σ ln E(shell; σᵢ) over one shell's objects, by a Gauss rule in their errors."""
    (proxies,), (shares,) = gauss_rule(objects.covariate, objects.weights[None], _ERROR_NODES)
    is_used = shares > 0
    rows = class_exposures(kernel, proxies[is_used])
    return _WeightedRows.scaled(rows, -objects.weights.sum() * shares[is_used])


def _ln_selected(cone: Cone, cloud: JointCloud) -> float:
    """Return Σ ln f(mᵢ, rᵢ) over the objects. Under a sharp limit every f is 1."""
    if isinstance(cone.selection, MassLimit) and not cone.selection.width:
        return 0.0
    chances = cone.fraction(cloud.log_mass, np.exp(cloud.ln_distance))
    return float(cloud.weights @ np.log(np.maximum(chances, _HARDLY_SEEN)))


def _selection_breaks(
    cone: Cone, selections: list[Selection], low: float, heaviest: float
) -> Floats:
    """Return the log masses at which the quadrature's panels must have edges, to follow f.

    `selections` are f at a few distances. `low` is the log mass at which the quadrature starts, and
    `heaviest` is that of the heaviest object.
    """
    if isinstance(cone.selection, MassLimit) and cone.selection.width:
        # One even grid serves a smooth limit at all distances, whose own edges would be many.
        step = max(2 * cone.selection.width, _CLOSEST_EDGES)
        return np.arange(low, heaviest + _EDGES_ABOVE_DATA, step)
    return np.concatenate([selection.breaks for selection in selections])


def _distance_nodes(
    cone: Cone, cloud: JointCloud, observation: Observation
) -> tuple[Floats, Floats]:
    """Return a few ln rⱼ and weights wⱼ, so that Σⱼ wⱼ ln I(rⱼ) ≈ Σᵢ ln I(rᵢ) over objects i."""
    limit = cone.selection
    if isinstance(limit, MassLimit):
        edges = (observation.log_mmin, *observation.model_breaks, observation.log_mmax)
        kinks = np.concatenate([limit.crossings(edge) for edge in edges])
        if len(kinks):
            return _nodes_between_kinks(cone, limit, cloud, observation.log_mmax, kinks)
    # Nodes are placed in ranges of a set width, so doubling ln r puts them twice as close.
    doubled, weights = condense_covariate(2 * cloud.ln_distance, cloud.weights)
    return doubled / 2, weights


def _nodes_between_kinks(
    cone: Cone, limit: MassLimit, cloud: JointCloud, log_mmax: float, kinks: Floats
) -> tuple[Floats, Floats]:
    """Return ln distances and weights, as `_distance_nodes` does, where I(r) has kinks.

    The `kinks` are the ln distances at which the selection's limit crosses `log_mmin`, `log_mmax`
    or the edge of a stepwise bin. No polynomial follows I(r) across them. Instead each shell's
    objects are spread over the shell, with the quadratic density in ln distance that has their
    number, mean and variance, and that is summed between the kinks.
    """
    object_shells = cone.shell_of(cloud.ln_distance)
    nodes = []
    weights = []
    is_stray = np.zeros(len(object_shells), bool)
    for shell in np.unique(object_shells):
        in_shell = object_shells == shell
        cells = np.flatnonzero(cone.shells == shell)
        ln_ends = np.log(cone.edges[[cells[0], cells[-1] + 1]])
        panels = Panels(ln_ends, _N_MOMENTS).split_at(kinks)
        # Calling the limit gives f(m, r), which is greatest for the heaviest mass.
        greatest_chances = limit(np.array(log_mmax), np.exp(panels.points))
        sees_any = greatest_chances > _HARDLY_SEEN
        if sees_any.sum() < _N_MOMENTS:
            is_stray |= in_shell
            continue
        points = panels.points[sees_any]
        nodes.append(points)
        weights.append(_quadratic_weights(points, panels.weights[sees_any], cloud[in_shell]))

    # A limit is typed with few digits, so an object may lie just beyond where any can be seen.
    # Such an object is given to the nearest node.
    ln_distances = np.concatenate(nodes)
    strays = cloud[is_stray]
    nearest = np.abs(strays.ln_distance[:, None] - ln_distances).argmin(axis=1)
    stray_weights = sums_by(nearest, strays.weights, len(ln_distances))
    return ln_distances, np.concatenate(weights) + stray_weights


def _quadratic_weights(points: Floats, widths: Floats, objects: JointCloud) -> Floats:
    """Return weights on these ln distances that have the objects' number, mean and variance.

    They are the `widths` of a quadrature times a quadratic in ln distance.
    """
    centre = points.mean()
    scale = np.ptp(points)
    powers = np.vander((points - centre) / scale, _N_MOMENTS)
    moments = objects.weights @ np.vander((objects.ln_distance - centre) / scale, _N_MOMENTS)
    coefficients = np.linalg.solve(weighted_gram(powers, widths), moments)
    return widths * (powers @ coefficients)
