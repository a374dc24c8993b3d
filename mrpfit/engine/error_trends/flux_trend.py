"""The distribution of errors at given true flux and distance, from those at given observed flux.

An object at true height h and distance r has the error

    ln σ = A(h) + B(ln r) + s [ε + γ (ε² − 1)],

where A and B are broken lines (see `listed_errors`), ε is a unit normal, and γ skews it. They are
fitted to three moments in bins of observed height and distance, as a mass function predicts them:
⟨σ²⟩, which is what blurs the counts, and the mean and variance of ln σ. All are plain sums over
objects, so a bin needs no least number of them.

The catalogue's own residuals cannot stand in for ε. At one observed flux they mix objects from many
true ones, which skews them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.error_trends.listed_errors import (
    FINE_KNOT_STEP,
    Knots,
    ListedErrors,
    slope_matrix,
    tabulated,
)
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.observation.origins import greatest_offsets, offset_rule
from mrpfit.engine.observation.scatter import ConeStretch, Residuals

_BIN_WIDTH = 0.06
# The Gauss–Hermite nodes of ε.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_SHARES = _WEIGHTS / _WEIGHTS.sum()
# A is extended this many σ below the faintest objects. The prior on its slope there has this rms.
_REACH_IN_SIGMAS = 3.0
_UNSEEN_SLOPE = 1.0
# No broken line is exact, so each object's ln σ is given at least this much noise.
_LEAST_NOISE = 0.06
# The two moments of ln σ repeat much of what ⟨σ²⟩ says, so their noise is multiplied by this.
_NOISE_OF_LOGS = 2.0
# At the distance where errors are least, none is taken as over this times the largest listed.
_MOST_EXCESS = 1.5
# Below this s, one rms error stands for the mixture.
_LEAST_SPREAD = 0.04
# The widths of the priors on ln s and on γ.
_SHAPE_PRIORS = np.array([2.0, 0.2])
_MOST_STEPS = 40
_LONGEST_STEP = 0.5
# Two fits are the same if they differ by this χ², and a search ends at a tenth of it.
_SAME_FIT = 0.3
# A trend settles in two or three rounds. One that cannot match the errors wanders instead.
_MOST_ROUNDS = 6
_LEAST_LOG = -1e4


@dataclass(frozen=True)
class FluxTrend:
    """A fitted trend. `parameters` are the coefficients of the knots, and then ln s and γ.

    `n_rounds` counts the mass functions under which it has been fitted.
    """

    fitter: "FluxTrendFitter"
    parameters: Floats
    precision: Floats
    stretch: ConeStretch
    n_rounds: int

    @property
    def listed(self) -> ListedErrors:
        return self.fitter.listed

    @property
    def is_last(self) -> bool:
        """Whether it has had all its rounds."""
        return self.n_rounds >= _MOST_ROUNDS

    def chi2_from(self, earlier: "FluxTrend") -> float:
        """Return the square of the distance between two fits, in units of this one's errors."""
        change = self.parameters - earlier.parameters
        return float(change @ self.precision @ change)

    def has_settled(self, earlier: "FluxTrend") -> bool:
        """Return whether two fits differ by a small part of their errors."""
        return self.chi2_from(earlier) < _SAME_FIT

    def error_of_change(self, heights: Floats) -> float:
        """Return the error of the change in A between two heights."""
        first, second = self.fitter.knots.design(heights, np.zeros(2))
        combination = np.r_[second - first, np.zeros(len(_SHAPE_PRIORS))]
        return math.sqrt(combination @ np.linalg.solve(self.precision, combination))


@dataclass(frozen=True)
class _Origins:
    """Where each bin's objects may come from, as arrays of shape (bins, nodes of ε, true heights).

    `offsets` are observed less true height, and `log_counts` is ln of the number of objects there
    before their errors, up to a constant in each bin.
    """

    heights: Floats
    offsets: Floats
    log_counts: Floats


