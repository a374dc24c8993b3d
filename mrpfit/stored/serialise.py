"""Writing results as strict JSON, and as CSV.

The JSON is indented by two spaces and ends with a newline. It holds `null` for a number that is NaN
or infinite. The CSV is UTF-8, with one line of column names, Unix line ends, and floats to ten
significant figures.
"""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

# A spreadsheet may run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def plain(value: Any) -> Any:
    """Return a value, at any depth, in the types that strict JSON can hold.

    numpy values become Python's, tuples become lists, and keys and paths become strings. A float
    that is NaN or infinite becomes None.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | Path):
        return str(value)
    return value


def to_json(summary: Mapping[str, Any]) -> str:
    """Return the text of a JSON file that holds this mapping."""
    return json.dumps(plain(summary), indent=2, allow_nan=False) + "\n"


def to_csv(columns: Mapping[str, Any]) -> bytes:
    """Return a CSV file of columns of one length, given by name.

    NaN, infinity and None become empty cells. No value can pass for a spreadsheet's formula, but
    the names are written as they are.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns.keys())
    for row in zip(*plain(columns).values(), strict=True):
        writer.writerow(map(_csv_cell, row))
    return text.getvalue().encode()


def _csv_cell(value: Any) -> Any:
    """Return a float rounded, and text behind an apostrophe if it looks like a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value
