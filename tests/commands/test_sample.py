import json
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import emcee
import numpy as np
import pytest

import mrpfit
from mrpfit.stored.chain_file import read_chain
from mrpfit.stored.file_names import RECORD_NAME
from reference import (
    NAMES,
    TRUTH,
    draw,
    errors,
    exact_log_likelihood,
    posterior_by_quadrature,
    values,
)
from support import LARGE_BOX, N2GC, ROOT, cli, fit_arrays, needs_data, refusal, summary_of, write


def stored(folder="out"):
    return emcee.backends.HDFBackend(f"{folder}/chain.h5", read_only=True)


def job(steps, *more, folder="out", source=LARGE_BOX):
    total = ["--set", f"sampler.steps={steps}"] if steps else []
    return ["sample", source, "-o", folder, *total, *more]


def launch(*arguments, **options):
    command = [sys.executable, "-m", "mrpfit", *map(str, arguments), "--no-plots"]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def steps_saved():
    chain = read_chain(Path("out/chain.h5"))
    return chain.steps if chain else 0


def wait_for_more_than(steps, process):
    while steps_saved() <= steps:
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def assert_matches(summary, means, deviations):
    samples = stored().get_chain(discard=summary["diagnostics"]["burn"], flat=True)
    assert np.abs((samples.mean(axis=0) - means) / deviations).max() < 0.06
    np.testing.assert_allclose(errors(summary), deviations, rtol=0.05)
    np.testing.assert_allclose(values(summary), np.median(samples, axis=0))


def test_a_small_skewed_sample_matches_quadrature():
    volume = 1e6
    box = [(13, 15.5), (-2.6, -0.8), (0.3, 2.5)]
    m = draw(TRUTH, volume, 13.5, np.random.default_rng(1))
    assert len(m) < 300
    config = {
        "catalogs": [{"data": {"mass": 10**m}, "volume": volume, "log_mmin": 13.5}],
        "model": {
            "priors": {name: {"uniform": ends} for name, ends in zip(NAMES[:3], box, strict=True)}
        },
        "sampler": {"steps": 4000, "burn": 300},
    }
    summary = mrpfit.sample(config, output="out", plots=False).summary
    assert_matches(summary, *posterior_by_quadrature(m, np.ones(len(m)), volume, 13.5, box))
    theta = stored().get_chain()[-1, 0]
    log_prob = stored().get_log_prob()[-1, 0]
    assert log_prob == pytest.approx(exact_log_likelihood(theta, m, volume, 13.5), abs=1e-5)


@needs_data
def test_the_papers_haloes_match_quadrature_with_the_default_run():
    summary = summary_of("sample", *N2GC, "--log-mmin", 10, "-o", "out")
    assert min(summary["diagnostics"]["effective_samples"].values()) >= 2000
    mass, counts = np.loadtxt(N2GC[0], unpack=True)
    kept = mass >= 1e10
    box = [(14.2, 14.8), (-1.898, -1.886), (0.6, 2.8)]
    assert_matches(
        summary, *posterior_by_quadrature(np.log10(mass[kept]), counts[kept], 140**3, 10, box)
    )


def test_the_files_of_a_default_run():
    assert cli(*job(None, "--set", "model.fixed.beta=0.72")).exit_code == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["model"]["priors"]["alpha"] == {"uniform": [-6, 4]}
    assert summary["parameters"]["beta"]["error"] == 0
    low, high = summary["parameters"]["alpha"]["interval_95"]
    assert high - low == pytest.approx(3.92 * summary["parameters"]["alpha"]["error"], rel=0.06)
    kept = stored().get_chain(discard=summary["diagnostics"]["burn"], flat=True)
    np.testing.assert_allclose(np.loadtxt("out/chain.txt")[:, 2:5], kept, rtol=1e-9)
    names = [line.split()[0] for line in Path("out/chain.paramnames").read_text().splitlines()]
    assert names == ["log_hs", "alpha", "ln_a", "log_ht*", "log_phi_star*"]
    assert {path.stem for path in Path("out").glob("*.png")} == {"corner", "traces", "posterior"}


@pytest.mark.parametrize("steps", [1, 60])
def test_a_short_chain_is_kept_and_says_how_much_more_it_needs(steps):
    assert cli(*job(steps)).exit_code == 3
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["status"], stored().iteration) == ("not_converged", steps)
    more = summary["diagnostics"]["more_steps_needed"]
    assert f"about {more} more steps" in summary["warnings"][-1]
    assert summary_of(*job(steps + more))["status"] == "ok"


def test_leaning_on_a_default_bound_is_unconstrained_but_on_a_chosen_one_is_not():
    small = ROOT / "sample_catalogs/mock_small_box.h5"
    summary = summary_of(*job(700, source=small), exit_code=3)
    assert (summary["status"], summary["unconstrained"]) == ("unconstrained", ["beta"])
    chosen = job(None, "--set", "model.priors.beta.uniform=[0.6, 0.75]", folder="b")
    assert summary_of(*chosen)["status"] == "ok"


