import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import mrpfit
from mrpfit.stored.file_names import FIT_TABLES
from reference import TRUTH, draw, errors, exact_log_likelihood, newton_check, values
from support import (
    FIXTURES,
    LARGE_BOX,
    N2GC,
    ROOT,
    cli,
    fit_arrays,
    needs_data,
    refusal,
    summary_of,
    write,
)

VOLUME = 200.0**3


@pytest.fixture(scope="module")
def halos():
    return draw(TRUTH, VOLUME, 12, np.random.default_rng(1))


def hdf5(name, **datasets):
    with h5py.File(name, "w") as file:
        file.update(datasets)
    return name


@pytest.mark.parametrize("high", [np.inf, 14.8])
def test_the_fit_is_that_of_the_direct_sum(halos, high):
    summary = fit_arrays(halos, volume=VOLUME, log_mmin=12.2, log_mmax=high if high < 20 else None)
    kept = halos[(halos >= 12.2) & (halos <= high)]

    def direct(theta):
        return exact_log_likelihood(theta, kept, VOLUME, 12.2, high)

    offsets, direct_errors = newton_check(direct, summary)
    assert summary["n_halos"] == len(kept)
    assert np.abs(offsets).max() < 1e-4
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=2e-3)
    assert summary["log_likelihood"] == pytest.approx(direct(values(summary)), abs=1e-4)


def test_five_million_tied_float32_masses_match_the_direct_sum():
    volume = 1000.0**3
    low = np.log10(99.5e10)
    masses = np.round(10 ** draw(TRUTH, volume, low, np.random.default_rng(2)) / 1e10).astype("f4")
    hdf5("a.h5", **{"Group/M": masses})
    summary = summary_of(
        "fit", "a.h5", "--mass-unit", "1e10 Msun/h", "--box-size", 1000, "--particle-mass", 1e10
    )
    distinct, counts = np.unique(masses.astype(float), return_counts=True)
    offsets, _ = newton_check(
        lambda theta: exact_log_likelihood(
            theta, np.log10(distinct) + 10, volume, low, counts=counts
        ),
        summary,
        step=0.02,
    )
    assert np.abs(offsets).max() < 1e-3
    assert summary["goodness_of_fit"]["p_value"] > 0.001
    assert "100 particles" in summary["warnings"][0]


def test_two_boxes_with_upper_limits_priors_and_a_fixed_parameter(halos):
    small = draw(TRUTH, 50.0**3, 11, np.random.default_rng(3), high=13)
    summary = mrpfit.fit(
        {
            "catalogs": [
                {"data": {"mass": 10**halos}, "volume": VOLUME, "log_mmin": 12},
                {"data": {"mass": 10**small}, "box_size": 50, "log_mmin": 11, "log_mmax": 13},
            ],
            "model": {"fixed": {"beta": 0.7}, "priors": {"alpha": {"normal": [-1.9, 0.01]}}},
        }
    ).summary

    def direct(theta):
        total = exact_log_likelihood(theta, halos, VOLUME, 12) - ((theta[1] + 1.9) / 0.01) ** 2 / 2
        return total + exact_log_likelihood(theta, small, 50.0**3, 11, 13)

    offsets, direct_errors = newton_check(direct, summary)
    assert np.abs(offsets).max() < 1e-4
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=2e-3)
    assert summary["parameters"]["beta"] == {"value": 0.7, "error": 0, "fixed": True}


@pytest.mark.parametrize("fixed", [["ln_a"], ["alpha"], ["log_hs"], ["log_hs", "alpha", "beta"]])
def test_any_parameter_can_be_fixed(halos, fixed):
    truth = dict(zip(("log_hs", "alpha", "beta", "ln_a"), TRUTH, strict=True))
    model = {"fixed": {name: truth[name] for name in fixed}}
    summary = fit_arrays(halos, volume=VOLUME, log_mmin=12, model=model)
    offsets, _ = newton_check(lambda theta: exact_log_likelihood(theta, halos, VOLUME, 12), summary)
    assert summary["status"] == "ok"
    assert np.abs(offsets).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "bounds"), [("alpha", [-1.7, 0]), ("ln_a", [-60, -45]), ("log_hs", [12, 14])]
)
def test_a_maximum_on_a_bound_is_unconstrained(halos, name, bounds):
    common = {"volume": VOLUME, "log_mmin": 12}
    summary = fit_arrays(halos, model={"priors": {name: {"uniform": bounds}}}, **common)
    assert (summary["status"], summary["unconstrained"][0]) == ("unconstrained", name)
    edge = summary["parameters"][name]["value"]
    assert edge in bounds
    pinned = fit_arrays(halos, model={"fixed": {name: edge}}, **common)
    np.testing.assert_allclose(values(summary), values(pinned), rtol=1e-6)


