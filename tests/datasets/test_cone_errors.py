"""Errors that follow flux or distance, from mocks that share no code with the package."""

import h5py
import numpy as np
import pytest
from scipy import stats

import mrpfit
from flux_mocks import TRUTH, Survey, constant, limit, of_distance, of_flux, of_mass, wall_and_void
from mrpfit.engine.likelihood.interpolated_term import InterpolatedTerm
from mrpfit.engine.likelihood.terms import ScatteredTerm
from mrpfit.engine.numerics.block_rows import BlockRows
from support import refusal, write

pytestmark = pytest.mark.usefixtures("without_intervals")
SCHECHTER = {"form": "schechter"}
AS_MRP = {"log_hs": 10, "alpha": -1.3, "beta": 1, "ln_a": -12 * np.log(10)}
OF_FLUX = {"sigma": 0.14, "flux_slope": -0.6, "floor": 0.03, "cap": 0.18}
OF_DISTANCE = {"sigma": 0.04, "distance_slope": 0.18}
WHOLE_SKY = 41_000


def fit(*catalogs, **keys):
    return mrpfit.fit({"catalogs": list(catalogs), "model": SCHECHTER} | keys, plots=False).summary


def worst_pull(summary):
    entries = summary["parameters"]
    return max(abs(entries[name]["value"] - TRUTH[name]) / entries[name]["error"] for name in TRUTH)


def trend_of(summary, index=0):
    return summary["catalogs"][index]["mass_error_trend"]


def drawn_box(survey, errors):
    keys = survey.catalog(0)
    box = {key: keys[key] for key in ("area", "distance_range", "selection")}
    return {"mass_function": AS_MRP, "box": box | {"mass_error": errors}, "seed": 1}


def test_errors_that_scatter_about_a_trend_with_flux_are_fitted_and_debiased():
    catalog = Survey(of_flux, WHOLE_SKY, scatter=0.25).catalog(1)
    summary = fit(catalog, debiased_masses=True, output="out")
    trend = trend_of(summary)
    assert worst_pull(summary) < 2.5 and not summary["warnings"]
    assert (trend["kind"], trend["follows"]) == ("fitted", "flux")
    assert trend["slope"] == pytest.approx(-0.6 * np.log(10), abs=3 * trend["slope_error"])
    with h5py.File("out/debiased_masses.h5") as found:
        pulls = (found["log_mass"][:] - catalog["data"]["true"]) / found["log_mass_error"][:]
    assert abs(pulls.mean()) < 0.03 and pulls.std() == pytest.approx(1, abs=0.04)

    ignored = fit(catalog | {"mass_error_trend": False})
    assert worst_pull(ignored) > 3.5 and ignored["warning_codes"].count("errors_track_mass") == 1


def test_a_trend_that_has_not_settled_in_its_last_round_is_named(monkeypatch):
    monkeypatch.setattr("mrpfit.engine.error_trends.flux_trend._MOST_ROUNDS", 2)
    wide = Survey(lambda m, r: 2.5 * of_flux(m, r))
    assert "unsettled_errors" in fit(wide.catalog(0))["warning_codes"]


@pytest.mark.parametrize("scatter", [0, 0.15])
def test_the_counts_show_how_far_a_formula_of_observed_flux_grows_below_the_limit(scatter):
    survey = Survey(lambda m, r: of_flux(m, r, cap=0.28), 20_000, scatter, at_observed=True)
    summary = fit(survey.catalog(2))
    trend = trend_of(summary)
    assert trend["kind"] == "formula" and worst_pull(summary) < 2.5
    assert trend["faint_sigma"] == pytest.approx(0.28, abs=3 * trend["faint_sigma_error"])
    assert trend["faint_sigma_error"] < 0.02


@pytest.mark.parametrize("acts_on", ["observed_mass", "true_mass"])
def test_errors_that_follow_distance_are_fitted_at_a_free_density(acts_on):
    survey = Survey(of_distance, WHOLE_SKY, acts_on=acts_on, density=wall_and_void)
    summary = fit(survey.catalog(3))
    trend = trend_of(summary)
    assert worst_pull(summary) < 2.5 and not summary["warnings"]
    assert trend["follows"] == "distance"
    assert trend["sigma"] == pytest.approx(of_distance(0, trend["distance_pivot"]), rel=0.01)


@pytest.mark.parametrize("acts_on", ["observed_mass", "true_mass"])
def test_errors_that_follow_neither_are_fitted_as_before(acts_on):
    # Under a cut on true mass, the objects seen below the limit do have the larger errors.
    catalog = Survey(constant, 20_000, scatter=0.4, acts_on=acts_on).catalog(4)
    assert fit(catalog) == fit(catalog | {"mass_error_trend": False})
    of_mass_alone = fit(Survey(of_mass, acts_on=acts_on).catalog(4))
    assert trend_of(of_mass_alone)["follows"] == "mass"


