"""The density in each of a set of bins."""

import h5py
import numpy as np
import pytest

import mrpfit
from reference import TRUTH, log_phi
from support import LARGE_BOX, TRUE_PARAMETERS

EDGES = np.round(np.arange(12.2, 15.9, 0.4), 1)
MEANS = np.array(
    [np.exp(log_phi(TRUTH, low + np.arange(0.0005, 0.4, 0.001))).mean() for low in EDGES[:-1]]
)
MODEL = {"form": "stepwise", "edges": EDGES.tolist()}


def fitted(command=mrpfit.fit, keys=None, top=None, **box):
    mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": 4}, output="box.h5")
    return command({"catalogs": {"path": "box.h5"} | (keys or {}), "model": MODEL} | (top or {}))


def column(result, key):
    return np.array(
        [parameter[key] for parameter in result.summary["parameters"].values()], dtype=float
    )


def test_exact_masses_give_counts_over_volume():
    result = fitted(box_size=150, log_mmin=12, top={"output": "out"})
    with h5py.File("box.h5") as file:
        counts = np.histogram(np.log10(file["mass"][:].astype(float)), EDGES)[0]
    filled = counts > 0
    exposure = 0.4 * 150**3
    assert (result.status, result.summary["warnings"], filled[-1]) == ("ok", [], False)
    assert 10 ** column(result, "value")[filled] * exposure == pytest.approx(
        counts[filled], rel=1e-6
    )
    assert column(result, "error")[filled] * np.log(10) == pytest.approx(
        counts[filled] ** -0.5, rel=1e-4
    )
    last = result.summary["parameters"]["log_phi_bin_9"]
    assert last["value"] is None and 10 ** last["upper_limit"] * exposure == pytest.approx(
        1.841, rel=0.01
    )
    assert "(empty)" in result.table


LIMIT = {"type": "flux_limit", "log_m50": 8, "acts_on": "observed_mass"}
CONE = {"area": 20000, "distance_range": [20, 1500], "selection": LIMIT}


@pytest.mark.usefixtures("without_intervals")
@pytest.mark.parametrize(
    "box",
    [
        {"box_size": 500, "log_mmin": 12.2, "mass_error": 0.2},
        {"box_size": 300, "log_mmin": 12, "mass_error": {"uniform": [0.02, 0.2]}},
        CONE | {"radial_density": "free"},
        CONE | {"radial_density": "free", "mass_error": 0.15},
    ],
    ids=str,
)
def test_the_bins_are_corrected_for_errors_and_selection(box):
    result = fitted(**box)
    pulls = ((column(result, "value") - np.log10(MEANS)) / column(result, "error"))[:7]
    assert result.status == "ok" and np.abs(pulls).max() < 3.2


@pytest.mark.usefixtures("without_intervals")
def test_a_chain_agrees():
    box = {"box_size": 200, "log_mmin": 12.2, "mass_error": 0.1}
    best = fitted(**box)
    chain = fitted(mrpfit.sample, top={"sampler": {"steps": 400, "burn": 100}}, **box)
    assert column(chain, "error")[:5] == pytest.approx(column(best, "error")[:5], rel=0.25)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(mrpfit.InputError, match="mass_offset"):
        fitted(keys={"mass_offset": 0.1}, box_size=50, log_mmin=12)
    assert fitted(box_size=100, log_mmin=12.7).summary["unconstrained"] == ["log_phi_bin_1"]


def test_a_single_bin_is_bootstrapped_to_its_poisson_error():
    overrides = {"model": {"form": "stepwise", "edges": [13.5, 14.5]}, "bootstrap": 60}
    summary = mrpfit.fit(LARGE_BOX, overrides=overrides).summary
    poisson_error = 1 / np.sqrt(summary["n_halos"]) / np.log(10)
    errors = summary["resampling"]["bootstrap"]["errors"]
    assert errors["log_phi_bin_1"] == pytest.approx(poisson_error, rel=0.3)
