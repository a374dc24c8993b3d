import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

import mrpfit
from mrpfit.engine.likelihood.power_law import PowerLawSample
from reference import TRUTH, errors, log_phi
from support import ROOT, TRUE_PARAMETERS, cli, refusal, summary_of, write

BOX = {"box_size": 400, "log_mmin": 12}
SURVEY = """
mass_function: {log_hs: 14.35, alpha: -1.867, beta: 0.705, ln_a: -42.85}
survey:
  z_range: [0.07, 0.13]
  n_galaxies: 5e4
  mag_limit: [19, 21, 24]
  min_members: [2, 5]
  smhm: abundance_matching
"""


def forecasts(box, **keys):
    config = {"mass_function": TRUE_PARAMETERS, "box": box} | keys
    return mrpfit.forecast(config).summary["forecasts"]


def errors_of(entry):
    return np.array(list(entry["errors"].values()))


def information(entry):
    return np.linalg.inv(entry["covariance"])


def test_the_boxes_reference_values():
    exact, scattered = forecasts(BOX | {"mass_error": [0, 0.3]})
    np.testing.assert_allclose(
        errors_of(exact), [0.023293, 0.004902, 0.030427, 0.162154], rtol=2e-4
    )
    np.testing.assert_allclose(
        errors_of(scattered), [0.024261, 0.004881, 0.03948, 0.176256], rtol=2e-4
    )
    assert scattered["design"] == {"mass_error": 0.3}


def test_a_forecast_is_what_the_fit_of_a_large_mock_finds():
    selection = {"type": "erf", "log_m50": 13, "width": 0.3, "acts_on": "observed_mass"}
    box = {
        "box_size": 1200,
        "log_mmax": 15.3,
        "mass_error": {"uniform": [0, 0.4]},
        "selection": selection,
    }
    mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": 1}, output="m.h5")
    (expected,) = forecasts(box)
    found = mrpfit.fit("m.h5").summary
    np.testing.assert_allclose(errors(found), errors_of(expected), rtol=0.15)
    assert found["n_halos"] == pytest.approx(expected["n_halos"], rel=0.004)


def test_boxes_priors_and_fixed_parameters_add_their_information():
    other = {"box_size": 60, "log_mmin": 10, "log_mmax": 13}
    (joint,) = forecasts([BOX, other], model={"priors": {"beta": {"normal": [0.72, 0.01]}}})
    parts = sum(information(forecasts(box)[0]) for box in (BOX, other))
    np.testing.assert_allclose(information(joint), parts + np.diag([0, 0, 1e4, 0]), rtol=1e-4)
    (fixed,) = forecasts([BOX, other], model={"fixed": {"beta": 0.72}})
    free = np.ix_([0, 1, 3], [0, 1, 3])
    np.testing.assert_allclose(
        np.array(fixed["covariance"])[free], np.linalg.inv(parts[free]), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("kappa", "low", "high"), [(0, 12, None), (0.85, 11, 15), (1.5, None, None)]
)
def test_the_closed_form_agrees_with_the_quadrature(kappa, low, high):
    selection = {"type": "power_law", "kappa": kappa, "log_pivot": 14}
    (entry,) = forecasts({"volume": 1e8, "log_mmin": low, "log_mmax": high, "selection": selection})
    closed = entry["closed_form"]
    assert closed["n_halos"] == pytest.approx(entry["n_halos"], rel=1e-6)
    np.testing.assert_allclose(
        np.linalg.inv(closed["hessian"]), -np.array(entry["covariance"]), rtol=2e-4
    )

    other = TRUTH + np.array([0.1, 0.02, -0.05, -0.3])

    def integrand(m):
        truth, model = (
            log_phi(t, m) + np.log(1e8 * 10 ** (kappa * (m - 14))) for t in (TRUTH, other)
        )
        return np.exp(truth) * model - np.exp(model)

    wanted = integrate.quad(integrand, low or -15, high or 18, points=[12.5, 14], limit=200)[0]
    sample = PowerLawSample(1e8, kappa, 14, low or -np.inf, high or np.inf)
    assert sample.mean_ln_likelihood(mrpfit.MRP(*other), mrpfit.MRP(*TRUTH)) == pytest.approx(
        wanted, rel=1e-8
    )


def test_ht_is_the_most_precise_scale_at_high_truncation():
    last = forecasts(BOX | {"log_mmin": [11, 13]})[-1]
    forms = {
        name: form["parameters"]["log_mu"]["error"]
        for name, form in last["reparameterisations"].items()
    }
    assert forms["HT"] < forms["GG3"] / 2 and forms["GG3"] == pytest.approx(
        last["errors"]["log_hs"]
    )


def test_the_surveys_reference_values():
    summary = summary_of("forecast", write("s.yaml", SURVEY), "-o", "out")
    found = {
        (forecast["mag_limit"], forecast["min_members"]): forecast
        for forecast in summary["forecasts"]
    }
    for design, wanted in {
        (19, 2): [654.9, 15732, 0.2219, 0.04566, 0.3102, 1.621],
        (21, 2): [221.4, 23463, 0.1463, 0.01968, 0.2340, 0.947],
        (21, 5): [221.4, 9594, 0.2101, 0.03738, 0.3051, 1.474],
        (24, 2): [75.5, 22843, 0.1782, 0.01291, 0.2532, 0.920],
    }.items():
        entry = found[design]
        np.testing.assert_allclose(
            [entry["area"], entry["n_halos"], *errors_of(entry)], wanted, rtol=1e-3
        )
    rows = list(csv.DictReader(Path("out/forecast.csv").read_text().splitlines()))
    assert rows[summary["best"]["overall"]]["best_for"] == "log_hs beta overall"
    assert summary_of("forecast", "out/config.yaml") == summary


def test_the_papers_conclusions_with_the_tpl():
    depths = [19, 21, 22, 23, 25]
    overrides = {"survey.mag_limit": depths, "survey.min_members": [2, 5]}
    summary = mrpfit.forecast(ROOT / "configs/forecast_survey.yaml", overrides=overrides).summary
    table = np.array([errors_of(entry) for entry in summary["forecasts"]]).reshape(5, 2, 4)
    assert (table[:, 0] < table[:, 1]).all()
    assert [depths[index] for index in table[:, 0].argmin(axis=0)] == [21, 25, 22, 23]


def test_a_relation_that_follows_theta_has_no_best_depth():
    flags = ["--set", "smhm_follows=true", "--set", "survey.min_members=2"]
    summary = summary_of("forecast", write("s.yaml", SURVEY), *flags)
    assert (np.diff([errors_of(entry) for entry in summary["forecasts"]], axis=0) < 0).all()


def test_flagged_designs_are_never_best():
    grid = "survey={z_range: [0.07, 0.13], mag_limit: 21, area: [0.3, 2000, 50000]}"
    summary = summary_of("forecast", write("s.yaml", SURVEY), "--set", grid)
    flags = [entry["flags"][:1] for entry in summary["forecasts"]]
    assert flags == [["too_few_halos"], [], ["exceeds_sky"]]
    assert set(summary["best"].values()) == {1}
    assert cli("forecast", "s.yaml", "--set", "survey.n_galaxies=50", "--no-plots").exit_code == 3


def test_a_fault_in_a_grid_names_its_key_and_line():
    write("s.yaml", SURVEY.replace("[2, 5]", "[2, 2.5]"))
    assert "line 7: survey.min_members: expected a whole number" in refusal("forecast", "s.yaml")
    write("b.yaml", "mass_function: {z: 0}\nbox: {box_size: 100}")
    assert "diverges at low mass; set `log_mmin`" in refusal("forecast", "b.yaml")
