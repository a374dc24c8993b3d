"""The warnings of `smhm`: masses that cannot be matched, and inputs that look wrong.

Haloes of mass M are matched to galaxies of stellar mass M★ by n(>M) = n(>M★). A *scatter* is that
of log10 M★ at fixed M, in dex. Under one, a *deconvolution* finds the median relation that best
gives the galaxies' mass function. Its `reproduced` holds the two ends of the longest range of
stellar mass in which it does so to the fraction `REPRODUCED_WITHIN`.

The *table* is the relation at the halo masses that the user gets, and the *grid* is the relation at
those over which formulae are fitted to it. All masses are log10, in Msun/h, or in Msun under
`units: physical`.
"""

import math

import numpy as np

from mrpfit.analysis.predictions.matching import InverseRelation, MatchedRelation, Matching
from mrpfit.config.unused import no_effect
from mrpfit.engine.abundance_matching.deconvolution import (
    REPRODUCED_WITHIN,
    Deconvolution,
)
from mrpfit.engine.abundance_matching.equal_abundance import (
    lightest_matched,
)
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice

_MOST_REDSHIFT_GAP = 0.2  # between the two functions, without a warning
LEAST_SCATTER = 0.01  # in dex: this much or less is taken as none


def heaviest_reliable_halo(deconvolution: Deconvolution) -> float:
    """Return the log halo mass whose median is the greatest stellar mass that is reproduced.

    It is NaN if no stellar mass is, or if that one lies beyond the heaviest halo that was used.
    """
    _, heaviest_galaxy = deconvolution.reproduced
    log_mass = np.interp(
        heaviest_galaxy, deconvolution.median, deconvolution.log_mass, right=np.nan
    )
    return float(log_mass)


def mixed_redshift_warnings(halos: MassFunction, galaxies: MassFunction) -> list[Notice]:
    """Return a warning if the two functions state redshifts that are far apart."""
    if halos.z is None or galaxies.z is None or abs(halos.z - galaxies.z) <= _MOST_REDSHIFT_GAP:
        return []
    message = (
        f"the haloes are at z = {halos.z:.3g} and the galaxies at z = {galaxies.z:.3g}; give "
        "a `stellar_mass_function` of the haloes' redshift, with its `z`"
    )
    return [Notice(Code.MIXED_REDSHIFTS, message)]


def unused_scatter_warnings(scatter: float) -> list[Notice]:
    """Return a warning if a scatter is given, but is too small to act."""
    if not 0 < scatter <= LEAST_SCATTER:
        return []
    why = f"{LEAST_SCATTER:g} dex or less is taken as none; raise it, or remove it"
    return [no_effect("scatter", why)]


def too_few_halos_warnings(matching: Matching, inverse: InverseRelation) -> list[Notice]:
    """Return a warning if any stellar mass that the user asked for has no halo mass."""
    n_empty = int(np.isnan(inverse.log_halo_mass).sum())
    if not n_empty:
        return []
    lightest = lightest_matched(matching.galaxies, matching.halos)
    if lightest is None:
        message = f"there are too few haloes to match at some masses; {n_empty} rows are left empty"
    else:
        message = (
            f"there are too few haloes to match below log stellar mass {lightest:.3f}; {n_empty} "
            "rows are left empty"
        )
    return [Notice(Code.UNMATCHED_MASSES, message)]


def too_few_galaxies_warnings(matching: Matching, table: MatchedRelation) -> list[Notice]:
    """Return a warning if any halo mass of the table has no stellar mass."""
    n_empty = int(np.isnan(table.log_stellar_mass).sum())
    if not n_empty:
        return []
    lightest = lightest_matched(matching.halos, matching.galaxies)
    if lightest is None:
        message = (
            f"there are too few galaxies to match at some masses; {n_empty} rows are left empty"
        )
    else:
        message = (
            f"there are too few galaxies to match below log halo mass {lightest:.3f}; {n_empty} "
            "rows are left empty"
        )
    return [Notice(Code.UNMATCHED_MASSES, message)]


def wide_scatter_warnings(
    matching: Matching, scatter: float, table: MatchedRelation
) -> list[Notice]:
    """Return a warning if the table reaches galaxies that no scattered relation reproduces."""
    deconvolution = matching.deconvolution
    if deconvolution is None:
        return []
    _, heaviest_galaxy = deconvolution.reproduced
    heaviest_halo = heaviest_reliable_halo(deconvolution)
    # Nothing is amiss if the fit holds up to its last stellar mass, which no halo's median reaches.
    holds_to_the_end = math.isnan(heaviest_halo) and heaviest_galaxy == deconvolution.stellar[-1]
    if holds_to_the_end or table.log_halo_mass.max() <= heaviest_halo:
        return []
    message = (
        f"with {scatter:g} dex of scatter, no relation gives the stellar mass function to "
        f"{REPRODUCED_WITHIN:.0%} above log M* = {heaviest_galaxy:.2f}, where it falls too "
        "sharply; the relation is only a guide for galaxies near or above that"
    )
    return [Notice(Code.SCATTER_TOO_WIDE, message)]


def heavy_galaxy_warnings(grid: MatchedRelation) -> list[Notice]:
    """Return a warning if M★ is above M anywhere on the grid."""
    if grid.log_ratio.max() > 0:
        message = (
            "some galaxies come out heavier than their haloes; check that the two functions are "
            "of one redshift, and their units"
        )
        return [Notice(Code.GALAXIES_OUTWEIGH_HALOS, message)]
    return []
