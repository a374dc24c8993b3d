"""Ways to restate a fit that must not change its answer: routes, units and neutral settings.

Each takes a config of `table.config_of` and a scratch folder, and returns the restated fit's
summary in Msun/h and Mpc/h. It returns None if it does not apply to that config.
"""

import math
from unittest.mock import patch

import h5py
import numpy as np

import mrpfit
from laws.table import H, datasets_of
from mrpfit.engine.inference.estimates import ProfileEstimate

LOG_H = math.log10(H)
N_PARTS = 3


def fit(config, **keywords):
    """Return a fit's summary, without the profile intervals that are most of its time."""
    with patch(
        "mrpfit.analysis.assessment.profile_estimate", lambda _, laplace: ProfileEstimate(laplace)
    ):
        return mrpfit.fit(config, **keywords).summary


# Routes


def save_as_files(config, folder):
    for index, dataset in enumerate(datasets_of(config)):
        dataset["path"] = folder / f"data_{index}.h5"
        with h5py.File(dataset["path"], "w") as file:
            file.update(dataset.pop("data"))
    return config


def file(config, folder):
    return fit(save_as_files(config, folder))


def two_workers(config, folder):
    if "curves" in config:
        return None
    return fit(save_as_files(config, folder), workers=2)


def own_resolved_config(config, folder):
    fit(save_as_files(config, folder), output=folder / "results", plots=False)
    return fit(folder / "results" / "config.yaml", plots=False)


def digest(config, folder, n_parts=1):
    """The digest is made before any model is chosen, so it knows nothing of stepwise edges."""
    if "curves" in config:
        return None
    digests = []
    for index, catalog in enumerate(save_as_files(config, folder)["catalogs"]):
        parts = folder / f"digest_{index}"
        for part in range(1, n_parts + 1):
            mrpfit.digest({"catalogs": catalog}, output=parts / f"{part}.h5", part=(part, n_parts))
        digests.append({"path": parts})
    return fit(config | {"catalogs": digests})


def digest_in_parts(config, folder):
    return digest(config, folder, N_PARTS)


# Units


def _with_mass_unit(config, unit, convert):
    for dataset in datasets_of(config):
        dataset["data"]["mass"] = convert(dataset["data"]["mass"])
        dataset["mass_unit"] = unit
    return config


def log_masses(config, folder):
    return fit(_with_mass_unit(config, "log10 Msun/h", np.log10))


def masses_with_a_factor(config, folder):
    return fit(_with_mass_unit(config, "1e10 Msun/h", lambda mass: mass / 1e10))


def _remove_h_from_columns(config):
    for dataset in datasets_of(config):
        if "phi" in dataset["data"]:
            dataset["data"]["phi"] = dataset["data"]["phi"] * H**3
    return _with_mass_unit(config, "Msun", lambda mass: mass / H)


def columns_without_h(config, folder):
    return fit(_remove_h_from_columns(config) | {"h": H})


def working_units_without_h(config, folder):
    """Every number in the config is restated by hand, and the result is brought back likewise."""
    config = _remove_h_from_columns(config) | {"units": "physical", "h": H}
    for dataset in datasets_of(config):
        for key in dataset.keys() & {"box_size", "particle_mass"}:
            dataset[key] /= H
        if "log_mmin" in dataset:
            dataset["log_mmin"] -= LOG_H
        if "selection" in dataset:
            # The limit is log_m50 + 2 log d, and both the mass and the distance grow by 1/h.
            dataset["selection"]["log_m50"] += LOG_H
    if "edges" in config["model"]:
        config["model"]["edges"] = [edge - LOG_H for edge in config["model"]["edges"]]
    summary = fit(config)
    for name, entry in summary["parameters"].items():
        if "upper_limit" in entry:
            entry["upper_limit"] -= 3 * LOG_H
        elif name in ("log_hs", "log_mstar"):
            entry["value"] += LOG_H
        elif name == "ln_a":
            entry["value"] -= 4 * math.log(H)
        elif name.startswith("log_phi"):
            entry["value"] -= 3 * LOG_H
    return summary


# Neutral settings


def _with_keys(config, **keys):
    for dataset in datasets_of(config):
        dataset.update(keys)
    return config


def evolution_fixed_at_zero(config, folder, value=0):
    model = config["model"]
    first = datasets_of(config)[0]
    # These refuse `model.evolution` by name, whatever its values.
    deep_groups = "survey" in first and "redshift" in first
    if "edges" in model or deep_groups or first.get("radial_density") == "free":
        return None
    name = "alpha_1" if model.get("form") == "double_schechter" else "alpha"
    model["evolution"] = model.get("evolution", {}) | {name: 1}
    model["fixed"] = {f"{name}_z1": value}
    return fit(config)


def evolution_all_but_zero(config, folder):
    """This takes a cone through the likelihood of an evolving fit, which exactly zero does not."""
    return evolution_fixed_at_zero(config, folder, 1e-12)


def offset_of_zero(config, folder):
    return fit(_with_keys(config, mass_offset=0))


def offset_all_but_zero(config, folder):
    """This takes groups through the likelihood of a fitted offset, which exactly zero does not."""
    if "edges" in config["model"]:
        return None
    return fit(_with_keys(config, mass_offset=1e-12))


def where_that_keeps_every_row(config, folder):
    return fit(_with_keys(config, where={"flag": [0, 2]}))


def upper_limit_beyond_every_halo(config, folder):
    if "edges" in config["model"]:
        return None
    return fit(_with_keys(config, log_mmax=19))


def cosmic_variance_of_zero(config, folder):
    if "density" in datasets_of(config)[0]:
        return None
    return fit(_with_keys(config, cosmic_variance=0))


def tolerance_of_zero(config, folder):
    if "tolerance" in config["model"]:
        return None
    config["model"]["tolerance"] = 0
    return fit(config)


def counts_of_one(config, folder):
    if "curves" in config:
        return None
    return fit(_with_keys(config, counts="flag"))


ROUTES = (file, own_resolved_config, two_workers, digest, digest_in_parts)
UNITS = (log_masses, masses_with_a_factor, columns_without_h, working_units_without_h)
NEUTRAL_SETTINGS = (
    evolution_fixed_at_zero,
    evolution_all_but_zero,
    offset_of_zero,
    offset_all_but_zero,
    where_that_keeps_every_row,
    upper_limit_beyond_every_halo,
    cosmic_variance_of_zero,
    tolerance_of_zero,
    counts_of_one,
)
VARIATIONS = (*ROUTES, *UNITS, *NEUTRAL_SETTINGS)
