"""AHF's `.AHF_halos` files: text, with masses in Msun/h and positions in comoving kpc/h.

A file is named `PREFIX.zZ.ZZZ.AHF_halos`, which is the only record of its redshift. An MPI run
writes one for each *rank*, or process, as `PREFIX.RRRR.zZ.ZZZ.AHF_halos`. Only rank 0 writes the
header, and a file with no haloes may be empty.

There is a row for each halo and each subhalo, with one mass. Its definition, the box (in Mpc/h) and
Ωm are only in the run's log, `PREFIX.log`. h is nowhere.
"""

import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.finders.catalog import UNDEFINED_MASS, Catalog, Chunk, HostMark, Positions
from mrpfit.catalogs.finders.metadata import KPC_PER_MPC, MOST_LOG_BYTES
from mrpfit.catalogs.tables.table import first_rows
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.units import MassUnit

_FILE_NAME = re.compile(r"(?P<prefix>.+?)(?P<rank>\.\d{4})?\.z(?P<z>\d+\.\d+)\.AHF_halos(\.\w+)?")
_HEADER_START = re.compile(r"#\s*ID\(1\)")
# The first columns of every row, which never move. Only rank 0's header names those that follow.
_FIRST_COLUMNS = ["ID", "hostHalo", "numSubStruct", "Mhalo", "npart", "Xc", "Yc", "Zc"]
_HOST = "hostHalo"
_MASS = "Mhalo"

_SAMPLED_BYTES = 1 << 18  # the opening rows, which show the hosts' mark and the particle mass
_SAME_PARTICLE_MASS = 1.0001  # the greatest mass per particle must be below this times the least


class _Run(NamedTuple):
    """What a file's name says of its run. The redshift is None if the name is not AHF's."""

    logs: tuple[Path, ...]
    is_one_rank: bool
    redshift: float | None


def recognise(stream: TextStream, head: str) -> Catalog | None:
    """Return the catalogue of one file, or None if it has neither AHF's header nor a rank's name.

    `head` is the file's opening lines.
    """
    name = _FILE_NAME.fullmatch(stream.path.name)
    if not (_HEADER_START.match(head) or (name and name["rank"])):
        return None
    table = TextTable.headed(stream, _FIRST_COLUMNS, only_first=True) if head.strip() else None
    run = _run_of(stream.path, name, has_header=head.startswith("#"))
    log = _read_log(run.logs[0]) if run.logs else ""

    host_ids, masses_per_particle = _opening_rows(table)
    box_size = _stated_in_log(log, "simu.boxsize")
    n_ranks = _stated_in_log(log, " *ncpu")
    has_halos = bool(masses_per_particle)
    positions = None
    if box_size:
        positions = Positions(("Xc", "Yc", "Zc"), box_side=KPC_PER_MPC * box_size)
    return Catalog(
        format="ahf",
        tables=(table,) if table and has_halos else (),
        masses={_mass_definition(log): _MASS},
        mass_unit=MassUnit(factor=1.0, per_h=True),
        box_size=box_size,
        omega_m=_stated_in_log(log, "simu.omega0"),
        redshift=run.redshift,
        particle_mass=_common_value(masses_per_particle),
        whole_particle_columns=(_MASS,),  # Each mass is a whole number of particles.
        # With serial IDs, 0 is a real halo and hosts have −1; other builds mark hosts with 0.
        hosts=HostMark(_HOST, -1 if -1 in host_ids else 0),
        positions=positions,
        chunk=_chunk(n_ranks) if run.is_one_rank else None,
        files=run.logs,
    )


def _run_of(path: Path, name: re.Match[str] | None, *, has_header: bool) -> _Run:
    """Return what the file's name says. `name` is its match of `_FILE_NAME`, if it has one."""
    if name is None:
        return _Run(logs=(), is_one_rank=False, redshift=None)
    prefix = name["prefix"]
    number = name["rank"]
    is_one_rank = number is not None

    # Only rank 0 writes a header. So with one, any other number is the snapshot's, and is part of
    # the prefix, unless rank 0's file is there too.
    if has_header and number not in (None, ".0000"):
        rank_0 = path.with_name(path.name.replace(f"{number}.z", ".0000.z"))
        if not rank_0.exists():
            prefix += number
            is_one_rank = False
    return _Run(_logs(path.with_name(prefix)), is_one_rank, float(name["z"]))


def _logs(prefix: Path) -> tuple[Path, ...]:
    """Return the run's log, `PREFIX.log`, or its ranks' logs, `PREFIX.N.log`, in order."""
    candidates = sorted(prefix.parent.glob(f"{glob.escape(prefix.name)}.*log"))
    return tuple(
        path
        for path in candidates
        if re.fullmatch(r"(\.\d+)?\.log", path.name.removeprefix(prefix.name))
    )


def _read_log(path: Path) -> str:
    with path.open("rb") as file:
        return decode_narrow(file.read(MOST_LOG_BYTES))


def _stated_in_log(log: str, key_pattern: str) -> float | None:
    """Return the number in the log's line `key: value` or `key = value`, or None if it has none."""
    match = re.search(rf"^{key_pattern}\s*[:=]\s*(-?\d[\d.]*(?:e[-+]?\d+)?)", log, re.MULTILINE)
    return float(match[1]) if match else None


def _mass_definition(log: str) -> str:
    """Return the mass definition, such as "m200c", or just "halo" if the log does not give it.

    The column's name does not give it. `Dvir` is the overdensity, or is negative for the virial
    one. `RhoVir` is 0 if that is relative to the critical density, and 1 for the mean.
    """
    overdensity = _stated_in_log(log, "Dvir")
    is_of_mean = _stated_in_log(log, "RhoVir")
    if overdensity is None or is_of_mean is None:
        return UNDEFINED_MASS
    if overdensity < 0:
        return "vir"
    return f"m{overdensity:g}m" if is_of_mean else f"m{overdensity:g}c"


def _opening_rows(table: TextTable | None) -> tuple[np.ndarray, list[float]]:
    """Return the first haloes' `hostHalo`; and the mass per particle of each, in Msun/h."""
    if table is None:
        return np.zeros(0), []
    host_ids, masses, n_particles = first_rows(table, [_HOST, _MASS, "npart"], _SAMPLED_BYTES)
    has_particles = n_particles > 0
    return host_ids, (masses[has_particles] / n_particles[has_particles]).tolist()


def _common_value(masses_per_particle: list[float]) -> float | None:
    """Return the first of these masses if all are the same, and None if they differ or are none."""
    if not masses_per_particle:
        return None
    are_alike = max(masses_per_particle) < _SAME_PARTICLE_MASS * min(masses_per_particle)
    return masses_per_particle[0] if are_alike else None


def _chunk(n_ranks: float | None) -> Chunk:
    """Return the mark of one file in a set, which has a file for each rank that the log states."""
    return Chunk(n_chunks=round(n_ranks) if n_ranks else None)
