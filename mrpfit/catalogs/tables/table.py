"""The one protocol that every file format serves, and the helpers that its readers share.

A `Table` is the named columns of one file. It is read in two steps. `pieces` cuts it into ranges
that separate processes can read, and `read` yields one piece as `Block`s that are small enough to
hold in memory. Values come in the file's own units, and a missing number is NaN.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np

from mrpfit.errors import InputError, listing, nearest
from mrpfit.notices import Code, Notice

# (start, stop): a half-open range that can be read apart from the rest of its file. It counts bytes
# in a text file, and rows in any other. It must stay a plain tuple, since its `repr` goes into the
# files that `mrpfit digest` saves.
Piece = tuple[int, int]

PIECE_ROWS = 1 << 24  # the most rows in one piece of a binary file
_BLOCK_ROWS = 1 << 22  # the most rows in a block of one column
# Further columns mean further temporaries downstream, so such blocks are much shorter.
_WIDE_BLOCK_ROWS = _BLOCK_ROWS // 16
_SAMPLE_SIZE = 1 << 14  # the rows, or bytes of text, that `first_rows` takes by default

NUMBER_KINDS = "fiub"  # numpy's `dtype.kind` of floats, integers, unsigned integers and booleans
TEXT_KINDS = "SUO"  # and of bytes, text and Python objects
# astropy can save the mask of a column NAME beside it, as NAME.mask.
MASK_SUFFIX = ".mask"

# The lines of a text table that are counted in `Block.unread`.
COMMENTED_OUT = "commented_out"  # a full row behind a #, which is left out
TOTAL_ROW = "total"  # a row of totals or of means, which is left out
KEPT_HASH = "starts_with_hash"  # a row whose first cell is a text that starts with #, which is kept
UNREAD_CAUSES = (COMMENTED_OUT, TOTAL_ROW)


class TextColumn(str):
    """The name of a column that is to be read as text, and not as numbers."""


@dataclass(frozen=True)
class Block:
    """Some consecutive rows of a table.

    Attributes
    ----------
    columns
        An (n_rows,) array under each name that was asked for. It is float32 or float64, in native
        byte order, or for a `TextColumn` it holds bytes or text.
    where
        Given a row's index in this block, it returns the file and the row or line, for a message.
    warnings
        What the reader has to say of these rows.
    unread
        For a text, the number of lines of each of UNREAD_CAUSES, and of KEPT_HASH.
    """

    columns: Mapping[str, np.ndarray]
    where: Callable[[int], str]
    warnings: tuple[Notice, ...] = ()
    unread: Counter[str] = field(default_factory=Counter)


class Table(Protocol):
    """Named columns in one file. It holds no open handle, so it can go to another process."""

    @property
    def path(self) -> Path:
        """The file, as messages name it."""

    def names(self) -> list[str]:
        """Return the names of the numeric columns."""

    def text_names(self) -> list[str]:
        """Return the names of the columns of text, which can be read as a `TextColumn`."""

    def resolve(self, name: str) -> str:
        """Return the column that a user means by `name`, or raise an InputError with choices."""

    def unit(self, column: str) -> str | None:
        """Return the unit that the file states for a column, as it is written; None if none."""

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return ranges that, in order, cover every row of these columns once."""

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield these columns over one piece, or over any part of one, in order."""


def read_all(table: Table, columns: Sequence[str]) -> Iterator[Block]:
    """Yield these columns over the whole table, in order."""
    for piece in table.pieces(columns):
        yield from table.read(columns, piece)


def first_rows(table: Table, columns: Sequence[str], size: int = _SAMPLE_SIZE) -> list[np.ndarray]:
    """Return an array for each column, over the table's first `size` rows, or bytes of text.

    Numbers are float64. The arrays are empty if the table is.
    """
    blocks: list[Block] = []
    if pieces := table.pieces(columns):
        start, stop = pieces[0]
        blocks = list(table.read(columns, (start, min(stop, start + size))))
    return [_joined(blocks, column) for column in columns]


def _joined(blocks: Sequence[Block], column: str) -> np.ndarray:
    """Return one column of all the blocks, of which there may be none."""
    empty = np.zeros(0, "S1" if isinstance(column, TextColumn) else float)
    return np.concatenate([empty, *(block.columns[column] for block in blocks)])


def split(start: int, stop: int, most: int) -> list[Piece]:
    """Return the fewest nearly equal ranges that cover [start, stop), none longer than `most`."""
    length = stop - start
    n_parts = (length + most - 1) // most
    if not n_parts:
        return []
    edges = [start + length * part // n_parts for part in range(n_parts + 1)]
    return list(pairwise(edges))


def row_blocks(piece: Piece, n_columns: int) -> list[Piece]:
    """Return the ranges of rows in which a piece is read, one for each block."""
    return split(*piece, _BLOCK_ROWS if n_columns == 1 else _WIDE_BLOCK_ROWS)


def row_namer(path: Path, start: int) -> Callable[[int], str]:
    """Return the `where` of a block that starts at the index `start`. Messages count from 1."""
    return lambda row: f"{path}, row {start + row + 1}"


def as_floats(values: np.ndarray) -> np.ndarray:
    """Return numbers as contiguous floats in native byte order, with no copy if they are so.

    float32 stays float32, which halves the memory traffic, and float16 becomes it. All else becomes
    float64.
    """
    is_single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    return np.ascontiguousarray(values, dtype=np.float32 if is_single else np.float64)


def as_column(column: str, values: np.ndarray) -> np.ndarray:
    """Return stored values as a block holds them: floats, or for a `TextColumn` a plain copy."""
    return np.array(values) if isinstance(column, TextColumn) else as_floats(values)


def blanked(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the values with NaN, or in a column of text an empty one, where `missing` is true."""
    if not missing.any():
        return values
    if values.dtype.kind in NUMBER_KINDS:
        return np.where(missing, np.nan, as_floats(values))
    if values.dtype.kind in TEXT_KINDS:
        return np.where(missing, "" if values.dtype.kind == "U" else b"", values)
    return values


