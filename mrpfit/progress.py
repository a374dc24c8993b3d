"""Progress on standard error: a bar on a terminal, and now and then a plain line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("mrpfit")

_SECONDS_BETWEEN_LINES = 30.0


@contextmanager
def progress(label: str, total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each further amount done."""
    if log.isEnabledFor(logging.INFO) and sys.stderr and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(
            desc=label, total=total, initial=done, unit=f" {unit}", delay=0.5, leave=False
        ) as bar:
            yield bar.update
        return
    last_line = time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last_line
        done += amount
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            log.info(f"{label}: {done:,} of {total:,} {unit}")
            last_line = time.monotonic()

    yield advance
