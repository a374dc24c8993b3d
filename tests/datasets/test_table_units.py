"""Volumes, distances and masses in the units that a selection's file states."""

import h5py
import numpy as np
import pytest
from astropy.table import Table

import mrpfit
from laws.table import TRUTH, H
from laws.variations import fit
from reference import errors, values
from support import LARGE_BOX, cli, write

LOG_H = np.log10(H)
MODEL = {"fixed": {"beta": 0.72}}


def fit_box(**keys):
    with h5py.File(LARGE_BOX) as file:
        masses = file["mass"][:].astype(float)
    catalog = {"data": {"mass": masses}, "log_mmin": 13, "mass": "mass"} | keys
    return fit({"catalogs": catalog, "model": MODEL, "h": H})


def assert_same_fit(found, plain):
    assert (np.abs(values(found) - values(plain)) <= 0.01 * errors(plain)).all()
    assert "no_effect" not in found["warning_codes"]


@pytest.mark.parametrize(
    ("unit", "volume"),
    [
        ("Mpc^3", 400**3 / H**3),
        ("(Gpc/h)^3", 0.064),
        ("h^-3 Mpc^3", 400**3),
        ("Gpc3", 0.064 / H**3),
    ],
)
def test_vmax_is_read_in_its_own_unit(unit, volume):
    with h5py.File(LARGE_BOX) as box, h5py.File("vmax.h5", "w") as file:
        file["mass"] = box["mass"][:]
        file["vmax"] = np.full(len(box["mass"]), float(volume))
        file["vmax"].attrs["unit"] = unit
    found = fit_box(data=None, path="vmax.h5", selection={"type": "vmax", "column": "vmax"})
    assert values(found) == pytest.approx(values(fit_box(box_size=400)), abs=1e-3)


def test_so_is_a_table_of_volumes_and_its_digest():
    log_mass = np.array([12.5, 13.5, 15])
    volume = np.array([3e7, 5e7, 6.4e7])
    np.savetxt("plain.txt", np.c_[log_mass, volume])
    Table([log_mass - LOG_H, volume / H**3], units=["dex(Msun)", "Mpc3"]).write("stated.ecsv")
    plain = fit_box(selection={"type": "table", "path": "plain.txt"})
    selection = {"type": "table", "path": "stated.ecsv"}
    assert_same_fit(fit_box(selection=selection), plain)

    config = {"catalogs": {"path": LARGE_BOX, "selection": selection}, "h": H}
    mrpfit.digest(config, output="digest.h5")
    assert_same_fit(fit("digest.h5", overrides={"model": MODEL}), plain)


def test_so_is_a_cones_limit():
    distance = np.array([50.0, 800.0])
    limit = np.array([12.5, 13.8])
    np.savetxt("plain.txt", np.c_[distance, limit])
    Table([distance / H / 1000, limit - LOG_H], units=["Gpc", "dex(Msun)"]).write("stated.ecsv")
    cone = {"area": 1000, "distance_range": [50, 800]}
    plain, stated = ({"type": "limit_table", "path": name} for name in ("plain.txt", "stated.ecsv"))
    mrpfit.mock(
        {"mass_function": TRUTH, "box": cone | {"selection": plain}, "seed": 1}, output="cone.h5"
    )
    found = fit({"catalogs": {"path": "cone.h5", "selection": stated}, "h": H})
    assert_same_fit(found, fit("cone.h5"))


def test_a_unit_of_the_wrong_kind_is_warned_of():
    Table([[12.5, 15], [3e7, 6.4e7]], units=["dex(Msun)", "Mpc2"]).write("stated.ecsv")
    assert (
        "assumed_units"
        in fit_box(selection={"type": "table", "path": "stated.ecsv"})["warning_codes"]
    )


@pytest.mark.parametrize(
    ("unit", "kind", "warned"),
    [("dex", "fractional", True), ("%", "fractional", True), ("dex", "dex", False)],
)
def test_errors_in_another_unit_than_their_kind_are_warned_of(unit, kind, warned):
    log_mass = np.linspace(12, 15, 13)
    phi = mrpfit.MRP(**TRUTH).dndlog10m(10**log_mass)
    Table(
        [10**log_mass, phi, np.full(13, 0.1)],
        names=["mass", "phi", "error"],
        units=[None, None, unit],
    ).write("table.ecsv")
    curve = {"path": "table.ecsv", "density": "phi", "density_kind": "dn/dlog10M", "bin_width": 0}
    summary = fit({"curves": curve | {"error": "error", "error_kind": kind}})
    assert ("file_overridden" in summary["warning_codes"]) == warned


def test_a_file_that_the_caller_holds_open_is_read():
    write("box.h5", LARGE_BOX.read_bytes())
    with h5py.File("box.h5") as file:
        assert fit("box.h5")["n_halos"] == len(file["mass"])


def test_other_rows_of_one_file_do_not_replace_the_default_folders_results():
    with h5py.File(LARGE_BOX) as file:
        masses = file["mass"][:6000]
    np.savetxt("boxes.txt", np.c_[masses, np.arange(6000) % 2], header="mass run")
    flags = ["boxes.txt", "--box-size", 150, "--log-mmin", 13, "--form", "schechter", "--no-plots"]
    told = [cli("fit", *flags, "--set", f"catalogs.0.where.run={run}").stderr for run in (0, 0, 1)]
    assert ["[results_moved]" in text for text in told] == [False, False, True]
