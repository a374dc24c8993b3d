"""Progress on standard error: a bar on a terminal, and now and then a plain line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# All of mrpfit's warnings and notes go through this logger.
log = logging.getLogger("mrpfit")

_SECONDS_BEFORE_BAR = 0.5  # shorter work shows no bar
_SECONDS_BETWEEN_LINES = 30.0  # in a log


@contextmanager
def progress(label: str, total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Show the progress of some work, and yield the function to call with each further amount done.

    Parameters
    ----------
    label : str
        What is being done.
    total : int
        The whole amount of work.
    unit : str
        What `total` counts, in the plural.
    done : int
        The amount that is done already, as when a chain is resumed.
    """
    if log.isEnabledFor(logging.INFO) and sys.stderr and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(
            desc=label,
            total=total,
            initial=done,
            unit=f" {unit}",
            delay=_SECONDS_BEFORE_BAR,
            leave=False,
        ) as bar:
            yield bar.update
    else:
        yield _line_logger(label, total, unit, done)


def _line_logger(label: str, total: int, unit: str, done: int) -> Callable[[int], None]:
    """Return a function that adds to the amount done, and logs it if no line is recent.

    The arguments are those of `progress`.
    """
    last_logged = time.monotonic()

    def advance(amount: int) -> None:
        """Count this further amount as done."""
        nonlocal done, last_logged
        done += amount
        if time.monotonic() - last_logged > _SECONDS_BETWEEN_LINES:
            log.info(f"{label}: {done:,} of {total:,} {unit}")
            last_logged = time.monotonic()

    return advance
