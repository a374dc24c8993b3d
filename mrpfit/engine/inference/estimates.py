"""Values, errors and covariances for the summary, from a best fit or from a chain."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.numerics.arrays import Floats

# Parameters on the last axis, to quantities on the last axis.
Quantities = Callable[[Floats], Floats]
# The 68% and then the 95% interval. An end is None if the data do not limit it.
Intervals = Sequence[Sequence[float | None]]

_ONE_SIGMA, _TWO_SIGMA = (0.158655, 0.841345), (0.025, 0.975)
# A quantity is reported if it exists in at least this share of a chain.
_MOSTLY = 0.99
_MOST_BAND_DRAWS, _MOST_STRETCH = 2000, 1.5


@dataclass(frozen=True)
class Measurement:
    """One quantity, which is NaN if it does not exist. Only a parameter can be `fixed`."""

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


class Estimate(Protocol):
    """What is known of the parameters."""

    @property
    def centre(self) -> Floats: ...

    def describe(self, function: Quantities) -> tuple[list[Measurement], Floats]:
        """Return what is known of each quantity, and their covariance."""

    def band(self, function: Quantities) -> tuple[Floats, Floats, Floats]:
        """The centre and the 68% range of each quantity."""


@dataclass(frozen=True)
class GaussianEstimate:
    """First-order propagation. Errors are NaN where the posterior has no peak."""

    laplace: Laplace

    @property
    def centre(self) -> Floats:
        return self.laplace.theta

    def describe(self, function: Quantities) -> tuple[list[Measurement], Floats]:
        jacobian = self.laplace.jacobian(function)
        covariance = jacobian @ self.laplace.covariance @ jacobian.T
        if not self.laplace.peaked:
            covariance[covariance != 0] = math.nan
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        pairs = zip(function(self.centre), errors, strict=True)
        return [Measurement(value, error) for value, error in pairs], covariance

    def band(self, function: Quantities) -> tuple[Floats, Floats, Floats]:
        centre, spread = function(self.centre), self.laplace.error_of(function)
        return centre, centre - spread, centre + spread


@dataclass(frozen=True)
class ProfileEstimate(GaussianEstimate):
    """With the 68% and 95% profile intervals of named quantities.

    Where the likelihood is skewed, `boundary` holds (n, P) models at which ln L has fallen by ½.
    They were chosen to be extreme, so their envelope is the 68% range of any smooth quantity.
    """

    intervals: Mapping[str, Intervals] = field(default_factory=dict)
    boundary: Floats | None = None

    def band(self, function: Quantities) -> tuple[Floats, Floats, Floats]:
        if self.boundary is None:
            return super().band(function)
        values = function(np.vstack([self.centre, self.boundary]))
        centre, low, high = values[0], np.fmin.reduce(values), np.fmax.reduce(values)
        if not self.laplace.peaked:
            return centre, low, high
        # They may all miss one quantity's extreme, which its first-order error then shows.
        with np.errstate(all="ignore"):
            short = np.nan_to_num(2 * self.laplace.error_of(function) / (high - low), nan=1)
            stretch = np.clip(short, 1, _MOST_STRETCH)
            return centre, centre - stretch * (centre - low), centre + stretch * (high - centre)


@dataclass(frozen=True)
class ChainEstimate:
    """Medians, standard deviations and intervals of (n, P) samples. `centre` is the best fit."""

    samples: Floats
    centre: Floats

    def describe(self, function: Quantities) -> tuple[list[Measurement], Floats]:
        values = function(self.samples).copy()
        if not values.size:
            return [], np.zeros((0, 0))
        exists = np.isfinite(values).mean(axis=0) >= _MOSTLY
        values = values[np.isfinite(values[:, exists]).all(axis=1)]
        values[:, ~exists] = math.nan
        # About the first sample, a fixed parameter's variance is exactly zero.
        covariance = np.atleast_2d(np.cov((values - values[0]).T))
        quantiles = np.quantile(values, [0.5, *_ONE_SIGMA, *_TWO_SIGMA], axis=0).T
        measurements = [
            Measurement(median, error, (ends[:2], ends[2:]))
            for (median, *ends), error in zip(quantiles, np.sqrt(np.diag(covariance)), strict=True)
        ]
        return measurements, covariance

    def band(self, function: Quantities) -> tuple[Floats, Floats, Floats]:
        chosen = np.linspace(0, len(self.samples) - 1, min(len(self.samples), _MOST_BAND_DRAWS))
        centre, low, high = np.quantile(
            function(self.samples[chosen.astype(int)]), [0.5, *_ONE_SIGMA], axis=0
        )
        return centre, low, high


def mapped_estimate(estimate: Estimate | None, function: Quantities) -> Estimate | None:
    """What is known of a linear function of the parameters."""
    if isinstance(estimate, ChainEstimate):
        return ChainEstimate(function(estimate.samples), function(estimate.centre))
    if isinstance(estimate, ProfileEstimate):
        boundary = None if estimate.boundary is None else function(estimate.boundary)
        return ProfileEstimate(estimate.laplace.mapped(function), boundary=boundary)
    return None


def correlation(covariance: Floats) -> Floats:
    """NaN in the rows of fixed parameters."""
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(covariance / np.outer(errors, errors), -1, 1)
