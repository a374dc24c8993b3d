"""The checks of a cone's distances, which galaxies and groups share."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.checker import Findings, fails
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.checks.count_table import CountTable, powers_of
from mrpfit.engine.checks.shells import RadialCounts, Shells, expected_beyond
from mrpfit.engine.digest.joint_digest import CELLS_PER_UNIT, JointCloud
from mrpfit.engine.digest.margins import HEIGHT_EDGES, Margins
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.observation.cone import Cone, MassLimit
from mrpfit.notices import Code, Notice

# An end of the range is empty if no object lies where this many are expected.
_EMPTY = 15
# At equal significance evolution biases a fit most, so its threshold is the loosest.
_UNLIKELY_TREND = 4e-3
# Structure is worth a warning if it is this unlikely as noise, and varies the density this much.
_UNLIKELY_STRUCTURE = 1e-3
_NOTABLE_STRUCTURE = 0.02
# Beside another mistake, which may itself have caused some, only this much is.
_STRONG_STRUCTURE = 0.1
# The share of the objects, at each end of the range, whose counts a warning quotes.
_QUOTED_SHARE = 0.25
# A pattern is held constant among this many of the outermost objects.
N_OUTER = 20


@dataclass(frozen=True)
class Distances:
    """A cone's objects in shells.

    `remedy` is what to do if the density varies with distance through structure alone; it is empty
    if structure does not bias this fit, or if nothing can be done.
    """

    plan: ReadingPlan
    tally: Tally
    remedy: str

    @property
    def cone(self) -> Cone:
        assert self.plan.cone
        return self.plan.cone

    @cached_property
    def cells(self) -> JointCloud:
        """The digest's cells, as points at their means."""
        assert self.tally.joint
        return self.tally.joint.means()

    @cached_property
    def margins(self) -> Margins:
        """The tally's margins, or what a digest of an earlier release shows of them."""
        if self.tally.margins:
            return self.tally.margins
        # The objects may reach the ends of the shells that hold them.
        origin = self.cone.shell_origin
        numbers = np.floor(CELLS_PER_UNIT * (self.cells.points[1] - origin))
        nearest = origin + numbers.min() / CELLS_PER_UNIT
        return Margins(nearest, origin + (numbers.max() + 1) / CELLS_PER_UNIT)

    @cached_property
    def shells(self) -> Shells:
        return Shells.of(self.cone, self.margins.nearest, self.margins.distance_step)

    @property
    def range_cuts_rows(self) -> bool:
        """Whether the file has rows beyond the stated range."""
        return self.tally.row_counts.rows["outside_range"] > 0

    @property
    def blurring_step(self) -> float:
        """The step of the distances, if rounding to it has moved objects below the limit; or zero.

        Otherwise the catalogue was cut at the listed distances, and its limit is sharp at those.
        """
        heights = self.margins.heights
        if heights is None or not heights[HEIGHT_EDGES[1:] < 0].any():
            return 0.0
        return self.margins.distance_step

    @property
    def noun(self) -> str:
        return "redshift" if self.cone.by_redshift else "distance"

    @property
    def range_key(self) -> str:
        if self.plan.settings.survey:
            return "survey.z_range"
        return "z_range" if self.plan.settings.z_range else "distance_range"

    def as_stated(self, distances: Floats) -> Floats:
        """Return comoving distances as `range_key` states them."""
        return distances if self.range_key == "distance_range" else self.cone.redshift_at(distances)

    def range_findings(self, expected: Floats) -> Findings:
        """Return the check that objects reach both ends of the range, from each shell's count."""
        cone, margins = self.cone, self.margins
        listed = cone.coordinate_at(np.exp([margins.nearest, margins.furthest]))
        reached = cone.distance_of(listed + np.array([-0.5, 0.5]) * margins.distance_step)
        nearer, further = expected_beyond(self.shells, expected, *reached)
        low, high = self.as_stated(np.clip(reached, cone.edges[0], cone.edges[-1]))
        entry = {"reached": [low, high], "counts": [0, 0], "expected": [nearer, further]}

        # Fewer than √N/2 missing objects move the amplitude by under half of its least error. But
        # at the near end of a uniform, flux-limited cone they are all of the lightest masses.
        notable = max(_EMPTY, math.sqrt(self.tally.digest.n_halos) / 2)
        gaps = []
        advised = self.as_stated(np.array([cone.shape.near, cone.shape.far]))
        if nearer > (_EMPTY if self.remedy else notable):
            advised[0] = low
            gaps.append(f"nearer than {low:.4g}, where the fit expects {nearer:,.0f}")
        if further > notable:
            advised[1] = high
            gaps.append(f"further than {high:.4g}, where the fit expects {further:,.0f}")
        if not gaps:
            return Findings({"range": entry})
        message = (
            f"{self.plan.name}: no object lies {', or '.join(gaps)}, which biases the fit. If the "
            f"survey ends there, set `{self.range_key}` to about [{advised[0]:.4g}, "
            f"{advised[1]:.4g}]. {self._likely_causes()}"
        )
        return Findings({"range": entry}, (Notice(Code.DISTANCE_MISMATCH, message),))

    def count_findings(
        self, table: CountTable, row_shells: Integers, earlier: Findings
    ) -> Findings:
        """Return the check of the counts in shells, which defers to any `earlier` warning."""
        radial = RadialCounts.of(self.shells, table, row_shells)
        if radial.scatter_p_value is None:
            return Findings()
        entry = {
            "edges": radial.edges,
            "counts": radial.seen,
            "expected": radial.expected,
            "p_value": radial.trend_p_value,
            "scatter_p_value": radial.scatter_p_value,
            "rms": radial.rms,
        }
        blamed_already = bool(earlier.warnings)
        warnings = []
        # Where structure has a warning of its own, that covers shells that follow no smooth trend.
        unexplained = (
            radial.beyond_structure and radial.rms > _NOTABLE_STRUCTURE and not self.remedy
        )
        if not blamed_already and (_has_trend(radial) or unexplained):
            warnings.append(self._trend_warning(radial))
        if self.remedy and _has_structure(radial, beside_mistake=blamed_already or bool(warnings)):
            message = (
                f"{self.plan.name}: the density varies by {radial.rms:.0%} with distance, which "
                f"biases a fit that takes it as uniform; {self.remedy}"
            )
            warnings.append(Notice(Code.RADIAL_STRUCTURE, message))
        return Findings({"distance": entry}, tuple(warnings))

    def _trend_warning(self, radial: RadialCounts) -> Notice:
        shares = np.cumsum(radial.expected) / radial.expected.sum()
        quartiles = np.searchsorted(shares, [_QUOTED_SHARE, 1 - _QUOTED_SHARE])
        starts = np.unique([0, min(quartiles[0] + 1, len(shares) - 1), quartiles[1]])
        ratios = np.add.reduceat(radial.seen, starts) / np.add.reduceat(radial.expected, starts)
        return Notice(
            Code.DISTANCE_MISMATCH,
            f"{self.plan.name}: the counts change with {self.noun} as the model does not: from "
            f"near to far they are {', '.join(f'{ratio:.0%}' for ratio in ratios)} of those "
            f"expected, which biases the fit. {self._likely_causes()}",
        )

    def _likely_causes(self) -> str:
        if self.plan.settings.survey:
            narrow = (
                "If the mass function or the finder changes with redshift, narrow `survey.z_range`"
            )
            if self.plan.settings.survey.uses_relation:
                return f"{narrow}; otherwise check `survey.mag_limit`"
            return narrow
        if self.plan.settings.radial_density == "free":
            return (
                "Check how `selection` changes with distance, and `model.form`. If the mass "
                f"function evolves, narrow `{self.range_key}`, or set `model.evolution` and "
                "`radial_density: uniform`"
            )
        causes = "If the mass function evolves, set or raise `model.evolution`; "
        if self.cone.selection is None:
            return causes + "if light objects are missed far away, give a `selection`"
        causes += "otherwise check how `selection` changes with distance"
        return f"{causes}. If it is a large wall or void, {self.remedy}" if self.remedy else causes

    def mass_warnings(self, p_value: float | None) -> tuple[Notice, ...]:
        if not fails(p_value):
            return ()
        message = (
            f"{self.plan.name}: the masses change with {self.noun} as the model does not "
            f"(p = {p_value:.1g}), which biases the fit. {self._likely_causes()}"
        )
        return (Notice(Code.DISTANCE_MISMATCH, message),)


