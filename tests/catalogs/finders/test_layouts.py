"""Uchuu, HBT, EAGLE, Abacus, Quijote and Pinocchio, and the other builds of the older finders."""

import struct
from pathlib import Path

import blosc
import h5py
import numpy as np
import pytest

import mrpfit
from support import DATA, needs_data, write

pytestmark = pytest.mark.usefixtures("without_intervals")
RNG = np.random.default_rng(1)
# 60 hosts, each followed by a subhalo of half its particles, in two chunks that part a group.
SIZES = np.repeat(np.sort(2 * (500 * (1 + RNG.pareto(1, 60))).astype(int))[::-1], 2) // np.tile(
    [1, 2], 60
)
MASSES = SIZES * 0.1
HOST = np.arange(120) % 2 == 0
PARTS = (slice(51), slice(51, None))


def hdf5(path, datasets, attributes=None):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
        for group, values in (attributes or {}).items():
            file.require_group(group).attrs.update(values)


def fitted(path, **keys):
    config = {"catalogs": {"path": path, "log_mmin": 11.5} | keys, "model": {"fixed": {"beta": 1}}}
    summary = mrpfit.fit(config).summary
    return summary["catalogs"][0] | {"warnings": " ".join(summary["warnings"])}


def uchuu():
    for n, part in enumerate(PARTS):
        stated = {"/": {"Consistent Trees_metadata": [b"#Full box size = 40 Mpc/h"]}}
        hdf5(
            f"run/halolist_z0p00_{n}.h5",
            {"Mvir": 1e10 * MASSES[part], "pid": np.where(HOST, -1, 3)[part]},
            stated,
        )
    return {}


def hbt():
    write("run/Parameters.log", "BoxSize 40000\nMassInMsunh 1e+10\nLengthInMpch 0.001\n")
    rows = np.rec.fromarrays(
        [np.arange(120), SIZES, MASSES, 1 - HOST], names="TrackId,Nbound,Mbound,Rank"
    )
    rows[1] = (1, 1, 500, 0)
    for n, part in enumerate(PARTS):
        hdf5(
            f"run/009/SubSnap_009.{n}.hdf5",
            {"Subhalos": rows[part], "NumberOfFiles": [2], "NumberOfSubhalosInAllFiles": [120]},
        )
    return {}


def eagle():
    for n, part in enumerate(PARTS):
        groups = MASSES[part][HOST[part]]
        stated = {
            "FOF": {"NTask": 2, "Ngroups": len(groups), "TotNgroups": 60},
            "Header": {"BoxSize": 40},
            "Units": {"UnitMass_in_g": 1.989e43},
        }
        datasets = {
            "FOF/GroupMass": groups,
            "Subhalo/Mass": MASSES[part],
            "Subhalo/SubGroupNumber": 1 - HOST[part],
        }
        hdf5(f"run/eagle_subfind_tab_028_z000p000.{n}.hdf5", datasets, stated)
    return {"mass": "Subhalo/Mass"}


