"""Inputs that would give a wrong number with no word."""

import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import finder_files as files
import mrpfit
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import load
from mrpfit.datasets.from_config.kinds import open_sources, read_datasets
from reference import TRUTH, draw, values
from support import DATA, LARGE_BOX, fit_arrays, needs_data, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")
HALOS = draw(TRUTH, 100.0**3, 12, np.random.default_rng(1))
BOX = {"box_size": 100, "log_mmin": 12}
FLAGS = ["--box-size", 100, "--log-mmin", 12, "--set", "model.fixed.beta=0.72"]
SURVEY = {"z_range": [0.03, 0.22], "mag_limit": 19.8, "min_members": 5, "area": 180}


def joint(*catalogs):
    return mrpfit.fit({"catalogs": list(catalogs)}).summary


def hdf5(name, masses, unit=None, **others):
    with h5py.File(name, "w") as file:
        file.update(mass=masses, **others)
        if unit:
            file["mass"].attrs["unit"] = unit


@pytest.mark.parametrize("twin", ["digest", "link", "copy"])
def test_a_catalogue_and_its_twin_are_refused_before_the_pass(twin):
    shutil.copy(LARGE_BOX, "a.h5")
    if twin == "digest":
        mrpfit.digest("a.h5", output="b.h5")
    else:
        (os.link if twin == "link" else shutil.copy)("a.h5", "b.h5")
    config = write("fit.yaml", "catalogs: [{path: a.h5}, {path: b.h5}]")
    assert "the same haloes (a.h5 and b.h5)" in refusal("fit", config, "--check")
    edge = np.log10(2.0**46)
    apart = joint({"path": "a.h5", "log_mmax": edge}, {"path": "b.h5", "log_mmin": edge})
    assert apart["n_halos"] == summary_of("fit", "a.h5")["n_halos"]


def test_a_finders_digest_is_the_same_haloes_by_any_mass():
    source = files.gadget4()
    summary_of("digest", source, "--mass", "fof", "-o", "d.h5")
    with pytest.raises(mrpfit.InputError, match="the same haloes"):
        joint({"path": source, "mass": "m200c"}, {"path": "d.h5"})


@pytest.mark.parametrize("log", [False, True])
def test_a_copy_in_another_format_and_order_is_refused(log):
    hdf5("a.h5", 10**HALOS)
    np.savetxt("b.txt", np.sort(HALOS if log else 10**HALOS), "%.7g")
    copy = {"path": "b.txt", "mass_unit": "log10 Msun/h" if log else None}
    with pytest.raises(mrpfit.InputError, match="the same haloes"):
        joint({"path": "a.h5"} | BOX, copy | BOX)


def test_a_copy_within_a_glob_is_refused_though_its_first_rows_are_tied():
    np.savetxt("a.txt", np.sort(np.round(10**HALOS, -12)))
    shutil.copy("a.txt", "b.txt")
    assert "repeats the haloes" in refusal("fit", "?.txt", *FLAGS)


def test_tables_of_counts_that_share_their_masses_are_no_copies():
    edges = np.arange(12, 15.5, 0.01)
    total = 0
    for seed in range(2):
        counts = np.histogram(draw(TRUTH, 1e6, 12, np.random.default_rng(seed)), edges)[0]
        hdf5(f"{seed}.h5", 10 ** (edges[:-1] + 0.005), n=counts)
        total += counts.sum()
    tables = [{"path": f"{seed}.h5", "counts": "n"} | BOX for seed in range(2)]
    assert joint(*tables)["n_halos"] == total


@pytest.mark.parametrize("flags", [[], ["--mass-unit", "1e10 Msun/h"], ["--workers", 2]])
def test_each_file_of_a_glob_is_read_in_its_own_unit(flags):
    hdf5("whole.h5", 10**HALOS)
    hdf5("part0.h5", 10 ** HALOS[0::3], "Msun/h")
    hdf5("part1.h5", 10 ** (HALOS[1::3] - 10), "1e10 Msun/h")
    hdf5("part2.h5", 10 ** HALOS[2::3] / 0.7, "Msun")
    assert "set `h`" in refusal("fit", "part?.h5", *FLAGS, *flags)
    found = summary_of("fit", "part?.h5", *FLAGS, *flags, "--h", 0.7, "-o", "out")
    assert (found["n_halos"], found["warnings"]) == (len(HALOS), [])
    np.testing.assert_allclose(values(found), values(summary_of("fit", "whole.h5", *FLAGS)), 1e-7)
    assert summary_of("fit", "out/config.yaml")["parameters"] == found["parameters"]


