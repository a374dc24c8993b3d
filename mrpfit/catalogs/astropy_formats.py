"""The text formats that astropy parses: ECSV, CDS and MRT, IPAC, VOTable and LaTeX.

These are plain tables. They name their columns and may state each one's unit, but say nothing of
what the columns mean. A CDS table is described in its own header, or in a `ReadMe` beside it.

Of ECSV, astropy reads only the header, and the rows are streamed. The others are read whole.
"""

import fnmatch
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables import latex
from mrpfit.catalogs.tables.arrays import ArrayTable
from mrpfit.catalogs.tables.ecsv import EcsvTable
from mrpfit.catalogs.tables.table import NUMBER_KINDS, TextColumn, read_all
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_layout import DELIMITERS
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError
from mrpfit.pipes import PipedPath

# astropy holds a whole table as Python strings, at some twenty times the size of its file.
_MOST_BYTES = 50_000_000
_LONGEST_CAUSE = 200  # characters of astropy's own error that a message repeats

_CDS_MARK = r"Byte-by-byte Description"
# Each kind of file, by astropy's name for it, and the pattern that shows it in the opening lines.
_MARKS = {
    "votable": r"<VOTABLE",
    "cds": rf"(?mi)^{_CDS_MARK}",
    "aastex": r"(?m)^\s*\\begin\{deluxetable",
    "latex": r"(?m)^\s*\\begin\{tabular",
    # Any keywords behind a backslash, then a header between bars, and then a row without them.
    "ipac": r"\A(?:\\.*\n|\s*\n)*\|.*\|\s*\n(?:\|.*\|\s*\n)*[^|\n]*\n",
}


def recognise(stream: TextStream, head: str) -> Catalog | None:
    """Return the catalogue if the opening lines, or a ReadMe, show one of these formats."""
    if head.startswith("# %ECSV"):
        return Catalog("ecsv", (_streamed_ecsv(stream),))
    for kind, mark in _MARKS.items():
        if re.search(mark, head):
            return _self_described(stream, kind)
    readme = _readme_for(stream.path)
    # A table that is too large for astropy may still be read as plain text.
    if readme and stream.path.stat().st_size <= _MOST_BYTES:
        return _described_by_readme(stream, readme)
    return None


def _self_described(stream: TextStream, kind: str) -> Catalog:
    """Return the catalogue in a file of one of the kinds in `_MARKS`."""
    with _parsing(stream.path, kind):
        parsed = _parse(_whole_text(stream, kind), kind, stream.path)

    if kind in ("latex", "aastex"):
        cells = {latex.plain_name(name): _values(parsed[name]) for name in parsed.colnames}
        columns, units = latex.numbers_and_units(cells)
        catalog_format = "latex"
    else:
        columns, units = _columns_and_units(parsed)
        catalog_format = kind
    table = ArrayTable(columns, stream.path, units, positions=list(columns.values()))
    return Catalog(catalog_format, (table,))


def _described_by_readme(stream: TextStream, readme: Path) -> Catalog:
    """Return the catalogue in a table of fixed width, whose columns the CDS's ReadMe lists."""
    with _parsing(stream.path, "cds"):
        parsed = _parse_with_readme(_whole_text(stream, "cds"), stream.path, readme)
    columns, units = _columns_and_units(parsed)
    table = ArrayTable(columns, stream.path, units, positions=_columns_by_position(stream))
    return Catalog("cds", (table,), files=(readme,))


def _streamed_ecsv(stream: TextStream) -> TextTable:
    """Return the table of an ECSV file. Its rows are plain text, and so have no limit."""
    from astropy.table import meta

    _, first_chunk = next(stream.chunks())
    lines = decode_narrow(first_chunk).lstrip("\ufeff").splitlines()
    # The first line gives the version. Each later line of the header is YAML behind "# ".
    yaml_lines = [line[2:] for line in takewhile(lambda line: line.startswith("#"), lines[1:])]
    with _parsing(stream.path, "ecsv"):
        header = meta.get_header_from_yaml(yaml_lines)
        names = [str(column.get("name", "")) for column in header["datatype"]]
        units = tuple(str(column.get("unit", "")) for column in header["datatype"])

    # The commas within a column of vectors could be taken for delimiters.
    has_vectors = any("subtype" in column for column in header["datatype"])
    delimiters: Sequence[str | None] = DELIMITERS
    if has_vectors:
        stated_delimiter = header.get("delimiter", " ").strip(" ")
        delimiters = [stated_delimiter or None]  # None stands for spaces
    table = EcsvTable.headed(stream, names, delimiters=delimiters)
    return EcsvTable(stream, replace(table.layout, units=units))


@contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    """Silence astropy's warnings, and turn any failure of its into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    # astropy's readers raise whatever a malformed file leads them to.
    except Exception as error:
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise InputError(
            f"{path} looks like {kind.upper()}, and cannot be read so: {cause}"
        ) from error


def _whole_text(stream: TextStream, kind: str) -> str:
    """Return all of a file's text, or refuse one that is too large for astropy."""
    chunks = []
    for offset, chunk in stream.chunks():
        if offset > _MOST_BYTES:
            raise InputError(
                f"{stream.path} is over {_MOST_BYTES / 1e6:g} MB, the limit for {kind.upper()}, "
                "which is read whole; save it as FITS, HDF5 or CSV"
            )
        chunks.append(chunk)
    return decode_narrow(b"".join(chunks)).lstrip("\ufeff")


def _parse(text: str, kind: str, path: Path) -> Any:
    """Return the astropy Table in the text of a file of this kind."""
    from astropy.io import ascii as ascii_tables
    from astropy.io import votable

    if kind == "votable":
        # A stream would have astropy fetch whatever address the file names.
        if re.search(r"<STREAM[^>]*\bhref", text):
            raise InputError(f"{path} keeps its rows in another file; save it with the rows inside")
        table = votable.parse_single_table(io.BytesIO(text.encode()), verify="ignore")
        return table.to_table(use_names_over_ids=True)
    if kind == "aastex":
        return ascii_tables.read(latex.as_tabular(text).splitlines(), format="latex", guess=False)
    return ascii_tables.read(text.splitlines(), format=kind, guess=False)


def _parse_with_readme(text: str, path: Path, readme: Path) -> Any:
    """Return the astropy Table in the text of the file `path`, as the ReadMe describes it."""
    from astropy.io import ascii as ascii_tables

    reader = ascii_tables.get_reader(ascii_tables.Cds, readme=str(readme))
    reader.data.table_name = _unpacked_name(path)
    return reader.read(text.splitlines())


def _readme_for(path: Path) -> Path | None:
    """Return the ReadMe beside a table, or None if there is none that describes that table."""
    readme = path.parent / "ReadMe"
    if isinstance(path, PipedPath) or not readme.is_file() or readme.stat().st_size > _MOST_BYTES:
        return None
    # Each description names its files, or gives patterns for them.
    listed = re.findall(rf"(?mi)^{_CDS_MARK} of file:(.*)", decode_narrow(readme.read_bytes()))
    patterns = re.split(r"[,\s]+", " ".join(listed))
    is_described = any(fnmatch.fnmatchcase(_unpacked_name(path), pattern) for pattern in patterns)
    return readme if is_described else None


def _unpacked_name(path: Path) -> str:
    return re.sub(r"\.(gz|bz2|xz)$", "", path.name)


def _columns_by_position(stream: TextStream) -> list[np.ndarray]:
    """Return the file's columns as a plain text table has them, or none if it is no such table.

    These are the columns that the names "1", "2" and so on stand for. So such a position counts
    the cells between spaces, as it does where there is no ReadMe.
    """
    try:
        table = TextTable.open(stream)
        keys = [
            str(index + 1) if index in table.layout.numeric else TextColumn(index + 1)
            for index in range(table.layout.width)
        ]
        blocks = list(read_all(table, keys))
        return [np.concatenate([block.columns[key] for block in blocks]) for key in keys]
    except (InputError, ValueError):
        return []


def _columns_and_units(parsed: Any) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the columns of an astropy Table as plain arrays; and each one's unit, or ""."""
    columns = {name: _values(parsed[name]) for name in parsed.colnames}
    units = {name: str(parsed[name].unit or "") for name in parsed.colnames}
    return columns, units


def _values(column: Any) -> np.ndarray:
    """Return an astropy column as a plain array, with NaN or "" for each masked value."""
    values = np.asarray(column)
    missing = np.ma.getmaskarray(column)
    if values.dtype.kind in NUMBER_KINDS:
        return np.where(missing, np.nan, values) if missing.any() else values
    return np.where(missing, "", values.astype(str)) if values.ndim == 1 else values
