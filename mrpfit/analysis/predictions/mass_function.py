"""A fitted mass function as an object to call."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy  # Loads `special` only on first use.
from numpy.typing import ArrayLike

from mrpfit.datasets.observing.fitted_function import FittedFunction
from mrpfit.engine.models.stepwise import EMPTY, bin_indices
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.quadrature import mass_panels
from mrpfit.errors import InputError

_HEAVIEST = 25.0


@dataclass(frozen=True)
class MassFunction:
    """dn/dlog10 M against log10 M, in a result's working units. Call it for that density.

    `factor` turns the masses and lengths of the fit into those units.
    """

    fitted: FittedFunction
    factor: float = 1.0

    def __call__(self, log_mass: ArrayLike, z: float | None = None) -> Floats:
        """dn/dlog10 M. An evolving function needs `z`."""
        return self._best(MassFunction.log_density, log_mass, z)

    def number_density(self, log_mass: ArrayLike, z: float | None = None) -> Floats:
        """n(>M)."""
        return self._best(MassFunction.log_above, log_mass, z)

    def _best(self, method: Callable[..., Floats], log_mass: ArrayLike, z: float | None) -> Floats:
        masses, own = np.asarray(log_mass, dtype=float), replace(self, fitted=self.fitted.at(z))
        if not ((masses > 0) & (masses < _HEAVIEST)).all():
            raise InputError("a mass function takes log10 of masses; write 12 for 1e12")
        return np.exp(method(own, own.fitted.theta, masses.ravel())).reshape(masses.shape)[()]

    def log_density(self, thetas: Floats, log_mass: Floats) -> Floats:
        """Return ln dn/dlog10 M for (..., P) parameters.

        A stepwise one is NaN beyond its edges, and in a bin that the fit left undetermined.
        """
        ell = self._log_density_as_fitted(thetas, log_mass)
        if undetermined := self.fitted.stored.undetermined:
            model = self.fitted.model
            bins = bin_indices(np.array(model.breaks), log_mass - math.log10(self.factor))
            ell[..., np.isin(model.names, undetermined)[bins]] = np.nan
        return ell

    def _log_density_as_fitted(self, thetas: Floats, log_mass: Floats) -> Floats:
        """Return the same with an undetermined bin at zero, as its neighbours hold its objects."""
        model, own = self.fitted.model, log_mass - math.log10(self.factor)
        with np.errstate(all="ignore"):
            ell = model.log_density(np.atleast_2d(thetas), own, 0.0).reshape(
                *thetas.shape[:-1], -1
            ) - 3 * math.log(self.factor)
        if not model.breaks:
            return ell
        ell[ell < LN10 * (EMPTY + 8)] = -np.inf
        return np.where(
            (own < model.breaks[0] - 1e-9) | (own > model.breaks[-1] + 1e-9), np.nan, ell
        )

    def log_above(self, thetas: Floats, log_mass: Floats, power: int = 0) -> Floats:
        """ln ∫ M^power dn above each mass; for a stepwise function, up to its last edge."""
        breaks = np.array(self.fitted.model.breaks) + math.log10(self.factor)
        top = max(log_mass.max() + 1, 16)
        panels = mass_panels(log_mass.min(), top, math.inf, 0.25).split_at([*log_mass, *breaks])
        logs = (
            self._log_density_as_fitted(thetas, panels.points)
            + np.log(panels.weights)
            + power * LN10 * panels.points
        )
        logs[..., panels.points > (breaks[-1] if len(breaks) else math.inf)] = -np.inf
        with np.errstate(all="ignore"):
            sums = scipy.special.logsumexp(
                logs.reshape(*logs.shape[:-1], -1, panels.order), axis=-1
            )
            totals = np.logaddexp.accumulate(sums[..., ::-1], axis=-1)[..., ::-1]
        return totals[..., np.searchsorted(panels.edges, log_mass)]
