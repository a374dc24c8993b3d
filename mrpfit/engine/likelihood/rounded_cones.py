"""The likelihood of rounded masses in a light cone, where each object's distance matters.

A rounded mass is somewhere in its bin, in the part that the selection allows at its distance. So

    Σ ln φ(mᵢ, zᵢ)   becomes   Σ ln ∫ p(m | binᵢ, shellᵢ) φ(m, zᵢ) dm,

where p is the shell's selection over the bin, scaled to an integral of one. A *shell* is an eighth
of an e-fold of distance, and its selection is the mean over its volume. m is log10 mass, and
φ = e^ℓ = dn/dlog10 M, in Msun/h and Mpc/h or in Msun and Mpc. See "Rounded masses" in
docs/methods.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.numerics.arrays import Floats, Integers, exp_or_zero, weighted_gram
from mrpfit.engine.numerics.quadrature import Panels, gauss_rule
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation

# A bin is summed at two masses, and at one more for each this many dex of its width.
_DEX_PER_NODE = 0.08
# The selection across a bin is averaged over this many masses.
_SELECTION_NODES = 16
# Shells whose selections over a bin agree to this many decimals are summed together.
_SHAPE_DECIMALS = 3
# If the model evolves, this many redshifts stand for the objects that are summed together.
_REDSHIFT_NODES = 3
# This is added to each chance of being seen, so that p exists in a shell that sees none of a bin.
_NEVER_SEEN = 1e-30


@dataclass(frozen=True)
class BinnedTerm:
    """The `Term` ln L = Σⱼ countsⱼ ln Σₖ weightsₖ φₖ, where k runs over the points of average j.

    With sₖ the share of point k in its sum, and Jₖ the gradient of ℓₖ in the parameters,

        ∂ln L/∂ℓₖ = countsⱼ sₖ
        Hessian   = Σⱼ countsⱼ (Σₖ sₖ Jₖ Jₖᵀ − J̄ⱼ J̄ⱼᵀ),   J̄ⱼ = Σₖ sₖ Jₖ.

    The caller adds the part of the Hessian that comes from the second derivatives of ℓ.

    Attributes
    ----------
    points, weights : (K,) arrays
        The log masses and their weights, listed for one average after another.
    starts : (n_averages,) array
        The index of the first point of each average.
    counts : (n_averages,) array
        The number of objects that each average stands for.
    """

    points: Floats
    weights: Floats
    starts: Integers
    counts: Floats

    def value(self, ell: Floats) -> Floats:
        """Return the (B,) values of ln L, for a batch of (B, K) values of ℓ."""
        averages = np.add.reduceat(self.weights * exp_or_zero(ell), self.starts, axis=-1)
        return np.log(averages) @ self.counts

    def gradient(self, ell: Floats) -> Floats:
        """Return ∂ln L/∂ℓ, in the shape of ℓ."""
        return self._for_points(self.counts) * self._shares(ell)

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the (K,) gradient in ℓ and the (P, P) Hessian, for (K,) ℓ and its (K, P) J."""
        gradient = self.gradient(ell)
        mean_jacobian = np.add.reduceat(self._shares(ell)[:, None] * jacobian, self.starts)  # J̄
        hessian = weighted_gram(jacobian, gradient) - weighted_gram(mean_jacobian, self.counts)
        return gradient, hessian

    def _shares(self, ell: Floats) -> Floats:
        """Return each point's share of its sum."""
        terms = self.weights * exp_or_zero(ell)
        return terms / self._for_points(np.add.reduceat(terms, self.starts, axis=-1))

    def _for_points(self, of_averages: Floats) -> Floats:
        """Return (..., n_averages) values as (..., K), each repeated for its average's points."""
        return of_averages.repeat(np.diff(self.starts, append=len(self.points)), axis=-1)


class _BinAverage(NamedTuple):
    """The mean Σ weights · φ(points, redshift) over a bin, which stands for `n_objects`."""

    points: Floats
    weights: Floats
    redshift: float
    n_objects: float


