"""A survey's settings, as the engine's description of how its groups are observed."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings, MrpSettings
from mrpfit.config.survey import SurveySettings, TplSettings
from mrpfit.engine.abundance import Abundance, low_mass_limit, match
from mrpfit.engine.arrays import Floats
from mrpfit.engine.mrp import MRP
from mrpfit.engine.observation import Observation
from mrpfit.engine.smhm_forms import RELATIONS, fit_relation
from mrpfit.engine.survey import WHOLE_SKY, Richness, log_galaxy_density, occupation, slice_of
from mrpfit.errors import InputError
from mrpfit.jobs.mass_functions import DEFAULT_H, galaxies_of, halo_function, stellar_function
from mrpfit.jobs.smhm import fitted_masses
from mrpfit.units import Units


@dataclass(frozen=True)
class Survey:
    """`settings` is complete: it refers to no file, and its relation is fixed."""

    settings: SurveySettings
    observation: Observation
    facts: dict[str, Any]
    warnings: tuple[str, ...]


def default_mass_function(settings: SurveySettings, omega_m: float | None) -> CosmologySettings:
    """Table 3 at the survey's mean redshift."""
    omega_m = omega_m or OMEGA_M
    return CosmologySettings(z=slice_of(settings.z_range, omega_m).z, omega_m=omega_m)


def survey_of(
    settings: SurveySettings,
    limits: tuple[float | None, float | None],
    units: Units,
    omega_m: float | None,
    halos: MRP | None = None,
) -> Survey:
    """Unless the settings say otherwise, the relation is matched to `halos`, or to Table 3."""
    units = replace(units, h=units.h or DEFAULT_H)
    stellar, warnings = stellar_function(settings.stellar_mass_function, units)
    galaxies, resolved = galaxies_of(stellar), {"stellar_mass_function": stellar}
    if settings.matched_to or halos is None:
        function = halo_function(
            settings.matched_to or default_mass_function(settings, omega_m), units
        )
        halos, warnings = function.mrp, (*warnings, *function.warnings)
    relation: TplSettings | MRP = halos
    if settings.smhm == "abundance_matching":
        settings = settings.model_copy(update=resolved | {"matched_to": MrpSettings(**vars(halos))})
    else:
        relation = (
            settings.smhm if isinstance(settings.smhm, TplSettings) else _tpl(halos, galaxies)
        )
        settings = settings.model_copy(update=resolved | {"smhm": relation, "matched_to": None})

    space = slice_of(settings.z_range, omega_m or OMEGA_M)
    per_volume = units.factor_from(per_h=True, what="the survey") ** -3
    magnitude = settings.mag_limit - space.distance_modulus - settings.k_correction
    luminosities = settings.luminosity_function.model_dump()
    log_density = log_galaxy_density(magnitude, **luminosities) + math.log(per_volume)
    stellar_limit = float(galaxies.mass_at(np.array([log_density]))[0])
    if log_density < -40 or math.isnan(stellar_limit):
        raise InputError(
            f"no stellar mass matches mag_limit = {settings.mag_limit:g} (M - 5 log h = "
            f"{magnitude:.1f}); check it, `z_range` and the luminosity function"
        )
    sky_volume, density = space.sky_volume / per_volume, math.exp(log_density)
    area = settings.area or WHOLE_SKY * (settings.n_galaxies or 0) / density / sky_volume
    volume = sky_volume * area / WHOLE_SKY

    lightest, log_mean = _occupation(relation, galaxies, stellar_limit)
    richness = Richness(
        lightest, log_mean, settings.min_members, **settings.mass_error.model_dump()
    )
    facts = {
        "mag_limit": settings.mag_limit,
        "min_members": settings.min_members,
        "area": area,
        "n_galaxies": volume * density,
        "volume": volume,
        "z": space.z,
        "log_stellar_mass_limit": stellar_limit,
    }
    low, high = limits[0] or -math.inf, limits[1] or math.inf
    return Survey(settings, Observation(volume, low, high, scatter=richness), facts, warnings)


@lru_cache(maxsize=16)
def _tpl(mrp: MRP, galaxies: Abundance) -> TplSettings:
    """Tied to the low-mass limit, as in the paper."""
    halos = Abundance((mrp,))
    masses = fitted_masses(halos, galaxies, None)
    ratios, limit = match(halos, galaxies, masses) - masses, low_mass_limit(mrp, galaxies)
    return TplSettings(**fit_relation(RELATIONS["TPL"], masses, ratios, limit).parameters)


@lru_cache(maxsize=16)
def _occupation(relation: TplSettings | MRP, galaxies: Abundance, stellar_limit: float) -> Any:
    def stellar_mass(log_mass: Floats) -> Floats:
        if isinstance(relation, MRP):
            return match(Abundance((relation,)), galaxies, np.minimum(log_mass, _last(relation)))
        return log_mass + RELATIONS["TPL"].log_ratio(relation.model_dump(), log_mass)

    return occupation(stellar_mass, galaxies, stellar_limit)


def _last(halos: MRP) -> float:
    """A mass far past the cut-off, beyond which abundances are too small to match."""
    return halos.log_hs + 4 / halos.beta
