"""A cone's seen and expected counts, on one grid of distance and observed log mass.

At a distance r, the number of objects for each dex of observed log mass m′ and unit volume is

    n(m′, r) = f′(m′, r) ∫ f(m, r) φ(m, z) p(m′ | m, r) dm,

where f is a selection on true mass, f′ one on observed mass, and p the errors. The sums are coarser
than the likelihood's, since they must be repeated for every free parameter.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.error_blur import ErrorBlur
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.posterior import SeenModel
from mrpfit.engine.numerics.arrays import Floats, Integers, densities, sums_by
from mrpfit.engine.numerics.quadrature import Panels, gauss_rule
from mrpfit.engine.observation.cone import MassLimit
from mrpfit.engine.observation.observation import Observation

MASS_STEP = 0.02
# The grid reaches this many dex beyond the lightest and the heaviest object.
_MARGIN = 1.0
_ERROR_CLASSES = 5
_ROUNDING_POINTS = 16


@dataclass(frozen=True)
class ConeGrid:
    """K distances, which are the nodes of `shells`, by T even cells of observed log mass.

    `edges` bound those cells. `errors` lists the objects' errors, if those differ and follow no
    trend. `fitted` is the best fit. With a `distance_step`, each row is of the objects whose
    distance or redshift would be rounded to that of its node.
    """

    shells: Shells
    observation: Observation
    edges: Floats
    errors: Cloud | None
    fitted: FittedModel
    distance_step: float = 0.0

    @classmethod
    def of(
        cls,
        shells: Shells,
        observation: Observation,
        mass_range: tuple[float, float],
        errors: Cloud | None,
        fitted: FittedModel,
    ) -> "ConeGrid":
        """Return the grid around objects in this range of log mass."""
        step, origin = MASS_STEP, mass_range[0]
        if rounding := observation.rounding:
            step = rounding.step / math.ceil(rounding.step / MASS_STEP)
            origin = rounding.origin + rounding.step / 2
        low = max(mass_range[0] - _MARGIN, observation.log_mmin - step)
        high = min(mass_range[1] + _MARGIN, observation.log_mmax + step)
        numbers = np.arange(
            math.floor((low - origin) / step), math.ceil((high - origin) / step) + 1
        )
        return cls(shells, observation, origin + step * numbers.astype(float), errors, fitted)

    @property
    def step(self) -> float:
        return float(self.edges[1] - self.edges[0])

    @cached_property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @cached_property
    def columns(self) -> Floats:
        """The log masses of the table's columns. Cells that round to one value are one column."""
        rounding = self.observation.rounding
        return rounding.nearest(self.centres[self._first_cells]) if rounding else self.centres

    @property
    def column_edges(self) -> Floats:
        return np.r_[self.edges[self._first_cells], self.edges[-1]]

    @cached_property
    def _first_cells(self) -> Integers:
        rounding = self.observation.rounding
        listed = rounding.nearest(self.centres) if rounding else self.centres
        return np.unique(listed, return_index=True)[1]

    def table(self, cloud: JointCloud) -> CountTable:
        """Return these objects beside the counts that the best fit expects at uniform density."""
        density, freedom = self._response
        volumes = self.shells.volumes[:, None]
        expected = density * self._accepted(self.edges[:-1], self.edges[1:]) * volumes * self.step
        freedom = np.broadcast_to(freedom, (*expected.shape, freedom.shape[-1]))
        if not self.observation.rounding:
            return CountTable(self._spread(cloud), expected, freedom)

        starts = self._first_cells
        sums = np.add.reduceat(expected, starts, axis=1)
        weights = expected[..., None] + 1e-200
        freedom = np.add.reduceat(weights * freedom, starts, 1) / np.add.reduceat(
            weights, starts, 1
        )
        return CountTable(self._spread(cloud), sums, freedom)

    def as_observed(self, patterns: Floats) -> Floats:
        """Return the (K or 1, columns, Q) changes in ln counts that changes in ln φ would make.

        The (columns, Q) `patterns` are those changes, with the columns taken as true masses.
        """
        if self.observation.scatter is None:
            return patterns[None]
        true = self._selected_true(self.fitted.best)
        density = np.add.reduceat(self._response[0], self._first_cells, axis=1)
        changes = []
        for pattern in patterns.T:
            changed = true * np.interp(self._true_masses, self.columns, pattern)
            changes.append(np.add.reduceat(self._observed(changed), self._first_cells, axis=1))
        return np.stack(changes, axis=-1) / np.maximum(density, 1e-200)[..., None]

    def at_heights(
        self, limits: Floats, heights: Floats, node_densities: Floats
    ) -> tuple[Floats, Floats]:
        """Return the (B,) counts between `heights` above the limit, and their (B, P) changes.

        `limits` is the limit at each node, and `node_densities` its density over the uniform one.
        """
        density, freedom = self._response
        panels = Panels(heights, order=2)
        masses = limits[:, None] + panels.points
        half_widths = panels.weights / 2
        weights = self._accepted(masses - 1e-6 * half_widths, masses + 1e-6 * half_widths)
        weights = weights * panels.weights * (self.shells.volumes * node_densities)[:, None]

        places = np.clip((masses - self.centres[0]) / self.step, 0, len(self.centres) - 1.001)
        weights = weights * (masses > self.edges[0]) * (masses < self.edges[-1])
        columns = places.astype(int)
        fractions = places - columns
        rows = np.arange(len(masses))[:, None] if len(density) > 1 else 0
        lower, upper = density[rows, columns], density[rows, columns + 1]
        counts = weights * lower ** (1 - fractions) * upper**fractions
        changes = np.einsum("kj,kjp->jp", counts, freedom[rows, places.round().astype(int)])

        starts = np.arange(0, len(panels.points), panels.order)
        return np.add.reduceat(counts.sum(axis=0), starts), np.add.reduceat(changes, starts)

    def _spread(self, cloud: JointCloud) -> Floats:
        """Return (K, columns) counts over which a smooth function has the objects' sum."""
        masses = self.columns
        rows, row_weights = self.shells.panels.basis(self.shells.inside(cloud.points[1]))
        places = np.interp(cloud.points[0], masses, np.arange(len(masses)))
        columns = np.minimum(places.astype(int), len(masses) - 2)
        fractions = places - columns
        cells = rows * len(masses) + columns[:, None]
        size = len(self.shells.distances) * len(masses)
        seen = np.zeros(size)
        for shift, shares in enumerate([1 - fractions, fractions]):
            weights = row_weights * (cloud.weights * shares)[:, None]
            seen += sums_by((cells + shift).ravel(), weights.ravel(), size)
        return seen.reshape(-1, len(masses))

    @cached_property
    def _response(self) -> tuple[Floats, Floats]:
        """n before f′ and the mass limits, (K or 1, T), and its freedom, (K or 1, T, P)."""
        if self.observation.scatter is None:
            return self.fitted.response(lambda model: self._mass_function(model, self.centres))
        return self.fitted.response(lambda model: self._observed(self._selected_true(model)))

    def _mass_function(self, model: SeenModel, log_mass: Floats) -> Floats:
        """Return φ at each node, or as one row if it does not evolve."""
        if not model.model.evolution:
            return densities(model(log_mass))[None]
        z = self.shells.cone.redshift_at(self.shells.distances)
        logs = model(np.tile(log_mass, len(z)), z.repeat(len(log_mass)))
        return densities(logs).reshape(len(z), -1)

    @property
    def _true_masses(self) -> Floats:
        return self._blurs[0].true_masses

    @cached_property
    def _true_selection(self) -> Floats | float:
        if not (self.shells.cone.selection and self.shells.cone.on_true_mass):
            return 1.0
        return self._selection(self._true_masses - self.step / 2, self._true_masses + self.step / 2)

    def _selected_true(self, model: SeenModel) -> Floats:
        return self._mass_function(model, self._true_masses) * self._true_selection

    @cached_property
    def _error_classes(self) -> tuple[Floats, Floats]:
        """A few errors, on the digest's scale, and the share of the objects that has each."""
        assert self.observation.scatter
        if self.errors is None:
            return self.observation.scatter.classes()
        error_proxies, shares = gauss_rule(
            self.errors.covariate, self.errors.weights[None], _ERROR_CLASSES
        )
        return error_proxies[shares > 0], shares[shares > 0]

    @cached_property
    def _blurs(self) -> list[ErrorBlur]:
        scatter = self.observation.scatter
        assert scatter
        sigmas = scatter.sigma(self._error_classes[0])
        n_further = ErrorBlur.cells_reached(scatter, sigmas.max(), self.step)
        distances = self.shells.distances
        return [ErrorBlur(scatter, sigma, self.centres, n_further, distances) for sigma in sigmas]

    @cached_property
    def _class_shares(self) -> Floats:
        """The share of each class of error among all objects, seen or not."""
        shares = self._error_classes[1]
        if len(shares) > 1:
            # Objects with large errors pass the limits more often, so are rarer than they seem.
            true = self._selected_true(self.fitted.best)
            accepted = self._accepted(self.edges[:-1], self.edges[1:])
            accepted = accepted * self.shells.volumes[:, None]
            shares = shares / [(blur(true) * accepted).sum() for blur in self._blurs]
        return shares / shares.sum()

    def _observed(self, true: Floats) -> Floats:
        """Return counts against true mass, as the errors of all classes spread them."""
        return np.tensordot(self._class_shares, [blur(true) for blur in self._blurs], 1)

    def _accepted(self, lower: Floats, upper: Floats) -> Floats:
        """Return the (K, n) share of these cells of observed mass that passes f′ and the limits."""
        observation, cone = self.observation, self.shells.cone
        within = np.minimum(upper, observation.log_mmax) - np.maximum(lower, observation.log_mmin)
        within = np.maximum(within, 0) / (upper - lower)
        if observation.scatter and cone.on_true_mass:
            return within * np.ones((len(self.shells.distances), 1))
        if isinstance(cone.selection, MassLimit) and not cone.selection.width:
            return np.minimum(within, self._selection(lower, upper))
        return within * self._selection(lower, upper)

    def _selection(self, lower: Floats, upper: Floats) -> Floats:
        """Return the (K, n) mean selection over cells of log mass, and over any rounding."""
        cone = self.shells.cone
        if not (self.distance_step and isinstance(cone.selection, MassLimit)):
            return self._selection_at_nodes(lower, upper)

        # An object that is listed at a node lies anywhere in the volume that rounds to it.
        ln_distances = self.shells.panels.points
        listed = cone.coordinate_at(self.shells.distances)[:, None]
        offsets = self.distance_step * (
            (np.arange(_ROUNDING_POINTS) + 0.5) / _ROUNDING_POINTS - 0.5
        )
        ratios = np.maximum(1 + offsets / listed, 1e-3)
        shares = ratios**2 / (ratios**2).sum(axis=1, keepdims=True)
        # The limit is tabulated only within the cone, so it goes on at each node's own slope.
        nearer, further = (cone.selection.limit_at_ln(ln_distances + x) for x in (-1e-4, 1e-4))
        rises = (further - nearer)[:, None] / 2e-4 * np.log(ratios)
        parts = [
            share[:, None] * self._selection_at_nodes(lower - rise[:, None], upper - rise[:, None])
            for share, rise in zip(shares.T, rises.T, strict=True)
        ]
        return np.sum(parts, axis=0)

    def _selection_at_nodes(self, lower: Floats, upper: Floats) -> Floats:
        cone, distances = self.shells.cone, self.shells.distances[:, None]
        limit = cone.selection
        if isinstance(limit, MassLimit) and limit.width < np.max(upper - lower) / 2:
            return np.clip((upper - limit.limit(distances)) / (upper - lower), 0, 1)
        return cone.fraction((lower + upper) / 2, distances)
