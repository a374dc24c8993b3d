"""Text tables, read in blocks. A column is named by its header or by its position from 1.

A name matches in any letter case, with spaces for underscores, and without a unit or an index that
follows it in brackets. A column's unit is in those brackets, in a row below the names, or in a
numbered list of the columns. docs/formats.md, "Text tables", lists all that is accepted.

`text_stream` gives the lines, `text_layout` works out the delimiter and the header, `text_rows`
cuts the rows into cells, and `text_cells` turns those into numbers.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import Block, Piece, TextColumn, no_such_column, split
from mrpfit.catalogs.tables.text_cells import to_numbers
from mrpfit.catalogs.tables.text_layout import DELIMITERS, Layout, find_layout
from mrpfit.catalogs.tables.text_rows import RowSplitter
from mrpfit.catalogs.tables.text_stream import WHOLE_FILE, TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

_PIECE_BYTES = 1 << 26  # the most text in one piece
_INDEX_SUFFIX = re.compile(r"\(\d+\)$")  # as in Rockstar's `Mvir(10)`
# As in `mass[Msun]` or `mass (Msun)`. Without the space, round brackets are part of the name.
_UNIT_SUFFIX = re.compile(r"\s*(?:\[(?P<square>.+)\]|\s\((?P<round>.+)\))$")

# A last value with no line end is compared with up to this many values above it.
_MOST_COMPARED = 50
# Their length counts as fixed if at least this many share it, and it is over this many characters.
_FEWEST_COMPARED = 5
_SHORT_VALUE = 3


def without_unit(name: str) -> str:
    """Return a column's name without the unit that follows it in brackets."""
    return _UNIT_SUFFIX.sub("", name)


def _unit_in_name(name: str) -> str | None:
    """Return the unit that follows a column's name in brackets, or None if none does."""
    suffix = _UNIT_SUFFIX.search(name)
    return (suffix["square"] or suffix["round"]) if suffix else None


