"""Variables, pipes, schedulers and failing resources, as batch scripts meet them."""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import finder_files as files
from mrpfit import scheduler
from reference import TRUTH, draw
from support import LARGE_BOX, cli, refusal, summary_of, write

FLAGS = ["--box-size", "100", "--log-mmin", "12", "--set", "model.fixed.beta=0.72"]
HALOS = draw(TRUTH, 1e6, 12, np.random.default_rng(1))
TABLE = "mass\n" + "".join(f"{mass:.8e}\n" for mass in 10**HALOS)
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it uses bash and /dev/full")


def shell(line):
    program = f'mrpfit() {{ "{sys.executable}" -m mrpfit "$@"; }}; {line}'
    return subprocess.run(["bash", "-c", program], capture_output=True, text=True, timeout=120)


def piped(content, *arguments):
    result = cli(*arguments, "--json", stdin=content)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_variables_in_paths_are_expanded_unless_a_file_has_that_name(monkeypatch):
    config = write("a/fit.yaml", "catalogs: [{path: $SCRATCH/box.h5}]\noutput: ${SCRATCH}/out")
    monkeypatch.delenv("SCRATCH", raising=False)
    assert "line 2: output: the environment variable SCRATCH" in refusal("fit", config)
    monkeypatch.setenv("SCRATCH", str(Path("scratch").absolute()))
    write("scratch/box.h5", LARGE_BOX.read_bytes())
    expanded = summary_of("fit", config)
    assert Path("scratch/out/summary.json").exists()
    shutil.move("scratch", "a/$SCRATCH")
    assert summary_of("fit", config, "-o", "$out")["parameters"] == expanded["parameters"]
    assert summary_of("fit", "$out/config.yaml")["parameters"] == expanded["parameters"]


@pytest.mark.parametrize(
    "content", [TABLE.encode(), gzip.compress(TABLE.encode()), TABLE.encode("utf-16")], ids=range(3)
)
def test_a_table_on_standard_input_gives_the_fit_of_its_file(content):
    wanted = summary_of("fit", write("a.csv", TABLE), *FLAGS)["parameters"]
    assert piped(content, "fit", "-", *FLAGS, "--no-plots", "--workers", 2)["parameters"] == wanted
    assert (
        piped(content, "fit", "results/stdin-fit/config.yaml", "--no-plots")["parameters"] == wanted
    )
    piped(content, "digest", "-", *FLAGS, "-o", "d.h5")
    assert summary_of("fit", "d.h5", *FLAGS[-2:])["parameters"] == wanted
    assert piped(content, "inspect", "-")["columns"][0]["name"] == "mass"


def test_a_finders_table_on_standard_input_keeps_its_header():
    path = Path(files.rockstar())
    found = piped(path.read_bytes(), "fit", "-", "--no-plots")
    assert found["parameters"] == summary_of("fit", path)["parameters"]


def test_a_long_pipe_is_streamed_and_names_its_bad_line():
    rows = TABLE.partition("\n")[2]
    repeats = 200
    assert len(rows) * repeats > 12 << 20
    found = piped(TABLE + rows * repeats, "digest", "-", *FLAGS, "-o", "d.h5")
    assert found["n_halos"] == len(HALOS) * (repeats + 1)
    faulty = TABLE + rows * repeats + "oops\n" + rows
    assert f"line {found['n_halos'] + 2}: 'oops'" in refusal("fit", "-", *FLAGS, stdin=faulty)


def test_each_piped_table_keeps_its_results():
    for table in (TABLE, TABLE + "1e13\n", TABLE + "1e13\n"):
        piped(table, "fit", "-", *FLAGS, "--no-plots")
    assert sorted(os.listdir("results")) == ["stdin-fit", "stdin-fit.earlier"]


def test_what_a_pipe_cannot_do_is_refused_by_name():
    debias = ["--mass-error", 0.1, "--debiased-masses"]
    assert "`debiased_masses` needs a second" in refusal("fit", "-", *FLAGS, *debias, stdin=TABLE)
    assert "--part" in refusal("digest", "-", *FLAGS, "--part", "1/2", "-o", "d", stdin=TABLE)
    assert "HDF5" in refusal("fit", "-", stdin=LARGE_BOX.read_bytes())
    assert "empty" in refusal("fit", "-", *FLAGS, stdin="")
    assert "cut off" in refusal("fit", "-", *FLAGS, stdin=gzip.compress(TABLE.encode())[:-99])
    assert "read twice" in refusal("fit", "-", stdin="catalogs: [{path: '-'}]")


