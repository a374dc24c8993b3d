"""Turn the settings of a galaxy survey into the engine's `GroupSurvey`.

That is needed for a survey which is integrated over its depth, whose richness is fitted or has a
scatter, or whose masses have an offset (docs/methods.md, "Galaxy groups"). `surveys.py` handles
the plain *thin slice*, whose groups are all put at the mean redshift.

The *richness* n̄ is the mean number of members that a halo of mass M shows at the redshift z. It
follows one of two laws:

    ln n̄ = ln_n + gamma ln(M/1e14) + z_slope ln(z/0.1)
    n̄ = M★ [n_gal(z) − n(>M★)] / ρ(<M★)                  (Murray et al. 2018, §7.1)

In the second, M★ is the halo's total stellar mass by the stellar mass–halo mass (SMHM) relation,
and n_gal(z) is the density of galaxies brighter than the magnitude limit. n(>M★) and ρ(<M★) are the
number and mass densities of the stellar mass function. Both laws are in the *working units*: Msun/h
and Mpc/h, or Msun and Mpc under `units: physical`. Areas are in square degrees.

A group's number of members N is Poisson about n̄, or negative binomial under a `richness_scatter`,
which is the spread of ln n̄ at fixed mass. Its mass error is max(floor, intercept − slope · log10 N)
dex.
"""

import math
from dataclasses import replace

import numpy as np

from mrpfit.config.common import MassLimits
from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.config.survey import RichnessSettings, SurveySettings, TplSettings
from mrpfit.datasets.observation.info import SurveyInfo
from mrpfit.datasets.observation.mass_limits import limits_of
from mrpfit.datasets.observation.smhm_relation import SmhmRelation, log_stellar_mass
from mrpfit.datasets.observation.surveys import Survey, survey_of
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY, ConeShape
from mrpfit.engine.cosmology.distances import Distances
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.cone import Cone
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
from mrpfit.notices import Notice
from mrpfit.units import Units

# ln n̄ at M = 1e14 and z = 0.1, and its slopes, in a survey like GAMA.
_USUAL_RICHNESS = RichnessSettings(ln_n=2.6, gamma=0.9, z_slope=-1.2)
# The bounds of the uniform priors on those three.
_LN_N_BOUNDS = (-12, 12)
_GAMMA_BOUNDS = (0.1, 3)
_Z_SLOPE_BOUNDS = (-8, 4)
# The search for the best fit measures its steps in each of them in units of this.
_RICHNESS_STEP = 0.5

# A deep survey's n_gal is tabulated at this many redshifts, evenly spaced in ln distance.
_TABULATED_REDSHIFTS = 400
# The log10 M★ given to a halo that no galaxy matches.
_NO_STARS = -5
# The floor of ln n(>M★), which keeps it finite for the heaviest haloes.
_LEAST_LN_DENSITY = -300

_MODULUS_AT_1_MPC = 25  # the distance modulus
_DEX_PER_MAGNITUDE = 0.4  # of luminosity


