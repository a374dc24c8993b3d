"""What a mock's file records of how it was observed, so that `fit` needs nothing but the file.

The *universe* is the true mass function and cosmology, and a *view* is one box, light cone or
survey of groups in it. All values are in the working units: Msun/h and Mpc/h, or Msun and Mpc. See
docs/formats.md, "mrpfit's own catalogue".
"""

from dataclasses import dataclass
from typing import Any

from mrpfit.config.mass_errors import ErrorRange
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import RELATION_KEYS
from mrpfit.datasets.observation.selections import recorded_selection
from mrpfit.datasets.observation.surveys import Survey
from mrpfit.datasets.observation.systematics import recorded_variance
from mrpfit.datasets.simulated.drawn_settings import has_free_density, stated_redshift
from mrpfit.datasets.simulated.mock_view import MockView
from mrpfit.datasets.simulated.universe import MockUniverse
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone

# The settings that the file keeps as attributes of their own.
_ATTRIBUTE_KEYS = {"box_size", "volume", "log_mmin", "log_mmax", "particle_mass"}
# The keys of a drawn survey that a catalogue's `survey` does not have.
_DRAWN_SURVEY_KEYS = {*_ATTRIBUTE_KEYS, "cosmic_variance", "mass_offset", "light_cone"}


@dataclass(frozen=True)
class MockRecord:
    """How a mock was observed.

    Attributes
    ----------
    attributes : dict
        The file's attributes for its volume, limits, redshift and Ωm. None means no value.
    observing : dict
        The keys that a catalogue's config would need for its errors, selection and so on. A key
        such as `redshift` has the name of one of the file's columns as its value.
    datasets : dict
        The tables to which those keys refer, by their names in the file.
    """

    attributes: dict[str, Any]
    observing: dict[str, Any]
    datasets: dict[str, Floats]


def record_of(universe: MockUniverse, view: MockView) -> MockRecord:
    """Return the record of the mock that is drawn from this view of the universe."""
    cosmic_variance = recorded_variance(view.variance)
    attributes = view.settings.model_dump(include=_ATTRIBUTE_KEYS)
    # A box's own `z` overrides the redshift at which the config takes the mass function.
    attributes["redshift"] = universe.z if stated_redshift(view.settings) is None else view.z

    if view.survey:
        attributes |= {"omega_m": universe.omega_m, "redshift": view.survey.info.z}
        # In a thin slice, all the groups are taken to lie at one redshift.
        has_redshifts = bool(view.groups and not view.groups.thin)
        observing = cosmic_variance.keys | _survey_keys(view.survey, has_redshifts=has_redshifts)
        return MockRecord(attributes, observing, cosmic_variance.datasets)

    box = view.settings
    assert isinstance(box, BoxSettings)
    selection = recorded_selection(box, universe.units)
    observing = cosmic_variance.keys | selection.keys | _error_keys(box)
    if view.cone:
        attributes |= {"omega_m": universe.omega_m, "redshift": None}
        observing |= _cone_keys(box, view.cone)
    return MockRecord(attributes, observing, cosmic_variance.datasets | selection.datasets)


def _survey_keys(survey: Survey, *, has_redshifts: bool) -> dict[str, Any]:
    """Return the keys of a catalogue of groups, which may each have a redshift of their own.

    A survey `uses_relation` if a stellar mass–halo mass relation gives the mean number of members.
    Only then does it need the `RELATION_KEYS`, which describe its galaxies.
    """
    left_out = set(_DRAWN_SURVEY_KEYS)
    if not survey.settings.uses_relation:
        left_out |= set(RELATION_KEYS)
    survey_keys = survey.settings.model_dump(exclude=left_out, exclude_none=True)
    if not survey.settings.uses_relation:
        # The mean number of members is a power law of mass, which a fit must find for itself.
        survey_keys["richness"] = "fit"

    keys = {"multiplicity": "multiplicity", "survey": survey_keys}
    if has_redshifts:
        keys["redshift"] = "redshift"
    return keys


def _error_keys(box: BoxSettings) -> dict[str, Any]:
    """Return the keys of the mass errors: one number for all haloes, or the file's column."""
    keys = box.model_dump(include={"mass_error", "error_distribution"}, exclude_none=True)
    if isinstance(box.mass_error, ErrorRange):
        keys["mass_error"] = "mass_error"
    return keys


def _cone_keys(box: BoxSettings, cone: Cone) -> dict[str, Any]:
    """Return the keys of a light cone, with the column that a fit is to take distances from."""
    keys = box.model_dump(include={"area", "distance_range", "z_range"}, exclude_none=True)
    if cone.by_redshift:
        keys["redshift"] = box.redshift or "redshift"
    else:
        keys["distance"] = box.distance or "distance"
    if has_free_density(box):
        keys["radial_density"] = "free"
    return keys
