"""A quick part of the table of laws. The benchmarks `laws` and `settings_act` run all of it."""

import fnmatch
import json
from itertools import cycle, product
from pathlib import Path

import h5py
import pytest

import mrpfit
from laws import settings, variations
from laws.agreement import agreement_of, is_refused_by_name
from laws.passed_on import breaches_of_passing_on
from laws.table import KINDS, MODELS, REFUSED, config_of

SLOW_KINDS = (
    "groups",
    "deep groups",
    "errors of flux",
    "errors of observed flux",
    "rounded, with errors of distance",
)
# Each of these once broke a law, or stands for one of the slow kinds.
MENDED = [
    ("box", "stepwise", variations.digest),
    ("box", "stepwise", variations.offset_of_zero),
    ("whole particles", "stepwise", variations.digest),
    ("whole particles", "stepwise", variations.counts_of_one),
    ("rounded box", "stepwise", variations.digest),
    ("own errors", "stepwise", variations.digest_in_parts),
    ("cone", "mrp", variations.evolution_fixed_at_zero),
    ("cone", "mrp", variations.evolution_all_but_zero),
    ("rounded cone", "mrp", variations.evolution_all_but_zero),
    ("rounded cone with errors", "mrp", variations.counts_of_one),
    ("cone with own errors", "schechter", variations.evolution_all_but_zero),
    ("rounded flux limit", "mrp", variations.evolution_all_but_zero),
    ("flux limit on true mass", "double schechter", variations.evolution_fixed_at_zero),
    ("free density", "mrp", variations.upper_limit_beyond_every_halo),
    ("free density on true mass", "mrp", variations.upper_limit_beyond_every_halo),
    ("free density above a mass", "mrp", variations.log_masses),
    ("free density", "stepwise", variations.log_masses),
    ("free density", "stepwise", variations.digest),
    ("free density on true mass", "stepwise", variations.working_units_without_h),
    ("groups", "mrp", variations.offset_of_zero),
    ("groups", "mrp", variations.offset_all_but_zero),
    ("groups", "mrp", variations.working_units_without_h),
    ("deep groups", "schechter", variations.digest),
    ("errors of flux", "evolving", variations.working_units_without_h),
    ("rounded, with errors of distance", "stepwise", variations.digest),
]


def one_variation_of_each_pair():
    """Return a case for each quick pair, dealt out so that every variation has several."""
    dealt = cycle(variations.VARIATIONS)
    cases = []
    for kind, model in product(KINDS, MODELS):
        if (kind, model) not in REFUSED and kind not in SLOW_KINDS:
            cases.append((kind, model, next(dealt)))
    return cases


@pytest.mark.parametrize(("kind", "model", "variation"), MENDED + one_variation_of_each_pair())
def test_a_restated_fit_gives_the_same_answer(kind, model, variation, tmp_path):
    found = agreement_of(kind, model, variation, tmp_path)
    # Where that variation does not apply, one that always does takes its place.
    found = found or agreement_of(kind, model, variations.working_units_without_h, tmp_path)
    assert found.breaches == []


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        pair
        for pair in zip(KINDS, cycle(MODELS))
        if pair not in REFUSED and pair[0] not in SLOW_KINDS
    ],
)
def test_a_result_can_be_passed_on(kind, model):
    assert breaches_of_passing_on(kind, model) == []


@pytest.mark.parametrize(("kind", "model"), REFUSED)
def test_a_pair_that_cannot_be_fitted_is_refused_by_name(kind, model):
    assert is_refused_by_name(kind, model)


def test_every_key_of_every_command_has_a_probe():
    keys = [key for schema in settings.SCHEMAS.values() for key in settings.keys_of(schema)]
    assert {settings.dotted(key) for key in keys if settings.probe_of(*key[-1]) is None} == set()


def test_every_harmless_pattern_names_a_key():
    probed = [
        f"{run}: {settings.dotted(key)}"
        for run in settings.RUNS
        for key in settings.keys_probed_in(run)
    ]
    assert [pattern for pattern in settings.HARMLESS if not fnmatch.filter(probed, pattern)] == []


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        settings.write_inputs()
    return folder


def outcomes(name, wanted):
    """Return what comes of changing each of a run's keys for which `wanted` is true."""
    (run,) = [run for run in settings.RUNS if str(run) == name]
    keys = [key for key in settings.keys_probed_in(run) if wanted(settings.dotted(key))]
    return [(settings.dotted(key), settings.outcome_of(run, key)) for key in keys]


@pytest.mark.parametrize(
    "run",
    [
        "fit/stepwise box",
        "fit/densities",
        "sample/box",
        "mock/box",
        "forecast/box",
        "params_from_cosmo/table 3",
        "evaluate/static fit",
    ],
)
def test_every_setting_acts(run, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    # Theory takes seconds.
    found = outcomes(run, lambda key: "theory" not in key and key != "method")
    assert [(key, told) for key, told in found if told and "BREACH" in told] == []
    assert "acts" in dict(found).values()


@pytest.mark.parametrize(
    ("run", "key"),
    [
        ("fit/box", "h"),
        ("fit/box", "omega_m"),
        ("fit/box", "method"),
        ("fit/cone", "h"),
        ("fit/cone", "catalogs.radial_density"),
        ("fit/deep groups", "catalogs.survey.mag_limit"),
        ("mock/deep groups", "survey.k_correction"),
        ("mock/deep groups", "survey.smhm"),
        ("mock/box", "omega_m"),
        ("forecast/cone", "box.radial_density"),
        ("evaluate/static fit", "z"),
    ],
)
def test_a_setting_that_cannot_act_is_warned_of(run, key, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    assert outcomes(run, lambda name: name == key) == [(key, "warns")]


@pytest.mark.parametrize(
    "run", [run for run in settings.RUNS if run.command not in ("fit", "sample", "mock")], ids=str
)
def test_a_repeat_from_its_own_config_adds_no_warning(run, inputs, monkeypatch, tmp_path):
    monkeypatch.chdir(inputs)
    command = getattr(mrpfit, run.command)
    first = command(run.config(), output=tmp_path, plots=False).summary
    again = command(Path(tmp_path, "config.yaml"), plots=False).summary
    assert set(again["warning_codes"]) <= set(first["warning_codes"])
    assert "no_effect" not in first["warning_codes"]


def test_so_is_a_scatter_too_small_to_use_and_a_file_with_no_folder():
    assert mrpfit.smhm({"scatter": 0.005}).summary["warning_codes"] == ["no_effect"]
    config = config_of("own errors", "schechter") | {"debiased_masses": True}
    assert variations.fit(config)["warning_codes"] == ["no_effect"]


def test_what_a_file_records_is_no_request():
    survey = KINDS["deep groups"].drawn["survey"] | {"area": 100, "matched_to": "unread.json"}
    drawn = mrpfit.mock({"survey": survey, "seed": 1}, output="groups.h5")
    assert drawn.summary["warning_codes"] == ["no_effect"]
    # The first release recorded a survey's idle keys too.
    with h5py.File("groups.h5", "r+") as file:
        observing = json.loads(file.attrs["observing"])
        observing["survey"]["mag_limit"] = 19.8
        file.attrs["observing"] = json.dumps(observing)
    fixed = {"model.fixed": {"beta": 0.7}}
    first = variations.fit("groups.h5", overrides=fixed, output="out", plots=False)
    again = variations.fit("out/config.yaml", plots=False)
    assert "no_effect" not in first["warning_codes"] + again["warning_codes"]
