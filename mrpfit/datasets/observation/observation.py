"""A box's or catalogue's settings, as the engine's description of how haloes are observed."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.config.fit import CatalogSettings
from mrpfit.config.observing import (
    LARGEST_ERROR,
    BoxSettings,
    ErrorRange,
    ObservedSettings,
    SelectionSettings,
)
from mrpfit.datasets.observation.cones import cone_of, radial_table
from mrpfit.datasets.observation.drawn_errors import drawn_cone_stretch
from mrpfit.datasets.observation.info import SurveyInfo
from mrpfit.datasets.observation.systematics import offset_parameter
from mrpfit.datasets.tables import table_units
from mrpfit.datasets.tables.small_tables import read_against_mass
from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_slices import errors_in_cone
from mrpfit.engine.observation.observation import Observation, half_particle_limits
from mrpfit.engine.observation.scatter import LEAST_ERROR, MassErrors, Residuals, Scatter, Stretch
from mrpfit.engine.observation.selection import (
    EVERYTHING,
    Selection,
    erf_selection,
    function_selection,
    power_law_selection,
    table_selection,
)
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

# A drawn error follows its trend this many dex from the pivot.
_TREND_REACH = 3.0


if TYPE_CHECKING:
    from mrpfit.engine.observation.richness import GroupSurvey


@dataclass(frozen=True)
class Observed:
    """`settings` has its survey resolved, and `survey` is what the summary says of that."""

    observation: Observation
    settings: CatalogSettings
    survey: SurveyInfo | None = None
    warnings: tuple[Notice, ...] = ()
    shape: ConeShape | None = None
    cone: Cone | None = None
    groups: "GroupSurvey | None" = None


def catalog_observation(
    settings: CatalogSettings, name: str, units: Units, omega_m: float | None, *, mock: bool
) -> Observed:
    low, high = settings.log_mmin, settings.log_mmax
    if low and high and low >= high:
        raise InputError(
            f"{name}: the limits are reversed: log_mmax ({high:g}) must be above log_mmin ({low:g})"
        )
    if (settings.survey is None) != (settings.multiplicity is None):
        raise InputError(f"{name}: a group catalogue needs both `multiplicity` and `survey`")
    if settings.survey is None:
        cone = cone_of(settings, name, units, omega_m)
        if bool(cone) != bool(settings.distance or settings.redshift):
            raise InputError(
                f"{name}: a light cone needs a `distance` or `redshift` column, with `area`, and "
                "`distance_range` or `z_range`. For one redshift, use `z`, and `where` to pick "
                "its rows"
            )
        observation = _observation_of(settings, name, _catalog_errors(settings, name), cone, units)
        return Observed(observation, settings, cone=cone)
    for key in (
        "box_size",
        "volume",
        "particle_mass",
        "selection",
        "mass_error",
        "error_distribution",
        "mass_error_trend",
        "area",
        "distance",
    ):
        if getattr(settings, key) is not None:
            raise InputError(
                f"{name}: `survey` gives the volume, selection and masses; remove `{key}`"
            )
    # Imported here because other catalogues need none of its machinery.
    from mrpfit.datasets.observation.group_surveys import group_survey_of
    from mrpfit.datasets.observation.surveys import survey_of, thick_slice_warnings

    groups = None
    if settings.survey.has_known_richness and not (settings.redshift or settings.mass_offset):
        survey = survey_of(settings.survey, (low, high), units, omega_m)
    else:
        offset, thin = offset_parameter(settings.mass_offset, 0), not settings.redshift
        survey, groups = group_survey_of(
            settings.survey, (low, high), units, omega_m, offset, thin=thin
        )
    resolved = settings.model_copy(update={"survey": survey.settings})
    # A mock was drawn from one thin slice, however thick its range.
    thick = [] if mock else thick_slice_warnings({name: survey.thickness()})
    return Observed(
        survey.observation,
        resolved,
        survey.info,
        (*survey.warnings, *thick),
        survey.shape,
        groups.cone if groups and not groups.thin else None,
        groups,
    )


def _catalog_errors(settings: CatalogSettings, name: str) -> MassErrors | None:
    error = settings.mass_error
    if settings.mass_error_kind and error is None:
        raise InputError(f"{name}: `mass_error_kind` needs `mass_error`")
    if settings.mass_error_trend is True and not settings.errors_differ:
        raise InputError(f"{name}: `mass_error_trend` needs a column of errors in `mass_error`")
    if settings.errors_differ:
        return _mass_errors(settings, name, (0.0, 0.0))
    sigma = error if isinstance(error, float) else 0.0
    if sigma > LARGEST_ERROR:
        raise InputError(f"{name}: {too_uncertain(sigma, linear=False)}")
    return _mass_errors(settings, name, (sigma, sigma) if sigma else None)


def too_uncertain(sigma: float, *, linear: bool) -> str:
    mend = (
        "check that it is in the mass's unit"
        if linear
        else "if it is in the mass's unit, set `mass_error_kind: linear`"
    )
    return f"`mass_error` comes to {sigma:.3g} dex, and the limit is {LARGEST_ERROR:g}; {mend}"


def box_observation(box: BoxSettings, name: str, cone: Cone | None, units: Units) -> Observation:
    given = box.mass_error
    if not isinstance(given, ErrorRange):
        return _observation_of(
            box, name, _mass_errors(box, name, (given, given) if given else None), cone, units
        )
    errors = _mass_errors(box, name, given.uniform or (given.sigma or 0, given.sigma or 0))
    if errors and given.follows_flux_or_distance:
        in_cone = drawn_cone_stretch(given, box.selection, cone, name)
        assert cone
        errors = errors_in_cone(cone, in_cone, errors.residuals)
    if errors and given.log_pivot and (given.trend or given.slope):
        offsets = np.linspace(-_TREND_REACH, _TREND_REACH, 301)
        factor = np.exp((given.trend or 0) * offsets)
        if given.slope and given.sigma:
            factor = np.maximum(given.sigma + given.slope * offsets, LEAST_ERROR) / given.sigma
        stretch = Stretch(given.log_pivot + offsets, factor)
        errors = replace(errors, stretch=stretch, follows_true_mass=bool(given.trend))
    return _observation_of(box, name, errors, cone, units)


def _mass_errors(
    settings: ObservedSettings, name: str, sigma_range: tuple[float, float] | None
) -> MassErrors | None:
    if sigma_range is not None:
        return MassErrors(sigma_range, Residuals(settings.error_distribution))
    if settings.error_distribution is not None:
        raise InputError(f"{name}: `error_distribution` needs `mass_error`, which is its scale")
    return None


def _observation_of(
    settings: ObservedSettings, name: str, scatter: Scatter | None, cone: Cone | None, units: Units
) -> Observation:
    """A `vmax` selection and its volume are left for the pass over the catalogue to supply."""
    selection, volume = EVERYTHING, settings.stated_volume
    given = settings.selection
    if cone:
        volume = float(cone.volumes.sum())
        selection = cone.selection_of(np.ones(len(cone.volumes))) if given else selection
    elif given and given.type == "table":
        log_mass, volumes = _selection_table(given, units)
        volume = volumes.max()
        selection = table_selection(log_mass, volumes / volume, on_true_mass=given.on_true_mass)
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


def unused_volume(settings: ObservedSettings, name: str) -> list[Notice]:
    given = settings.selection
    if not (given and given.replaces_volume and settings.stated_volume):
        return []
    return [
        Notice(
            Code.NO_EFFECT,
            f"{name}: the {given.type} selection gives the volume, so the config's is not used",
        )
    ]


def recorded_selection(
    settings: ObservedSettings, units: Units
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The selection as a stored file keeps it: its key, and its table as datasets."""
    given = settings.selection
    if given is None:
        return {}, {}
    if given.type in ("limit_table", "grid"):
        columns = radial_table(given, units)
        names = {key: f"selection/{key}" for key in columns}
        keys = given.model_dump(exclude_none=True) | {"path": ".", **names}
        return {"selection": keys}, {names[key]: values for key, values in columns.items()}
    if given.type != "table":
        return {"selection": given.model_dump(exclude_none=True)}, {}
    table = dict(
        zip(("selection/log_mass", "selection/volume"), _selection_table(given, units), strict=True)
    )
    own = {"path": ".", **dict(zip(("mass", "volume"), table, strict=True))}
    return {"selection": given.model_dump(exclude_none=True) | own}, table


def _selection_table(given: SelectionSettings, units: Units) -> tuple[Floats, Floats]:
    assert given.path
    volumes = given.volume or "2", table_units.volumes
    return read_against_mass(given.path, given.mass or "1", volumes, units, "the volume")


def _formula(given: SelectionSettings) -> Selection:
    on_true = given.on_true_mass
    if given.log_m50 and given.width:
        return erf_selection(given.log_m50, given.width, on_true_mass=on_true)
    if given.kappa is not None:
        pivot = given.log_pivot or 0.0
        return power_law_selection(given.kappa, pivot, on_true_mass=on_true)
    assert given.function
    return function_selection(given.function, on_true_mass=on_true)
