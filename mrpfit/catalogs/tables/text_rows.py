"""The rows of a text table cut into cells: all at once if they are plain, and else line by line.

Besides rows, a table's body may hold comments, blank lines, repeated headers, rows that are
commented out, and rows of totals. Only the path that goes line by line deals with those.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrpfit.catalogs.tables.table import COMMENTED_OUT, KEPT_HASH, TOTAL_ROW
from mrpfit.catalogs.tables.text_cells import LONGEST_QUOTED_CELL, is_missing, row_cells
from mrpfit.catalogs.tables.text_fast_split import LONGEST_NUMBER, Cells, split_at_once
from mrpfit.catalogs.tables.text_layout import Layout
from mrpfit.catalogs.tables.text_stream import MAX_LINE_BYTES, TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError

# The label of a row of totals.
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|median)\b[:\s]*", re.IGNORECASE)
_LABEL_CELLS = 3  # it is looked for in this many first cells of a row
_LABEL_LETTERS = (b"a", b"A", b"u", b"U")  # every such label has one of these
_LOWER_CASE_BIT = 0x20  # in ASCII, setting this turns a capital into its small letter
_LAST_LINES = 4  # the lines that count as the end of a chunk, where totals stand
_LAST_BYTES = 4096  # before a chunk is split at once, this much of its end is searched for totals
_LONGEST_CELL = 4 * LONGEST_NUMBER  # characters; of a longer cell, only a start to quote is kept


@dataclass(frozen=True)
class RowSplitter:
    """What cuts some columns out of each chunk of one text table.

    Attributes
    ----------
    stream, layout
        The table's text, and its delimiter, number of columns and headers.
    indices
        The wanted columns, from 0.
    as_text
        For each of those, whether it is to be read as text, and not as numbers.
    """

    stream: TextStream
    layout: Layout
    indices: Sequence[int]
    as_text: Sequence[bool]

    def split(self, chunk: bytes, offset: int) -> tuple[Cells, Counter[str]]:
        """Return the wanted cells of a chunk, and the counts of odd lines for `Block.unread`.

        The chunk is whole lines, each with its line end. It starts at `offset` in the text.
        """
        cells = self._split_at_once(chunk)
        if cells is not None:
            return cells, Counter()
        return self._split_by_line(chunk, offset)

    def _split_at_once(self, chunk: bytes) -> Cells | None:
        """Return the cells, or None if the chunk may hold anything but plain rows."""
        if _may_end_in_totals(chunk):
            return None
        label_indices = self._label_indices(chunk)
        indices = [*self.indices, *label_indices]
        cells = split_at_once(chunk, self.layout.delimiter, self.layout.width, indices)
        if cells is None:
            return None
        wanted_columns = cells.columns[: len(self.indices)]
        label_columns = cells.columns[len(self.indices) :]
        if any(map(_holds_total_label, label_columns)):
            return None
        # A word among numbers may be a repeated header, as in files joined end to end.
        for column, as_text in zip(wanted_columns, self.as_text, strict=True):
            if not as_text and _holds_words(column):
                return None
        return Cells(cells.row_starts, wanted_columns)

    def _label_indices(self, chunk: bytes) -> list[int]:
        """Return the columns of numbers in which this chunk could have the label of a total."""
        # A search for one byte is quick, and rules out a chunk that holds only numbers.
        if not any(letter in chunk for letter in _LABEL_LETTERS):
            return []
        return [index for index in self.layout.numeric if index < _LABEL_CELLS]

    def _split_by_line(self, chunk: bytes, offset: int) -> tuple[Cells, Counter[str]]:
        """Return the cells and the counts of odd lines, or refuse a ragged or overlong line."""
        width = self.layout.width
        lines = chunk.split(b"\n")[:-1]
        unread: Counter[str] = Counter()
        row_starts = []
        rows = []
        start = 0
        for number, line in enumerate(lines):
            if len(line) > MAX_LINE_BYTES:
                raise self.stream.too_long(offset + start)
            is_at_end = number >= len(lines) - _LAST_LINES
            cells, oddity = self._cells_of(decode_narrow(line), chunk, is_at_end)
            if oddity:
                unread[oddity] += 1
            if cells:
                # Empty cells beyond the last column do no harm.
                if len(cells) < width or any(cells[width:]):
                    raise self._ragged(line, len(cells), offset + start)
                row_starts.append(start)
                rows.append([_as_bytes(cells[index]) for index in self.indices])
            start += len(line) + 1
        columns = [np.array(column) for column in zip(*rows, strict=True)]
        return Cells(np.array(row_starts), columns), unread

    def _cells_of(self, line: str, chunk: bytes, is_at_end: bool) -> tuple[list[str], str | None]:
        """Return a line's cells, or none if it is no data; and the key under which it is counted.

        That key is None for a plain row, a comment, a blank line or a repeated header.
        """
        layout = self.layout
        if cells := row_cells(line, layout.delimiter, layout.width):
            if tuple(cells) in layout.headers:
                return [], None
            if self._is_total(cells, chunk, is_at_end):
                return [], TOTAL_ROW
            return cells, None

        # A full row behind a # is either commented out, or data whose first cell is a text such as
        # "#12". The second kind is counted as `KEPT_HASH`.
        hashed = layout.hashed_row(line)
        if hashed is None:
            return [], None
        if not hashed.is_data:
            return [], COMMENTED_OUT
        if tuple(hashed.cells) in layout.headers:
            return [], KEPT_HASH
        return hashed.cells, KEPT_HASH

    def _is_total(self, cells: list[str], chunk: bytes, is_at_end: bool) -> bool:
        """Return whether a row is labelled as a total or a mean, and so is no object.

        It is if the label stands where a number belongs. In a column of text the label could be a
        kind of row, so there it must be at the end of the chunk, and appear nowhere else in it.
        """
        for index, cell in enumerate(cells[:_LABEL_CELLS]):
            if cell[:1].isalpha() and _TOTAL.fullmatch(cell):
                if index in self.layout.numeric:
                    return True
                return is_at_end and chunk.count(cell.encode()) == 1
        return False

    def _ragged(self, line: bytes, n_cells: int, offset: int) -> InputError:
        """Return the error for the line at `offset`, which has the wrong number of cells."""
        place = self.stream.where(offset)
        width = self.layout.width
        if line.count(b'"') % 2:
            return InputError(
                f"{place}: {n_cells} cells where the other rows have {width}; a quoted cell runs "
                "past the line"
            )
        return InputError(
            f"{place}: {n_cells} cells where the other rows have {width}; the row is ragged or "
            "cut off"
        )


def _may_end_in_totals(chunk: bytes) -> bool:
    """Return whether the label of a total is anywhere in the chunk's last lines."""
    last_lines = chunk[-_LAST_BYTES:].splitlines()[-_LAST_LINES:]
    return bool(_TOTAL.search(b"\n".join(last_lines).decode(errors="replace")))


