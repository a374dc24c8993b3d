"""Warn of the keys of a mock's or a forecast's config that cannot act on what it describes.

A *section* is one `box` of haloes or one `survey` of galaxy groups in the config. A box that has an
`area` is a light cone. A forecast may try a grid of settings, and a *design* is one point of that
grid. A cone's density is *free* if the fit lets it change with distance.
"""

from collections.abc import Sequence
from pathlib import Path

from mrpfit.config.mass_functions import CosmologySettings
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.config.unused import (
    is_from_theory,
    may_need_h,
    no_effect,
    unused_free_density,
    unused_h,
    unused_omega_m,
    unused_particle_mass,
    unused_survey_keys,
    variance_needs_omega_m,
)
from mrpfit.datasets.simulated.drawn_settings import DrawnSettings, has_free_density
from mrpfit.functions.from_config import DEFAULT_H
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Notice


def unused_mock_keys(config: PopulationConfig, section: DrawnSettings) -> list[Notice]:
    """Return a warning for each key that changes nothing in a mock's file."""
    if isinstance(section, DrawnSurveySettings):
        # No catalogue is read, so there is no survey that a file has recorded.
        return unused_survey_keys(section, recorded=None)
    # Every cone's file gives both distances and redshifts.
    if section.area:
        return []
    return _unused_omega_m(config, [section]) + _unused_redshift_column(section)


def unused_forecast_keys(
    config: PopulationConfig,
    sections: Sequence[DrawnSettings],
    function: MassFunction,
    *,
    evolving: bool,
) -> list[Notice]:
    """Return a warning for each key that changes no design's forecast.

    `sections` are those of all the designs, and `function` is the truth, whose `z` is the one
    redshift at which it holds, if that is known. `evolving` says whether the model that is to be
    fitted evolves.
    """
    warnings = []
    # An evolving model needs the redshifts along a cone, and those depend on Ωm.
    if not (evolving and any(section.area for section in sections)):
        warnings += _unused_omega_m(config, sections)
    warnings += _unused_h(config, sections, function)
    for section in sections:
        if isinstance(section, BoxSettings):
            warnings += _unused_in_forecast_box(section, function, evolving=evolving)
        else:
            warnings += unused_survey_keys(section, recorded=None)
    return warnings


def _unused_in_forecast_box(
    box: BoxSettings, function: MassFunction, *, evolving: bool
) -> list[Notice]:
    """Return a warning for each of one box's own keys that does not change its forecast."""
    warnings = unused_particle_mass(box) + _unused_redshift_column(box)
    if has_free_density(box):
        warnings += unused_free_density(box)
    if isinstance(box.radial_density, Path):
        why = "a forecast takes any table as a free density, whatever its values; write `free`"
        warnings.append(no_effect("box.radial_density", why))
    truth_has_redshift = function.z is not None
    needs_z = evolving or truth_has_redshift or is_from_theory(box.cosmic_variance)
    if box.z is not None and not needs_z:
        why = "`mass_function` does not evolve; give it as it is at that redshift"
        warnings.append(no_effect("box.z", why))
    return warnings


def _unused_redshift_column(box: BoxSettings) -> list[Notice]:
    """Return a warning if a box that is no light cone names a column of redshifts."""
    if box.redshift is None or box.area:
        return []
    return [no_effect("box.redshift", "it names a light cone's column; for one redshift, set `z`")]


def _unused_omega_m(config: PopulationConfig, sections: Sequence[DrawnSettings]) -> list[Notice]:
    """Return a warning of an `omega_m` that no section needs.

    There is none if it only repeats the default, or `mass_function.omega_m`.
    """
    if any(_needs_omega_m(section) for section in sections):
        return []
    function = config.mass_function
    stated = function.omega_m if isinstance(function, CosmologySettings) else None
    return unused_omega_m(config.omega_m, [stated], "for Table 3, set `mass_function.omega_m`")


def _needs_omega_m(section: DrawnSettings) -> bool:
    """Return whether a section turns redshifts into distances, or its cosmic variance needs Ωm."""
    has_redshift_column = isinstance(section, BoxSettings) and section.redshift
    if section.z_range or (section.area and has_redshift_column):
        return True
    if section.area and is_from_theory(section.cosmic_variance):
        return True
    return variance_needs_omega_m(section.cosmic_variance)


def _unused_h(
    config: PopulationConfig, sections: Sequence[DrawnSettings], function: MassFunction
) -> list[Notice]:
    """Return a warning of an `h` that neither a section nor the mass function needs."""
    if any(_needs_h(section) for section in sections):
        return []
    # `origin` has the units in which the true function was stated, and any command that gave it.
    # Such a result, if it is in Msun and Mpc, may need h to be converted.
    origin = function.origin
    if origin.command is not None and not origin.units.per_h:
        return []
    has_survey = any(isinstance(section, DrawnSurveySettings) for section in sections)
    # An `h` gets no warning if it only repeats the truth's, or the default that a survey takes.
    known_h = [origin.units.h, DEFAULT_H if has_survey else None]
    return unused_h(config.h, config.units, known_h)


def _needs_h(section: DrawnSettings) -> bool:
    """Return whether a section may need h, as for stellar masses, which go as 1/h²."""
    # The relation is that of stellar mass to halo mass, from which a group's richness may come.
    has_stellar_masses = isinstance(section, DrawnSurveySettings) and section.uses_relation
    return has_stellar_masses or may_need_h(section)
