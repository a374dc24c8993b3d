"""The same haloes, written in each halo finder's layout and units."""

from pathlib import Path

import h5py
import numpy as np

from reference import TRUTH, draw

BOX = 100.0
H = 0.7
PARTICLE = 2e10
_rng = np.random.default_rng(7)
SIZES = np.sort(np.round(10 ** draw(TRUTH, BOX**3, np.log10(31.5 * PARTICLE), _rng) / PARTICLE))[
    ::-1
]
MASSES = SIZES * PARTICLE
PLACES = _rng.uniform(0, BOX, (len(SIZES), 3))
# Subhaloes follow the hosts in the formats that list both.
WITH_SUBS = np.r_[np.arange(len(SIZES)), np.arange(100, 150)]
IS_HOST = np.arange(len(WITH_SUBS)) < len(SIZES)


def _hdf5(path, datasets, **groups):
    Path(path).parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(datasets)
        for name, attributes in groups.items():
            file.require_group(name.replace("root", "/")).attrs.update(attributes)
    return path


def _chunks(rows):
    """Three, of which the last is empty."""
    return enumerate([*np.array_split(rows, 2), rows[:0]])


def gadget4(**parameters):
    parameters = {
        "UnitMass_in_g": 1.989e43,
        "UnitLength_in_cm": 3.085678e21,
        "HubbleParam": H,
    } | parameters
    for index, rows in _chunks(np.arange(len(SIZES))):
        header = {"BoxSize": 1000 * BOX, "Redshift": 1.0, "NumFiles": 3}
        header |= {"Ngroups_Total": len(SIZES), "Ngroups_ThisFile": len(rows)}
        columns = {
            "Mass": MASSES / 1e10,
            "_M_Crit200": 0.8e-10 * MASSES,
            "Len": SIZES,
            "Pos": 1000 * PLACES,
        }
        datasets = {
            f"Group/Group{name}": values[rows].astype("f4") for name, values in columns.items()
        }
        stated = {key: value for key, value in parameters.items() if value}
        _hdf5(
            f"groups/tab_009.{index}.hdf5",
            datasets if len(rows) else {},
            Header=header,
            Parameters=stated,
        )
    return "groups"


def _swift_groups(kind, **header):
    return {
        "Header": {"OutputType": np.bytes_(kind), "BoxSize": [BOX / H] * 3, "Redshift": [1.0]}
        | header,
        "Units": {
            "Unit mass in cgs (U_M)": [1.98841e43],
            "Unit length in cgs (U_L)": [3.08567758e24],
        },
        "Cosmology": {"h": [H]},
    }


def swift():
    every = np.arange(len(SIZES))
    for index, rows in [*_chunks(every), (None, every)]:
        counts = {
            "NumGroups_Total": [len(SIZES)],
            "NumGroups_ThisFile": [len(rows)],
            "NumFilesPerSnapshot": [3],
        }
        groups = _swift_groups("FOF", ThisFile=[index or 0], Virtual=[index is None], **counts)
        columns = {"Masses": MASSES / H / 1e10, "Sizes": SIZES, "Centres": PLACES / H}
        name = f"fof/fof_0009{'' if index is None else f'.{index}'}.hdf5"
        _hdf5(name, {f"Groups/{key}": values[rows] for key, values in columns.items()}, **groups)
    return "fof"


def soap():
    masses = MASSES[WITH_SUBS] / H / 1e10
    datasets = dict.fromkeys(["InputHalos/FOF/Masses", "BoundSubhalo/TotalMass"], masses)
    datasets |= {
        "InputHalos/IsCentral": IS_HOST * 1,
        "InputHalos/NumberOfBoundParticles": SIZES[WITH_SUBS],
    }
    datasets["SO/BN98/TotalMass"] = masses * (SIZES[WITH_SUBS] >= 100)
    masked = {"SO/BN98": {"Masked": True, "Mask Threshold": 100}}
    return _hdf5("halo_properties.hdf5", datasets, **_swift_groups("SOAP"), **masked)