def _holds_total_label(cells: np.ndarray) -> bool:
    """Return whether any of an (n_rows,) array of byte strings is the label of a total."""
    letters = cells.view(np.uint8)
    # Every label has a letter that comes after "e", and no finite number has one.
    is_late_letter = (letters | _LOWER_CASE_BIT) > ord("e")
    rows = np.flatnonzero(is_late_letter) // cells.itemsize
    words = set(cells[rows].tolist())
    return any(_TOTAL.fullmatch(word.decode().strip()) for word in words)


def _holds_words(cells: np.ndarray) -> bool:
    """Return whether a cell starts with a letter, and is not a missing value such as `NA`.

    `cells` is an (n_rows,) array of byte strings. One space may come before the letter.
    """
    cell_bytes = cells.view(np.uint8).reshape(len(cells), -1)
    first = cell_bytes[:, 0]
    second = cell_bytes[:, 1]
    # Digits, signs, points and spaces all lie below "A".
    is_word = (first >= ord("A")) | ((first == ord(" ")) & (second >= ord("A")))
    words = set(cells[is_word].tolist())
    return not all(is_missing(word.decode()) for word in words)


def _as_bytes(cell: str) -> bytes:
    """Return a cell in a form that an array of byte strings can hold."""
    # numpy would drop trailing NULs, and a huge cell would widen every other.
    text = cell.replace("\0", "\\0")
    if len(text) > _LONGEST_CELL:
        text = text[:LONGEST_QUOTED_CELL] + "…"
    return text.encode()