def test_text_files_in_different_units_scale_their_linear_errors_too():
    rows = np.array([10**HALOS, 0.2 * 10**HALOS]).T
    np.savetxt("whole.csv", rows, delimiter=",", header="M,dM")
    np.savetxt("p0.csv", rows[::2], delimiter=",", header="M [Msun/h],dM")
    np.savetxt("p1.csv", rows[1::2] / 1e10, delimiter=",", header="M [1e10 Msun/h],dM")
    flags = [*FLAGS, "--mass", "M", "--mass-error", "dM", "--mass-error-kind", "linear"]
    parts, whole = (summary_of("fit", name, *flags) for name in ("p?.csv", "whole.csv"))
    np.testing.assert_allclose(values(parts), values(whole), 1e-6)


def test_units_that_cannot_be_reconciled_are_named():
    hdf5("a.h5", 10 ** HALOS[::2], "Msun/h")
    hdf5("b.h5", HALOS[1::2], "log10 Msun/h")
    assert "save the files in one unit" in refusal("fit", "?.h5", *FLAGS)
    assert "different units" in refusal("fit", "?.h5", *FLAGS, "--mass-unit", "2 Msun/h")
    hdf5("b.h5", 10 ** HALOS[1::2])
    assert "state no unit (b.h5)" in summary_of("fit", "?.h5", *FLAGS)["warnings"][0]


@pytest.mark.parametrize("digested", [False, True])
def test_the_h_that_converted_the_masses_is_the_one_recorded(digested):
    source = [files.gadget4(), "--mass", "fof", "--units", "physical"]
    own = summary_of("fit", *source)
    if digested:
        summary_of("digest", *source, "-o", "d.h5")
        source[0] = "d.h5"
    given = summary_of("fit", *source, "--h", 0.5, "-o", "out")
    assert given["units"] == own["units"] and given["parameters"] == own["parameters"]
    assert any("in place of 0.5" in warning for warning in given["warnings"])
    assert f"\nh: {own['units']['h']}\n" in Path("out/config.yaml").read_text()


@needs_data
def test_a_real_file_records_its_own_h():
    flags = ["--mass", "fof", "--units", "physical", "--h", 0.7, *FLAGS[-2:]]
    assert summary_of("fit", DATA / "gadget4/groups_003", *flags)["units"]["h"] == 0.678


def test_the_last_assignment_wins():
    assignments = ["model.fixed.beta=0.7", "model.fixed={beta: 0.8}", "model.fixed.beta=0.9"]
    flags = [word for assignment in assignments for word in ("--set", assignment)]
    assert summary_of("fit", LARGE_BOX, *flags)["parameters"]["beta"]["value"] == 0.9
    flags = ["--set", "model.form=mrp", "--set", "model={}", "--form", "schechter"]
    assert summary_of("fit", LARGE_BOX, *flags)["model"]["form"] == "schechter"


def curve(log_phi_at, lightest=12):
    log_mass = np.arange(lightest, 15.3, 0.1)
    log_phi = np.log10(mrpfit.MRP(*TRUTH).dndlog10m(10**log_mass))
    log_phi[list(log_phi_at)] = list(log_phi_at.values())
    columns = {"mass": "m", "mass_unit": "log10 Msun/h", "density": "phi"}
    kinds = {"density_kind": "log10 dn/dlog10M", "error": 0.1, "error_kind": "dex"}
    return {"data": {"m": log_mass, "phi": log_phi}} | columns | kinds


@pytest.mark.parametrize("lightest", [12, 9])
@pytest.mark.parametrize("other", [np.nan, np.inf, -99])
def test_a_zero_among_log_densities_is_an_empty_bin_whatever_the_others_hold(other, lightest):
    summary = mrpfit.fit({"curves": curve({-3: 0, 4: other}, lightest)}).summary
    assert summary["curves"][0]["rows_left_out"]["empty"] == 2
    np.testing.assert_allclose(values(summary), TRUTH, rtol=1e-6)


def test_a_curve_listed_twice_is_refused():
    with pytest.raises(mrpfit.InputError, match="the same points"):
        mrpfit.fit({"curves": [curve({}), curve({})]})


@pytest.mark.parametrize(
    ("size", "slip"),
    [
        ({"box_size": 100_000}, "kpc"),
        ({"box_size": 1e6}, "a volume given as `box_size`"),
        ({"volume": 100}, "side given as `volume`"),
        ({"box_size": 0.1}, "Gpc"),
        ({"box_size": 67}, "factor of h"),
    ],
)
def test_an_absurd_mass_in_haloes_names_the_slip(size, slip):
    (warning,) = fit_arrays(HALOS, log_mmin=12, model={"fixed": {"beta": 0.72}}, **size)["warnings"]
    assert "mean density" in warning and slip in warning


