"""A catalogue that is split over files: finding them all, and proving that the set is whole.

A halo finder may write one snapshot as a *set* of files, its *chunks*, which are numbered from 0.
Many finders sort their haloes by size first, so a lost chunk is a lost range of mass. Any doubt
about a set is therefore refused, or warned of.

A *part* is the `Catalog` that one file holds, whether that is a chunk or a file that the user
listed.
"""

import filecmp
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog, Chunk
from mrpfit.catalogs.finders.chunk_names import chunk_name
from mrpfit.catalogs.tables.table import first_rows
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice

_MOST_CHUNKS = 10**6  # that are looked for, whatever number a header states
_SAME_PARTICLE_MASS = 1e-3  # the fraction to which the parts' particle masses must agree
_WHOLE_BOX_TOLERANCE = 1e-4  # on the sum of the chunks' fractions of the volume

# Two files are suspected of being copies if this many opening rows agree. In a file of text it is
# the rows within this many bytes.
_COMPARED_ROWS = 4096
# Whole-particle masses can agree by chance, unless they are varied. So among this many rows there
# must be this many different values: the first if one column is compared, and the second, in
# all the columns together, if several are.
_VARIED_ROWS = 100
_FEWEST_VALUES_IN_ONE_COLUMN = 12
_FEWEST_VALUES_IN_SEVERAL = 3
# Files that agree in every byte are copies too, if they have this many rows.
_FEWEST_ROWS_OF_A_COPY = 12


def whole_set(path: Path, chunk: Chunk) -> list[Path]:
    """Return all the files of the set that `path` belongs to, in order, or refuse a broken set.

    `chunk` is what that file says of its set. If it gives no number of chunks, the highest number
    among the files' names is taken for the last.
    """
    pattern, number = chunk_name(path)
    if chunk.n_chunks == 1 or (number is None and chunk.n_chunks is None):
        return [path]
    if number is None:
        raise InputError(
            f"{path} is one of {chunk.n_chunks} chunks, but its name has no chunk number; one "
            "chunk can be a slice in mass, so all are needed"
        )

    files = _files_by_number(path)
    highest = max(files)
    n_chunks = chunk.n_chunks or highest + 1
    if highest >= n_chunks:
        raise InputError(f"{files[highest]} does not belong to {pattern}, a set of {n_chunks}")
    missing = [str(index) for index in range(min(n_chunks, _MOST_CHUNKS)) if index not in files]
    if missing:
        raise InputError(
            f"{pattern}: of {n_chunks} chunks, these are missing: {listing(missing)}; one chunk "
            "can be a slice in mass, so all are needed"
        )
    return [files[index] for index in range(n_chunks)]


def _files_by_number(path: Path) -> dict[int, Path]:
    """Return the files whose names differ from this chunk's only in their number."""
    # mpi-rockstar may deal its files out to numbered folders.
    is_dealt_out = ".list-" in path.name and path.parent.name.isdecimal()
    neighbours = path.parent.parent.glob("[0-9]*/*") if is_dealt_out else path.parent.iterdir()

    wanted = chunk_name(path).pattern.name
    files: dict[int, Path] = {}
    for neighbour in sorted(neighbours):
        pattern, number = chunk_name(neighbour)
        if pattern.name != wanted or number is None:
            continue
        if number in files:
            raise InputError(f"{files[number]} and {neighbour} are both chunk {number}; remove one")
        files[number] = neighbour
    return files


def merged(files: Sequence[Path], parts: Sequence[Catalog]) -> Catalog:
    """Return one catalogue from its parts, which must agree, add up and not repeat.

    `parts` holds the catalogue of each of the `files`, in order. There may be just one.
    """
    informative = _most_informative(parts)
    first = informative[0]
    if len(parts) > 1 and first.format == "mrpfit" and first.mock:
        raise InputError(
            f"{files[0]} and {files[1]} are each a whole box; list them as separate `catalogs`"
        )
    for file, part in zip(files, parts, strict=True):
        if not _is_same_catalogue(part, first):
            raise InputError(
                f"{files[parts.index(first)]} and {file} are not parts of one catalogue; "
                "list separate boxes as separate `catalogs`"
            )

    warnings = first.warnings
    if first.chunk:
        warnings += _check_set(files, [part.chunk or Chunk() for part in parts])
    # A part may have read other files besides its own, such as a finder's log.
    side_files = [file for part in parts for file in part.files]
    catalog = replace(
        first,
        tables=tuple(table for part in parts for table in part.tables),
        particle_mass=_common_particle_mass(informative),
        chunk=None,
        files=tuple(dict.fromkeys([*files, *side_files])),
        warnings=warnings,
    )
    if catalog.positions:
        refuse_copies(catalog, catalog.positions.columns)
    return catalog


def _most_informative(parts: Sequence[Catalog]) -> list[Catalog]:
    """Return the parts that have rows and name their masses; or else those with rows; or all."""
    with_rows = [part for part in parts if part.tables]
    with_masses = [part for part in with_rows if part.masses]
    return with_masses or with_rows or list(parts)


