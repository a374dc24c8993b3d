"""Stray rows, rounded masses, and settings that do not hold where they are used."""

import numpy as np
import pytest
from scipy import integrate

import mrpfit
from mrpfit.engine.cosmology.cone_variance import ConeShape, cone_density_rms
from reference import TRUTH, draw, errors, values, with_errors
from support import TRUE_PARAMETERS, cli, fit_arrays, summary_of

HALOS = draw(TRUTH, 8e6, 12.5, np.random.default_rng(1))


@pytest.mark.parametrize(
    ("strays", "flags"),
    [([16.6], ["--log-mmin", 12.5]), ([17, 18], ["--log-mmin", 12.5]), ([9.0], [])],
)
def test_a_stray_row_is_named_by_its_mass_and_line(strays, flags):
    np.savetxt("a.txt", 10 ** np.insert(HALOS, 41, strays))
    warnings = cli("fit", "a.txt", "--volume", 8e6, *flags, "--no-plots").stderr
    assert "a.txt, line 42" in warnings and f"stray mass of log M = {strays[0]:g}" in warnings


@pytest.mark.usefixtures("without_intervals")
def test_the_heaviest_halo_of_a_fair_sample_is_no_stray():
    for seed in range(40):
        masses = draw(TRUTH, 4e5, 13, np.random.default_rng(seed))
        summary = fit_arrays(masses, volume=4e5, log_mmin=13, model={"fixed": {"beta": 0.72}})
        assert not any("stray" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("drawn_from", "listed_from", "limit"),
    [(11.9, 0, 12), (11.9, 12, 12), (12, 0, 12), (11.9, 0, 12.05), (11.95, 0, None), (12, 0, None)],
)
@pytest.mark.parametrize("step", [0.1, 0.02])
def test_rounded_masses_are_fitted_as_bins(drawn_from, listed_from, limit, step):
    exact = draw(TRUTH, 6e7, drawn_from, np.random.default_rng(2))
    rounded = np.round(exact / step) * step
    summary = fit_arrays(rounded[rounded > listed_from - 1e-9], volume=6e7, log_mmin=limit)
    (entry,) = summary["catalogs"]
    wanted = fit_arrays(exact, volume=6e7, log_mmin=entry["log_mmin"])
    assert entry["mass_step"] == step and len(summary["warnings"]) == (limit is None)
    assert summary["n_halos"] == wanted["n_halos"]
    assert np.abs((values(summary) - values(wanted)) / errors(wanted)).max() < 0.3


def test_rounded_masses_with_their_own_errors():
    rng = np.random.default_rng(3)
    masses, sigmas = with_errors(
        lambda m, rng: rng.uniform(0.1, 0.2, len(m)), 6e7, 12.45, rng, depth=1
    )
    keys = {"columns": {"s": sigmas}, "mass_error": "s", "volume": 6e7}
    found = fit_arrays(masses.round(1), log_mmin=12.5, **keys)
    wanted = fit_arrays(masses, log_mmin=12.45, **keys)
    assert np.abs((values(found) - values(wanted)) / errors(wanted)).max() < 0.3
    assert not found["warnings"]


def test_a_fit_that_is_too_good_is_remarked_on():
    evenly = np.log10(mrpfit.MRP(*TRUTH).truncated(1e12).ppf((np.arange(7000) + 0.5) / 7000))
    assert "too good" in fit_arrays(evenly, volume=1e6, log_mmin=12)["warnings"][0]


def test_table_3_states_its_masses_and_warns_far_outside_them():
    valid = summary_of("params-from-cosmo", "--z", 8, "-o", "z8")["valid_log_mass"]
    assert valid == pytest.approx([2.8, 7.8], abs=0.1)
    box = ["--set", "box={box_size: 300, log_mmin: 12}"]
    for source in ("{z: 8}", "z8"):
        for command in (
            ["mock", "-o", "a.h5", "--seed", 1, *box],
            ["forecast", *box, "--no-plots"],
            ["smhm", "--set", "log_halo_masses=12", "--no-plots"],
        ):
            result = cli(*command, "--set", f"mass_function={source}")
            assert "log_mass_range" in result.stderr and "valid from log M = 2." in result.stdout
    today = summary_of("mock", "-o", "a.h5", "--seed", 1, *box, "--set", "mass_function={z: 0}")
    assert not today["warnings"]


