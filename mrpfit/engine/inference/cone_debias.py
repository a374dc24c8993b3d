"""Each object's de-biased mass, in a light cone whose errors follow flux or distance."""

from collections.abc import Callable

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
_LEAST_ERROR = 1e-9


def debiased_in_cone(
    cone: Cone,
    observation: Observation,
    model: Callable[[Floats, Floats], Floats],
    observed: Floats,
    distance: Floats,
    listed: Floats | None,
) -> tuple[Floats, Floats]:
    """Return the mean and spread of each object's true log mass m, whose chance is

        p(m) ∝ φ(m, z) f(m, r) p(σ | m, r) p(m′ | m, σ).

    f is any selection on true mass. p(σ | m, r) is taken as log-normal.

    Parameters
    ----------
    model : callable
        Log masses and redshifts to ln dn/dlog10 M.
    observed, distance : (n,) arrays
    listed : (n,) array or None
        Each object's true error in dex, or None if that is a formula of the true mass.
    """
    found = np.empty((2, len(observed)))
    for start in range(0, len(observed), _OBJECTS_AT_ONCE):
        part = slice(start, start + _OBJECTS_AT_ONCE)
        sigmas = None if listed is None else listed[part]
        offsets, logs = _log_chances(
            cone, observation, model, observed[part], distance[part], sigmas
        )
        chances = densities(logs - logs.max(axis=1, keepdims=True))
        mean = np.average(offsets, axis=1, weights=chances)
        variance = np.average((offsets - mean[:, None]) ** 2, axis=1, weights=chances)
        found[:, part] = observed[part] - mean, np.sqrt(variance)
    return found[0], found[1]


def _log_chances(
    cone: Cone,
    observation: Observation,
    model: Callable[[Floats, Floats], Floats],
    observed: Floats,
    distance: Floats,
    listed: Floats | None,
) -> tuple[Floats, Floats]:
    """Return for each object values of observed less true log mass, and ln of their chances."""
    stretch = cone_stretch_of(observation.scatter)
    assert stretch and observation.scatter
    rounding = observation.rounding.step / np.sqrt(12) if observation.rounding else _LEAST_ERROR
    if listed is None:
        typical = np.hypot(stretch(observed, distance), rounding)
        largest = np.hypot(
            stretch.by_height.factor.max() * stretch.distance_factor(distance), rounding
        )
    else:
        typical = largest = np.hypot(listed, rounding)
    offsets, widths = offset_rule(typical, largest, greatest_offsets(cone, observed, distance))

    true, distances = observed[:, None] - offsets, distance[:, None]
    redshifts = cone.redshift_at(distance).repeat(true.shape[1])
    logs = np.log(widths) + model(true.ravel(), redshifts).reshape(true.shape)
    if cone.on_true_mass:
        logs += np.log(cone.fraction(true, distances) + 1e-100)
    if listed is None:
        sigmas = np.hypot(stretch(true, distances), rounding)
    else:
        sigmas = typical[:, None]
        lightest = stretch.by_height.log_mass[:1]
        variance = stretch.by_height.log_moments(lightest)[1] + _LEAST_SPREAD**2
        misses = np.log((listed[:, None] + _LEAST_ERROR) / stretch(true, distances))
        logs -= np.minimum(misses**2 / variance, _MOST_CHI2) / 2
    log_pdf = observation.scatter.residuals.log_pdf(offsets / sigmas)
    return offsets, logs + np.maximum(log_pdf, -1e4) - np.log(sigmas)
