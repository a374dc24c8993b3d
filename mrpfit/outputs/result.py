"""What every job returns, and the head that every summary starts with."""

import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.config.common import CommandConfig
from mrpfit.outputs.atomic import Content
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.progress import log
from mrpfit.stored.formats import SUMMARY
from mrpfit.stored.serialise import plain, to_json
from mrpfit.units import Units
from mrpfit.version import __version__


@dataclass(frozen=True)
class Result:
    """`summary` is what `summary.json` holds; `str(result)` is the printed table."""

    summary: dict[str, Any]
    table: str
    output: Path | None = None

    @property
    def status(self) -> str:
        """`ok`, `unconstrained` or `not_converged`."""
        return self.summary["status"]

    def to_json(self) -> str:
        return to_json(self.summary)

    def __str__(self) -> str:
        return self.table


def make_summary(
    command: str,
    body: Mapping[str, Any],
    *,
    units: Units,
    warnings: Iterable[str] = (),
    status: str = "ok",
) -> dict[str, Any]:
    """The summary in strict JSON types. Its warnings are logged here, once each."""
    distinct = list(dict.fromkeys(warnings))
    for warning in distinct:
        log.warning(warning)
    # No date: the same run gives the same bytes.
    provenance = {
        "mrpfit": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
    }
    head = {"format_version": SUMMARY.version, "command": command, "status": status}
    tail = {"units": units.describe(), "provenance": provenance}
    return plain(head | {"warnings": distinct} | dict(body) | tail)


def deliver(
    folder: ResultsFolder | None,
    config: CommandConfig,
    summary: dict[str, Any],
    table: str,
    files: Callable[[], Mapping[str, Content]],
) -> Result:
    """Write the results folder, if there is one. `config` should be fully resolved."""
    if folder:
        folder.write(summary, config.model_dump(), files())
    return Result(summary, table, config.output)
