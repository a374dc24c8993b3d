"""mrpfit beside mrpy, pydftools and mpmath, on the same data and with the same answer."""

import json
import subprocess
import sys
import venv
from pathlib import Path

import h5py
import mpmath
import numpy as np

import mrpfit
from cones import mock_cone
from contestants import SMOOTH_LIMIT
from harness import MRPFIT, Figure, best_time, mock_box, race, run, times_as_fast

# Neither peer imports with today's releases of these.
REQUIREMENTS = [
    "mrpy==1.1.0",
    "pydftools==0.1.0",
    "attrs<19.2",
    "numpy<1.24",
    "scipy<1.12",
    "emcee",
]
CONTESTANTS = Path(__file__).with_name("contestants.py")


def peers_python(folder):
    python = folder / "peers" / "bin" / "python"
    if sys.version_info >= (3, 12) and not python.exists():
        raise SystemExit("the peers need numpy below 1.24, so run this benchmark with Python 3.11")
    if not python.exists():
        venv.create(folder / "peers", with_pip=True)
    subprocess.run(
        [python, "-m", "pip", "install", "-q", *REQUIREMENTS], check=True, capture_output=True
    )
    return python


def contest(folder, task, peer, path=None):
    """Seconds, answer and peak MB of mrpfit, and of the peer."""
    arguments = []
    if path:
        with h5py.File(path) as file:
            np.savez(
                folder / "data.npz", **{key: file[key][:] for key in file.keys() - {"true_mass"}}
            )
            arguments = [folder / "data.npz", file.attrs.get("volume", 0)]
    for python, name in ((sys.executable, "mrpfit"), (peers_python(folder), peer)):
        done = run([python, CONTESTANTS, f"{name}_{task}", *arguments])
        yield *json.loads(done.stdout.splitlines()[-1]), done.megabytes


def _fits(label, folder, peer, path, target, memory_share=np.inf):
    (ours, (values, errors), our_memory), (theirs, their_values, their_memory) = contest(
        folder, "fit", peer, path
    )
    yield times_as_fast(f"{label}: times as fast as {peer}", ours, theirs, target)
    detail = f"{our_memory:.0f} MB against {their_memory:.0f} MB"
    yield Figure(
        f"{label}: share of its peak memory",
        our_memory / their_memory,
        high=memory_share,
        detail=detail,
    )
    gap = np.abs(np.subtract(values, their_values) / errors).max()
    yield Figure(f"{label}: answers differ by, in sigma", gap, high=0.1)


def exact_fit(folder):
    for n_halos, target in ((1e6, 100), (1e7, 500)):
        yield from _fits(
            f"exact fit, {n_halos:.0e}", folder, "mrpy", mock_box(folder, n_halos), target
        )


def fit_with_errors(folder):
    # pydftools has no cut on observed mass, so the selection is on true mass.
    observed = {
        "mass_error": {"uniform": [0.1, 0.3]},
        "selection": {"type": "erf", "log_m50": 13, "width": 0.25},
    }
    path = mock_box(folder, 7e6, log_mmin=None, **observed)
    yield from _fits("fit with errors, 1e+06", folder, "pydftools", path, 20, memory_share=0.1)


def flux_limited(folder):
    path = mock_cone(folder, 1e5, mass_error={"uniform": [0.05, 0.2]}, selection=SMOOTH_LIMIT)
    (ours, (values, errors), _), (theirs, their_values, _) = contest(
        folder, "cone", "pydftools", path
    )
    yield times_as_fast("flux-limited fit, 1e+05: times as fast as pydftools", ours, theirs, 20)
    gap = np.abs(np.subtract(values, their_values) / errors).max()
    yield Figure("flux-limited fit: answers differ by, in sigma", gap)


def mcmc(folder):
    (ours, our_answer, _), (theirs, their_answer, _) = contest(
        folder, "step", "mrpy", mock_box(folder, 1e6)
    )
    yield times_as_fast("MCMC step, 1e+06: times as fast as mrpy", ours, theirs, 2000)
    yield Figure(
        "MCMC step, 1e+06: ln L ratios differ by", abs(our_answer - their_answer), high=0.01
    )


def draws(folder):
    (ours, our_mean, _), (theirs, their_mean, _) = contest(folder, "draws", "mrpy")
    yield times_as_fast("1e+07 draws: times as fast as mrpy", ours, theirs, 2)
    yield Figure("1e+07 draws: mean log masses differ by", abs(our_mean - their_mean), high=1e-3)


def gamma(folder):
    rng = np.random.default_rng(1)
    z = rng.uniform(-3, 0, 100_000)
    x = 10 ** rng.uniform(-4, 1.5, 100_000)
    exact = []
    theirs = best_time(lambda: exact.extend(map(mpmath.gammainc, z[:1000], x[:1000])))
    ours = best_time(lambda: mrpfit.upper_gamma(z, x))
    yield times_as_fast("1e+05 incomplete gammas: times as fast as mpmath", ours, 100 * theirs, 500)
    gap = np.abs(mrpfit.upper_gamma(z, x)[:1000] / np.array(exact[:1000], dtype=float) - 1).max()
    yield Figure("incomplete gamma: largest relative difference", gap, high=1e-12)


def start_up(folder):
    for arguments, imports in (
        (["--help"], "click"),
        (["params-from-cosmo", "-o", folder / "out"], "numpy, scipy.special"),
    ):
        ours, theirs = race(
            [*MRPFIT, *arguments], [sys.executable, "-c", f"import {imports}"], repeats=7
        )
        yield times_as_fast(
            f"{arguments[0]}: against import {imports}", ours.seconds, theirs.seconds, 0.5
        )
