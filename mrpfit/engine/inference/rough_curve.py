"""A rough picture of the data, which gives the search its start and its coordinates.

The amplitude, the slope and the cut-off mass are almost degenerate. What the data really fix is the
mean level and the mean slope of ℓ = ln dn/dlog10 M where the haloes are. So moves are made at a
chosen level and slope, rather than at a chosen ln A and α. That bends them along the ridge of
docs/methods.md, "The best fit and its errors".

Given K log10 masses mₖ with weights wₖ that sum to one, and xₖ = ln 10 · (mₖ − Σ wⱼ mⱼ),

    level = Σ wₖ ℓ(mₖ),     slope = Σ wₖ xₖ ℓ(mₖ) / Σ wₖ xₖ².

These are the height and the slope of the weighted straight line through ℓ against ln M. Masses and
densities are in the working units: Msun/h and Mpc/h, or Msun and Mpc. `thetas` is a batch of B
vectors of a fit's P parameters: the model's own, and then any nuisance parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.models.model import LnDensity, Model, Redshifts
from mrpfit.engine.models.parameters import ParameterSpace
from mrpfit.engine.numerics.arrays import LN10, Floats

_USUAL_SLOPE = -0.85 * LN10  # dℓ/dlog10 M for α = −1.85, which is typical of haloes
_USUAL_LOG_MASS = 12  # the usual power law has ℓ = 0 here
_LOG_MASS_OFFSET = 100  # added to a log mass, so that its logarithm can be taken
_CUT_OFF_SLOPE = 15  # −dℓ/dlog10 M, where a rough curve is extended above its data
_LEAST_VARIANCE = 1e-12  # floor on Σ w x², which is zero for data at a single mass


def usual_ln_density(log_mass: Floats) -> Floats:
    """Return ℓ of the *usual* power law, which has a typical slope and an arbitrary amplitude."""
    return _USUAL_SLOPE * (log_mass - _USUAL_LOG_MASS)


def usual_counts(count: Callable[[LnDensity], Floats]) -> tuple[Floats, Floats]:
    """Return what each bin of a data set would hold under the usual power law.

    Parameters
    ----------
    count : callable
        It takes any function ℓ(log mass) to the (n_bins,) counts that the bins then expect.

    Returns
    -------
    counts : (n_bins,) ndarray
    log_mass : (n_bins,) ndarray
        The mean true log mass of the objects in each bin, which is NaN if it expects none.
    """

    def mass_weighted(log_mass: Floats) -> Floats:
        """Return the ℓ whose counts are the sums of (log mass + offset) over each bin's objects."""
        return usual_ln_density(log_mass) + np.log(log_mass + _LOG_MASS_OFFSET)

    counts = count(usual_ln_density)
    mean_with_offset = count(mass_weighted) / np.where(counts > 0, counts, np.nan)
    return counts, mean_with_offset - _LOG_MASS_OFFSET


@dataclass(frozen=True)
class RoughCurve:
    """Rough estimates of ℓ at K true masses.

    Attributes
    ----------
    log_mass, ln_density : (K,) ndarray
        log10 M, in any order, and ℓ there.
    weights : (K,) ndarray
        The inverse variances of ℓ, such as the counts of haloes.
    redshift : float or (K,) ndarray
    """

    log_mass: Floats
    ln_density: Floats
    weights: Floats
    redshift: Redshifts = 0.0

    @classmethod
    def joined(cls, curves: Sequence["RoughCurve"]) -> "RoughCurve":
        """Return one curve that holds the points of them all."""
        redshifts = [np.broadcast_to(curve.redshift, len(curve.weights)) for curve in curves]
        return cls(
            np.concatenate([curve.log_mass for curve in curves]),
            np.concatenate([curve.ln_density for curve in curves]),
            np.concatenate([curve.weights for curve in curves]),
            np.concatenate(redshifts),
        )

    @cached_property
    def level_slope_weights(self) -> Floats:
        """The (K, 2) matrix that takes K values of ℓ to their mean level and mean slope."""
        level_weights = self.weights / self.weights.sum()
        ln_mass_offsets = LN10 * (self.log_mass - level_weights @ self.log_mass)
        variance = max(level_weights @ ln_mass_offsets**2, _LEAST_VARIANCE)
        slope_weights = level_weights * ln_mass_offsets / variance
        return np.array([level_weights, slope_weights]).T

    def extended(self, log_mass: Floats) -> Floats:
        """Return ℓ at any log masses: interpolated, constant below the data, and cut off above."""
        order = np.argsort(self.log_mass)
        interpolated = np.interp(log_mass, self.log_mass[order], self.ln_density[order])
        dex_above_data = np.maximum(log_mass - self.log_mass.max(), 0)
        return interpolated - _CUT_OFF_SLOPE * dex_above_data

    def level_and_slope(self, model: Model, thetas: Floats) -> Floats:
        """Return the (B, 2) mean levels and mean slopes of a model over this curve's masses."""
        ell = model.ln_density(model.parameters_in(thetas), self.log_mass, self.redshift)
        return ell @ self.level_slope_weights

    def ell_gradient(self, model: Model, theta: Floats) -> Floats:
        """Return ∂ℓ/∂θ at this curve's masses, as (K, the number of the model's own parameters)."""
        gradient, _ = model.derivatives(model.parameters_in(theta), self.log_mass, self.redshift)
        return gradient

    def aligned(
        self,
        model: Model,
        space: ParameterSpace,
        thetas: Floats,
        target: Floats,
        *,
        movable: np.ndarray,
    ) -> Floats:
        """Return `thetas` with each function tilted and then raised to a mean slope and level.

        Parameters
        ----------
        model : Model
        space : ParameterSpace
            The results are clipped to its bounds, and may then miss the target.
        thetas : (B, P) ndarray
        target : (2,) or (B, 2) ndarray
            The mean level and the mean slope.
        movable : (P,) boolean ndarray
            The model's slope parameters are changed only if all of them are movable. The same
            holds for its amplitudes.

        Returns
        -------
        (B, P) ndarray
        """
        thetas = thetas.copy()
        # The slopes come first, and then the amplitudes. A group's `quantity` is the column of the
        # target that it sets, which changes by `per_unit` when all its parameters rise by one.
        for group in model.parameter_groups:
            if movable[group.positions].all():
                present = self.level_and_slope(model, thetas)[:, group.quantity]
                shortfall = target[..., group.quantity] - present
                thetas[:, group.positions] += shortfall[:, None] / group.per_unit
                np.clip(thetas, space.low, space.high, out=thetas)
        return thetas
