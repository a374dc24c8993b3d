"""One table, saved as astronomers save it."""

import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import mrpfit
from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.tables.table import first_rows, read_all
from mrpfit.datasets.tables.mass_columns import stated_mass_unit
from mrpfit.units import MassUnit
from support import DATA, LARGE_BOX, needs_data, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")
MASSES = (1e12 * (1 + np.random.default_rng(1).pareto(0.9, 400))).clip(max=1e15).round(-6)


def column(path, name):
    table = open_catalog(Path(path)).tables[0]
    own = table.resolve(name)
    return np.concatenate([block.columns[own] for block in read_all(table, [own])]), table.unit(own)


def fitted(path, **keys):
    catalog = {"path": path, "mass": "M200", "box_size": 50, "log_mmin": 12} | keys
    return mrpfit.fit(
        {"catalogs": catalog, "units": "physical", "model": {"fixed": {"beta": 1}}}
    ).summary


def rows(pattern):
    return "".join(pattern.format(n=n + 1, m=m, other=m / 3) + "\n" for n, m in enumerate(MASSES))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "kind",
    [
        "ascii.ecsv",
        "ascii.mrt",
        "ascii.ipac",
        "ascii.latex",
        "ascii.aastex",
        "votable",
        "fits",
        "hdf5",
        "parquet",
    ],
)
def test_what_astropy_writes_reads_back(kind, seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 40)
    masses = MaskedColumn(
        rng.uniform(1, 1e4, size).round(3), mask=np.arange(size) == 1, unit=1e10 * units.solMass
    )
    table = Table(
        {"name": [f"G {n}" for n in range(size)], "n": rng.integers(0, 99, size), "M200": masses}
    )
    extra = {"path": "groups", "serialize_meta": True} if kind == "hdf5" else {}
    table.write("table.dat", format=kind, **extra)
    values, unit = column("table.dat", "M200")
    np.testing.assert_allclose(values, masses.filled(np.nan), rtol=1e-12)
    assert MassUnit.parse(unit) == MassUnit(1e10, per_h=False)
    np.testing.assert_array_equal(column("table.dat", "n")[0], table["n"])


def test_a_readme_names_the_columns_and_leaves_the_positions():
    rule = "-" * 80 + "\n"
    write(
        "ReadMe",
        f"Byte-by-byte Description of file: table1.dat\n{rule}   Bytes Format Units   Label     "
        f"Explanations\n{rule}"
        f"   1-  7  A7    ---     Name      Name\n   9- 14  F6.3  [Msun]  logM      Mass\n{rule}",
    )
    write("table1.dat", "NGC 123 12.500\nNGC 124 13.250\n")
    values, unit = column("table1.dat", "logM")
    assert values.tolist() == column("table1.dat", "3")[0].tolist() == [12.5, 13.25]
    assert MassUnit.parse(unit).log


def test_numpy_files_and_no_pickles():
    records = np.rec.fromarrays([np.arange(400), MASSES], names="ID,M200")
    np.save("records.npy", records), np.save("matrix.npy", np.c_[records["ID"], MASSES])
    np.savez_compressed("arrays.npz", M200=MASSES, junk=np.array([{}]))
    for path, name in (("records.npy", "M200"), ("matrix.npy", "2"), ("arrays.npz", "M200")):
        np.testing.assert_array_equal(column(path, name)[0], MASSES)
    np.save("objects.npy", np.array([{"mass": 1}]))
    assert "never loaded" in refusal("inspect", "objects.npy")


@pytest.mark.parametrize(
    "text",
    [
        "#   1 ID\n#   2 M500\n#   3 M200  halo mass\n" + rows("{n} {other} {m}"),
        "# Column 1: ID\n# Column 2: M200 [Msun]\n# Column 3: M500 [Msun]\n"
        + rows("{n} {m} {other}"),
        "# (1) ID (2) M500 (3) M200\n" + rows("{n} {other} {m}"),
        "# M200 of haloes\n# Columns: ID M500 M200\n" + rows("{n} {other} {m}"),
        "# ID M500 [Msun] M200 [Msun]\n" + rows("{n} {other} {m}"),
        '"M200" "M500"\n' + rows('"{n}" {m} {other}'),
        "M200,M500\n" + rows("{n},{m},{other}"),
        '"name","M200"\n' + rows('"Smith, {n}","{m}"'),
        "#RESOURCE=x\n\nID\tM200\n \t10+0Msun\n---\t-----\n" + rows("{n}\t{m}"),
        "name,M200\n" + rows("#{n},{m}"),
    ],
    ids=range(10),
)
def test_a_name_is_never_shifted(text):
    np.testing.assert_allclose(column(write("table.txt", text), "M200")[0], MASSES)