@pytest.mark.parametrize(
    ("survey", "errors"),
    [
        (Survey(of_flux, 20_000, width=0.1), OF_FLUX),
        (Survey(of_distance, 20_000, acts_on="true_mass"), OF_DISTANCE),
    ],
    ids=["flux", "distance"],
)
def test_a_mock_and_a_forecast_match_an_independent_draw(survey, errors):
    config = drawn_box(survey, errors)
    drawn = mrpfit.mock(config, output="mock.h5").summary
    with h5py.File("mock.h5") as file:
        mock = {name: file[name][:].astype(float) for name in file}
    reference = survey.draw(5)
    noise = np.sqrt(drawn["n_expected"])
    assert drawn["n_halos"] == pytest.approx(drawn["n_expected"], abs=3 * noise)
    assert len(reference["mass"]) == pytest.approx(drawn["n_expected"], abs=3 * noise)
    stated = survey.sigma(np.log10(mock["true_mass"]), mock["distance"])
    np.testing.assert_allclose(mock["mass_error"], stated, rtol=1e-4)
    heights = [np.log10(rows["mass"]) - limit(rows["distance"]) for rows in (mock, reference)]
    assert stats.ks_2samp(*heights).pvalue > 0.01
    assert stats.ks_2samp(mock["distance"], reference["distance"]).pvalue > 0.01

    mrpfit.digest("mock.h5", output="digest.h5")
    fixed = {"model": {"fixed": {"beta": 1}}}
    fitted = mrpfit.fit({"catalogs": [{"path": "digest.h5"}]} | fixed).summary["parameters"]
    (forecast,) = mrpfit.forecast(config | fixed).summary["forecasts"]
    for name in ("log_hs", "alpha", "ln_a"):
        assert forecast["errors"][name] == pytest.approx(fitted[name]["error"], rel=0.04)
        assert fitted[name]["value"] == pytest.approx(AS_MRP[name], abs=3 * fitted[name]["error"])


@pytest.mark.parametrize(
    ("box", "told"),
    [
        ("box_size: 100, mass_error: {sigma: 0.1, distance_slope: 0.1}", "needs a light cone"),
        (
            "area: 9, z_range: [0, 0.1], mass_error: {sigma: 0.1, flux_slope: -1, cap: 0.2}",
            "flux_limit or limit_table",
        ),
        ("box_size: 100, mass_error: {sigma: 0.1, flux_slope: -1}", "cap"),
        ("box_size: 100, mass_error: {sigma: 0.1, floor: 0.05}", "floor"),
    ],
)
def test_drawn_errors_that_cannot_act_are_refused(box, told):
    write("mock.yaml", f"mass_function: {{z: 0}}\nbox: {{log_mmin: 13, {box}}}")
    assert told in refusal("mock", "mock.yaml", "-o", "mock.h5")


def test_a_chain_that_ignored_them_goes_on():
    catalog = Survey(of_distance, 500).catalog(6)

    def sample(steps, **keys):
        sampler = {"steps": steps, "walkers": 8}
        config = {"catalogs": [catalog | keys], "model": SCHECHTER, "sampler": sampler}
        return mrpfit.sample(config, output="out", plots=False).summary

    with pytest.MonkeyPatch.context() as patch:
        # This is how release 0.2.0 saw every cone.
        patch.setattr(
            "mrpfit.datasets.catalogs.cone_catalog.errors_follow_distance", lambda *_: False
        )
        begun = sample(4)
    resumed = sample(8)
    assert resumed["diagnostics"]["steps"] == 8 and trend_of(resumed) == trend_of(begun)
    assert "earlier_likelihood" in resumed["warning_codes"]


def test_an_interpolated_term_has_the_derivatives_of_its_value():
    rng = np.random.default_rng(7)
    points = np.arange(5.0)
    weights = rng.uniform(1, 9, 4)

    def variant():
        rows = BlockRows.of([(0, rng.uniform(1, 2, (4, 5)))], 5)
        exposure = rng.uniform(1, 2, (1, 5))
        return ScatteredTerm(points, rows, weights, exposure, weights.sum(keepdims=True))

    term = InterpolatedTerm((variant(), variant(), variant(), variant()))
    ell = rng.normal(size=6)
    jacobian = rng.normal(size=(6, 3))
    gradient, hessian = term.derivatives(ell, jacobian)
    step = 1e-5
    moves = step * jacobian.T
    slopes = (term.value(ell + moves) - term.value(ell - moves)) / (2 * step)
    bends = (term.gradient(ell + moves) - term.gradient(ell - moves)) / (2 * step)
    np.testing.assert_allclose(gradient @ jacobian, slopes, rtol=1e-6)
    np.testing.assert_allclose(hessian, bends @ jacobian, rtol=1e-6)
    at_first = term.value(np.r_[ell[:-1], -40][None])
    assert at_first == pytest.approx(term.variants[0].value(ell[None, :-1]))


def test_stepwise_bins_are_judged_beside_a_fitted_growth_of_the_errors():
    catalog = Survey(of_flux, 2000, at_observed=True).catalog(1)
    model = {"form": "stepwise", "edges": [8, 8.6, 9.1, 9.5, 9.9, 10.3, 10.8]}
    summary = mrpfit.fit({"catalogs": [catalog], "model": model}).summary
    assert "faint_sigma" in summary["catalogs"][0]["mass_error_trend"]
    assert (summary["status"], summary["warning_codes"]) == ("ok", [])
