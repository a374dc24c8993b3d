"""Tables of dn/dM, n(>M) and logarithms, against direct integrals of the mass function."""

import numpy as np
import pytest

import mrpfit
from reference import LN10, TRUTH, log_phi, number_density, values

pytestmark = pytest.mark.usefixtures("without_intervals")
H = 0.7
# In Msun/h, and h³ Mpc⁻³.
LOG_MASS = np.linspace(11, 15, 9)
N_ABOVE = np.array([number_density(TRUTH, log_mass) for log_mass in LOG_MASS])
N_ABOVE_WITHOUT_H = {
    "data": {"mass": 10**LOG_MASS / H, "n": N_ABOVE * H**3},
    "mass_unit": "Msun",
    "density": "n",
    "density_kind": "n(>M)",
}
ONE_PERCENT = {"error": 0.01, "error_kind": "fractional"}


@pytest.mark.parametrize(
    "bins",
    [{"mass": {"lower": "lower", "upper": "upper"}}, {"mass": "centre", "bin_width": 0.5}],
    ids=["edges", "centres"],
)
def test_a_bins_dn_dm_is_its_number_density_over_its_width_in_mass(bins):
    lower = 10 ** LOG_MASS[:-1]
    upper = 10 ** LOG_MASS[1:]
    dn_dm = -np.diff(N_ABOVE) / (upper - lower)
    data = {"lower": lower, "upper": upper, "centre": np.sqrt(lower * upper), "dn_dm": dn_dm}
    curve = {"data": data, "density": "dn_dm", "density_kind": "dn/dM", **bins, **ONE_PERCENT}

    summary = mrpfit.fit({"curves": [curve]}).summary

    assert values(summary) == pytest.approx(TRUTH, abs=1e-4)


def test_n_above_holds_h_cubed_when_it_is_fitted_as_densities():
    curve = N_ABOVE_WITHOUT_H | ONE_PERCENT

    summary = mrpfit.fit({"curves": [curve], "units": "h", "h": H}).summary

    assert values(summary) == pytest.approx(TRUTH, abs=1e-4)


def test_n_above_holds_h_cubed_when_it_is_fitted_as_counts():
    curve = N_ABOVE_WITHOUT_H | {"box_size": 1000}

    summary = mrpfit.fit({"curves": [curve], "units": "h", "h": H}).summary

    assert summary["curves"][0]["n_halos"] == pytest.approx(1000**3 * N_ABOVE[0], abs=1)
    assert values(summary) == pytest.approx(TRUTH, abs=1e-4)


def test_n_above_holds_h_cubed_when_it_is_evaluated():
    planck = mrpfit.params_from_cosmo({"z": 0}, output="planck").summary
    n_above = number_density(values(planck), 14)
    physical = {"units": "physical", "h": H}

    result = mrpfit.evaluate("planck", log_mass=np.log10(1e14 / H), volume=1e6, overrides=physical)

    (table,) = result.summary["tables"]
    assert 10 ** table["log_n_above"][0] == pytest.approx(n_above * H**3, rel=1e-5)
    assert table["expected_above"][0] == pytest.approx(1e6 * n_above * H**3, rel=1e-5)


def test_the_covariance_of_log10_densities_is_in_dex_squared():
    # Each of the nine points has its own error of 0.06 dex, and all share one of 0.03 dex.
    np.save("covariance.npy", 0.06**2 * np.eye(9) + 0.03**2)
    error_of_mean_in_dex = np.hypot(0.06 / np.sqrt(9), 0.03)
    curve = {
        "data": {"mass": 10**LOG_MASS, "log_phi": log_phi(TRUTH, LOG_MASS) / LN10},
        "density": "log_phi",
        "density_kind": "log10 dn/dlog10M",
        "covariance": "covariance.npy",
    }
    shape = {"log_hs": 14.5, "alpha": -1.85, "beta": 0.72}

    summary = mrpfit.fit({"curves": [curve], "model": {"fixed": shape}}).summary

    ln_a = summary["parameters"]["ln_a"]
    assert ln_a["error"] == pytest.approx(LN10 * error_of_mean_in_dex, rel=1e-5)