@dataclass(frozen=True)
class TextTable:
    """The `Table` of a text. Its pieces are ranges of bytes, and hold the rows that start there.

    Attributes
    ----------
    layout
        Its `headers` are all the lines that could name the columns, and its `names` the likeliest
        of those. Its `data_offset` is the byte at which the rows start, or None if there are none.
    """

    stream: TextStream
    layout: Layout

    @classmethod
    def open(cls, stream: TextStream) -> "TextTable":
        """Return the table, with the layout and the names that its opening lines show."""
        return cls(stream, find_layout(stream))

    @classmethod
    def headed(
        cls,
        stream: TextStream,
        names: list[str],
        *,
        only_first: bool = False,
        delimiters: Sequence[str | None] = DELIMITERS,
    ) -> "TextTable":
        """Return a table whose columns' names are known already, as a halo finder's are.

        Parameters
        ----------
        names
            One for each column. A table whose rows have another width is refused.
        only_first
            Whether `names` are those of just the first few columns. The file's own header then
            names the columns too.
        delimiters
            Those among which the table's is chosen. None stands for spaces.
        """
        layout = find_layout(stream, delimiters)
        header = tuple(names)
        if layout.data_offset is None:
            return cls(stream, replace(layout, width=len(names), headers=(header,)))
        if layout.width < len(names) or (layout.width > len(names) and not only_first):
            raise InputError(
                f"{stream.where(layout.data_offset)}: {layout.width} cells under a header of "
                f"{len(names)} names; the row is ragged or cut off"
            )
        headers = (header, *layout.headers) if only_first else (header,)
        return cls(stream, replace(layout, headers=headers, units=()))

    @property
    def path(self) -> Path:
        return self.stream.path

    def names(self) -> list[str]:
        """Return each numeric column's name, or its position if it has none.

        In a table with no rows, every column counts as numeric.
        """
        layout = self.layout
        indices = range(layout.width) if layout.data_offset is None else layout.numeric
        return [_cell_at(layout.names, index) or str(index + 1) for index in indices]

    def text_names(self) -> list[str]:
        """Return the names of the other columns, and then their positions."""
        layout = self.layout
        indices = [index for index in range(layout.width) if index not in layout.numeric]
        names = [layout.names[index] for index in indices if index < len(layout.names)]
        positions = [str(index + 1) for index in indices]
        return names + positions

    def resolve(self, name: str) -> str:
        """Return the header's name for the column that a user means, or else its position."""
        return self._unique_name(self._index(name))

    def find(self, *spellings: str) -> str | None:
        """Return the column of the first of these lower-case names that the header has, or None."""
        for spelling in spellings:
            for index, name in enumerate(self.layout.names):
                if spelling in _spellings(name):
                    return self._unique_name(index)
        return None

    def unit(self, column: str) -> str | None:
        """Return the unit that is listed for the column, or else one that follows its name."""
        index = self._index(column)
        if unit := _cell_at(self.layout.units, index):
            return unit
        for header in self.layout.headers:
            if unit_of_name := _unit_in_name(_cell_at(header, index)):
                return unit_of_name
        return None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return ranges of bytes. A text that can be read only from its start is one piece."""
        start = self.layout.data_offset
        if start is None:
            return []
        if self.stream.seekable:
            return split(start, self.path.stat().st_size, _PIECE_BYTES)
        _, beyond_any_end = WHOLE_FILE
        return [(start, beyond_any_end)]

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield a block for each chunk of lines. Numbers are float64, and text is bytes.

        A block's `where` takes a row's index to its file and line, for messages. Its `unread`
        counts the lines that are no plain rows, such as totals and rows behind a #.
        """
        indices = [self._index(column) for column in columns]
        as_text = [isinstance(column, TextColumn) for column in columns]
        splitter = RowSplitter(self.stream, self.layout, indices, as_text)
        # If the file is cut off within a value, that is in its last column.
        last_index = self.layout.width - 1
        earlier_last_cells = np.zeros(0, "S1")

        for offset, chunk in self.stream.chunks(piece):
            has_line_end = chunk.endswith(b"\n")
            cells, unread = splitter.split(chunk if has_line_end else chunk + b"\n", offset)
            where = self._line_namer(offset, cells.row_starts)
            if not len(cells.row_starts):
                if unread:
                    yield Block(dict.fromkeys(columns, np.zeros(0)), where, unread=unread)
                continue

            values = {
                column: self._values(column, column_cells, where)
                for column, column_cells in zip(columns, cells.columns, strict=True)
            }
            warnings: tuple[Notice, ...] = ()
            if last_index in indices:
                last_cells = cells.columns[indices.index(last_index)]
                # A blank after the last value shows that it is whole, as a line end does.
                if not has_line_end and chunk[-1:].strip():
                    # A chunk with no line end is a single line, so this is its row 0.
                    warnings = _check_unended(last_cells[-1], earlier_last_cells, where(0))
                earlier_last_cells = last_cells[-_MOST_COMPARED:]
            yield Block(values, where, warnings, unread)

    def _values(self, column: str, cells: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
        """Return one column's cells as numbers, or as they are for a `TextColumn`."""
        if isinstance(column, TextColumn):
            return cells
        semicolons = self.layout.delimiter == ";"
        return to_numbers(cells, semicolons=semicolons, where=where, column=column)

    def _line_namer(self, offset: int, row_starts: np.ndarray) -> Callable[[int], str]:
        """Return the `where` of a block, whose rows start this many bytes after `offset`."""
        return lambda row: self.stream.where(offset + int(row_starts[row]))

    def _index(self, name: str) -> int:
        """Return the index from 0 of the column with this name or position, or refuse it.

        An exact match of a name comes before a loose one. A name that matches several columns is
        refused. Otherwise, digits alone are a position, even if a column has them as its name.
        """
        name = name.strip()
        for find_matches in (self._exact_matches, self._loose_matches):
            matches = find_matches(name)
            if len(matches) > 1:
                positions = ", ".join(str(index + 1) for index in sorted(matches))
                raise InputError(
                    f"{self.path}: {name!r} could be any of columns {positions}; give its position"
                )
            if matches and not name.isdecimal():
                return matches.pop()
        if name.isdecimal() and 1 <= int(name) <= self.layout.width:
            return int(name) - 1
        raise no_such_column(name, self.names(), path=self.path)

    def _exact_matches(self, name: str) -> set[int]:
        return {index for index, cell in self._header_cells() if cell == name}

    def _loose_matches(self, name: str) -> set[int]:
        return {index for index, cell in self._header_cells() if _folded(name) in _spellings(cell)}

    def _header_cells(self) -> Iterator[tuple[int, str]]:
        """Yield (column's index, cell) from every line that could name the columns."""
        for header in self.layout.headers:
            yield from enumerate(header)

    def _unique_name(self, index: int) -> str:
        """Return a column's name if that names it alone, and else its position from 1."""
        name = _cell_at(self.layout.names, index)
        with suppress(InputError):
            if name and self._index(name) == index:
                return name
        return str(index + 1)


def _cell_at(cells: Sequence[str], index: int) -> str:
    """Return one cell of a line, or "" if the line is too short to have it."""
    return cells[index] if index < len(cells) else ""


def _folded(name: str) -> str:
    """Return a name in lower case, with one underscore for each run of spaces or underscores."""
    return re.sub(r"[\s_]+", "_", name.casefold())


def _spellings(name: str) -> set[str]:
    """Return a header's name folded, also without Rockstar's or AHF's `(index)` or a `[unit]`."""
    return {_folded(text) for text in (name, _INDEX_SUFFIX.sub("", name), without_unit(name))}


def _check_unended(cell: bytes, earlier_cells: np.ndarray, place: str) -> tuple[Notice, ...]:
    """Return a warning of a last line with no line end, unless its last `cell` is surely whole.

    That cell may have lost digits, which only the same column's `earlier_cells` can show. If those
    have one fixed length, the cell is either accepted or refused. `place` is the file and the line.
    """
    lengths = {len(text.strip()) for text in earlier_cells.tolist()}
    all_alike = len(earlier_cells) >= _FEWEST_COMPARED and len(lengths) == 1
    if not all_alike or max(lengths) <= _SHORT_VALUE:
        message = f"{place}: the last line has no line end; check that the file is not cut off"
        return (Notice(Code.MAYBE_CUT_OFF, message),)
    if len(cell.strip()) < max(lengths):
        raise InputError(
            f"{place}: the last value, {decode_narrow(cell)!r}, is shorter than the others and has "
            "no line end, so the file looks cut off; if it is whole, end the line"
        )
    return ()
