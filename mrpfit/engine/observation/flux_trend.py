"""The distribution of errors at given true flux and distance, from those at given observed flux.

An object at true height h and distance r has the error

    ln σ = A(h) + B(ln r) + s ε,

where A and B are broken lines (see `listed_errors`), and ε is a quadrature of the catalogue's own
residuals. They are fitted to two moments in bins of observed height and distance, as a mass
function predicts them: ⟨σ²⟩, which is what blurs the counts, and the variance of ln σ, which fixes
s. Both are plain sums over objects, so a bin needs no least number of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.quadrature import gauss_rule
from mrpfit.engine.observation.listed_errors import (
    FINE_KNOT_STEP,
    Knots,
    ListedErrors,
    slope_matrix,
    tabulated,
)
from mrpfit.engine.observation.scatter import ConeStretch, Residuals

_BIN_WIDTH = 0.06
_N_NODES = 5
# An object's true height is summed over these residuals, (observed − true) / σ.
_RESIDUAL_STEP = 0.4
_RESIDUALS = np.arange(-5.6, 7.7, _RESIDUAL_STEP)
# A sharp selection is averaged over these parts of a step.
_WITHIN_STEP = np.array([-0.375, -0.125, 0.125, 0.375])
# A goes on for this many of the error below the faintest objects, with slopes of about this size.
_REACH_IN_SIGMAS = 3.0
_UNSEEN_SLOPE = 1.0
# No broken line is exact, so one object's σ², as a fraction, and the variance of its ln σ are
# given at least this much noise.
_LEAST_NOISE_OF_SQUARE = 0.1
_LEAST_NOISE_OF_VARIANCE = 0.01
# A smaller s is dropped, and its prior is this wide in ln s.
_LEAST_SPREAD = 0.04
_SPREAD_PRIOR = 2.0
_MOST_STEPS = 40
_LONGEST_STEP = 0.5
# Two fits are the same if they differ by this χ², and a search ends at a tenth of it.
_SAME_FIT = 0.1


@dataclass(frozen=True)
class FluxTrend:
    """A fitted trend. `parameters` are the coefficients of the knots and then ln s."""

    fitter: "FluxTrendFitter"
    parameters: Floats
    precision: Floats
    stretch: ConeStretch

    def is_same_as(self, other: "FluxTrend") -> bool:
        """Return whether two fits differ by a small part of their errors."""
        change = self.parameters - other.parameters
        return bool(change @ self.precision @ change < _SAME_FIT)

    def error_of(self, combination: Floats) -> float:
        """Return the error of this linear combination of the knots' coefficients."""
        weights = np.r_[combination, 0]
        return math.sqrt(weights @ np.linalg.solve(self.precision, weights))


