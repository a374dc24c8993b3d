"""Group catalogues: mock, fit and forecast against each other and a direct likelihood."""

import h5py
import numpy as np
import pytest
from scipy import integrate, special, stats

import mrpfit
from reference import LN10, TRUTH, errors, log_phi, newton_check, values
from support import TPL, TRUE_PARAMETERS, fit_arrays, refusal, summary_of, write

SURVEY = {"z_range": [0.07, 0.13], "area": 2000, "mag_limit": 21, "min_members": 20, "smhm": TPL}
GRID = np.linspace(10, 17.5, 1501)


def mock(survey):
    config = {"mass_function": TRUE_PARAMETERS, "survey": survey, "seed": 2}
    mrpfit.mock(config, output="g.h5")
    with h5py.File("g.h5") as file:
        return np.log10(file["mass"][:].astype(float)), file["multiplicity"][:]


def mean_members(stellar_limit):
    y = 10 ** (GRID - TPL["log_m1"])
    w = 10 ** TPL["log_w"]
    ratio = (w * y ** TPL["delta"] + 2 * 10 ** TPL["log_f0"]) / (
        y ** -TPL["beta"] + w * y ** TPL["gamma"] + TPL["k"]
    )
    totals = GRID + np.log10(ratio)
    stars = np.linspace(-8, 13.5, 200_001)
    x = 10 ** (stars - 10.66) / 0.7
    phi = LN10 * np.exp(-x) * (3.96e-3 * x**0.65 + 0.79e-3 * x**-0.47)
    number, mass = (
        np.interp(totals, stars, integrate.cumulative_trapezoid(integrand, stars, initial=0))
        for integrand in (
            phi * np.clip((stars - stellar_limit) / (stars[1] - stars[0]) + 0.5, 0, 1),
            phi * 10**stars,
        )
    )
    return 10**totals * number / mass


@pytest.mark.parametrize("low", [None, 12.3])
def test_the_fit_is_that_of_the_direct_likelihood(low):
    observed, members = mock(SURVEY | {"log_mmin": low})
    summary = summary_of("fit", "g.h5")
    facts = summary["catalogs"][0]["survey"]
    mean = mean_members(facts["log_stellar_mass_limit"])

    def sigma(n):
        return np.maximum(0.02, 1 - 0.43 * np.log10(n))

    kernels = stats.poisson.pmf(members[:, None], mean)
    kernels *= stats.norm.pdf(observed[:, None], GRID, sigma(members[:, None]))
    every = np.arange(20, 1500)[:, None]
    seen = (stats.poisson.pmf(every, mean) * special.ndtr((GRID - (low or 0)) / sigma(every))).sum(
        axis=0
    )

    def direct(theta):
        halos = facts["volume"] * (GRID[1] - GRID[0]) * np.exp(log_phi(theta, GRID))
        return np.log(kernels @ halos).sum() - seen @ halos

    offsets, direct_errors = newton_check(direct, summary, step=0.001)
    assert np.abs(offsets).max() < 0.01
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=0.02)
    assert summary["goodness_of_fit"]["p_value"] > 1e-3


def test_a_users_groups_recover_the_truth_with_the_forecasts_errors():
    survey = SURVEY | {"area": 8000, "min_members": 2, "smhm": "abundance_matching"}
    observed, members = mock(survey)
    survey |= {"min_members": 3}
    summary = fit_arrays(
        observed,
        columns={"n": members},
        multiplicity="n",
        survey=survey | {"matched_to": TRUE_PARAMETERS},
    )
    (expected,) = mrpfit.forecast({"mass_function": TRUE_PARAMETERS, "survey": survey}).summary[
        "forecasts"
    ]
    assert summary["catalogs"][0]["rows_left_out"]["below_min_members"] == (members == 2).sum()
    assert summary["n_halos"] == pytest.approx(expected["n_halos"], rel=0.005)
    assert np.abs((values(summary) - TRUTH) / errors(summary)).max() < 3
    np.testing.assert_allclose(errors(summary), list(expected["errors"].values()), rtol=0.25)


@pytest.mark.parametrize(
    ("members", "flags", "message"),
    [
        (2.5, [], "line 3: `multiplicity` must be a whole number"),
        (3, ["--volume", 5], "remove `volume`"),
        (3, ["--set", "catalogs.0.survey="], "needs both `multiplicity` and `survey`"),
    ],
)
def test_bad_group_catalogues(members, flags, message):
    write("g.csv", f"mass,n\n1e13,4\n1e12,{members}\n")
    survey = "{z_range: [0, 0.1], area: 100, mag_limit: 20, smhm: abundance_matching}"
    write("g.yaml", f"catalogs: [{{path: g.csv, multiplicity: n, survey: {survey}}}]")
    assert message in refusal("fit", "g.yaml", *flags)


def test_a_group_has_at_least_one_member():
    survey = "survey={z_range: [0.07, 0.13], area: 20, mag_limit: 20, min_members: 0}"
    assert "min_members: must be greater than 0" in refusal("mock", "-o", "m.h5", "--set", survey)
