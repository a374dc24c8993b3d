"""Right values where two features meet, from sums that share no code with the fit."""

import math
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from hypothesis import given
from hypothesis import strategies as st

import mrpfit
from laws import table
from laws.variations import fit
from mrpfit.engine.digest.cell_cuts import counts_between, cut_tally, particle_mass_shown
from mrpfit.engine.digest.mass_digest import MassDigest, MassScale
from mrpfit.engine.digest.pair_digest import PairDigest
from mrpfit.engine.digest.tally import RowCounts, Tally
from reference import log_phi
from support import DATA, LARGE_BOX, cli, needs_data, refusal, summary_of

pytestmark = pytest.mark.usefixtures("without_intervals")

EVOLVING_TRUTH = table.TRUTH | {"log_hs_z1": -0.9, "ln_a_z1": 3.0}
EVOLVING = {"evolution": {"log_hs": 1, "ln_a": 1}}
CONE = {"area": 100, "z_range": [0.05, 0.8], "log_mmin": 12.75}
FLUX_LIMITED = table.FLUX_CONE | {"selection": table.FLUX_LIMIT}


def drawn(box, truth=EVOLVING_TRUTH, **keys):
    """Draw `cone.h5`, and return its log masses and redshifts."""
    mrpfit.mock({"mass_function": truth, "box": box, "seed": 1, **keys}, output="cone.h5")
    with h5py.File("cone.h5") as file:
        return np.log10(file["mass"][:].astype(float)), file["redshift"][:]


def fit_cone(log_mass, z, box, model, **keys):
    columns = {"data": {"m": log_mass, "z": z}, "mass": "m", "redshift": "z"}
    return fit({"catalogs": columns | {"mass_unit": "log10 Msun/h"} | box | keys, "model": model})


def sigmas_apart(first, second):
    return max(
        abs(entry["value"] - second["parameters"][name]["value"]) / entry["error"]
        for name, entry in first["parameters"].items()
        if not entry["fixed"]
    )


def test_an_evolving_cones_ln_l_is_the_direct_sum():
    log_mass, z = drawn(CONE | {"area": 20})
    summary = fit_cone(log_mass, z, CONE | {"area": 20}, EVOLVING)
    found = {name: entry["value"] for name, entry in summary["parameters"].items()}

    def ell(log_mass, z):
        growth = np.log1p(z)
        log_hs = found["log_hs"] + found["log_hs_z1"] * growth
        ln_a = found["ln_a"] + found["ln_a_z1"] * growth
        return log_phi((log_hs, found["alpha"], found["beta"], ln_a), log_mass)

    edges = np.linspace(*CONE["z_range"], 401)
    volumes = np.diff(FlatLambdaCDM(100, 0.315).comoving_volume(edges).value) * 20 / 41252.96
    masses = CONE["log_mmin"] + 0.001 * (np.arange(3500) + 0.5)
    expected = 0.001 * np.exp(ell(masses[:, None], (edges[1:] + edges[:-1]) / 2)).sum(0) @ volumes
    direct = (ell(log_mass, z) + math.log(volumes.sum())).sum() - expected
    assert summary["log_likelihood"] == pytest.approx(direct, abs=0.1)


@pytest.mark.parametrize(
    ("model", "limits"),
    [
        ({}, {}),
        ({}, {"log_mmin": 12.5}),
        ({"form": "stepwise", "edges": [12.5, 13, 13.5, 14, 15]}, {}),
    ],
)
def test_a_free_densitys_ln_l_is_the_direct_sum(model, limits):
    box = FLUX_LIMITED | {"area": 200}
    log_mass, z = drawn(box, table.TRUTH)
    config = {"catalogs": {"path": "cone.h5", "radial_density": "free"} | limits, "model": model}
    result = mrpfit.fit(config)
    low, *_, high = model.get("edges", [limits.get("log_mmin", 11.5), 17])

    def expected_above(limit):
        return result.function.number_density(np.clip(limit, low, high - 1e-6))

    def limit_at(z):
        return 8 + 2 * np.log10(FlatLambdaCDM(100, 0.315).luminosity_distance(z).value)

    edges = np.linspace(*box["z_range"], 1001)
    volumes = np.diff(FlatLambdaCDM(100, 0.315).comoving_volume(edges).value) * 200 / 41252.96
    expected = expected_above(limit_at((edges[1:] + edges[:-1]) / 2)) @ volumes
    kept = (log_mass >= low) & (log_mass <= high)
    given_distance = np.log(result.function(log_mass[kept]) / expected_above(limit_at(z[kept])))
    direct = given_distance.sum() + kept.sum() * math.log(expected) - expected
    # The digest's cells leave a constant of 3e-4 for each object, alike under every model.
    assert result.summary["log_likelihood"] == pytest.approx(direct, abs=5e-4 * kept.sum())


