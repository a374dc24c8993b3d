"""Pinocchio's text catalogues. The box and h are in the run's parameter file."""

import re
from contextlib import suppress
from pathlib import Path

from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.finders.chunk_names import set_name
from mrpfit.catalogs.finders.hdf5_metadata import mass_per_particle, read_parameters
from mrpfit.catalogs.tables.table import first_rows
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.pipes import PipedPath
from mrpfit.units import MassUnit

_MOST_BYTES, _MOST_FILES = 1 << 16, 2000


def recognise(stream: TextStream, head: str) -> Catalog | None:
    found = re.match(r"# Group catalog for redshift ([\d.]+) and minimal mass of (\d+)", head)
    if not found:
        return None
    table, per_h = TextTable.headed(stream, ["ID", "mass"], only_first=True), "(Msun)" not in head
    source = _parameter_file(stream.path)
    parameters = read_parameters(source) if source else {}
    box, h = parameters.get("BoxSize"), parameters.get("Hubble100")
    if box and ("BoxInH100" in parameters) != per_h:
        box = h and (box * h if per_h else box / h)
    counted = table.layout.width >= 12
    return Catalog(
        format="pinocchio",
        tables=(table,),
        masses={"halo": "mass"},
        mass_unit=MassUnit(per_h=per_h),
        per_h=per_h,
        box_size=box,
        h=h,
        omega_m=parameters.get("Omega0"),
        redshift=float(found[1]),
        particle_mass=mass_per_particle(first_rows(table, ["mass", "12"]), 1.0)
        if counted
        else None,
        whole_masses=("mass",),
        usual_particles=int(found[2]),
        least_particles={"mass": int(found[2])},
        chunk=Chunk(n_chunks=round(parameters.get("NumFiles", 0)) or None)
        if set_name(stream.path)[1] is not None
        else None,
        files=(source,) if source else (),
    )


def _parameter_file(path: Path) -> Path | None:
    """The small file beside a catalogue whose RunFlag is in the catalogue's name."""
    if isinstance(path, PipedPath):
        return None
    for other in sorted(path.parent.iterdir())[:_MOST_FILES]:
        with suppress(OSError):
            if other.is_file() and other.stat().st_size < _MOST_BYTES:
                flag = re.search(r"(?m)^RunFlag\s+(\S+)", decode_narrow(other.read_bytes()))
                if flag and f".{flag[1]}.catalog" in path.name:
                    return other
    return None
