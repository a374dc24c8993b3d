"""Run the pass over a catalogue in this process, or share it among several.

A *piece* is a range of one file, in rows or bytes, that can be read apart from the rest. Reading it
leaves a *tally*: the moments of its masses in fine cells, and its counts of rows. The tallies are
added in the order of the pieces.

A *share* is one of N nearly equal sets of pieces. `mrpfit digest --part K/N` reads just one share,
so that N separate jobs can read a catalogue between them.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from mrpfit import scheduler
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.catalogs.tables.table import Piece, Table
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.datasets.reading.one_pass import pieces_of, tally_piece
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.observation.observation import Observation
from mrpfit.errors import InputError, OutputError
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress
from mrpfit.run_record import warn

# Pieces, each with its file.
Pieces = Sequence[tuple[Table, Piece]]

# With less than this to read, a further process costs more than it saves.
_BYTES_PER_WORKER = 1 << 27
# How many times longer a byte takes if it must be parsed or unpacked.
_PARSING_COST = 6
# With fewer pieces than this for each share, whole pieces cannot be dealt out evenly.
_FEWEST_PIECES_PER_SHARE = 4
# No real file has this many rows or bytes. Only a piece whose end is unknown reaches so far.
_BEYOND_ANY_FILE = 1 << 48


class Readers(Protocol):
    """The processes that read a catalogue: workers on this machine, or MPI ranks."""

    def count(self, plan: ReadingPlan) -> int:
        """Return how many processes will read this catalogue."""

    def tallies(self, plan: ReadingPlan, pieces: Pieces) -> Iterator[Tally]:
        """Read these pieces, and yield the tally of each, in order."""


def tally_catalog(
    plan: ReadingPlan, readers: "int | Readers | None", part: tuple[int, int] = (0, 1)
) -> Tally:
    """Read a catalogue, or one share of it, and return its tally.

    Parameters
    ----------
    readers : int, Readers or None
        Who reads. A number means so many processes, and None lets `Workers` choose.
    part : (int, int)
        Which share to read, counted from 0, and of how many.
    """
    if readers is None or isinstance(readers, int):
        readers = Workers.within_allotment(readers)
    if _must_be_read_here(plan):
        readers = Workers(1)
    pieces = _cut_for_readers(_share_of(pieces_of(plan), *part), readers.count(plan))

    total = Tally.empty(plan.scale)
    with progress(f"reading {plan.name}", len(pieces), "pieces") as advance:
        for tally in readers.tallies(plan, pieces):
            total += tally
            advance(1)
    return total


def _must_be_read_here(plan: ReadingPlan) -> bool:
    """Return whether no other process could read the rows, or apply their selection."""
    is_in_memory = plan.settings.path is None
    # A light cone's selection is applied to the rows as they are read. If it is a Python function,
    # it cannot be sent to another process.
    selection = plan.settings.selection
    needs_function = bool(plan.cone and selection and selection.function)
    return is_in_memory or plan.piped or needs_function


def _share_of(pieces: Pieces, share: int, n_shares: int) -> Pieces:
    """Return one of `n_shares` shares of the pieces, counted from 0.

    Many pieces are dealt out in turn. If there are few, each is cut into one part for each share.
    """
    if len(pieces) >= _FEWEST_PIECES_PER_SHARE * n_shares:
        return pieces[share::n_shares]
    parts = []
    for index, (table, (start, stop)) in enumerate(pieces):
        # A compressed file has no known end, so its first part holds all; the shares take turns.
        part_number = (share - index) % n_shares
        part_start = start + (stop - start) * part_number // n_shares
        part_stop = start + (stop - start) * (part_number + 1) // n_shares
        if part_start < min(part_stop, _BEYOND_ANY_FILE):
            parts.append((table, (part_start, part_stop)))
    return parts


def _cut_for_readers(pieces: Pieces, n_readers: int) -> Pieces:
    """Return the same rows, in smaller pieces if there are too few to keep every reader busy."""
    if n_readers <= 1 or len(pieces) >= _FEWEST_PIECES_PER_SHARE * n_readers:
        return pieces
    return [piece for reader in range(n_readers) for piece in _share_of(pieces, reader, n_readers)]


def portable(plan: ReadingPlan) -> ReadingPlan:
    """Return a plan that serves to tally a piece, and that can be sent to another process.

    It has no tables, since each piece brings its own. Anything that may hold a Python function is
    left out, except a cone's selection, which `_must_be_read_here` looks after.
    """
    observation = plan.observation
    limits_only = Observation(
        observation.volume,
        observation.log_mmin,
        observation.log_mmax,
        model_breaks=observation.model_breaks,
    )
    return replace(
        plan,
        catalog=replace(plan.catalog, tables=()),
        settings=plan.settings.model_copy(update={"selection": None, "error_distribution": None}),
        observation=limits_only,
        # A new cone has none of the arrays that the old one has cached.
        cone=replace(plan.cone) if plan.cone else None,
        groups=None,
    )


@dataclass(frozen=True)
class Workers:
    """`Readers` that are processes on this machine.

    If `number` is None, there are as many as the catalogue's size repays, up to `default_workers`.
    """

    number: int | None

    @classmethod
    def within_allotment(cls, number: int | None) -> "Workers":
        """Return this many workers, or with a warning as many as the batch scheduler allots."""
        if number is not None and number < 1:
            raise InputError("`workers` must be at least 1")
        allotted = scheduler.allotted_cores()
        if number and allotted and number > allotted:
            message = (
                f"{number} workers were asked for, and the scheduler allots {allotted}, so "
                "that many read; ask it for more cores (--cpus-per-task)"
            )
            warn(Notice(Code.WORKERS_CAPPED, message))
            return cls(allotted)
        return cls(number)

    def count(self, plan: ReadingPlan) -> int:
        """Return how many processes will read this catalogue."""
        if self.number:
            return self.number
        n_bytes = sum(table.path.stat().st_size for table in plan.catalog.tables)
        cost = n_bytes * _PARSING_COST if _needs_parsing(plan) else n_bytes
        return max(1, min(default_workers(), cost // _BYTES_PER_WORKER))

    def tallies(self, plan: ReadingPlan, pieces: Pieces) -> Iterator[Tally]:
        """Yield the tally of each piece, in order. A single worker is this process itself."""
        n_workers = min(self.count(plan), len(pieces))
        if n_workers <= 1:
            for table, piece in pieces:
                yield tally_piece(plan, table, piece)
            return

        # A forked worker need not import everything again.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
        pool = ProcessPoolExecutor(n_workers, context, initializer=_follow_parent)
        try:
            tables, ranges = zip(*pieces, strict=True)
            yield from pool.map(partial(tally_piece, portable(plan)), tables, ranges)
        except BrokenProcessPool:
            raise OutputError(
                f"a worker was killed while reading {plan.name}; "
                "if memory ran out, use fewer --workers"
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def _needs_parsing(plan: ReadingPlan) -> bool:
    """Return whether the catalogue's first file is text, or HDF5 with compressed masses."""
    table = plan.catalog.tables[0]
    if isinstance(table, Hdf5Table):
        return table.is_compressed(plan.columns["mass"])
    return isinstance(table, TextTable)


def default_workers() -> int:
    """Return how many usable cores a batch scheduler allots, or 1 if none allots any."""
    return min(scheduler.allotted_cores() or 1, scheduler.usable_cores())


def _follow_parent() -> None:
    """Make a worker leave Ctrl-C to its parent, and not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def exit_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
