"""Coordinates in which the posterior is close to a unit Gaussian.

From the paper's parameters, in turn:
1. ln A and α become the level and slope of ln dn/dlog10 M over the data (Jacobian 1);
2. log H★ becomes β (pivot − log H★), the logarithm of the cut-off's depth at a pivot mass
   (Jacobian β);
3. β becomes ln β (Jacobian 1/β);
4. a linear map whitens the result (a constant Jacobian).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import LEVEL, ParameterGroup
from mrpfit.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Coordinates:
    posterior: Posterior
    rough: RoughCurve
    centre: Floats
    pivot: float
    origin: Floats
    axes: Floats

    @classmethod
    def around(cls, posterior: Posterior, rough: RoughCurve, laplace: Laplace) -> "Coordinates":
        theta, free = laplace.theta, posterior.space.free
        covariance = _within_priors(posterior, laplace)
        pivot = float(rough.log_mass.max())
        cut_off = posterior.space.positions(posterior.model.hints.cut_off or ())
        if cut_off and free[cut_off].all():
            # Where the depth of the cut-off is uncorrelated with its sharpness.
            mass, beta = cut_off
            pivot = theta[mass] + theta[beta] * covariance[mass, beta] / covariance[beta, beta]
        unwhitened = cls(posterior, rough, theta, pivot, np.zeros(0), np.zeros(0))
        jacobian = laplace.jacobian(lambda at: unwhitened.to_positions(at[None])[0])
        variances, axes = np.linalg.eigh(covariance[np.ix_(free, free)])
        spread = axes * np.sqrt(np.maximum(variances, 1e-15 * variances.max()))
        origin = unwhitened.to_positions(theta[None])[0]
        return replace(unwhitened, origin=origin, axes=jacobian[:, free] @ spread)

    def unwhitened(self) -> "Coordinates":
        size = len(self.origin)
        return replace(self, origin=np.zeros(size), axes=np.eye(size))

    def to_parameters(self, positions: Floats) -> tuple[Floats, Floats]:
        """(B, P) parameters for (B, F) positions, and ln |∂parameters/∂position| + constant."""
        posterior = self.posterior
        thetas = self.centre[None].repeat(len(positions), axis=0)
        thetas[:, posterior.space.free] = self.origin + positions @ self.axes.T
        log_jacobian = np.zeros(len(positions))
        for index in self._logged:
            log_jacobian += thetas[:, index]
            thetas[:, index] = np.exp(thetas[:, index])
        if cut_off := self._cut_off():
            mass, beta = cut_off
            thetas[:, mass] = self.pivot - thetas[:, mass] / thetas[:, beta]
            log_jacobian -= np.log(thetas[:, beta])
        parameter_groups = self._sheared
        leading = [group[0] for _, group, _ in parameter_groups]
        targets = thetas[:, leading].T
        thetas[:, leading] = 0
        for wanted, (column, group, per_unit) in zip(targets, parameter_groups, strict=True):
            miss = wanted - self.rough.measure(posterior.model, thetas)[:, column]
            for index in group:
                thetas[:, index] += miss / per_unit
        return thetas, log_jacobian

    def to_positions(self, thetas: Floats) -> Floats:
        """(B, F) positions before they are whitened, for (B, P) parameters."""
        measured = self.rough.measure(self.posterior.model, thetas)
        result = thetas.copy()
        for column, group, _ in self._sheared:
            result[:, group] -= thetas[:, group[:1]]
            result[:, group[0]] = measured[:, column]
        if cut_off := self._cut_off():
            mass, beta = cut_off
            result[:, mass] = thetas[:, beta] * (self.pivot - thetas[:, mass])
        result[:, self._logged] = np.log(thetas[:, self._logged])
        return result[:, self.posterior.space.free]

    @cached_property
    def _logged(self) -> list[int]:
        pairs = enumerate(self.posterior.space.parameters)
        return [
            index for index, each in pairs if each.positive and self.posterior.space.free[index]
        ]

    def _cut_off(self) -> list[int] | None:
        cut_off = self.posterior.space.positions(self.posterior.model.hints.cut_off or ())
        return cut_off if cut_off and self.posterior.space.free[cut_off[0]] else None

    @cached_property
    def _sheared(self) -> list[ParameterGroup]:
        """Slopes first: the level depends on them, and the slope not on the amplitudes."""
        parameter_groups = self.posterior.model.parameter_groups
        if np.ptp(self.rough.log_mass) < 1e-3:  # One mass shows no slope.
            parameter_groups = [lever for lever in parameter_groups if lever.quantity == LEVEL]
        return [
            lever for lever in parameter_groups if self.posterior.space.free[lever.positions].all()
        ]


def _within_priors(posterior: Posterior, laplace: Laplace) -> Floats:
    """The covariance, narrowed where the data are weak to what the priors' ranges allow."""
    free, covariance = posterior.space.free, np.zeros_like(laplace.covariance)
    steps = posterior.space.steps(laplace.theta)
    widths = np.minimum(posterior.space.high - posterior.space.low, 3 * steps)[free]
    scaled = laplace.covariance[np.ix_(free, free)] / np.outer(widths, widths)
    variances, axes = np.linalg.eigh(scaled)
    # Rounding in a huge stand-in variance can leave the small ones negative.
    variances = np.clip(np.abs(variances), 1e-24, 0.1)
    covariance[np.ix_(free, free)] = (axes * variances) @ axes.T * np.outer(widths, widths)
    return covariance
