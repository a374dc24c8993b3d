"""The digest of masses that each come with a second value, such as an error."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from mrpfit.engine.digest.mass_digest import MassScale, sum_by_cell
from mrpfit.engine.numerics.arrays import Floats, Integers

# A cell is eight of the mass digest's wide, and 1/32 of the second value high.
_COARSER_BITS = 3
_CELLS_PER_UNIT = 32
_HEIGHT_BITS = 12
_MIDDLE = 1 << (_HEIGHT_BITS - 1)
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Cloud:
    """Weighted points in log mass and a second value."""

    log_mass: Floats
    covariate: Floats
    weights: Floats

    def __getitem__(self, chosen: np.ndarray) -> "Cloud":
        return Cloud(self.log_mass[chosen], self.covariate[chosen], self.weights[chosen])

    @classmethod
    def joined(cls, clouds: list["Cloud"]) -> "Cloud":
        return cls(*np.hstack([(each.log_mass, each.covariate, each.weights) for each in clouds]))


@dataclass(frozen=True)
class PairDigest:
    """For each occupied cell the sums of 1, d, e, d², de and e².

    d and e are the log mass and the second value above the cell's corner. The second value must
    lie within ±64, as any logarithm does.
    """

    CELL_WIDTH: ClassVar[int] = 1 << _COARSER_BITS

    scale: MassScale
    cells: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    moments: Floats = field(default_factory=lambda: np.zeros((6, 0)))

    @classmethod
    def of(
        cls, stored: np.ndarray, covariate: Floats, scale: MassScale, counts: Floats | None = None
    ) -> "PairDigest":
        if not len(stored):
            return cls(scale)
        column = scale.cell(stored) >> _COARSER_BITS
        floor = np.floor(covariate * _CELLS_PER_UNIT)
        row = floor.astype(np.int64)
        columns, rows = (np.arange(each.min(), each.max() + 1) for each in (column, row))
        column -= columns[0]
        d = scale.log_mass(stored) - scale.edge(columns << _COARSER_BITS).take(column)
        e = covariate - floor / _CELLS_PER_UNIT
        index = column * len(rows) + (row - rows[0])
        wd, we = (d, e) if counts is None else (counts * d, counts * e)
        sums = np.array(
            [np.bincount(index, each) for each in (counts, wd, we, wd * d, wd * e, we * e)]
        )
        occupied = np.flatnonzero(sums[0])
        cells = (columns[occupied // len(rows)] << _HEIGHT_BITS) + rows[occupied % len(rows)]
        return cls(scale, cells + _MIDDLE, sums[:, occupied])

    def __add__(self, other: "PairDigest") -> "PairDigest":
        cells, moments = np.r_[self.cells, other.cells], np.hstack([self.moments, other.moments])
        return PairDigest(self.scale, *sum_by_cell(cells, moments))

    @property
    def mass_cells(self) -> Integers:
        """The first of the mass digest's cells that each cell covers."""
        return self.cells >> _HEIGHT_BITS << _COARSER_BITS

    def reweighted(self, factors: Floats | float) -> "PairDigest":
        """With each cell's haloes counted this many times."""
        moments = self.moments * factors
        return replace(self, cells=self.cells[moments[0] != 0], moments=moments[:, moments[0] != 0])

    def within(self, mass_cells: Integers) -> "PairDigest":
        """Only the cells that cover these of the mass digest."""
        keep = np.isin(self.cells >> _HEIGHT_BITS, mass_cells >> _COARSER_BITS)
        return PairDigest(self.scale, self.cells[keep], self.moments[:, keep])

    def means(self) -> Cloud:
        """Return one point for each cell, at its haloes' mean, with their number."""
        counts = self.moments[0]
        log_mass = self.scale.edge(self.mass_cells) + self.moments[1] / counts
        floors = (self.cells % (1 << _HEIGHT_BITS) - _MIDDLE) / _CELLS_PER_UNIT
        return Cloud(log_mass, floors + self.moments[2] / counts, counts)

    def cloud(self) -> Cloud:
        """Points that have each cell's six moments: four, or one if the cell has no spread."""
        means = self.means()
        log_mass, covariate, counts = means.log_mass, means.covariate, means.weights
        _, d, e, dd, de, ee = self.moments / counts
        # The Cholesky factor [[up, 0], [along, across]] of the covariance of (e, d).
        up = _root(ee - e * e)
        along = np.divide(de - d * e, up, out=np.zeros_like(up), where=up > 0)
        across = _root(dd - d * d - along**2)
        spread = (up > 0) | (across > 0)
        moves = [(along, up), (-along, -up), (across, 0 * up), (-across, 0 * up)]
        return Cloud.joined(
            [Cloud(log_mass, covariate, counts)[~spread]]
            + [
                Cloud(log_mass + 2**0.5 * right, covariate + 2**0.5 * rise, counts / 4)[spread]
                for right, rise in moves
            ]
        )


def _root(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance > _ROUNDING**2, variance, 0))
