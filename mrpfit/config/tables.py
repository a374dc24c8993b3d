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
    """Return the columns by name. Each is left as it is, with its unit and its mask."""
    if isinstance(data, Mapping):
        pairs = list(data.items())
    elif not is_table(data):
        raise ValueError(
            "expected a mapping of names to columns, a pandas DataFrame or an astropy Table, not "
            f"{type(data).__name__}; for one array, write {{'mass': masses}}"
        )
    elif isinstance(data, np.ndarray):
        pairs = [(name, data[name]) for name in data.dtype.names or ()]
    elif hasattr(data, "colnames"):
        pairs = [(name, data[name]) for name in data.colnames]
    else:
        pairs = list(data.items())
        # A column that was made the index is still one of the table's.
        indices = [
            name for name in data.index.names if name is not None and name not in data.columns
        ]
        pairs += [(name, data.index.get_level_values(name)) for name in indices]

    uses = Counter(str(name) for name, _ in pairs)
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise ValueError(f"more than one column is named {repeated[0]!r}; rename one")
    return {str(name): column for name, column in pairs}