@pytest.mark.parametrize("acts_on", ["true_mass", "observed_mass"])
def test_under_a_free_density_with_errors_fine_steps_fit_as_well_as_the_true_form(acts_on):
    selection = table.FLUX_LIMIT | {"acts_on": acts_on}
    drawn(table.FLUX_CONE | {"area": 500, "selection": selection, "mass_error": 0.1}, table.TRUTH)
    catalog = {"path": "cone.h5", "radial_density": "free", "log_mmin": 12.4, "log_mmax": 14.8}
    steps = {"form": "stepwise", "edges": np.linspace(12.4, 14.8, 9).round(2).tolist()}
    form, stepwise = (fit({"catalogs": catalog, "model": model}) for model in ({}, steps))
    assert stepwise["log_likelihood"] == pytest.approx(form["log_likelihood"], abs=10)


def test_negligible_errors_leave_stepwise_bins_as_they_are():
    drawn(FLUX_LIMITED | {"area": 500}, table.TRUTH)
    model = {"form": "stepwise", "edges": [12, 12.5, 13, 13.5, 14, 14.5]}
    exact = fit({"catalogs": {"path": "cone.h5"}, "model": model})
    blurred = fit({"catalogs": {"path": "cone.h5", "mass_error": 0.001}, "model": model})
    # With errors the haloes are not counted bin by bin, so a few lie on the wrong side of an edge.
    assert sigmas_apart(exact, blurred) < 0.3


def test_aic_tells_whether_a_cone_evolves():
    def gain(truth):
        log_mass, z = drawn(CONE | {"area": 20}, truth)
        static, evolving = (
            fit_cone(log_mass, z, CONE | {"area": 20}, model)["model_comparison"]
            for model in ({}, EVOLVING)
        )
        return static["aic"] - evolving["aic"], evolving["log_evidence"] - static["log_evidence"]

    aic_gain, evidence_gain = gain(table.TRUTH)
    # Two needless parameters cost 4, and gain a chi2 of two degrees of freedom.
    assert -4.01 < aic_gain < 6 and -20 < evidence_gain < 0
    assert min(gain(EVOLVING_TRUTH)) > 20


@pytest.mark.parametrize(
    ("box", "truth", "model", "keys"),
    [
        (CONE, EVOLVING_TRUTH, EVOLVING, {}),
        (FLUX_LIMITED, EVOLVING_TRUTH, {"evolution": 1, "fixed": {"beta_z1": 0}}, {}),
        (FLUX_LIMITED, table.TRUTH, {}, {}),
        (FLUX_LIMITED, table.TRUTH, {}, {"radial_density": "free"}),
    ],
)
def test_rounding_the_masses_hardly_moves_a_cones_fit(box, truth, model, keys):
    log_mass, z = drawn(box, truth)
    exact = fit_cone(log_mass, z, box, model, **keys)
    # The lightest bin is whole, as the limit is midway between two rounded masses.
    limit = {"log_mmin": 12.8} if "log_mmin" in box else {}
    rounded = fit_cone(log_mass.round(1), z, box | limit, model, **keys)
    assert (rounded["n_halos"], rounded["warning_codes"]) == (len(log_mass), [])
    # Rounding adds noise of its own, of about a fifth of a sigma.
    assert sigmas_apart(exact, rounded) < 0.6


def test_a_flux_limit_on_masses_as_they_are_written_keeps_no_row_below_it():
    deeper = table.FLUX_CONE | {"selection": table.FLUX_LIMIT | {"log_m50": 7.93}}
    log_mass, z = drawn(deeper, table.TRUTH)
    exact = fit_cone(log_mass, z, FLUX_LIMITED, {})
    rounded = fit_cone(log_mass.round(1), z, FLUX_LIMITED, {})
    assert rounded["n_halos"] == pytest.approx(exact["n_halos"], rel=0.01)


def test_rounded_groups_are_cut_at_the_edge_of_their_bin():
    config = table.config_of("deep groups", "schechter")
    catalog = config["catalogs"][0]
    exact = fit(config | {"catalogs": catalog | {"log_mmin": 13.45}})
    rounded = fit(
        config | {"catalogs": catalog | {"data": table.rounded(catalog["data"]), "log_mmin": 13.5}}
    )
    assert rounded["n_halos"] == exact["n_halos"]
    assert sigmas_apart(exact, rounded) < 0.3


