r"""Tables as papers set them in LaTeX, once astropy has cut them into cells.

A number may be in math mode, as in `$1.2\times10^{14}$`, and `\nodata` or dots mark a missing one.
A column's unit is in a row under the names, or else in brackets after its name.
"""

import re
from collections.abc import Mapping

import numpy as np

from mrpfit.catalogs.tables.text_cells import is_number, is_number_or_missing, number_in

_MARKUP_IN_NAME = re.compile(r"\\(rm|mathrm|text|colhead)\b|[$\\{}]")
_MARKUP_IN_CELL = re.compile(r"\\colhead|[$\s~]|\\[,;!]|\\(nodata|[lc]?dots)")
_TIMES_POWER_OF_TEN = re.compile(r"\\(?:times|cdot)10\^\{?([+-]?\d+)\}?")
_UNIT_IN_NAME = re.compile(r"\[(?P<square>.+)\]|\s\((?P<round>.+)\)$")


def as_tabular(deluxetable: str) -> str:
    """Return the text of an AASTeX deluxetable, rewritten as a plain tabular.

    astropy's reader of deluxetables fails on a row of units, and that of tabulars does not.
    """
    _, _, from_head = deluxetable.partition(r"\tablehead")
    head, _, from_data = from_head.partition(r"\startdata")
    rows, _, _ = from_data.partition(r"\enddata")
    # The head is taken out of its braces, and each of its rows is put on one line.
    head_rows = " ".join(head.split())[1:-1].replace("\\\\", "\\\\\n")
    return "\\begin{tabular}{}\n" + head_rows + " \\\\\n" + rows + "\n\\end{tabular}"


def plain_name(name: str) -> str:
    r"""Return a column's name without its markup, so that `$M_{\rm vir}$` becomes `M_vir`."""
    return _MARKUP_IN_NAME.sub("", name).replace("_ ", "_").strip()


def numbers_and_units(
    columns: Mapping[str, np.ndarray],
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the columns, as floats where they hold numbers; and each one's unit, or "".

    A row of units is taken out of the columns.
    """
    cells = {name: [_plain_cell(str(cell)) for cell in values] for name, values in columns.items()}
    has_unit_row = _starts_with_units(list(cells.values()))
    first_row = 1 if has_unit_row else 0

    converted = {}
    units = {}
    for name, values in columns.items():
        numbers = _as_numbers(cells[name][first_row:])
        converted[name] = values[first_row:] if numbers is None else numbers
        units[name] = str(values[0]).strip("()[] ") if has_unit_row else _unit_in_name(name)
    return converted, units


def _plain_cell(cell: str) -> str:
    """Return a cell without its markup and spaces, and with any power of ten as an exponent."""
    return _TIMES_POWER_OF_TEN.sub(r"e\1", _MARKUP_IN_CELL.sub("", cell))


def _starts_with_units(columns: list[list[str]]) -> bool:
    """Return whether the first row holds no number, and the second holds one."""
    if not all(cells and not is_number(cells[0]) for cells in columns):
        return False
    return any(len(cells) > 1 and is_number(cells[1]) for cells in columns)


def _as_numbers(cells: list[str]) -> np.ndarray | None:
    """Return plain cells as floats, or None if any is a word or has a comma."""
    if not all(is_number_or_missing(cell) and "," not in cell for cell in cells):
        return None
    numbers = [number_in(cell) if is_number(cell) else np.nan for cell in cells]
    return np.array(numbers)


def _unit_in_name(name: str) -> str:
    unit = _UNIT_IN_NAME.search(name)
    return (unit["square"] or unit["round"]) if unit else ""
