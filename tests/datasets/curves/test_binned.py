"""Counts, averaged bins, n(>M), covariances and errors as papers print them."""

import h5py
import numpy as np
import pytest
import yaml
from scipy import integrate, optimize, special

import mrpfit
from reference import NAMES, TRUTH, log_phi
from support import DATA, needs_data, refusal, write

pytestmark = pytest.mark.usefixtures("without_intervals")
EDGES = np.arange(12, 16.1, 0.5)
VOLUME = 1e8
SCHECHTER = ("log_mstar", "alpha", "log_phi_star")


def bin_integrals(theta, sigma=0.0):
    m = np.arange(9.0005, 18, 0.001)
    above = special.ndtr((m - EDGES[:, None]) / max(sigma, 1e-9))
    return -np.diff(above @ np.exp(log_phi(theta, m))) * 0.001


def fit(model=None, top=None, **keys):
    return mrpfit.fit({"curves": keys, "model": model} | (top or {})).summary


def found(summary, key="value", names=NAMES):
    return np.array([summary["parameters"][name][key] for name in names])


def table(**columns):
    data = {"m": EDGES[:-1] + 0.25, "lo": EDGES[:-1], "hi": EDGES[1:]} | columns
    return {"data": data, "mass": "m", "mass_unit": "log10 Msun/h"}


MEANS = bin_integrals(TRUTH) / 0.5
DENSITIES = {"density": "phi", "density_kind": "dn/dlog10M"}


@pytest.mark.parametrize(
    "bins", [{"bin_width": 0.5}, {"bin_width": "w"}, {"mass": {"lower": "lo", "upper": "hi"}}]
)
def test_the_model_is_averaged_over_each_bin(bins):
    keys = (
        table(phi=MEANS, w=np.full(8, 0.5))
        | DENSITIES
        | {"error": 0.01, "error_kind": "fractional"}
    )
    assert found(fit(**keys | bins)) == pytest.approx(TRUTH, abs=1e-3)
    assert any("bin_width" in warning for warning in fit(**keys)["warnings"])
    assert not any("bin_width" in warning for warning in fit(**keys, bin_width=0)["warnings"])


@pytest.mark.parametrize("sigma", [0, 0.02, 0.3])
def test_counts_are_poisson_and_empty_bins_count(sigma):
    counts = np.random.default_rng(1).poisson(3e6 * bin_integrals(TRUTH, sigma))
    summary = fit(
        **table(n=counts), counts="n", bin_width=0.5, volume=3e6, mass_error=sigma or None
    )

    def cost(theta):
        means = 3e6 * bin_integrals(theta, sigma) + 1e-300
        return means.sum() - counts @ np.log(means)

    best = found(summary)
    axes = np.linalg.cholesky(summary["covariance"])
    moves = optimize.minimize(lambda x: cost(best + axes @ x), np.zeros(4)).x
    assert counts[-1] == 0 and summary["curves"][0]["n_points"] == 8
    assert moves == pytest.approx(0, abs=0.01)


def test_counts_take_cosmic_variance_and_a_tolerance():
    keys = table(n=(VOLUME * MEANS / 2).round()) | {
        "counts": "n",
        "bin_width": 0.5,
        "box_size": VOLUME ** (1 / 3),
    }
    exact, *others = (
        fit(**keys),
        fit(**keys, cosmic_variance=0.05),
        fit({"tolerance": 0.05}, **keys),
    )
    for other in others:
        assert found(other, "error")[1] > 3 * found(exact, "error")[1]
        assert np.abs((found(other) - TRUTH) / found(other, "error")).max() < 0.5


def test_a_cumulative_table_is_differenced_or_doubted():
    counts = np.random.default_rng(2).poisson(VOLUME * MEANS / 2)
    keys = table(n=counts, above=counts[::-1].cumsum()[::-1] / VOLUME)
    binned = fit(**keys, counts="n", bin_width=0.5, volume=VOLUME)
    keys |= {"mass": "lo", "density": "above", "density_kind": "n(>M)"}
    assert found(fit(**keys, volume=VOLUME)) == pytest.approx(found(binned), abs=1e-3)
    assert any(
        "check the volume" in warning for warning in fit(**keys, volume=VOLUME / 77)["warnings"]
    )
    keys["data"]["above"] = np.array(
        [
            integrate.quad(lambda m: np.exp(log_phi(TRUTH, m)), low, 18, epsabs=0)[0]
            for low in EDGES[:-1]
        ]
    )
    bare = fit(**keys, error=0.01, error_kind="dex")
    assert found(bare) == pytest.approx(TRUTH, abs=1e-4)
    assert any("not independent" in warning for warning in bare["warnings"])


