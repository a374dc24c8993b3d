"""The distribution of errors at given true mass, from the errors at given observed mass.

With u the true log mass about its mean, a halo has the error

    ln σ = a + b u + c u² + s ε,   with the chance of ε ∝ w(ε) exp((λ + μ u) ε).

ε and w are a quadrature of the catalogue's own residuals, so no shape is assumed: b and c scale all
errors with mass, and μ shifts haloes between small and large ones. The six numbers are fitted to
the first three moments of σ² in bins of observed mass, as a mass function predicts them. Those
moments are what blurs a mass function, and they vary smoothly whatever the errors' shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.counting import chi2_tail, merged_labels
from mrpfit.engine.numerics.quadrature import even_edges, gauss_rule
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import REACH, MassErrors, Stretch

_NODES, _BIN_WIDTH, _LEAST_IN_BIN = 6, 0.12, 10
# How many of the mean error the trend goes on below the lightest halo, and by what factor at most.
_REACH, _MOST_CHANGE = 5.0, 8.0
# For a, s, λ, b, c and μ: the values with no trend, and the widths of weak priors about them.
_FLAT, _WIDTHS = np.array([0, 1, 0, 0, 0, 0.0]), np.array([3, 1, 0.5, 1, 0.1, 0.5])
# The weights of ln⟨σ²⟩ and of the two shape moments, which matter less.
_EMPHASIS = np.array([1, 0.7, 0.25])[:, None]
# The chance that data with no trend pass for data with one, in each of two tests.
_FALSE_ALARM = 1e-3
_RESIDUALS = np.linspace(-7, 7, 43)


@dataclass(frozen=True)
class ErrorTrend:
    """A fitted trend. `slope_error` is that of the change in mean ln σ for each dex."""

    parameters: Floats
    errors: MassErrors
    significant: bool
    slope_error: float


class TrendFitter:
    """Holds a catalogue's moments, to fit them under one mass function after another.

    Parameters
    ----------
    cloud : Cloud
        The haloes' observed log masses, and the traits of their errors.
    observation : Observation
        With the errors as the catalogue lists them.
    """

    def __init__(self, cloud: Cloud, observation: Observation) -> None:
        assert observation.scatter
        self.observation, self.residuals = observation, observation.scatter.residuals
        masses, weights = cloud.log_mass, cloud.weights
        sigmas = np.maximum(observation.scatter.sigma(cloud.covariate), 1e-3)
        self.pivot = float(np.average(masses, weights=weights))
        reach = _REACH * np.average(sigmas, weights=weights)
        self.ends = masses.min(), masses.max()
        self.grid = even_edges(self.ends[0] - reach, self.ends[1] + 0.01, 0.05)

        member = _bins(masses, weights)
        self.counts = np.bincount(member, weights)
        self.centres = np.bincount(member, weights * masses) / self.counts
        powers = np.array([np.bincount(member, weights * sigmas ** (2 * n)) for n in (1, 2, 3)])
        self.moments = _shape(powers / self.counts)
        relative = sigmas**2 / np.exp(self.moments[0])[member]
        self.noise = math.sqrt(np.average((relative - 1) ** 2, weights=weights) + 1e-4)

        design = np.vander(masses - self.pivot, 2) * np.sqrt(weights)[:, None]
        line = np.linalg.lstsq(design, np.log(sigmas) * np.sqrt(weights), None)[0]
        scatter = np.log(sigmas) - np.polyval(line, masses - self.pivot)
        self.level, self.spread = line[1], math.sqrt(np.average(scatter**2, weights=weights) + 1e-8)
        nodes, shares = gauss_rule(scatter / self.spread, weights[None], _NODES)
        self.nodes, self.shares = nodes[shares > 0], shares[shares > 0]
        self.slope_error = self.spread / math.sqrt((design[:, 0] ** 2).sum() + 1e-12)

    def fit(self, ln_density: LnDensity, earlier: ErrorTrend | None = None) -> ErrorTrend:
        """The trend under this mass function. Once one has been found, it is taken as real."""
        fine = even_edges(self.grid[0] - 3, self.grid[-1] + 3, 0.01)
        logs = ln_density(fine) + self.observation.on_true.log_fraction(fine)
        misses = partial(self._misses, lambda log_mass: np.interp(log_mass, fine, logs))
        significant = earlier is not None
        if earlier is None:
            flat = _least_squares(misses, _FLAT, 3)
            # The scores of a slope and a bend in ln⟨σ²⟩.
            pulls = misses(flat)[: len(self.counts)]
            shapes = np.vander(self.centres - self.pivot, 3, True) * np.sqrt(self.counts)[:, None]
            scores = (pulls @ np.linalg.qr(shapes)[0])[1:] ** 2
            significant = any(chi2_tail(float(scores[:n].sum()), n) < _FALSE_ALARM for n in (1, 2))
        best = _least_squares(misses, flat if earlier is None else earlier.parameters, len(_FLAT))
        factors, chances = self._distribution(best, self.grid)
        scales = np.exp(best[1] * self.spread * self.nodes)
        stretch = Stretch(self.grid, factors, scales, chances)
        errors = MassErrors((1.0, 1.0), self.residuals, stretch=stretch)
        return ErrorTrend(best, errors, significant, self.slope_error)

    def has_settled(self, earlier: ErrorTrend, later: ErrorTrend) -> bool:
        """Whether ⟨σ²⟩ has changed by a small part of its error."""
        sizes = [
            each.errors.stretch.rms(self.centres)
            for each in (earlier, later)
            if each.errors.stretch
        ]
        return bool(self.counts @ (2 * np.log(sizes[1] / sizes[0]) / self.noise) ** 2 < 0.05)

    def _distribution(self, parameters: Floats, log_mass: Floats) -> tuple[Floats, Floats]:
        """The errors' scale at each true mass, and each node's chance on a new first axis."""
        a, _, tilt, b, c, shift = parameters
        u = np.clip(log_mass, self.grid[0], self.grid[-1]) - self.pivot
        # Below the data the bend is not known, so the trend goes on straight.
        within = np.maximum(u, self.ends[0] - self.pivot)
        limit = math.log(_MOST_CHANGE)
        factors = np.exp(
            self.level + a + np.clip(b * u + c * within * (2 * u - within), -limit, limit)
        )
        logits = np.multiply.outer(self.nodes, tilt + shift * u)
        chances = np.exp(logits - logits.max(axis=0)) * self.shares.reshape(-1, *[1] * u.ndim)
        return factors, chances / chances.sum(axis=0)

    def _misses(self, log_intensity: LnDensity, parameters: Floats) -> Floats:
        """Model less data in each moment and bin, over its noise; then the priors' terms."""
        scales = np.exp(parameters[1] * self.spread * self.nodes)[:, None, None]
        observed = self.centres[:, None]
        typical = scales * self._distribution(parameters, observed)[0]
        true = observed - typical * _RESIDUALS * self.residuals.reach / REACH
        factors, chances = self._distribution(parameters, true)
        sigmas, own = scales * factors, np.einsum("qq...->q...", chances)
        logs = log_intensity(true) + self.residuals.log_pdf((observed - true) / sigmas)
        weights = np.exp(logs - logs.max(axis=(0, 2), keepdims=True)) * own * typical / sigmas
        sums = np.array([(weights * sigmas ** (2 * n)).sum(axis=(0, 2)) for n in range(4)])
        misses = (_shape(sums[1:] / sums[0]) - self.moments) * np.sqrt(self.counts) / self.noise
        return np.r_[(_EMPHASIS * misses).ravel(), (parameters - _FLAT) / _WIDTHS]


