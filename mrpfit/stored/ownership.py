"""Telling from its content whether mrpfit wrote a file. When in doubt, it did not.

Such a file is mrpfit's *own*, and only those may be replaced or moved without `--overwrite`
(docs/outputs.md, "Which files are replaced"). Each kind is known by a sign:

    config.yaml        a line that starts with `CONFIG_MARK`
    summary.json       a `format_version`, and `mrpfit` in its `provenance`
    HDF5 files         the attribute `format`
    plots, LaTeX       an intact *seal*, which is a checksum inside the file (see `seals.py`)
    CSV tables         the header that mrpfit writes, and as many cells in every row
    GetDist's files    the form of their lines

Where the sign is weak, the file must also lie beside other results.
"""

import csv
import json
import re
import stat
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mrpfit.stored.file_names import (
    CHAIN_NAME,
    CONFIG_NAME,
    DEBIASED_NAME,
    FIT_TABLES,
    PLOT_NAME,
    RECORD_NAME,
    SUMMARY_NAME,
)
from mrpfit.stored.formats import CATALOG, CHAIN, DEBIASED, StoredFormat
from mrpfit.stored.seals import (
    has_seal,
    plot_seal_is_intact,
    tex_seal_is_intact,
)

# The start of the heading of every `config.yaml` that mrpfit writes.
CONFIG_MARK = "# Resolved by mrpfit"

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

# How much is read of a file that is known by its opening, of a LaTeX or GetDist file, and of any
# other file.
_OPENING_BYTES = 1 << 16
_TEXT_BYTES = 1 << 20
_MOST_BYTES = 1 << 28

# A PNG of release 0.1.0 states its software and its resolution within this many opening bytes.
_PNG_HEADER_BYTES = 300
_PNG_PIXELS_PER_METRE = 6693  # 170 dpi

# The pattern of each of GetDist's files, in which %b stands for the name of the first parameter.
_GETDIST_PATTERNS = {
    "chain.txt": rb"# weight minuslogpost %b( \w+)*\n1 .*",
    "chain.paramnames": rb"%b\*?\t\S+\n(\w+\*?\t[^\t\n]+\n)*|mass_offset_\d+\t.*",
    "chain.ranges": rb"%b( [-+.e\d]+){2}\n(\w+( [-+.e\d]+){2}\n)*",
}
# The pattern of the first line of each CSV table.
_TABLE_HEADERS = {
    "smhm.csv": r"log_halo_mass,log_stellar_mass,(\w+,)*log_ratio,log_ratio_M13(,log_ratio_\w+)+",
    "mass_function.csv": r"log_mass,(\w+,)*dn_dlog10m_upper,z,mass_unit,density_unit",
    "points.csv": r"label,z,log_mass,observed,(\w+,){8}corrected_upper,mass_unit,density_unit",
    "evaluate.csv": r"label,z,log_mass,log_phi,(\w+,)+extrapolated,mass_unit,density_unit",
    "forecast.csv": r"(.*,)?n_halos,(error_\w+,)+flags,best_for",
}


def is_own_result(path: Path) -> bool:
    """Return whether this is the file that mrpfit writes under this name in a results folder."""
    recognises = _recogniser_for(path.name)
    if recognises is None:
        return False
    try:
        return path.is_file() and recognises(path)
    except (OSError, ValueError, csv.Error, RecursionError):
        return False


def is_own_stored(path: Path, stored: StoredFormat) -> bool:
    """Return whether mrpfit wrote this HDF5 file in the format `stored`, whatever its name."""
    try:
        opening = _first_bytes(path, _OPENING_BYTES) if path.is_file() else b""
    except OSError:
        return False
    if not opening.startswith(_HDF5_MAGIC):
        return False
    # Imported here because the command starts without h5py and numpy.
    from mrpfit.stored.hdf5 import open_for_reading

    try:
        with open_for_reading(path) as file:
            # Users write real catalogues in mrpfit's layout too, so only a mock is its own.
            if stored is CATALOG and "mock" not in file.attrs:
                return False
            return str(file.attrs.get("format")) == stored.name
    except (OSError, RuntimeError, KeyError):
        # A file that was cut off still has its format's name in its opening bytes.
        return stored is not CATALOG and stored.name.encode() in opening


def is_protected(path: Path) -> bool:
    """Return whether this is a file that its owner may not write. A link is not."""
    try:
        mode = path.lstat().st_mode
    except OSError:
        return False
    # The mode is read, since the system would let root write to any file.
    return stat.S_ISREG(mode) and not mode & stat.S_IWUSR


