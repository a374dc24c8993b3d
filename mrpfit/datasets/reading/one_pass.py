"""The one pass over a catalogue, which leaves a digest and a count of the rows left out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mrpfit.catalogs.tables.table import UNREAD_CAUSES, Piece, Table
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows, filter_rows, step_counts, too_heavy
from mrpfit.datasets.reading.row_values import cone_margins, covariates_of, sub_boxes, unselected
from mrpfit.datasets.tables.where import nothing_kept
from mrpfit.engine.digest.joint_digest import JointDigest
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.digest.tally import RowCounts, Tally
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.errors import InputError

# Below these log masses, the heaviest value is surely a logarithm, or surely in another unit.
_SURELY_LOG, _SURELY_SCALED = 1.5, 6.0
_ENOUGH_ROWS = 1 << 19
_LEAST_LOG, _LOG_SPREAD = 4.0, 3.0


def pieces_of(plan: ReadingPlan) -> list[tuple[Table, Piece]]:
    columns = plan.read_columns
    return [(table, piece) for table in plan.catalog.tables for piece in table.pieces(columns)]


def share_of(
    pieces: Sequence[tuple[Table, Piece]], part: int, parts: int
) -> list[tuple[Table, Piece]]:
    """One of `parts` shares, from 0. Pieces are cut up if there are too few to deal out evenly."""
    if len(pieces) >= 4 * parts:
        return list(pieces[part::parts])
    shares = []
    for index, (table, (start, stop)) in enumerate(pieces):
        # A compressed file has no known end, so its first cut holds all; the parts take turns.
        cut = (part - index) % parts
        low, high = (start + (stop - start) * each // parts for each in (cut, cut + 1))
        if low < min(high, 1 << 48):
            shares.append((table, (low, high)))
    return shares


def filtered_blocks(
    plan: ReadingPlan, pieces: Iterable[tuple[Table, Piece]]
) -> Iterator[tuple[KeptRows, RowCounts]]:
    for table, piece in pieces:
        for block in table.read(plan.read_columns, piece):
            kept, counted = filter_rows(plan, block)
            if plan.cone and plan.cone.selection and (unseen := unselected(plan, kept)).any():
                counted.rows["not_selected"] = int(unseen.sum())
                counted.halos["not_selected"] = round(
                    kept.values.get("counts", unseen * 1.0) @ unseen
                )
                kept = kept.without(unseen)
            yield kept, counted


def tally_piece(plan: ReadingPlan, table: Table, piece: Piece) -> Tally:
    tally = Tally.empty(plan.scale)
    for kept, row_counts in _joined(plan, filtered_blocks(plan, [(table, piece)])):
        covariates = covariates_of(plan, kept)
        regions = {
            index: _tally_rows(plan, kept, covariates, rows)
            for index, rows in sub_boxes(plan, kept)
        }
        whole = _tally_rows(plan, kept, covariates, slice(None))
        tally += replace(
            whole,
            row_counts=row_counts,
            regions=regions,
            step_counts=step_counts(plan, kept),
            margins=cone_margins(plan, kept, covariates["distance"]) if plan.cone else None,
        )
    return tally


def _joined(
    plan: ReadingPlan, blocks: Iterator[tuple[KeptRows, RowCounts]]
) -> Iterator[tuple[KeptRows, RowCounts]]:
    """Short blocks of bare masses, joined because each digest has a fixed cost."""
    if plan.columns.keys() - {"mass", "host"} or plan.settings.errors_differ:
        yield from blocks
        return
    masses, counted = [], RowCounts()
    for kept, row_counts in blocks:
        masses.append(kept.values["mass"])
        counted += row_counts
        if sum(map(len, masses)) >= _ENOUGH_ROWS:
            whole = masses[0] if len(masses) == 1 else np.concatenate(masses)
            yield replace(kept, values={"mass": whole}), counted
            masses, counted = [], RowCounts()
    if masses:
        yield replace(kept, values={"mass": np.concatenate(masses)}), counted


def _tally_rows(
    plan: ReadingPlan, kept: KeptRows, covariates: dict[str, Floats], rows: slice | Integers
) -> Tally:
    masses = kept.values["mass"][rows]
    counts = kept.values["counts"][rows] if "counts" in kept.values else None
    pairs = {
        name: PairDigest.of(masses, each[rows], plan.scale, counts)
        for name, each in covariates.items()
        if name != "distance"
    }
    joint = None
    if plan.cone:
        others = [
            covariates[name][rows] for name in ("distance", "error_proxy") if name in covariates
        ]
        joint = JointDigest.of(masses, others, plan.scale, counts, plan.cone.shell_origin)
    return Tally(MassDigest.of(masses, plan.scale, counts), RowCounts(), pairs, joint=joint)


def _mostly_light(tally: Tally) -> bool:
    """Whether a catalogue that spans many decades has most of its haloes far below any real one."""
    digest = tally.digest
    light = digest.counts[digest.means < _LEAST_LOG + 1].sum()
    return digest.heaviest - digest.lightest > 6 and light > digest.n_halos / 2


def check_masses(plan: ReadingPlan, tally: Tally) -> None:
    """Refuse a catalogue with nothing to fit, or whose masses cannot be in the stated unit."""
    row_counts, scale, name = tally.row_counts, plan.scale, plan.name
    if (
        row_counts.n_rows
        and row_counts.rows["where"]
        and sum(row_counts.rows[each] for each in ("where", *UNREAD_CAUSES)) == row_counts.n_rows
    ):
        raise nothing_kept(name, row_counts.present)
    if not tally.digest.n_halos and (
        row_counts.rows["outside_range"] or row_counts.rows["bad_distance"]
    ):
        raise InputError(
            f"{name} has no object within its range of distance or redshift; check that column, "
            "and that distances are in the working unit"
        )
    if not tally.digest.n_halos and row_counts.ends[0] > row_counts.ends[1]:
        why = (
            f"none of its {row_counts.n_rows:,} rows has a usable mass"
            if row_counts.n_rows
            else "it has no rows"
        )
        raise InputError(f"{name} holds no haloes: {why}")
    heaviest = (
        tally.digest.heaviest if tally.digest.n_halos else float(scale.log_mass(row_counts.ends[1]))
    )
    stored, unit = scale.stored(heaviest), plan.settings.mass_unit
    least = min(scale.stored(tally.digest.lightest), row_counts.ends[0])
    # Log masses lie close together, and none is near zero.
    like_logs = least > _LEAST_LOG and stored < 10**_SURELY_LOG and stored < _LOG_SPREAD * least
    scaled = (
        f"{'1e14' if stored < 300 else '1e10'} {'Msun/h' if str(unit).endswith('/h') else 'Msun'}"
    )
    if not scale.log and heaviest < _SURELY_LOG and like_logs:
        raise InputError(
            f"{name}: the largest mass is {stored:.4g} {unit}, so these look like log masses; "
            f"set `mass_unit` (--mass-unit) to 'log10 {unit}', or to their true unit"
        )
    if not scale.log and heaviest < (_SURELY_SCALED if plan.unit_assumed else _SURELY_LOG):
        raise InputError(
            f"{name}: the largest mass is only {stored:.4g} {unit}; set `mass_unit` "
            f"(--mass-unit) to their unit, such as '{scaled}'"
        )
    if scale.log and least + scale.shift < _LEAST_LOG and _mostly_light(tally):
        raise InputError(
            f"{name}: its values run from {least:.3g} to {stored:.3g}, which log masses do not; "
            "set "
            f"`mass_unit` (--mass-unit) to their linear unit, such as '{scaled}'"
        )
    if tally.digest.n_halos:
        return
    if heaviest > 20:
        raise InputError(f"{name}: {too_heavy(plan, row_counts.ends[1])}")
    if row_counts.rows["below_min_members"]:
        raise InputError(f"{name} has no group with `min_members` members within the mass limits")
    limits = plan.observation
    raise InputError(
        f"{name} has no haloes within the limits ({limits.log_mmin:.6g} <= log M <= "
        f"{limits.log_mmax:.6g}); its masses span {scale.log_mass(row_counts.ends[0]):.4f} to "
        f"{heaviest:.4f}. Change `log_mmin` or `log_mmax`, or check `mass_unit`"
    )
