"""Refuse the same data twice, which would make the errors too small."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.saved_digests import source_mark
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.errors import InputError

# With fewer distinct values than this, two data sets can agree by chance.
_FEWEST_CELLS = 12


def refuse_same_files(plans: Sequence[ReadingPlan]) -> None:
    """Before the pass: one file under two names, a copy of it, or its digest."""
    marks = [_marks(plan) for plan in plans] if len(plans) > 1 else []
    for first, second in combinations(range(len(plans)), 2):
        low, high = _common_range(plans[first], plans[second])
        if low < high and marks[first] & marks[second]:
            raise _repeated(first, second, plans)


def refuse_same_masses(catalogs: Sequence[tuple[ReadingPlan, MassDigest]]) -> None:
    """After the pass: the same masses, in whatever format and order they were saved."""
    plans = [plan for plan, _ in catalogs]
    for first, second in combinations(range(len(plans)), 2):
        low, high = _common_range(plans[first], plans[second])
        epochs = {plans[index].info.redshift for index in (first, second)} - {None}
        comparable = low < high and len(epochs) < 2
        if comparable and _same_masses(catalogs[first][1], catalogs[second][1], low, high):
            raise _repeated(first, second, plans)


def _repeated(first: int, second: int, plans: Sequence[ReadingPlan]) -> InputError:
    names = " and ".join(dict.fromkeys([plans[first].name, plans[second].name]))
    return InputError(
        f"catalogs.{first} and catalogs.{second} hold the same haloes ({names}); "
        "remove one, or give them limits that do not overlap"
    )


def _common_range(*plans: ReadingPlan) -> tuple[float, float]:
    limits = [plan.observation for plan in plans]
    return max(each.log_mmin for each in limits), min(each.log_mmax for each in limits)


def _marks(plan: ReadingPlan) -> set[object]:
    if plan.settings.path is None or plan.piped:
        return set()
    catalog, counts = plan.catalog, plan.columns.get("counts")
    if plan.digested_from:
        # Tables of counts may share their masses, and differ only in the counts.
        return set() if plan.settings.counts else set(plan.digested_from)
    # A finder's rows are the same haloes by any mass; a plain file may hold several boxes.
    column = None if catalog.from_finder else plan.columns["mass"]
    stats = [table.path.stat() for table in catalog.tables]
    marks: set[object] = {
        (each.st_dev, each.st_ino, column, counts, repr(plan.where)) for each in stats
    }
    if not counts:
        for mass in {plan.columns["mass"], *catalog.masses.values()}:
            groups = [catalog.tables, *([table] for table in catalog.tables)]
            marks |= {
                source_mark(tables, mass, plan.where)
                for tables in groups
                if _varied(tables[0], mass)
            }
    return marks


def _varied(table: Table, column: str) -> bool:
    return len(np.unique(first_rows(table, [column], 4096)[0])) >= _FEWEST_CELLS


def _same_masses(one: MassDigest, other: MassDigest, low: float, high: float) -> bool:
    if one.scale != other.scale:
        # Their cells differ, so only the totals can be compared.
        totals = [
            (each.lightest, each.heaviest, np.average(each.means, weights=each.counts))
            for each in (one, other)
        ]
        alike = one.n_halos == other.n_halos and np.allclose(
            totals[0], totals[1], rtol=0, atol=1e-4
        )
        return alike and len(one.cells) >= _FEWEST_CELLS
    held = []
    for each in (one, other):
        inside = (each.scale.edge(each.cells) >= low) & (each.scale.edge(each.cells + 1) <= high)
        held.append(each.cells[inside])
        held.append(each.counts[inside].cumsum())
    cells, counts, other_cells, other_counts = held
    if min(len(cells), len(other_cells)) < _FEWEST_CELLS or counts[-1] != other_counts[-1]:
        return False
    # Rounding, as in a copy saved as text, moves a halo by one cell at most.
    ranks = np.union1d(counts, other_counts)
    moves = cells[counts.searchsorted(ranks)] - other_cells[other_counts.searchsorted(ranks)]
    return bool(np.abs(moves).max() <= 1)
