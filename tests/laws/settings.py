"""The law that every setting acts: change one key of a run, and see what comes of it.

The changed run must give other numbers, be refused, or warn `no_effect`, unless the key is listed
in `HARMLESS`. It must not both warn and act.
"""

import copy
import fnmatch
import hashlib
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import get_args

import h5py
import numpy as np

import mrpfit
from laws import probes, table, variations
from laws.probes import PROBES, STARTS, Probe
from mrpfit.config.cosmo import CosmoConfig
from mrpfit.config.evaluate import EvaluateConfig
from mrpfit.config.fields import Settings
from mrpfit.config.fit import FitConfig
from mrpfit.config.forecast import ForecastConfig
from mrpfit.config.mock import MockConfig
from mrpfit.config.smhm import SmhmConfig
from mrpfit.config.survey import TplSettings

SCHEMAS = {
    "fit": FitConfig,
    "sample": FitConfig,
    "mock": MockConfig,
    "forecast": ForecastConfig,
    "params_from_cosmo": CosmoConfig,
    "smhm": SmhmConfig,
    "evaluate": EvaluateConfig,
}

_WITH_EXACT_MASSES = ("*/box", "*/stepwise box", "*/cone", "*/flux limit")
# The keys that may change no number and stay silent, as patterns of "command/run: key".
HARMLESS = {
    "*: accept_warnings": "it acts on the exit status, under --strict",
    "*: output": "it says where the results go",
    "*: *.label": "it names the data in the results",
    "evaluate/*: labels": "they name the data in the results",
    "*: units": "it says which units the numbers are in, where nothing states its own",
    "fit/deep groups: method": "it is another way to the same maximum",
    "fit/*: sampler*": "`fit` shares its config with `sample`",
    "sample/*: sampler.checkpoint_seconds": "it says when the chain is saved",
    "forecast/*: seed": "`forecast` shares its config with `mock`",
    "fit/*: catalogs.z": "it is the result's redshift, which later commands read",
    "fit/*: curves.z": "it is the result's redshift, which later commands read",
    "fit/*: curves.redshift": "it is the result's redshift, which later commands read",
    "fit/*: catalogs.subhalos": "it accepts the subhaloes that a plain table is warned of",
    "mock/*: *.mass_offset.*": "a mock takes the centre of the prior that `forecast` uses",
    "forecast/*: box.distance": "it names the column of a mock",
    "forecast/*: box.redshift": "it names the column of a mock",
    "forecast/*: model.mean_density.omega_m": "it is required, and moves values but no error",
    **{f"{run}: *.acts_on": "the masses are exact" for run in _WITH_EXACT_MASSES},
    **{
        f"*: *{key}.form": "it names the form whose parameters are given beside it"
        for key in ("mass_function", "matched_to", "summaries")
    },
    "*: *stellar_mass_function.z": "`smhm` checks it against the redshift of the haloes",
}

# The numbers of each command's result. The rest of a summary describes the input.
_NUMBERS = (
    "parameters",
    "covariance",
    "log_likelihood",
    "model_comparison",
    "resampling",
    "relation",
    "inverse_relation",
    "fits",
    "tables",
    "theory",
    "forecasts",
    "file",
)
_UNCHANGED_RESULTS = {}
_SAME = 1e-9
# Another method may reach the same answer only to within this share of an error.
_AS_GOOD_AS_SAME = 0.02


