"""Results as strict JSON, and as CSV."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Only what strict JSON can hold: numpy values become Python's, and NaN becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return str(value) if isinstance(value, str | Path) else value


def to_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(plain(summary), indent=2, allow_nan=False) + "\n"


def to_csv(columns: Mapping[str, Any]) -> bytes:
    """NaN and None become empty cells, and no text can pass for a spreadsheet's formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*plain(columns).values(), strict=True):
        writer.writerow(map(_csv_cell, row))
    return text.getvalue().encode()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return f"{value:.10g}" if isinstance(value, float) else value
