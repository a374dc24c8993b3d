"""Warn when the masses contradict the catalogue's settings."""

import math
from collections.abc import Sequence

import numpy as np

from mrpfit.catalogs.tables.table import unread_warnings
from mrpfit.datasets.reading.one_pass import filtered_blocks, pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import INVALID
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.selection import HARDLY_EVER
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

_STRONG_CORRELATION = 0.3
_NOTABLE_SIGMAS = 1.0
_NOTABLE_INFLATION, _HEAVIEST_HALO = 1.1, 16.7


def catalog_warnings(plan: ReadingPlan, tally: Tally, cloud: Cloud | None) -> list[Notice]:
    rows = tally.row_counts.rows
    faults = [*INVALID, "bad_distance"]
    if plan.catalog.keeps_merged_rows:
        faults.remove("zero_mass")
    invalid = [f"{rows[cause]:,} with {cause.replace('_', ' ')}" for cause in faults if rows[cause]]
    doubts = []
    if (
        tally.digest.heaviest
        > _HEAVIEST_HALO + 3 * bool(plan.settings.mass_error or plan.settings.survey) / 2
    ):
        doubts.append(
            Notice(
                Code.IMPLAUSIBLE_MASS,
                f"its heaviest halo has log M = {tally.digest.heaviest:.1f}, more than any known; "
                "check `mass_unit`",
            )
        )
    if invalid:
        doubts.append(
            Notice(
                Code.ROWS_LEFT_OUT,
                f"rows left out: {', '.join(invalid).replace('nan', 'NaN or infinite')}",
            )
        )
    doubts += _edges_among_particles(plan, tally)
    if cloud and plan.settings.mass_error_trend is False:
        doubts += _errors_track_mass(cloud)
    return [*(doubt.about(f"{plan.name}:") for doubt in doubts), *unread_warnings(plan.name, rows)]


def vmax_warnings(name: str, inflation: float) -> list[Notice]:
    if inflation < _NOTABLE_INFLATION:
        return []
    return [
        Notice(
            Code.NOISY_VMAX,
            f"{name}: Vmax scatters widely at fixed mass, so the effective volume is itself noisy "
            f"and the errors may be {inflation:.1f} times too small; a `table` selection avoids "
            "that",
        )
    ]


def _edges_among_particles(plan: ReadingPlan, tally: Tally) -> list[Notice]:
    """Return a warning if stepwise edges cut whole-particle masses so as to bias a bin."""
    observation, counts = plan.observation, tally.step_counts
    if not observation.particle_mass or observation.scatter or counts is None:
        return []
    edges = np.array(observation.model_breaks)
    midway = observation.bin_edges(edges)
    # A bin holds the haloes between the midway edges, and is fitted as if it lay between its own.
    per_dex = counts / np.diff(edges)
    misplaced = np.sqrt(per_dex[:-1] * per_dex[1:]) * np.abs(edges - midway)[1:-1]
    sigmas = misplaced / np.sqrt(np.maximum(np.minimum(counts[:-1], counts[1:]), 1))
    if sigmas.max(initial=0) < _NOTABLE_SIGMAS:
        return []
    message = (
        "its masses are whole particles, and `model.edges` are not midway between two, which "
        f"biases a bin by {sigmas.max():.1f} sigma; use "
        f"{','.join(f'{edge:.6f}' for edge in midway)}"
    )
    return [Notice(Code.MISPLACED_LIMIT, message)]


def _errors_track_mass(cloud: Cloud) -> list[Notice]:
    covariance = np.cov(cloud.log_mass, cloud.covariate, aweights=cloud.weights, ddof=0)
    if covariance[0, 0] < 1e-6 or covariance[1, 1] < 1e-3:
        return []
    correlation = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    if abs(correlation) < max(_STRONG_CORRELATION, 3.5 / math.sqrt(cloud.weights.sum())):
        return []
    return [
        Notice(
            Code.ERRORS_TRACK_MASS,
            f"the errors track mass (correlation {correlation:.2f}), and the likelihood assumes "
            "that they do not, so the fit may be biased; remove `mass_error_trend: false` to fit "
            "the trend",
        )
    ]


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


def refuse_unselected(plan: ReadingPlan, tally: Tally, cloud: Cloud | None) -> None:
    """Stop, naming the row, if a halo was seen where the selection is zero."""
    settings, observation, digest = plan.settings.selection, plan.observation, tally.digest
    if settings is None or plan.cone or settings.type in ("power_law", "vmax"):
        return
    masses = np.r_[digest.lightest, digest.means, digest.heaviest]
    if cloud:
        # A cell's least error may be just below its points'.
        suspect = _unseeable(observation, cloud.log_mass, cloud.covariate - 0.05).any()
        suspect |= _unseeable(
            observation, masses, np.full(len(masses), cloud.covariate.max())
        ).any()
    else:
        suspect = _unseeable(observation, masses, None).any()
    if not suspect:
        return
    mend = "but the selection is zero there; mend `selection`, or leave it out with `log_mmin`"
    # A digest or a pipe cannot be searched for the row.
    pieces = [] if plan.piped else pieces_of(plan)
    for kept, _ in filtered_blocks(plan, pieces):
        seen = plan.scale.log_mass(kept.values["mass"])
        faulty = _unseeable(observation, seen, covariates_of(plan, kept).get("error_proxy"))
        if faulty.any():
            told = f"a halo was seen at log M = {seen[faulty.argmax()]:.4f}, {mend}"
            kept.refuse(faulty, lambda _, told=told: told)  # type: ignore[misc]
    if not pieces:
        raise InputError(f"{plan.name}: haloes were seen at masses {mend}")


def _unseeable(
    observation: Observation, observed: Floats, error_proxies: Floats | None
) -> np.ndarray:
    scatter, selection = observation.scatter, observation.selection
    if scatter is None or not selection.on_true_mass:
        return selection.log_fraction(observed) < HARDLY_EVER
    sigmas = scatter.sigma(scatter.classes()[0] if error_proxies is None else error_proxies)
    best = np.full(len(observed), -np.inf)
    for residual in scatter.residuals.matching(np.linspace(-7, 7, 15)):
        best = np.maximum(best, selection.log_fraction(observed - residual * sigmas))
    return best < HARDLY_EVER
