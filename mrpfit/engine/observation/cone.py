"""A light cone: its distances, and a selection that depends on mass and distance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import scipy  # Loads `special` only on first use.
from numpy.typing import ArrayLike

from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.selection import (
    NEVER,
    Selection,
    erf_selection,
    refuse_impossible,
    table_selection,
)

# Distances are cut into cells even in ln r, and the cells are grouped into shells.
CELLS_PER_EFOLD, SHELLS_PER_EFOLD = 128, 8
# A cone that starts at the observer is taken to start at this share of its depth.
NEAREST = 1e-4
_HUBBLE_DISTANCE = 2997.92458
_MASS_STEP, _WIDTH_REACH = 0.005, 8


@dataclass(frozen=True)
class Distances:
    """Comoving distance against redshift in flat ΛCDM. `unit` is Mpc/h in the working unit."""

    omega_m: float
    unit: float = 1.0

    def comoving(self, z: ArrayLike) -> Floats:
        logs, distances = _distance_table(self.omega_m)
        at = np.log1p(z)
        return self.unit * at * np.interp(at, logs, distances)

    def redshift(self, distance: ArrayLike) -> Floats:
        logs, ratios = _distance_table(self.omega_m)
        scaled = np.asarray(distance) / self.unit
        return np.expm1(scaled / np.interp(scaled, logs * ratios, ratios))


@cache
def _distance_table(omega_m: float) -> tuple[Floats, Floats]:
    """ln(1+z), and the distance over it. astropy would add a second to every fit of a cone."""
    panels = Panels(np.linspace(0, math.log(101), 8001), order=3)
    growth = np.exp(panels.points)
    steps = panels.weights * growth / np.sqrt(omega_m * growth**3 + 1 - omega_m)
    ratios = steps.reshape(-1, 3).sum(axis=1).cumsum() / panels.edges[1:]
    return panels.edges, _HUBBLE_DISTANCE * np.r_[1, ratios]


@dataclass(frozen=True)
class MassLimit:
    """Φ((m − limit)/width), a step at width 0. Its rows are even in ln distance."""

    ln_distance: Floats
    log_mass: Floats
    width: float
    kinks: tuple[float, ...] = ()

    def limit(self, distance: Floats) -> Floats:
        return self.limit_at_ln(np.log(distance))

    def limit_at_ln(self, ln_distance: Floats) -> Floats:
        # The rows are evenly spaced, so none need be searched for.
        first, steps = self.ln_distance[0], len(self.ln_distance) - 1
        places = np.clip((ln_distance - first) * (steps / (self.ln_distance[-1] - first)), 0, steps)
        rows = places.astype(int)
        return self.log_mass.take(rows) + (places - rows) * np.diff(self.log_mass, append=0).take(
            rows
        )

    def crossings(self, log_mass: float) -> Floats:
        """Return the ln distances at which the limit passes a log mass."""
        gaps = self.log_mass - log_mass
        rows = np.flatnonzero((gaps[:-1] < 0) != (gaps[1:] < 0))
        fractions = gaps[rows] / (gaps[rows] - gaps[rows + 1])
        return self.ln_distance[rows] + fractions * np.diff(self.ln_distance)[rows]

    def __call__(self, log_mass: Floats, distance: Floats) -> Floats:
        above = log_mass - self.limit(distance)
        return scipy.special.ndtr(above / self.width) if self.width else (above >= 0).astype(float)

    def cell_means(self, log_mass: Floats, edges: Floats) -> Floats:
        """(K, cells) exact means, for a limit that is linear across each cell."""
        limits = self.limit(edges)
        above = log_mass[:, None] - limits
        integral = np.maximum(above, 0)
        if self.width:
            near = np.abs(above) < _WIDTH_REACH * self.width
            x = above[near] / self.width
            integral[near] = self.width * (
                x * scipy.special.ndtr(x) + np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
            )
        rises = np.diff(limits)
        flat = np.abs(rises) < 1e-7
        means = np.clip(-np.diff(integral) / np.where(flat, 1, rises), 0, 1)
        means[:, flat] = self(log_mass[:, None], edges[1:][flat])
        return means


@dataclass(frozen=True)
class FractionGrid:
    """Bilinear in log mass and `coordinate`; zero below the lightest row, else flat beyond."""

    log_mass: Floats
    coordinate: Floats
    fraction: Floats

    def __call__(self, log_mass: Floats, coordinate: Floats) -> Floats:
        places = [
            np.interp(values, axis, np.arange(len(axis)))
            for values, axis in ((log_mass, self.log_mass), (coordinate, self.coordinate))
        ]
        row, column = (
            np.minimum(p.astype(int), n - 2)
            for p, n in zip(places, self.fraction.shape, strict=True)
        )
        up, out, grid = places[0] - row, places[1] - column, self.fraction
        inner = grid[row, column] * (1 - up) + grid[row + 1, column] * up
        outer = grid[row, column + 1] * (1 - up) + grid[row + 1, column + 1] * up
        return (inner * (1 - out) + outer * out) * (log_mass >= self.log_mass[0])


@dataclass(frozen=True)
class Cone:
    """Part of the sky between two comoving distances.

    Attributes
    ----------
    shape : ConeShape
        In the working unit.
    selection : MassLimit, callable or None
        The fraction that is seen. A callable takes log mass and the catalogue's coordinate.
    distances : Distances or None
        What ties distance to redshift, if that is known.
    by_redshift : bool
        Whether the catalogue's coordinate is redshift, and not distance.
    shell_origin : float
        The ln distance from which cells and shells are counted. With that of 1 Mpc/h, they are
        the same with h and without.
    """

    shape: ConeShape
    selection: MassLimit | Callable[[Floats, Floats], Floats] | None = None
    on_true_mass: bool = True
    distances: Distances | None = None
    by_redshift: bool = False
    shell_origin: float = 0.0

    def distance_of(self, coordinate: Floats) -> Floats:
        return (
            self.distances.comoving(coordinate)
            if self.distances and self.by_redshift
            else coordinate
        )

    def redshift_at(self, distance: Floats) -> Floats:
        return self.distances.redshift(distance) if self.distances else np.zeros_like(distance)

    def coordinate_at(self, distance: Floats) -> Floats:
        """Return comoving distances as the catalogue's column has them: these, or redshifts."""
        return self.redshift_at(distance) if self.by_redshift else distance

    def binding_limit(self, ln_distance: Floats, log_mmin: float) -> Floats | None:
        """Return the higher of the selection's limit and `log_mmin`; None if there is neither."""
        if isinstance(self.selection, MassLimit):
            return np.maximum(self.selection.limit_at_ln(ln_distance), log_mmin)
        if math.isfinite(log_mmin):
            return np.full(len(ln_distance), log_mmin)
        return None

    def fraction(self, log_mass: Floats, distance: Floats) -> Floats:
        """The chance that an object is seen; the arguments broadcast."""
        if isinstance(self.selection, MassLimit):
            return self.selection(log_mass, distance)
        masses, places = np.broadcast_arrays(
            log_mass, self.redshift_at(distance) if self.by_redshift else distance
        )
        if self.selection is None:
            return np.ones(masses.shape)
        with np.errstate(over="ignore"):
            found = np.asarray(self.selection(masses.ravel(), places.ravel()), dtype=float)
        found = np.broadcast_to(found, masses.size)
        refuse_impossible(found, masses.ravel())
        return found.reshape(masses.shape)

    @cached_property
    def edges(self) -> Floats:
        """Of the cells."""
        near, far = max(self.shape.near, NEAREST * self.shape.far), self.shape.far
        first, last = (CELLS_PER_EFOLD * (math.log(end) - self.shell_origin) for end in (near, far))
        numbers = np.arange(math.floor(first) + 1, math.ceil(last))
        inner = np.exp(self.shell_origin + numbers / CELLS_PER_EFOLD)
        return np.r_[near, inner[(inner > near * (1 + 1e-9)) & (inner < far * (1 - 1e-9))], far]

    @cached_property
    def centres(self) -> Floats:
        return 0.75 * np.diff(self.edges**4) / np.diff(self.edges**3)

    @cached_property
    def volumes(self) -> Floats:
        return 4 * math.pi / 3 * self.shape.sky_fraction * np.diff(self.edges**3)

    @cached_property
    def shells(self) -> Integers:
        """Each cell's shell."""
        return self.shell_of(np.log(self.centres))

    def shell_of(self, ln_distance: Floats) -> Integers:
        """From 0. A distance just outside the cone is in its outermost shell."""
        ends = np.log(self.centres[[0, -1]])
        first, last = np.floor(SHELLS_PER_EFOLD * (ends - self.shell_origin))
        numbers = np.floor(SHELLS_PER_EFOLD * (ln_distance - self.shell_origin))
        return (np.clip(numbers, first, last) - first).astype(int)

    @cached_property
    def log_masses(self) -> Floats:
        """Where the selection is tabulated. It is constant past the last."""
        selection = self.selection
        if isinstance(selection, MassLimit):
            limits, reach = selection.limit(self.edges), _WIDTH_REACH * selection.width + 1e-9
            grid = even_edges(
                limits.min() - reach, limits.max() + reach, max(_MASS_STEP, selection.width / 40)
            )
            return np.union1d(grid, self._kinks(np.ones(len(self.volumes))))
        if isinstance(selection, FractionGrid):
            return np.union1d(
                even_edges(selection.log_mass[0], selection.log_mass[-1], 0.02), selection.log_mass
            )
        return np.arange(400, 1801) / 100 if selection else np.array([0.0, 20.0])

    @cached_property
    def fractions(self) -> Floats:
        """(log masses, cells) mean chances of being seen."""
        return self.cell_fractions(self.log_masses)

    def cell_fractions(self, log_mass: Floats) -> Floats:
        if isinstance(self.selection, MassLimit):
            return self.selection.cell_means(log_mass, self.edges)
        return self.fraction(log_mass[:, None], self.centres)

    def selection_of(self, weights: Floats) -> Selection:
        """The share of the whole volume in which each mass is seen, with the cells so weighted."""
        used = np.flatnonzero(weights)
        seen = self.fractions[:, used] @ (weights * self.volumes)[used] / self.volumes.sum()
        if self.selection is None:
            return Selection(partial(np.full_like, fill_value=math.log(seen[0])), self.on_true_mass)
        if not seen.any():
            seen = np.full_like(seen, math.exp(NEVER))
        table = table_selection(self.log_masses, seen, on_true_mass=self.on_true_mass)
        return replace(table, breaks=np.union1d([table.lightest], self._kinks(weights)))

    def selection_at(self, distance: float) -> Selection:
        """The chance of being seen at one distance."""
        at, selection = np.array([distance]), self.selection
        if not isinstance(selection, MassLimit):
            breaks = self._kinks(np.ones(1))
            seen = self.fraction(self.log_masses, at) + 1e-80
            return replace(table_selection(self.log_masses, seen, on_true_mass=True), breaks=breaks)
        limit = float(selection.limit(at)[0])
        if selection.width:
            return erf_selection(limit, selection.width, on_true_mass=True)
        return table_selection(np.array([limit]), np.ones(1), on_true_mass=True)

    def _kinks(self, weights: Floats) -> Floats:
        """The log masses at which the volume seen in these cells is not smooth."""
        selection = self.selection
        if isinstance(selection, FractionGrid):
            return selection.log_mass[:: 1 + len(selection.log_mass) // 100]
        if not isinstance(selection, MassLimit):
            return np.arange(50, 180) / 10 if selection else np.zeros(0)
        used = np.flatnonzero(weights)
        near, far = self.edges[used[0]], self.edges[used[-1] + 1]
        inner = [each for each in selection.kinks if near < each < far]
        limits = selection.limit(np.array([near, *inner[:: 1 + len(inner) // 30], far]))
        if selection.width > 0.08:
            return np.zeros(0)
        return np.unique(np.add.outer(limits, selection.width * np.array([-4, 0, 4])))

    @cached_property
    def depths(self) -> Floats:
        """For each tabulated mass, the distance within which it is seen."""
        seen = self.fractions @ self.volumes / np.maximum(self.fractions.max(axis=1), 1e-300)
        return np.interp(seen, np.r_[0, self.volumes.cumsum()], self.edges)
