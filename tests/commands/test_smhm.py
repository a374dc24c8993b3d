import csv
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrpfit
from mrpfit.engine.abundance_matching.abundance import MrpSum, abundance_of
from mrpfit.engine.abundance_matching.equal_abundance import match
from mrpfit.engine.models.schechter import DOUBLE_SCHECHTER
from reference import table3
from support import LARGE_BOX, cli, refusal, summary_of, write

BALDRY = abundance_of(DOUBLE_SCHECHTER, np.array([10.5, -0.35, -1.94, -1.47, -2.64]))


@pytest.fixture(scope="module")
def default():
    return mrpfit.smhm().summary


def stellar_at(summary, halo_masses):
    relation = summary["relation"]
    return np.interp(halo_masses, relation["log_halo_mass"], relation["log_stellar_mass"])


def test_the_default_relation(default):
    wanted = [6.8635, 8.8812, 10.4465, 10.9362, 11.2201, 11.4914]
    np.testing.assert_allclose(stellar_at(default, range(10, 16)), wanted, atol=1e-4)
    assert default["peak"]["ratio"] == pytest.approx(0.0296, abs=5e-5)
    assert default["peak"]["log_halo_mass"] == pytest.approx(11.8, abs=0.02)
    assert default["low_mass_limit"]["p"] == pytest.approx(0.837, abs=5e-4)
    rms = {name: fit["rms"] for name, fit in default["fits"].items()}
    assert rms["TPL"] <= rms["TPL_tied"] < 0.02 and rms["M10"] == pytest.approx(0.037, abs=1e-3)


@given(z=st.floats(0, 8), log_mass=st.floats(8, 16))
def test_matched_masses_are_equally_abundant_in_both_directions(z, log_mass):
    log_hs, alpha, beta, ln_a = table3(z)
    halos = MrpSum((mrpfit.MRP(log_hs, alpha, beta, ln_a),))
    (stellar,) = match(halos, BALDRY, np.array([log_mass]))
    above = mpmath.gammainc((alpha + 1) / beta, 10 ** (beta * (log_mass - log_hs)))
    x = 10 ** (stellar - 10.5)
    galaxies = 10**-1.94 * mpmath.gammainc(0.65, x) + 10**-2.64 * mpmath.gammainc(-0.47, x)
    assert float(galaxies / (above * 10**log_hs * np.exp(ln_a))) == pytest.approx(1, abs=1e-9)
    assert match(BALDRY, halos, np.array([stellar]))[0] == pytest.approx(log_mass, abs=1e-9)


def test_the_limit_is_that_of_the_relation_and_of_the_tied_fits(default):
    limit = default["low_mass_limit"]
    far = mrpfit.smhm({"log_halo_masses": 1}).summary["relation"]["log_stellar_mass"][0]
    assert far - 1 == pytest.approx(limit["log_k"] + limit["p"], abs=1e-5)
    for name in ("M10_tied", "TPL_tied"):
        fit = default["fits"][name]["parameters"]
        assert np.log10(2) + fit["log_f0"] - fit["beta"] * fit["log_m1"] == pytest.approx(
            limit["log_k"]
        )
    b10 = default["fits"]["B10_tied"]["parameters"]
    y = -30
    halo = b10["log_m0"] + b10["beta"] * y - 0.5
    assert b10["log_m1"] + y - halo == pytest.approx(limit["log_k"] + limit["p"] * halo)


def test_the_fits_converge_at_another_redshift():
    fits = mrpfit.smhm({"mass_function": {"z": 2}}).summary["fits"]
    assert fits["TPL"]["rms"] < 0.025 and fits["B10"]["rms"] < fits["M10"]["rms"] < 0.07


def test_h_is_handled(default):
    halos = np.array([11.0, 14.0])
    other = mrpfit.smhm({"h": 0.6}).summary
    np.testing.assert_allclose(
        stellar_at(other, halos) - stellar_at(default, halos), np.log10(7 / 6)
    )
    shifted = halos - np.log10(0.7)
    physical = mrpfit.smhm({"units": "physical", "h": 0.7, "log_halo_masses": shifted}).summary
    np.testing.assert_allclose(
        stellar_at(physical, shifted), stellar_at(default, halos) - np.log10(0.7)
    )


def test_where_the_galaxies_run_out_rows_are_empty():
    function = "{log_mstar: 10.5, alpha_1: -0.5, log_phi_1: -2}"
    result = cli("smhm", "--set", f"stellar_mass_function={function}", "-o", "out")
    summary = summary_of("smhm", "out/config.yaml")
    lightest = summary["lightest_matched_halo"]
    total = mrpfit.MRP(*table3(0)).number_density(10**lightest)
    assert total == pytest.approx(0.01 * np.sqrt(np.pi))
    assert f"too few galaxies to match below log halo mass {lightest:.3f}" in result.stderr
    for row in csv.DictReader(Path("out/smhm.csv").read_text().splitlines()):
        assert (row["log_stellar_mass"] == "") == (float(row["log_halo_mass"]) < lightest)
    assert summary["low_mass_limit"] is None and "TPL_tied" not in summary["fits"]


def test_a_fit_and_a_chain_give_the_same_band():
    widths = []
    for job in (mrpfit.fit, mrpfit.sample):
        job(LARGE_BOX, output="out", plots=False, overrides={"model.fixed.beta": 0.72})
        relation = mrpfit.smhm({"mass_function": "out", "log_halo_masses": [12, 14]}).summary[
            "relation"
        ]
        widths.append(
            np.subtract(relation["log_stellar_mass_upper"], relation["log_stellar_mass_lower"])
        )
    assert (widths[0] > 1e-3).all()
    np.testing.assert_allclose(*widths, rtol=0.1)


def test_a_file_that_is_no_summary_is_refused():
    write("a.json", '{"format_version": 1}')
    assert "a.json is not a summary.json" in refusal("smhm", "--set", "mass_function=a.json")
    write("a.json", '{"format_version": 99}')
    assert "upgrade mrpfit" in refusal("smhm", "--set", "mass_function=a.json")


@pytest.mark.parametrize(("alpha", "beta"), [(9.9, 0.72), (-1.85, 9.9)])
def test_extreme_shapes_are_matched(alpha, beta):
    halos = {"log_hs": 14.5, "alpha": alpha, "beta": beta, "ln_a": -43}
    config = {"mass_function": halos, "log_halo_masses": [14], "fit_range": [10, 14.6]}
    (stellar,) = mrpfit.smhm(config).summary["relation"]["log_stellar_mass"]
    assert -40 < stellar < 13
