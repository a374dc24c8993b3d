"""A cone's objects beside its best fit, at uniform density and at each shell's own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.distances import N_OUTER
from mrpfit.engine.checks.cone_grid import ConeGrid
from mrpfit.engine.checks.count_table import CountTable, powers_of
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, sums_by

_FLEXIBLE_DEGREE = 4
_TINY = 1e-100


@dataclass(frozen=True)
class ConeTables:
    """Tables of distance by observed mass. `objects` are points with the digest's moments."""

    grid: ConeGrid
    objects: JointCloud

    @cached_property
    def uniform(self) -> CountTable:
        return self.grid.table(self.objects)

    @cached_property
    def given_distances(self) -> CountTable:
        return self.at_own_densities(self.uniform)

    @cached_property
    def node_counts(self) -> Floats:
        """The number of objects that each distance stands for. A few may be negative."""
        return self.uniform.seen.sum(axis=1)

    @property
    def node_densities(self) -> Floats:
        """The same over the number at uniform density."""
        return self.node_counts / np.maximum(self.uniform.expected.sum(axis=1), _TINY)

    def at_own_densities(self, table: CountTable) -> CountTable:
        """Return a table with each shell at its own density, to be tested within each distance."""
        shells = self.grid.shells.of_nodes
        expected = table.expected.sum(axis=1)
        seen = np.maximum(sums_by(shells, table.seen.sum(axis=1)), 0)
        densities = seen / np.maximum(sums_by(shells, expected), _TINY)
        return table.with_row_totals(expected * densities[shells])

    def with_flexible_form(self, table: CountTable) -> CountTable:
        """Return a table with any smooth misfit of the form excused."""
        by_mass = table.expected.sum(axis=0)
        return table.with_freedom(powers_of(self.grid.columns, by_mass, _FLEXIBLE_DEGREE, N_OUTER))