def test_a_pure_power_law_is_unconstrained_and_exits_3():
    hdf5("a.h5", mass=1e10 * np.random.default_rng(4).uniform(0.02, 1, 5000) ** (-1 / 0.9))
    result = cli("fit", "a.h5", "--volume", 1e4, "--log-mmin", 10, "--log-mmax", 11.8, "-o", "out")
    assert result.exit_code == 3
    assert "log_hs" in result.stderr and "model.fixed" in result.stderr
    assert json.loads(Path("out/summary.json").read_text())["status"] == "unconstrained"


@pytest.mark.usefixtures("without_intervals")
def test_noise_that_mimics_a_sharp_cut_off_is_called_out():
    # The true cut-off lies 1.6 dex above the heaviest halo.
    truth = np.array([11.66, -1.586, 1.007, -29.921])
    volume = 4e4
    misled = 0
    for seed in range(40):
        masses = draw(truth, volume, 9.3, np.random.default_rng(seed), 10)
        summary = fit_arrays(masses, volume=volume, log_mmin=9.3, log_mmax=10)
        if summary["status"] == "ok" and abs(values(summary) - truth)[0] > 4 * errors(summary)[0]:
            misled += 1
            assert any("very different model" in warning for warning in summary["warnings"])
    assert misled


def test_derived_errors_follow_from_the_covariance():
    summary = summary_of("fit", LARGE_BOX)
    draws = np.random.default_rng(5).multivariate_normal(
        values(summary), summary["covariance"], 20_000
    )
    phi_star = draws[:, 3] / np.log(10) + draws[:, 0]
    assert summary["derived"]["log_phi_star"]["error"] == pytest.approx(phi_star.std(), rel=0.03)


@pytest.mark.usefixtures("without_intervals")
def test_p_values_are_uniform_and_a_wrong_model_is_called_out(halos):
    rng = np.random.default_rng(6)
    fits = [fit_arrays(draw(TRUTH, 2e6, 12, rng), volume=2e6, log_mmin=12) for _ in range(60)]
    assert 0.38 < np.mean([summary["goodness_of_fit"]["p_value"] for summary in fits]) < 0.62
    holed = fit_arrays(halos[(halos < 12.5) | (halos > 12.6)], volume=VOLUME, log_mmin=12)
    assert any("poor fit" in warning for warning in holed["warnings"])


def test_rows_left_out_are_counted_by_cause(halos):
    faulty = [0, 0, -5, np.nan, np.nan, np.inf, 1e11, 1e17]
    hdf5("a.h5", mass=np.r_[10**halos, faulty].astype(">f8"))
    summary = summary_of("fit", "a.h5", "--box-size", 200, "--log-mmin", 12, "--log-mmax", 16.5)
    left_out = {
        cause: rows for cause, rows in summary["catalogs"][0]["rows_left_out"].items() if rows
    }
    assert left_out == {
        "zero_mass": 2,
        "negative_mass": 1,
        "nan_mass": 3,
        "below_log_mmin": 1,
        "above_log_mmax": 1,
    }
    assert summary["n_halos"] == len(halos)
    assert "2 with zero mass" in summary["warnings"][0]


@pytest.mark.parametrize("dtype", ["f4", "f8", "i8"])
def test_limits_are_inclusive(halos, dtype):
    hdf5("a.h5", mass=np.r_[10 ** halos[halos < 15], 1e12, 1e15].astype(dtype))
    summary = summary_of("fit", "a.h5", "--box-size", 200, "--log-mmin", 12, "--log-mmax", 15)
    assert summary["n_halos"] == (halos < 15).sum() + 2


def test_units_give_the_same_physics(halos):
    hdf5("a.h5", per_h=10**halos, logs=halos - np.log10(0.7))
    base = values(summary_of("fit", "a.h5", "--mass", "per_h", "--box-size", 200, "--log-mmin", 12))
    logs = ["fit", "a.h5", "--mass", "logs", "--mass-unit", "log10 Msun"]
    converted = summary_of(*logs, "--h", 0.7, "--box-size", 200, "--log-mmin", 12)
    np.testing.assert_allclose(values(converted), base, rtol=1e-7)
    physical = summary_of(
        *logs, "--units", "physical", "--box-size", 200 / 0.7, "--log-mmin", 12 - np.log10(0.7)
    )
    shift = [-np.log10(0.7), 0, 0, 4 * np.log(0.7)]
    np.testing.assert_allclose(values(physical), base + shift, rtol=1e-7)
    assert "set `h`" in refusal(*logs, "--box-size", 200)


def test_doubtful_limits_are_pointed_out(halos):
    assert "lightest halo" in fit_arrays(halos, volume=VOLUME)["warnings"][0]
    assert "raise log_mmin" in fit_arrays(halos, volume=VOLUME, log_mmin=11.9)["warnings"][0]
    stepped = np.log10(np.round(10**halos / 5e10) * 5e10)
    assert "steps of 5e+10" in fit_arrays(stepped, volume=VOLUME, log_mmin=12.02)["warnings"][0]


