"""From the path that a user gives to a catalogue, recognised by content.

The path may be a file, a pipe, a folder or a glob. A halo finder may write one snapshot as a *set*
of numbered files, its *chunks*, and any one of those stands for the whole set. A *plain* table
is one that says nothing of what its columns mean.

A format's *reader* is a module with a function `recognise`. It returns None for a file that is not
of its format, and otherwise a `Catalog` of what that one file states. `_open_hdf5`, `_open_binary`
and `_open_text` each try their readers in turn, and import only those, so that a run starts sooner.
"""

import glob
from collections.abc import Iterable
from pathlib import Path

import h5py

from mrpfit.catalogs.chunks import merged, whole_set
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.finders.chunk_names import chunk_name
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.catalogs.tables.text import TextTable
from mrpfit.catalogs.tables.text_stream import TextStream
from mrpfit.errors import InputError, listing, nearest
from mrpfit.pipes import PipedPath
from mrpfit.stored.hdf5 import open_hdf5

_HEAD_BYTES = 64

# Release 0.1.0 read these formats as plain tables. A config that gives the mass column, its unit
# and the volume may still have them read in that way.
ONCE_PLAIN = ("eagle", "hbt", "uchuu", "pinocchio")

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_BINARY_PREFIXES = ("halo_info_", "group_tab_")  # of AbacusSummit's and Quijote's files
# The bytes with which each kind of file starts. An npz is a zip.
_NPY_START = b"\x93NUMPY"
_ZIP_START = b"PK\x03\x04"
_PARQUET_START = b"PAR1"
_OTHER_ZIP_SUFFIXES = (".xlsx", ".ods", ".zip")  # these start as an npz does

# A folder is searched this many levels down, but not at a level with more than this many folders.
_DEEPEST_LEVEL = 4
_MOST_FOLDERS = 200


def open_catalog(path: Path, *, plain: bool = False) -> Catalog:
    """Return the catalogue in a file, in the set that it is a chunk of, in a folder, or in a glob.

    With `plain`, a format that is ONCE_PLAIN is read as the plain tables that the path names.
    """
    if isinstance(path, PipedPath):
        return merged([path], [_open_text(TextStream.open(path))])
    files = _files_in_folder(path) if path.is_dir() else _files_matching(path)
    first = _open_file(files[0])
    if plain and first.format in ONCE_PLAIN:
        return _as_plain_tables(files)
    if first.from_finder:
        files, first = _one_set(path, files, first)
    return merged(files, [first, *map(_open_file, files[1:])])


def _as_plain_tables(files: list[Path]) -> Catalog:
    """Return just these files as one catalogue, without what their halo finder says of them."""
    tables = tuple(
        Hdf5Table(file) if h5py.is_hdf5(file) else TextTable.open(TextStream.open(file))
        for file in files
    )
    return Catalog("hdf5" if h5py.is_hdf5(files[0]) else "text", tables, files=tuple(files))


def _one_set(path: Path, files: list[Path], first: Catalog) -> tuple[list[Path], Catalog]:
    """Return all the chunks of the set that `files` belong to, and the catalogue of its first.

    A halo finder's files are one box only if they are the chunks of one set, so any other file is
    refused. `first` is the catalogue of `files[0]`, and `path` is what the user gave.
    """
    members = whole_set(files[0], first.chunk) if first.chunk else files[:1]
    others = sorted(set(files) - set(members))
    # SWIFT's virtual file repeats the chunks beside it, so it is passed over.
    if others and _is_virtual(first):
        return _one_set(path, others, _open_file(others[0]))
    other_is_virtual = len(others) == 1 and _is_virtual(_open_file(others[0]))
    if others and not other_is_virtual:
        raise _several_catalogues(path, [members[0], *others])
    if members[0] == files[0]:
        return members, first
    return members, _open_file(members[0])


def _is_virtual(catalog: Catalog) -> bool:
    """Return whether its file is only a view of all the chunks beside it, as SWIFT writes."""
    return catalog.chunk is not None and catalog.chunk.virtual


def _several_catalogues(path: Path, files: list[Path]) -> InputError:
    """Return the error for a path that names these files, which are not one set."""
    in_one_folder = len({file.parent for file in files}) == 1
    names = listing(file.name if in_one_folder else str(file) for file in files)
    return InputError(
        f"{path} holds more than one catalogue ({names}); "
        "name one, or list separate boxes as separate `catalogs`"
    )


def find_snapshots(pattern: Path) -> dict[Path, Catalog]:
    """Return one file of each snapshot that a glob matches, and its catalogue, by rising redshift.

    The result is empty unless there are several redshifts. Only a finder's files, and those in
    mrpfit's own layout, state theirs.
    """
    if isinstance(pattern, PipedPath) or pattern.exists():
        return {}
    files = []
    for match in _glob(pattern):
        files += _files_in_folder(match) if match.is_dir() else [match]

    snapshots = {}
    for z, (path, *others) in sorted(_by_redshift(files).items()):
        snapshots[path] = open_catalog(path)
        for other in set(others) - set(snapshots[path].files):
            if not _is_virtual(_open_file(other)):
                raise InputError(
                    f"{path} and {other} are both at z = {z:g}; list separate boxes as separate "
                    "`catalogs`, or join the parts of one box into one file"
                )
    return snapshots


