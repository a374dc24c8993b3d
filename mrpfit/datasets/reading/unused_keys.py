"""Warn of the keys of one catalogue that cannot act on it."""

from collections.abc import Mapping
from typing import Any

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import parse_section
from mrpfit.config.survey import SurveySettings
from mrpfit.config.unused import (
    no_effect,
    unused_free_density,
    unused_particle_mass,
    unused_survey_keys,
)
from mrpfit.notices import Notice


def unused_catalog_keys(
    name: str,
    given: CatalogSettings,
    recorded: Mapping[str, Any],
    resolved: CatalogSettings,
    config: FitConfig,
) -> list[Notice]:
    """Return a warning for each key that the config gives a catalogue in vain.

    Parameters
    ----------
    name : str
        What messages call the catalogue.
    given : CatalogSettings
        The keys in the config.
    recorded : mapping
        The keys that the catalogue's file itself states, as one from `mrpfit digest` does. To
        repeat one of these is no request, so it gets no warning.
    resolved : CatalogSettings
        The keys that are used: the config's, completed from the file.
    """
    warnings = []
    # The keys of the stellar mass–halo mass relation are idle in a survey that does without it.
    if given.survey and not given.survey.uses_relation:
        survey_keys = recorded.get("survey")
        recorded_survey = parse_section(SurveySettings, survey_keys, name) if survey_keys else None
        warnings += unused_survey_keys(given.survey, recorded_survey)
    if resolved.survey and given.mass_error_kind == "linear":
        why = "the errors of groups come from `survey.mass_error`, in dex; remove it"
        warnings.append(no_effect("mass_error_kind", why))
    if resolved.survey and given.z is not None and (resolved.redshift or config.model.evolves):
        warnings.append(no_effect("z", "`survey.z_range` gives the redshift; remove it"))
    if given.radial_density == "free" and recorded.get("radial_density") != "free":
        warnings += unused_free_density(resolved)
    if given.particle_mass and not recorded.get("particle_mass"):
        warnings += unused_particle_mass(resolved)
    return [warning.about(f"{name}:") for warning in warnings]
