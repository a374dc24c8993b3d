"""A box's or catalogue's settings, as the engine's description of how haloes are observed."""

import math

from mrpfit.config.observing import BoxSettings, ErrorRange, ObservedSettings, SelectionSettings
from mrpfit.engine import selection as selections
from mrpfit.engine.arrays import Floats
from mrpfit.engine.observation import Observation, half_particle_limits
from mrpfit.engine.scatter import MassErrors, Residuals, Scatter
from mrpfit.errors import InputError
from mrpfit.jobs.tables import read_against_mass


def box_observation(box: BoxSettings, name: str) -> Observation:
    error = box.mass_error
    sigmas = error.uniform if isinstance(error, ErrorRange) else error and (error, error)
    return observation_of(box, name, mass_errors(box, name, sigmas or None))


def mass_errors(
    settings: ObservedSettings, name: str, sigma_range: tuple[float, float] | None
) -> MassErrors | None:
    if sigma_range is not None:
        return MassErrors(sigma_range, Residuals(settings.error_distribution))
    if settings.error_distribution is not None:
        raise InputError(f"{name}: `error_distribution` needs `mass_error`, which is its scale")
    return None


def observation_of(settings: ObservedSettings, name: str, scatter: Scatter | None) -> Observation:
    """A `vmax` selection and its volume are left for the pass over the catalogue to supply."""
    selection, volume = selections.EVERYTHING, settings.stated_volume
    if (given := settings.selection) and given.type == "table":
        log_mass, volumes = selection_table(given)
        volume = volumes.max()
        selection = selections.table_selection(
            log_mass, volumes / volume, on_true_mass=given.on_true_mass
        )
    elif given and given.type == "vmax":
        volume = math.nan
    elif given:
        selection = _formula(given)
    if not volume:
        raise InputError(f"{name} has no volume; give `box_size` or `volume`")
    limits = settings.log_mmin or -math.inf, settings.log_mmax or math.inf
    low, high = half_particle_limits(*limits, settings.particle_mass)
    if low >= high:
        raise InputError(f"{name}: no whole number of particles lies within the mass limits")
    return Observation(volume, low, high, settings.particle_mass, selection, scatter)


def unused_volume(settings: ObservedSettings, name: str) -> list[str]:
    given = settings.selection
    if not (given and given.replaces_volume and settings.stated_volume):
        return []
    return [f"{name}: the {given.type} selection gives the volume, so the config's is not used"]


def selection_table(given: SelectionSettings) -> tuple[Floats, Floats]:
    assert given.path
    return read_against_mass(given.path, [given.mass or "1", given.volume or "2"], "the volume")


def _formula(given: SelectionSettings) -> selections.Selection:
    on_true = given.on_true_mass
    if given.log_m50 and given.width:
        return selections.erf_selection(given.log_m50, given.width, on_true_mass=on_true)
    if given.kappa is not None:
        pivot = given.log_pivot or 0.0
        return selections.power_law_selection(given.kappa, pivot, on_true_mass=on_true)
    assert given.function
    return selections.function_selection(given.function, on_true_mass=on_true)
