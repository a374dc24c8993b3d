"""A posterior with the fluctuations integrated out, by Laplace's method at every point."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mrpfit.engine.likelihood.posterior import Component, Posterior, Prior
from mrpfit.engine.numerics.arrays import Floats

_MOST_STEPS = 25
# The squared distance from the best modes, in σ², that ends the search for them.
_CLOSE_ENOUGH = 1e-5


@dataclass(frozen=True)
class MarginalPosterior(Posterior):
    """The modes are fixed in name only: at `centre`, from where each search for them starts."""

    centre: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, posterior: Posterior, centre: Floats) -> "MarginalPosterior":
        named = posterior.n_named
        priors = (*posterior.priors[:named], *(Prior(mode, mode) for mode in centre[named:]))
        return cls(posterior.form, priors, posterior.components, posterior.extras, centre)

    def log_likelihood(self, thetas: Floats) -> Floats:
        with np.errstate(all="ignore"):
            best, curvatures = self._best_modes(thetas)
            total = super().log_likelihood(best) - (best[:, self.n_named :] ** 2).sum(axis=1) / 2
            for curvature in curvatures:
                sign, log_determinant = np.linalg.slogdet(curvature)
                total -= np.where(sign > 0, log_determinant / 2, np.inf)
        return np.where(np.isfinite(total), total, -np.inf)

    def completed(self, thetas: Floats, rng: np.random.Generator) -> Floats:
        """With modes drawn from their posterior at each of these parameters."""
        best, curvatures = self._best_modes(thetas)
        for component, curvature in zip(self._fluctuating, curvatures, strict=True):
            variances, axes = np.linalg.eigh(curvature)
            noise = rng.standard_normal(variances.shape) / np.sqrt(np.abs(variances))
            best[:, component.modes] += np.einsum("bij,bj->bi", axes, noise)
        return best

    @cached_property
    def _fluctuating(self) -> list[Component]:
        return [each for each in self.components if each.fluctuation]

    @cached_property
    def _steady_parts(self) -> list[tuple[Floats, Floats]]:
        """Each curvature in the modes is a steady part, less the gradient times basis products.

        That is exact for exact masses; with errors, the steady part changes only at second order.
        """
        parts = []
        for each in self._fluctuating:
            ell = self.log_density(self.centre[None], each, each.term.points)
            products = each.basis[:, :, None] * each.basis[:, None]
            moving = np.tensordot(each.term.gradient(ell)[0], products, 1)
            curvature = np.eye(len(each.modes)) - each.term.curvature(ell[0], each.basis)
            parts.append((curvature + moving, products))
        return parts

    def _best_modes(self, thetas: Floats) -> tuple[Floats, list[Floats]]:
        best, curvatures = thetas.copy(), []
        for each, (steady, products) in zip(self._fluctuating, self._steady_parts, strict=True):
            ell = self.log_density(best, each, each.term.points)
            for _ in range(_MOST_STEPS):
                gradient = np.nan_to_num(each.term.gradient(ell), posinf=0, neginf=0)
                curvature = steady - np.tensordot(np.clip(gradient, -1e30, 1e30), products, 1)
                pull = gradient @ each.basis - best[:, each.modes]
                step = _solve(curvature, pull)
                if not (np.abs((step * pull).sum(axis=1)) > _CLOSE_ENOUGH).any():
                    break
                step /= np.maximum(np.abs(step @ each.basis.T).max(axis=1, keepdims=True), 1)
                best[:, each.modes] += step
                ell = ell + step @ each.basis.T
            curvatures.append(curvature)
        return best, curvatures


def _solve(matrices: Floats, vectors: Floats) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:  # A walker far out in the tails, which will be rejected.
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]
