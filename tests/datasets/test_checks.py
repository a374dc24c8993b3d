"""A wrong description of a survey is named by what was observed, and a right one is not."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest
import yaml

import mrpfit
from mistakes import LOG_M50, clusters, distance_at, flux_limit_at, galaxies, groups, haloes
from support import DATA, FIXTURES, ROOT, needs_data, refusal, summary_of

pytestmark = pytest.mark.usefixtures("without_intervals")

FREE = {"radial_density": "free"}
CLUSTERED = FREE | {"clustered": True}
DEEP = {"z_range": (0.01, 0.2), "log_m50": 4.7}
ON_TRUE = {"error": 0.15, "acts_on": "true_mass"}


def drawn(survey, *arguments, seed=1, **keys):
    return survey(np.random.default_rng(seed), *arguments, **keys)


def fitted(survey, *arguments, **keys):
    return mrpfit.fit(drawn(survey, *arguments, **keys)[0]).summary


def checks_of(summary):
    return summary["catalogs"][0]["checks"]


def codes_of(summary):
    """The warnings but `poor_fit`, which a mistake may or may not give as well."""
    return [code for code in summary["warning_codes"] if code != "poor_fit"]


def message_of(summary, code):
    return summary["warnings"][summary["warning_codes"].index(code)]


def largest_pull(summary, truth):
    entries = summary["parameters"]
    return max(abs(entries[name]["value"] - truth[name]) / entries[name]["error"] for name in truth)


def saved(config):
    """Write a config's columns and the config to files, and return the config's name."""
    catalog = {key: value for key, value in config["catalogs"][0].items() if value is not None}
    with h5py.File("survey.h5", "w") as file:
        file.update(catalog.pop("data"))
    with open("fit.yaml", "w") as file:
        yaml.safe_dump(
            json.loads(json.dumps(config | {"catalogs": [catalog | {"path": "survey.h5"}]})), file
        )
    return "fit.yaml"


@pytest.mark.parametrize(
    ("survey", "size", "keys"),
    [
        (galaxies, 300_000, {}),
        (galaxies, 300_000, CLUSTERED),
        (galaxies, 60, {}),
        (galaxies, 100_000, ON_TRUE),
        (galaxies, 20_000, {"width": 0.1, "error": (0.05, 0.15)} | CLUSTERED),
        (galaxies, 100_000, {"mass_decimals": 1}),
        (galaxies, 100_000, {"log_mmin": 9.3}),
        (galaxies, 50_000, {"z_range": (0.0205, 0.0805), "redshift_decimals": 3}),
        (clusters, 20_000, {"mass_evolution": -1, "model": {"evolution": {"log_hs": 1}}}),
        (galaxies, 10_000, {"z_range": (0.045, 0.085), "redshift_decimals": 2}),
        (clusters, 100_000, {"cosmic_variance": 0.1}),
        (haloes, 200_000, {"error": 0.1}),
    ],
)
def test_a_right_description_passes_every_check(survey, size, keys):
    summary = fitted(survey, size, **keys)
    assert not {"incomplete", "distance_mismatch", "radial_structure"} & set(
        summary["warning_codes"]
    )
    assert "rounded_distances" not in summary["warning_codes"]
    for check in checks_of(summary).values():
        seen = np.array(check["counts"])
        expected = np.array(check["expected"])
        assert (np.abs(seen - expected) < 4.5 * np.sqrt(expected + 1) + 0.01 * expected).all()


def test_the_stored_counts_are_those_of_the_rows():
    config, _ = drawn(galaxies, 5000)
    checks = checks_of(mrpfit.fit(config).summary)
    data = config["catalogs"][0]["data"]
    heights = data["mass"] - flux_limit_at(data["z"])
    wanted = np.histogram(heights, checks["limit"]["edges"])[0]
    assert checks["limit"]["counts"] == pytest.approx(wanted, abs=1)
    distances = distance_at(data["z"])
    wanted = np.histogram(distances, checks["distance"]["edges"])[0]
    assert checks["distance"]["counts"] == pytest.approx(wanted, abs=1)
    halves = checks["masses_by_distance"]
    shells = np.searchsorted(halves["edges"][1:-1], distances)
    wanted = np.bincount(shells, data["mass"] > np.array(halves["log_mass"])[shells])
    assert halves["counts"] == pytest.approx(wanted, abs=1)


@pytest.mark.parametrize("keys", [{}, CLUSTERED])
def test_a_range_deeper_than_the_data_is_named_with_the_right_one(keys):
    summary = fitted(galaxies, 5000, stated_range=(0.005, 0.06), **keys)
    assert "`z_range` to about [0.005, 0.0" in message_of(summary, "distance_mismatch")
    assert checks_of(summary)["range"]["reached"][1] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize(
    ("survey", "keys"),
    [
        (clusters, {"mass_evolution": -0.5}),
        (galaxies, DEEP | {"density_evolution": 1.5}),
        (galaxies, DEEP | {"mass_evolution": 2} | CLUSTERED),
    ],
)
def test_evolution_that_is_fitted_as_static_is_named(survey, keys):
    summary = fitted(survey, 17_000, **keys)
    assert codes_of(summary) == ["distance_mismatch"]
    assert "`model.evolution`" in message_of(summary, "distance_mismatch")


def test_a_flux_limited_survey_with_no_selection_is_named():
    summary = fitted(galaxies, 3000, selection=None, log_mmin=9.5)
    assert "give a `selection`" in message_of(summary, "distance_mismatch")


@pytest.mark.parametrize("seed", range(4))
def test_structure_is_not_taken_for_a_trend(seed):
    assert codes_of(fitted(galaxies, 17_000, clustered=True, seed=seed)) == ["radial_structure"]


@pytest.mark.parametrize("seed", range(4))
def test_structure_in_a_few_shells_is_not_taken_for_a_trend(seed):
    summary = fitted(galaxies, 50_000, z_range=(0.036, 0.05), clustered=True, seed=seed)
    assert "distance_mismatch" not in summary["warning_codes"]


def test_a_trend_is_found_beside_structure():
    summary = fitted(galaxies, 50_000, clustered=True, density_evolution=3, **DEEP)
    assert "distance_mismatch" in summary["warning_codes"]


def test_a_wrong_form_is_blamed_on_nothing_else():
    summary = fitted(galaxies, 17_000, model={"fixed": {"alpha": -1.1}}, **ON_TRUE)
    assert summary["warning_codes"] == ["poor_fit"]


@pytest.mark.parametrize(
    ("too_low", "keys", "precision"),
    [(0.02, {}, 1e-6), (0.02, CLUSTERED, 1e-6), (0.3, {}, 0.011), (0.1, ON_TRUE, 0.025)],
)
def test_a_flux_limit_that_is_too_low_is_named_with_the_right_one(too_low, keys, precision):
    summary = fitted(galaxies, 17_000, limit_too_low=too_low, **keys)
    assert codes_of(summary) == ["incomplete"]
    supported = checks_of(summary)["limit"]["supported_limit"]
    assert supported == pytest.approx(LOG_M50, abs=precision)
    assert f"set `selection.log_m50` to {supported:.3f}" in message_of(summary, "incomplete")


def test_a_stray_object_does_not_hide_a_gap():
    config, _ = drawn(galaxies, 17_000, limit_too_low=0.03)
    data = config["catalogs"][0]["data"]
    data["mass"][0] = flux_limit_at(data["z"][0]) - 0.028
    limit = checks_of(mrpfit.fit(config).summary)["limit"]
    assert limit["supported_limit"] == pytest.approx(LOG_M50, abs=0.003)


def test_of_two_limits_the_wrong_one_is_named():
    summary = fitted(galaxies, 50_000, limit_too_low=0.05, log_mmin=9.85)
    assert checks_of(summary)["limit"]["key"] == "selection.log_m50"


def test_rounded_redshifts_hide_no_gross_mistake():
    rounded = {"z_range": (0.015, 0.085), "redshift_decimals": 2}
    assert "incomplete" in fitted(galaxies, 20_000, limit_too_low=0.4, **rounded)["warning_codes"]
    evolving = fitted(galaxies, 20_000, density_evolution=6, **rounded)
    assert "distance_mismatch" in evolving["warning_codes"]


def test_a_cut_on_observed_mass_that_is_taken_for_one_on_true_mass_is_named():
    config, _ = drawn(galaxies, 10_000, error=0.1)
    del config["catalogs"][0]["selection"]["acts_on"]
    summary = mrpfit.fit(config).summary
    assert "`selection.acts_on: observed_mass`" in message_of(summary, "incomplete")
    assert checks_of(summary)["limit"]["supported_limit"] is None


def test_a_range_that_cuts_through_rounded_redshifts_is_the_only_cause_named():
    keys = {"z_range": (0.005, 0.085), "redshift_decimals": 2}
    summary = fitted(galaxies, 50_000, stated_range=(0.02, 0.085), **keys)
    assert set(codes_of(summary)) <= {"rounded_distances", "outside_selection"}
    assert "That biases the fit; use [0.015, 0.085]" in message_of(summary, "rounded_distances")


def test_a_soft_limit_that_is_too_high_is_named():
    summary = fitted(galaxies, 17_000, width=0.1, limit_too_low=-0.05, **FREE)
    assert codes_of(summary) == ["misplaced_limit"]
    assert checks_of(summary)["limit"]["supported_limit"] == pytest.approx(LOG_M50, abs=0.025)


def test_the_advice_for_a_fading_flux_limit_mends_the_fit():
    config, truth = drawn(galaxies, 60_000, fading=0.05, **FREE)
    summary = mrpfit.fit(config).summary
    assert largest_pull(summary, truth) > 6
    catalog = config["catalogs"][0]
    limit = catalog["selection"]["log_m50"] = checks_of(summary)["limit"]["supported_limit"]
    bright = catalog["data"]["mass"] > flux_limit_at(catalog["data"]["z"], limit)
    catalog["data"] = {name: column[bright] for name, column in catalog["data"].items()}
    summary = mrpfit.fit(config).summary
    assert summary["warning_codes"] == []
    assert largest_pull(summary, truth) < 3


@pytest.mark.parametrize("keys", [{"fading": 0.03}, {"limit_too_low": 0.003}])
def test_the_advice_for_an_incomplete_box_mends_the_fit(keys):
    config, truth = drawn(haloes, 300_000, **keys)
    summary = mrpfit.fit(config).summary
    assert codes_of(summary).count("incomplete") == 1
    limit = config["catalogs"][0]["log_mmin"] = checks_of(summary)["limit"]["supported_limit"]
    assert 11.999 < limit < 12.15
    summary = mrpfit.fit(config).summary
    assert summary["warning_codes"] == []
    assert largest_pull(summary, truth) < 3


def test_too_low_a_min_members_is_named_with_the_right_one():
    flags = ["--set", "catalogs.0.survey.min_members=3"]
    summary = summary_of("fit", ROOT / "configs/fit_deep_groups.yaml", *flags)
    assert codes_of(summary) == ["richness_mismatch"]
    assert "set `survey.min_members` to 5" in summary["warnings"][0]
    members = checks_of(summary)["members"]
    assert (members["least_members"][:3], members["counts"][:2]) == ([3, 4, 5], [0, 0])
    assert sum(members["counts"]) == summary["n_halos"]


@pytest.mark.parametrize(
    ("keys", "key"), [({"poorest_lost": 0.3}, "min_members"), ({"mag_limit": 19.7}, "mag_limit")]
)
def test_groups_with_other_members_than_the_models_are_named(keys, key):
    summary = fitted(groups, 600, deep=False, **keys)
    assert f"`survey.{key}`" in message_of(summary, "richness_mismatch")


def test_rounded_redshifts_lose_no_rows_and_leave_a_uniform_fit_right():
    config, truth = drawn(galaxies, 80_000, z_range=(0.015, 0.085), redshift_decimals=2)
    summary = mrpfit.fit(config).summary
    assert summary["n_halos"] == len(config["catalogs"][0]["data"]["z"])
    assert summary["warning_codes"] == ["rounded_distances"]
    assert largest_pull(summary, truth) < 3


def test_rounded_redshifts_are_named_for_what_they_do_to_a_free_density():
    keys = {"z_range": (0.045, 0.085)} | FREE
    exact = fitted(galaxies, 10_000, **keys)
    summary = fitted(galaxies, 10_000, redshift_decimals=2, **keys)
    assert codes_of(summary) == ["rounded_distances"]
    told = re.search(r"up to (\d+) sigma", message_of(summary, "rounded_distances")).group(1)
    moved = largest_pull(summary, {name: e["value"] for name, e in exact["parameters"].items()})
    assert moved < int(told) < 2 * moved


def test_a_range_that_ends_on_a_rounded_redshift_is_told_where_to_end():
    config, _ = drawn(clusters, 50_000, true_range=(0.045, 0.205), z_range=[0.05, 0.2])
    catalog = config["catalogs"][0]
    catalog["data"]["z"] = catalog["data"]["z"].round(2)
    message = message_of(mrpfit.fit(config).summary, "rounded_distances")
    catalog["z_range"] = json.loads(re.search(r"\[.*\]", message).group())
    assert catalog["z_range"] == [0.045, 0.205]
    assert "rounded_distances" not in mrpfit.fit(config).summary["warning_codes"]


def test_digests_in_parts_and_chains_give_the_checks_of_the_rows():
    config = saved(drawn(galaxies, 17_000, limit_too_low=0.02)[0])
    direct = summary_of("fit", config)
    for part in (1, 2):
        summary_of("digest", config, "--part", f"{part}/2", "-o", f"part_{part}.h5")
    digested = summary_of("fit", "part_*.h5", "--form", "schechter")
    sampled = summary_of("sample", config, "--set", "sampler={steps: 20, seed: 1}", exit_code=3)
    for summary in (digested, sampled):
        assert "incomplete" in summary["warning_codes"]
        for name, check in checks_of(direct).items():
            assert checks_of(summary)[name]["counts"] == pytest.approx(check["counts"])
            assert checks_of(summary)[name]["expected"] == pytest.approx(
                check["expected"], rel=1e-3
            )


def test_a_digest_of_an_earlier_release_still_shows_a_wrong_limit():
    summary_of("digest", saved(drawn(galaxies, 17_000, limit_too_low=0.02)[0]), "-o", "old.h5")
    with h5py.File("old.h5", "a") as file:
        del file["margins"]
    summary = summary_of("fit", "old.h5", "--form", "schechter")
    assert codes_of(summary) == ["incomplete"]


def test_a_digest_with_margins_adds_to_one_without():
    summary_of(
        "digest", FIXTURES / "version_1/catalog_physical.h5", "--units", "physical", "-o", "a.h5"
    )
    flags = ["--units", "physical", "--form", "schechter"]
    whole = summary_of("fit", "a.h5", *flags)
    shutil.copy(FIXTURES / "version_1/catalog_physical.h5", "catalog.h5")
    for part in (1, 2):
        summary_of(
            "digest", "catalog.h5", *flags[:2], "--part", f"{part}/2", "-o", f"part_{part}.h5"
        )
    with h5py.File("part_2.h5", "a") as file:
        del file["margins"]
    mixed = summary_of("fit", "part_*.h5", *flags)
    assert mixed["warning_codes"] == whole["warning_codes"]
    counts = [sum(checks_of(summary)["limit"]["counts"]) for summary in (mixed, whole)]
    assert counts[0] == pytest.approx(counts[1], rel=0.01)


def test_a_cone_with_no_object_within_its_limits_is_refused():
    config, _ = drawn(galaxies, 200, log_mmin=13)
    assert "no haloes within the limits" in refusal("fit", saved(config))


@pytest.mark.parametrize("size", [2, 4, 12])
@pytest.mark.parametrize("model", [None, {"form": "stepwise", "edges": [8.5, 9.4, 10, 10.8]}])
def test_a_handful_of_objects_is_blamed_for_nothing(size, model):
    summary = fitted(galaxies, size, z_range=(0.01, 0.15), model=model, seed=5, **FREE)
    assert not {"incomplete", "poor_fit"} & set(summary["warning_codes"])
    assert list(checks_of(summary)) == ["range"]


def dof_of(survey, size, model, **keys):
    return fitted(survey, size, model=model, **keys)["goodness_of_fit"]["dof"]


def test_a_tight_prior_takes_no_degree_of_freedom_and_a_wide_one_does():
    fixed = dof_of(haloes, 100_000, {"fixed": {"beta": 0.72}})
    tight, wide = ({"priors": {"beta": {"normal": [0.72, width]}}} for width in (1e-4, 10))
    assert (dof_of(haloes, 100_000, tight), dof_of(haloes, 100_000, wide)) == (fixed, fixed - 1)


def test_evolution_takes_no_degree_of_freedom_from_a_complete_cones_masses():
    assert dof_of(clusters, 20_000, {"evolution": 1}) == dof_of(clusters, 20_000, None)


def test_a_stepwise_fits_chi2_has_the_mean_of_its_degrees_of_freedom():
    """Its slopes are measured from the data, which takes about three more than its bins do."""
    model = {"form": "stepwise", "edges": np.linspace(12, 14.4, 9).tolist()}
    fits = [fitted(haloes, 5000, model=model, seed=seed)["goodness_of_fit"] for seed in range(25)]
    assert np.mean([fit["chi2"] - fit["dof"] for fit in fits]) == pytest.approx(0, abs=1.5)


def test_masses_with_three_decimals_are_no_poor_fit():
    config, _ = drawn(haloes, 3_000_000)
    catalog = config["catalogs"][0]
    catalog["data"] = {"mass": catalog["data"]["mass"].round(3)}
    catalog["log_mmin"] = 12.0005
    assert mrpfit.fit(config).summary["warning_codes"] == []


@needs_data
def test_spts_clusters_are_not_a_static_complete_sample():
    catalog = {
        "path": DATA / "observed/SPT2500d.fits",
        "mass": "M500",
        "mass_unit": "1e14 Msun",
        "redshift": "REDSHIFT",
        "area": 2500,
        "z_range": [0.25, 1.7],
        "log_mmin": 14.7,
    }
    model = {"fixed": {"alpha": -1.9, "beta": 0.75}}
    config = {"catalogs": [catalog], "units": "physical", "h": 0.7}
    static = mrpfit.fit(config | {"model": model}).summary
    assert "`model.evolution`" in message_of(static, "distance_mismatch")
    evolving = mrpfit.fit(config | {"model": model | {"evolution": {"log_hs": 1, "ln_a": 1}}})
    assert "distance_mismatch" not in evolving.summary["warning_codes"]