class FluxTrendFitter:
    """Holds a catalogue's moments, to fit them under one mass function after another.

    Arrays of shape (bins, nodes, residuals) span the true heights from which each bin is reached.
    """

    def __init__(self, listed: ListedErrors, residuals: Residuals) -> None:
        sample = listed.sample
        self.listed = listed
        self.sample = sample
        self.residuals = residuals

        bins = sample.bins(_BIN_WIDTH)
        self.counts = np.bincount(bins, sample.weights)
        self.heights = sample.means(bins, sample.heights)
        self.ln_distances = sample.means(bins, sample.ln_distances)
        self.mean_square = sample.means(bins, np.exp(2 * sample.ln_sigmas))
        self.mean_log = sample.means(bins, sample.ln_sigmas)
        # Only the scatter at one place counts, and not the change across a bin.
        about_mean = listed.residuals - sample.means(bins, listed.residuals)[bins]
        self.log_variance = sample.means(bins, about_mean**2)

        spread = max(listed.scatter, _LEAST_SPREAD)
        centred = listed.residuals - sample.mean(listed.residuals)
        (nodes,), (shares,) = gauss_rule(centred / spread, sample.weights[None], _N_NODES)
        self.nodes, self.shares = nodes[shares > 0], shares[shares > 0]

        self.knots = _extended_knots(listed)
        start = np.r_[
            listed.knots.of_height(listed.coefficients, self.knots.heights),
            listed.coefficients[len(listed.knots.heights) :],
        ]
        self.start = np.r_[start, math.log(spread)]
        self.prior_precision = _prior_precision(self.knots, sample.faint_end)

        typical = self.knots.ln_sigma(start, self.heights, self.ln_distances)
        self.scales = np.exp(typical[:, None] + spread * self.nodes)[..., None]
        self.offsets = self.scales * _RESIDUALS
        self.true_heights = self.heights[:, None, None] - self.offsets

    def fit(
        self, model: Callable[[Floats, Floats], Floats], earlier: FluxTrend | None = None
    ) -> FluxTrend:
        """Return the trend under a model, which gives ln dn/dlog10 M at masses and redshifts."""
        log_weights = self._log_weights(model)
        parameters = self.start if earlier is None else earlier.parameters
        prior_mean = np.r_[np.zeros(len(self.knots)), self.start[-1]]
        damping = 1.0
        previous = math.inf
        for _ in range(_MOST_STEPS):
            misses, jacobian = self._misses(log_weights, parameters)
            precision = jacobian.T @ jacobian + self.prior_precision
            gradient = misses @ jacobian + self.prior_precision @ (prior_mean - parameters)
            step = np.linalg.solve(precision, gradient)
            # This is the fall in χ² that a whole step promises. It grows if the last overshot.
            promised = step @ gradient
            if promised < _SAME_FIT / 10:
                break
            damping = damping / 2 if promised > previous else min(1.2 * damping, 1)
            previous = promised
            parameters = parameters + step * min(damping, _LONGEST_STEP / np.abs(step).max())
        return FluxTrend(self, parameters, precision, self._stretch(parameters))

    def _log_weights(self, model: Callable[[Floats, Floats], Floats]) -> Floats:
        """Return ln of the number of objects at each true height and node, before their errors."""
        cone = self.sample.cone
        distances = np.exp(self.ln_distances)[:, None, None]
        baseline = np.interp(np.log(distances), np.log(cone.edges), self.sample.baseline)
        masses = self.true_heights + baseline
        redshifts = np.broadcast_to(cone.redshift_at(distances), masses.shape)
        logs = model(masses.ravel(), redshifts.ravel()).reshape(masses.shape)
        if cone.on_true_mass:
            moves = np.multiply.outer(_WITHIN_STEP * _RESIDUAL_STEP, self.scales)
            logs = logs + np.log(cone.fraction(masses + moves, distances).mean(axis=0) + 1e-100)
        return np.maximum(logs, -1e4) + np.log(self.shares[:, None] * self.scales)

    def _misses(self, log_weights: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Return data less model for each moment and bin, and the model's derivatives in each.

        Both are divided by the noise.
        """
        coefficients, spread = parameters[:-1], math.exp(parameters[-1])
        ln_sigmas = self.knots.ln_sigma(
            coefficients, self.true_heights, self.ln_distances[:, None, None]
        )
        ln_sigmas += spread * self.nodes[:, None]
        sigmas = np.exp(ln_sigmas)
        log_pdf = np.maximum(self.residuals.log_pdf(self.offsets / sigmas), -1e4)
        logs = log_weights + log_pdf - ln_sigmas
        chances = np.exp(np.maximum(logs - logs.max(axis=(1, 2), keepdims=True), -100))
        chances /= chances.sum(axis=(1, 2), keepdims=True)

        def mean(values: Floats) -> Floats:
            return (chances * values).sum(axis=(1, 2), keepdims=True)

        # A larger error changes a moment directly, and through the chance of reaching the bin.
        nudge = 1e-4
        wider = np.maximum(self.residuals.log_pdf(self.offsets / sigmas / (1 + nudge)), -1e4)
        scores = np.clip((wider - log_pdf) / nudge - 1, -1e3, 1e3)
        squares = sigmas**2 / mean(sigmas**2)
        square_slopes = self._jacobian(chances * (2 * squares + (squares - 1) * scores), spread)
        deviations = ln_sigmas - mean(ln_sigmas)
        variance = mean(deviations**2)
        variance_slopes = self._jacobian(
            chances * (2 * deviations + (deviations**2 - variance) * scores), spread
        )

        square_misses = self.mean_square / mean(sigmas**2).ravel() - 1
        about_model = self.log_variance + (self.mean_log - mean(ln_sigmas).ravel()) ** 2
        variance_misses = about_model - variance.ravel()
        square_noise = np.hypot(np.sqrt(mean((squares - 1) ** 2)), _LEAST_NOISE_OF_SQUARE)
        variance_noise = 2 * variance + _LEAST_NOISE_OF_VARIANCE
        noise = np.r_[square_noise.ravel(), variance_noise.ravel()]
        noise /= np.sqrt(np.tile(self.counts, 2))
        jacobian = np.vstack([square_slopes, variance_slopes])
        return np.r_[square_misses, variance_misses] / noise, jacobian / noise[:, None]

    def _jacobian(self, by_ln_sigma: Floats, spread: float) -> Floats:
        """Return (bins, parameters) derivatives, from those in ln σ at each height and node."""
        n_bins, n_heights = len(self.counts), len(self.knots.heights)
        places = np.interp(self.true_heights, self.knots.heights, np.arange(n_heights))
        below = np.minimum(places.astype(int), n_heights - 2)
        upper_parts = (by_ln_sigma * (places - below)).ravel()
        cells = (below + n_heights * np.arange(n_bins)[:, None, None]).ravel()
        by_height = np.bincount(cells, by_ln_sigma.ravel() - upper_parts, n_bins * n_heights)
        by_height += np.bincount(cells + 1, upper_parts, n_bins * n_heights)

        by_node = by_ln_sigma.sum(axis=2)
        of_distance = self.knots.design(self.heights, self.ln_distances)[:, n_heights:]
        by_distance = by_node.sum(axis=1, keepdims=True) * of_distance
        return np.c_[by_height.reshape(n_bins, -1), by_distance, spread * by_node @ self.nodes]

    def _stretch(self, parameters: Floats) -> ConeStretch:
        coefficients, spread = parameters[:-1], math.exp(parameters[-1])
        by_height = tabulated(self.knots.heights, coefficients[: len(self.knots.heights)])
        scales = np.exp(spread * self.nodes)
        if spread < _LEAST_SPREAD:
            by_height = replace(by_height, scales=np.sqrt([self.shares @ scales**2]))
        else:
            chances = np.outer(self.shares, np.ones(len(by_height.factor)))
            by_height = replace(by_height, scales=scales, chances=chances)
        return self.sample.stretch(by_height, self.knots, coefficients)


def _extended_knots(listed: ListedErrors) -> Knots:
    """Return the knots, with more at the true heights from which the faintest objects come."""
    sample, knots = listed.sample, listed.knots
    faintest = knots.ln_sigma(listed.coefficients, knots.heights[:1], sample.ln_distances)
    reach = _REACH_IN_SIGMAS * math.exp(sample.mean(faintest))
    steps = np.arange(math.ceil(reach / FINE_KNOT_STEP), 0, -1)
    return Knots(
        np.r_[knots.heights[0] - FINE_KNOT_STEP * steps, knots.heights], knots.ln_distances
    )


def _prior_precision(knots: Knots, faint_end: float) -> Floats:
    """Return the knots' own prior, with one on the slopes below the data and one on ln s."""
    n_heights = len(knots.heights)
    unseen = knots.heights[1:] < faint_end - FINE_KNOT_STEP / 2
    precision = np.zeros((len(knots) + 1, len(knots) + 1))
    precision[:-1, :-1] = knots.prior_precision
    precision[:n_heights, :n_heights] += weighted_gram(
        slope_matrix(knots.heights), unseen / _UNSEEN_SLOPE**2
    )
    precision[-1, -1] = _SPREAD_PRIOR**-2
    return precision
