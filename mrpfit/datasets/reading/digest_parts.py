"""Add the saved digests of a catalogue's parts, once they are known to make one whole.

A *digest* is what `mrpfit digest` saves of a catalogue. Its *tally* holds the sums over the haloes,
and tallies add. The parts are either the shares K of N that `digest --part K/N` made, or whole
digests of separate *plain* files, which are tables in no halo finder's own format.

`SavedDigest.part` is (K − 1, N). `SavedDigest.about` holds the `settings` and `units` that made a
digest, the `facts` that the catalogue's files state, and as its `source` a hash of the catalogue.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import NamedTuple

from mrpfit.catalogs.finders.catalog import PLAIN_FORMATS, Catalog
from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.stored.digest_file import SavedDigest, read_digest


class MergedDigests(NamedTuple):
    """The first part with the sum of all the parts' tallies, each part's `source`, and warnings."""

    saved: SavedDigest
    sources: tuple[str, ...]
    warnings: list[Notice]


def merge_digests(name: str, catalog: Catalog) -> MergedDigests:
    """Return the sum of a catalogue's digests. Refuse a foreign, repeated or missing part.

    The catalogue's files are the digests, and `name` is what messages call it.
    """
    files = [table.path for table in catalog.tables]
    parts = [read_digest(file) for file in files]
    first = parts[0]
    _, n_shares = first.part
    # Whole digests of plain files are parts of one box, as the files that a glob matches are.
    one_per_file = n_shares == 1 and first.about["facts"]["format"] in PLAIN_FORMATS

    for file, part in zip(files, parts, strict=True):
        if not _are_of_one_catalogue(first, part, one_per_file=one_per_file):
            raise InputError(
                f"{files[0]} and {file} are not parts of one catalogue, made with the same "
                "settings; list separate boxes as separate `catalogs`"
            )

    sources = tuple(part.about["source"] for part in parts)
    warnings = []
    if one_per_file:
        _refuse_repeats(files, sources)
        if len(parts) > 1:
            message = (
                f"{name}: the digests do not say how many there are, so check that {len(parts)} is "
                "all; `digest --part` would record it"
            )
            warnings.append(Notice(Code.PARTS_UNCHECKED, message))
    else:
        shares = [part.part[0] for part in parts]
        _refuse_repeats(files, shares)
        _refuse_missing_shares(name, set(shares), n_shares)

    total = reduce(add, (part.tally for part in parts))
    return MergedDigests(replace(first, tally=total), sources, warnings)


def _are_of_one_catalogue(first: SavedDigest, other: SavedDigest, *, one_per_file: bool) -> bool:
    """Return whether two digests were made alike, and unless `one_per_file`, from one source."""
    compared = ["settings", "units"] if one_per_file else ["settings", "units", "source"]
    made_alike = all(other.about[key] == first.about[key] for key in compared)
    same_n_shares = other.part[1] == first.part[1]
    return made_alike and same_n_shares and _have_same_geometry(first, other)


def _have_same_geometry(first: SavedDigest, other: SavedDigest) -> bool:
    """Return whether two digests of a light cone have the same distances and shells.

    A *shell* is a slice in ln distance, counted from `shell_origin`. For boxes the answer is yes.
    """
    # Only a cone's tally has `joint` sums, which are in cells of both mass and distance.
    if not (first.tally.joint and other.tally.joint):
        return True
    same_distances = digested_omega_m(first.about) == digested_omega_m(other.about)
    return same_distances and first.tally.joint.shell_origin == other.tally.joint.shell_origin


def digested_omega_m(about: Mapping[str, Mapping[str, float | None]]) -> float:
    """Return the Ωm under which a digest's redshifts were turned into distances."""
    return about["facts"]["omega_m"] or OMEGA_M


def _refuse_repeats(files: Sequence[Path], identities: Sequence[str | int]) -> None:
    """Refuse two files that hold the same part, which is known by its source or its share."""
    first_file_of: dict[str | int, Path] = {}
    for file, identity in zip(files, identities, strict=True):
        first_file = first_file_of.setdefault(identity, file)
        if first_file != file:
            raise InputError(f"{file} repeats the part in {first_file}; remove one")


def _refuse_missing_shares(name: str, present: set[int], n_shares: int) -> None:
    """Refuse a set that lacks any of its shares. Those `present` are counted from 0."""
    missing = [str(share + 1) for share in range(n_shares) if share not in present]
    if missing:
        raise InputError(
            f"{name}: of {n_shares} parts, these are missing: {listing(missing)}; name them "
            "all, with a glob or their folder"
        )
