"""The subhalo catalogues of HBT+ and HBT-HERONS.

The files are HDF5, named `SubSnap_NNN.hdf5`, or `SubSnap_NNN.K.hdf5` for chunk K. `Subhalos` is a
compound dataset, or in a sorted file a group of datasets, with a row for each subhalo. Only bound
masses are given. A host has `Rank` 0, unless it is an *orphan*: a subhalo that is still followed,
though it has at most one bound particle.

Masses are in `MassInMsunh` Msun/h, and lengths in `LengthInMpch` Mpc/h. Such values are datasets of
one number, or lines of the run's `Parameters.log`, which alone has the box. h is nowhere.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog, Chunk, HostMark
from mrpfit.catalogs.finders.chunk_names import chunk_name
from mrpfit.catalogs.finders.metadata import (
    PARTICLE_MASS_ROWS,
    box_keys,
    mass_per_particle,
    read_parameters,
    redshift_at,
)
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.catalogs.tables.table import Block, Piece, first_rows
from mrpfit.units import MassUnit

_FIELDS = {"TrackId", "Mbound", "Nbound", "Rank"}  # by which the format is known
_MASS = "Subhalos/Mbound"
_RANK = "Subhalos/Rank"
_N_BOUND = "Subhalos/Nbound"
_LOG_FOLDERS = 3  # the log is looked for in this many folders, from the file's own upward


@dataclass(frozen=True)
class HbtTable(Hdf5Table):
    """One of HBT's files, in which no orphan passes for a host."""

    def read(self, columns: Sequence[str], piece: Piece) -> Iterator[Block]:
        """Yield the rows in blocks, with the rank −1 for an orphan, even where it ranks first."""
        if _RANK not in columns:
            yield from super().read(columns, piece)
            return
        for block in super().read([*columns, _N_BOUND], piece):
            is_orphan = block.columns[_N_BOUND] <= 1
            block.columns[_RANK][is_orphan] = -1
            yield block


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    """Return the catalogue of one file, or None if it has no `Subhalos` with HBT's fields."""
    subhalos = file.get("Subhalos")
    if not _FIELDS.issubset(_fields_of(subhalos)):
        return None
    log = _log_of(path)
    parameters = read_parameters(log) if log else {}

    table = HbtTable(path)
    n_rows = len(file[_MASS] if isinstance(subhalos, h5py.Group) else subhalos)
    mass_unit = _stated(file, parameters, "Units/MassInMsunh")
    length_unit = _stated(file, parameters, "Units/LengthInMpch")
    masses, n_particles = first_rows(table, [_MASS, _N_BOUND], PARTICLE_MASS_ROWS)
    return Catalog(
        format="hbt",
        tables=(table,) if n_rows else (),
        masses={"bound": _MASS},
        mass_unit=MassUnit(mass_unit) if mass_unit else None,
        **box_keys(parameters.get("BoxSize"), length_unit),
        omega_m=_stated(file, parameters, "Cosmology/OmegaM0"),
        redshift=redshift_at(_stated(file, parameters, "Cosmology/ScaleFactor")),
        particle_mass=mass_per_particle(masses, n_particles, mass_unit),
        whole_particle_columns=(_MASS,),
        hosts=HostMark(_RANK, 0),
        chunk=_chunk(path, file, parameters, n_rows),
        files=(log,) if log else (),
    )


def _fields_of(item: h5py.HLObject | None) -> Sequence[str]:
    """Return the members of a group, the fields of a compound dataset, or else nothing."""
    if isinstance(item, h5py.Group):
        return list(item)
    dtype = getattr(item, "dtype", None)
    return getattr(dtype, "names", None) or ()


def _log_of(path: Path) -> Path | None:
    """Return the nearest `Parameters.log` beside the file or above it, or None."""
    candidates = [folder / "Parameters.log" for folder in path.absolute().parents[:_LOG_FOLDERS]]
    return next(filter(Path.is_file, candidates), None)


def _stated(file: h5py.File, parameters: Mapping[str, float], dataset: str) -> float | None:
    """Return a dataset's one number, or else the log's parameter of that name, or else None."""
    if dataset in file:
        return float(np.ravel(file[dataset])[0])
    _, _, name = dataset.rpartition("/")
    return parameters.get(name)


def _chunk(
    path: Path, file: h5py.File, parameters: Mapping[str, float], n_rows: int
) -> Chunk | None:
    """Return what a file of `n_rows` subhaloes says of all the chunks; None if it is no chunk."""
    n_files = _stated(file, parameters, "NumberOfFiles")
    n_total = _stated(file, parameters, "NumberOfSubhalosInAllFiles")
    if chunk_name(path).number is None and n_total in (None, n_rows):
        return None
    return Chunk(
        n_chunks=round(n_files) if n_files else None,
        rows=n_rows,
        total_rows=None if n_total is None else round(n_total),
    )
