"""Poisson realisations of a light cone whose mass errors follow flux or distance.

Objects are drawn on a grid of true mass and cell, at a rate that bounds the true one. Each is then
kept or not by its own mass, distance and error, so the grid adds no approximation.

Drawing every object that could scatter in would take many for each one kept. So in each piece of
the grid only those residuals are drawn that could lift an object to where it may be seen.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from mrpfit.engine.mocks.box_mocks import Halos
from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone, MassLimit
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.scatter import REACH, MassErrors, error_proxy_of

_MASS_STEP = 0.02
_BLOCK_HALOS = 1 << 20
# Bounds on the residual, as quantiles of a unit normal.
_NORMAL_BOUNDS = even_edges(-REACH, REACH, 0.05)
# Each object draws a number up to the selection's peak, and is seen if the selection exceeds it.
# Those whose numbers lie between two of these shares of the peak are drawn together.
_THRESHOLDS = np.r_[1, 0.3, 10.0 ** -np.arange(1, 10, 2)]


def draw_with_cone_errors(
    model: Callable[[Floats, Floats], Floats],
    cone: Cone,
    observation: Observation,
    density: Floats,
    rng: np.random.Generator,
) -> Iterator[Halos]:
    """Yield independent blocks of one realisation, each in random order.

    Parameters
    ----------
    model : callable
        Log masses and redshifts to ln dn/dlog10 M.
    density : ndarray
        The relative density in each of the cone's cells.
    """
    grid = _Grid.of(model, cone, observation, density)
    selection = cone.selection
    is_sharp = selection is None or (isinstance(selection, MassLimit) and not selection.width)
    thresholds = np.array([1.0, 0.0]) if is_sharp else _THRESHOLDS * cone.fractions.max()
    strata = [grid.stratum(least, most) for most, least in pairwise(thresholds)]
    n_blocks = max(1, math.ceil(sum(stratum.means.sum() for stratum in strata) / _BLOCK_HALOS))
    for _ in range(n_blocks):
        columns = np.hstack([grid.draw(stratum, 1 / n_blocks, rng) for stratum in strata])
        true, observed, distance = columns[:, rng.permutation(columns.shape[1])]
        # The error is `cone_stretch` times a size of one, which is the trait.
        yield Halos(true, observed, error_proxy_of(np.ones(len(true))), distance)


@dataclass(frozen=True)
class _Stratum:
    """Objects that are seen if the selection exceeds a number between `least` and `most`.

    In each piece of the grid, `tails` is the share of residuals that are drawn, and `means` is the
    mean number of such objects.
    """

    least: float
    most: float
    tails: Floats
    means: Floats


@dataclass(frozen=True)
class _Grid:
    """Pieces between `edges` of true log mass, in each cell. Its arrays are (pieces, cells).

    `ln_peaks` is the greatest ln dn/dlog10 M in each, `counts` the number of objects at that
    density, and `sigmas` the least and the greatest error.
    """

    model: Callable[[Floats, Floats], Floats]
    cone: Cone
    observation: Observation
    errors: MassErrors
    edges: Floats
    ln_peaks: Floats
    counts: Floats
    sigmas: tuple[Floats, Floats]

    @classmethod
    def of(
        cls,
        model: Callable[[Floats, Floats], Floats],
        cone: Cone,
        observation: Observation,
        density: Floats,
    ) -> "_Grid":
        errors = observation.scatter
        assert isinstance(errors, MassErrors) and errors.cone_stretch
        assert np.array_equal(errors.cone_stretch.by_height.scales, [1]), "no mixture is drawn"
        z = cone.redshift_at(cone.edges)

        def densest(log_mass: Floats) -> Floats:
            return np.max([model(log_mass, np.full(len(log_mass), end)) for end in z[[0, -1]]], 0)

        population = Population.of(densest, observation)
        edges = even_edges(population.low, population.high, _MASS_STEP)
        ln_densities = model(edges.repeat(len(z)), np.tile(z, len(edges))).reshape(len(edges), -1)
        ln_peaks = _corners(ln_densities).max(axis=0)
        counts = densities(ln_peaks) * np.outer(np.diff(edges), cone.volumes * density)
        sigmas = _corners(errors.cone_stretch(edges[:, None], cone.edges))
        bounds = sigmas.min(axis=0), sigmas.max(axis=0)
        return cls(model, cone, observation, errors, edges, ln_peaks, counts, bounds)

    def stratum(self, least: float, most: float) -> _Stratum:
        cone = self.cone
        lightest = _lightest_seen(cone, least)
        lightest_observed = np.full(len(lightest), self.observation.log_mmin)
        counts = self.counts * (most - least)
        if cone.on_true_mass:
            counts = counts * (self.edges[1:, None] > lightest)
        else:
            lightest_observed = np.maximum(lightest_observed, lightest)

        gaps = lightest_observed - self.edges[1:, None]
        needed = gaps / np.where(gaps > 0, self.sigmas[1], self.sigmas[0])
        steps = np.searchsorted(self.errors.residuals.matching(_NORMAL_BOUNDS), needed)
        tails = np.r_[1, special.ndtr(-_NORMAL_BOUNDS[:-1]), 0][steps]
        return _Stratum(least, most, tails, counts * tails)

    def draw(self, stratum: _Stratum, share: float, rng: np.random.Generator) -> Floats:
        """Return rows of true log mass, observed log mass and distance, for the objects seen."""
        cone = self.cone
        counts = rng.poisson(share * stratum.means).ravel()
        piece, cell = np.divmod(np.repeat(np.arange(len(counts)), counts), len(cone.volumes))
        size = len(piece)
        if not size:
            return np.zeros((3, 0))
        true = rng.uniform(self.edges[piece], self.edges[piece + 1])
        distance = np.cbrt(rng.uniform(cone.edges[cell] ** 3, cone.edges[cell + 1] ** 3))
        normal = -special.ndtri(stratum.tails[piece, cell] * rng.uniform(1e-300, 1, size))
        assert self.errors.cone_stretch
        sigmas = self.errors.cone_stretch(true, distance)
        observed = true + sigmas * self.errors.residuals.matching(normal)

        ln_density = self.model(true, cone.redshift_at(distance))
        kept = rng.random(size) < densities(ln_density - self.ln_peaks[piece, cell])
        fraction = cone.fraction(true if cone.on_true_mass else observed, distance)
        kept &= fraction > rng.uniform(stratum.least, stratum.most, size)
        kept &= (observed >= self.observation.log_mmin) & (observed <= self.observation.log_mmax)
        return np.array([true, observed, distance])[:, kept]


def _corners(values: Floats) -> Floats:
    """Return (4, pieces, cells) values, from those at the edges of both."""
    return np.array([values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]])


def _lightest_seen(cone: Cone, least: float) -> Floats:
    """Return for each cell a log mass below which the selection is nowhere above `least`."""
    above = cone.fraction(cone.log_masses[:, None], cone.edges) > least
    at_edges = np.r_[-np.inf, cone.log_masses][above.argmax(axis=0)]
    at_edges[~above.any(axis=0)] = np.inf
    return np.minimum(at_edges[:-1], at_edges[1:])
