"""What the benchmarks share: timing whole processes side by side, and reporting ratios."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mrpfit

TRUTH = {"log_hs": 14.5, "alpha": -1.85, "beta": 0.72, "ln_a": -43.0}
ROOT = Path(__file__).parents[2]
MRPFIT = [sys.executable, "-m", "mrpfit"]

# A child's peak memory counts its parent's at the fork, so a small process does the launching.
_LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
print(json.dumps([seconds, megabytes, done.returncode, done.stdout, done.stderr]))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    stdout: str


def run(command):
    told = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *map(str, command)])
    seconds, megabytes, status, stdout, stderr = json.loads(told)
    if status not in (0, 3):
        raise RuntimeError(f"{command} failed:\n{stderr}")
    return Run(seconds, megabytes, stdout)


def race(*commands, repeats=3):
    """The fastest run of each command, taking turns so that drift affects all alike."""
    rounds = [[run(command) for command in commands] for _ in range(repeats)]
    return [min(runs, key=lambda timed: timed.seconds) for runs in zip(*rounds, strict=True)]


def best_time(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def volume_for(n_halos, log_mmin=12):
    return float(n_halos / mrpfit.MRP(**TRUTH).number_density(10.0**log_mmin))


def mock_box(folder, n_halos, **box):
    """A mock of about `n_halos` haloes above 1e12, made once for each folder."""
    path = folder / f"box_{n_halos:.0e}{'_'.join(['', *box])}.h5"
    if not path.exists():
        box = {"volume": volume_for(n_halos), "log_mmin": 12} | box
        mrpfit.mock({"mass_function": TRUTH, "box": box, "seed": 1}, output=path)
    return path


def parameters(summary, key="value"):
    return np.array([entry[key] for entry in summary["parameters"].values()])


@dataclass(frozen=True)
class Figure:
    """One measured figure, and the range that it should lie in."""

    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf
    detail: str = ""

    @property
    def met(self):
        return self.low <= self.value <= self.high

    def __str__(self):
        limits = ((">=", self.low), ("<=", self.high))
        target = ", ".join(f"{sign} {limit:g}" for sign, limit in limits if np.isfinite(limit))
        verdict = ("ok" if self.met else "MISSED") * bool(target)
        return f"{self.name:<58}{self.value:>10.4g}  {target:<18}{verdict:<8}{self.detail}"


def times_as_fast(name, ours, theirs, target):
    return Figure(name, theirs / ours, low=target, detail=f"{ours:.3g} s against {theirs:.3g} s")
