"""Results and mass functions that a Python caller gives where a config names a summary.

A *summary* is the `summary.json` that a command writes. From Python, the result itself, its
`function` or an `MRP` may stand in for that path.
"""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from mrpfit.config.paths import to_path, values_in
from mrpfit.engine.models.mrp import MRP

# The start of the text that `config.yaml` holds in place of the path.
_IN_MEMORY_MARK = "<in memory: "


class InMemory(ABC):
    """A result, or its mass function. Those classes lie in packages that this one cannot import."""

    @property
    @abstractmethod
    def function(self) -> Any:
        """The `MassFunction` that it holds, or is."""

    @property
    @abstractmethod
    def saved_as(self) -> Path | None:
        """The path of its summary, or None if it was not written."""


def saved_summaries(settings: Any) -> list[Path]:
    """Return the summaries on disk of the results that the settings take from memory."""
    results = [value for value in values_in(settings) if isinstance(value, InMemory)]
    return [result.saved_as for result in results if result.saved_as]


def _to_summary_source(value: Any, info: ValidationInfo) -> Path | InMemory | MRP:
    """Return a result's mass function, an MRP as it is, or else the path that the value names."""
    if isinstance(value, InMemory):
        return value.function
    if isinstance(value, MRP):
        return value
    if isinstance(value, str) and value.startswith(_IN_MEMORY_MARK):
        raise ValueError("this was given from Python, and was not saved; name its summary.json")
    return to_path(value, info)


def _as_saved(value: Path | InMemory | MRP) -> Path | str:
    """Return a path as it is, and otherwise text that gives the form and its values."""
    return value if isinstance(value, Path) else f"{_IN_MEMORY_MARK}{value!r}>"


# The path of a summary or of its folder, or an object from Python that stands in for it.
SummarySource = Annotated[
    Path | InMemory | MRP, PlainValidator(_to_summary_source), PlainSerializer(_as_saved)
]
