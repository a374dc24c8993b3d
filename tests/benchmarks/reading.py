"""Whole fits of log masses, CSV and compressed HDF5, against the least that reads each."""

import sys

import h5py
import numpy as np

from harness import Figure, mock_box, race, run, volume_for
from streaming import fit_command

HISTOGRAM = "import sys, h5py, numpy as np; np.histogram(h5py.File(sys.argv[1])['mass'][:], 50)"
PANDAS = (
    "import sys, numpy as np, pandas as pd; np.histogram(np.log10(pd.read_csv(sys.argv[1], "
    "usecols=['mass'])['mass']), 50)"
)
H5PY = "import sys, h5py; h5py.File(sys.argv[1])['mass'][:]"


def _masses(folder, size):
    with h5py.File(mock_box(folder, size)) as file:
        return file["mass"][:]


def _write_logs(path, folder, times):
    with h5py.File(path, "w") as file:
        logs = np.log10(_masses(folder, 1e8))
        dataset = file.create_dataset("mass", (times * len(logs),), "f4")
        dataset.attrs["unit"] = "log10 Msun/h"
        for start in range(0, len(dataset), len(logs)):
            dataset[start : start + len(logs)] = logs


def _write_gzip(path, folder, times):
    with h5py.File(path, "w") as file:
        file.create_dataset(
            "mass",
            data=np.tile(_masses(folder, 3e7), times),
            compression="gzip",
            compression_opts=1,
        )


def _write_csv(path, folder, times):
    row = (
        '"{}","{:.4f}","{:.4e}","{:.6e}"\n'
        if "quoted" in path.name
        else "{},{:.4f},{:.4e},{:.6e}\n"
    )
    block = "".join(
        row.format(n, n % 997 / 997, 0.7 * m, m)
        for n, m in enumerate(_masses(folder, 6e6).tolist())
    )
    with path.open("w") as file:
        file.writelines(["ID,z,M500,mass\n", *[block] * times])


CASES = {
    "logs.h5": ("1e8 log masses, over a histogram", _write_logs, 1e8, HISTOGRAM, 1.25),
    "plain.csv": ("CSV of 6e6 rows, over pandas", _write_csv, 6e6, PANDAS, 1.5),
    "quoted.csv": ("the same quoted, over pandas", _write_csv, 6e6, PANDAS, 1.5),
    "gzip.h5": ("3e7 in gzip HDF5, over h5py", _write_gzip, 3e7, H5PY, 1.5),
}


def _command(path, folder, size):
    return [*fit_command(path, folder), "--volume", volume_for(size), "--log-mmin", 12]


def other_inputs(folder):
    for name, (label, writer, size, rival, target) in CASES.items():
        if not (path := folder / name).exists():
            writer(path, folder, 1)
        command = _command(path, folder, size)
        ours, alone, theirs = race(
            command, [*command, "--workers", 1], [sys.executable, "-c", rival, path]
        )
        detail = (
            f"{ours.seconds:.2f} s against {theirs.seconds:.2f} s; "
            f"{alone.seconds / theirs.seconds:.2f} with one worker"
        )
        yield Figure(label, ours.seconds / theirs.seconds, high=target, detail=detail)
        yield Figure(f"{name}: peak MB", alone.megabytes, high=300)


def tenfold_inputs(folder):
    for name, (_, writer, size, _, _) in CASES.items():
        writer(path := folder / f"tenfold_{name}", folder, 10)
        yield Figure(
            f"{path.name}: peak MB", run(_command(path, folder, 10 * size)).megabytes, high=300
        )
        path.unlink()
