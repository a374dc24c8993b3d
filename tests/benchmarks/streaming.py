"""The whole `fit` process against reading the same file and making a histogram."""

import io
import json
import sys

import numpy as np

from harness import MRPFIT, TRUTH, Figure, best_time, mock_box, parameters, race, times_as_fast
from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.tables.table import read_all

HISTOGRAM = """
import sys, h5py, numpy as np
with h5py.File(sys.argv[1]) as file:
    np.histogram(np.log10(file["mass"][:]), bins=50)
"""


def fit_command(path, folder):
    return [*MRPFIT, "fit", path, "--no-plots", "--json", "-o", folder / "out"]


def against_histogram(folder, n_halos, target):
    path = mock_box(folder, n_halos)
    ours, theirs = race(fit_command(path, folder), [sys.executable, "-c", HISTOGRAM, path])
    summary = json.loads(ours.stdout)
    pulls = (parameters(summary) - list(TRUTH.values())) / parameters(summary, "error")
    label = f"fit, {n_halos:.0e} haloes"
    yield times_as_fast(
        f"{label}: times as fast as a histogram", ours.seconds, theirs.seconds, target
    )
    yield Figure(
        f"{label}: peak MB", ours.megabytes, high=300, detail=f"against {theirs.megabytes:.0f}"
    )
    yield Figure(f"{label}: largest pull", np.abs(pulls).max(), high=4)


def histogram(folder):
    yield from against_histogram(folder, 1e8, 1)
    small, large = race(*(fit_command(mock_box(folder, n), folder) for n in (1e7, 1e8)), repeats=1)
    yield Figure(
        "fit: peak memory at 1e8 over that at 1e7", large.megabytes / small.megabytes, high=1.15
    )


def mass_errors(folder):
    path = mock_box(folder, 8.2e6, mass_error={"uniform": [0.1, 0.5]})
    command = fit_command(path, folder)
    with_errors, exact = race(command, [*command, "--mass-error", "0"])
    label = f"fit, {json.loads(exact.stdout)['n_halos']:.1e} haloes with errors"
    detail = f"{with_errors.seconds:.2f} s against {exact.seconds:.2f} s"
    yield Figure(
        f"{label}: time over exact", with_errors.seconds / exact.seconds, high=4, detail=detail
    )
    yield Figure(f"{label}: peak MB", with_errors.megabytes, high=400)


def billion(folder):
    yield from against_histogram(folder, 1e9, 2.5)
    command = fit_command(mock_box(folder, 1e9), folder)
    one, two = race(*([*command, "--workers", count] for count in (1, 2)), repeats=7)
    yield times_as_fast("fit, 1e9 haloes: two workers against one", two.seconds, one.seconds, 1.6)
    yield Figure("fit, 1e9 haloes: peak MB of any one process", two.megabytes, high=300)


def rockstar(folder):
    path = folder / "out_0.list"
    rows = 1_000_000
    if not path.exists():
        _write_rockstar(path, rows)
    found = {}

    def ours():
        catalog = open_catalog(path)
        blocks = read_all(catalog.tables[0], ["Mvir", "PID"])
        found["ours"] = np.hstack([list(block.columns.values()) for block in blocks]).T

    def theirs():
        found["theirs"] = np.loadtxt(path, usecols=(2, 41))

    times = best_time(ours), best_time(theirs)
    assert np.array_equal(found["ours"], found["theirs"])
    yield times_as_fast("Rockstar table: times as fast as numpy.loadtxt", *times, 1)


def _write_rockstar(path, rows):
    """42 columns, with the widths that Rockstar gives them."""
    rng = np.random.default_rng(1)
    table = rng.normal(0, 300, (10_000, 42))
    table[:, 2], table[:, 41] = 10 ** rng.uniform(11, 15, len(table)), -1
    formats = [
        "%d",
        "%d",
        "%.4e",
        *["%.2f"] * 5,
        *["%.5f"] * 3,
        *["%.3e"] * 12,
        *["%.5f"] * 18,
        "%d",
    ]
    block = io.BytesIO()
    np.savetxt(block, table, formats)
    names = " ".join(["ID", "DescID", "Mvir", *(f"c{index}" for index in range(38)), "PID"])
    path.write_bytes(f"#{names}\n".encode() + block.getvalue() * (rows // len(table)))
