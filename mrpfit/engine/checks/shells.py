"""The shells in which the checks count a light cone's objects, and a quadrature over them.

A shell is a slice of the cone in ln r, where r is comoving distance in Mpc/h, or in Mpc under
`units: physical`. The catalogue's *digest* holds its objects as counts and moments in bins of mass
and distance. The shells are its bins of distance, so that the counts in them are exact. Each has a
few Gauss–Legendre *nodes* in ln r, with weights wᵢ, and an integral over the cone's volume is

    ∫ g(r) dV = Σᵢ g(rᵢ) Vᵢ,   Vᵢ = 4π f_sky rᵢ³ wᵢ.

There are S shells and D nodes. See "What is checked" in docs/checks.md for the checks that use
them.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.bins import counts_below_edges, midpoints, run_starts
from mrpfit.engine.numerics.quadrature import Panels
from mrpfit.engine.observation.cone import Cone

_NODES_PER_SHELL = 3
# Shells are summed to this many e-folds nearer than the nearest object.
_INNER_REACH = 1.5
# In ln r: a distance that rounding error has put this far below an edge belongs above it.
_EDGE_TOLERANCE = 1e-12
# In ln r: a distance is kept this far above its shell's near edge, which a search would give to
# the shell below.
_ABOVE_EDGE = 1e-10


@dataclass(frozen=True)
class Shells:
    """The shells of a cone that the checks use.

    Attributes
    ----------
    cone : Cone
    ln_digest_edges : array
        ln r at the edges of all the digest's shells. Where distances are rounded, the inner edges
        lie midway between two rounded values, so some coincide.
    panels : Panels
        The quadrature in ln r, with a panel for each of the S shells. Those are the digest's, less
        any that have no width or that lie far nearer than every object.
    """

    cone: Cone
    ln_digest_edges: Floats
    panels: Panels

    @classmethod
    def of(cls, cone: Cone, ln_nearest: float, distance_step: float) -> "Shells":
        """Return the shells around a catalogue's objects.

        Parameters
        ----------
        ln_nearest : float
            ln r of the nearest object.
        distance_step : float
            The step to which the catalogue's column of distance or redshift is rounded, or zero.
        """
        # `cone.edges` bound thin cells, and `cone.shells` says which shell each cell is in.
        first_cells = run_starts(cone.shells)
        edges = np.append(cone.edges[first_cells], cone.edges[-1])
        if distance_step:
            steps_above = np.ceil(cone.coordinate_at(edges[1:-1]) / distance_step)
            midway = cone.distance_of(distance_step * (steps_above - 0.5))
            edges[1:-1] = np.clip(midway, edges[0], edges[-1])
        ln_edges = np.log(edges)
        distinct = np.unique(ln_edges)
        first = max(np.searchsorted(distinct, ln_nearest - _INNER_REACH) - 1, 0)
        return cls(cone, ln_edges, Panels(distinct[first:], _NODES_PER_SHELL))

    @property
    def edges(self) -> Floats:
        """The (S + 1,) distances that bound the shells."""
        return np.exp(self.panels.edges)

    @property
    def centres(self) -> Floats:
        """The (S,) distances midway between those edges."""
        return midpoints(self.edges)

    @property
    def ln_node_distances(self) -> Floats:
        """The (D,) values of ln r at the nodes, from near to far."""
        return self.panels.points

    @cached_property
    def node_distances(self) -> Floats:
        """The (D,) distances rᵢ of the nodes."""
        return np.exp(self.ln_node_distances)

    @cached_property
    def node_volumes(self) -> Floats:
        """The (D,) volumes Vᵢ that the nodes stand for."""
        solid_angle = 4 * math.pi * self.cone.shape.sky_fraction
        return solid_angle * self.node_distances**3 * self.panels.weights

    @cached_property
    def node_shells(self) -> Integers:
        """The (D,) index of each node's shell."""
        return np.arange(len(self.node_distances)) // _NODES_PER_SHELL

    def merged_edges(self, labels: Integers) -> Floats:
        """Return the distances that bound each run of shells with one of these (S,) labels."""
        return np.append(self.edges[run_starts(labels)], self.edges[-1])

    def moved_into_shells(self, ln_distances: Floats) -> Floats:
        """Return a digest's values of ln r, each moved if need be to lie within its own shell."""
        digest_shells = self.cone.shell_of(ln_distances + _EDGE_TOLERANCE)
        near = self.ln_digest_edges[digest_shells] + _ABOVE_EDGE
        far = self.ln_digest_edges[digest_shells + 1]
        return np.clip(ln_distances, near, far)

    def shell_of(self, ln_distances: Floats) -> Integers:
        """Return which of the S shells holds each of a digest's values of ln r."""
        return np.searchsorted(self.panels.edges[1:-1], self.moved_into_shells(ln_distances))

    def counts_outside(self, counts: Floats, near: float, far: float) -> tuple[float, float]:
        """Return the count nearer than the distance `near`, and the count further than `far`.

        Each of the (S,) `counts` is taken to be spread evenly through its shell's volume.
        """
        cumulative = counts_below_edges(counts)
        up_to_near, up_to_far = np.interp(np.array([near, far]) ** 3, self.edges**3, cumulative)
        return float(up_to_near), float(cumulative[-1] - up_to_far)
