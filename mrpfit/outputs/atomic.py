"""The one writer: every file appears whole or not at all, and needs no lock."""

import os
import secrets
import shutil
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from mrpfit.errors import OutputError

_SUFFIX = ".part"
# A file's bytes, or for one too large to hold, what writes them.
Content = bytes | Callable[[IO[bytes]], object]


def check_writable(folder: Path, size: float = 0) -> None:
    """Fail before the work rather than after it. Nothing is created."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path)
    )
    if not existing.is_dir():
        raise OutputError(f"cannot write to {folder}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise OutputError(f"cannot write to {folder}: permission denied")
    if size and size > (free := shutil.disk_usage(existing).free):
        raise OutputError(
            f"cannot write to {folder}: {size / 1e9:.3g} GB are needed; {free / 1e9:.3g} are free"
        )


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes its name only once the block ends without error."""
    host = socket.gethostname().replace(".", "-")
    temporary = path.with_name(f".mrpfit.{host}.{os.getpid()}.{secrets.token_hex(4)}{_SUFFIX}")
    try:
        if path.exists() and not path.is_file():
            raise OutputError(f"cannot write {path}: it exists, and is not a regular file")
        path.parent.mkdir(parents=True, exist_ok=True)
        _sweep(path.parent, host)
        with temporary.open("x+b") as file:
            yield file
            _to_disk(file)
        temporary.replace(path)
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"cannot write {path}: {error.strerror or error}. Earlier files are unchanged"
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_files(
    folder: Path, files: Mapping[str, Content], before_naming: Callable[[], object] | None = None
) -> None:
    """Write all the files, and only then name them, in order. A full disk replaces none."""
    with ExitStack() as stack:
        # The stack unwinds in reverse, so the last file is opened first.
        opened = {
            name: stack.enter_context(atomic_file(folder / name)) for name in reversed(list(files))
        }
        for name, content in files.items():
            file = opened[name]
            if isinstance(content, bytes):
                file.write(content)
            else:
                content(file)
            _to_disk(file)
        if before_naming:
            before_naming()


def _to_disk(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _sweep(folder: Path, host: str) -> None:
    """Remove what killed runs on this machine left half written."""
    if os.name != "posix":
        return
    for stale in folder.glob(f".mrpfit.{host}.*{_SUFFIX}"):
        with suppress(OSError, ValueError):
            try:
                os.kill(int(stale.name.split(".")[3]), 0)
            except ProcessLookupError:
                stale.unlink()
