"""A cone's counts in shells: an empty end, a smooth trend with distance, or large-scale structure.

Structure gives a shell of volume V a density that varies by √(P/V), for some power P. If the shells
scatter about a quadratic in distance by more than their counts allow, P is found from that scatter,
and the quadratic is a trend only if it stands out from structure of that size.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.checks.count_table import CountTable, Scores, powers_of
from mrpfit.engine.numerics.arrays import Floats, Integers, sums_by
from mrpfit.engine.numerics.counting import chi2_tail, merged_labels
from mrpfit.engine.numerics.quadrature import Panels
from mrpfit.engine.observation.cone import Cone

NODES_PER_SHELL = 3
# Shells are summed to this many e-folds nearer than the nearest object.
_INNER_REACH = 1.5
_LEAST_EXPECTED = 10
_TREND_DEGREE = 2
# Scatter about the trend that is less likely than this is taken for structure.
_SCATTER_IS_STRUCTURE = 0.01
_FEWEST_DEGREES_OF_SCATTER = 2
# Neighbouring shells share their structure, so their scatter understates its power on the scale
# of a whole cone by up to about this factor.
_LARGE_SCALE_FACTOR = 3.0
# In (Mpc/h)³: about the peak of the power spectrum of rich clusters, which no sample exceeds.
_GREATEST_POWER = 3e5
_BEYOND_STRUCTURE = 1e-3
# A trend of which an evolving fit leaves less than this share is not tested.
_LEAST_TREND_LEFT = 1e-4
_BISECTIONS = 40


@dataclass(frozen=True)
class Shells:
    """The shells of a cone that the checks use, with `NODES_PER_SHELL` Gauss nodes in each.

    `bounds` are the ln distances between the digest's shells. Where distances are rounded they lie
    midway between two steps, so some coincide.
    """

    cone: Cone
    bounds: Floats
    panels: Panels

    @classmethod
    def of(cls, cone: Cone, nearest: float, distance_step: float) -> "Shells":
        """Return the shells around objects whose least ln distance is `nearest`."""
        first_cells = np.flatnonzero(np.diff(cone.shells, prepend=-1))
        edges = np.r_[cone.edges[first_cells], cone.edges[-1]]
        if distance_step:
            steps_below = np.ceil(cone.coordinate_at(edges[1:-1]) / distance_step)
            midway = cone.distance_of(distance_step * (steps_below - 0.5))
            edges[1:-1] = np.clip(midway, edges[0], edges[-1])
        bounds = np.log(edges)
        distinct = np.unique(bounds)
        first = max(np.searchsorted(distinct, nearest - _INNER_REACH) - 1, 0)
        return cls(cone, bounds, Panels(distinct[first:], NODES_PER_SHELL))

    @property
    def edges(self) -> Floats:
        """The (S + 1,) distances between the shells."""
        return np.exp(self.panels.edges)

    @cached_property
    def distances(self) -> Floats:
        """The distances of the nodes, shell by shell."""
        return np.exp(self.panels.points)

    @cached_property
    def volumes(self) -> Floats:
        """The volume that each node stands for."""
        return 4 * math.pi * self.cone.shape.sky_fraction * self.distances**3 * self.panels.weights

    @cached_property
    def of_nodes(self) -> Integers:
        """Each node's shell."""
        return np.arange(len(self.distances)) // NODES_PER_SHELL

    def merged_edges(self, labels: Integers) -> Floats:
        """Return the distances between runs of shells that share a label."""
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        return np.r_[self.edges[starts], self.edges[-1]]

    def inside(self, ln_distances: Floats) -> Floats:
        """Return a digest's ln distances, each moved if need be to lie within its own shell."""
        shells = self.cone.shell_of(ln_distances + 1e-12)
        return np.clip(ln_distances, self.bounds[shells] + 1e-10, self.bounds[shells + 1])

    def holding(self, ln_distances: Floats) -> Integers:
        """Return the shell of each of a digest's ln distances."""
        return np.searchsorted(self.panels.edges[1:-1], self.inside(ln_distances))


@dataclass(frozen=True)
class RadialCounts:
    """The counts in S shells, merged so that each expects some, and what they show.

    Attributes
    ----------
    edges : (S + 1,) ndarray
        Comoving distances.
    seen, expected : (S,) ndarrays
    trend_p_value : float or None
        The chance of so strong a trend, beside the structure that the shells show.
    scatter_p_value : float or None
        The chance that unclustered objects would depart from the model as far as these do.
    rms, rms_about_trend : float
        The fractional scatter of the shells' densities beyond their noise.
    beyond_structure : bool
        Whether the shells differ by more than any structure could make them.
    """

    edges: Floats
    seen: Floats
    expected: Floats
    trend_p_value: float | None
    scatter_p_value: float | None
    rms: float
    rms_about_trend: float
    beyond_structure: bool

    @classmethod
    def of(cls, shells: Shells, table: CountTable, row_shells: Integers) -> "RadialCounts":
        """Return the counts of a table whose rows lie in these shells."""
        merged = merged_labels(sums_by(row_shells, table.expected.sum(axis=1)), _LEAST_EXPECTED)
        labels = merged[row_shells]
        seen = sums_by(labels, table.seen.sum(axis=1)).round(6)
        expected = sums_by(labels, table.expected.sum(axis=1))
        edges = shells.merged_edges(merged)
        volumes = sums_by(merged[shells.of_nodes], shells.volumes)

        scores = table.row_scores(labels)
        if scores.p_value is None:
            return cls(edges, seen, expected, None, None, 0.0, 0.0, False)
        centres = (edges[:-1] + edges[1:]) / 2
        modes = _Modes.of(scores, volumes, powers_of(centres, expected, _TREND_DEGREE, 0))
        unit = shells.cone.distances.unit if shells.cone.distances else 1.0
        greatest_power = _GREATEST_POWER * unit**3
        to_variance = table.inflation / seen.sum()
        return cls(
            edges,
            seen,
            expected,
            modes.trend_p_value(greatest_power),
            scores.p_value,
            rms=math.sqrt(modes.excess(with_trend=False) * to_variance),
            rms_about_trend=math.sqrt(modes.excess(with_trend=True) * to_variance),
            beyond_structure=modes.chance_under(greatest_power) < _BEYOND_STRUCTURE,
        )


