"""Stepwise bins of several widths: how far they are off, and how often that is named."""

import logging
import time
from dataclasses import dataclass
from unittest import mock

import numpy as np

import mrpfit
from cones import CONE, GALAXIES
from harness import TRUTH, Figure, best_time, parameters, volume_for
from mrpfit.analysis import step_bins
from mrpfit.engine.inference.estimates import ProfileEstimate

NARROW = "bins_too_narrow"
WIDE = "bins_too_wide"
# The pulls of a bin with fewer objects than this are not normal.
FULL_BIN = 20
GALAXIES_IN_CONE = 5600


@dataclass(frozen=True)
class Case:
    label: str
    truth: dict
    box: dict
    edges: list
    n_mocks: int


def _edges(low, high, width):
    return np.arange(low, high + 1e-6, width).round(4).tolist()


def _box(n_halos, error, width, n_mocks):
    box = {"volume": volume_for(n_halos, 12.5), "log_mmin": 12.5}
    if error:
        box["mass_error"] = error
    label = f"box {n_halos:,}, error {error}, bins {width}"
    return Case(label, TRUTH, box, _edges(12.5, 15.5, width), n_mocks)


def _cone(n_objects, error, width, n_mocks):
    truth = GALAXIES | {"ln_a": GALAXIES["ln_a"] + float(np.log(n_objects / GALAXIES_IN_CONE))}
    box = CONE | {"mass_error": error} if error else CONE
    label = f"cone {n_objects:,}, error {error}, bins {width}"
    return Case(label, truth, box, _edges(7.25, 11.25, width), n_mocks)


TOO_NARROW = [
    _box(300, 0.15, 0.125, 15),
    _box(20_000, 0.15, 0.125, 15),
    _box(20_000, 0.15, 0.2, 20),
    _cone(5_500, 0.15, 0.125, 10),
]
# Exact masses, and bins of twice the error or more.
NOT_TOO_NARROW = [
    _box(300, 0, 0.1, 40),
    _box(100_000, 0, 1.0, 60),
    _box(300, 0.15, 0.3, 150),
    _box(20_000, 0.15, 0.3, 150),
    _box(300_000, 0.15, 0.3, 60),
    _box(3_000, 0.3, 0.6, 100),
    _box(30_000, 0.5, 1.0, 40),
    _cone(5_500, 0, 0.5, 100),
    _cone(55_000, 0, 0.25, 50),
    _cone(55_000, 0, 0.5, 50),
    _cone(150_000, 0, 0.5, 50),
    _cone(55_000, 0, 1.0, 40),
    _cone(5_500, 0.1, 0.25, 50),
    _cone(55_000, 0.1, 0.5, 40),
    _cone(55_000, 0.25, 0.5, 40),
]


def _draw(case, seed, folder):
    path = folder / "step_widths.h5"
    config = {"mass_function": case.truth, "box": case.box, "seed": seed}
    mrpfit.mock(config, output=path, overwrite=True)
    return path


def _fit(path, edges):
    return mrpfit.fit(path, overrides={"model": {"form": "stepwise", "edges": edges}}).summary


def _pulls(summary, truth):
    """Return each bin's distance from its true mean in σ; NaN if it is sparse or has no value."""
    edges = np.array(summary["model"]["edges"])
    means = -np.diff(mrpfit.MRP(**truth).number_density(10**edges)) / np.diff(edges)
    values = parameters(summary).astype(float)
    pulls = (values - np.log10(means)) / parameters(summary, "error").astype(float)
    return np.where(parameters(summary, "n_halos") >= FULL_BIN, pulls, np.nan)


def _advised_edges(summary):
    for message in summary["warnings"]:
        if "--edges " in message:
            return [float(edge) for edge in message.partition("--edges ")[2].split(",")]
    return None


def _fits_and_refits(case, folder):
    """Return the summaries of the case's mocks, and those of the refits with any advised edges."""
    fits = []
    refits = []
    # The profile intervals are most of a fit's time, and are not read here.
    with mock.patch(
        "mrpfit.analysis.assessment.profile_estimate", lambda _, laplace: ProfileEstimate(laplace)
    ):
        for seed in range(case.n_mocks):
            path = _draw(case, seed, folder)
            fits.append(_fit(path, case.edges))
            if edges := _advised_edges(fits[-1]):
                refits.append(_fit(path, edges))
    return fits, refits


