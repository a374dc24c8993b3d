"""The names and units of a text table's columns, from the lines above its rows.

They may be given in three ways:

    mass  z            # 1 MASS halo mass [Msun]        "mass" "z"
    Msun  -            # 2 Z    redshift                "1" 1e12 0.1

The first is a header, perhaps behind a # and perhaps over a row of units. The second is a numbered
list. The third is R's, whose header has no name for the column of the rows' own names.

Below, `above` is the lines that come before the first row, and `width` is the number of columns. A
`delimiter` of None means runs of spaces and tabs.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from mrpfit.catalogs.tables.text_cells import has_number, is_comment, split_line
from mrpfit.unit_strings import LOOKS_LIKE_UNIT

# One text for each column: its name, or its unit.
Header = tuple[str, ...]

# A whole line of a numbered list, such as `# 2 MASS halo mass` or `# Column 3-5: position`.
_NUMBERED = re.compile(
    r"""
    [#%\s]* (?:col(?:umn)?\.?\s*)?
    [(\[]? (?P<first>\d+) (?:\s*-\s*(?P<last>\d+))?
    (?: [)\]:.=]+\s* | \s+(?:[-=:]\s+)? )
    (?P<text>[^\d\s.+-].*)
    """,
    re.IGNORECASE | re.VERBOSE,
)
# One number and its name, in a list that is all on one line, such as `# 1:id 2:mass 3:z`.
_INLINE = re.compile(r"(?:^|[\s#%,;])[(\[]?(\d+)(?:[)\]:.=]+\s*|\s+)([^\d\s,;][^\s,;]*)")
# What may come before the names of a header, such as `# Columns:`.
_LABEL = re.compile(
    r"^[#%\s]*(?:columns?(?: are| names)?|cols|fields|format|names)\s*[:=]", re.IGNORECASE
)
# Words that show a line to be a sentence, even if it has one word for each column.
_PROSE = frozenset(
    [
        "the",
        "of",
        "and",
        "from",
        "with",
        "are",
        "this",
        "these",
        "for",
        "by",
        "in",
        "is",
        "to",
        "at",
        "on",
    ]
)
_POWER_OF_H = re.compile(r"^h[\d^*+-]+[\s./]*")  # the start of a unit such as `h^-1 Msun`
_ALL_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
# The unit in an entry of a list: in square brackets anywhere, or in round ones at the end.
_UNIT_IN_ENTRY = re.compile(r"\[(?P<square>[^\]]+)\]|\((?P<round>[^)]+)\)\s*$")
# A first column of rising whole numbers is taken for R's row names only if it has this many rows.
_FEWEST_COUNTING_ROWS = 5


class Headings(NamedTuple):
    """The lines that could name the columns, the likeliest first; and each column's unit, or ""."""

    headers: tuple[Header, ...]
    units: Header


class _Entry(NamedTuple):
    """One entry of a numbered list, which describes the columns from `first` to `last`."""

    first: int
    last: int
    text: str


def header_cells(text: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line that is taken as a header, without its # or its label."""
    unlabelled = _LABEL.sub("", text.lstrip("\ufeff")).lstrip("#% ")
    cells = split_line(unlabelled, delimiter)
    if delimiter is None:
        return _with_units_beside_names(_with_whole_units(cells))
    return cells


def _with_whole_units(words: list[str]) -> list[str]:
    """Return the words of a header, with those of a unit such as `[h^3 Mpc^-3]` joined again."""
    cells: list[str] = []
    pending: list[str] = []
    for word in words:
        pending.append(word)
        text = " ".join(pending)
        has_open_bracket = text.count("[") + text.count("(") > text.count("]") + text.count(")")
        if not has_open_bracket:
            cells += [text] if LOOKS_LIKE_UNIT.search(text) else pending
            pending = []
    return cells + pending


def _with_units_beside_names(words: list[str]) -> list[str]:
    """Return the words of a header, with each that is in brackets joined to the name before it.

    A unit after a space is part of its name, and no column of its own.
    """
    cells: list[str] = []
    for word in words:
        previous = cells[-1] if cells else ""
        follows_bare_name = previous[:1].isalpha() and not previous.endswith(("]", ")"))
        if follows_bare_name and _ALL_BRACKETED.fullmatch(word):
            cells[-1] = f"{previous} {word}"
        else:
            cells.append(word)
    return cells


def header_lines(above: Sequence[str], delimiter: str | None, width: int) -> tuple[Header, ...]:
    """Return the cells of each line that could be the header, the likeliest first.

    Comments are taken only if no other line will do. Of two lines that are equally like names, the
    one nearer to the rows comes first.
    """
    nearest_first = [text for text in reversed(above) if not _NUMBERED.fullmatch(text)]
    comments = [text for text in nearest_first if is_comment(text)]
    others = [text for text in nearest_first if not is_comment(text)]
    for lines in (others, comments):
        candidates = [_as_header(text, delimiter, width) for text in lines]
        if headers := [header for header in candidates if header is not None]:
            return tuple(sorted(headers, key=_names_before_units))
    return ()


def _as_header(text: str, delimiter: str | None, width: int) -> Header | None:
    """Return a line as `width` names, or None if it has another number of them, or is prose."""
    delimiters = [delimiter]
    # A header behind # is often parted by spaces, whatever parts the rows.
    if is_comment(text) or delimiter == "\t":
        delimiters += [None, ","]
    for trial_delimiter in delimiters:
        cells = header_cells(text, trial_delimiter)
        # Any cells beyond the last column must be empty, as after a trailing comma.
        fits_width = len(cells) >= width and not any(cells[width:])
        if fits_width and any(cells) and not (trial_delimiter is None and _is_prose(cells)):
            return tuple(cells[:width])
    return None


def _is_prose(words: list[str]) -> bool:
    return len(words) > 1 and any(word in _PROSE or word.endswith(":") for word in words)


def _names_before_units(cells: Header) -> tuple[int, int]:
    """Return a key that sorts a row of names before a row of units.

    A row of units has gaps, dashes and brackets where a row of names has words. If both have
    words throughout, it is the one whose words are units.
    """
    words = {cell for cell in cells if cell[:1].isalpha()}
    units = [word for word in words if LOOKS_LIKE_UNIT.match(_POWER_OF_H.sub("", word))]
    return -len(words), len(units)


def unit_row(headers: Sequence[Header]) -> Header:
    """Return each column's unit, or "" if it has none.

    The first of `headers` gives the names. A column's unit is the first of its cells in the other
    headers that looks like one.
    """
    units = []
    for _, *further_cells in zip(*headers, strict=False):
        units.append(next(filter(LOOKS_LIKE_UNIT.search, further_cells), ""))
    return tuple(units)


def numbered_names(above: Sequence[str], width: int) -> Headings:
    """Return the names and units in a numbered list of the columns, or none if there is no list.

    The entry `# 2 MASS halo mass [Msun]` gives the unit `Msun`, and two names: its first word,
    `MASS`, and its whole text.
    """
    comments = [text for text in above if is_comment(text)]
    for entries in _numbered_lists(comments):
        for run in _rising_runs(entries):
            if _describes_columns(run, width):
                texts = _text_of_columns(run, width)
                first_words = tuple(re.split(r"[\s,:;]", text)[0] for text in texts)
                return Headings((first_words, texts), tuple(map(_unit_in_entry, texts)))
    return Headings((), ())


def _numbered_lists(comments: list[str]) -> Iterator[list[_Entry]]:
    """Yield the entries that have a line to themselves, and then those within each line."""
    matches = filter(None, map(_NUMBERED.fullmatch, comments))
    yield [
        _Entry(int(match["first"]), int(match["last"] or match["first"]), match["text"].strip())
        for match in matches
    ]
    for comment in comments:
        yield [_Entry(int(number), int(number), name) for number, name in _INLINE.findall(comment)]


def _rising_runs(entries: list[_Entry]) -> list[list[_Entry]]:
    """Return the entries, cut wherever their numbers fail to rise.

    Numbered notes may stand before the list, which starts again at 0 or 1.
    """
    runs: list[list[_Entry]] = []
    for entry in entries:
        if runs and entry.first > runs[-1][-1].first:
            runs[-1].append(entry)
        else:
            runs.append([entry])
    return runs


def _describes_columns(run: list[_Entry], width: int) -> bool:
    """Return whether a run of entries is numbered as the table's columns are, from 0 or 1."""
    first = run[0].first
    last = run[-1].last
    if first in (0, 1) and last - first + 1 == width:
        return True
    # SExtractor lists only the first column of a vector, which may be its last entry. Its names
    # are in capitals.
    stops_short = len(run) > 1 and first == 1 and last < width
    return stops_short and all(entry.text.split()[0].isupper() for entry in run)


def _text_of_columns(run: list[_Entry], width: int) -> Header:
    """Return the text of each column's entry, or "" if it has no entry to itself."""
    texts = [""] * width
    for entry in run:
        if entry.first == entry.last:
            texts[entry.first - run[0].first] = entry.text
    return tuple(texts)


def _unit_in_entry(text: str) -> str:
    unit = _UNIT_IN_ENTRY.search(text)
    return (unit["square"] or unit["round"]) if unit else ""


def with_row_names(
    above: Sequence[str], delimiter: str | None, rows: Sequence[Sequence[str]], first_line: str
) -> tuple[Header, ...]:
    """Return R's header, with "" for the column of the rows' names; none if it is no such table.

    `rows` are the cells of the opening rows, and `first_line` is the first as it is written.
    """
    width = len(rows[0])
    if width < 2 or not _are_row_names([cells[0] for cells in rows], first_line):
        return ()
    uncommented = [text for text in above if not is_comment(text)]
    headers = header_lines(uncommented[-1:], delimiter, width - 1)
    return tuple(("", *names) for names in headers)


def _are_row_names(first_cells: list[str], first_line: str) -> bool:
    """Return whether the rows' first cells all differ, and are quoted, or words, or counting."""
    if len(set(first_cells)) < len(first_cells):
        return False
    if first_line.startswith('"') or not has_number(first_cells):
        return True
    if len(first_cells) < _FEWEST_COUNTING_ROWS or not all(map(str.isdecimal, first_cells)):
        return False
    return all(int(earlier) < int(later) for earlier, later in pairwise(first_cells))