@pytest.mark.parametrize(
    ("z", "box"),
    [
        (0, {"box_size": 8, "log_mmin": 9}),
        (0, {"box_size": 1000, "log_mmin": 15.2}),
        (8, {"box_size": 300, "log_mmin": 11.5}),
        (0, {"box_size": 60, "log_mmin": 12, "mass_error": 0.7}),
    ],
)
def test_real_densities_are_not_absurd(z, box):
    mrpfit.mock({"mass_function": {"z": z}, "box": box, "seed": 1}, output="a.h5")
    assert not any("mean density" in warning for warning in mrpfit.fit("a.h5").summary["warnings"])


def thick(summary):
    return [warning for warning in summary["warnings"] if "thin slice" in warning]


def test_a_thick_slice_is_measured_against_its_thin_slices():
    def forecast(**changes):
        return mrpfit.forecast({"mass_function": {"z": 0.1}, "survey": SURVEY | changes}).summary

    edges = np.linspace(0.03, 0.22, 21)
    thin = forecast(z_range=np.array([edges[:-1], edges[1:]]).T.tolist())
    whole = forecast()
    factor = (
        sum(forecast["n_halos"] for forecast in thin["forecasts"])
        / whole["forecasts"][0]["n_halos"]
    )
    (warning,) = thick(whole)
    assert float(warning.split("(")[1].split()[0]) == pytest.approx(factor, rel=0.02)
    assert "too few" in warning and not thick(thin)
    (warning,) = thick(forecast(z_range=[[0.03, 0.22], [0.1, 0.12], [0.01, 0.3]]))
    assert "0.03 to 0.22" in warning and "0.01 to 0.3" in warning and "0.12" not in warning


def test_a_thick_slice_is_noted_for_real_groups_but_not_in_the_fit_of_a_mock():
    assert thick(mrpfit.mock({"survey": SURVEY, "seed": 1}, output="a.h5").summary)
    mrpfit.digest("a.h5", output="d.h5")
    assert not thick(mrpfit.fit("a.h5").summary) and not thick(mrpfit.fit("d.h5").summary)
    with h5py.File("a.h5", "r+") as file:
        del file.attrs["mock"]
    assert thick(mrpfit.fit("a.h5").summary)


@pytest.mark.parametrize("layout", ["chunked", "one chunk", "contiguous", "filled"])
def test_rows_that_were_declared_and_never_stored_are_refused(layout):
    with h5py.File("a.h5", "w") as file:
        rows, fill = (5000, 1e13) if layout == "filled" else (10**13, 0)
        chunks = None if layout == "contiguous" else (1000,)
        masses = file.create_dataset("mass", (rows,), "f4", chunks=chunks, fillvalue=fill)
        if layout in ("one chunk", "filled"):
            masses[:1000] = 10 ** HALOS[:1000]
    for arguments in (["fit", "a.h5", *FLAGS], ["inspect", "a.h5"]):
        assert f"declares {rows:,} rows" in refusal(*arguments)


def counted(path, **keys):
    """Return the number of haloes that a fit would be given, and the codes of its warnings."""
    config = load(FitConfig, {"catalogs": {"path": path} | BOX | keys})
    (dataset,) = read_datasets(open_sources(config), 1)
    return dataset.n_halos, [warning.code for warning in dataset.warnings]


def galaxies(*fields):
    """Return a central galaxy for each halo, and then 100 satellites."""
    types = np.r_[np.zeros(len(HALOS), int), np.resize([1, 2], 100)]
    masses = 10 ** np.r_[HALOS, HALOS[:100] + 0.01]
    return np.rec.fromarrays([types, *[masses] * len(fields)], names=["Type", *fields])


@pytest.mark.parametrize(
    ("keys", "n_satellites"),
    [
        ({"mass": "Mvir"}, 0),
        ({"mass": "CentralMvir"}, 0),
        ({"mass": "Mvir", "subhalos": True}, 100),
        ({"mass": "Mvir", "where": {"Type": [0, 1]}}, 50),
        ({"mass": "StellarMass"}, 100),
    ],
)
def test_sages_halo_masses_are_those_of_its_centrals(keys, n_satellites):
    with h5py.File("part.h5", "w") as part, h5py.File("master.h5", "w") as master:
        part["Snap063/Galaxies"] = galaxies("Mvir", "CentralMvir", "StellarMass")
        master["Snap063/File000/Galaxies"] = h5py.ExternalLink("part.h5", "Snap063/Galaxies")
    for path in ("part.h5", "master.h5"):
        assert counted(path, **keys) == (len(HALOS) + n_satellites, [])


