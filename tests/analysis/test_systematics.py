"""Cosmic variance, mass offsets and resampled errors."""

import h5py
import numpy as np
import pytest
from scipy import special

import finder_files as files
import mrpfit
from reference import TRUTH, draw, errors, exact_log_likelihood, log_phi, newton_check, values
from support import LARGE_BOX, ROOT, TRUE_PARAMETERS, fit_arrays, refusal, summary_of

BOX = {"box_size": 300, "log_mmin": 12.3}
OBSERVED = ROOT / "sample_catalogs/mock_observed.h5"


def mock(name="m.h5", seed=1, **box):
    config = {"mass_function": TRUE_PARAMETERS, "box": BOX | box, "seed": seed}
    return mrpfit.mock(config, output=name).summary


def test_the_marginal_likelihood_is_the_integral_over_the_fluctuation():
    halos = draw(TRUTH, 1e7, 12.5, np.random.default_rng(2))
    volume = 1e7
    np.savetxt("s.txt", [[12.5, 0.05], [17, 0.5]])
    variance = {"path": "s.txt", "correlation_length": 1000}
    summary = fit_arrays(halos, volume=volume, log_mmin=12.5, cosmic_variance=variance)
    grid = np.linspace(12.5, 17, 4501)
    modes = np.linspace(-6, 6, 3001)[:, None]
    weights = np.r_[1, np.tile([4, 2], 2250)[:-1], 1] * 0.001 / 3
    sizes = [0.05 + 0.1 * (m - 12.5) for m in (halos, grid)]
    factors = np.exp(modes * sizes[1] - sizes[1] ** 2 / 2)

    def direct(theta):
        total = (log_phi(theta, halos) + np.log(volume) - sizes[0] ** 2 / 2).sum()
        counts = volume * factors @ (weights * np.exp(log_phi(theta, grid)))
        logs = total + modes[:, 0] * sizes[0].sum() - counts - modes[:, 0] ** 2 / 2
        return special.logsumexp(logs) + np.log(0.004 / np.sqrt(2 * np.pi))

    offsets, direct_errors = newton_check(direct, summary)
    assert np.abs(offsets).max() < 0.03
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=0.01)
    assert summary["log_likelihood"] == pytest.approx(direct(values(summary)), abs=0.02)


def test_a_mocks_fluctuations_are_inferred_and_the_forecast_holds():
    box = {"cosmic_variance": {"sigma": 0.1, "correlation_length": 0.5}}
    drawn = mock(**box)["fluctuation"]
    summary = summary_of("fit", "m.h5")
    assert np.abs((values(summary) - TRUTH) / errors(summary)).max() < 3
    assert summary["catalogs"][0]["cosmic_variance"]["shift_with_halved_bins"] < 0.02
    assert (errors(summary_of("fit", "m.h5", "--cosmic-variance", 0)) < errors(summary) / 2).all()

    known = mrpfit.fit("m.h5", overrides={"model.fixed": TRUE_PARAMETERS}).summary
    found = known["catalogs"][0]["cosmic_variance"]
    truth = np.interp(found["log_mass"], drawn["log_mass"], drawn["ln_factor"])
    assert (
        np.abs(np.subtract(found["ln_factor"], truth)[1:6]).max() < 0.02 < np.abs(truth[1:6]).max()
    )

    fitted = dict(zip(TRUE_PARAMETERS, values(summary), strict=True))
    config = {"mass_function": fitted, "box": BOX | box}
    (design,) = mrpfit.forecast(config).summary["forecasts"]
    np.testing.assert_allclose(errors(summary), list(design["errors"].values()), rtol=0.15)


@pytest.mark.parametrize("box", [{}, {"mass_error": 0.2}], ids=["exact", "errors"])
def test_marginal_and_hierarchical_chains_agree(box):
    mock(cosmic_variance={"sigma": 0.15, "correlation_length": 3}, **box)
    marginal, hierarchical = (
        mrpfit.sample("m.h5", overrides={"sampler.hierarchical": hierarchical}).summary
        for hierarchical in (False, True)
    )
    assert marginal["status"] == hierarchical["status"] == "ok"
    assert np.abs((values(marginal) - values(hierarchical)) / errors(marginal)).max() < 0.1
    np.testing.assert_allclose(errors(marginal), errors(hierarchical), rtol=0.08)
    first, second = (
        summary["catalogs"][0]["cosmic_variance"] for summary in (marginal, hierarchical)
    )
    np.testing.assert_allclose(first["ln_factor"], second["ln_factor"], atol=0.02)
    np.testing.assert_allclose(first["ln_factor_error"], second["ln_factor_error"], rtol=0.1)


def test_a_marginal_chain_resumes():
    flags = ["sample", LARGE_BOX, "--cosmic-variance", 0.05, "--set"]
    summary_of(*flags, "sampler.steps=20", "-o", "parts", exit_code=3)
    parts, whole = (
        summary_of(*flags, "sampler.steps=40", "-o", name, exit_code=3)
        for name in ("parts", "whole")
    )
    assert parts == whole
    assert "cosmic_variance.sigma" in refusal(
        "sample", LARGE_BOX, "--cosmic-variance", 0.1, "-o", "parts"
    )


