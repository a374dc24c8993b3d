"""Columns and numbers, as all the printed tables show them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Summary = Mapping[str, Any]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Columns padded to line up: the first to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def number(value: float | None, error: float | None = None) -> str:
    """`value` to the digits that `error` deserves."""
    if value is None:
        return "-"
    if not error or abs(value) >= 1e7:
        return f"{value:.6g}"
    return f"{value:.{min(max(2 - math.floor(math.log10(error)), 1), 9)}f}"


def decimals(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def closing_line(summary: Summary) -> str:
    units = summary["units"]
    return f"units: {units['mass']}, {units['length']}; status: {summary['status']}"


def validity_lines(summary: Summary) -> list[str]:
    if not summary.get("valid_log_mass"):
        return []
    return [
        "the mass function is valid from log M = {:.2f} to {:.2f}".format(
            *summary["valid_log_mass"]
        )
    ]
