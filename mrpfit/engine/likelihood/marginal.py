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
        with np.errstate(all="ignore"):
            best, curvatures = self._best_modes(thetas)
            modes = best[:, self.space.first_mode :]
            total = super().log_likelihood(best) - (modes**2).sum(axis=1) / 2
            for curvature in curvatures:
                sign, log_determinant = np.linalg.slogdet(curvature)
                total -= np.where(sign > 0, log_determinant / 2, np.inf)
        return np.where(np.isfinite(total), total, -np.inf)

    def with_drawn_modes(self, thetas: Floats, rng: np.random.Generator) -> Floats:
        """The parameters, with modes drawn from their posterior at each."""
        best, curvatures = self._best_modes(thetas)
        for (index, _, _), curvature in zip(self._steady_parts, curvatures, strict=True):
            variances, axes = np.linalg.eigh(curvature)
            noise = rng.standard_normal(variances.shape) / np.sqrt(np.abs(variances))
            best[:, self.places[index].modes] += np.einsum("bij,bj->bi", axes, noise)
        return best

    @cached_property
    def _steady_parts(self) -> list[tuple[int, Floats, Floats]]:
        """Each curvature in the modes is a steady part, less the gradient times basis products.

        That is exact for exact masses; with errors, the steady part changes only at second order.
        """
        parts = []
        for index, each in enumerate(self.components):
            if each.fluctuations:
                ell = self.term_inputs(self.centre[None], index)[0]
                products = each.basis[:, :, None] * each.basis[:, None]
                pull, curvature = each.term.derivatives(ell, each.basis)
                steady = np.eye(len(curvature)) - curvature + np.tensordot(pull, products, 1)
                parts.append((index, steady, products))
        return parts

    def _best_modes(self, thetas: Floats) -> tuple[Floats, list[Floats]]:
        best, curvatures = thetas.copy(), []
        for index, steady, products in self._steady_parts:
            each, modes = self.components[index], self.places[index].modes
            ell = self.term_inputs(best, index)
            for _ in range(_MOST_STEPS):
                gradient = np.nan_to_num(each.term.gradient(ell), posinf=0, neginf=0)
                curvature = steady - np.tensordot(np.clip(gradient, -1e30, 1e30), products, 1)
                pull = gradient @ each.basis - best[:, modes]
                step = _solve(curvature, pull)
                if not (np.abs((step * pull).sum(axis=1)) > _CLOSE_ENOUGH).any():
                    break
                step /= np.maximum(np.abs(step @ each.basis.T).max(axis=1, keepdims=True), 1)
                best[:, modes] += step
                ell = ell + step @ each.basis.T
            curvatures.append(curvature)
        return best, curvatures


def _solve(matrices: Floats, vectors: Floats) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:  # A walker far out in the tails, which will be rejected.
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]
