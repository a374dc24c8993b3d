import gzip
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import finder_files as files
import mrpfit
from reference import values
from support import DATA, cli, fit_arrays, needs_data, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")


@pytest.fixture(scope="module")
def wanted():
    return fit_arrays(np.log10(files.MASSES), box_size=files.BOX, particle_mass=files.PARTICLE)


@pytest.mark.parametrize(
    ("writer", "mass", "subhalos"),
    [
        (files.gadget4, "fof", 0),
        (files.swift, "fof", 0),
        (files.soap, "fof", 50),
        (files.velociraptor, "fof", 50),
        (files.velociraptor_comoving, "FOF", 50),
        (files.rockstar, "vir", 50),
        (files.rockstar_ascii, "vir", 0),
        (files.consistent_trees, "vir", 50),
        (files.ahf, "m200m", 50),
    ],
)
def test_every_format_gives_the_same_fit(wanted, writer, mass, subhalos):
    path = writer()
    lacking = ["--particle-mass", files.PARTICLE] * (writer is files.consistent_trees)
    summary = summary_of("fit", path, "--mass", mass, *lacking, "-o", "out")
    np.testing.assert_allclose(values(summary), values(wanted), rtol=1e-6)
    (entry,) = summary["catalogs"]
    assert (entry["redshift"], entry["rows_left_out"]["subhalo"]) == (1, subhalos)
    assert summary_of("fit", "out/config.yaml")["parameters"] == summary["parameters"]
    held = summary_of("inspect", path)
    assert held["box_size"] == pytest.approx(files.BOX)
    assert held["masses"][mass.lower()]["n_halos"] == len(files.MASSES)
    assert held["masses"][mass.lower()]["log_max"] == pytest.approx(np.log10(files.MASSES[0]))


@pytest.mark.parametrize("path", ["groups/tab_009.2.hdf5", "groups/*.hdf5", "groups/*.0.hdf5"])
def test_a_chunk_or_a_glob_finds_the_whole_set(wanted, path):
    files.gadget4()
    assert summary_of("fit", path, "--mass", "fof")["n_halos"] == wanted["n_halos"]


def test_h_may_be_in_gadgets_hubble_parameter():
    files.gadget4(HubbleParam=1, Hubble=0.07, UnitVelocity_in_cm_per_s=1e5)
    held = summary_of("inspect", "groups")
    assert (held["h"], held["box_size"]) == pytest.approx((0.7, 70))


def test_units_that_a_file_lacks_are_asked_for(wanted):
    files.gadget4(UnitMass_in_g=None, UnitLength_in_cm=None)
    assert "set `mass_unit`" in refusal("fit", "groups", "--mass", "fof")
    flags = [
        "groups",
        "--mass",
        "fof",
        "--mass-unit",
        "1e10 Msun/h",
        "--particle-mass",
        files.PARTICLE,
    ]
    assert "give `box_size`" in refusal("fit", *flags)
    np.testing.assert_allclose(values(summary_of("fit", *flags, "--box-size", 100)), values(wanted))


@pytest.mark.parametrize(
    ("writer", "copied", "target", "message"),
    [
        (files.gadget4, None, "groups/tab_009.2.hdf5", "of 3 chunks, these are missing: 2"),
        (files.gadget4, "groups/tab_009.0.hdf5", "groups/tab_009.2.hdf5", "the header says"),
        (files.gadget4, "groups/tab_009.0.hdf5", "groups/tab_009.3.hdf5", "does not belong"),
        (files.gadget4, "groups/tab_009.0.hdf5", "groups/copy.hdf5", "no chunk number"),
        (files.gadget4, __file__, "groups/tab_009.1.hdf5", "cannot be read as HDF5"),
        (files.velociraptor, "vr/z1.properties.0", "vr/z1.properties.1", "holds chunk 0"),
        (files.rockstar_ascii, None, "halos_9.1.ascii", "cover 50.0% of the box"),
        (files.ahf, None, "run.0002.z1.000.AHF_halos", "missing: 2"),
        (files.ahf, "run.0001.z1.000.AHF_halos", "run.0002.z1.000.AHF_halos", "repeats the haloes"),
    ],
    ids=range(9),
)
def test_a_set_that_is_not_whole_is_refused(writer, copied, target, message):
    path = writer()
    shutil.copy(copied, target) if copied else Path(target).unlink()
    assert message in refusal("inspect", path)


def test_a_plain_file_twice_in_a_glob_is_refused():
    np.savetxt("a.txt", files.MASSES)
    shutil.copy("a.txt", "a copy.txt")
    assert "repeats the haloes" in refusal("fit", "a*.txt", "--box-size", 100)


