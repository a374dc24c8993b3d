"""Narrow priors, priors on derived quantities and from earlier fits, and the evidence."""

import numpy as np
import pytest
from scipy import integrate

import mrpfit
from reference import TRUTH, draw, errors, values
from support import LARGE_BOX, TRUE_PARAMETERS, fit_arrays, refusal, summary_of

HALOS = draw(TRUTH, 8e6, 12.5, np.random.default_rng(1))


def fit(**model):
    return fit_arrays(HALOS, volume=8e6, log_mmin=12.5, model=model)


def evidence(summary):
    return summary["model_comparison"]["log_evidence"]


@pytest.mark.parametrize("ends", [(0.70, 0.74), (0.76, 0.9)])
def test_a_narrow_uniform_prior_sets_the_errors_and_the_evidence(ends):
    summary = fit(priors={"beta": {"uniform": ends}})
    betas = np.linspace(*ends, 21)
    slices = [fit(fixed={"beta": beta}) for beta in betas]
    logs = np.array([evidence(thin_slice) for thin_slice in slices]) - evidence(summary)
    assert integrate.simpson(np.exp(logs), x=betas) / np.ptp(ends) == pytest.approx(1, abs=0.08)
    means, spreads = (
        np.array([get(thin_slice) for thin_slice in slices]) for get in (values, errors)
    )
    weights = np.exp(logs) / integrate.simpson(np.exp(logs), x=betas)
    mean = integrate.simpson(means.T * weights, x=betas)
    variance = integrate.simpson(((means - mean) ** 2 + spreads**2).T * weights, x=betas)
    assert summary["status"] == "ok"
    np.testing.assert_allclose(errors(summary), variance**0.5, rtol=0.15)
    assert ends[0] <= min(summary["parameters"]["beta"]["interval_95"]) < ends[1]


def test_under_a_derived_prior_a_fixed_parameter_has_the_evidence_of_a_pinned_one():
    derived = {"log_phi_star": {"normal": [-5, 1]}}
    ln_a = TRUE_PARAMETERS["ln_a"]
    fixed = fit(fixed={"ln_a": ln_a}, priors=derived)
    pinned = fit(priors=derived | {"ln_a": {"uniform": [ln_a - 1e-3, ln_a + 1e-3]}})
    assert evidence(fixed) == pytest.approx(evidence(pinned), abs=0.05)


def test_a_forecast_takes_a_narrow_prior():
    def forecast(**model):
        config = {"mass_function": TRUE_PARAMETERS, "box": {"box_size": 200, "log_mmin": 12.5}}
        return mrpfit.forecast(config | {"model": model}).summary["forecasts"][0]["errors"]

    narrow = forecast(priors={"beta": {"uniform": [0.715, 0.725]}})
    assert narrow["beta"] == pytest.approx(0.01 / 12**0.5, rel=0.01)
    assert narrow["alpha"] == pytest.approx(forecast(fixed={"beta": 0.72})["alpha"], rel=0.01)


@pytest.mark.parametrize(
    "prior", [None, {"normal": [-4.3, 0.02]}, {"uniform": [-4.52, -4.5]}], ids=str
)
def test_a_schechter_fit_is_an_mrp_with_beta_1(prior):
    priors = {"log_phi_star": prior}
    ours = fit(fixed={"beta": 1}, priors=priors)
    theirs = fit(form="schechter", priors=priors)
    assert evidence(ours) == pytest.approx(evidence(theirs), abs=0.01)
    for key in ("value", "error"):
        wanted = theirs["parameters"]["log_phi_star"][key]
        assert ours["derived"]["log_phi_star"][key] == pytest.approx(wanted, rel=0.005)


def test_a_prior_on_log_ht_adds_its_precision():
    free = fit()["derived"]["log_ht"]
    found = fit(priors={"log_ht": {"normal": [free["value"], free["error"]]}})["derived"]["log_ht"]
    assert found["error"] == pytest.approx(free["error"] / 2**0.5, rel=1e-3)


def test_a_chain_keeps_within_a_range_on_a_derived_quantity():
    flags = ["--set", "model.priors.log_phi_star.uniform=[-4.2, -4.18]", "-o", "out"]
    found = summary_of("sample", LARGE_BOX, *flags)["derived"]["log_phi_star"]
    column = np.loadtxt("out/chain.txt")[:, -1]
    assert column.min() >= -4.2 and column.max() <= -4.18
    assert found["error"] == pytest.approx(0.02 / 12**0.5, rel=0.06)


def test_a_prior_from_an_earlier_fit_gives_the_joint_fit():
    boxes = [
        {"data": {"mass": 10 ** draw(TRUTH, 1e8, low, np.random.default_rng(low))}}
        | {"volume": 1e8, "log_mmin": low}
        for low in (12, 13)
    ]
    first = mrpfit.fit({"catalogs": boxes[0]}, output="first", plots=False).summary
    second = mrpfit.fit({"catalogs": boxes[1], "model": {"prior_from": "first"}}).summary
    joint = mrpfit.fit({"catalogs": boxes}).summary
    assert np.abs((values(second) - values(joint)) / errors(joint)).max() < 0.15
    # The earlier curvature is that of the earlier peak.
    np.testing.assert_allclose(errors(second), errors(joint), rtol=0.15)
    assert evidence(first) + evidence(second) == pytest.approx(evidence(joint), abs=0.2)
    assert not second["warnings"]
    again = mrpfit.fit({"catalogs": boxes[0], "model": {"prior_from": "first"}}).summary
    assert "counted twice" in again["warnings"][0]
    flags = ["fit", LARGE_BOX, "--set", "model.prior_from=first"]
    assert "form mrp" in refusal(*flags, "--form", "schechter")
    assert "an input" in refusal(*flags, "-o", "first")
