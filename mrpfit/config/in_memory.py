"""Results and mass functions that a Python caller gives where a config names a summary."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from mrpfit.config.paths import to_path, values_in
from mrpfit.engine.models.mrp import MRP

# What `config.yaml` holds in place of the path.
_MARK = "<in memory: "


class InMemory(ABC):
    """A result, or its mass function."""

    @property
    @abstractmethod
    def function(self) -> Any:
        """Its `MassFunction`."""

    @property
    @abstractmethod
    def saved_as(self) -> Path | None:
        """Its summary, if it was also written."""


def saved_summaries(settings: Any) -> list[Path]:
    """Return the summaries on disk of the results that the settings take from memory."""
    held = [value for value in values_in(settings) if isinstance(value, InMemory)]
    return [result.saved_as for result in held if result.saved_as]


def _to_summary(value: Any, info: ValidationInfo) -> Path | InMemory | MRP:
    if isinstance(value, InMemory):
        return value.function
    if isinstance(value, MRP):
        return value
    if isinstance(value, str) and value.startswith(_MARK):
        raise ValueError("this was given from Python, and was not saved; name its summary.json")
    return to_path(value, info)


def _as_saved(value: Path | InMemory | MRP) -> Path | str:
    """Return a path as it is, and otherwise text that gives the form and its values."""
    return value if isinstance(value, Path) else f"{_MARK}{value!r}>"


SummarySource = Annotated[
    Path | InMemory | MRP, PlainValidator(_to_summary), PlainSerializer(_as_saved)
]
