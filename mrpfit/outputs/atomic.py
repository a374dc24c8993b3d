"""The one writer, through which every file appears whole or not at all.

A file is written in three steps.

1. Its content goes into a *draft*: a new hidden file in the same folder.
2. The draft is flushed to the disk.
3. The draft is *published*: renamed to the file's own name. The system does that in one step, so a
   reader sees either the whole old file or the whole new one.

A draft is removed if anything fails before it is published. A run that is killed cannot do that, so
a draft is named `.mrpfit.HOST.PROCESS.RANDOM.part`. A later run on the same machine sees from this
that the draft's process has ended, and removes it. Drafts from other machines are left alone.

Nothing here asks whether a file may be replaced; `guard.py` and `folder.py` decide that.
"""

import filecmp
import os
import secrets
import shutil
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from mrpfit.errors import OutputError
from mrpfit.stored.ownership import is_protected

# A file's bytes, or for one too large to hold, a function that writes them to a stream.
Content = bytes | Callable[[IO[bytes]], object]

_DRAFT_SUFFIX = ".part"
_RANDOM_BYTES = 4  # in a temporary name, to tell those of one process apart
_BYTES_PER_GB = 1e9


def check_writable(folder: Path, size: float = 0) -> None:
    """Raise an OutputError unless `size` bytes can be written in this folder, once it is made.

    This lets a run fail before its work rather than after it. Nothing is created.
    """
    folder_and_parents = (folder.absolute(), *folder.absolute().parents)
    existing = next(path for path in folder_and_parents if os.path.lexists(path))
    if not existing.is_dir():
        raise OutputError(f"cannot write to {folder}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise OutputError(f"cannot write to {folder}: permission denied")
    if not size:
        return
    free = shutil.disk_usage(existing).free
    if size > free:
        raise OutputError(
            f"cannot write to {folder}: {size / _BYTES_PER_GB:.3g} GB are needed; "
            f"{free / _BYTES_PER_GB:.3g} are free"
        )


def write_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Draft all the files, and only then publish them, in order. So a full disk replaces none."""
    with drafts_of(folder, files) as drafts:
        for name, draft in drafts.items():
            publish(draft, folder / name)


@contextmanager
def drafts_of(folder: Path, files: Mapping[str, Content]) -> Iterator[dict[str, Path]]:
    """Yield the path of a finished draft of each file, by the file's name.

    Any draft that the block does not publish is removed at its end.
    """
    with ExitStack() as stack:
        drafts = {}
        for name, content in files.items():
            drafts[name] = stack.enter_context(draft_for(folder / name))
            with open_draft(drafts[name]) as stream:
                if isinstance(content, bytes):
                    stream.write(content)
                else:
                    content(stream)
        yield drafts


@contextmanager
def draft_for(path: Path) -> Iterator[Path]:
    """Yield an unused name for a draft of `path`, whose folder is made if need be.

    The draft is removed at the end of the block, unless it has been published.
    """
    draft = path.with_name(temporary_name())
    try:
        with reporting_failures(path):
            if path.exists() and not path.is_file():
                raise OutputError(f"cannot write {path}: it exists, and is not a regular file")
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned_drafts(path.parent)
            yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def open_draft(draft: Path) -> Iterator[IO[bytes]]:
    """Create a draft, and yield its stream. What is written is on the disk once the block ends."""
    with draft.open("x+b") as stream:
        yield stream
        stream.flush()
        os.fsync(stream.fileno())


def publish(draft: Path, path: Path) -> None:
    """Rename a draft to `path`. A write-protected file with the same content stays as it is."""
    with reporting_failures(path):
        if is_protected(path) and filecmp.cmp(draft, path, shallow=False):
            # The program `make` must still see it as new.
            with suppress(OSError):
                os.utime(path)
        else:
            draft.replace(path)


@contextmanager
def reporting_failures(path: Path) -> Iterator[None]:
    """Turn a failure of the system during the block into an OutputError that names `path`."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"cannot write {path}: {error.strerror or error}. Earlier files are unchanged"
        ) from error


def temporary_name() -> str:
    """Return a new hidden name, which says what machine and process made it."""
    return f"{_host_prefix()}{os.getpid()}.{secrets.token_hex(_RANDOM_BYTES)}{_DRAFT_SUFFIX}"


def is_abandoned(name: str) -> bool:
    """Return whether a temporary name is that of a process on this machine which has ended."""
    if os.name != "posix" or not name.startswith(_host_prefix()):
        return False
    process_id = name.removeprefix(_host_prefix()).partition(".")[0]
    try:
        # Signal 0 sends nothing. It only asks whether the process exists.
        os.kill(int(process_id), 0)
    except ProcessLookupError:
        return True
    except (OSError, ValueError):
        # The process is another user's, or the name holds no number.
        return False
    return False


def _host_prefix() -> str:
    """Return how every temporary name from this machine starts."""
    host = socket.gethostname().replace(".", "-")
    return f".mrpfit.{host}."


def _remove_abandoned_drafts(folder: Path) -> None:
    """Remove the temporary files and folders that killed runs on this machine left behind."""
    for path in folder.glob(f".mrpfit.*{_DRAFT_SUFFIX}"):
        if not is_abandoned(path.name):
            continue
        with suppress(OSError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
