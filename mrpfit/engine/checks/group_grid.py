"""A group survey's seen and expected counts, by distance, number of members and observed mass.

With m the true and m′ the observed log mass, φ = dn/dlog10 M, N a group's number of members and n̄
its mean (Murray et al. 2018, §7), the expected count is

    μ(shell, class, bin) = ∫ dV ∫ φ(m) P(N in class | n̄(m, z)) P(m′ in bin | m, σ(N)) dm.

There are S shells of distance, C classes of N and B bins of m′. Classes and bins end where the
cells of the catalogue's digest do, so the seen counts are exact. The integrals are sums over Z
redshifts and K true masses. Only n̄ changes with z: φ is taken at the data set's one redshift.
Masses and volumes are in the working units.

The *digest* holds the catalogue as sums in small cells (docs/methods.md, "The digest"). A *thin
slice* is a survey whose groups are all taken to lie at one redshift.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.checks.patterns import standardised_powers
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.digest.joint_digest import CELLS_PER_UNIT, JointCloud, JointDigest
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.posterior import SeenModel
from mrpfit.engine.numerics.arrays import Floats, Integers, exp_or_zero, sums_by
from mrpfit.engine.numerics.bins import fractional_changes
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.richness import GROUP_MASSES, Members

# The K true log masses are every fourth of the likelihood's. Their step is in dex.
_TRUE_MASSES = GROUP_MASSES[::4]
_TRUE_STEP = float(_TRUE_MASSES[1] - _TRUE_MASSES[0])
# In dex: a bin's edge cannot be sharper than the grid that it is summed on.
_LEAST_ERROR = 0.6 * _TRUE_STEP
# B is at most this. It is less if some edges would coincide.
_MOST_MASS_BINS = 8
# A smooth misfit of the form is a polynomial of this degree in true log mass.
_FLEXIBLE_DEGREE = 3
# The counts are smooth in distance, so are summed on panels of this width in ln distance, with so
# many nodes each, and interpolated.
_PANEL_WIDTH = 0.6
_PANEL_ORDER = 5
# This puts a log mass or an ln N that lies on an edge above it, whatever its rounding error.
_ABOVE_EDGE = 1e-9

# It takes the richness law's parameters, (K,) true log masses and (Z, 1) redshifts, to values of
# ln n̄ that broadcast to (Z, K).
LnMeanMembers = Callable[[Floats, Floats, Floats], Floats]


def in_thin_slice(groups: Cloud) -> JointCloud:
    """Return points in log mass and ln N as points with an ln distance too, which is zero."""
    ln_distances = np.zeros_like(groups.covariate)
    return JointCloud(np.array([groups.log_mass, ln_distances, groups.covariate]), groups.weights)


class _DepthRule(NamedTuple):
    """A quadrature over the volume of each shell.

    Attributes
    ----------
    redshifts : (Z,) array
    volumes : (S, Z) array
        The volume that each redshift stands for in each shell. These are weights of an
        interpolation, so some are negative.
    """

    redshifts: Floats
    volumes: Floats


@dataclass(frozen=True)
class GroupGrid:
    """Groups in S shells, C classes of N and B bins of observed log mass.

    Attributes
    ----------
    groups : JointCloud
        The digest's cells: the mean observed log mass, ln distance and ln N of each, and its count.
    scale : MassScale
        What places the edges of those cells in log mass.
    observation : Observation
        The limits on observed log mass, any rounding of it, and the volume of a thin slice.
    members : Members
        The distribution of N about n̄, and the error σ(N).
    ln_mean_members : callable
        It gives ln n̄, as `LnMeanMembers` describes. The *richness law's* parameters that it takes
        are the data set's nuisance parameters.
    shells : Shells or None
        None for a thin slice, which is one shell.
    z : float
        The redshift of a thin slice.
    """

    groups: JointCloud
    scale: MassScale
    observation: Observation
    members: Members
    ln_mean_members: LnMeanMembers
    shells: Shells | None
    z: float

    @property
    def group_masses(self) -> Floats:
        """The mean observed log mass in each of the digest's cells."""
        return self.groups.log_mass

    @property
    def group_ln_members(self) -> Floats:
        """The mean ln N in each of the digest's cells."""
        return self.groups.error_proxy

    @cached_property
    def least_members(self) -> Floats:
        """The (C,) least N of each class. The last class has no upper end.

        A class holds the whole numbers in one of the digest's cells of ln N.
        """
        min_members = self.members.min_members
        first_cell = math.ceil(CELLS_PER_UNIT * math.log(min_members))
        cells = np.arange(first_cell, CELLS_PER_UNIT * self.group_ln_members.max() + 1)
        least_in_cells = np.ceil(np.exp(cells / CELLS_PER_UNIT))
        return np.union1d([min_members], least_in_cells)

    @cached_property
    def mass_edges(self) -> Floats:
        """The (B + 1,) edges of bins that hold about equal numbers, from limit to limit."""
        observation = self.observation
        inner = observation.bin_edges(self._inner_cell_edges)
        return np.concatenate([[observation.log_mmin], inner, [observation.log_mmax]])

    @property
    def n_mass_bins(self) -> int:
        return len(self.mass_edges) - 1

    @cached_property
    def bin_masses(self) -> Floats:
        """The (B,) mean observed log mass of the groups in each bin."""
        counts = self.groups.weights
        sums = sums_by(self._group_bins, counts * self.group_masses, self.n_mass_bins)
        return sums / sums_by(self._group_bins, counts, self.n_mass_bins)

    def table(self, fitted: FittedModel, *, flexible: bool) -> CountTable:
        """Return the (S, C·B) table: a row for each shell, with the bins of each class in turn.

        If it is `flexible`, a refit may also add to ln φ any cubic in m.
        """

        # Most of the fit's parameters leave the richness law as it is.
        @cache
        def class_chances(richness_parameters: tuple[float, ...]) -> Floats:
            return self._class_chances(np.array(richness_parameters))

        def true_densities(model: SeenModel) -> Floats:
            """Return the (C, Z, K) groups per volume, in each class and cell of true mass."""
            phi = exp_or_zero(model(_TRUE_MASSES))
            return class_chances(tuple(model.nuisance)) * phi * _TRUE_STEP

        def expected_counts(model: SeenModel) -> Floats:
            return np.maximum(self._observed_counts(true_densities(model)), 0)

        expected, jacobian = fitted.predict(expected_counts)
        table = CountTable(self._seen_counts(*expected.shape), expected, jacobian)
        if not flexible:
            return table
        changes = self._changes_from_smooth_misfits(true_densities(fitted.best))
        return table.with_free_patterns(fractional_changes(changes, expected))

    def _changes_from_smooth_misfits(self, true_densities: Floats) -> Floats:
        """Return the (S, C·B, degree) derivatives of the counts, as x, x², … are added to ln φ.

        Here x is m less its mean, over its standard deviation, among the expected groups. The
        (C, Z, K) `true_densities` are the best fit's groups per volume.
        """
        volumes = self._depth_rule.volumes.sum(axis=0)
        counts_by_mass = np.maximum(volumes @ true_densities.sum(axis=0), 0)
        # The powers are held constant beyond the lightest and the heaviest expected group.
        powers = standardised_powers(
            _TRUE_MASSES, counts_by_mass, degree=_FLEXIBLE_DEGREE, n_outer=1
        )
        changes = [self._observed_counts(true_densities * power) for power in powers.T]
        return np.stack(changes, axis=-1)

    def _observed_counts(self, true_densities: Floats) -> Floats:
        """Return the (S, C·B) counts, from the (C, Z, K) groups per volume against true mass."""
        by_redshift = (true_densities @ self._bin_chances).swapaxes(0, 1)  # (Z, C, B)
        return self._depth_rule.volumes @ by_redshift.reshape(len(by_redshift), -1)

    def _seen_counts(self, n_rows: int, n_columns: int) -> Floats:
        """Return the (S, C·B) numbers of groups in the catalogue."""
        _, ln_distances, ln_members = self.groups.points
        rows = self.shells.shell_of(ln_distances) if self.shells else 0
        classes = np.searchsorted(np.log(self.least_members[1:]), ln_members + _ABOVE_EDGE)
        columns = classes * self.n_mass_bins + self._group_bins
        counts = sums_by(rows * n_columns + columns, self.groups.weights, n_rows * n_columns)
        return counts.reshape(n_rows, n_columns)

    @cached_property
    def _group_bins(self) -> Integers:
        """The bin of mass that holds each of the digest's cells."""
        return np.searchsorted(self._inner_cell_edges, self.group_masses + _ABOVE_EDGE)

    @cached_property
    def _inner_cell_edges(self) -> Floats:
        """The (B − 1,) edges of the digest's cells that lie just below even quantiles of mass."""
        order = np.argsort(self.group_masses)
        cumulative = self.groups.weights[order].cumsum()
        wanted_below = cumulative[-1] * np.arange(1, _MOST_MASS_BINS) / _MOST_MASS_BINS
        quantiles = self.group_masses[order[np.searchsorted(cumulative, wanted_below)]]
        edges = np.unique(JointDigest.edges_below(self.scale, quantiles))
        return edges[edges > self.group_masses.min()]

    @cached_property
    def _depth_rule(self) -> _DepthRule:
        """The quadrature over each shell's volume, on a few redshifts that all shells share."""
        shells = self.shells
        if shells is None:
            return _DepthRule(np.array([self.z]), np.array([[self.observation.volume]]))

        ln_near, ln_far = shells.panels.edges[[0, -1]]
        coarse = Panels(even_edges(ln_near, ln_far, _PANEL_WIDTH), _PANEL_ORDER)
        # Share the volume of each of the shells' own nodes among the coarse nodes around it.
        coarse_nodes, shares = coarse.basis(shells.ln_node_distances)
        n_shells = shells.node_shells[-1] + 1
        volumes = np.zeros((n_shells, len(coarse.points)))
        shared_volumes = shares * shells.node_volumes[:, None]
        np.add.at(volumes, (shells.node_shells[:, None], coarse_nodes), shared_volumes)
        return _DepthRule(shells.cone.redshift_at(np.exp(coarse.points)), volumes)

    def _class_chances(self, richness_parameters: Floats) -> Floats:
        """Return P(N in class | n̄), as a (C, Z, K) array."""
        z = self._depth_rule.redshifts[:, None]
        ln_mean = np.broadcast_to(
            self.ln_mean_members(richness_parameters, _TRUE_MASSES, z), (len(z), len(_TRUE_MASSES))
        )
        in_class_or_richer = self.members.at_least(self.least_members[:, None, None], ln_mean)
        return -np.diff(in_class_or_richer, axis=0, append=0)

    @cached_property
    def _bin_chances(self) -> Floats:
        """P(m′ in bin | m, σ(N)) for normal errors, as a (C, K, B) array.

        A class has the error of the geometric mean of its least and greatest N. The last has that
        of its least.
        """
        least = self.least_members
        greatest = np.append(least[1:] - 1, least[-1])
        sigmas = np.maximum(self.members.sigma(np.sqrt(least * greatest)), _LEAST_ERROR)
        offsets = self.mass_edges - _TRUE_MASSES[:, None]
        return np.diff(special.ndtr(offsets / sigmas[:, None, None]), axis=-1)
