"""The one pass over a catalogue, which leaves a digest and a count of the rows left out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mrpfit.catalogs.tables.table import Piece, Table
from mrpfit.datasets.reading.resolve import Plan
from mrpfit.datasets.reading.row_filter import Census, Kept, screen, too_heavy
from mrpfit.datasets.reading.row_values import second_values, sub_boxes
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.errors import InputError

# Below these log masses, the heaviest value is surely a logarithm, or surely in another unit.
_SURELY_LOG, _SURELY_SCALED = 1.5, 6.0


_Summed = TypeVar("_Summed", PairDigest, "Tally")


@dataclass(frozen=True)
class Tally:
    """`pairs` digests the masses again, with each of `traits.second_values`.

    `regions` holds the tally of each sub-box, for a jackknife.
    """

    digest: MassDigest
    census: Census
    pairs: dict[str, PairDigest] = field(default_factory=dict)
    regions: dict[int, "Tally"] = field(default_factory=dict)

    @classmethod
    def empty(cls, plan: Plan) -> "Tally":
        return cls(MassDigest(plan.scale), Census())

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.digest + other.digest,
            self.census + other.census,
            _summed(self.pairs, other.pairs),
            _summed(self.regions, other.regions),
        )

    def within(self, cells: Integers) -> "Tally":
        pairs = {name: each.within(cells) for name, each in self.pairs.items()}
        regions = {index: each.within(cells) for index, each in self.regions.items()}
        return Tally(self.digest.within(cells), self.census, pairs, regions)

    def reweighted(self, factors: Callable[[Floats], Floats | float]) -> "Tally":
        """`factors` takes the cells' counts. The regions are left behind."""
        pairs = {
            name: each.reweighted(factors(each.moments[0])) for name, each in self.pairs.items()
        }
        return Tally(self.digest.reweighted(factors(self.digest.counts)), self.census, pairs)


def _summed(first: dict[Any, _Summed], second: dict[Any, _Summed]) -> dict[Any, _Summed]:
    return first | second | {key: first[key] + second[key] for key in first.keys() & second.keys()}


def pieces_of(plan: Plan) -> list[tuple[Table, Piece]]:
    columns = list(plan.columns.values())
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
        shares += [(table, (low, high))] * (low < high and low < 1 << 48)
    return shares


def screened(plan: Plan, pieces: Iterable[tuple[Table, Piece]]) -> Iterator[tuple[Kept, Census]]:
    for table, piece in pieces:
        for block in table.read(list(dict.fromkeys(plan.columns.values())), piece):
            yield screen(plan, block)


def reduce_piece(plan: Plan, table: Table, piece: Piece) -> Tally:
    tally = Tally.empty(plan)
    for kept, census in screened(plan, [(table, piece)]):
        seconds = second_values(plan, kept)
        regions = {
            index: _tally_rows(plan, kept, seconds, rows) for index, rows in sub_boxes(plan, kept)
        }
        tally += replace(
            _tally_rows(plan, kept, seconds, slice(None)), census=census, regions=regions
        )
    return tally


def _tally_rows(
    plan: Plan, kept: Kept, seconds: dict[str, Floats], rows: slice | Integers
) -> Tally:
    masses = kept.values["mass"][rows]
    counts = kept.values["counts"][rows] if "counts" in kept.values else None
    pairs = {
        name: PairDigest.of(masses, each[rows], plan.scale, counts)
        for name, each in seconds.items()
    }
    return Tally(MassDigest.of(masses, plan.scale, counts), Census(), pairs)


def check_masses(plan: Plan, tally: Tally) -> None:
    """Refuse a catalogue with nothing to fit, or whose masses cannot be in the stated unit."""
    census, scale, name = tally.census, plan.scale, plan.name
    if not tally.digest.n_halos and census.ends[0] > census.ends[1]:
        why = (
            f"none of its {census.n_rows:,} rows has a usable mass"
            if census.n_rows
            else "it has no rows"
        )
        raise InputError(f"{name} holds no haloes: {why}")
    heaviest = (
        tally.digest.heaviest if tally.digest.n_halos else float(scale.log_mass(census.ends[1]))
    )
    stored, unit = scale.stored(heaviest), plan.settings.mass_unit
    if not scale.log and heaviest < _SURELY_LOG:
        raise InputError(
            f"{name}: the largest mass is {stored:.4g} {unit}, so these look like log masses; "
            f"set `mass_unit` (--mass-unit) to 'log10 {unit}', or to their true unit"
        )
    if plan.unit_assumed and heaviest < _SURELY_SCALED:
        raise InputError(
            f"{name}: the largest mass is only {stored:.4g} {unit}; set `mass_unit` "
            f"(--mass-unit) to their unit, such as '1e10 {unit}'"
        )
    if tally.digest.n_halos:
        return
    if heaviest > 20:
        raise InputError(f"{name}: {too_heavy(plan, census.ends[1])}")
    if census.rows["below_min_members"]:
        raise InputError(f"{name} has no group with `min_members` members within the mass limits")
    limits = plan.observation
    raise InputError(
        f"{name} has no haloes within the limits ({limits.log_mmin:.6g} <= log M <= "
        f"{limits.log_mmax:.6g}); its masses span {scale.log_mass(census.ends[0]):.4f} to "
        f"{heaviest:.4f}. Change `log_mmin` or `log_mmax`, or check `mass_unit`"
    )
