"""Make the one pass over a catalogue's rows, which leaves a tally (docs/methods.md, "The digest").

A *digest* is a catalogue reduced to moments in fine cells of log mass, and perhaps of further
values, its *covariates*: an error proxy, ln Vmax or ln distance. Vmax is the volume within which an
object could have been seen. A *tally* is all the digests and row counts of a pass. A *piece* is a
range of one file that can be read apart from the rest. Each is read in blocks, and the tallies of
all blocks and pieces add.

The `plan` says which columns are read and which rows are kept. An *error proxy* sets an object's
mass error σ, in dex: it is ln(σ + 0.01), or ln of a group's number of members. A row is one halo,
unless a column of `counts` says how many it stands for. Masses stay as the file holds them until
they are digested, when `plan.scale` turns them into log10 of Msun/h or Msun.

Each loop here lets go of its block before it asks for the next, which can then take the same
memory. Otherwise two are held at once, and gaps in the heap can take the memory of one more block.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrpfit.catalogs.tables.table import Block, Piece, Table
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows, filter_rows, step_counts
from mrpfit.datasets.reading.row_values import cone_margins, covariates_of, sub_boxes, unselected
from mrpfit.engine.digest.joint_digest import JointDigest
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.digest.tally import RowCounts, Tally
from mrpfit.engine.numerics.arrays import Floats, Integers

# Short blocks are joined until they hold this many masses, since each digest has a fixed cost.
_ENOUGH_ROWS = 1 << 19
# The covariates that a light cone digests together with the mass, in the digest's order.
_JOINT_COVARIATES = ("distance", "error_proxy")


def pieces_of(plan: ReadingPlan) -> list[tuple[Table, Piece]]:
    """Return every piece of the catalogue with its file, in the order of the rows."""
    columns = plan.read_columns
    return [(table, piece) for table in plan.catalog.tables for piece in table.pieces(columns)]


def filtered_blocks(
    plan: ReadingPlan, pieces: Iterable[tuple[Table, Piece]]
) -> Iterator[tuple[KeptRows, RowCounts]]:
    """Read these pieces, and yield for each block its fitted rows and a count of all its rows."""
    for table, piece in pieces:
        for block in table.read(plan.read_columns, piece):
            kept, row_counts = filter_rows(plan, block)
            if plan.cone and plan.cone.selection:
                kept = _without_unselected(plan, kept, row_counts)
            yield kept, row_counts
            del block, kept


def _without_unselected(plan: ReadingPlan, kept: KeptRows, row_counts: RowCounts) -> KeptRows:
    """Return the rows that a cone's selection allows, and enter the others in `row_counts`."""
    is_unselected = unselected(plan, kept)
    if not is_unselected.any():
        return kept
    n_rows = int(is_unselected.sum())
    counts = kept.values.get("counts")
    n_halos = n_rows if counts is None else round(float(counts @ is_unselected))
    row_counts.rows["not_selected"] = n_rows
    row_counts.halos["not_selected"] = n_halos
    return kept.without(is_unselected)


def tally_piece(plan: ReadingPlan, table: Table, piece: Piece) -> Tally:
    """Read one piece of one file, and return its tally."""
    blocks = filtered_blocks(plan, [(table, piece)])
    # The "host" column only filters rows. Errors may differ in dex with no column of their own: one
    # linear error for all does, and then each halo needs its error proxy.
    needs_only_masses = plan.columns.keys() <= {"mass", "host"} and not plan.settings.errors_differ
    if needs_only_masses:
        blocks = _joined_masses(blocks, table.path)

    tally = Tally.empty(plan.scale)
    for kept, row_counts in blocks:
        tally += _tally_block(plan, kept, row_counts)
        del kept
    return tally


def _joined_masses(
    blocks: Iterator[tuple[KeptRows, RowCounts]], path: Path
) -> Iterator[tuple[KeptRows, RowCounts]]:
    """Yield blocks that hold nothing but masses, with the short ones joined."""
    waiting_masses = []
    waiting_counts = RowCounts()
    for kept, row_counts in blocks:
        waiting_masses.append(kept.values["mass"])
        waiting_counts += row_counts
        del kept
        if sum(map(len, waiting_masses)) >= _ENOUGH_ROWS:
            yield _as_one_block(waiting_masses, path), waiting_counts
            waiting_masses = []
            waiting_counts = RowCounts()
    if waiting_masses:
        yield _as_one_block(waiting_masses, path), waiting_counts


def _as_one_block(masses: list[np.ndarray], path: Path) -> KeptRows:
    """Return arrays of masses end to end, as rows that can be traced to a file but not a line."""
    # A single array needs no copy.
    values = {"mass": masses[0] if len(masses) == 1 else np.concatenate(masses)}
    return KeptRows(values, indices=None, block=Block(values, where=lambda _: str(path)))


def _tally_block(plan: ReadingPlan, kept: KeptRows, row_counts: RowCounts) -> Tally:
    """Return the tally of one block, with that of each sub-box if there is a jackknife.

    If the model is *stepwise*, with a free density in each bin of mass, its `step_counts` are the
    haloes in each bin. A cone's `margins` are the range of its distances, and how far its masses
    lie above the least that is kept at their distance.
    """
    covariates = covariates_of(plan, kept)
    regions = {
        number: _digest_rows(plan, kept, covariates, rows)
        for number, rows in sub_boxes(plan, kept).items()
    }
    return replace(
        _digest_rows(plan, kept, covariates, slice(None)),
        row_counts=row_counts,
        regions=regions,
        step_counts=step_counts(plan, kept),
        margins=cone_margins(plan, kept, covariates["distance"]) if plan.cone else None,
    )


def _digest_rows(
    plan: ReadingPlan, kept: KeptRows, covariates: Mapping[str, Floats], rows: slice | Integers
) -> Tally:
    """Return a tally that holds only the digests of these of the kept rows.

    The masses are digested alone, and with each covariate but "distance". In a light cone they are
    also digested with ln distance and any error proxy together. That digest has steps in ln
    distance, which are counted from the ln distance `shell_origin`.

    Parameters
    ----------
    covariates : mapping of (n_kept,) arrays
        Whichever the catalogue has of "error_proxy", "vmax" for ln Vmax, and "distance" for ln of
        the comoving distance. Lengths are in Mpc/h or Mpc.
    rows : slice or integer array
        The indices, among the kept rows, of those to digest.
    """
    masses = kept.values["mass"][rows]
    counts = kept.values["counts"][rows] if "counts" in kept.values else None
    pairs = {
        name: PairDigest.of(masses, values[rows], plan.scale, counts)
        for name, values in covariates.items()
        if name != "distance"
    }
    joint = None
    if plan.cone:
        together = [covariates[name][rows] for name in _JOINT_COVARIATES if name in covariates]
        joint = JointDigest.of(masses, together, plan.scale, counts, plan.cone.shell_origin)
    return Tally(MassDigest.of(masses, plan.scale, counts), RowCounts(), pairs, joint=joint)
