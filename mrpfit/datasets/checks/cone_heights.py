"""Where a light cone's limit lies, and its seen and expected counts against height above it.

The *limit* at a distance is the higher of the selection's limiting log mass and `log_mmin`. An
object's *height* is its observed log mass less that limit, in dex. A limit's *blur* is the width
in dex over which a soft selection, or mass errors after a selection on true mass, spread it. A
sharp limit has none.

The cone is cut into *shells* of distance, and each has a few *nodes*: the points of a quadrature in
ln distance. Its tables have a row for each of the D nodes, and C columns of log mass. A *cell* is
one entry of them. The *excess* at a limit is the seen count near it, less the expected one.

The catalogue is read in one *pass*. That leaves its *digest*, which holds the objects as moments in
bins of mass and distance, and its *margins*, which usually hold a fine histogram of their heights.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.cone_distances import ConeDistances, selection_varies
from mrpfit.datasets.checks.cone_tables import ConeTables
from mrpfit.datasets.checks.lightest import step_among_lightest
from mrpfit.engine.checks.cone_grid import MASS_STEP
from mrpfit.engine.checks.fitted_model import Prediction
from mrpfit.engine.checks.limit import LimitCounts, SeenHeights
from mrpfit.engine.digest.margins import HEIGHT_EDGES, count_heights
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.bins import fractional_changes
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.scatter import cone_stretch_of

# The heights that bound the bins above a sharp limit.
_SHARP_HEIGHTS = np.concatenate(
    [
        np.arange(20) / 200,  # from 0, in steps of 0.005
        np.arange(10, 50) / 100,  # from 0.1, in steps of 0.01
        np.arange(10, 31) / 20,  # from 0.5 to 1.5, in steps of 0.05
    ]
)
# A blurred limit has this many bins for each width of its blur, out to this many widths.
_BINS_PER_BLUR = 4
_BLUR_REACH = 5
# In dex: a blur is taken as at least this.
_LEAST_BLUR = 0.01
# The expected counts are summed down to (c₁ blur + c₂ blur²) dex below a blurred limit.
# These are c₁ and c₂. The second term is there because faint objects are so much commoner.
_SUMMED_BLURS = 6
_SUMMED_PER_SQUARED_BLUR = 4
# In dex: the step of that sum.
_SUMMED_STEP = 0.05
# In dex: how well a digest with no counts by height places a limit.
_PLACED_BY_DIGEST = 0.005
# The tables' grid places a limit on true mass to about this times MASS_STEP²/σ dex, where σ is
# the mass error and MASS_STEP the usual width of a column, both in dex.
_PLACED_BY_GRID = 0.03
# If the mass errors change with flux or distance, that change is fitted to these objects, and
# decides how many scatter over the limit. Its uncertainty makes the excess there noisier by about
# this factor, in mocks.
_NOISE_UNDER_FITTED_ERRORS = 1.2
# In dex: a difference that is only rounding error.
_NEGLIGIBLE_DEX = 1e-9


@dataclass(frozen=True)
class ConeHeights:
    """A cone's limit, and the heights of its objects and of its tables' cells.

    Attributes
    ----------
    distances : ConeDistances
        The cone with its shells, and the catalogue's settings, digest and margins. Its `step` is
        that to which the listed distances or redshifts are rounded, or zero.
    tables : ConeTables
        The (D, C) counts that are seen, and those that the best fit expects. Its `node_counts` are
        the (D,) seen counts of the nodes.
    mean_error : float
        The objects' mean mass error, in dex.
    """

    distances: ConeDistances
    tables: ConeTables
    mean_error: float

    @property
    def log_mmin(self) -> float:
        """The `log_mmin` from which heights are measured.

        It is the one that the pass used, if that counted the heights, and otherwise the fit's. The
        two can differ, since the fit's moves to the edge of a bin if the masses are rounded.
        """
        margins = self.distances.margins
        if margins.height_counts is None:
            return self.distances.plan.observation.log_mmin
        return margins.log_mmin

    @property
    def has_limit(self) -> bool:
        """Whether there is a limit at all. Without one, there are no heights."""
        ln_distances = self.distances.shells.ln_node_distances
        return self.distances.cone.binding_limit(ln_distances, self.log_mmin) is not None

    @cached_property
    def node_limits(self) -> Floats:
        """The (D,) limiting log mass at each node."""
        return self._limits_at(self.distances.shells.ln_node_distances)

    @cached_property
    def of_cells(self) -> Floats:
        """The (D, C) height of each cell of the tables."""
        return self.tables.grid.column_masses - self.node_limits[:, None]

    @cached_property
    def of_objects(self) -> Floats:
        """The height of each of the weighted points that stand for the objects."""
        log_masses, ln_distances, _ = self.tables.objects.points
        return log_masses - self._limits_at(ln_distances)

    @cached_property
    def seen(self) -> SeenHeights:
        """The objects' heights, as the pass counted them, or else as those points show them."""
        counts = self.distances.margins.height_counts
        if counts is None:
            counts = count_heights(self.of_objects, self.tables.objects.weights)
        return SeenHeights.of(HEIGHT_EDGES, counts)

    @property
    def selection_binds_at_nodes(self) -> np.ndarray:
        """Whether the selection's limit is above `log_mmin`, at each of the D nodes."""
        return self.node_limits > self.log_mmin

    @cached_property
    def selection_binds_most(self) -> bool:
        """Whether most objects lie where the selection's limit is above `log_mmin`."""
        counts = self.tables.node_counts
        return bool(counts @ self.selection_binds_at_nodes > counts.sum() / 2)

    @cached_property
    def selection_blur(self) -> float:
        """The blur of the selection's limit, whether or not that is the higher."""
        cone = self.distances.cone
        if not isinstance(cone.selection, MassLimit):
            return 0.0
        blur_from_errors = self.mean_error if cone.on_true_mass else 0
        blur = math.hypot(cone.selection.width, blur_from_errors)
        return max(blur, _LEAST_BLUR) if blur else 0.0

    @property
    def blur(self) -> float:
        """The blur of the limit that binds most objects. `log_mmin` is always sharp."""
        return self.selection_blur if self.selection_binds_most else 0.0

    @property
    def noise_factor(self) -> float:
        """The factor by which the excess at the limit scatters more than Poisson noise."""
        scatter = self.distances.plan.observation.scatter
        errors_follow_flux_or_distance = bool(cone_stretch_of(scatter))
        return _NOISE_UNDER_FITTED_ERRORS if errors_follow_flux_or_distance else 1.0

    def counts(self) -> LimitCounts:
        """Return the counts against height, with those expected at the objects' own distances.

        The bins start at a sharp limit, or `_BLUR_REACH` blurs below a blurred one. The first also
        holds all that lies below it, and is at least as wide as any step between the masses.
        """
        mass_step = self._mass_step()
        edges = _with_wide_first_bin(_height_edges(self.blur), mass_step)
        expected, jacobian = self._expected_between(edges)
        return LimitCounts(
            edges,
            self.seen.counts_between(edges),
            expected,
            jacobian,
            blur=self.blur,
            resolution=self._resolution(mass_step),
            noise_factor=self.noise_factor,
        )

    def _limits_at(self, ln_distances: Floats) -> Floats:
        """Return the limiting log mass at each ln distance."""
        limits = self.distances.cone.binding_limit(ln_distances, self.log_mmin)
        assert limits is not None
        return limits

    def _mass_step(self) -> float:
        """Return the step in dex between the catalogue's masses, or zero if they have none."""
        rounding = self.distances.plan.observation.rounding
        if rounding:
            return rounding.step
        return step_among_lightest(self.distances.tally.digest)

    def _expected_between(self, edges: Floats) -> Prediction:
        """Return the (B,) expected counts between (B + 1,) edges of height.

        The first bin also holds all that lie below it. With the counts comes the (B, P) change in
        their logarithm, for 1σ along each of the P directions in which the fit is free.
        """
        fine_edges = self._integration_edges(edges)
        # Each node's seen count, over the count that a uniform density expects there.
        relative_densities = self.tables.node_densities
        fine = self.tables.grid.counts_by_height(self.node_limits, fine_edges, relative_densities)
        bin_starts = np.concatenate([[0], np.searchsorted(fine_edges, edges[1:-1])])
        expected = np.maximum(np.add.reduceat(fine.expected, bin_starts), 0)
        changes = np.add.reduceat(fine.changes, bin_starts)
        return Prediction(expected, fractional_changes(changes, expected))

    def _integration_edges(self, edges: Floats) -> Floats:
        """Return the heights between which the expected counts are integrated.

        They include `edges`, and go on down to the lowest height at which objects are expected.
        """
        blur = self.selection_blur
        depth = _SUMMED_BLURS * blur + _SUMMED_PER_SQUARED_BLUR * blur**2
        parts = [edges, _height_edges(blur), np.arange(-depth, 0, _SUMMED_STEP)]
        heights = np.unique(np.concatenate(parts))
        if self.tables.grid.distance_step:
            # Rounded distances put objects below even a sharp limit.
            heights = np.union1d(heights, -_SHARP_HEIGHTS)
        if math.isfinite(self.log_mmin):
            height_of_fitted_limit = self.distances.plan.observation.log_mmin - self.log_mmin
            heights = np.union1d(heights, [height_of_fitted_limit])
        return heights[heights <= edges[-1]]

    def _resolution(self, mass_step: float) -> float:
        """Return how far in dex rounding, or coarse sums, could seem to move the limit.

        The rounding is that of the catalogue's masses, to `mass_step` dex, and of its distances or
        redshifts. The causes add in quadrature.
        """
        distances = self.distances
        cone = distances.cone
        # The counts expected at each node, if each shell holds as many objects as are seen in it.
        node_expected = self.tables.given_distances.expected.sum(axis=1)

        # Steps in mass average out along a limit that crosses many of them.
        spread_of_limit = math.sqrt(np.cov(self.node_limits, aweights=node_expected, ddof=0))
        share_left = min(1, mass_step / (spread_of_limit + _NEGLIGIBLE_DEX))
        shifts = [mass_step / 2 * share_left]

        if selection_varies(cone):
            # Rounding a distance or redshift r to a step s is taken to move the limit by (s/r)² in
            # ln mass, and by 1 at most. That is averaged over the objects.
            relative_steps = distances.step / cone.coordinate_at(distances.shells.node_distances)
            ln_shift = np.average(np.minimum(relative_steps, 1) ** 2, weights=node_expected)
            shifts.append(ln_shift / LN10)
        if cone.selection and cone.on_true_mass and self.mean_error:
            shifts.append(_PLACED_BY_GRID * MASS_STEP**2 / max(self.mean_error, _LEAST_BLUR))
        if distances.margins.height_counts is None:
            shifts.append(_PLACED_BY_DIGEST)
        return math.hypot(*shifts)


def _height_edges(blur: float) -> Floats:
    """Return the edges of the bins of height, for a limit of this blur.

    They are among `HEIGHT_EDGES`, between which the pass counted the objects.
    """
    if not blur:
        return _SHARP_HEIGHTS
    n_above = _BINS_PER_BLUR * _BLUR_REACH
    near_limit = blur * np.arange(-n_above, n_above + 1) / _BINS_PER_BLUR
    higher = _SHARP_HEIGHTS[near_limit[-1] < _SHARP_HEIGHTS]
    wanted = np.concatenate([near_limit, higher])

    # The pass's outermost bins are open, so their outer edges are of no use.
    available = HEIGHT_EDGES[1:-1]
    next_up = np.searchsorted(available, wanted - _NEGLIGIBLE_DEX)
    return np.unique(available[np.minimum(next_up, len(available) - 1)])


def _with_wide_first_bin(edges: Floats, least_width: float) -> Floats:
    """Return the edges, less any that would make the first bin narrower than `least_width`."""
    later = edges[1:]
    return np.concatenate([edges[:1], later[later >= edges[0] + least_width]])