@pytest.mark.parametrize("name", ["cov.txt", "cov.npy", "cov.h5"])
def test_a_covariance_is_cut_with_the_rows(name):
    matrix = np.outer(MEANS, MEANS) * 1e-3 * (np.eye(8) + 0.5)
    phi = np.random.default_rng(3).multivariate_normal(MEANS, matrix, method="cholesky")
    np.savetxt("cov.txt", matrix), np.save("cov.npy", matrix)
    with h5py.File("cov.h5", "w") as file:
        file["covariance"] = matrix
    summary = fit(**table(phi=phi), **DENSITIES, bin_width=0.5, covariance=name, log_mmin=12.5)
    misses = (phi - bin_integrals(found(summary)) / 0.5)[1:] / MEANS[1:]
    assert summary["goodness_of_fit"]["chi2"] == pytest.approx(
        misses @ np.linalg.solve(1e-3 * (np.eye(7) + 0.5), misses), rel=1e-3
    )


@pytest.mark.parametrize(
    ("matrix", "told"), [(np.eye(5), "wrong size"), (np.ones((8, 8)), "positive definite")]
)
def test_a_bad_covariance_is_refused(matrix, told):
    np.savetxt("cov.txt", matrix)
    with pytest.raises(mrpfit.InputError, match=told):
        fit(**table(phi=MEANS), **DENSITIES, covariance="cov.txt")


def test_errors_as_papers_print_them():
    logs = np.log10(MEANS) + 0.03 * np.sin(np.arange(8) * 2)
    e = np.full(8, 0.05)
    keys = table(phi=logs, e=e, minus=-e, low=logs - e, high=logs + e, inf=np.r_[e[:-1], np.inf])
    keys |= {
        "density": "phi",
        "density_kind": "log10 dn/dlog10M",
        "bin_width": 0.5,
        "error_kind": "dex",
    }
    plain = fit(**keys, error="e")
    signed = fit(**keys, error={"lower": "minus", "upper": "e"})
    bounds = fit(**keys | {"error_kind": "bounds"}, error={"lower": "low", "upper": "high"})
    for other in (signed, bounds):
        assert found(other, "error") == pytest.approx(found(plain, "error"), rel=1e-5)
    with pytest.raises(mrpfit.InputError, match="error_kind: bounds"):
        fit(**keys, error={"lower": "low", "upper": "high"})

    keys["data"]["phi"] = logs + np.r_[np.zeros(7), 3]
    limited = fit(**keys, error={"lower": "inf", "upper": "e"})
    assert found(limited) == pytest.approx(found(fit(**keys, error="e", log_mmax=15.5)), abs=1e-4)
    keys["data"]["phi"] = logs - np.r_[np.zeros(7), 1]
    assert found(fit(**keys, error={"lower": "inf", "upper": "e"})) == pytest.approx(
        found(fit(**keys, error="e")), abs=1e-4
    )

    ends = table(phi=MEANS, low=0.9 * MEANS, high=1.1 * MEANS) | DENSITIES
    summary = fit(**ends, error={"lower": "low", "upper": "high"}, error_kind="linear")
    assert any("error_kind: bounds" in warning for warning in summary["warnings"])


def test_a_catalogue_of_bin_centres_is_pointed_to_curves():
    keys = table(n=(VOLUME * MEANS / 2).round()) | {"counts": "n", "volume": VOLUME, "log_mmin": 12}
    assert any(
        "`curves`" in warning for warning in mrpfit.fit({"catalogs": keys}).summary["warnings"]
    )


def test_where_picks_rows_of_a_stacked_table():
    rows = [
        f"{name},{z},{m},{phi * (1 + z)}"
        for name, z in (("A", 0), ("B", 1))
        for m, phi in zip(EDGES + 0.25, MEANS, strict=False)
    ]
    keys = {
        "path": str(write("t.csv", "\n".join(["run,z,m,phi", *rows, ""]))),
        "mass": "m",
        "mass_unit": "log10 Msun/h",
        "bin_width": 0.5,
    } | DENSITIES
    assert any("masses repeat" in warning for warning in fit(**keys)["warnings"])
    for where in ({"run": "A"}, {"z": 0}, {"z": [None, 0.5]}):
        summary = fit(**keys, where=where)
        assert found(summary) == pytest.approx(TRUTH, abs=1e-3)
        assert summary["curves"][0]["rows_left_out"]["where"] == 8
    line = refusal(
        "fit", write("c.yaml", yaml.dump({"curves": keys | {"where": {"run": "C", "z": 0}}}))
    )
    assert "run holds 'A', 'B'; z holds 0, 1" in line


