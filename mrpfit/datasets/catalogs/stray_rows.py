"""Find a row at either end of the masses that no fit of the others can account for.

A *stray* is one of a very few haloes that a gap in log mass parts from all the rest. They are found
among the cells of the catalogue's digest, which are about 0.001 dex wide. Their *drag* is the rise
in the ln posterior of the other haloes when those are fitted alone, so the strays move the fit by
√(2 · drag) σ.

The digest is a fine histogram of log10 mass. The `tally` holds it, with all else that was kept from
reading the catalogue, and the `plan` says how the catalogue is read.
"""

import math
from collections.abc import Callable

import numpy as np

from mrpfit.datasets.reading.one_pass import filtered_blocks, pieces_of
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.notices import Code, Notice

# Each end may have up to this many strays, and the catalogue needs so many other haloes.
_MOST_STRAYS = 3
_FEWEST_OTHERS = 20
# In dex: the gap that parts strays from the others is wider than this.
_LEAST_GAP = 0.15
# Heavy haloes are strays if fewer than this many such are expected, and their drag is above this.
_UNLIKELY_COUNT = 1e-4
_LEAST_DRAG = 0.5
# Light haloes are strays if more than this many are expected in the empty gap above them.
_FEWEST_MISSING = 25
# In dex: a count is taken from this far beside a cell's mean, to take in the cell or leave it out.
_BESIDE_CELL = 1e-3
# In dex: a row belongs to a cell if it is within this of the cell's mean.
_ROW_TOLERANCE = 2e-3

# It takes edges of observed log mass to the best fit's counts between them.
ExpectedCounts = Callable[[Floats], Floats]
# It takes the tally of the other haloes to the drag of those left out.
Drag = Callable[[Tally], float]


def stray_warnings(
    plan: ReadingPlan, tally: Tally, expected_between: ExpectedCounts, drag_on: Drag
) -> list[Notice]:
    """Return a warning of any strays above the other haloes, and then one of any below them."""
    if tally.digest.n_halos < _FEWEST_OTHERS + _MOST_STRAYS:
        return []
    return [
        *_heavy_stray_warnings(plan, tally, expected_between, drag_on),
        *_light_stray_warnings(plan, tally.digest, expected_between),
    ]


def _cells_below_gaps(digest: MassDigest) -> Integers:
    """Return the position, among the digest's cells, of the last cell below each wide gap."""
    return np.flatnonzero(np.diff(digest.means) > _LEAST_GAP)


def _heavy_stray_warnings(
    plan: ReadingPlan, tally: Tally, expected_between: ExpectedCounts, drag_on: Drag
) -> list[Notice]:
    """Return a warning for the lowest gap above which the haloes are strays, if there is one.

    The best fit has been dragged towards them, and so expects too many such haloes. Its count is
    multiplied by e^−drag to allow for that.
    """
    digest = tally.digest
    log_masses = digest.means
    here_or_heavier = digest.counts[::-1].cumsum()[::-1]
    for last_below in _cells_below_gaps(digest):
        first_above = last_below + 1
        if here_or_heavier[first_above] > _MOST_STRAYS:
            continue
        drag = drag_on(tally.within(digest.cells[:first_above]))
        above_gap = np.array([log_masses[first_above] - _BESIDE_CELL, plan.observation.log_mmax])
        n_expected = expected_between(above_gap)[0]
        if drag > _LEAST_DRAG and n_expected * math.exp(-drag) < _UNLIKELY_COUNT:
            strays = log_masses[first_above:]
            message = (
                f"{_places_of(plan, strays)}: a stray mass of log M = {_listed(strays)} lies far "
                f"above the others (up to {log_masses[last_below]:.4g}), and drags the fit by "
                f"{math.sqrt(2 * drag):.1f} sigma; check the row, or leave it out with `log_mmax`"
            )
            return [Notice(Code.STRAY_MASS, message)]
    return []


def _light_stray_warnings(
    plan: ReadingPlan, digest: MassDigest, expected_between: ExpectedCounts
) -> list[Notice]:
    """Return a warning if the fit starts at a few haloes, and expects many in the gap above."""
    log_masses = digest.means
    gaps = _cells_below_gaps(digest)
    gaps_above_few = gaps[digest.counts.cumsum()[gaps] <= _MOST_STRAYS]
    fit_starts_at_lightest = log_masses[0] - plan.observation.log_mmin < _LEAST_GAP
    if not (len(gaps_above_few) and fit_starts_at_lightest):
        return []

    last_below = gaps_above_few[-1]
    first_above = last_below + 1
    gap = np.array([log_masses[last_below] + _BESIDE_CELL, log_masses[first_above] - _BESIDE_CELL])
    if expected_between(gap)[0] > _FEWEST_MISSING:
        strays = log_masses[:first_above]
        message = (
            f"{_places_of(plan, strays)}: a stray mass of log M = {_listed(strays)} lies far below "
            f"the others (from {log_masses[first_above]:.4g}), and drags the fit; check the row, "
            "or raise `log_mmin`"
        )
        return [Notice(Code.STRAY_MASS, message)]
    return []


def _places_of(plan: ReadingPlan, strays: Floats) -> str:
    """Return the files and rows of the haloes at these rising log masses, by reading them again.

    A saved digest or a pipe cannot be read again, and gives only the catalogue's name.
    """
    low = strays[0] - _ROW_TOLERANCE
    high = strays[-1] + _ROW_TOLERANCE
    pieces = [] if plan.piped else pieces_of(plan)
    places = []
    for kept, _ in filtered_blocks(plan, pieces):
        log_masses = plan.scale.log_mass(kept.values["mass"])
        rows = np.flatnonzero((log_masses > low) & (log_masses < high))
        places += [kept.locate_row(row) for row in rows.tolist()]
    return " and ".join(places) or plan.name


def _listed(log_masses: Floats) -> str:
    return " and ".join(f"{log_mass:.4g}" for log_mass in log_masses)
