"""The halo masses at which abundance matching can trust a stepwise function.

A *stepwise* function has a free density in each bin of mass. Past its last edge, it is only an
assumed power law. Matching sets n(>M) of haloes equal to n(>M★) of galaxies, and so counts all
heavier objects. So the function is trusted from its first edge up to the mass at which that power
law holds a tenth of n(>M), or up to the centre of its last bin that is not empty, whichever is
lower. All masses are log10, in the functions' own unit: Msun/h or Msun.
"""

import math

import numpy as np

from mrpfit.engine.abundance_matching.equal_abundance import match
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice

_MOST_EXTRAPOLATED = 0.1  # the share of a count that may lie past the last edge
_NARROWEST_SPAN = 0.3  # in dex: the halo masses that can be matched must span more than this
_ROUNDING = 1e-6  # in dex: a mass that is only this far outside the span is within it


def matched_span(halos: MassFunction, galaxies: MassFunction) -> tuple[float, float] | None:
    """Return the least and greatest log halo mass at which both functions can be trusted.

    The result is None if neither is stepwise. Only a stepwise model has `breaks`: its bins' edges.
    """
    spans = []
    if halos.model.breaks:
        spans.append(_counted_span(halos))
    if galaxies.model.breaks:
        stellar_span = _counted_span(galaxies)
        span_in_halo_mass = match(galaxies.abundance, halos.abundance, stellar_span)
        spans.append(span_in_halo_mass)
    if not spans:
        return None
    lows, highs = np.transpose(spans)
    # A lower end with no match is NaN and sets no limit. An upper one leaves nothing to match.
    low = np.fmax.reduce(lows)
    high = highs.min()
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
    ln_past_last_edge = abundance.ln_number_above(edges[-1:])
    (heaviest_counted,) = abundance.mass_at(ln_past_last_edge - math.log(_MOST_EXTRAPOLATED))
    # Past the last bin that holds anything, the count falls to nothing.
    is_filled = np.isfinite(function.ln_density(centres))
    heaviest_filled = centres[is_filled].max(initial=edges[0])
    return np.array([edges[0], np.minimum(heaviest_counted, heaviest_filled)])


def beyond_steps_warnings(span: tuple[float, float] | None, log_mass: Floats) -> list[Notice]:
    """Return a warning if any of these log halo masses lies outside the `matched_span`."""
    if span is None:
        return []
    low, high = span
    is_outside = (log_mass < low - _ROUNDING) | (log_mass > high + _ROUNDING)
    if not is_outside.any():
        return []
    message = (
        f"the stepwise bins give the relation only from log M = {low:.2f} to {high:.2f}, "
        "and beyond that it rests on a power law; keep within it, or fit a form"
    )
    return [Notice(Code.EXTRAPOLATED, message)]