def velociraptor(comoving=False):
    root = {"Comoving_or_Physical": int(comoving), "Cosmological_Sim": 1, "Time": 0.5}
    root |= {
        "Mass_unit_to_solarmass": 1e10,
        "Length_unit_to_kpc": 1000.0,
        "Period": BOX if comoving else BOX / H / 2,
    }
    for index, rows in _chunks(np.arange(len(WITH_SUBS))):
        masses = MASSES[WITH_SUBS[rows]] / 1e10 / (1 if comoving else H)
        datasets = {"Mass_FOF": masses, "Mass_tot": masses, "npart": SIZES[WITH_SUBS[rows]]}
        datasets |= {
            "hostHaloID": np.where(IS_HOST[rows], -1, 1),
            "File_id": [index],
            "Num_of_files": [3],
        }
        datasets |= {"Num_of_groups": [len(rows)], "Total_num_of_groups": [len(WITH_SUBS)]}
        _hdf5(
            f"vr/z1.properties.{index}",
            datasets,
            root=root,
            SimulationInfo={"h_val": np.bytes_("0.700000")},
        )
    return "vr/z1.properties.1"


def velociraptor_comoving():
    return velociraptor(comoving=True)


def _text(path, header, *columns):
    rows = "".join(
        " ".join(f"{cell:.8g}" for cell in row) + "\n" for row in zip(*columns, strict=True)
    )
    Path(path).write_text("".join(f"#{line}\n" for line in header) + rows)
    return path


_ROCKSTAR = [
    "a = 0.500000",
    f"Om = 0.3; Ol = 0.7; h = {H}",
    f"Particle mass: {PARTICLE:e} Msun/h",
    f"Box size: {BOX} Mpc/h",
]


def rockstar():
    header = ["ID DescID Mvir X Y Z b_to_a(500c) PID", *_ROCKSTAR]
    columns = WITH_SUBS, WITH_SUBS, MASSES[WITH_SUBS], *PLACES[WITH_SUBS].T, 0 * IS_HOST
    return _text("out_9.list", header, *columns, -1 * IS_HOST)


def rockstar_ascii():
    for index in range(2):
        rows = PLACES[:, 0] // 50 == index
        bounds = f"Bounds: ({50 * index}, 0, 0) - ({50 * index + 50}, 100, 100)"
        header = ["id num_p mvir mbound_vir", *_ROCKSTAR, bounds]
        _text(
            f"halos_9.{index}.ascii",
            header,
            SIZES[rows],
            SIZES[rows],
            1.1 * MASSES[rows],
            MASSES[rows],
        )
    return "halos_9.*.ascii"


def consistent_trees():
    header = [
        "scale(0) pid(1) sam_mvir(2) Mvir(3)",
        f"Omega_M = 0.3; Omega_L = 0.7; h0 = {H}",
        f"Full box size = {BOX} Mpc/h",
    ]
    masses = MASSES[WITH_SUBS]
    return _text("hlist_0.5.list", header, 0.5 + 0 * masses, -1 * IS_HOST, 2 * masses, masses)


def ahf():
    Path("run.00.log").write_text(f"RhoVir = 1\nDvir = 200\nsimu.boxsize : {BOX}\n  ncpu: 3\n")
    for index, rows in _chunks(np.arange(len(WITH_SUBS))):
        header = ["ID(1) hostHalo(2) numSubStruct(3) Mvir(4) npart(5) Xc(6) Yc(7) Zc(8)"] * (
            index == 0
        )
        halos = WITH_SUBS[rows]
        columns = (
            5e18 + rows,
            5e18 * ~IS_HOST[rows],
            0 * rows,
            MASSES[halos],
            SIZES[halos],
            *(1000 * PLACES[halos].T),
        )
        _text(f"run.{index:04}.z1.000.AHF_halos", header, *columns)
    return "run.0001.z1.000.AHF_halos"
