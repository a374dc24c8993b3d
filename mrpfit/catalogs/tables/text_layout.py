"""Working out a text table's delimiter, header and first row from its opening lines.

The steps are:

1. Each delimiter is tried, and the one that gives the most even rows of numbers wins.
2. The *width* is the commonest number of cells among the rows that hold a number. A row of that
   width is *full*.
3. A column is *numeric* if at least half of the values that it has are numbers.
4. The data start at the first line that is meant as a row. The names and units come from the lines
   above it, by `text_names`.

A delimiter of None means runs of spaces and tabs. An offset counts bytes, as in `TextStream`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mrpfit.catalogs.tables.text_cells import (
    has_number,
    is_comment,
    is_missing,
    is_number,
    is_number_or_missing,
    row_cells,
    split_line,
)
from mrpfit.catalogs.tables.text_names import (
    Header,
    Headings,
    header_cells,
    header_lines,
    numbered_names,
    unit_row,
    with_row_names,
)
from mrpfit.catalogs.tables.text_stream import MAX_LINE_BYTES, TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError
from mrpfit.unit_strings import LOOKS_LIKE_UNIT

MAX_COLUMNS = 10_000
DELIMITERS = ("\t", ";", ",", "|", None)  # of two that do equally well, the earlier wins

# The layout is judged from this many lines that are no comments.
_SAMPLE_ROWS = 60
# Of wide rows this few will do, once they come to this many bytes.
_FEWEST_SAMPLE_ROWS = 5
_SAMPLE_BYTES = 1 << 15
# No more of a file than this is searched for those lines.
_MOST_OPENING_BYTES = 1 << 22

_HEADER_BONUS = 0.2  # added to a delimiter's share of numeric cells if it also cuts a header
_SCORE_DECIMALS = 6  # scores that agree to this many decimals are tied
# The scores of a delimiter that makes no table. If none does, spaces win.
_FAILED_SPACES = -1.0
_FAILED_DELIMITER = -2.0

_HASH_MARK = re.compile(r'\s*(?P<quote>"?)#+(?P<space>\s*)')
_STARTS_WITH_DIGIT = re.compile(r"[+\-−.]?\d")
# A whole line that could be either one number with a decimal comma, or two cells.
_COMMA_NUMBER = re.compile(r"\s*[+-]?\d{1,4},\d+([ed][+-]?\d+)?\s*", re.IGNORECASE)


class _Line(NamedTuple):
    """A line that is not blank, and the offset at which it starts."""

    offset: int
    text: str


class _Row(NamedTuple):
    """A line that is no comment, cut into cells. It may be a header or a title."""

    offset: int
    cells: list[str]


class _Score(NamedTuple):
    """How well a delimiter suits a table. The greater is the better."""

    merit: float
    has_header: bool


class HashedRow(NamedTuple):
    """A full row that starts with #. It is data if the # is part of a name, else commented out."""

    cells: list[str]
    is_data: bool


@dataclass(frozen=True)
class Layout:
    """How a text table is laid out.

    Attributes
    ----------
    delimiter
        The character between cells, or None for runs of spaces and tabs.
    width
        The number of columns.
    data_offset
        The offset of the first row in bytes, or None if the table has no rows.
    headers
        The cells of every line above the data that could name the columns, the likeliest first.
    numeric
        The indices from 0 of the columns that hold numbers.
    units
        Each column's unit from a row of units or a numbered list, or "". It may be empty.
    """

    delimiter: str | None
    width: int
    data_offset: int | None
    headers: tuple[Header, ...]
    numeric: tuple[int, ...]
    units: tuple[str, ...] = ()

    @property
    def names(self) -> Header:
        """The likeliest header. It is empty if there is none, and may be shorter than a row."""
        return self.headers[0] if self.headers else ()

    def hashed_row(self, line: str) -> HashedRow | None:
        """Return the full row that a line holds behind a #, or None if it is no such line.

        The row is data if the first column is text, and no space follows the #.
        """
        mark = _HASH_MARK.match(line)
        if not mark:
            return None
        cells = row_cells(mark["quote"] + line[mark.end() :], self.delimiter, self.width)
        if not self._is_full_row(cells):
            return None
        if 0 in self.numeric or mark["space"]:
            return HashedRow(cells, is_data=False)
        return HashedRow([f"#{cells[0]}", *cells[1:]], is_data=True)

    def _is_full_row(self, cells: list[str]) -> bool:
        """Return whether these cells have the table's width, and values where numbers belong."""
        if len(cells) != self.width:
            return False
        values = [cells[index] for index in self.numeric]
        # A comment such as `# 1 2 3` only numbers the columns.
        counted_from_0 = [str(index) for index in self.numeric]
        counted_from_1 = [str(index + 1) for index in self.numeric]
        if values in (counted_from_0, counted_from_1):
            return False
        return has_number(values) and all(map(is_number_or_missing, values))


