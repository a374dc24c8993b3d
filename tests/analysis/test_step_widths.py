"""Stepwise bins that are too narrow or too wide for their data, and bins that are not empty."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest

import mrpfit
from support import TRUE_PARAMETERS, summary_of

pytestmark = pytest.mark.usefixtures("without_intervals")

BOX = {"box_size": 120, "log_mmin": 12.5}
BLURRED_BOX = BOX | {"mass_error": 0.15}
NARROW = np.arange(12.5, 14.01, 0.125)
# About 300,000 galaxies.
GALAXIES = {"log_hs": 10, "alpha": -1.3, "beta": 1, "ln_a": -23.5}
LIMIT = {"type": "flux_limit", "log_m50": 5.7, "acts_on": "observed_mass"}
CONE = {"area": 2000, "distance_range": [5, 150], "selection": LIMIT}
WIDE = np.arange(8, 11.01, 0.5)
MOCK = {"catalogs": {"path": "mock.h5"}}


def draw(truth=TRUE_PARAMETERS, seed=1, path="mock.h5", **sections):
    mrpfit.mock({"mass_function": truth, "seed": seed} | sections, output=path)


def observed_counts(edges, path="mock.h5"):
    with h5py.File(path) as file:
        return np.histogram(np.log10(file["mass"][:].astype(float)), edges)[0]


def fitted(edges, data=MOCK, command=mrpfit.fit, **keys):
    model = {"form": "stepwise", "edges": [float(edge) for edge in edges]}
    return command(data | {"model": model}, **keys)


def column(summary, key):
    return np.array([entry.get(key) for entry in summary["parameters"].values()], dtype=float)


def message(summary, code):
    return summary["warnings"][summary["warning_codes"].index(code)]


def advised_edges(summary, code):
    return [float(edge) for edge in message(summary, code).partition("--edges ")[2].split(",")]


def largest_pull(summary, truth):
    edges = np.array(summary["model"]["edges"])
    means = -np.diff(mrpfit.MRP(**truth).number_density(10**edges)) / np.diff(edges)
    return np.abs((column(summary, "value") - np.log10(means)) / column(summary, "error")).max()


def assert_advice_works(summary, code, data=MOCK, truth=TRUE_PARAMETERS):
    edges = advised_edges(summary, code)
    refit = fitted(edges, data).summary
    given = summary["model"]["edges"]
    assert (edges[0], edges[-1]) == (given[0], given[-1])
    assert (refit["status"], refit["warnings"]) == ("ok", [])
    assert largest_pull(refit, truth) < 3


def box():
    draw(box=BLURRED_BOX)
    return MOCK


def digest():
    mrpfit.digest(box(), output="digest.h5")
    return {"catalogs": {"path": "digest.h5"}}


def table():
    box()
    keys = {"mass": "m", "mass_unit": "log10 Msun/h", "counts": "n", "bin_width": 0.125}
    data = {"m": NARROW[1:] - 0.0625, "n": observed_counts(NARROW)}
    return {"curves": keys | {"data": data, "box_size": BOX["box_size"], "mass_error": 0.15}}


def cone():
    draw(box={"area": 100, "z_range": [0.05, 0.25], "log_mmin": 12.5, "mass_error": 0.15})
    return MOCK


@pytest.mark.parametrize("make_data", [box, digest, table, cone])
def test_narrow_bins_are_named_with_edges_that_work(make_data):
    data = make_data()
    summary = fitted(NARROW, data).summary
    assert column(summary, "n_halos") == pytest.approx(observed_counts(NARROW), abs=1)
    assert_advice_works(summary, "bins_too_narrow", data)


def test_a_joint_fit_counts_and_judges_all_its_data():
    draw(box=BLURRED_BOX, seed=2, path="second.h5")
    joint = table() | {"catalogs": {"path": "second.h5"}}
    summary = fitted(NARROW, joint).summary
    both = observed_counts(NARROW) + observed_counts(NARROW, "second.h5")
    assert column(summary, "n_halos").tolist() == both.tolist()
    assert_advice_works(summary, "bins_too_narrow", joint)

    # Exact masses settle the bins that the blurred table leaves open.
    draw(box=BOX, seed=3, path="exact.h5")
    assert fitted(NARROW, joint | {"catalogs": {"path": "exact.h5"}}).summary["warnings"] == []


def test_a_chain_is_warned_in_the_words_of_the_fit_and_the_flag_takes_them():
    data = box()
    chain = fitted(NARROW, data | {"sampler": {"steps": 20}}, mrpfit.sample).summary
    told = message(chain, "bins_too_narrow")
    assert told == message(fitted(NARROW).summary, "bins_too_narrow")
    assert summary_of("fit", "mock.h5", "--form", "stepwise", *told.split()[-2:])["warnings"] == []


def test_groups_in_bins_narrower_than_their_errors_are_named():
    survey = {"z_range": [0.09, 0.11], "area": 2000, "mag_limit": 20, "min_members": 4}
    draw(survey=survey, h=0.7, omega_m=0.315)
    assert "bins_too_narrow" in fitted(np.arange(13, 14.3, 0.2)).summary["warning_codes"]


def test_a_full_bin_that_noise_drove_to_zero_is_undetermined_in_every_output():
    result = fitted(NARROW, box(), output="out", plots=False)
    summary = result.summary
    zeroed = np.isnan(column(summary, "value"))
    assert zeroed.any() and observed_counts(NARROW)[zeroed].min() > 10
    assert summary["status"] == "unconstrained"
    assert summary["unconstrained"] == np.array(list(summary["parameters"]))[zeroed].tolist()
    assert np.isnan(column(summary, "upper_limit")).all()

    assert "empty" not in result.table
    for text in (result.table, Path("out/parameters.tex").read_text()):
        assert text.count("undetermined") == zeroed.sum()
    rows = list(csv.DictReader(Path("out/mass_function.csv").read_text().splitlines()))
    for key in ("dn_dlog10m", "dn_dlog10m_lower", "dn_dlog10m_upper"):
        assert [row[key] == "" for row in rows] == zeroed.tolist()

    assert np.isnan(result.function(NARROW[1:] - 0.06)).tolist() == zeroed.tolist()
    found = mrpfit.evaluate("out", log_mass=[12.5], volume=BOX["box_size"] ** 3).summary
    assert {"untrusted_input", "bins_too_narrow"} <= set(found["warning_codes"])
    assert found["tables"][0]["expected_above"][0] == pytest.approx(summary["n_halos"], rel=0.15)


def test_a_heavy_bin_of_scattered_objects_has_a_limit_and_is_not_called_empty():
    # The masses end at 14, but for one that lies just above the edge.
    quantiles = (np.arange(2000) + 0.5) / 2000
    log_mass = np.r_[12.5 - np.log10(1 - quantiles * (1 - 10**-1.5)), 14.01]
    catalog = {"data": {"mass": 10**log_mass}} | BLURRED_BOX
    edges = [12.5, 13, 13.5, 14, 14.5, 15]
    result = fitted(edges, {"catalogs": catalog}, output="out", plots=False)
    *_, scattered, empty = result.summary["parameters"].values()
    assert result.status == "ok"
    assert (scattered["value"], scattered["n_halos"], empty["n_halos"]) == (None, 1, 0)
    assert scattered["upper_limit"] < 0
    assert [line.split()[0] for line in result.table.splitlines() if "(empty)" in line] == [
        "log_phi_bin_5"
    ]
    rows = list(csv.DictReader(Path("out/mass_function.csv").read_text().splitlines()))
    assert [row["dn_dlog10m"] for row in rows[-2:]] == ["", "0"]


@pytest.mark.parametrize(
    ("keys", "width"),
    [
        (BOX, 0.05),
        (BOX | {"box_size": 400}, 1.5),
        (BOX | {"cosmic_variance": 0.5, "mass_error": 0.03}, 0.3),
        (BLURRED_BOX, 0.3),
        (BOX | {"mass_error": 0.3}, 0.6),
    ],
    ids=str,
)
def test_good_bins_are_not_warned_of(keys, width):
    draw(box=keys)
    top = 14 if width < 0.1 else 15.5
    summary = fitted(np.arange(12.5, top + 0.01, width).round(2)).summary
    assert (summary["status"], summary["warnings"]) == ("ok", [])


def test_wide_bins_under_a_flux_limit_are_named_with_edges_that_work():
    draw(GALAXIES, box=CONE)
    summary = fitted(WIDE).summary
    stated = float(message(summary, "bins_too_wide").partition("by up to ")[2].split()[0])
    assert stated > 3 and stated == pytest.approx(largest_pull(summary, GALAXIES), abs=2)
    assert_advice_works(summary, "bins_too_wide", truth=GALAXIES)


def test_a_form_is_advised_where_narrower_bins_would_be_noise():
    draw(GALAXIES, box=CONE | {"mass_error": 0.25})
    summary = fitted(np.arange(7.25, 11.3, 0.5)).summary
    told = message(summary, "bins_too_wide")
    assert "fit a form" in told and "--edges" not in told
    # The last bin is swamped by scatter from below, though it is twice as wide as the errors.
    assert "bins_too_narrow" not in summary["warning_codes"]


def test_one_sliver_among_good_bins_is_merged_away():
    summary = fitted([12.5, 13, 13.5, 13.53, 14, 14.5], box()).summary
    assert advised_edges(summary, "bins_too_narrow") == [12.5, 13, 13.5, 14, 14.5]