def test_one_part_of_a_master_file_is_not_taken_for_the_whole():
    with h5py.File("0.h5", "w") as part, h5py.File("master.h5", "w") as master:
        part["Galaxies"] = galaxies("Mvir", "CentralMvir")
        for n in range(2):
            master[f"File{n}/Galaxies"] = h5py.ExternalLink(f"{n}.h5", "Galaxies")
    assert "links to 1.h5" in refusal("fit", "master.h5", "--mass", "Mvir", *FLAGS)
    shutil.copy("0.h5", "1.h5")
    assert "File1/Galaxies/Mvir" in refusal("fit", "master.h5", "--mass", "Mvir", *FLAGS)


def test_a_type_that_may_mark_satellites_is_warned_of(monkeypatch):
    # The satellites then lie far beyond the first rows.
    monkeypatch.setattr("mrpfit.datasets.reading.hosts._SAMPLED", 500)
    rows = galaxies("M")
    np.savetxt("a.txt", rows, "%d\t%.6e", header="Type\tM_Halo[M_sol/h]", comments="")
    assert counted("a.txt", mass="M_Halo") == (len(rows), ["subhalos_included"])
    assert counted("a.txt", mass="M_Halo", subhalos=True) == (len(rows), [])
    assert counted("a.txt", mass="M_Halo", where={"type": 0}) == (len(HALOS), [])
    rows["Type"][-1] = 7
    hdf5("b.h5", rows["M"], Type=rows["Type"])
    assert counted("b.h5") == (len(rows), [])


@pytest.mark.parametrize("layout", ["frame", "frame_table"])
def test_the_columns_that_pandas_stacks_keep_their_names(layout):
    rows = galaxies("M")
    block = np.c_[np.where(rows["Type"], 5, -1), rows["M"]]
    with h5py.File("a.h5", "w") as file:
        frame = file.create_group("halos")
        frame.attrs.update(pandas_type=np.bytes_(layout), nblocks=1)
        if layout == "frame":
            frame.update(block0_items=np.array([b"pid", b"m200"]), block0_values=block)
        else:
            frame["table"] = np.rec.fromarrays([block], dtype=[("values_block_0", float, 2)])
            names = np.bytes_(pickle.dumps(["pid", "m200"], protocol=0))
            frame["table"].attrs["values_block_0_kind"] = names
    assert counted("a.h5", mass="m200") == (len(rows), ["subhalos_included"])
    assert counted("a.h5", mass="m200", where={"pid": -1}) == (len(HALOS), [])


def test_a_glob_in_mrpfits_own_layout_is_snapshots_or_else_parts_of_a_box():
    def save(*redshifts):
        for n, z in enumerate(redshifts):
            hdf5(f"snap.{n}.h5", 10 ** HALOS[n::2], "Msun/h")
            with h5py.File(f"snap.{n}.h5", "r+") as file:
                file.attrs.update(format="mrpfit-catalog", format_version=1, redshift=z, **BOX)

    save(1, 0)
    flags = [*FLAGS[-2:], "--set", "model.evolution={ln_a: 1}"]
    found = summary_of("fit", "snap.*.h5", *flags, "-o", "out")
    assert [entry["redshift"] for entry in found["catalogs"]] == [0, 1]
    assert found["n_halos"] == len(HALOS)
    assert summary_of("fit", "out/config.yaml")["parameters"] == found["parameters"]
    save(1, 1)
    assert counted("snap.*.h5") == (len(HALOS), [])


@needs_data
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("savetxt.txt", {"mass": "M", "where": {"z": [0.1, 0.3]}}),
        ("data_mask.ecsv", {"mass": "M"}),
        ("data_mask.fits", {"mass": "M"}),
        ("vector.ecsv", {"mass": "M"}),
        ("group_hash.csv", {"mass": "M"}),
        ("bracket_unit.csv", {"mass": "M"}),
        ("tera.mrt", {}),
        ("yt_grams.0.h5", {"mass": "particle_mass"}),
        ("sol_units.txt", {"mass": "M_Halo", "where": {"Type": 0}}),
        ("sage_master.hdf5", {"mass": "Mvir", "mass_unit": "1e10 Msun/h"}),
        ("pandas_fixed.h5", {"mass": "m200", "where": {"pid": -1}}),
        ("pandas_table.h5", {"mass": "m200", "where": {"pid": -1}}),
        ("rockstar_200c", {"mass": "m200c"}),
        ("uchuu_converted", {"mass": "vir"}),
    ],
)
def test_awkward_catalogues(name, keys):
    catalog = {"path": DATA / "awkward" / name, "box_size": 40, "log_mmin": 12} | keys
    summary = mrpfit.fit(
        {"catalogs": catalog, "h": 0.7, "model": {"fixed": {"beta": 0.75}}}
    ).summary
    assert summary["n_halos"] == 300
    np.testing.assert_allclose(values(summary), [14.4718, -1.9895, 0.75, -43.9962], atol=2e-4)