def test_the_configs_omega_m_wins_over_the_files():
    drawn(CONE | {"area": 10}, omega_m=0.3)
    summary = summary_of("fit", "cone.h5", "--set", "omega_m=0.2", "--form", "schechter")
    whole_sky = np.diff(FlatLambdaCDM(100, 0.2).comoving_volume(CONE["z_range"]).value)[0]
    assert summary["catalogs"][0]["volume"] == pytest.approx(whole_sky * 10 / 41252.96, rel=1e-5)
    assert summary["catalogs"][0]["omega_m"] == 0.2
    # The mock's redshifts show that it was drawn in the other cosmology.
    assert summary["warning_codes"] == ["file_overridden", "distance_mismatch"]


@pytest.mark.parametrize("digested_with", [None, 0.25])
def test_a_cones_digest_keeps_to_its_own_omega_m(digested_with):
    log_mass, z = drawn(CONE | {"area": 10})
    np.savetxt("cone.txt", np.c_[10**log_mass, z], header="mass z")
    config = {"catalogs": CONE | {"path": "cone.txt", "mass": "mass", "redshift": "z", "area": 10}}
    config["omega_m"] = digested_with
    mrpfit.digest(config, output="digest.h5")
    assert "`omega_m`" in refusal("fit", "digest.h5", "--set", "omega_m=0.4")
    own = fit(config | {"model": EVOLVING})
    for stated in (None, digested_with or 0.315):
        found = fit("digest.h5", overrides={"omega_m": stated, "model": EVOLVING})
        assert sigmas_apart(own, found) < 1e-3


def test_a_parameter_that_is_fixed_only_at_z0_is_said_to_be():
    drawn(CONE | {"area": 30})
    result = cli(
        "fit", "cone.h5", "--evolution", 1, "--set", "model.fixed.beta=1", "--no-plots", "-o", "out"
    )
    assert "fixed at z = 0" in result.stdout
    assert "(fixed at $z = 0$)" in Path("out/parameters.tex").read_text()
    advised = "{log_hs: 1, alpha: 1, beta: 0, ln_a: 1}"
    assert f"`model.evolution: {advised}` [fixed_at_z0]" in result.stderr

    model = ["--set", f"model={{evolution: {advised}, fixed: {{beta: 1}}}}"]
    result = cli("fit", "cone.h5", *model, "--strict", "--no-plots")
    assert result.exit_code == 0 and "fixed at" not in result.stdout


def slope_gaps(summary):
    epochs = [summary, *summary["at_redshift"]]
    slopes = [(epoch["parameters"]["alpha_1"], epoch["parameters"]["alpha_2"]) for epoch in epochs]
    return np.array([first["value"] - second["value"] for first, second in slopes])


def fit_double_schechter(curves):
    model = {"form": "double_schechter", "evolution": 1}
    return fit({"units": "physical", "curves": curves, "model": model})


@pytest.mark.parametrize(("rate", "codes"), [(0.3, []), (2.0, ["parts_cross"])])
def test_an_evolving_double_schechter_is_ordered_where_its_data_are(rate, codes):
    log_mass = np.linspace(8.5, 11.7, 17)
    curves = []
    ratio = 10 ** (log_mass - 10.8)
    for seed, z in enumerate((1, 1.5, 2)):
        alpha_1 = -0.4 + rate * math.log((1 + z) / 2.5)
        phi = math.log(10) * np.exp(-ratio) * (3e-3 * ratio ** (alpha_1 + 1) + 4e-4 * ratio**-0.6)
        phi *= np.exp(0.02 * np.random.default_rng(seed).standard_normal(len(phi)))
        keys = {"density": "phi", "density_kind": "dn/dlog10M", "bin_width": 0, "z": z}
        errors = {"error": 0.02, "error_kind": "fractional"}
        curves.append({"data": {"mass": 10**log_mass, "phi": phi}} | keys | errors)
    summary = fit_double_schechter(curves)
    assert slope_gaps(summary)[1:] == pytest.approx(1.2 + rate * np.log([0.8, 1, 1.2]), abs=0.15)
    assert summary["warning_codes"] == codes


@needs_data
def test_so_is_that_of_a_published_table():
    text = (DATA / "observed/ilbert2013_gsmf.txt").read_text()
    blocks = [np.loadtxt(block.splitlines()[1:]) for block in text.split("# z_")[3:6]]
    keys = {"mass_unit": "log10 Msun", "density": "phi", "density_kind": "log10 dn/dlog10M"}
    keys |= {"error": {"lower": "low", "upper": "high"}, "error_kind": "dex", "bin_width": 0}
    curves = [
        keys | {"z": z, "data": dict(zip(("mass", "phi", "low", "high"), rows.T, strict=True))}
        for z, rows in zip((0.95, 1.3, 1.75), blocks, strict=True)
    ]
    summary = fit_double_schechter(curves)
    gaps = slope_gaps(summary)
    assert (gaps[1:] > 0).all()
    assert (gaps[0] < 0) == ("parts_cross" in summary["warning_codes"])


