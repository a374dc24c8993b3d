"""What tells one run from another: its command, its settings and its inputs."""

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

# Inputs that are larger than this in all are known by their sizes and dates, and are not read.
_MOST_BYTES_HASHED = 1 << 23


@dataclass(frozen=True)
class Job:
    """One run, as a results folder remembers it. Equal jobs give the same results.

    Attributes
    ----------
    settings, data : str or None
        Checksums of the config and of the input files, where they are known.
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
        """Return the job that is about to read these files."""
        settings = config_bytes(command, config.model_dump(), folder, None)
        origin = config.origin
        named_after_file = config.output_is_default and not isinstance(origin, PipedPath)
        return cls(
            command,
            settings=hashlib.sha256(settings).hexdigest(),
            data=_pipe_stamp(config) or _stamp(files, _chosen_rows(config)),
            inputs={path: path.resolve() for path in (*_named_files(config), *files)},
            origin=origin.resolve() if origin and named_after_file else None,
        )

    @classmethod
    def described_by(cls, command: str | None, config: StoredConfig) -> "Job":
        """Return as much of a job as its `config.yaml` tells."""
        if config.settings is None:
            return cls(command)
        job = cls(command, data=_pipe_stamp(config.settings), origin=config.origin)
        return job.naming(config.settings)

    def naming(self, config: CommandConfig) -> "Job":
        """Return this job with just the inputs that its resolved config names."""
        inputs = {path: self.inputs.get(path) or path.resolve() for path in _named_files(config)}
        return replace(self, inputs=inputs)

    def relinked_inputs(self) -> dict[Path, Path]:
        """Return the inputs that a link now leads away from, each with the file that was read."""
        return {path: real for path, real in self.inputs.items() if path.resolve() != real}

    def inputs_not_in(self, other: "Job") -> list[Path]:
        """Return those of this job's inputs, with its config file, that the other does not read."""
        theirs = set(other.inputs.values())
        ours = sorted(set(self.inputs.values()) - theirs)
        missing = [old for old in ours if not any(_has_moved(old, new) for new in theirs)]
        if self.origin and other.origin and self.origin != other.origin:
            missing.append(self.origin)
        return missing

    def names_inputs_of(self, other: "Job") -> bool:
        """Return whether both jobs read the same files, whatever those held at the time."""
        as_many = len(set(self.inputs.values())) == len(set(other.inputs.values()))
        return as_many and not self.inputs_not_in(other)

    def label_beside(self, other: "Job") -> str | None:
        """Return the name of a file or folder that tells this job's input from the other's."""
        missing = self.inputs_not_in(other)
        if not missing:
            return None
        path = missing[0]
        their_names = {real.name for real in (*other.inputs.values(), other.origin) if real}
        return path.parent.name if path.name in their_names else path.stem


def _named_files(config: CommandConfig) -> list[Path]:
    return [path for path in input_paths(config) if not isinstance(path, PipedPath)]


def _pipe_stamp(config: CommandConfig) -> str | None:
    """Return a stamp like no other if the run reads a pipe, whose content cannot be known ahead."""
    if any(isinstance(path, PipedPath) for path in input_paths(config)):
        return secrets.token_hex(16)
    return None


def _chosen_rows(config: CommandConfig) -> list[str]:
    """Return each data set's `where` as text, since other rows of one file are other data."""
    datasets = getattr(config, "datasets", ())
    return [repr(sorted(dataset.where.items())) for dataset in datasets if dataset.where]


def _stamp(files: Sequence[Path], chosen_rows: Sequence[str]) -> str:
    """Return a checksum that changes with the content of these files, or the rows taken of them."""
    statuses = {path.resolve(): path.stat() for path in files if path.is_file()}
    small = sum(status.st_size for status in statuses.values()) <= _MOST_BYTES_HASHED
    marks = list(chosen_rows)
    for path, status in statuses.items():
        if small and os.access(path, os.R_OK):
            marks.append(hashlib.sha256(path.read_bytes()).hexdigest())
        else:
            marks.append(f"{status.st_size} {status.st_mtime_ns}")
    return hashlib.sha256("\n".join(sorted(marks)).encode()).hexdigest()


def _has_moved(old: Path, new: Path) -> bool:
    """Return whether `old` is an absolute path that went stale as the working folder was moved."""
    typed = Path(os.path.relpath(new)).parts
    return old.parts[-len(typed) :] == typed and not old.parent.exists()
