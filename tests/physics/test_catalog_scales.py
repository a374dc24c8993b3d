"""The scales of a catalogue: its volume without h, its share of all matter, and a mass offset."""

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import mrpfit
from reference import TRUTH, draw, log_phi

pytestmark = pytest.mark.usefixtures("without_intervals")
H = 0.7
VOLUME = 1e7
LOG_MASS = draw(TRUTH, VOLUME, 12.5, np.random.default_rng(1))
AMPLITUDE_ONLY = {"fixed": {"log_hs": 14.5, "alpha": -1.85, "beta": 0.72}}
OFFSET = 0.2


def test_a_files_volume_holds_h_cubed():
    with h5py.File("halos.h5", "w") as file:
        file.attrs.update(format="mrpfit-catalog", format_version=1, volume=VOLUME, h=H)
        file["mass"] = 10**LOG_MASS
        file["mass"].attrs["unit"] = "Msun/h"

    summary = mrpfit.fit({"catalogs": [{"path": "halos.h5"}], "units": "physical"}).summary

    assert summary["catalogs"][0]["volume"] == pytest.approx(VOLUME / H**3)


def test_the_mean_density_that_haloes_may_not_exceed_holds_h_squared():
    critical_density = FlatLambdaCDM(100 * H, 0.3).critical_density0.to_value(u.Msun / u.Mpc**3)
    masses = 10**LOG_MASS
    crowded_volume = masses.sum() / (1.6 * 0.3 * critical_density)
    catalog = {"data": {"mass": masses}, "volume": crowded_volume, "log_mmin": 12.5}
    config = {"catalogs": [catalog], "units": "physical", "h": H, "omega_m": 0.3}

    summary = mrpfit.fit(config | {"model": AMPLITUDE_ONLY}).summary

    assert any("hold 1.6 times the mean density" in warning for warning in summary["warnings"])


def fit_with_offset(**keys):
    """Fit nearly exact masses that lie OFFSET dex above the true ones, into the folder `fit`."""
    catalog = {
        "data": {"mass": 10 ** (LOG_MASS + OFFSET)},
        "volume": VOLUME,
        "log_mmin": 12.5 + OFFSET,
        "mass_offset": OFFSET,
        "mass_error": 0.01,
    }
    mrpfit.fit({"catalogs": [catalog], "model": AMPLITUDE_ONLY, **keys}, output="fit", plots=False)


def test_debiased_masses_have_the_offset_taken_off():
    fit_with_offset(debiased_masses=True)

    with h5py.File("fit/debiased_masses.h5") as file:
        assert file["log_mass"][:] == pytest.approx(LOG_MASS, abs=0.005)


def test_corrected_points_have_the_offset_taken_off_and_lie_on_the_true_function():
    fit_with_offset()

    best_measured = Table.read("fit/points.csv")[:4]
    true_density = np.exp(log_phi(TRUTH, best_measured["log_mass_corrected"].value))
    assert best_measured["corrected"].value == pytest.approx(true_density, rel=0.06)
