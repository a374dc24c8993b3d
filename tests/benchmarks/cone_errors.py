"""Light cones whose errors follow flux or distance, and cones whose distances have errors.

The mocks are drawn by `flux_mocks`, which shares no code with the package.
"""

import logging
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import mrpfit
from flux_mocks import CONSTANT_ERROR, TRUTH, Survey, constant, of_distance, of_flux, wall_and_void
from harness import Figure

N_MOCKS = 300
# Each holds about 12,000 galaxies.
CASES = {
    "flux": Survey(of_flux),
    "flux, with scatter": Survey(of_flux, scatter=0.25),
    "flux, listed as observed": Survey(of_flux, at_observed=True),
    "flux, cut on true mass": Survey(of_flux, acts_on="true_mass"),
    "flux, clustered": Survey(of_flux, density=wall_and_void),
    "distance": Survey(of_distance),
    "distance, clustered": Survey(of_distance, density=wall_and_void),
}

DISTANCE_ERRORS = (0.05, 0.1, 0.2, 0.3)
# How many times denser than the cases above, and how many mocks.
SAMPLE_SIZES = {"12,000": (1, 100), "120,000": (10, 30)}


def fitted_parameters(survey, keys, seed):
    """Return the summary's entry for each parameter, from the fit of one mock."""
    config = {"catalogs": [survey.catalog(seed) | keys], "model": {"form": "schechter"}}
    return mrpfit.fit(config).summary["parameters"]


def fits_of_survey(survey, count, **keys):
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(partial(fitted_parameters, survey, keys), range(count), chunksize=5))


def mean_pull(fits, survey, name):
    return np.mean([(fit[name]["value"] - survey.truth[name]) / fit[name]["error"] for fit in fits])


def coverage(fits, survey, name):
    """Return the percentage of 68% intervals that hold the truth. An open end holds it."""
    ends = np.array([fit[name]["interval_68"] for fit in fits], dtype=float)
    truth = survey.truth[name]
    return 100 * np.mean(~(ends[:, 0] > truth) & ~(ends[:, 1] < truth))


def largest_mean_pull(fits, survey):
    return max(abs(mean_pull(fits, survey, name)) for name in TRUTH)


def errors_of_flux_or_distance(folder):
    """Pulls and coverage; and the bias if the dependence is ignored."""
    for label, survey in CASES.items():
        fits = fits_of_survey(survey, N_MOCKS)
        for name in TRUTH:
            yield Figure(f"{label}: mean pull of {name}", mean_pull(fits, survey, name), -0.3, 0.3)
            held = coverage(fits, survey, name)
            yield Figure(f"{label}: {name} in its 68% interval, %", held, 62, 75)
        ignored = fits_of_survey(survey, 20, mass_error_trend=False)
        yield Figure(f"{label}: largest mean pull if ignored", largest_mean_pull(ignored, survey))


def errors_in_distance(folder):
    """The bias from errors in distance, left out of `mass_error` and added to it."""
    for size, (denser, count) in SAMPLE_SIZES.items():
        for fraction in DISTANCE_ERRORS:
            survey = Survey(constant, distance_error=fraction, denser=denser)
            added = float(np.hypot(CONSTANT_ERROR, 2 * fraction / np.log(10)))
            for treatment, error in (("left out", CONSTANT_ERROR), ("added", added)):
                fits = fits_of_survey(survey, count, mass_error=error)
                pulls = [f"{name} {mean_pull(fits, survey, name):+.2f}" for name in TRUTH]
                yield Figure(
                    f"{size}, {fraction:.0%} in distance {treatment}: largest mean pull",
                    largest_mean_pull(fits, survey),
                    detail=", ".join(pulls),
                )
