"""One mass function, tabulated in many units."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import mrpfit
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import load
from mrpfit.datasets.curves.curve_source import open_curves
from mrpfit.units import DensityUnit
from reference import LN10, TRUTH, log_phi, values
from support import DATA, needs_data

pytestmark = pytest.mark.usefixtures("without_intervals")
H = 0.7
# In Msun/h and h³ Mpc⁻³.
MASSES = np.logspace(11, 15, 20)
PHI = np.exp(log_phi(TRUTH, np.log10(MASSES)))
PER_H = {"M [Msun/h]": MASSES}
PHYSICAL = {"M [Msun]": MASSES / H}


def config(columns, h=H, name="table.csv", **keys):
    rows = np.array(list(columns.values())).T
    np.savetxt(name, rows, delimiter=",", header=",".join(columns), comments="")
    curve = {"path": name, "mass": 1, "density": 2, "density_kind": "dn/dlog10M", "bin_width": 0}
    return {"h": h, "curves": [curve | keys]}


def opened(settings):
    (curve,) = open_curves(load(FitConfig, settings))
    return curve


def read(columns, **keys):
    return opened(config(columns, **keys))


def assert_true_densities(curve, codes=()):
    np.testing.assert_allclose(curve.bins.centres, np.log10(MASSES), rtol=1e-12)
    np.testing.assert_allclose(np.exp(curve.observed), PHI, rtol=1e-9)
    assert [warning.code for warning in curve.warnings] == list(codes)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1e-4 Mpc^-3", "10-4Mpc-3", "10**-4 Mpc-3", "0.0001 / Mpc3"], DensityUnit(1e-4)),
        (["Mpc-3.dex-1", "1/Mpc^3/dex", "dex^-1 cMpc^-3", "per Mpc^3 per dex"], DensityUnit()),
        (["[Mpc-3]", "dex(1 / (dex Mpc3))", "mpc^{-3}", "#/Mpc^3"], DensityUnit()),
        (["(Mpc/h)^-3", "(h/Mpc)**3", "1/(h^-1 Mpc)^3", "h³ Mpc⁻³ dex⁻¹"], DensityUnit(1, 3)),
        (["1e-9 (Mpc/h)^(-3)", "littleh3 / Gpc3", "h^3/Gpc^3 dex^-1"], DensityUnit(1e-9, 3)),
        (["(Msun/h)^-1 (Mpc/h)^-3", "h^4 Mpc^-3 Msun^-1"], DensityUnit(1, 4, per_mass=True)),
        (["1E-3 H^3 MPC^-3 DEX^-1"], DensityUnit(1e-3, 3)),
        (["1/(1e10 Msun Mpc^3)"], DensityUnit(1e-10, per_mass=True)),
    ],
)
def test_ways_to_write_a_unit(texts, expected):
    for text in texts:
        assert DensityUnit.parse(text).same_scale(expected), text


@pytest.mark.parametrize("text", ["", "Mpc^3", "Msun/Mpc^3", "Mpc^-3 mag^-1", "0 Mpc^-3", "(/"])
def test_what_is_no_number_density(text):
    assert DensityUnit.parse_or_none(text) is None


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("masses", "unit", "density", "kind"),
    [
        (PER_H, "1e-4 h^3 Mpc^-3 dex^-1", 1e4 * PHI, "dn/dlog10M"),
        (PER_H, "Mpc^-3", H**3 * PHI, "dn/dlog10M"),
        (PHYSICAL, "(Mpc/h)^-3", PHI / LN10, "dn/dlnM"),
        (PHYSICAL, "h70^3 Gpc^-3", np.log10(1e9 * H**3 * PHI), "log10 dn/dlog10M"),
        (PER_H, "Mpc^-3 Msun^-1", H**4 * PHI / LN10 / MASSES, "dn/dM"),
        ({"M [1e10 Msun]": MASSES / H / 1e10}, "h^4 Mpc^-3 Msun^-1", PHI / LN10 / MASSES, "dn/dM"),
        ({"M [1e10 Msun/h]": MASSES / 1e10}, "Mpc^-3", 1e10 * H**3 * PHI / LN10 / MASSES, "dn/dM"),
        ({"M [Msun/h^2]": H * MASSES}, "Mpc^-3 Msun^-1", H**4 * PHI / LN10 / MASSES, "dn/dM"),
    ],
)
def test_a_unit_is_converted_whether_the_file_or_the_config_gives_it(
    masses, unit, density, kind, stated
):
    column = {f"phi [{unit}]" if stated else "phi": density}
    asked = None if stated else unit
    assert_true_densities(read(masses | column, density_kind=kind, density_unit=asked))


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("# M [Msun/h] phi [1e-3 h^3 Mpc^-3]", " "),
        ("M[Msun/h] phi[1e-3 (Mpc/h)^-3]", " "),
        ("M phi\n[Msun/h] [1e-3 h^3 Mpc^-3]", " "),
        ("M,phi\nMsun/h,h^3 Mpc^-3 (1e-3)", ","),
        ("M\tphi\nMsun/h\t10-3h3.Mpc-3\n---\t---", "\t"),
        ("M,phi (1e-3 h^3 Mpc^-3)", ","),
        ("# 1 M [Msun/h]\n# 2 phi [1e-3 h^3 Mpc^-3]", " "),
    ],
)
def test_a_unit_is_found_wherever_a_text_header_puts_it(header, delimiter):
    np.savetxt("t.txt", np.c_[MASSES, 1e3 * PHI], delimiter=delimiter, header=header, comments="")
    assert_true_densities(read(PER_H | SCALED, path="t.txt"))


def test_cumulative_densities_become_the_right_counts():
    above = np.round(1e9 * mrpfit.MRP(*TRUTH).number_density(MASSES))
    curve = read(PER_H | {"n [Gpc^-3]": H**3 * above}, density_kind="n(>M)", box_size=1000)
    np.testing.assert_allclose(curve.counts, -np.diff(above, append=0), rtol=1e-9)


SCALED = {"phi [1e-4 h^3 Mpc^-3]": 1e4 * PHI}
LOG_SCALED = {"phi [1e-4 h^3 Mpc^-3]": np.log10(1e4 * PHI)}
LINEAR = {"error": 3, "error_kind": "linear"}
BOUNDS = {"error": {"lower": 3, "upper": 4}, "error_kind": "bounds"}
LOG_BOUNDS = np.log10(H**3 * PHI) + np.array([[-0.05], [0.05]]) / LN10


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        (SCALED | {"e": 500 * PHI}, LINEAR),
        (SCALED | {"e [Mpc^-3]": 0.05 * H**3 * PHI}, LINEAR),
        (SCALED | {"low": 9500 * PHI, "high [h^3 Mpc^-3]": 1.05 * PHI}, BOUNDS),
        (
            LOG_SCALED | {"low [Mpc^-3]": LOG_BOUNDS[0], "high [Mpc^-3]": LOG_BOUNDS[1]},
            BOUNDS | {"density_kind": "log10 dn/dlog10M"},
        ),
        (SCALED, {"covariance": "covariance.txt"}),
    ],
)
def test_errors_are_in_the_densities_unit_or_in_their_own(columns, keys):
    np.savetxt("covariance.txt", np.diag((500 * PHI) ** 2))
    curve = read(PER_H | columns, **keys)
    assert_true_densities(curve)
    np.testing.assert_allclose(curve.errors, 0.05, rtol=1e-9)


@pytest.mark.parametrize(
    ("columns", "keys", "codes"),
    [
        (PER_H | {"phi [1e-4 Mpc^-3]": 1e4 * H**3 * PHI}, {}, []),
        (PER_H | {"phi (red)": PHI}, {}, []),
        (PER_H | SCALED, {"density_unit": "1e-4 (Mpc/h)^-3"}, []),
        (PER_H | {"phi [Gpc^-3]": PHI}, {"density_unit": "h^3 Mpc^-3"}, ["file_overridden"]),
        (PER_H | {"phi [haloes in a box]": PHI}, {}, ["assumed_units"]),
        (PER_H | {"phi [haloes in a box]": PHI}, {"density_unit": "h^3 Mpc^-3"}, []),
        (PER_H | {"phi [Mpc^-3 Msun^-1]": PHI}, {}, ["file_overridden"]),
        ({"M": MASSES, "phi [Mpc^-3]": H**3 * PHI}, {}, ["assumed_units"]),
        (PER_H | {"phi [h70^3 Mpc^-3]": H**3 * PHI}, {"h": None}, []),
        (PER_H | {"phi": PHI, "e [Gpc^-3]": 0.05 * PHI}, LINEAR, ["assumed_units"]),
    ],
)
def test_doubts_are_warned_of_and_the_resolved_settings_add_none(columns, keys, codes):
    settings = config(columns, **keys)
    curve = opened(settings)
    assert_true_densities(curve, codes)
    again = opened(settings | {"curves": [curve.settings.model_dump(exclude_none=True)]})
    np.testing.assert_array_equal(again.observed, curve.observed)
    assert set(again.warnings) <= set(curve.warnings)


def test_the_resolved_config_holds_the_files_unit_and_repeats_the_run():
    first = mrpfit.fit(config(PHYSICAL | SCALED), output="out", plots=False).summary
    np.testing.assert_allclose(values(first), TRUTH, rtol=1e-6)
    (curve,) = yaml.safe_load(Path("out/config.yaml").read_text())["curves"]
    assert curve["density_unit"] == "1e-4 h^3 Mpc^-3"
    again = mrpfit.fit("out/config.yaml", plots=False).summary
    assert (again["parameters"], again["warnings"]) == (first["parameters"], [])


def test_h70_is_taken_as_one_without_h():
    settings = config(PHYSICAL | {"phi [h70^3 Mpc^-3]": H**3 * PHI}, h=None)
    curve = opened(settings | {"units": "physical"})
    assert [warning.code for warning in curve.warnings] == ["assumed_units"]
    np.testing.assert_allclose(np.exp(curve.observed), H**3 * PHI, rtol=1e-9)


@pytest.mark.parametrize(
    ("columns", "h"),
    [
        (PER_H | SCALED, None),
        (PER_H | {"phi [Mpc^-3]": PHI}, H),
        (PHYSICAL | SCALED, H),
        ({"M [Msun/h^2]": MASSES, "phi": PHI}, H),
    ],
)
def test_the_data_set_records_h_if_it_converted_anything(columns, h):
    assert read(columns).h == h


COUNTS = {"counts": 2, "density": None, "density_kind": None, "bin_width": 0.2, "box_size": 9}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"density_unit": "Mpc^-3", "h": None}, "set `h`"),
        ({"density_unit": "Mpc"}, "density_unit: 'Mpc' is not a unit of number density"),
        ({"density_unit": "Mpc^-3 Msun^-1"}, "density_unit: is per unit mass"),
        ({"density_unit": "Mpc^-3/dex", "density_kind": "dn/dlnM"}, "density_unit: is per dex"),
        ({"density_unit": "Mpc^-3"} | COUNTS, "density_unit: has no effect on `counts`"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(mrpfit.InputError, match=message):
        read(PER_H | {"phi": PHI}, **keys)


def test_the_files_of_a_glob_share_one_unit():
    for part, unit in enumerate(["h^3 Mpc^-3", "h^3 Gpc^-3"]):
        rows = "".join(f"{MASSES[row]},{PHI[row]}\n" for row in range(part, 20, 2))
        Path(f"part{part}.csv").write_text(f"M,phi\nMsun/h,{unit}\n{rows}")
    with pytest.raises(mrpfit.InputError, match="separate `curves`"):
        read(PER_H | {"phi": PHI}, path="part?.csv")


@needs_data
@pytest.mark.parametrize("name", ["scaled.ecsv", "scaled.fits", "scaled.mrt", "h3.txt"])
def test_awkward_tables(name):
    changes = {"curves.0.path": DATA / "awkward" / f"table_{name}", "h": H}
    summary = mrpfit.fit(DATA / "awkward/table_plain.yaml", overrides=changes).summary
    found = [parameter["value"] for parameter in summary["parameters"].values()]
    np.testing.assert_allclose(found, [10.7915, -1.2982, -2.7918], atol=1e-4)
    assert summary["warnings"] == []
