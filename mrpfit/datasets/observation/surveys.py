"""A survey's settings, as the engine's description of how its groups are observed."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mrpfit.config.forms import HaloFormSettings
from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings
from mrpfit.config.survey import SurveySettings, TplSettings
from mrpfit.datasets.observation.info import SurveyInfo
from mrpfit.engine.abundance_matching.abundance import (
    Abundance,
    fitted_masses,
    low_mass_limit,
    match,
)
from mrpfit.engine.abundance_matching.smhm_forms import RELATIONS, fit_relation
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY, ConeShape
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import Panels
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.survey import (
    Richness,
    Slice,
    log_galaxy_density,
    occupation,
    slice_of,
)
from mrpfit.errors import InputError, listing
from mrpfit.functions.from_config import DEFAULT_H, halo_function, parameter_keys
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.stellar import stellar_function, stellar_settings
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

_DEPTH_NODES, _THIN, _TOO_THICK = 6, 1e-3, 1.25


@dataclass(frozen=True)
class Survey:
    """`settings` is complete: it refers to no file, and its relation is fixed.

    `thickness` gives the groups in many thin slices, over those in the one that is assumed.
    """

    settings: SurveySettings
    observation: Observation
    info: SurveyInfo
    warnings: tuple[Notice, ...]
    thickness: Callable[[], float]
    shape: ConeShape


def default_mass_function(settings: SurveySettings, omega_m: float | None) -> CosmologySettings:
    """Table 3 at the survey's mean redshift."""
    omega_m = omega_m or OMEGA_M
    return CosmologySettings(z=slice_of(settings.z_range, omega_m).z, omega_m=omega_m)


def survey_of(
    settings: SurveySettings,
    limits: tuple[float | None, float | None],
    units: Units,
    omega_m: float | None,
    halos: MassFunction | None = None,
) -> Survey:
    """Unless the settings say otherwise, the relation is matched to `halos`, or to Table 3."""
    units = replace(units, h=units.h or DEFAULT_H)
    stellar = stellar_function(settings.stellar_mass_function, units)
    warnings = stellar.warnings
    if settings.matched_to or halos is None:
        halos = halo_function(
            settings.matched_to or default_mass_function(settings, omega_m), units
        )
        warnings = (*warnings, *halos.warnings)
    settings = _with_fixed_relation(settings, halos, stellar, units)
    galaxies, matched = stellar.abundance, halos.abundance
    relation = settings.smhm if isinstance(settings.smhm, TplSettings) else matched

    space = slice_of(settings.z_range, omega_m or OMEGA_M)
    per_volume = units.factor_from(per_h=True, what="the survey") ** -3
    density, stellar_limit, richness = _seen_in(space, settings, relation, galaxies, per_volume)
    sky_volume = space.sky_volume / per_volume
    area = settings.area or WHOLE_SKY * (settings.n_galaxies or 0) / density / sky_volume
    volume = sky_volume * area / WHOLE_SKY
    info = SurveyInfo(
        settings.mag_limit,
        settings.min_members,
        area,
        volume * density,
        volume,
        space.z,
        stellar_limit,
    )
    low, high = limits[0] or -math.inf, limits[1] or math.inf

    def thickness() -> float:
        total = 0.0
        depth = Panels(np.array(settings.z_range), order=_DEPTH_NODES)
        for z, weight in zip(depth.points.tolist(), depth.weights, strict=True):
            thin = slice_of((z * (1 - _THIN / 2), z * (1 + _THIN / 2)), omega_m or OMEGA_M)
            with suppress(InputError):  # So far away that no group is seen.
                seen = _seen_in(thin, settings, relation, galaxies, per_volume)[2]
                volume = weight * thin.sky_volume / (z * _THIN)
                total += volume * seen.group_density(matched, low, high)
        whole = space.sky_volume * richness.group_density(matched, low, high)
        return total / whole if whole and total else 1.0

    observation = Observation(volume, low, high, scatter=richness)
    return Survey(
        settings,
        observation,
        info,
        warnings,
        thickness,
        ConeShape(*space.distances, area / WHOLE_SKY),
    )


