"""Workers, MPI ranks and saved digests, against the serial pass."""

import gzip
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import finder_files as files
from mrpfit.datasets.reading.workers import default_workers
from reference import errors, values
from support import LARGE_BOX, ROOT, cli, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")
OBSERVED = ROOT / "sample_catalogs/mock_observed.h5"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(not MPIEXEC, reason="mpiexec is absent")


def mpi(*arguments):
    command = [MPIEXEC, "-n", 3, sys.executable, "-m", "mrpfit", *arguments, "--mpi"]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)


def assert_same_fit(found, wanted):
    assert found["n_halos"] == wanted["n_halos"]
    assert np.abs((values(found) - values(wanted)) / errors(wanted)).max() < 1e-6


def digest_parts(*source, parts=3):
    for part in range(1, parts + 1):
        summary_of("digest", *source, "--part", f"{part}/{parts}", "-o", f"parts/{part}.h5")


def zipped_text():
    write("a.txt.gz", gzip.compress("".join(f"{mass}\n" for mass in files.MASSES).encode()))
    return ["a.txt.gz", "--box-size", 100, "--particle-mass", files.PARTICLE]


@pytest.mark.parametrize(
    "source",
    [
        lambda: [OBSERVED],
        lambda: [ROOT / "sample_catalogs/mock_groups.h5"],
        lambda: [files.gadget4(), "--mass", "fof"],
        lambda: [files.rockstar()],
        zipped_text,
    ],
)
def test_workers_and_merged_digests_give_the_serial_fit(source):
    source = source()
    serial = summary_of("fit", *source)
    assert_same_fit(summary_of("fit", *source, "--workers", 2), serial)
    digest_parts(*source)
    merged = summary_of("fit", "parts", "-o", "out")
    assert_same_fit(merged, serial)
    assert merged["catalogs"][0]["rows_left_out"] == serial["catalogs"][0]["rows_left_out"]
    assert_same_fit(summary_of("fit", "out/config.yaml"), serial)


@needs_mpi
def test_three_ranks_give_the_serial_fit_and_one_summary():
    done = mpi("fit", OBSERVED, "--json", "--no-plots")
    assert_same_fit(json.loads(done.stdout), summary_of("fit", OBSERVED))
    assert mpi("digest", OBSERVED, "-o", "d.h5").returncode == 0
    assert_same_fit(summary_of("fit", "d.h5"), json.loads(done.stdout))


@needs_mpi
def test_a_fault_on_one_rank_ends_all_with_one_message():
    write("a.txt", "1e13\n" * 5000 + "oops\n" + "2e13\n" * 10)
    done = mpi("sample", "a.txt", "--box-size", 100)
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert "line 5001: 'oops'" in line and not Path("results").exists()
    assert "line 5001: 'oops'" in refusal("fit", "a.txt", "--box-size", 100, "--workers", 2)


def test_workers_default_to_the_schedulers_allotment(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    for allotted, wanted in (("4", 4), ("64", 16)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
        assert default_workers() == wanted


def test_missing_repeated_and_foreign_parts_are_refused():
    digest_parts(LARGE_BOX)
    assert "missing: 1, 3" in refusal("fit", "parts/2.h5")
    shutil.copy("parts/1.h5", "parts/4.h5")
    assert "repeats the part" in refusal("fit", "parts/*.h5")
    Path("parts/4.h5").unlink()
    summary_of("digest", LARGE_BOX, "--part", "3/3", "--log-mmin", 13.5, "-o", "parts/3.h5")
    assert "not parts of one catalogue" in refusal("fit", "parts")


def test_digests_of_separate_plain_files_share_one_volume():
    flags = ["--box-size", 100, "--particle-mass", files.PARTICLE]
    for index in range(2):
        np.savetxt(f"{index}.txt", files.MASSES[index::2])
        summary_of("digest", f"{index}.txt", *flags, "-o", f"d{index}.h5")
    assert_same_fit(summary_of("fit", "d?.h5"), summary_of("fit", "?.txt", *flags))


@pytest.mark.parametrize("source", [LARGE_BOX, OBSERVED], ids=["exact", "errors"])
def test_a_digest_honours_only_limits_between_its_cells(source):
    summary_of("digest", source, "-o", "d.h5")
    assert "cannot be fitted with log_mmin = 12" in refusal("fit", "d.h5", "--log-mmin", 12)
    assert "digest the catalogue again" in refusal("fit", "d.h5", "--mass", "other")
    edge = re.search(r"use ([\d.]+)", refusal("fit", "d.h5", "--log-mmin", 13.2))[1]
    cut, direct = (summary_of("fit", path, "--log-mmin", edge) for path in ("d.h5", source))
    assert_same_fit(cut, direct)


def test_a_digest_of_whole_particles_takes_any_resolved_limit_and_new_errors():
    source = [files.gadget4(), "--mass", "fof"]
    summary_of("digest", *source, "-o", "d.h5")
    flags = ["--log-mmin", 12.5, "--mass-error", 0.1]
    assert_same_fit(summary_of("fit", "d.h5", *flags), summary_of("fit", *source, *flags))
    assert cli("sample", "d.h5", "--no-plots", "--set", "model.fixed.beta=0.72").exit_code == 0
    assert summary_of("inspect", "d.h5")["masses"]["fof"]["n_halos"] == (files.SIZES >= 100).sum()
