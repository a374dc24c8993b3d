"""A mass function that is not quite an MRP."""

from itertools import combinations

import numpy as np
import pytest

import mrpfit
from real_data import band_holds
from reference import TRUTH, binned_draw, errors, log_phi, values, wavy
from support import N2GC, TRUE_PARAMETERS, needs_data, summary_of


def truth(m):
    return log_phi(TRUTH, m) + wavy(m)


def box(seed, ln_density=truth, low=10, step=0.002):
    masses, counts = binned_draw(ln_density, 1e9, low, np.random.default_rng(seed), step)
    return {
        "data": {"mass": 10**masses, "n": counts},
        "counts": "n",
        "volume": 1e9,
        "log_mmin": low,
    }


def fit(*boxes, **model):
    return mrpfit.fit({"catalogs": list(boxes), "model": model})


def poor(summary):
    return any("poor fit" in warning for warning in summary["warnings"])


def test_a_poor_exact_fit_has_the_tolerant_one_beside_it():
    exact = fit(box(1, step=0.02))
    tolerant = fit(box(1, step=0.02), tolerance="auto").summary
    beside = exact.summary["tolerant_fit"]
    quality = exact.summary["goodness_of_fit"]
    assert poor(exact.summary) and "quote it" in exact.table and not tolerant["warnings"]
    assert 0.005 < beside["tolerance"] == tolerant["model"]["tolerance"] < 0.04
    np.testing.assert_allclose(values(beside), values(tolerant))
    assert np.abs((values(exact.summary) - TRUTH) / errors(exact.summary)).max() > 30
    assert np.abs((values(tolerant) - TRUTH) / errors(tolerant)).max() < 2.5
    assert band_holds(tolerant, truth, np.linspace(10, 15.5, 100)).mean() > 0.9

    bins = exact.summary["catalogs"][0]["bins"]
    counts = np.array(bins["counts"])
    residuals = (counts / bins["expected"] - 1)[counts >= 100]
    assert quality["rms_residual"] == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert quality["max_residual"] == pytest.approx(np.abs(residuals).max())
    assert f"at log M = {quality['max_residual_log_mass']:.2f}" in exact.table


def test_the_warning_needs_residuals_beyond_the_tolerance():
    assert not poor(fit(box(1), tolerance=0.02).summary)
    assert poor(fit(box(1), tolerance=0.001).summary)


def test_an_exact_mrp_needs_no_tolerance():
    summary = fit(box(2, lambda m: log_phi(TRUTH, m)), tolerance="auto").summary
    assert summary["model"]["tolerance"] < 5e-4 and summary["tolerant_fit"] is None


def test_data_sets_share_the_deviation_and_not_their_cosmic_variance():
    one, two = (
        errors(fit(*boxes, tolerance=0.01).summary) for boxes in ([box(1)], [box(1), box(2)])
    )
    own = errors(fit(*(box(seed) | {"cosmic_variance": 0.01} for seed in (1, 2))).summary)
    assert two[1] > 0.9 * one[1] and own[1] < 0.8 * one[1]


def test_a_chain_and_a_forecast_take_the_tolerance():
    config = {"catalogs": [box(1, low=12), box(2, low=13)], "model": {"tolerance": 0.01}}
    fitted = mrpfit.fit(config).summary
    sampled = mrpfit.sample(config).summary
    np.testing.assert_allclose(errors(sampled), errors(fitted), rtol=0.06)
    boxes = [{"volume": 1e9, "log_mmin": low} for low in (12, 13)]
    forecast = mrpfit.forecast(
        {"mass_function": TRUE_PARAMETERS, "box": boxes, "model": config["model"]}
    )
    np.testing.assert_allclose(
        [*forecast.summary["forecasts"][0]["errors"].values()], errors(fitted), rtol=0.15
    )


@needs_data
@pytest.mark.parametrize("tolerance", [0.01, "auto"])
def test_the_papers_haloes_agree_over_three_ranges(tolerance):
    fits = [
        summary_of(
            "fit", *N2GC, "--log-mmin", low, "--particle-mass", 2.75e7, "--tolerance", tolerance
        )
        for low in (9.5, 10, 10.5)
    ]
    for one, other in combinations(fits, 2):
        assert (
            np.abs(values(one) - values(other)) < 2 * np.hypot(errors(one), errors(other))
        ).all()
