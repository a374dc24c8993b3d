"""Whether the error bars hold: pulls and coverage over many mocks."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import mrpfit
from harness import TRUTH, Figure, parameters

# Each holds about a million haloes, which fixes β to a few per cent.
CASES = {
    "exact": {"box_size": 500, "log_mmin": 12},
    "0.3 dex, erf": {
        "box_size": 1000,
        "mass_error": 0.3,
        "selection": {"type": "erf", "log_m50": 13, "width": 0.25},
    },
    "0.1-0.5 dex, cut": {"box_size": 700, "log_mmin": 12.5, "mass_error": {"uniform": [0.1, 0.5]}},
}


def fit_of_mock(config, overrides, seed):
    """The summary of the fit of one mock."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mock.h5")
        mrpfit.mock({"mass_function": TRUTH, "seed": seed} | config, output=path)
        return mrpfit.fit(path, overrides=overrides).summary


def fits_of_mocks(config, count, overrides=None):
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(partial(fit_of_mock, config, overrides), range(count), chunksize=10))


def pulls_of(summaries):
    truth = list(TRUTH.values())
    return np.array([(parameters(s)[:4] - truth) / parameters(s, "error")[:4] for s in summaries])


def coverage_figures(label, pulls, low=-np.inf, high=np.inf):
    for name, share in zip(TRUTH, 100 * (np.abs(pulls) < 1).mean(axis=0), strict=True):
        yield Figure(f"{label}: {name} within 1 sigma, %", share, low, high)


def calibration(folder):
    for label, box in CASES.items():
        pulls = pulls_of(fits_of_mocks({"box": box}, 1000))
        yield Figure(f"{label}: largest mean pull", np.abs(pulls.mean(axis=0)).max(), high=0.15)
        yield from coverage_figures(label, pulls, 63, 73)


def cosmic_variance(folder):
    config = {"box": {"box_size": 400, "log_mmin": 12, "cosmic_variance": 0.05}}
    yield from coverage_figures("cosmic variance on", pulls_of(fits_of_mocks(config, 500)), 61, 75)
    ignored = fits_of_mocks(config, 500, {"catalogs.0.cosmic_variance": 0})
    yield from coverage_figures("cosmic variance off", pulls_of(ignored))