def illustris():
    for n, part in enumerate(PARTS):
        header = {
            "Ngroups_Total": 60,
            "Ngroups_ThisFile": 0 if n else 60,
            "Nsubgroups_Total": 120,
            "Nsubgroups_ThisFile": len(SIZES[part]),
            "NumFiles": 2,
            "BoxSize": 40000,
        }
        datasets = {
            "Subhalo/SubhaloMass": MASSES[part],
            "Subhalo/SubhaloGrNr": (np.arange(120) // 2)[part],
        }
        hdf5(
            f"run/groups_135.{n}.hdf5",
            datasets | ({} if n else {"Group/GroupMass": MASSES[HOST]}),
            {"Header": header},
        )
    return {"mass": "Subhalo/SubhaloMass"}


def quijote():
    for n, part in enumerate(PARTS):
        sizes = SIZES[part][HOST[part]]
        body = (
            np.tile(sizes, 2).astype(">i4").tobytes()
            + (sizes * 0.1).astype(">f4").tobytes()
            + bytes(72 * len(sizes))
        )
        write(f"run/group_tab_004.{n}", struct.pack(">iiiqi", len(sizes), 60, 0, 0, 2) + body)
    return {"box_size": 40}


def asdf(path, name, values, header="{}"):
    frame = blosc.compress(values.astype("<u4").tobytes(), 4)
    stored = struct.pack(">I", len(frame)) + frame
    tree = (
        f"#ASDF 1.0.0\n%YAML 1.1\n--- !core/asdf-1.1.0\nheader: {header}\ndata:\n  {name}: "
        "!core/ndarray-1.0.0 "
        f"{{source: 0, datatype: uint32, byteorder: little, shape: [{len(values)}]}}\n...\n"
    )
    write(
        path,
        tree.encode()
        + b"\xd3BLK"
        + struct.pack(">HI4sQQQ16x", 48, 0, b"blsc", len(stored), len(stored), 4 * len(values))
        + stored,
    )


def abacus():
    write(
        "run/Sim/halos/z0.000/halo_info/checksums.crc32",
        "1 2 halo_info_000.asdf\n1 2 halo_info_001.asdf\n",
    )
    for n, part in enumerate(PARTS):
        asdf(
            f"run/Sim/halos/z0.000/halo_info/halo_info_00{n}.asdf",
            "N",
            SIZES[part],
            "{ParticleMassHMsun: 1000000000, BoxSizeHMpc: 40}",
        )
        asdf(
            f"run/cleaning/Sim/z0.000/cleaned_halo_info/cleaned_halo_info_00{n}.asdf",
            "N_total",
            (SIZES * HOST)[part],
        )
    return {}


def pinocchio(mass_unit="Msun/h"):
    write("run/parameters", "RunFlag  test\nBoxSize 80 % in Mpc\nHubble100 0.5\nNumFiles 2\n")
    for n, part in enumerate(PARTS):
        rows = "".join(f"{k} {1e10 * m:e} 1 2 3\n" for k, m in enumerate(MASSES[part][HOST[part]]))
        write(
            f"run/pinocchio.0.0000.test.catalog.out.{n}",
            "# Group catalog for redshift 0.000000 and minimal mass of 10 particles\n#    2) "
            f"group mass ({mass_unit})\n" + rows,
        )
    return {}


def rockstar():
    names = " ".join(["#ID DescID Mvir Mvir_all", *(f"c{n}" for n in range(36)), "PID"])
    for n, part in enumerate(PARTS):
        rows = "".join(
            f"1 -1 1 {1e10 * m:e}{' 0' * 29} {-1 if host else 4}\n"
            for m, host in zip(MASSES[part], HOST[part], strict=True)
        )
        write(
            f"run/out_9.list-{n}",
            f"{names}\n#Box size: 40 Mpc/h\n#Using Strict Spherical Overdensity Masses\n{rows}",
        )
    return {}


@pytest.mark.parametrize(
    "writer", [uchuu, hbt, eagle, illustris, quijote, abacus, pinocchio, rockstar]
)
def test_a_set_gives_its_hosts_and_is_checked(writer):
    keys = writer()
    entry = fitted("run", **keys)
    assert (entry["n_halos"], entry["volume"]) == (60, pytest.approx(64000))
    assert (
        entry["bins"]["edges"][-2]
        < np.log10(1e10 * MASSES[0]) + 1e-3
        < entry["bins"]["edges"][-1] + 2e-3
    )
    assert ("assumed" in entry["warnings"]) == (writer in (illustris, quijote))
    first = min(
        path
        for path in Path("run").rglob("*")
        if path.is_file() and "0" in path.name and "clean" not in path.name
    )
    first.unlink()
    with pytest.raises(mrpfit.InputError, match="missing"):
        fitted("run", **keys)


@pytest.mark.parametrize("mass_unit", ["Msun/h", "Msun"])
@pytest.mark.parametrize(("box_size", "n_halos"), [(40, 60), (30, 26)])
def test_one_file_stands_for_its_set_only_with_the_volume_of_the_whole_box(
    mass_unit, box_size, n_halos
):
    pinocchio(mass_unit)
    keys = {"mass": "2", "mass_unit": "Msun/h", "box_size": box_size}
    entry = fitted("run/pinocchio.0.0000.test.catalog.out.0", **keys)
    assert entry["n_halos"] == n_halos


def test_subhaloes_can_be_kept_and_plain_configs_still_run():
    assert fitted("run", **illustris(), subhalos=True)["n_halos"] == 120
    for path in Path("run").iterdir():
        path.unlink()
    uchuu()
    own = {"mass": "Mvir", "mass_unit": "Msun/h"}
    assert fitted("run/halolist_z0p00_1.h5", **own, volume=32000)["n_halos"] == 69
    assert fitted("run/halolist_z0p00_*.h5", **own, box_size=40)["n_halos"] == 60


ABACUS_HEADER = "{ParticleMassHMsun: 1000000000, BoxSizeHMpc: 40, Redshift: %s}"


def test_abacus_cleaned_files_inside_the_simulations_folder():
    asdf("Sim/halos/z0.500/halo_info/halo_info_000.asdf", "N", SIZES, ABACUS_HEADER % 0.5)
    cleaned = "Sim/cleaning/z0.500/cleaned_halo_info/cleaned_halo_info_000.asdf"
    asdf(cleaned, "N_total", SIZES * HOST)
    mrpfit.digest({"catalogs": {"path": "Sim", "log_mmin": 11.5}}, output="digest.h5")
    for source in ("Sim", "digest.h5"):
        summary = mrpfit.fit({"catalogs": {"path": source, "log_mmin": 11.5}}).summary
        assert summary["n_halos"] == 60
        assert not {"uncleaned_halos", "rows_left_out"} & set(summary["warning_codes"])


def test_a_shell_of_an_abacus_light_cone_needs_its_own_volume():
    for z in (0.5, 0.8):
        asdf(f"z{z}/lc_halo_info.asdf", "N", SIZES[HOST], ABACUS_HEADER % z)
    listed = mrpfit.inspect("z0.5").summary
    assert listed["volume"] is None and listed["masses"]["cleaned"]["n_halos"] == 60
    assert listed["starter_config"]["catalogs"][0]["volume"] is None
    for keys in ({}, {"box_size": 40}):
        with pytest.raises(mrpfit.InputError, match="shell's own `volume`"):
            fitted("z0.5", **keys)
    with pytest.raises(mrpfit.InputError, match="several shells"):
        fitted("z*/lc_halo_info.asdf", volume=30000)
    entry = fitted("z0.5", volume=30000)
    assert (entry["n_halos"], entry["volume"]) == (60, 30000)


@pytest.mark.parametrize(
    ("names", "strict", "mass", "column"),
    [
        ("id num_p m200c mbound_200c m200b m200c", False, "m200c", "mbound_200c"),
        ("id num_p m200b mbound_200b m200b m200c", False, "m200m", "mbound_200b"),
        ("id num_p m500c mbound_500c m200b m200c", False, "m500c", "mbound_500c"),
        ("id num_p mvir mbound_vir m200b m200c", False, "m200c", "m200c"),
        ("id num_p mvir mbound_vir m200b m200c", True, "vir", "mvir"),
        ("ID DescID M200c M200c_all M200b M200c", False, "m200c", "3"),
        ("ID DescID M200c M200c_all M200b M200c", True, "m200c", "M200c_all"),
    ],
)
def test_rockstars_own_definition_is_bound_unless_strict(names, strict, mass, column):
    header = f"#{names}\n" + "#Using Strict Spherical Overdensity Masses\n" * strict
    path = write("halos.ascii", header + "0 50 4e12 3e12 2e12 1e12\n" * 3)
    assert mrpfit.inspect(path).summary["masses"][mass]["column"] == column


def test_an_hlist_as_uchuutools_converts_it():
    columns = {"HaloCatalogue/Mvir": 1e10 * MASSES, "HaloCatalogue/pid": -1 * HOST}
    about = {"Consistent Trees (hlist)_metadata": [b"#Full box size = 40 Mpc/h"]}
    hdf5("hlist_1.00000.list.h5", columns, {"/": about})
    entry = fitted("hlist_1.00000.list.h5")
    assert (entry["n_halos"], entry["volume"]) == (60, 64000)


def test_a_long_box_and_a_zoom():
    header = {
        "Ngroups_Total": 60,
        "Ngroups_ThisFile": 60,
        "NumFiles": 1,
        "BoxSize": 40,
        "UnitMass_in_g": 1.989e43,
        "UnitLength_in_cm": 3.085678e24,
    }
    places = RNG.uniform(-2, 2, (60, 3)) % 10
    hdf5(
        "g.hdf5",
        {"Group/GroupMass": MASSES[HOST], "Group/GroupPos": places},
        {"Header": header, "Config": {"LONG_X_BITS": 2.0}},
    )
    entry = fitted("g.hdf5")
    assert entry["volume"] == 16000 and "zoom" in entry["warnings"]
    assert "zoom" not in fitted("g.hdf5", volume=64)["warnings"]


def test_a_zooms_extent_has_the_h_of_gadgets_hubble_parameter():
    header = {"Ngroups_Total": 60, "Ngroups_ThisFile": 60, "NumFiles": 1, "BoxSize": 100}
    parameters = {
        "UnitMass_in_g": 1.989e43,
        "UnitLength_in_cm": 3.085678e24,
        "UnitVelocity_in_cm_per_s": 1e5,
        "HubbleParam": 1,
        "Hubble": 70,
    }
    positions = np.linspace([0, 0, 0], [10, 10, 10], 60)
    columns = {"Group/GroupMass": MASSES[HOST], "Group/GroupPos": positions}
    hdf5("g.hdf5", columns, {"Header": header, "Parameters": parameters})
    assert "7 x 7 x 7 Mpc/h" in fitted("g.hdf5")["warnings"]


@needs_data
@pytest.mark.parametrize(
    ("name", "keys", "n_halos", "volume", "told"),
    [
        ("gadget4_long.hdf5", {}, 300, 16000, ""),
        ("gadget4_subhalo.hdf5", {"mass": "Subhalo/SubhaloMass"}, 300, 64000, ""),
        ("gadget4_zoom.hdf5", {}, 300, 64000, "zoom"),
        ("rockstar_parent_id.list", {"box_size": 40}, 300, 64000, ""),
        ("rockstar_yt_parents.list", {"mass": "vir"}, 300, 64000, ""),
        ("rockstar_strict_so.list", {"mass": "vir"}, 300, 64000, ""),
        ("mpi_rockstar/out_9.list-1", {"mass": "vir"}, 400, 64000, "subhaloes"),
        ("soap_hydro.hdf5", {"mass": "vir", "log_mmin": 12.4}, 102, 64000, "12.535"),
        ("tnull_scaled.fits", {"box_size": 40}, 300, 64000, "20 with NaN"),
        ("uchuu", {}, 300, 64000, ""),
        ("hbt", {}, 300, 64000, ""),
        ("eagle", {"mass": "fof"}, 300, 64000, ""),
        ("ahf/snap.0128.z0.000.AHF_halos", {}, 300, 64000, ""),
        ("blosc.hdf5", {"box_size": 40}, 300, 64000, ""),
        ("quijote", {"box_size": 40}, 300, 64000, "assumed"),
        ("opencosmo_littleh.hdf5", {"box_size": 40, "mass": "data/fof_halo_mass"}, 300, 64000, ""),
        ("../abacus", {"log_mmin": 11}, 380, 32**3, ""),
        ("../pinocchio", {"log_mmin": None}, 136, 500**3, ""),
    ],
)
def test_published_layouts(name, keys, n_halos, volume, told):
    entry = fitted(DATA / "traps" / name, **{"log_mmin": 12} | keys)
    assert (entry["n_halos"], entry["volume"]) == (n_halos, pytest.approx(volume))
    assert told in entry["warnings"]
