"""The check of a light cone's limit, along it at all distances.

The *limit* at a distance is the higher of the selection's limiting log mass and `log_mmin`. That
one is said to *bind* there. *Height* is log mass above the limit, in dex. The limit is *blurred* if
a soft selection, or mass errors after a selection on true mass, spread it. Its *blur* is the
standard deviation of that spread in dex, and is zero for a sharp limit. The tests take the blur of
the limit that binds most objects.

A catalogue may leave a *gap* above its limit, which holds at most a few stray objects. Or it may
*fade*, and lose objects gradually towards the limit. There are two tests, and each gives the excess
of objects near the limit in σ, which is negative for a deficit:

- The counts against height resolve a gap of a few thousandths of a dex.
- The table of distance and mass is coarser, but can tell a limit that fades from evolution, or
  from a *form* (the fitted function, such as the MRP) that does not fit. It has a row for each
  *node* of distance and a column for each of a grid of observed log masses, and each *cell* holds a
  seen and an expected count. A few nodes stand for each *shell*, which is a slice in ln distance.

A sharp limit *fails* a test only by a significant deficit. A blurred one fails by an excess too.

The table `for_mass_tests` takes the number of objects at each distance as given, and so tests only
their masses. If the form fits poorly it is also *flexible*: a refit may add a polynomial in log
mass to ln dn/dlog10 M.

A *shift* is how far in dex the limit must rise for the counts to agree. See `limit`, and "The
supported limit", in docs/checks.md.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.datasets.checks.checker import Findings, fails
from mrpfit.datasets.checks.cone_heights import ConeHeights
from mrpfit.datasets.checks.cone_tables import ConeTables
from mrpfit.datasets.checks.limit import (
    StatedLimit,
    chance_of_fewer,
    describe_limit,
    limit_fails,
    limit_warning,
)
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.limit import LimitCounts, best_shift, near_limit_pattern
from mrpfit.engine.numerics.arrays import Floats

# In dex: the width w over which a sharp limit is tested for fading, and the least width that the
# table resolves.
_FADING_WIDTH = 0.15
_LEAST_WIDTH = 0.08
# In dex: the width over which the table is cut at a raised limit, and how far that cut reaches.
_CUT_WIDTH = 0.025
_CUT_REACH = 2 * _CUT_WIDTH
# A fading limit is raised by each of these, in dex, until its deficit is under this many σ. That is
# strict, because each step leaves fewer objects to show it.
_TRIAL_SHIFTS = np.arange(1, 21) / 20
_AGREEING_SIGMAS = 1.0
# The end of a gap is the answer, unless the counts above it fade by this many σ.
_SIGMAS_ABOVE_GAP = 2.5
# A moved limit explains a change of mass with distance if ln of that trend's p-value shrinks
# to less than this share of what it was.
_LEFT_UNEXPLAINED = 0.25
# Of two limits, one that binds a smaller share of the objects than this is not blamed.
_LEAST_SHARE = 0.05
# In dex: a smaller move of a blurred limit mends nothing.
_LEAST_SHIFT = 0.002


@dataclass(frozen=True)
class ConeLimitCheck:
    """The tests of one cone's limit, and the search for a better one.

    Attributes
    ----------
    heights : ConeHeights
        The limit, and the counts above it.
    distances_are_coarse : bool
        Whether rounding has moved objects too far along the limit for the table to be tested.
    """

    heights: ConeHeights
    distances_are_coarse: bool

    def findings(self) -> Findings:
        """Return the check, with a warning if the limit is the likeliest cause of what is seen."""
        heights = self.heights
        if not heights.has_limit:
            return Findings()
        counts = heights.counts()
        sigmas = counts.excess_sigmas()
        if sigmas is None:
            return Findings()
        fading_sigmas = None
        if self._uses_table:
            fading_sigmas = self._excess_in_table(self._tables.for_mass_tests)

        failing_sigmas = self._failing_sigmas(counts, sigmas, fading_sigmas)
        if failing_sigmas is None:
            stated = self._stated_limit(of_selection=heights.selection_binds_most)
            entry = describe_limit(stated, counts, sigmas, shift=0.0)
            return Findings({"limit": entry | _describe_fading(fading_sigmas)})

        stated = self._stated_limit(of_selection=self.blames_selection)
        shift = self._advised_shift(counts, failing_sigmas)
        entry = describe_limit(stated, counts, sigmas, shift)
        warning = limit_warning(stated, counts, failing_sigmas, shift)
        return Findings(
            {"limit": entry | _describe_fading(fading_sigmas)},
            (warning.about(f"{heights.distances.plan.name}:"),),
        )

    @cached_property
    def blames_selection(self) -> bool:
        """Whether a deficit is plainer at the selection's limit than at `log_mmin`.

        If the selection is blurred, or one of the two binds nearly all objects, the one that binds
        most is blamed.
        """
        heights = self.heights
        selection_binds = heights.selection_binds_at_nodes
        node_counts = self._tables.node_counts
        share = node_counts @ selection_binds / node_counts.sum()
        both_bind = _LEAST_SHARE < share < 1 - _LEAST_SHARE
        if heights.selection_blur or not both_bind:
            return heights.selection_binds_most

        table = self._tables.for_mass_tests
        at_selection = self._excess_in_table(table, rows=selection_binds) or 0.0
        at_log_mmin = self._excess_in_table(table, rows=~selection_binds) or 0.0
        return at_selection < at_log_mmin

    @property
    def _tables(self) -> ConeTables:
        return self.heights.tables

    @property
    def _uses_table(self) -> bool:
        """Whether the table can show more of the limit than the counts against height do."""
        if self.distances_are_coarse:
            return False
        return bool(np.ptp(self.heights.node_limits) or self.heights.blur)

    def _stated_limit(self, *, of_selection: bool) -> StatedLimit:
        """Return the config's key and value for the selection's limit, or else for `log_mmin`."""
        selection = self.heights.distances.plan.settings.selection
        if not (of_selection and selection):
            return StatedLimit("log_mmin", self.heights.log_mmin)
        if selection.log_m50 is None:
            return StatedLimit("selection.path", None)
        return StatedLimit("selection.log_m50", selection.log_m50)

    def _failing_sigmas(
        self, counts: LimitCounts, sigmas: float, fading_sigmas: float | None
    ) -> float | None:
        """Return the excess that is worth a warning; None if neither test's is.

        `sigmas` is the excess in the `counts` against height, and `fading_sigmas` is the table's.
        """
        if self._has_sharp_feature(counts, sigmas):
            return sigmas
        if fading_sigmas is None or not limit_fails(fading_sigmas, self.heights.blur):
            return None
        return fading_sigmas if self._is_likelier_than_evolution(fading_sigmas) else None

    def _has_sharp_feature(self, counts: LimitCounts, sigmas: float) -> bool:
        """Return whether the counts against height are enough to blame the limit.

        A gap always is. Any other failure must survive a flexible form if the table will test for
        fading, if the distances are coarse, or if the form fits poorly.
        """
        if counts.n_bins_in_gap:
            return True
        if not limit_fails(sigmas, self.heights.blur):
            return False
        excuses_smooth_misfit = (
            self._uses_table or self.distances_are_coarse or self._tables.poor_fit
        )
        if not excuses_smooth_misfit:
            return True
        return limit_fails(counts.with_flexible_form().excess_sigmas(), self.heights.blur)

    def _is_likelier_than_evolution(self, fading_sigmas: float) -> bool:
        """Return whether the limit, and not evolution, is the likely cause of the table's excess.

        Evolution shows as a trend of mass with distance. The limit is blamed if there is no such
        trend, if its own excess is the less likely by chance, or if moving it removes the trend.
        """
        trend_p_value = self._tables.mass_trend_p_value
        if trend_p_value is None or not fails(trend_p_value):
            return True
        two_sided_p_value = 2 * chance_of_fewer(-abs(fading_sigmas))
        if two_sided_p_value <= trend_p_value:
            return True
        if not self.heights.blur or self._shift_of_blurred_limit is None:
            return False
        moved = self._tables.with_limit_raised(self._shift_of_blurred_limit)
        p_value_left = moved.mass_trend_p_value
        return p_value_left is None or p_value_left > trend_p_value**_LEFT_UNEXPLAINED

    def _excess_in_table(
        self, table: CountTable, raised_by: float = 0.0, rows: np.ndarray | None = None
    ) -> float | None:
        """Return a table's excess in σ near the limit; None if it cannot show.

        It is the *score* Σ g (seen − expected) over the table's cells, divided by its noise, after
        a refit has absorbed what it can. The pattern is g = ln(1 + exp(−h/w)), for the cell's
        height h. The width w is half the blur but at least `_LEAST_WIDTH`, or `_FADING_WIDTH` for a
        sharp limit.

        Parameters
        ----------
        raised_by : float
            The heights are measured from a limit that is this many dex above the stated one.
        rows : (n_nodes,) array of bool, optional
            The nodes of distance to test. By default all are.
        """
        blur = self.heights.blur
        width = max(_LEAST_WIDTH, blur / 2) if blur else _FADING_WIDTH
        pattern = near_limit_pattern(self.heights.of_cells - raised_by, width)
        if rows is not None:
            pattern = np.where(rows[:, None], pattern, 0)
        scores = table.scores(pattern[..., None])
        if scores.p_value is None:
            return None
        # The factor is 1, unless mass errors that follow flux or distance add to the Poisson noise.
        noise = self.heights.noise_factor * math.sqrt(scores.covariance[0, 0])
        return float(scores.values[0] / noise)

    def _advised_shift(self, counts: LimitCounts, failing_sigmas: float) -> float | None:
        """Return the shift that the warning should advise; None if there is none to advise."""
        if counts.is_cut_sharply:
            # The objects end sharply at a limit that is stated to be blurred. No move mends that.
            return None
        if not self.heights.blur:
            return self._shift_of_sharp_limit(counts)

        shift = self._shift_of_blurred_limit
        if not shift:
            return shift
        # A move that goes the wrong way, or hardly at all, shows that something else is wrong.
        goes_wrong_way = shift * failing_sigmas > 0
        return None if goes_wrong_way or abs(shift) < _LEAST_SHIFT else shift

    @cached_property
    def _shift_of_blurred_limit(self) -> float | None:
        """How far a blurred limit must rise for the table to agree, if any move is enough.

        It is negative if the limit must fall.
        """

        def excess_after(shift: float) -> float | None:
            table = self._tables.with_limit_raised(shift).for_mass_tests
            return self._excess_in_table(table, raised_by=shift)

        return best_shift(excess_after, step=max(self.heights.blur / 2, _LEAST_WIDTH))

    def _shift_of_sharp_limit(self, counts: LimitCounts) -> float | None:
        """Return how far a sharp limit must rise for the counts to agree, if any rise is enough."""
        if not self._uses_table:
            return counts.complete_above()

        end_of_gap = 0.0
        if counts.n_bins_in_gap:
            n_strays = counts.seen[: counts.n_bins_in_gap].sum()
            # The gap ends at the greatest height with only the strays below it. That is found in
            # `heights.seen`, whose bins are finer than those of `counts`.
            end_of_gap = self.heights.seen.start_after(n_strays)
            # The table's cut is soft, so it is put a little higher, clear of the gap.
            sigmas_above_gap = self._excess_above(end_of_gap + _CUT_REACH)
            if sigmas_above_gap is None or sigmas_above_gap > -_SIGMAS_ABOVE_GAP:
                return end_of_gap

        for height in end_of_gap + _TRIAL_SHIFTS:
            sigmas = self._excess_above(height)
            if sigmas is None:
                break
            if sigmas > -_AGREEING_SIGMAS:
                return float(height)
        return None

    def _excess_above(self, height: float) -> float | None:
        """Return the table's excess in σ, if the catalogue were cut at this height."""
        return self._excess_in_table(self._table_above(height), raised_by=height)

    def _table_above(self, height: float) -> CountTable:
        """Return a table like `for_mass_tests`, of only the objects above a height.

        The cut is soft, since the objects are known only as weighted points. It is made in both the
        seen and the expected counts, and each shell is then expected to hold as many as it keeps.
        """
        tables = self._tables
        kept_weights = tables.objects.weights * _soft_cut(self.heights.of_objects, height)
        table_of_kept = tables.grid.table(replace(tables.objects, weights=kept_weights))
        kept_expected = table_of_kept.expected * _soft_cut(self.heights.of_cells, height)
        table = replace(table_of_kept, expected=kept_expected)
        return tables.flexible_if_poor(tables.at_shell_densities(table))


def _soft_cut(heights: Floats, cut: float) -> Floats:
    """Return the share that is kept at each height: 0 well below the `cut`, and 1 well above."""
    return (1 + np.tanh((heights - cut) / _CUT_WIDTH)) / 2


def _describe_fading(fading_sigmas: float | None) -> dict[str, Any]:
    """Return what the table's test adds to the summary's entry. None is a test not made."""
    p_value = None if fading_sigmas is None else chance_of_fewer(fading_sigmas)
    return {"fading_p_value": p_value}
