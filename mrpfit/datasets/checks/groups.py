"""The checks of a group catalogue: its numbers of members, and its redshifts if it has them.

They all use one table of counts. It has a row for each of S shells in distance, or one row for a
*thin slice*, whose groups are all taken at one redshift. Its C·B columns are the B bins of observed
log mass, for each in turn of C *classes* of N, the number of members. A class is a range of N that
starts at its `least_members`.

Each check is a score test of a few *patterns*, which are ways in which ln counts might depart from
the fit across the table. docs/checks.md lists the checks, and the keys of their summary entries.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mrpfit.datasets.checks.box import BoxChecker
from mrpfit.datasets.checks.checker import FALSE_ALARM, LEAST_COUNT, N_OUTER, Checker, Findings
from mrpfit.datasets.checks.cone_distances import ConeDistances
from mrpfit.datasets.checks.distances import (
    mass_trend_p_value,
    mass_trend_warnings,
    range_findings,
    shell_findings,
)
from mrpfit.datasets.checks.rounded_distances import coarse_step_warnings, range_end_warnings
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.group_grid import GroupGrid, LnMeanMembers, in_thin_slice
from mrpfit.engine.checks.patterns import standardised_powers
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.numerics.bins import run_starts
from mrpfit.engine.numerics.counting import merged_labels
from mrpfit.engine.observation.richness import Members
from mrpfit.engine.observation.survey import Richness
from mrpfit.notices import Code, Notice

# This many of the poorest classes are each tested alone, if they expect more than so many groups.
_POOREST_CLASSES = 2
_LEAST_TESTED_ALONE = 20
# In the summary, classes are merged until each expects this many groups.
_LEAST_SHOWN = 10
# The p-value at which a check of members fails. It is strict, since three checks share one warning.
_MEMBERS_FALSE_ALARM = FALSE_ALARM / 2


@dataclass(frozen=True)
class GroupChecker(Checker):
    """A catalogue of groups, beside its best fit.

    Attributes
    ----------
    box : BoxChecker
        What checks their masses alone.
    members : Members
        The distribution of N about its mean n̄, and the mass error of each N.
    ln_mean_members : callable
        It takes the richness law's parameters, true log masses and redshifts to ln n̄.
    z : float
        The redshift of a thin slice.
    """

    box: BoxChecker
    members: Members
    ln_mean_members: LnMeanMembers
    z: float

    @classmethod
    def of_thin_slice(cls, box: BoxChecker) -> "GroupChecker":
        """Return the checker of a thin slice whose law n̄(M) is known, and not fitted.

        Since N sets a group's mass error, that law is kept as the observation's `scatter`.
        """
        law = box.plan.observation.scatter
        assert isinstance(law, Richness)
        members = Members(law.min_members, law.intercept, law.slope, law.floor)

        def ln_mean_members(parameters: Floats, log_mass: Floats, z: Floats) -> Floats:
            """Return ln n̄, which here depends on neither parameters nor redshift."""
            return law.ln_mean_richness(log_mass)

        return cls(box.fitted, box, members, ln_mean_members, z=0.0)

    @property
    def plan(self) -> ReadingPlan:
        return self.box.plan

    @property
    def tally(self) -> Tally:
        return self.box.tally

    @cached_property
    def distances(self) -> ConeDistances | None:
        """The groups' distances; None for a thin slice."""
        return ConeDistances(self.plan, self.tally) if self.plan.cone else None

    @cached_property
    def grid(self) -> GroupGrid:
        """The shells, classes and bins of the table.

        The catalogue is held as a *digest*, which is sums in small cells. The grid's `groups` are
        one weighted point for each cell, at the mean log mass, ln distance and ln N in that cell.
        """
        if self.distances:
            groups = self.distances.cells
            shells = self.distances.shells
        else:
            # The *error proxy* is what sets an object's mass error. For a group it is ln N.
            groups = in_thin_slice(self.tally.pairs["error_proxy"].means())
            shells = None
        return GroupGrid(
            groups,
            self.tally.digest.scale,
            self.plan.observation,
            self.members,
            self.ln_mean_members,
            shells,
            self.z,
        )

    def degrees_taken(self) -> float:
        """Return how many degrees of freedom the fit takes from the χ² of the masses."""
        return self.box.degrees_taken()

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return the checks of the members, of any redshifts, and of `log_mmin`.

        Under a `poor_fit`, they allow for a smooth misfit of the mass function. One mistake can
        fail several checks, so a trend with distance gives no warning if an earlier check has.
        """
        at_uniform_density = self.grid.table(self.fitted, flexible=poor_fit)
        given_distances = at_uniform_density.with_row_totals(at_uniform_density.seen.sum(axis=1))
        limit_findings = self.box.findings(poor_fit=poor_fit)
        findings = self._member_findings(given_distances)
        distances = self.distances
        if distances is None:
            return findings + limit_findings

        rounding_warnings = coarse_step_warnings(distances) + range_end_warnings(distances)
        row_shells = np.arange(len(at_uniform_density.seen))
        findings += range_findings(distances, at_uniform_density.expected.sum(axis=1))
        findings += shell_findings(distances, at_uniform_density, row_shells, earlier=findings)
        findings += self._mass_findings(given_distances, distances).deferring_to(findings)
        return Findings(warnings=rounding_warnings) + findings + limit_findings

    def _cube(self, counts: Floats) -> Floats:
        """Return a table's (S, C·B) counts as (S, C, B)."""
        return counts.reshape(len(counts), len(self.grid.least_members), -1)

    def _member_findings(self, table: CountTable) -> Findings:
        """Return the checks of the numbers of members: in all, by mass, and by distance.

        The table takes each shell's total as given. A check with nothing to test is left out.
        """
        entries = {
            "members": self._check_members(table),
            "members_by_mass": self._check_members_by_mass(table),
        }
        if self.distances:
            shells = self.distances.shells
            entries["members_by_distance"] = self._check_members_by_distance(table, shells)
        tested = {name: entry for name, entry in entries.items() if entry["p_value"] is not None}

        warning = self._min_members_warning(table) or self._mismatch_warning(tested)
        if warning is None:
            return Findings(tested)
        return Findings(tested, (warning.about(f"{self.plan.name}:"),))

    def _class_counts(self, counts: Floats) -> Floats:
        """Return the (C,) totals in each class, of a table's (S, C·B) counts."""
        return self._cube(counts).sum(axis=(0, 2))

    def _richness_powers(self, table: CountTable) -> Floats:
        """Return the (C·B, 2) patterns x and x², where x is the standardised ln N of a column.

        x is held constant among the `N_OUTER` poorest groups, and among as many of the richest.
        """
        ln_members = np.log(self.grid.least_members)
        class_counts = self._class_counts(table.expected)
        powers = standardised_powers(ln_members, class_counts, degree=2, n_outer=N_OUTER)
        return powers.repeat(self.grid.n_mass_bins, axis=0)

    def _check_members(self, table: CountTable) -> dict[str, Any]:
        """Return the summary's entry for the distribution of N.

        The patterns tested are a slope and a curvature in ln N, and each poorest class alone.
        """
        least_members = self.grid.least_members
        expected = self._class_counts(table.expected)
        poorest = np.flatnonzero(expected[:_POOREST_CLASSES] > _LEAST_TESTED_ALONE)
        in_poorest = np.eye(len(least_members))[:, poorest].repeat(self.grid.n_mass_bins, axis=0)
        patterns = np.hstack([self._richness_powers(table), in_poorest])

        labels = merged_labels(expected, _LEAST_SHOWN)
        return {
            "least_members": least_members[run_starts(labels)],
            "counts": sums_by(labels, self._class_counts(table.seen)),
            "expected": sums_by(labels, expected),
            "p_value": table.scores(patterns).p_value,
        }

    def _check_members_by_mass(self, table: CountTable) -> dict[str, Any]:
        """Return the summary's entry for how N changes with mass.

        The patterns tested are ln N times the first two powers of log mass.
        """
        grid = self.grid
        seen = self._cube(table.seen)
        expected = self._cube(table.expected)
        bin_counts = expected.sum(axis=(0, 1))
        mass_powers = standardised_powers(grid.bin_masses, bin_counts, degree=2, n_outer=0)
        richness_slope = self._richness_powers(table)[:, :1]
        patterns = richness_slope * np.tile(mass_powers, (len(grid.least_members), 1))

        richer = _upper_halves(seen.sum(axis=0).T, expected.sum(axis=0).T, grid.least_members)
        return {
            "edges": grid.mass_edges,
            "least_members": richer.starts,
            "counts": richer.seen,
            "expected": richer.expected,
            "p_value": table.scores(patterns).p_value,
        }

    def _check_members_by_distance(self, table: CountTable, shells: Shells) -> dict[str, Any]:
        """Return the summary's entry for how N changes with distance.

        The patterns tested are ln N times the first two powers of distance.
        """
        seen = self._cube(table.seen)
        expected = self._cube(table.expected)
        shell_counts = expected.sum(axis=(1, 2))
        distance_powers = standardised_powers(
            shells.centres, shell_counts, degree=2, n_outer=N_OUTER
        )
        richness_slope = self._richness_powers(table)[:, :1]
        patterns = distance_powers[:, None] * richness_slope

        richer = _upper_halves(seen.sum(axis=2), expected.sum(axis=2), self.grid.least_members)
        return {
            "edges": shells.edges,
            "least_members": richer.starts,
            "counts": richer.seen,
            "expected": richer.expected,
            "p_value": table.scores(patterns).p_value,
        }

    def _min_members_warning(self, table: CountTable) -> Notice | None:
        """Return a warning if no group is as poor as `min_members`, and the fit expects many."""
        poorest = round(float(np.exp(self.grid.group_ln_members.min())))
        class_ends = np.append(self.grid.least_members[1:], np.inf)
        n_missing = self._cube(table.expected)[:, class_ends <= poorest].sum()
        chance_of_none = np.exp(-n_missing)
        if chance_of_none > _MEMBERS_FALSE_ALARM:
            return None
        return Notice(
            Code.RICHNESS_MISMATCH,
            f"no group has fewer than {poorest} members, where the fit expects {n_missing:,.0f} "
            f"such groups, so it is biased; set `survey.min_members` to {poorest}",
        )

    def _mismatch_warning(self, entries: dict[str, dict[str, Any]]) -> Notice | None:
        """Return a warning for the check of members that fails most plainly, if any fails."""
        failed = [name for name in entries if entries[name]["p_value"] < _MEMBERS_FALSE_ALARM]
        if not failed:
            return None
        worst = min(failed, key=lambda name: entries[name]["p_value"])
        entry = entries[worst]
        p_value = entry["p_value"]
        advice = self._advice_on_richness_law()
        if worst == "members":
            message = (
                f"the numbers of members are not those of the model (p = {p_value:.1g}), which "
                f"biases the fit: the poorest class holds {entry['counts'][0]:,.0f} groups, where "
                f"it expects {entry['expected'][0]:,.0f}. If the finder misses poor groups, raise "
                f"`survey.min_members`; otherwise {advice}"
            )
        elif worst == "members_by_mass":
            message = (
                "the numbers of members change with mass as the model's do not "
                f"(p = {p_value:.1g}), which biases the fit; check `survey.mass_error`, and "
                f"{advice}"
            )
        else:
            message = (
                "the numbers of members change with redshift as the model's do not "
                f"(p = {p_value:.1g}), which biases the fit; narrow `survey.z_range`, or {advice}"
            )
        return Notice(Code.RICHNESS_MISMATCH, message)

    def _advice_on_richness_law(self) -> str:
        """Return the clause with which each of those warnings ends."""
        survey = self.plan.settings.survey
        if survey and survey.uses_relation:
            return (
                "check `survey.mag_limit`, or set `survey.richness: fit` if the SMHM relation is "
                "in doubt"
            )
        return "check whether `survey.richness_scatter` is needed"

    def _mass_findings(self, table: CountTable, distances: ConeDistances) -> Findings:
        """Return the check of the groups' masses at each distance, whose totals are given."""
        grid = self.grid
        column_masses = np.tile(grid.bin_masses, len(grid.least_members))
        p_value = mass_trend_p_value(table, column_masses, distances.shells.centres)
        if p_value is None:
            return Findings()

        seen = self._cube(table.seen).sum(axis=1)
        expected = self._cube(table.expected).sum(axis=1)
        heavier = _upper_halves(seen, expected, grid.mass_edges)
        entry = {
            "edges": distances.shells.edges,
            "log_mass": heavier.starts,
            "counts": heavier.seen,
            "expected": heavier.expected,
            "p_value": p_value,
        }
        return Findings({"masses_by_distance": entry}, mass_trend_warnings(distances, p_value))


class _UpperHalves(NamedTuple):
    """Each row's counts from about its median up, and the value at which that part `starts`."""

    starts: Floats
    seen: Floats
    expected: Floats


def _upper_halves(seen: Floats, expected: Floats, column_starts: Floats) -> _UpperHalves:
    """Return the counts in each row, in the columns past the one that holds the expected median.

    Parameters
    ----------
    seen, expected : (n_rows, n_columns) arrays
        The expected counts are scaled here to each row's seen total.
    column_starts : array
        The value at which each column starts.
    """
    n_columns = seen.shape[1]
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), LEAST_COUNT)
    median_columns = (shares.cumsum(axis=1) < 0.5).sum(axis=1)
    first_columns = np.minimum(median_columns + 1, n_columns - 1)
    is_upper = np.arange(n_columns) >= first_columns[:, None]
    return _UpperHalves(
        starts=column_starts[first_columns],
        seen=np.where(is_upper, seen, 0.0).sum(axis=1),
        expected=np.where(is_upper, shares, 0.0).sum(axis=1) * seen.sum(axis=1),
    )
