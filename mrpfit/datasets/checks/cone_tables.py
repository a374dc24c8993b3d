"""A cone's objects beside its best fit, at uniform density and at each shell's own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.distances import N_OUTER, mass_p_value
from mrpfit.engine.checks.cone_grid import ConeGrid
from mrpfit.engine.checks.count_table import CountTable, powers_of
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.observation.cone import MassLimit

_FLEXIBLE_DEGREE = 4
_TINY = 1e-100


@dataclass(frozen=True)
class ConeTables:
    """Tables of distance by observed mass.

    `objects` are points with the digest's moments, and `poor_fit` says whether the masses disagree
    with the form.
    """

    grid: ConeGrid
    objects: JointCloud
    poor_fit: bool = False

    @cached_property
    def uniform(self) -> CountTable:
        """The table for counts in shells, which end between rounded values."""
        if self.grid.distance_step:
            return replace(self.grid, distance_step=0.0).table(self.objects)
        return self.as_listed

    @cached_property
    def as_listed(self) -> CountTable:
        """The table of the masses at each distance that the catalogue could list."""
        return self.grid.table(self.objects)

    @cached_property
    def given_distances(self) -> CountTable:
        return self.at_own_densities(self.as_listed)

    @cached_property
    def for_mass_tests(self) -> CountTable:
        """The table on which the masses at each distance are tested."""
        return self.flexible_if_poor(self.given_distances)

    @cached_property
    def mass_p_value(self) -> float | None:
        """The chance that mass would change with distance as much as it does."""
        return mass_p_value(self.for_mass_tests, self.grid.columns, self.grid.shells.distances)

    @cached_property
    def node_counts(self) -> Floats:
        """The objects that each distance stands for. They are interpolated, so may be negative."""
        return self.as_listed.seen.sum(axis=1)

    @property
    def node_densities(self) -> Floats:
        """The same over the number at uniform density."""
        return self.node_counts / np.maximum(self.as_listed.expected.sum(axis=1), _TINY)

    def with_limit_raised(self, shift: float) -> "ConeTables":
        """Return the tables of the same fit, under a selection that is so many dex higher."""
        shells = self.grid.shells
        limit = shells.cone.selection
        assert isinstance(limit, MassLimit)
        cone = replace(shells.cone, selection=replace(limit, log_mass=limit.log_mass + shift))
        return replace(self, grid=replace(self.grid, shells=replace(shells, cone=cone)))

    def at_own_densities(self, table: CountTable) -> CountTable:
        """Return a table with each shell at its own density, to be tested within each distance."""
        shells = self.grid.shells.of_nodes
        expected = table.expected.sum(axis=1)
        seen = np.maximum(sums_by(shells, table.seen.sum(axis=1)), 0)
        densities = seen / np.maximum(sums_by(shells, expected), _TINY)
        return table.with_row_totals(expected * densities[shells])

    def flexible_if_poor(self, table: CountTable) -> CountTable:
        """Return a table with any smooth misfit of the form excused, if the fit is poor."""
        if not self.poor_fit:
            return table
        by_mass = table.expected.sum(axis=0)
        powers = powers_of(self.grid.columns, by_mass, _FLEXIBLE_DEGREE, N_OUTER)
        return table.with_freedom(self.grid.as_observed(powers))
