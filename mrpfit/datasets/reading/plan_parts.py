"""The parts of a plan that are found alike for a catalogue's rows and for its saved digests.

A *plan* is a catalogue's settings, completed from its file. A *digest* holds the moments of its
objects in fine cells, and can be fitted in place of the rows. `name` is what messages call the
catalogue, and a function that takes `warnings` appends its own to that list.
"""

from dataclasses import replace

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.fit import FitConfig
from mrpfit.config.unused import is_from_theory, restates
from mrpfit.datasets.observation.info import CatalogInfo
from mrpfit.datasets.observation.observation import ObservedCatalog
from mrpfit.datasets.observation.systematics import Variance, variance_of
from mrpfit.engine.models.model import SAME_REDSHIFT
from mrpfit.engine.observation.observation import Observation
from mrpfit.notices import Code, Notice
from mrpfit.units import Units


def redshift_of(
    name: str, asked: float | None, stated: float | None, warnings: list[Notice]
) -> float | None:
    """Return the redshift that the config `asked` for, or else the one that the file `stated`."""
    if asked is None:
        return stated
    if stated is not None and abs(stated - asked) > SAME_REDSHIFT:
        message = f"{name} states z = {stated:.4g}; the config's {asked:g} is used"
        warnings.append(Notice(Code.FILE_OVERRIDDEN, message))
    return asked


def omega_m_of(
    name: str, asked: float | None, stated: float | None, warnings: list[Notice]
) -> float | None:
    """Return the Ωm that the config `asked` for, or else the one that the file `stated`.

    If the config only repeats the file's value, perhaps rounded, the file's digits are kept.
    """
    if asked and stated and not restates(asked, [stated]):
        message = f"{name} states omega_m = {stated:.4g}; the config's {asked:g} is used"
        warnings.append(Notice(Code.FILE_OVERRIDDEN, message))
        return asked
    return stated or asked


def needs_h(settings: CatalogSettings, units: Units) -> bool:
    """Return whether the fit needs the value of h, even if no mass has to be converted.

    It does for cosmic variance from theory, and for a survey whose groups get their members from
    the stellar mass–halo mass relation. In units without h, it also does for any survey, and for
    a column of redshifts.
    """
    survey = settings.survey
    if is_from_theory(settings.cosmic_variance) or (survey and survey.uses_relation):
        return True
    # Redshifts give distances in Mpc/h.
    return not units.per_h and bool(survey or settings.redshift)


def catalog_variance(observed: ObservedCatalog, info: CatalogInfo, units: Units) -> Variance | None:
    """Return the cosmic variance that a catalogue's settings ask for, or None."""
    return variance_of(
        observed.settings.cosmic_variance,
        observed.observation.volume,
        units,
        z=observed.survey.z if observed.survey else info.redshift,
        omega_m=info.omega_m,
        shape=observed.survey_shape or observed.cone,
    )


def with_model_breaks(observation: Observation, config: FitConfig) -> Observation:
    """Return the observation with the edges of the stepwise model, if that is what is fitted."""
    return replace(observation, model_breaks=tuple(config.model.edges or ()))
