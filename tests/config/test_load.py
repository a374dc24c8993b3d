from pathlib import Path

import pytest

from mrpfit import InputError
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import load, parse_assignment
from mrpfit.units import MassUnit
from support import refusal, write

CLEAN = "catalogs:\n  - path: a.h5\n    particle_mass: 2.75e7\n    volume: 1e10\n    mass: no\n"


def loaded(text, *assignments):
    return load(FitConfig, write("run/c.yaml", text), dict(map(parse_assignment, assignments)))


def test_numbers_as_people_type_them_and_names_stay_text():
    (catalog,) = loaded(CLEAN).catalogs
    assert (catalog.particle_mass, catalog.volume, catalog.mass) == (2.75e7, 1e10, "no")
    assert catalog.path == Path("run/a.h5")
    assert loaded(CLEAN.replace("1e10", "010")).catalogs[0].volume == 10


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("# Jörg's\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        "---\n" + CLEAN + "---\n",
        CLEAN.replace("1e10", "1.0D+10"),
        CLEAN.replace("  - ", "    "),
        CLEAN.replace("volume: 1e10", "<<: {volume: 1e10, mass: other}"),
    ],
)
def test_saved_any_way_it_reads_the_same(data):
    assert loaded(data) == loaded(CLEAN)


def test_overrides():
    config = loaded(
        CLEAN,
        "catalogs.0.path=b #1.h5",
        "catalogs.0.mass=null",
        "model.priors.beta={normal: [1, 2]}",
    )
    assert (config.catalogs[0].path, config.catalogs[0].mass) == (Path("b #1.h5"), None)
    assert config.model.priors["beta"].normal == (1, 2)
    for bad in ("catalogs.3.mass=1", "catalogs.mass=1", "catalogs.0.mass.x=1", "novalue"):
        with pytest.raises(InputError, match=r"cannot set|--set needs"):
            loaded(CLEAN, bad)


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n"
    for old, new in zip("abcdefghij", "bcdefghijk", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "    log_min: 12\n", r"c.yaml, line 6: catalogs.0.log_min: .*mean 'log_mmin'"),
        (CLEAN + "    volume: 1\n", "line 6: duplicate key 'volume', first given on line 4"),
        (CLEAN + "    box_size: 1\n", "not both"),
        (CLEAN + "    log_mmin: 12,5\n", "line 6.*decimals with a point"),
        (CLEAN + "    log_mmin: .nan\n", "expected a number"),
        (CLEAN + "    log_mmin: nan\n", "finite"),
        (CLEAN + "    mass_unit: Mpc\n", "line 6.*not a mass unit"),
        (CLEAN + "units: cgs\n", "line 6: units: must be 'h' or 'physical', not cgs"),
        (CLEAN + "h: 70\n", "line 6: h: must be less than"),
        (CLEAN + "model: {priors: {beta: {normal: [1]}}}\n", "expected a pair"),
        (CLEAN + "\tcounts: 2\n", "line 6.*not tabs"),
        (CLEAN + "output: !!python/object/apply:os.getcwd []\n", "line 6: the tag"),
        (CLEAN + "---\nh: 1\n", "only one YAML document"),
        ("mass_function: {}\n", "run `mrpfit mock`"),
        ("", "must hold keys"),
        ("a: &a [*a]\n", "limits for a config"),
        pytest.param(BOMB, "aliases expanded", id="aliases"),
        pytest.param("a: " + "[" * 5000, "limits for a config", id="deep"),
        pytest.param("#" * 1_000_001, "over 1 MB", id="large"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        loaded(text)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("Msun", MassUnit(1, False)),
        ("1e10 Msun/h", MassUnit(1e10, True)),
        ("log10(Msun/h)", MassUnit(1, True, True)),
        ("log10 1e10 Msun", MassUnit(1e10, False, True)),
        ("10^14 Msol", MassUnit(1e14, False)),
        ("10+14Msun", MassUnit(1e14, False)),
        ("h^-1 M_sun", MassUnit(1, True)),
        ("10**10 solMass h-1", MassUnit(1e10, True)),
    ],
)
def test_mass_units(text, unit):
    assert MassUnit.parse(text) == unit == MassUnit.parse(str(unit))


@pytest.mark.parametrize(
    ("command", "assignment"),
    [("forecast", "survey=[]"), ("params-from-cosmo", "theory.around_ht=[]")],
)
def test_an_empty_list_is_refused_by_its_key(command, assignment):
    key, _ = assignment.split("=")
    assert key in refusal(command, "--set", assignment)


@pytest.mark.parametrize(
    ("selection", "first_key"),
    [
        ({"type": "erf"}, "log_m50"),
        ({"type": "power_law"}, "kappa"),
        ({"type": "vmax", "width": 1, "kappa": 1, "log_m50": 12, "log_pivot": 12}, "kappa"),
    ],
)
def test_of_several_faulty_keys_the_same_one_is_always_named(selection, first_key):
    with pytest.raises(InputError, match=f"selection.{first_key}:"):
        load(FitConfig, {"catalogs": {"path": "a.h5", "selection": selection}}, None, None)