def sections_in(annotation):
    """Yield the settings classes that a field may hold."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
    for argument in get_args(annotation):
        yield from sections_in(argument)


def keys_of(section, path=()):
    """Yield every key under a settings class, as a path of (class, field) pairs."""
    for name, field in section.model_fields.items():
        yield (*path, (section, name))
        for inner in dict.fromkeys(sections_in(field.annotation)):
            yield from keys_of(inner, (*path, (section, name)))


def dotted(key):
    return ".".join(name for _, name in key)


def probe_of(section, name):
    """Return the probe of a field, or None if nobody has written one."""
    for owner in section.__mro__:
        if name in PROBES.get(owner, ()):
            found = PROBES[owner][name]
            return found if isinstance(found, Probe) else Probe(found)
    return None


@dataclass(frozen=True)
class Run:
    """A run whose keys are changed in turn; those that match `keys`, or all."""

    command: str
    name: str
    config: Callable[[], dict]
    keys: str = "*"

    def __str__(self):
        return f"{self.command}/{self.name}"


def _fit_config(kind, model="mrp"):
    """Return a fit of the table's, with the further columns that the probes name."""
    config = table.config_of(kind, model)
    if kind == "deep groups":
        # With beta free, each of these fits takes many seconds.
        config["model"]["fixed"] = {"beta": 1}
    rng = np.random.default_rng(1)
    for dataset in table.datasets_of(config):
        data = dataset["data"]
        size = len(data["mass"])
        data["heavier"] = 1.1 * data["mass"]
        data["twice"] = 2 * data["flag"]
        data["every_other"] = np.arange(size) % 2
        for name, error in (("flag_low", 0.1), ("flag_high", 0.15), ("flag_other", 0.3)):
            data[name] = error * data["flag"]
        for axis in ("x", "y", "depth"):
            data[axis] = rng.uniform(0, table.BOX["box_size"], size)
        for name, source, factor in (
            ("lower_redshift", "redshift", 0.99),
            ("nearer", "distance", 0.99),
            ("richer", "multiplicity", 2),
            ("higher_phi", "phi", 2),
            ("more", "n", 2),
        ):
            if source in data:
                data[name] = factor * data[source]
    return config


def _drawn(section):
    return {"mass_function": table.TRUTH, "seed": 1} | copy.deepcopy(section)


_SHORT_CHAIN = {"sampler": {"steps": 20, "walkers": 10}}
_DRAWN = {
    "box": {"box": {"box_size": 200, "log_mmin": 12.9}},
    "box with errors": {"box": {"box_size": 200, "log_mmin": 12.9, "mass_error": 0.2}},
    "cone": {"box": {"area": 200, "distance_range": [100, 800], "log_mmin": 12.9}},
    "flux limit": {"box": {"area": 500, "z_range": [0.03, 0.3], "selection": table.FLUX_LIMIT}},
    "groups": {"survey": table.SLICE | {"area": 500, "matched_to": None}},
    "deep groups": table.KINDS["deep groups"].drawn,
}
_FITTED = (
    "box",
    "own errors",
    "cone",
    "flux limit",
    "flux limit on true mass",
    "groups",
    "deep groups",
    "counts",
    "densities",
)
RUNS = [
    *(Run("fit", kind, lambda kind=kind: _fit_config(kind)) for kind in _FITTED),
    Run("fit", "stepwise box", lambda: _fit_config("box", "stepwise")),
    Run("fit", "evolving counts", lambda: _fit_config("counts", "evolving")),
    Run("sample", "box", lambda: _fit_config("box") | copy.deepcopy(_SHORT_CHAIN), "sampler*"),
    Run(
        "sample",
        "tolerant box",
        lambda: _fit_config("box", "tolerant") | {"sampler": {"max_steps": 20, "walkers": 60}},
        "sampler*",
    ),
    *(
        Run(command, name, lambda section=section: _drawn(section))
        for command in ("mock", "forecast")
        for name, section in _DRAWN.items()
    ),
    Run("params_from_cosmo", "table 3", dict),
    Run("params_from_cosmo", "theory", lambda: {"method": "theory", "theory": {"transfer": "EH"}}),
    Run("smhm", "default", dict),
    Run("evaluate", "static fit", lambda: {"summaries": [probes.EARLIER_FIT]}),
    Run("evaluate", "evolving fit", lambda: {"summaries": [probes.EVOLVING_FIT]}),
]


