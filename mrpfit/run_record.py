"""What a run gathers on its way, for its summary: the warnings given and the libraries used.

A *run* is one call of a command. Any code may call `warn` or `note_library` during it, without
being handed the record, because that is kept in a context variable.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from mrpfit.notices import Notice
from mrpfit.progress import log


@dataclass
class RunRecord:
    """What one run has gathered so far.

    Attributes
    ----------
    warnings : list of Notice
        In the order in which they were given, each once.
    libraries : set of str
        The names of the optional libraries that have shaped the result.
    first_seen : dict
        For each folder that the run may write to, the state in which it first found that folder.
        `outputs/turns.py` tells from this whether another run has written there since.
    """

    warnings: list[Notice] = field(default_factory=list)
    libraries: set[str] = field(default_factory=set)
    first_seen: dict[Path, object] = field(default_factory=dict)


_CURRENT: ContextVar[RunRecord | None] = ContextVar("run_record", default=None)


@contextmanager
def recording() -> Iterator[RunRecord]:
    """Yield the record of one run. Inside another run, that one's record is shared.

    It also serves as a decorator.
    """
    record = current_record()
    token = _CURRENT.set(record)
    try:
        yield record
    finally:
        _CURRENT.reset(token)


def current_record() -> RunRecord:
    """Return the record of the run in progress, or an empty one outside any run."""
    return _CURRENT.get() or RunRecord()


def warn(notice: Notice) -> None:
    """Log a warning and keep it for the summary, unless this run has given it already."""
    record = current_record()
    if notice not in record.warnings:
        record.warnings.append(notice)
        log.warning(notice.message, extra={"code": notice.code.value})


def note_library(name: str) -> None:
    """Record that a library, which most runs do without, has shaped this run's result."""
    current_record().libraries.add(name)
