"""The keys of a mock's or a forecast's config that cannot act on what it describes."""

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
from mrpfit.functions.from_config import DEFAULT_H
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Notice

Sections = Sequence[BoxSettings | DrawnSurveySettings]


def unused_mock_keys(
    config: PopulationConfig, section: BoxSettings | DrawnSurveySettings
) -> list[Notice]:
    """Return a warning for each key that changes nothing in a mock's file."""
    if isinstance(section, DrawnSurveySettings):
        return unused_survey_keys(section, None)
    # Every cone's file gives both distances and redshifts.
    if section.area:
        return []
    return _unused_omega_m(config, [section]) + _unused_redshift_column(section)


def unused_forecast_keys(
    config: PopulationConfig, sections: Sections, function: MassFunction, *, evolving: bool
) -> list[Notice]:
    """Return a warning for each key that changes no design's forecast."""
    warnings = []
    if not (evolving and any(section.area for section in sections)):
        warnings += _unused_omega_m(config, sections)
    if not any(map(_needs_h, sections)):
        origin = function.origin
        if origin.command is None or origin.units.per_h:
            surveyed = any(isinstance(section, DrawnSurveySettings) for section in sections)
            stated = [origin.units.h, DEFAULT_H if surveyed else None]
            warnings += unused_h(config.h, config.units, stated)
    for section in sections:
        if isinstance(section, BoxSettings):
            warnings += _unused_in_forecast_box(section, function, evolving=evolving)
        else:
            warnings += unused_survey_keys(section, None)
    return warnings


def _unused_in_forecast_box(
    box: BoxSettings, function: MassFunction, *, evolving: bool
) -> list[Notice]:
    warnings = unused_particle_mass(box) + _unused_redshift_column(box)
    if box.radial_density not in (None, "uniform"):
        warnings += unused_free_density(box)
    if isinstance(box.radial_density, Path):
        why = "a forecast takes any table as a free density, whatever its values; write `free`"
        warnings.append(no_effect("box.radial_density", why))
    needs_z = evolving or function.z is not None or is_from_theory(box.cosmic_variance)
    if box.z is not None and not needs_z:
        why = "`mass_function` does not evolve; give it as it is at that redshift"
        warnings.append(no_effect("box.z", why))
    return warnings


def _unused_redshift_column(box: BoxSettings) -> list[Notice]:
    if box.redshift is None or box.area:
        return []
    return [no_effect("box.redshift", "it names a light cone's column; for one redshift, set `z`")]


def _unused_omega_m(config: PopulationConfig, sections: Sections) -> list[Notice]:
    if any(map(_needs_omega_m, sections)):
        return []
    function = config.mass_function
    stated = function.omega_m if isinstance(function, CosmologySettings) else None
    return unused_omega_m(config.omega_m, [stated], "for Table 3, set `mass_function.omega_m`")


def _needs_omega_m(section: BoxSettings | DrawnSurveySettings) -> bool:
    if section.z_range or (section.area and getattr(section, "redshift", None)):
        return True
    if section.area and is_from_theory(section.cosmic_variance):
        return True
    return variance_needs_omega_m(section.cosmic_variance)


def _needs_h(section: BoxSettings | DrawnSurveySettings) -> bool:
    has_galaxies = isinstance(section, DrawnSurveySettings) and section.uses_relation
    return has_galaxies or may_need_h(section)
