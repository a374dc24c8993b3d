"""Find a row at either end of the masses that no fit of the others can account for."""

import math
from collections.abc import Callable

import numpy as np

from mrpfit.datasets.reading.one_pass import filtered_blocks, pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice

_MOST_STRAYS, _LEAST_GAP, _FEWEST_OTHERS = 3, 0.15, 20
# The chance of so heavy a halo, and the fall in the others' ln L, that make it a stray.
_UNLIKELY, _LEAST_DRAG = 1e-4, 0.5
# How many haloes must be expected in an empty range above the lightest.
_MISSING = 25

# A tally to the fall in its ln L that the fit of all rows has caused.
Drag = Callable[[Tally], float]


def stray_warnings(
    plan: ReadingPlan, tally: Tally, expected: Callable[[Floats], Floats], drag: Drag
) -> list[Notice]:
    """`expected` gives the best fit's counts between edges of log mass."""
    digest, warnings = tally.digest, []
    means, counts = digest.means, digest.counts
    if digest.n_halos < _FEWEST_OTHERS + _MOST_STRAYS:
        return []
    gaps = np.flatnonzero(np.diff(means) > _LEAST_GAP)
    for last in gaps[counts[::-1].cumsum()[::-1][gaps + 1] <= _MOST_STRAYS]:
        fall = drag(tally.within(digest.cells[: last + 1]))
        heavier = expected(np.array([means[last + 1] - 1e-3, plan.observation.log_mmax]))[0]
        if fall > _LEAST_DRAG and heavier * math.exp(-fall) < _UNLIKELY:
            warnings.append(
                Notice(
                    Code.STRAY_MASS,
                    f"{_rows(plan, means[last + 1 :])} far above the others (up to "
                    f"{means[last]:.4g}), and drags the fit by {math.sqrt(2 * fall):.1f} sigma; "
                    "check the row, or leave it out with `log_mmax`",
                )
            )
            break
    for last in gaps[counts.cumsum()[gaps] <= _MOST_STRAYS][-1:]:
        limit = plan.observation.log_mmin
        starts_fit = means[0] - limit < _LEAST_GAP
        if starts_fit and expected(means[last : last + 2] + np.array([1e-3, -1e-3]))[0] > _MISSING:
            warnings.append(
                Notice(
                    Code.STRAY_MASS,
                    f"{_rows(plan, means[: last + 1])} far below the others (from "
                    f"{means[last + 1]:.4g}), and drags the fit; check the row, or raise "
                    "`log_mmin`",
                )
            )
    return warnings


def _rows(plan: ReadingPlan, log_masses: Floats) -> str:
    """Name the haloes at these masses. Finding their lines takes a second pass."""
    places = []
    for kept, _ in filtered_blocks(plan, [] if plan.piped else pieces_of(plan)):
        seen = plan.scale.log_mass(kept.values["mass"])
        rows = np.flatnonzero((seen > log_masses[0] - 2e-3) & (seen < log_masses[-1] + 2e-3))
        places += [kept.where(row) for row in rows.tolist()]
    masses = " and ".join(f"{each:.4g}" for each in log_masses)
    return f"{' and '.join(places) or plan.name}: a stray mass of log M = {masses} lies"
