"""What the settings of a drawn box and of a drawn survey share: their masses and their limits."""

from collections.abc import Sequence

from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.datasets.observation.mass_limits import limits_within_edges
from mrpfit.errors import InputError

# The `box` or the `survey` of a mock or a forecast. A box may be a light cone.
DrawnSettings = BoxSettings | DrawnSurveySettings


def within_edges(settings: DrawnSettings, edges: Sequence[float]) -> DrawnSettings:
    """Return the settings with limits within a stepwise function's edges, as a fit takes them.

    The `edges` are log10 masses. A smooth function has none, and changes nothing.
    """
    if not edges:
        return settings
    if settings.mass_offset is not None:
        raise InputError("`mass_offset` would move the edges of a stepwise function; remove it")
    log_mmin, log_mmax = limits_within_edges(settings, edges)
    if log_mmin >= log_mmax:
        raise InputError(
            "`log_mmin` and `log_mmax` leave nothing of the stepwise bins, which run from "
            f"{edges[0]:g} to {edges[-1]:g}"
        )
    return settings.model_copy(update={"log_mmin": log_mmin, "log_mmax": log_mmax})


def stated_masses(settings: DrawnSettings) -> dict[str, Sequence[float | None]]:
    """Return the log10 masses that the user can set, by key. None means unset.

    Each is in a list of one, so that a forecast over several boxes or surveys can join their lists.
    """
    selection = settings.selection if isinstance(settings, BoxSettings) else None
    # `log_m50` is the log mass at which half of the haloes are seen. For a flux limit it is quoted
    # at a distance of 1 Mpc/h or Mpc, and so lies far below the masses that are drawn.
    log_m50 = selection.log_m50 if selection and selection.type == "erf" else None
    return {
        "log_mmin": [settings.log_mmin],
        "log_mmax": [settings.log_mmax],
        "selection.log_m50": [log_m50],
    }


def stated_redshift(settings: DrawnSettings) -> float | None:
    """Return a box's `z`, or None if it has none or is a survey."""
    return settings.z if isinstance(settings, BoxSettings) else None


def has_free_density(settings: DrawnSettings) -> bool:
    """Return whether a cone's `radial_density` is `free`, or a table, which a fit takes as free.

    Such a fit does not assume that the density of haloes is the same at every distance.
    """
    return isinstance(settings, BoxSettings) and settings.radial_density not in (None, "uniform")
