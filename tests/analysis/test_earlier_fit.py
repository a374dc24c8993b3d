"""`model.prior_from` gives the joint fit."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mrpfit
from pairs import PAIRS, box, distances_from_joint_fit
from reference import errors, values
from support import FIXTURES, TRUE_PARAMETERS, write

pytestmark = pytest.mark.usefixtures("without_intervals")

HALOS = mrpfit.MRP(**TRUE_PARAMETERS)
EVOLVING = TRUE_PARAMETERS | {"log_hs_z1": -1.2, "ln_a_z1": 4.5}
EVOLUTION = {"evolution": {"log_hs": 1, "ln_a": 1}}


def two_boxes(seed):
    rng = np.random.default_rng(seed)
    return box(1e7, 12, rng), box(1e8, 13, rng)


def fit(catalogs, **model):
    return mrpfit.fit({"catalogs": catalogs, "model": model})


def distance(found, joint):
    return np.abs((values(found.summary) - values(joint.summary)) / errors(joint.summary)).max()


def snapshot(z):
    drawn = {"box_size": 300, "log_mmin": 12.3, "z": z}
    mrpfit.mock({"mass_function": EVOLVING, "box": drawn, "seed": round(10 * z)}, output=f"{z}.h5")
    return {"path": f"{z}.h5"}


@pytest.mark.parametrize("label", PAIRS)
def test_it_ends_at_the_joint_fit(label):
    found = [distances_from_joint_fit(label, seed) for seed in range(3)]
    shifts, misfits = np.array([pair for pair in found if pair]).T
    assert shifts.max() < 0.3 and misfits.max() < 0.2


def test_a_chain_serves_as_its_fit_does_and_an_old_summary_needs_its_chain():
    first, second = two_boxes(1)
    sampled = {"catalogs": first, "sampler": {"walkers": 24}}
    chain = mrpfit.sample(sampled, output="chain", plots=False)
    joint = fit([first, second])
    assert distance(fit(second, prior_from=chain), joint) < 0.15

    old = json.loads(Path("chain/summary.json").read_text())
    del old["best_fit_covariance"]
    write("chain/old.json", json.dumps(old))
    beside_its_chain = fit(second, prior_from="chain/old.json")
    assert distance(beside_its_chain, joint) < 0.15 and not beside_its_chain.summary["warnings"]
    alone = fit(second, prior_from=write("old.json", json.dumps(old)))
    assert alone.summary["warning_codes"] == ["rough_errors"]


def test_an_evolving_result_is_taken_at_the_redshift_of_the_data():
    snapshots = [snapshot(z) for z in (0, 2, 1)]
    earlier = fit(snapshots[:2], **EVOLUTION)
    joint = fit(snapshots, **EVOLUTION)
    found = fit(snapshots[2], prior_from=earlier).summary
    wanted = joint.summary["at_redshift"][1]
    assert (wanted["z"], found["model"]["prior_from"]["z"], found["warnings"]) == (1, 1, [])
    assert np.abs((values(found) - values(wanted)) / errors(wanted)).max() < 0.15
    np.testing.assert_allclose(errors(found), errors(wanted), rtol=0.1)
    assert distance(fit(snapshots[2], prior_from=earlier, **EVOLUTION), joint) < 0.15

    with pytest.warns(UserWarning, match="z = 6 is an extrapolation"):
        earlier.function(13, z=6)
    unplaced = fit(two_boxes(1)[0], prior_from=earlier).summary
    assert "assumed_redshift" in unplaced["warning_codes"]


def test_snapshots_can_be_added_one_at_a_time():
    snapshots = [snapshot(z) for z in (0, 2, 0.5, 0.2)]
    found = fit(snapshots[:2], **EVOLUTION)
    for added in snapshots[2:]:
        found = fit(added, prior_from=found, **EVOLUTION)
    joint = fit(snapshots, **EVOLUTION)
    assert distance(found, joint) < 0.15
    np.testing.assert_allclose(errors(found.summary), errors(joint.summary), rtol=0.05)
    assert not mrpfit.evaluate(found, z=1.5).summary["warnings"]


def test_a_narrow_data_set_hands_on_the_prior_that_it_had():
    rng = np.random.default_rng(5)
    first = box(1e8, 12.5, rng)
    last = box(1e9, 14, rng)
    narrow = box(1e4, 10, rng) | {"log_mmax": 11}
    middle = fit(narrow, prior_from=fit(first))
    found = fit(last, prior_from=middle)
    joint = fit([first, narrow, last])
    assert distance(found, joint) < 0.15
    np.testing.assert_allclose(errors(found.summary), errors(joint.summary), rtol=0.05)
    assert "repeated_data" in fit(first, prior_from=middle).summary["warning_codes"]

    old = {key: value for key, value in middle.summary.items() if key != "earlier_data"}
    rough = fit(last, prior_from=write("old.json", json.dumps(old)))
    assert "rough_errors" in rough.summary["warning_codes"] and distance(rough, joint) < 2


def test_priors_that_fixed_the_earlier_fit_are_handed_on_as_they_were():
    rng = np.random.default_rng(1)
    boxes = [box(1e4, 10, rng) | {"log_mmax": 11}, box(1e3, 10, rng), box(1e8, 13.5, rng)]
    priors = {"beta": {"normal": [0.75, 0.1]}, "log_hs": {"normal": [14.4, 0.3]}}
    found = fit(boxes[0], priors=priors)
    for added in boxes[1:]:
        found = fit(added, prior_from=found)
    joint = fit(boxes, priors=priors)
    assert distance(found, joint) < 0.15 and not found.summary["warnings"]
    np.testing.assert_allclose(errors(found.summary), errors(joint.summary), rtol=0.05)


def test_the_evidences_of_two_fits_in_turn_add_up_to_that_of_the_joint_fit():
    boxes = two_boxes(1)
    priors = {"beta": {"normal": [0.5, 0.1]}}
    first = fit(boxes[0], priors=priors)
    results = first, fit(boxes[1], prior_from=first), fit(list(boxes), priors=priors)
    one, two, joint = (result.summary["model_comparison"]["log_evidence"] for result in results)
    assert one + two == pytest.approx(joint, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_stepwise_bins_take_their_slopes_from_both_sets_of_data(seed):
    rng = np.random.default_rng(seed)
    boxes = [box(1e7, 12, rng), box(1e9, 14.3, rng)]
    steps = {"form": "stepwise", "edges": np.arange(12, 15.6, 0.5)}
    found = fit(boxes[1], prior_from=fit(boxes[0], **steps), **steps)
    assert distance(found, fit(boxes, **steps)) < 0.7


def test_a_result_of_one_redshift_holds_an_evolving_model_there():
    snapshots = [snapshot(z) for z in (2, 0)]
    earlier = fit(snapshots[0])
    assert (
        distance(fit(snapshots[1], prior_from=earlier, **EVOLUTION), fit(snapshots, **EVOLUTION))
        < 0.15
    )
    codes = fit(snapshots[1], prior_from=earlier).summary["warning_codes"]
    assert {"mixed_redshifts", "poor_fit"} <= set(codes)


@pytest.mark.parametrize("kind", ["counts", "densities"])
def test_a_table_serves_as_a_catalogue_does(kind):
    first, second = two_boxes(2)
    edges = np.arange(12, 14.81, 0.2)
    counts = np.histogram(np.log10(first["data"]["mass"]), edges)[0]
    data = {"mass": edges[1:] - 0.1, "n": counts, "phi": counts / 2e6, "error": counts**-0.5}
    curve = {"data": data, "mass": "mass", "mass_unit": "log10 Msun/h", "bin_width": 0.2}
    if kind == "counts":
        curve |= {"counts": "n", "volume": 1e7}
    else:
        curve |= {
            "density": "phi",
            "density_kind": "dn/dlog10M",
            "error": "error",
            "error_kind": "fractional",
        }
    joint = mrpfit.fit({"catalogs": second, "curves": curve})
    assert distance(fit(second, prior_from=mrpfit.fit({"curves": curve})), joint) < 0.15


def test_a_result_in_other_units_is_converted():
    first, second = two_boxes(3)
    in_msun = first | {
        "mass_unit": "Msun/h",
        "volume": 1e7 / 0.7**3,
        "log_mmin": 12 - np.log10(0.7),
    }
    physical = mrpfit.fit({"catalogs": in_msun, "units": "physical", "h": 0.7})
    assert distance(fit(second, prior_from=physical), fit(second, prior_from=fit(first))) < 0.01


def test_a_result_in_msun_for_another_h_is_named():
    first, second = (catalog | {"mass_unit": "Msun"} for catalog in two_boxes(3))
    earlier = mrpfit.fit({"catalogs": first, "units": "physical", "h": 0.6})
    for h, codes in ((0.6, []), (0.7, ["assumed_units"])):
        config = {"catalogs": second, "units": "physical", "h": h, "model": {"prior_from": earlier}}
        assert mrpfit.fit(config).summary["warning_codes"] == codes


def test_the_folder_of_a_result_in_memory_is_an_input():
    first, second = two_boxes(3)
    earlier = mrpfit.fit({"catalogs": first}, output="kept", plots=False)
    with pytest.raises(mrpfit.InputError, match="an input"):
        mrpfit.fit({"catalogs": second, "model": {"prior_from": earlier}}, output="kept")


def test_a_forecast_adds_the_precision_of_the_earlier_fit():
    earlier = fit(two_boxes(4)[0])
    same_again = {"mass_function": earlier, "box": {"volume": 1e7, "log_mmin": 12}}
    (found,) = mrpfit.forecast(same_again | {"model": {"prior_from": earlier}}).summary["forecasts"]
    np.testing.assert_allclose(
        list(found["errors"].values()), errors(earlier.summary) / 2**0.5, rtol=0.1
    )


def test_two_tables_in_memory_of_one_size_are_not_taken_for_the_same():
    first, second = (two_boxes(seed)[0] for seed in (1, 2))
    for catalog in (first, second):
        catalog["data"]["mass"] = catalog["data"]["mass"][:50_000]
    assert "repeated_data" not in fit(second, prior_from=fit(first)).summary["warning_codes"]
    assert "repeated_data" in fit(first, prior_from=fit(first)).summary["warning_codes"]


def test_a_published_covariance_with_no_data_is_a_normal_in_the_parameters():
    first, second = two_boxes(1)
    summary = fit(first).summary
    bare = {key: summary[key] for key in ("format_version", "parameters", "covariance")}
    found = fit(second, prior_from=write("published.json", json.dumps(bare))).summary
    assert found["model"]["prior_from"].keys() == {"mean", "covariance"} and not found["warnings"]
    assert (errors(found) < errors(summary)).all()


def test_a_stored_summary_hands_on_the_data_of_its_own_prior():
    fixtures = FIXTURES / "version_1"
    found = fit({"path": fixtures / "catalog.h5"}, prior_from=fixtures / "summary_with_prior.json")
    assert found.summary["warning_codes"] == ["repeated_data"]


def test_an_mrp_fixes_the_parameters_that_no_other_key_sets():
    catalog = two_boxes(1)[0]
    priors = {"ln_a": {"uniform": [-60, -30]}}
    model = {"prior_from": HALOS, "priors": priors, "fixed": {"beta": 0.7}}
    with pytest.warns(UserWarning, match=r"fixes log_hs.* alpha;.*exact_prior") as caught:
        found = fit(catalog, **model)
    assert {warning.filename for warning in caught} == {__file__}

    fixed = {"log_hs": HALOS.log_hs, "alpha": HALOS.alpha, "beta": 0.7}
    by_hand = fit(catalog, fixed=fixed, priors=priors)
    assert found.summary["parameters"] == by_hand.summary["parameters"]


@pytest.mark.filterwarnings("ignore:.*exact_prior")
def test_an_mrp_as_a_prior_is_saved_in_a_config_that_repeats():
    config = {"catalogs": snapshot(0), "model": {"prior_from": HALOS}}
    first = mrpfit.fit(config, output="out", plots=False)
    assert list(values(first.summary)) == list(TRUE_PARAMETERS.values())
    assert mrpfit.fit("out/config.yaml", plots=False).summary == first.summary


def test_an_mrp_is_no_prior_for_another_form():
    with pytest.raises(mrpfit.InputError, match=r"prior_from.*is an MRP.*schechter"):
        fit(two_boxes(1)[0], prior_from=HALOS, form="schechter")


def test_a_chain_of_release_0_3_goes_on_under_the_prior_that_it_had():
    fixtures = FIXTURES / "version_1"
    Path("out").mkdir()
    shutil.copy(fixtures / "chain_with_prior.h5", "out/chain.h5")
    config = {
        "catalogs": {"path": fixtures / "catalog.h5"},
        "model": {"prior_from": fixtures / "summary_fit.json"},
        "sampler": {"walkers": 8, "steps": 30},
    }
    summary = mrpfit.sample(config, output="out", plots=False).summary
    assert "earlier_likelihood" in summary["warning_codes"]
    assert summary["diagnostics"]["steps"] == 30
    assert summary["model"]["prior_from"].keys() == {"mean", "covariance"}
