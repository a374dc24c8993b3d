"""A saved digest: the tally of a catalogue or of a part of one, and the settings that made it.

A digest is a catalogue reduced to moments in fine cells (docs/methods.md, "The digest"). A tally is
all the digests and row counts of one pass over the catalogue. Each digest is an HDF5 group with two
datasets: `cells`, the integer labels of its C occupied cells, and `moments`, with a column for each
cell. The moments are sums over the cell's objects, of their offsets xᵢ from its lower corner along
each axis: Σ1, then each Σxᵢ, then Σxᵢxⱼ for each i ≤ j. Log mass is the first axis. An offset is in
its axis's own unit, such as dex, and not in cell widths. The *working units* are Msun/h and
comoving Mpc/h, or Msun and Mpc under `units: physical`.

In the digest of mass alone, the cell with label k starts where the catalogue's own value is k/1024
if that is a logarithm, and otherwise where it is 2^⌊k/256⌋ (1 + (k mod 256)/256). With y for the
other value of a pair, r for the distance and t for the error proxy, the other digests' labels are

    pairs    4096 ⌊k/8⌋ + ⌊32 y⌋ + 2048
    joint    4096² ⌊k/32⌋ + 4096 (⌊8 (ln r − shell_origin)⌋ + 2048) + ⌊8 t⌋ + 2048

The file's attributes, besides `format` and `format_version`, are:

    part             [i, n] for part i of n, counted from 0
    census           JSON: `n_rows` read; the `rows` left out, and the `halos` that those stand
                     for, by cause; and the pass's `warnings` and `warning_codes`. Its keys `ends`
                     and `present` are always null, and are not read
    shift, log       how the catalogue's values became log10 M in the working units: `shift` is
                     added to them if `log` is true, and otherwise to their log10
    shell_origin     in a light cone, the ln distance from which the cells of `joint` are counted

Its groups and datasets are:

    about            JSON: `SavedDigest.about`, with its warnings as in `census`
    unfitted_ends    the least and greatest finite, positive mass, as the catalogue's column holds
                     it; +inf and −inf if there is none. The rows are read in blocks, and only the
                     blocks that kept no row count here. Messages about the mass limits quote them
    mass             the digest of log mass, with (3, C) moments. Its `ends` are the least and
                     greatest log mass
    pairs/<name>     a digest of log mass and one other value, or *covariate*, with (6, C) moments.
                     `vmax` has ln of the volume in which an object could have been seen. `trait`
                     has the *error proxy*, which sets an object's mass error of σ dex: it is
                     ln(σ + 0.01), or ln of a group's number of members
    joint            in a light cone, the digest of log mass, ln distance and the error proxy, with
                     (10, C) moments. The proxy is zero if the objects have none
    margins          in a light cone: the `ends` of the ln distances; the `distance_step` to which
                     the catalogue's distances or redshifts were rounded, in that column's unit, or
                     0 if they were not; `log_mmin`, the lower limit on log mass under which it was
                     read, or −inf; and, if they were counted, the `heights`. A height is an
                     object's log mass less the higher of that `log_mmin` and the cone's limit at
                     its distance. They are counted in 1600 even bins from −2 to 2 dex, of which the
                     outer two also hold all that lie beyond
    regions/<n>      `mass` and `pairs` again, for sub-box n of a jackknife

Any other dataset is one of `SavedDigest.tables`. Version 1 has no `shell_origin`, and versions 1
and 2 have no `margins`. A tally's `step_counts`, in the bins of a stepwise model, are not stored.
"""

import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from mrpfit.engine.digest.joint_digest import JointDigest
from mrpfit.engine.digest.margins import Margins
from mrpfit.engine.digest.mass_digest import MassDigest, MassScale
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.digest.tally import RowCounts, Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice, warning_entries
from mrpfit.stored.columns import write_columns
from mrpfit.stored.covariate_names import covariate_stored_as, stored_name_of
from mrpfit.stored.formats import DIGEST, check_version
from mrpfit.stored.hdf5 import attribute, open_hdf5
from mrpfit.stored.serialise import plain


@dataclass(frozen=True)
class SavedDigest:
    """All that a digest's file holds.

    Attributes
    ----------
    tally : Tally
    about : dict
        What is alike in all the parts of a catalogue: its `settings`, the working `units`, the
        `facts` of its origin, whether the mass had its `unit_assumed`, the `warnings` as `Notice`s,
        and its `source`. That is a hash of the row filter, and of each file's length and opening
        masses. The facts are the fields of a `CatalogInfo`, such as the halo finder, the mass
        definition, the redshift and h.
    part : (int, int)
        The index of this part, from 0, and the number of parts.
    tables : dict of ndarray
        The arrays of any tabulated selection or cosmic variance, by the name of their dataset, to
        which the settings refer. `read_digest` leaves them in the file.
    """

    tally: Tally
    about: dict[str, Any]
    part: tuple[int, int]
    tables: dict[str, Floats] = field(default_factory=dict)


