"""The selections of a light cone: the chance f(m, r) that an object is seen.

Here m is log10 mass and r is comoving distance, in Msun/h and Mpc/h, or in Msun and Mpc under
`units: physical`. A `MassLimit` describes a flux limit, and a `FractionGrid` a table of
completeness. See "Light cones" in docs/methods.md for how f enters the likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.numerics.arrays import Floats, Integers

# Beyond this many widths from a soft limit, the chance of being seen is taken as 0 or 1.
WIDTH_REACH = 8
# A limit that changes by less than this many dex across a cell is taken as flat there.
_LEAST_CHANGE = 1e-7


@dataclass(frozen=True)
class MassLimit:
    """A least mass at each distance: f = Φ((m − limit(r))/width), with Φ the normal's integral.

    Attributes
    ----------
    ln_distance : (n_rows,) array
        Rising and evenly spaced values of ln r.
    log_mass : (n_rows,) array
        The limit at each. It is linear in ln r between the rows, and constant beyond them.
    width : float
        In dex. At zero, f is a step.
    kinks : tuple of float
        The distances r, not their logarithms, at which the limit's slope may jump.
    """

    ln_distance: Floats
    log_mass: Floats
    width: float
    kinks: tuple[float, ...] = ()

    def __call__(self, log_mass: Floats, distance: Floats) -> Floats:
        """Return f(m, r). The arguments broadcast."""
        heights = log_mass - self.limit(distance)
        if self.width:
            return scipy.special.ndtr(heights / self.width)
        return (heights >= 0).astype(float)

    def limit(self, distance: Floats) -> Floats:
        """Return the limiting log mass at each distance."""
        return self.limit_at_ln(np.log(distance))

    def limit_at_ln(self, ln_distance: Floats) -> Floats:
        """Return the limiting log mass at each ln distance."""
        # The rows are evenly spaced, so none need be searched for.
        first = self.ln_distance[0]
        n_steps = len(self.ln_distance) - 1
        rows_per_efold = n_steps / (self.ln_distance[-1] - first)
        positions = np.clip((ln_distance - first) * rows_per_efold, 0, n_steps)
        rows = positions.astype(int)
        # No position lies past the last row, so the change after that row is never used.
        changes = np.diff(self.log_mass, append=0)
        return self.log_mass.take(rows) + (positions - rows) * changes.take(rows)

    def crossings(self, log_mass: float) -> Floats:
        """Return the ln distances at which the limit passes a log mass."""
        gaps = self.log_mass - log_mass
        rows = np.flatnonzero((gaps[:-1] < 0) != (gaps[1:] < 0))
        fractions = gaps[rows] / (gaps[rows] - gaps[rows + 1])
        return self.ln_distance[rows] + fractions * np.diff(self.ln_distance)[rows]

    def cell_means(self, log_mass: Floats, edges: Floats) -> Floats:
        """Return the (K, n_cells) mean of f across each cell of distance, at (K,) log masses.

        `edges` holds the n_cells + 1 distances that bound the cells. With F(h) the integral of f up
        to the height h = m − limit, the mean is −ΔF/Δlimit. That is exact for a limit that is
        linear across each cell.
        """
        limits = self.limit(edges)
        integrals = self._integral_up_to(log_mass[:, None] - limits)
        changes = np.diff(limits)
        is_flat = np.abs(changes) < _LEAST_CHANGE
        means = np.clip(-np.diff(integrals) / np.where(is_flat, 1, changes), 0, 1)
        means[:, is_flat] = self(log_mass[:, None], edges[1:][is_flat])
        return means

    def _integral_up_to(self, heights: Floats) -> Floats:
        """Return F(h) = width · [x Φ(x) + exp(−x²/2)/√(2π)], where x = h/width.

        Far from the limit, and for a step, that is max(h, 0).
        """
        integrals = np.maximum(heights, 0)
        if self.width:
            is_near = np.abs(heights) < WIDTH_REACH * self.width
            x = heights[is_near] / self.width
            normal_density = np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
            integrals[is_near] = self.width * (x * scipy.special.ndtr(x) + normal_density)
        return integrals


@dataclass(frozen=True)
class FractionGrid:
    """A table of f, which is interpolated bilinearly.

    It is zero below the lightest row, and constant beyond the other three sides.

    Attributes
    ----------
    log_mass : (n_rows,) array
        Rising.
    coordinate : (n_columns,) array
        Rising distances or redshifts, whichever the catalogue lists.
    fraction : (n_rows, n_columns) array
    """

    log_mass: Floats
    coordinate: Floats
    fraction: Floats

    def __call__(self, log_mass: Floats, coordinate: Floats) -> Floats:
        """Return f at these log masses and coordinates, which broadcast."""
        row, mass_share = _bracket(self.log_mass, log_mass)
        column, coordinate_share = _bracket(self.coordinate, coordinate)
        grid = self.fraction
        nearer = _blend(grid[row, column], grid[row + 1, column], mass_share)
        further = _blend(grid[row, column + 1], grid[row + 1, column + 1], mass_share)
        return np.where(log_mass >= self.log_mass[0], _blend(nearer, further, coordinate_share), 0)


def _bracket(axis: Floats, values: Floats) -> tuple[Integers, Floats]:
    """Return the index of the point below each value, and the share of the way to the next."""
    positions = np.interp(values, axis, np.arange(len(axis)))
    below = np.minimum(positions.astype(int), len(axis) - 2)
    return below, positions - below


def _blend(first: Floats, second: Floats, share: Floats) -> Floats:
    """Return the values a fraction `share` of the way from `first` to `second`."""
    return first * (1 - share) + second * share
