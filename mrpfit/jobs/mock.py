"""`mrpfit mock`: draw a halo catalogue."""

import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mrpfit.config.load import Source, load
from mrpfit.config.mock import MockConfig
from mrpfit.engine.arrays import LN10, Floats
from mrpfit.engine.forms import MRP_FORM
from mrpfit.engine.mocks import BoxMock
from mrpfit.engine.observation import Observation
from mrpfit.errors import InputError
from mrpfit.jobs.observing import observation_of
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
    drawing = check_mock(settings)
    if settings.output is None:
        raise InputError("name the file to write, with -o or `output`")
    seed = secrets.randbits(32) if settings.seed is None else settings.seed
    units, box = settings.working_units, settings.box
    label = {"true_parameters": settings.mass_function.model_dump(), "seed": seed}
    attributes = {
        "description": "A mock catalogue drawn by mrpfit; no halo in it is real.",
        "mock": json.dumps(label),
        "h": units.h,
        **box.model_dump(include={"box_size", "volume", "log_mmin", "log_mmax", "particle_mass"}),
    }
    blocks = _stored_blocks(drawing, np.random.default_rng(seed))
    n_halos = write_columns(
        settings.output, CATALOG, blocks, attributes=attributes, units={"mass": units.mass}
    )
    body = {"path": settings.output, "n_halos": n_halos, "n_expected": drawing.expected, **label}
    table = f"{n_halos:,} mock haloes ({drawing.expected:,.1f} expected), seed {seed}"
    warnings = [] if n_halos else ["the mock holds no haloes; enlarge the box or lower log_mmin"]
    summary = make_summary("mock", body, units=units, warnings=warnings)
    return Result(summary, table, settings.output)


def check_mock(config: MockConfig) -> BoxMock:
    theta = np.array([[getattr(config.mass_function, name) for name in MRP_FORM.names]])
    drawing = BoxMock.of(
        lambda log_mass: MRP_FORM.log_density(theta, log_mass)[0], observation_of(config.box, "box")
    )
    if not drawing.expected < _MOST_HALOS:
        raise InputError(
            f"the mock would hold {drawing.expected:.2g} haloes, and the limit is {_MOST_HALOS:g}; "
            "check the mass function's amplitude, the volume and `log_mmin`"
        )
    if config.output is not None:
        check_writable(config.output.parent)
    return drawing


def _stored_blocks(drawing: BoxMock, rng: np.random.Generator) -> Iterator[dict[str, np.ndarray]]:
    with progress("drawing", round(drawing.expected), "haloes") as advance:
        for block in drawing.blocks(rng):
            yield {"mass": _stored_masses(block["mass"], drawing.observation)}
            advance(len(block["mass"]))


def _stored_masses(log_mass: Floats, observation: Observation) -> np.ndarray:
    """float32, as halo finders write them, and still within the limits after rounding."""
    masses = np.exp(LN10 * log_mass)
    if particle := observation.particle_mass:
        return (np.round(masses / particle) * particle).astype(np.float32)
    low, high = np.float32(10**observation.log_mmin), np.float32(10**observation.log_mmax)
    inside = np.nextafter(low, np.float32(math.inf)), np.nextafter(high, np.float32(0))
    return np.clip(masses.astype(np.float32), *inside)
