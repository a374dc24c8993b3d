"""The likelihood of a light cone whose mass errors follow flux or distance.

The density of objects at observed log mass m′ in a shell is a sum over the shell's slices k,

    n(m′, shell) = Σₖ Vₖ ∫ fₖ φ(m, zₖ) p(m′ | m, rₖ) dm,

where the selection fₖ is taken at m or at m′, and p averages over the errors at that true mass and
distance. With Λ the count of the whole cone and E that of one shell,

    uniform density:  ln L = Σ ln n(m′ᵢ, shellᵢ) − Λ
    free density:     ln L = Σ ln[n(m′ᵢ, shellᵢ) / E(shellᵢ)] + N ln Λ − Λ

Each n, E and Λ is a *row*: weights that are summed against dn/dlog10 M on one grid of true masses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import condense
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.catalog_terms import sum_in_bins
from mrpfit.engine.likelihood.interpolated_term import InterpolatedTerm
from mrpfit.engine.likelihood.terms import ScatteredTerm, Term
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.quadrature import PANEL_WIDTH, Panels, even_edges, mass_panels
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_slices import cone_slices
from mrpfit.engine.observation.kernel import scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import (
    LEAST_ERROR,
    Scatter,
    errors_at,
    observed_density,
    stretch_range,
)

# Panels of true mass span this many of the least error, and panels of observed mass likewise.
_TRUE_PANEL_IN_SIGMAS = 10
_OBSERVED_PANEL_IN_SIGMAS = 8
_OBSERVED_ORDER = 7
_NARROWEST_OBSERVED_PANEL = 0.08
# Errors are cut off at this share of their range: at 7σ of 10σ, if they are normal.
_SHARE_OF_REACH = 0.7
# This far above the heaviest object, in dex, hardly any is expected, so errors are ignored.
_BLURRED_MARGIN = 0.5
# A finer rounding than this, in dex, adds nothing to the errors.
_NOTABLE_ROUNDING = 0.025
# An object on or below a limit, as a digest can place it, is taken as this far above it, in dex.
_JUST_ABOVE = 0.008
# A flux limit rises by about this much across a slice, in dex.
_ACROSS_SLICE = 0.03
# This keeps the logarithm of a density finite.
_DENSITY_FLOOR = 1e-200


@dataclass(frozen=True)
class _Slice:
    """A slice as a survey of its own. Its true masses start at column `offset` of a row."""

    observation: Observation
    distance: float
    offset: int


@dataclass(frozen=True)
class SlicedCone:
    """The quadratures over distance and mass of one catalogue.

    Attributes
    ----------
    observation : Observation
        Of the whole cone, with the greatest errors that will be asked for.
    shells : dict
        Each shell's slices, from near to far.
    masses, widths : (K,) arrays
        The quadrature over true log mass.
    top : float
        The observed log mass above which errors are ignored.
    evolving : bool
        If so, each slice has a copy of `masses` at its own redshift.
    """

    cone: Cone
    observation: Observation
    shells: dict[int, list[_Slice]]
    masses: Floats
    widths: Floats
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
        """Return the slices and the grid of true mass for these objects.

        `density` is each cell's, relative to its shell's.
        """
        members = cone.shell_of(cloud.points[1])
        shell_counts = np.bincount(members, cloud.weights, cone.shells[-1] + 1).astype(float)
        parts = cone_slices(cone, shell_counts)
        surveys = [
            replace(observation, selection=cone.selection_of(part.weights * density))
            for part in parts
        ]
        top = min(cloud.points[0].max() + _BLURRED_MARGIN, observation.log_mmax)
        masses, widths = _true_mass_rule(surveys, top)
        shells: dict[int, list[_Slice]] = {}
        for number, (part, survey) in enumerate(zip(parts, surveys, strict=True)):
            offset = number * len(masses) if evolving else 0
            shells.setdefault(part.shell, []).append(_Slice(survey, part.distance, offset))
        return cls(cone, observation, shells, masses, widths, top, evolving)

    @cached_property
    def points(self) -> Floats:
        """The true log mass of each column of a row."""
        n_slices = sum(map(len, self.shells.values()))
        return np.tile(self.masses, n_slices if self.evolving else 1)

    @cached_property
    def redshifts(self) -> Floats:
        """The redshift of each column of a row, if the model evolves."""
        distances = [part.distance for slices in self.shells.values() for part in slices]
        return self.cone.redshift_at(np.array(distances)).repeat(len(self.masses))

    def term(self, cloud: JointCloud, variants: Sequence[Scatter], *, free: bool) -> Term:
        """Return the likelihood of these objects.

        With several `variants` of the errors, it is an `InterpolatedTerm` between them. It leaves
        out Σ ln V(m′ᵢ)/V under a selection on observed mass, which no parameter changes.
        """
        members = self.cone.shell_of(cloud.points[1])
        nodes = {
            shell: self._nodes(cloud[members == shell], shell)
            for shell in np.unique(members).tolist()
        }
        weights = np.concatenate([each_shell.weights for each_shell in nodes.values()])
        total = cloud.weights.sum(keepdims=True)
        if free:
            shell_counts = [each_shell.weights.sum() for each_shell in nodes.values()]
            weights = np.r_[weights, np.negative(shell_counts), total]

        found = [self._rows(errors, nodes, free=free) for errors in variants]
        # Rows are scaled to a sum of about one, and the constant restores that.
        scales = [rows.sum(axis=1, keepdims=True) for _, rows in found[0][0]]
        constant = float(weights @ np.log(np.vstack(scales)).ravel())
        terms = []
        for blocks, exposure in found:
            scaled = [(at, rows / scale) for (at, rows), scale in zip(blocks, scales, strict=True)]
            matrix = BlockRows.of(scaled, len(self.points))
            terms.append(
                ScatteredTerm(self.points, matrix, weights, exposure[None], total, constant)
            )
        return terms[0] if len(terms) == 1 else InterpolatedTerm(tuple(terms))

    def binned(self, errors: Scatter, edges: Floats) -> dict[int, BlockRows]:
        """Return for each shell the rows of its counts between `edges`, and then of its total."""
        rows = {}
        for shell, slices in self.shells.items():
            counts = self._binned(errors, slices, np.r_[-np.inf, edges, np.inf])
            with_total = np.vstack([counts[1:-1], counts.sum(axis=0)])
            rows[shell] = BlockRows.of([(slices[0].offset, with_total)], len(self.points))
        return rows

    def _rows(
        self, errors: Scatter, nodes: dict[int, Cloud], *, free: bool
    ) -> tuple[list[tuple[int, Floats]], Floats]:
        """Return the rows whose logarithms ln L sums, as blocks; and the row of Λ."""
        limits = np.array([self.observation.log_mmin, self.observation.log_mmax])
        objects, shell_exposures = [], []
        exposure = np.zeros(len(self.points))
        for shell, slices in self.shells.items():
            offset = slices[0].offset
            count = self._binned(errors, slices, limits)
            exposure[offset : offset + count.size] += count[0]
            if shell in nodes:
                rows = self._object_rows(errors, slices, nodes[shell].log_mass)
                objects.append((offset, rows + _DENSITY_FLOOR))
                shell_exposures.append((offset, count + _DENSITY_FLOOR))
        if free:
            return [*objects, *shell_exposures, (0, exposure[None])], exposure
        return objects, exposure

    @cached_property
    def _bin_width(self) -> float | None:
        """The step of the masses, if they are rounded enough to be fitted as bins."""
        rounding = self.observation.rounding
        return rounding.step if rounding and rounding.step > _NOTABLE_ROUNDING else None

    @cached_property
    def _observed_panel(self) -> float:
        """The width in dex over which n(m′) is smooth. A step in true mass is blurred by σ."""
        observation = self.observation
        if not (observation.model_breaks or (self.cone.selection and self.cone.on_true_mass)):
            return PANEL_WIDTH
        assert observation.scatter
        width = _OBSERVED_PANEL_IN_SIGMAS * stretch_range(observation.scatter)[0]
        return float(np.clip(width, _NARROWEST_OBSERVED_PANEL, PANEL_WIDTH))

    def _nodes(self, cloud: JointCloud, shell: int) -> Cloud:
        """Return the few observed log masses, and their weights, that stand for one shell's."""
        masses, weights = cloud.points[0], cloud.weights
        if self._bin_width:
            assert self.observation.rounding
            masses, bins = np.unique(self.observation.rounding.nearest(masses), return_inverse=True)
            return Cloud(masses, 0 * masses, np.bincount(bins, weights).astype(float))
        # Each is a width and a number of nodes. The second axis, of errors, is not used here.
        tiles = (self._observed_panel, _OBSERVED_ORDER), (1.0, 1)
        objects = Cloud(masses, 0 * masses, weights)
        # Below this mass, a sharp limit hides some of the shell.
        seen_throughout = self.shells[shell][-1].observation.on_observed.lightest
        partly_seen = masses < seen_throughout + _ACROSS_SLICE
        sides = [objects[side] for side in (partly_seen, ~partly_seen) if side.any()]
        return Cloud.joined([condense(side, tiles) for side in sides])

    def _object_rows(self, errors: Scatter, slices: list[_Slice], observed: Floats) -> Floats:
        """Return n(m′, shell), divided by the share of the cone's volume that detects m′ there.

        That share leaves out a selection on true mass. It is not smooth, and no parameter changes
        it. For rounded masses both are integrals over the bin.
        """
        places, averaging = observed, np.eye(len(observed))
        if self._bin_width:
            places, averaging = self._rule_in_bins(slices, observed)
        lightest = min(part.observation.on_observed.lightest for part in slices)
        visible = np.maximum(places, lightest + _JUST_ABOVE)
        seen = [
            averaging * np.exp(part.observation.on_observed.log_fraction(visible))
            for part in slices
        ]
        # A selection on true mass is part of the density, which then holds the slices' volumes.
        share = np.sum(seen, axis=(0, 2)) / (len(slices) if self.cone.on_true_mass else 1)
        rows = [
            weights @ self._density(errors, part, places)
            for part, weights in zip(slices, seen, strict=True)
        ]
        return self._joined(rows) / share[:, None]

    def _rule_in_bins(self, slices: list[_Slice], centres: Floats) -> tuple[Floats, Floats]:
        """Return observed log masses, and the (bins, masses) weights that sum over each bin."""
        assert self._bin_width
        ends = np.add.outer(centres, [-self._bin_width / 2, self._bin_width / 2])
        ends = np.clip(ends, self.observation.log_mmin, self.observation.log_mmax)
        breaks = np.concatenate([part.observation.on_observed.breaks for part in slices])
        places, widths = Panels(np.unique(ends.round(9)), order=3).rule(breaks)
        inside = (places > ends[:, :1]) & (places < ends[:, 1:])
        used = inside.any(axis=0)
        return places[used], (inside * widths)[:, used]

    def _binned(self, errors: Scatter, slices: list[_Slice], edges: Floats) -> Floats:
        """Return the rows of one shell's counts between `edges` of observed log mass."""
        rows = []
        for part in slices:
            survey = part.observation
            counts = np.zeros((len(edges) - 1, len(self.masses)))
            low = max(survey.lightest_observed, survey.on_true.lightest - _reach(errors, part))
            if low < self.top:
                panels = Panels(even_edges(low, self.top, self._observed_panel), _OBSERVED_ORDER)
                breaks = np.r_[edges, survey.on_observed.breaks, survey.model_breaks]
                observed, widths = panels.rule(breaks)
                seen = widths * np.exp(survey.log_accepted(observed))
                density = seen[:, None] * self._density(errors, part, observed)
                counts += sum_in_bins(observed, density, edges)
            heavy = self.masses > self.top
            seen = self._volumes(part)[heavy] * np.exp(survey.log_accepted(self.masses[heavy]))
            counts[:, heavy] += sum_in_bins(self.masses[heavy], np.diag(seen), edges)
            rows.append(counts)
        return self._joined(rows)

    def _density(self, errors: Scatter, part: _Slice, observed: Floats) -> Floats:
        """Return (J, K) rows of a slice's n(m′), before any selection on observed mass."""
        reach = _reach(errors, part)
        near = (self.masses > observed.min() - reach) & (self.masses < observed.max() + reach)
        near &= self.masses > part.observation.on_true.lightest
        here = errors_at(errors, part.distance)
        rows = np.zeros((len(observed), len(self.masses)))
        rows[:, near] = observed_density(here, 1.0, observed, self.masses[near], LEAST_ERROR)
        return rows * self._volumes(part)

    def _volumes(self, part: _Slice) -> Floats:
        """Return the quadrature's weights times the volume that shows each true mass."""
        seen = np.exp(part.observation.on_true.log_fraction(self.masses))
        return self.widths * self.observation.volume * seen

    def _joined(self, rows_of_slices: list[Floats]) -> Floats:
        return np.hstack(rows_of_slices) if self.evolving else np.sum(rows_of_slices, axis=0)


def _reach(errors: Scatter, part: _Slice) -> float:
    """Return how far in dex an object in this slice can scatter."""
    here = errors_at(errors, part.distance)
    return _SHARE_OF_REACH * scatter_reach(here, max(stretch_range(here)[1], LEAST_ERROR))


def _true_mass_rule(surveys: list[Observation], top: float) -> tuple[Floats, Floats]:
    """Return points and weights in true log mass that resolve the errors and each slice's limit."""
    errors, log_mmax = surveys[0].scatter, surveys[0].log_mmax
    assert errors
    least, greatest = np.maximum(stretch_range(errors), LEAST_ERROR)
    reach = _SHARE_OF_REACH * scatter_reach(errors, greatest)
    low = min(max(survey.on_true.lightest, survey.lightest_observed - reach) for survey in surveys)
    width = min(_TRUE_PANEL_IN_SIGMAS * least, PANEL_WIDTH)
    panels = mass_panels(low, top + width, log_mmax + reach, width)
    panels = panels.split_at([top, log_mmax, *surveys[0].model_breaks])
    kinks = np.concatenate([survey.on_true.breaks for survey in surveys])
    return panels.rule(kinks)
