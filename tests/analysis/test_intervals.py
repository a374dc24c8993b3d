"""Profile likelihood intervals, against a direct profile of the direct likelihood."""

import re

import numpy as np
import pytest
from scipy import optimize

import mrpfit
from real_data import holds, small_fit
from reference import (
    LN10,
    NAMES,
    TRUTH,
    draw,
    exact_log_likelihood,
    log_phi,
    number_density,
    values,
)
from support import N2GC, TRUE_PARAMETERS, cli, fit_arrays, needs_data, summary_of

BOUNDS = [(2, 20), (-6, 4), (0.05, 10)]


def direct_fall(masses, volume, low, summary, complete):
    """The fall of ln L at its best over three numbers, which `complete` makes into parameters."""
    best = summary["log_likelihood"]

    def fall(free):
        with np.errstate(all="ignore"):
            value = best - exact_log_likelihood(complete(free), masses, volume, low)
        return value if np.isfinite(value) else 1e9

    def search(start):
        options = {"xatol": 1e-5, "fatol": 1e-6, "maxfev": 4000}
        for _ in range(2):
            found = optimize.minimize(fall, start, method="Nelder-Mead", options=options)
            start = found.x
        return found.fun

    return search


@pytest.fixture(scope="module")
def skewed():
    masses = draw(TRUTH, 3e6, 13, np.random.default_rng(3))
    return masses, fit_arrays(masses, volume=3e6, log_mmin=13)


@pytest.mark.parametrize("name", [*NAMES, "log_phi_star", "log_ht"])
def test_each_end_is_where_the_direct_profile_has_fallen(skewed, name):
    masses, summary = skewed
    entry = (summary["parameters"] | summary["derived"])[name]
    theta = values(summary)
    index = {"log_phi_star": 3, "log_ht": 0}.get(name) if name not in NAMES else NAMES.index(name)
    ends = [
        (end, fall)
        for key, fall in (("interval_68", 0.5), ("interval_95", 1.9207))
        for end in entry[key]
    ]
    assert sum(end is not None for end, _ in ends) >= 2
    for end, fall in ends:

        def complete(free, end=end):
            at = np.insert(free, index, end)
            if name == "log_phi_star":
                at[3] = LN10 * (end - at[0])
            if name == "log_ht":
                at[0] = end - np.log10((at[1] + 2) / at[2]) / at[2]
            return at

        if end is not None:
            found = direct_fall(masses, 3e6, 13, summary, complete)(np.delete(theta, index))
            assert (2 * found) ** 0.5 == pytest.approx((2 * fall) ** 0.5, abs=0.015)


@pytest.mark.parametrize("log_mass", [13.1, 13.83, 14.6, 15.2])
def test_the_band_of_a_skewed_fit_is_the_profile_of_the_density(skewed, log_mass):
    masses, summary = skewed
    densities = [log_phi(theta, log_mass) for theta in summary["likelihood_boundary"]]
    for end in (min(densities), max(densities)):

        def complete(shape, end=end):
            return np.r_[shape, end - log_phi([*shape, 0], log_mass)]

        found = direct_fall(masses, 3e6, 13, summary, complete)(values(summary)[:3])
        assert (2 * found) ** 0.5 == pytest.approx(1, abs=0.08)


def test_intervals_hold_the_truth_where_symmetric_errors_do_not():
    summaries = [small_fit(1000, seed) for seed in range(40)]
    narrow, wide = (np.mean([holds(s, TRUE_PARAMETERS, n) for s in summaries], 0) for n in (68, 95))
    assert narrow.min() > 0.52 and narrow.max() < 0.85 and wide.min() > 0.87


def test_an_open_end_is_null_and_prints_as_a_limit():
    masses = 10 + np.log10(np.random.default_rng(4).uniform(0.02, 1, 5000) ** (-1 / 0.9))
    catalog = {"data": {"mass": 10**masses}, "volume": 1e5, "log_mmin": 10, "log_mmax": 11.8}
    result = mrpfit.fit({"catalogs": catalog, "model": {"fixed": {"beta": 1}}})
    low, high = result.summary["parameters"]["log_hs"]["interval_95"]
    assert low > 12 and high is None and "> " in result.table


def test_sample_says_why_its_verdict_differs():
    volume = 1000 / number_density(TRUTH, 14)
    seed = next(seed for seed in range(20) if small_fit(1000, seed)["status"] == "ok")
    np.savetxt("a.txt", 10 ** draw(TRUTH, volume, 14, np.random.default_rng(seed)))
    flags = ["a.txt", "--volume", volume, "--log-mmin", 14, "--no-plots"]
    assert "may call such a fit unconstrained" in cli("fit", *flags).stderr
    result = cli("sample", *flags, "--set", "sampler.steps=800")
    assert result.exit_code == 3 and "`mrpfit fit` accepts these data" in result.stderr


@needs_data
def test_the_intervals_of_the_papers_haloes():
    entries = summary_of("fit", *N2GC, "--log-mmin", 12)["parameters"]
    wanted = {"log_hs": [14.3716, 14.5095], "alpha": [-1.91306, -1.87749], "beta": [0.9552, 1.5222]}
    for name, ends in wanted.items():
        assert entries[name]["interval_68"] == pytest.approx(
            ends, abs=0.005 * entries[name]["error"]
        )


def test_a_rival_model_is_quoted_with_its_ln_a_under_a_mean_density():
    box = {"box_size": 45, "log_mmin": 12}
    mrpfit.mock({"mass_function": {"z": 0}, "box": box, "seed": 1}, output="box.h5")
    overrides = {"model.mean_density": {"omega_m": 0.3, "sigma": 5}}
    summary = mrpfit.fit("box.h5", overrides=overrides).summary
    message = summary["warnings"][summary["warning_codes"].index("rival_model")]
    theta = [float(value) for value in re.findall(r" = (-?[\d.]+)", message)]
    # A rival fits the haloes as well as the best model does, to the three digits that are quoted.
    assert log_phi(theta, 12.5) == pytest.approx(log_phi(values(summary), 12.5), abs=0.5)
