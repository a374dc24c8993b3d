"""Poisson realisations of a mass function, as an observation with no distances would see it.

True log10 masses m are drawn from the *intensity*, the expected number of haloes per dex (see
`observation.population`). It is cut into thin *pieces*, within each of which it is exponential.

With mass errors, a halo is observed at m′ = m + σ x, where x is its residual, and must then pass
the limits and any selection on m′. Drawing all haloes that could scatter in would take thousands
for each one kept. So the residuals are cut into *strata*, or ranges of quantile. In each stratum, a
piece is drawn at its intensity times a bound on its chance of being accepted, and each halo is then
kept with its own chance over that bound.

A halo's σ, in dex, is set by its *error proxy*: ln(σ + 0.01), or ln of its number of members. Any
*stretch* is a further factor on σ that depends on true mass (see `observation.scatter`).

The process that is drawn is the one whose likelihood is in Murray et al. (2018, §3).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from mrpfit.engine.mocks.halos import Halos, count_blocks, shuffled_together
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.draws import ExponentialPieces
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.residuals import REACH
from mrpfit.engine.observation.scatter import Scatter, stretch_range

# The pieces are at most this many dex wide, and there are at least this many.
_PIECE_WIDTH = 1e-3
_FEWEST_PIECES = 1000
# The number of Gauss–Legendre nodes in each.
_PIECE_NODES = 3
# In standard deviations of a normal, of which the strata cover ±`REACH`. One edge is at zero, so a
# stratum's residuals are all on one side of the median.
_STRATUM_WIDTH = 0.5
# The observed masses that a piece can reach are looked for in this many more steps than their
# shifts span, to cover the piece's own width and the rounding at both ends.
_SPARE_STEPS = 5


def draw_halos(
    ln_density: LnDensity, observation: Observation, rng: np.random.Generator
) -> Iterator[Halos]:
    """Yield one Poisson realisation, as independent blocks that are each in random order.

    `ln_density` takes log10 masses, and returns ln dn/dlog10 M per unit of the observation's
    volume.
    """
    pieces = _tabulate(Population.of(ln_density, observation))
    if observation.scatter is None:
        yield from _draw_exact(pieces, rng)
    else:
        yield from _draw_scattered(pieces, observation, observation.scatter, rng)


def _tabulate(population: Population) -> ExponentialPieces:
    """Return thin, equal pieces of the intensity, each with its exact expected count."""
    width = min(_PIECE_WIDTH, (population.high - population.low) / _FEWEST_PIECES)
    panels = Panels(even_edges(population.low, population.high, width), order=_PIECE_NODES)
    log_mass = panels.points.reshape(-1, _PIECE_NODES)
    widths = panels.weights.reshape(-1, _PIECE_NODES)
    with np.errstate(all="ignore"):
        ln_intensities = population.ln_intensity(panels.points).reshape(-1, _PIECE_NODES)
        slopes = (ln_intensities[:, -1] - ln_intensities[:, 0]) / (log_mass[:, -1] - log_mass[:, 0])
        counts = (np.exp(ln_intensities) * widths).sum(axis=1)
    return ExponentialPieces(panels.edges, np.nan_to_num(slopes, posinf=0, neginf=0), counts)


def _draw_exact(pieces: ExponentialPieces, rng: np.random.Generator) -> Iterator[Halos]:
    """Yield blocks of haloes whose masses have no errors."""
    expected = pieces.weights.sum()
    n_blocks = count_blocks(expected)
    for _ in range(n_blocks):
        log_mass, _ = pieces.draw(rng.poisson(expected / n_blocks), rng)
        yield Halos(true=log_mass, observed=log_mass)


def _draw_scattered(
    pieces: ExponentialPieces, observation: Observation, scatter: Scatter, rng: np.random.Generator
) -> Iterator[Halos]:
    """Yield blocks of the haloes that are accepted after their errors."""
    strata = [
        _Stratum.of(observation, scatter, pieces, ends)
        for ends in pairwise(even_edges(-REACH, REACH, _STRATUM_WIDTH))
    ]
    n_blocks = count_blocks(sum(stratum.pieces.weights.sum() for stratum in strata))
    for _ in range(n_blocks):
        true, observed, error_proxies = shuffled_together(
            [stratum.draw(1 / n_blocks, rng) for stratum in strata], rng
        )
        yield Halos(true, observed, error_proxies)


@dataclass(frozen=True)
class _Stratum:
    """The haloes whose residuals lie in one range of quantile, and that may be accepted.

    Attributes
    ----------
    ends : (float, float)
        That range, as values of a unit normal.
    pieces : ExponentialPieces
        Their weights are the mean numbers to draw: each piece's expected count, times the chance
        of such a residual, times its bound.
    bounds : (n_pieces,) array
        The most that the chance of acceptance can be, for a halo of each piece.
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
        """Return one stratum of the whole intensity, which `pieces` holds."""
        extreme_sigmas = scatter.sigma_range * stretch_range(scatter)
        extreme_shifts = np.outer(
            extreme_sigmas, scatter.residuals.at_normal_quantiles(np.array(ends))
        )
        bounds = _acceptance_bounds(observation, pieces.edges, extreme_shifts)
        tail_chances = special.ndtr(-np.abs(ends))
        chance_of_stratum = np.ptp(tail_chances)
        thinned = replace(pieces, weights=pieces.weights * bounds * chance_of_stratum)
        return cls(observation, scatter, ends, thinned, bounds)

    def draw(self, share: float, rng: np.random.Generator) -> Floats:
        """Return the accepted haloes of a draw with this share of the stratum's mean.

        The (3, n_halos) rows are the true log mass, the observed log mass and the error proxy.
        """
        count = rng.poisson(share * self.pieces.weights.sum())
        if not count:
            return np.zeros((3, 0))
        true, piece = self.pieces.draw(count, rng)
        residuals = self._draw_residuals(count, rng)
        error_proxies = self.scatter.draw(true, rng)
        if self.scatter.stretch:
            residuals = residuals * self.scatter.stretch(true)
        observed = true + self.scatter.sigma(error_proxies) * residuals

        chance_accepted = np.exp(self.observation.ln_accepted(observed))
        kept = rng.random(count) * self.bounds[piece] < chance_accepted
        return np.array([true, observed, error_proxies])[:, kept]

    def _draw_residuals(self, count: int, rng: np.random.Generator) -> Floats:
        """Return random residuals within the stratum."""
        # They are drawn as chances in the nearer tail, which keep their digits far out.
        least_tail, greatest_tail = sorted(special.ndtr(-np.abs(self.ends)))
        tails = rng.uniform(least_tail, greatest_tail, count)
        side = np.sign(sum(self.ends))
        return self.scatter.residuals.at_normal_quantiles(-side * special.ndtri(tails))


def _acceptance_bounds(observation: Observation, edges: Floats, shifts: Floats) -> Floats:
    """Return for each piece the greatest chance of acceptance among the masses that it can reach.

    `edges` are the even edges of the pieces. A halo's m′ − m lies between the least and the
    greatest of `shifts`. Both are in dex.
    """
    from scipy.ndimage import maximum_filter1d

    step = edges[1] - edges[0]
    n_pieces = len(edges) - 1
    shifts_in_steps = shifts / step
    first_step = math.floor(shifts_in_steps.min()) - 1
    window = math.ceil(np.ptp(shifts_in_steps)) + _SPARE_STEPS
    # Piece i reaches the `window` points of this grid that start at point i.
    observed = edges[0] + step * (first_step + np.arange(n_pieces + window))

    # Just outside a limit counts as on it, so that no narrow range is stepped over.
    within_limits = np.clip(observed, observation.log_mmin, observation.log_mmax)
    is_near = np.abs(observed - within_limits) <= step
    chances = np.where(is_near, np.exp(observation.ln_accepted(within_limits)), 0.0)
    # The filter's window is centred on its point.
    return maximum_filter1d(chances, window)[window // 2 :][:n_pieces]
