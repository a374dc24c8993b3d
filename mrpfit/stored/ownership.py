"""Tell from its content whether mrpfit wrote a file. When in doubt, it did not."""

import csv
import hashlib
import json
import re
import stat
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

from mrpfit.stored.formats import CATALOG, CHAIN, DEBIASED, StoredFormat

CONFIG_NAME, SUMMARY_NAME, CHAIN_NAME = "config.yaml", "summary.json", "chain.h5"
RECORD_NAME = ".written-by-mrpfit.json"
CONFIG_MARK = "# Resolved by mrpfit"
PLOT_NAME = re.compile(
    r"(fit|posterior|corner|traces|forecast|reparameterisations|residuals|smhm|radial_density"
    r"|evolution|evaluate|dependence|turnover|table3_errors)\.(png|pdf)"
)
FIT_TABLES = ("mass_function.csv", "points.csv", "parameters.tex")
DEBIASED_NAME = re.compile(r"debiased_masses(_\d+)?\.h5")

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_MOST_BYTES = 1 << 28
# Each is completed with the pattern of a parameter's name.
_GETDIST = {
    "chain.txt": rb"# weight minuslogpost %b( \w+)*\n1 .*",
    "chain.paramnames": rb"%b\*?\t\S+\n(\w+\*?\t[^\t\n]+\n)*|mass_offset_\d+\t.*",
    "chain.ranges": rb"%b( [-+.e\d]+){2}\n(\w+( [-+.e\d]+){2}\n)*",
}
_TABLE_HEADERS = {
    "smhm.csv": r"log_halo_mass,log_stellar_mass,(\w+,)*log_ratio,log_ratio_M13(,log_ratio_\w+)+",
    "mass_function.csv": r"log_mass,(\w+,)*dn_dlog10m_upper,z,mass_unit,density_unit",
    "points.csv": r"label,z,log_mass,observed,(\w+,){8}corrected_upper,mass_unit,density_unit",
    "evaluate.csv": r"label,z,log_mass,log_phi,(\w+,)+extrapolated,mass_unit,density_unit",
    "forecast.csv": r"(.*,)?n_halos,(error_\w+,)+flags,best_for",
}


def is_own_result(path: Path) -> bool:
    """Whether this is the file that mrpfit writes under this name in a results folder."""
    check = _check_for(path.name)
    try:
        return bool(check and path.is_file() and check(path))
    except (OSError, ValueError, csv.Error, RecursionError):
        return False


def is_protected(path: Path) -> bool:
    """Return whether this is a file that its owner may not write. A link is not."""
    try:
        mode = path.lstat().st_mode
    except OSError:
        return False
    # The mode is read, since the system would let root write to any file.
    return stat.S_ISREG(mode) and not mode & stat.S_IWUSR


def _check_for(name: str) -> Callable[[Path], object] | None:
    if name == CONFIG_NAME:
        return _is_config
    if name == SUMMARY_NAME:
        return _is_summary
    if name == CHAIN_NAME:
        return lambda path: is_own_stored(path, CHAIN)
    if DEBIASED_NAME.fullmatch(name):
        return lambda path: is_own_stored(path, DEBIASED)
    if PLOT_NAME.fullmatch(name):
        return _is_plot
    if name == "parameters.tex":
        return lambda path: (text := _head(path, 1 << 20)) == sealed_tex(text.partition(b"\n")[2])
    if name in _GETDIST:
        return _is_getdist
    return _is_table if name in _TABLE_HEADERS else None


def is_own_stored(path: Path, stored: StoredFormat) -> bool:
    """Whether mrpfit wrote this HDF5 file, in this format."""
    try:
        head = _head(path, 1 << 16) if path.is_file() else b""
    except OSError:
        return False
    if not head.startswith(_HDF5_MAGIC):
        return False
    from mrpfit.stored.hdf5 import open_for_reading

    try:
        with open_for_reading(path) as file:
            # Users write real catalogues in mrpfit's layout too, so only a mock is its own.
            drawn = stored is not CATALOG or "mock" in file.attrs
            return drawn and str(file.attrs.get("format")) == stored.name
    except (OSError, RuntimeError, KeyError):
        # A file that was cut off still opens with its format's name.
        return stored is not CATALOG and stored.name.encode() in head