def _named(summaries, code):
    return [100.0 * (code in summary["warning_codes"]) for summary in summaries]


def _largest_bias(case, fits):
    """Return the largest mean pull, among the bins that are full in most of the mocks."""
    pulls = np.array([_pulls(summary, case.truth) for summary in fits])
    mostly_full = np.isfinite(pulls).mean(axis=0) > 0.9
    return np.abs(np.nanmean(pulls[:, mostly_full], axis=0)).max()


def _advice_figures(code, refitted):
    """Yield the outcome of following a warning. `refitted` holds pairs of a summary and a truth."""
    refits = [summary for summary, _ in refitted]
    pulls = np.concatenate([_pulls(summary, truth) for summary, truth in refitted])
    label = f"edges from {code}"
    detail = f"{len(refits)} refits"
    yield Figure(f"{label}: too narrow, %", np.mean(_named(refits, NARROW)), high=0, detail=detail)
    yield Figure(f"{label}: too wide, %", np.mean(_named(refits, WIDE)), high=5)
    yield Figure(f"{label}: rms pull", np.sqrt(np.nanmean(pulls**2)), high=1.25)


def _narrow_figures(folder):
    refitted = []
    for case in TOO_NARROW:
        fits, refits = _fits_and_refits(case, folder)
        refitted += [(summary, case.truth) for summary in refits]
        zeroed = [
            np.isnan(parameters(summary).astype(float))
            & (parameters(summary, "n_halos") >= FULL_BIN)
            for summary in fits
        ]
        detail = f"{np.sum(zeroed) / len(fits):.1f} full bins at zero; edges in {len(refits)}"
        share = np.mean(_named(fits, NARROW))
        yield Figure(f"{case.label}: too narrow, %", share, low=95, detail=detail)
    yield from _advice_figures(NARROW, refitted)


def _wide_figures(folder):
    refitted = []
    everything = []
    biased = []
    unbiased = []
    for case in NOT_TOO_NARROW:
        fits, refits = _fits_and_refits(case, folder)
        refitted += [(summary, case.truth) for summary in refits]
        everything += fits
        bias = _largest_bias(case, fits)
        if bias >= 3:
            biased += fits
        elif bias < 1:
            unbiased += fits
        detail = f"bias {bias:.1f} sigma; edges in {len(refits)} of {len(fits)}"
        yield Figure(f"{case.label}: too wide, %", np.mean(_named(fits, WIDE)), detail=detail)
    for label, fits, code, limits in (
        ("bins of twice the error or more: too narrow, %", everything, NARROW, {"high": 0.5}),
        ("bias under 1 sigma: too wide, %", unbiased, WIDE, {"high": 1}),
        ("bias over 3 sigma: too wide, %", biased, WIDE, {"low": 90}),
    ):
        yield Figure(label, np.mean(_named(fits, code)), **limits, detail=f"{len(fits)} mocks")
    yield from _advice_figures(WIDE, refitted)


def _time_figure(case, folder):
    path = _draw(case, 0, folder)
    judge = step_bins._judge_widths
    seconds = []

    def timed(*arguments):
        start = time.perf_counter()
        found = judge(*arguments)
        seconds.append(time.perf_counter() - start)
        return found

    with mock.patch.object(step_bins, "_judge_widths", timed):
        whole = best_time(lambda: _fit(path, case.edges), repeats=5)
    detail = f"{1e3 * min(seconds):.1f} of {1e3 * whole:.0f} ms"
    return Figure(f"{case.label}: time, %", 100 * min(seconds) / whole, high=5, detail=detail)


def step_widths(folder):
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    yield from _narrow_figures(folder)
    yield from _wide_figures(folder)
    yield _time_figure(_box(20_000, 0.15, 0.3, 1), folder)
    yield _time_figure(_cone(55_000, 0, 0.5, 1), folder)
