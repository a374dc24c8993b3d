"""mrpfit replaces or removes only what it wrote, and never an input."""

import io
import json
import os
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import mrpfit
from mrpfit.stored.file_names import RECORD_NAME
from reference import TRUTH, draw
from support import FIXTURES, LARGE_BOX, ROOT, cli, refusal, summary_of, write

FIRST = FIXTURES / "version_1"
BETA = ["--set", "model.fixed.beta=0.72"]
BOX = "box={box_size: 50, log_mmin: 13}"
MOCK = ["mock", "--seed", "1", "--set", "mass_function={z: 0}", "--set", BOX]
FIT = ["fit", FIRST / "catalog_observed.h5", *BETA]
SAMPLE = ["sample", FIRST / "catalog.h5", *BETA, "--set", "sampler={steps: 10, walkers: 8}"]
FORECAST = ["forecast", ROOT / "configs/forecast_truncation.yaml"]
ALWAYS = {"summary.json", "config.yaml"}
CHAIN = {"chain.h5", "chain.txt", "chain.paramnames", "chain.ranges"}
TABLES = {"mass_function.csv", "points.csv", "parameters.tex"}
# Each command, and the files that it writes.
COMMANDS = [
    (FIT, ALWAYS | {"fit.png", "fit.pdf"}),
    ([*FIT, "--no-plots"], ALWAYS),
    ([*FIT, "--no-plots", "--debiased-masses"], ALWAYS | {"debiased_masses.h5"}),
    ([*SAMPLE, "--no-plots", "--force"], ALWAYS | CHAIN),
    ([*FORECAST, "--no-plots"], ALWAYS | {"forecast.csv"}),
    (["smhm", "--no-plots"], ALWAYS | {"smhm.csv"}),
    (["params-from-cosmo"], ALWAYS),
]
NAMES = sorted(
    {"corner.png", "posterior.pdf", "residuals.png", "smhm.png", "reparameterisations.pdf"}.union(
        {"debiased_masses_1.h5", "debiased_masses_mine.h5", "notes.txt"},
        TABLES,
        *(names for _, names in COMMANDS),
    )
)


def users_plot(kind):
    figure = Figure(figsize=(5.4, 5.4))
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def users_catalogue(**attributes):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file["mass"] = 10 ** draw(TRUTH, 1e6, 13, np.random.default_rng(1))
        file["mass"].attrs["unit"] = "Msun/h"
        file.attrs.update(attributes)
    return buffer.getvalue()


NATIVE = users_catalogue(format="mrpfit-catalog", format_version=1, box_size=100, log_mmin=13)
LOOKALIKES = [
    users_plot("png"),
    users_plot("pdf"),
    users_catalogue(),
    NATIVE,
    b'{"format_version": 1, "command": "fit", "status": "ok"}',
    b"log_halo_mass,log_stellar_mass\n12,10.4\n",
    b"# weight minuslogpost omega_m\n1 3.2 0.3\n",
    b"omega_m\t\\Omega_m\n",
    b"catalogs: []\n",
]


def contents(folder):
    files = [path for path in Path(folder).iterdir() if path.name != RECORD_NAME]
    return {path.name: path.read_bytes() for path in files}


@pytest.mark.usefixtures("without_intervals")
@settings(max_examples=20)
@given(
    foreign=st.dictionaries(
        st.sampled_from(NAMES), st.sampled_from(LOOKALIKES) | st.binary(min_size=1), max_size=6
    ),
    command=st.sampled_from(COMMANDS),
    used_before=st.booleans(),
)
def test_no_foreign_file_is_ever_changed(foreign, command, used_before):
    folder = Path(tempfile.mkdtemp(dir="."))
    (arguments, written) = command
    if used_before:
        summary_of("params-from-cosmo", "--z", 1, "-o", folder)
    for name, content in foreign.items():
        write(folder / name, content)
    before = contents(folder)
    result = cli(*arguments, "-o", folder)
    assert contents(folder).items() >= foreign.items()
    if in_the_way := written & foreign.keys():
        assert result.exit_code == 2 and any(name in result.stderr for name in in_the_way)
        assert contents(folder) == before
    else:
        written = written | (TABLES if arguments[0] in ("fit", "sample") else set())
        assert result.exit_code in (0, 3) and contents(folder).keys() == written | foreign.keys()


