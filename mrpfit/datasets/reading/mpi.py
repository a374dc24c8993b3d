"""Share the pass among MPI ranks. The first rank also fits; the others only read."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mrpfit.datasets.reading.one_pass import tally_piece
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.workers import Pieces, portable
from mrpfit.engine.digest.tally import Tally
from mrpfit.errors import InputError, OutputError
from mrpfit.scheduler import launched_tasks


@dataclass(frozen=True)
class Ranks:
    world: Any

    def count(self, plan: ReadingPlan) -> int:
        return self.world.size

    def reduce(self, plan: ReadingPlan, pieces: Pieces) -> Iterator[Tally]:
        """In rounds of one piece a rank, so that a fault anywhere ends the pass at once."""
        size, sent = self.world.size, portable(plan)
        for start in range(0, len(pieces), size):
            tasks = [(sent, *piece) for piece in pieces[start : start + size]]
            for outcome in _round(self.world, tasks + [()] * (size - len(tasks))) or ():
                if isinstance(outcome, Exception):
                    raise outcome
                if outcome is not None:
                    yield outcome


@contextmanager
def mpi_ranks() -> Iterator[Ranks | None]:
    """The ranks, on the first. The others get None, once there is nothing more to read."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"--mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}); install mrpfit "
            "with its `mpi` extra, and load your cluster's MPI or pip install mpich"
        ) from None
    world = MPI.COMM_WORLD
    if world.size == 1 and (tasks := launched_tasks()) > 1:
        library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())[:40]
        raise InputError(
            f"the launcher started {tasks} ranks, but each finds itself alone: it belongs to "
            f"another MPI than mpi4py's ({library}); use that MPI's mpiexec, give srun its "
            "--mpi=pmi2 or pmix, or build mpi4py against the launcher's MPI"
        )
    if world.rank:
        while _round(world, None) is not None:
            pass
        yield None
        return
    try:
        yield Ranks(world)
    finally:
        _round(world, [None] * world.size)


def _round(world: Any, tasks: list[Any] | None) -> list[Any] | None:
    """Deal out tasks and gather their outcomes. A task of None dismisses its rank."""
    # MPI waits by spinning, which would take a core from the first rank while it fits.
    meeting = world.Ibarrier()
    while not meeting.Test():
        time.sleep(0.005)
    task = world.scatter(tasks)
    if task is None:
        return None
    outcome: Tally | Exception | None
    try:
        outcome = tally_piece(*task) if task else None
    except InputError as error:
        outcome = error
    except Exception as error:
        outcome = OutputError(f"rank {world.rank} failed while reading {task[1].path}: {error!r}")
    return world.gather(outcome) or []
