"""The table of laws: every kind of data, crossed with every model.

To put a new kind of data or a new model under all the laws, add it to `KINDS` or `MODELS`. A pair
that cannot be fitted goes into `REFUSED`, with the key that its refusal must name.
"""

import copy
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import numpy as np

import mrpfit

H = 0.7
# With beta = 1 one truth serves the MRP and the Schechter function alike.
TRUTH = {"log_hs": 14.3, "alpha": -1.7, "beta": 1.0, "ln_a": -41.5}
# This is added for the double Schechter function.
SECOND_PART = {"log_hs": 14.3, "alpha": -0.2, "beta": 1.0, "ln_a": -41.0}
EDGES = [12.7, 13.05, 13.3, 13.6, 13.9, 14.2, 14.55]
# The groups' mass errors would leave those bins undetermined.
GROUP_EDGES = [12.7, 13.3, 13.9, 14.55]
SNAPSHOT_REDSHIFTS = (0.0, 1.0)


def unchanged(columns):
    return columns


@dataclass(frozen=True)
class Kind:
    """One kind of data, in Msun/h and Mpc/h.

    `drawn` is the section of a mock's config, `keys` describe its columns to a fit, and `prepare`
    turns the mock's columns into those that are fitted. A kind that has no depth is drawn as two
    snapshots for an evolving model.
    """

    drawn: dict
    keys: dict
    section: str = "catalogs"
    has_depth: bool = False
    prepare: Callable = unchanged


def rounded(columns):
    return columns | {"mass": 10 ** np.log10(columns["mass"]).round(1)}


def binned(columns):
    """Return counts and densities in bins, whose edges include those of the stepwise model."""
    edges = np.round(np.arange(12.5, 14.81, 0.05), 2)
    counts = np.histogram(np.log10(columns["mass"]), edges)[0].astype(float)
    return {
        "mass": 10 ** ((edges[1:] + edges[:-1]) / 2),
        "n": counts,
        "phi": counts / (0.05 * BOX["box_size"] ** 3),
        "fractional": counts**-0.5,
    }


BOX = {"box_size": 300, "log_mmin": 12.5}
CONE = {"area": 250, "z_range": [0.05, 0.5], "log_mmin": 12.5}
# The limit rises from log M = 12.0 to 14.2 across this survey.
FLUX_CONE = {"area": 5000, "z_range": [0.03, 0.35]}
FLUX_LIMIT = {"type": "flux_limit", "log_m50": 8.0}
SLICE = {
    "z_range": [0.09, 0.11],
    "area": 5000,
    "mag_limit": 20,
    "min_members": 4,
    "matched_to": {"z": 0.1},
}
DEEP_SURVEY = {"z_range": [0.05, 0.2], "area": 500, "min_members": 5}
RICHNESS = {"ln_n": 2.6, "gamma": 0.9, "z_slope": -1.2}
BY_REDSHIFT = {"redshift": "redshift"}
OWN_ERRORS = {"uniform": [0.05, 0.25]}
OF_FLUX = {"sigma": 0.14, "flux_slope": -0.6, "floor": 0.03, "cap": 0.18}
OF_DISTANCE = {"sigma": 0.04, "distance_slope": 0.18}


def in_cone(box, prepare=unchanged, **keys):
    return Kind({"box": box}, box | BY_REDSHIFT | keys, has_depth=True, prepare=prepare)


def flux_limited(acts_on=None, **keys):
    """Return a flux-limited cone, with mass errors if the limit `acts_on` one of the masses."""
    box = FLUX_CONE | {"selection": FLUX_LIMIT}
    if acts_on:
        box |= {"mass_error": 0.12, "selection": FLUX_LIMIT | {"acts_on": acts_on}}
    return in_cone(box, **keys)


def with_errors_following(errors, acts_on, prepare=unchanged, **keys):
    """Return a flux-limited cone whose errors follow flux or distance."""
    selection = FLUX_LIMIT | {"acts_on": acts_on}
    box = FLUX_CONE | {"area": 600, "mass_error": errors, "selection": selection}
    return in_cone(box, prepare, mass_error="mass_error", **keys)


def listed_at_observed_flux(columns):
    luminosity_distance = columns["distance"] * (1 + columns["redshift"])
    flux = columns["mass"] / (10 ** FLUX_LIMIT["log_m50"] * luminosity_distance**2)
    sigmas = OF_FLUX["sigma"] * flux ** OF_FLUX["flux_slope"]
    return columns | {"mass_error": np.clip(sigmas, OF_FLUX["floor"], OF_FLUX["cap"])}


