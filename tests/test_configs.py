"""Every file in `configs/` runs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from support import LARGE_BOX, ROOT, cli, write

CONFIGS = ROOT / "configs"
COMMANDS = {"accuracy": "params-from-cosmo", "cosmo": "params-from-cosmo"}
# One spectrum from CAMB takes seconds, and Warren's test needs nine.
EH = ["--set", "theory.transfer=EH"]
EXTRA_FLAGS = {
    "accuracy_warren": [*EH, "--omega-m", 0.2],
    "accuracy_tinker": [*EH, "--z", "0,2"],
    "accuracy_dependence": [*EH, "--z", "0,1,4", "--sigma-8", 0.829, "--omega-m", 0.315],
    "evaluate_box": ["--set", "summaries=fit"],
    "mock_snapshot": ["--set", "seed=1"],
}
# Runs each task of an array in turn, in place of a scheduler.
SBATCH = """#!/bin/bash
last=1
while [ "$1" != --wrap ]; do [ "$1" = --array ] && last=${2#1-}; shift; done
for task in $(seq "$last"); do SLURM_ARRAY_TASK_ID=$task bash -c "$2" >&2 || exit 1; done
echo 42
"""


def run(*command, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.getcwd(), os.environ["PATH"]])
    done = subprocess.run(
        command, env=os.environ | {"PATH": path} | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_config_runs(config):
    command = config.stem.partition("_")[0]
    if command == "evaluate":
        cli("fit", CONFIGS / "fit_box.yaml", "-o", "fit", "--no-plots")
    result = cli(
        COMMANDS.get(command, command),
        config,
        "--json",
        "-o",
        "out",
        *EXTRA_FLAGS.get(config.stem, ()),
    )
    assert result.exit_code == 0, result.stderr
    summary = json.loads(result.stdout)
    if config.stem == "mock_snapshot":
        assert summary["n_halos"] == pytest.approx(summary["n_expected"], rel=0.02)
    elif command == "mock":
        with h5py.File(ROOT / "sample_catalogs" / f"{config.stem}.h5") as file:
            shipped = len(file["mass"])
            assert json.loads(file.attrs["mock"])["true_parameters"] == summary["true_parameters"]
        assert shipped == pytest.approx(summary["n_expected"], abs=4 * shipped**0.5)
    elif command != "cosmo":
        assert list(Path("out").glob("*.png"))
    if command == "accuracy":
        assert max(result["rms"] for result in summary["results"]) < 0.026


@pytest.mark.skipif(not shutil.which("make"), reason="make is absent")
def test_the_makefile_runs_once():
    run("make", "-f", CONFIGS / "Makefile")
    assert Path("results/pipeline/smhm/smhm.csv").exists()
    assert "mrpfit" not in run("make", "--no-print-directory", "-f", CONFIGS / "Makefile")


def test_the_slurm_script_digests_and_samples():
    write("sbatch", SBATCH).chmod(0o755)
    run("bash", CONFIGS / "slurm.sh", LARGE_BOX, "my results", "--mass-unit", "1 Msun/h", PARTS="2")
    summary = json.loads(Path("my results/sample/summary.json").read_text())
    with h5py.File(LARGE_BOX) as file:
        assert (summary["status"], summary["n_halos"]) == ("ok", len(file["mass"]))
