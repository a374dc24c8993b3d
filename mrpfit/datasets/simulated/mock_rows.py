"""Draw the rows of a mock catalogue, as the columns that its file holds.

A *view* is one box, light cone or survey of groups, with the true mass function that it sees. A
survey has `view.groups` unless it lies at one redshift and its mean number of members at each mass
is known. Its `scatter` then models the members instead.

The engine draws blocks of `Halos`, with true and observed log10 masses. Their *error proxy* sets
each one's mass error σ: it is ln(σ + 0.01), or ln of a group's number of members. Masses are in
Msun/h and distances in comoving Mpc/h, or both without h under `units: physical`:

| Column | When there is one |
|---|---|
| `mass` | Always. It is the observed mass |
| `true_mass`, `mass_error` | With mass errors. The first has no mass offset; the second is in dex |
| `multiplicity` | For galaxy groups |
| `distance`, `redshift` | In a light cone or a survey with depth; the second if it is known |
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrpfit.config.observing import BoxSettings
from mrpfit.datasets.observation.cones import drawn_density
from mrpfit.datasets.simulated.mock_view import MockView, TrueDensity
from mrpfit.engine.likelihood.cone_counts import expected_cloud
from mrpfit.engine.mocks.box_mocks import draw_halos
from mrpfit.engine.mocks.cone_error_mocks import draw_with_cone_errors
from mrpfit.engine.mocks.cone_mocks import draw_cone
from mrpfit.engine.mocks.group_mocks import draw_groups
from mrpfit.engine.mocks.halos import Halos
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import MassErrors, cone_stretch_of
from mrpfit.progress import progress


class ConeColumns(NamedTuple):
    """The names under which a light cone's file lists comoving distance and redshift."""

    distance: str
    redshift: str


def drawn_blocks(
    view: MockView,
    modes: Floats | None,
    rng: np.random.Generator,
    n_expected: float,
    cone_columns: ConeColumns,
) -> Iterator[dict[str, np.ndarray]]:
    """Yield one Poisson realisation in blocks, each as its columns by name.

    `modes` are the unit normals of the cosmic variance, if there is any. `n_expected` is the length
    of the progress bar.
    """
    with progress("drawing", round(n_expected), "haloes") as advance:
        for halos in _draw(view, view.true_ln_density(modes), rng):
            block = {"mass": _stored_masses(halos.observed, view.observation)}
            block |= _error_columns(view, halos)
            block |= _distance_columns(view, halos, cone_columns)
            yield block
            advance(len(halos.true))


def _draw(view: MockView, model: TrueDensity, rng: np.random.Generator) -> Iterator[Halos]:
    """Return the blocks of one realisation of `model`, which gives ln dn/dlog10 M."""
    cone = view.cone
    observation = view.observation
    if view.groups:
        return draw_groups(model, view.groups, rng)
    if cone is None:
        return draw_halos(model, observation, rng)
    density = _radial_density(view, cone, model)
    if cone_stretch_of(observation.scatter):
        return draw_with_cone_errors(model, cone, observation, density, rng)
    return draw_cone(model, cone, observation, density, rng, evolving=view.truth_evolves)


def _radial_density(view: MockView, cone: Cone, model: TrueDensity) -> Floats:
    """Return the relative density in each of the cone's cells of distance: 1, or a table's."""
    given = view.settings.radial_density if isinstance(view.settings, BoxSettings) else None
    if not isinstance(given, Path):
        return np.ones(len(cone.volumes))
    # No fit can tell the mean density from the amplitude, so its mean over the objects is made 1.
    listed = drawn_density(given, cone, view.units)
    expected = expected_cloud(cone, view.observation, model)
    ln_distances = expected.ln_distance
    at_objects = np.interp(ln_distances, np.log(cone.centres), listed)
    return listed / np.average(at_objects, weights=expected.weights)


def _stored_masses(log_mass: Floats, observation: Observation) -> np.ndarray:
    """Return float32 masses, as halo finders write them, that are still within the limits.

    If there is a particle mass, they are rounded to whole particles.
    """
    masses = np.exp(LN10 * log_mass)
    particle_mass = observation.particle_mass
    if particle_mass:
        return (np.round(masses / particle_mass) * particle_mass).astype(np.float32)
    least = np.nextafter(np.float32(10**observation.log_mmin), np.float32(math.inf))
    greatest = np.nextafter(np.float32(10**observation.log_mmax), np.float32(0))
    return np.clip(masses.astype(np.float32), least, greatest)


def _error_columns(view: MockView, halos: Halos) -> dict[str, np.ndarray]:
    """Return `true_mass`, `mass_error` and any `multiplicity`; nothing if masses are exact."""
    scatter = view.observation.scatter
    if not (scatter or view.groups) or halos.error_proxies is None:
        return {}
    # The haloes were drawn with the data set's mass offset, in dex, added to their true log masses.
    true_log_mass = halos.true - view.true_offset
    columns = {
        "true_mass": np.exp(LN10 * true_log_mass).astype(np.float32),
        "mass_error": _listed_errors(view, halos).astype(np.float32),
    }
    if view.groups or (scatter and scatter.modelled):
        columns["multiplicity"] = np.exp(halos.error_proxies).round().astype(np.int32)
    return columns


def _listed_errors(view: MockView, halos: Halos) -> Floats:
    """Return the σ in dex that the file lists for each halo (docs/config.md, "Drawn errors")."""
    assert halos.error_proxies is not None
    if view.groups:
        n_members = np.exp(halos.error_proxies).round()
        return view.groups.members.sigma(n_members)

    scatter = view.observation.scatter
    assert scatter
    by_flux_or_distance = cone_stretch_of(scatter)
    if by_flux_or_distance:
        assert halos.distance is not None
        return by_flux_or_distance(halos.true, halos.distance)

    sigmas = scatter.sigma(halos.error_proxies)
    if isinstance(scatter, MassErrors) and scatter.stretch:
        # The stretch is the factor by which σ depends on mass.
        log_mass = halos.true if scatter.follows_true_mass else halos.observed
        return sigmas * scatter.stretch(log_mass)
    return sigmas


def _distance_columns(view: MockView, halos: Halos, names: ConeColumns) -> dict[str, np.ndarray]:
    """Return the distances and any redshifts of a light cone or a survey with depth, or nothing."""
    cone = view.groups.cone if view.groups else view.cone
    if not cone or halos.distance is None:
        return {}
    columns = {names.distance: halos.distance}
    knows_redshifts = cone.distances is not None
    if knows_redshifts:
        columns[names.redshift] = cone.redshift_at(halos.distance)
    return columns
