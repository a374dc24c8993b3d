"""The likelihood of a light cone whose mass errors follow flux or distance.

A cone is cut into *shells*, each an eighth of an e-fold of distance thick, and those into thinner
*slices*. The density of objects at observed log10 mass m′ in a shell is a sum over its slices k,

    n(m′, shell) = Σₖ Vₖ ∫ fₖ φ(m, zₖ) p(m′ | m, rₖ) dm.

Here m is true log mass and φ = dn/dlog10 M. Vₖ is the slice's volume, rₖ its distance and zₖ its
redshift. The selection fₖ is taken at m or at m′. p is the probability per dex of observing m′,
averaged over the sizes of error that objects have at that true mass and distance. With N objects,
Λ the expected count of the whole cone, and E that of one shell,

    uniform density:  ln L = Σ ln n(m′ᵢ, shellᵢ) − Λ
    free density:     ln L = Σ ln[n(m′ᵢ, shellᵢ) / E(shellᵢ)] + N ln Λ − Λ

A *free* density lets each shell hold any number of objects, so that only their masses are fitted.
It may vary across a shell too. Vₖ is then weighted by the `density` that `SlicedCone.of` is given.

Each n, E and Λ is a *row*: K weights that are summed against φ on one grid of true masses. If the
model evolves, each slice has its own copy of that grid among the K columns. A shell's rows are then
worked out only in the S columns of its own slices, and a `PlacedRows` holds them with the first of
those columns. Otherwise S = K. `slice_rows.py` gives the rows of one slice. Integrals over mass are
split into *panels*, each with its own Gauss rule.

The sum over a shell's objects is taken at a few weighted observed masses, its *nodes*. Each panel
of observed mass has up to `OBSERVED_ORDER` of them, whose weights give the objects' own sum of any
polynomial through them. Coarsely rounded masses have one node at each rounded value instead.

Masses and distances are in Msun/h and Mpc/h, or in Msun and Mpc. See "Errors that follow flux or
distance" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import Tile, condense
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.interpolated_term import InterpolatedTerm
from mrpfit.engine.likelihood.slice_rows import OBSERVED_ORDER, Slice, true_mass_rule
from mrpfit.engine.likelihood.terms import ScatteredTerm, Term
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.numerics.block_rows import BlockRows, PlacedRows
from mrpfit.engine.numerics.quadrature import EDGE_DECIMALS, PANEL_WIDTH, Panels
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_slices import cone_slices
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import Scatter, stretch_range

# Where it must resolve the errors, a panel of observed mass spans this many times the least error,
# but no less than this many dex.
_OBSERVED_PANEL_IN_SIGMAS = 8
_NARROWEST_OBSERVED_PANEL = 0.08
# `SlicedCone.top` is this many dex above the heaviest object, where hardly any is expected.
_BLURRED_MARGIN = 0.5
# Masses that are rounded to a step no greater than this, in dex, are fitted as if unrounded.
_NOTABLE_ROUNDING = 0.025
# The number of points at which the bin of a rounded mass is summed, in each part of it over which
# the selection is smooth.
_POINTS_IN_BIN = 3
# A node can lie on or below a shell's lowest limit, where nothing is seen. So the selection is
# always taken at least this far above that limit, in dex.
_JUST_ABOVE = 0.008
# A flux limit rises by about this much across a slice, in dex.
_ACROSS_SLICE = 0.03
# This is added to the entries of rows, to keep the logarithm of a density finite.
_DENSITY_FLOOR = 1e-200
# The objects' listed errors are not used here, so the nodes need only one value along that axis.
_UNUSED_AXIS = Tile(width=1.0, order=1)


class _Rows(NamedTuple):
    """The rows of ln L = Σ weight · ln(row · φ) − exposure · φ, under one model of the errors.

    `exposure` is the (K,) row of Λ.
    """

    in_logarithms: list[PlacedRows]
    exposure: Floats


@dataclass(frozen=True)
class SlicedCone:
    """The quadratures over distance and true mass of one catalogue.

    Attributes
    ----------
    cone : Cone
    observation : Observation
        That of the whole cone, with the greatest errors that will be asked for.
    shells : dict
        The slices of each shell, from near to far, by the shell's number.
    masses : array
        The true log masses of the quadrature that all slices share.
    top : float
        The observed log mass up to which the expected counts, such as E and Λ, integrate n. Objects
        of a greater true log mass are counted as if they had no errors, at m′ = m.
    evolving : bool
        Whether the model evolves. If so, a row has a copy of `masses` for each slice, at that
        slice's redshift. If not, the slices' weights are added on one copy.
    """

    cone: Cone
    observation: Observation
    shells: dict[int, list[Slice]]
    masses: Floats
    top: float
    evolving: bool

    @classmethod
    def of(
        cls,
        cone: Cone,
        observation: Observation,
        cloud: JointCloud,
        *,
        evolving: bool,
        density: Floats | float = 1.0,
    ) -> "SlicedCone":
        """Return the slices and the grid of true mass that suit a weighted cloud of objects.

        The cone's finest steps of distance are its *cells*. `density` is the number density of
        objects in each cell over that at its shell's mean ln r: an (n_cells,) array, or one number.
        """
        object_shells = cone.shell_of(cloud.ln_distance)
        n_shells = cone.shells[-1] + 1  # `cone.shells` numbers each cell's shell, from 0
        shell_counts = sums_by(object_shells, cloud.weights, n_shells)
        extents = cone_slices(cone, shell_counts)
        # Each slice is observed as the whole cone is, but with a selection that keeps to its cells.
        # An extent's `weights` are 1 in those cells, and 0 in all others.
        slice_observations = [
            replace(observation, selection=cone.selection_of(extent.weights * density))
            for extent in extents
        ]
        top = min(cloud.log_mass.max() + _BLURRED_MARGIN, observation.log_mmax)
        masses, widths = true_mass_rule(slice_observations, top)

        shells: dict[int, list[Slice]] = {}
        for number, extent in enumerate(extents):
            first_column = number * len(masses) if evolving else 0
            new_slice = Slice(
                slice_observations[number], extent.distance, masses, widths, first_column
            )
            shells.setdefault(extent.shell, []).append(new_slice)
        return cls(cone, observation, shells, masses, top, evolving)

    @cached_property
    def points(self) -> Floats:
        """The (K,) true log masses of the columns of a row."""
        n_slices = sum(len(slices) for slices in self.shells.values())
        return np.tile(self.masses, n_slices if self.evolving else 1)

    @cached_property
    def redshifts(self) -> Floats:
        """The (K,) redshifts of the columns of a row, if the model evolves."""
        distances = [part.distance for slices in self.shells.values() for part in slices]
        return self.cone.redshift_at(np.array(distances)).repeat(len(self.masses))

    def term(self, cloud: JointCloud, variants: Sequence[Scatter], *, free: bool) -> Term:
        """Return the likelihood of a weighted cloud of objects, at a uniform or a `free` density.

        The `variants` are models of the errors, from the least to the greatest. If there are
        several, it is an `InterpolatedTerm`, in which a nuisance parameter moves between them.

        Under a selection on observed mass it leaves out Σ ln s(m′ᵢ, shellᵢ), which no parameter
        changes. There s is the share of the cone's volume that lies in the shell and detects m′ᵢ.
        """
        nodes = self._nodes_by_shell(cloud)
        n_objects = cloud.weights.sum()
        weights = _row_weights(list(nodes.values()), n_objects, free=free)
        rows_by_variant = [self._rows(errors, nodes, free=free) for errors in variants]

        # Rows are scaled to a sum of about one, and the constant restores that. All variants take
        # the scales of the first, so that they can be interpolated.
        scales = [
            part.values.sum(axis=1, keepdims=True) for part in rows_by_variant[0].in_logarithms
        ]
        constant = float(weights @ np.log(np.vstack(scales)).ravel())
        terms = [
            ScatteredTerm.of_one_class(
                self.points,
                self._scaled_matrix(rows.in_logarithms, scales),
                weights,
                exposure=rows.exposure,
                n_halos=n_objects,
                constant=constant,
            )
            for rows in rows_by_variant
        ]
        return terms[0] if len(terms) == 1 else InterpolatedTerm(tuple(terms))

    def count_matrices(self, errors: Scatter, edges: Floats) -> dict[int, BlockRows]:
        """Return for each shell the (n_bins + 1, K) rows of its expected counts.

        They are those between the `edges` of observed log mass, and then the shell's whole count E.
        All are within the catalogue's limits on observed mass.
        """
        open_edges = np.concatenate([[-np.inf], edges, [np.inf]])
        matrices = {}
        for shell, slices in self.shells.items():
            rows = self._count_rows(errors, slices, open_edges)
            with_total = np.vstack([rows[1:-1], rows.sum(axis=0)])
            placed = PlacedRows(slices[0].first_column, with_total)
            matrices[shell] = BlockRows.of([placed], len(self.points))
        return matrices

    def _nodes_by_shell(self, cloud: JointCloud) -> dict[int, Cloud]:
        """Return the nodes of each occupied shell, from near to far."""
        object_shells = self.cone.shell_of(cloud.ln_distance)
        return {
            shell: self._nodes(cloud[object_shells == shell], shell)
            for shell in np.unique(object_shells).tolist()
        }

    def _nodes(self, cloud: JointCloud, shell: int) -> Cloud:
        """Return a few weighted observed log masses that stand for one shell's objects."""
        if self._bin_width:
            assert self.observation.rounding
            rounded = self.observation.rounding.nearest(cloud.log_mass)
            centres, bins = np.unique(rounded, return_inverse=True)
            return Cloud(centres, np.zeros(len(centres)), sums_by(bins, cloud.weights))

        objects = Cloud(cloud.log_mass, np.zeros(len(cloud.weights)), cloud.weights)
        furthest_slice = self.shells[shell][-1]
        # Below this mass, a sharp limit hides some of the shell. The two sides are condensed apart.
        seen_throughout = furthest_slice.observation.on_observed.lightest + _ACROSS_SLICE
        partly_seen = objects.log_mass < seen_throughout
        sides = [objects[side] for side in (partly_seen, ~partly_seen) if side.any()]
        # A `Tile` is a panel's greatest width and its number of nodes, along one axis of the cloud.
        tiles = (Tile(self._observed_panel, OBSERVED_ORDER), _UNUSED_AXIS)
        return Cloud.joined([condense(side, tiles) for side in sides])

    def _rows(self, errors: Scatter, nodes: dict[int, Cloud], *, free: bool) -> _Rows:
        """Return the rows of ln L, in the order of `_row_weights`."""
        limits = np.array([self.observation.log_mmin, self.observation.log_mmax])
        node_rows = []
        shell_rows = []
        exposure = np.zeros(len(self.points))
        for shell, slices in self.shells.items():
            first_column = slices[0].first_column
            count_row = self._count_rows(errors, slices, limits)
            exposure[first_column : first_column + count_row.size] += count_row[0]
            if shell in nodes:
                rows = self._node_rows(errors, slices, nodes[shell].log_mass)
                node_rows.append(PlacedRows(first_column, rows + _DENSITY_FLOOR))
                shell_rows.append(PlacedRows(first_column, count_row + _DENSITY_FLOOR))
        if free:
            return _Rows([*node_rows, *shell_rows, PlacedRows(0, exposure[None])], exposure)
        return _Rows(node_rows, exposure)

    def _scaled_matrix(self, parts: list[PlacedRows], scales: list[Floats]) -> BlockRows:
        """Return the matrix of these parts, with each divided by its (n_rows, 1) scales."""
        scaled = [
            PlacedRows(part.first_column, part.values / scale)
            for part, scale in zip(parts, scales, strict=True)
        ]
        return BlockRows.of(scaled, len(self.points))

    def _node_rows(self, errors: Scatter, slices: list[Slice], observed: Floats) -> Floats:
        """Return one shell's (J, S) rows of n(m′, shell) / s(m′, shell), at J observed log masses.

        s is the share of the cone's volume that lies in the shell and detects m′. It is not smooth,
        and no parameter changes it. With no selection, or one on true mass, it is 1. For rounded
        masses, both n and s are integrals over the bin.
        """
        if self._bin_width:
            log_masses, mass_weights = self._rule_in_bins(slices, observed)
        else:
            log_masses = observed
            mass_weights = np.eye(len(observed))
        selections = [part.observation.on_observed for part in slices]
        lightest = min(selection.lightest for selection in selections)
        above_limit = np.maximum(log_masses, lightest + _JUST_ABOVE)
        weights_by_slice = [
            mass_weights * np.exp(selection.ln_fraction(above_limit)) for selection in selections
        ]

        # A slice's selection is Vₖ fₖ over the cone's volume. If that acts on observed mass, it is
        # in these weights. If on true mass, it is in `density_rows`, and is 1 in the weights.
        detected_share = np.sum(weights_by_slice, axis=(0, 2))
        if self.cone.on_true_mass:
            detected_share /= len(slices)
        rows_by_slice = [
            weights @ part.density_rows(errors, log_masses)
            for part, weights in zip(slices, weights_by_slice, strict=True)
        ]
        return self._joined(rows_by_slice) / detected_share[:, None]

    def _rule_in_bins(self, slices: list[Slice], centres: Floats) -> tuple[Floats, Floats]:
        """Return observed log masses, and the (n_bins, n_masses) weights that sum over each bin."""
        assert self._bin_width
        half_width = self._bin_width / 2
        limits = (self.observation.log_mmin, self.observation.log_mmax)
        lower = np.clip(centres - half_width, *limits)
        upper = np.clip(centres + half_width, *limits)
        edges = np.unique(np.concatenate([lower, upper]).round(EDGE_DECIMALS))
        breaks = np.concatenate([part.observation.on_observed.breaks for part in slices])
        log_masses, widths = Panels(edges, _POINTS_IN_BIN).rule(breaks)

        in_bin = (log_masses > lower[:, None]) & (log_masses < upper[:, None])
        is_used = in_bin.any(axis=0)
        return log_masses[is_used], np.where(in_bin, widths, 0.0)[:, is_used]

    def _count_rows(self, errors: Scatter, slices: list[Slice], edges: Floats) -> Floats:
        """Return one shell's (n_bins, S) rows of counts between `edges` of observed log mass."""
        rows_by_slice = [
            part.count_rows(errors, edges, self.top, self._observed_panel) for part in slices
        ]
        return self._joined(rows_by_slice)

    def _joined(self, rows_by_slice: list[Floats]) -> Floats:
        """Return a shell's rows: its slices' side by side if the model evolves, or else added."""
        if self.evolving:
            return np.hstack(rows_by_slice)
        return np.sum(rows_by_slice, axis=0)

    @cached_property
    def _bin_width(self) -> float | None:
        """The step of the masses in dex, if they are rounded enough to be fitted as bins."""
        rounding = self.observation.rounding
        return rounding.step if rounding and rounding.step > _NOTABLE_ROUNDING else None

    @cached_property
    def _observed_panel(self) -> float:
        """The width in dex over which n(m′) is smooth.

        The model or the selection may have a step in true mass. The errors smooth that only over a
        few σ, so the width then follows the least error.
        """
        selects_true_mass = self.cone.selection and self.cone.on_true_mass
        if not (self.observation.model_breaks or selects_true_mass):
            return PANEL_WIDTH
        assert self.observation.scatter
        # These errors are a factor, or *stretch*, on σ = 1 dex. So its range is theirs, in dex.
        least_error, _ = stretch_range(self.observation.scatter)
        width = _OBSERVED_PANEL_IN_SIGMAS * least_error
        return float(np.clip(width, _NARROWEST_OBSERVED_PANEL, PANEL_WIDTH))


def _row_weights(nodes_by_shell: list[Cloud], n_objects: float, *, free: bool) -> Floats:
    """Return the factor on the logarithm of each row in ln L.

    The rows of n come first, with the weights of the nodes. Under a free density each shell's E
    follows, with minus its number of objects, and then Λ, with N.
    """
    node_weights = np.concatenate([nodes.weights for nodes in nodes_by_shell])
    if not free:
        return node_weights
    shell_weights = [-nodes.weights.sum() for nodes in nodes_by_shell]
    return np.concatenate([node_weights, shell_weights, [n_objects]])
