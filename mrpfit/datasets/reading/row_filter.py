"""Which rows of a block are fitted, and why each of the others is not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.catalogs.tables.table import UNREAD_CAUSES, Block
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.tables.where import passing, values_present
from mrpfit.engine.digest.tally import RowCounts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import NEAREST
from mrpfit.errors import InputError

INVALID = ("zero_mass", "negative_mass", "nan_mass")
CAUSES = (
    "subhalo",
    *INVALID,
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
_HEAVIEST_POSSIBLE = 20.0


@dataclass(frozen=True)
class KeptRows:
    """The rows to fit. `values` maps roles to arrays; no `indices` means every row."""

    values: dict[str, np.ndarray]
    indices: np.ndarray | None
    block: Block

    def refuse(self, faulty: np.ndarray, why: Callable[[int], str]) -> None:
        """Stop at the first faulty row, if there is one."""
        if faulty.any():
            first = int(faulty.argmax())
            raise InputError(f"{self.where(first)}: {why(first)}")

    def without(self, dropped: np.ndarray) -> "KeptRows":
        rows = np.flatnonzero(~dropped)
        values = {role: array.take(rows) for role, array in self.values.items()}
        return KeptRows(
            values, rows if self.indices is None else self.indices.take(rows), self.block
        )

    def where(self, row: int) -> str:
        return self.block.where(row if self.indices is None else int(self.indices[row]))


def filter_rows(plan: ReadingPlan, block: Block) -> tuple[KeptRows, RowCounts]:
    values = {role: block.columns[column] for role, column in plan.columns.items()}
    everything = KeptRows(values, None, block)
    masses, counts = values["mass"], values.get("counts")
    row_counts = RowCounts(
        len(masses), block.unread.copy(), block.unread.copy(), warnings=block.warnings
    )
    row_counts.n_rows += sum(block.unread[cause] for cause in UNREAD_CAUSES)
    unwanted = {"where": ~passing(plan.where, block.columns)} if plan.where else {}
    if unwanted and unwanted["where"].all():
        row_counts.present = values_present(plan.where, block.columns)
    if counts is not None:
        counts = counts.astype(float)
        if unwanted:
            # A row that is not wanted may hold anything.
            counts[unwanted["where"] & ~((counts >= 0) & (counts < 2.0**53))] = 0
            counts = np.where(unwanted["where"], counts.round(), counts)
        values["counts"] = counts
        everything.refuse(
            ~((counts >= 0) & (counts < 2.0**53) & (counts == np.floor(counts))),
            lambda row: f"`counts` must be a whole number of haloes, not {counts[row]:g}",
        )

    floor, low, high = _stored_limits(plan, masses.dtype)
    # Causes other than the mass.
    others = {} if counts is None else {"zero_count": counts == 0}
    if plan.settings.survey:
        others["below_min_members"] = values["multiplicity"] < plan.settings.survey.min_members
    if plan.cone:
        places = values["distance"]
        near, far = (_in_precision(end, places.dtype) for end in _coordinate_range(plan))
        others["bad_distance"] = ~((places > 0) & (places < np.inf))
        others["outside_range"] = (places < near) | (places > far)
    first = unwanted
    if plan.catalog.hosts and "host" in values:
        first["subhalo"] = values.pop("host") != plan.catalog.hosts[1]
    plain = not any(each.any() for each in (*others.values(), *first.values()))
    if plain and len(masses) and low <= masses.min() and masses.max() <= high:
        kept = everything
    else:
        valid = (masses > floor) & (masses < np.inf)
        reasons = (
            first
            | {
                "zero_mass": masses == floor,
                "negative_mass": masses < floor,
                "nan_mass": ~(masses < np.inf),
                "below_log_mmin": valid & (masses < low),
                "above_log_mmax": valid & (masses > high),
            }
            | others
        )
        left = np.ones(len(masses), bool)
        for cause, applies in reasons.items():
            applies &= left
            left ^= applies
            row_counts.rows[cause] = int(np.count_nonzero(applies))
            row_counts.halos[cause] = (
                row_counts.rows[cause] if counts is None else round(counts @ applies)
            )
        indices = np.flatnonzero(left)
        kept = KeptRows(
            {role: array.take(indices) for role, array in values.items()}, indices, block
        )
        if not len(indices) and valid.any():
            row_counts.ends = float(masses[valid].min()), float(masses[valid].max())

    fitted = kept.values["mass"]
    possible = _in_precision(plan.scale.stored(_HEAVIEST_POSSIBLE), masses.dtype)
    if high > possible and len(fitted) and fitted.max() > possible:
        kept.refuse(fitted > possible, lambda row: too_heavy(plan, float(fitted[row])))
    return kept, row_counts


def step_counts(plan: ReadingPlan, kept: KeptRows) -> Floats | None:
    """For a stepwise model, the haloes in each bin. One on an edge belongs above it."""
    if not (edges := plan.observation.model_breaks):
        return None
    masses = kept.values["mass"]
    inner = [_in_precision(plan.scale.stored(edge - 1e-14), masses.dtype) for edge in edges[1:-1]]
    return np.bincount(
        np.searchsorted(inner, masses, "right"), kept.values.get("counts"), len(edges) - 1
    ).astype(float)


def _coordinate_range(plan: ReadingPlan) -> tuple[float, float]:
    """The cone's ends as its column has them: the config's own numbers, where it gives those."""
    cone, settings = plan.cone, plan.settings
    assert cone
    stated = (
        settings.survey.z_range
        if settings.survey
        else settings.z_range
        if cone.by_redshift
        else settings.distance_range
    )
    ends = np.array([cone.shape.near, cone.shape.far])
    near, far = stated or (cone.redshift_at(ends) if cone.by_redshift else ends)
    return max(near, NEAREST * far), far


def too_heavy(plan: ReadingPlan, stored: float) -> str:
    unit = plan.settings.mass_unit
    if plan.scale.log:
        return (
            f"{stored:g} is too large for a log mass ({unit}); if the masses are linear, "
            "take `log10` out of `mass_unit`"
        )
    return f"a mass of {stored:g} ({unit}) is too large for a halo; check `mass` and `mass_unit`"


def _in_precision(value: float, dtype: np.dtype) -> np.floating:
    largest = float(np.finfo(dtype).max)
    return dtype.type(min(max(value, -largest), largest))


def _stored_limits(
    plan: ReadingPlan, dtype: np.dtype
) -> tuple[np.floating, np.floating, np.floating]:
    """What stands for zero mass, and the inclusive limits, all in the column's own precision.

    A halo stored as 1e12 in float32 is thus within log_mmin = 12, though it is 4e-9 short.
    """
    scale, observation = plan.scale, plan.observation
    # In a column of logarithms, 0 and −99 stand for no mass.
    floor = dtype.type(scale.stored(0.0) if scale.log else 0.0)
    low = _in_precision(scale.stored(observation.log_mmin - 1e-14), dtype)
    high = _in_precision(scale.stored(observation.log_mmax + 1e-14), dtype)
    least = np.nextafter(floor, dtype.type(np.inf)) if scale.log else np.finfo(dtype).tiny
    return floor, max(low, least), high
