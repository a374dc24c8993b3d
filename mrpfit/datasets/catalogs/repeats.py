"""Refuse the same data twice, which would make the errors too small.

Two catalogues may hold the same haloes only if their mass limits do not overlap. That is tested
from their files before the *pass*, which reads all their rows, and again afterwards from their
digests. A digest counts the masses in *cells* about 0.001 dex wide. A catalogue's `where` is the
conditions by which its config chooses rows.
"""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.datasets.reading.new_digests import source_hash
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.errors import InputError

# With fewer distinct values than this, two data sets can agree by chance.
_FEWEST_DISTINCT = 12
# A table's masses are judged to be varied from this many of its opening rows.
_OPENING_ROWS = 4096
# In dex: two log masses that differ by no more than this are the same.
_SAME_LOG_MASS = 1e-4


class _FileMark(NamedTuple):
    """One file on disk, under any name, with the columns and the `where` that are read from it."""

    device: int
    inode: int
    mass_column: str | None
    counts_column: str | None
    where: str


class _CumulativeCounts(NamedTuple):
    """Some of a digest's cells, in order, and the number of haloes up to and including each."""

    cells: Integers
    counts: Floats

    @classmethod
    def between(cls, digest: MassDigest, low: float, high: float) -> "_CumulativeCounts":
        """Return those of the cells that lie wholly between two log masses."""
        starts = digest.scale.edge(digest.cells)
        ends = digest.scale.edge(digest.cells + 1)
        inside = (starts >= low) & (ends <= high)
        return cls(digest.cells[inside], digest.counts[inside].cumsum())

    def cells_at(self, ranks: Floats) -> Integers:
        """Return the cell that holds the halo of each rank, counted from 1 at the lightest."""
        return self.cells[self.counts.searchsorted(ranks)]


def refuse_same_files(plans: Sequence[ReadingPlan]) -> None:
    """Stop, before the pass, at one file under two names, at a copy of it, or at its digest."""
    if len(plans) < 2:
        return
    marks = [_identifying_marks(plan) for plan in plans]
    for first, second in combinations(range(len(plans)), 2):
        low, high = _common_range(plans[first], plans[second])
        if low < high and marks[first] & marks[second]:
            raise _repeat_error(first, second, plans)


def refuse_same_masses(plans: Sequence[ReadingPlan], digests: Sequence[MassDigest]) -> None:
    """Stop, after the pass, at the same masses in whatever format and order they were saved.

    Catalogues that state different redshifts are not compared.
    """
    for first, second in combinations(range(len(plans)), 2):
        low, high = _common_range(plans[first], plans[second])
        stated_redshifts = {plans[first].info.redshift, plans[second].info.redshift} - {None}
        comparable = low < high and len(stated_redshifts) < 2
        if comparable and _have_same_masses(digests[first], digests[second], low, high):
            raise _repeat_error(first, second, plans)


def _repeat_error(first: int, second: int, plans: Sequence[ReadingPlan]) -> InputError:
    """Return the error for the catalogues at these two positions."""
    distinct_names = dict.fromkeys([plans[first].name, plans[second].name])
    names = " and ".join(distinct_names)
    return InputError(
        f"catalogs.{first} and catalogs.{second} hold the same haloes ({names}); "
        "remove one, or give them limits that do not overlap"
    )


def _common_range(one: ReadingPlan, other: ReadingPlan) -> tuple[float, float]:
    """Return the lowest and highest log mass that both fit. With no overlap, low ≥ high."""
    low = max(one.observation.log_mmin, other.observation.log_mmin)
    high = min(one.observation.log_mmax, other.observation.log_mmax)
    return low, high


def _identifying_marks(plan: ReadingPlan) -> set[Hashable]:
    """Return values that identify a catalogue's haloes. Two that share any one are the same.

    Arrays in memory and pipes have none.
    """
    if plan.settings.path is None or plan.piped:
        return set()
    # Tables of counts may share their masses and differ only in the counts, so their masses cannot
    # identify them.
    if plan.digested_from:
        # Saved digests keep the hashes that `_content_marks` gives for their sources.
        return set() if plan.settings.counts else set(plan.digested_from)
    marks = _file_marks(plan)
    if not plan.columns.get("counts"):
        marks |= _content_marks(plan)
    return marks


def _file_marks(plan: ReadingPlan) -> set[Hashable]:
    """Return a mark for each of the catalogue's files on disk."""
    # A halo finder's rows are the same haloes, whichever mass is read. The columns of a plain file
    # may be separate boxes.
    mass_column = None if plan.catalog.from_finder else plan.columns["mass"]
    counts_column = plan.columns.get("counts")
    stats = [table.path.stat() for table in plan.catalog.tables]
    return {
        _FileMark(stat.st_dev, stat.st_ino, mass_column, counts_column, repr(plan.where))
        for stat in stats
    }


def _content_marks(plan: ReadingPlan) -> set[Hashable]:
    """Return hashes of the opening masses, which a copy and a digest of the catalogue share.

    There is one for the whole set of files and one for each file, by each column of mass.
    """
    catalog = plan.catalog
    mass_columns = {plan.columns["mass"], *catalog.masses.values()}
    single_files = [[table] for table in catalog.tables]
    marks: set[Hashable] = set()
    for column in mass_columns:
        for tables in [catalog.tables, *single_files]:
            if _has_varied_masses(tables[0], column):
                marks.add(source_hash(tables, column, plan.where))
    return marks


def _has_varied_masses(table: Table, column: str) -> bool:
    """Return whether a table's opening masses are too varied to match another's by chance."""
    opening_masses = first_rows(table, [column], _OPENING_ROWS)[0]
    return len(np.unique(opening_masses)) >= _FEWEST_DISTINCT


def _have_same_masses(one: MassDigest, other: MassDigest, low: float, high: float) -> bool:
    """Return whether two digests hold the same haloes between the log masses `low` and `high`."""
    if one.scale != other.scale:
        # Their cells differ, so only the totals can be compared.
        return _have_same_totals(one, other)

    first = _CumulativeCounts.between(one, low, high)
    second = _CumulativeCounts.between(other, low, high)
    if min(len(first.cells), len(second.cells)) < _FEWEST_DISTINCT:
        return False
    if first.counts[-1] != second.counts[-1]:
        return False
    # Rounding, as in a copy saved as text, moves a halo by one cell at most.
    ranks = np.union1d(first.counts, second.counts)
    moves = first.cells_at(ranks) - second.cells_at(ranks)
    return bool(np.abs(moves).max() <= 1)


def _have_same_totals(one: MassDigest, other: MassDigest) -> bool:
    """Return whether two digests agree in their count, and their least, greatest and mean mass."""

    def typical_masses(digest: MassDigest) -> list[float]:
        return [digest.lightest, digest.heaviest, np.average(digest.means, weights=digest.counts)]

    if one.n_halos != other.n_halos or len(one.cells) < _FEWEST_DISTINCT:
        return False
    return np.allclose(typical_masses(one), typical_masses(other), rtol=0, atol=_SAME_LOG_MASS)
