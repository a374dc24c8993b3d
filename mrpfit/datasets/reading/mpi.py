"""Share the reading of a catalogue among MPI ranks. The first rank also fits; the others only read.

The work goes in *rounds*. In each, the first rank deals one task to every rank, itself included,
and gathers their outcomes. A task is to tally one piece of a file, to stay idle, or to stop. A
*piece* is a part of a file that can be read alone. Its *tally* holds the count of its rows, and the
moments of their masses in fine cells. A *plan* is a catalogue's completed settings.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from mrpfit.catalogs.tables.table import Piece, Table
from mrpfit.datasets.reading.one_pass import tally_piece
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.workers import Pieces, portable
from mrpfit.engine.digest.tally import Tally
from mrpfit.errors import InputError, OutputError
from mrpfit.scheduler import launched_tasks

# How long a waiting rank sleeps before it looks again for the next round.
_POLL_SECONDS = 0.005
# A message shows this many characters of the MPI library's name.
_LIBRARY_NAME_LENGTH = 40


class _Read(NamedTuple):
    """The task of tallying one piece of one file."""

    plan: ReadingPlan
    table: Table
    piece: Piece


class _Signal(Enum):
    """A task that reads nothing: to sit out this round, or to leave for good."""

    IDLE = auto()
    STOP = auto()


# What a rank sends back: its tally, the error that stopped it, or None if it was idle.
_Outcome = Tally | Exception | None


@dataclass(frozen=True)
class Ranks:
    """The `Readers` of an MPI job, as its first rank sees them. `world` is mpi4py's COMM_WORLD."""

    world: Any

    def count(self, plan: ReadingPlan) -> int:
        """Return how many ranks will read, which is all of them."""
        return self.world.size

    def tallies(self, plan: ReadingPlan, pieces: Pieces) -> Iterator[Tally]:
        """Yield the tally of each piece, in order.

        Each round gives a rank just one piece, so that a fault anywhere ends the reading at once.
        """
        n_ranks = self.world.size
        # This copy holds only what a tally needs, so that it can be sent to other processes.
        portable_plan = portable(plan)
        for start in range(0, len(pieces), n_ranks):
            dealt = pieces[start : start + n_ranks]
            reads = [_Read(portable_plan, table, piece) for table, piece in dealt]
            idle = [_Signal.IDLE] * (n_ranks - len(reads))
            task = _deal(self.world, [*reads, *idle])
            for outcome in self.world.gather(_outcome_of(task, self.world.rank)):
                if isinstance(outcome, Exception):
                    raise outcome
                if outcome is not None:
                    yield outcome


@contextmanager
def mpi_ranks() -> Iterator[Ranks | None]:
    """Give the first rank the `Ranks`, and stop the others when it leaves the context.

    Every other rank reads pieces until then, and only afterwards enters the context, with None.
    """
    world = _world()
    if world.rank:
        _serve(world)
        yield None
        return
    try:
        yield Ranks(world)
    finally:
        _deal(world, [_Signal.STOP] * world.size)


def _world() -> Any:
    """Return MPI's communicator of all ranks. Refuse a launch in which they cannot meet."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"--mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}); install mrpfit "
            "with its `mpi` extra, and load your cluster's MPI or pip install mpich"
        ) from None
    world = MPI.COMM_WORLD
    if world.size == 1 and (n_launched := launched_tasks()) > 1:
        first_line = MPI.Get_library_version().strip("\0").splitlines()[0]
        library = " ".join(first_line.split())[:_LIBRARY_NAME_LENGTH]
        raise InputError(
            f"the launcher started {n_launched} ranks, but each finds itself alone: it belongs to "
            f"another MPI than mpi4py's ({library}); use that MPI's mpiexec, give srun its "
            "--mpi=pmi2 or pmix, or build mpi4py against the launcher's MPI"
        )
    return world


def _serve(world: Any) -> None:
    """Take part in the first rank's rounds, until it says to stop."""
    while True:
        task = _deal(world, None)
        if task is _Signal.STOP:
            return
        world.gather(_outcome_of(task, world.rank))


def _deal(world: Any, tasks: Sequence[_Read | _Signal] | None) -> _Read | _Signal:
    """Begin a round, and return this rank's task. Only the first rank passes the `tasks`."""
    # MPI waits by spinning, which would take a core from the first rank while it fits.
    barrier = world.Ibarrier()
    while not barrier.Test():
        time.sleep(_POLL_SECONDS)
    return world.scatter(tasks)


def _outcome_of(task: _Read | _Signal, rank: int) -> _Outcome:
    """Carry out a task. An error is returned, for the first rank to raise after the round."""
    if isinstance(task, _Signal):
        return None
    try:
        return tally_piece(task.plan, task.table, task.piece)
    except InputError as error:
        return error
    except Exception as error:
        return OutputError(f"rank {rank} failed while reading {task.table.path}: {error!r}")