def published(file, model, **keys):
    return fit(model, {"units": "physical"}, path=DATA / file, mass_unit="log10 Msun", **keys)


MDPL2 = {
    "mass": {"lower": "log10_mass_lower", "upper": "log10_mass_upper"},
    "counts": "count",
    "box_size": 1475.579,
}


@needs_data
def test_mdpl2():
    one = published(
        "multidark/counts.csv", None, **MDPL2, where={"simulation": "MDPL2", "z": 0}, log_mmin=13
    )
    assert (found(one) - [14.50887, -1.86091, 0.69972, -44.42232]) / found(
        one, "error"
    ) == pytest.approx(0, abs=0.02)
    assert one["curves"][0]["deviance"] == pytest.approx(27.925, abs=0.01)
    five = published(
        "multidark/counts.csv",
        {"evolution": 2},
        **MDPL2,
        where={"simulation": "MDPL2"},
        redshift="z",
        log_mmin=12.5,
    )
    expected = [
        14.43788,
        -1.83536,
        0.65455,
        -43.94726,
        -0.79762,
        -0.03299,
        -0.04318,
        3.43503,
        -0.53780,
        -0.05923,
        -0.02952,
        2.12592,
    ]
    names = list(five["parameters"])
    assert (found(five, names=names) - expected) / found(five, "error", names) == pytest.approx(
        0, abs=0.02
    )
    assert five["curves"][0]["deviance"] == pytest.approx(137.17, abs=0.02)


LOGS = {"density_kind": "log10 dn/dlog10M", "error_kind": "dex"}


@needs_data
@pytest.mark.parametrize(
    ("file", "keys", "expected"),
    [
        (
            "jones2018_himf.txt",
            LOGS
            | {"mass": 1, "density": 2, "error": {"lower": 3, "upper": 4}, "error_kind": "bounds"},
            [9.93928, -1.25487, -2.34423],
        ),
        (
            "martin2010_himf.csv",
            {
                "mass": 1,
                "density": 2,
                "density_kind": "dn/dlnM",
                "covariance": DATA / "observed/martin2010_covariance.txt",
            },
            [9.90202, -1.24146, -2.29234],
        ),
    ],
)
def test_hi_mass_functions(file, keys, expected):
    summary = published(f"observed/{file}", {"form": "schechter"}, **keys)
    assert (found(summary, names=SCHECHTER) - expected) / found(
        summary, "error", SCHECHTER
    ) == pytest.approx(0, abs=0.02)


@needs_data
@pytest.mark.parametrize(
    ("file", "keys"),
    [
        (
            "weibel2024_gsmf.txt",
            {
                "mass": "SM",
                "density": "phi",
                "error": {"lower": "lo_err", "upper": "hi_err"},
                "where": {"zmin": 4.5},
                "bin_width": 0.5,
            },
        ),
        ("li_white2009_gsmf.txt", {"mass": 1, "density": 2, "error": {"lower": 3, "upper": 4}}),
        (
            "tomczak2013_gsmf.txt",
            {"mass": 1, "density": 5, "error": {"lower": 7, "upper": 6}, "bin_width": 0.25},
        ),
    ],
)
def test_stellar_mass_functions_fit_as_they_stand(file, keys):
    summary = published(f"observed/{file}", {"form": "schechter"}, **LOGS, **keys)
    assert summary["status"] == "ok" and 10.5 < summary["parameters"]["log_mstar"]["value"] < 11.6


def test_a_covariance_that_is_too_large_is_refused_and_not_cut():
    with h5py.File("cov.h5", "w") as file:
        file.create_dataset("cov", shape=(3001, 3001), dtype=float)
    data = {"m": [12.0, 13.0, 14.0], "phi": [1e-2, 1e-3, 1e-4]}
    curve = {"data": data, "mass": "m", "mass_unit": "log10 Msun/h", "density": "phi"}
    curve |= {"density_kind": "dn/dlog10M", "covariance": "cov.h5"}
    with pytest.raises(mrpfit.InputError, match="at most 3000 rows"):
        mrpfit.fit({"curves": curve})
