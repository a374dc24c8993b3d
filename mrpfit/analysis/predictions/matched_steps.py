"""The halo masses at which abundance matching can trust a stepwise function.

It counts all objects above a mass, and a stepwise function is only a power law past its last edge.
"""

import math

import numpy as np

from mrpfit.engine.abundance_matching.abundance import match
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice

# The share of a count that may lie past the last edge.
_MOST_EXTRAPOLATED = 0.1
# In dex.
_NARROWEST_SPAN = 0.3
_ROUNDING = 1e-6


def matched_span(halos: MassFunction, galaxies: MassFunction) -> tuple[float, float] | None:
    """Return the log halo masses that both functions can match; None if neither is stepwise."""
    spans = []
    if halos.model.breaks:
        spans.append(_counted_span(halos))
    if galaxies.model.breaks:
        spans.append(match(galaxies.abundance, halos.abundance, _counted_span(galaxies)))
    if not spans:
        return None
    # A lower end with no match is NaN and sets no limit. An upper one leaves nothing to match.
    low, high = np.fmax.reduce(spans)[0], np.min(spans, axis=0)[1]
    if not high - low > _NARROWEST_SPAN:
        raise InputError(
            "the stepwise bins leave too few masses to match, since every heavier object must be "
            "counted; fit them up to the heaviest object, or fit a form"
        )
    return float(low), float(high)


def _counted_span(function: MassFunction) -> Floats:
    """Return the least and greatest log mass at which the bins themselves give n(>M)."""
    edges = np.array(function.model.breaks)
    centres = (edges[1:] + edges[:-1]) / 2
    abundance = function.abundance
    tail = abundance.log_above(edges[-1:])
    mostly_in_bins = abundance.mass_at(tail - math.log(_MOST_EXTRAPOLATED))[0]
    # Past the last bin that holds anything, the count falls to nothing.
    last_filled = centres[np.isfinite(function.ln_density(centres))].max(initial=edges[0])
    return np.array([edges[0], np.minimum(mostly_in_bins, last_filled)])


def beyond_steps_warnings(span: tuple[float, float] | None, log_mass: Floats) -> list[Notice]:
    """Return a warning if any of these log halo masses lies outside the span."""
    if span is None:
        return []
    if not ((log_mass < span[0] - _ROUNDING) | (log_mass > span[1] + _ROUNDING)).any():
        return []
    message = (
        f"the stepwise bins give the relation only from log M = {span[0]:.2f} to {span[1]:.2f}, "
        "and beyond that it rests on a power law; keep within it, or fit a form"
    )
    return [Notice(Code.EXTRAPOLATED, message)]