@needs_data
@pytest.mark.parametrize("particle_mass", [None, 2.75e7])
def test_stepwise_bins_of_a_real_digest_are_those_of_its_haloes(particle_mass):
    catalog = {
        "path": DATA / "n2gc/n2gc-h1_z0.fof.compact",
        "mass": 1,
        "counts": 2,
        "box_size": 140,
    }
    catalog |= {"particle_mass": particle_mass, "log_mmin": 9.5}
    mrpfit.digest({"catalogs": catalog}, output="digest.h5")
    model = {"form": "stepwise", "edges": np.arange(9.6, 14.3, 0.2).round(1).tolist()}
    from_halos = fit({"catalogs": catalog, "model": model})
    assert sigmas_apart(from_halos, fit("digest.h5", overrides={"model": model})) < 0.15


def test_stepwise_edges_among_whole_particles_are_warned_of():
    box = {"box_size": 300, "log_mmin": 12, "particle_mass": 5e10}
    mrpfit.mock({"mass_function": table.TRUTH, "box": box, "seed": 1}, output="box.h5")
    summary = summary_of("fit", "box.h5", "--form", "stepwise", "--edges", "12,12.3,12.6,13")
    assert summary["warning_codes"] == ["misplaced_limit"]
    advised = summary["warnings"][0].rpartition(" ")[2]
    mended = summary_of("fit", "box.h5", "--form", "stepwise", "--edges", advised)
    assert mended["warning_codes"] == []
    edges = 10 ** np.array(mended["model"]["edges"])
    truth = mrpfit.MRP(**table.TRUTH)
    expected = np.log10(truth.number_density(edges[:-1], edges[1:]) / np.diff(np.log10(edges)))
    for entry, value in zip(mended["parameters"].values(), expected, strict=True):
        assert entry["value"] == pytest.approx(value, abs=3 * entry["error"])


def test_a_stepwise_fit_with_an_offset_of_zero_prints_and_writes():
    flags = ["--form", "stepwise", "--edges", "13,13.5,14", "--mass-offset", 0, "-o", "out"]
    assert "13.5 to 14" in cli("fit", LARGE_BOX, *flags, "--no-plots").stdout
    assert "13.5--14" in Path("out/parameters.tex").read_text()


@given(
    st.floats(12.01, 12.49),
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, 1e9, 4e9]),
)
def test_a_cut_digest_holds_the_haloes_within_the_limit(limit, upper, log, particle_mass):
    rng = np.random.default_rng(1)
    masses = 10 ** rng.uniform(12, 12.5, 40_000)
    if particle_mass:
        masses = np.round(masses / particle_mass) * particle_mass
    log_mass = np.log10(masses)
    scale = MassScale(log=log)
    second = 5 * log_mass + 0.01 * rng.standard_normal(len(masses)) - 60
    stored = log_mass if log else masses
    pairs = {"error_proxy": PairDigest.of(stored, second, scale)}
    tally = Tally(MassDigest.of(stored, scale), RowCounts(), pairs)
    within = log_mass <= limit + 1e-6 if upper else log_mass >= limit - 1e-6

    cut = cut_tally(tally, limit, particle_mass, upper=upper)
    # A cell holds up to 140 haloes, whose binomial noise is then 6.
    assert cut.digest.n_halos == pytest.approx(within.sum(), abs=20)
    cloud = cut.pairs["error_proxy"].cloud()
    assert cloud.weights.sum() == pytest.approx(cut.digest.n_halos)
    for found, exact in ((cloud.log_mass, log_mass), (cloud.covariate / 5, second / 5)):
        assert np.average(found, weights=cloud.weights) == pytest.approx(
            exact[within].mean(), abs=4e-4
        )
    counts = counts_between(tally.digest, np.array([11, limit, 13]), particle_mass)
    assert counts.sum() == pytest.approx(len(masses))
    assert counts[1] == pytest.approx((log_mass >= limit - 1e-6).sum(), abs=20)


@pytest.mark.parametrize(("fewest", "shown"), [(20, 3e9), (400, 3e9), (5000, 0)])
def test_a_digest_shows_the_particle_mass_of_light_haloes(fewest, shown):
    particles = np.round(fewest * 10 ** np.random.default_rng(1).uniform(0, 1, 100_000))
    digest = MassDigest.of((3e9 * particles).astype(np.float32), MassScale())
    assert (particle_mass_shown(digest) or 0) == pytest.approx(shown, rel=1e-6)