def test_the_output_folder_repeats_the_run():
    result = cli("fit", ROOT / "configs/fit_boxes.yaml", "--set", "catalogs.1.log_mmin=13.2")
    assert result.exit_code == 0 and "log_hs" in result.stdout
    folder = Path("results/fit_boxes-fit")
    files = sorted(folder.glob("[!.]*"), key=lambda path: (path.stat().st_mtime_ns, path.name))
    assert {path.name for path in files} == {
        "fit.png",
        "fit.pdf",
        "config.yaml",
        "summary.json",
        *FIT_TABLES,
    }
    assert files[-1].name == "summary.json"
    first = json.loads(files[-1].read_text())
    assert np.abs((values(first) - TRUTH) / errors(first)).max() < 3
    assert summary_of("fit", folder / "config.yaml")["parameters"] == first["parameters"]
    summary_of("fit", folder / "config.yaml", "--set", "model.fixed.beta=1")
    assert not (folder / "fit.png").exists()


def test_check_and_quiet():
    assert cli("fit", LARGE_BOX, "--check").exit_code == 0
    assert not list(Path().iterdir())
    assert cli("fit", LARGE_BOX, "-q", "--no-plots").output == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.hd5", "no such file (did you mean a.h5?)"),
        ("a.h5 --mass Group/Mas --box-size 9", "datasets are: Group/Mass, logs, none, scaled"),
        ("a.h5 --box-size 9", "say which mass"),
        ("cut.h5", "is cut off"),
        ("a.h5 --mass Group/Mass", "no volume"),
        ("a.h5 --mass Group/Mass --box-size 9 --log-mmin 17", "no haloes within the limits"),
        ("a.h5 --mass Group/Mass --box-size 9 --log-mmin 14 --log-mmax 13", "reversed"),
        ("a.h5 --mass Group/Mass --box-size 9 --log-mmin 1e12", "write 12 for 1e12"),
        ("a.h5 --mass logs --box-size 9", "look like log masses"),
        ("a.h5 --mass logs --box-size 9 --log-mmin 12", "look like log masses"),
        ("a.h5 --mass scaled --box-size 9", "set `mass_unit`"),
        ("a.h5 --mass none --box-size 9", "holds no haloes"),
        ("a.h5 --mass Group/Mass --box-size 9 --mass-unit log10Msun/h", "masses are linear"),
        ("a.h5 --mass Group/Mass --box-size 9 --mass-unit log10Msun/h --log-mmax 15", "are linear"),
        ("a.h5 --mass Group/Mass --box-size 9 --mass-unit 1e10Msun/h", "too large for a halo"),
        ("a.h5 --mass Group/Mass --box-size 9 --counts logs", "row 1: `counts` must be a whole"),
        ("a.h5 --mass Group/Mass --box-size 9 --counts none", "differ in length"),
        ("a.h5 --set model.fixed.bta=1", "did you mean 'beta'"),
        ("a.h5 --set model.fixed.beta=-1", "beta must be above"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_results_alone(halos, arguments, message):
    masses = {"Group/Mass": 10**halos, "logs": halos, "scaled": 10 ** (halos - 10), "none": []}
    write("cut.h5", Path(hdf5("a.h5", **masses)).read_bytes()[:5000])
    earlier = write("out/summary.json", (FIXTURES / "version_1/summary_fit.json").read_bytes())
    before = earlier.read_bytes()
    assert message in refusal("fit", *arguments.split(), "-o", "out")
    assert earlier.read_bytes() == before


def test_mistakes_that_would_skew_or_lose_something_are_refused():
    assert "holds only haloes" in refusal("fit", LARGE_BOX, "--log-mmin", 12)
    write("config.yaml", f"catalogs: [{{path: {LARGE_BOX}}}, {{path: {LARGE_BOX}}}]")
    assert "the same haloes" in refusal("fit", "config.yaml")
    assert "single catalogue" in refusal("fit", "config.yaml", "--log-mmin", 13)
    assert "mrpfit did not write" in refusal("fit", LARGE_BOX, "-o", ".")
    assert cli("fit", LARGE_BOX, "-o", "config.yaml/below").exit_code == 1


@needs_data
@pytest.mark.parametrize(
    ("flags", "expected", "error"),
    [
        (
            ["--log-mmin", 10],
            [14.44141, -1.891761, 1.28456, -44.08850],
            [0.04946, 0.001126, 0.1676, 0.2438],
        ),
        (
            ["--particle-mass", "2.75e7"],
            [14.49000, -1.901768, 1.62178, -44.62204],
            [0.04792, 0.000601, 0.2347, 0.2549],
        ),
    ],
)
def test_the_papers_haloes(flags, expected, error):
    summary = summary_of("fit", *N2GC, *flags)
    assert np.abs((values(summary) - expected) / error).max() < 0.002
    np.testing.assert_allclose(errors(summary), error, rtol=2e-3)


@needs_data
def test_the_papers_haloes_below_the_cut_off_are_unconstrained():
    summary = summary_of("fit", *N2GC, "--log-mmin", 10, "--log-mmax", 13.30103, exit_code=3)
    assert "log_hs" in summary["unconstrained"]
