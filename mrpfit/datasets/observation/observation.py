"""Turn the settings of a catalogue, or of a box that is to be drawn, into an `Observation`.

An `Observation` is the engine's one description of how objects are observed: a volume, limits on
log10 mass, a selection and any mass errors. It is in the working `units`: Msun/h and Mpc/h, or Msun
and Mpc. Throughout, `name` is what messages call the data set.

A galaxy group's *richness* is its expected number of members. A survey of groups is a *thin* slice
if all of them are taken to lie at its mean redshift. A *mass offset* is the constant, in dex, by
which a catalogue's log masses exceed the true ones.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.observing import BoxSettings, ObservedSettings
from mrpfit.config.survey import SurveySettings
from mrpfit.datasets.observation.cones import cone_of
from mrpfit.datasets.observation.drawn_errors import drawn_errors
from mrpfit.datasets.observation.info import SurveyInfo
from mrpfit.datasets.observation.mass_errors import catalog_errors
from mrpfit.datasets.observation.mass_limits import limits_of
from mrpfit.datasets.observation.selections import SelectedVolume, box_selection
from mrpfit.datasets.observation.systematics import offset_parameter
from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation, half_particle_limits
from mrpfit.engine.observation.scatter import Scatter
from mrpfit.engine.observation.selection import EVERYTHING
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

if TYPE_CHECKING:
    from mrpfit.engine.observation.richness import GroupSurvey

# The keys that a catalogue of groups may not have, since its `survey` takes their place.
_REPLACED_BY_SURVEY = (
    "box_size",
    "volume",
    "particle_mass",
    "selection",
    "mass_error",
    "error_distribution",
    "mass_error_trend",
    "area",
    "distance",
)


@dataclass(frozen=True)
class ObservedCatalog:
    """How the objects of one catalogue were observed.

    Attributes
    ----------
    settings : CatalogSettings
        The catalogue's settings, in which any `survey` no longer refers to a file.
    cone : Cone or None
        The light cone, if the objects have distances or redshifts.
    survey : SurveyInfo or None
        For galaxy groups, what the summary says of their survey.
    survey_shape : ConeShape or None
        For galaxy groups, the survey's depth in Mpc/h and its share of the sky.
    groups : GroupSurvey or None
        For galaxy groups with redshifts, a mass offset, or a richness that is not known exactly,
        how they are counted. Other groups are described by `observation` alone.
    """

    observation: Observation
    settings: CatalogSettings
    cone: Cone | None = None
    survey: SurveyInfo | None = None
    survey_shape: ConeShape | None = None
    groups: "GroupSurvey | None" = None
    warnings: tuple[Notice, ...] = ()


def catalog_observation(
    settings: CatalogSettings, name: str, units: Units, omega_m: float | None, *, mock: bool
) -> ObservedCatalog:
    """Return how a catalogue's objects were observed: in a box, a light cone or a group survey.

    `settings` must already include what the file states, such as its volume. `omega_m` is the
    matter density Ωm, and None means 0.315. `mock` says whether mrpfit drew the catalogue.
    """
    low = settings.log_mmin
    high = settings.log_mmax
    if low and high and low >= high:
        raise InputError(
            f"{name}: the limits are reversed: log_mmax ({high:g}) must be above log_mmin ({low:g})"
        )
    if (settings.survey is None) != (settings.multiplicity is None):
        raise InputError(f"{name}: a group catalogue needs both `multiplicity` and `survey`")
    if settings.survey is not None:
        return _observed_groups(settings, settings.survey, name, units, omega_m, mock=mock)

    cone = cone_of(settings, name, units, omega_m)
    if bool(cone) != bool(settings.distance or settings.redshift):
        raise InputError(
            f"{name}: a light cone needs a `distance` or `redshift` column, with `area`, and "
            "`distance_range` or `z_range`. For one redshift, use `z`, and `where` to pick "
            "its rows"
        )
    errors = catalog_errors(settings, name)
    return ObservedCatalog(_observation_of(settings, name, errors, cone, units), settings, cone)


def _observed_groups(
    settings: CatalogSettings,
    given: SurveySettings,
    name: str,
    units: Units,
    omega_m: float | None,
    *,
    mock: bool,
) -> ObservedCatalog:
    """Return how a catalogue of galaxy groups was observed (Murray et al. 2018, §7).

    `given` is the `survey` of its `settings`. `name`, `omega_m` and `mock` are as for
    `catalog_observation`.
    """
    for key in _REPLACED_BY_SURVEY:
        if getattr(settings, key) is not None:
            raise InputError(
                f"{name}: `survey` gives the volume, selection and masses; remove `{key}`"
            )
    # Imported here because other catalogues need none of its machinery.
    from mrpfit.datasets.observation.group_surveys import group_survey_of
    from mrpfit.datasets.observation.surveys import survey_of, thick_slice_warnings

    groups = None
    if given.has_known_richness and not (settings.redshift or settings.mass_offset):
        survey = survey_of(given, settings, units, omega_m)
    else:
        # The offset is named for its data set's position later, when that is known.
        offset = offset_parameter(settings.mass_offset, index=0)
        survey, groups = group_survey_of(
            given, settings, units, omega_m, offset, thin=not settings.redshift
        )

    warnings = list(survey.warnings)
    # The *thickness* is the count of groups over the survey's depth, divided by that in a thin
    # slice. No mock is warned of it, since one without redshifts was drawn from such a slice.
    if not mock:
        warnings += thick_slice_warnings({name: survey.thickness()})
    return ObservedCatalog(
        observation=survey.observation,
        settings=settings.model_copy(update={"survey": survey.settings}),
        cone=groups.cone if groups and not groups.thin else None,
        survey=survey.info,
        survey_shape=survey.shape,
        groups=groups,
        warnings=tuple(warnings),
    )


def box_observation(box: BoxSettings, name: str, cone: Cone | None, units: Units) -> Observation:
    """Return how a mock or a forecast observes its box, which may be the light cone `cone`."""
    return _observation_of(box, name, drawn_errors(box, name, cone), cone, units)


def _observation_of(
    settings: ObservedSettings, name: str, errors: Scatter | None, cone: Cone | None, units: Units
) -> Observation:
    """Return the observation of a box or a cone with these mass errors.

    If masses are whole particles, limits that keep n₁ to n₂ of them become n₁ − ½ and n₂ + ½.
    A `vmax` selection is made from the greatest volume in which each object could be seen, once the
    catalogue is read. Until then the volume is NaN, and everything is selected.
    """
    volume, selection = _cone_selection(cone) if cone else box_selection(settings, units)
    if not volume:
        raise InputError(f"{name} has no volume; give `box_size` or `volume`")
    log_mmin, log_mmax = half_particle_limits(*limits_of(settings), settings.particle_mass)
    if log_mmin >= log_mmax:
        raise InputError(f"{name}: no whole number of particles lies within the mass limits")
    return Observation(volume, log_mmin, log_mmax, settings.particle_mass, selection, errors)


def _cone_selection(cone: Cone) -> SelectedVolume:
    """Return a cone's whole volume, and the share in which each mass is seen at uniform density."""
    volume = float(cone.volumes.sum())
    if cone.selection is None:
        return SelectedVolume(volume, EVERYTHING)
    uniform_density = np.ones(len(cone.volumes))
    return SelectedVolume(volume, cone.selection_of(uniform_density))


def unused_volume(settings: ObservedSettings, name: str) -> list[Notice]:
    """Return a warning if the settings give a volume, and also a selection that replaces it."""
    selection = settings.selection
    if not (selection and selection.replaces_volume and settings.stated_volume):
        return []
    message = (
        f"{name}: the {selection.type} selection gives the volume, so the config's is not used"
    )
    return [Notice(Code.NO_EFFECT, message)]