def find_layout(stream: TextStream, delimiters: Sequence[str | None] = DELIMITERS) -> Layout:
    """Return the layout, with the best of `delimiters`, in which None stands for spaces."""
    lines = _with_hashed_names(_opening_lines(stream))
    delimiter = max(delimiters, key=lambda option: _score(lines, option))
    rows = _rows_of(lines, delimiter)
    data = [row.cells for row in rows if has_number(row.cells)]
    if not data:
        return _layout_without_rows(lines)

    width = _usual_width(data)
    if width > MAX_COLUMNS:
        raise InputError(f"{stream.path} has {width} columns; the limit is {MAX_COLUMNS}")
    full_rows = [cells for cells in data if len(cells) == width]
    numeric = _numeric_columns(full_rows)

    data_offset = _first_row_offset(rows, numeric, width)
    above = [line for line in lines if line.offset < data_offset]
    first_line = lines[len(above)]
    headers, units = _headings([line.text for line in above], first_line.text, full_rows, delimiter)
    if not headers and delimiter == ",":
        _refuse_unclear_commas(stream, lines, data_offset, width)

    layout = Layout(delimiter, width, data_offset, headers, numeric, units)
    # The first rows may be behind a #.
    for line in reversed(above):
        if layout.hashed_row(line.text) is None:
            break
        data_offset = line.offset
    return replace(layout, data_offset=data_offset)


def _opening_lines(stream: TextStream) -> list[_Line]:
    """Return the lines from which the layout is judged, with the comments among them."""
    lines: list[_Line] = []
    n_rows = 0
    row_bytes = 0
    for chunk_offset, chunk in stream.chunks():
        offset = chunk_offset
        for raw_line in chunk.removesuffix(b"\n").split(b"\n"):
            if len(raw_line) > MAX_LINE_BYTES:
                raise stream.too_long(offset)
            text = decode_narrow(raw_line).rstrip("\r")
            if text.strip():
                lines.append(_Line(offset, text))
                if not is_comment(text):
                    n_rows += 1
                    row_bytes += len(raw_line)
            offset += len(raw_line) + 1

            has_enough_bytes = n_rows >= _FEWEST_SAMPLE_ROWS and row_bytes > _SAMPLE_BYTES
            if n_rows >= _SAMPLE_ROWS or has_enough_bytes:
                return lines
            if offset > _MOST_OPENING_BYTES:
                raise InputError(f"{stream.path} has no rows in its first 4 MB")
    return lines


def _with_hashed_names(lines: list[_Line]) -> list[_Line]:
    """Return the lines, so that rows which all start with a name like `#12` count as rows.

    Such a table looks like a header with nothing but comments under it. In that case the # that
    starts each of those lines becomes _. Any other table's lines are returned as they are.
    """
    uncommented = [index for index, line in enumerate(lines) if not is_comment(line.text)]
    if len(uncommented) != 1:
        return lines
    (header_index,) = uncommented
    if has_number(re.split(r"[\s,;|]+", lines[header_index].text)):
        return lines
    renamed = [
        _Line(line.offset, re.sub(r'^("?)#(?=\S)', r"\1_", line.text))
        for line in lines[header_index:]
    ]
    return lines[:header_index] + renamed


def _rows_of(lines: list[_Line], delimiter: str | None) -> list[_Row]:
    """Return the lines that have cells, which comments have not."""
    rows = [_Row(line.offset, row_cells(line.text, delimiter)) for line in lines]
    return [row for row in rows if row.cells]


