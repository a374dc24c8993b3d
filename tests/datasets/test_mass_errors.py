"""Mass errors and selection functions, against one direct integral for each halo."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import integrate, special, stats

import mrpfit
from reference import (
    LN10,
    TRUTH,
    draw,
    errors,
    log_phi,
    newton_check,
    scattered_log_likelihood,
    values,
)
from support import DATA, ROOT, TRUE_PARAMETERS, fit_arrays, needs_data, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")
VOLUME = 200.0**3
ERF = {"type": "erf", "log_m50": 13, "width": 0.25}
TABLE = np.array([[12.5, 12.8, 13.1, 13.6, 14.2], [0, 0.1, 0.5, 0.9, 1]])


def erf(m):
    return special.ndtr((m - 13) / 0.25)


def table(m):
    return np.interp(m, *TABLE)


table.kinked = True


def observe(sigma_range, low=-np.inf, on_true=None, on_observed=None, residuals=stats.norm):
    rng = np.random.default_rng(5)
    true = draw(TRUTH, VOLUME, 10.7, rng)
    sigmas = rng.uniform(*sigma_range, len(true))
    observed = true + sigmas * residuals.rvs(size=len(true), random_state=rng)
    chance = (on_true(true) if on_true else 1) * (on_observed(observed) if on_observed else 1)
    kept = (observed >= low) & (rng.random(len(true)) < chance)
    return observed[kept], sigmas[kept], true[kept]


@pytest.fixture(scope="module")
def survey():
    return observe((0.1, 0.4), low=13)


def fit_survey(survey, **keys):
    observed, sigmas, _ = survey
    keys = {"columns": {"error": sigmas}, "mass_error": "error"} | keys
    return fit_arrays(observed, volume=VOLUME, log_mmin=13, **keys)


@pytest.mark.parametrize(
    ("sigma_range", "low", "selection", "acts_on"),
    [
        ((0.3, 0.3), 13, None, None),
        ((0.3, 0.3), -np.inf, erf, "true_mass"),
        ((0.2, 0.2), -np.inf, erf, "observed_mass"),
        ((0.1, 0.5), 13, None, None),
        ((0.02, 0.2), 13, erf, "true_mass"),
        ((0.03, 0.03), 12.9, table, "observed_mass"),
        ((0.1, 0.3), -np.inf, table, "true_mass"),
    ],
)
def test_the_fit_is_that_of_the_direct_integrals(sigma_range, low, selection, acts_on):
    stage = {f"on_{acts_on[:-5]}": selection} if selection else {}
    observed, sigmas, _ = observe(sigma_range, low, **stage)
    np.savetxt("v.txt", (TABLE * [[1], [VOLUME]]).T)
    given = {erf: ERF, table: {"type": "table", "path": "v.txt"}}.get(selection)
    summary = fit_arrays(
        observed,
        columns={"error": sigmas},
        mass_error="error" if np.ptp(sigma_range) else sigma_range[0],
        volume=None if selection is table else VOLUME,
        log_mmin=low if low > 0 else None,
        selection=given and given | {"acts_on": acts_on},
    )
    direct = scattered_log_likelihood(observed, sigmas, VOLUME, low, **stage)
    offsets, direct_errors = newton_check(direct, summary)
    assert np.abs(offsets).max() < 0.003
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=5e-3)
    assert summary["log_likelihood"] == pytest.approx(direct(values(summary)), abs=1)
    assert np.abs((values(summary) - TRUTH) / errors(summary)).max() < 3.5
    assert summary["catalogs"][0]["n_expected"] == pytest.approx(len(observed), rel=1e-3)
    assert summary["goodness_of_fit"]["p_value"] > 1e-3


def test_the_digest_holds_when_each_row_stands_for_many_haloes(survey):
    once = fit_survey(survey)
    many = fit_arrays(
        survey[0],
        columns={"error": survey[1], "n": np.full(len(survey[0]), 1000)},
        mass_error="error",
        counts="n",
        volume=1000 * VOLUME,
        mass_error_trend=False,
        log_mmin=13,
    )
    direct = scattered_log_likelihood(*survey[:2], VOLUME, 13)
    offsets, _ = newton_check(lambda theta: 1000 * direct(theta), many, step=0.1)
    assert np.abs(offsets).max() < 0.01
    np.testing.assert_allclose(errors(many), errors(once) / 1000**0.5, rtol=1e-3)


@pytest.mark.parametrize("sigma", [0, 1e-5])
def test_vanishing_errors_give_the_exact_likelihood(survey, sigma):
    exact = fit_survey(survey, mass_error=None)
    summary = fit_survey(survey, columns={"error": survey[1] * sigma})
    assert np.abs((values(summary) - values(exact)) / errors(exact)).max() < 1e-3


def test_linear_and_two_sided_errors_match_those_in_dex(survey):
    observed, sigmas, _ = survey
    mass = 10**observed
    two = {"lower": "down", "upper": "up"}
    wanted = values(fit_survey(survey))
    for columns, error, kind in (
        ({"error": mass * sigmas * LN10}, "error", "linear"),
        ({"down": mass * (1 - 10**-sigmas), "up": mass * (10**sigmas - 1)}, two, "linear"),
        ({"down": 0.8 * sigmas, "up": 1.2 * sigmas}, two, "dex"),
    ):
        summary = fit_survey(survey, columns=columns, mass_error=error, mass_error_kind=kind)
        np.testing.assert_allclose(values(summary), wanted, rtol=1e-8)


def test_a_power_law_selection_is_a_tilted_mrp():
    halos = draw(TRUTH + np.array([0, 0.6, 0, 0]), 3 * VOLUME, 12, np.random.default_rng(1))
    tilted = values(fit_arrays(halos, volume=VOLUME, log_mmin=12))
    selection = {"type": "power_law", "kappa": 0.6, "log_pivot": 14}
    summary = fit_arrays(halos, volume=VOLUME, log_mmin=12, selection=selection)
    change = [0, -0.6, 0, -0.6 * LN10 * (tilted[0] - 14)]
    np.testing.assert_allclose(values(summary), tilted + change, rtol=1e-8)


def test_vmax_and_a_python_function_agree_with_the_formula():
    halos = observe((0, 0), 12.5, on_true=erf)[0]
    wanted = fit_arrays(halos, volume=VOLUME, log_mmin=12.5, selection=ERF)
    function = {"type": "function", "function": erf}
    own = fit_arrays(halos, volume=VOLUME, log_mmin=12.5, selection=function)
    np.testing.assert_allclose(values(own), values(wanted), rtol=1e-7)
    keys = {"log_mmin": 12.5, "selection": {"type": "vmax", "column": "v"}}
    vmax = fit_arrays(halos, columns={"v": VOLUME * erf(halos)}, **keys)
    assert np.abs((values(vmax) - values(wanted)) / errors(wanted)).max() < 0.05
    assert vmax["warnings"] == wanted["warnings"]
    noisy = VOLUME * erf(halos) * np.random.default_rng(1).lognormal(0, 1, len(halos))
    assert "Vmax scatters" in fit_arrays(halos, columns={"v": noisy}, **keys)["warnings"][0]


def test_a_python_error_distribution(survey):
    normal = fit_survey(survey)
    same = fit_survey(survey, error_distribution=stats.norm())
    assert np.abs((values(same) - values(normal)) / errors(normal)).max() < 1e-3
    skewed = stats.skewnorm(4)
    sample = observe((0.2, 0.3), 13, residuals=skewed)
    right, wrong = (
        fit_survey(sample, error_distribution=residuals) for residuals in (skewed, None)
    )
    assert np.abs((values(right) - TRUTH) / errors(right)).max() < 3
    assert right["derived"]["log_ht"]["value"] < wrong["derived"]["log_ht"]["value"] - 0.1
    with pytest.raises(mrpfit.InputError, match=r"diverges.*error_distribution"):
        fit_survey(survey, error_distribution=stats.t(3))


def test_errors_that_track_mass_are_warned_of(survey):
    assert not any("track" in warning for warning in fit_survey(survey)["warnings"])
    tracking = fit_survey(survey, columns={"error": 0.4 / (survey[0] - 12)}, mass_error_trend=False)
    assert "errors track mass" in tracking["warnings"][0]


def test_fit_and_debias_reaches_the_same_maximum_and_errors():
    full, iterated = (
        summary_of("fit", ROOT / "sample_catalogs/mock_observed.h5", "--method", method)
        for method in ("likelihood", "fit_and_debias")
    )
    assert np.abs((values(iterated) - values(full)) / errors(full)).max() < 1e-3
    np.testing.assert_allclose(errors(iterated), errors(full), rtol=2e-3)


def test_debiased_masses_are_posterior_means_in_input_order(survey):
    observed, sigmas, true = survey
    np.savetxt("a.txt", np.c_[10**observed, sigmas])
    flags = ["a.txt", "--mass", 1, "--mass-error", 2, "--volume", VOLUME, "--log-mmin", 13.1]
    theta = values(summary_of("fit", *flags, "--debiased-masses", "-o", "out"))
    with h5py.File("out/debiased_masses.h5") as file:
        mean = file["log_mass"][:]
        spread = file["log_mass_error"][:]
    kept = observed >= 13.1
    assert (np.isfinite(mean) == kept).all()
    grid = np.linspace(9, 17, 4001)
    for row in [*np.flatnonzero(kept)[:20], observed.argmax()]:
        weights = np.exp(log_phi(theta, grid)) * stats.norm.pdf(observed[row], grid, sigmas[row])
        assert mean[row] == pytest.approx(np.average(grid, weights=weights), abs=1e-5)
        assert spread[row] ** 2 == pytest.approx(np.cov(grid, aweights=weights, ddof=0), rel=1e-3)
    pulls = ((mean - true) / spread)[kept]
    assert abs(pulls.mean()) < 0.05 and abs(pulls.std() - 1) < 0.05
    summary_of("fit", *flags, "--log-mmin", 13, "-o", "out")
    assert not Path("out/debiased_masses.h5").exists()


@pytest.mark.parametrize(
    ("row", "keys", "message"),
    [
        ("2e13,-0.1,5", "mass_error=e", "line 3: `mass_error` is negative"),
        ("2e13,,5", "mass_error=e", "line 3: `mass_error` is missing"),
        ("2e13,4e12,5", "mass_error=e", "mass_error_kind: linear"),
        ("2e13,0.1,0", "selection={type: vmax, column: v}", "line 3: Vmax is 0"),
        ("2e12,0.1,5", "selection={type: table, path: v.txt}", "line 3: a halo was seen at"),
        ("2e10,0.1,5", "selection={type: erf, log_m50: 13, width: 0.1}", "line 3: a halo was"),
        ("2e13,0.1,5", "selection={type: erf, log_m50: 13}", "selection.width: a selection of"),
        ("2e13,0.1,5", "selection={type: erf, kappa: 1}", "selection.kappa: a selection of"),
        ("2e13,0.1,5", "mass_error=-0.3", "catalogs.0.mass_error: must be greater"),
        ("2e13,0.1,5", "error_distribution=norm", "only from Python"),
    ],
)
def test_bad_input_names_the_row_or_key(row, keys, message):
    write("a.csv", f"mass,e,v\n1e13,0.1,5\n{row}\n3e14,0.1,5\n")
    np.savetxt("v.txt", TABLE.T)
    assert message in refusal("fit", "a.csv", "--volume", 1e6, "--set", f"catalogs.0.{keys}")


@pytest.mark.parametrize("acts_on", ["true_mass", "observed_mass"])
def test_a_mock_has_the_counts_and_scatter_of_a_brute_force_one(acts_on):
    np.savetxt("v.txt", (TABLE * [[1], [30 * VOLUME]]).T)
    box = {
        "log_mmin": 12.7,
        "log_mmax": 14.5,
        "mass_error": {"uniform": [0.1, 0.4]},
        "selection": {"type": "table", "path": "v.txt", "acts_on": acts_on},
    }
    made = mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": 1}, output="m.h5")
    with h5py.File("m.h5") as file:
        drawn = np.log10(file["mass"][:]), file["mass_error"][:], np.log10(file["true_mass"][:])
    brute = observe((0.1, 0.4), 12.7, **{f"on_{acts_on[:-5]}": table})
    brute = [column[brute[0] <= 14.5] for column in brute]
    for ours, theirs in zip(drawn, brute, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    assert len(drawn[0]) / 30 == pytest.approx(len(brute[0]), rel=0.04)
    assert len(drawn[0]) == pytest.approx(made.summary["n_expected"], abs=4 * len(drawn[0]) ** 0.5)
    Path("v.txt").unlink()
    summary = summary_of("fit", "m.h5", "-o", "out")
    assert np.abs((values(summary) - TRUTH) / errors(summary)).max() < 3.5
    assert summary_of("fit", "out/config.yaml")["parameters"] == summary["parameters"]


def test_a_mock_needs_no_limit_if_its_selection_ends_the_haloes():
    config = {"mass_function": TRUE_PARAMETERS, "box": {"volume": 1e6, "mass_error": 0.2}}
    with pytest.raises(mrpfit.InputError, match="diverges at low mass; set `log_mmin`"):
        mrpfit.mock(config, output="m.h5")
    made = mrpfit.mock(config, output="m.h5", overrides={"box.selection": ERF, "seed": 1})
    wanted = integrate.quad(lambda m: 1e6 * erf(m) * np.exp(log_phi(TRUTH, m)), 10, 17)[0]
    assert made.summary["n_expected"] == pytest.approx(wanted, rel=1e-7)


@needs_data
def test_the_882_gama_groups():
    folder = DATA / "observed"
    selection = {"type": "table", "path": folder / "gama_volume.csv", "acts_on": "observed_mass"}
    catalog = {
        "path": folder / "gama_groups_n5_above_mlim.csv",
        "mass": "log10_mass",
        "mass_unit": "log10 Msun",
        "mass_error": "sigma_log10_mass",
        "mass_error_trend": False,
        "selection": selection,
    }
    summary = mrpfit.fit({"units": "physical", "catalogs": [catalog]}).summary
    assert (
        np.abs((values(summary) - [15.234, -2.058, 2.395, -49.46]) / errors(summary)).max() < 0.01
    )
    np.testing.assert_allclose(errors(summary), [0.081, 0.051, 1.16, 0.77], rtol=0.01)
    assert "errors track mass" in summary["warnings"][0]


def test_the_search_finishes_when_true_masses_lie_far_below_the_observed():
    truth = {"log_hs": 11.646, "alpha": -1.955, "beta": 1.265, "ln_a": -29.857}
    selection = {"type": "power_law", "kappa": 1.076, "log_pivot": 11.2}
    box = {"volume": 565489.565, "log_mmin": 11.2, "mass_error": 0.8, "selection": selection}
    mrpfit.mock({"mass_function": truth, "box": box, "seed": 285}, output="wide.h5")
    free, held = (mrpfit.fit("wide.h5", overrides={"model.fixed": f}).summary for f in ({}, truth))
    assert free["status"] != "not_converged"
    assert 0 < free["log_likelihood"] - held["log_likelihood"] < 9
