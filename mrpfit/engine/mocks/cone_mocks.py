"""Poisson realisations of a light cone, and of the groups in one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrpfit.engine.mocks.box_mocks import Halos, draw_halos
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, Integers, densities
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.richness import GROUP_MASSES, GROUP_STEP, GroupSurvey

_MOST_TRIES = 300
_BLOCK_GROUPS = 1 << 20


def draw_cone(
    model: Callable[[Floats, Floats], Floats],
    cone: Cone,
    observation: Observation,
    density: Floats,
    rng: np.random.Generator,
    *,
    evolving: bool,
) -> Iterator[Halos]:
    """Draw masses for the volume in which each is seen, and then place each in that volume.

    Parameters
    ----------
    model : callable
        Log masses and redshifts to ln dn/dlog10 M.
    density : ndarray
        The relative density in each of the cone's cells.
    evolving : bool
        Whether the model depends on redshift. Each shell is then drawn at its densest, and thinned.
    """
    for part in [cone.shells == n for n in np.unique(cone.shells)] if evolving else [True]:
        weights = density * part
        used = np.flatnonzero(weights)
        if not len(used):
            continue
        z = cone.redshift_at(
            np.linspace(cone.edges[used[0]], cone.edges[used[-1] + 1], 5 if evolving else 1)
        )

        def densest(log_mass: Floats, z: Floats = z) -> Floats:
            return np.max([model(log_mass, np.full(len(log_mass), each)) for each in z], axis=0)

        seen, place = (
            replace(observation, selection=cone.selection_of(weights)),
            _placer(cone, weights),
        )
        try:
            Population.of(densest, seen)
        except EngineError as error:
            if evolving and error.fault is Fault.NO_HALOS:
                continue
            raise
        for halos in draw_halos(densest, seen, rng):
            distance = place(halos.true if cone.on_true_mass else halos.observed, rng)
            kept = np.isfinite(distance)
            if evolving:
                here = model(halos.true, cone.redshift_at(np.where(kept, distance, cone.shape.far)))
                kept &= np.log(rng.random(len(kept))) < here - densest(halos.true)
            error_proxies = None if halos.error_proxies is None else halos.error_proxies[kept]
            yield Halos(halos.true[kept], halos.observed[kept], error_proxies, distance[kept])


def _placer(cone: Cone, weights: Floats) -> Callable[[Floats, np.random.Generator], Floats]:
    """What draws a distance for each log mass, by rejection under the selection's peak."""
    used = np.flatnonzero(weights)
    corners = cone.fraction(cone.log_masses[:, None], cone.edges)
    corners = np.maximum(corners, np.vstack([corners[1:], corners[-1:]]))
    bounds = np.maximum(corners[:, used], corners[:, used + 1])
    cumulative = (bounds * (weights * cone.volumes)[used] + 1e-300).cumsum(axis=1)
    # One rising array serves all the masses, each in its own unit interval.
    ladder = (cumulative / cumulative[:, -1:] + np.arange(len(bounds))[:, None]).ravel()

    def place(log_mass: Floats, rng: np.random.Generator) -> Floats:
        rows = np.maximum(np.searchsorted(cone.log_masses, log_mass, "right") - 1, 0)
        distance, left = np.full(len(rows), np.nan), np.arange(len(rows))
        for _ in range(_MOST_TRIES):
            if not len(left):
                break
            found = np.searchsorted(ladder, rows[left] + rng.random(len(left))) - rows[left] * len(
                used
            )
            column = np.clip(found, 0, len(used) - 1)
            trial = _within_cells(cone, used[column], rng)
            kept = rng.random(len(left)) * bounds[rows[left], column] < cone.fraction(
                log_mass[left], trial
            )
            distance[left[kept]], left = trial[kept], left[~kept]
        return distance

    return place


def _within_cells(cone: Cone, cells: Integers, rng: np.random.Generator) -> Floats:
    return np.cbrt(rng.uniform(cone.edges[cells] ** 3, cone.edges[cells + 1] ** 3))


def draw_groups(model: LnDensity, survey: GroupSurvey, rng: np.random.Generator) -> Iterator[Halos]:
    """Groups from a fine grid of true mass and distance. Their trait is ln N."""
    cone, members, step = survey.cone, survey.members, GROUP_STEP / 4
    masses = np.arange(GROUP_MASSES[0], GROUP_MASSES[-1], step)
    z, volumes = (
        survey.depth_rule if survey.thin else (cone.redshift_at(cone.centres), cone.volumes)
    )
    log_mean = survey.law.log_mean(survey.start, masses, z[:, None])
    means = densities(model(masses)) * step * volumes[:, None]
    means = (means * members.at_least(np.array(members.min_members), log_mean)).ravel()
    parts = max(1, math.ceil(means.sum() / _BLOCK_GROUPS))
    for _ in range(parts):
        chosen = rng.permutation(np.repeat(np.arange(len(means)), rng.poisson(means / parts)))
        cell, column = np.divmod(chosen, len(masses))
        true = masses[column] + step * (rng.random(len(chosen)) - 0.5)
        counts = members.draw(log_mean[cell, column], rng)
        observed = true + members.sigma(counts) * rng.standard_normal(len(true))
        kept = (observed >= survey.log_mmin) & (observed <= survey.log_mmax)
        distance = None if survey.thin else _within_cells(cone, cell[kept], rng)
        yield Halos(true[kept], observed[kept], np.log(counts[kept]), distance)
