"""Read a catalogue into a digest that can be saved, and later fitted in its place.

A saved digest holds the tally of the pass (the masses reduced to moments in fine cells, and the
counts of rows), with the settings that made it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict

from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.datasets.observation.selections import recorded_selection
from mrpfit.datasets.observation.systematics import recorded_variance
from mrpfit.datasets.reading.mass_checks import check_masses
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.tables.where import Condition
from mrpfit.stored.digest_file import SavedDigest
from mrpfit.units import Units

# So many opening rows of each file enter the catalogue's hash. In a text file, it counts bytes.
_HASHED_ROWS = 4096


def make_digest(
    plan: ReadingPlan, units: Units, readers: int | Readers | None, part: tuple[int, int]
) -> SavedDigest:
    """Read one share of a catalogue, and return its tally with the settings that made it.

    `part` is which share to read, counted from 0, and of how many. `readers` is what reads it: a
    number means so many processes, and None leaves that number to be chosen.
    """
    source = source_hash(plan.catalog.tables, plan.columns["mass"], plan.where)
    tally = tally_catalog(plan, readers, part)
    # A share may hold no haloes. So may a table that is no halo finder's, as one part of a box.
    _, n_parts = part
    if n_parts == 1 and (tally.digest.n_halos or plan.catalog.from_finder):
        check_masses(plan, tally)

    settings = plan.settings.model_dump(exclude={"path"}, exclude_none=True)
    selection = recorded_selection(plan.settings, units)
    variance = recorded_variance(plan.variance)
    about = {
        "settings": settings | selection.keys | variance.keys,
        "units": units.describe(),
        "facts": asdict(plan.info),
        "unit_assumed": plan.unit_assumed,
        "warnings": plan.warnings,
        "source": source,
    }
    return SavedDigest(tally, about, part, selection.datasets | variance.datasets)


def source_hash(tables: Sequence[Table], column: str, where: Sequence[Condition] = ()) -> str:
    """Return a hash that tells one catalogue from another, wherever its files have been moved.

    It is the SHA-256 of the `where`, and of each file's length and opening masses in `column`.
    """
    conditions = "".join(sorted(map(repr, where)))
    checksum = hashlib.sha256(conditions.encode())
    for table in tables:
        # The last (start, stop) range of rows or bytes stands for the file's length.
        last_piece = table.pieces([column])[-1:]
        checksum.update(repr(last_piece).encode())
        (opening_masses,) = first_rows(table, [column], _HASHED_ROWS)
        checksum.update(opening_masses.astype("<f8").tobytes())
    return checksum.hexdigest()
