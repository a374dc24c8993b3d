"""The share of a cell of log mass that a light cone's selection and mass limits let through.

A sharp limit may cut a cell, so the selection f(m, r) at log mass m and distance r is averaged over
each cell. It is taken at the D *nodes* of distance on which the checks integrate over the cone. It
is also averaged over any rounding of the distances (docs/checks.md, "Rounded redshifts").

The arguments `lower` and `upper` are the log10 masses at the edges of n cells, as (n,) or (D, n)
arrays. Each method that takes them returns a (D, n) array of shares between 0 and 1.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.observation import Observation

# The distances that round to one listed value are sampled at this many points.
_ROUNDING_POINTS = 16
# None of them is taken as nearer than this share of the listed value, so that all are positive.
_LEAST_DISTANCE_RATIO = 1e-3
# In ln r: the step to each side over which the limit's slope is measured.
_SLOPE_STEP = 1e-4


@dataclass(frozen=True)
class CellSelection:
    """A cone's selection and mass limits, as means over cells of log mass.

    Attributes
    ----------
    shells : Shells
        The cone, and its nodes of distance.
    observation : Observation
        The limits on observed log mass, and any mass errors.
    distance_step : float
        The step to which the catalogue's distances or redshifts were rounded after the objects
        were selected, or zero. With a step, each row is of the objects that would be listed at its
        node.
    """

    shells: Shells
    observation: Observation
    distance_step: float

    def accepted(self, lower: Floats, upper: Floats) -> Floats:
        """Return the share of each cell of observed log mass that enters the catalogue.

        That allows for the mass limits, and for the selection unless it acts before the errors.
        """
        observation = self.observation
        cone = self.shells.cone
        overlap = np.minimum(upper, observation.log_mmax) - np.maximum(lower, observation.log_mmin)
        within_limits = np.maximum(overlap, 0) / (upper - lower)
        if observation.scatter and cone.on_true_mass:
            return within_limits * np.ones((len(self.shells.node_distances), 1))
        if isinstance(cone.selection, MassLimit) and not cone.selection.width:
            # Where two sharp limits cut one cell, only the stricter counts.
            return np.minimum(within_limits, self.selected(lower, upper))
        return within_limits * self.selected(lower, upper)

    def selected(self, lower: Floats, upper: Floats) -> Floats:
        """Return the mean of f over each cell, and over any rounding of the distances."""
        limit = self.shells.cone.selection
        if self.distance_step and isinstance(limit, MassLimit):
            return self._selected_over_rounding(limit, lower, upper)
        return self._selected_at_nodes(lower, upper)

    def _selected_over_rounding(self, limit: MassLimit, lower: Floats, upper: Floats) -> Floats:
        """Return the mean of f over each cell, and over the volume that rounds to each node."""
        ratios = self._true_over_listed_distances()
        volume_shares = ratios**2 / (ratios**2).sum(axis=1, keepdims=True)

        # The true distances may lie outside the cone, where the limit is not tabulated. So the
        # limit is extrapolated from each node, along its slope in ln r.
        nearer = limit.limit_at_ln(self.shells.ln_node_distances - _SLOPE_STEP)
        further = limit.limit_at_ln(self.shells.ln_node_distances + _SLOPE_STEP)
        slopes = (further - nearer)[:, None] / (2 * _SLOPE_STEP)
        limit_shifts = slopes * np.log(ratios)

        parts = []
        for share, shift in zip(volume_shares.T, limit_shifts.T, strict=True):
            # Raising the limit is the same as lowering the cells.
            selected = self._selected_at_nodes(lower - shift[:, None], upper - shift[:, None])
            parts.append(share[:, None] * selected)
        return np.sum(parts, axis=0)

    def _true_over_listed_distances(self) -> Floats:
        """Return the (D, `_ROUNDING_POINTS`) ratios of true to listed distance at each node.

        The true values are spread evenly over the step that rounds to the listed one. If the
        catalogue lists redshifts, their ratio stands for that of the distances.
        """
        listed = self.shells.cone.coordinate_at(self.shells.node_distances)[:, None]
        offsets_in_steps = (np.arange(_ROUNDING_POINTS) + 0.5) / _ROUNDING_POINTS - 0.5
        offsets = self.distance_step * offsets_in_steps
        return np.maximum(1 + offsets / listed, _LEAST_DISTANCE_RATIO)

    def _selected_at_nodes(self, lower: Floats, upper: Floats) -> Floats:
        """Return the mean of f over each cell, at the exact distance of each node.

        A limit whose `width` in dex is under half that of the widest cell is taken as a sharp step.
        Any other selection is taken at the cell's centre.
        """
        cone = self.shells.cone
        distances = self.shells.node_distances[:, None]
        selection = cone.selection
        if isinstance(selection, MassLimit) and selection.width < np.max(upper - lower) / 2:
            return np.clip((upper - selection.limit(distances)) / (upper - lower), 0, 1)
        return cone.fraction((lower + upper) / 2, distances)
