"""Numbers, tables and examples from finished results."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from scipy import special

import mrpfit
from reference import NAMES, TRUTH, log_phi
from support import FIXTURES, LARGE_BOX, ROOT, TRUE_PARAMETERS, cli, refusal, summary_of, write


def rows_of(path):
    return list(csv.DictReader(Path(path).open()))


def numbers(rows, key):
    return np.array([float(row[key] or "nan") for row in rows])


def test_table_3_and_the_most_massive_halo():
    function = mrpfit.params_from_cosmo(output="planck").function
    (table,) = summary_of("evaluate", "planck", "--log-mass", "12,14", "--volume", 1e8)["tables"]
    assert 10 ** table["log_n_above"][1] == pytest.approx(3.51586e-5, rel=1e-5)
    assert table["omega_above"][0] == pytest.approx(0.111812, rel=1e-5)
    assert table["expected_above"][1] == pytest.approx(3515.86, rel=1e-5)
    assert table["log_phi_error"] == [None, None]
    assert function([12, 14]) == pytest.approx(10 ** np.array(table["log_phi"]))
    assert 1e8 * function.number_density(table["most_massive"]["median"]) == pytest.approx(
        np.log(2), rel=0.005
    )
    physical = summary_of(
        "evaluate", "planck", "--log-mass", 12 - np.log10(0.7), "--units", "physical", "--h", 0.7
    )["tables"][0]
    assert physical["omega_above"][0] == pytest.approx(0.111812, rel=1e-5)
    assert physical["log_phi"][0] == pytest.approx(table["log_phi"][0] + 3 * np.log10(0.7))


def test_errors_agree_with_counting_and_with_a_chain():
    mrpfit.fit(LARGE_BOX, output="fit", plots=False)
    mrpfit.sample(
        LARGE_BOX, output="chain", plots=False, overrides={"sampler": {"steps": 600, "burn": 100}}
    )
    summary = mrpfit.evaluate(
        ["fit", "chain/summary.json"], log_mass=[12, 13, 15], output="out"
    ).summary
    fit, chain = summary["tables"]
    assert 10 ** fit["log_n_above"][1] * 400**3 == pytest.approx(53609, rel=1e-5)
    assert fit["log_n_above_error"][1] * np.log(10) == pytest.approx(53609**-0.5, rel=0.03)
    assert chain["errors_from"] == "chain" and chain["log_phi_error"] == pytest.approx(
        fit["log_phi_error"], rel=0.15
    )
    assert fit["extrapolated"] == [True, False, False] and len(rows_of("out/evaluate.csv")) == 6
    assert summary_of("evaluate", "out/config.yaml")["tables"][0]["log_phi"] == fit["log_phi"]
    assert "input" in refusal("evaluate", "fit", "-o", "fit")


def test_a_skewed_fit_has_lopsided_errors():
    mrpfit.mock(
        {"mass_function": TRUE_PARAMETERS, "box": {"box_size": 80, "log_mmin": 12}, "seed": 2},
        output="m.h5",
    )
    mrpfit.fit("m.h5", output="fit", plots=False)
    (table,) = mrpfit.evaluate("fit", log_mass=15.2).summary["tables"]
    value, lower, upper = (table[f"log_phi{part}"][0] for part in ("", "_lower", "_upper"))
    assert table["errors_from"] == "likelihood" and value - lower > 1.3 * (upper - value)


def test_released_summaries_and_theory():
    path = next((FIXTURES / "version_1").rglob("*summary*.json"))
    stored = json.loads(path.read_text())["parameters"]
    summary = mrpfit.evaluate(path, log_mass=13.5, overrides={"theory.transfer": "EH"}).summary
    expected = log_phi([stored[name]["value"] for name in NAMES], 13.5) / np.log(10)
    assert summary["tables"][0]["log_phi"][0] == pytest.approx(expected, abs=0.002)
    assert summary["theory"][0]["log_phi"][0] == pytest.approx(-3.4, abs=0.15)


def test_a_fit_writes_its_curve_and_corrected_points():
    mrpfit.fit(ROOT / "configs/fit_observed.yaml", output="out", plots=False)
    curve = rows_of("out/mass_function.csv")
    points = rows_of("out/points.csv")
    truth = np.exp(log_phi(TRUTH, numbers(curve, "log_mass")))
    assert (
        np.mean(
            np.abs(truth - numbers(curve, "dn_dlog10m"))
            < 1.5 * (numbers(curve, "dn_dlog10m_upper") - numbers(curve, "dn_dlog10m_lower"))
        )
        > 0.9
    )
    truth = np.exp(log_phi(TRUTH, numbers(points, "log_mass")))[:10]
    assert numbers(points, "corrected")[:10] == pytest.approx(truth, rel=0.15)
    assert numbers(points, "observed")[0] < 0.3 * truth[0]
    assert (points[0]["mass_unit"], curve[0]["density_unit"]) == ("Msun/h", "(Mpc/h)^-3")


def test_the_users_own_tables_are_left():
    summary_of("fit", LARGE_BOX, "-o", "out")
    edited = Path("out/parameters.tex").read_text().replace("Value", "Best")
    write("out/parameters.tex", edited), write("out/points.csv", "x,y\n1,2\n")
    summary = summary_of("fit", LARGE_BOX, "-o", "out", "--log-mmin", 13.2)
    assert (Path("out/parameters.tex").read_text(), Path("out/points.csv").read_text()) == (
        edited,
        "x,y\n1,2\n",
    )
    assert (
        len(summary["warnings"]) == 2
        and numbers(rows_of("out/mass_function.csv"), "log_mass")[0] > 13.1
    )


def test_the_table_is_rounded_and_takes_any_label():
    label = "=ν²GC_50% & {\\input x} #1 $~^ Åé 漢\n\nb"
    entry = summary_of(
        "fit", LARGE_BOX, "-o", "out", "--label", label, "--set", "model.fixed.beta=0.72"
    )["parameters"]["alpha"]
    text = Path("out/parameters.tex").read_text("ascii")
    assert f"${entry['value']:.3f} \\pm {entry['error']:.3f}$" in text and "$0.72$ (fixed)" in text
    assert "\\input" not in text and rows_of("out/points.csv")[0]["label"] == f"'{label}"
    if shutil.which("pdflatex"):
        write(
            "paper.tex",
            "\\documentclass{article}\\begin{document}\\input{out/parameters}\\end{document}",
        )
        assert not subprocess.run(
            ["pdflatex", "-halt-on-error", "paper"], capture_output=True, input=b""
        ).returncode


@pytest.mark.parametrize(
    "config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem
)
def test_an_example_fits_its_schema(config):
    kind = config.stem.partition("_")[0]
    schema = json.loads(
        cli(
            "example", "--schema", "params-from-cosmo" if kind in ("accuracy", "cosmo") else kind
        ).stdout
    )
    printed = cli("example", config.stem).stdout
    jsonschema.validate(yaml.safe_load(printed), schema)
    assert "../" not in printed and config.stem in cli("example").stdout
    assert not jsonschema.Draft202012Validator(schema).is_valid(
        yaml.safe_load(printed) | {"tpyo": 1}
    )


def test_smhm_scatter_reproduces_the_galaxies():
    masses = np.arange(8, 16.5, 0.02)
    result = mrpfit.smhm({"scatter": 0.2, "log_halo_masses": masses})
    median = np.array(result.summary["relation"]["log_stellar_mass"])
    given = result.summary["stellar_mass_function"]
    stellar = np.arange(7.5, 11.06, 0.05)
    halos = np.exp(log_phi(list(result.summary["mass_function"].values()), masses)) * 0.02
    made = (
        -np.diff(
            special.ndtr((median - np.add.outer([-0.002, 0.002], stellar)[..., None]) / 0.2)
            @ halos,
            axis=0,
        )[0]
        / 0.004
    )
    x = 10 ** (stellar - given["log_mstar"])
    wanted = (
        np.log(10)
        * np.exp(-x)
        * sum(10 ** given[f"log_phi_{n}"] * x ** (1 + given[f"alpha_{n}"]) for n in (1, 2))
    )
    assert made == pytest.approx(wanted, rel=0.02)
    assert 11.05 < result.summary["scatter"]["reproduced_log_stellar_mass"][1] < 11.5
    assert "falls too sharply" in result.summary["warnings"][-1]


def test_smhm_units_redshifts_and_the_galaxies_errors():
    assert summary_of("smhm", "--units", "physical")["units"]["h"] == 0.7
    assert "z = 1" in summary_of("smhm", "--set", "mass_function.z=1")["warnings"][0]
    mrpfit.fit(ROOT / "configs/fit_table.yaml", output="gsmf", plots=False)
    relation = mrpfit.smhm({"stellar_mass_function": "gsmf", "log_halo_masses": [14]}).summary[
        "relation"
    ]
    assert 0.005 < relation["log_stellar_mass_upper"][0] - relation["log_stellar_mass"][0] < 0.05