def rounded_objects(
    cone: Cone, cloud: JointCloud, observation: Observation, *, evolving: bool
) -> Component:
    """Return Σ ln ∫ p φ dm over a weighted cloud of objects, with the redshift of each point.

    It is only the objects' part of ln L: the caller adds that of the expected counts.
    """
    n_redshifts = _REDSHIFT_NODES if evolving else 1
    averages = list(_bin_averages(cone, cloud, observation, n_redshifts))
    sizes = [len(average.points) for average in averages]
    term = BinnedTerm(
        points=np.concatenate([average.points for average in averages]),
        weights=np.concatenate([average.weights for average in averages]),
        starts=np.cumsum([0, *sizes[:-1]]),
        counts=np.array([average.n_objects for average in averages]),
    )
    return Component(term, np.repeat([average.redshift for average in averages], sizes))


def _bin_averages(
    cone: Cone, cloud: JointCloud, observation: Observation, n_redshifts: int
) -> Iterator[_BinAverage]:
    """Yield the averages that stand for the objects.

    The objects of one bin are taken together if their shells see it alike. A Gauss rule in
    ln(1 + z) then gives them up to `n_redshifts` averages.
    """
    assert observation.rounding
    centres = observation.rounding.nearest(cloud.log_mass)
    shells = cone.shell_of(cloud.ln_distance)
    ln_1_plus_z = np.log1p(cone.redshift_at(np.exp(cloud.ln_distance)))

    for centre in np.unique(centres):
        panels = _panels_of_bin(centre, observation)
        shapes = _selection_shapes(cone, panels)
        for alike in _seen_alike(np.flatnonzero(centres == centre), shells, shapes):
            counts = cloud.weights[alike]
            shape = np.average(shapes[shells[alike]], axis=0, weights=counts)
            (nodes,), (shares,) = gauss_rule(ln_1_plus_z[alike], counts[None], n_redshifts)
            for node, share in zip(nodes, shares, strict=True):
                if share > 0:
                    yield _BinAverage(panels.points, shape, np.expm1(node), share * counts.sum())


def _seen_alike(objects: Integers, shells: Integers, shapes: Floats) -> Iterator[Integers]:
    """Yield the subsets of these indices of objects whose `shells` have nearly the same shape."""
    _, label_of_shell = np.unique(shapes.round(_SHAPE_DECIMALS), axis=0, return_inverse=True)
    labels = label_of_shell.ravel()[shells[objects]]
    for label in np.unique(labels):
        yield objects[labels == label]


def _panels_of_bin(centre: float, observation: Observation) -> Panels:
    """Return the quadrature over the part of one bin that is within the limits."""
    assert observation.rounding
    step = observation.rounding.step
    ends = np.clip(centre + np.array([-step, step]) / 2, observation.log_mmin, observation.log_mmax)
    order = 2 + int(step / _DEX_PER_NODE)
    return Panels(ends, order).split_at(observation.model_breaks)


def _selection_shapes(cone: Cone, panels: Panels) -> Floats:
    """Return each shell's *shape*: the weights on the panels' points that average over p.

    The result is (n_shells, n_points). The selection may have a step within the bin, so it is
    summed on finer points, to which φ is interpolated from the panels' points.
    """
    fine = Panels(panels.edges, _SELECTION_NODES)
    # A shell is a run of the cone's *cells*, which are thinner slices in distance.
    volume_by_cell = (cone.cell_fractions(fine.points) + _NEVER_SEEN) * cone.volumes
    first_cells = np.flatnonzero(np.diff(cone.shells, prepend=-1))
    by_shell = np.add.reduceat(volume_by_cell, first_cells, axis=1) * fine.weights[:, None]
    fine_shapes = (by_shell / by_shell.sum(axis=0)).T

    indices, factors = panels.basis(fine.points)
    interpolation = np.zeros((len(fine.points), len(panels.points)))
    np.put_along_axis(interpolation, indices, factors, axis=1)
    return fine_shapes @ interpolation
