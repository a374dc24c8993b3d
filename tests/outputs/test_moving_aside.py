"""What a run may not replace is moved aside with a warning, and still repeats from there."""

import errno
import json
import os
import shutil
from itertools import pairwise
from pathlib import Path

import h5py
import pytest

import mrpfit
from mrpfit.outputs.record import RECORD, Record
from mrpfit.stored.chain_file import read_chain
from mrpfit.stored.file_names import RECORD_NAME
from support import FIXTURES, cli, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")

FIRST = FIXTURES / "version_1"
BOX = FIRST / "catalog.h5"
FIXED = ["--set", "model.fixed={beta: 0.72, alpha: -1.86}"]
FIT = ["fit", BOX, *FIXED]
MOCK = ["mock", "--set", "mass_function={z: 0}", "--set", "box={box_size: 100, log_mmin: 13}"]
MOVED = ["results_moved"]
FILE_CODES = ("results_moved", "file_kept", "stale_chain", "misleading_name")


def sample(steps, source=BOX):
    return ["sample", source, *FIXED, "--set", f"sampler={{steps: {steps}, walkers: 6}}"]


def run(*arguments):
    """Return the run's warnings about files, once it has printed the summary that it wrote."""
    result = cli(*arguments, "--json", "--no-plots")
    assert result.exit_code == (3 if arguments[0] == "sample" else 0), result.stderr
    folder = result.stderr.rpartition("results are in ")[2].strip()
    assert Path(folder, "summary.json").read_text() == result.stdout
    return [code for code in json.loads(result.stdout)["warning_codes"] if code in FILE_CODES]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*") if path.is_file()}


def n_halos(folder):
    return json.loads(Path(folder, "summary.json").read_text())["n_halos"]


def mock(name, seed):
    return summary_of(*MOCK, "--seed", seed, "-o", name)["n_halos"]


def protect(*paths):
    for path in paths:
        Path(path).chmod(0o444)


def drop_last_row(path):
    write(path, b"".join(Path(path).read_bytes().splitlines(keepends=True)[:-1]))


def add_comment(path):
    write(path, Path(path).read_bytes() + b"# for the paper\n")


def add_heading(path):
    write(path, b"# for the paper\n" + Path(path).read_bytes())


def add_key(path):
    write(path, json.dumps(json.loads(Path(path).read_text()) | {"note": "final"}))


def add_attribute(path):
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "final"


def test_each_command_moves_the_results_of_another():
    evaluate = ["evaluate", FIRST / "summary_cosmo.json"]
    commands = [FIT, ["smhm"], ["params-from-cosmo"], evaluate, sample(3)]
    assert run(*commands[0], "-o", "paper") == []
    for earlier, later in pairwise(commands):
        before = contents("paper")
        assert run(*later, "-o", "paper", "--overwrite") == MOVED
        assert contents(f"paper.{earlier[0]}") == before
        assert run(earlier[0], f"paper.{earlier[0]}/config.yaml") == []
    assert len(os.listdir()) == len(commands)


def test_python_returns_the_warning_and_a_repeat_has_none():
    run(*FIT, "-o", "paper")
    result = mrpfit.params_from_cosmo(output="paper")
    assert (result.summary["warning_codes"], result.output) == (MOVED, Path("paper"))
    assert Path("paper/summary.json").read_text() == result.to_json()
    assert run("params-from-cosmo", "-o", "paper") == run("params-from-cosmo", "-o", "fresh") == []
    assert contents("paper") == contents("fresh")


def test_a_chain_resumes_in_place_after_a_fit():
    run(*sample(3), "-o", "out")
    sampled = contents("out")
    assert run("fit", "out/config.yaml") == ["results_moved", "stale_chain"]
    assert run("fit", "out/config.yaml") == []
    fitted = contents("out")
    assert contents("out.sample") == sampled and fitted.pop("chain.h5") == sampled["chain.h5"]
    result = cli(*sample(5), "-o", "out", "--no-plots")
    assert "found a chain of 3 steps" in result.stderr and contents("out.fit") == fitted


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("config.yaml", add_comment),
        ("points.csv", drop_last_row),
        ("chain.txt", drop_last_row),
        ("summary.json", add_key),
        ("chain.h5", add_attribute),
        ("summary.json", protect),
        ("chain.h5", protect),
    ],
)
def test_what_the_user_changed_is_kept_even_in_a_copied_folder(name, change):
    run(*sample(3), "-o", "first")
    shutil.copytree("first", "out")
    change(Path("out", name))
    before = contents("out")
    assert run(*sample(5), "-o", "out") == MOVED
    assert contents("out.earlier") == before
    assert read_chain(Path("out/chain.h5")).steps == 5


@pytest.mark.parametrize("change", [add_attribute, protect])
def test_a_changed_file_is_not_removed_as_outdated(change):
    run(*FIT, "--mass-error", 0.1, "--debiased-masses", "-o", "out")
    change("out/debiased_masses.h5")
    before = contents("out")
    assert run(*FIT, "-o", "out") == MOVED and contents("out.earlier") == before
    assert run(*FIT, "-o", "out") == []


def test_a_plot_that_was_copied_in_is_left():
    run("params-from-cosmo", "-o", "paper")
    shutil.copy(FIRST / "fit.png", "paper")
    assert run("params-from-cosmo", "--z", 1, "-o", "paper") == []
    assert Path("paper/fit.png").exists()


