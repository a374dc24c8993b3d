"""Warnings of settings that a user would expect to act, and that cannot in this run.

A value that restates a default or the file is no request, so it gets no warning. That also keeps
a run as quiet as the first if it is repeated from the config that it wrote, with all those values
filled in.

Each `unused_…` function returns a list, which is empty if there is nothing to warn of.
"""

import math
from collections.abc import Iterable

from mrpfit.config.fields import Settings
from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.config.observing import ObservedSettings
from mrpfit.config.survey import RELATION_KEYS, SurveySettings
from mrpfit.config.systematics import CosmicVarianceSettings
from mrpfit.notices import Code, Notice

_SAME_VALUE = 1e-4  # a value that agrees with a file's to this fraction restates it


def no_effect(key: str, why: str) -> Notice:
    """Return the warning for one key. `why` gives the cause, and what to do."""
    return Notice(Code.NO_EFFECT, f"`{key}` has no effect: {why}")


def restates(value: float, known: Iterable[float | None]) -> bool:
    """Return whether a setting only repeats one of the values that a file or a default gives.

    A None or a zero among `known` stands for a value that is not stated.
    """
    return any(other and math.isclose(value, other, rel_tol=_SAME_VALUE) for other in known)


def unused_h(h: float | None, units: str, stated: Iterable[float | None]) -> list[Notice]:
    """Return a warning of an `h`, for a caller that has found no use for it.

    `h` and `units` are the config's keys, and `stated` are the values of h that the inputs give.
    Physical units get no warning: there `h` says which h the numbers assume, and later commands
    read it.
    """
    if h is None or units == "physical" or restates(h, stated):
        return []
    why = (
        "everything is in Msun/h and Mpc/h already, so it is only recorded; for numbers with no "
        "h, set `units: physical`, or a file's `mass_unit`"
    )
    return [no_effect("h", why)]


def unused_omega_m(
    omega_m: float | None, stated: Iterable[float | None], hint: str
) -> list[Notice]:
    """Return a warning of an `omega_m`, for a caller that has found no use for it.

    `stated` are the values that the inputs give, and `hint` says what to do.
    """
    if omega_m is None or restates(omega_m, [*stated, OMEGA_M]):
        return []
    why = f"it serves only redshifts in a cone or a survey, and cosmic variance from theory; {hint}"
    return [no_effect("omega_m", why)]


def is_from_theory(variance: CosmicVarianceSettings | None) -> bool:
    """Return whether there is cosmic variance, and its size is to be computed from theory."""
    return variance is not None and variance.sigma == "theory"


def may_need_h(settings: Settings) -> bool:
    """Return whether a data set may need h, even if its own masses and volume do not.

    Cosmic variance from theory does. So may a table of variance or selection that states its units.
    """
    variance = getattr(settings, "cosmic_variance", None)
    selection = getattr(settings, "selection", None)
    has_table = any(section and section.path for section in (variance, selection))
    return has_table or is_from_theory(variance)


def variance_needs_omega_m(variance: CosmicVarianceSettings | None) -> bool:
    """Return whether this is cosmic variance from theory, with no matter density of its own."""
    if variance is None or not is_from_theory(variance):
        return False
    return variance.theory is None or variance.theory.omega_m is None


def unused_survey_keys(survey: SurveySettings, recorded: SurveySettings | None) -> list[Notice]:
    """Return a warning for each key of the SMHM relation, in a survey that does without one.

    That is the relation of stellar mass to halo mass. `recorded` is the survey that the catalogue's
    file describes, if it describes one.
    """
    if survey.uses_relation:
        return []
    why = "with `richness` fitted or a power law, no SMHM relation is used; remove one of the two"
    warnings = []
    for key in RELATION_KEYS:
        default = SurveySettings.model_fields[key].get_default(call_default_factory=True)
        in_file = getattr(recorded, key, default)
        if getattr(survey, key) not in (default, in_file):
            warnings.append(no_effect(f"survey.{key}", why))
    return warnings


def unused_free_density(settings: ObservedSettings) -> list[Notice]:
    """Return a warning of a free density in a cone that sees the same masses at every distance.

    A *free* density may change with distance. The caller has found that `radial_density` is set,
    and is not `uniform`.
    """
    selection = settings.selection
    if selection and (selection.needs_distance or selection.function):
        return []
    why = (
        "no selection depends on distance, so clustering cannot tilt the fit; give the survey's "
        "`selection`, or use `cosmic_variance` for the amplitude"
    )
    return [no_effect("radial_density", why)]


def unused_particle_mass(settings: ObservedSettings) -> list[Notice]:
    """Return a warning of a particle mass that has no limit to move."""
    if not settings.particle_mass or settings.log_mmin or settings.log_mmax:
        return []
    why = "it moves the mass limits to the half particle, and there are none; set `log_mmin`"
    return [no_effect("particle_mass", why)]
