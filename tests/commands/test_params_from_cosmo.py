import sys

import numpy as np
import pytest
from scipy import integrate

import mrpfit
from mrpfit.engine.cosmology.hmf_interface import Cosmology
from mrpfit.engine.cosmology.theory import theory_curve
from reference import LN10, log_phi, table3, values
from support import cli, refusal, summary_of

COMMAND = "params-from-cosmo"
FAST = Cosmology(0.315, 0.829, 0.673, 0.0487, 0.9603, "EH")


def theory(**keys):
    config = {"method": "theory", "z": keys.pop("z", 0), "theory": {"transfer": "EH"} | keys}
    return mrpfit.params_from_cosmo(config).summary


def test_table_3():
    first, second = summary_of(COMMAND, "--z", "0,1")["results"]
    np.testing.assert_allclose(
        values(first), [14.466977, -1.863355, 0.719622, -43.353739], atol=1e-6
    )
    np.testing.assert_allclose(
        values(second), [13.406413, -1.892474, 0.581646, -38.625632], atol=1e-6
    )
    driver = values(summary_of(COMMAND, "--omega-m", 0.308, "--sigma-8", 0.815))
    np.testing.assert_allclose(
        driver, [14.42947, -1.86491, 0.70980, np.log(1.727006e-19)], atol=1e-5
    )
    np.testing.assert_allclose(values(summary_of(COMMAND, "--z", 6.5)), table3(6.5))


def test_physical_units_describe_the_same_haloes():
    physical = values(summary_of(COMMAND, "--units", "physical", "--h", 0.7))
    assert log_phi(physical, 14 - np.log10(0.7)) == pytest.approx(
        log_phi(table3(0), 14) + 3 * np.log(0.7)
    )
    assert "set `h`" in refusal(COMMAND, "--units", "physical")


def test_values_outside_the_table_are_warned_of_or_refused():
    assert "omega_m = 0.2 is outside" in summary_of(COMMAND, "--omega-m", 0.2)["warnings"][0]
    assert "z: must be greater" in refusal(COMMAND, "--z", -1)
    assert "omega_m: must be less" in refusal(COMMAND, "--omega-m", 31.5)
    assert "no valid MRP" in refusal(COMMAND, "--z", 30)
    assert "--method theory" in refusal(COMMAND, "--overdensity", "500c")


def test_tinker08():
    summary = summary_of(COMMAND, "--method", "theory")
    assert (
        np.abs(values(summary) - [14.43, -1.863, 0.725, -43.19]) < [0.01, 1e-3, 1e-3, 0.02]
    ).all()
    assert summary["rms"] == pytest.approx(0.005, abs=5e-4)
    assert summary["mass_definition"] == "200m" and 0.03 < summary["table3"]["rms"] < 0.06


def test_the_curve_is_hmfs_own():
    from astropy.cosmology import FlatLambdaCDM
    from hmf import MassFunction

    theirs = MassFunction(
        z=1,
        sigma_8=0.829,
        n=0.9603,
        dlnk=0.01,
        transfer_model="EH",
        cosmo_model=FlatLambdaCDM(67.3, 0.315, Tcmb0=2.7255, Neff=3.046, Ob0=0.0487),
        mdef_model="SOCritical",
        mdef_params={"overdensity": 500},
    )
    ours = theory_curve(FAST, 1, "Tinker08", "500c")
    np.testing.assert_allclose(np.exp(ours.at(np.log10(theirs.m))), theirs.dndlog10m, rtol=2e-3)


def test_behroozi_raises_the_cumulative_function_as_published():
    masses = np.linspace(10, 13.5, 2001)
    a = 1 / 7
    corrected, plain = (
        integrate.simpson(np.exp(theory_curve(FAST, 6, model, None).at(masses)), x=masses)
        for model in ("Behroozi13", "Tinker08")
    )
    theta = (
        0.144
        / (1 + np.exp(14.79 * (a - 0.213)))
        * (1e10 / 0.673 / 10**11.5) ** (0.5 / (1 + np.exp(6.5 * a)))
    )
    assert np.log(corrected / plain) == pytest.approx(LN10 * theta, rel=1e-3)


def test_ranges_and_definitions():
    around = theory(model="behroozi13", around_ht=[-3, 2], z=1)
    assert around["log_mmax"] - 2 == pytest.approx(around["derived"]["log_ht"]["value"], abs=0.03)
    assert around["table3"]["rms"] < 0.05
    fof = theory(model="Ishiyama15", log_mass_range=[11, 15])
    assert (fof["log_mmin"], fof["log_mmax"], fof["mass_definition"]) == (11, 15, "fof")
    assert "calibrated for 200 to 3200" in theory(overdensity="vir", z=2)["warnings"][0]
    with pytest.raises(mrpfit.InputError, match="2500c at z = 0 is 7937 times"):
        theory(overdensity="2500c")
    with pytest.raises(mrpfit.InputError, match="Warren06 is for fof masses"):
        theory(model="Warren06", overdensity=200)
    with pytest.raises(mrpfit.InputError, match="did you mean Tinker08"):
        theory(model="Tinkr08")


def test_without_hmf_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "hmf", None)
    assert "mrpfit[theory]" in refusal(COMMAND, "--method", "theory")


def test_its_summary_feeds_mock_and_smhm():
    assert cli(COMMAND, "--z", 1, "-o", "cosmo").exit_code == 0
    source = ["--set", "mass_function=cosmo/summary.json"]
    box = ["--set", "box={box_size: 50, log_mmin: 12}"]
    drawn = summary_of("mock", *source, *box, "--seed", 1, "-o", "m.h5")
    for parameters in (drawn["true_parameters"], summary_of("smhm", *source)["mass_function"]):
        np.testing.assert_allclose(list(parameters.values()), table3(1))
    cli(COMMAND, "--z", "0,1", "-o", "cosmo")
    assert "holds 2 mass functions" in refusal("smhm", *source)
