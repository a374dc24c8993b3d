"""Columns and numbers, as all the printed tables show them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

# What `summary.json` holds, or any dict inside it. docs/outputs.md lists the keys. A number that is
# unknown or infinite is None, and masses and lengths are in the working units.
Summary = Mapping[str, Any]

# Errors up and down are shown apart once they differ by this share of the error.
VISIBLE_ASYMMETRY = 0.15
# A value of this size or more is shown to a fixed number of digits, whatever its error.
LARGE_VALUE = 1e7
_ERROR_DIGITS = 3  # significant digits that an error is shown to
_MOST_DECIMALS = 9


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return rows of cells as lines: the first column to the left, and the rest to the right."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [row[0].ljust(widths[0])]
        cells += [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True)]
        lines.append("  ".join(cells).rstrip())
    return lines


def number(value: float | None, error: float | None = None) -> str:
    """Return a value down to the third significant digit of its error, with 1 to 9 decimals.

    A value that has no error, or is very large, gets six significant digits. None becomes `-`.
    """
    if value is None:
        return "-"
    if not error or abs(value) >= LARGE_VALUE:
        return f"{value:.6g}"
    needed = _ERROR_DIGITS - 1 - math.floor(math.log10(error))
    return decimals(value, min(max(needed, 1), _MOST_DECIMALS))


def decimals(value: float | None, n_decimals: int) -> str:
    """Return a value with this many decimals. None becomes `-`."""
    return "-" if value is None else f"{value:.{n_decimals}f}"


def plus_or_minus(value: float | None, error: float | None) -> str:
    """Return `value +- error`, with both to the digits that the error deserves."""
    return f"{number(value, error)} +- {number(error, error)}"


def is_per_h(summary: Summary) -> bool:
    """Return whether a summary's units are Msun/h and Mpc/h, and not Msun and Mpc."""
    return summary["units"]["system"] == "h"


def closing_line(summary: Summary) -> str:
    """Return the last line of a printed table, which has the units and the status."""
    units = summary["units"]
    return f"units: {units['mass']}, {units['length']}; status: {summary['status']}"


def validity_lines(summary: Summary) -> list[str]:
    """Return a line with the masses at which the mass function is valid, if it has such a range."""
    if not summary.get("valid_log_mass"):
        return []
    low, high = summary["valid_log_mass"]
    return [f"the mass function is valid from log M = {low:.2f} to {high:.2f}"]