def write_digest(stream: IO[bytes], saved: SavedDigest) -> None:
    """Write the file to a binary stream."""
    tally = saved.tally
    about = saved.about | warning_entries(saved.about["warnings"])
    datasets = saved.tables | _tally_datasets(tally, prefix="")
    datasets["about"] = np.array(json.dumps(plain(about)), dtype=h5py.string_dtype())
    datasets["unfitted_ends"] = np.array(tally.row_counts.ends)
    attributes = {
        "part": saved.part,
        "census": _census_json(tally.row_counts),
        "shift": tally.digest.scale.shift,
        "log": tally.digest.scale.log,
        "shell_origin": tally.joint.shell_origin if tally.joint else None,
    }
    write_columns(stream, DIGEST, blocks=[], attributes=attributes, units={}, extras=datasets)


def _census_json(row_counts: RowCounts) -> str:
    """Return the attribute `census`."""
    warnings = warning_entries(row_counts.warnings)
    census = {
        "n_rows": row_counts.n_rows,
        "rows": row_counts.rows,
        "halos": row_counts.halos,
        "ends": None,
        "warnings": warnings["warnings"],
        "present": None,
        "warning_codes": warnings["warning_codes"],
    }
    return json.dumps(census)


def _tally_datasets(tally: Tally, prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays of a tally by their paths. `prefix` is empty, or is a region's group."""
    digests: dict[str, MassDigest | PairDigest | JointDigest] = {}
    for covariate, pair_digest in tally.pairs.items():
        digests[f"pairs/{stored_name_of(covariate)}"] = pair_digest
    if tally.joint:
        digests["joint"] = tally.joint
    digests["mass"] = tally.digest

    datasets = {f"{prefix}mass/ends": np.array([tally.digest.lightest, tally.digest.heaviest])}
    for group, digest in digests.items():
        datasets[f"{prefix}{group}/cells"] = digest.cells
        datasets[f"{prefix}{group}/moments"] = digest.moments
    if tally.margins:
        datasets |= _margin_datasets(tally.margins)
    for index, region in tally.regions.items():
        datasets |= _tally_datasets(region, prefix=f"regions/{index}/")
    return datasets


def _margin_datasets(margins: Margins) -> dict[str, np.ndarray]:
    """Return the arrays of the group `margins`, by their paths."""
    datasets = {
        "margins/ends": np.array([margins.nearest, margins.furthest]),
        "margins/log_mmin": np.array([margins.log_mmin]),
        "margins/distance_step": np.array([margins.distance_step]),
    }
    if margins.height_counts is not None:
        datasets["margins/heights"] = margins.height_counts
    return datasets


def read_digest(path: Path) -> SavedDigest:
    """Return the digest in a file of any version up to the present one, or refuse it."""
    with open_hdf5(path) as file:
        check_version(DIGEST, attribute(file, "/", "format_version"), path)
        try:
            row_counts = _read_row_counts(file)
            scale = MassScale(float(file.attrs["shift"]), bool(file.attrs["log"]))
            part_index, n_parts = file.attrs["part"].tolist()
            about = json.loads(file["about"][()])
            about["warnings"] = _stored_warnings(about)
            tally = _read_tally(file, scale, row_counts)
            return SavedDigest(tally, about, (part_index, n_parts))
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} is a damaged digest ({error}); make it again") from None


def _read_row_counts(file: h5py.File) -> RowCounts:
    """Return the counts of the rows that were read and left out."""
    census = json.loads(file.attrs["census"])
    return RowCounts(
        n_rows=census["n_rows"],
        rows=Counter(census["rows"]),
        halos=Counter(census["halos"]),
        ends=tuple(file["unfitted_ends"][:].tolist()),
        warnings=_stored_warnings(census),
    )


def _stored_warnings(entries: dict[str, Any]) -> tuple[Notice, ...]:
    """Return the warnings in `census` or `about`. Release 0.1.0 kept their text alone."""
    messages = entries["warnings"]
    code_names = entries.get("warning_codes") or [""] * len(messages)
    # A later release may have stored a code that this one lacks.
    known_codes = {code.value: code for code in Code}
    return tuple(
        Notice(known_codes.get(name, Code.UNCODED), message)
        for name, message in zip(code_names, messages, strict=True)
    )


def _read_tally(group: h5py.Group, scale: MassScale, row_counts: RowCounts) -> Tally:
    """Return the tally in the file's root, or in the group of one region."""
    mass = group["mass"]
    pairs = {}
    for name, pair in group.get("pairs", {}).items():
        covariate = covariate_stored_as(name)
        pairs[covariate] = PairDigest(scale, pair["cells"][:], pair["moments"][:])
    digest = MassDigest(scale, mass["cells"][:], mass["moments"][:], *mass["ends"][:].tolist())
    regions = {
        int(name): _read_tally(region, scale, RowCounts())
        for name, region in group.get("regions", {}).items()
    }
    joint = None
    if "joint" in group:
        # Version 1 counted the cells in ln distance from a distance of 1 in the working unit.
        shell_origin = float(group.attrs.get("shell_origin", 0.0))
        joint = JointDigest(scale, group["joint/cells"][:], group["joint/moments"][:], shell_origin)
    margins = _read_margins(group["margins"]) if "margins" in group else None
    return Tally(digest, row_counts, pairs, regions, joint, margins=margins)


def _read_margins(group: h5py.Group) -> Margins:
    """Return how closely a light cone's objects approach its bounds."""
    nearest, furthest = group["ends"][:].tolist()
    heights = group["heights"][:] if "heights" in group else None
    log_mmin = float(group["log_mmin"][0])
    distance_step = float(group["distance_step"][0])
    return Margins(nearest, furthest, heights, log_mmin, distance_step)