def sealed(name: str, plot: bytes) -> bytes:
    """A PNG or PDF with a checksum inside it, which any later edit will break."""
    mark = b"mrpfit\0" + hashlib.sha256(name.encode() + plot).hexdigest().encode()
    if name.endswith(".png"):
        chunk = b"tEXt" + mark
        seal = struct.pack(">I", len(mark)) + chunk + struct.pack(">I", zlib.crc32(chunk))
    else:
        seal = b"%" + mark.replace(b"\0", b" ") + b"\n"
    place = _seal_end(name, plot)
    return plot[:place] + seal + plot[place:]


def sealed_tex(table: bytes) -> bytes:
    checksum = hashlib.sha256(table).hexdigest()[:16].encode()
    return b"%% Written by mrpfit, which leaves it alone once it is edited (%b).\n%b" % (
        checksum,
        table,
    )


def _seal_end(name: str, plot: bytes) -> int:
    """Before the closing chunk or the last pointer, where further bytes move nothing."""
    return max(len(plot) - 12 if name.endswith(".png") else plot.rfind(b"startxref"), 0)


def _is_plot(path: Path) -> bool:
    plot = _head(path, _MOST_BYTES)
    if not re.search(rb"mrpfit[\0 ][0-9a-f]{64}", plot):
        return _beside_results(path) and _is_unsealed_plot(plot)
    end, length = _seal_end(path.name, plot), len(sealed(path.name, b""))
    return sealed(path.name, plot[: end - length] + plot[end:]) == plot


def _is_unsealed_plot(plot: bytes) -> bool:
    """Release 0.1.0 sealed no plots. Its PNGs have 170 dpi, and its PDFs STIX and no date."""
    if plot.startswith(b"\x89PNG"):
        resolution = b"pHYs" + struct.pack(">II", 6693, 6693)
        whole = plot.endswith(b"IEND\xaeB`\x82")
        return whole and b"Software\0Matplotlib" in plot[:300] and resolution in plot[:300]
    return (
        b"Matplotlib pdf backend" in plot
        and b"STIXGeneral" in plot
        and b"/CreationDate" not in plot
        and plot.find(b"%%EOF") == len(plot) - len(b"%%EOF\n")
    )


def _is_config(path: Path) -> bool:
    """Return whether it has mrpfit's heading, above which the user may have added lines."""
    return any(line.startswith(CONFIG_MARK.encode()) for line in _head(path, 1 << 16).splitlines())


def _is_summary(path: Path) -> bool:
    summary = json.loads(_head(path, _MOST_BYTES))
    provenance = isinstance(summary, dict) and summary.get("provenance")
    return isinstance(provenance, dict) and "mrpfit" in provenance and "format_version" in summary


def _is_getdist(path: Path) -> bool:
    pattern = re.compile(_GETDIST[path.name] % _any_parameter(), re.DOTALL)
    return _beside_results(path) and bool(pattern.fullmatch(_head(path, 1 << 20)))


def _any_parameter() -> bytes:
    """Return the pattern of the name of a parameter of any form, or of any data set."""
    # Imported here because the command starts without numpy.
    from mrpfit.engine.models.forms import MODELS

    of_forms = "|".join(name for form in MODELS.values() for name in form.names)
    others = r"(log_phi_bin|mass_offset|error_growth)_\d+|(mode|richness)_\w+"
    return rf"(({of_forms})(_z\d)?|{others})".encode()


def _is_table(path: Path) -> bool:
    """A table to which someone has added a column or a note is theirs."""
    lines = _head(path, _MOST_BYTES).decode().removesuffix("\n").split("\n")
    even = len({len(row) for row in csv.reader(lines)}) == 1
    own = even and bool(re.fullmatch(_TABLE_HEADERS[path.name], lines[0]))
    # A copy that was made for a paper keeps its header, and has no summary beside it.
    return own and (path.name not in FIT_TABLES or _beside_results(path))


def _beside_results(path: Path) -> bool:
    names = (CONFIG_NAME, SUMMARY_NAME, CHAIN_NAME)
    recorded = path.with_name(RECORD_NAME).is_file()
    return recorded or any(is_own_result(path.with_name(name)) for name in names)


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(min(size, path.stat().st_size))
