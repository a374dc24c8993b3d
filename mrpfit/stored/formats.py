"""The names and current versions of the files that users keep."""

from dataclasses import dataclass
from pathlib import Path

from mrpfit.errors import InputError


@dataclass(frozen=True)
class StoredFormat:
    name: str
    version: int
    title: str


CATALOG = StoredFormat("mrpfit-catalog", 1, "mock")
CHAIN = StoredFormat("mrpfit-chain", 1, "chain")
DEBIASED = StoredFormat("mrpfit-debiased-masses", 1, "table of de-biased masses")
DIGEST = StoredFormat("mrpfit-digest", 3, "digest")
SUMMARY = StoredFormat("mrpfit-summary", 1, "summary")


def check_version(stored: StoredFormat, found: object, path: Path) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has no valid `format_version`")
    if found > stored.version:
        raise InputError(
            f"{path} has format version {found}, and this mrpfit reads up to {stored.version}; "
            "upgrade mrpfit"
        )
