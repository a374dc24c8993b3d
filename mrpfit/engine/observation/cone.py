"""A light cone: part of the sky between two distances, and the objects that are seen in it.

An object of log10 mass m at comoving distance r is seen with the chance f(m, r). With a uniform
density, the cone is then the volume in which each mass is seen,

    V(m) = ∫ f(m, r) dV.

Such integrals are sums over thin *cells*, which are even in ln r. Sixteen cells make a *shell*,
which is the unit in which distance enters a likelihood with mass errors. Masses and distances are
in Msun/h and Mpc/h, or in Msun and Mpc. See "Light cones" in docs/methods.md.

A `MassLimit` is a least mass at each distance, about which f rises as a normal's integral. Its
*width* is that normal's σ, in dex. A *kink* is a log mass at which f or V(m) is not smooth. An
integral over mass is a sum of *panels*, and starts a new one at each of a `Selection`'s `breaks`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.cosmology.distances import Distances
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone_selection import WIDTH_REACH, FractionGrid, MassLimit
from mrpfit.engine.observation.selection import (
    LN_NEVER,
    Selection,
    erf_selection,
    refuse_impossible,
    table_selection,
)

# A function from log masses and redshifts, which broadcast, to ln dn/dlog10 M.
ConeLnDensity = Callable[[Floats, Floats], Floats]

_CELLS_PER_EFOLD = 128
SHELLS_PER_EFOLD = 8
# A cone that starts at the observer is taken to start at this share of its depth.
NEAREST_SHARE_OF_DEPTH = 1e-4
# No cell at an end of the cone is thinner than this fraction of its distance.
_THINNEST_CELL = 1e-9

# A `MassLimit` is tabulated in steps of this many dex, or in this many steps to its width if those
# are longer. The table goes this many dex past the limit, even if that is sharp.
_LIMIT_MASS_STEP = 0.005
_STEPS_PER_WIDTH = 40
_LIMIT_MARGIN = 1e-9
# A `FractionGrid` is tabulated in steps of this many dex.
_GRID_MASS_STEP = 0.02
# The log masses at which a user's function is tabulated, and at which it is taken to have kinks.
_FUNCTION_MASSES = np.arange(400, 1801) / 100
_FUNCTION_KINKS = np.arange(50, 180) / 10
# With no selection, any two log masses will do.
_UNSELECTED_MASSES = (0.0, 20.0)

# Each kink adds a panel to the integrals over mass. So kinks are put at no more than this many rows
# of a `FractionGrid`, or this many of the distances at which a `MassLimit` bends.
_MOST_GRID_KINKS = 100
_MOST_LIMIT_KINKS = 30
# A limit that is wider than this many dex is smooth enough to need none.
_SMOOTH_WIDTH = 0.08
# A narrower one has kinks at these numbers of widths from it.
_KINKS_IN_WIDTHS = np.array([-4, 0, 4])

# This is added to a tabulated chance, so that no mass of the table is ruled out.
_LEAST_FRACTION = 1e-80
# This stands for a divisor of zero.
_TINY = 1e-300


@dataclass(frozen=True)
class Cone:
    """Part of the sky between two comoving distances.

    Attributes
    ----------
    shape : ConeShape
        The share of the sky, and the near and far comoving distances.
    selection : MassLimit, callable or None
        The chance f that an object is seen; None if all are. A callable, such as a `FractionGrid`,
        takes log mass and the catalogue's coordinate.
    on_true_mass : bool
        Whether the selection acts on the true mass, and not on the observed one.
    distances : Distances or None
        The relation of distance to redshift, if that is known.
    by_redshift : bool
        Whether the catalogue's *coordinate* is redshift, and not distance.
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
        """Return the comoving distance of each value of the catalogue's coordinate."""
        if self.distances and self.by_redshift:
            return self.distances.comoving(coordinate)
        return coordinate

    def redshift_at(self, distance: Floats) -> Floats:
        """Return the redshift at each comoving distance, or zeros if the relation is not known."""
        return self.distances.redshift(distance) if self.distances else np.zeros_like(distance)

    def coordinate_at(self, distance: Floats) -> Floats:
        """Return comoving distances as the catalogue's column has them: these, or redshifts."""
        return self.redshift_at(distance) if self.by_redshift else distance

    @cached_property
    def edges(self) -> Floats:
        """The (n_cells + 1,) distances that bound the cells, from near to far."""
        far = self.shape.far
        near = max(self.shape.near, NEAREST_SHARE_OF_DEPTH * far)
        first = math.floor(_CELLS_PER_EFOLD * (math.log(near) - self.shell_origin)) + 1
        end = math.ceil(_CELLS_PER_EFOLD * (math.log(far) - self.shell_origin))
        inner = np.exp(self.shell_origin + np.arange(first, end) / _CELLS_PER_EFOLD)
        is_inside = (inner > near * (1 + _THINNEST_CELL)) & (inner < far * (1 - _THINNEST_CELL))
        return np.concatenate([[near], inner[is_inside], [far]])

    @cached_property
    def centres(self) -> Floats:
        """The (n_cells,) mean distance in each cell, weighted by volume: ¾ Δ(r⁴)/Δ(r³)."""
        return 0.75 * np.diff(self.edges**4) / np.diff(self.edges**3)

    @cached_property
    def volumes(self) -> Floats:
        """The (n_cells,) comoving volume of each cell."""
        return 4 * math.pi / 3 * self.shape.sky_fraction * np.diff(self.edges**3)

    @cached_property
    def shells(self) -> Integers:
        """The (n_cells,) number of each cell's shell."""
        return self.shell_of(np.log(self.centres))

    def shell_of(self, ln_distance: Floats) -> Integers:
        """Return the number of each ln distance's shell, counting from 0 at the near end.

        A distance just outside the cone is in the shell at that end.
        """
        ln_ends = np.log(self.centres[[0, -1]])
        first, last = np.floor(SHELLS_PER_EFOLD * (ln_ends - self.shell_origin))
        numbers = np.floor(SHELLS_PER_EFOLD * (ln_distance - self.shell_origin))
        return (np.clip(numbers, first, last) - first).astype(int)

    def binding_limit(self, ln_distance: Floats, log_mmin: float) -> Floats | None:
        """Return at each ln distance the higher of the `MassLimit` and `log_mmin`, as log mass.

        `log_mmin` is −∞ if the catalogue has none. The result is None if there is neither.
        """
        if isinstance(self.selection, MassLimit):
            return np.maximum(self.selection.limit_at_ln(ln_distance), log_mmin)
        if math.isfinite(log_mmin):
            return np.full(len(ln_distance), log_mmin)
        return None

    def fraction(self, log_mass: Floats, distance: Floats) -> Floats:
        """Return f(m, r), the chance that an object is seen. The arguments broadcast."""
        if isinstance(self.selection, MassLimit):
            return self.selection(log_mass, distance)
        masses, coordinates = np.broadcast_arrays(log_mass, self.coordinate_at(distance))
        if self.selection is None:
            return np.ones(masses.shape)
        with np.errstate(over="ignore"):
            # `flatten` makes copies, since a user's function may work in place.
            given = self.selection(masses.flatten(), coordinates.flatten())
            fractions = np.asarray(given, dtype=float)
        # A user's function may return one number for all.
        fractions = np.broadcast_to(fractions, masses.size)
        refuse_impossible(fractions, masses.ravel())
        return fractions.reshape(masses.shape)

    def cell_fractions(self, log_mass: Floats) -> Floats:
        """Return the (K, n_cells) mean of f in each cell, at (K,) log masses.

        Unless the selection is a `MassLimit`, that is taken as f at the cell's centre.
        """
        if isinstance(self.selection, MassLimit):
            return self.selection.cell_means(log_mass, self.edges)
        return self.fraction(log_mass[:, None], self.centres)

    @cached_property
    def log_masses(self) -> Floats:
        """The (n_masses,) rising log masses at which f is tabulated, and above which it is flat."""
        selection = self.selection
        if isinstance(selection, MassLimit):
            limits = selection.limit(self.edges)
            reach = WIDTH_REACH * selection.width + _LIMIT_MARGIN
            step = max(_LIMIT_MASS_STEP, selection.width / _STEPS_PER_WIDTH)
            grid = even_edges(limits.min() - reach, limits.max() + reach, step)
            return np.union1d(grid, _limit_kinks(selection, self.edges[0], self.edges[-1]))
        if isinstance(selection, FractionGrid):
            grid = even_edges(selection.log_mass[0], selection.log_mass[-1], _GRID_MASS_STEP)
            return np.union1d(grid, selection.log_mass)
        return _FUNCTION_MASSES.copy() if selection else np.array(_UNSELECTED_MASSES)

    @cached_property
    def fractions(self) -> Floats:
        """The (n_masses, n_cells) mean of f in each cell, at each of `log_masses`."""
        return self.cell_fractions(self.log_masses)

    @cached_property
    def depths(self) -> Floats:
        """The (n_masses,) distance within which each of `log_masses` is seen.

        It is the distance that encloses the volume V(m)/max f, with the maximum over the cells.
        """
        volumes_seen = self.fractions @ self.volumes / np.maximum(self.fractions.max(axis=1), _TINY)
        enclosed = np.concatenate([[0], self.volumes.cumsum()])
        return np.interp(volumes_seen, enclosed, self.edges)

    def selection_of(self, weights: Floats) -> Selection:
        """Return the share of the whole cone's volume in which each mass is seen.

        The share is Σ w f ΔV / Σ ΔV over the cells, whose volumes are ΔV. The (n_cells,) weights w
        are relative densities, and a weight of zero leaves a cell out.
        """
        cells = np.flatnonzero(weights)
        shares = self.fractions[:, cells] @ (weights * self.volumes)[cells] / self.volumes.sum()
        if self.selection is None:
            ln_constant_share = partial(np.full_like, fill_value=math.log(shares[0]))
            return Selection(ln_constant_share, self.on_true_mass)
        if not shares.any():
            shares = np.full_like(shares, math.exp(LN_NEVER))
        table = table_selection(self.log_masses, shares, on_true_mass=self.on_true_mass)
        # A break at every row of so fine a table would add as many panels to each integral.
        return replace(table, breaks=np.union1d([table.lightest], self._kinks(cells)))

    def selection_at(self, distance: float) -> Selection:
        """Return f(m, r) at one distance, as a selection on true mass."""
        distances = np.array([distance])
        selection = self.selection
        if not isinstance(selection, MassLimit):
            fractions = self.fraction(self.log_masses, distances) + _LEAST_FRACTION
            table = table_selection(self.log_masses, fractions, on_true_mass=True)
            return replace(table, breaks=self._kinks_at_every_distance())
        limit = float(selection.limit(distances)[0])
        if selection.width:
            return erf_selection(limit, selection.width, on_true_mass=True)
        # A table of one row is a step.
        return table_selection(np.array([limit]), np.ones(1), on_true_mass=True)

    def _kinks(self, cells: Integers) -> Floats:
        """Return the log masses at which the volume seen in these rising cells is not smooth."""
        if isinstance(self.selection, MassLimit):
            return _limit_kinks(self.selection, self.edges[cells[0]], self.edges[cells[-1] + 1])
        return self._kinks_at_every_distance()

    def _kinks_at_every_distance(self) -> Floats:
        """Return the log masses at which a selection other than a `MassLimit` may not be smooth."""
        if isinstance(self.selection, FractionGrid):
            rows = self.selection.log_mass
            stride = 1 + len(rows) // _MOST_GRID_KINKS
            return rows[::stride]
        return _FUNCTION_KINKS if self.selection else np.zeros(0)


def _limit_kinks(limit: MassLimit, near: float, far: float) -> Floats:
    """Return the log masses at which the volume seen between two distances is not smooth.

    They lie around the limit at each end, and at each of the limit's own kinks between them.
    """
    if limit.width > _SMOOTH_WIDTH:
        return np.zeros(0)
    between = [distance for distance in limit.kinks if near < distance < far]
    stride = 1 + len(between) // _MOST_LIMIT_KINKS
    log_masses = limit.limit(np.array([near, *between[::stride], far]))
    return np.unique(np.add.outer(log_masses, limit.width * _KINKS_IN_WIDTHS))