@pytest.mark.parametrize(("arguments", "written"), COMMANDS)
def test_overwrite_replaces_only_what_is_in_the_way_and_a_rerun_needs_none(arguments, written):
    for name in NAMES:
        write(f"out/{name}", "mine")
    assert "--overwrite" in refusal(*arguments, "-o", "out", "--check")
    assert cli(*arguments, "-o", "out", "--overwrite").exit_code in (0, 3)
    written = written | (TABLES if arguments[0] in ("fit", "sample") else set())
    assert {name for name, content in contents("out").items() if content != b"mine"} == written
    assert cli(*arguments, "-o", "out").exit_code in (0, 3)


def test_an_empty_file_is_replaced_only_if_it_is_in_the_way():
    for name in ("chain.h5", "summary.json", "config.yaml", "fit.png"):
        write(f"out/{name}", "")
    summary_of(*SAMPLE, "-o", "out", exit_code=3)
    assert [name for name, content in contents("out").items() if not content] == ["fit.png"]


def test_an_input_is_never_replaced():
    write("out/debiased_masses.h5", NATIVE)
    fit = ["fit", "out/debiased_masses.h5", *BETA, "-o", "out", "--overwrite", "--no-plots"]
    assert "an input" in refusal(*fit, "--mass-error", 0.1, "--debiased-masses")
    assert cli(*fit).exit_code == 0
    before = contents("out")
    assert before["debiased_masses.h5"] == NATIVE

    os.link("out/debiased_masses.h5", "link.h5")
    config = write("mock.yaml", "mass_function: out\nbox: {box_size: 50, log_mmin: 13}\n")
    for arguments in (
        ["smhm", "--set", "mass_function=out/summary.json", "-o", "out"],
        [*FORECAST, "--set", "mass_function=out", "-o", "out"],
        ["mock", config, "-o", config],
        ["mock", config, "-o", "out/summary.json"],
        ["digest", "link.h5", "-o", "out/debiased_masses.h5"],
        ["digest", "out/config.yaml", "-o", "out/config.yaml"],
    ):
        assert "an input" in refusal(*arguments, "--overwrite")
    assert contents("out") == before


@pytest.mark.parametrize("command", [MOCK, ["digest", LARGE_BOX]], ids=["mock", "digest"])
def test_a_file_replaces_only_one_of_its_own_kind(command):
    for content in (NATIVE, b"mass\n1e12\n", (FIRST / "debiased_masses.h5").read_bytes()):
        path = write("halos.h5", content)
        assert "halos.h5" in refusal(*command, "-o", path)
        assert path.read_bytes() == content
    summary_of(*command, "-o", path, "--overwrite")
    summary_of(*command, "-o", path)
    shutil.copy(FIRST / "chain.h5", ".")
    assert "the chain" in refusal(*command, "-o", "chain.h5", "--overwrite")


def test_force_replaces_a_damaged_chain_and_overwrite_not_another_runs():
    summary_of(*SAMPLE, "-o", "out", exit_code=3)
    assert "another run" in refusal(*SAMPLE, "--seed", 5, "-o", "out", "--overwrite")
    write("out/chain.h5", Path("out/chain.h5").read_bytes()[:9000])
    assert "--force" in refusal(*SAMPLE, "-o", "out")
    summary_of(*SAMPLE, "-o", "out", "--force", exit_code=3)


def test_a_new_summary_keeps_the_chain_and_no_earlier_plot():
    cli(*SAMPLE, "-o", "out")
    shutil.copy("out/corner.png", "out/traces.png")  # A copy under another name is the user's.
    result = cli(*FIT, "-o", "out")
    assert "chain.h5 belongs to an earlier run" in result.stderr
    assert contents("out").keys() == ALWAYS | TABLES | {
        "chain.h5",
        "fit.png",
        "fit.pdf",
        "traces.png",
    }
    assert contents("out.sample").keys() >= ALWAYS | TABLES | CHAIN | {"corner.png"}


def test_a_result_that_the_user_has_edited_is_theirs():
    cli("smhm", "-o", "out")
    for name in ("smhm.pdf", "smhm.csv"):
        original = Path("out", name).read_bytes()
        write(f"out/{name}", original + b"% my note\n")
        assert name in refusal("smhm", "-o", "out")
        write(f"out/{name}", original)


