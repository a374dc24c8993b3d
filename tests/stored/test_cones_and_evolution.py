"""Version 1 files with its optional content, as commit 26b7c13 wrote them, still open whole."""

import json
import shutil
from pathlib import Path

import emcee
import h5py
import numpy as np
import pytest

import mrpfit
from mrpfit.outputs.chain_identity import differences
from support import FIXTURES, key_paths, refusal, summary_of

FIRST = FIXTURES / "version_1"
EVOLVING = {"evolution": {"ln_a": 1}, "fixed": {"beta": 0.72}}
PHYSICAL_STEPS = ["--units", "physical", "--form", "stepwise", "--edges", "8.5,9,9.5,10,10.5"]
# Each stored summary, with the catalogue and the model that made it.
FITS = {
    "summary_evolving.json": ("catalog_cone.h5", EVOLVING),
    "summary_stepwise.json": (
        "catalog.h5",
        {"form": "stepwise", "edges": [13, 13.5, 14, 14.5, 15.5, 16]},
    ),
    "summary_tolerant.json": ("catalog.h5", {"tolerance": 0.02, "fixed": {"beta": 0.72}}),
}


def saved(name):
    return json.loads((FIRST / name).read_text())


def assert_same_parameters(found, stored, sigmas=1e-3):
    for name, entry in stored["parameters"].items():
        if entry["value"] is None:
            limit = found["parameters"][name]["upper_limit"]
            assert limit == pytest.approx(entry["upper_limit"], abs=1e-3)
        else:
            value = found["parameters"][name]["value"]
            assert value == pytest.approx(entry["value"], abs=sigmas * entry["error"])


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_the_values_and_keys_that_it_gave(name):
    catalog, model = FITS[name]
    found = mrpfit.fit(FIRST / catalog, overrides={"model": model}).summary
    assert_same_parameters(found, saved(name))
    assert key_paths(saved(name)) <= key_paths(found)


def test_a_cones_digest_gives_the_fit_of_its_haloes():
    found = mrpfit.fit(FIRST / "digest_cone.h5", overrides={"model": EVOLVING}).summary
    assert_same_parameters(found, saved("summary_evolving.json"))


@pytest.mark.parametrize("name", FITS)
def test_a_stored_summary_predicts_the_counts_that_it_was_fitted_to(name):
    (catalog,) = saved(name)["catalogs"]
    keys = {"log_mass": [catalog["log_mmin"] + 1e-3], "volume": catalog["volume"]}
    if name == "summary_evolving.json":
        keys["z"] = catalog["redshift"]
    (table,) = mrpfit.evaluate(FIRST / name, **keys).summary["tables"]
    assert table["expected_above"][0] == pytest.approx(catalog["n_halos"], rel=0.03)


@pytest.mark.parametrize(
    ("chain", "catalog", "flags"),
    [
        ("chain_cone.h5", "catalog_cone.h5", ["--set", f"model={json.dumps(EVOLVING)}"]),
        ("chain_cone.h5", "digest_cone.h5", ["--set", f"model={json.dumps(EVOLVING)}"]),
        ("chain_flux_limited.h5", "catalog_flux_limited.h5", ["--form", "schechter"]),
        (
            "chain_free_density.h5",
            "catalog_flux_limited.h5",
            ["--form", "schechter", "--radial-density", "free"],
        ),
        ("chain_physical_stepwise.h5", "catalog_physical.h5", PHYSICAL_STEPS),
        ("chain_observed.h5", "catalog_observed.h5", ["--set", "model.fixed.beta=0.72"]),
        ("chain_groups.h5", "catalog_groups.h5", ["--set", "model.fixed.beta=0.72"]),
    ],
)
def test_a_stored_chain_of_each_kind_of_data_resumes(chain, catalog, flags):
    Path("out").mkdir()
    shutil.copy(FIRST / chain, "out/chain.h5")
    before = emcee.backends.HDFBackend(FIRST / chain, read_only=True)
    sampler = ["--set", "sampler={walkers: 8, steps: 30, seed: 1}"]
    summary_of("sample", FIRST / catalog, *flags, *sampler, "-o", "out", exit_code=3)
    after = emcee.backends.HDFBackend("out/chain.h5", read_only=True)
    assert (before.iteration, after.iteration) == (20, 30)
    assert np.array_equal(after.get_chain()[:20], before.get_chain())
    # A step in ln L where the runs join would spoil any use of the stored values.
    step = after.get_log_prob()[20:].mean() - before.get_log_prob()[10:].mean()
    assert abs(step) < 2


def resuming_with_ln_l_changed(change):
    """Return the command that resumes an old chain, half of whose walkers have another ln L."""
    Path("out").mkdir()
    shutil.copy(FIRST / "chain_flux_limited.h5", "out/chain.h5")
    with h5py.File("out/chain.h5", "r+") as file:
        file["resume/log_prob"][::2] += change
    sampler = ["--set", "sampler={walkers: 8, steps: 30, seed: 1}"]
    return [
        "sample",
        FIRST / "catalog_flux_limited.h5",
        "--form",
        "schechter",
        *sampler,
        "-o",
        "out",
    ]


def test_an_old_chain_of_another_likelihood_is_still_refused():
    assert "likelihood of its walkers" in refusal(*resuming_with_ln_l_changed(3))


def test_an_old_chain_of_nearly_the_same_likelihood_goes_on_with_a_warning():
    summary = summary_of(*resuming_with_ln_l_changed(0.4), exit_code=3)
    assert "earlier_likelihood" in summary["warning_codes"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_digest_without_h_gives_the_fit_of_its_haloes(version):
    """Version 2 counts the shells from another distance, and version 3 adds the margins."""
    keys = {"units": "physical", "model.form": "schechter"}
    found = mrpfit.fit(FIXTURES / f"version_{version}/digest_physical.h5", overrides=keys).summary
    assert_same_parameters(
        found, mrpfit.fit(FIRST / "catalog_physical.h5", overrides=keys).summary, 0.02
    )


def test_digests_with_other_shells_are_not_added():
    for version in (1, 2):
        shutil.copy(FIXTURES / f"version_{version}/digest_physical.h5", f"part_{version}.h5")
    assert "not parts of one catalogue" in refusal("fit", "part_*.h5", "--units", "physical")


def test_old_warnings_which_have_only_text_get_codes():
    assert mrpfit.evaluate(FIRST / "summary_poor.json").summary["warning_codes"] == ["poor_fit"]
    summary = mrpfit.fit(FIRST / "digest_warned.h5", overrides={"model.fixed.beta": 0.72}).summary
    assert summary["warning_codes"][0] == "uncoded"
    assert "states a volume of 3.375e+06" in summary["warnings"][0]


def test_a_chain_is_not_disowned_for_the_last_digits_of_a_fitted_mean_error():
    stored = {"mean_mass_error": 0.08078704792, "volume": 1.0}
    assert differences(stored, stored | {"mean_mass_error": 0.08078704783}) == []
    assert differences(stored, stored | {"mean_mass_error": 0.0808})
    assert differences(stored, stored | {"volume": 1 + 1e-9})