def test_an_unchanged_rerun_leaves_protected_results_in_place():
    run("params-from-cosmo", "-o", "out")
    run(*sample(3), "-o", "out")
    protect(*Path("out").iterdir())
    os.utime("out/summary.json", (0, 0))
    before = contents("out")
    assert "results_moved" not in summary_of(*sample(3), "-o", "out", exit_code=3)["warning_codes"]
    assert contents("out") == before and len(os.listdir()) == 2
    assert {Path("out", name).stat().st_mode & 0o777 for name in before} == {0o444}
    assert Path("out/summary.json").stat().st_mtime > 0


def test_an_edited_config_that_is_the_input_stays():
    run("params-from-cosmo", "-o", "out")
    add_heading("out/config.yaml")
    edited = Path("out/config.yaml").read_bytes()
    assert run("params-from-cosmo", "out/config.yaml") == []
    assert run("params-from-cosmo", "out/config.yaml", "--z", 2) == ["file_kept"]
    assert Path("out/config.yaml").read_bytes() == edited and os.listdir() == ["out"]
    assert run("params-from-cosmo", "-o", "out") == MOVED
    assert Path("out.earlier/config.yaml").read_bytes() == edited


def test_without_its_record_a_folder_is_repeated_but_not_replaced():
    run(*FIT, "-o", "out")
    Path("out", RECORD_NAME).unlink()
    assert run(*FIT, "-o", "out") == []
    write(f"out/{RECORD_NAME}", "damaged")
    drop_last_row("out/points.csv")
    assert run(*FIT, "-o", "out") == MOVED


@pytest.mark.parametrize(("output", "aside"), [("paper", "paper.fit"), (".", "results.fit")])
def test_results_that_leave_their_input_behind_still_repeat(output, aside, monkeypatch):
    def refuse_links(*_):
        raise OSError(errno.EPERM, "this file system has no hard links")

    monkeypatch.setattr(os, "link", refuse_links)
    count = mock(f"{output}/halos.h5", 1)
    run("fit", f"{output}/halos.h5", *FIXED, "-o", output)
    add_comment(f"{output}/config.yaml")
    assert run("params-from-cosmo", "-o", output) == MOVED
    assert "for the paper" in Path(aside, "config.before_move.yaml").read_text()
    assert run("fit", f"{aside}/config.yaml") == [] and n_halos(aside) == count


@pytest.mark.parametrize(
    ("link", "targets", "source"),
    [
        ("cur.h5", ["a/box.h5", "b/box.h5"], "cur.h5"),
        ("cur", ["a", "b"], "cur/cur*.h5"),
    ],
)
def test_a_link_that_is_pointed_elsewhere_is_another_input(link, targets, source):
    name = "cur1.h5" if "*" in source else "box.h5"
    counts = [mock(f"a/{name}", 1), mock(f"b/{name}", 2)]
    for target, codes in zip(targets, [[], MOVED], strict=True):
        Path(link).unlink(missing_ok=True)
        Path(link).symlink_to(target)
        assert run("fit", source, *FIXED) == codes
    assert run("fit", "results/cur-fit.a/config.yaml") == []
    assert [n_halos("results/cur-fit.a"), n_halos("results/cur-fit")] == counts


@pytest.mark.parametrize(
    ("command", "most_hashed"),
    [(["fit", "box.h5", *FIXED], 1 << 23), (sample(3, "box.h5"), 0)],
    ids=["small", "large"],
)
def test_other_data_under_one_name_are_another_input(command, most_hashed, monkeypatch):
    monkeypatch.setattr("mrpfit.outputs.job._MOST_BYTES_HASHED", most_hashed)
    first = mock("box.h5", 1)
    run(*command)
    os.utime("box.h5", (0, 0))
    assert run(*command) == []
    mock("box.h5", 2)
    assert run(*command) == MOVED
    assert n_halos(f"results/box-{command[0]}.earlier") == first


def test_new_settings_replace_the_results_of_a_project_that_was_copied(monkeypatch):
    mock("project/box.h5", 1)
    monkeypatch.chdir("project")
    run("fit", "box.h5", *FIXED)
    monkeypatch.chdir(shutil.copytree(".", "../copy", copy_function=shutil.copy))
    assert run("fit", "box.h5", *FIXED, "--log-mmin", 13.1) == []


def test_a_chain_that_was_moved_aside_is_resumed():
    for seed in (0, 1):
        mock(f"z{seed}/box.h5", seed)
        run(*sample(3, f"z{seed}/box.h5"))
    assert "found a chain of 3 steps" in cli(*sample(5, "z0/box.h5"), "--no-plots").stderr
    assert read_chain(Path("results/box-sample/chain.h5")).steps == 5


@pytest.mark.parametrize(
    ("command", "change"),
    [([*MOCK, "--seed", 1], ["--seed", 2]), (["digest", BOX], ["--log-mmin", 13.5])],
    ids=["mock", "digest"],
)
def test_a_single_file_is_kept_if_protected_and_its_suffix_is_checked(command, change):
    assert summary_of(*command, "-o", "m.CSV")["warning_codes"] == ["misleading_name"]
    assert summary_of(*command, "-o", "parts/z0.5")["warning_codes"] == []
    protect("parts/z0.5")
    before = contents("parts")
    assert summary_of(*command, "-o", "parts/z0.5")["warning_codes"] == []
    assert summary_of(*command, *change, "-o", "parts/z0.5")["warning_codes"] == MOVED
    assert contents("parts/z0.5.earlier") == before != contents("parts")


def test_every_version_of_the_record_is_read():
    for version in range(1, RECORD.version + 1):
        stored = FIXTURES / f"version_{version}" / "record.json"
        write(f"results/fit/{RECORD_NAME}", stored.read_bytes())
        record = Record.stored_in(Path("results/fit"))
        assert record.job.command == "fit" and "points.csv" in record.checksums
        assert list(record.job.inputs.values()) == [Path("catalog.h5").resolve()]
