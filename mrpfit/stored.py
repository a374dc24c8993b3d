"""The names and current versions of the files that users keep."""

from dataclasses import dataclass
from pathlib import Path

from mrpfit.errors import InputError


@dataclass(frozen=True)
class StoredFormat:
    name: str
    version: int


CATALOG = StoredFormat("mrpfit-catalog", 1)
CHAIN = StoredFormat("mrpfit-chain", 1)
DEBIASED = StoredFormat("mrpfit-debiased-masses", 1)
DIGEST = StoredFormat("mrpfit-digest", 1)
SUMMARY = StoredFormat("mrpfit-summary", 1)


def check_version(stored: StoredFormat, found: object, path: Path) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has no valid `format_version`")
    if found > stored.version:
        raise InputError(
            f"{path} has format version {found}, and this mrpfit reads up to {stored.version}; "
            "upgrade mrpfit"
        )