def test_steps_is_a_total():
    summary_of(*job(500, folder="whole"))
    summary_of(*job(30), exit_code=3)
    shutil.move("out", "moved")
    copy = write("copy.h5", LARGE_BOX.read_bytes())
    summary_of(*job(500, folder="moved", source=copy))
    assert Path("moved/chain.h5").read_bytes() == Path("whole/chain.h5").read_bytes()
    before = {path: path.read_bytes() for path in Path("whole").iterdir()}
    written = Path("whole/chain.h5").stat().st_mtime_ns
    for again in (job(500, folder="whole"), job(500, "--force", folder="whole")):
        summary_of(*again)
        assert {path: path.read_bytes() for path in Path("whole").iterdir()} == before
    assert summary_of(*job(100, folder="whole"))["diagnostics"]["steps"] == 500
    assert Path("whole/chain.h5").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--log-mmin", 13.2], "catalogs.0.log_mmin was 13.0, and is 13.2"),
        (["--set", "model.priors.beta.normal=[1, 1]"], "model.priors.beta.normal was unset"),
        (["--seed", 4], "sampler.seed was 0, and is 4"),
        (["--set", "sampler.walkers=20"], "sampler.walkers was 50"),
    ],
)
def test_another_runs_chain_is_refused_unless_forced(change, message):
    summary_of(*job(20), exit_code=3)
    before = Path("out/chain.h5").read_bytes()
    assert message in refusal(*job(10, *change))
    assert Path("out/chain.h5").read_bytes() == before
    assert summary_of(*job(10, *change, "--force"), exit_code=3)["diagnostics"]["steps"] == 10


def test_one_changed_mass_is_a_difference():
    masses = 10 ** draw(TRUTH, 1e7, 13, np.random.default_rng(1))
    config = {"catalogs": [{"data": {"mass": masses}, "volume": 1e7, "log_mmin": 13}]}
    mrpfit.sample(config | {"sampler": {"steps": 5}}, output="out", plots=False)
    masses[7] *= 1.00001
    with pytest.raises(mrpfit.InputError, match=r"the data of catalogs\.0 differ"):
        mrpfit.sample(config, output="out")


def test_bad_settings():
    assert "run `mrpfit mock`" in refusal("sample", ROOT / "configs/mock_large_box.yaml")
    assert "at least 8" in refusal(*job(10, "--set", "sampler.walkers=5"))
    assert "must be below `steps`" in refusal(*job(10, "--set", "sampler.burn=10"))
    write("out/chain.h5", "not a chain")
    assert "--force" in refusal(*job(10))


def test_killed_again_and_again_it_ends_with_the_same_chain():
    summary_of(*job(None, folder="whole"))
    # Saving after every step makes it likely that a kill lands inside a save.
    often = job(None, "--set", "sampler.checkpoint_seconds=0")
    for delay in np.random.default_rng(1).uniform(0, 0.05, 4):
        process = launch(*often)
        wait_for_more_than(steps_saved(), process)
        time.sleep(delay)
        process.kill()
        process.communicate()
        assert 0 < stored().iteration < 600
    summary_of(*job(None))
    assert Path("out/chain.h5").read_bytes() == Path("whole/chain.h5").read_bytes()
    assert [path.name for path in Path("out").glob(".*")] == [RECORD_NAME]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_polite_stop_saves_first(number):
    process = launch(*job(20_000), preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for_more_than(0, process)
    time.sleep(0.1)
    process.send_signal(number)
    _, stderr = process.communicate()
    assert process.returncode == 128 + number
    assert f"stopped after step {steps_saved()};" in stderr and steps_saved() > 1
    assert not Path("out/summary.json").exists()


def test_two_runs_in_one_folder():
    summary_of(*job(500, folder="whole"))
    often = job(500, "--set", "sampler.checkpoint_seconds=0.02")
    for process in [launch(*often), launch(*often)]:
        assert (process.communicate()[1].count("error"), process.returncode) == (0, 0)
    assert Path("out/chain.h5").read_bytes() == Path("whole/chain.h5").read_bytes()

    first = launch(*job(20_000, "--set", "sampler.checkpoint_seconds=0.05"))
    wait_for_more_than(500, first)
    while first.poll() is None:
        cli(*job(5, "--seed", 9, "--force", "--no-plots"))
        time.sleep(0.2)
    assert first.returncode == 1 and "another run" in first.communicate()[1]


def test_no_room_to_save_leaves_the_last_checkpoint():
    summary_of(*job(20), exit_code=3)
    before = Path("out/chain.h5").read_bytes()
    limit = (2 * len(before),) * 2
    process = launch(*job(400), preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
    _, stderr = process.communicate()
    assert process.returncode == 1 and "error: cannot write out/chain.h5" in stderr
    assert Path("out/chain.h5").read_bytes() == before


def test_reparameterisations_map_back_and_agree_between_fit_and_sample():
    config = ROOT / "configs/fit_boxes.yaml"
    fitted = summary_of("fit", config)
    sampled = summary_of("sample", config)
    back = {
        "HT": lambda mu, nu, delta: [mu + np.log10(delta / (nu + 2)) / delta, nu, delta],
        "GG2": lambda mu, nu, delta: [-mu / delta, nu - 1, delta],
        "GG3": lambda mu, nu, delta: [mu, delta * nu - 1, delta],
    }
    for name, inverse in back.items():
        ours = fitted["reparameterisations"][name]
        theirs = sampled["reparameterisations"][name]
        np.testing.assert_allclose(inverse(*values(ours)[:3]), values(fitted)[:3])
        np.testing.assert_allclose(errors(ours), errors(theirs), rtol=0.06)
        np.testing.assert_allclose(ours["correlation"], theirs["correlation"], atol=0.05)


def test_ht_does_not_exist_for_steep_slopes():
    m = draw([14.5, -2.3, 1, -43], 1e7, 12.5, np.random.default_rng(1))
    summary = fit_arrays(m, volume=1e7, log_mmin=12.5)
    assert summary["derived"]["log_ht"] == {"value": None, "error": None}
    assert summary["derived"]["log_phi_star"]["error"] > 0
    assert "alpha > -2" in summary["reparameterisations"]["HT"]["message"]
