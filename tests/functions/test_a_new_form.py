"""A form that gives only its parameters and its formula works in every command."""

import numpy as np
import pytest
from scipy import integrate, optimize

import mrpfit
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.formula import smooth_form
from mrpfit.engine.models.parameters import (
    log_density_parameter,
    log_mass_parameter,
    slope_parameter,
)
from reference import errors, values

LN10 = np.log(10)
TRUTH = {"log_mb": 13.0, "faint": -1.7, "bright": -3.6, "log_phi_b": -3.0}
GIVEN = {"form": "broken_power_law", **TRUTH}
MODEL = {"form": "broken_power_law"}
BOX = {"box_size": 150, "log_mmin": 11.8}


def broken_power_law(log_mass, log_mb, faint, bright, log_phi_b):
    ln_y = LN10 * (log_mass - log_mb)
    return LN10 * log_phi_b + (faint + 1) * ln_y + (bright - faint) * np.logaddexp(0, 2 * ln_y) / 2


BROKEN_POWER_LAW = smooth_form(
    "broken_power_law",
    "broken power law",
    [
        log_mass_parameter("log_mb", r"\log_{10}M_b"),
        slope_parameter("faint", r"\alpha"),
        slope_parameter("bright", r"\gamma"),
        log_density_parameter("log_phi_b", r"\log_{10}\phi_b"),
    ],
    broken_power_law,
)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(MODELS, BROKEN_POWER_LAW.name, BROKEN_POWER_LAW)


def count_above(log_mass, parameters=TRUTH):
    return integrate.quad(
        lambda m: np.exp(broken_power_law(m, **parameters)), log_mass, 30, epsabs=0
    )[0]


def test_it_is_drawn_fitted_sampled_forecast_and_evaluated():
    drawn = mrpfit.mock({"mass_function": GIVEN, "box": BOX, "seed": 1}, output="mock.h5").summary
    assert drawn["n_expected"] == pytest.approx(150**3 * count_above(11.8), rel=1e-7)

    config = {"catalogs": {"path": "mock.h5"}, "model": MODEL}
    fit = mrpfit.fit(config, output="fit")
    found = values(fit.summary)
    sigmas = errors(fit.summary)
    assert (fit.status, fit.summary["warnings"]) == ("ok", [])
    assert np.abs((found - list(TRUTH.values())) / sigmas).max() < 3

    chain = mrpfit.sample(config, output="chain", plots=False)
    # The second run must know the files of the first for its own.
    assert mrpfit.sample("chain/config.yaml", plots=False).summary == chain.summary
    assert chain.status == "ok"
    np.testing.assert_allclose(errors(chain.summary), sigmas, rtol=0.1)

    forecast = mrpfit.forecast({"mass_function": "fit", "box": BOX}, output="forecast").summary
    # The curvature of one mock scatters about that of the expected data.
    expected = list(forecast["forecasts"][0]["errors"].values())
    np.testing.assert_allclose(expected, errors(fit.summary), rtol=0.15)

    (table,) = mrpfit.evaluate("fit", log_mass=[12, 14]).summary["tables"]
    direct = [np.log10(count_above(mass, fit.function.parameters)) for mass in (12, 14)]
    np.testing.assert_allclose(table["log_n_above"], direct, atol=1e-7)


def test_it_is_matched_to_galaxies():
    galaxies = {"log_mstar": 10.6, "alpha_1": -1.3, "log_phi_1": -2.5}
    config = {
        "mass_function": GIVEN,
        "stellar_mass_function": galaxies,
        "log_halo_masses": [11, 14],
    }
    summary = mrpfit.smhm(config).summary

    def galaxies_above(log_mass):
        return (
            10**-2.5
            * integrate.quad(lambda y: y**-1.3 * np.exp(-y), 10 ** (log_mass - 10.6), 200)[0]
        )

    for halo, stellar in zip(*summary["relation"].values(), strict=True):
        wanted = count_above(halo)
        direct = optimize.brentq(lambda m, wanted=wanted: galaxies_above(m) - wanted, 5, 12.5)
        assert stellar == pytest.approx(direct, abs=1e-5)
    assert summary["low_mass_limit"]["p"] == pytest.approx(0.7 / 0.3 - 1)


@pytest.mark.usefixtures("without_intervals")
def test_it_evolves_and_takes_an_offset_and_other_units():
    given = GIVEN | {"log_mb_z1": -0.8}
    catalogs = []
    for z in (0, 1):
        box = BOX | {"z": z, "mass_offset": 0.1 if z else None}
        mrpfit.mock({"mass_function": given, "box": box, "seed": z, "h": 0.7}, output=f"{z}.h5")
        catalogs.append({"path": f"{z}.h5", "mass_offset": box["mass_offset"]})
    model = MODEL | {"evolution": {"log_mb": 1}}
    fit = mrpfit.fit({"catalogs": catalogs, "model": model, "h": 0.7})
    slope = fit.summary["parameters"]["log_mb_z1"]
    assert abs(slope["value"] + 0.8) < 3 * slope["error"] < 0.05

    physical = {"mass_function": {"path": fit, "z": 1}, "units": "physical"}
    box = {"box_size": 150 / 0.7, "log_mmin": 12 - np.log10(0.7)}
    (forecast,) = mrpfit.forecast(physical | {"box": box}).summary["forecasts"]
    assert forecast["n_halos"] == pytest.approx(150**3 * fit.function.number_density(12, z=1))