def group_survey_of(
    given: SurveySettings,
    limits: MassLimits,
    units: Units,
    omega_m: float | None,
    offset: Parameter | None,
    halos: MassFunction | None = None,
    *,
    thin: bool,
) -> tuple[Survey, GroupSurvey]:
    """Return the survey as its summary describes it, and as its groups are counted.

    The first has an `observation` of only the volume and limits, since the second has the rest.

    Parameters
    ----------
    given : SurveySettings
        The survey as the config states it.
    limits : MassLimits
        The limits on the groups' observed log mass.
    units, omega_m
        The working units and Ω_m. Where h or Ω_m is None, `DEFAULT_H` or `OMEGA_M` is used.
    offset : Parameter or None
        The dex δ by which the catalogue's log masses exceed the true ones. The groups are counted
        in masses M that include δ, so the paper's n̄ is taken at log10 M − δ. A power law is taken
        at M itself.
    halos : MassFunction, optional
        The haloes to which an SMHM relation is matched, as in `survey_of`.
    thin : bool
        Whether all groups are put at the mean redshift, and not integrated over the depth.
    """
    units = replace(units, h=units.h or DEFAULT_H)
    omega_m = omega_m or OMEGA_M
    # `distances.unit` is the length of 1 Mpc/h in the working unit.
    distances = Distances(omega_m, unit=units.factor_from(per_h=True, what="the survey"))
    near, far = distances.comoving(given.z_range).tolist()
    all_sky = Cone(ConeShape(near, far, sky_fraction=1), distances=distances, by_redshift=True)
    mean_z = _mean_redshift(given.z_range)

    law: RichnessLaw
    warnings: tuple[Notice, ...] = ()
    if given.uses_relation:
        as_slice = survey_of(given, limits, units, omega_m, halos)
        settings = as_slice.settings
        warnings = as_slice.warnings
        law = _matched_richness(settings, all_sky, mean_z if thin else None, units, offset)
        info = as_slice.info if thin else _info_over_depth(as_slice, law, all_sky)
        thickness = as_slice.thickness if thin else _no_miscount
    else:
        settings = given
        law = _power_law_richness(given, thin=thin)
        info = _info_without_galaxies(given, all_sky, mean_z)
        thickness = _no_miscount

    sky_fraction = info.area / WHOLE_SKY
    log_mmin, log_mmax = limits_of(limits)
    # A `Survey` has its shape in Mpc/h, and the cone below has it in the working unit.
    shape_in_mpc_h = ConeShape(near / distances.unit, far / distances.unit, sky_fraction)
    survey = Survey(
        settings=settings,
        observation=Observation(info.volume, log_mmin, log_mmax),
        info=info,
        warnings=warnings,
        thickness=thickness,
        shape=shape_in_mpc_h,
    )
    cone = Cone(ConeShape(near, far, sky_fraction), distances=distances, by_redshift=True)
    members = Members(
        settings.min_members,
        intercept=settings.mass_error.intercept,
        slope=settings.mass_error.slope,
        floor=settings.mass_error.floor,
        scatter=settings.richness_scatter or 0,
    )
    return survey, GroupSurvey(cone, law, members, mean_z, thin, log_mmin, log_mmax)


def _mean_redshift(z_range: tuple[float, float]) -> float:
    """Return the mean of z under the weight z² dz, which is ¾ Δ(z⁴) / Δ(z³)."""
    return 0.75 * np.ptp(np.power(z_range, 4)) / np.ptp(np.power(z_range, 3))


def _no_miscount() -> float:
    """Return 1, as the `Survey.thickness` of a survey for which no thin slice is checked.

    That is the number of groups over the survey's depth, divided by the number in a thin slice.
    """
    return 1.0


def _info_over_depth(as_slice: Survey, law: MatchedRichness, all_sky: Cone) -> SurveyInfo:
    """Return the survey's size, with its galaxies counted as ∫ n_gal(z) dV over its depth."""
    # The integral is a sum over the cone's thin cells of distance, each taken at its centre.
    ln_z = np.log(all_sky.redshift_at(all_sky.centres))
    galaxy_density = np.exp(np.interp(ln_z, np.log(law.redshifts), law.ln_density_seen))
    per_square_degree = float(galaxy_density @ all_sky.volumes) / WHOLE_SKY
    area = as_slice.settings.area or (as_slice.settings.n_galaxies or 0) / per_square_degree
    volume = all_sky.volumes.sum() * area / WHOLE_SKY
    return replace(as_slice.info, area=area, n_galaxies=area * per_square_degree, volume=volume)


def _info_without_galaxies(settings: SurveySettings, all_sky: Cone, mean_z: float) -> SurveyInfo:
    """Return the size of a survey whose richness is a power law."""
    assert settings.area
    return SurveyInfo(
        mag_limit=None,
        min_members=settings.min_members,
        area=settings.area,
        n_galaxies=None,
        volume=all_sky.volumes.sum() * settings.area / WHOLE_SKY,
        z=mean_z,
        log_stellar_mass_limit=None,
    )


