"""A posterior with the fluctuations integrated out, by Laplace's method at every point.

A *fluctuation*, such as cosmic variance, is a random factor on a data set's expected counts (Murray
et al. 2018, App. C; "Systematics" in docs/methods.md). It adds G u and a constant to ℓ, which is
ln dn/dlog10 M at K fixed masses. The *modes* u have independent unit normal priors, and the matrix
G is their *basis*. With F(u) = ln L − |u|²/2,

    ln ∫ L prior(u) du ≈ F(û) − ½ ln det A,   A = −∂²F/∂u² = I − Gᵀ (∂²ln L/∂ℓ²) G,

where û maximises F, and is found by Newton's method.

A must be known at many parameters at once, and only the gradient g = ∂ln L/∂ℓ is cheap there. So

    A ≈ S − Gᵀ diag(g) G,

where the *steady* part S is set once, to make this exact at a central point. For exact masses it is
then exact everywhere. With errors, the steady part changes only at second order.

A *component* is one data set's part in the posterior, and its *term* gives its ln L. The term's
*inputs* are ℓ at its K points, and then its Q nuisance parameters. In shapes, M counts the modes,
so that G is (K, M). P counts all the parameters, and B the vectors of them in a batch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.models.parameters import Prior
from mrpfit.engine.numerics.arrays import Floats

# The most Newton steps in a search for the best modes.
_MOST_STEPS = 25
# The squared distance from the best modes, in σ², that ends the search for them.
_CLOSE_ENOUGH = 1e-5
# No step changes ℓ at any point by more than this.
_GREATEST_CHANGE = 1
# A gradient is capped at this size where it enters A.
_GREATEST_GRADIENT = 1e30


@dataclass(frozen=True)
class MarginalPosterior(Posterior):
    """A `Posterior` whose likelihood is integrated over the modes.

    Its parameter vectors still have all P entries, but its `space` holds the modes fixed.

    Attributes
    ----------
    centre : (P,) array
        The point at which S is set. The modes are held at their values there, from which each
        search for the best ones starts.
    """

    centre: Floats

    @classmethod
    def around(cls, posterior: Posterior, centre: Floats) -> "MarginalPosterior":
        """Return the posterior with its modes integrated out, for parameters near `centre`."""
        space = posterior.space
        first = space.first_mode
        # The modes' normal priors are part of the integral, so they are taken out of the space.
        held_modes = [
            replace(mode, prior=Prior(value, value))
            for mode, value in zip(space.parameters[first:], centre[first:], strict=True)
        ]
        held_space = replace(space, parameters=(*space.parameters[:first], *held_modes))
        return cls(posterior.model, held_space, posterior.components, centre)

    def ln_likelihoods(self, thetas: Floats) -> Floats:
        """Return the (B,) values of ln ∫ L prior(u) du, for (B, P) parameters.

        A value is −inf where it is not finite, or where det A is not positive.
        """
        total = np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for index, component in enumerate(self.components):
                if not component.fluctuations:
                    total += component.term.value(self.term_inputs(thetas, index))
            for group in self._mode_groups:
                peak = self._peak(group, thetas)
                sign, ln_determinant = np.linalg.slogdet(peak.curvature)
                total += peak.value - np.where(sign > 0, ln_determinant / 2, np.inf)
        return np.where(np.isfinite(total), total, -np.inf)

    def with_drawn_modes(self, thetas: Floats, rng: np.random.Generator) -> Floats:
        """Return the (B, P) parameters with each row's modes drawn from Normal(û, A⁻¹)."""
        drawn = thetas.copy()
        for group in self._mode_groups:
            peak = self._peak(group, thetas)
            precisions, axes = np.linalg.eigh(peak.curvature)
            along_axes = rng.standard_normal(precisions.shape) / np.sqrt(np.abs(precisions))
            drawn[:, group.positions] = peak.modes + np.einsum("bij,bj->bi", axes, along_axes)
        return drawn

    def _peak(self, group: "_ModeGroup", thetas: Floats) -> "_Peak":
        """Return the maximum of F over one group's modes, for each row of (B, P) parameters."""
        inputs = [self.term_inputs(thetas, member.index) for member in group.members]
        return group.peak(inputs, start=thetas[:, group.positions])

    @cached_property
    def _mode_groups(self) -> list["_ModeGroup"]:
        """The groups of data sets that share modes. They hold S, so they are made only once."""
        mode_sets = [set(places.modes) for places in self.places]
        return [_ModeGroup.of(self, indices) for indices in _linked_by_modes(mode_sets)]


def _linked_by_modes(mode_sets: list[set[int]]) -> list[list[int]]:
    """Return the indices of the sets that are not empty, in groups of which no two share a mode."""
    groups: list[list[int]] = []
    for index, modes in enumerate(mode_sets):
        if not modes:
            continue
        linked = []
        separate = []
        for group in groups:
            if any(modes & mode_sets[member] for member in group):
                linked += group
            else:
                separate.append(group)
        groups = [*separate, [*linked, index]]
    return groups


