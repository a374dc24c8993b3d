"""Poisson realisations of a light cone whose mass errors follow flux or distance.

An object of true log10 mass m at comoving distance r is observed at m′ = m + σ(m, r) x. Here σ is
in dex, and the *residual* x is usually a unit normal. The object is seen with the chance f that the
cone's selection gives at m or at m′. Masses and distances are in Msun/h and Mpc/h, or Msun and Mpc.

Objects are drawn on a grid of *pieces* of true mass and *cells* of distance, at the greatest rate
of the four corners. Each is then kept or not by its own mass, distance and error. So the grid adds
no approximation, except where the density or σ has an extreme between the corners.

Drawing every object that could scatter in would take many for each one kept. So each object has a
*threshold*, drawn evenly from 0 to 1, and is seen if f exceeds it. The objects whose thresholds lie
in one range form a *stratum*, and can be seen only above some mass. At each point of the grid, only
those residuals are drawn that could lift an object to there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from mrpfit.engine.mocks.halos import (
    Halos,
    count_blocks,
    draw_within_cells,
    greatest_ln_density,
    shuffled_together,
)
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.residuals import REACH, Residuals
from mrpfit.engine.observation.scatter import MassErrors, error_proxy_of
from mrpfit.engine.observation.stretch import ConeStretch

# The greatest width of a piece, in dex.
_MASS_STEP = 0.02
# The least residual that is drawn is rounded down to the quantile of one of these values of a unit
# normal. They reach `REACH` standard deviations to each side.
_NORMAL_STEP = 0.05
_NORMAL_BOUNDS = even_edges(-REACH, REACH, _NORMAL_STEP)
# The falling thresholds that part the strata, as shares of the selection's peak. No object is drawn
# whose threshold is below the last.
_THRESHOLD_SHARES = np.concatenate([[1, 0.3], 10.0 ** -np.arange(1, 10, 2)])
# A random share of a tail is at least this, since zero would give an infinite residual.
_LEAST_TAIL_SHARE = 1e-300


def draw_with_cone_errors(
    model: ConeLnDensity,
    cone: Cone,
    observation: Observation,
    density: Floats,
    rng: np.random.Generator,
) -> Iterator[Halos]:
    """Yield one Poisson realisation, as independent blocks that are each in random order.

    Parameters
    ----------
    model : callable
        It takes log masses and redshifts, and returns ln dn/dlog10 M.
    observation : Observation
        It gives the limits on m′, and errors whose `cone_stretch` is σ(m, r) in dex.
    density : (n_cells,) array
        The factor on dn/dlog10 M in each of the cone's cells. It is 1 in a uniform cone.
    """
    grid = _Grid.of(model, cone, observation, density)
    strata = [grid.stratum(low, high) for high, low in pairwise(_thresholds(cone))]
    n_blocks = count_blocks(sum(stratum.means.sum() for stratum in strata))
    for _ in range(n_blocks):
        true, observed, distance = shuffled_together(
            [grid.draw(stratum, 1 / n_blocks, rng) for stratum in strata], rng
        )
        # An object's error is σ(m, r) times a factor of its own, which `Halos` holds as an *error
        # proxy*. Here that factor is always 1.
        yield Halos(true, observed, error_proxy_of(np.ones(len(true))), distance)


def _thresholds(cone: Cone) -> Floats:
    """Return the falling thresholds that part the strata. If f is 0 or 1, there is one stratum."""
    selection = cone.selection
    if selection is None or (isinstance(selection, MassLimit) and not selection.width):
        return np.array([1.0, 0.0])
    return _THRESHOLD_SHARES * cone.fractions.max()


@dataclass(frozen=True)
class _Stratum:
    """The objects whose thresholds lie in one range.

    Attributes
    ----------
    tails : (n_pieces, n_cells) array
        The share of the residuals that is drawn, from the largest down.
    means : (n_pieces, n_cells) array
        The mean number of objects to draw.
    """

    low_threshold: float
    high_threshold: float
    tails: Floats
    means: Floats


@dataclass(frozen=True)
class _Grid:
    """The pieces of true log mass, in each of a cone's cells.

    Attributes
    ----------
    stretch : ConeStretch
        σ(m, r) in dex.
    edges : (n_pieces + 1,) array
        The true log masses that bound the pieces.
    ln_peaks : (n_pieces, n_cells) array
        The greatest ln dn/dlog10 M at the four corners of each piece and cell.
    counts : (n_pieces, n_cells) array
        The number of objects in each piece and cell, if all of it had that density.
    least_sigmas, greatest_sigmas : (n_pieces, n_cells) arrays
        The extremes of σ at the same four corners.
    """

    model: ConeLnDensity
    cone: Cone
    observation: Observation
    stretch: ConeStretch
    residuals: Residuals
    edges: Floats
    ln_peaks: Floats
    counts: Floats
    least_sigmas: Floats
    greatest_sigmas: Floats

    @classmethod
    def of(
        cls, model: ConeLnDensity, cone: Cone, observation: Observation, density: Floats
    ) -> "_Grid":
        """Return the grid over all the true masses from which an object may be seen."""
        errors = observation.scatter
        assert isinstance(errors, MassErrors) and errors.cone_stretch
        # σ must have one value at each mass and distance, and not a mixture of several.
        assert np.array_equal(errors.cone_stretch.by_height.scales, [1]), "no mixture is drawn"
        z = cone.redshift_at(cone.edges)
        population = Population.of(partial(greatest_ln_density, model, z[[0, -1]]), observation)
        edges = even_edges(population.low, population.high, _MASS_STEP)

        flat_ln_densities = model(edges.repeat(len(z)), np.tile(z, len(edges)))
        ln_densities = flat_ln_densities.reshape(len(edges), len(z))
        ln_peaks = _corners(ln_densities).max(axis=0)
        corner_sigmas = _corners(errors.cone_stretch(edges[:, None], cone.edges))
        return cls(
            model=model,
            cone=cone,
            observation=observation,
            stretch=errors.cone_stretch,
            residuals=errors.residuals,
            edges=edges,
            ln_peaks=ln_peaks,
            counts=exp_or_zero(ln_peaks) * np.outer(np.diff(edges), cone.volumes * density),
            least_sigmas=corner_sigmas.min(axis=0),
            greatest_sigmas=corner_sigmas.max(axis=0),
        )

    def stratum(self, low_threshold: float, high_threshold: float) -> _Stratum:
        """Return the stratum between two thresholds, without the objects that cannot be seen."""
        piece_tops = self.edges[1:, None]
        lightest_seen = _lightest_seen(self.cone, low_threshold)
        lightest_observed = np.full(len(lightest_seen), self.observation.log_mmin)
        counts = self.counts * (high_threshold - low_threshold)
        if self.cone.on_true_mass:
            counts = np.where(piece_tops > lightest_seen, counts, 0.0)
        else:
            lightest_observed = np.maximum(lightest_observed, lightest_seen)

        # The least residual that could be enough is that of the piece's heaviest object. Below the
        # limit it has the greatest error, and above the limit the least.
        gaps = lightest_observed - piece_tops
        least_residuals = gaps / np.where(gaps > 0, self.greatest_sigmas, self.least_sigmas)
        tails = self._tails_above(least_residuals)
        return _Stratum(low_threshold, high_threshold, tails, counts * tails)

    def _tails_above(self, residuals: Floats) -> Floats:
        """Return the chance of exceeding each residual, once that is rounded down to a bound.

        It is 1 below the first of `_NORMAL_BOUNDS`, and 0 above the last.
        """
        n_bounds_below = np.searchsorted(
            self.residuals.at_normal_quantiles(_NORMAL_BOUNDS), residuals
        )
        tails = np.concatenate([[1], special.ndtr(-_NORMAL_BOUNDS[:-1]), [0]])
        return tails[n_bounds_below]

    def draw(self, stratum: _Stratum, share: float, rng: np.random.Generator) -> Floats:
        """Return the objects that are seen, in a draw with this share of a stratum's mean.

        The (3, n_objects) rows are the true log mass, the observed log mass and the distance.
        """
        cone = self.cone
        counts = rng.poisson(share * stratum.means).ravel()
        piece, cell = np.divmod(np.repeat(np.arange(len(counts)), counts), len(cone.volumes))
        n_drawn = len(piece)
        if not n_drawn:
            return np.zeros((3, 0))
        true = rng.uniform(self.edges[piece], self.edges[piece + 1])
        distance = draw_within_cells(cone, cell, rng)
        tails = stratum.tails[piece, cell] * rng.uniform(_LEAST_TAIL_SHARE, 1, n_drawn)
        residuals = self.residuals.at_normal_quantiles(-special.ndtri(tails))
        observed = true + self.stretch(true, distance) * residuals

        # Thin the objects from the grid's peak density to their own.
        ln_density = self.model(true, cone.redshift_at(distance))
        kept = rng.random(n_drawn) < exp_or_zero(ln_density - self.ln_peaks[piece, cell])
        # Then apply the selection and the limits.
        fraction = cone.fraction(true if cone.on_true_mass else observed, distance)
        kept &= fraction > rng.uniform(stratum.low_threshold, stratum.high_threshold, n_drawn)
        kept &= (observed >= self.observation.log_mmin) & (observed <= self.observation.log_mmax)
        return np.array([true, observed, distance])[:, kept]


def _corners(values: Floats) -> Floats:
    """Return the (4, n_pieces, n_cells) values at the corners, from those at the edges of both."""
    return np.array([values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]])


def _lightest_seen(cone: Cone, threshold: float) -> Floats:
    """Return for each cell a log mass below which f is nowhere above a threshold.

    It is −∞ if f is above it at the lightest tabulated mass, and +∞ if it never is.
    """
    is_above = cone.fraction(cone.log_masses[:, None], cone.edges) > threshold
    mass_before = np.concatenate([[-np.inf], cone.log_masses])
    at_edges = mass_before[is_above.argmax(axis=0)]
    at_edges[~is_above.any(axis=0)] = np.inf
    return np.minimum(at_edges[:-1], at_edges[1:])
