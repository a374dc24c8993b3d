"""The sampler's coordinates, in which the posterior is close to a unit Gaussian.

A *position* is a model in these coordinates. There is one coordinate for each of the F free
parameters, out of P in all. They follow from the paper's parameters in four steps. Each step's
Jacobian is |∂new/∂old|.

1. ln A and α become the mean level and the mean slope of ℓ = ln dn/dlog10 M over the data (see
   `rough_curve`). The Jacobian is constant. If a form has several amplitudes, or several slopes,
   the others become their differences from the first.
2. log H★ becomes β (pivot − log H★). This is log10 of the cut-off's *depth*, (M/H★)^β, at a pivot
   mass. The Jacobian is β.
3. β, like any parameter that must be positive, becomes its natural logarithm. The Jacobian is 1/β.
4. A linear map *whitens* the result, so that the Gaussian at the peak has zero mean and unit
   covariance. The Jacobian is constant.

A step is skipped if the form has no such parameter, or if that parameter is fixed. See "Sampling"
in docs/methods.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import LEVEL, ParameterGroup
from mrpfit.engine.numerics.arrays import Floats

_LEAST_MASS_RANGE = 1e-3  # dex; data within a smaller range are at one mass, and show no slope
_LEAST_VARIANCE_SHARE = 1e-15  # floor on the variance along any axis, as a share of the largest
_WIDEST_RANGE = 3  # a prior's range counts as at most this many large steps, `Parameter.step`
# The variance along any axis is kept within this range, in units of the priors' ranges squared.
_SCALED_VARIANCE_RANGE = (1e-24, 0.1)


@dataclass(frozen=True)
class Coordinates:
    """The map between the parameters of a posterior and positions. Make it with `around`.

    Attributes
    ----------
    posterior : Posterior
    rough : RoughCurve
        The masses and weights over which the mean level and slope are taken.
    centre : (P,) ndarray
        The parameters at the peak. They supply the values of those that are fixed.
    pivot : float
        The log10 mass at which the depth of the cut-off is taken.
    origin, axes : (F,) and (F, F) ndarray
        The whitening. The coordinates after step 3 are `origin + axes @ position`.
    """

    posterior: Posterior
    rough: RoughCurve
    centre: Floats
    pivot: float
    origin: Floats
    axes: Floats

    @classmethod
    def around(cls, posterior: Posterior, rough: RoughCurve, laplace: Laplace) -> "Coordinates":
        """Return the coordinates that whiten `laplace`, the Gaussian at the posterior's peak."""
        free = posterior.space.free
        n_free = int(free.sum())
        covariance = _covariance_within_priors(posterior, laplace)
        pivot = _pivot_mass(posterior, rough, laplace.theta, covariance)
        unwhitened = cls(posterior, rough, laplace.theta, pivot, np.zeros(n_free), np.eye(n_free))

        def position_of(theta: Floats) -> Floats:
            return unwhitened.unwhitened_positions(theta[None])[0]

        jacobian = laplace.jacobian(position_of)
        variances, directions = np.linalg.eigh(covariance[np.ix_(free, free)])
        variances = np.maximum(variances, _LEAST_VARIANCE_SHARE * variances.max())
        one_sigma_moves = directions * np.sqrt(variances)
        axes = jacobian[:, free] @ one_sigma_moves
        return replace(unwhitened, origin=position_of(laplace.theta), axes=axes)

    def unwhitened(self) -> "Coordinates":
        """Return the same coordinates without step 4."""
        n_free = len(self.origin)
        return replace(self, origin=np.zeros(n_free), axes=np.eye(n_free))

    def to_parameters(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the parameters at (B, F) positions, by undoing steps 4 to 1.

        Returns
        -------
        thetas : (B, P) ndarray
            They may lie outside the priors' bounds.
        ln_jacobian : (B,) ndarray
            ln |∂θ/∂position|, up to a constant. Adding it to ln L + ln prior gives the density of
            positions.
        """
        thetas = self.centre[None].repeat(len(positions), axis=0)
        thetas[:, self.posterior.space.free] = self.origin + positions @ self.axes.T

        ln_jacobian = np.zeros(len(positions))
        for index in self._positive_indices:
            ln_jacobian += thetas[:, index]
            thetas[:, index] = np.exp(thetas[:, index])

        if self._cut_off_indices:
            mass_index, beta_index = self._cut_off_indices
            beta = thetas[:, beta_index]
            log_depth = thetas[:, mass_index]
            thetas[:, mass_index] = self.pivot - log_depth / beta
            ln_jacobian -= np.log(beta)

        self._restore_slopes_and_amplitudes(thetas)
        return thetas, ln_jacobian

    def _restore_slopes_and_amplitudes(self, thetas: Floats) -> None:
        """Undo step 1 in place, in (B, P) rows that still hold the mean slope and level.

        A group's `positions` are its indices in a row. Raising all of those by one raises its
        `quantity`, which is the mean level or the mean slope, by `per_unit`.
        """
        first_indices = [group.positions[0] for group in self._groups]
        targets = thetas[:, first_indices].T  # a copy
        # With its first parameter at zero, the rest of a group are their own differences from it.
        thetas[:, first_indices] = 0
        for group, target in zip(self._groups, targets, strict=True):
            present = self.rough.level_and_slope(self.posterior.model, thetas)[:, group.quantity]
            change = (target - present) / group.per_unit
            for index in group.positions:
                thetas[:, index] += change

    def unwhitened_positions(self, thetas: Floats) -> Floats:
        """Return the (B, F) coordinates of (B, P) parameters after steps 1 to 3, and without 4."""
        positions = thetas.copy()

        level_and_slope = self.rough.level_and_slope(self.posterior.model, thetas)
        for group in self._groups:
            first_index = group.positions[0]
            positions[:, group.positions] -= thetas[:, [first_index]]
            positions[:, first_index] = level_and_slope[:, group.quantity]

        if self._cut_off_indices:
            mass_index, beta_index = self._cut_off_indices
            positions[:, mass_index] = thetas[:, beta_index] * (self.pivot - thetas[:, mass_index])

        positions[:, self._positive_indices] = np.log(thetas[:, self._positive_indices])
        return positions[:, self.posterior.space.free]

    @cached_property
    def _groups(self) -> list[ParameterGroup]:
        """The groups of slopes and of amplitudes that step 1 changes: those that are wholly free.

        The slopes come first, since the mean level depends on them, and the mean slope does not
        depend on the amplitudes.
        """
        groups = self.posterior.model.parameter_groups
        if np.ptp(self.rough.log_mass) < _LEAST_MASS_RANGE:
            groups = [group for group in groups if group.quantity == LEVEL]
        return [group for group in groups if self.posterior.space.free[group.positions].all()]

    @cached_property
    def _cut_off_indices(self) -> list[int] | None:
        """The indices of log H★ and β for step 2; None if log H★ is fixed, or there is no β."""
        space = self.posterior.space
        cut_off = self.posterior.model.hints.cut_off
        if cut_off is None or not space.free[space.names.index(cut_off.log_mass)]:
            return None
        return space.positions(cut_off)

    @cached_property
    def _positive_indices(self) -> list[int]:
        """The indices of the free parameters that must be positive, for step 3."""
        space = self.posterior.space
        return [
            index
            for index, parameter in enumerate(space.parameters)
            if parameter.positive and space.free[index]
        ]


def _pivot_mass(
    posterior: Posterior, rough: RoughCurve, theta: Floats, covariance: Floats
) -> float:
    """Return the log10 mass at which the depth of the cut-off is uncorrelated with β.

    It is log H★ + β cov(log H★, β) / var(β). Unless both of those parameters are free, the data's
    greatest log mass is returned.

    Parameters
    ----------
    theta : (P,) ndarray
        The parameters at the posterior's peak.
    covariance : (P, P) ndarray
        Their covariance there, narrowed to what the priors allow.
    """
    indices = posterior.space.positions(posterior.model.hints.cut_off or ())
    if not indices or not posterior.space.free[indices].all():
        return float(rough.log_mass.max())
    mass_index, beta_index = indices
    cross_covariance = covariance[mass_index, beta_index]
    beta_variance = covariance[beta_index, beta_index]
    return theta[mass_index] + theta[beta_index] * cross_covariance / beta_variance


def _covariance_within_priors(posterior: Posterior, laplace: Laplace) -> Floats:
    """Return the (P, P) covariance, narrowed where the data are weak to what the priors allow."""
    space = posterior.space
    free_block = np.ix_(space.free, space.free)
    widest = _WIDEST_RANGE * space.steps(laplace.theta)
    ranges = np.minimum(space.high - space.low, widest)[space.free]
    scales = np.outer(ranges, ranges)

    variances, axes = np.linalg.eigh(laplace.covariance[free_block] / scales)
    # A flat direction has a huge variance, whose rounding error can make the small ones negative.
    variances = np.clip(np.abs(variances), *_SCALED_VARIANCE_RANGE)

    covariance = np.zeros_like(laplace.covariance)
    covariance[free_block] = (axes * variances) @ axes.T * scales
    return covariance
