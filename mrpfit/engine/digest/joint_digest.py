"""The digest of objects in a light cone: log mass, ln distance and a trait together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from mrpfit.engine.digest.mass_digest import MassScale, sum_by_cell
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats, Integers

# A cell is 32 of the mass digest's wide, and an eighth of a unit in the other two.
_COARSER_BITS, CELLS_PER_UNIT, _AXIS_BITS = 5, 8, 12
_MIDDLE = 1 << (_AXIS_BITS - 1)
_PAIRS = list(zip(*np.triu_indices(3), strict=True))
_N_MOMENTS = 10
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class JointCloud:
    """Weighted points, (3, n): log mass, ln distance and trait."""

    points: Floats
    weights: Floats

    def __getitem__(self, chosen: np.ndarray) -> "JointCloud":
        return JointCloud(self.points[:, chosen], self.weights[chosen])

    def without_distance(self) -> Cloud:
        return Cloud(self.points[0], self.points[2], self.weights)

    def without_error_proxy(self) -> Cloud:
        return Cloud(self.points[0], self.points[1], self.weights)


@dataclass(frozen=True)
class JointDigest:
    """For each occupied cell the count, and the first and second moments about its corner.

    The cells are counted from the ln distance `shell_origin`, as a cone's shells are.
    """

    CELL_WIDTH: ClassVar[int] = 1 << _COARSER_BITS

    scale: MassScale
    cells: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    moments: Floats = field(default_factory=lambda: np.zeros((_N_MOMENTS, 0)))
    shell_origin: float = 0.0

    @classmethod
    def of(
        cls,
        stored: np.ndarray,
        others: Sequence[Floats],
        scale: MassScale,
        counts: Floats | None,
        shell_origin: float = 0.0,
    ) -> "JointDigest":
        """`others` are ln distance and, if the objects have one, the trait, each within ±256."""
        if not len(stored):
            return cls(scale, shell_origin=shell_origin)
        if shell_origin:
            others = [others[0] - shell_origin, *others[1:]]
        places = [scale.cell(stored) >> _COARSER_BITS]
        places += [np.floor(values * CELLS_PER_UNIT).astype(np.int64) for values in others]
        firsts = np.array([place.min() for place in places])
        shape = [int(place.max() - first) + 1 for place, first in zip(places, firsts, strict=True)]
        corners = scale.edge((firsts[0] + np.arange(shape[0])) << _COARSER_BITS)
        index = places[0] - firsts[0]
        offsets = [scale.log_mass(stored) - corners.take(index)]
        for axis, values in enumerate(others, 1):
            offsets.append(values - places[axis] / CELLS_PER_UNIT)
            index = index * shape[axis] + (places[axis] - firsts[axis])

        total = np.bincount(index, counts)
        occupied = np.flatnonzero(total)
        # With no trait, its moments and its place stay zero.
        moments = np.zeros((_N_MOMENTS, len(occupied)))
        moments[0] = total[occupied]
        weighted = offsets if counts is None else [counts * offset for offset in offsets]
        for axis, values in enumerate(weighted):
            moments[1 + axis] = np.bincount(index, values)[occupied]
        for row, (i, j) in enumerate(_PAIRS, _N_MOMENTS - len(_PAIRS)):
            if j < len(offsets):
                moments[row] = np.bincount(index, weighted[i] * offsets[j])[occupied]
        numbers = np.zeros((3, len(occupied)), np.int64)
        numbers[: len(shape)] = np.unravel_index(occupied, shape) + firsts[:, None]
        mass, distance, error_proxy = numbers
        cells = (((mass << _AXIS_BITS) + distance + _MIDDLE) << _AXIS_BITS) + error_proxy + _MIDDLE
        return cls(scale, cells, moments, shell_origin)

    def __add__(self, other: "JointDigest") -> "JointDigest":
        cells, moments = np.r_[self.cells, other.cells], np.hstack([self.moments, other.moments])
        return JointDigest(self.scale, *sum_by_cell(cells, moments), self.shell_origin)

    @classmethod
    def edges_below(cls, scale: MassScale, log_mass: Floats) -> Floats:
        """Return the log mass at which the cell of each of these log masses starts."""
        stored = np.array([scale.stored(mass) for mass in log_mass])
        return scale.edge(scale.cell(stored) // cls.CELL_WIDTH * cls.CELL_WIDTH)

    @property
    def mass_cells(self) -> Integers:
        """The first of the mass digest's cells that each cell covers."""
        return self.cells >> 2 * _AXIS_BITS << _COARSER_BITS

    def reweighted(self, factors: Floats | float) -> "JointDigest":
        """With each cell's objects counted this many times."""
        moments = self.moments * factors
        return replace(self, cells=self.cells[moments[0] != 0], moments=moments[:, moments[0] != 0])

    def within(self, mass_cells: Integers) -> "JointDigest":
        """Only the cells that cover these of the mass digest."""
        return self.reweighted(
            np.isin(self.cells >> 2 * _AXIS_BITS, mass_cells >> _COARSER_BITS).astype(float)
        )

    def means(self) -> JointCloud:
        """Return one point for each cell, at its objects' mean, with their number."""
        points = self._corners() + self.moments[1:4] / self.moments[0]
        points[1] += self.shell_origin
        return JointCloud(points, self.moments[0])

    def _corners(self) -> Floats:
        """Return the (3, n) lowest corners of the cells, with ln distance from `shell_origin`."""
        steps = [(self.cells >> shift) % (1 << _AXIS_BITS) - _MIDDLE for shift in (_AXIS_BITS, 0)]
        return np.array([self.scale.edge(self.mass_cells), *np.divide(steps, CELLS_PER_UNIT)])

    def cloud(self) -> JointCloud:
        """Points with each cell's moments: a pair along each axis on which it has any spread."""
        counts, scaled = self.moments[0], self.moments[1:] / self.moments[0]
        corners = self._corners()
        means = corners + scaled[:3]
        covariance = np.empty((len(counts), 3, 3))
        for (i, j), product in zip(_PAIRS, scaled[3:], strict=True):
            covariance[:, i, j] = covariance[:, j, i] = product - scaled[i] * scaled[j]
        variances, axes = np.linalg.eigh(covariance)
        spread = variances > _LEAST_VARIANCE
        ranks = np.count_nonzero(spread, axis=1)
        cell, axis = np.nonzero(spread)
        moves = axes[cell, :, axis].T * np.sqrt(ranks[cell] * variances[cell, axis])
        points = np.hstack([means[:, ranks == 0], means[:, cell] + moves, means[:, cell] - moves])
        # Points stay in their cell's shell, which may have a density of its own.
        inner = np.r_[corners[1, ranks == 0], corners[1, cell], corners[1, cell]]
        points[1] = np.clip(points[1], inner, inner + 1 / CELLS_PER_UNIT - 1e-9)
        points[1] += self.shell_origin
        halves = counts[cell] / (2 * ranks[cell])
        return JointCloud(points, np.r_[counts[ranks == 0], halves, halves])
