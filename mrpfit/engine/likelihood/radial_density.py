"""The density against distance that a light cone's objects show, relative to a uniform one.

A cone is cut into fine *cells* of comoving distance r, which are grouped into *shells* an eighth of
an e-fold thick. A shell's density is its count over the count that the model expects of it. Within
a shell, the density goes as a power of r, whose exponent is the shell's *tilt*.

A *cloud* is a set of weighted points that stands for the objects. Only their weights and their ln r
are used here. A distance is *listed* as the catalogue gives it, which may be rounded. Distances are
in Mpc/h, or in Mpc under `units: physical`. See "Light cones" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, Integers, sums_by
from mrpfit.engine.numerics.counting import merged_labels
from mrpfit.engine.observation.cone import Cone

# This is taken from the ln r of a cell's centre, lest rounding error put it in the next cell.
_BELOW_CENTRE = 1e-9
# This is added to each cell's expected count, since those are divided by.
_LEAST_EXPECTED = 1e-200
# A few objects say little of a shell's tilt, so this many are added that have no tilt.
_UNTILTED_OBJECTS = 10
# The tilts take this many Newton steps. The variance in a step's divisor has this added to it.
_NEWTON_STEPS = 4
_LEAST_VARIANCE = 1e-6
# The density within a shell goes as no steeper a power of distance than this.
_STEEPEST_TILT = 60
# By default, shells are merged until each expects this many objects.
_FEWEST_IN_MERGED_SHELL = 10


@dataclass(frozen=True)
class RadialDensity:
    """The density of a cone's objects against distance, relative to a uniform one.

    In each shell it is a power of distance, whose exponent is the shell's *tilt*.

    Attributes
    ----------
    edges : (n_shells + 1,) array
        The comoving distances that bound the shells.
    counts, expected : (n_shells,) arrays
        The number of objects in each shell, and the number that a uniform density expects.
    within_shells : (n_cells,) array
        Each cell's density, relative to that at its shell's mean ln distance.
    cell_densities : (n_cells,) array
        Each cell's density, scaled to a mean of 1 over the objects that are expected.
    """

    edges: Floats
    counts: Floats
    expected: Floats
    within_shells: Floats
    cell_densities: Floats

    @classmethod
    def of(
        cls, cone: Cone, objects: JointCloud, expected: JointCloud, distance_step: float = 0.0
    ) -> "RadialDensity":
        """Return the density that gives each shell its objects' number and mean ln distance.

        Parameters
        ----------
        objects, expected : JointCloud
            The catalogue's objects, and those that the model expects at uniform density. The latter
            lie at the centres of the cells, as `cone_counts.expected_cloud` gives them.
        distance_step : float
            The step to which the catalogue's distances or redshifts are rounded, or zero. Each cell
            is taken to lie where its objects would be listed.
        """
        ln_distances = _listed_ln_distances(cone, distance_step)
        shells = _CellsInShells(cone.shell_of(ln_distances), n_shells=cone.shells[-1] + 1)
        cell_counts = _counts_by_cell(cone, expected)
        shell_centres = shells.means(ln_distances, cell_counts)
        cell_offsets = ln_distances - shell_centres[shells.of_cell]

        object_shells = cone.shell_of(objects.ln_distance)
        counts = sums_by(object_shells, objects.weights, shells.n_shells)
        object_offsets = objects.ln_distance - shell_centres[object_shells]
        offset_sums = sums_by(object_shells, objects.weights * object_offsets, shells.n_shells)
        mean_offsets = offset_sums / (counts + _UNTILTED_OBJECTS)

        tilts = _tilts_with_means(shells, cell_counts, cell_offsets, mean_offsets)
        within_shells = np.exp(tilts[shells.of_cell] * cell_offsets)
        tilted_counts = shells.sums(cell_counts * within_shells)
        # For each cell, this is the factor that gives its shell the number that is seen.
        levels = counts[shells.of_cell] / tilted_counts[shells.of_cell]
        first_cells = np.searchsorted(shells.of_cell, np.arange(shells.n_shells + 1))
        return cls(
            edges=cone.edges[first_cells],
            counts=counts,
            expected=shells.sums(cell_counts),
            within_shells=within_shells,
            cell_densities=levels * within_shells * cell_counts.sum() / counts.sum(),
        )

    def merged(self, least: float = _FEWEST_IN_MERGED_SHELL) -> tuple[Floats, Floats, Floats]:
        """Return the edges, counts and expected counts of shells joined until each expects `least`.

        The expected counts are first scaled to the number of objects.
        """
        expected = self.expected * self.counts.sum() / self.expected.sum()
        labels = merged_labels(expected, least)
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        edges = np.append(self.edges[starts], self.edges[-1])
        return edges, np.add.reduceat(self.counts, starts), np.add.reduceat(expected, starts)


@dataclass(frozen=True)
class _CellsInShells:
    """The shell in which each cell's objects are listed. Rounding can leave a shell with none."""

    of_cell: Integers
    n_shells: int

    def sums(self, values: Floats) -> Floats:
        """Return each shell's sum of (n_cells,) values."""
        return sums_by(self.of_cell, values, self.n_shells)

    def means(self, values: Floats, weights: Floats) -> Floats:
        """Return each shell's weighted mean of (n_cells,) values, or zero if it has no cell."""
        totals = self.sums(weights)
        return self.sums(weights * values) / np.where(totals == 0, 1, totals)


def _counts_by_cell(cone: Cone, expected: JointCloud) -> Floats:
    """Return the (n_cells,) counts of a cloud whose points lie at the centres of the cells."""
    cells = np.searchsorted(np.log(cone.centres), expected.ln_distance - _BELOW_CENTRE)
    return sums_by(cells, expected.weights, len(cone.centres)) + _LEAST_EXPECTED


def _listed_ln_distances(cone: Cone, distance_step: float) -> Floats:
    """Return the ln distance at which the catalogue would list the objects of each cell."""
    if not distance_step:
        return np.log(cone.centres)
    # A cell that rounds to zero is put at half a step, so that it has a logarithm.
    n_steps = np.maximum(np.round(cone.coordinate_at(cone.centres) / distance_step), 0.5)
    return np.log(cone.distance_of(n_steps * distance_step))


def _tilts_with_means(
    shells: _CellsInShells, cell_counts: Floats, cell_offsets: Floats, mean_offsets: Floats
) -> Floats:
    """Return the tilt t of each shell that gives its objects the wanted mean offset.

    An offset x is ln distance less the shell's mean at uniform density. The cells' counts are
    multiplied by e^(t x). The derivative of the mean of x in t is then its variance, which gives
    the step of Newton's method.

    Parameters
    ----------
    cell_counts : (n_cells,) array
        The number of objects that each cell expects at uniform density.
    cell_offsets : (n_cells,) array
        x at the distance at which each cell's objects would be listed.
    mean_offsets : (n_shells,) array
        The mean of x that is wanted in each shell.
    """
    tilts = np.zeros(shells.n_shells)
    for _ in range(_NEWTON_STEPS):
        tilted_counts = cell_counts * np.exp(tilts[shells.of_cell] * cell_offsets)
        mean = shells.means(cell_offsets, tilted_counts)
        variance = shells.means(cell_offsets**2, tilted_counts) - mean**2
        step = (mean_offsets - mean) / (variance + _LEAST_VARIANCE)
        tilts = np.clip(tilts + step, -_STEEPEST_TILT, _STEEPEST_TILT)
    return tilts