def _by_redshift(files: list[Path]) -> dict[float, list[Path]]:
    """Return the files at each redshift, or none unless all state one and they are not all alike.

    Of a set of chunks, only the first is listed.
    """
    if len(files) < 2:
        return {}
    first = _open_file(files[0])
    if not (first.from_finder or first.format == "mrpfit"):
        return {}
    # A number in the name may be a chunk's or a snapshot's, which only the content shows.
    if first.chunk and first.chunk.n_chunks != 1:
        files = sorted(members[0] for members in _by_set(files))

    redshifts = [_open_file(file).redshift for file in files]
    grouped: dict[float, list[Path]] = {}
    for file, z in zip(files, redshifts, strict=True):
        if z is None:
            return {}
        grouped.setdefault(z, []).append(file)
    return grouped if len(grouped) > 1 else {}


def _by_set(files: Iterable[Path]) -> list[list[Path]]:
    """Return the files in groups whose names differ only by a chunk's number."""
    sets: dict[Path, list[Path]] = {}
    for file in files:
        sets.setdefault(chunk_name(file).pattern, []).append(file)
    return list(sets.values())


def _glob(pattern: Path) -> list[Path]:
    """Return the files and folders that a pattern matches, in order."""
    # The folder's own name may hold brackets.
    folder = glob.escape(str(pattern.parent)) if pattern.parent.is_dir() else str(pattern.parent)
    return sorted(map(Path, glob.glob(f"{folder}/{pattern.name}")))


def _files_matching(path: Path) -> list[Path]:
    """Return the file itself, or else the files that it matches as a glob; at least one."""
    if path.is_file():
        return [path]
    if path.exists():
        raise InputError(f"{path} is neither a regular file nor a pipe")
    if matches := [match for match in _glob(path) if match.is_file()]:
        return matches

    beside = [file.name for file in path.parent.glob("*")] if path.parent.is_dir() else []
    if close := nearest(path.name, beside):
        raise InputError(f"{path}: no such file (did you mean {close}?)")
    raise InputError(f"{path}: no such file")


def _files_in_folder(folder: Path) -> list[Path]:
    """Return a folder's catalogues, or if it has none, those of the nearest folders within it."""
    level = [folder]
    for _ in range(_DEEPEST_LEVEL + 1):
        if files := [file for parent in level for file in _catalogs_directly_in(parent)]:
            return files
        level = [child for parent in level for child in _visible_folders_in(parent)]
        if len(level) > _MOST_FOLDERS:
            break
    raise InputError(
        f"{folder} holds no halo finder's catalogue; name a file, or a glob such as "
        f"'{folder}/*.hdf5'"
    )


def _visible_folders_in(folder: Path) -> list[Path]:
    return [child for child in sorted(folder.glob("[!.]*")) if child.is_dir()]


def _catalogs_directly_in(folder: Path) -> list[Path]:
    """Return the files that are catalogues by their content, and not logs or particle lists.

    Only the first file of each set is opened.
    """
    visible = [
        file
        for file in sorted(folder.iterdir())
        if file.is_file() and not file.name.startswith(".")
    ]
    files = []
    for members in _by_set(visible):
        first = members[0]
        try:
            if not _open_file(first).is_plain:
                files += members
        except InputError:
            # A file that is named as a catalogue, and cannot be read, must not be passed over.
            if first.suffix in _HDF5_SUFFIXES or first.name.startswith(_BINARY_PREFIXES):
                raise
    return files


def _open_file(path: Path) -> Catalog:
    """Return the catalogue of one file alone, in whichever format its content shows."""
    try:
        if path.stat().st_size and (path.suffix.lower() in _HDF5_SUFFIXES or h5py.is_hdf5(path)):
            return _open_hdf5(path)
        if catalog := _open_binary(path):
            return catalog
        # FITS may be compressed, as a text may.
        stream = TextStream.open(path)
        if stream.is_fits:
            from mrpfit.catalogs.tables.fits import FitsTable

            return Catalog("fits", (FitsTable.open(path),))
        return _open_text(stream)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error


def _open_hdf5(path: Path) -> Catalog:
    """Return the catalogue of an HDF5 file, which is a plain table if no reader knows it."""
    from mrpfit.catalogs.finders import eagle, gadget, hbt, native, swift, uchuu, velociraptor

    with open_hdf5(path) as file:
        for reader in (native, gadget, swift, velociraptor, eagle, hbt, uchuu):
            if catalog := reader.recognise(path, file):
                return catalog
    return Catalog("hdf5", (Hdf5Table(path),))


def _open_binary(path: Path) -> Catalog | None:
    """Return the catalogue of a binary file other than HDF5 and FITS, or None if it is not one."""
    from mrpfit.catalogs.finders import abacus, quijote
    from mrpfit.catalogs.tables.numpy_files import NpyTable, open_npz
    from mrpfit.catalogs.tables.parquet import ParquetTable

    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for reader in (abacus, quijote):
        if catalog := reader.recognise(path, head):
            return catalog
    if head.startswith(_NPY_START):
        return Catalog("numpy", (NpyTable(path),))
    if head.startswith(_ZIP_START) and path.suffix.lower() not in _OTHER_ZIP_SUFFIXES:
        return Catalog("numpy", (open_npz(path),))
    # A text could start with a name such as PAR10.
    if head.startswith(_PARQUET_START) and not head[4:5].isalnum():
        return Catalog("parquet", (ParquetTable.open(path),))
    return None


def _open_text(stream: TextStream) -> Catalog:
    """Return the catalogue of a text, which is a plain table if no reader knows it."""
    from mrpfit.catalogs import astropy_formats
    from mrpfit.catalogs.finders import ahf, pinocchio, rockstar

    head = stream.head()
    for reader in (rockstar, ahf, pinocchio, astropy_formats):
        if catalog := reader.recognise(stream, head):
            return catalog
    # This comes last, since one of a finder's chunks may be an empty file.
    if not head:
        raise InputError(f"{stream.path} is empty")
    return Catalog("text", (TextTable.open(stream),))
