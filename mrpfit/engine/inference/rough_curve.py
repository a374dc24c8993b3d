"""A rough picture of the data, which gives the search its start and its coordinates.

The amplitude, the slope and the cut-off mass are almost degenerate. What the data really fix is
the mean level and mean slope of ln dn/dlog10 M where the haloes are, so moves are made at a
chosen level and slope rather than at a chosen ln A and α.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.models.model import LnDensity, Model, Redshifts
from mrpfit.engine.numerics.arrays import LN10, Floats

# Any mass function's rough slope, in ln dn/dlog10 M per dex.
_USUAL_SLOPE = -0.85 * LN10


def usual_counts(count: Callable[[LnDensity], Floats]) -> tuple[Floats, Floats]:
    """Each bin's count under a power law of the usual slope, and the true log mass that it shows.

    `count` gives the bins' expected counts under any ln dn/dlog10 M.
    """
    reference = count(usual_ln_density)
    weighted = count(lambda m: usual_ln_density(m) + np.log(m + 100))
    return reference, weighted / np.where(reference > 0, reference, np.nan) - 100


def usual_ln_density(log_mass: Floats) -> Floats:
    return _USUAL_SLOPE * (log_mass - 12)


@dataclass(frozen=True)
class RoughCurve:
    """Estimates of ln dn/dlog10 M at some log masses, with inverse variances."""

    log_mass: Floats
    ln_density: Floats
    weights: Floats
    redshift: Redshifts = 0.0

    @classmethod
    def joined(cls, curves: Sequence["RoughCurve"]) -> "RoughCurve":
        return cls(
            np.concatenate([rough.log_mass for rough in curves]),
            np.concatenate([rough.ln_density for rough in curves]),
            np.concatenate([rough.weights for rough in curves]),
            np.concatenate([np.broadcast_to(each.redshift, len(each.weights)) for each in curves]),
        )

    @cached_property
    def functionals(self) -> Floats:
        """(K, 2) weights that take ℓ to its mean level and its mean slope in ln M."""
        level = self.weights / self.weights.sum()
        lever = LN10 * (self.log_mass - level @ self.log_mass)
        return np.array([level, level * lever / max(level @ lever**2, 1e-12)]).T

    def extended(self, log_mass: Floats) -> Floats:
        """ln dn/dlog10 M at any mass: level below the data, and cut off above them."""
        order = np.argsort(self.log_mass)
        within = np.interp(log_mass, self.log_mass[order], self.ln_density[order])
        return within - 15 * np.maximum(log_mass - self.log_mass.max(), 0)

    def measure(self, model: Model, thetas: Floats) -> Floats:
        """The level and slope of each of (B, P) models, (B, 2)."""
        return (
            model.ln_density(model.parameters_in(thetas), self.log_mass, self.redshift)
            @ self.functionals
        )

    def align(
        self,
        model: Model,
        thetas: Floats,
        target: Floats,
        movable: np.ndarray,
        bounds: tuple[Floats, Floats],
    ) -> Floats:
        """The same shapes, tilted and raised to the target level and slope as far as allowed."""
        thetas = thetas.copy()
        for column, group, per_unit in model.parameter_groups:
            if movable[group].all():
                miss = target[..., column] - self.measure(model, thetas)[:, column]
                thetas[:, group] += miss[:, None] / per_unit
                np.clip(thetas, *bounds, out=thetas)
        return thetas
