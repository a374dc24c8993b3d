"""The check of a cone's limit, along it at all distances.

The counts against height resolve a gap of a few thousandths of a dex. The table of distance and
mass is coarser, but can tell a limit that fades from evolution, or from a form that does not fit.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.checker import Findings, fails
from mrpfit.datasets.checks.cone_tables import ConeTables
from mrpfit.datasets.checks.distances import Distances, selection_varies
from mrpfit.datasets.checks.lightest import step_among_lightest
from mrpfit.datasets.checks.limit import (
    StatedLimit,
    chance_of_fewer,
    describe_limit,
    is_wrong,
    limit_warning,
)
from mrpfit.engine.checks.cone_grid import MASS_STEP
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.limit import LimitCounts, SeenHeights, best_shift, near_limit_pattern
from mrpfit.engine.digest.margins import HEIGHT_EDGES, count_heights
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.cone import MassLimit
from mrpfit.engine.observation.scatter import cone_stretch_of

# In dex above a sharp limit: the bins of its check.
_SHARP_HEIGHTS = np.r_[np.arange(20) / 200, np.arange(10, 50) / 100, np.arange(10, 31) / 20]
# A blurred limit has this many bins for each width of its blur, out to this many widths.
_BINS_PER_BLUR = 4
_BLUR_REACH = 5
_LEAST_BLUR = 0.01
# Objects are summed to this many blurs below a blurred limit, and to this many dex for each squared
# blur more, since faint objects are so much commoner.
_SUMMED_BLURS = 6
_SUMMED_PER_SQUARED_BLUR = 4
_SUMMED_STEP = 0.05
# In dex: how well a digest with no counts by height places a limit.
_PLACED_BY_CELLS = 0.005
# The grid places a limit on true mass to about this times step²/σ dex, for errors of σ.
_PLACED_BY_GRID = 0.03
# In dex: the width of the pattern of a limit that fades, and the least that the table resolves.
_FADING_WIDTH = 0.15
_LEAST_WIDTH = 0.08
# In dex: the width over which the table is cut at a raised limit.
_CUT_WIDTH = 0.025
_CUT_REACH = 2 * _CUT_WIDTH
# A fading limit is raised in these steps until its deficit is under this many σ. That is strict,
# because each step leaves fewer objects to show it.
_RAISES = np.arange(1, 21) / 20
_AGREEING_SIGMAS = 1.0
# The end of a gap is the answer, unless the counts above it fade by this many σ.
_SIGMAS_ABOVE_GAP = 2.5
# A moved limit explains a change of mass with distance if it leaves this share of ln p.
_LEFT_UNEXPLAINED = 0.25
# Of two limits, one that binds a smaller share of the objects than this is not blamed.
_LEAST_SHARE = 0.05
# In dex: a smaller move of a blurred limit mends nothing.
_LEAST_SHIFT = 0.002
# Errors that follow flux are fitted to these objects, and decide how many scatter over the limit.
# Their uncertainty makes the excess there about this much noisier, in mocks.
_NOISE_UNDER_FITTED_ERRORS = 1.2


@dataclass(frozen=True)
class ConeLimit:
    """The higher of a cone's selection limit and `log_mmin`, at each node of its tables.

    `mean_error` is the mean mass error in dex. If the distances are `coarse`, rounding has moved
    objects too far along the limit for the table to be tested.
    """

    distances: Distances
    tables: ConeTables
    mean_error: float
    coarse: bool

    @property
    def log_mmin(self) -> float:
        """The mass limit from which heights are measured. Rounding may have moved the fit's."""
        margins = self.distances.margins
        if margins.heights is None:
            return self.distances.plan.observation.log_mmin
        return margins.log_mmin

    def findings(self) -> Findings:
        """Return the check, with a warning if the limit is the likeliest cause of what is seen."""
        nodes = self.distances.shells.panels.points
        if self.distances.cone.binding_limit(nodes, self.log_mmin) is None:
            return Findings()
        counts = self._counts()
        sigmas = counts.excess_sigmas()
        if sigmas is None:
            return Findings()
        fading = self._table_sigmas(self.tables.for_mass_tests, 0.0) if self._uses_table else None

        warning_sigmas = None
        if self._has_sharp_feature(counts, sigmas):
            warning_sigmas = sigmas
        elif fading and is_wrong(fading, self._blur) and self._explains_the_masses(fading):
            warning_sigmas = fading
        fading_entry = {"fading_p_value": None if fading is None else chance_of_fewer(fading)}
        if warning_sigmas is None:
            stated = self._stated(by_selection=self._selection_binds)
            return Findings({"limit": describe_limit(stated, counts, sigmas, 0.0) | fading_entry})

        stated = self._stated(by_selection=self.blames_selection)
        shift = self._supported_shift(counts)
        # A move that goes the wrong way, or hardly at all, shows that something else is wrong.
        if self._blur and shift and (shift * warning_sigmas > 0 or abs(shift) < _LEAST_SHIFT):
            shift = None
        if counts.is_cut_sharply:
            shift = None
        warning = limit_warning(stated, counts, warning_sigmas, shift)
        entry = describe_limit(stated, counts, sigmas, shift) | fading_entry
        return Findings({"limit": entry}, (warning.about(f"{self.distances.plan.name}:"),))

    @property
    def _uses_table(self) -> bool:
        """Whether the table can show more of the limit than the counts against height do."""
        return not self.coarse and bool(np.ptp(self._limits) or self._blur)

    def _has_sharp_feature(self, counts: LimitCounts, sigmas: float) -> bool:
        """Return whether the counts at the limit are wrong as no smooth misfit could make them."""
        if counts.bins_in_gap:
            return True
        if not is_wrong(sigmas, self._blur):
            return False
        if not (self._uses_table or self.coarse or self.tables.poor_fit):
            return True
        return is_wrong(counts.with_flexible_form().excess_sigmas(), self._blur)

    def _explains_the_masses(self, fading: float) -> bool:
        """Return whether an excess of so many σ at the limit is a likelier cause than evolution.

        It is if it is the less likely by chance, or if moving the limit removes the other's sign.
        """
        before = self.tables.mass_p_value
        if before is None or not fails(before) or 2 * chance_of_fewer(-abs(fading)) <= before:
            return True
        if not self._blur or self._blurred_shift is None:
            return False
        after = self.tables.with_limit_raised(self._blurred_shift).mass_p_value
        return after is None or after > before**_LEFT_UNEXPLAINED

    @cached_property
    def blames_selection(self) -> bool:
        """Whether a deficit is plainer at the selection's limit than at `log_mmin`."""
        binds = self._limits > self.log_mmin
        share = self.tables.node_counts @ binds / self.tables.node_counts.sum()
        if self._selection_blur or not _LEAST_SHARE < share < 1 - _LEAST_SHARE:
            return self._selection_binds
        at_selection, at_log_mmin = (
            self._table_sigmas(self.tables.for_mass_tests, 0.0, rows) or 0.0
            for rows in (binds, ~binds)
        )
        return at_selection < at_log_mmin

    def _table_sigmas(
        self, table: CountTable, raised_by: float, rows: np.ndarray | bool = True
    ) -> float | None:
        """Return the excess in σ near a limit raised by so many dex; None if it cannot show."""
        width = max(_LEAST_WIDTH, self._blur / 2) if self._blur else _FADING_WIDTH
        pattern = near_limit_pattern(self._cell_heights - raised_by, width)
        pattern = np.where(np.reshape(rows, (-1, 1)), pattern, 0)
        scores = table.scores(pattern[..., None])
        if scores.p_value is None:
            return None
        return float(scores.values[0] / (self._noise_factor * math.sqrt(scores.covariance[0, 0])))

    def _supported_shift(self, counts: LimitCounts) -> float | None:
        """Return how far the limit must rise for the counts to agree, if any rise is enough."""
        if self._blur:
            return self._blurred_shift
        if not self._uses_table:
            return counts.complete_above()
        start = 0.0
        if counts.bins_in_gap:
            start = self._heights.start_after(counts.seen[: counts.bins_in_gap].sum())
            # The table sees only a little above the gap.
            if (self._excess_above(start + _CUT_REACH) or 0) > -_SIGMAS_ABOVE_GAP:
                return start
        for height in start + _RAISES:
            sigmas = self._excess_above(height)
            if sigmas is None:
                break
            if sigmas > -_AGREEING_SIGMAS:
                return float(height)
        return None

    @cached_property
    def _blurred_shift(self) -> float | None:
        """How far a blurred limit must move for the counts to agree, if any move is enough."""

        def excess_after(shift: float) -> float | None:
            return self._table_sigmas(self.tables.with_limit_raised(shift).for_mass_tests, shift)

        return best_shift(excess_after, max(self._blur / 2, _LEAST_WIDTH))

    def _excess_above(self, height: float) -> float | None:
        return self._table_sigmas(self._table_above(height), height)

    def _table_above(self, height: float) -> CountTable:
        """Return the table of the objects above a height, with a cut that the digest resolves."""

        def kept(heights: Floats) -> Floats:
            return (1 + np.tanh((heights - height) / _CUT_WIDTH)) / 2

        objects = self.tables.objects
        table = self.tables.grid.table(
            replace(objects, weights=objects.weights * kept(self._object_heights))
        )
        table = replace(table, expected=table.expected * kept(self._cell_heights))
        return self.tables.flexible_if_poor(self.tables.at_own_densities(table))

    def _limits_at(self, ln_distances: Floats) -> Floats:
        limits = self.distances.cone.binding_limit(ln_distances, self.log_mmin)
        assert limits is not None
        return limits

    @cached_property
    def _limits(self) -> Floats:
        return self._limits_at(self.distances.shells.panels.points)

    @cached_property
    def _cell_heights(self) -> Floats:
        return self.tables.grid.columns - self._limits[:, None]

    @cached_property
    def _object_heights(self) -> Floats:
        log_mass, ln_distances, _ = self.tables.objects.points
        return log_mass - self._limits_at(ln_distances)

    @cached_property
    def _heights(self) -> SeenHeights:
        counts = self.distances.margins.heights
        if counts is None:
            counts = count_heights(self._object_heights, self.tables.objects.weights)
        return SeenHeights.of(HEIGHT_EDGES, counts)

    @cached_property
    def _selection_binds(self) -> bool:
        """Whether most objects lie where the selection's limit is above `log_mmin`."""
        counts = self.tables.node_counts
        return bool(counts @ (self._limits > self.log_mmin) > counts.sum() / 2)

    @cached_property
    def _selection_blur(self) -> float:
        """The width in dex over which the selection's limit is spread in observed mass."""
        cone = self.distances.cone
        if not isinstance(cone.selection, MassLimit):
            return 0.0
        blur = math.hypot(cone.selection.width, self.mean_error if cone.on_true_mass else 0)
        return max(blur, _LEAST_BLUR) if blur else 0.0

    @property
    def _noise_factor(self) -> float:
        scatter = self.distances.plan.observation.scatter
        return _NOISE_UNDER_FITTED_ERRORS if cone_stretch_of(scatter) else 1.0

    @property
    def _blur(self) -> float:
        return self._selection_blur if self._selection_binds else 0.0

    def _stated(self, *, by_selection: bool) -> StatedLimit:
        selection = self.distances.plan.settings.selection
        if not (by_selection and selection):
            return StatedLimit("log_mmin", self.log_mmin)
        if selection.log_m50 is None:
            return StatedLimit("selection.path", None)
        return StatedLimit("selection.log_m50", selection.log_m50)

    def _counts(self) -> LimitCounts:
        """Return the counts against height, with those expected at the objects' own distances.

        The first bin holds all that lies below the limit, or that rounding could move across it.
        """
        observation = self.distances.plan.observation
        if observation.rounding:
            mass_step = observation.rounding.step
        else:
            mass_step = step_among_lightest(self.distances.tally.digest)
        edges = _height_edges(self._blur)
        edges = np.r_[edges[0], edges[1:][edges[1:] >= edges[0] + mass_step]]

        blur = self._selection_blur
        depth = _SUMMED_BLURS * blur + _SUMMED_PER_SQUARED_BLUR * blur**2
        summed = np.unique(np.r_[edges, _height_edges(blur), np.arange(-depth, 0, _SUMMED_STEP)])
        if self.tables.grid.distance_step:
            summed = np.union1d(summed, -_SHARP_HEIGHTS)
        if math.isfinite(self.log_mmin):
            summed = np.union1d(summed, [observation.log_mmin - self.log_mmin])
        summed = summed[summed <= edges[-1]]
        counts, changes = self.tables.grid.at_heights(
            self._limits, summed, self.tables.node_densities
        )
        starts = np.r_[0, np.searchsorted(summed, edges[1:-1])]
        expected = np.maximum(np.add.reduceat(counts, starts), 0)
        freedom = np.add.reduceat(changes, starts) / np.where(expected, expected, np.inf)[:, None]
        seen = self._heights.between(edges)
        return LimitCounts(
            edges,
            seen,
            expected,
            freedom,
            self._blur,
            self._resolution(mass_step),
            self._noise_factor,
        )

    def _resolution(self, mass_step: float) -> float:
        """Return how far in dex rounded columns, or coarse sums, could seem to move the limit."""
        cone, margins = self.distances.cone, self.distances.margins
        counts = self.tables.given_distances.expected.sum(axis=1)
        # Steps in mass average out along a limit that crosses many of them.
        spread = math.sqrt(np.cov(self._limits, aweights=counts, ddof=0))
        causes = [mass_step / 2 * min(1, mass_step / (spread + 1e-9))]
        if selection_varies(cone):
            steps = margins.distance_step / cone.coordinate_at(self.distances.shells.distances)
            causes.append(np.average(np.minimum(steps, 1) ** 2, weights=counts) / LN10)
        if cone.selection and cone.on_true_mass and self.mean_error:
            causes.append(_PLACED_BY_GRID * MASS_STEP**2 / max(self.mean_error, _LEAST_BLUR))
        if margins.heights is None:
            causes.append(_PLACED_BY_CELLS)
        return math.hypot(*causes)


def _height_edges(blur: float) -> Floats:
    """Return the bins of height for a limit of this blur. They are among `HEIGHT_EDGES`."""
    if not blur:
        return _SHARP_HEIGHTS
    n_bins = _BINS_PER_BLUR * _BLUR_REACH
    near = blur * np.arange(-n_bins, n_bins + 1) / _BINS_PER_BLUR
    wanted = np.r_[near, _SHARP_HEIGHTS[near[-1] < _SHARP_HEIGHTS]]
    # The outermost bins of the digest are open.
    inner = HEIGHT_EDGES[1:-1]
    return np.unique(inner[np.minimum(np.searchsorted(inner, wanted - 1e-9), len(inner) - 1)])
