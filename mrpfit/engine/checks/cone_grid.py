"""A light cone's seen and expected counts, on one grid of distance and observed log mass.

At a distance r, the number of objects for each dex of observed log mass m′ and unit volume is

    n(m′, r) = f′(m′, r) ñ(m′, r),   ñ(m′, r) = ∫ f(m, r) φ(m, z) p(m′ | m, r) dm,

where m is true log mass, φ = dn/dlog10 M, f a selection on true mass, f′ one on observed mass with
the mass limits, and p the errors. With exact masses ñ = φ, and the selection is part of f′. The
sums are coarser than the likelihood's, since they must be repeated for every free parameter.
See docs/checks.md, "Method".

| Axis | Counts                                                                               |
|------|--------------------------------------------------------------------------------------|
| D    | The *nodes* of a quadrature in distance. An array has one row if all D are the same  |
| T    | Even *cells* of observed log mass                                                    |
| T′   | Cells of true log mass, which go on further at each end                              |
| C    | The table's *columns*. Each is one cell, or all the cells that round to one log mass |
| P    | The directions in which the fit could move by 1σ                                     |

The nodes lie in *shells*, which are slices of the cone in ln r. A *Jacobian* holds the change in ln
of a count or a density along each of the P directions. An object's *error proxy* is the observable
that sets the size of its error.

Masses, distances and volumes are in the working units: Msun/h and Mpc/h, or Msun and Mpc.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.checks.cell_selection import CellSelection
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.error_blur import ErrorBlur, cells_reached
from mrpfit.engine.checks.fitted_model import FittedModel, Prediction
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.posterior import SeenModel
from mrpfit.engine.numerics.arrays import Floats, Integers, exp_or_zero, sums_by
from mrpfit.engine.numerics.bins import midpoints
from mrpfit.engine.numerics.quadrature import Panels, gauss_rule
from mrpfit.engine.observation.observation import Observation

# In dex: the width of a cell, unless rounded masses need a narrower one.
MASS_STEP = 0.02
# In dex: the grid reaches this far beyond the lightest and the heaviest object.
_MARGIN = 1.0
# Errors that differ from object to object are reduced to this many classes.
_N_ERROR_CLASSES = 5
# Each bin of height is integrated with this many Gauss points.
_POINTS_PER_HEIGHT_BIN = 2
# f′ is taken at such a point as its mean over this share of the width that the point stands for.
_POINT_WIDTH_SHARE = 1e-6
# An interpolation ends at the number of cells less this: just short of the last cell's centre.
_SHORT_OF_END = 1.001
# This keeps a divisor above zero.
_TINY = 1e-200


class HeightCounts(NamedTuple):
    """Expected counts in B bins of height, which is log mass above the limit at each distance.

    Attributes
    ----------
    expected : (B,) array
    changes : (B, P) array
        The change in the counts themselves, and not in their logarithm, along each direction.
    """

    expected: Floats
    changes: Floats


class _ErrorClasses(NamedTuple):
    """A few sizes of error that stand for all the objects'.

    Attributes
    ----------
    error_proxies : (n_classes,) array
        The values from which `Scatter.sigma` gives each class's error.
    shares : (n_classes,) array
        The share of the catalogue's objects that each class stands for.
    """

    error_proxies: Floats
    shares: Floats


def cell_edges(observation: Observation, lightest: float, heaviest: float) -> Floats:
    """Return the (T + 1,) edges of even cells around objects between these two log masses.

    If the masses are rounded, a whole number of cells rounds to each value.
    """
    rounding = observation.rounding
    if rounding:
        step = rounding.step / math.ceil(rounding.step / MASS_STEP)
        origin = rounding.origin + rounding.step / 2
    else:
        step = MASS_STEP
        origin = lightest
    low = max(lightest - _MARGIN, observation.log_mmin - step)
    high = min(heaviest + _MARGIN, observation.log_mmax + step)
    first = math.floor((low - origin) / step)
    last = math.ceil((high - origin) / step)
    return origin + step * np.arange(first, last + 1).astype(float)


@dataclass(frozen=True)
class ConeGrid:
    """What a best fit expects at D distances, in T cells of observed log mass.

    Attributes
    ----------
    shells : Shells
        The cone, and its nodes of distance.
    observation : Observation
        The mass limits, and any errors or rounding of the masses.
    edges : (T + 1,) array
        The log masses that bound the cells, from `cell_edges`.
    errors : Cloud or None
        The objects' log masses and error proxies. It is None if they all have one error, or if a
        model of how the errors change with mass, flux or distance stands in for the listed ones.
    fitted : FittedModel
        The best fit.
    distance_step : float
        The step to which the distances or redshifts were rounded after the objects were selected,
        or zero. With a step, a mass limit is averaged over the distances that round to each node.
    """

    shells: Shells
    observation: Observation
    edges: Floats
    errors: Cloud | None
    fitted: FittedModel
    distance_step: float

    @property
    def step(self) -> float:
        """The width of a cell, in dex."""
        return float(self.edges[1] - self.edges[0])

    @cached_property
    def centres(self) -> Floats:
        """The (T,) log masses at the middle of the cells."""
        return midpoints(self.edges)

    @cached_property
    def column_masses(self) -> Floats:
        """The (C,) log masses of the table's columns."""
        return self._listed_masses[self._column_starts]

    @property
    def column_edges(self) -> Floats:
        """The (C + 1,) log masses that bound the columns."""
        return np.append(self.edges[self._column_starts], self.edges[-1])

    def table(self, objects: JointCloud) -> CountTable:
        """Return these objects beside what the best fit expects at uniform density, as (D, C).

        `objects` are weighted points in observed log mass and ln distance.
        """
        density, jacobian = self._density_before_cuts
        volumes = self.shells.node_volumes[:, None]
        expected = density * self._accepted_in_cells() * volumes * self.step
        cell_jacobian = np.broadcast_to(jacobian, (*expected.shape, jacobian.shape[-1]))
        seen = self._seen_counts(objects)
        if not self.observation.rounding:
            return CountTable(seen, expected, cell_jacobian)

        weights = expected[..., None] + _TINY
        column_jacobian = self._by_column(weights * cell_jacobian) / self._by_column(weights)
        return CountTable(seen, self._by_column(expected), column_jacobian)

    def as_observed(self, patterns: Floats) -> Floats:
        """Return the (D or 1, C, Q) changes in ln counts that Q small changes in ln φ would make.

        Each of the Q columns of the (C, Q) `patterns` is one such change, at true log masses equal
        to `column_masses`.
        """
        if self.observation.scatter is None:
            return patterns[None]
        true_density = self._selected_true_density(self.fitted.best)
        changes = []
        for pattern in patterns.T:
            true_change = true_density * np.interp(self._true_masses, self.column_masses, pattern)
            changes.append(self._by_column(self._blurred(true_change)))
        density = self._by_column(self._density_before_cuts.expected)
        return np.stack(changes, axis=-1) / np.maximum(density, _TINY)[..., None]

    def counts_by_height(
        self, limits: Floats, height_edges: Floats, relative_densities: Floats
    ) -> HeightCounts:
        """Return the expected counts in bins of height h above a limit, over the whole cone.

        Each is Σᵢ Vᵢ ρᵢ ∫ n(limitᵢ + h, rᵢ) dh, over the nodes i of volume Vᵢ.

        Parameters
        ----------
        limits : (D,) array
            The limiting log mass at each node.
        height_edges : (B + 1,) array
            In dex.
        relative_densities : (D,) array
            ρᵢ, each node's density over the uniform one.
        """
        panels = Panels(height_edges, order=_POINTS_PER_HEIGHT_BIN)
        masses = limits[:, None] + panels.points  # (D, n_points)
        half_widths = _POINT_WIDTH_SHARE * (panels.weights / 2)
        accepted = self._selection.accepted(masses - half_widths, masses + half_widths)
        volumes = (self.shells.node_volumes * relative_densities)[:, None]
        is_on_grid = (masses > self.edges[0]) & (masses < self.edges[-1])
        weights = np.where(is_on_grid, accepted * panels.weights * volumes, 0.0)
        counts, jacobian = self._weighted_density_at(masses, weights)

        changes = np.einsum("dj,djp->jp", counts, jacobian)
        bin_starts = np.arange(0, len(panels.points), panels.order)
        return HeightCounts(
            expected=np.add.reduceat(counts.sum(axis=0), bin_starts),
            changes=np.add.reduceat(changes, bin_starts),
        )

    def _weighted_density_at(self, masses: Floats, weights: Floats) -> Prediction:
        """Return `weights` times ñ at (D, n) observed log masses, with its (D, n, P) Jacobian.

        ln ñ is linear between the cells' centres. The Jacobian is that of the nearest cell.
        """
        density, jacobian = self._density_before_cuts
        last_position = len(self.centres) - _SHORT_OF_END
        positions = np.clip((masses - self.centres[0]) / self.step, 0, last_position)
        cells_below = positions.astype(int)
        nearest_cells = positions.round().astype(int)
        fractions = positions - cells_below

        rows = np.arange(len(masses))[:, None] if len(density) > 1 else 0
        below = density[rows, cells_below]
        above = density[rows, cells_below + 1]
        weighted = weights * below ** (1 - fractions) * above**fractions
        return Prediction(weighted, jacobian[rows, nearest_cells])

    def _seen_counts(self, objects: JointCloud) -> Floats:
        """Return (D, C) counts over which a smooth function has the same sum as over the objects.

        Each object is shared among its shell's nodes by polynomial interpolation, so a count may be
        negative. It is shared linearly between the two columns around it.
        """
        log_masses, ln_distances, _error_proxies = objects.points
        rows, row_shares = self.shells.panels.basis(self.shells.moved_into_shells(ln_distances))

        n_columns = len(self.column_masses)
        positions = np.interp(log_masses, self.column_masses, np.arange(n_columns))
        columns_below = np.minimum(positions.astype(int), n_columns - 2)
        fractions = positions - columns_below

        seen = np.zeros(len(self.shells.node_distances) * n_columns)
        neighbours = [(columns_below, 1 - fractions), (columns_below + 1, fractions)]
        for columns, column_shares in neighbours:
            flat_indices = rows * n_columns + columns[:, None]
            weights = row_shares * (objects.weights * column_shares)[:, None]
            seen += sums_by(flat_indices.ravel(), weights.ravel(), len(seen))
        return seen.reshape(-1, n_columns)

    @cached_property
    def _listed_masses(self) -> Floats:
        """The (T,) log mass that the catalogue would list for the centre of each cell."""
        rounding = self.observation.rounding
        return rounding.nearest(self.centres) if rounding else self.centres

    @cached_property
    def _column_starts(self) -> Integers:
        """The (C,) index of each column's first cell."""
        _, first_cells = np.unique(self._listed_masses, return_index=True)
        return first_cells

    def _by_column(self, values: Floats) -> Floats:
        """Return the (D or 1, C, ...) sums of (D or 1, T, ...) values over each column's cells."""
        return np.add.reduceat(values, self._column_starts, axis=1)

    @property
    def _selection(self) -> CellSelection:
        return CellSelection(self.shells, self.observation, self.distance_step)

    def _accepted_in_cells(self) -> Floats:
        """Return the (D, T) mean of f′ over each cell."""
        return self._selection.accepted(self.edges[:-1], self.edges[1:])

    @cached_property
    def _density_before_cuts(self) -> Prediction:
        """The best fit's ñ at the cells' centres, (D or 1, T), with its Jacobian."""

        def density_of(model: SeenModel) -> Floats:
            if self.observation.scatter is None:
                return self._mass_function(model, self.centres)
            return self._blurred(self._selected_true_density(model))

        return self.fitted.predict(density_of)

    def _mass_function(self, model: SeenModel, log_mass: Floats) -> Floats:
        """Return φ at (n,) log masses: (D, n) if it evolves, and otherwise (1, n)."""
        if not model.model.evolution:
            return exp_or_zero(model(log_mass))[None]
        z = self.shells.cone.redshift_at(self.shells.node_distances)
        ln_phi = model(np.tile(log_mass, len(z)), z.repeat(len(log_mass)))
        return exp_or_zero(ln_phi).reshape(len(z), -1)

    # The rest serves only masses that have errors.

    @property
    def _true_masses(self) -> Floats:
        """The (T′,) log masses at the centres of the cells of true mass."""
        return self._blurs[0].true_masses

    @cached_property
    def _true_selection(self) -> Floats | float:
        """The (D, T′) mean of f over each cell, or 1 if no selection acts on true mass."""
        cone = self.shells.cone
        if not (cone.selection and cone.on_true_mass):
            return 1.0
        lower = self._true_masses - self.step / 2
        upper = self._true_masses + self.step / 2
        return self._selection.selected(lower, upper)

    def _selected_true_density(self, model: SeenModel) -> Floats:
        """Return f φ, as a (D or 1, T′) array."""
        return self._mass_function(model, self._true_masses) * self._true_selection

    def _blurred(self, true_density: Floats) -> Floats:
        """Return a (D or 1, T′) density against true mass as one against observed, (D or 1, T)."""
        by_class = [blur(true_density) for blur in self._blurs]
        return np.tensordot(self._class_shares_before_cuts, by_class, axes=1)

    @cached_property
    def _error_classes(self) -> _ErrorClasses:
        """The observation's own classes of error, or a Gauss quadrature of the objects' errors."""
        assert self.observation.scatter
        if self.errors is None:
            return _ErrorClasses(*self.observation.scatter.classes())
        error_proxies, shares = gauss_rule(
            self.errors.covariate, self.errors.weights[None], _N_ERROR_CLASSES
        )
        is_used = shares > 0
        return _ErrorClasses(error_proxies[is_used], shares[is_used])

    @cached_property
    def _blurs(self) -> list[ErrorBlur]:
        """The errors p(m′ | m, r) of each class, all on one grid of true masses."""
        scatter = self.observation.scatter
        assert scatter
        sigmas = scatter.sigma(self._error_classes.error_proxies)
        n_further = cells_reached(scatter, sigmas.max(), self.step)
        distances = self.shells.node_distances
        return [ErrorBlur(scatter, sigma, self.centres, n_further, distances) for sigma in sigmas]

    @cached_property
    def _class_shares_before_cuts(self) -> Floats:
        """The (n_classes,) share of each class of error among all objects, seen or not."""
        shares = self._error_classes.shares
        if len(shares) > 1:
            # Objects with large errors pass the limits more often, so are rarer than they seem.
            true_density = self._selected_true_density(self.fitted.best)
            accepted_volumes = self._accepted_in_cells() * self.shells.node_volumes[:, None]
            # Each is in proportion to the number seen if every object had that class's error.
            numbers_seen = [(blur(true_density) * accepted_volumes).sum() for blur in self._blurs]
            shares = shares / numbers_seen
        return shares / shares.sum()
