"""Warnings about what a catalogue holds: impossible masses, bad rows, and doubtful errors.

They need no fit. The comparisons of a catalogue with its best fit are in `datasets/checks/`.
"""

import math
from collections.abc import Sequence

import numpy as np

from mrpfit.catalogs.tables.table import unread_warnings
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import NO_MASS_CAUSES
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.notices import Code, Notice

# The log10 mass, in Msun/h or Msun, above which no halo is known.
_HEAVIEST_HALO = 16.7
# In dex: how far above that mass errors may scatter a halo.
_SCATTER_MARGIN = 1.5
# The words for each fault for which a row is left out.
_FAULT_WORDS = {
    "zero_mass": "zero mass",
    "negative_mass": "negative mass",
    "nan_mass": "NaN or infinite mass",
    "bad_distance": "bad distance",
}
# In σ: the least bias, in a bin of a stepwise model, that is worth a warning.
_NOTABLE_BIAS = 1.0
# Errors track mass if their correlation is this strong, and is this many σ from zero.
_STRONG_CORRELATION = 0.3
_CORRELATION_SIGMAS = 3.5
# With smaller variances than these, of log mass and of the error proxy, there is no correlation.
_LEAST_MASS_VARIANCE = 1e-6
_LEAST_ERROR_PROXY_VARIANCE = 1e-3
# The least factor, by which a noisy Vmax widens the true errors, that is worth a warning.
_NOTABLE_INFLATION = 1.1


def content_warnings(plan: ReadingPlan, tally: Tally, cloud: Cloud | None) -> list[Notice]:
    """Return the warnings about a catalogue's masses, rows and errors. Each names the catalogue.

    `tally` holds the moments of its masses and the counts of its rows. `cloud` holds weighted
    points in log mass and *error proxy*, which is ln(σ + 0.01) for an error σ in dex, or for a
    group ln of its number of members. It is None unless the fit takes each object's own error.
    """
    warnings = [
        *_heaviest_mass_warnings(plan, tally),
        *_faulty_row_warnings(plan, tally),
        *_stepwise_edge_warnings(plan, tally),
    ]
    if cloud and plan.settings.mass_error_trend is False:
        warnings += _error_correlation_warnings(cloud)
    named = [warning.about(f"{plan.name}:") for warning in warnings]
    # A text table may also have lines that were not read, such as comments and totals.
    return [*named, *unread_warnings(plan.name, tally.row_counts.rows)]


def vmax_warnings(name: str, inflation: float) -> list[Notice]:
    """Return a warning if the scatter of Vmax, the volume in which each object is seen, matters.

    `inflation` is the factor by which that scatter makes the fit's true errors exceed those quoted.
    """
    if inflation < _NOTABLE_INFLATION:
        return []
    message = (
        f"{name}: Vmax scatters widely at fixed mass, so the effective volume is itself noisy "
        f"and the errors may be {inflation:.1f} times too small; a `table` selection avoids that"
    )
    return [Notice(Code.NOISY_VMAX, message)]


def with_distance_warning(name: str, warnings: Sequence[Notice]) -> list[Notice]:
    """Return the warnings, with one that the errors follow flux or distance.

    Such errors track mass too, so it takes the place of any that says so.
    """
    message = (
        f"{name}: the errors follow flux or distance, and the likelihood assumes that they do "
        "not, so the fit may be biased; remove `mass_error_trend: false` to fit the dependence"
    )
    others = [warning for warning in warnings if warning.code is not Code.ERRORS_TRACK_MASS]
    return [*others, Notice(Code.ERRORS_TRACK_MASS, message)]


def _heaviest_mass_warnings(plan: ReadingPlan, tally: Tally) -> list[Notice]:
    """Return a warning if a halo is heavier than any that is known."""
    has_errors = plan.settings.mass_error or plan.settings.survey
    margin = _SCATTER_MARGIN if has_errors else 0.0
    heaviest = tally.digest.heaviest
    if heaviest > _HEAVIEST_HALO + margin:
        message = (
            f"its heaviest halo has log M = {heaviest:.1f}, more than any known; check `mass_unit`"
        )
        return [Notice(Code.IMPLAUSIBLE_MASS, message)]
    return []


def _faulty_row_warnings(plan: ReadingPlan, tally: Tally) -> list[Notice]:
    """Return a warning that counts the rows left out for an invalid mass or distance, if any."""
    n_rows = tally.row_counts.rows
    faults = [*NO_MASS_CAUSES, "bad_distance"]
    if plan.catalog.keeps_merged_rows:
        # There a mass of zero marks a halo that was merged into another.
        faults.remove("zero_mass")
    counted = [f"{n_rows[fault]:,} with {_FAULT_WORDS[fault]}" for fault in faults if n_rows[fault]]
    if not counted:
        return []
    return [Notice(Code.ROWS_LEFT_OUT, f"rows left out: {', '.join(counted)}")]


def _stepwise_edge_warnings(plan: ReadingPlan, tally: Tally) -> list[Notice]:
    """Return a warning if a stepwise model's edges cut whole-particle masses so as to bias a bin.

    A *stepwise* model has one free density in each bin of log mass. `model_breaks` are the bins'
    edges, and `step_counts` the numbers of haloes in them.

    Haloes of n particles stand for the masses from n − ½ to n + ½ particles. So the counts are
    really parted midway between two whole numbers, but the fit takes them as parted at the edge.
    The bias at an edge, in σ, is the number of haloes expected between those two positions, over
    the Poisson noise of the emptier bin beside it.
    """
    observation = plan.observation
    counts = tally.step_counts
    if not observation.particle_mass or observation.scatter or counts is None:
        return []
    edges = np.array(observation.model_breaks)
    midway_edges = observation.bin_edges(edges)
    per_dex = counts / np.diff(edges)
    per_dex_at_edges = np.sqrt(per_dex[:-1] * per_dex[1:])
    n_misplaced = per_dex_at_edges * np.abs(edges - midway_edges)[1:-1]
    noise = np.sqrt(np.maximum(np.minimum(counts[:-1], counts[1:]), 1))
    worst_bias = (n_misplaced / noise).max(initial=0)
    if worst_bias < _NOTABLE_BIAS:
        return []
    advised = ",".join(f"{edge:.6f}" for edge in midway_edges)
    message = (
        "its masses are whole particles, and `model.edges` are not midway between two, which "
        f"biases a bin by {worst_bias:.1f} sigma; use {advised}"
    )
    return [Notice(Code.MISPLACED_LIMIT, message)]


def _error_correlation_warnings(cloud: Cloud) -> list[Notice]:
    """Return a warning if the objects' error proxies are plainly correlated with their masses."""
    covariance = np.cov(cloud.log_mass, cloud.covariate, aweights=cloud.weights, ddof=0)
    mass_variance, error_proxy_variance = np.diag(covariance)
    if mass_variance < _LEAST_MASS_VARIANCE or error_proxy_variance < _LEAST_ERROR_PROXY_VARIANCE:
        return []
    correlation = covariance[0, 1] / math.sqrt(mass_variance * error_proxy_variance)
    least_significant = _CORRELATION_SIGMAS / math.sqrt(cloud.weights.sum())
    if abs(correlation) < max(_STRONG_CORRELATION, least_significant):
        return []
    message = (
        f"the errors track mass (correlation {correlation:.2f}), and the likelihood assumes that "
        "they do not, so the fit may be biased; remove `mass_error_trend: false` to fit the trend"
    )
    return [Notice(Code.ERRORS_TRACK_MASS, message)]
