"""Every mass function that we offer, against a source that is independent of hmf."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from mrpfit.engine.cosmology.hmf_interface import Cosmology, import_hmf
from mrpfit.engine.cosmology.theory import model_name, theory_curve
from mrpfit.engine.numerics.failures import EngineError
from mrpfit.notices import Code
from reference import LN10
from support import N2GC, needs_data

PLANCK = Cosmology(0.315, 0.829, 0.673, 0.0487, 0.9603, "EH")
MEAN_DENSITY = 0.315 * 2.77536627e11

# log10 dn/dlog10 M from colossus 1.4.0, with the cosmology above and a constant δ_c, at these
# redshifts and log masses.
PLACES = {0: (12, 15), 0.5: (12, 14.5), 2: (11, 13)}
COLOSSUS = {
    ("PS", None): (-1.8691, -5.9355, -1.8469, -5.3779, -0.9749, -3.7147),
    ("SMT", None): (-2.0383, -5.7046, -2.0264, -5.1794, -1.1390, -3.6068),
    ("ST", None): (-2.0383, -5.7046, -2.0264, -5.1794, -1.1390, -3.6068),
    ("Jenkins", None): (-2.0336, -5.6703, -2.0333, -5.1378, -1.1200, -3.5464),
    ("Reed03", None): (-2.0383, -5.7484, -2.0264, -5.2166, -1.1391, -3.6277),
    ("Warren06", None): (-2.0510, -5.6777, -2.0204, -5.1453, -1.1034, -3.5554),
    ("Reed07", None): (-2.0436, -5.6395, -2.0181, -5.1154, -1.1159, -3.5528),
    ("Crocce", None): (-2.0526, -5.5913, -2.0440, -5.0978, -1.1679, -3.5810),
    ("Courtin", None): (-2.0476, -5.5631, -2.0081, -5.0423, -1.0902, -3.4830),
    ("Bhattacharya", None): (-2.0487, -5.6027, -2.0449, -5.0919, -1.1628, -3.5497),
    ("Angulo", None): (-2.0498, -5.6324, -2.0207, -5.1030, -1.1010, -3.5216),
    ("Watson_FoF", None): (-2.0492, -5.6296, -2.0420, -5.1018, -1.1334, -3.5261),
    ("Tinker08", "200m"): (-2.0124, -5.6906, -2.0177, -5.2050, -1.1743, -3.6867),
    ("Tinker08", "200c"): (-2.0758, -6.1309, -2.0603, -5.3716, -1.1823, -3.7054),
    ("Tinker08", "500c"): (-2.1512, -6.6751, -2.1606, -5.7899, -1.3386, -4.0537),
    ("Watson", "200m"): (-2.0566, -5.7236, -2.0369, -4.9869, -1.3172, -3.6512),
    ("Watson", "200c"): (-2.1889, -6.1165, -2.1273, -5.1463, -1.3372, -3.6772),
    ("Watson", "500c"): (-2.2805, -6.7790, -2.2948, -5.5774, -1.5791, -4.0390),
    ("Watson", "vir"): (-2.1143, -5.8578, -2.0618, -5.0276, -1.2976, -3.6261),
    ("Bocquet200mDMOnly", "200m"): (-2.0393, -5.6851, -2.0459, -5.2017, -1.2062, -3.6900),
    ("Bocquet200mHydro", "200m"): (-2.0930, -5.7020, -2.0790, -5.2280, -1.2010, -3.7108),
    ("Bocquet200cDMOnly", "200c"): (-2.1378, -6.1246, -2.1068, -5.3923, -1.2453, -3.6622),
    ("Bocquet200cHydro", "200c"): (-2.2380, -6.1410, -2.1436, -5.4082, -1.0966, -3.7515),
    ("Bocquet500cDMOnly", "500c"): (-2.2619, -6.7787, -2.2424, -5.8564, -1.3895, -3.9391),
    ("Bocquet500cHydro", "500c"): (-2.3608, -6.7299, -2.2819, -5.8628, -1.2715, -3.9639),
}
# Tinker10 in CCL with `norm_all_z`: α, β, γ, φ, η, and then p and q of α(z) = α exp(pz + qz²).
CCL_TINKER10 = {
    "200m": (0.368, 0.589, 0.864, -0.729, -0.243, -0.158, 0.0128),
    "600m": (0.389, 0.543, 1.09, -1.05, -0.273, -0.254, 0.0154),
}
SIGMAS = np.array([0.5, 0.8, 1.5, 3.0])


def multiplicity(model, z, overdensity=None, sigmas=SIGMAS):
    """Return f(σ), recovered from the model's dn/dlog10 M."""
    curve = theory_curve(PLANCK, z, model, overdensity)
    log_mass = np.array([curve.mass_at(sigma) for sigma in sigmas])
    slope = CubicSpline(curve.log_mass, np.log10(curve.sigma))(log_mass, 1)
    return np.exp(curve.at(log_mass)) * 10**log_mass / (LN10 * MEAN_DENSITY * -slope)


def codes(model, z=0, overdensity=None):
    return [warning.code for warning in theory_curve(PLANCK, z, model, overdensity).warnings]


