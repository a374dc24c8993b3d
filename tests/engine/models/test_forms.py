"""Schechter functions through the same likelihoods, and the comparison of forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import mrpfit
from mrpfit.engine.models.forms import MODELS
from reference import LN10, errors, newton_check, values
from support import DATA, LARGE_BOX, fit_arrays, needs_data, refusal, summary_of, write

BALDRY = np.array([10.66, -0.35, np.log10(3.96e-3), -1.47, np.log10(0.79e-3)])
GRID = np.linspace(8, 13, 50_001)
VOLUME = 2e5


def phi(theta, m):
    y = 10 ** (m - theta[0])
    return LN10 * np.exp(-y) * sum(10**p * y ** (a + 1) for a, p in np.reshape(theta[1:], (-1, 2)))


@pytest.fixture(scope="module")
def galaxies():
    rng = np.random.default_rng(1)
    total = VOLUME * integrate.cumulative_trapezoid(phi(BALDRY, GRID), GRID, initial=0)
    return np.interp(rng.random(rng.poisson(total[-1])) * total[-1], total, GRID)


def fit(galaxies, form):
    return fit_arrays(galaxies, volume=VOLUME, log_mmin=8, model={"form": form})


@given(name=st.sampled_from(list(MODELS)), seed=st.integers(0, 1000))
def test_derivatives_and_shifts_of_every_form(name, seed):
    form = MODELS[name]
    rng = np.random.default_rng(seed)
    masses = np.linspace(9, 12, 7)
    theta = form.hints.starts(9, 12)[-1][3] + 0.05 * rng.standard_normal(len(form.names))
    gradient, hessian = form.derivatives(theta, masses, 0)
    for index, step in enumerate(1e-6 * np.eye(len(theta))):
        slope = (form.at(theta + step)(masses) - form.at(theta - step)(masses)) / 2e-6
        bend = (
            form.derivatives(theta + step, masses, 0)[0]
            - form.derivatives(theta - step, masses, 0)[0]
        ) / 2e-6
        np.testing.assert_allclose(gradient[:, index], slope, atol=1e-6, rtol=1e-6)
        np.testing.assert_allclose(hessian[:, index], bend, atol=1e-6, rtol=1e-6)
    np.testing.assert_allclose(
        form.at(theta + 0.3 * np.array(form.shift))(masses + 0.3), form.at(theta)(masses)
    )


def test_a_double_schechter_fit_is_that_of_the_direct_sum_and_is_preferred(galaxies):
    summary = fit(galaxies, "double_schechter")

    def direct(theta):
        return np.log(VOLUME * phi(theta, galaxies)).sum() - VOLUME * integrate.simpson(
            phi(theta, GRID), x=GRID
        )

    offsets, direct_errors = newton_check(direct, summary)
    assert (
        np.abs(offsets).max() < 1e-3
        and np.abs((values(summary) - BALDRY) / errors(summary)).max() < 3
    )
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=2e-3)
    best = summary["model_comparison"]
    assert best["bic"] == pytest.approx(5 * np.log(len(galaxies)) - 2 * direct(values(summary)))
    for other in (fit(galaxies, form)["model_comparison"] for form in ("schechter", "mrp")):
        assert best["aic"] < other["aic"] - 20 and best["log_evidence"] > other["log_evidence"]


def test_a_schechter_function_is_an_mrp_with_beta_one():
    single = summary_of("fit", LARGE_BOX, "--form", "schechter")
    mrp = summary_of("fit", LARGE_BOX, "--set", "model.fixed.beta=1")
    np.testing.assert_allclose(
        values(single), [*values(mrp)[:2], mrp["derived"]["log_phi_star"]["value"]]
    )
    assert single["model_comparison"]["aic"] == pytest.approx(mrp["model_comparison"]["aic"])
    assert "mrp, schechter, double_schechter" in refusal("fit", LARGE_BOX, "--form", "gauss")


def test_the_evidence_is_the_integral_over_the_prior(galaxies):
    fixed = dict(zip(MODELS["double_schechter"].names[1:], BALDRY[1:], strict=True))
    model = {
        "form": "double_schechter",
        "fixed": fixed,
        "priors": {"log_mstar": {"normal": [10.6, 0.1]}},
    }
    summary = fit_arrays(galaxies, volume=VOLUME, log_mmin=8, model=model)

    def integrand(knee):
        theta = [knee, *BALDRY[1:]]
        value = np.log(VOLUME * phi(theta, galaxies)).sum() - VOLUME * integrate.simpson(
            phi(theta, GRID), x=GRID
        )
        return np.exp(value - summary["log_likelihood"] - ((knee - 10.6) / 0.1) ** 2 / 2) / (
            0.1 * np.sqrt(2 * np.pi)
        )

    wanted = summary["log_likelihood"] + np.log(
        integrate.fixed_quad(np.vectorize(integrand), 10.62, 10.7, n=40)[0]
    )
    assert summary["model_comparison"]["log_evidence"] == pytest.approx(wanted, abs=1e-3)


def test_a_sampled_stellar_mass_function_feeds_smhm(galaxies):
    catalog = {"data": {"mass": 10**galaxies}, "volume": VOLUME, "log_mmin": 8}
    config = {
        "units": "physical",
        "h": 0.7,
        "catalogs": [catalog],
        "model": {"form": "double_schechter"},
    }
    sampled = mrpfit.sample(config, output="stars", plots=False).summary
    np.testing.assert_allclose(errors(sampled), errors(fit(galaxies, "double_schechter")), rtol=0.1)
    relation = mrpfit.smhm({"stellar_mass_function": "stars", "log_halo_masses": [11, 13]}).summary[
        "relation"
    ]
    np.testing.assert_allclose(relation["log_stellar_mass"], [8.8812, 10.9362], atol=0.03)


@needs_data
def test_baldrys_table_lands_near_their_values():
    keys = "mass: 1, mass_unit: log10 Msun, density: 3, density_kind: dn/dlog10M"
    keys += ", error: 4, error_kind: linear"
    path = DATA / "observed/baldry2012_gsmf_table1.txt"
    write("b.yaml", f"units: physical\ncurves: [{{path: '{path}', log_mmin: 8, {keys}}}]")
    summary = summary_of("fit", "b.yaml", "--form", "double_schechter")
    assert np.abs((values(summary) - BALDRY) / errors(summary)).max() < 2
    # The two heaviest bins hold three galaxies between them, and pull a fit in log space upward.
    summary = summary_of(
        "fit", "b.yaml", "--form", "double_schechter", "--set", "curves.0.log_mmax=11.4"
    )
    assert np.abs((values(summary) - BALDRY) / errors(summary)).max() < 0.4
