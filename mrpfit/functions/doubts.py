"""The warnings that follow a mass function to wherever it is used.

They arise from its `Origin`, which is what is known of the fit, cosmology or config that made it.
"""

from collections.abc import Sequence

from mrpfit.engine.models.model import SAME_REDSHIFT, distinct_redshifts
from mrpfit.errors import listing
from mrpfit.notices import Code, Notice
from mrpfit.stored.origin import Origin


def origin_warnings(origin: Origin) -> list[Notice]:
    """Return warnings if the fit could not be trusted, or its bins did not suit its data."""
    warnings = []
    if origin.status != "ok":
        message = (
            f"{origin.name} has status {origin.status}, so nothing made from it can be trusted"
        )
        warnings.append(Notice(Code.UNTRUSTED_INPUT, message))
    # These are the codes of the fit's own warnings that its stepwise bins are too narrow or wide.
    for code in origin.width_codes:
        message = (
            f"the bins of {origin.name} do not suit its data, so these values are noisy or "
            "biased; fit it again as its own warning advises"
        )
        warnings.append(Notice(code, message))
    return warnings


def poor_fit_warnings(origin: Origin) -> list[Notice]:
    """Return a warning, for those who use its errors, if the fit was poor."""
    if not origin.is_poor_fit:
        return []
    message = (
        f"{origin.name} is a poor fit, so these errors are too small; fit it with "
        "`--tolerance auto`"
    )
    return [Notice(Code.POOR_FIT, message)]


def redshift_warnings(origin: Origin, asked: Sequence[float]) -> list[Notice]:
    """Return warnings for asked redshifts that lie outside the data, or that have no effect."""
    if origin.evolves:
        return _extrapolation_warnings(origin, asked)
    return _no_effect_warnings(origin, asked)


def _extrapolation_warnings(origin: Origin, asked: Sequence[float]) -> list[Notice]:
    """Return a warning for each redshift outside those of an evolving fit's data.

    If it took an earlier fit as its prior, the data of that fit count too.
    """
    fitted_redshifts = origin.redshifts_with_prior
    if not fitted_redshifts:
        return []
    low = min(fitted_redshifts)
    high = max(fitted_redshifts)
    warnings = []
    for z in asked:
        if not low - SAME_REDSHIFT <= z <= high + SAME_REDSHIFT:
            message = (
                f"{origin.name} was fitted from z = {low:.3g} to {high:.3g}, so z = {z:.3g} is an "
                "extrapolation"
            )
            warnings.append(Notice(Code.EXTRAPOLATED, message))
    return warnings


def _no_effect_warnings(origin: Origin, asked: Sequence[float]) -> list[Notice]:
    """Return a warning that the asked redshifts change nothing, in a function that cannot evolve.

    It is given only if the data state no redshift, or several. If they state just one, the caller
    can compare the asked redshifts with it.
    """
    n_redshifts = len(distinct_redshifts(origin.redshifts))
    if not asked or n_redshifts == 1:
        return []
    listed = listing(f"{z:g}" for z in asked)
    if n_redshifts:
        message = (
            f"`z` has no effect: {origin.name} mixes redshifts and does not evolve, so z = "
            f"{listed} leaves its mass function unchanged; fit it again with the data's `z`, and "
            "with `model.evolution` if they have several"
        )
    else:
        message = (
            f"`z` has no effect: {origin.name} states no redshift and does not evolve, so z = "
            f"{listed} leaves its mass function unchanged; fit it again with the data's `z`, and "
            "with `model.evolution` if they have several"
        )
    return [Notice(Code.NO_EFFECT, message)]
