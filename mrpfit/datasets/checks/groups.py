"""The checks of a group catalogue: its numbers of members, and its redshifts if it has them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.datasets.checks.box import BoxChecker
from mrpfit.datasets.checks.checker import FALSE_ALARM, Checker, Findings
from mrpfit.datasets.checks.distances import N_OUTER, Distances, mass_p_value
from mrpfit.datasets.checks.rounded_distances import coarse_step_warnings, end_warnings
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.checks.count_table import CountTable, powers_of
from mrpfit.engine.checks.group_grid import GroupGrid, LogMeanMembers
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.numerics.counting import merged_labels
from mrpfit.engine.observation.richness import Members
from mrpfit.engine.observation.survey import Richness
from mrpfit.notices import Code, Notice

# The poorest classes are each tested alone, if they expect enough groups.
_POOREST_CLASSES = 2
_LEAST_IN_CLASS = 20
_LEAST_SHOWN = 10
# Three checks share one warning.
_FALSE_ALARM = FALSE_ALARM / 2


@dataclass(frozen=True)
class GroupChecker(Checker):
    """A catalogue of groups.

    Attributes
    ----------
    box : BoxChecker
        What checks their masses alone.
    members, log_mean
        The distribution of a group's number of members, and ln of its mean.
    z : float
        The redshift of a thin slice.
    """

    box: BoxChecker
    members: Members
    log_mean: LogMeanMembers
    z: float

    @classmethod
    def of_thin_slice(cls, box: BoxChecker) -> "GroupChecker":
        """Return the checker of a slice of known richness, whose errors hold the law of members."""
        law = box.plan.observation.scatter
        assert isinstance(law, Richness)
        members = Members(law.min_members, law.intercept, law.slope, law.floor)
        return cls(box.fitted, box, members, lambda _, log_mass, z: law.log_mean(log_mass), 0.0)

    @property
    def plan(self) -> ReadingPlan:
        return self.box.plan

    @property
    def tally(self) -> Tally:
        return self.box.tally

    def degrees_taken(self) -> float:
        return self.box.degrees_taken()

    @cached_property
    def distances(self) -> Distances | None:
        return Distances(self.plan, self.tally, "") if self.plan.cone else None

    @cached_property
    def grid(self) -> GroupGrid:
        if self.distances:
            groups, shells = self.distances.cells, self.distances.shells
        else:
            pairs = self.tally.pairs["error_proxy"].means()
            points = np.array([pairs.log_mass, np.zeros_like(pairs.covariate), pairs.covariate])
            groups, shells = JointCloud(points, pairs.weights), None
        scale, observation = self.tally.digest.scale, self.plan.observation
        return GroupGrid(groups, scale, observation, self.members, self.log_mean, shells, self.z)

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return the checks of the members, of any redshifts, and of `log_mmin`."""
        table = self.grid.table(self.fitted, flexible=poor_fit)
        given = table.with_row_totals(table.seen.sum(axis=1))
        limit = self.box.findings(poor_fit=poor_fit)
        found = self._member_findings(given)
        if self.distances is None:
            return found + limit

        rounding = coarse_step_warnings(self.distances) + end_warnings(self.distances)
        found += self.distances.range_findings(table.expected.sum(axis=1))
        found += self.distances.count_findings(table, np.arange(len(table.seen)), found)
        found += self._mass_findings(given, self.distances).unless(found)
        return Findings(warnings=rounding) + found + limit

    def _cube(self, counts: Floats) -> Floats:
        """Return a table's counts as (shells, classes, mass bins)."""
        return counts.reshape(len(counts), len(self.grid.least_members), -1)

    @cached_property
    def _bin_masses(self) -> Floats:
        """The mean observed log mass in each bin."""
        grid, groups = self.grid, self.grid.groups
        n_bins = len(grid.mass_edges) - 1
        sums = sums_by(grid.mass_bins, groups.weights * groups.points[0], n_bins)
        return sums / sums_by(grid.mass_bins, groups.weights, n_bins)

    def _by_mass(self, table: CountTable, degree: int) -> Floats:
        """Return (columns, degree) powers of log mass."""
        counts = self._cube(table.expected).sum(axis=(0, 1))
        powers = powers_of(self._bin_masses, counts, degree, 0)
        return np.tile(powers, (len(self.grid.least_members), 1))

    def _shell_centres(self) -> Floats:
        assert self.distances
        edges = self.distances.shells.edges
        return (edges[:-1] + edges[1:]) / 2

    def _member_findings(self, table: CountTable) -> Findings:
        """Return the checks of the numbers of members: in all, by mass, and by distance."""
        least = self.grid.least_members
        seen, expected = self._cube(table.seen), self._cube(table.expected)
        by_class = expected.sum(axis=(0, 2))
        n_bins = seen.shape[2]
        powers = powers_of(np.log(least), by_class, 2, N_OUTER).repeat(n_bins, axis=0)
        poorest = np.flatnonzero(by_class[:_POOREST_CLASSES] > _LEAST_IN_CLASS)
        alone = np.eye(len(least))[:, poorest].repeat(n_bins, axis=0)

        labels = merged_labels(by_class, _LEAST_SHOWN)
        entries: dict[str, dict[str, Any]] = {
            "members": {
                "least_members": least[np.flatnonzero(np.diff(labels, prepend=-1))],
                "counts": sums_by(labels, seen.sum(axis=(0, 2))),
                "expected": sums_by(labels, by_class),
                "p_value": table.scores(np.hstack([powers, alone])).p_value,
            },
            "members_by_mass": {
                "edges": self.grid.mass_edges,
                **_upper_halves(seen.sum(axis=0).T, expected.sum(axis=0).T, "least_members", least),
                "p_value": table.scores(powers[:, :1] * self._by_mass(table, 2)).p_value,
            },
        }
        if self.distances:
            by_distance = powers_of(self._shell_centres(), expected.sum(axis=(1, 2)), 2, N_OUTER)
            entries["members_by_distance"] = {
                "edges": self.distances.shells.edges,
                **_upper_halves(seen.sum(axis=2), expected.sum(axis=2), "least_members", least),
                "p_value": table.scores(by_distance[:, None] * powers[:, :1]).p_value,
            }
        entries = {name: entry for name, entry in entries.items() if entry["p_value"] is not None}
        warning = self._too_few_members(table) or self._member_warning(entries)
        return Findings(entries, (warning.about(f"{self.plan.name}:"),) if warning else ())

    def _too_few_members(self, table: CountTable) -> Notice | None:
        """Return a warning if no group is as poor as `min_members`, and the fit expects many."""
        least = self.grid.least_members
        poorest = round(float(np.exp(self.grid.groups.points[2].min())))
        missing = self._cube(table.expected)[:, np.r_[least[1:], np.inf] <= poorest].sum()
        if np.exp(-missing) > _FALSE_ALARM:
            return None
        return Notice(
            Code.RICHNESS_MISMATCH,
            f"no group has fewer than {poorest} members, where the fit expects {missing:,.0f} such "
            f"groups, so it is biased; set `survey.min_members` to {poorest}",
        )

    def _member_warning(self, entries: dict[str, dict[str, Any]]) -> Notice | None:
        """Return a warning for the check of members that fails most plainly, if any fails."""
        failed = {name: entry for name, entry in entries.items() if entry["p_value"] < _FALSE_ALARM}
        if not failed:
            return None
        worst = min(failed, key=lambda name: failed[name]["p_value"])
        law = "whether `survey.richness_scatter` is needed"
        if self.plan.settings.survey and self.plan.settings.survey.uses_relation:
            law = (
                "`survey.mag_limit`, or set `survey.richness: fit` if the SMHM relation is in doubt"
            )
        entry = failed[worst]
        figure = f"p = {entry['p_value']:.1g}"
        if worst == "members":
            message = (
                f"the numbers of members are not those of the model ({figure}), which biases the "
                f"fit: the poorest class holds {entry['counts'][0]:,.0f} groups, where it expects "
                f"{entry['expected'][0]:,.0f}. If the finder misses poor groups, raise "
                f"`survey.min_members`; otherwise check {law}"
            )
        elif worst == "members_by_mass":
            message = (
                f"the numbers of members change with mass as the model's do not ({figure}), which "
                f"biases the fit; check `survey.mass_error`, and check {law}"
            )
        else:
            message = (
                f"the numbers of members change with redshift as the model's do not ({figure}), "
                f"which biases the fit; narrow `survey.z_range`, or check {law}"
            )
        return Notice(Code.RICHNESS_MISMATCH, message)

    def _mass_findings(self, table: CountTable, distances: Distances) -> Findings:
        """Return the check of the groups' masses at each distance."""
        masses = np.tile(self._bin_masses, len(self.grid.least_members))
        p_value = mass_p_value(table, masses, self._shell_centres())
        if p_value is None:
            return Findings()
        seen, expected = self._cube(table.seen).sum(axis=1), self._cube(table.expected).sum(axis=1)
        halves = _upper_halves(seen, expected, "log_mass", self.grid.mass_edges)
        entry = {"edges": distances.shells.edges, **halves, "p_value": p_value}
        return Findings({"masses_by_distance": entry}, distances.mass_warnings(p_value))


def _upper_halves(seen: Floats, expected: Floats, name: str, starts: Floats) -> dict[str, Floats]:
    """Return each row's counts from about its median up, and under `name` where those start.

    The (rows, columns) `expected` are scaled to each row's seen total. `starts` are the values at
    which the columns start.
    """
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-100)
    first = np.minimum((shares.cumsum(axis=1) < 0.5).sum(axis=1) + 1, seen.shape[1] - 1)
    upper = np.arange(seen.shape[1]) >= first[:, None]
    return {
        name: starts[first],
        "counts": (seen * upper).sum(axis=1),
        "expected": (shares * upper).sum(axis=1) * seen.sum(axis=1),
    }
