"""The keys that catalogues and curves share: where a table is, and which of its rows are kept.

A catalogue has a row for each halo, and a *curve* is a mass function that is already binned.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from mrpfit.config.fields import Column, FilePath, MassUnitText, Settings, key_error, to_number
from mrpfit.config.tables import columns_of

# What a column must hold for its row to be kept: one value, as text even if it is a number, or an
# inclusive range (low, high), in which None is an open end.
_Condition = str | tuple[float | None, float | None]


def _to_condition(value: Any) -> _Condition:
    """Return a pair as a range, and a single value as text. Refuse anything else."""
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = (None if end is None else to_number(end) for end in value)
        is_unbounded = low is None and high is None
        is_reversed = low is not None and high is not None and low > high
        if is_unbounded or is_reversed:
            raise ValueError("a range is [low, high], with null for an open end")
        return low, high
    if value is None or isinstance(value, list | tuple | Mapping):
        raise ValueError("give a number, a text, or a range [low, high] with null for an open end")
    return str(value)


def _dump_condition(condition: _Condition) -> Any:
    """Return a text as it is, and a range as a list.

    The list keeps the None of an open end, even in a dump that leaves out the keys that are None.
    """
    return condition if isinstance(condition, str) else list(condition)


# Columns, and the condition on each. A row is kept if it meets them all.
Where = dict[
    Column, Annotated[_Condition, BeforeValidator(_to_condition), PlainSerializer(_dump_condition)]
]


class TableSource(Settings):
    """A file, or from Python a table or a mapping of column names to arrays."""

    # A file, a glob, a folder, or `-` for standard input.
    path: FilePath | None = None
    # In place of `path`: the columns by name. They are never written to `config.yaml`.
    data: Annotated[dict[str, Any] | None, BeforeValidator(columns_of), Field(exclude=True)] = None
    # The data set's name in plots and tables.
    label: Column | None = None
    # The rows to keep. Values are compared as the table holds them, whatever their unit.
    where: Where | None = None
    # The unit of the column of masses. None takes the file's, or else Msun/h, which is Msun under
    # `units: physical`.
    mass_unit: MassUnitText | None = None

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        """Require exactly one of `path` and `data`."""
        self.at_most_one("path", "data")
        if self.path is None and self.data is None:
            raise key_error("path", "this key is required")
        return self
