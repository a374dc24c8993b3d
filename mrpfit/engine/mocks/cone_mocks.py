"""Poisson realisations of a light cone whose mass errors, if any, do not follow flux or distance.

Masses are drawn first, as for a box with the volume in which each is seen,

    V(m) = ∫ f(m, r) ρ(r) dV.

Here f is the chance that log10 mass m is seen at comoving distance r, and ρ the relative density.
Each object is then given a distance, with a chance ∝ f ρ dV.

The cone is cut into thin *cells* of distance, and a run of these makes a *shell* (see `cone.py`). A
mass function that evolves is drawn shell by shell, from its *envelope*: its greatest value within
the shell. Each object is then kept with the chance φ/envelope, for the φ at its own redshift.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrpfit.engine.mocks.box_mocks import draw_halos
from mrpfit.engine.mocks.halos import Halos, draw_within_cells, greatest_ln_density
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population

# An evolving mass function's greatest value in a shell is looked for at this many redshifts.
_SHELL_REDSHIFTS = 5
# An object that has found no distance in this many tries is dropped.
_MOST_TRIES = 300
# This is added to each cell's weight, so that a mass that is seen nowhere still has a total.
_LEAST_WEIGHT = 1e-300


def draw_cone(
    model: ConeLnDensity,
    cone: Cone,
    observation: Observation,
    density: Floats,
    rng: np.random.Generator,
    *,
    evolving: bool,
) -> Iterator[Halos]:
    """Yield one Poisson realisation of a light cone, in independent batches of objects.

    Parameters
    ----------
    model : callable
        It takes log masses and redshifts, and returns ln dn/dlog10 M.
    observation : Observation
        It gives the whole cone's volume, the mass limits and the errors.
    density : (n_cells,) array
        The relative density ρ in each of the cone's cells.
    evolving : bool
        Whether the model depends on redshift.
    """
    parts = [density]
    if evolving:
        parts = [np.where(cone.shells == shell, density, 0.0) for shell in np.unique(cone.shells)]
    for part in parts:
        if part.any():
            yield from _draw_part(model, cone, observation, part, rng, evolving=evolving)


def _draw_part(
    model: ConeLnDensity,
    cone: Cone,
    observation: Observation,
    density: Floats,
    rng: np.random.Generator,
    *,
    evolving: bool,
) -> Iterator[Halos]:
    """Yield the objects of the cells where `density` is not zero: a shell, or the whole cone."""
    cells = np.flatnonzero(density)
    n_redshifts = _SHELL_REDSHIFTS if evolving else 1
    distances = np.linspace(cone.edges[cells[0]], cone.edges[cells[-1] + 1], n_redshifts)
    ln_envelope = partial(greatest_ln_density, model, cone.redshift_at(distances))
    as_box = replace(observation, selection=cone.selection_of(density))
    sampler = _DistanceSampler.of(cone, density)

    # A shell that expects no haloes is skipped.
    try:
        Population.of(ln_envelope, as_box)
    except EngineError as error:
        if evolving and error.fault is Fault.NO_HALOS:
            return
        raise

    for halos in draw_halos(ln_envelope, as_box, rng):
        distance = sampler.draw(halos.true if cone.on_true_mass else halos.observed, rng)
        kept = np.isfinite(distance)
        if evolving:
            z = cone.redshift_at(np.where(kept, distance, cone.shape.far))
            ln_ratios = model(halos.true, z) - ln_envelope(halos.true)
            kept &= np.log(rng.random(len(kept))) < ln_ratios
        error_proxies = None if halos.error_proxies is None else halos.error_proxies[kept]
        yield Halos(halos.true[kept], halos.observed[kept], error_proxies, distance[kept])


@dataclass(frozen=True)
class _DistanceSampler:
    """A way to draw the distance of an object of known mass, by rejection.

    A cell is drawn with a chance ∝ bound · ρ · volume, and a distance within it. That is kept with
    the chance f/bound. The tables have a row for each of `cone.log_masses`, which serves the masses
    from there up to the next.

    Attributes
    ----------
    cells : (n_used,) integer array
        The cells in which the density is not zero.
    bounds : (n_rows, n_used) array
        The greatest f at the four corners of each row and cell.
    cumulative : (n_rows · n_used,) array
        Each row's cumulative chances, plus the row's number. So one rising array serves all the
        masses, each in its own unit interval.
    """

    cone: Cone
    cells: Integers
    bounds: Floats
    cumulative: Floats

    @classmethod
    def of(cls, cone: Cone, density: Floats) -> "_DistanceSampler":
        """Return the sampler for this (n_cells,) relative density."""
        cells = np.flatnonzero(density)
        at_edges = cone.fraction(cone.log_masses[:, None], cone.edges)
        at_next_mass = np.vstack([at_edges[1:], at_edges[-1:]])
        edge_bounds = np.maximum(at_edges, at_next_mass)
        bounds = np.maximum(edge_bounds[:, cells], edge_bounds[:, cells + 1])

        totals = (bounds * (density * cone.volumes)[cells] + _LEAST_WEIGHT).cumsum(axis=1)
        cumulative = totals / totals[:, -1:] + np.arange(len(bounds))[:, None]
        return cls(cone, cells, bounds, cumulative.ravel())

    def draw(self, log_mass: Floats, rng: np.random.Generator) -> Floats:
        """Return a distance for each of (n,) log masses, or NaN where every try was rejected."""
        cone = self.cone
        rows = np.maximum(np.searchsorted(cone.log_masses, log_mass, "right") - 1, 0)
        distance = np.full(len(rows), np.nan)
        unplaced = np.arange(len(rows))
        for _ in range(_MOST_TRIES):
            if not len(unplaced):
                break
            columns = self._draw_columns(rows[unplaced], rng)
            trials = draw_within_cells(cone, self.cells[columns], rng)
            thresholds = rng.random(len(unplaced)) * self.bounds[rows[unplaced], columns]
            kept = thresholds < cone.fraction(log_mass[unplaced], trials)
            distance[unplaced[kept]] = trials[kept]
            unplaced = unplaced[~kept]
        return distance

    def _draw_columns(self, rows: Integers, rng: np.random.Generator) -> Integers:
        """Return a random index into `cells` for each of these rows of the tables."""
        n_used = len(self.cells)
        positions = np.searchsorted(self.cumulative, rows + rng.random(len(rows)))
        return np.clip(positions - rows * n_used, 0, n_used - 1)