def test_variance_from_theory_is_bias_times_the_density_rms():
    # In a sphere of 8 Mpc/h the rms is σ8, and haloes near 3e12 Msun/h are unbiased.
    sphere = {"volume": 4 / 3 * np.pi * 8**3, "log_mmin": 10, "box_size": None}
    mock(cosmic_variance={"sigma": "theory", "theory": {"z": 0, "transfer": "EH"}}, **sphere)
    with h5py.File("m.h5") as file:
        sizes = np.interp(
            [12.5, 14], file["cosmic_variance/log_mass"], file["cosmic_variance/sigma"]
        )
    np.testing.assert_allclose(np.sqrt(np.expm1(sizes**2)) / 0.829, [0.96, 2.0], rtol=0.06)
    assert "cosmic_variance.theory.z" in refusal("fit", LARGE_BOX, "--cosmic-variance", "theory")


def test_a_joint_fit_recovers_an_injected_offset():
    mock("a.h5")
    mock("b.h5", seed=2, mass_offset=0.1, mass_error=0.15)
    catalogs = [{"path": "a.h5"}, {"path": "b.h5", "mass_offset": {"normal": [0, 0.3]}}]
    summary = mrpfit.fit({"catalogs": catalogs}).summary
    assert summary["parameters"]["mass_offset_1"]["error"] < 0.003
    assert np.abs((values(summary) - [*TRUTH, 0.1]) / errors(summary)).max() < 3


def test_an_offset_is_a_change_of_mass_scale():
    halos = draw(TRUTH, 1e7, 12.5, np.random.default_rng(3))
    keys = {"volume": 1e7, "log_mmin": 12.7}
    summary = fit_arrays(halos + 0.2, mass_offset={"normal": [0.2, 0.05]}, **keys)

    def direct(theta):
        shifted = exact_log_likelihood(theta[:4], halos + 0.2 - theta[4], 1e7, 12.7 - theta[4])
        return shifted - ((theta[4] - 0.2) / 0.05) ** 2 / 2

    offsets, direct_errors = newton_check(direct, summary)
    assert np.abs(offsets).max() < 1e-3
    np.testing.assert_allclose(errors(summary), direct_errors, rtol=5e-3)
    fixed = fit_arrays(halos + 0.2, mass_offset=0.2, **keys)
    np.testing.assert_allclose(
        values(fixed)[:4], values(fit_arrays(halos, volume=1e7, log_mmin=12.5))
    )
    assert (
        fit_arrays(halos + 0.2, mass_offset={"uniform": [-1, 1]}, **keys)["status"]
        == "unconstrained"
    )


@pytest.mark.parametrize("source", [LARGE_BOX, OBSERVED], ids=["exact", "errors"])
def test_the_bootstrap_matches_the_likelihoods_errors(source):
    summary = summary_of("fit", source, "--bootstrap", 60, "--set", "model.fixed.beta=0.72")
    np.testing.assert_allclose(
        list(summary["resampling"]["bootstrap"]["errors"].values()), errors(summary), rtol=0.3
    )


def test_the_jackknife_is_that_of_separate_fits_also_from_a_digest():
    flags = [files.gadget4(), "--mass", "fof", "--jackknife", 2]
    found = summary_of("fit", *flags)["resampling"]["jackknife"]
    region = (files.PLACES // 50) @ [4, 2, 1]
    fits = [
        values(
            fit_arrays(
                np.log10(files.MASSES[region != index]),
                volume=875_000,
                particle_mass=files.PARTICLE,
            )
        )
        for index in range(8)
    ]
    np.testing.assert_allclose(
        found["covariance"], 7 * np.cov(np.transpose(fits), ddof=0), rtol=1e-4
    )
    summary_of("digest", *flags, "-o", "d.h5")
    np.testing.assert_allclose(
        summary_of("fit", "d.h5")["resampling"]["jackknife"]["covariance"], found["covariance"]
    )
    assert "`positions: [x, y, z]`" in refusal("fit", LARGE_BOX, "--jackknife", 2)


def test_the_jackknife_sees_clustering_that_poisson_errors_miss():
    rng = np.random.default_rng(1)
    halos = draw(TRUTH, 1e7, 12, rng)
    places = dict(zip("xyz", 1e7 ** (1 / 3) * rng.random((3, len(halos))) ** 1.3, strict=True))
    model = {"fixed": {name: TRUE_PARAMETERS[name] for name in ("log_hs", "alpha", "beta")}}
    keys = {"box_size": 1e7 ** (1 / 3), "log_mmin": 12, "jackknife": 3, "positions": list(places)}
    summary = fit_arrays(halos, columns=places, model=model, **keys)
    assert summary["resampling"]["jackknife"]["errors"]["ln_a"] > 10 * errors(summary)[3]
