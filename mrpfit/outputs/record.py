"""A results folder's hidden record: which job wrote there, and a checksum of each of its files.

From the record, a later run tells which files it may replace. One that still has its recorded
checksum is *as written*, and is mrpfit's. One that has been edited or write-protected, or that is a
result brought in from elsewhere, is *the user's*, and has to be kept.

Every write replaces the record first, and the files after it. A run that is killed in between
leaves some old files under the new record. So for each name the record keeps the checksum of the
old file as well as that of the new, and neither is taken for an edit.

A folder may have no record, because release 0.1.0 wrote it or because the record was lost. What can
be told from its other files then serves instead.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mrpfit.outputs.config_file import StoredConfig, path_as_stored, real_path_of
from mrpfit.outputs.job import Job
from mrpfit.stored.file_names import CHAIN_NAME, CONFIG_NAME, RECORD_NAME, SUMMARY_NAME
from mrpfit.stored.formats import StoredFormat, check_version
from mrpfit.stored.ownership import CONFIG_MARK, is_own_result, is_protected
from mrpfit.stored.serialise import to_json

RECORD = StoredFormat("mrpfit-record", 1, "record")
_RELEASES_WITHOUT_RECORDS = ("0.1.0",)


def checksum(content: Path | bytes) -> str:
    """Return the SHA-256, in hexadecimal, of a file or of its bytes."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Record:
    """What mrpfit wrote in a folder.

    Each file's checksum is worked out once and remembered. So a record serves for one turn in the
    folder (see `turns.py`), and is read again for the next.

    Attributes
    ----------
    job : Job
        The last to write there. Its `command` is None if the folder holds no results.
    checksums : mapping
        For each file's name, the checksum of that file and then that of the one which it replaced.
        The list is empty if what mrpfit wrote is not known.
    """

    folder: Path
    job: Job
    checksums: Mapping[str, list[str]]
    _checksums_on_disk: dict[str, str] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(cls, folder: Path) -> "Record":
        """Return the folder's record, or else what can be told from its other files."""
        return cls.stored_in(folder) or _inferred_record(folder)

    @classmethod
    def stored_in(cls, folder: Path) -> "Record | None":
        """Return the folder's record, or None if it has none that this release can read."""
        path = folder / RECORD_NAME
        try:
            stored = json.loads(path.read_bytes())
            check_version(RECORD, stored["format_version"], path)
            job = _stored_job(stored, folder)
            checksums = {name: list(sums) for name, sums in stored["checksums"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        return cls(folder, job, checksums)

    def to_bytes(self) -> bytes:
        """Return the record's file. Its paths are relative, so that the folder can be moved."""
        job = self.job
        inputs = {
            path_as_stored(path, self.folder): path_as_stored(real, self.folder)
            for path, real in job.inputs.items()
        }
        stored = {
            "format": RECORD.name,
            "format_version": RECORD.version,
            "command": job.command,
            "settings": job.settings,
            "data": job.data,
            "inputs": inputs,
            "origin": path_as_stored(job.origin, self.folder) if job.origin else None,
            "checksums": dict(sorted(self.checksums.items())),
        }
        return to_json(stored).encode()

    def results(self) -> list[str]:
        """Return the names of the recorded files that are still there, edited or not.

        A file that has been changed so much that mrpfit does not recognise it is left out.
        """
        return [
            name
            for name in self.checksums
            if self._is_plain_file(name) and is_own_result(self.folder / name)
        ]

    def holds(self, name: str, wanted_checksum: str) -> bool:
        """Return whether the folder has a file of this name with this checksum."""
        if not self._is_plain_file(name):
            return False
        if name not in self._checksums_on_disk:
            self._checksums_on_disk[name] = checksum(self.folder / name)
        return self._checksums_on_disk[name] == wanted_checksum

    def is_as_written(self, name: str) -> bool:
        """Return whether a file is still just as mrpfit wrote it here."""
        return any(self.holds(name, written) for written in self.checksums.get(name, ()))

    def belongs_to_user(self, name: str) -> bool:
        """Return whether the user has write-protected this file, edited it, or brought it here."""
        path = self.folder / name
        if not self._is_plain_file(name) or path.stat().st_size == 0:
            return False
        if is_protected(path):
            return True
        if name in self.checksums:
            return not self.is_as_written(name)
        # A result that is not in the record was copied in from another folder.
        return is_own_result(path)

    def after(self, job: Job, new_checksums: Mapping[str, str]) -> "Record":
        """Return the record that the folder needs for this job to write these files, by name."""
        checksums = {
            name: recorded for name, recorded in self.checksums.items() if self._is_plain_file(name)
        }
        for name, new in new_checksums.items():
            recorded = checksums.get(name, [])
            if new in recorded and self.holds(name, new):
                continue  # The file will not change.
            being_replaced = [old for old in recorded if self.holds(name, old)]
            checksums[name] = [new, *being_replaced]
        return Record(self.folder, job, checksums)

    def _is_plain_file(self, name: str) -> bool:
        """Return whether the name is that of a regular file directly in the folder, and no link."""
        path = self.folder / name
        return path.name == name and path.is_file() and not path.is_symlink()


def _stored_job(stored: Mapping[str, Any], folder: Path) -> Job:
    """Return the job that the JSON of a record in this folder describes."""
    inputs = {folder / name: real_path_of(real, folder) for name, real in stored["inputs"].items()}
    origin = real_path_of(stored["origin"], folder) if stored["origin"] else None
    return Job(stored["command"], stored["settings"], stored["data"], inputs, origin)


def _inferred_record(folder: Path) -> Record:
    """Return a record for a folder that has none.

    Edits to the files of an earlier release cannot be seen, so those are taken as they stand. If
    the record has only been lost, as `cp folder/*` loses it, any file may have been edited.
    """
    config = StoredConfig.in_folder(folder)
    if is_own_result(folder / SUMMARY_NAME):
        summary = json.loads((folder / SUMMARY_NAME).read_bytes())
        command = str(summary.get("command"))
        assume_unedited = summary["provenance"]["mrpfit"] in _RELEASES_WITHOUT_RECORDS
    elif config.command or is_own_result(folder / CHAIN_NAME):
        # With no summary, these are the files of a run that did not finish.
        command = config.command or "sample"
        assume_unedited = True
    else:
        return Record(folder, Job(None), {})

    checksums = {}
    for path in folder.iterdir():
        if is_own_result(path):
            unedited = assume_unedited and not _has_lines_on_top(path)
            checksums[path.name] = [checksum(path)] if unedited else []
    return Record(folder, Job.described_by(command, config), checksums)


def _has_lines_on_top(path: Path) -> bool:
    """Return whether this is a config with lines above its heading: an edit that can be seen."""
    return path.name == CONFIG_NAME and not path.read_bytes().startswith(CONFIG_MARK.encode())
