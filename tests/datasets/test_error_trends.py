"""Errors that depend on mass, from mocks that share no code with the package."""

import h5py
import numpy as np
import pytest

import mrpfit
from reference import TRENDS, TRUTH, errors, values, with_errors
from support import TRUE_PARAMETERS, fit_arrays, refusal, summary_of

pytestmark = pytest.mark.usefixtures("without_intervals")
VOLUME = 2.7e7
FORMULA = np.poly1d([-0.06, 0.25 + 0.06 * 13])


def fit(masses, sigmas, **keys):
    return fit_arrays(
        masses, columns={"s": sigmas}, mass_error="s", volume=VOLUME, log_mmin=12.5, **keys
    )


def worst_pull(summary):
    return np.abs((values(summary) - TRUTH) / errors(summary)).max()


@pytest.mark.parametrize("kind", TRENDS)
def test_a_trend_of_any_shape_is_fitted_without_bias(kind):
    masses, sigmas = with_errors(TRENDS[kind], VOLUME, 12.5, np.random.default_rng(1))
    summary = fit(masses, sigmas)
    trend = summary["catalogs"][0]["mass_error_trend"]
    assert worst_pull(summary) < 3 and trend["kind"] == "fitted" and not summary["warnings"]
    if "shifting" not in kind:
        assert trend["slope"] == pytest.approx(-0.15, abs=0.025)
    assert worst_pull(fit(masses, sigmas, mass_error_trend=False)) > 5


@pytest.mark.parametrize("digits", [2, 9])
def test_a_formula_of_the_catalogues_mass_is_taken_at_the_true_mass(digits):
    masses, _ = with_errors(lambda m, _: FORMULA(m), VOLUME, 12.5, np.random.default_rng(2))
    summary = fit(masses, FORMULA(masses).round(digits))
    assert summary["catalogs"][0]["mass_error_trend"]["kind"] == "formula"
    assert worst_pull(summary) < 3 and not summary["warnings"]


@pytest.mark.parametrize("width", [0.1, 0.2])
def test_errors_are_fitted_as_listed_in_a_range_too_narrow_to_show_a_trend(width):
    rng = np.random.default_rng(4)
    masses, sigmas = with_errors(lambda m, rng: rng.uniform(0.1, 0.3, len(m)), VOLUME, 12.5, rng)
    fixed = {name: TRUE_PARAMETERS[name] for name in ("log_hs", "alpha", "beta")}
    summary = fit(masses, sigmas, log_mmax=12.5 + width, model={"fixed": fixed})
    amplitude = summary["parameters"]["ln_a"]
    assert summary["catalogs"][0]["mass_error_trend"] is None
    assert abs(amplitude["value"] - TRUE_PARAMETERS["ln_a"]) < 3 * amplitude["error"]


def test_with_no_trend_nothing_changes():
    rng = np.random.default_rng(3)
    masses, sigmas = with_errors(lambda m, rng: rng.uniform(0.1, 0.3, len(m)), VOLUME, 12.5, rng)
    auto, off, on = (fit(masses, sigmas, mass_error_trend=trend) for trend in ("auto", False, True))
    assert auto == off and auto["catalogs"][0]["mass_error_trend"] is None
    trend = on["catalogs"][0]["mass_error_trend"]
    assert abs(trend["slope"]) < 3 * trend["slope_error"]
    assert np.abs((values(on) - values(off)) / errors(off)).max() < 0.6


@pytest.mark.parametrize(
    "error",
    [{"uniform": [0.1, 0.3], "trend": -0.15}, {"sigma": 0.25, "slope": -0.06}],
    ids=["true", "formula"],
)
def test_mocks_forecasts_digests_and_debiased_masses_agree(error):
    box = {"volume": VOLUME, "log_mmin": 12.5, "mass_error": error | {"log_pivot": 13}}
    config = {"mass_function": TRUE_PARAMETERS, "box": box, "seed": 1}
    mrpfit.mock(config, output="a.h5")
    mrpfit.digest("a.h5", output="d.h5")
    summary = summary_of("fit", "a.h5", "--debiased-masses", "--bootstrap", 10, "-o", "out")
    assert worst_pull(summary) < 3 and summary["catalogs"][0]["mass_error_trend"]
    assert values(summary_of("fit", "d.h5")) == pytest.approx(values(summary))
    forecast = mrpfit.forecast(config).summary["forecasts"][0]
    assert forecast["n_halos"] == pytest.approx(summary["n_halos"], rel=0.012)
    np.testing.assert_allclose([*forecast["errors"].values()], errors(summary), rtol=0.25)
    with h5py.File("a.h5") as mock, h5py.File("out/debiased_masses.h5") as found:
        pulls = (found["log_mass"][:] - np.log10(mock["true_mass"][:])) / found["log_mass_error"][:]
    assert abs(pulls.mean()) < 0.02 and pulls.std() == pytest.approx(1, abs=0.03)


def test_a_chain_that_ignored_the_trend_goes_on_and_a_new_one_fits_it():
    error = {"uniform": [0.1, 0.3], "trend": -0.15, "log_pivot": 13}
    box = {"volume": 8e6, "log_mmin": 12.5, "mass_error": error}
    mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": 1}, output="a.h5")
    flags = ["sample", "a.h5", "--set", "model.fixed.beta=0.72", "--set"]
    summary_of(*flags, "sampler.steps=5", "--mass-error-trend", "false", exit_code=3)
    resumed = summary_of(*flags, "sampler.steps=9", exit_code=3)
    assert resumed["diagnostics"]["steps"] == 9 and "goes on as it was" in resumed["warnings"][-1]
    fresh = summary_of(*flags, "sampler.steps=600", "-o", "new")
    np.testing.assert_allclose(errors(fresh), errors(summary_of("fit", *flags[1:-1])), rtol=0.15)
    assert "a column of errors" in refusal(
        "fit", "a.h5", "--mass-error", 0.2, "--mass-error-trend", "true"
    )
