"""`mrpfit mock`: draw a halo catalogue."""

import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.config.load import Source, load
from mrpfit.config.mock import MockConfig
from mrpfit.config.observing import BoxSettings, ErrorRange
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.engine.arrays import LN10, Floats
from mrpfit.engine.expected import expect
from mrpfit.engine.forms import MRP_FORM
from mrpfit.engine.mocks import draw_halos
from mrpfit.engine.observation import Observation
from mrpfit.engine.survey import WHOLE_SKY
from mrpfit.errors import InputError
from mrpfit.jobs.observing import box_observation, recorded_selection, unused_volume
from mrpfit.jobs.population import Universe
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
    units, function = recipe.universe.units, recipe.universe.function
    label = {"true_parameters": function.parameters, "seed": seed}
    attributes = {
        "description": "A mock catalogue drawn by mrpfit; no halo in it is real.",
        "mock": json.dumps(label),
        "h": units.h,
        **recipe.attributes,
    }
    n_halos = write_columns(
        settings.output,
        CATALOG,
        _stored_blocks(recipe, np.random.default_rng(seed)),
        attributes=attributes,
        units={"mass": units.mass, "true_mass": units.mass, "mass_error": "dex"},
        extras=recipe.datasets,
    )
    body = {"path": settings.output, "n_halos": n_halos, "n_expected": recipe.expected, **label}
    table = f"{n_halos:,} mock haloes ({recipe.expected:,.1f} expected), seed {seed}"
    warnings = [*function.warnings, *recipe.warnings]
    warnings += [] if n_halos else ["the mock holds no haloes; enlarge the box or lower log_mmin"]
    summary = make_summary("mock", body, units=units, warnings=warnings)
    return Result(summary, table, settings.output)


@dataclass(frozen=True)
class Recipe:
    """`attributes` and `datasets` record in the file how it was observed."""

    universe: Universe
    observation: Observation
    attributes: dict[str, Any]
    datasets: dict[str, Floats]
    warnings: Sequence[str]

    @cached_property
    def expected(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return expect(MRP_FORM.at(self.universe.function.theta), self.observation).n_halos


def check_mock(config: MockConfig) -> Recipe:
    universe = Universe.of(config, config.survey)
    if config.survey:
        recipe = _survey_recipe(universe, config.survey)
    else:
        assert config.box
        recipe = _box_recipe(universe, config.box)
    if not recipe.expected < _MOST_HALOS:
        raise InputError(
            f"the mock would hold {recipe.expected:.2g} haloes, and the limit is {_MOST_HALOS:g}; "
            "check the mass function's amplitude, the volume and `log_mmin`"
        )
    if config.output is not None:
        check_writable(config.output.parent)
    return recipe


def _survey_recipe(universe: Universe, settings: DrawnSurveySettings) -> Recipe:
    survey, limits = universe.survey(settings), {"log_mmin", "log_mmax"}
    recorded = survey.settings.model_dump(exclude=limits, exclude_none=True)
    attributes = settings.model_dump(include=limits) | {
        "omega_m": universe.omega_m,
        "redshift": survey.facts["z"],
        "observing": json.dumps({"multiplicity": "multiplicity", "survey": recorded}),
    }
    too_wide = [f"the survey needs {survey.facts['area']:.0f} square degrees, more than the sky"]
    warnings = [*survey.warnings, *too_wide * (survey.facts["area"] > WHOLE_SKY)]
    return Recipe(universe, survey.observation, attributes, {}, warnings)


def _box_recipe(universe: Universe, box: BoxSettings) -> Recipe:
    observing, datasets = recorded_selection(box)
    observing |= box.model_dump(include={"mass_error", "error_distribution"}, exclude_none=True)
    if isinstance(box.mass_error, ErrorRange):
        observing["mass_error"] = "mass_error"
    attributes = box.model_dump(
        include={"box_size", "volume", "log_mmin", "log_mmax", "particle_mass"}
    )
    attributes["observing"] = json.dumps(observing) if observing else None
    observation = box_observation(box, "box")
    return Recipe(universe, observation, attributes, datasets, unused_volume(box, "box"))


def _stored_blocks(recipe: Recipe, rng: np.random.Generator) -> Iterator[dict[str, np.ndarray]]:
    observation, scatter = recipe.observation, recipe.observation.scatter
    with progress("drawing", round(recipe.expected), "haloes") as advance:
        for halos in draw_halos(MRP_FORM.at(recipe.universe.function.theta), observation, rng):
            block = {"mass": _stored_masses(halos.observed, observation)}
            if scatter and halos.traits is not None:
                block["true_mass"] = np.exp(LN10 * halos.true).astype(np.float32)
                block["mass_error"] = scatter.sigma(halos.traits).astype(np.float32)
                if scatter.modelled:
                    block["multiplicity"] = np.exp(halos.traits).round().astype(np.int32)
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
