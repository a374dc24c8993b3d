"""AbacusSummit's CompaSO haloes: ASDF files of particle counts, cleaned where that is present.

A box is cut along x into *slabs*. Slab KKK of the simulation SIM, at the snapshot Z, is the file
`SIM/halos/Z/halo_info/halo_info_KKK.asdf`. Only `checksums.crc32`, beside them, tells how many
slabs there are. There is a row for each halo, and all are hosts. The mass is the column `N`, in
particles of `ParticleMassHMsun` Msun/h. The box is in comoving Mpc/h.

*Cleaning* merges spurious haloes into their neighbours. It is stored apart, in a file for each
slab, whose column `N_total` replaces `N` row for row. That is 0 for a halo that was merged away.

One shell of a light cone, `lc_halo_info.asdf`, is a single file, and is cleaned already.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrpfit.catalogs.finders.abacus_asdf import AsdfColumn, read_asdf
from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.finders.metadata import rounded_redshift
from mrpfit.catalogs.tables.arrays import ArrayTable
from mrpfit.catalogs.tables.table import Block, Piece, match_name
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit

_SHELL_COLUMNS = {"N_interp", "redshift_interp"}  # only a light cone's file has these
_SLAB_NAME = re.compile(r"halo_info_\d+\.asdf")
_H_DECIMALS = 9  # enough to lose the rounding error of H0 / 100
# A slab's parents are halo_info, Z, halos and SIM, in that order from 0.
_REDSHIFT_FOLDER = 1
_SIMULATION_FOLDER = 3
_CLEANING_FOLDERS = 3  # `cleaning` is looked for in this many folders, from SIM upward


@dataclass(frozen=True)
class SlabTable:
    """The `Table` of one file, and of any cleaned column beside it."""

    path: Path
    columns: dict[str, AsdfColumn]

    def names(self) -> list[str]:
        return list(self.columns)

    def text_names(self) -> list[str]:
        return []

    def resolve(self, name: str) -> str:
        return match_name(name, self.names(), path=self.path)

    def unit(self, column: str) -> str | None:
        return None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Return one range of all the rows, since a column is unpacked whole."""
        n_rows = self.columns["N"].n_rows
        return [(0, n_rows)] if n_rows else []

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        arrays = {column: self.columns[column].load() for column in columns}
        return ArrayTable(arrays, self.path).read(columns, piece)


def recognise(path: Path, head: bytes) -> Catalog | None:
    """Return the catalogue of one file, whose first bytes are `head`, or None if it is no ASDF."""
    if not head.startswith(b"#ASDF"):
        return None
    header, columns = read_asdf(path)
    if "N" not in columns or "ParticleMassHMsun" not in header:
        raise InputError(
            f"{path} is an ASDF file with no CompaSO haloes; name a `halo_info` folder"
        )
    raw = _raw_catalog(SlabTable(path, columns), header)

    # The header cannot tell a shell of a light cone: it is that of the whole simulation.
    if _SHELL_COLUMNS & columns.keys() or path.name.startswith("lc_halo_info"):
        # Light cones are made from cleaned haloes.
        return replace(raw, masses={"cleaned": "N"}, box_size=None, shell_of_box=raw.box_size)
    return _as_slab(raw, path, columns)


def _raw_catalog(table: SlabTable, header: dict[str, Any]) -> Catalog:
    """Return the catalogue that the header describes: a whole box, with no cleaning."""
    particle_mass = float(header["ParticleMassHMsun"])
    hubble = header.get("H0")  # km/s/Mpc
    return Catalog(
        format="abacus",
        tables=(table,),
        masses={"raw": "N"},
        other_masses={"raw": "N"},  # so that `mass: raw` works even where there are cleaned masses
        mass_unit=MassUnit(particle_mass),
        box_size=header.get("BoxSizeHMpc"),
        h=hubble and round(hubble / 100, _H_DECIMALS),
        omega_m=header.get("Omega_M"),
        redshift=rounded_redshift(header.get("Redshift")),
        particle_mass=particle_mass,
        whole_particle_columns=("N", "N_total"),
        least_particles=dict.fromkeys(("N", "N_total"), header.get("MinL1HaloNP", 0)),
    )


def _as_slab(raw: Catalog, path: Path, columns: dict[str, AsdfColumn]) -> Catalog:
    """Return the catalogue as one slab of a box, with its cleaned masses if they are found."""
    chunk = Chunk(n_chunks=_number_of_slabs(path))
    cleaned_file = _cleaned_file(path)
    if cleaned_file is None:
        uncleaned = Notice(
            Code.UNCLEANED_HALOS,
            "has no cleaned files beside it, so the raw haloes are fitted; set `mass: raw` to "
            "accept that",
        )
        return replace(raw, chunk=chunk, caveats={"mass": uncleaned})

    cleaned = read_asdf(cleaned_file).columns.get("N_total")
    if cleaned is None or cleaned.n_rows != columns["N"].n_rows:
        raise InputError(f"{cleaned_file} does not match {path}, row for row")
    return replace(
        raw,
        tables=(SlabTable(path, columns | {"N_total": cleaned}),),
        masses={"cleaned": "N_total"},
        chunk=chunk,
        files=(cleaned_file,),
    )


def _number_of_slabs(path: Path) -> int | None:
    """Return how many slabs the checksums beside this one list, or None if there is no list."""
    checksums = path.with_name("checksums.crc32")
    if not checksums.is_file():
        return None
    names = set(_SLAB_NAME.findall(decode_narrow(checksums.read_bytes())))
    return len(names) or None


def _cleaned_file(path: Path) -> Path | None:
    """Return the cleaned file of the slab SIM/halos/Z/halo_info/NAME, or None if there is none.

    It is `cleaned_NAME`, in the snapshot's folder of cleaned files or in `cleaned_halo_info`
    within that. If that folder exists and lacks it, the slab is refused.
    """
    folder = _cleaning_folder(path)
    if folder is None:
        return None
    usual = folder / "cleaned_halo_info" / f"cleaned_{path.name}"
    for candidate in (usual, folder / usual.name):
        if candidate.is_file():
            return candidate
    raise InputError(f"{usual} is missing, and every slab needs its cleaned file")


def _cleaning_folder(path: Path) -> Path | None:
    """Return the folder of a snapshot's cleaned files, SIM/cleaning/Z or cleaning/SIM/Z, or None.

    That `cleaning` may be one folder further up, as it is for the small boxes.
    """
    parents = Path(os.path.abspath(path)).parents
    for root in parents[_SIMULATION_FOLDER : _SIMULATION_FOLDER + _CLEANING_FOLDERS]:
        simulation = parents[_SIMULATION_FOLDER].relative_to(root)
        folder = root / "cleaning" / simulation / parents[_REDSHIFT_FOLDER].name
        if folder.is_dir():
            return folder
    return None
