"""What tells one run from another: its command, its settings and its inputs.

A results folder's record keeps the `Job` that last wrote there. A new run compares itself with that
job, to decide whether the results there are its own to replace.
"""

import hashlib
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mrpfit.config.common import CommandConfig
from mrpfit.config.paths import input_paths
from mrpfit.outputs.config_file import StoredConfig, config_bytes
from mrpfit.pipes import PipedPath

# Inputs that are larger than this in all (8 MB) are known by their sizes and dates, and not read.
_MOST_BYTES_HASHED = 1 << 23
_RANDOM_STAMP_BYTES = 16  # enough that no two runs draw the same stamp


@dataclass(frozen=True)
class Job:
    """One run, as a results folder remembers it.

    Two jobs are equal if their `command`, `settings` and `data` are. They give the same results.

    Attributes
    ----------
    command : str or None
        None stands for no job at all, in a folder that holds no results.
    settings : str or None
        A checksum of the config, if that is known.
    data : str or None
        A stamp that changes with the content of the inputs, if that is known.
    inputs : mapping
        Each path in the config, and the real path to which it led when the run began.
    origin : Path or None
        The user's own config file, if the folder was named after it.
    """

    command: str | None
    settings: str | None = None
    data: str | None = None
    inputs: Mapping[Path, Path] = field(default_factory=dict, compare=False)
    origin: Path | None = field(default=None, compare=False)

    @classmethod
    def of(cls, command: str, config: CommandConfig, files: Sequence[Path], folder: Path) -> "Job":
        """Return the job that is about to read these files, and to write to this folder."""
        config_text = config_bytes(command, config.model_dump(), folder, origin=None)
        origin = config.origin
        folder_named_after_it = config.output_is_default and not isinstance(origin, PipedPath)
        return cls(
            command,
            settings=hashlib.sha256(config_text).hexdigest(),
            data=_pipe_stamp(config) or _content_stamp(files, _row_choices(config)),
            inputs={path: path.resolve() for path in (*_named_files(config), *files)},
            origin=origin.resolve() if origin and folder_named_after_it else None,
        )

    @classmethod
    def described_by(cls, command: str | None, config: StoredConfig) -> "Job":
        """Return as much of a job as its `config.yaml` tells, for a folder with no record."""
        if config.settings is None:
            return cls(command)
        job = cls(command, data=_pipe_stamp(config.settings), origin=config.origin)
        return job.with_inputs_of(config.settings)

    def with_inputs_of(self, config: CommandConfig) -> "Job":
        """Return this job with only the inputs that `config` names, which is its completed one."""
        inputs = {path: self.inputs.get(path) or path.resolve() for path in _named_files(config)}
        return replace(self, inputs=inputs)

    @property
    def real_inputs(self) -> set[Path]:
        """The real paths of the inputs."""
        return set(self.inputs.values())

    def relinked_inputs(self) -> dict[Path, Path]:
        """Return the input paths that now lead to another file, each with the file that was read.

        That happens if a symbolic link has been changed since the run began.
        """
        return {path: real for path, real in self.inputs.items() if path.resolve() != real}

    def inputs_not_in(self, other: "Job") -> list[Path]:
        """Return those of this job's inputs, with its config file, that the other does not read."""
        others_inputs = other.real_inputs
        missing = []
        for path in sorted(self.real_inputs - others_inputs):
            if not any(_has_moved(path, new) for new in others_inputs):
                missing.append(path)
        if self.origin and other.origin and self.origin != other.origin:
            missing.append(self.origin)
        return missing

    def reads_same_files_as(self, other: "Job") -> bool:
        """Return whether both jobs read the same files, whatever those held at the time."""
        as_many = len(self.real_inputs) == len(other.real_inputs)
        return as_many and not self.inputs_not_in(other)

    def label_beside(self, other: "Job") -> str | None:
        """Return a word that tells this job's input from the other's; None if no input does.

        It is the stem of a file that only this job reads. If the other has a file of that name
        too, it is the file's folder, as `z0` tells `z0/halos.csv` from `z1/halos.csv`.
        """
        missing = self.inputs_not_in(other)
        if not missing:
            return None
        path = missing[0]
        others_names = {real.name for real in other.real_inputs}
        if other.origin:
            others_names.add(other.origin.name)
        return path.parent.name if path.name in others_names else path.stem


def _named_files(config: CommandConfig) -> list[Path]:
    """Return the inputs that the config names, but for pipes."""
    return [path for path in input_paths(config) if not isinstance(path, PipedPath)]


def _pipe_stamp(config: CommandConfig) -> str | None:
    """Return a stamp like no other if the run reads a pipe, whose content cannot be known ahead."""
    if any(isinstance(path, PipedPath) for path in input_paths(config)):
        return secrets.token_hex(_RANDOM_STAMP_BYTES)
    return None


def _row_choices(config: CommandConfig) -> list[str]:
    """Return each data set's `where` as text, since other rows of one file are other data."""
    datasets = getattr(config, "datasets", ())
    return [repr(sorted(dataset.where.items())) for dataset in datasets if dataset.where]


def _content_stamp(files: Sequence[Path], row_choices: Sequence[str]) -> str:
    """Return a checksum that changes with the content of these files, or the rows taken of them."""
    statuses = {path.resolve(): path.stat() for path in files if path.is_file()}
    total_bytes = sum(status.st_size for status in statuses.values())
    marks = list(row_choices)
    for path, status in statuses.items():
        if total_bytes <= _MOST_BYTES_HASHED and os.access(path, os.R_OK):
            marks.append(hashlib.sha256(path.read_bytes()).hexdigest())
        else:
            marks.append(f"{status.st_size} {status.st_mtime_ns}")
    return hashlib.sha256("\n".join(sorted(marks)).encode()).hexdigest()


def _has_moved(old: Path, new: Path) -> bool:
    """Return whether `old` is where the file `new` was, before the working folder was moved.

    It is taken to be if its folder is gone, and it ends in the path of `new` from the working one.
    """
    relative_parts = Path(os.path.relpath(new)).parts
    ends_alike = old.parts[-len(relative_parts) :] == relative_parts
    return ends_alike and not old.parent.exists()
