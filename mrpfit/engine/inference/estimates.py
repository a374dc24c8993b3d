"""Values, errors and covariances for a run's summary file, from a best fit or from a chain.

An *estimate* is what is known of the P parameters. It can describe any Q quantities that are
functions of them: by first-order propagation, by the envelope of models on the edge of the 68%
region, or from samples. For the first two, see docs/methods.md, "The best fit and its errors".
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.numerics.arrays import Floats

# A function from (..., P) parameters to (..., Q) quantities.
Quantities = Callable[[Floats], Floats]
# The (lower, upper) ends of the 68% interval, and then those of the 95% interval. An end is None if
# the data do not limit it.
Intervals = Sequence[Sequence[float | None]]

_MEDIAN = 0.5
_QUANTILES_68 = (0.158655, 0.841345)
_QUANTILES_95 = (0.025, 0.975)
_LEAST_FINITE_SHARE = 0.99  # a quantity is reported if it exists in this share of a chain
_MOST_BAND_SAMPLES = 2000  # a chain is thinned to this many, for a band
_MOST_WIDENING = 1.5  # the envelope of extreme models is widened by at most this factor


@dataclass(frozen=True)
class Measurement:
    """What is known of one quantity.

    Attributes
    ----------
    value, error : float
        The best fit or the median, and the standard deviation. They are NaN if the quantity does
        not exist, as H_T does not for α ≤ −2.
    intervals : Intervals or None
        The 68% and 95% intervals, if they were found.
    fixed : bool or None
        Whether a parameter was held. It is None for any other quantity.
    """

    value: float
    error: float
    intervals: Intervals | None = None
    fixed: bool | None = None

    def entry(self) -> dict[str, Any]:
        """Return it as the summary holds it."""
        entry: dict[str, Any] = {"value": self.value, "error": self.error}
        if self.fixed is not None:
            entry["fixed"] = self.fixed
        if self.intervals is not None:
            entry["interval_68"], entry["interval_95"] = self.intervals
        return entry


class CentralRange(NamedTuple):
    """The (Q,) central values of some quantities, and the ends of their 68% ranges."""

    centre: Floats
    low: Floats
    high: Floats


class Estimate(Protocol):
    """What is known of the parameters."""

    @property
    def centre(self) -> Floats:
        """The (P,) parameters at the best fit."""

    def describe(self, function: Quantities) -> tuple[list[Measurement], Floats]:
        """Return a Measurement of each of the Q quantities, and their (Q, Q) covariance."""

    def band(self, function: Quantities) -> CentralRange:
        """Return the centre and the 68% range of each quantity."""


@dataclass(frozen=True)
class GaussianEstimate:
    """An estimate by first-order propagation: a function with Jacobian J has covariance J C Jᵀ.

    Attributes
    ----------
    laplace : Laplace
        The Gaussian that matches the posterior at the best fit. C is its covariance.
    """

    laplace: Laplace

    @property
    def centre(self) -> Floats:
        return self.laplace.theta

    def describe(self, function: Quantities) -> tuple[list[Measurement], Floats]:
        """Return the quantities at the best fit, with their errors, and their covariance.

        If the posterior has no peak, the errors are unknown and so NaN. Entries that are zero, such
        as those of fixed parameters, stay zero.
        """
        jacobian = self.laplace.jacobian(function)
        covariance = jacobian @ self.laplace.covariance @ jacobian.T
        if not self.laplace.peaked:
            covariance[covariance != 0] = math.nan
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        values = function(self.centre)
        measurements = [
            Measurement(value, error) for value, error in zip(values, errors, strict=True)
        ]
        return measurements, covariance

    def band(self, function: Quantities) -> CentralRange:
        centre = function(self.centre)
        error = self.laplace.error_of(function)
        return CentralRange(centre, centre - error, centre + error)


@dataclass(frozen=True)
class ProfileEstimate(GaussianEstimate):
    """A Gaussian estimate, with what profiles of the likelihood have added to it.

    Attributes
    ----------
    intervals : mapping of str to Intervals
        The profile intervals of named quantities.
    boundary : (n_models, P) ndarray or None
        Where the likelihood is skewed, models at which ln L + ln prior is ½ below its peak. Each
        makes one quantity, or the density at one mass, as high or as low as it can be there. So
        their envelope is nearly the 68% range of any smooth quantity.
    """

    intervals: Mapping[str, Intervals] = field(default_factory=dict)
    boundary: Floats | None = None

    def band(self, function: Quantities) -> CentralRange:
        """Return the best fit and the envelope of the boundary, or else the first-order range."""
        if self.boundary is None:
            return super().band(function)
        values = function(np.vstack([self.centre, self.boundary]))
        centre = values[0]
        low = np.fmin.reduce(values)
        high = np.fmax.reduce(values)
        if not self.laplace.peaked:
            return CentralRange(centre, low, high)

        # The models may all miss one quantity's extreme, which its first-order error then shows.
        with np.errstate(all="ignore"):
            first_order_width = 2 * self.laplace.error_of(function)
            width_ratio = np.nan_to_num(first_order_width / (high - low), nan=1)
            widening = np.clip(width_ratio, 1, _MOST_WIDENING)
            return CentralRange(
                centre, centre - widening * (centre - low), centre + widening * (high - centre)
            )


@dataclass(frozen=True)
class ChainEstimate:
    """An estimate from the medians, standard deviations and quantiles of samples.

    Attributes
    ----------
    samples : (n_samples, P) ndarray
    centre : (P,) ndarray
        The best fit.
    """

    samples: Floats
    centre: Floats

    def describe(self, function: Quantities) -> tuple[list[Measurement], Floats]:
        """Return the medians, with central intervals, and the covariance."""
        all_values = function(self.samples)
        if not all_values.size:
            return [], np.zeros((0, 0))
        values = _where_quantities_exist(all_values)

        # About the first sample, a fixed parameter's variance is exactly zero.
        covariance = np.atleast_2d(np.cov((values - values[0]).T))
        errors = np.sqrt(np.diag(covariance))
        quantiles = np.quantile(values, [_MEDIAN, *_QUANTILES_68, *_QUANTILES_95], axis=0).T
        measurements = []
        for row, error in zip(quantiles, errors, strict=True):
            median, low_68, high_68, low_95, high_95 = row
            measurements.append(Measurement(median, error, ([low_68, high_68], [low_95, high_95])))
        return measurements, covariance

    def band(self, function: Quantities) -> CentralRange:
        """Return the median and the central 68% range, from evenly spaced samples."""
        n_samples = len(self.samples)
        chosen = np.linspace(0, n_samples - 1, min(n_samples, _MOST_BAND_SAMPLES)).astype(int)
        values = function(self.samples[chosen])
        return CentralRange(*np.quantile(values, [_MEDIAN, *_QUANTILES_68], axis=0))


def _where_quantities_exist(values: Floats) -> Floats:
    """Return the rows of (n_samples, Q) values in which every reported quantity is finite.

    A quantity that is too often not finite is not reported, and becomes NaN in every row.
    """
    is_finite = np.isfinite(values)
    is_reported = is_finite.mean(axis=0) >= _LEAST_FINITE_SHARE
    # The order in memory sets the order of later sums, and so their last digits.
    kept = np.ascontiguousarray(values)[is_finite[:, is_reported].all(axis=1)]
    kept[:, ~is_reported] = math.nan
    return kept


def mapped_estimate(estimate: Estimate | None, function: Quantities) -> Estimate | None:
    """Return the estimate of new parameters that are a linear `function` of the old ones.

    Named intervals are not kept. The result is None unless the estimate is a ChainEstimate or a
    ProfileEstimate.
    """
    if isinstance(estimate, ChainEstimate):
        return ChainEstimate(function(estimate.samples), function(estimate.centre))
    if isinstance(estimate, ProfileEstimate):
        boundary = None if estimate.boundary is None else function(estimate.boundary)
        return ProfileEstimate(estimate.laplace.mapped(function), boundary=boundary)
    return None


def correlation(covariance: Floats) -> Floats:
    """Return the correlation matrix, with NaN in the rows and columns of fixed parameters."""
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(covariance / np.outer(errors, errors), -1, 1)
