"""`mrpfit mock`: draw a halo catalogue."""

import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.config.load import Source, load
from mrpfit.config.mock import MockConfig
from mrpfit.config.observing import BoxSettings, ErrorRange
from mrpfit.engine.arrays import LN10, Floats
from mrpfit.engine.expected import expect
from mrpfit.engine.forms import MRP_FORM
from mrpfit.engine.mocks import draw_halos
from mrpfit.engine.observation import Observation
from mrpfit.errors import InputError
from mrpfit.jobs.mass_functions import HaloFunction, halo_function
from mrpfit.jobs.observing import box_observation, selection_table, unused_volume
from mrpfit.jobs.progress import progress
from mrpfit.jobs.result import Result, make_summary
from mrpfit.outputs.atomic import check_writable
from mrpfit.outputs.catalog_file import write_columns
from mrpfit.stored import CATALOG

_MOST_HALOS = 1e12


def mock(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Result:
    """Draw the catalogue that a config describes into the HDF5 file `output`.

    Without a `seed`, one is chosen and recorded in the file.
    """
    settings = load(MockConfig, config, overrides, output)
    recipe = check_mock(settings)
    if settings.output is None:
        raise InputError("name the file to write, with -o or `output`")
    seed = secrets.randbits(32) if settings.seed is None else settings.seed
    units, box = replace(settings.working_units, h=recipe.function.h), settings.box
    label = {"true_parameters": recipe.function.parameters, "seed": seed}
    observing, extras = _observing(box)
    attributes = {
        "description": "A mock catalogue drawn by mrpfit; no halo in it is real.",
        "mock": json.dumps(label),
        "observing": json.dumps(observing) if observing else None,
        "h": units.h,
        **box.model_dump(include={"box_size", "volume", "log_mmin", "log_mmax", "particle_mass"}),
    }
    n_halos = write_columns(
        settings.output,
        CATALOG,
        _stored_blocks(recipe, np.random.default_rng(seed)),
        attributes=attributes,
        units={"mass": units.mass, "true_mass": units.mass, "mass_error": "dex"},
        extras=extras,
    )
    body = {"path": settings.output, "n_halos": n_halos, "n_expected": recipe.expected, **label}
    table = f"{n_halos:,} mock haloes ({recipe.expected:,.1f} expected), seed {seed}"
    warnings = [*recipe.function.warnings, *unused_volume(box, "box")]
    warnings += [] if n_halos else ["the mock holds no haloes; enlarge the box or lower log_mmin"]
    summary = make_summary("mock", body, units=units, warnings=warnings)
    return Result(summary, table, settings.output)


@dataclass(frozen=True)
class Recipe:
    function: HaloFunction
    observation: Observation
    expected: float


def check_mock(config: MockConfig) -> Recipe:
    function = halo_function(config.mass_function, config.working_units)
    log_density, observation = MRP_FORM.at(function.theta), box_observation(config.box, "box")
    with np.errstate(over="ignore", invalid="ignore"):
        expected = expect(log_density, observation).n_halos
    if not expected < _MOST_HALOS:
        raise InputError(
            f"the mock would hold {expected:.2g} haloes, and the limit is {_MOST_HALOS:g}; "
            "check the mass function's amplitude, the volume and `log_mmin`"
        )
    if config.output is not None:
        check_writable(config.output.parent)
    return Recipe(function, observation, expected)


def _observing(box: BoxSettings) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The config keys with which to fit the mock, and the datasets that they refer to."""
    keys = box.model_dump(
        include={"mass_error", "selection", "error_distribution"}, exclude_none=True
    )
    if isinstance(box.mass_error, ErrorRange):
        keys["mass_error"] = "mass_error"
    if not (box.selection and box.selection.path):
        return keys, {}
    keys["selection"] = box.selection.model_dump(include={"type", "acts_on"}, exclude_none=True)
    log_mass, volume = selection_table(box.selection)
    return keys, {"selection/log_mass": log_mass, "selection/volume": volume}


def _stored_blocks(recipe: Recipe, rng: np.random.Generator) -> Iterator[dict[str, np.ndarray]]:
    observation, scatter = recipe.observation, recipe.observation.scatter
    with progress("drawing", round(recipe.expected), "haloes") as advance:
        for halos in draw_halos(MRP_FORM.at(recipe.function.theta), observation, rng):
            block = {"mass": _stored_masses(halos.observed, observation)}
            if scatter and halos.traits is not None:
                block["true_mass"] = np.exp(LN10 * halos.true).astype(np.float32)
                block["mass_error"] = scatter.sigma(halos.traits).astype(np.float32)
            yield block
            advance(len(halos.true))


def _stored_masses(log_mass: Floats, observation: Observation) -> np.ndarray:
    """float32, as halo finders write them, and still within the limits after rounding."""
    masses = np.exp(LN10 * log_mass)
    if particle := observation.particle_mass:
        return (np.round(masses / particle) * particle).astype(np.float32)
    low, high = np.float32(10**observation.log_mmin), np.float32(10**observation.log_mmax)
    inside = np.nextafter(low, np.float32(math.inf)), np.nextafter(high, np.float32(0))
    return np.clip(masses.astype(np.float32), *inside)
