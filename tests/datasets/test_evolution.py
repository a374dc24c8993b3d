"""One fit across redshifts."""

import h5py
import numpy as np
import pytest

import mrpfit
from support import TRUE_PARAMETERS, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")
TRUTH = TRUE_PARAMETERS | {"log_hs_z1": -1.3, "alpha_z1": -0.05, "beta_z1": -0.1, "ln_a_z1": 6.0}


def snapshots(redshifts=(0, 1, 3), size=300):
    for index, z in enumerate(redshifts):
        box = {"box_size": size, "log_mmin": 12, "z": z}
        mrpfit.mock({"mass_function": TRUTH, "box": box, "seed": index}, output=f"snap_{index}.h5")
    return {"catalogs": {"path": "snap_*.h5"}, "model": {"evolution": 1}}


def worst_pull(entries, truth):
    return max(
        abs(entries[name]["value"] - value) / entries[name]["error"]
        for name, value in truth.items()
    )


def test_a_glob_of_snapshots_gives_the_evolution():
    config = snapshots()
    result = mrpfit.fit(config, output="out")
    summary = result.summary
    assert [catalog["redshift"] for catalog in summary["catalogs"]] == [0, 1, 3]
    assert summary["status"] == "ok" and worst_pull(summary["parameters"], TRUTH) < 3
    at_three = {
        name: value + TRUTH[f"{name}_z1"] * np.log(4) for name, value in TRUE_PARAMETERS.items()
    }
    assert worst_pull(summary["at_redshift"][2]["parameters"], at_three) < 3
    assert "independent" in result.table and (result.output / "evolution.png").exists()
    assert summary_of("fit", "out/config.yaml")["parameters"] == summary["parameters"]

    def mock_at(z):
        box = {"box_size": 50, "log_mmin": 12}
        config = {"mass_function": {"path": "out", "z": z}, "box": box, "seed": 1}
        return mrpfit.mock(config, output="m.h5").summary

    inside = mock_at(3)
    outside = mock_at(4)
    assert inside["true_parameters"]["log_hs"] == pytest.approx(
        summary["at_redshift"][2]["parameters"]["log_hs"]["value"]
    )
    assert not inside["warnings"] and "extrapolation" in outside["warnings"][0]
    assert "`z`" in refusal("smhm", "--set", "mass_function=out")

    boxes = [{"box_size": 300, "log_mmin": 12, "z": z} for z in (0, 1, 3)]
    (forecast,) = mrpfit.forecast({"mass_function": TRUTH, "box": boxes}).summary["forecasts"]
    for name in TRUTH:
        assert forecast["errors"][name] == pytest.approx(
            summary["parameters"][name]["error"], rel=0.3
        )


def test_too_few_or_mixed_redshifts():
    snapshots((0, 1), 150)
    assert "2 redshifts" in refusal("fit", "snap_*.h5", "--set", "model.evolution=2")
    assert any(
        "model.evolution" in warning for warning in mrpfit.fit("snap_*.h5").summary["warnings"]
    )
    write("plain.txt", "\n".join(f"{m:.4e}" for m in np.geomspace(1e12, 1e14)) + "\n")
    assert "give `z`" in refusal("fit", "plain.txt", "--box-size", 9, "--set", "model.evolution=1")


def test_a_chain_agrees_with_the_fit():
    config = snapshots((0, 1), 700) | {"model": {"evolution": {"log_hs": 1, "ln_a": 1, "alpha": 1}}}
    best = mrpfit.fit(config).summary["parameters"]
    chain = mrpfit.sample(config | {"sampler": {"steps": 500, "burn": 150}}).summary["parameters"]
    for name, entry in best.items():
        assert chain[name]["value"] == pytest.approx(entry["value"], abs=0.4 * entry["error"])
        assert chain[name]["error"] == pytest.approx(entry["error"], rel=0.25)


@pytest.mark.parametrize("error", [None, 0.15])
def test_a_cone_takes_the_model_at_each_redshift(error):
    limit = {"type": "flux_limit", "log_m50": 9.5, "slope": 1, "acts_on": "observed_mass"}
    box = {"area": 300, "z_range": [0.1, 1.5], "selection": limit, "mass_error": error}
    mrpfit.mock({"mass_function": TRUTH, "box": box, "seed": 1}, output="cone.h5")
    summary = mrpfit.fit("cone.h5", overrides={"model.evolution": 1}).summary
    assert (
        worst_pull(summary["parameters"], TRUTH) < 3
        and summary["goodness_of_fit"]["p_value"] > 1e-3
    )


@pytest.mark.parametrize("suffix", ["csv", "h5"])
def test_where_picks_a_catalogues_rows(suffix):
    snapshots((0, 1), 100)
    masses = [h5py.File(f"snap_{n}.h5")["mass"][:] for n in (0, 1)]
    mass = np.concatenate(masses)
    z = np.repeat(np.float32([0.1, 1]), list(map(len, masses)))
    names = np.where(z < 1, b"near by", b"far")
    write(
        "all.csv",
        "mass,z,name\n"
        + "".join(f"{m:.9e},{r:g},{n.decode()}\n" for m, r, n in zip(mass, z, names, strict=True)),
    )
    with h5py.File("all.h5", "w") as file:
        file["mass"] = mass
        file["z"] = z
        file["name"] = names
    keys = {"path": f"all.{suffix}", "box_size": 100, "log_mmin": 12}
    catalogs = [keys | {"where": {"z": 0.1}, "z": 0}, keys | {"where": {"name": "far"}, "z": 1}]
    summary = mrpfit.fit(
        {"catalogs": catalogs, "model": {"evolution": {"log_hs": 1, "ln_a": 1}}}, workers=2
    ).summary
    assert [catalog["n_halos"] for catalog in summary["catalogs"]] == list(map(len, masses))
    assert summary["catalogs"][0]["rows_left_out"]["where"] == len(masses[1])
    with pytest.raises(mrpfit.InputError, match=r"keeps no row; z holds 0.1, 1"):
        mrpfit.fit({"catalogs": keys | {"where": {"z": [2, None]}}})
    mrpfit.digest({"catalogs": keys | {"where": {"z": [0.5, None]}}}, output="d.h5")
    assert mrpfit.fit("d.h5").summary["n_halos"] == len(masses[1])
