"""Results to standard output, messages to standard error, and failures to an exit status."""

import errno
import logging
import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NoReturn

import click

from mrpfit.errors import InputError, OutputError
from mrpfit.progress import log

# The exit statuses.
FAILED = 1  # the system let the run down, as with a full disk or too little memory
BAD_INPUT = 2  # the flags, the config or a file must be changed
UNTRUSTED = 3  # results are written, but are unconstrained, not converged, or fail `--strict`
_SIGNALLED = 128  # as in a shell, a run that a signal ends exits with this plus the signal's number

# All but the tab and the end of a line.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# How the loader, HDF5, matplotlib and the threading library say that memory ran out.
_NO_MEMORY = re.compile(
    "failed to map segment|cannot map zero-fill|allocate memory|memory allocation failed|"
    "out of memory|bad_alloc|start new thread",
    re.IGNORECASE,
)


def show(text: str) -> None:
    """Print a result, or raise an OutputError if standard output is closed or full."""
    if sys.stdout is None:
        raise OutputError("cannot write to standard output: it is closed")
    try:
        _print_safely(text, sys.stdout)
    except OSError as error:
        _abandon(sys.stdout)
        if error.errno in (errno.EPIPE, errno.EBADF):
            raise OutputError("cannot write to standard output: it is closed") from error
        raise OutputError(f"cannot write to standard output: {error.strerror}") from error


def fail(message: object, status: int) -> NoReturn:
    """Print an error, and end the program with this exit status."""
    _print_message(f"error: {message}")
    sys.exit(status)


@contextmanager
def messages(*, quiet: bool) -> Iterator[None]:
    """Send the log to standard error during the block, and let Ctrl-C and SIGTERM end it cleanly.

    With `quiet`, the log shows only warnings.
    """
    handler = _MessageHandler()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    previous_on_sigterm = signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(_SIGNALLED + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous_on_sigterm)
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)


class Program(click.Group):
    """The group of subcommands. A failure that is no fault of mrpfit's shows no traceback."""

    def main(self, *arguments: Any, **keywords: Any) -> Any:
        """Run the command line, and turn each such failure into one line and an exit status."""
        try:
            return super().main(*arguments, **keywords)
        except Exception as error:
            if _ran_out_of_memory(error):
                fail("memory ran out; ask for more, or use fewer workers, walkers or steps", FAILED)
            if isinstance(error, InputError):
                fail(error, BAD_INPUT)
            if isinstance(error, OSError):
                # It may be `--help` that met a full disk.
                if sys.stdout is not None and not isinstance(error, OutputError):
                    _abandon(sys.stdout)
                fail(error, FAILED)
            raise


class _MessageHandler(logging.Handler):
    """The printer of the log. A record that has a `code` is a warning, and shows that code."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one record on standard error."""
        if code := getattr(record, "code", None):
            _print_message(f"warning: {record.getMessage()} [{code}]")
        else:
            _print_message(record.getMessage())


def _print_message(text: str) -> None:
    """Print on standard error. A log that cannot be written is no reason to lose the results."""
    if sys.stderr is None:
        return
    try:
        _print_safely(text, sys.stderr)
    except OSError:
        _abandon(sys.stderr)


def _print_safely(text: str, stream: IO[str]) -> None:
    """Print a text with `?` for each control character, and for each that the stream lacks.

    So names from users' files can neither steer the terminal nor fail in a narrow locale.
    """
    encoding = getattr(stream, "encoding", None) or "ascii"
    printable = _CONTROL_CHARACTERS.sub("?", text)
    click.echo(printable.encode(encoding, "replace").decode(encoding), stream)


def _abandon(stream: IO[str]) -> None:
    """Point a failed stream at the null device, so that Python's flush at exit does not fail."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _exit_on_signal(signal_number: int, frame: object) -> None:
    """End the run by an exception. Unwinding, rather than dying, removes half-written files."""
    sys.exit(_SIGNALLED + signal_number)


def _ran_out_of_memory(error: BaseException) -> bool:
    """Return whether an error, or any that led to it, is a want of memory.

    Libraries wrap such a failure in errors of their own, so their messages are searched too.
    """
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, MemoryError):
            return True
        from_mrpfit = isinstance(cause, InputError | OutputError)
        if not from_mrpfit and _NO_MEMORY.search(str(cause)):
            return True
        cause = cause.__cause__ or cause.__context__
    return False