def _usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of cells in these rows."""
    # On a tie the earlier rows win, since a file that is cut short spoils its last row.
    ((width, _),) = Counter(map(len, rows)).most_common(1)
    return width


def _score(lines: list[_Line], delimiter: str | None) -> _Score:
    """Return how well a delimiter cuts the lines into even rows of numbers under a header.

    The merit is the mean, over the rows, of the share of cells that are numbers or missing. A row
    that is not full, or has no number, counts as 0. A header of the same width adds a bonus.
    """
    rows = _rows_of(lines, delimiter)
    data = [row.cells for row in rows if has_number(row.cells)]
    if not data:
        return _Score(_FAILED_SPACES if delimiter is None else _FAILED_DELIMITER, has_header=False)
    width = _usual_width(data)
    if width == 1 and delimiter is not None:
        return _Score(_FAILED_DELIMITER, has_header=False)

    shares = [
        sum(map(is_number_or_missing, cells)) / width for cells in data if len(cells) == width
    ]
    wordy_lines = [line.text for line in lines if not has_number(row_cells(line.text, delimiter))]
    has_header = bool(header_lines(wordy_lines, delimiter, width))
    bonus = _HEADER_BONUS if has_header else 0.0
    return _Score(round(sum(shares) / len(rows) + bonus, _SCORE_DECIMALS), has_header)


def _layout_without_rows(lines: list[_Line]) -> Layout:
    """Return the layout of a table that is only a header.

    That is the last line that is no comment, or else the first comment.
    """
    first_line = lines[0].text if lines else ""
    uncommented = [line.text for line in lines if not is_comment(line.text)]
    header = uncommented[-1] if uncommented else first_line
    delimiter = next(option for option in DELIMITERS if option is None or option in header)
    names = tuple(header_cells(header, delimiter))
    return Layout(delimiter, len(names), data_offset=None, headers=(names,), numeric=())


def _numeric_columns(full_rows: list[list[str]]) -> tuple[int, ...]:
    """Return the indices of the columns in which at least half of the values are numbers."""
    numeric = []
    for index, column in enumerate(zip(*full_rows, strict=True)):
        n_numbers = sum(map(is_number, column))
        n_present = len(column) - sum(map(is_missing, column))
        if n_numbers >= max(1, n_present / 2):
            numeric.append(index)
    return tuple(numeric)


def _first_row_offset(rows: list[_Row], numeric: tuple[int, ...], width: int) -> int:
    """Return the offset of the first line that is meant as data, even if it proves to be faulty."""
    # VizieR rules off its names and units with dashes, in the second or the third line.
    for above, rule, below in zip(rows, rows[1:3], rows[2:], strict=False):
        if _is_rule(rule.cells, width) and not has_number(above.cells):
            return below.offset

    is_below_header = False
    for row in rows:
        is_full = len(row.cells) == width
        # Of a full row, only the cells where numbers belong are judged.
        cells = [row.cells[index] for index in numeric] if is_full else row.cells
        if _states_units(cells):
            continue
        if _is_meant_as_data(cells, is_full=is_full, is_below_header=is_below_header):
            return row.offset
        if is_full and all(cell and " " not in cell for cell in cells):
            is_below_header = True
    return next(row.offset for row in rows if has_number(row.cells))


def _is_rule(cells: list[str], width: int) -> bool:
    """Return whether these cells are a full row of nothing but dashes."""
    return width > 1 and len(cells) == width and all(re.fullmatch("-+", cell) for cell in cells)


def _states_units(cells: list[str]) -> bool:
    """Return whether some cell looks like a unit, and none is a number."""
    present = [cell for cell in cells if not is_missing(cell)]
    return any(map(LOOKS_LIKE_UNIT.search, present)) and not has_number(present)


def _is_meant_as_data(cells: list[str], *, is_full: bool, is_below_header: bool) -> bool:
    """Return whether these cells are those of a row of data, and not of a header or a title."""
    present = [cell for cell in cells if not is_missing(cell)]
    like_numbers = [cell for cell in present if _STARTS_WITH_DIGIT.match(cell) or is_number(cell)]
    if len(like_numbers) > len(present) / 2:
        return True
    if not is_full:
        return False
    if not present:
        # Words such as NA are missing data, but nothing but dashes and gaps is a row of units.
        return any(cell.strip("-") for cell in cells)
    # A header may name a column by a whole number, but holds no other, and comes only once.
    return any(is_number(cell) and (is_below_header or not cell.isdecimal()) for cell in cells)


def _headings(
    above: list[str], first_line: str, full_rows: list[list[str]], delimiter: str | None
) -> Headings:
    """Return the columns' names and units.

    A header that is no comment is preferred. Next is one with no name for the first column, as the
    language R writes above its row names. Then come a numbered list of the columns, and a header
    behind a #.

    Parameters
    ----------
    above : list of str
        The lines above the data, with the comments among them.
    first_line : str
        The first line of data as it is written. An opening quote there is a sign of R's row names.
    full_rows : list of list of str
        The cells of each full row among the opening lines.
    delimiter : str or None
        The one that cut those rows, and that is to cut a header.
    """
    width = len(full_rows[0])
    headers = header_lines(above, delimiter, width)
    # Some writers end every row with a delimiter, but not the header.
    if not headers and not any(cells[-1] for cells in full_rows):
        headers = header_lines(above, delimiter, width - 1)
    if headers and not all(map(is_comment, above)):
        return Headings(headers, unit_row(headers))

    listed = numbered_names(above, width)
    headers = with_row_names(above, delimiter, full_rows, first_line) or listed.headers + headers
    return Headings(headers, listed.units or unit_row(headers))


def _refuse_unclear_commas(
    stream: TextStream, lines: list[_Line], data_offset: int, width: int
) -> None:
    """Refuse a table with no matching header, if the commas that part it may be decimal ones.

    Parameters
    ----------
    lines : list of _Line
        The opening lines, both above the data and within them.
    data_offset : int
        The offset in bytes of the first line of data.
    width : int
        The number of cells in a full row, if commas are taken to part them.
    """
    uncommented = [line for line in lines if not is_comment(line.text)]
    above = [line for line in uncommented if line.offset < data_offset and "," in line.text]
    # A line with commas, and no spaces but those that follow one, is a header and not a title.
    if above and " " not in above[-1].text.replace(", ", ",").strip():
        header = above[-1]
        n_names = len(split_line(header.text, ","))
        raise InputError(
            f"{stream.where(header.offset)}: the header has {n_names} names, and the rows have "
            f"{width} cells; if the numbers hold commas, save them with decimal points"
        )
    data = [line for line in uncommented if line.offset >= data_offset]
    if all(_COMMA_NUMBER.fullmatch(line.text) for line in data):
        raise InputError(
            f"{stream.where(data_offset)}: this may be two columns, or one with decimal commas; "
            "add a header line that names the columns"
        )