class _Peak(NamedTuple):
    """The maximum of F for each of B parameter vectors: û (B, M), A (B, M, M) and F(û) (B,)."""

    modes: Floats
    curvature: Floats
    value: Floats


@dataclass(frozen=True)
class _Member:
    """One data set of a `_ModeGroup`.

    Attributes
    ----------
    index : int
        Its position among the posterior's components.
    term : Term
    basis : (K + Q, M) array
        The change of the term's inputs with each of the group's modes. It is zero for the Q
        nuisance parameters, and for the modes that belong only to other data sets.
    products : (K, M²) array
        The outer product of each point's row of the basis with itself, flattened. So g · products
        is Gᵀ diag(g) G.
    """

    index: int
    term: Term
    basis: Floats
    products: Floats

    @classmethod
    def of(cls, posterior: Posterior, index: int, positions: list[int]) -> "_Member":
        """Return a component as a member of the group whose modes are at these `positions`."""
        component = posterior.components[index]
        n_points = len(component.basis)
        basis = np.zeros((n_points + len(component.nuisance), len(positions)))
        columns = np.searchsorted(positions, posterior.places[index].modes)
        basis[:n_points, columns] = component.basis
        products = basis[:n_points, :, None] * basis[:n_points, None]
        return cls(index, component.term, basis, products.reshape(n_points, -1))

    @property
    def n_points(self) -> int:
        return len(self.products)


@dataclass(frozen=True)
class _ModeGroup:
    """Data sets that share modes, whose best values must therefore be searched for together.

    Attributes
    ----------
    members : list of _Member
    positions : list of int
        Where the M modes stand in a parameter vector.
    steady : (M, M) array
        S.
    """

    members: list[_Member]
    positions: list[int]
    steady: Floats

    @classmethod
    def of(cls, posterior: MarginalPosterior, indices: list[int]) -> "_ModeGroup":
        """Return the group of these components, with S = A + Gᵀ diag(g) G at the centre."""
        positions = sorted({mode for index in indices for mode in posterior.places[index].modes})
        members = [_Member.of(posterior, index, positions) for index in indices]
        steady = np.eye(len(positions))
        for member in members:
            (inputs,) = posterior.term_inputs(posterior.centre[None], member.index)
            gradient, hessian = member.term.derivatives(inputs, member.basis)
            from_gradient = gradient[: member.n_points] @ member.products
            steady += from_gradient.reshape(hessian.shape) - hessian
        return cls(members, positions, steady)

    def peak(self, inputs: list[Floats], start: Floats) -> _Peak:
        """Return the maximum of F, for B parameter vectors at once.

        Parameters
        ----------
        inputs : list of (B, K + Q) arrays
            The inputs of each member's term, with the modes at `start`.
        start : (B, M) array
            The modes from which the search starts.
        """
        modes = start
        for _ in range(_MOST_STEPS):
            gradient, curvature = self._gradient_and_curvature(inputs, modes)
            step = _solve(curvature, gradient)
            squared_distances = np.abs((step * gradient).sum(axis=1))
            if not (squared_distances > _CLOSE_ENOUGH).any():
                break
            step = self._shortened(step)
            modes = modes + step
            inputs = [
                term_inputs + step @ member.basis.T
                for member, term_inputs in zip(self.members, inputs, strict=True)
            ]

        ln_likelihood = sum(
            member.term.value(term_inputs)
            for member, term_inputs in zip(self.members, inputs, strict=True)
        )
        return _Peak(modes, curvature, ln_likelihood - (modes**2).sum(axis=1) / 2)

    def _gradient_and_curvature(self, inputs: list[Floats], modes: Floats) -> tuple[Floats, Floats]:
        """Return ∂F/∂u = Gᵀ g − u, as (B, M), and A, as (B, M, M). A g that is not finite is 0."""
        gradient = -modes
        curvature = self.steady
        for member, term_inputs in zip(self.members, inputs, strict=True):
            finite = np.nan_to_num(member.term.gradient(term_inputs), posinf=0, neginf=0)
            ell_gradient = finite[:, : member.n_points]
            capped = np.clip(ell_gradient, -_GREATEST_GRADIENT, _GREATEST_GRADIENT)
            from_gradient = (capped @ member.products).reshape(len(modes), *self.steady.shape)
            curvature = curvature - from_gradient
            gradient = gradient + ell_gradient @ member.basis[: member.n_points]
        return gradient, curvature

    def _shortened(self, steps: Floats) -> Floats:
        """Return the (B, M) steps, each scaled down if it would change some ℓ too much."""
        changes = [np.abs(steps @ member.basis.T).max(axis=1) for member in self.members]
        factors = np.maximum(np.max(changes, axis=0) / _GREATEST_CHANGE, 1)
        return steps / factors[:, None]


def _solve(matrices: Floats, vectors: Floats) -> np.ndarray:
    """Return the (B, M) solutions x of matrix · x = vector, by least squares if any is singular."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        # This is a walker far out in the tails, which will be rejected.
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]