def _power_law_richness(settings: SurveySettings, *, thin: bool) -> PowerLawRichness:
    """Return the power law, with a uniform prior on each parameter.

    The third argument of each `Prior` does not shape it. It is the value at which a mock is drawn,
    and from which a fit starts.
    """
    given = settings.richness
    start = given if isinstance(given, RichnessSettings) else _USUAL_RICHNESS
    ln_n = Parameter("ln_n", r"\ln\bar n", Prior(*_LN_N_BOUNDS, start.ln_n), step=_RICHNESS_STEP)
    gamma = Parameter("gamma", r"\gamma", Prior(*_GAMMA_BOUNDS, start.gamma), step=_RICHNESS_STEP)
    z_slope = Parameter("z_slope", "c", Prior(*_Z_SLOPE_BOUNDS, start.z_slope), step=_RICHNESS_STEP)
    if thin:
        # One redshift shows no slope.
        z_slope = z_slope.held_at(start.z_slope)
    return PowerLawRichness((ln_n, gamma, z_slope))


def _matched_richness(
    settings: SurveySettings,
    cone: Cone,
    only_z: float | None,
    units: Units,
    offset: Parameter | None,
) -> MatchedRichness:
    """Return the paper's n̄, tabulated at the log halo masses `GROUP_MASSES`.

    `settings` are those that `survey_of` returns, which state the SMHM relation in full. `only_z`
    is the redshift of a thin slice, or None to tabulate n_gal through the whole `cone`.
    """
    assert cone.distances
    galaxies = stellar_function(settings.stellar_mass_function, units).abundance
    relation = _fixed_relation(settings, units)
    log_stellar = np.nan_to_num(log_stellar_mass(relation, galaxies, GROUP_MASSES), nan=_NO_STARS)
    ln_mass_over_density = LN10 * log_stellar - galaxies.ln_mass_density_below(log_stellar)
    ln_heavier = np.maximum(galaxies.ln_number_above(log_stellar), _LEAST_LN_DENSITY)

    if only_z:
        z = np.array([only_z])
    else:
        near, far = cone.edges[[0, -1]]
        z = cone.redshift_at(np.geomspace(near, far, _TABULATED_REDSHIFTS))
    ln_seen = _ln_galaxy_density(settings, cone.distances, z)
    parameters = (offset,) if offset else ()
    return MatchedRichness(ln_mass_over_density, ln_heavier, z, ln_seen, parameters)


def _fixed_relation(settings: SurveySettings, units: Units) -> SmhmRelation:
    """Return the settings' triple power law, or else the haloes whose abundances are matched."""
    if isinstance(settings.smhm, TplSettings):
        return settings.smhm
    assert settings.matched_to
    return halo_function(settings.matched_to, units).abundance


def _ln_galaxy_density(settings: SurveySettings, distances: Distances, z: Floats) -> Floats:
    """Return ln n_gal at each redshift, in the working unit.

    The luminosity function is in h units, so the distance modulus is that of a distance in Mpc/h.
    """
    assert settings.mag_limit
    luminosity_distance_h = (1 + z) * distances.comoving(z) / distances.unit
    distance_modulus = _MODULUS_AT_1_MPC + 5 * np.log10(luminosity_distance_h)
    faintest_magnitude = settings.mag_limit - distance_modulus - settings.k_correction

    schechter = settings.luminosity_function
    log_luminosity = _DEX_PER_MAGNITUDE * (schechter.m_star - faintest_magnitude)  # log10 L/L★
    luminosities = luminosity_function(schechter.alpha, schechter.phi_star)
    return luminosities.ln_number_above(log_luminosity) - 3 * math.log(distances.unit)


def richness_parameters(survey: GroupSurvey, index: int) -> tuple[Parameter, ...]:
    """Return the parameters of the richness law, named for their data set's position in a fit.

    The only parameter that the paper's n̄ can have is the mass offset.
    """
    parameters = survey.law.parameters
    if isinstance(survey.law, MatchedRichness):
        return tuple(replace(offset, name=f"mass_offset_{index}") for offset in parameters)
    return tuple(
        replace(parameter, name=f"richness_{index}_{parameter.name}") for parameter in parameters
    )
