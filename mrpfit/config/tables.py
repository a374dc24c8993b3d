"""A table that a Python caller gives as `data`, as a mapping of its columns."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np


def is_table(value: Any) -> bool:
    """Return whether it is a pandas DataFrame, an astropy Table or a numpy record array.

    They are known by their attributes, since pandas is no dependency and astropy is slow to import.
    """
    if isinstance(value, np.ndarray):
        return bool(value.dtype.names)
    return hasattr(value, "colnames") or (hasattr(value, "columns") and hasattr(value, "iloc"))


def columns_of(data: Any) -> dict[str, Any]:
    """Return the columns of a mapping or a table, by name.

    Each is left as it is, with its unit and its mask. Two columns of one name raise a ValueError.
    """
    named_columns = _named_columns(data)
    uses = Counter(str(name) for name, _ in named_columns)
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise ValueError(f"more than one column is named {repeated[0]!r}; rename one")
    return {str(name): column for name, column in named_columns}


def _named_columns(data: Any) -> list[tuple[Any, Any]]:
    """Return (name, column) for each column. The names need not be text, or differ."""
    if isinstance(data, Mapping):
        return list(data.items())
    if not is_table(data):
        raise ValueError(
            "expected a mapping of names to columns, a pandas DataFrame or an astropy Table, not "
            f"{type(data).__name__}; for one array, write {{'mass': masses}}"
        )
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names or ()]
    if hasattr(data, "colnames"):
        return [(name, data[name]) for name in data.colnames]
    return [*data.items(), *_named_indices(data)]


def _named_indices(frame: Any) -> list[tuple[Any, Any]]:
    """Return (name, values) for each named level of a DataFrame's index.

    A column that was made the index is still one of the table's.
    """
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [(name, frame.index.get_level_values(name)) for name in names]
