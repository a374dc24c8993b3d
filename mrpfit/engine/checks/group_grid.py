"""A group survey's seen and expected counts, by distance, number of members and observed mass.

    n(shell, class, bin) = ∫ dV ∫ φ(m) P(N in class | n̄(m, z)) P(m′ in bin | m, σ(N)) dm

Classes and bins end where the digest's cells do, so the seen counts are exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from mrpfit.engine.checks.count_table import CountTable, powers_of
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.digest.joint_digest import CELLS_PER_UNIT, JointCloud, JointDigest
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.likelihood.posterior import SeenModel
from mrpfit.engine.numerics.arrays import Floats, Integers, densities, sums_by
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.richness import GROUP_MASSES, Members

_TRUE_MASSES = GROUP_MASSES[::4]
_TRUE_STEP = float(_TRUE_MASSES[1] - _TRUE_MASSES[0])
# An edge cannot be sharper than the grid that it is summed on.
_LEAST_ERROR = 0.6 * _TRUE_STEP
_MASS_BINS = 8
_FLEXIBLE_DEGREE = 3
# The counts are smooth in distance, so are summed on these panels in ln r and interpolated.
_PANEL_WIDTH = 0.6
_PANEL_ORDER = 5

# The richness's parameters, (K,) true log masses and (Z, 1) redshifts, to ln n̄.
LogMeanMembers = Callable[[Floats, Floats, Floats], Floats]


@dataclass(frozen=True)
class GroupGrid:
    """Groups in S shells, C classes of N and B bins of observed log mass.

    Attributes
    ----------
    groups : JointCloud
        The digest's cells: mean observed log mass, ln distance and ln N, and the count.
    shells : Shells or None
        None for a thin slice, which is one shell at the redshift `z`.
    """

    groups: JointCloud
    scale: MassScale
    observation: Observation
    members: Members
    log_mean: LogMeanMembers
    shells: Shells | None
    z: float

    @cached_property
    def least_members(self) -> Floats:
        """The (C,) least N of each class. The last class has no upper end."""
        first = math.log(self.members.min_members)
        last = self.groups.points[2].max()
        cells = np.arange(math.ceil(CELLS_PER_UNIT * first), CELLS_PER_UNIT * last + 1)
        return np.union1d([self.members.min_members], np.ceil(np.exp(cells / CELLS_PER_UNIT)))

    @cached_property
    def mass_edges(self) -> Floats:
        """The (B + 1,) edges of bins that hold about equal numbers, from limit to limit."""
        edges = self.observation.bin_edges(self._cell_edges)
        return np.r_[self.observation.log_mmin, edges, self.observation.log_mmax]

    @cached_property
    def mass_bins(self) -> Integers:
        """The bin of each of `groups`."""
        return np.searchsorted(self._cell_edges, self.groups.points[0] + 1e-9)

    @cached_property
    def _cell_edges(self) -> Floats:
        order = np.argsort(self.groups.points[0])
        cumulative = self.groups.weights[order].cumsum()
        ranks = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, _MASS_BINS) / _MASS_BINS)
        edges = np.unique(JointDigest.edges_below(self.scale, self.groups.points[0, order[ranks]]))
        return edges[edges > self.groups.points[0].min()]

    def table(self, fitted: FittedModel, *, flexible: bool) -> CountTable:
        """Return the table with a row for each shell, and the bins of each class in turn.

        If it is `flexible`, a refit may also change the mass function by any smooth factor.
        """
        chances_of = cache(lambda richness: self._class_chances(np.array(richness)))

        def true_counts(model: SeenModel) -> Floats:
            return chances_of(tuple(model.nuisance)) * densities(model(_TRUE_MASSES)) * _TRUE_STEP

        expected, freedom = fitted.response(
            lambda model: np.maximum(self._observed(true_counts(model)), 0)
        )
        table = CountTable(self._seen(expected.shape), expected, freedom)
        if not flexible:
            return table
        true = true_counts(fitted.best)
        by_mass = np.maximum(self._depth_rule[1].sum(axis=0) @ true.sum(axis=0), 0)
        powers = powers_of(_TRUE_MASSES, by_mass, _FLEXIBLE_DEGREE, 1)
        changes = np.stack([self._observed(true * power) for power in powers.T], axis=-1)
        return table.with_freedom(changes / np.where(expected, expected, np.inf)[..., None])

    def _observed(self, true: Floats) -> Floats:
        """Return the table's counts, from the (C, Z, K) counts per volume against true mass."""
        per_volume = (true @ self._bin_chances).swapaxes(0, 1)
        return self._depth_rule[1] @ per_volume.reshape(len(per_volume), -1)

    def _seen(self, shape: tuple[int, ...]) -> Floats:
        _, ln_distances, ln_members = self.groups.points
        rows = self.shells.holding(ln_distances) if self.shells else 0
        classes = np.searchsorted(np.log(self.least_members[1:]), ln_members + 1e-9)
        columns = classes * (len(self.mass_edges) - 1) + self.mass_bins
        cells = rows * shape[1] + columns
        return sums_by(cells, self.groups.weights, math.prod(shape)).reshape(shape)

    @cached_property
    def _depth_rule(self) -> tuple[Floats, Floats]:
        """Z redshifts, and the (S, Z) volume that each stands for in each shell."""
        shells = self.shells
        if shells is None:
            return np.array([self.z]), np.array([[self.observation.volume]])
        near, far = shells.panels.edges[[0, -1]]
        panels = Panels(even_edges(near, far, _PANEL_WIDTH), _PANEL_ORDER)
        columns, basis = panels.basis(shells.panels.points)
        volumes = np.zeros((shells.of_nodes[-1] + 1, len(panels.points)))
        np.add.at(volumes, (shells.of_nodes[:, None], columns), basis * shells.volumes[:, None])
        return shells.cone.redshift_at(np.exp(panels.points)), volumes

    def _class_chances(self, richness: Floats) -> Floats:
        """Return the (C, Z, K) chance of each class, at each redshift and true mass."""
        z = self._depth_rule[0][:, None]
        log_mean = np.broadcast_to(
            self.log_mean(richness, _TRUE_MASSES, z), (len(z), len(_TRUE_MASSES))
        )
        at_least = self.members.at_least(self.least_members[:, None, None], log_mean)
        return -np.diff(at_least, axis=0, append=0)

    @cached_property
    def _bin_chances(self) -> Floats:
        """The (C, K, B) chance of each bin, for each class and true mass."""
        least = self.least_members
        most = np.r_[least[1:] - 1, least[-1]]
        sigmas = np.maximum(self.members.sigma(np.sqrt(least * most)), _LEAST_ERROR)
        gaps = self.mass_edges - _TRUE_MASSES[:, None]
        return np.diff(special.ndtr(gaps / sigmas[:, None, None]), axis=-1)
