"""Which rows of a block are fitted, and why each of the others is not."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mrpfit.catalogs.tables.table import Block
from mrpfit.datasets.reading.resolve import Plan
from mrpfit.errors import InputError

INVALID = ("zero_mass", "negative_mass", "nan_mass")
CAUSES = (
    "subhalo",
    *INVALID,
    "below_log_mmin",
    "above_log_mmax",
    "zero_count",
    "below_min_members",
)
_HEAVIEST_POSSIBLE = 20.0


@dataclass
class Census:
    """The rows read and left out. `ends` spans the stored masses of blocks that kept none."""

    n_rows: int = 0
    rows: Counter[str] = field(default_factory=Counter)
    halos: Counter[str] = field(default_factory=Counter)
    ends: tuple[float, float] = (math.inf, -math.inf)
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.n_rows + other.n_rows,
            self.rows + other.rows,
            self.halos + other.halos,
            (min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )


@dataclass(frozen=True)
class Kept:
    """The rows to fit. `values` maps roles to arrays; no `indices` means every row."""

    values: dict[str, np.ndarray]
    indices: np.ndarray | None
    block: Block

    def refuse(self, faulty: np.ndarray, why: Callable[[int], str]) -> None:
        """Stop at the first faulty row, if there is one."""
        if faulty.any():
            first = int(faulty.argmax())
            row = first if self.indices is None else int(self.indices[first])
            raise InputError(f"{self.block.where(row)}: {why(first)}")


def screen(plan: Plan, block: Block) -> tuple[Kept, Census]:
    values = {role: block.columns[column] for role, column in plan.columns.items()}
    everything = Kept(values, None, block)
    masses, counts = values["mass"], values.get("counts")
    census = Census(len(masses), warnings=block.warnings)
    if counts is not None:
        counts = values["counts"] = counts.astype(float)
        everything.refuse(
            ~((counts >= 0) & (counts < 2.0**53) & (counts == np.floor(counts))),
            lambda row: f"`counts` must be a whole number of haloes, not {counts[row]:g}",
        )

    floor, low, high = _stored_limits(plan, masses.dtype)
    # Causes other than the mass.
    others = {} if counts is None else {"zero_count": counts == 0}
    if plan.settings.survey:
        others["below_min_members"] = values["multiplicity"] < plan.settings.survey.min_members
    subhalos = {}
    if plan.catalog.hosts and "host" in values:
        subhalos["subhalo"] = values.pop("host") != plan.catalog.hosts[1]
    if not (others or subhalos) and len(masses) and low <= masses.min() and masses.max() <= high:
        kept = everything
    else:
        valid = (masses > floor) & (masses < np.inf)
        reasons = (
            subhalos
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
            census.rows[cause] = int(np.count_nonzero(applies))
            census.halos[cause] = census.rows[cause] if counts is None else round(counts @ applies)
        indices = np.flatnonzero(left)
        kept = Kept({role: array.take(indices) for role, array in values.items()}, indices, block)
        if not len(indices) and valid.any():
            census.ends = float(masses[valid].min()), float(masses[valid].max())

    fitted = kept.values["mass"]
    possible = _in_precision(plan.scale.stored(_HEAVIEST_POSSIBLE), masses.dtype)
    if high > possible and len(fitted) and fitted.max() > possible:
        kept.refuse(fitted > possible, lambda row: too_heavy(plan, float(fitted[row])))
    return kept, census


def too_heavy(plan: Plan, stored: float) -> str:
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


def _stored_limits(plan: Plan, dtype: np.dtype) -> tuple[np.floating, np.floating, np.floating]:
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