def mass_p_value(table: CountTable, masses: Floats, distances: Floats) -> float | None:
    """Return the chance that mass would change so with distance, where rows' totals are given.

    `masses` are the log masses of the table's columns, and `distances` those of its rows.
    """
    order = np.argsort(masses)
    by_mass = np.empty((len(masses), 2))
    by_mass[order] = powers_of(masses[order], table.expected.sum(axis=0)[order], 2, N_OUTER)
    by_distance = powers_of(distances, table.expected.sum(axis=1), 1, N_OUTER)
    return table.scores(by_distance[:, None] * by_mass).p_value


def _has_trend(radial: RadialCounts) -> bool:
    return radial.trend_p_value is not None and radial.trend_p_value < _UNLIKELY_TREND


def _has_structure(radial: RadialCounts, *, beside_mistake: bool) -> bool:
    """Return whether the shells' densities vary notably, or strongly if a mistake is known too."""
    if (radial.scatter_p_value or 0) > _UNLIKELY_STRUCTURE:
        return False
    if beside_mistake:
        return radial.rms_about_trend > _STRONG_STRUCTURE
    return radial.rms > _NOTABLE_STRUCTURE


def selection_varies(cone: Cone) -> bool:
    """Return whether the chance of seeing a mass depends on its distance."""
    if isinstance(cone.selection, MassLimit):
        return bool(np.ptp(cone.selection.log_mass) > 0)
    return cone.selection is not None