@pytest.mark.parametrize("z", PLACES)
def test_models_agree_with_colossus(z):
    row = list(PLACES).index(z)
    for (model, overdensity), values in COLOSSUS.items():
        curve = theory_curve(PLANCK, z, model, overdensity)
        # colossus rounds Tinker's coefficients to three figures.
        dex = 0.015 if model == "Tinker08" else 0.004
        expected = pytest.approx(values[2 * row : 2 * row + 2], abs=dex)
        assert curve.at(np.array(PLACES[z])) / LN10 == expected, (model, overdensity)
        assert Code.THEORY_DIFFERS not in [warning.code for warning in curve.warnings]


def test_watson_has_its_own_fits_for_today_and_for_early_times():
    assert multiplicity("Watson", 2e-16) == pytest.approx(multiplicity("Watson", 0))
    early = 0.563 * ((0.874 / SIGMAS[:3]) ** 3.810 + 1) * np.exp(-1.453 / SIGMAS[:3] ** 2)
    assert multiplicity("Watson", 7, "178m", SIGMAS[:3]) == pytest.approx(early, rel=1e-3)


@pytest.mark.parametrize("overdensity", CCL_TINKER10)
@pytest.mark.parametrize("z", [0, 1, 2])
def test_tinker10_keeps_matter_unbiased_as_in_ccl(overdensity, z):
    alpha, beta, gamma, phi, eta, p, q = CCL_TINKER10[overdensity]
    nu = 1.686 / SIGMAS
    expected = alpha * math.exp(p * z + q * z**2) * nu ** (1 + 2 * eta * (1 + z) ** 0.27)
    expected *= 1 + (beta * (1 + z) ** 0.2 * nu) ** (-2 * phi * (1 + z) ** -0.08)
    expected *= np.exp(-gamma * (1 + z) ** -0.01 * nu**2 / 2)
    tolerance = 0.025 if z else 0.001
    assert multiplicity("Tinker10", z, overdensity) == pytest.approx(expected, rel=tolerance)
    assert codes("Tinker10", z, overdensity) == []


def test_peacock_follows_warren_to_which_it_was_fitted():
    warren = 0.7234 * (SIGMAS**-1.625 + 0.2538) * np.exp(-1.1982 / SIGMAS**2)
    assert multiplicity("Peacock", 0) == pytest.approx(warren, rel=0.015)


def test_manera_is_for_a_linking_length_of_a_fifth():
    x = 0.709 * (1.686 / SIGMAS) ** 2
    expected = 0.36944 * np.sqrt(2 * x / np.pi) * (1 + x**-0.248) * np.exp(-x / 2)
    assert multiplicity("Manera", 0) == pytest.approx(expected, rel=1e-3)


@needs_data
def test_ishiyama_counts_the_haloes_of_its_own_simulation():
    masses, counts = np.loadtxt(N2GC[0]).T
    curve = theory_curve(Cosmology(0.31, 0.83, 0.68, 0.048, 0.96, "EH"), 0, "Ishiyama15", None)
    for low in (10, 11, 12):
        counted = counts[np.floor(np.log10(masses)) == low].sum()
        expected = 140**3 * np.exp(curve.at(low + np.arange(0.005, 1, 0.01))).mean()
        assert expected == pytest.approx(counted, rel=0.02)


def test_every_model_is_checked_here_or_warned_of():
    checked = {model for model, _ in COLOSSUS} | {"Tinker10", "Peacock", "Ishiyama15", "Behroozi13"}
    offered = {
        model_name(name) for name in import_hmf().fitting_functions.FittingFunction.get_models()
    }
    assert offered > checked
    for model in sorted(offered):
        assert (Code.THEORY_DIFFERS in codes(model)) == (model not in checked), model
    assert theory_curve(PLANCK, 0, "AnguloBound", None).mass_definition == "bound"


def test_a_later_hmf_changes_no_corrected_model_and_its_new_ones_are_warned_of(monkeypatch):
    models = import_hmf().fitting_functions.FittingFunction.get_models()
    before = multiplicity("Bocquet500cHydro", 1)
    monkeypatch.setitem(models["Bocquet500cHydro"]._defaults, "A", 0.180)
    monkeypatch.setattr(models["Bocquet500cHydro"], "convert_mass", lambda _: 1)
    assert multiplicity("Bocquet500cHydro", 1) == pytest.approx(before)
    monkeypatch.setitem(models, "Newcomer", models["Jenkins"])
    assert codes(model_name("newcomer")) == [Code.THEORY_DIFFERS]


def test_a_model_far_from_its_calibration_is_warned_of_or_refused():
    assert codes("Watson", 0) == codes("Watson", 3) == []
    assert codes("Watson", 0.1) == codes("Watson", 0, "2500c") == [Code.EXTRAPOLATED]
    assert codes("Tinker10", 3, "1600m") == [Code.THEORY_DIFFERS]
    with pytest.raises(EngineError, match="calibrated for 200 to 3200"):
        theory_curve(PLANCK, 3, "Tinker10", "9000m")
