"""A posterior with the fluctuations integrated out, by Laplace's method at every point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.parameters import Prior
from mrpfit.engine.numerics.arrays import Floats

_MOST_STEPS = 25
# The squared distance from the best modes, in σ², that ends the search for them.
_CLOSE_ENOUGH = 1e-5


@dataclass(frozen=True)
class MarginalPosterior(Posterior):
    """Its `space` holds the modes at `centre`, from where each search for the best ones starts."""

    centre: Floats

    @classmethod
    def around(cls, posterior: Posterior, centre: Floats) -> "MarginalPosterior":
        first = posterior.space.first_mode
        held = dict(zip(posterior.space.names[first:], centre[first:], strict=True))
        space = posterior.space.holding(held)
        # Their priors are part of the integral.
        flat = (
            replace(p, prior=Prior(p.prior.low, p.prior.high)) for p in space.parameters[first:]
        )
        space = replace(space, parameters=(*space.parameters[:first], *flat))
        return cls(posterior.model, space, posterior.components, centre)

    def log_likelihood(self, thetas: Floats) -> Floats:
        total = np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for index, component in enumerate(self.components):
                if not component.fluctuations:
                    total += component.term.value(self.term_inputs(thetas, index))
            for group in self._groups:
                _, curvature, value = group.best(
                    [self.term_inputs(thetas, n) for n in group.members], thetas
                )
                sign, log_determinant = np.linalg.slogdet(curvature)
                total += value - np.where(sign > 0, log_determinant / 2, np.inf)
        return np.where(np.isfinite(total), total, -np.inf)

    def with_drawn_modes(self, thetas: Floats, rng: np.random.Generator) -> Floats:
        """The parameters, with modes drawn from their posterior at each."""
        drawn = thetas.copy()
        for group in self._groups:
            best, curvature, _ = group.best(
                [self.term_inputs(thetas, n) for n in group.members], thetas
            )
            variances, axes = np.linalg.eigh(curvature)
            noise = rng.standard_normal(variances.shape) / np.sqrt(np.abs(variances))
            drawn[:, group.modes] = best + np.einsum("bij,bj->bi", axes, noise)
        return drawn

    @cached_property
    def _groups(self) -> list["_ModeGroup"]:
        """Data sets that share a mode are solved together."""
        groups: list[list[int]] = []
        for index, places in enumerate(self.places):
            if own := set(places.modes):
                joined = [g for g in groups if any(own & set(self.places[n].modes) for n in g)]
                groups = [g for g in groups if g not in joined]
                groups.append([*(n for group in joined for n in group), index])
        return [_ModeGroup(self, members) for members in groups]


class _ModeGroup:
    """The search for the best modes of some data sets, at many parameters at once.

    The curvature in the modes is a steady part, less the gradient times products of the basis.
    That is exact for exact masses; with errors, the steady part changes only at second order.
    """

    def __init__(self, posterior: MarginalPosterior, members: list[int]) -> None:
        self.members = members
        self.modes = sorted({mode for n in members for mode in posterior.places[n].modes})
        self.steady = np.eye(len(self.modes))
        self.parts = []
        for index in members:
            component, inputs = (
                posterior.components[index],
                posterior.term_inputs(posterior.centre[None], index)[0],
            )
            size = len(component.basis)
            basis = np.zeros((len(inputs), len(self.modes)))
            basis[:size, np.searchsorted(self.modes, posterior.places[index].modes)] = (
                component.basis
            )
            products = (basis[:size, :, None] * basis[:size, None]).reshape(size, -1)
            pull, curvature = component.term.derivatives(inputs, basis)
            self.steady += (pull[:size] @ products).reshape(curvature.shape) - curvature
            self.parts.append((component.term, basis, products))

    def best(self, inputs: list[Floats], thetas: Floats) -> tuple[Floats, Floats, Floats]:
        """The best modes, the curvature there, and ln L + ln prior."""
        best = thetas[:, self.modes]
        for _ in range(_MOST_STEPS):
            pull, curvature = -best, self.steady
            for (term, basis, products), each in zip(self.parts, inputs, strict=True):
                gradient = np.nan_to_num(term.gradient(each), posinf=0, neginf=0)[
                    :, : len(products)
                ]
                moving = np.clip(gradient, -1e30, 1e30) @ products
                curvature = curvature - moving.reshape(len(best), *self.steady.shape)
                pull = pull + gradient @ basis[: len(products)]
            step = _solve(curvature, pull)
            if not (np.abs((step * pull).sum(axis=1)) > _CLOSE_ENOUGH).any():
                break
            largest = np.max([np.abs(step @ basis.T).max(axis=1) for _, basis, _ in self.parts], 0)
            step /= np.maximum(largest, 1)[:, None]
            best = best + step
            inputs = [
                each + step @ part[1].T for each, part in zip(inputs, self.parts, strict=True)
            ]
        value = sum(part[0].value(each) for each, part in zip(inputs, self.parts, strict=True))
        return best, curvature, value - (best**2).sum(axis=1) / 2


def _solve(matrices: Floats, vectors: Floats) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:  # A walker far out in the tails, which will be rejected.
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]
