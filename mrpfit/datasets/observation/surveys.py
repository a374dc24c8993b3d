"""Turn the settings of a galaxy survey into the `Observation` of its groups, as one thin slice.

This follows Murray et al. 2018, §7.1. All galaxies are put at the survey's mean redshift. Then:

1. The magnitude limit becomes an absolute one, `mag_limit` − distance modulus − `k_correction`.
2. The luminosity function gives the number density n_gal of the galaxies that are brighter.
3. The stellar-mass limit is the mass above which the stellar mass function has that density.
4. The stellar mass–halo mass (SMHM) relation gives the mean number n̄ of galaxies above that limit
   in a halo of each mass. The number of members is Poisson, and sets the group's mass error.

Results are in the *working units*, unless they are said to be in Mpc/h. Those are Msun/h and Mpc/h,
or Msun and Mpc under `units: physical`. Areas are in square degrees. "Table 3" is the paper's MRP
parameters as functions of redshift and cosmology.

`group_surveys.py` handles deep surveys, fitted richness and mass offsets.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mrpfit.config.common import MassLimits
from mrpfit.config.mass_functions import OMEGA_M, CosmologySettings
from mrpfit.config.survey import SurveySettings, TplSettings
from mrpfit.datasets.observation.info import SurveyInfo
from mrpfit.datasets.observation.mass_limits import limits_of
from mrpfit.datasets.observation.smhm_relation import (
    SmhmRelation,
    log_stellar_mass,
    with_fixed_relation,
)
from mrpfit.engine.abundance_matching.abundance import Abundance
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY, ConeShape
from mrpfit.engine.numerics.quadrature import Panels
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.survey import (
    OfHaloMass,
    Richness,
    Slice,
    ln_galaxy_density,
    occupation,
    slice_of,
)
from mrpfit.errors import InputError, listing
from mrpfit.functions.from_config import DEFAULT_H, halo_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.stellar import stellar_function
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

# The thin slice is checked against a Gaussian quadrature over redshift, with this many nodes.
_DEPTH_NODES = 6
# The slice at each of those nodes has this Δz/z.
_NODE_THICKNESS = 1e-3
# There is a warning if the thin slice miscounts the groups by this factor.
_TOO_THICK = 1.25
# Below this ln n_gal, in the working units, no galaxy is taken to be seen.
_LEAST_LN_DENSITY = -40
# How many stellar-mass limits, and curves of n̄, are remembered.
_CACHED_LIMITS = 256


@dataclass(frozen=True)
class Survey:
    """A survey of galaxy groups.

    Attributes
    ----------
    settings : SurveySettings
        Its settings, which refer to no file, and give any SMHM relation by its parameters or by
        those of the haloes that it is matched to.
    info : SurveyInfo
        What the summary says of it.
    thickness : callable
        It returns the number of groups when the survey's depth is integrated over, divided by the
        number in the thin slice. That is worked out only on request.
    shape : ConeShape
        Its near and far ends in Mpc/h, and its share of the sky.
    """

    settings: SurveySettings
    observation: Observation
    info: SurveyInfo
    warnings: tuple[Notice, ...]
    thickness: Callable[[], float]
    shape: ConeShape


class _SeenInSlice(NamedTuple):
    """What is seen at one distance: n_gal, log10 of the stellar-mass limit, and groups' members."""

    galaxy_density: float
    log_stellar_limit: float
    richness: Richness


@dataclass(frozen=True)
class _Populations:
    """A survey's settings, and the haloes and galaxies that it observes.

    `halos` and `galaxies` are the two mass functions. `density_factor` turns a number density in
    h³ Mpc⁻³ into the working unit.
    """

    settings: SurveySettings
    halos: Abundance
    galaxies: Abundance
    density_factor: float

    def seen_in(self, thin_slice: Slice) -> _SeenInSlice:
        """Return what is seen at a slice's distance. Refuse a limit that no galaxy passes."""
        settings = self.settings
        assert settings.mag_limit
        magnitude = settings.mag_limit - thin_slice.distance_modulus - settings.k_correction
        ln_density_h = ln_galaxy_density(magnitude, **settings.luminosity_function.model_dump())
        ln_density = ln_density_h + math.log(self.density_factor)
        log_stellar_limit = _log_stellar_limit(self.galaxies, ln_density)
        if ln_density < _LEAST_LN_DENSITY or math.isnan(log_stellar_limit):
            raise InputError(
                f"no stellar mass matches mag_limit = {settings.mag_limit:g} (M - 5 log h = "
                f"{magnitude:.1f}); check it, `z_range` and the luminosity function"
            )

        relation = settings.smhm if isinstance(settings.smhm, TplSettings) else self.halos
        lightest_host, ln_mean_members = _occupation(relation, self.galaxies, log_stellar_limit)
        richness = Richness(
            lightest_host, ln_mean_members, settings.min_members, **settings.mass_error.model_dump()
        )
        return _SeenInSlice(math.exp(ln_density), log_stellar_limit, richness)


def default_mass_function(settings: SurveySettings, omega_m: float | None) -> CosmologySettings:
    """Return the settings that ask for the paper's Table 3 at the survey's mean redshift."""
    omega_m = omega_m or OMEGA_M
    return CosmologySettings(z=slice_of(settings.z_range, omega_m).z, omega_m=omega_m)