@pytest.mark.parametrize(
    ("text", "n_halos", "told"),
    [
        ("name,M200\n#0,2e12\n" + rows("G{n},{m}") + "#9,3e12\n", 402, "2 rows, each kept"),
        ("name,M200\n" + rows("G{n},{m}") + "# G0,3e12\n", 400, "1 row left out as commented"),
        ("ID M200\n#0 2e12\n" + rows("{n} {m}"), 400, "1 row left out as commented"),
        ('"name","M200"\n' + rows('"G{n}","{m}"') + '"#9","3e12"\n', 401, "1 row kept"),
        ("ID,M200\n" + rows("{n},{m}") + "Total,9e15\n", 400, "total"),
        ("name,M200\n" + rows("G{n},{m}") + "Sum,9e15\n", 400, "total"),
        ("pid,M200\n" + rows("-1,{m}") + "7,2e12\n", 401, "where: {pid: -1}"),
    ],
    ids=range(7),
)
def test_no_row_vanishes_uncounted(text, n_halos, told):
    summary = fitted(write("table.txt", text))
    assert summary["n_halos"] == n_halos and any(told in warning for warning in summary["warnings"])


@pytest.mark.parametrize("label", ["TOTAL", "Mean", "sum:", "AVERAGE", "   median", '"Subtotal"'])
def test_a_total_amid_the_rows_is_left_out_though_its_label_is_in_an_unread_column(label):
    lines = rows("{n},{m}").splitlines(keepends=True)
    lines.insert(300, f"{label},9e15\n")
    summary = fitted(write("table.txt", "ID,M200\n" + "".join(lines)))
    assert summary["n_halos"] == len(MASSES)
    assert any("total" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10+10Msun", "1e10 Msun"),
        ("dex(1e+10 solMass)", "log10 1e10 Msun"),
        ("solMass / littleh", "Msun/h"),
        ("Msun/h^2", "Msun/h^2"),
        ("h70^-1 Msun", "0.7 Msun/h"),
        (r"$10^{14} h^{-1} M_\odot$", "1e14 Msun/h"),
        ("TsolMass", "1e12 Msun"),
        ("Mpc", "None"),
    ],
)
def test_unit_strings(text, expected):
    assert str(MassUnit.parse_or_none(text)) == expected


@pytest.mark.parametrize(
    ("name", "unit", "values"),
    [
        ("M200", "[1e15 Msun]", MASSES / 1e15),
        ("M200", "[1e15 Msun]", np.log10(MASSES / 1e15)),
        ("M200", "[10+10Msun]", np.log10(MASSES / 1e10)),
        ("M200", "[Msun]", np.log10(MASSES)),
        ("M200", "[Msun]", MASSES),
        ("logM", "1e10 Msun", np.log10(MASSES / 1e10)),
        ("M200", "g", MASSES * units.solMass.to("g")),
    ],
)
def test_the_values_tell_whether_a_unit_is_of_logarithms(name, unit, values):
    with h5py.File("t.h5", "w") as file:
        file[name] = values
        file[name].attrs["unit"] = unit
    catalog = open_catalog(Path("t.h5"))
    found = MassUnit.parse(str(stated_mass_unit(catalog, catalog.tables[0], name, asked=False)))
    np.testing.assert_allclose(found.factor * (10**values if found.log else values), MASSES)


def test_errors_in_brackets_beside_linear_masses_are_linear():
    cells = "".join(f"{mass / 1e15},{mass / 1e16}\n" for mass in MASSES)
    summary = fitted(write("t.csv", "M200,e\n[1e15 Msun],[1e15 Msun]\n" + cells), mass_error="e")
    assert summary["catalogs"][0]["mean_mass_error"] == pytest.approx(0.1 / np.log(10), rel=1e-3)


def test_the_errors_of_log_masses_are_in_dex_though_labelled_msun():
    cells = "".join(f"{np.log10(mass)},0.1\n" for mass in MASSES)
    path = write("t.csv", "logM [Msun],e [Msun]\n" + cells)
    summary = fitted(path, mass="logM", mass_error="e")
    assert summary["catalogs"][0]["mean_mass_error"] == pytest.approx(0.1, rel=1e-3)