@needs_linux
def test_process_substitution_carries_tables_and_configs():
    wanted = summary_of("fit", write("a.gz", gzip.compress(TABLE.encode())), *FLAGS)["parameters"]
    config = "{units: h, catalogs: [{path: %s}]}"
    for line in (
        "mrpfit fit <(zcat a.gz)",
        f"mrpfit fit <(echo '{config % 'a.gz'}')",
        f"""zcat a.gz | mrpfit fit <(echo '{config % '"-"'}')""",
    ):
        done = shell(f"{line} {' '.join(FLAGS)} --json --no-plots")
        assert json.loads(done.stdout)["parameters"] == wanted


@needs_linux
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("mrpfit params-from-cosmo > /dev/full", "No space left"),
        ("mrpfit --help > /dev/full", "No space left"),
        ("mrpfit params-from-cosmo --json >&-", "standard output: it is closed"),
        ("exec 3> >(true); wait $!; mrpfit params-from-cosmo >&3", "standard output: it is closed"),
        (f"ulimit -f 4; mrpfit digest '{LARGE_BOX}' -o d.h5", "cannot write d.h5"),
        (
            "ulimit -f 64; mrpfit mock -o a.h5 --set 'mass_function={z: 0}' "
            "--set 'box={box_size: 400, log_mmin: 12}'",
            "cannot write a.h5",
        ),
        (
            f"ulimit -v 1200000; mrpfit sample '{LARGE_BOX}' --set sampler.steps=1000000",
            "memory ran out",
        ),
    ],
)
def test_a_failing_resource_gets_one_line_and_exit_1(line, cause):
    done = shell(line)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 1 and message.startswith("error: ") and cause in message
    assert not list(Path().rglob(".mrpfit*"))


@needs_linux
def test_a_closed_log_loses_no_result():
    assert shell(f"mrpfit fit '{LARGE_BOX}' --no-plots -o out 2>&-").returncode == 0
    assert Path("out/summary.json").exists()


@pytest.mark.parametrize(
    ("variables", "tasks", "cores"),
    [
        ("", 1, None),
        ("SLURM_CPUS_ON_NODE=8 SLURM_NTASKS=8 SLURM_PROCID=0", 1, 8),
        ("SLURM_CPUS_ON_NODE=8 SLURM_CPUS_PER_TASK=2", 1, 2),
        ("SLURM_CPUS_ON_NODE=8 SLURM_STEP_NUM_TASKS=8 SLURM_STEP_TASKS_PER_NODE=4(x2)", 8, 2),
        ("SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_STEP_ID=0", 4, None),
        ("SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_STEP_ID=4294967290", 1, None),
        ("OMPI_COMM_WORLD_SIZE=3 NCPUS=6", 3, 6),
        ("PMI_SIZE=1 SLURM_STEP_NUM_TASKS=2", 1, None),
    ],
)
def test_the_environment_gives_the_tasks_and_cores(variables, tasks, cores, monkeypatch):
    monkeypatch.setattr(
        os, "environ", dict(assignment.split("=") for assignment in variables.split())
    )
    assert (scheduler.launched_tasks(), scheduler.allotted_cores()) == (tasks, cores)


def test_workers_stay_within_the_allotment(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    monkeypatch.setattr("multiprocessing.get_context", pytest.fail)
    assert "allots 1" in cli("fit", LARGE_BOX, "--workers", 4, "--no-plots").stderr


def test_ranks_that_do_not_share_the_job_are_warned_of(monkeypatch):
    alone = summary_of("fit", LARGE_BOX)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    result = cli("fit", LARGE_BOX, "--no-plots", "--json")
    assert result.exit_code == 0 and "add --mpi" in result.stderr
    summary = json.loads(result.stdout)
    assert summary["warning_codes"] == ["other_tasks"]
    assert summary["parameters"] == alone["parameters"]
    assert "warning" not in cli("digest", LARGE_BOX, "--part", "1/4", "-o", "d.h5").stderr


@needs_linux
def test_a_launcher_of_another_mpi_is_refused():
    done = shell(f"OMPI_COMM_WORLD_SIZE=4 mrpfit fit '{LARGE_BOX}' --mpi")
    assert done.returncode == 2 and "another MPI" in done.stderr and not Path("results").exists()