class FluxTrendFitter:
    """Holds a catalogue's moments, to fit them under one mass function after another."""

    def __init__(self, listed: ListedErrors, residuals: Residuals) -> None:
        sample = listed.sample
        self.listed = listed
        self.residuals = residuals

        bins = sample.bins(_BIN_WIDTH)
        self.counts = np.bincount(bins, sample.weights)
        self.heights = sample.means(bins, sample.heights)
        self.ln_distances = sample.means(bins, sample.ln_distances)
        self.mean_square = sample.means(bins, np.exp(2 * sample.ln_sigmas))
        self.mean_log = sample.means(bins, sample.ln_sigmas)
        # Only the scatter at one place counts, and not the change across a bin.
        about_mean = listed.misfits - sample.means(bins, listed.misfits)[bins]
        self.log_variance = sample.means(bins, about_mean**2)

        self.knots = _extended_knots(listed)
        self.design = self.knots.design(self.heights, self.ln_distances)
        shape = np.array([math.log(max(listed.scatter, _LEAST_SPREAD)), 0])
        self.start = np.r_[
            listed.knots.of_height(listed.coefficients, self.knots.heights),
            listed.coefficients[len(listed.knots.heights) :],
            shape,
        ]
        self.prior_mean = np.r_[np.zeros(len(self.knots)), shape]
        self.prior_precision = _prior_precision(self.knots, sample.faint_end)

    def fit(
        self, model: Callable[[Floats, Floats], Floats], earlier: FluxTrend | None = None
    ) -> FluxTrend:
        """Return the trend under a model, which gives ln dn/dlog10 M at masses and redshifts."""
        parameters = self.start if earlier is None else earlier.parameters
        origins = self._origins(model, parameters)
        damping = 1.0
        previous = math.inf
        for _ in range(_MOST_STEPS):
            misses, jacobian = self._pulls_and_jacobian(origins, parameters)
            precision = jacobian.T @ jacobian + self.prior_precision
            gradient = misses @ jacobian + self.prior_precision @ (self.prior_mean - parameters)
            step = np.linalg.solve(precision, gradient)
            # This is the fall in χ² that a whole step promises. It grows if the last overshot.
            promised = step @ gradient
            if promised < _SAME_FIT / 10:
                break
            damping = damping / 2 if promised > previous else min(1.2 * damping, 1)
            previous = promised
            parameters = parameters + step * min(damping, _LONGEST_STEP / np.abs(step).max())
        n_rounds = earlier.n_rounds + 1 if earlier else 1
        return FluxTrend(self, parameters, precision, self._stretch(parameters), n_rounds)

    def _origins(self, model: Callable[[Floats, Floats], Floats], parameters: Floats) -> _Origins:
        """Return a quadrature over true height that suits errors near those of `parameters`."""
        sample = self.listed.sample
        coefficients = parameters[: len(self.knots)]
        scales = np.exp(_ln_scales(parameters))
        typical = np.exp(self.design @ coefficients)
        at_knots = self.knots.ln_sigma(coefficients, self.knots.heights[:, None], self.ln_distances)
        largest = np.exp(at_knots.max(axis=0))

        cone = sample.cone
        distances = np.exp(self.ln_distances)[:, None]
        observed = self.heights[:, None] + sample.baseline_at(self.ln_distances)[:, None]
        offsets, widths = offset_rule(
            np.outer(typical, scales),
            np.outer(largest, scales),
            greatest_offsets(cone, observed, distances),
        )
        masses = observed[..., None] - offsets
        redshifts = cone.redshift_at(distances).repeat(masses[0].size)
        logs = model(masses.ravel(), redshifts).reshape(masses.shape)
        if cone.on_true_mass:
            logs = logs + np.log(cone.fraction(masses, distances[..., None]) + 1e-100)
        log_counts = np.maximum(logs, _LEAST_LOG) + np.log(_SHARES[:, None] * widths)
        return _Origins(self.heights[:, None, None] - offsets, offsets, log_counts)

    def _pulls_and_jacobian(self, origins: _Origins, parameters: Floats) -> tuple[Floats, Floats]:
        """Return data less model for each moment and bin, and the model's derivatives in each.

        Both are divided by the noise.
        """
        ln_sigmas = self.knots.ln_sigma(
            parameters[: len(self.knots)], origins.heights, self.ln_distances[:, None, None]
        )
        ln_sigmas += _ln_scales(parameters)[:, None]
        sigmas = np.exp(ln_sigmas)
        log_pdf = np.maximum(self.residuals.log_pdf(origins.offsets / sigmas), _LEAST_LOG)
        logs = origins.log_counts + log_pdf - ln_sigmas
        chances = np.exp(np.maximum(logs - logs.max(axis=(1, 2), keepdims=True), -100))
        chances /= chances.sum(axis=(1, 2), keepdims=True)

        def mean(values: Floats) -> Floats:
            return (chances * values).sum(axis=(1, 2), keepdims=True)

        mean_square = mean(sigmas**2)
        mean_log = mean(ln_sigmas)
        squares = sigmas**2 / mean_square
        deviations = ln_sigmas - mean_log
        variance = mean(deviations**2)
        log_misses = self.mean_log - mean_log.ravel()
        misses = np.r_[
            self.mean_square / mean_square.ravel() - 1,
            log_misses,
            self.log_variance + log_misses**2 - variance.ravel(),
        ]
        variances = [
            mean((squares - 1) ** 2) + (2 * _LEAST_NOISE) ** 2,
            _NOISE_OF_LOGS**2 * (variance + _LEAST_NOISE**2),
            _NOISE_OF_LOGS**2 * (mean((deviations**2 - variance) ** 2) + 2 * _LEAST_NOISE**4),
        ]
        noise = np.sqrt(np.ravel(variances) / np.tile(self.counts, len(variances)))

        # A larger error changes a moment directly, and through the chance of reaching the bin.
        nudge = 1e-4
        wider = self.residuals.log_pdf(origins.offsets / sigmas / (1 + nudge))
        scores = np.clip((np.maximum(wider, _LEAST_LOG) - log_pdf) / nudge - 1, -1e3, 1e3)
        by_ln_sigma = [
            2 * squares + (squares - 1) * scores,
            1 + deviations * scores,
            2 * deviations + (deviations**2 - variance) * scores,
        ]
        parts = [self._jacobian(chances * moment, origins, parameters) for moment in by_ln_sigma]
        return misses / noise, np.vstack(parts) / noise[:, None]

    def _jacobian(self, by_ln_sigma: Floats, origins: _Origins, parameters: Floats) -> Floats:
        """Return (bins, parameters) derivatives, from those in ln σ at each origin."""
        n_bins, n_heights = len(self.counts), len(self.knots.heights)
        places = np.interp(origins.heights, self.knots.heights, np.arange(n_heights))
        below = np.minimum(places.astype(int), n_heights - 2)
        upper_parts = (by_ln_sigma * (places - below)).ravel()
        cells = (below + n_heights * np.arange(n_bins)[:, None, None]).ravel()
        by_height = np.bincount(cells, by_ln_sigma.ravel() - upper_parts, n_bins * n_heights)
        by_height += np.bincount(cells + 1, upper_parts, n_bins * n_heights)

        by_node = by_ln_sigma.sum(axis=2)
        by_distance = by_node.sum(axis=1, keepdims=True) * self.design[:, n_heights:]
        by_spread = by_node @ _ln_scales(parameters)
        by_skew = by_node @ (_NODES**2 - 1) * math.exp(parameters[-2])
        return np.c_[by_height.reshape(n_bins, -1), by_distance, by_spread, by_skew]

    def _stretch(self, parameters: Floats) -> ConeStretch:
        sample = self.listed.sample
        coefficients = parameters[: len(self.knots)]
        of_height, of_distance = np.split(coefficients, [len(self.knots.heights)])
        greatest = math.log(_MOST_EXCESS) + sample.ln_sigmas.max() - of_distance.min()
        by_height = tabulated(self.knots.heights, np.minimum(of_height, greatest))
        scales = np.exp(_ln_scales(parameters))
        if _SHARES @ np.log(scales) ** 2 < _LEAST_SPREAD**2:
            by_height = replace(by_height, scales=np.sqrt([_SHARES @ scales**2]))
        else:
            chances = np.outer(_SHARES, np.ones(len(by_height.factor)))
            by_height = replace(by_height, scales=scales, chances=chances)
        return sample.stretch(by_height, self.knots, coefficients)


