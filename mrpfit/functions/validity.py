"""Whether a mass function is used at the masses that it was made for.

A stepwise function holds only between the outer edges of its bins. Those edges are its model's
`breaks`, and no other model has any. A function that was derived from a cosmology holds only over
the masses at which it was fitted to theory. A smooth form that was fitted to data has no such
limits. All masses are log10, in the function's own units.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mrpfit.errors import listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice

_FAR_OUTSIDE = 1.0  # dex; a cosmology's function may be used this far past its range unwarned


def describe_function(function: MassFunction) -> dict[str, Any]:
    """Return the summary's entries for its form, and for the masses within which it holds.

    `valid_log_mass` is the least and the greatest of those, or None if it has no such limits.
    """
    edges = function.model.breaks
    is_limited = function.origin.is_cosmology or edges
    entries: dict[str, Any] = {
        "form": function.model.name,
        "valid_log_mass": function.valid_masses if is_limited else None,
    }
    if edges:
        entries["edges"] = edges
    return entries


def range_warnings(
    function: MassFunction, stated: Mapping[str, Sequence[float | None]]
) -> list[Notice]:
    """Return a warning if a config uses the function at masses where it does not hold.

    `stated` holds the log masses that the config gives under each key, with None for any not set.
    """
    if function.model.breaks:
        limits = [*stated.get("log_mmin", ()), *stated.get("log_mmax", ())]
        return _stepwise_warnings(function.model.breaks, limits)
    if function.origin.is_cosmology and function.valid_masses is not None:
        return _cosmology_warnings(function.valid_masses, stated)
    return []


def _stepwise_warnings(edges: Sequence[float], limits: Sequence[float | None]) -> list[Notice]:
    """Return a warning if any limit lies beyond the edges of a stepwise function."""
    if all(edges[0] <= limit <= edges[-1] for limit in limits if limit is not None):
        return []
    message = (
        f"the stepwise function is known only from log M = {edges[0]:g} to {edges[-1]:g}, so "
        "`log_mmin` and `log_mmax` are cut to that; fit a form to go beyond it"
    )
    return [Notice(Code.RANGE_CUT, message)]


def _cosmology_warnings(
    valid_masses: tuple[float, float], stated: Mapping[str, Sequence[float | None]]
) -> list[Notice]:
    """Return a warning that lists the stated masses that lie far outside a cosmology's range."""
    low, high = valid_masses
    far_outside = []
    for key, masses in stated.items():
        distinct_masses = dict.fromkeys(masses)
        for mass in distinct_masses:
            if mass is not None and not low - _FAR_OUTSIDE <= mass <= high + _FAR_OUTSIDE:
                far_outside.append(f"{key} {mass:g}")
    if not far_outside:
        return []
    message = (
        f"the mass function holds only from log M = {low:.1f} to {high:.1f}, and may be many times "
        f"wrong at {listing(far_outside)}; make one for those masses with `params-from-cosmo "
        "--method theory` and `theory.log_mass_range`"
    )
    return [Notice(Code.EXTRAPOLATED, message)]
