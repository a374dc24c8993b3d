"""What `evaluate` assumes of a summary: its redshift, masses, mass definition and units."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import mrpfit
from mrpfit.analysis.predictions.evaluation import Evaluation
from mrpfit.analysis.predictions.smhm import mass_functions_of
from mrpfit.config.evaluate import EvaluateConfig
from mrpfit.config.smhm import SmhmConfig
from reference import TRUTH, log_phi
from support import FIXTURES, LARGE_BOX, ROOT, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")

H = 0.7
LOG_H = math.log10(H)
SURVEY = {"z_range": [0.07, 0.13], "area": 50, "mag_limit": 20, "min_members": 5}


def curve(*, shift=0.0, physical=False, truth=TRUTH, **keys):
    """Return a table of true densities from log M = 12 to 15, with its masses `shift` too high."""
    log_mass = np.linspace(12, 15, 13)
    density = np.exp(log_phi(truth, log_mass)) * (1 + 0.03 * (-1) ** np.arange(13))
    if physical:
        log_mass = log_mass - LOG_H
        density = density * H**3
    data = {"mass": 10 ** (log_mass + shift), "phi": density, "error": 0.03 * density}
    columns = {"mass": "mass", "density": "phi", "error": "error", "density_kind": "dn/dlog10M"}
    return {"data": data, **columns, "error_kind": "linear", "bin_width": 0, **keys}


def fitted(name, *curves, **keys):
    mrpfit.fit({"curves": list(curves), **keys}, output=name, plots=False)
    return name


def stating(name, *catalogs):
    """Return a released summary, whose catalogues have been given these entries."""
    summary = json.loads((FIXTURES / "version_1/summary_fit.json").read_text())
    plain = summary["catalogs"][0] | {"redshift": 0.0}
    summary["catalogs"] = [plain | entries for entries in catalogs]
    return str(write(f"{name}.json", json.dumps(summary)))


def against_theory(*summaries, theory=None, **keys):
    config = {"summaries": list(summaries), "theory": {"transfer": "EH"} | (theory or {})}
    return mrpfit.evaluate(config | keys, plots=False).summary


def test_a_redshift_that_cannot_act_is_warned_of():
    timeless = fitted("timeless", curve())
    assert summary_of("evaluate", timeless, "--z", 3)["warning_codes"] == ["no_effect"]
    assert summary_of("evaluate", timeless, "-o", "out")["warning_codes"] == []
    assert summary_of("evaluate", "out/config.yaml")["warning_codes"] == []
    dated = fitted("dated", curve(z=3))
    assert summary_of("evaluate", dated, "--z", 3, "-o", "at_3")["warning_codes"] == []
    mixed = stating("mixed", {"redshift": 0}, {"redshift": 1})
    assert summary_of("evaluate", mixed, "--z", 0.5, "-o", "between")["warning_codes"] == [
        "no_effect"
    ]


def test_so_is_the_redshift_of_any_function_from_a_summary():
    halos = {"path": fitted("halos", curve()), "z": 0.1}
    table = ROOT / "configs/fit_table.yaml"
    mrpfit.fit(table, overrides={"curves.0.z": None}, output="galaxies", plots=False)
    galaxies = {"path": "galaxies", "z": 0.1}

    box = {"box_size": 30, "log_mmin": 12}
    drawn = mrpfit.mock({"mass_function": halos, "box": box, "seed": 1}, output="mock.h5")
    assert drawn.summary["warning_codes"] == ["no_effect"]
    matched = SmhmConfig(mass_function=halos, stellar_mass_function=galaxies)
    assert [warning.code for warning in mass_functions_of(matched)[-1]] == ["no_effect"] * 2
    survey = SURVEY | {"matched_to": halos, "stellar_mass_function": galaxies}
    planned = mrpfit.forecast({"mass_function": halos, "survey": survey}, plots=False)
    # `matched_to` and `mass_function` name one summary, and so share a warning.
    assert planned.summary["warning_codes"].count("no_effect") == 2

    survey = SURVEY | {"matched_to": halos}
    planned = mrpfit.forecast({"mass_function": "halos", "survey": survey}, plots=False)
    assert "no_effect" in planned.summary["warning_codes"]
    survey = SURVEY | {"matched_to": "halos", "stellar_mass_function": "galaxies"}
    mrpfit.forecast({"mass_function": "halos", "survey": survey}, output="out", plots=False)
    assert (
        "no_effect" not in mrpfit.forecast("out/config.yaml", plots=False).summary["warning_codes"]
    )


def test_extrapolation_is_marked_by_true_mass():
    offset = fitted("offset", curve(shift=0.5, mass_offset=0.5))
    (table,) = mrpfit.evaluate(offset, log_mass=[11.9, 12.1, 14.9, 15.2]).summary["tables"]
    assert table["extrapolated"] == [True, False, False, True]
    (table,) = mrpfit.evaluate(offset).summary["tables"]
    assert table["log_mass"] == np.arange(12, 15.1, 0.5).tolist()
    (drawn,) = Evaluation(EvaluateConfig(summaries=[Path(offset)])).curves()
    assert drawn.fitted_span == pytest.approx((12, 15))


def test_each_data_set_is_moved_by_its_own_offset():
    catalogs = [{"path": LARGE_BOX, "log_mmax": 14}]
    free = curve(shift=0.4, mass_offset={"normal": [0, 1]})
    (table,) = mrpfit.evaluate(fitted("joint", free, catalogs=catalogs)).summary["tables"]
    assert table["fitted_log_mass"] == pytest.approx([12, 15], abs=0.03)


@pytest.mark.parametrize(
    ("stated", "theory", "used", "warned"),
    [
        ([None], {}, "200m", True),
        ([None], {"overdensity": "500c"}, "500c", False),
        ([None], {"model": "Warren06"}, "fof", True),
        (["m200c"], {}, "200c", False),
        (["m200c"], {"model": "Watson"}, "200c", False),
        (["m200c"], {"model": "Bocquet200mHydro"}, "200m", True),
        (["m200c"], {"overdensity": "200m"}, "200m", True),
        (["m2500c"], {}, "200m", True),
        (["fof"], {}, "200m", True),
        (["fof"], {"model": "Warren06"}, "fof", False),
        (["m200c", "fof"], {}, "200c", True),
        ([None, "vir"], {}, "vir", True),
    ],
)
def test_theory_follows_the_mass_definition_or_says_that_it_does_not(stated, theory, used, warned):
    path = stating("fit", *({"mass_definition": name} for name in stated))
    summary = against_theory(path, theory=theory)
    assert summary["theory"][0]["label"].endswith(f", {used}, z = 0")
    assert summary["warning_codes"] == (["assumed_mass_definition"] if warned else [])


def test_theory_passes_on_its_own_warnings_and_says_what_else_it_assumed():
    early = stating("early", {"mass_definition": "vir", "redshift": 2})
    assert against_theory(early)["warning_codes"] == ["extrapolated"]
    fof = stating("fof", {"mass_definition": "fof"})
    assert against_theory(fof, theory={"model": "Manera"})["warning_codes"] == ["theory_differs"]
    timeless = stating("timeless", {"mass_definition": "m200m", "redshift": None})
    (warning,) = against_theory(timeless)["warnings"]
    assert "theory is taken at z = 0" in warning
    no_h = fitted("no_h", curve(physical=True, z=0), units="physical")
    assert "assumed_units" in against_theory(no_h)["warning_codes"]


def test_theory_takes_the_cosmology_and_masses_that_a_summary_states():
    theory = {"transfer": "EH", "overdensity": "500c"}
    cosmology = {"method": "theory", "z": 1, "omega_m": 0.27, "sigma_8": 0.7, "theory": theory}
    mrpfit.params_from_cosmo(cosmology, output="cosmo", plots=False)
    summary = against_theory("cosmo", output="out")
    assert summary["warnings"] == []
    expected = pytest.approx(summary["tables"][0]["log_phi"], abs=0.015)
    assert summary["theory"][0]["log_phi"] == expected
    assert summary_of("evaluate", "out/config.yaml")["theory"] == summary["theory"]


def test_each_summary_meets_theory_with_its_own_h():
    for h in (0.673, H):
        mrpfit.params_from_cosmo({"h": h}, output=f"h{h}")
    keys = {"units": "physical", "log_mass": 13}
    both = against_theory("h0.673", "h0.7", **keys)
    overruled = against_theory("h0.7", h=0.5, **keys)
    assert both["theory"][1]["log_phi"] == overruled["theory"][0]["log_phi"]
    assert both["theory"][1]["label"].endswith("h = 0.7") and both["warnings"] == []
    assert overruled["warning_codes"] == ["no_effect"] and overruled["units"]["h"] == H

    mrpfit.params_from_cosmo(output="no_h")
    borrowed = summary_of("evaluate", "h0.673", "h0.7", "no_h", "--units", "physical", "-o", "out")
    assert borrowed["warning_codes"] == ["assumed_units"]
    assert summary_of("evaluate", "out/config.yaml")["warnings"] == []
    assert summary_of("evaluate", "h0.7", "no_h")["warnings"] == []


def in_h_units(summary):
    """Return every number of an evaluation, converted to h units."""
    shift = LOG_H if summary["units"]["system"] == "physical" else 0
    (table,) = summary["tables"]
    numbers = {"theory": np.array(summary["theory"][0]["log_phi"]) - 3 * shift}
    for key, values in table.items():
        if key.endswith("log_mass"):
            numbers[key] = np.array(values) + shift
        elif key.startswith("log_") and not key.endswith("_error"):
            numbers[key] = np.array(values, dtype=float) - 3 * shift
        elif isinstance(values, list):
            numbers[key] = np.array(values, dtype=float)
    if heaviest := table.get("most_massive"):
        quantiles = [heaviest["median"], *heaviest["interval_95"]]
        numbers["most_massive"] = np.array(quantiles, dtype=float) + shift
    return numbers


@pytest.mark.parametrize("form", ["mrp", "schechter", "double_schechter", "stepwise", "evolving"])
def test_both_systems_of_units_give_the_same_haloes(form):
    shifts = {"h": 0, "physical": -LOG_H}
    for units, shift in shifts.items():
        physical = units == "physical"
        curves = [curve(physical=physical, z=0)]
        model = {"form": form}
        if form == "stepwise":
            model["edges"] = (np.array([11.9, 12.9, 13.9, 15.1]) + shift).tolist()
        if form == "evolving":
            curves.append(curve(physical=physical, z=1, truth=TRUTH + np.array([-0.3, 0, 0, 1])))
            model = {"evolution": 1}
        fitted(units, *curves, model=model, units=units, h=H)

    def evaluated(made_in, units):
        summary = against_theory(
            made_in,
            units=units,
            z=0,
            log_mass=(np.array([11.5, 12.5, 14.8]) + shifts[units]).tolist(),
            volume=1e6 * 1000 ** shifts[units],
        )
        return in_h_units(summary)

    expected = evaluated("h", "h")
    for made_in, units in [("h", "physical"), ("physical", "h"), ("physical", "physical")]:
        found = evaluated(made_in, units)
        for key, values in expected.items():
            np.testing.assert_allclose(found[key], values, rtol=2e-3, atol=1e-9, err_msg=key)
