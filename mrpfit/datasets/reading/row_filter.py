"""Decide which rows of a block are fitted, and count each of the others under one cause.

This runs for every block of the pass over a catalogue. So masses stay *stored* values, in the
file's own unit and precision, and it is the limits that are converted. A *role* is what a column is
read for, such as "mass" or "distance"; `ReadingPlan.columns` lists them. `where` is the config's
list of conditions that a row must meet.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.catalogs.tables.table import UNREAD_CAUSES, Block
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.tables.mass_columns import HEAVIEST_POSSIBLE
from mrpfit.datasets.tables.small_tables import COUNT_LIMIT
from mrpfit.datasets.tables.where import passing, values_present
from mrpfit.engine.digest.tally import RowCounts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import NEAREST_SHARE_OF_DEPTH, Cone
from mrpfit.errors import InputError

# The causes for which a row has no usable mass.
NO_MASS_CAUSES = ("zero_mass", "negative_mass", "nan_mass")
# Every cause for which a row is left out, in the summary's order.
CAUSES = (
    "subhalo",
    *NO_MASS_CAUSES,
    "below_log_mmin",
    "above_log_mmax",
    "zero_count",
    "below_min_members",
    "bad_distance",
    "outside_range",
    "not_selected",
    "where",
    *UNREAD_CAUSES,
)
# In dex. A limit or an edge is moved by this, so that rounding cannot exclude a mass that is on it.
_ON_THE_LIMIT = 1e-14

# For each of some causes, the mask of the block's rows to which it applies.
_Masks = dict[str, np.ndarray]


@dataclass(frozen=True)
class KeptRows:
    """The rows of one block that are fitted.

    Attributes
    ----------
    values : dict of (n_kept,) arrays
        The values of each role but "host", as they are stored. "counts" are float64.
    indices : (n_kept,) int array, or None
        The position of each row in the block. None means that every row is kept.
    block : Block
        The block as it was read.
    """

    values: dict[str, np.ndarray]
    indices: np.ndarray | None
    block: Block

    def refuse(self, faulty: np.ndarray, why: Callable[[int], str]) -> None:
        """Raise an InputError that names the first faulty row, if there is one.

        `faulty` is a mask over the kept rows. `why` takes an index into it, and gives the reason.
        """
        if faulty.any():
            first = int(faulty.argmax())
            raise InputError(f"{self.locate_row(first)}: {why(first)}")

    def without(self, dropped: np.ndarray) -> "KeptRows":
        """Return these rows less those in the mask `dropped`."""
        return self.only(np.flatnonzero(~dropped))

    def only(self, rows: np.ndarray) -> "KeptRows":
        """Return the kept rows that have these indices among them."""
        values = {role: array.take(rows) for role, array in self.values.items()}
        indices = rows if self.indices is None else self.indices.take(rows)
        return KeptRows(values, indices, self.block)

    def locate_row(self, row: int) -> str:
        """Return the file and the line of the kept row with this index, for a message."""
        return self.block.where(row if self.indices is None else int(self.indices[row]))


class _StoredLimits(NamedTuple):
    """The stored value that stands for zero mass, and the least and greatest that are fitted."""

    zero_mass: np.floating
    low: np.floating
    high: np.floating


def filter_rows(plan: ReadingPlan, block: Block) -> tuple[KeptRows, RowCounts]:
    """Return the rows of a block that are fitted, and a count of all its rows.

    A row is counted under the first cause that applies: `where`, being a subhalo, its mass, and
    then its count, members or distance. A cone's selection is not applied here.
    """
    values = {role: block.columns[column] for role, column in plan.columns.items()}
    values.pop("host", None)
    masses = values["mass"]
    row_counts = _count_lines(block, len(masses))

    unwanted = _unwanted_rows(plan, block)
    if "where" in unwanted and unwanted["where"].all():
        # If no block keeps a row, the message shows some of the values that `where` met.
        row_counts.present = values_present(plan.where, block.columns)
    if "counts" in values:
        values["counts"] = _whole_counts(values["counts"], unwanted.get("where"), block)
    unusable = _unusable_rows(plan, values)
    limits = _stored_limits(plan, masses.dtype)

    every_row = KeptRows(values, None, block)
    if _keeps_every_row(masses, limits, unwanted | unusable):
        kept = every_row
    else:
        has_mass = (masses > limits.zero_mass) & (masses < np.inf)
        causes = unwanted | _mass_causes(masses, has_mass, limits) | unusable
        kept = every_row.only(_leave_out(causes, values, row_counts))
        if not len(kept.values["mass"]) and has_mass.any():
            # If no block keeps a row, the message gives the range of the masses.
            row_counts.ends = float(masses[has_mass].min()), float(masses[has_mass].max())

    _refuse_impossible_masses(plan, kept, limits)
    return kept, row_counts


def _count_lines(block: Block, n_read: int) -> RowCounts:
    """Return a count of the block's rows, in which only the unread lines are left out so far.

    Those are the lines of a text table that are commented out, or that hold totals.
    """
    n_unread = sum(block.unread[cause] for cause in UNREAD_CAUSES)
    return RowCounts(
        n_rows=n_read + n_unread,
        rows=block.unread.copy(),
        halos=block.unread.copy(),
        warnings=block.warnings,
    )


def _unwanted_rows(plan: ReadingPlan, block: Block) -> _Masks:
    """Return the rows that `where` rejects, and those that are subhaloes."""
    masks = {}
    if plan.where:
        masks["where"] = ~passing(plan.where, block.columns)
    if plan.catalog.hosts and "host" in plan.columns:
        _, host_value = plan.catalog.hosts
        masks["subhalo"] = block.columns[plan.columns["host"]] != host_value
    return masks


def _whole_counts(stored: np.ndarray, rejected: np.ndarray | None, block: Block) -> Floats:
    """Return how many haloes each row stands for, and refuse any but a whole number.

    `rejected` marks the rows that `where` rejects, if there is a `where`.
    """
    counts = stored.astype(float)
    if rejected is not None:
        # A row that is not wanted may hold anything.
        counts[rejected & ~((counts >= 0) & (counts < COUNT_LIMIT))] = 0
        counts = np.where(rejected, counts.round(), counts)
    KeptRows({"counts": counts}, None, block).refuse(
        ~((counts >= 0) & (counts < COUNT_LIMIT) & (counts == np.floor(counts))),
        lambda row: f"`counts` must be a whole number of haloes, not {counts[row]:g}",
    )
    return counts


def _unusable_rows(plan: ReadingPlan, values: Mapping[str, np.ndarray]) -> _Masks:
    """Return the rows that stand for no halo, have too few members, or lie outside the cone."""
    masks = {}
    if "counts" in values:
        masks["zero_count"] = values["counts"] == 0
    if plan.settings.survey:
        masks["below_min_members"] = values["multiplicity"] < plan.settings.survey.min_members
    if plan.cone:
        coordinates = values["distance"]
        near, far = _coordinate_range(plan.cone, plan.settings)
        stored_near = _in_precision(near, coordinates.dtype)
        stored_far = _in_precision(far, coordinates.dtype)
        masks["bad_distance"] = ~((coordinates > 0) & (coordinates < np.inf))
        masks["outside_range"] = (coordinates < stored_near) | (coordinates > stored_far)
    return masks


def _coordinate_range(cone: Cone, settings: CatalogSettings) -> tuple[float, float]:
    """Return the cone's near and far ends as its column has them: as distances, or as redshifts.

    They are the config's own numbers, where it gives those. The near end is never quite zero.
    """
    stated: tuple[float, float] | None
    if settings.survey:
        stated = settings.survey.z_range
    elif cone.by_redshift:
        stated = settings.z_range
    else:
        stated = settings.distance_range
    near, far = stated or cone.coordinate_at(np.array([cone.shape.near, cone.shape.far]))
    return max(near, NEAREST_SHARE_OF_DEPTH * far), far


def _stored_limits(plan: ReadingPlan, dtype: np.dtype) -> _StoredLimits:
    """Return the inclusive mass limits in the column's own unit and precision.

    A halo stored as 1e12 in float32 is thus within log_mmin = 12, though rounding leaves it short
    by 4 parts in 1e9.
    """
    scale = plan.scale
    if scale.log:
        # A log mass of 0 in the working units stands for zero mass. Any below it, such as a
        # placeholder of −99, counts as a negative mass.
        zero_mass = dtype.type(scale.stored(0.0))
        least_mass = np.nextafter(zero_mass, dtype.type(np.inf))
    else:
        zero_mass = dtype.type(0.0)
        least_mass = np.finfo(dtype).tiny
    low = _in_precision(scale.stored(plan.observation.log_mmin - _ON_THE_LIMIT), dtype)
    high = _in_precision(scale.stored(plan.observation.log_mmax + _ON_THE_LIMIT), dtype)
    return _StoredLimits(zero_mass, max(low, least_mass), high)


def _in_precision(value: float, dtype: np.dtype) -> np.floating:
    """Return the nearest finite number of this floating-point type."""
    largest = float(np.finfo(dtype).max)
    return dtype.type(min(max(value, -largest), largest))


def _keeps_every_row(masses: np.ndarray, limits: _StoredLimits, other_causes: _Masks) -> bool:
    """Return whether a block can be fitted as it is, with no mask over its masses and no copy."""
    if not len(masses) or any(mask.any() for mask in other_causes.values()):
        return False
    # A NaN among the masses fails both comparisons.
    return bool(limits.low <= masses.min() and masses.max() <= limits.high)


def _mass_causes(masses: np.ndarray, has_mass: np.ndarray, limits: _StoredLimits) -> _Masks:
    """Return the rows that their mass rules out. `has_mass` marks the positive, finite ones."""
    return {
        "zero_mass": masses == limits.zero_mass,
        "negative_mass": masses < limits.zero_mass,
        "nan_mass": ~(masses < np.inf),
        "below_log_mmin": has_mass & (masses < limits.low),
        "above_log_mmax": has_mass & (masses > limits.high),
    }


def _leave_out(
    causes: _Masks, values: Mapping[str, np.ndarray], row_counts: RowCounts
) -> np.ndarray:
    """Enter each row in `row_counts` under its first cause, and return the indices of the rest.

    The masks in `causes` are changed in place.
    """
    counts = values.get("counts")
    remaining = np.ones(len(values["mass"]), bool)
    for cause, applies in causes.items():
        applies &= remaining
        remaining ^= applies
        n_rows = int(np.count_nonzero(applies))
        row_counts.rows[cause] = n_rows
        row_counts.halos[cause] = n_rows if counts is None else round(float(counts @ applies))
    return np.flatnonzero(remaining)


def _refuse_impossible_masses(plan: ReadingPlan, kept: KeptRows, limits: _StoredLimits) -> None:
    """Refuse a kept row that is heavier than any halo, unless `log_mmax` has ruled those out."""
    masses = kept.values["mass"]
    heaviest_possible = _in_precision(plan.scale.stored(HEAVIEST_POSSIBLE), masses.dtype)
    if limits.high > heaviest_possible and len(masses) and masses.max() > heaviest_possible:
        kept.refuse(masses > heaviest_possible, lambda row: too_heavy(plan, float(masses[row])))


def too_heavy(plan: ReadingPlan, stored: float) -> str:
    """Return the message for a stored mass that is heavier than any halo."""
    unit = plan.settings.mass_unit
    if plan.scale.log:
        return (
            f"{stored:g} is too large for a log mass ({unit}); if the masses are linear, "
            "take `log10` out of `mass_unit`"
        )
    return f"a mass of {stored:g} ({unit}) is too large for a halo; check `mass` and `mass_unit`"


def step_counts(plan: ReadingPlan, kept: KeptRows) -> Floats | None:
    """Return the number of haloes in each bin of a stepwise model, or None for any other model.

    A halo on an edge belongs above it. The limits have left none beyond the outer edges.
    """
    edges = plan.observation.model_breaks
    if not edges:
        return None
    masses = kept.values["mass"]
    inner_edges = [
        _in_precision(plan.scale.stored(edge - _ON_THE_LIMIT), masses.dtype) for edge in edges[1:-1]
    ]
    bin_of_row = np.searchsorted(inner_edges, masses, "right")
    return np.bincount(bin_of_row, kept.values.get("counts"), len(edges) - 1).astype(float)