def _ln_scales(parameters: Floats) -> Floats:
    """Return s [ε + γ (ε² − 1)] at the nodes of ε."""
    ln_spread, skew = parameters[-2:]
    return math.exp(ln_spread) * (_NODES + skew * (_NODES**2 - 1))


def _extended_knots(listed: ListedErrors) -> Knots:
    """Return the knots, with more at the true heights from which the faintest objects come."""
    sample, knots = listed.sample, listed.knots
    faintest = knots.ln_sigma(listed.coefficients, knots.heights[:1], sample.ln_distances)
    reach = _REACH_IN_SIGMAS * math.exp(sample.mean(faintest))
    steps = np.arange(math.ceil(reach / FINE_KNOT_STEP), 0, -1)
    below = knots.heights[0] - FINE_KNOT_STEP * steps
    return Knots(np.r_[below, knots.heights], knots.ln_distances)


def _prior_precision(knots: Knots, faint_end: float) -> Floats:
    """Return the knots' own prior, with one on the slopes below the data, and on ln s and γ."""
    n_heights = len(knots.heights)
    unseen = knots.heights[1:] < faint_end - FINE_KNOT_STEP / 2
    precision = np.diag(np.r_[np.zeros(len(knots)), _SHAPE_PRIORS**-2])
    precision[: len(knots), : len(knots)] = knots.prior_precision
    precision[:n_heights, :n_heights] += weighted_gram(
        slope_matrix(knots.heights), unseen / _UNSEEN_SLOPE**2
    )
    return precision