def _is_same_catalogue(part: Catalog, first: Catalog) -> bool:
    """Return whether a part describes the same box as the first, with the same columns."""
    if _description(part) != _description(first):
        return False
    # A chunk with no haloes may lack their columns. One of Subfind's may hold subhaloes alone.
    if not part.tables or (part.chunk and part.chunk.rows == 0):
        return True
    return part.masses == first.masses and part.hosts == first.hosts


def _description(part: Catalog) -> tuple[object, ...]:
    """Return all that the parts of one catalogue must state alike, even if they are empty."""
    return (
        part.format,
        part.mass_unit,
        part.box_size,
        part.volume,
        part.h,
        part.redshift,
        part.log_mmin,
        part.log_mmax,
        part.mock,
        part.observing,
    )


def _common_particle_mass(parts: Sequence[Catalog]) -> float | None:
    """Return the first part's particle mass if every part states the same one, and else None."""
    first = parts[0].particle_mass
    for part in parts:
        if not (first and part.particle_mass):
            return None
        if not math.isclose(part.particle_mass, first, rel_tol=_SAME_PARTICLE_MASS):
            return None
    return first


def _check_set(files: Sequence[Path], chunks: Sequence[Chunk]) -> tuple[Notice, ...]:
    """Refuse chunks that are misnumbered or do not add up.

    Return a warning if their headers give no way to tell whether the set is whole.
    """
    set_name = files[0]
    if len(files) > 1:
        set_name = chunk_name(files[0]).pattern
        _check_numbering(files, chunks)

    if chunks[0].total_rows is not None:
        _check_rows_add_up(set_name, chunks, chunks[0].total_rows)
    elif all(chunk.volume_fraction is not None for chunk in chunks):
        _check_box_is_covered(set_name, chunks)
    elif chunks[0].n_chunks is None:
        message = (
            f"{set_name} does not say how many chunks there are; check that {len(files)} is all"
        )
        return (Notice(Code.PARTS_UNCHECKED, message),)
    return ()


def _check_numbering(files: Sequence[Path], chunks: Sequence[Chunk]) -> None:
    """Refuse a file whose header gives it another number than its name does."""
    for number, (file, chunk) in enumerate(zip(files, chunks, strict=True)):
        if chunk.index not in (None, number):
            raise InputError(f"{file} holds chunk {chunk.index}, so chunk {number} is missing")


def _check_rows_add_up(set_name: Path, chunks: Sequence[Chunk], total: int) -> None:
    """Refuse chunks that do not all state this total of haloes, or do not hold it between them."""
    n_rows = sum(chunk.rows or 0 for chunk in chunks)
    if n_rows != total or any(chunk.total_rows != total for chunk in chunks):
        raise InputError(
            f"{set_name}: the chunks hold {n_rows:,} haloes, and the header says {total:,}; "
            "a chunk is repeated, or is of another snapshot"
        )


def _check_box_is_covered(set_name: Path, chunks: Sequence[Chunk]) -> None:
    """Refuse chunks whose volumes do not add up to that of the box."""
    covered = sum(chunk.volume_fraction or 0 for chunk in chunks)
    if abs(covered - 1) > _WHOLE_BOX_TOLERANCE:
        raise InputError(
            f"{set_name}: the chunks cover {covered:.1%} of the box; one is missing or repeated"
        )


def refuse_copies(catalog: Catalog, columns: Sequence[str]) -> None:
    """Refuse two files of one catalogue that hold the same rows, as these columns show."""
    if len(catalog.tables) < 2:
        return
    paths_by_opening: dict[bytes, list[Path]] = {}
    for table in catalog.tables:
        opening = first_rows(table, columns, _COMPARED_ROWS)
        key = b"".join(column.tobytes() for column in opening)
        earlier_paths = paths_by_opening.setdefault(key, [])
        for earlier in earlier_paths:
            if _is_copy(table.path, earlier, opening):
                raise InputError(
                    f"{table.path} repeats the haloes of {earlier}; remove or replace it"
                )
        earlier_paths.append(table.path)


def _is_copy(path: Path, other: Path, opening: list[np.ndarray]) -> bool:
    """Return whether two files, whose columns start with the same `opening`, are surely copies."""
    n_rows = len(opening[0])
    if n_rows >= _FEWEST_ROWS_OF_A_COPY and filecmp.cmp(other, path, shallow=False):
        return True
    return _is_too_varied_for_chance(opening) or (n_rows > 0 and other.samefile(path))


def _is_too_varied_for_chance(opening: list[np.ndarray]) -> bool:
    """Return whether these columns hold so many values that two files cannot agree by chance."""
    distinct = {value for column in opening for value in column[:_VARIED_ROWS].tolist()}
    fewest = _FEWEST_VALUES_IN_ONE_COLUMN if len(opening) == 1 else _FEWEST_VALUES_IN_SEVERAL
    return len(distinct) >= fewest