def write_inputs():
    """Write the files that the probes name, into the working folder."""
    masses = np.linspace(11, 16, 11)
    rising = np.linspace(1, 2, 11)
    columns = np.array(
        [masses, 1e7 * rising, 2e7 * rising, 0.03 * rising, masses - 1, 0.1 / rising]
    )
    np.savetxt(probes.AGAINST_MASS, columns.T)
    np.savetxt(probes.OTHER_AGAINST_MASS, columns.T * [1, 2, 2, 2, 1, 2])
    mass, z = (axis.ravel() for axis in np.meshgrid([11, 16], [0.0, 1.0]))
    np.savetxt(probes.GRID, np.array([mass, z, 1 - z / 2, 1000 * z, 0.8 - z / 2]).T)
    np.savetxt(probes.RADIAL_DENSITY, [[0, 1], [0.3, 3], [1000, 0.5]])
    densities = _fit_config("densities")["curves"][0]["data"]["phi"]
    np.savetxt(probes.COVARIANCE, np.diag((0.1 * densities) ** 2))

    for name, kind, model in (
        (probes.EARLIER_FIT, "flux limit", {}),
        (probes.OTHER_FIT, "box", {}),
        (probes.GALAXY_FIT, "box", {"form": "schechter", "fixed": {"log_mstar": 10.6}}),
    ):
        config = table.config_of(kind, "mrp") | {"model": model}
        if name == probes.GALAXY_FIT:
            rng = np.random.default_rng(1)
            masses = mrpfit.MRP(10.6, -1.3, 1).truncated(1e9).rvs(20_000, random_state=rng)
            config["catalogs"] = [{"data": {"mass": masses}, "volume": 3e5, "log_mmin": 9}]
        summary = variations.fit(config)
        # These fits are of no stated redshift.
        summary["catalogs"][0]["redshift"] = None
        Path(name).write_text(json.dumps(summary))
    evolving = variations.fit(table.config_of("counts", "evolving") | {"units": "physical"})
    Path(probes.EVOLVING_FIT).write_text(json.dumps(evolving))


def _with_data_resolved(section, key, value):
    """Return a probe's value, with the placeholders for data replaced by data."""
    if not isinstance(value, str):
        return copy.deepcopy(value) if isinstance(value, dict | list) else value
    if value == "OTHER DATA SETS":
        return _fit_config("own errors" if key == "catalogs" else "counts", "double schechter")[key]
    if value == "OTHER DATA":
        return section["data"] | {"mass": section["data"]["heavier"]}
    if value == "WITH SUBHALOES":
        return section["data"] | {"is_central": section["data"]["every_other"]}
    return value


def _section_at(config, key):
    """Return the mapping that holds a key, adding the sections on the way; None if it cannot."""
    section = config
    for (_, name), (inner, _) in pairwise(key):
        held = section.get(name)
        if name == "summaries":
            held = copy.deepcopy(STARTS[inner])
            section[name] = [held]
        elif isinstance(held, list):
            held = held[0]
        elif name in ("priors", "catalogs", "curves", "box", "survey") and not held:
            return None
        elif not (isinstance(held, dict) and held.keys() <= inner.model_fields.keys()):
            if name == "theory" and "sigma" in section:
                section["sigma"] = "theory"
            held = section[name] = copy.deepcopy(STARTS[inner])
            if inner is TplSettings:
                # A relation that is given is matched to nothing.
                section.pop("matched_to", None)
            if name == "stellar_mass_function" and "path" in held:
                held["path"] = probes.GALAXY_FIT
        else:
            held = section[name] = dict(held)
        section = held
    return section


def configs_of(run, key):
    """Return a run's config before and after one key is changed, or None if it has no such key."""
    probe = probe_of(*key[-1])
    name = key[-1][1]
    configs = []
    for changed in (False, True):
        config = run.config()
        section = _section_at(config, key)
        if section is None:
            return None
        if probe.section is not None:
            section.clear()
            section.update(probe.section)
        if name == "path" and "data" in section:
            _save(section["data"], "same.h5")
            _save(_with_data_resolved(section, "data", "OTHER DATA"), "other.h5")
        for other, value in probe.needs.items():
            section[other] = _with_data_resolved(section, other, value)
        if changed:
            section[name] = _with_data_resolved(section, name, probe.value)
        configs.append(config)
    return configs


def _save(columns, path):
    with h5py.File(path, "w") as file:
        file.update(columns)


