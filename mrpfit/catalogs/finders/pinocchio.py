"""Pinocchio's text catalogues, `pinocchio.Z.RUN.catalog.out`, with `.K` after it for chunk K.

The first line gives the redshift, and the fewest particles that a listed halo has. There is a row
for each halo, and all are hosts. Column 2 is the mass: in Msun/h, unless the header says `(Msun)`.
The file does not say how that is defined, so it goes by the name `UNDEFINED_MASS`. Column 12, if
there is one, is the number of particles.

The box, h and Ωm are only in the run's parameter file. Its `BoxSize` is in Mpc/h if it has the
switch `BoxInH100`, and otherwise in Mpc.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mrpfit.catalogs.finders.catalog import UNDEFINED_MASS, Catalog, Chunk
from mrpfit.catalogs.finders.chunk_names import chunk_name
from mrpfit.catalogs.finders.metadata import mass_per_particle, read_parameters
from mrpfit.catalogs.tables.table import first_rows
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.pipes import PipedPath
from mrpfit.units import MassUnit

_FIRST_LINE = re.compile(
    r"# Group catalog for redshift (?P<z>[\d.]+) and minimal mass of (?P<particles>\d+)"
)
_PARTICLES_COLUMN = 12  # its position from 1
# The parameter file is looked for among this many files, and must be smaller than this.
_MOST_FILES = 2000
_MOST_PARAMETER_BYTES = 1 << 16


def recognise(stream: TextStream, head: str) -> Catalog | None:
    """Return the catalogue of one file, or None if its opening, `head`, is not Pinocchio's."""
    first_line = _FIRST_LINE.match(head)
    if not first_line:
        return None
    # Only the first two columns are given names here, and a row may have more.
    table = TextTable.headed(stream, ["ID", "mass"], only_first=True)
    per_h = "(Msun)" not in head
    least_particles = int(first_line["particles"])
    parameter_file = _parameter_file(stream.path)
    parameters = read_parameters(parameter_file) if parameter_file else {}
    return Catalog(
        format="pinocchio",
        tables=(table,),
        masses={UNDEFINED_MASS: "mass"},
        mass_unit=MassUnit(per_h=per_h),
        per_h=per_h,
        box_size=_box_size(parameters, per_h=per_h),
        h=parameters.get("Hubble100"),
        omega_m=parameters.get("Omega0"),
        redshift=float(first_line["z"]),
        particle_mass=_particle_mass(table),
        # Each mass is a whole multiple of the mass of a particle.
        whole_particle_columns=("mass",),
        # A fit starts at the least halo that is listed, unless it is told otherwise.
        usual_particles=least_particles,
        least_particles={"mass": least_particles},
        chunk=_chunk(stream.path, parameters),
        files=(parameter_file,) if parameter_file else (),
    )


def _parameter_file(path: Path) -> Path | None:
    """Return the small file beside a catalogue whose `RunFlag` is in its name, or None."""
    if isinstance(path, PipedPath):
        return None
    for neighbour in sorted(path.parent.iterdir())[:_MOST_FILES]:
        with suppress(OSError):
            if neighbour.is_file() and neighbour.stat().st_size < _MOST_PARAMETER_BYTES:
                run_flag = re.search(r"(?m)^RunFlag\s+(\S+)", decode_narrow(neighbour.read_bytes()))
                if run_flag and f".{run_flag[1]}.catalog" in path.name:
                    return neighbour
    return None


def _box_size(parameters: Mapping[str, float], *, per_h: bool) -> float | None:
    """Return the side of the box in Mpc/h if `per_h`, and else in Mpc; None if it is not known."""
    box_size = parameters.get("BoxSize")
    is_stated_per_h = "BoxInH100" in parameters
    if not box_size or is_stated_per_h == per_h:
        return box_size
    h = parameters.get("Hubble100")
    if not h:
        return h
    return box_size * h if per_h else box_size / h


def _particle_mass(table: TextTable) -> float | None:
    """Return a particle's mass in the masses' unit; None unless the first rows agree on one."""
    if table.layout.width < _PARTICLES_COLUMN:
        return None
    masses, n_particles = first_rows(table, ["mass", str(_PARTICLES_COLUMN)])
    return mass_per_particle(masses, n_particles, mass_unit=1.0)


def _chunk(path: Path, parameters: Mapping[str, float]) -> Chunk | None:
    """Return a `Chunk` with the snapshot's number of files, or None if this is no chunk of one."""
    if chunk_name(path).number is None:
        return None
    return Chunk(n_chunks=round(parameters.get("NumFiles", 0)) or None)
