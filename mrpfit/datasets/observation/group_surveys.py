"""A survey's settings, as a `GroupSurvey`: for a deep survey, fitted richness or mass offset."""

import math
from dataclasses import replace

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.config.survey import RichnessSettings, SurveySettings, TplSettings
from mrpfit.datasets.observation.info import SurveyInfo
from mrpfit.datasets.observation.surveys import Survey, stellar_mass_of, survey_of
from mrpfit.engine.abundance_matching.abundance import Abundance
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY, ConeShape
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import LN10
from mrpfit.engine.observation.cone import Cone, Distances
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.richness import (
    GROUP_MASSES,
    GroupSurvey,
    MatchedRichness,
    Members,
    PowerLawRichness,
    RichnessLaw,
)
from mrpfit.engine.observation.survey import luminosity_function
from mrpfit.functions.from_config import DEFAULT_H, halo_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.stellar import stellar_function
from mrpfit.units import Units

# ln n̄ at the pivots, and its slopes, in a survey like GAMA.
_USUAL_RICHNESS = RichnessSettings(ln_n=2.6, gamma=0.9, z_slope=-1.2)
_RICHNESS_PARAMETERS = (
    ("ln_n", r"\ln\bar n", -12, 12),
    ("gamma", r"\gamma", 0.1, 3),
    ("z_slope", "c", -8, 4),
)


def group_survey_of(
    settings: SurveySettings,
    limits: tuple[float | None, float | None],
    units: Units,
    omega_m: float | None,
    offset: Parameter | None,
    halos: MassFunction | None = None,
    *,
    thin: bool,
) -> tuple[Survey, GroupSurvey]:
    """The survey as its summary describes it, and as its groups are counted."""
    units, omega_m = replace(units, h=units.h or DEFAULT_H), omega_m or OMEGA_M
    distances = Distances(omega_m, units.factor_from(per_h=True, what="the survey"))
    near, far = distances.comoving(settings.z_range).tolist()
    whole = Cone(ConeShape(near, far, 1), distances=distances, by_redshift=True)
    z = 0.75 * np.ptp(np.power(settings.z_range, 4)) / np.ptp(np.power(settings.z_range, 3))
    law: RichnessLaw
    if settings.uses_relation:
        survey = survey_of(settings, limits, units, omega_m, halos)
        law = _matched(survey.settings, whole, z if thin else None, units, offset)
        area, info = survey.info.area, survey.info
        if not thin:
            seen = np.exp(
                np.interp(np.log(whole.redshift_at(whole.centres)), np.log(law.redshifts), law.seen)
            )
            per_degree = float(seen @ whole.volumes) / WHOLE_SKY
            area = settings.area or (settings.n_galaxies or 0) / per_degree
            volume = whole.volumes.sum() * area / WHOLE_SKY
            info = replace(info, area=area, n_galaxies=area * per_degree, volume=volume)
        settings, warnings, thickness = survey.settings, survey.warnings, survey.thickness
    else:
        assert settings.area
        area, warnings, thickness = settings.area, (), lambda: 1.0
        law = _power_law(settings.richness, thin=thin)
        volume = whole.volumes.sum() * area / WHOLE_SKY
        info = SurveyInfo(None, settings.min_members, area, None, volume, z, None)
    cone = replace(whole, shape=ConeShape(near, far, area / WHOLE_SKY))
    members = Members(
        settings.min_members,
        **settings.mass_error.model_dump(),
        scatter=settings.richness_scatter or 0,
    )
    low, high = limits[0] or -math.inf, limits[1] or math.inf
    in_h_units = ConeShape(near / distances.unit, far / distances.unit, area / WHOLE_SKY)
    described = Survey(
        settings,
        Observation(info.volume, low, high),
        info,
        warnings,
        thickness if thin else lambda: 1.0,
        in_h_units,
    )
    return described, GroupSurvey(cone, law, members, z, thin, low, high)


def _power_law(given: object, *, thin: bool) -> PowerLawRichness:
    values = given if isinstance(given, RichnessSettings) else _USUAL_RICHNESS
    parameters = [
        Parameter(name, label, Prior(low, high, getattr(values, name)), step=0.5)
        for name, label, low, high in _RICHNESS_PARAMETERS
    ]
    if thin:
        # One redshift shows no slope.
        parameters[-1] = parameters[-1].held_at(values.z_slope)
    return PowerLawRichness(tuple(parameters))


def _matched(
    settings: SurveySettings,
    cone: Cone,
    only_z: float | None,
    units: Units,
    offset: Parameter | None,
) -> MatchedRichness:
    """From resolved settings, whose relation is fixed."""
    assert settings.mag_limit and cone.distances
    galaxies = stellar_function(settings.stellar_mass_function, units).abundance
    relation: TplSettings | Abundance
    if isinstance(settings.smhm, TplSettings):
        relation = settings.smhm
    else:
        assert settings.matched_to
        relation = halo_function(settings.matched_to, units).abundance
    stellar = np.nan_to_num(stellar_mass_of(relation, galaxies, GROUP_MASSES), nan=-5)
    per_density = LN10 * stellar - galaxies.log_mass_below(stellar)
    z = (
        np.array([only_z])
        if only_z
        else cone.redshift_at(np.geomspace(cone.edges[0], cone.edges[-1], 400))
    )
    modulus = 25 + 5 * np.log10((1 + z) * cone.distances.comoving(z) / cone.distances.unit)
    luminosity = settings.luminosity_function
    magnitudes = settings.mag_limit - modulus - settings.k_correction
    luminosities = luminosity_function(luminosity.alpha, luminosity.phi_star)
    seen = luminosities.log_above(0.4 * (luminosity.m_star - magnitudes))
    seen -= 3 * math.log(cone.distances.unit)
    heavier = np.maximum(galaxies.log_above(stellar), -300)
    return MatchedRichness(per_density, heavier, z, seen, (offset,) if offset else ())


def named_for(survey: GroupSurvey, index: int) -> tuple[Parameter, ...]:
    """The richness's parameters, named for their data set's position in a fit."""
    if isinstance(survey.law, MatchedRichness):
        return tuple(replace(each, name=f"mass_offset_{index}") for each in survey.law.parameters)
    return tuple(
        replace(each, name=f"richness_{index}_{each.name}") for each in survey.law.parameters
    )
