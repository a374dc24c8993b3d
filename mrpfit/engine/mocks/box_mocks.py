"""Poisson realisations of a mass function, as an observation would see it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.draws import ExponentialPieces
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.scatter import REACH, Scatter, stretch_range

_BLOCK_HALOS = 1 << 20
_PIECE_WIDTH = 1e-3
_STRATUM_WIDTH = 0.5


@dataclass(frozen=True)
class Halos:
    """Log masses. Exact ones have no traits."""

    true: Floats
    observed: Floats
    error_proxies: Floats | None = None
    distance: Floats | None = None


def draw_halos(
    ln_density: LnDensity, observation: Observation, rng: np.random.Generator
) -> Iterator[Halos]:
    """Draw one Poisson realisation, in random order.

    Parameters
    ----------
    ln_density : callable
        log10 masses to ln dn/dlog10 M, per unit of the observation's volume.
    observation : Observation
    rng : numpy.random.Generator

    Yields
    ------
    Halos
        Independent blocks that each fit in memory.
    """
    pieces, scatter = _tabulate(Population.of(ln_density, observation)), observation.scatter
    if scatter is None:
        for _ in range(parts := _parts(pieces.weights.sum())):
            masses = pieces.draw(rng.poisson(pieces.weights.sum() / parts), rng)[0]
            yield Halos(masses, masses)
        return
    strata = [
        _Stratum.of(observation, scatter, pieces, ends)
        for ends in pairwise(even_edges(-REACH, REACH, _STRATUM_WIDTH))
    ]
    for _ in range(parts := _parts(sum(each.pieces.weights.sum() for each in strata))):
        columns = np.hstack([each.draw(1 / parts, rng) for each in strata])
        yield Halos(*columns[:, rng.permutation(columns.shape[1])])


def _parts(expected: float) -> int:
    return max(1, math.ceil(expected / _BLOCK_HALOS))


def _tabulate(population: Population) -> ExponentialPieces:
    """Thin, equal pieces of the intensity in log mass, each holding its exact expected count."""
    low, high = population.low, population.high
    panels = Panels(even_edges(low, high, min(_PIECE_WIDTH, (high - low) / 1000)), order=3)
    with np.errstate(all="ignore"):
        values = population.log_intensity(panels.points).reshape(-1, 3)
        points = panels.points.reshape(-1, 3)
        slopes = (values[:, 2] - values[:, 0]) / (points[:, 2] - points[:, 0])
        weights = (np.exp(values) * panels.weights.reshape(-1, 3)).sum(axis=1)
    return ExponentialPieces(panels.edges, np.nan_to_num(slopes, posinf=0, neginf=0), weights)


@dataclass(frozen=True)
class _Stratum:
    """Haloes whose residuals lie in one range of normal quantiles, and that may be accepted.

    Drawing all haloes that could scatter in would take thousands for each one kept. `bounds` is,
    for each piece, the most that the chance of acceptance can be with these residuals.
    """

    observation: Observation
    scatter: Scatter
    ends: tuple[float, float]
    pieces: ExponentialPieces
    bounds: Floats

    @classmethod
    def of(
        cls,
        observation: Observation,
        scatter: Scatter,
        pieces: ExponentialPieces,
        ends: tuple[float, float],
    ) -> "_Stratum":
        from scipy.ndimage import maximum_filter1d

        step, count = pieces.edges[1] - pieces.edges[0], len(pieces.weights)
        moves = (
            np.outer(
                scatter.sigma_range * stretch_range(scatter),
                scatter.residuals.matching(np.array(ends)),
            )
            / step
        )
        first, size = math.floor(moves.min()) - 1, math.ceil(np.ptp(moves)) + 5
        grid = pieces.edges[0] + step * (first + np.arange(count + size))
        # Just outside a limit counts as on it, so that no narrow range is stepped over.
        inside = np.clip(grid, observation.log_mmin, observation.log_mmax)
        accepted = np.exp(observation.log_accepted(inside)) * (np.abs(grid - inside) <= step)
        bounds = maximum_filter1d(accepted, size)[size // 2 :][:count]
        chance = np.ptp(special.ndtr(-np.abs(ends)))
        thinned = replace(pieces, weights=pieces.weights * bounds * chance)
        return cls(observation, scatter, ends, thinned, bounds)

    def draw(self, share: float, rng: np.random.Generator) -> Floats:
        """Rows of true log mass, observed log mass and trait."""
        count = rng.poisson(share * self.pieces.weights.sum())
        if not count:
            return np.zeros((3, 0))
        true, piece = self.pieces.draw(count, rng)
        rarest, commonest = sorted(special.ndtr(-np.abs(self.ends)))
        tails = rng.uniform(rarest, commonest, count)
        residuals = self.scatter.residuals.matching(-np.sign(sum(self.ends)) * special.ndtri(tails))
        error_proxies = self.scatter.draw(true, rng)
        if self.scatter.stretch:
            residuals = residuals * self.scatter.stretch(true)
        observed = true + self.scatter.sigma(error_proxies) * residuals
        accepted = np.exp(self.observation.log_accepted(observed))
        return np.array([true, observed, error_proxies])[
            :, rng.random(count) * self.bounds[piece] < accepted
        ]