def test_the_commas_in_an_ecsvs_vectors_part_no_cells():
    Table({"M200": MASSES, "profile": np.ones((400, 12))}).write("t.ecsv")
    np.testing.assert_array_equal(column("t.ecsv", "M200")[0], MASSES)


def test_the_units_of_errors_and_distances_are_used():
    distances = np.random.default_rng(1).uniform(10, 50, 400)
    Table(
        {
            "M200": MASSES * units.solMass,
            "e": MASSES / 1e11 * units.Unit("1e10 solMass"),
            "d": 1e3 * distances * units.kpc,
        }
    ).write("t.fits")
    cone = {"box_size": None, "distance": "d", "area": 900, "distance_range": [10, 50]}
    summary = fitted("t.fits", mass_error="e", **cone)
    assert summary["n_halos"] == 400
    assert summary["catalogs"][0]["mean_mass_error"] == pytest.approx(0.1 / np.log(10), rel=1e-3)
    assert any(
        "overrides" in warning for warning in fitted("t.fits", mass_unit="2 Msun")["warnings"]
    )


def test_the_advice_about_units_fits_the_values():
    path = write("t.txt", "\n".join(map(str, 2 + MASSES / 7e13)) + "\n")
    assert "1e14" in refusal("fit", path, "--box-size", 9)
    assert "linear unit" in refusal("fit", path, "--box-size", 9, "--mass-unit", "log10 Msun/h")


def test_inspect_offers_no_ids_and_owns_up():
    path = write("t.txt", "".join(f"{10**9 + 7 * n} {m:.5e}\n" for n, m in enumerate(MASSES)))
    assert summary_of("inspect", path)["starter_config"]["catalogs"][0]["mass"] == "2"
    assert "no column of numbers" in refusal(
        "inspect", write("notes.txt", "Dear all,\nsee below\n")
    )


def test_scaled_nulls_and_virtual_gaps():
    stored = fits.Column("M200", "J", null=99, array=np.array([1, 99, 3]))
    hdu = fits.BinTableHDU.from_columns([stored])
    hdu.header["TSCAL1"] = 1e10
    hdu.header["TZERO1"] = 5e10
    hdu.writeto("t.fits")
    np.testing.assert_array_equal(column("t.fits", "M200")[0], [6e10, np.nan, 8e10])
    layout = h5py.VirtualLayout((4,), float)
    layout[:] = h5py.VirtualSource("part.h5", "mass", (4,))
    with h5py.File("part.h5", "w"), h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("mass", layout)
    assert "lacks the dataset" in refusal("fit", "all.h5", "--box-size", 9)


def test_a_missing_extra_gets_its_command(monkeypatch):
    Table({"M200": MASSES}).write("t.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in refusal("inspect", "t.parquet")


@needs_data
@pytest.mark.parametrize("path", sorted((DATA / "tables").glob("*")), ids=lambda path: path.name)
def test_one_table_saved_many_ways(path):
    catalog = {"path": path, "mass": "M200", "box_size": 120, "log_mmin": 12.7}
    summary = mrpfit.fit(
        {"catalogs": catalog, "units": "physical", "model": {"fixed": {"beta": 0.72}}}
    ).summary
    assert summary["n_halos"] == 855
    assert summary["parameters"]["log_hs"]["value"] == pytest.approx(14.4475, abs=1e-4)


def test_a_latex_table_may_have_fortran_exponents():
    rows = ["mass & z", "1.0D12 & 0", "2.5d13 & 0", "3e14 & 0"]
    body = "".join(f"{row} \\\\\n" for row in rows)
    write("halos.tex", f"\\begin{{tabular}}{{cc}}\n{body}\\end{{tabular}}\n")
    (masses,) = first_rows(open_catalog(Path("halos.tex")).tables[0], ["mass"], 10)
    assert masses.tolist() == [1e12, 2.5e13, 3e14]


def test_an_unknown_key_among_those_that_a_file_records_is_named():
    shutil.copy(LARGE_BOX, "halos.h5")
    with h5py.File("halos.h5", "r+") as file:
        file.attrs["observing"] = '{"mass_eror": 0.1}'
    assert "did you mean 'mass_error'" in refusal("fit", "halos.h5")