@dataclass(frozen=True)
class _Modes:
    """Independent sums of the shells' excess counts, with the variances 1 + P · `sensitivities`.

    `trends`, (modes, T), holds what each of T independent trends would add to them.
    """

    values: Floats
    sensitivities: Floats
    trends: Floats

    @classmethod
    def of(cls, scores: Scores, volumes: Floats, trends: Floats) -> "_Modes":
        # What a unit change in each shell's ln density adds to the whitened scores.
        response = scores.whitener @ scores.covariance
        sensitivities, axes = np.linalg.eigh((response / volumes) @ response.T)
        shapes, sizes, _ = np.linalg.svd(axes.T @ response @ trends, full_matrices=False)
        # An evolving fit has already taken up some of the trends.
        untaken = sizes**2 > _LEAST_TREND_LEFT * scores.plain_variances.sum()
        return cls(axes.T @ scores.whitener @ scores.values, sensitivities, shapes[:, untaken])

    def chi2(self, power: float, *, with_trend: bool) -> float:
        """Return χ² under structure of this power, about the best trend or about none."""
        weights = 1 / np.sqrt(1 + power * np.maximum(self.sensitivities, 0))
        misses = weights * self.values
        if with_trend:
            design = weights[:, None] * self.trends
            misses = misses - design @ np.linalg.lstsq(design, misses, None)[0]
        return float(misses @ misses)

    def dof(self, *, with_trend: bool) -> int:
        return len(self.values) - (self.trends.shape[1] if with_trend else 0)

    def excess(self, *, with_trend: bool) -> float:
        """Return by how much χ² with no structure exceeds its degrees of freedom, if it does."""
        return max(self.chi2(0, with_trend=with_trend) - self.dof(with_trend=with_trend), 0)

    def power(self, *, with_trend: bool) -> float:
        """Return the power at which χ² equals its degrees of freedom, or zero if it is lower."""
        if not self.excess(with_trend=with_trend):
            return 0.0
        dof = self.dof(with_trend=with_trend)
        # Bisect in log10 P.
        low, high = -10.0, 20.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.chi2(10**middle, with_trend=with_trend) > dof:
                low = middle
            else:
                high = middle
        return 10**high

    def chance_under(self, power: float) -> float:
        """Return the chance of such scatter, or of such a trend, from structure of this power."""
        of_scatter = chi2_tail(self.chi2(power, with_trend=False), len(self.values))
        n_trends = self.trends.shape[1]
        return min(of_scatter, chi2_tail(self._gain(power), n_trends)) if n_trends else of_scatter

    def _gain(self, power: float) -> float:
        """Return the fall in χ² that the best trend gives, under structure of this power."""
        return self.chi2(power, with_trend=False) - self.chi2(power, with_trend=True)

    def trend_p_value(self, greatest_power: float) -> float | None:
        """Return the chance of so strong a trend; None if the fit has left none to test.

        If the shells are too few to show their scatter, it is taken to have `greatest_power`.
        """
        n_trends = self.trends.shape[1]
        if not n_trends:
            return None
        dof = self.dof(with_trend=True)
        if dof < _FEWEST_DEGREES_OF_SCATTER:
            return chi2_tail(self._gain(greatest_power), n_trends)
        if chi2_tail(self.chi2(0, with_trend=True), dof) > _SCATTER_IS_STRUCTURE:
            return chi2_tail(self._gain(0), n_trends)

        # The power is itself estimated, so the tail is that of F(2, dof), or less for one trend.
        gain = self._gain(_LARGE_SCALE_FACTOR * self.power(with_trend=True))
        return float((1 + gain / dof) ** (-dof / 2))


def expected_beyond(
    shells: Shells, expected: Floats, nearest: float, furthest: float
) -> tuple[float, float]:
    """Return the counts expected nearer and further than two distances, from each shell's."""
    cumulative = np.r_[0, np.cumsum(expected)]
    within = np.interp(np.array([nearest, furthest]) ** 3, shells.edges**3, cumulative)
    return float(within[0]), float(cumulative[-1] - within[1])
