"""The tally: all that one pass over a catalogue leaves.

That is its digests, which hold the haloes as moments in fine cells, and a count of its rows. The
tallies of separate blocks and files add. A halo's *error proxy* is what sets its mass error σ:
ln(σ + 0.01), or for a group ln of its number of members. See "The digest" in docs/methods.md.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from mrpfit.engine.digest.joint_digest import JointDigest
from mrpfit.engine.digest.margins import Margins
from mrpfit.engine.digest.mass_digest import MassDigest, MassScale
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.notices import Notice

# Once `RowCounts.present` holds more values than this, no more are gathered.
_ENOUGH_VALUES = 500

_Key = TypeVar("_Key")
_Addable = TypeVar("_Addable", PairDigest, "Tally")


@dataclass
class RowCounts:
    """The rows that were read, and those that were left out. Row counts add.

    A stored digest holds these fields under their names.

    Attributes
    ----------
    n_rows : int
        The number of rows read, whether kept or not.
    rows, halos : Counter
        The number of rows left out for each cause, and of the haloes that they stand for.
    ends : (float, float)
        The least and the greatest mass, as the file holds them, in the blocks that kept no row.
        A message about the mass limits quotes them.
    warnings : tuple of Notice
        Those that arose in reading, each once.
    present : frozenset of (column, value)
        Some values of the columns that the config's row filter `where` tests, from the blocks in
        which no row passed it. They are quoted if it keeps nothing.
    """

    n_rows: int = 0
    rows: Counter[str] = field(default_factory=Counter)
    halos: Counter[str] = field(default_factory=Counter)
    ends: tuple[float, float] = (math.inf, -math.inf)
    warnings: tuple[Notice, ...] = ()
    present: frozenset[tuple[str, float | str]] = frozenset()

    def __add__(self, other: "RowCounts") -> "RowCounts":
        present = self.present
        if len(present) <= _ENOUGH_VALUES:
            present = present | other.present
        return RowCounts(
            n_rows=self.n_rows + other.n_rows,
            rows=self.rows + other.rows,
            halos=self.halos + other.halos,
            ends=(min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])),
            warnings=tuple(dict.fromkeys(self.warnings + other.warnings)),
            present=present,
        )


@dataclass(frozen=True)
class Tally:
    """The digests of a catalogue, or of a part of one. Tallies add.

    Attributes
    ----------
    digest : MassDigest
        The masses alone.
    row_counts : RowCounts
    pairs : dict of PairDigest
        The masses again, with one covariate each: "error_proxy", or "vmax" for ln Vmax.
    regions : dict of Tally
        For a jackknife, the tally of each occupied sub-box, by its number.
    joint : JointDigest or None
        In a light cone, the masses with their distances and any error proxies.
    step_counts : (n_bins,) array or None
        For a stepwise model, the number of haloes in each bin.
    margins : Margins or None
        In a light cone, how closely the objects approach its bounds.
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
        return Tally(
            digest=self.digest + other.digest,
            row_counts=self.row_counts + other.row_counts,
            pairs=_added_by_key(self.pairs, other.pairs),
            regions=_added_by_key(self.regions, other.regions),
            joint=self._joint_with(other),
            step_counts=self._step_counts_with(other),
            margins=self._margins_with(other),
        )

    def within(self, cells: Integers) -> "Tally":
        """Return the tally of these cells of the mass digest.

        The other digests have coarser cells, and keep the whole of each that covers one of these.
        The row counts stay as they are. The step counts and the margins are left out.
        """
        return Tally(
            digest=self.digest.within(cells),
            row_counts=self.row_counts,
            pairs={name: pair.within(cells) for name, pair in self.pairs.items()},
            regions={number: region.within(cells) for number, region in self.regions.items()},
            joint=self.joint.within(cells) if self.joint else None,
        )

    def reweighted(self, factors: Callable[[Floats], Floats | float]) -> "Tally":
        """Return the tally with the haloes of each cell counted some number of times.

        `factors` takes the (n_cells,) counts of one digest, and returns those numbers. It may be
        random, so the order of the calls matters: the pairs, the joint digest, and then the masses.
        The regions, the step counts and the margins are left out.
        """
        pairs = {name: pair.reweighted(factors(pair.counts)) for name, pair in self.pairs.items()}
        joint = self.joint.reweighted(factors(self.joint.counts)) if self.joint else None
        digest = self.digest.reweighted(factors(self.digest.counts))
        return Tally(digest, self.row_counts, pairs, joint=joint)

    def _joint_with(self, other: "Tally") -> JointDigest | None:
        """Return the sum of the joint digests, of which either or both may be missing."""
        if self.joint and other.joint:
            return self.joint + other.joint
        return self.joint or other.joint

    def _step_counts_with(self, other: "Tally") -> Floats | None:
        """Return the sum of the step counts, of which either or both may be missing."""
        known = [counts for counts in (self.step_counts, other.step_counts) if counts is not None]
        return np.sum(known, axis=0) if known else None

    def _margins_with(self, other: "Tally") -> Margins | None:
        """Return the margins of both, or None if one holds objects and has no margins.

        A digest that was stored in an early version of the format has none.
        """
        if self.margins and other.margins:
            return self.margins + other.margins
        if not other.digest.n_halos:
            return self.margins or other.margins
        if not self.digest.n_halos:
            return other.margins
        return None


def _added_by_key(
    first: dict[_Key, _Addable], second: dict[_Key, _Addable]
) -> dict[_Key, _Addable]:
    """Return the entries of both, with the sum under each key that they share."""
    sums = {key: first[key] + second[key] for key in first.keys() & second.keys()}
    return first | second | sums
