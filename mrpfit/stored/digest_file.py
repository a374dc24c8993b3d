"""A saved digest: the tally of a catalogue or a part of one, and the settings that made it."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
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
from mrpfit.stored.formats import DIGEST, check_version
from mrpfit.stored.hdf5 import attribute, open_hdf5
from mrpfit.stored.serialise import plain

# The file format has its own name for the digest of masses with their errors or richness.
_NAME_IN_FILE = {"error_proxy": "trait"}
_NAME_IN_TALLY = {"trait": "error_proxy"}


@dataclass(frozen=True)
class SavedDigest:
    """`about` is alike in all parts: the `settings`, `units`, `facts`, `warnings` and `source`."""

    tally: Tally
    about: dict[str, Any]
    part: tuple[int, int]
    tables: dict[str, Floats] = field(default_factory=dict)


def write_digest(stream: IO[bytes], saved: SavedDigest) -> None:
    datasets = saved.tables | _datasets(saved.tally, "")
    census = vars(saved.tally.row_counts) | {"ends": None, "present": None}
    census |= warning_entries(saved.tally.row_counts.warnings)
    about = saved.about | warning_entries(saved.about["warnings"])
    datasets["about"] = np.array(json.dumps(plain(about)), dtype=h5py.string_dtype())
    datasets["unfitted_ends"] = np.array(saved.tally.row_counts.ends)
    attributes = {
        "part": saved.part,
        "census": json.dumps(census),
        **asdict(saved.tally.digest.scale),
        "shell_origin": saved.tally.joint.shell_origin if saved.tally.joint else None,
    }
    write_columns(stream, DIGEST, [], attributes=attributes, units={}, extras=datasets)


def read_digest(path: Path) -> SavedDigest:
    with open_hdf5(path) as file:
        check_version(DIGEST, attribute(file, "/", "format_version"), path)
        try:
            counted = json.loads(file.attrs["census"])
            census = RowCounts(
                counted["n_rows"],
                Counter(counted["rows"]),
                Counter(counted["halos"]),
                tuple(file["unfitted_ends"][:].tolist()),
                _stored_warnings(counted),
            )
            scale = MassScale(float(file.attrs["shift"]), bool(file.attrs["log"]))
            part, parts = file.attrs["part"].tolist()
            about = json.loads(file["about"][()])
            about["warnings"] = _stored_warnings(about)
            return SavedDigest(_tally(file, scale, census), about, (part, parts))
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} is a damaged digest ({error}); make it again") from None


def _stored_warnings(entries: dict[str, Any]) -> tuple[Notice, ...]:
    """Return the warnings that a digest keeps. Release 0.1.0 kept their text alone."""
    messages = entries["warnings"]
    names = entries.get("warning_codes") or [""] * len(messages)
    # A later release may have stored a code that this one lacks.
    known = {code.value: code for code in Code}
    return tuple(
        Notice(known.get(name, Code.UNCODED), message)
        for name, message in zip(names, messages, strict=True)
    )


def _datasets(tally: Tally, prefix: str) -> dict[str, np.ndarray]:
    digest = tally.digest
    datasets: dict[str, np.ndarray] = {
        f"{prefix}mass/ends": np.array([digest.lightest, digest.heaviest])
    }
    parts: dict[str, MassDigest | PairDigest | JointDigest] = {
        f"pairs/{_NAME_IN_FILE.get(key, key)}": pairs for key, pairs in tally.pairs.items()
    }
    if tally.joint:
        parts["joint"] = tally.joint
    for name, each in (parts | {"mass": digest}).items():
        datasets |= {f"{prefix}{name}/cells": each.cells, f"{prefix}{name}/moments": each.moments}
    if margins := tally.margins:
        datasets["margins/ends"] = np.array([margins.nearest, margins.furthest])
        datasets["margins/log_mmin"] = np.array([margins.log_mmin])
        datasets["margins/distance_step"] = np.array([margins.distance_step])
        if margins.heights is not None:
            datasets["margins/heights"] = margins.heights
    for index, region in tally.regions.items():
        datasets |= _datasets(region, f"regions/{index}/")
    return datasets


def _tally(group: h5py.Group, scale: MassScale, census: RowCounts) -> Tally:
    mass = group["mass"]
    pairs = {
        _NAME_IN_TALLY.get(name, name): PairDigest(scale, each["cells"][:], each["moments"][:])
        for name, each in group.get("pairs", {}).items()
    }
    digest = MassDigest(scale, mass["cells"][:], mass["moments"][:], *mass["ends"][:].tolist())
    regions = {
        int(name): _tally(each, scale, RowCounts())
        for name, each in group.get("regions", {}).items()
    }
    joint = None
    if "joint" in group:
        # Version 1 counted a cone's shells from a distance of 1 in the working unit.
        shell_origin = float(group.attrs.get("shell_origin", 0.0))
        joint = JointDigest(scale, group["joint/cells"][:], group["joint/moments"][:], shell_origin)
    # Versions 1 and 2 kept no margins.
    margins = _margins(group["margins"]) if "margins" in group else None
    return Tally(digest, census, pairs, regions, joint, margins=margins)


def _margins(group: h5py.Group) -> Margins:
    nearest, furthest = group["ends"][:].tolist()
    heights = group["heights"][:] if "heights" in group else None
    log_mmin = float(group["log_mmin"][0])
    return Margins(nearest, furthest, heights, log_mmin, float(group["distance_step"][0]))
