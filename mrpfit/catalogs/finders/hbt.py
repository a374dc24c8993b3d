"""HBT+ and HBT-HERONS: bound masses with h, and the box in the run's `Parameters.log`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.finders import hdf5_metadata as finder
from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.finders.chunk_names import set_name
from mrpfit.catalogs.finders.hdf5_metadata import read_parameters
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.catalogs.tables.table import Block, Piece, first_rows
from mrpfit.units import MassUnit

_MASS, _RANK, _SIZE = "Subhalos/Mbound", "Subhalos/Rank", "Subhalos/Nbound"


@dataclass(frozen=True)
class HbtTable(Hdf5Table):
    """An orphan is given the rank −1, since it is no host even where it ranks first."""

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        for block in super().read([*columns, _SIZE] if _RANK in columns else columns, piece):
            if _RANK in columns:
                block.columns[_RANK][block.columns[_SIZE] <= 1] = -1
            yield block


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    subhalos = file.get("Subhalos")
    fields = (
        list(subhalos)
        if isinstance(subhalos, h5py.Group)
        else getattr(getattr(subhalos, "dtype", None), "names", None)
    )
    if not {"TrackId", "Mbound", "Nbound", "Rank"} <= set(fields or ()):
        return None
    logs = [
        log
        for folder in path.absolute().parents[:3]
        if (log := folder / "Parameters.log").is_file()
    ][:1]
    parameters = read_parameters(logs[0]) if logs else {}

    def stated(name: str) -> float | None:
        return (
            float(np.ravel(file[name])[0])
            if name in file
            else parameters.get(name.rpartition("/")[2])
        )

    unit, length, a = map(
        stated, ("Units/MassInMsunh", "Units/LengthInMpch", "Cosmology/ScaleFactor")
    )
    files, total, table = (
        stated("NumberOfFiles"),
        stated("NumberOfSubhalosInAllFiles"),
        HbtTable(path),
    )
    rows = len(file[_MASS] if isinstance(subhalos, h5py.Group) else subhalos)
    whole = set_name(path)[1] is None and total in (None, rows)
    return Catalog(
        format="hbt",
        tables=(table,) if rows else (),
        masses={"bound": _MASS},
        mass_unit=MassUnit(unit) if unit else None,
        **finder.box_keys(parameters.get("BoxSize"), length),
        omega_m=stated("Cosmology/OmegaM0"),
        redshift=finder.redshift(1 / a - 1) if a else None,
        particle_mass=finder.mass_per_particle(first_rows(table, [_MASS, _SIZE], 2000), unit),
        whole_masses=(_MASS,),
        hosts=(_RANK, 0),
        chunk=None
        if whole
        else Chunk(
            n_chunks=round(files) if files else None,
            rows=rows,
            total_rows=None if total is None else round(total),
        ),
        files=tuple(logs),
    )
