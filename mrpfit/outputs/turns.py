"""Runs that share a folder take turns to change it, without the file system's locks.

The *turn* is a hidden folder, `.mrpfit.turn`, that holds one *token*: an empty file whose name
tells the machine and the process of the run that has the turn.

1. A run prepares an *offer*, which is a hidden folder with its own token in it.
2. It renames the offer to `.mrpfit.turn`. A folder can be renamed onto an empty one but not onto a
   full one, so this succeeds for only one run. The others wait, and try again.
3. While it has the turn, it touches its token every second, to show that it is alive.
4. It gives up the turn by removing its token, and then the empty folder.

A waiting run removes the token of a dead one: at once if that process was on this machine and has
ended, and otherwise when the token has not been touched for 15 seconds. No two tokens have the same
name, so removing that of a dead run can never remove another's. A run that was only suspended finds
its token gone, in `confirm_turn`, and stops.

Besides, `watch` and `written_meanwhile` tell a run whether a folder was written to while it worked.
They follow the folder's record (see `record.py`), which every write replaces.
"""

import errno
import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from mrpfit.errors import OutputError
from mrpfit.outputs.atomic import is_abandoned, reporting_failures, temporary_name
from mrpfit.run_record import current_record
from mrpfit.stored.file_names import RECORD_NAME

TURN_NAME = ".mrpfit.turn"
_POLL_SECONDS = 0.02  # between a waiting run's looks at the turn
_RENEWAL_SECONDS = 1.0  # between a run's touches of its token
# A token that is not renewed for this long is taken for that of a run killed on another machine.
_PATIENCE_SECONDS = 15.0


class _FileState(NamedTuple):
    """What changes when a file is replaced, and what changes when it is touched."""

    inode: int
    modified_ns: int


@contextmanager
def turn_in(folder: Path) -> Iterator[Path]:
    """Wait until no other run is changing the folder, and keep the turn during the block.

    The path of this run's token is yielded, for `confirm_turn`.
    """
    token = folder / TURN_NAME / temporary_name()
    try:
        with reporting_failures(folder):
            _take_turn(token)
        with _renewing(token):
            yield token
    finally:
        with suppress(OSError):
            token.unlink()
            token.parent.rmdir()


def confirm_turn(token: Path) -> None:
    """Stop a run that was suspended for so long that another has taken its turn."""
    if not token.exists():
        folder = token.parent.parent
        raise OutputError(
            f"another run took over {folder} while this one was suspended; run it again"
        )


def watch(folder: Path) -> None:
    """Note the state of a results folder, unless this run has done so already."""
    current_record().first_seen.setdefault(folder, _state_of(folder / RECORD_NAME))


def written_meanwhile(folder: Path) -> bool:
    """Return whether any run, even this one, has written to the folder since it was watched.

    The answer for a folder that is not watched is no.
    """
    state = _state_of(folder / RECORD_NAME)
    if state is None:
        return False
    return state != current_record().first_seen.get(folder, state)


def _take_turn(token: Path) -> None:
    """Make an offer, and rename it to the turn as soon as that is free. `token` then exists."""
    turn = token.parent
    offer = turn.with_name(token.name)
    offer.mkdir(parents=True)
    try:
        # Whoever may write to the results must be able to remove a dead run's token.
        with suppress(OSError):
            shutil.copymode(turn.parent, offer)
        (offer / token.name).touch()
        while not _try_to_rename(offer, turn):
            _wait_for_holder(turn)
    finally:
        shutil.rmtree(offer, ignore_errors=True)


def _try_to_rename(offer: Path, turn: Path) -> bool:
    """Rename the offer to the turn and return True, or return False if another run has the turn."""
    try:
        offer.rename(turn)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
            return False
        raise
    return True


def _wait_for_holder(turn: Path) -> None:
    """Wait until the run that has the turn gives it up. If that run is dead, remove its token."""
    time.sleep(_POLL_SECONDS)
    with suppress(FileNotFoundError):
        for token in turn.iterdir():
            if _outlives_its_run(token):
                token.unlink()
    # Not every system renames onto an empty folder.
    with suppress(OSError):
        turn.rmdir()


def _outlives_its_run(token: Path) -> bool:
    """Wait, and return True once the token's run is seen to be dead, or False once it is gone."""
    # Only this machine's clock is used, since those of a cluster may disagree.
    last_state = _state_of(token)
    last_change = time.monotonic()
    while os.path.lexists(token):
        state = _state_of(token)
        if state != last_state:
            last_state = state
            last_change = time.monotonic()
        if is_abandoned(token.name) or time.monotonic() - last_change > _PATIENCE_SECONDS:
            return True
        time.sleep(_POLL_SECONDS)
    return False


@contextmanager
def _renewing(token: Path) -> Iterator[None]:
    """Touch the token from a thread during the block, so that slow work is not taken for death."""
    finished = threading.Event()

    def renew() -> None:
        while not finished.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                os.utime(token)

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _state_of(path: Path) -> _FileState | None:
    """Return the present state of a file, or None if it cannot be opened."""
    try:
        # Opening it makes a network file system ask its server, where `stat` would use a cache.
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return _FileState(status.st_ino, status.st_mtime_ns)
