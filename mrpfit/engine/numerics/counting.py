"""Statistics of counts in bins."""

import math

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers

# Pearson's statistic follows χ² only in bins that expect a few haloes.
_LEAST_EXPECTED = 5.0


def pearson_groups(expected: Floats) -> Floats:
    """Return the (groups, bins) matrix of ones that merges thin bins, from the heavy end down."""
    labels = merged_labels(expected[::-1], _LEAST_EXPECTED)[::-1]
    return (np.arange(labels.max() + 1)[:, None] == labels).astype(float)


def pearson(counts: Floats, expected: Floats) -> tuple[float, int]:
    """Return χ² and its number of bins, after thin bins are merged."""
    groups = pearson_groups(expected)
    seen, wanted = groups @ counts, groups @ expected
    return float(((seen - wanted) ** 2 / np.maximum(wanted, 1e-100)).sum()), len(groups)


def chi2_tail(chi2: float, dof: int) -> float:
    """The chance of a χ² at least this large."""
    if not 0 < chi2 < math.inf:
        return float(chi2 <= 0)
    half, first = chi2 / 2, dof % 2 / 2
    powers = (first + index for index in range(dof // 2))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(1.0, math.erfc(math.sqrt(half)) * (dof % 2) + sum(terms))


def poisson_range(counts: Floats) -> tuple[Floats, Floats]:
    """The 68% range of each mean, to about 1%, by Wilson and Hilferty's approximation."""
    lower, upper = (
        n * (1 - 1 / (9 * n) + sign / (3 * np.sqrt(n))) ** 3
        for n, sign in ((np.maximum(counts, 1), -1), (counts + 1, 1))
    )
    return lower * (counts > 0), upper


def residual_sizes(residuals: Floats) -> dict[str, float]:
    """The rms and largest of residuals in ln density, which are fractions when small."""
    return {"rms": np.sqrt(np.mean(residuals**2)), "max_residual": np.abs(residuals).max()}


def merged_labels(counts: Floats, least: float) -> Integers:
    """For each bin, the number of the run of bins that it joins so that each run holds `least`."""
    labels, label, held = [], 0, 0.0
    for count, left in zip(counts, counts[::-1].cumsum()[::-1], strict=True):
        if min(held, left) >= least:
            label, held = label + 1, 0.0
        labels.append(label)
        held += count
    return np.array(labels)
