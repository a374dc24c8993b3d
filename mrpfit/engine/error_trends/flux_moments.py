"""The moments of a light cone's errors, as it lists them and as a trend with true flux predicts.

An object of true log10 mass m at comoving distance r has the *height* h = m − baseline(r). The
*baseline* is usually the least log mass that passes the flux limit at r, and h is then log10 of the
flux over that limit. The object's error σ, in dex, follows the *trend*

    ln σ = A(h) + B(ln r) + s [ε + γ (ε² − 1)],

where A and B are straight between their *knots* (see `listed_errors`). ε is a unit normal, s is the
spread of ln σ about A + B, and γ skews it. The *listed* errors are those in the catalogue's column.

Three moments are compared, in bins of observed height and distance: ⟨σ²⟩, which is what blurs the
counts, and the mean and the variance of ln σ. All are plain sums over objects, so a bin needs no
least number of them. The prediction is an average over the *origins* (ε, m) from which an object
of observed log mass m′ may have come. An origin has the chance

    P ∝ φ(m, z) f(m, r) P(ε) p(m′ | m, σ),

where φ = dn/dlog10 M, and f is any selection on true mass. Arrays over the origins have the shape
(n_bins, n_nodes of ε, n_true masses). n_knots counts the knots of A and of B together.

See "Errors that follow flux or distance" in docs/methods.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.error_trends.listed_errors import ErrorSample, Knots, ListedErrors
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.observation.cone import ConeLnDensity
from mrpfit.engine.observation.origins import (
    LEAST_LN,
    finite_ln_pdf,
    greatest_offsets,
    ln_selected_density,
    offset_rule,
)
from mrpfit.engine.observation.residuals import Residuals

# The Gauss–Hermite nodes of ε, and their chances.
_N_NODES = 5
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(_N_NODES)
NODE_SHARES = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
# The bins are this many dex high, and as deep as one of the cone's shells in ln r.
_BIN_WIDTH = 0.06
# No trend is exact, so a normal noise of this rms is added to each object's ln σ.
_LEAST_NOISE = 0.06
# The two moments of ln σ repeat much of what ⟨σ²⟩ says, so their noise is multiplied by this.
_NOISE_OF_LOGS = 2.0
# An origin's ln chance, less that of the likeliest in its bin, is kept above this.
_LEAST_LN_CHANCE = -100
# The fraction by which σ is raised for a forward difference, and a bound on the derivative found.
_DIFFERENCE = 1e-4
_GREATEST_SCORE = 1e3


class TrendParameters(NamedTuple):
    """The parts of a parameter vector, in its order.

    Attributes
    ----------
    coefficients : (n_knots,) array
        A at its knots, and then B at its knots.
    ln_spread, skew : float
        ln s and γ.
    """

    coefficients: Floats
    ln_spread: float
    skew: float

    @classmethod
    def of(cls, vector: Floats) -> "TrendParameters":
        """Return the parts of an (n_knots + 2,) vector."""
        return cls(vector[:-2], vector[-2], vector[-1])

    @property
    def ln_scales(self) -> Floats:
        """The (n_nodes,) values of s [ε + γ (ε² − 1)]."""
        return math.exp(self.ln_spread) * (_NODES + self.skew * (_NODES**2 - 1))


@dataclass(frozen=True)
class ListedMoments:
    """The moments of the listed errors. Every attribute is an (n_bins,) array.

    Attributes
    ----------
    counts, heights, ln_distances
        The number of objects in each bin, and their mean observed height and ln r.
    mean_square, ln_mean, ln_variance
        ⟨σ²⟩, ⟨ln σ⟩ and the variance of ln σ.
    """

    counts: Floats
    heights: Floats
    ln_distances: Floats
    mean_square: Floats
    ln_mean: Floats
    ln_variance: Floats

    @classmethod
    def of(cls, listed: ListedErrors) -> "ListedMoments":
        """Return the moments of a catalogue's errors.

        `listed` holds its objects, and a first fit of A + B to their ln σ against observed height.
        """
        sample = listed.sample
        bins = sample.bins(_BIN_WIDTH)
        # A misfit is ln σ less that fit. So its variance leaves out the smooth change of ln σ
        # across the bin, which the prediction at the bin's mean height and distance lacks too.
        about_mean = listed.misfits - sample.means(bins, listed.misfits)[bins]
        return cls(
            counts=sums_by(bins, sample.weights),
            heights=sample.means(bins, sample.heights),
            ln_distances=sample.means(bins, sample.ln_distances),
            mean_square=sample.means(bins, np.exp(2 * sample.ln_sigmas)),
            ln_mean=sample.means(bins, sample.ln_sigmas),
            ln_variance=sample.means(bins, about_mean**2),
        )


@dataclass(frozen=True)
class Origins:
    """A quadrature over the origins of each bin's objects.

    Attributes
    ----------
    heights, offsets : arrays over the origins
        The true height, and the observed less the true one, in dex.
    ln_counts : array over the origins
        ln[φ f P(ε) dm]. That counts the objects there before their errors, up to a factor in
        each bin.
    """

    heights: Floats
    offsets: Floats
    ln_counts: Floats


@dataclass(frozen=True)
class _Prediction:
    """The errors that a trend gives to the origins, and their moments in each bin.

    The moments are (n_bins, 1, 1) arrays, so that they broadcast against the origins.

    Attributes
    ----------
    ln_sigmas, sigmas, chances : arrays over the origins
        The chances P sum to 1 in each bin.
    scores : array over the origins
        d ln p(m′ | m, σ) / d ln σ.
    """

    ln_sigmas: Floats
    sigmas: Floats
    chances: Floats
    scores: Floats

    def average(self, values: Floats) -> Floats:
        """Return each bin's mean of values at its origins."""
        return (self.chances * values).sum(axis=(1, 2), keepdims=True)

    @cached_property
    def mean_square(self) -> Floats:
        """Each bin's ⟨σ²⟩."""
        return self.average(self.sigmas**2)

    @cached_property
    def ln_mean(self) -> Floats:
        """Each bin's ⟨ln σ⟩."""
        return self.average(self.ln_sigmas)

    @cached_property
    def ln_variance(self) -> Floats:
        """Each bin's variance of ln σ."""
        return self.average(self._deviations**2)

    @cached_property
    def _relative_squares(self) -> Floats:
        """Each origin's σ²/⟨σ²⟩."""
        return self.sigmas**2 / self.mean_square

    @cached_property
    def _deviations(self) -> Floats:
        """Each origin's ln σ − ⟨ln σ⟩."""
        return self.ln_sigmas - self.ln_mean

    def variances_for_one_object(self) -> Floats:
        """Return the (3 n_bins,) variance of one object's σ²/⟨σ²⟩, ln σ and (ln σ − ⟨ln σ⟩)²."""
        # A normal noise δ in ln σ adds (2δ)², δ² and about 2δ⁴ to the three variances.
        of_square = self.average((self._relative_squares - 1) ** 2) + (2 * _LEAST_NOISE) ** 2
        of_ln = self.ln_variance + _LEAST_NOISE**2
        squared_deviations = self._deviations**2
        of_ln_squared = self.average((squared_deviations - self.ln_variance) ** 2)
        of_ln_squared += 2 * _LEAST_NOISE**4
        return np.ravel([of_square, _NOISE_OF_LOGS**2 * of_ln, _NOISE_OF_LOGS**2 * of_ln_squared])

    def derivatives(self) -> list[Floats]:
        """Return the derivatives of ln⟨σ²⟩, ⟨ln σ⟩ and the variance, in the ln σ of each origin.

        A larger error changes the mean of any g directly, and through the chance of reaching the
        bin: d⟨g⟩/d ln σ = P [dg/d ln σ + (g − ⟨g⟩) · score].
        """
        squares = self._relative_squares
        deviations = self._deviations
        return [
            self.chances * (2 * squares + (squares - 1) * self.scores),
            self.chances * (1 + deviations * self.scores),
            self.chances * (2 * deviations + (deviations**2 - self.ln_variance) * self.scores),
        ]