def survey_of(
    given: SurveySettings,
    limits: MassLimits,
    units: Units,
    omega_m: float | None,
    halos: MassFunction | None = None,
) -> Survey:
    """Return a survey whose groups all lie at its mean redshift.

    Parameters
    ----------
    given : SurveySettings
        If they give `n_galaxies` and no area, the area is that which holds so many.
    limits : MassLimits
        The limits on the groups' observed log mass.
    units : Units
        The working units. If they have no h, it is `DEFAULT_H`.
    omega_m : float or None
        The matter density, for distances in a flat universe. None means `OMEGA_M`.
    halos : MassFunction, optional
        The haloes to which the SMHM relation is matched, unless `given` has `matched_to`. With
        neither, they are those of Table 3.
    """
    units = replace(units, h=units.h or DEFAULT_H)
    omega_m = omega_m or OMEGA_M
    galaxies = stellar_function(given.stellar_mass_function, units)
    warnings = galaxies.warnings
    if given.matched_to or halos is None:
        halos = halo_function(given.matched_to or default_mass_function(given, omega_m), units)
        warnings = (*warnings, *halos.warnings)
    settings = with_fixed_relation(given, halos, galaxies, units)

    density_factor = units.factor_from(per_h=True, what="the survey") ** -3
    populations = _Populations(settings, halos.abundance, galaxies.abundance, density_factor)
    thin_slice = slice_of(settings.z_range, omega_m)
    seen = populations.seen_in(thin_slice)
    info = _survey_info(settings, thin_slice, seen, density_factor)

    log_mmin, log_mmax = limits_of(limits)
    return Survey(
        settings=settings,
        observation=Observation(info.volume, log_mmin, log_mmax, scatter=seen.richness),
        info=info,
        warnings=warnings,
        thickness=partial(_thickness, populations, seen.richness, omega_m, log_mmin, log_mmax),
        shape=ConeShape(*thin_slice.distances, info.area / WHOLE_SKY),
    )


def _survey_info(
    settings: SurveySettings, thin_slice: Slice, seen: _SeenInSlice, density_factor: float
) -> SurveyInfo:
    """Return the survey's size, from its area or from its number of galaxies."""
    sky_volume = thin_slice.sky_volume / density_factor
    # The settings give either the area or the number of galaxies.
    n_galaxies = settings.n_galaxies or 0
    area = settings.area or WHOLE_SKY * n_galaxies / seen.galaxy_density / sky_volume
    volume = sky_volume * area / WHOLE_SKY
    return SurveyInfo(
        mag_limit=settings.mag_limit,
        min_members=settings.min_members,
        area=area,
        n_galaxies=volume * seen.galaxy_density,
        volume=volume,
        z=thin_slice.z,
        log_stellar_mass_limit=seen.log_stellar_limit,
    )


def _thickness(
    populations: _Populations, richness: Richness, omega_m: float, log_mmin: float, log_mmax: float
) -> float:
    """Return ∫ n_groups(z) (dV/dz) dz over V n_groups(mean z), or 1 if either is zero.

    n_groups is the number density of groups within the limits.

    Parameters
    ----------
    richness : Richness
        That at the mean z.
    omega_m : float
        Today's matter density over the critical density, for distances in a flat universe.
    log_mmin, log_mmax : float
        The limits on the groups' observed log10 mass, in the working units. Either may be infinite.
    """
    z_range = populations.settings.z_range
    halos = populations.halos
    depth = Panels(np.array(z_range), order=_DEPTH_NODES)
    integrated = 0.0
    for z, weight in zip(depth.points.tolist(), depth.weights, strict=True):
        ends = z * (1 - _NODE_THICKNESS / 2), z * (1 + _NODE_THICKNESS / 2)
        node_slice = slice_of(ends, omega_m)
        with suppress(InputError):  # So far away that no group is seen.
            node_richness = populations.seen_in(node_slice).richness
            # This is the node's weight times dV/dz, which is its slice's volume over its Δz.
            node_volume = weight * node_slice.sky_volume / (z * _NODE_THICKNESS)
            integrated += node_volume * node_richness.group_density(halos, log_mmin, log_mmax)

    sky_volume = slice_of(z_range, omega_m).sky_volume
    assumed = sky_volume * richness.group_density(halos, log_mmin, log_mmax)
    return integrated / assumed if assumed and integrated else 1.0


def thick_slice_warnings(factors: Mapping[str, float]) -> list[Notice]:
    """Return one warning for all the surveys, real or planned, that a thin slice miscounts.

    `factors` maps the name of each to its `Survey.thickness`.
    """
    cases = []
    for name, factor in factors.items():
        miscount = max(factor, 1 / factor)
        if miscount >= _TOO_THICK:
            if factor > 1:
                cases.append(f"{name} ({miscount:.2f} times too few)")
            else:
                cases.append(f"{name} ({miscount:.2f} times too many)")
    if not cases:
        return []
    message = (
        "`z_range` is too thick to be taken as one thin slice, which miscounts the groups of "
        f"{listing(cases)}; integrate over its depth, with a `redshift` column in a fit, or "
        "else with `survey.light_cone: true`"
    )
    return [Notice(Code.THICK_SLICE, message)]


@lru_cache(maxsize=_CACHED_LIMITS)
def _log_stellar_limit(galaxies: Abundance, ln_density: float) -> float:
    """Return the log10 stellar mass at which ln n(>M★) is `ln_density`; NaN if there is none."""
    return float(galaxies.mass_at(np.array([ln_density]))[0])


@lru_cache(maxsize=_CACHED_LIMITS)
def _occupation(
    relation: SmhmRelation, galaxies: Abundance, log_stellar_limit: float
) -> tuple[float, OfHaloMass]:
    """Return the least log10 halo mass that has a member, and ln n̄ against log10 halo mass."""
    return occupation(partial(log_stellar_mass, relation, galaxies), galaxies, log_stellar_limit)