def _shape(moments: Floats) -> Floats:
    """ln⟨σ²⟩, and the second and third differences of the moments' logarithms."""
    first, second, third = np.log(moments)
    return np.array([first, second - 2 * first, third - 3 * second + 3 * first])


def _bins(log_mass: Floats, weights: Floats) -> Integers:
    """Each point's bin of observed mass. Thin bins are merged upward."""
    cells = ((log_mass - log_mass.min()) / _BIN_WIDTH).astype(int)
    return merged_labels(np.bincount(cells, weights).astype(float), _LEAST_IN_BIN)[cells]


def _least_squares(misses: Callable[[Floats], Floats], start: Floats, n_free: int) -> Floats:
    """Gauss–Newton in the first `n_free` parameters; scipy's would double a small fit's time."""
    best, current = start, misses(start)
    units = np.eye(len(start))[:n_free]
    for _ in range(30):
        slopes = np.array([(misses(best + 1e-5 * unit) - current) / 1e-5 for unit in units]).T
        if not np.isfinite(slopes).all():
            break
        step = -np.linalg.lstsq(slopes, current, None)[0] @ units
        step /= max(np.abs(step).max() / 0.5, 1)
        for share in (1, 0.3, 0.1, 0.02):
            trial = misses(best + share * step)
            if (gain := current @ current - trial @ trial) > 0:
                best, current = best + share * step, trial
                break
        if not gain > 0.01:
            break
    return best
