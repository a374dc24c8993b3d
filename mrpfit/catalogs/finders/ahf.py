"""AHF's `.AHF_halos` files: text in Msun/h, with the box and the mass definition in a log."""

import glob
import re
from pathlib import Path

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.tables.table import first_rows
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.encoding import decode_narrow
from mrpfit.units import MassUnit

_NAME = re.compile(r"(?P<prefix>.+?)(?P<rank>\.\d{4})?\.z(?P<z>\d+\.\d+)\.AHF_halos(\.\w+)?")
# Only the first rank's file has a header, but these columns never move.
_COLUMNS = ["ID", "hostHalo", "numSubStruct", "Mhalo", "npart", "Xc", "Yc", "Zc"]
_HOST, _MASS = "hostHalo", "Mhalo"
_MOST_LOG_BYTES = 1 << 20


def recognise(stream: TextStream, head: str) -> Catalog | None:
    name = _NAME.fullmatch(stream.path.name)
    if not re.match(r"#\s*ID\(1\)", head) and not (name and name["rank"]):
        return None
    table = TextTable.headed(stream, _COLUMNS, only_first=True) if head.strip() else None
    prefix, rank = (name["prefix"], name["rank"] or "") if name else ("", "")
    # Only rank 0 writes a header, so with one, any other number is the snapshot's.
    if (
        head.startswith("#")
        and rank not in ("", ".0000")
        and not stream.path.with_name(stream.path.name.replace(f"{rank}.z", ".0000.z")).exists()
    ):
        prefix, rank = prefix + rank, ""
    logs = _logs(stream.path.with_name(prefix)) if name else ()
    log = ""
    if logs:
        with logs[0].open("rb") as file:
            log = decode_narrow(file.read(_MOST_LOG_BYTES))

    def stated(key: str) -> float | None:
        found = re.search(rf"^{key}\s*[:=]\s*(-?\d[\d.]*(?:e[-+]?\d+)?)", log, re.MULTILINE)
        return float(found[1]) if found else None

    opening = first_rows(table, [_HOST, _MASS, "npart"], 1 << 18) if table else [np.zeros(0)] * 3
    hosts, masses, sizes = opening
    ratios = [mass / size for mass, size in zip(masses, sizes, strict=True) if size > 0]
    alike = ratios and max(ratios) < 1.0001 * min(ratios)
    box, ranks = stated("simu.boxsize"), stated(" *ncpu")
    return Catalog(
        format="ahf",
        tables=(table,) if table and ratios else (),
        masses={_definition(stated("Dvir"), stated("RhoVir")): _MASS},
        mass_unit=MassUnit(),
        box_size=box,
        omega_m=stated("simu.omega0"),
        redshift=float(name["z"]) if name else None,
        particle_mass=float(ratios[0]) if alike else None,
        whole_masses=(_MASS,),
        # With serial IDs, 0 is a real halo and hosts have −1; other builds mark hosts with 0.
        hosts=(_HOST, -1 if -1 in hosts else 0),
        positions=(("Xc", "Yc", "Zc"), 1000 * box) if box else None,
        chunk=Chunk(n_chunks=round(ranks) if ranks else None) if rank else None,
        files=logs,
    )


def _logs(prefix: Path) -> tuple[Path, ...]:
    """The run's log, or its ranks' logs in order."""
    return tuple(
        path
        for path in sorted(prefix.parent.glob(f"{glob.escape(prefix.name)}.*log"))
        if re.fullmatch(r"(\.\d+)?\.log", path.name.removeprefix(prefix.name))
    )


def _definition(overdensity: float | None, reference: float | None) -> str:
    """The mass definition, from the log's settings. The column's name does not give it."""
    if overdensity is None or reference is None:
        return "halo"
    return "vir" if overdensity < 0 else f"m{overdensity:g}{'m' if reference else 'c'}"