@dataclass(frozen=True)
class MomentComparison:
    """A catalogue's moments, and all but the mass function that is needed to predict them.

    Attributes
    ----------
    sample : ErrorSample
        It gives the cone and the baseline.
    knots : Knots
        Those of the trend, whose heights are true ones.
    residuals : Residuals
        The distribution of (m′ − m)/σ.
    """

    sample: ErrorSample
    listed: ListedMoments
    knots: Knots
    residuals: Residuals

    @cached_property
    def _design(self) -> Floats:
        """The (n_bins, n_knots) matrix that gives A + B at each bin's observed height."""
        return self.knots.design(self.listed.heights, self.listed.ln_distances)

    def origins(self, model: ConeLnDensity, parameters: TrendParameters) -> Origins:
        """Return the origins under a mass function, on a quadrature that suits these errors."""
        listed = self.listed
        cone = self.sample.cone
        scales = np.exp(parameters.ln_scales)
        typical_sigmas = np.exp(self._design @ parameters.coefficients)
        at_every_knot = self.knots.ln_sigma(
            parameters.coefficients, self.knots.heights[:, None], listed.ln_distances
        )
        largest_sigmas = np.exp(at_every_knot.max(axis=0))

        distances = np.exp(listed.ln_distances)[:, None]
        baselines = self.sample.baseline_at(listed.ln_distances)
        observed_masses = listed.heights[:, None] + baselines[:, None]
        # The offsets m′ − m resolve the typical error, and reach as far as the largest can scatter.
        # Each stands for a width dm in dex.
        offsets, widths = offset_rule(
            np.outer(typical_sigmas, scales),
            np.outer(largest_sigmas, scales),
            greatest_offsets(cone, observed_masses, distances),
        )
        true_masses = observed_masses[..., None] - offsets
        ln_densities = ln_selected_density(model, cone, true_masses, distances[..., None])
        ln_counts = np.maximum(ln_densities, LEAST_LN) + np.log(NODE_SHARES[:, None] * widths)
        return Origins(listed.heights[:, None, None] - offsets, offsets, ln_counts)

    def misfits_and_jacobian(
        self, origins: Origins, parameters: TrendParameters
    ) -> tuple[Floats, Floats]:
        """Return how far the data lie from a trend, and how the trend's moments change with it.

        Returns
        -------
        misfits : (3 n_bins,) array
            Data less model, over the noise: first ⟨σ²⟩ as a fraction of the model's in every bin,
            then ⟨ln σ⟩, and then the variance of ln σ.
        jacobian : (3 n_bins, n_knots + 2) array
            The model's derivatives in the parameters, over the same noise.
        """
        listed = self.listed
        predicted = self._predict(origins, parameters)
        of_mean_square = listed.mean_square / predicted.mean_square.ravel() - 1
        of_ln_mean = listed.ln_mean - predicted.ln_mean.ravel()
        # The data's variance is taken about the model's mean, which makes it a plain sum too.
        of_ln_variance = listed.ln_variance + of_ln_mean**2 - predicted.ln_variance.ravel()
        misfits = np.concatenate([of_mean_square, of_ln_mean, of_ln_variance])

        jacobians = [
            self._chain_rule(by_ln_sigma, origins, parameters)
            for by_ln_sigma in predicted.derivatives()
        ]
        counts = np.tile(listed.counts, len(jacobians))
        noise = np.sqrt(predicted.variances_for_one_object() / counts)
        return misfits / noise, np.vstack(jacobians) / noise[:, None]

    def _predict(self, origins: Origins, parameters: TrendParameters) -> _Prediction:
        """Return the error of each origin under a trend, and its chance of reaching its bin."""
        ln_distances = self.listed.ln_distances[:, None, None]
        ln_sigmas = self.knots.ln_sigma(parameters.coefficients, origins.heights, ln_distances)
        ln_sigmas += parameters.ln_scales[:, None]
        sigmas = np.exp(ln_sigmas)

        residuals = origins.offsets / sigmas
        ln_residual_density = finite_ln_pdf(self.residuals, residuals)
        ln_chances = origins.ln_counts + ln_residual_density - ln_sigmas
        ln_chances -= ln_chances.max(axis=(1, 2), keepdims=True)
        chances = np.exp(np.maximum(ln_chances, _LEAST_LN_CHANCE))
        chances /= chances.sum(axis=(1, 2), keepdims=True)

        # The factor 1/σ of p(m′ | m, σ) gives the score its −1.
        with_larger_error = finite_ln_pdf(self.residuals, residuals / (1 + _DIFFERENCE))
        scores = (with_larger_error - ln_residual_density) / _DIFFERENCE - 1
        scores = np.clip(scores, -_GREATEST_SCORE, _GREATEST_SCORE)
        return _Prediction(ln_sigmas, sigmas, chances, scores)

    def _chain_rule(
        self, by_ln_sigma: Floats, origins: Origins, parameters: TrendParameters
    ) -> Floats:
        """Return a moment's (n_bins, n_knots + 2) derivatives, from those in each origin's ln σ."""
        by_height = _summed_at_knots(by_ln_sigma, origins.heights, self.knots.heights)
        by_node = by_ln_sigma.sum(axis=2)
        distance_design = self._design[:, len(self.knots.heights) :]
        by_distance = by_node.sum(axis=1, keepdims=True) * distance_design
        by_ln_spread = by_node @ parameters.ln_scales
        by_skew = (by_node @ (_NODES**2 - 1)) * math.exp(parameters.ln_spread)
        return np.column_stack([by_height, by_distance, by_ln_spread, by_skew])


def _summed_at_knots(values: Floats, heights: Floats, knots: Floats) -> Floats:
    """Return each bin's sums of values at the knots of A, as an (n_bins, len(knots)) array.

    Each value is shared between the two knots around its height, as linear interpolation does.
    Beyond an outer knot, it all goes to that one.

    Parameters
    ----------
    values, heights : arrays over the origins
        What is summed, and the origins' true heights in dex.
    knots : 1-D array
        The rising heights of A's knots, in dex.
    """
    n_bins = len(values)
    n_columns = len(knots)
    positions = np.interp(heights, knots, np.arange(n_columns))
    knot_below = np.minimum(positions.astype(int), n_columns - 2)
    upper_parts = (values * (positions - knot_below)).ravel()
    lower_parts = values.ravel() - upper_parts

    # The bins are laid end to end, so that one sum serves them all.
    indices = (knot_below + n_columns * np.arange(n_bins)[:, None, None]).ravel()
    sums = np.bincount(indices, lower_parts, n_bins * n_columns).astype(float)
    sums += np.bincount(indices + 1, upper_parts, n_bins * n_columns)
    return sums.reshape(n_bins, -1)
