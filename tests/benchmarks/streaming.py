"""The whole `fit` process against reading the same file and making a histogram."""

import json
import sys

import numpy as np

from harness import MRPFIT, TRUTH, Figure, mock_box, parameters, race, times_as_fast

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
