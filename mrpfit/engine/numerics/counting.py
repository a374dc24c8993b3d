"""Statistics of counts in bins: Pearson's χ², its tail, and the range of a Poisson mean.

See "The best fit and its errors" in docs/methods.md.
"""

import math

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers

# Pearson's statistic follows χ² only in bins that expect a few haloes.
_LEAST_EXPECTED = 5.0
# An expected count is taken as at least this, since it is divided by.
_LEAST_DIVISOR = 1e-100


def merged_labels(counts: Floats, least: float) -> Integers:
    """Return for each bin the number, from 0, of the run of adjacent bins that it joins.

    A run ends once it holds `least`, unless the bins after it hold less than that together.
    """
    counts_from_here = counts[::-1].cumsum()[::-1]
    labels = []
    label = 0
    in_run = 0.0
    for count, remaining in zip(counts, counts_from_here, strict=True):
        if min(in_run, remaining) >= least:
            label += 1
            in_run = 0.0
        labels.append(label)
        in_run += count
    return np.array(labels)


def pearson_merging_matrix(expected: Floats) -> Floats:
    """Return the (n_merged, n_bins) matrix of ones and zeros that sums bins into merged bins.

    The `expected` counts run from light to heavy. They are merged from the heavy end down, until
    each merged bin expects five haloes. The first row is the heaviest.
    """
    labels = merged_labels(expected[::-1], _LEAST_EXPECTED)[::-1]
    return (np.arange(labels.max() + 1)[:, None] == labels).astype(float)


def pearson(counts: Floats, expected: Floats) -> tuple[float, int]:
    """Return χ² = Σ (count − expected)² / expected over merged bins, and the number of those."""
    merging = pearson_merging_matrix(expected)
    merged_counts = merging @ counts
    merged_expected = merging @ expected
    terms = (merged_counts - merged_expected) ** 2 / np.maximum(merged_expected, _LEAST_DIVISOR)
    return float(terms.sum()), len(merging)


def chi2_tail(chi2: float, dof: int) -> float:
    """Return the chance of a χ² at least this large, with `dof` degrees of freedom.

    With h = χ²/2, it is the finite sum of hᵖ e^−h / Γ(p + 1) over p = dof/2 − 1, dof/2 − 2, … ≥ 0,
    plus erfc(√h) if `dof` is odd. A χ² of NaN gives 0.
    """
    if chi2 <= 0:
        return 1.0
    if not math.isfinite(chi2):
        return 0.0
    half = chi2 / 2
    is_odd = dof % 2 == 1
    least_power = 0.5 if is_odd else 0.0
    powers = [least_power + index for index in range(dof // 2)]
    terms = [math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers]
    tail_of_one_dof = math.erfc(math.sqrt(half)) if is_odd else 0.0
    return min(1.0, tail_of_one_dof + sum(terms))


def poisson_range(counts: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper ends of the 68% range of each count's mean, to about 1%.

    For a count n, the lower end is the mean under which n or more has a chance of 16%, and the
    upper end is that under which n or fewer has. They are quantiles of gamma distributions.
    """
    lower = _gamma_quantile(np.maximum(counts, 1), n_sigmas=-1)
    upper = _gamma_quantile(counts + 1, n_sigmas=1)
    return np.where(counts > 0, lower, 0.0), upper


def _gamma_quantile(shape: Floats, n_sigmas: int) -> Floats:
    """Return a gamma distribution's quantile, by the Wilson–Hilferty approximation.

    It is the quantile that a normal distribution has at `n_sigmas` from its mean.
    """
    return shape * (1 - 1 / (9 * shape) + n_sigmas / (3 * np.sqrt(shape))) ** 3


def residual_sizes(residuals: Floats) -> dict[str, float]:
    """Return the summary's entries for the rms and the largest size of residuals in ln density.

    Small residuals are fractions of the density.
    """
    return {"rms": np.sqrt(np.mean(residuals**2)), "max_residual": np.abs(residuals).max()}
