"""Each object's de-biased mass, in a light cone whose errors follow flux or distance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.origins import greatest_offsets, offset_rule
from mrpfit.engine.observation.scatter import cone_stretch_of

_OBJECTS_AT_ONCE = 4096
# A listed error may differ from the fitted trend by this fraction, even if none scatters about it.
_LEAST_SPREAD = 0.06
# An error over ten such spreads from the trend says nothing more of the true mass.
_MOST_CHI2 = 100.0
_TINY = 1e-9
_LEAST_LOG = -1e4


@dataclass(frozen=True)
class ConeDebiaser:
    """Gives the mean and spread of each object's true log mass m, whose chance is

        p(m) ∝ φ(m, z) f(m, r) p(σ | m, r) p(m′ | m, σ),

    where f is any selection on true mass.

    Attributes
    ----------
    model : callable
        Log masses and redshifts to ln dn/dlog10 M.
    lists_formula : bool
        If so, the catalogue lists σ(observed flux), and that formula is taken at each true flux.
        Otherwise it is the true error, and p(σ | m, r) is taken as log-normal.
    """

    cone: Cone
    observation: Observation
    model: Callable[[Floats, Floats], Floats]
    lists_formula: bool

    def __call__(self, observed: Floats, distance: Floats, listed: Floats) -> tuple[Floats, Floats]:
        """Return the mean and spread of m, from (n,) observed log masses, distances and errors."""
        found = np.empty((2, len(observed)))
        for start in range(0, len(observed), _OBJECTS_AT_ONCE):
            part = slice(start, start + _OBJECTS_AT_ONCE)
            offsets, logs = self._log_chances(observed[part], distance[part], listed[part])
            chances = densities(logs - logs.max(axis=1, keepdims=True))
            mean = np.average(offsets, axis=1, weights=chances)
            variance = np.average((offsets - mean[:, None]) ** 2, axis=1, weights=chances)
            found[:, part] = observed[part] - mean, np.sqrt(variance)
        return found[0], found[1]

    def _log_chances(
        self, observed: Floats, distance: Floats, listed: Floats
    ) -> tuple[Floats, Floats]:
        """Return for each object values of observed less true log mass, and ln of their chances."""
        cone, errors, rounding = self.cone, self.observation.scatter, self.observation.rounding
        stretch = cone_stretch_of(errors)
        assert stretch and errors
        from_rounding = rounding.step / math.sqrt(12) if rounding else _TINY
        typical = np.hypot(listed, from_rounding)
        factors = listed / stretch(observed, distance)
        largest = typical
        if self.lists_formula:
            at_faint_end = stretch.by_height.factor.max() * stretch.distance_factor(distance)
            largest = np.hypot(factors * at_faint_end, from_rounding)
        offsets, widths = offset_rule(typical, largest, greatest_offsets(cone, observed, distance))

        true = observed[:, None] - offsets
        redshifts = cone.redshift_at(distance).repeat(true.shape[1])
        logs = np.log(widths) + self.model(true.ravel(), redshifts).reshape(true.shape)
        if cone.on_true_mass:
            logs += np.log(cone.fraction(true, distance[:, None]) + 1e-100)
        at_true_mass = stretch(true, distance[:, None])
        if self.lists_formula:
            sigmas = np.hypot(factors[:, None] * at_true_mass, from_rounding)
        else:
            sigmas = typical[:, None]
            variance = stretch.by_height.log_moments(np.zeros(1))[1] + _LEAST_SPREAD**2
            misses = np.log((listed[:, None] + _TINY) / at_true_mass)
            logs -= np.minimum(misses**2 / variance, _MOST_CHI2) / 2
        log_pdf = np.maximum(errors.residuals.log_pdf(offsets / sigmas), _LEAST_LOG)
        return offsets, logs + log_pdf - np.log(sigmas)