KINDS = {
    "box": Kind({"box": BOX}, BOX),
    "whole particles": Kind({"box": BOX | {"particle_mass": 2e10}}, BOX | {"particle_mass": 2e10}),
    "rounded box": Kind({"box": BOX | {"log_mmin": 12.45}}, BOX, prepare=rounded),
    "own errors": Kind(
        {"box": BOX | {"mass_error": OWN_ERRORS}}, BOX | {"mass_error": "mass_error"}
    ),
    "cone": in_cone(CONE),
    "rounded cone": in_cone(CONE | {"log_mmin": 12.45}, rounded, log_mmin=12.5),
    "cone with own errors": in_cone(CONE | {"mass_error": OWN_ERRORS}, mass_error="mass_error"),
    "rounded cone with errors": in_cone(
        CONE | {"log_mmin": 12.45, "mass_error": 0.15}, rounded, log_mmin=12.5
    ),
    "flux limit": flux_limited(),
    "rounded flux limit": flux_limited(prepare=rounded),
    "rounded free density": flux_limited(prepare=rounded, radial_density="free"),
    "flux limit on observed mass": flux_limited("observed_mass"),
    "flux limit on true mass": flux_limited("true_mass"),
    "free density": flux_limited(radial_density="free"),
    "free density above a mass": flux_limited(radial_density="free", log_mmin=12.5),
    "free density on observed mass": flux_limited("observed_mass", radial_density="free"),
    "free density on true mass": flux_limited("true_mass", radial_density="free"),
    "errors of flux": with_errors_following(OF_FLUX, "observed_mass"),
    "errors of observed flux": with_errors_following(
        OF_FLUX, "observed_mass", listed_at_observed_flux
    ),
    "rounded, with errors of distance": with_errors_following(
        OF_DISTANCE, "true_mass", rounded, radial_density="free"
    ),
    "groups": Kind({"survey": SLICE}, {"multiplicity": "multiplicity", "survey": SLICE}),
    "deep groups": Kind(
        {"survey": DEEP_SURVEY | {"light_cone": True, "richness": RICHNESS}},
        {"multiplicity": "multiplicity", "survey": DEEP_SURVEY | {"richness": "fit"}} | BY_REDSHIFT,
        has_depth=True,
    ),
    "counts": Kind(
        {"box": BOX},
        {"counts": "n", "bin_width": 0.05, "box_size": BOX["box_size"]},
        "curves",
        prepare=binned,
    ),
    "densities": Kind(
        {"box": BOX},
        {
            "density": "phi",
            "density_kind": "dn/dlog10M",
            "bin_width": 0.05,
            "error": "fractional",
            "error_kind": "fractional",
        },
        "curves",
        prepare=binned,
    ),
}

MODELS = {
    "mrp": {},
    "schechter": {"form": "schechter"},
    "double schechter": {"form": "double_schechter"},
    "stepwise": {"form": "stepwise", "edges": EDGES},
    "evolving": {"evolution": {"log_hs": 1, "ln_a": 1}},
    "tolerant": {"tolerance": 0.02},
}

REFUSED = {
    ("free density", "evolving"): "radial_density",
    ("free density on observed mass", "evolving"): "radial_density",
    ("free density on true mass", "evolving"): "radial_density",
    ("free density above a mass", "evolving"): "radial_density",
    ("rounded free density", "evolving"): "radial_density",
    ("rounded, with errors of distance", "evolving"): "radial_density",
    ("deep groups", "evolving"): "model.evolution",
    ("deep groups", "stepwise"): "form: stepwise",
}


@cache
def _columns(kind_name, snapshot, two_parts):
    kind = KINDS[kind_name]
    drawn = _at_snapshot(kind.drawn, snapshot)
    parts = []
    for number, truth in enumerate([TRUTH, SECOND_PART] if two_parts else [TRUTH]):
        config = {"mass_function": truth, "seed": 10 * snapshot + number} | drawn
        with tempfile.TemporaryDirectory() as folder:
            mrpfit.mock(config, output=Path(folder, "mock.h5"))
            with h5py.File(Path(folder, "mock.h5")) as file:
                parts.append({name: file[name][:].astype(float) for name in file})
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns = kind.prepare(joined)
    # For a `where` that keeps every row.
    return columns | {"flag": np.ones(len(columns["mass"]))}


def _at_snapshot(keys, snapshot):
    """Return the keys, with a group survey moved further out for the later snapshot."""
    keys = copy.deepcopy(keys)
    if snapshot and "survey" in keys:
        keys["survey"]["z_range"] = [0.19, 0.21]
    return keys


def config_of(kind_name, model_name):
    """Return a new config that fits this model to this kind of data, given as arrays in memory."""
    kind = KINDS[kind_name]
    needs_snapshots = model_name == "evolving" and not kind.has_depth
    datasets = []
    for snapshot in range(len(SNAPSHOT_REDSHIFTS) if needs_snapshots else 1):
        columns = _columns(kind_name, snapshot, model_name == "double schechter")
        dataset = {"data": dict(columns), "mass": "mass"} | _at_snapshot(kind.keys, snapshot)
        if not kind.has_depth and "survey" not in dataset:
            dataset["z"] = SNAPSHOT_REDSHIFTS[snapshot]
        datasets.append(dataset)
    model = copy.deepcopy(MODELS[model_name])
    if (kind_name, model_name) == ("groups", "stepwise"):
        model["edges"] = list(GROUP_EDGES)
    return {kind.section: datasets, "model": model}


def datasets_of(config):
    return [*config.get("catalogs", ()), *config.get("curves", ())]
