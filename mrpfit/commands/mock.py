"""`mrpfit mock`: draw a halo catalogue."""

import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.config.load import Source, load
from mrpfit.config.mock import MockConfig
from mrpfit.config.observing import ErrorRange
from mrpfit.datasets.observing.observation import recorded_selection, unused_volume
from mrpfit.datasets.observing.simulated import Universe, View
from mrpfit.datasets.observing.surveys import thick_slice_warnings
from mrpfit.engine.likelihood.catalog_terms import LogDensity
from mrpfit.engine.likelihood.expected import expect
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.mocks import draw_halos
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.survey import WHOLE_SKY
from mrpfit.errors import InputError
from mrpfit.outputs.atomic import atomic_file
from mrpfit.outputs.destination import claim_file
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.result import Result, make_summary
from mrpfit.progress import progress
from mrpfit.stored.columns import write_columns
from mrpfit.stored.formats import CATALOG
from mrpfit.stored.serialise import plain

_MOST_HALOS = 1e12
_ATTRIBUTES = {"box_size", "volume", "log_mmin", "log_mmax", "particle_mass"}


def mock(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Draw the catalogue that a config describes into the HDF5 file `output`.

    Without a `seed`, one is chosen and recorded in the file.
    """
    settings = load(MockConfig, config, overrides, output)
    recipe = check_mock(settings, overwrite=overwrite)
    if settings.output is None:
        raise InputError("name the file to write, with -o or `output`")
    seed = secrets.randbits(32) if settings.seed is None else settings.seed
    units, function = recipe.universe.units, recipe.universe.function
    view, rng = recipe.view, np.random.default_rng(seed)
    label: dict[str, Any] = {"true_parameters": function.parameters, "seed": seed}
    log_density = view.log_density
    if view.offset:
        label["mass_offset"] = view.offset.mean
    if fluctuation := view.fluctuation:
        modes = rng.standard_normal(fluctuation.n_modes)
        log_density, centres = view.fluctuating(modes), fluctuation.centres
        label["fluctuation"] = plain(
            {"log_mass": centres, "ln_factor": fluctuation.log_factor(modes, centres)}
        )
    attributes = {
        "description": "A mock catalogue drawn by mrpfit; no halo in it is real.",
        "mock": json.dumps(label),
        "h": units.h,
        **recipe.attributes,
    }
    with atomic_file(settings.output) as stream:
        n_halos = write_columns(
            stream,
            CATALOG,
            _stored_blocks(recipe, log_density, rng),
            attributes=attributes,
            units={"mass": units.mass, "true_mass": units.mass, "mass_error": "dex"},
            extras=recipe.datasets,
        )
        recipe.guard.check(settings.output, CATALOG)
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
    view: View
    expected: float
    attributes: dict[str, Any]
    datasets: dict[str, Floats]
    warnings: Sequence[str]
    guard: Guard


def check_mock(config: MockConfig, *, overwrite: bool) -> Recipe:
    universe, settings = Universe.of(config, config.survey), config.survey or config.box
    assert settings
    view = universe.view(settings)
    with np.errstate(over="ignore", invalid="ignore"):
        expected = expect(view.log_density, view.observation).n_halos
    if not expected < _MOST_HALOS:
        raise InputError(
            f"the mock would hold {expected:.2g} haloes, and the limit is {_MOST_HALOS:g}; "
            "check the mass function's amplitude, the volume and `log_mmin`"
        )
    size = expected * (12 if view.observation.scatter else 4)
    guard = claim_file(config, CATALOG, overwrite=overwrite, size=size)

    attributes = settings.model_dump(include=_ATTRIBUTES) | {"redshift": universe.z}
    observing, datasets = view.variance.recorded() if view.variance else ({}, {})
    if survey := view.survey:
        recorded = survey.settings.model_dump(
            exclude={*_ATTRIBUTES, "cosmic_variance"}, exclude_none=True
        )
        observing |= {"multiplicity": "multiplicity", "survey": recorded}
        attributes |= {"omega_m": universe.omega_m, "redshift": survey.facts["z"]}
        too_wide = f"the survey needs {survey.facts['area']:.0f} square degrees, more than the sky"
        warnings = [*survey.warnings, *[too_wide] * (survey.facts["area"] > WHOLE_SKY)]
        warnings += thick_slice_warnings({"this survey": survey.thickness()})
    else:
        assert config.box
        selection, table = recorded_selection(config.box)
        observing |= selection | config.box.model_dump(
            include={"mass_error", "error_distribution"}, exclude_none=True
        )
        if isinstance(config.box.mass_error, ErrorRange):
            observing["mass_error"] = "mass_error"
        datasets, warnings = datasets | table, unused_volume(config.box, "box")
    attributes["observing"] = json.dumps(observing) if observing else None
    return Recipe(universe, view, expected, attributes, datasets, warnings, guard)


def _stored_blocks(
    recipe: Recipe, log_density: LogDensity, rng: np.random.Generator
) -> Iterator[dict[str, np.ndarray]]:
    observation, offset = recipe.view.observation, recipe.view.offset
    with progress("drawing", round(recipe.expected), "haloes") as advance:
        for halos in draw_halos(log_density, observation, rng):
            block = {"mass": _stored_masses(halos.observed, observation)}
            if (scatter := observation.scatter) and halos.traits is not None:
                true = halos.true - (offset.mean if offset else 0)
                block["true_mass"] = np.exp(LN10 * true).astype(np.float32)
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