def result_of(command, config):
    """Return the run's summary, or None if it is refused."""
    try:
        if command == "fit":
            summary = variations.fit(config, plots=False)
            summary["file"] = Path("out", "debiased_masses.h5").exists()
        elif command == "mock":
            summary = mrpfit.mock(config, output="mock.h5").summary
            summary["file"] = hashlib.sha256(Path("mock.h5").read_bytes()).hexdigest()
        else:
            summary = getattr(mrpfit, command)(config, plots=False).summary
    except mrpfit.InputError:
        return None
    finally:
        shutil.rmtree("out", ignore_errors=True)
    return summary


def _numbers_of(summary):
    summary = copy.deepcopy(summary)
    for entry in summary.get("forecasts", ()):
        # The rest of the entry repeats the design.
        for name in entry.keys() - {"errors", "n_halos", "log_stellar_mass_limit"}:
            del entry[name]
    for entry in summary.get("tables", ()):
        del entry["z"]
    return list(_leaves([summary.get(name) for name in _NUMBERS]))


def _leaves(value):
    if isinstance(value, dict):
        for name, item in value.items():
            if name not in ("label", "path"):
                yield from _leaves(item)
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _same_numbers(first, second):
    if len(first) != len(second):
        return False
    return all(
        abs(one - other) <= _SAME * abs(one) + 1e-15
        if isinstance(one, float) and isinstance(other, float)
        else one == other
        for one, other in zip(first, second, strict=True)
    )


def _same_answer(before, after):
    """Return whether two results agree in what a user would quote."""
    if "log_likelihood" in before:
        pairs = zip(before["parameters"].values(), after["parameters"].values(), strict=True)
        return all(
            abs(old["value"] - new["value"]) <= _AS_GOOD_AS_SAME * old["error"]
            for old, new in pairs
        )
    if "forecasts" in before:
        old, new = (list(found["forecasts"][0]["errors"].values()) for found in (before, after))
        return np.allclose(old, new, rtol=_AS_GOOD_AS_SAME)
    if "file" in before:
        return before["n_expected"] == after["n_expected"]
    return _same_numbers(_numbers_of(before), _numbers_of(after))


def _warns_of(name, summary):
    """Return whether a `no_effect` warning names this key, before any other."""
    warnings = zip(summary["warning_codes"], summary["warnings"], strict=True)
    named = [
        message.split("`")[1]
        for code, message in warnings
        if code == "no_effect" and "`" in message
    ]
    return any(key.rpartition(".")[2].removeprefix("--") == name for key in named)


def keys_probed_in(run):
    return [key for key in keys_of(SCHEMAS[run.command]) if fnmatch.fnmatch(dotted(key), run.keys)]


def _unchanged_result(run, key, config):
    """Return the result before a key is changed, which the keys of a section mostly share."""
    probe = probe_of(*key[-1])
    start = str(run), key[:-1], key[-1][0], repr(probe.needs), repr(probe.section)
    if start not in _UNCHANGED_RESULTS:
        _UNCHANGED_RESULTS[start] = result_of(run.command, config)
    return _UNCHANGED_RESULTS[start]


def outcome_of(run, key):
    """Return what changing one key does: `acts`, `warns`, `refused`, `harmless` or a breach.

    It is None if the run has no place for the key.
    """
    configs = configs_of(run, key)
    before = configs and _unchanged_result(run, key, configs[0])
    if not before:
        return None
    after = result_of(run.command, configs[1])
    if after is None:
        return "refused"
    name = key[-1][1]
    if _warns_of(name, after):
        return (
            "warns" if _same_answer(before, after) else "BREACH: it acts, and warns that it cannot"
        )
    if not _same_numbers(_numbers_of(before), _numbers_of(after)):
        return "acts"
    # The warning may be of a section that holds the key.
    if any(_warns_of(section, after) for _, section in key):
        return "warns"
    if any(fnmatch.fnmatch(f"{run}: {dotted(key)}", pattern) for pattern in HARMLESS):
        return "harmless"
    return "BREACH: it changes nothing, in silence"
