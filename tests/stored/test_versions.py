"""Files of every format version still open whole. Add to the fixtures; never remake them."""

import json
import shutil
from pathlib import Path

import emcee
import h5py
import numpy as np
import pytest

from mrpfit.stored import formats as stored
from reference import errors, values
from support import FIXTURES, key_paths, refusal, summary_of

FIRST = FIXTURES / "version_1"
FIXED_BETA = ["--set", "model.fixed.beta=0.72"]
OBSERVED_FIT = [14.293051, -1.783040, 0.72, -41.856841]


def saved(name):
    return json.loads((FIRST / name).read_text())


def test_every_version_of_every_format_has_a_fixture():
    found = {
        (stored.SUMMARY.name, json.loads(path.read_text())["format_version"])
        for path in FIXTURES.rglob("summary*.json")
    }
    for path in FIXTURES.rglob("*.h5"):
        with h5py.File(path, locking=False) as file:
            found.add((file.attrs["format"], file.attrs["format_version"]))
    formats = [value for value in vars(stored).values() if isinstance(value, stored.StoredFormat)]
    assert found == {
        (stored_format.name, n + 1)
        for stored_format in formats
        for n in range(stored_format.version)
    }


@pytest.mark.parametrize(
    ("name", "n_halos", "expected"),
    [
        ("catalog.h5", 2839, values(saved("summary_fit.json"))),
        ("digest_part_*.h5", 2839, values(saved("summary_fit.json"))),
        ("catalog_observed.h5", 636, OBSERVED_FIT),
        ("digest_observed.h5", 636, OBSERVED_FIT),
        ("catalog_groups.h5", 305, [14.462735, -1.809440, 0.72, -42.725211]),
    ],
)
def test_catalogues_and_digests_give_the_fit_that_they_gave(name, n_halos, expected):
    summary = summary_of("fit", FIRST / name, *FIXED_BETA)
    assert summary["n_halos"] == n_halos
    assert (np.abs(values(summary) - expected) <= 1e-3 * errors(summary)).all()


def test_a_chain_is_extended_and_its_summary_keeps_every_key():
    Path("out").mkdir()
    shutil.copy(FIRST / "chain.h5", "out")
    before = emcee.backends.HDFBackend("out/chain.h5", read_only=True).get_chain()
    flags = [*FIXED_BETA, "-o", "out", "--set", "sampler={walkers: 8, steps: 30, seed: 1}"]
    summary = summary_of("sample", FIRST / "catalog.h5", *flags, exit_code=3)
    after = emcee.backends.HDFBackend("out/chain.h5", read_only=True).get_chain()
    assert (before.shape, after.shape) == ((20, 8, 3), (30, 8, 3))
    assert np.array_equal(after[:20], before)
    assert key_paths(saved("summary_sample.json")) <= key_paths(summary)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("summary_fit.json", ["fit", FIRST / "catalog.h5", *FIXED_BETA]),
        ("summary_cosmo.json", ["params-from-cosmo"]),
    ],
)
def test_summaries_keep_every_key(name, command):
    assert key_paths(saved(name)) <= key_paths(summary_of(*command))


@pytest.mark.parametrize("name", ["summary_fit.json", "summary_sample.json", "summary_cosmo.json"])
def test_summaries_serve_as_mass_functions(name):
    flags = ["--set", f"mass_function={FIRST / name}", "--set", "box={box_size: 50, log_mmin: 13}"]
    summary = summary_of("mock", "-o", "box.h5", "--seed", 1, *flags)
    assert list(summary["true_parameters"].values()) == values(saved(name)).tolist()


def test_debiased_masses_keep_their_datasets():
    summary_of("fit", FIRST / "catalog_observed.h5", *FIXED_BETA, "--debiased-masses", "-o", "out")
    with (
        h5py.File(FIRST / "debiased_masses.h5", locking=False) as old,
        h5py.File("out/debiased_masses.h5") as new,
    ):
        for name in ("log_mass", "log_mass_error"):
            assert new[name][:] == pytest.approx(old[name][:], abs=1e-4)
            assert new[name].attrs["unit"] == old[name].attrs["unit"]


@pytest.mark.parametrize("name", ["catalog.h5", "digest_observed.h5"])
def test_a_later_version_asks_for_an_upgrade(name):
    shutil.copy(FIRST / name, name)
    with h5py.File(name, "r+") as file:
        file.attrs["format_version"] = 99
    assert "upgrade mrpfit" in refusal("fit", name)
