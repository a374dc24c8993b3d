"""A cone's objects beside its best fit, in tables of distance by observed log mass.

Each table holds seen and expected counts, in D rows of distance and C columns of log mass. The cone
is sliced into *shells* in ln distance. Each shell has a few quadrature points, or *nodes*, among
which its objects are shared, and each node is a row. The tables differ in what they expect:

| Table             | Density           | Rounding of the distances |
|-------------------|-------------------|---------------------------|
| `uniform`         | Uniform           | Ignored                   |
| `as_listed`       | Uniform           | Allowed for               |
| `given_distances` | Each shell's own  | Allowed for               |

Rounding matters only if the objects were cut at a mass limit before their distances were rounded,
and `grid.distance_step` is zero otherwise. It is allowed for by averaging the selection over the
true distances that round to each node. The *form* is the fitted mass function, such as the MRP.

A table's *tests* are score tests for a *pattern*, which is a shape in ln(seen/expected), such as a
trend with distance (docs/checks.md, "Method"). Before a test, the expected counts are refitted in
the fit's parameters and in any *free* patterns, so that no misfit of those shapes counts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.checker import LEAST_COUNT, N_OUTER
from mrpfit.datasets.checks.distances import mass_trend_p_value
from mrpfit.engine.checks.cone_grid import ConeGrid
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.patterns import standardised_powers
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.observation.cone_selection import MassLimit

# A smooth misfit of the form is a polynomial of this degree in true log mass.
_FLEXIBLE_DEGREE = 4


@dataclass(frozen=True)
class ConeTables:
    """The (D, C) tables of one cone and one best fit.

    Attributes
    ----------
    grid : ConeGrid
        What the fit expects.
    objects : JointCloud
        Weighted points in observed log mass and ln distance, which stand for the catalogue.
    poor_fit : bool
        Whether the masses disagree with the form, so that a smooth misfit is a free pattern.
    """

    grid: ConeGrid
    objects: JointCloud
    poor_fit: bool = False

    @cached_property
    def uniform(self) -> CountTable:
        """The table for counts in shells.

        The shells end between rounded values, so rounding moves no object out of its shell.
        """
        if self.grid.distance_step:
            return replace(self.grid, distance_step=0.0).table(self.objects)
        return self.as_listed

    @cached_property
    def as_listed(self) -> CountTable:
        """The table at uniform density, with each row at a distance as the catalogue lists it."""
        return self.grid.table(self.objects)

    @cached_property
    def given_distances(self) -> CountTable:
        """The table `as_listed`, with each shell expected to hold as many objects as it does."""
        return self.at_shell_densities(self.as_listed)

    @cached_property
    def for_mass_tests(self) -> CountTable:
        """The table on which the masses at each distance are tested."""
        return self.flexible_if_poor(self.given_distances)

    @cached_property
    def mass_trend_p_value(self) -> float | None:
        """The chance that the masses would change with distance as much as they do.

        That is if the fit and the selection are right. It is a score test of the patterns r·m and
        r·m² in ln counts, for standardised distance r and observed log mass m. It is None if there
        is nothing to test.
        """
        grid = self.grid
        return mass_trend_p_value(
            self.for_mass_tests, grid.column_masses, grid.shells.node_distances
        )

    @cached_property
    def node_counts(self) -> Floats:
        """The (D,) objects that each node stands for. They are interpolated, so may be negative."""
        return self.as_listed.seen.sum(axis=1)

    @property
    def node_densities(self) -> Floats:
        """The (D,) `node_counts`, over the counts that are expected at uniform density."""
        return self.node_counts / np.maximum(self.as_listed.expected.sum(axis=1), LEAST_COUNT)

    def with_limit_raised(self, shift: float) -> "ConeTables":
        """Return the tables of the same fit, under a selection that is `shift` dex higher."""
        shells = self.grid.shells
        limit = shells.cone.selection
        assert isinstance(limit, MassLimit)
        raised_limit = replace(limit, log_mass=limit.log_mass + shift)
        raised_shells = replace(shells, cone=replace(shells.cone, selection=raised_limit))
        return replace(self, grid=replace(self.grid, shells=raised_shells))

    def at_shell_densities(self, table: CountTable) -> CountTable:
        """Return the table with each shell's expected counts scaled to sum to its seen count.

        Its tests take each row's total as given, and so judge only the masses within each row.
        """
        node_shells = self.grid.shells.node_shells
        expected_by_node = table.expected.sum(axis=1)
        seen_by_shell = np.maximum(sums_by(node_shells, table.seen.sum(axis=1)), 0)
        expected_by_shell = np.maximum(sums_by(node_shells, expected_by_node), LEAST_COUNT)
        shell_densities = seen_by_shell / expected_by_shell
        return table.with_row_totals(expected_by_node * shell_densities[node_shells])

    def flexible_if_poor(self, table: CountTable) -> CountTable:
        """Return the table with any smooth misfit of the form left free, if the fit is poor.

        The refit may then add any quartic in true log mass to ln dn/dlog10 M, blurred by the
        errors. The quartic is constant among the `N_OUTER` lightest and heaviest expected objects,
        or among the outer quarters if those are fewer.
        """
        if not self.poor_fit:
            return table
        # The columns' log masses serve as a grid of true ones, and `as_observed` does the blurring.
        column_counts = table.expected.sum(axis=0)
        powers = standardised_powers(
            self.grid.column_masses, column_counts, degree=_FLEXIBLE_DEGREE, n_outer=N_OUTER
        )
        return table.with_free_patterns(self.grid.as_observed(powers))
