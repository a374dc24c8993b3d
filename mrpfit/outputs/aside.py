"""New folders beside an output, and moving into them what a run must not replace.

A *side folder* of `FOLDER` is named `FOLDER.label`, or `FOLDER/results.label` where nothing can be
put beside it. If that name is taken, it gains `.2`, `.3` and so on. A run claims a name by creating
the folder, which only one run can do.

Earlier results are moved in an order such that a kill at any moment loses no file.

1. A new side folder is made.
2. If their `config.yaml` would not repeat the run from there, a corrected one is written.
3. Their record (see `record.py`) is written there.
4. Each file is linked or copied there, with the summary last.
5. Only then are the files removed from the old folder, with the summary first.

So in both folders, a summary is there only while all its files are.
"""

import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from mrpfit.errors import OutputError
from mrpfit.notices import Code, Notice
from mrpfit.outputs.atomic import write_files
from mrpfit.outputs.config_file import StoredConfig
from mrpfit.outputs.record import Record, checksum
from mrpfit.run_record import warn
from mrpfit.stored.file_names import CONFIG_NAME, RECORD_NAME, SUMMARY_NAME

DEFAULT_LABEL = "earlier"  # of a side folder, if nothing better tells its results apart
_LONGEST_LABEL = 40  # characters
# A config that has to be corrected for the move is also kept as it was, under this name.
_FORMER_CONFIG_NAME = "config.before_move.yaml"


def new_side_folder(folder: Path, label: str) -> Path:
    """Create an empty side folder of `folder`, and return it. Any text will do as a label."""
    safe_label = re.sub(r"[^\w.-]+", "", label)[:_LONGEST_LABEL] or DEFAULT_LABEL
    *stems_beside, stem_inside = _side_folder_stems(folder)
    for stem in stems_beside:
        # The folder above may be closed to this user.
        with suppress(OSError):
            return _create_numbered(stem, safe_label)
    return _create_numbered(stem_inside, safe_label)


def side_folder_records(folder: Path) -> list[Record]:
    """Return the record of each side folder of `folder` that has one."""
    records = []
    for stem in _side_folder_stems(folder):
        with suppress(OSError):
            for neighbour in sorted(stem.parent.iterdir()):
                if not neighbour.name.startswith(f"{stem.name}."):
                    continue
                if record := Record.stored_in(neighbour):
                    records.append(record)
    return records


def set_results_aside(
    earlier: Record, label: str, names: Collection[str], staying: Collection[str]
) -> Path:
    """Move earlier results to a new side folder, and return that folder.

    Parameters
    ----------
    earlier : Record
        The record of the folder that holds them. No other run may be changing that folder, so the
        caller must have its turn there (see `turns.py`).
    label : str
        For the name of the side folder.
    names : collection of str
        The files that the side folder gets.
    staying : collection of str
        Any of `names` that are also in here are copied, and the old folder keeps them.
    """
    folder = earlier.folder
    summary_last = sorted(names, key=lambda name: name == SUMMARY_NAME)
    with _reporting_failed_move(folder):
        target = new_side_folder(folder, label)
        checksums = {name: earlier.checksums.get(name, []) for name in summary_last}
        new_names = {name: name for name in summary_last}

        corrected = _corrected_config(target, earlier) if CONFIG_NAME in names else None
        if corrected:
            write_files(target, {CONFIG_NAME: corrected})
            checksums[CONFIG_NAME] = [checksum(corrected)]
            new_names[CONFIG_NAME] = _FORMER_CONFIG_NAME

        record = Record(target, earlier.job, checksums)
        write_files(target, {RECORD_NAME: record.to_bytes()})

        for name in summary_last:
            if name in staying:
                _copy(folder / name, target / new_names[name])
            else:
                _link_or_copy(folder / name, target / new_names[name])

        for name in reversed(summary_last):
            if name not in staying:
                (folder / name).unlink()
    return target


def set_file_aside(path: Path) -> None:
    """Move a write-protected mock or digest to `NAME.earlier/NAME`, and warn of it."""
    with _reporting_failed_move(path):
        # In a folder of its own, it is not read as one more part of the digests beside it.
        target = _create_numbered(path, DEFAULT_LABEL) / path.name
        path.rename(target)
    warn(Notice(Code.RESULTS_MOVED, f"{path} was write-protected, so it is now {target}"))


def _side_folder_stems(folder: Path) -> list[Path]:
    """Return the paths to which a side folder's label may be added, the preferred one first.

    The last is always inside the folder.
    """
    inside = folder / "results"
    real = folder.resolve()
    # Nothing is put above the working folder, or on another disk.
    if Path.cwd().is_relative_to(real) or os.path.ismount(real):
        return [inside]
    if folder.is_symlink() or folder.name == "..":
        return [real, inside]
    return [folder, inside]


def _create_numbered(stem: Path, label: str) -> Path:
    """Create the first of the folders `stem.label`, `stem.label.2`, … that is free; return it."""
    first = stem.with_name(f"{stem.name}.{label}")
    target = first
    number = 1
    while True:
        with suppress(FileExistsError):
            target.mkdir()
            return target
        number += 1
        target = first.with_name(f"{first.name}.{number}")


def _corrected_config(target: Path, earlier: Record) -> bytes | None:
    """Return a config that repeats the earlier run from `target`, or None if its own will do.

    Its own will not if an input is inside the old folder, or if an input's path passes through a
    symbolic link that now leads to another file than the one that was read.
    """
    config = StoredConfig.in_folder(earlier.folder)
    after_move = config.bytes_for(target, earlier.job.relinked_inputs())
    before_move = config.bytes_for(earlier.folder, {})
    return None if after_move == before_move else after_move


def _link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it where the file system has no hard links."""
    try:
        os.link(source, target)
    except OSError:
        _copy(source, target)


def _copy(source: Path, target: Path) -> None:
    """Copy a file whole or not at all, with its permissions and dates if the system allows."""

    def write_content(stream: IO[bytes]) -> None:
        with source.open("rb") as original:
            shutil.copyfileobj(original, stream)

    write_files(target.parent, {target.name: write_content})
    with suppress(OSError):
        shutil.copystat(source, target)


@contextmanager
def _reporting_failed_move(path: Path) -> Iterator[None]:
    """Turn a failure of the system during the block into an OutputError that names `path`."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"cannot move the earlier results in {path} aside: {error.strerror or error}"
        ) from error
