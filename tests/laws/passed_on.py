"""The law that a result of any data and any model can be passed on."""

import math
from unittest.mock import patch

import numpy as np

import mrpfit
from laws.table import config_of
from mrpfit.engine.inference.estimates import ProfileEstimate

VOLUME = 1e8
# Within the bins of every stepwise model.
LOG_MMIN = 13.6


def _fit(config):
    with patch(
        "mrpfit.analysis.assessment.profile_estimate", lambda _, laplace: ProfileEstimate(laplace)
    ):
        return mrpfit.fit(config)


def breaches_of_passing_on(kind, model):
    """Return what is wrong with one pair's result as a prior, and as the truth of a forecast."""
    first = _fit(config_of(kind, model))
    if first.status != "ok":
        return []
    return _as_its_own_prior(first, config_of(kind, model)) + _as_a_truth(first)


def _as_its_own_prior(first, config):
    """The same data twice give the same values, with errors that are smaller by √2."""
    config["model"]["prior_from"] = first
    twice = _fit(config).summary["parameters"]
    # Under mass errors, stepwise slopes come from a first fit, and follow its precision.
    allowed = 0.7 if first.function.model.breaks else 0.05
    breaches = []
    for name, once in first.summary["parameters"].items():
        if once["error"]:
            move = abs(twice[name]["value"] - once["value"]) / once["error"]
            ratio = math.sqrt(2) * twice[name]["error"] / once["error"]
            if move > allowed or abs(ratio - 1) > 0.05:
                breaches.append(f"{name} moves by {move:.2f} sigma, and its error by {ratio:.2f}")
    return breaches


def _as_a_truth(first):
    """A forecast expects as many haloes as `evaluate` does."""
    z = 0.15 if first.function.model.evolution else None
    (table,) = mrpfit.evaluate(first, log_mass=LOG_MMIN, z=z, volume=VOLUME).summary["tables"]
    config = {
        "mass_function": {"path": first, "z": z},
        "box": {"volume": VOLUME, "log_mmin": LOG_MMIN},
    }
    count = mrpfit.forecast(config).summary["forecasts"][0]["n_halos"]
    if np.isclose(count, table["expected_above"][0], rtol=1e-6):
        return []
    return [f"a forecast expects {count:.6g} haloes, and evaluate {table['expected_above'][0]:.6g}"]
