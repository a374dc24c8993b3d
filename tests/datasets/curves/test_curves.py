import numpy as np
import pytest
from scipy import optimize

import mrpfit
from reference import LN10, TRUTH, errors, log_phi, newton_check, values
from support import DATA, LARGE_BOX, cli, needs_data, refusal, summary_of, write

MASSES = np.linspace(11, 15.2, 30)
NOISE = np.linspace(0.02, 0.2, 30)
LN_PHI = log_phi(TRUTH, MASSES) + NOISE * np.random.default_rng(3).standard_normal(30)
PHI = np.exp(LN_PHI)
MEAN_DENSITY = 0.315 * 2.77536627e11


def config(density=PHI, kind="dn/dlog10M", error=NOISE, error_kind="fractional", **keys):
    data = {"mass": 10**MASSES, "phi": density, "error": error}
    errors = {} if error is None else {"error": "error", "error_kind": error_kind}
    return {"curves": [{"data": data, "density": "phi", "density_kind": kind, **errors, **keys}]}


def chi2(theta):
    return np.sum(((log_phi(theta, MASSES) - LN_PHI) / NOISE) ** 2)


def excess_mass(theta):
    return np.log(mrpfit.MRP(*theta).mass_density(0) / MEAN_DENSITY)


@pytest.mark.parametrize(
    "form",
    [
        (PHI, "dn/dlog10M", NOISE, "fractional"),
        (PHI / LN10, "dn/dlnM", NOISE * PHI / LN10, "linear"),
        (PHI / LN10 / 10**MASSES, "dn/dM", NOISE / LN10, "dex"),
        (LN_PHI / LN10, "log10 dn/dlog10M", NOISE / LN10, "dex"),
        (np.log(PHI / LN10 / 10**MASSES), "ln dn/dM", NOISE, "fractional"),
    ],
)
def test_every_kind_of_table_gives_the_least_chi2(form):
    summary = mrpfit.fit(config(*form)).summary
    offsets, direct_errors = newton_check(lambda theta: -chi2(theta) / 2, summary)
    assert np.abs(offsets).max() < 1e-5
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=1e-3)
    (curve,) = summary["curves"]
    residuals = log_phi(values(summary), MASSES) - LN_PHI
    assert curve["chi2"] == pytest.approx(chi2(values(summary)))
    assert curve["rms"] == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert curve["max_residual"] == pytest.approx(np.abs(residuals).max())


def test_without_errors_the_scatter_stands_in_for_them():
    summary = mrpfit.fit(config(error=None)).summary
    best, covariance = optimize.curve_fit(lambda m, *t: log_phi(t, m), MASSES, LN_PHI, TRUTH)
    np.testing.assert_allclose(values(summary), best, rtol=1e-5)
    np.testing.assert_allclose(errors(summary), np.sqrt(np.diag(covariance)), rtol=0.03)
    assert summary["goodness_of_fit"]["p_value"] is None
    perfect = mrpfit.fit(config(np.exp(log_phi(TRUTH, MASSES)), error=None))
    assert perfect.status == "ok"
    np.testing.assert_allclose(values(perfect.summary), TRUTH, rtol=1e-9)


def test_empty_bins_and_limits_are_left_out_and_counted():
    density = np.r_[PHI[:27], 0, np.nan, PHI[29]]
    summary = mrpfit.fit(config(density, log_mmin=11.2)).summary
    (curve,) = summary["curves"]
    assert curve["rows_left_out"] == {
        "empty": 2,
        "below_log_mmin": 2,
        "above_log_mmax": 0,
        "where": 0,
    }
    assert curve["n_points"] == 26 and "2 empty bins" in summary["warnings"][0]


def test_a_curve_without_h_is_converted():
    physical = config(PHI * 0.7**3, mass_unit="Msun")
    physical["curves"][0]["data"]["mass"] /= 0.7
    converted = mrpfit.fit(physical | {"h": 0.7}).summary
    np.testing.assert_allclose(values(converted), values(mrpfit.fit(config()).summary), rtol=1e-8)


