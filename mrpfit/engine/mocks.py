"""Poisson realisations of a mass function, as an observation would see it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.arrays import Floats
from mrpfit.engine.draws import ExponentialPieces
from mrpfit.engine.observation import Observation
from mrpfit.engine.quadrature import Panels, even_edges
from mrpfit.engine.samples import LogDensity
from mrpfit.errors import InputError

_BLOCK_HALOS = 1 << 20
_PIECE_WIDTH = 1e-3
_LIGHTEST_SCANNED, _HEAVIEST_SCANNED = -10.0, 30.0
# In e-folds below the peak: where no halo will be drawn, and where a count has converged.
_NEGLIGIBLE, _CONVERGED = 45.0, 16.0


def occupied_range(log_intensity: LogDensity, low: float, high: float) -> tuple[float, float]:
    """The part of [low, high] outside which an intensity is negligible."""
    start = max(low, _LIGHTEST_SCANNED)
    grid = even_edges(start, max(min(high, _HEAVIEST_SCANNED), start + 1e-9), 0.01)
    with np.errstate(all="ignore"):
        values = log_intensity(grid)
    peak = values.max()
    if not np.isfinite(peak) or peak < -700:
        raise InputError("the model expects no haloes within the limits; check `log_mmin`")
    if low < grid[0] and values[0] > peak - _CONVERGED:
        raise InputError("the expected number of haloes diverges at low mass; set `log_mmin`")
    if high > grid[-1] and values[-1] > peak - _CONVERGED:
        raise InputError("the expected number of haloes diverges at high mass; set `log_mmax`")
    kept = np.flatnonzero(values > peak - _NEGLIGIBLE)
    return float(grid[max(kept[0] - 1, 0)]), float(grid[min(kept[-1] + 1, len(grid) - 1)])


def tabulate(log_intensity: LogDensity, low: float, high: float) -> ExponentialPieces:
    """Thin pieces of an intensity in log mass, each holding its exact expected count."""
    low, high = occupied_range(log_intensity, low, high)
    panels = Panels(even_edges(low, high, min(_PIECE_WIDTH, (high - low) / 1000)), order=3)
    with np.errstate(all="ignore"):
        values = log_intensity(panels.points).reshape(-1, 3)
        points = panels.points.reshape(-1, 3)
        slopes = (values[:, 2] - values[:, 0]) / (points[:, 2] - points[:, 0])
        weights = (np.exp(values) * panels.weights.reshape(-1, 3)).sum(axis=1)
    return ExponentialPieces(panels.edges, np.nan_to_num(slopes, posinf=0, neginf=0), weights)


def block_counts(expected: float, rng: np.random.Generator) -> Iterator[int]:
    """A Poisson count, as the independent counts of equal parts that each fit in memory."""
    parts = max(1, math.ceil(expected / _BLOCK_HALOS))
    for _ in range(parts):
        yield int(rng.poisson(expected / parts))


@dataclass(frozen=True)
class BoxMock:
    """Draws of a box. Blocks map column names to log masses."""

    observation: Observation
    pieces: ExponentialPieces

    @classmethod
    def of(cls, log_density: LogDensity, observation: Observation) -> "BoxMock":
        def log_intensity(log_mass: Floats) -> Floats:
            return log_density(log_mass) + math.log(observation.volume)

        return cls(observation, tabulate(log_intensity, observation.log_mmin, observation.log_mmax))

    @property
    def expected(self) -> float:
        return float(self.pieces.weights.sum())

    def blocks(self, rng: np.random.Generator) -> Iterator[dict[str, Floats]]:
        for count in block_counts(self.expected, rng):
            yield {"mass": self.pieces.draw(count, rng)[0]}