def match_name(name: str, names: Sequence[str], *, path: Path, kind: str = "column") -> str:
    """Return the one of `names` that `name` means, or raise an InputError that lists them.

    Letter case is ignored where that is unambiguous. `kind` is what the message calls them. One of
    the kind "column" may also be named without its table, as `mass` for `HALOS/mass`.
    """
    if name in names:
        return name
    folded = name.casefold()
    matches = [option for option in names if option.casefold() == folded]
    if not matches and kind == "column":
        matches = [option for option in names if option.rpartition("/")[2].casefold() == folded]
    if len(matches) == 1:
        return matches[0]
    raise no_such_column(name, names, path=path, kind=kind)


def no_such_column(
    name: str, names: Sequence[str], *, path: Path, kind: str = "column"
) -> InputError:
    """Return the error for a name that a file does not have.

    Parameters
    ----------
    name : str
        What was asked for.
    names : sequence of str
        The choices that the message lists. It suggests one if that is close to `name`.
    kind : str
        The message's word for one of them, such as "dataset" in an HDF5 file.
    """
    if close := nearest(name, names):
        return InputError(
            f"{path} has no {kind} {name!r} (did you mean {close!r}?); its {kind}s are: "
            f"{listing(names)}"
        )
    return InputError(f"{path} has no {kind} {name!r}; its {kind}s are: {listing(names)}")


def damaged_file(path: Path, cause: Exception) -> InputError:
    """Return the error for a file that its format's library has failed to read."""
    return InputError(f"{path} is cut off or damaged; copy or write it again ({cause})")


def unread_warnings(name: str, counts: Mapping[str, int]) -> list[Notice]:
    """Return a warning for each kind of line that a text table holds besides its plain rows.

    `name` is the table's, and `counts` is the sum of `unread` over its blocks.
    """
    notices = []
    if count := counts.get(COMMENTED_OUT):
        message = f"{name}: {_rows(count)} left out as commented with #; delete the line, or the #"
        notices.append(Notice(Code.ROWS_LEFT_OUT, message))
    if count := counts.get(TOTAL_ROW):
        message = f"{name}: {_rows(count)} left out as a total or a mean; delete the line"
        notices.append(Notice(Code.ROWS_LEFT_OUT, message))
    if count := counts.get(KEPT_HASH):
        message = (
            f"{name}: {_rows(count)} kept although it starts with #, since the first column is "
            "text; to comment one out, put a space after the #"
        )
        notices.append(Notice(Code.HASH_ROWS_KEPT, message))
    return notices


def _rows(count: int) -> str:
    """Return "1 row" or "N rows, each", so that a message can go on in the singular."""
    return "1 row" if count == 1 else f"{count:,} rows, each"


def astropy_units(lines: Sequence[str]) -> dict[str, str]:
    """Return the unit of each column that has one, from the YAML that astropy saves with a table.

    If those lines cannot be parsed, there are no units.
    """
    from astropy.table import meta

    try:
        with warnings.catch_warnings():
            # astropy warns of units that it does not know, such as `littleh`.
            warnings.simplefilter("ignore")
            columns = meta.get_header_from_yaml(lines)["datatype"]
        return {column["name"]: str(column["unit"]) for column in columns if "unit" in column}
    except (meta.YamlParseError, KeyError, TypeError):
        return {}
