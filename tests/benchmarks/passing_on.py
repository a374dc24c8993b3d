"""Results that are passed on: as a prior, and as the truth of a mock and a forecast."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import mrpfit
from harness import Figure
from pairs import PAIRS, distances_from_joint_fit

N_PAIRS = 100
N_MOCKS = 500
SCHECHTER = {"form": "schechter", "log_mstar": 9.9, "alpha": -1.3, "log_phi_star": -2.3}
# About 8,500 galaxies.
SURVEY = {
    "area": 3000,
    "distance_range": [1, 200],
    "selection": {"type": "flux_limit", "log_m50": 5.3, "acts_on": "observed_mass"},
}
SURVEYS = {
    "exact masses": SURVEY,
    "0.1 dex errors, free density": SURVEY | {"mass_error": 0.1, "radial_density": "free"},
}


def in_parallel(function, count):
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, range(count), chunksize=5))


def prior_from(folder):
    """How far a fit with `prior_from` ends from the joint fit, in the worst parameter."""
    for label in PAIRS:
        found = in_parallel(partial(distances_from_joint_fit, label), N_PAIRS)
        shifts, ratios = np.array([pair for pair in found if pair]).T
        usable = f"{len(shifts)} of {N_PAIRS} earlier fits were ok"
        yield Figure(
            f"{label}: median distance, sigma", np.median(shifts), high=0.15, detail=usable
        )
        yield Figure(f"{label}: largest distance, sigma", shifts.max(), high=0.7)
        yield Figure(f"{label}: median misfit of an error, %", 100 * np.median(ratios))


def fit_of_mock(survey, seed):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mock.h5")
        mrpfit.mock({"mass_function": SCHECHTER, "box": survey, "seed": seed}, output=path)
        catalog = {"path": path, "radial_density": survey.get("radial_density")}
        return mrpfit.fit({"catalogs": catalog, "model": {"form": "schechter"}}).function.theta


def schechter_forecast(folder):
    """The scatter of fits to Schechter mocks of a flux-limited survey, over the forecast's."""
    for label, survey in SURVEYS.items():
        (forecast,) = mrpfit.forecast({"mass_function": SCHECHTER, "box": survey}).summary[
            "forecasts"
        ]
        fits = np.array(in_parallel(partial(fit_of_mock, survey), N_MOCKS))
        for values, (name, error) in zip(fits.T, forecast["errors"].items(), strict=True):
            bias = (values.mean() - SCHECHTER[name]) / error
            detail = f"{forecast['n_halos']:,.0f} galaxies; bias {bias:+.2f} sigma"
            yield Figure(
                f"{label}: scatter of {name}", values.std(ddof=1) / error, 0.9, 1.1, detail=detail
            )