def test_a_soft_mean_density_adds_its_term():
    model = {"mean_density": {"omega_m": 0.315, "sigma": 0.02}}
    summary = mrpfit.fit(config() | {"model": model}).summary
    offsets, direct_errors = newton_check(
        lambda theta: -(chi2(theta) + (excess_mass(theta) / 0.02) ** 2) / 2, summary
    )
    assert np.abs(offsets).max() < 1e-4
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=2e-3)


def test_an_exact_mean_density_ties_the_amplitude_in_fits_and_chains():
    settings = config() | {"model": {"mean_density": {"omega_m": 0.315}}}
    summary = mrpfit.fit(settings).summary
    best = optimize.minimize(
        lambda shape: chi2([*shape, -excess_mass([*shape, 0])]),
        TRUTH[:3],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10},
    )
    np.testing.assert_allclose(values(summary)[:3], best.x, rtol=1e-6)
    assert excess_mass(values(summary)) == pytest.approx(0, abs=1e-10)
    sampled = mrpfit.sample(settings, output="out", plots=False).summary
    np.testing.assert_allclose(errors(sampled), errors(summary), rtol=0.1)
    assert max(abs(excess_mass(row)) for row in np.loadtxt("out/chain.txt")[::500, 2:6]) < 1e-6


def test_the_mean_density_is_the_same_in_physical_units():
    model = {"model": {"mean_density": {"omega_m": 0.315}}, "h": 0.7}
    per_h, physical = (
        values(mrpfit.fit(config(mass_unit="Msun/h") | model | {"units": units}).summary)
        for units in ("h", "physical")
    )
    np.testing.assert_allclose(physical - per_h, [-np.log10(0.7), 0, 0, 4 * np.log(0.7)], atol=1e-6)


def test_curves_and_catalogues_fit_jointly():
    joint = mrpfit.fit(config() | {"catalogs": [{"path": LARGE_BOX}]}).summary
    apart = [mrpfit.fit(source).summary for source in (config(), LARGE_BOX)]
    assert (errors(joint) < np.minimum(*map(errors, apart))).all()
    assert np.abs((values(joint) - TRUTH) / errors(joint)).max() < 3


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("12,-3,0.1", "line 3: a density of -3 is negative; check `density_kind`"),
        ("12,1e-3,0", "line 3: `error` must be positive"),
        ("1e12,1e-3,0.1", "line 3: 1e+12 (log10 Msun/h) is not the mass"),
    ],
)
def test_bad_rows_are_named(row, message):
    write("c.csv", f"mass,phi,e\n11,1e-2,0.1\n{row}\n")
    keys = "mass_unit: log10 Msun/h, density: phi, density_kind: dn/dlnM, error: e, error_kind: dex"
    assert message in refusal("fit", write("c.yaml", f"curves: [{{path: c.csv, {keys}}}]"))


def published(name, density, error):
    keys = "mass: log10_mass, mass_unit: log10 Msun, density_kind: log10 dn/dlog10M"
    columns = f"density: {density}, error: {error}, error_kind: fractional"
    path = DATA / "observed" / name
    return write("c.yaml", f"units: physical\ncurves: [{{path: '{path}', {keys}, {columns}}}]")


@needs_data
def test_reflex_and_gama():
    summary = summary_of("fit", published("reflex2_binned.csv", "log10_phi", "frac_err"))
    np.testing.assert_allclose(values(summary), [14.33208, -1.62362, 0.79331, -42.89789], atol=2e-5)
    assert summary["goodness_of_fit"]["chi2"] == pytest.approx(44.917, abs=1e-3)
    gama = published("driver2022_gama_table1.csv", "log10_phi_corr_per_dex", "frac_combined")
    result = cli("fit", gama)
    assert result.exit_code == 3 and "unconstrained: log_hs" in result.stderr
