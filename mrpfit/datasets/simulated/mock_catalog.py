"""A mock catalogue: what is drawn, and how its file records the way that it was observed."""

import json
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mrpfit.config.mock import MockConfig
from mrpfit.config.observing import BoxSettings, ErrorRange
from mrpfit.config.survey import RELATION_KEYS
from mrpfit.datasets.observation.observation import recorded_selection, unused_volume
from mrpfit.datasets.observation.surveys import Survey, thick_slice_warnings
from mrpfit.datasets.simulated.universe import MockUniverse, stated_masses
from mrpfit.datasets.simulated.unused_keys import unused_mock_keys
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY
from mrpfit.engine.mocks.box_mocks import Halos
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.richness import PowerLawRichness
from mrpfit.engine.observation.scatter import MassErrors, cone_stretch_of
from mrpfit.errors import InputError
from mrpfit.functions.validity import describe_function, range_warnings
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress
from mrpfit.stored.columns import write_columns
from mrpfit.stored.formats import CATALOG
from mrpfit.stored.serialise import plain

_MOST_HALOS = 1e12
_ATTRIBUTES = {"box_size", "volume", "log_mmin", "log_mmax", "particle_mass"}


class MockCatalog:
    """A checked config, ready to be drawn. `expected` is its mean number of haloes."""

    def __init__(self, config: MockConfig) -> None:
        settings = config.survey or config.box
        assert settings
        self.universe = universe = MockUniverse.of(config, config.survey)
        self.view = view = universe.view(settings)
        with np.errstate(over="ignore", invalid="ignore"):
            self.expected = view.mean_count()
        if not self.expected < _MOST_HALOS:
            raise InputError(
                f"the mock would hold {self.expected:.2g} haloes, and the limit is "
                f"{_MOST_HALOS:g}; check the mass function's amplitude, the volume and `log_mmin`"
            )
        self.size = self.expected * (
            32 if view.cone or view.groups else 12 if view.observation.scatter else 4
        )
        self.warnings = [
            *unused_mock_keys(config, settings),
            *universe.function.warnings,
            *range_warnings(universe.function, stated_masses(settings)),
            *view.warnings,
        ]
        self._attributes = view.settings.model_dump(include=_ATTRIBUTES) | {
            "redshift": universe.z if getattr(settings, "z", None) is None else view.z
        }
        self._observing, self._tables = view.variance.recorded() if view.variance else ({}, {})
        if view.survey:
            self._record_survey(view.survey)
        elif config.box:
            self._record_box(config.box)

    def _record_survey(self, survey: Survey) -> None:
        left_out = {*_ATTRIBUTES, "cosmic_variance", "mass_offset", "light_cone"}
        if not survey.settings.uses_relation:
            left_out |= set(RELATION_KEYS)
        keys = survey.settings.model_dump(exclude=left_out, exclude_none=True)
        self._observing |= {"multiplicity": "multiplicity", "survey": keys}
        if "richness" in keys and keys["richness"] != "smhm":
            keys["richness"] = "fit"
        if self.view.groups and not self.view.groups.thin:
            self._observing["redshift"] = "redshift"
        self._attributes |= {"omega_m": self.universe.omega_m, "redshift": survey.info.z}
        self.warnings += survey.warnings
        if (area := survey.info.area) > WHOLE_SKY:
            self.warnings.append(
                Notice(
                    Code.EXCEEDS_SKY,
                    f"the survey needs {area:.0f} square degrees, more than the sky",
                )
            )
        self.warnings += thick_slice_warnings({"this survey": survey.thickness()})

    def _record_box(self, box: BoxSettings) -> None:
        selection, table = recorded_selection(box, self.universe.units)
        errors = box.model_dump(include={"mass_error", "error_distribution"}, exclude_none=True)
        if isinstance(box.mass_error, ErrorRange):
            errors["mass_error"] = "mass_error"
        self._observing |= selection | errors
        if cone := self.view.cone:
            coordinate = "redshift" if cone.by_redshift else "distance"
            self._observing |= box.model_dump(
                include={"area", "distance_range", "z_range"}, exclude_none=True
            )
            self._observing[coordinate] = getattr(box, coordinate) or coordinate
            if box.radial_density not in (None, "uniform"):
                self._observing["radial_density"] = "free"
            self._attributes |= {"omega_m": self.universe.omega_m, "redshift": None}
        self._tables |= table
        self.warnings += unused_volume(box, "box")

    def write(self, stream: IO[bytes], seed: int) -> dict[str, Any]:
        """Draw it into an HDF5 file. Returns the summary's entries."""
        view, units, rng = self.view, self.universe.units, np.random.default_rng(seed)
        label: dict[str, Any] = {"true_parameters": self.universe.function.parameters, "seed": seed}
        label["form"] = self.universe.function.model.name
        modes = None
        if view.groups and isinstance(law := view.groups.law, PowerLawRichness):
            label["richness"] = {each.name: each.prior.mean for each in law.parameters}
        if view.offset:
            label["mass_offset"] = view.offset.prior.mean
        if fluctuation := view.fluctuation:
            modes, centres = rng.standard_normal(len(fluctuation.modes)), fluctuation.centres
            factor = fluctuation.log_factor(modes, centres)
            label["fluctuation"] = plain({"log_mass": centres, "ln_factor": factor})
        attributes = {
            "description": "A mock catalogue drawn by mrpfit; no halo in it is real.",
            "mock": json.dumps(label),
            "h": units.h,
            **self._attributes,
            "observing": json.dumps(self._observing) if self._observing else None,
        }
        n_halos = write_columns(
            stream,
            CATALOG,
            self._blocks(modes, rng),
            attributes=attributes,
            units={
                "mass": units.mass,
                "true_mass": units.mass,
                "mass_error": "dex",
                "distance": units.length,
            },
            extras=self._tables,
        )
        if not n_halos:
            self.warnings.append(
                Notice(
                    Code.TOO_FEW_HALOS,
                    "the mock holds no haloes; enlarge the box or lower log_mmin",
                )
            )
        return {
            "n_halos": n_halos,
            "n_expected": self.expected,
            **label,
            **describe_function(self.universe.function),
        }

    def _blocks(
        self, modes: Floats | None, rng: np.random.Generator
    ) -> Iterator[dict[str, np.ndarray]]:
        observation, offset = self.view.observation, self.view.offset
        groups, scatter = self.view.groups, observation.scatter
        cone = groups.cone if groups else self.view.cone
        with progress("drawing", round(self.expected), "haloes") as advance:
            for halos in self.view.draw(modes, rng):
                block = {"mass": _stored_masses(halos.observed, observation)}
                if (scatter or groups) and halos.error_proxies is not None:
                    true = halos.true - (offset.prior.mean if offset else 0)
                    block["true_mass"] = np.exp(LN10 * true).astype(np.float32)
                    block["mass_error"] = self._listed_errors(halos).astype(np.float32)
                    if groups or (scatter and scatter.modelled):
                        block["multiplicity"] = np.exp(halos.error_proxies).round().astype(np.int32)
                if cone and halos.distance is not None:
                    block[self._observing.get("distance", "distance")] = halos.distance
                    if cone.distances:
                        block[self._observing.get("redshift", "redshift")] = cone.redshift_at(
                            halos.distance
                        )
                yield block
                advance(len(halos.true))

    def _listed_errors(self, halos: Halos) -> Floats:
        groups, scatter = self.view.groups, self.view.observation.scatter
        assert halos.error_proxies is not None
        if groups:
            return groups.members.sigma(np.exp(halos.error_proxies).round())
        assert scatter
        if in_cone := cone_stretch_of(scatter):
            assert halos.distance is not None
            return in_cone(halos.true, halos.distance)
        sigmas = scatter.sigma(halos.error_proxies)
        if isinstance(scatter, MassErrors) and scatter.stretch:
            return sigmas * scatter.stretch(
                halos.true if scatter.follows_true_mass else halos.observed
            )
        return sigmas


def _stored_masses(log_mass: Floats, observation: Observation) -> np.ndarray:
    """float32, as halo finders write them, and still within the limits after rounding."""
    masses = np.exp(LN10 * log_mass)
    if particle := observation.particle_mass:
        return (np.round(masses / particle) * particle).astype(np.float32)
    low, high = np.float32(10**observation.log_mmin), np.float32(10**observation.log_mmax)
    inside = np.nextafter(low, np.float32(math.inf)), np.nextafter(high, np.float32(0))
    return np.clip(masses.astype(np.float32), *inside)