def test_what_cannot_be_trusted_is_warned_of():
    def warnings(*arguments):
        return cli("fit", *arguments, "--no-plots").stderr

    assert "does not mark its subhaloes" in warnings(files.rockstar_ascii())
    assert "starts at 200 particles" in warnings(files.soap(), "--mass", "vir")
    assert "incomplete below about 50" in warnings(
        files.gadget4(), "--mass", "m200c", "--log-mmin", 11.9
    )
    write("out_9.list", Path(files.rockstar()).read_text().replace("a = 0.5", "a = 1.0"))
    joint = warnings(write("j.yaml", "catalogs: [{path: groups, mass: fof}, {path: out_9.list}]"))
    assert "mix mass definitions (fof, vir)" in joint and "mix redshifts (0, 1)" in joint
    lines = Path(files.consistent_trees()).read_text().splitlines(keepends=True)
    write("hlist_0.5.list", "".join(lines[:3000] + lines[3000::10]))
    assert "the counts fall towards log_mmin" in warnings("hlist_0.5.list")


def test_subhaloes_can_be_included_and_a_tree_is_refused():
    with_subs = summary_of("fit", files.rockstar(), "--subhalos")
    assert with_subs["n_halos"] == summary_of("fit", "out_9.list")["n_halos"] + 50
    assert "it has vir" in refusal("fit", "out_9.list", "--mass", "fof")
    write("tree.dat", "#scale(0) id(1) Mvir(2)\n1\n#tree 7\n1.0 7 1e12\n0.9 8 9e11\n")
    assert "is a merger tree" in refusal("fit", "tree.dat")


@pytest.mark.parametrize("kind", ["BinTableHDU", "TableHDU"])
def test_fits_tables(kind, wanted):
    from astropy.io import fits

    formats = ("D", "8A") if kind == "BinTableHDU" else ("D20.12", "A8")
    columns = [
        fits.Column("NAME", formats[1], array=["x"] * len(files.MASSES)),
        fits.Column("M500", formats[0], unit="10^14 Msol", array=files.MASSES / 0.7e14),
    ]
    getattr(fits, kind).from_columns(columns).writeto("a.fits")
    write("a.fits.gz", gzip.compress(Path("a.fits").read_bytes(), 1))
    flags = ["--mass", "m500", "--h", 0.7, "--box-size", 100, "--particle-mass", files.PARTICLE]
    for name in ("a.fits", "a.fits.gz"):
        np.testing.assert_allclose(
            values(summary_of("fit", name, *flags)), values(wanted), rtol=1e-7
        )
    write("a.fits", Path("a.fits").read_bytes()[:20_000])
    assert "is cut off" in refusal("fit", "a.fits", *flags)


def test_inspect_prints_a_config_that_runs_or_says_what_is_missing():
    config = cli("inspect", files.gadget4()).stdout.partition("# A config to start from:")[2]
    assert summary_of("fit", write("a.yaml", config))["catalogs"][0]["mass"] == "m200c"
    with h5py.File("x.h5", "w") as file:
        file.update({"halos/id": files.SIZES, "halos/M_200": files.MASSES})
    told = cli("inspect", "x.h5").stdout
    (catalog,) = yaml.safe_load(told.partition("# A config to start from:")[2])["catalogs"]
    assert (catalog["mass"], catalog["box_size"]) == ("halos/M_200", None) and "halos/id" in told


@needs_data
@pytest.mark.parametrize(
    ("name", "box", "z", "mass", "hosts", "heaviest"),
    [
        ("gadget4/fof_tab_000.hdf5", 50, 2.995, "fof", 2276, 13.162),
        ("gadget4/fof_subhalo_tab_002.hdf5", 50, 1, "m200c", 179, 13.598),
        ("gadget4/groups_003", 50, 0, "fof", 237, 14.136),
        ("arepo/fof_subhalo_tab_003.hdf5", 50, 0, "m200c", 59, 14.544),
        ("swift/fof_z1_0000.hdf5", 50, 1, "fof", 179, 13.618),
        ("soap/halo_properties_0002.hdf5", 50, 1, "m200c", 155, 13.601),
        ("velociraptor/z1_physical.properties", 50, 1, "m200c", 155, 13.600),
        ("velociraptor/z1_comoving.properties", 50, 1, "fof", 155, 13.618),
        ("rockstar/out_64.list", 100, 0, "vir", 342, 14.660),
        ("consistent_trees/dummy_halocat_0.07812.list", 250, 11.801, "vir", 432, 10.243),
        ("ahf/L20_64_dark.000128.0000.z0.000.AHF_halos", 13.562, 0, "m200c", 359, 13.375),
        ("ahf/tiny.000640.z2.964.AHF_halos", None, 2.964, "halo", 9, 11.369),
    ],
)
def test_files_that_the_finders_wrote(name, box, z, mass, hosts, heaviest):
    held = mrpfit.inspect(DATA / name).summary
    found = (
        held["box_size"],
        held["redshift"],
        held["masses"][mass]["n_halos"],
        held["masses"][mass]["log_max"],
    )
    assert found == pytest.approx((box, z, hosts, heaviest), abs=6e-4)


@needs_data
@pytest.mark.parametrize(
    "name",
    ["gadget4/fof_subhalo_tab_000.hdf5", "arepo/fof_subhalo_tab_000.hdf5", "rockstar/out_0.list"],
)
def test_files_with_no_haloes_yet(name):
    assert "holds no haloes" in refusal("fit", DATA / name, "--mass", "m200c")
