"""Whether a mass function is used at the masses that it was made for."""

from collections.abc import Mapping, Sequence
from typing import Any

from mrpfit.errors import listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice

# In dex.
_FAR_OUTSIDE = 1.0


def describe_function(function: MassFunction) -> dict[str, Any]:
    """Return the summary's entries for its form, and the masses outside which it does not hold.

    A smooth form that was fitted to data has no such limits.
    """
    is_limited = function.origin.is_cosmology or function.model.breaks
    entries = {
        "form": function.model.name,
        "valid_log_mass": function.valid_masses if is_limited else None,
    }
    return entries | ({"edges": function.model.breaks} if function.model.breaks else {})


def _edge_warnings(function: MassFunction, limits: Sequence[float | None]) -> list[Notice]:
    """Return a warning if any limit lies beyond the edges of a stepwise function."""
    edges = function.model.breaks
    if not edges or all(edges[0] <= limit <= edges[-1] for limit in limits if limit is not None):
        return []
    message = (
        f"the stepwise function is known only from log M = {edges[0]:g} to {edges[-1]:g}, so "
        "`log_mmin` and `log_mmax` are cut to that; fit a form to go beyond it"
    )
    return [Notice(Code.RANGE_CUT, message)]


def range_warnings(
    function: MassFunction, stated: Mapping[str, Sequence[float | None]]
) -> list[Notice]:
    """Return a warning if log masses, by key, lie beyond a cosmology's or the steps'."""
    if function.model.breaks:
        return _edge_warnings(function, [*stated.get("log_mmin", ()), *stated.get("log_mmax", ())])
    if function.valid_masses is None or not function.origin.is_cosmology:
        return []
    low, high = function.valid_masses
    far = [
        f"{key} {mass:g}"
        for key, masses in stated.items()
        for mass in dict.fromkeys(masses)
        if mass is not None and not low - _FAR_OUTSIDE <= mass <= high + _FAR_OUTSIDE
    ]
    if not far:
        return []
    message = (
        f"the mass function holds only from log M = {low:.1f} to {high:.1f}, and may be many times "
        f"wrong at {listing(far)}; make one for those masses with `params-from-cosmo --method "
        "theory` and `theory.log_mass_range`"
    )
    return [Notice(Code.EXTRAPOLATED, message)]
