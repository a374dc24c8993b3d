"""All that the pass over a catalogue leaves: its digests, and a count of its rows."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mrpfit.engine.digest.joint_digest import JointDigest
from mrpfit.engine.digest.margins import Margins
from mrpfit.engine.digest.mass_digest import MassDigest, MassScale
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.notices import Notice


@dataclass
class RowCounts:
    """The rows read and left out.

    Of blocks that kept none, `ends` spans the stored masses, and `present` holds some values of the
    columns that `where` tests.
    """

    n_rows: int = 0
    rows: Counter[str] = field(default_factory=Counter)
    halos: Counter[str] = field(default_factory=Counter)
    ends: tuple[float, float] = (math.inf, -math.inf)
    warnings: tuple[Notice, ...] = ()
    present: frozenset[tuple[str, float | str]] = frozenset()

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.n_rows + other.n_rows,
            self.rows + other.rows,
            self.halos + other.halos,
            (min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
            self.present if len(self.present) > 500 else self.present | other.present,
        )


_Summed = TypeVar("_Summed", PairDigest, "Tally")


@dataclass(frozen=True)
class Tally:
    """The digests of a catalogue, or of a part of one. Tallies add.

    `pairs` digests the masses again, each with a second value such as its error. `regions` holds
    the tally of each sub-box, for a jackknife. `joint` and `margins` are those of a light cone, and
    `step_counts` the haloes in each bin of a stepwise model.
    """

    digest: MassDigest
    row_counts: RowCounts
    pairs: dict[str, PairDigest] = field(default_factory=dict)
    regions: dict[int, "Tally"] = field(default_factory=dict)
    joint: JointDigest | None = None
    step_counts: Floats | None = None
    margins: Margins | None = None

    @classmethod
    def empty(cls, scale: MassScale) -> "Tally":
        return cls(MassDigest(scale), RowCounts())

    def __add__(self, other: "Tally") -> "Tally":
        counted = [each.step_counts for each in (self, other) if each.step_counts is not None]
        return Tally(
            self.digest + other.digest,
            self.row_counts + other.row_counts,
            _summed(self.pairs, other.pairs),
            _summed(self.regions, other.regions),
            self.joint + other.joint if self.joint and other.joint else self.joint or other.joint,
            np.sum(counted, axis=0) if counted else None,
            self._margins_with(other),
        )

    def _margins_with(self, other: "Tally") -> Margins | None:
        """Return the margins of both; None if one holds objects and, being old, has no margins."""
        if self.margins and other.margins:
            return self.margins + other.margins
        if not other.digest.n_halos:
            return self.margins or other.margins
        return None if self.digest.n_halos else other.margins

    def within(self, cells: Integers) -> "Tally":
        pairs = {name: each.within(cells) for name, each in self.pairs.items()}
        regions = {index: each.within(cells) for index, each in self.regions.items()}
        return Tally(
            self.digest.within(cells),
            self.row_counts,
            pairs,
            regions,
            self.joint.within(cells) if self.joint else None,
        )

    def reweighted(self, factors: Callable[[Floats], Floats | float]) -> "Tally":
        """`factors` takes the cells' counts. The regions are left behind."""
        pairs = {
            name: each.reweighted(factors(each.moments[0])) for name, each in self.pairs.items()
        }
        joint = self.joint.reweighted(factors(self.joint.moments[0])) if self.joint else None
        return Tally(
            self.digest.reweighted(factors(self.digest.counts)), self.row_counts, pairs, joint=joint
        )


def _summed(first: dict[Any, _Summed], second: dict[Any, _Summed]) -> dict[Any, _Summed]:
    return first | second | {key: first[key] + second[key] for key in first.keys() & second.keys()}
