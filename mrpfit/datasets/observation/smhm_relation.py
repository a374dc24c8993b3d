"""Fix a survey's stellar mass–halo mass (SMHM) relation, and evaluate it.

The relation gives the total stellar mass M★ in a halo of mass M (Murray et al. 2018, §6). It comes
from abundance matching, n_galaxies(>M★) = n_haloes(>M), or is the paper's triple power law (TPL),
whose parameters are given or else fitted to that matching:

    M★/M = (w y^δ + 2 f₀) / (y^−β + w y^γ + k),     y = M/M₁.

The paper prints y^−δ, which contradicts its own high-mass slope, δ − γ.

An `Abundance` is a mass function at one redshift, of haloes or of galaxies, with its n(>M). Masses
are in the *working units*: Msun/h, or Msun under `units: physical`.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mrpfit.config.forms import HaloFormSettings
from mrpfit.config.survey import SurveySettings, TplSettings
from mrpfit.engine.abundance_matching.abundance import Abundance
from mrpfit.engine.abundance_matching.equal_abundance import fitted_masses, low_mass_limit, match
from mrpfit.engine.abundance_matching.smhm_forms import RELATIONS, fit_relation
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.functions.from_config import parameter_keys
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.stellar import stellar_settings
from mrpfit.units import Units

# An SMHM relation: the parameters of a TPL, or the halo mass function to match galaxies to.
SmhmRelation = TplSettings | Abundance

# How many fitted TPLs are remembered.
_CACHED_FITS = 16


def with_fixed_relation(
    settings: SurveySettings, halos: MassFunction, galaxies: MassFunction, units: Units
) -> SurveySettings:
    """Return the settings with an SMHM relation, and galaxies, that refer to no file.

    `smhm: tpl` becomes the parameters of the fitted TPL. Under `smhm: abundance_matching`,
    `matched_to` becomes the parameters of `halos`.
    """
    if galaxies.model.breaks:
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
        "stellar_mass_function": stellar_settings(galaxies),
        "matched_to": None,
    }
    if settings.smhm == "abundance_matching":
        # No range is checked, since a forecast tries parameters on either side of the given ones.
        keys: dict[str, Any] = parameter_keys(halos)
        resolved["matched_to"] = HaloFormSettings.model_construct(**keys)
    elif settings.smhm == "tpl":
        resolved["smhm"] = _fitted_tpl(halos.abundance, galaxies.abundance, units)
    return settings.model_copy(update=resolved)


@lru_cache(maxsize=_CACHED_FITS)
def _fitted_tpl(halos: Abundance, galaxies: Abundance, units: Units) -> TplSettings:
    """Return the TPL that fits the matched log10 M★/M, tied to the low-mass limit as in the paper.

    That limit is the power law M★/M → K M^p of the matching. It sets β = p and 2 f₀ = K M₁^p. It
    exists only if both counts diverge at low mass, and otherwise β and f₀ are fitted too. The range
    of the fit is defined in Msun/h, so it holds the same haloes in any working units.
    """
    to_working_units = units.factor_from(per_h=True, what="the survey")
    log_masses = fitted_masses(halos, galaxies, span=None, unit=to_working_units)
    log_ratios = match(halos, galaxies, log_masses) - log_masses
    limit = low_mass_limit(halos, galaxies)
    fit = fit_relation(RELATIONS["TPL"], log_masses, log_ratios, limit)
    return TplSettings(**fit.parameters)


def log_stellar_mass(relation: SmhmRelation, galaxies: Abundance, log_mass: Floats) -> Floats:
    """Return log10 M★ for each log10 M.

    Under abundance matching it is NaN where n_haloes(>M) exceeds the density of all the galaxies.
    """
    if isinstance(relation, Abundance):
        # Heavier haloes are too rare to match, so they all get the same stellar mass.
        return match(relation, galaxies, np.minimum(log_mass, relation.far_past_cut_off))
    return log_mass + RELATIONS["TPL"].log_ratio(relation.model_dump(), log_mass)
