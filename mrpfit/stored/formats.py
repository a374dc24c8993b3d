"""The names and current versions of the formats of the files that users keep.

An HDF5 file states its format in the root attributes `format` and `format_version`. A summary
states only its `format_version`. Each release reads every version up to its own.
"""

from dataclasses import dataclass
from pathlib import Path

from mrpfit.errors import InputError


@dataclass(frozen=True)
class StoredFormat:
    """One kind of file.

    Attributes
    ----------
    name : str
        The value of the file's `format` attribute.
    version : int
        The version that this release writes. Versions count from 1.
    title : str
        What messages call such a file.
    """

    name: str
    version: int
    title: str


CATALOG = StoredFormat("mrpfit-catalog", 1, "mock")
CHAIN = StoredFormat("mrpfit-chain", 1, "chain")
DEBIASED = StoredFormat("mrpfit-debiased-masses", 1, "table of de-biased masses")
DIGEST = StoredFormat("mrpfit-digest", 3, "digest")
SUMMARY = StoredFormat("mrpfit-summary", 1, "summary")


def check_version(stored: StoredFormat, version: object, path: Path) -> None:
    """Refuse the file at `path` unless this release can read the `version` that it states."""
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no valid `format_version`")
    if version > stored.version:
        raise InputError(
            f"{path} has format version {version}, and this mrpfit reads up to {stored.version}; "
            "upgrade mrpfit"
        )
