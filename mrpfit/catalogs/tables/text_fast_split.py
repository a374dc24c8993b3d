r"""Cut plain rows of text, all with the same number of cells, into those cells, a chunk at a time.

This is the hot path of every text table, so no step loops over rows. Whatever is unusual makes it
give up, and the chunk is then split line by line.

The chunk is taken as an array of bytes, `data`, with one line end put before it. Then every cell,
the first included, follows one byte that is no part of it: a delimiter, a blank or a line end. That
byte is the cell's *separator*. For the chunk "12,5\n7,31\n":

    index        0   1   2   3   4   5   6   7   8   9   10
    data         \n  1   2   ,   5   \n  7   ,   3   1   \n
    separators   0           3       5       7
    line ends    0                   5                   10

A cell runs from just after its separator up to the next one, or up to the end of its line. And
since `data` is shifted by one, the index of the line end before a row is that row's offset in the
chunk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.tables.text_fast import WORD_BYTES
from mrpfit.catalogs.tables.text_stream import MAX_LINE_BYTES

LONGEST_NUMBER = 64  # bytes; a chunk with a longer wanted cell is split line by line

# Put after the chunk, so that even its last cell can be copied with all its padding.
_PADDING = b" " * (LONGEST_NUMBER + WORD_BYTES)
# Either of the first two may open a comment, and numpy would take a NUL for padding.
_UNUSUAL_BYTES = (b"#", b"%", b"\0")
_LINE_END = ord("\n")
_SPACE = ord(" ")  # tabs, line ends and the other control characters lie below it
_QUOTE = ord('"')


class Cells(NamedTuple):
    """The wanted cells of the rows in one chunk.

    Attributes
    ----------
    row_starts : (n_rows,) array
        The offset of each row in the chunk, in bytes.
    columns : list of (n_rows,) arrays of byte strings
        One for each wanted column. A cell may have blanks around it.
    """

    row_starts: np.ndarray
    columns: list[np.ndarray]


def split_at_once(
    chunk: bytes, delimiter: str | None, width: int, indices: Sequence[int]
) -> Cells | None:
    """Return the cells of some columns, or None if any line needs a closer look.

    Parameters
    ----------
    chunk
        Whole lines, the last of which has its line end too.
    delimiter
        One character, or None for runs of blanks.
    width
        The number of cells that every row must have.
    indices
        The wanted columns, from 0.
    """
    if not chunk.isascii() or any(mark in chunk for mark in _UNUSUAL_BYTES):
        return None
    data = np.frombuffer(b"\n" + chunk + _PADDING, np.uint8)
    is_line_end = data == _LINE_END
    n_rows = np.count_nonzero(is_line_end) - 1
    has_quotes = b'"' in chunk

    separators = _find_separators(data, is_line_end, delimiter)
    if has_quotes and not _quotes_enclose_cells(data, separators):
        separators = _outside_quotes(data, separators)
    if len(separators) != n_rows * width:
        return None

    # The total is right, but a short row and a long one could still make up for each other.
    grid = separators.reshape(n_rows, width)
    if delimiter is None:
        line_ends = _line_ends_between_blanks(grid, is_line_end)
    else:
        line_ends = _line_ends_between_delimiters(grid, is_line_end, len(chunk))
    if line_ends is None:
        return None

    columns = []
    for index in indices:
        starts = grid[:, index] + 1
        stops = grid[:, index + 1] if index + 1 < width else line_ends[1:]
        lengths = stops - starts
        if lengths.max() > LONGEST_NUMBER:
            return None
        columns.append(_copy_cells(data, starts, lengths, has_quotes=has_quotes))
    return Cells(row_starts=line_ends[:-1], columns=columns)


def _find_separators(
    data: np.ndarray, is_line_end: np.ndarray, delimiter: str | None
) -> np.ndarray:
    """Return the index in `data` of the byte before each cell, in order, with no eye to quotes."""
    if delimiter is None:
        # True > False picks out each blank that is followed by something else.
        is_blank = data <= _SPACE
        return np.flatnonzero(is_blank[:-1] > is_blank[1:])
    # No cell follows the last line end.
    return np.flatnonzero((data == ord(delimiter)) | is_line_end)[:-1]


def _quotes_enclose_cells(data: np.ndarray, separators: np.ndarray) -> bool:
    """Return whether all quotes are pairs at the two ends of a cell, and so hide no delimiter.

    This is quicker than finding the delimiters that lie between quotes.
    """
    is_quote = data == _QUOTE
    # For each cell, whether the byte after its separator is a quote.
    opens = is_quote[1:].take(separators)
    # For each cell but the last, whether the byte before the next separator is one.
    closes = is_quote.take(separators[1:] - 1)
    has_no_others = np.count_nonzero(is_quote) == 2 * np.count_nonzero(opens)
    return bool(has_no_others and np.array_equal(opens[:-1], closes))


def _outside_quotes(data: np.ndarray, separators: np.ndarray) -> np.ndarray:
    """Return the separators that come after an even number of quotes.

    A delimiter between quotes parts no cells, even where it would make up a short row.
    """
    n_quotes_before = np.searchsorted(np.flatnonzero(data == _QUOTE), separators)
    return separators[n_quotes_before % 2 == 0]


def _line_ends_between_blanks(grid: np.ndarray, is_line_end: np.ndarray) -> np.ndarray | None:
    """Return the (n_rows + 1,) indices of the line ends, if each row of `grid` is one line.

    `grid` holds the separators, as (n_rows, width). None means that a line is ragged or too long.
    """
    line_ends = np.flatnonzero(is_line_end)
    if np.diff(line_ends).max() > MAX_LINE_BYTES:
        return None
    starts_too_early = grid[:, 0] < line_ends[:-1]
    ends_too_late = grid[:, -1] >= line_ends[1:]
    if starts_too_early.any() or ends_too_late.any():
        return None
    return line_ends


def _line_ends_between_delimiters(
    grid: np.ndarray, is_line_end: np.ndarray, last_line_end: int
) -> np.ndarray | None:
    """Return the (n_rows + 1,) indices of the line ends, if each row of `grid` is one line.

    `grid` holds the separators, as (n_rows, width). None means that a line is ragged, too long, or
    perhaps empty.
    """
    # Unless a line is ragged, each row's first separator is a line end, so no search is needed.
    line_ends = np.append(grid[:, 0], last_line_end)
    line_lengths = np.diff(line_ends)
    if line_lengths.max() > MAX_LINE_BYTES or not is_line_end[line_ends].all():
        return None
    # A row of empty cells is no row. It has only its width − 1 delimiters, an LF and perhaps a CR.
    width = grid.shape[1]
    if line_lengths.min() <= width + 1:
        return None
    return line_ends


def _copy_cells(
    data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, *, has_quotes: bool
) -> np.ndarray:
    """Return the cells of one column, as an (n_rows,) array of byte strings.

    All are padded with NULs to one size, which is longer than any cell. It is whole words of 8
    bytes, as `parse_floats` needs.

    Parameters
    ----------
    data : (n_bytes,) array of uint8
        The chunk, with a line end before it and `_PADDING` after it.
    starts, lengths : (n_rows,) arrays of int
        The index in `data` of each cell's first byte, and its number of bytes, which is at most
        `LONGEST_NUMBER`.
    has_quotes : bool
        Whether the chunk holds any double quotes. They become spaces.
    """
    size = WORD_BYTES * (int(lengths.max()) // WORD_BYTES + 1)

    # With a stride of one byte, item i of this view is data[i : i + size]. So one indexing copies
    # every cell, together with whatever follows it.
    windows = np.ndarray(len(data) - size + 1, f"S{size}", data, strides=(1,))
    letters = windows[starts].view(np.uint8).reshape(len(starts), size)

    # What follows each cell is then cleared.
    if lengths.min() == lengths.max():
        letters[:, lengths[0] :] = 0
    else:
        # Row n of these masks is n bytes of all ones, and then zeros.
        masks = 0xFF * np.tri(size + 1, size, -1, np.uint8)
        letters &= masks.take(lengths, axis=0)

    if has_quotes:
        # Arithmetic on every byte, in place, turns each quote into a space.
        letters -= (letters == _QUOTE).view(np.uint8) * np.uint8(_QUOTE - _SPACE)
    return letters.view(f"S{size}")[:, 0]