def _with_fixed_relation(
    settings: SurveySettings, halos: MassFunction, stellar: MassFunction, units: Units
) -> SurveySettings:
    """Return the settings with an SMHM relation, and galaxies, that refer to no file."""
    if stellar.model.breaks:
        raise InputError(
            "survey.stellar_mass_function: a survey needs galaxies of every mass, and a stepwise "
            "function ends at its edges; fit a form"
        )
    if halos.model.breaks and not isinstance(settings.smhm, TplSettings):
        raise InputError(
            "a survey's SMHM relation needs haloes of every mass, and a stepwise function ends at "
            "its edges; give a form as `survey.matched_to`"
        )
    resolved: dict[str, Any] = {
        "stellar_mass_function": stellar_settings(stellar),
        "matched_to": None,
    }
    if settings.smhm == "abundance_matching":
        # No range is checked, since a forecast tries parameters on either side of the given ones.
        keys: dict[str, Any] = parameter_keys(halos)
        resolved["matched_to"] = HaloFormSettings.model_construct(**keys)
    elif settings.smhm == "tpl":
        resolved["smhm"] = _tpl(halos.abundance, stellar.abundance, units)
    return settings.model_copy(update=resolved)


def _seen_in(
    space: Slice,
    settings: SurveySettings,
    relation: TplSettings | Abundance,
    galaxies: Abundance,
    per_volume: float,
) -> tuple[float, float, Richness]:
    """At a slice's distance: the density of galaxies seen, their least log mass, and the groups."""
    assert settings.mag_limit
    magnitude = settings.mag_limit - space.distance_modulus - settings.k_correction
    luminosities = settings.luminosity_function.model_dump()
    ln_density = log_galaxy_density(magnitude, **luminosities) + math.log(per_volume)
    stellar_limit = _stellar_limit(galaxies, ln_density)
    if ln_density < -40 or math.isnan(stellar_limit):
        raise InputError(
            f"no stellar mass matches mag_limit = {settings.mag_limit:g} (M - 5 log h = "
            f"{magnitude:.1f}); check it, `z_range` and the luminosity function"
        )
    lightest, log_mean = _occupation(relation, galaxies, stellar_limit)
    errors = settings.mass_error.model_dump()
    return (
        math.exp(ln_density),
        stellar_limit,
        Richness(lightest, log_mean, settings.min_members, **errors),
    )


def thick_slice_warnings(factors: Mapping[str, float]) -> list[Notice]:
    """One warning for all the named surveys or designs whose `thickness` is far from 1."""
    thick = {name: each for name, each in factors.items() if max(each, 1 / each) >= _TOO_THICK}
    if not thick:
        return []
    cases = [
        f"{name} ({max(factor, 1 / factor):.2f} times too {'few' if factor > 1 else 'many'})"
        for name, factor in thick.items()
    ]
    return [
        Notice(
            Code.THICK_SLICE,
            "`z_range` is too thick to be taken as one thin slice, which miscounts the groups of "
            f"{listing(cases)}; integrate over its depth, with a `redshift` column in a fit, or "
            "else with `survey.light_cone: true`",
        )
    ]


@lru_cache(maxsize=256)
def _stellar_limit(galaxies: Abundance, ln_density: float) -> float:
    return float(galaxies.mass_at(np.array([ln_density]))[0])


@lru_cache(maxsize=16)
def _tpl(halos: Abundance, galaxies: Abundance, units: Units) -> TplSettings:
    """Return the TPL, tied to the low-mass limit as in the paper.

    It is fitted over the same haloes with h and without.
    """
    masses = fitted_masses(halos, galaxies, None, units.factor_from(per_h=True, what="the survey"))
    ratios, limit = match(halos, galaxies, masses) - masses, low_mass_limit(halos, galaxies)
    return TplSettings(**fit_relation(RELATIONS["TPL"], masses, ratios, limit).parameters)


@lru_cache(maxsize=256)
def _occupation(
    relation: TplSettings | Abundance, galaxies: Abundance, stellar_limit: float
) -> Any:
    return occupation(partial(stellar_mass_of, relation, galaxies), galaxies, stellar_limit)


def stellar_mass_of(
    relation: TplSettings | Abundance, galaxies: Abundance, log_mass: Floats
) -> Floats:
    """By the TPL, or by matching to these haloes."""
    if isinstance(relation, Abundance):
        return match(relation, galaxies, np.minimum(log_mass, relation.far_past_cut_off))
    return log_mass + RELATIONS["TPL"].log_ratio(relation.model_dump(), log_mass)