def _recogniser_for(name: str) -> Callable[[Path], bool] | None:
    """Return the test for a file of this name, or None if mrpfit writes no such result."""
    if name == CONFIG_NAME:
        return _is_config
    if name == SUMMARY_NAME:
        return _is_summary
    if name == CHAIN_NAME:
        return partial(is_own_stored, stored=CHAIN)
    if DEBIASED_NAME.fullmatch(name):
        return partial(is_own_stored, stored=DEBIASED)
    if PLOT_NAME.fullmatch(name):
        return _is_plot
    if name == "parameters.tex":
        return _is_latex_table
    if name in _GETDIST_PATTERNS:
        return _is_getdist_file
    if name in _TABLE_HEADERS:
        return _is_csv_table
    return None


def _is_config(path: Path) -> bool:
    """Return whether the file has mrpfit's heading, above which the user may have added lines."""
    lines = _first_bytes(path, _OPENING_BYTES).splitlines()
    return any(line.startswith(CONFIG_MARK.encode()) for line in lines)


def _is_summary(path: Path) -> bool:
    """Return whether the file is JSON that gives a version of mrpfit, and of its format."""
    summary = json.loads(_first_bytes(path, _MOST_BYTES))
    if not isinstance(summary, dict):
        return False
    provenance = summary.get("provenance")
    return isinstance(provenance, dict) and "mrpfit" in provenance and "format_version" in summary


def _is_plot(path: Path) -> bool:
    """Return whether the plot has an intact seal, or is a result of release 0.1.0."""
    plot = _first_bytes(path, _MOST_BYTES)
    if has_seal(plot):
        return plot_seal_is_intact(path.name, plot)
    return _is_beside_results(path) and _looks_like_first_release(plot)


def _looks_like_first_release(plot: bytes) -> bool:
    """Return whether a whole plot is as release 0.1.0 drew them, which sealed none.

    Its PNGs have 170 dpi. Its PDFs have the STIX font, and no date.
    """
    if plot.startswith(b"\x89PNG"):
        header = plot[:_PNG_HEADER_BYTES]
        resolution = b"pHYs" + struct.pack(">II", _PNG_PIXELS_PER_METRE, _PNG_PIXELS_PER_METRE)
        is_whole = plot.endswith(b"IEND\xaeB`\x82")
        return is_whole and b"Software\0Matplotlib" in header and resolution in header
    # A PDF that was edited has more after its first end mark, and one that was cut off has none.
    is_whole = plot.find(b"%%EOF") == len(plot) - len(b"%%EOF\n")
    return (
        b"Matplotlib pdf backend" in plot
        and b"STIXGeneral" in plot
        and b"/CreationDate" not in plot
        and is_whole
    )


def _is_latex_table(path: Path) -> bool:
    return tex_seal_is_intact(_first_bytes(path, _TEXT_BYTES))


def _is_getdist_file(path: Path) -> bool:
    """Return whether a GetDist file lies beside results, and starts with a parameter of mrpfit."""
    pattern = re.compile(_GETDIST_PATTERNS[path.name] % _parameter_pattern(), re.DOTALL)
    return _is_beside_results(path) and bool(pattern.fullmatch(_first_bytes(path, _TEXT_BYTES)))


def _parameter_pattern() -> bytes:
    """Return the pattern of the name of a parameter of any form, or of any data set."""
    # Imported here because the command starts without numpy.
    from mrpfit.engine.models.forms import MODELS

    of_forms = "|".join(name for form in MODELS.values() for name in form.names)
    others = r"(log_phi_bin|mass_offset|error_growth)_\d+|(mode|richness)_\w+"
    return rf"(({of_forms})(_z\d)?|{others})".encode()


def _is_csv_table(path: Path) -> bool:
    """Return whether the table has mrpfit's shape. One with a further column or a note has not."""
    lines = _first_bytes(path, _MOST_BYTES).decode().removesuffix("\n").split("\n")
    row_lengths = {len(row) for row in csv.reader(lines)}
    if len(row_lengths) != 1 or not re.fullmatch(_TABLE_HEADERS[path.name], lines[0]):
        return False
    # A copy that was made for a paper keeps its header, and has no summary beside it.
    return path.name not in FIT_TABLES or _is_beside_results(path)


def _is_beside_results(path: Path) -> bool:
    """Return whether the file's folder holds mrpfit's record, or its config, summary or chain.

    The *record* is the hidden file in which a run lists what it wrote there.
    """
    if path.with_name(RECORD_NAME).is_file():
        return True
    names = (CONFIG_NAME, SUMMARY_NAME, CHAIN_NAME)
    return any(is_own_result(path.with_name(name)) for name in names)


def _first_bytes(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        return file.read(min(most, path.stat().st_size))
