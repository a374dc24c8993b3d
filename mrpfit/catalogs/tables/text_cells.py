"""One line to cells, and cells to numbers, as people and Fortran write them.

A *cell* is the text of one column in one row. A `delimiter` of None means runs of spaces and tabs.
A number may have a decimal comma, a typeset minus, or a Fortran exponent as in `1.0D+12`.
"""

import csv
import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from mrpfit.catalogs.tables.text_fast import parse_floats
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError

LONGEST_QUOTED_CELL = 40  # characters of a faulty cell that a message repeats

# These three are matched against a cell that `_normalised` has trimmed and put in lower case.
_MISSING = {"", "-", "--", "---", "...", "na", "n/a", "#n/a", "null", "none", "nan", "-nan"}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 could be 1234 or 1.234

# What spreadsheets write after a # in a cell that failed. It opens no comment.
_FAILED_CELL = r"(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)"
# A comment at the end of a row: a # after a space, with no quote beyond it.
_COMMENT = rf'(^|\s)#(?!{_FAILED_CELL})[^"]*$'
# Where spaces part no cells, a name such as `Group #7` opens none either.
_COMMENT_BESIDE_NAMES = rf"(?!(?<=[A-Za-z]) #\d){_COMMENT}"
# Trimmed from a cell: spaces, Ctrl-Z, the no-break and zero-width spaces, and a byte-order mark.
_INVISIBLE = " \t\r\x1a\xa0\ufeff\u200b"


def split_line(line: str, delimiter: str | None) -> list[str]:
    """Return the trimmed cells of a line. A delimiter between double quotes parts no cells."""
    cells = _split_quoted(line, delimiter) if '"' in line else line.split(delimiter)
    return [cell.strip(_INVISIBLE) for cell in cells]


def _split_quoted(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line by the rules of CSV, without their quotes."""
    if delimiter is None:
        line = " ".join(line.split())
    reader = csv.reader([line.replace("\r", "")], delimiter=delimiter or " ", skipinitialspace=True)
    try:
        return next(reader)
    except csv.Error:  # Far too long for a cell; the caller finds the row ragged.
        return [line]


def row_cells(line: str, delimiter: str | None, width: int | None = None) -> list[str]:
    """Return the cells of a row without its trailing comment; none for a comment or a blank row.

    `width` is the table's number of columns, if that is known. It settles doubtful lines, but the
    result may still have another length.
    """
    if is_comment(line):
        return []
    cells = split_line(line, delimiter)

    # In a full row with delimiters, a # before the last cell is part of a value.
    if len(cells) != width or "#" in cells[-1] or delimiter is None:
        uncommented = re.sub(_COMMENT if delimiter is None else _COMMENT_BESIDE_NAMES, "", line)
        if uncommented != line:
            cells = split_line(uncommented, delimiter)

    if delimiter == "\t" and len(cells) != width:
        cells_by_spaces = split_line(line, None)
        if len(cells_by_spaces) == width and _spaces_stand_for_tabs(cells):
            return cells_by_spaces
    return cells if any(cells) else []


def _spaces_stand_for_tabs(cells: list[str]) -> bool:
    """Return whether the spaces within these cells, which were cut at tabs, part cells too.

    Spaces may stand in for some tabs, but those in a name must not make up a short row. So the line
    must have no tab at all, or else the spaces must part only numbers.
    """
    words = [word for cell in cells if len(cell.split()) > 1 for word in cell.split()]
    return len(cells) == 1 or all(map(is_number_or_missing, words))


def is_comment(line: str) -> bool:
    """Return whether a line starts with # or %, and not with a failed cell such as `#N/A`."""
    trimmed = line.lstrip(_INVISIBLE)
    return trimmed.startswith(("#", "%", '"#')) and not re.match(f'"?#{_FAILED_CELL}', trimmed)


def _normalised(cell: str) -> str:
    return cell.strip(_INVISIBLE).lower().replace("−", "-")


def is_number(cell: str) -> bool:
    """Return whether a cell spells a number. Infinity does, and NaN is a missing value."""
    return bool(_NUMBER.fullmatch(_normalised(cell)))


def number_in(cell: str) -> float:
    """Return the value of a cell that `is_number`. A comma in it is a decimal one."""
    return float(_normalised(cell).replace(",", ".").replace("d", "e"))


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or says that it has no value, as `NA` and `--` do."""
    return _normalised(cell) in _MISSING


def is_number_or_missing(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def has_number(cells: Iterable[str]) -> bool:
    return any(map(is_number, cells))


def to_numbers(
    cells: np.ndarray, *, semicolons: bool, where: Callable[[int], str], column: str
) -> np.ndarray:
    """Return one column's cells as float64, with NaN for each missing value.

    A cell that is no number is refused, and so is a comma that could be read in two ways.

    Parameters
    ----------
    cells : (n_rows,) array of byte strings
    semicolons
        Whether the table's delimiter is a semicolon, which shows that a comma is a decimal one.
    where
        Given a row's index, it returns the file and the line, for a message.
    column
        The column's name, for a message.
    """
    try:
        return parse_floats(cells)
    except ValueError:
        # Some cell is not in Python's notation, so they are all read one by one.
        texts = [_normalised(decode_narrow(cell)) for cell in cells.tolist()]

    def refusal(row: int, reason: str) -> InputError:
        shown = decode_narrow(cells[row])[:LONGEST_QUOTED_CELL]
        return InputError(f"{where(row)}: {shown!r} in column {column!r} {reason}")

    values = np.empty(len(texts))
    for row, text in enumerate(texts):
        if text in _MISSING:
            values[row] = math.nan
        elif _NUMBER.fullmatch(text):
            values[row] = number_in(text)
        else:
            raise refusal(row, "is not a number; mend it, or put # before the line")

    rows_with_comma = [row for row, text in enumerate(texts) if "," in text]
    if rows_with_comma:
        first = rows_with_comma[0]
        if any("." in text and text not in _MISSING for text in texts):
            raise refusal(first, "has a comma where other rows have a point; use points throughout")
        could_be_thousands = all(_MAYBE_THOUSANDS.fullmatch(texts[row]) for row in rows_with_comma)
        if could_be_thousands and not semicolons:
            raise refusal(first, "may hold a decimal comma or a thousands mark; use decimal points")
    return values