def test_a_fit_to_theory_serves_a_mock_at_the_masses_that_it_covers():
    theory = ["--method", "theory", "--set", "theory={transfer: EH, log_mass_range: [9, 12]}"]
    assert summary_of("params-from-cosmo", *theory, "--z", 10, "-o", "z10")["rms"] < 0.005
    box = ["--set", "box={box_size: 50, log_mmin: 10}", "--seed", 1]
    assert not summary_of("mock", "-o", "a.h5", *box, "--set", "mass_function=z10")["warnings"]


def test_an_assumed_selection_is_marked_and_blamed():
    selection = {"type": "erf", "log_m50": 13, "width": 0.1}
    box = {
        "box_size": 500,
        "mass_error": 0.3,
        "selection": selection | {"acts_on": "observed_mass"},
    }
    mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": 1}, output="a.h5")
    assert "assumed" not in mrpfit.fit("a.h5").table
    result = mrpfit.fit({"catalogs": {"path": "a.h5", "selection": selection}})
    assert "true mass (assumed)" in result.table
    assert any(
        "poor fit" in warning and "`acts_on`" in warning for warning in result.summary["warnings"]
    )


K = np.geomspace(1e-5, 100, 4000)
POWER = 4e6 * K / (1 + (K / 0.02) ** 2) ** 1.4


@pytest.mark.parametrize("near", [0, 150])
def test_the_variance_of_a_whole_sky_is_that_of_a_shell(near):
    def ball(radius):
        return 3 * (np.sin(K * radius) - K * radius * np.cos(K * radius)) / K**3

    window = (ball(200) - ball(near)) / (200**3 - near**3)
    wanted = integrate.trapezoid(K**2 * POWER * window**2, K) / (2 * np.pi**2)
    assert cone_density_rms(ConeShape(near, 200, 1), K, POWER) == pytest.approx(
        wanted**0.5, rel=0.02
    )


@pytest.mark.parametrize("sky_fraction", [1e-4, 0.05, 0.7])
def test_the_variance_of_a_cone_is_the_mean_correlation_of_its_pairs(sky_fraction):
    rng = np.random.default_rng(1)
    size = (2, 400_000)
    length = 40
    radii = rng.uniform(100**3, 300**3, size) ** (1 / 3)
    cosines = rng.uniform(1 - 2 * sky_fraction, 1, size)
    turns = rng.uniform(0, 2 * np.pi, size)
    across = radii * np.sqrt(1 - cosines**2) * np.exp(1j * turns)
    squares = np.abs(np.diff(across, axis=0)) ** 2 + np.diff(radii * cosines, axis=0) ** 2
    power = (2 * np.pi * length**2) ** 1.5 * np.exp(-((K * length) ** 2) / 2) + 1e-30
    found = cone_density_rms(ConeShape(100, 300, sky_fraction), K, power)
    assert found**2 == pytest.approx(np.exp(-squares / (2 * length**2)).mean(), rel=0.05)


def test_theory_uses_a_surveys_shape_and_says_when_it_has_none():
    variance = {"sigma": "theory", "theory": {"transfer": "EH", "z": 0.1}}
    survey = {"z_range": [0.07, 0.13], "area": 20, "mag_limit": 22, "cosmic_variance": variance}
    assert not mrpfit.mock({"survey": survey, "seed": 1}, output="a.h5").summary["warnings"]
    found = fit_arrays(HALOS, volume=8e6, log_mmin=12.5, cosmic_variance=variance)
    assert "its shape is not known" in found["warnings"][0]