def test_a_file_that_appears_during_the_run_is_kept():
    def selection(log_mass):
        if len(log_mass) > 300:
            write("out/summary.json", "mine")
        return np.ones_like(log_mass)

    catalog = {"path": LARGE_BOX, "selection": {"type": "function", "function": selection}}
    with pytest.raises(mrpfit.InputError, match=r"summary\.json"):
        mrpfit.fit({"catalogs": catalog}, output="out", plots=False)
    assert contents("out") == {"summary.json": b"mine"}


def released_folder(folder, catalogue):
    header = "# Resolved by mrpfit. `mrpfit fit config.yaml` repeats the run.\n"
    write(f"{folder}/config.yaml", f"{header}catalogs:\n- path: {catalogue}\noutput: .\n")
    shutil.copy(FIRST / "summary_fit.json", f"{folder}/summary.json")
    for name in ("fit.png", "fit.pdf", "debiased_masses.h5"):
        shutil.copy(FIRST / name, folder)


def test_a_folder_of_the_first_release_is_mrpfits_own():
    write("z0/halos.h5", NATIVE)
    released_folder("results/halos-fit", "/moved/away/z0/halos.h5")
    assert cli("fit", "z0/halos.h5", *BETA).exit_code == 0
    assert contents("results/halos-fit").keys() == ALWAYS | TABLES | {"fit.png", "fit.pdf"}
    assert os.listdir("results") == ["halos-fit"]
    released_folder("out", "/halos.h5")
    before = contents("out")
    summary_of("params-from-cosmo", "-o", "out")
    assert contents("out").keys() == ALWAYS and contents("out.fit") == before


@pytest.mark.parametrize("command", [["fit"], ["sample", *SAMPLE[-2:]]], ids=["fit", "sample"])
def test_a_loop_over_snapshots_keeps_every_result(command):
    folder = Path(f"results/halos-{command[0]}")
    counts = {}
    write(folder / "notes.txt", "mine")
    for index, place in enumerate(["z0", "z1", "z1", "z0", "z2"]):
        masses = 10 ** draw(TRUTH, 1e6, 13, np.random.default_rng(int(place[1])))
        counts[place] = len(masses)
        write(f"{place}/halos.csv", "".join(f"{mass}\n" for mass in masses))
        flags = [f"{place}/halos.csv", "--box-size", 100, "--log-mmin", 13, *BETA, "--no-plots"]
        result = cli(*command, *flags)
        assert result.exit_code in (0, 3)
        assert ("are now in" in result.stderr) == (index in (1, 3, 4))
    assert "z0.2" in result.stderr and (folder / "notes.txt").exists()
    for suffix, place in {".z0": "z0", ".z1": "z1", ".z0.2": "z0", "": "z2"}.items():
        kept = json.loads(Path(f"{folder}{suffix}/summary.json").read_text())
        again = cli(command[0], f"{folder}{suffix}/config.yaml", "--json", "--no-plots")
        assert kept["n_halos"] == json.loads(again.stdout)["n_halos"] == counts[place]


def test_configs_of_one_name_keep_their_results_but_bad_input_moves_nothing():
    for z in (0, 1):
        summary_of("params-from-cosmo", write(f"z{z}/a.yaml", f"z: {z}"))
    refusal("params-from-cosmo", write("z2/a.yaml", "z: -1"))
    summaries = Path("results").glob("*/summary.json")
    assert sorted(json.loads(path.read_text())["z"] for path in summaries) == [0, 1]


@pytest.mark.parametrize("linked", [False, True])
def test_a_folder_moved_with_its_inputs_repeats_its_run(linked):
    write("project/data/halos $1.h5", NATIVE)
    Path("project/scratch/deep").mkdir(parents=True)
    if linked:
        Path("project/results").symlink_to("scratch/deep")
    source = Path("project/data/halos $1.h5").absolute()
    first = summary_of("fit", source, *BETA, "-o", "project/results/a")
    Path("archive").mkdir()
    shutil.move("project", "archive/moved")
    again = summary_of("fit", "archive/moved/results/a/config.yaml")
    assert again["parameters"] == first["parameters"]
