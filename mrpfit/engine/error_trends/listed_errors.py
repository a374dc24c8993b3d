"""The errors that a light cone lists, as a smooth function of observed flux and of distance.

    ln σ = A(h) + B(ln r),   h = log mass − baseline(r)

The *height* h is the log of the flux over its limit, if the baseline is that limit. A and B are
broken lines, with a prior that keeps them straight where there are few objects.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud, JointDigest
from mrpfit.engine.numerics.arrays import Floats, Integers, weighted_gram
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import SHELLS_PER_EFOLD, Cone, MassLimit
from mrpfit.engine.observation.scatter import LEAST_ERROR, ConeStretch, Scatter, Stretch

# Knots in height, in dex, lie close together for this far above the faintest objects.
_FINE_SPAN = 1.3
FINE_KNOT_STEP = 0.1
_COARSE_KNOT_STEP = 0.3
_DISTANCE_KNOT_STEP = 0.25
# The prior's rms change of slope over one dex of height, and over one e-fold of distance.
_HEIGHT_BEND = 1.5
_DISTANCE_BEND = 0.5
# The faintest objects, up to this share, are too few or too blurred by the digest to show a slope.
_FAINTEST_SHARE = 0.01
_BIN_WIDTH = 0.025
_TABLE_STEP = 0.01
# A baseline that rises by less than this across the cone, in dex, is no flux limit.
_LEAST_RISE = 0.01


@dataclass(frozen=True)
class Knots:
    """The corners of A and B. A vector of coefficients holds A at its knots, and then B."""

    heights: Floats
    ln_distances: Floats

    def __len__(self) -> int:
        return len(self.heights) + len(self.ln_distances)

    def of_height(self, coefficients: Floats, heights: Floats) -> Floats:
        return np.interp(heights, self.heights, coefficients[: len(self.heights)])

    def of_distance(self, coefficients: Floats, ln_distances: Floats) -> Floats:
        return np.interp(ln_distances, self.ln_distances, coefficients[len(self.heights) :])

    def ln_sigma(self, coefficients: Floats, heights: Floats, ln_distances: Floats) -> Floats:
        return self.of_height(coefficients, heights) + self.of_distance(coefficients, ln_distances)

    def design(self, heights: Floats, ln_distances: Floats) -> Floats:
        """Return the (n, knots) matrix that turns coefficients into ln σ at these places."""
        return np.array(
            [self.ln_sigma(unit, heights, ln_distances) for unit in np.eye(len(self))]
        ).T

    @cached_property
    def prior_precision(self) -> Floats:
        """The prior's precision matrix: each slope is a random walk, and B's last knot is zero."""
        n_heights = len(self.heights)
        precision = np.zeros((len(self), len(self)))
        precision[:n_heights, :n_heights] = _bending(self.heights) / _HEIGHT_BEND**2
        precision[n_heights:, n_heights:] = _bending(self.ln_distances) / _DISTANCE_BEND**2
        precision[-1, -1] += 1e4
        return precision + 1e-6 * np.eye(len(self))


def slope_matrix(knots: Floats) -> Floats:
    """Return what turns a broken line's values at its knots into its slopes between them."""
    return np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]


def _bending(knots: Floats) -> Floats:
    """Return the quadratic form of Σ (change of slope)² / (distance between the slopes)."""
    return weighted_gram(np.diff(slope_matrix(knots), axis=0), 2 / (knots[2:] - knots[:-2]))


@dataclass(frozen=True)
class ErrorSample:
    """The objects' observed heights, ln distances and ln σ, with their weights.

    `baseline` is the log mass of zero height at each edge of the cone's cells. The objects are a
    digest's points, which have the right moments only when a whole cell's are taken together. So
    `groups` numbers the cell of mass and distance that each belongs to.
    """

    cone: Cone
    baseline: Floats
    heights: Floats
    ln_distances: Floats
    ln_sigmas: Floats
    weights: Floats
    groups: Integers

    @classmethod
    def of(
        cls, cone: Cone, baseline: Floats, cloud: JointCloud, groups: Integers, errors: Scatter
    ) -> "ErrorSample":
        masses, ln_distances, error_proxies = cloud.points
        heights = masses - np.interp(ln_distances, np.log(cone.edges), baseline)
        ln_sigmas = np.log(np.maximum(errors.sigma(error_proxies), LEAST_ERROR))
        return cls(cone, baseline, heights, ln_distances, ln_sigmas, cloud.weights, groups)

    @cached_property
    def faint_end(self) -> float:
        """The height below which there are too few objects to show the errors."""
        order = np.argsort(self.heights)
        below = self.weights[order].cumsum() / self.weights.sum()
        return float(np.interp(_FAINTEST_SHARE, below, self.heights[order]))

    def baseline_at(self, ln_distances: Floats) -> Floats:
        return np.interp(ln_distances, np.log(self.cone.edges), self.baseline)

    def bins(self, width: float) -> Integers:
        """Return each object's bin, of whole groups, about this wide and one shell deep."""
        heights = self.means(self.groups, self.heights)[self.groups]
        rows = np.floor((heights - self.faint_end) / width).astype(int)
        shells = self.cone.shell_of(self.means(self.groups, self.ln_distances))[self.groups]
        return np.unique(rows * (shells.max() + 1) + shells, return_inverse=True)[1]

    def means(self, bins: Integers, values: Floats) -> Floats:
        return np.bincount(bins, self.weights * values) / np.bincount(bins, self.weights)

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))

    def stretch(self, by_height: Stretch, knots: Knots, coefficients: Floats) -> ConeStretch:
        """Return the errors in dex, from e^A as a table and the coefficients of B."""
        ln_edges = np.log(self.cone.edges)
        by_distance = np.exp(knots.of_distance(coefficients, ln_edges))
        return ConeStretch(by_height, ln_edges, self.baseline, by_distance)


@dataclass(frozen=True)
class ListedErrors:
    """A and B against observed height.

    `misfits` are the objects' ln σ less A + B, and zero for the few below `faint_end`.
    """

    sample: ErrorSample
    knots: Knots
    coefficients: Floats
    misfits: Floats

    @classmethod
    def of(cls, sample: ErrorSample) -> "ListedErrors":
        low = sample.faint_end
        fine = low + FINE_KNOT_STEP * np.arange(round(_FINE_SPAN / FINE_KNOT_STEP))
        coarse = np.arange(low + _FINE_SPAN, sample.heights.max(), _COARSE_KNOT_STEP)
        near = sample.ln_distances.min()
        far = max(sample.ln_distances.max(), near + 1 / SHELLS_PER_EFOLD)
        knots = Knots(np.r_[fine, coarse], even_edges(near, far, _DISTANCE_KNOT_STEP))

        bins = sample.bins(_BIN_WIDTH)
        heights = sample.means(bins, sample.heights)
        ln_sigmas = sample.means(bins, sample.ln_sigmas)
        design = knots.design(heights, sample.means(bins, sample.ln_distances))
        counts = np.bincount(bins, sample.weights) * (heights >= low)
        # The first pass shows the scatter, which sets the weight of the prior in the second.
        misfits = sample.ln_sigmas - sample.mean(sample.ln_sigmas)
        for _ in range(2):
            precisions = counts / (sample.mean(misfits**2) + 1e-4)
            matrix = weighted_gram(design, precisions) + knots.prior_precision
            coefficients = np.linalg.solve(matrix, (precisions * ln_sigmas) @ design).astype(float)
            fitted = knots.ln_sigma(coefficients, sample.heights, sample.ln_distances)
            misfits = (sample.ln_sigmas - fitted) * (sample.heights >= low)
        return cls(sample, knots, coefficients, misfits)

    @cached_property
    def scatter(self) -> float:
        """The rms of the misfits."""
        return math.sqrt(self.sample.mean(self.misfits**2))


def listed_errors(cone: Cone, digest: JointDigest, errors: Scatter) -> ListedErrors:
    """Return the fit of the listed errors, against the height above the cone's flux limit.

    With no such limit, the height is the log of the mass, or of the mass over the square of the
    distance, whichever fits better. In a cone of redshifts that is the luminosity distance.
    """
    limit = cone.selection
    if isinstance(limit, MassLimit) and np.ptp(limit.log_mass) > _LEAST_RISE:
        baselines = [limit.limit(cone.edges)]
    else:
        dimming = 1 + cone.redshift_at(cone.edges) if cone.by_redshift else 1
        inverse_square = 2 * np.log10(cone.edges * dimming)
        baselines = [np.zeros(len(cone.edges)), inverse_square - inverse_square[-1]]
    cloud, groups = _grouped_cloud(cone, digest)
    samples = [ErrorSample.of(cone, baseline, cloud, groups, errors) for baseline in baselines]
    return min(map(ListedErrors.of, samples), key=lambda fit: fit.scatter)


def _grouped_cloud(cone: Cone, digest: JointDigest) -> tuple[JointCloud, Integers]:
    """Return a digest's points, and for each the number of its cell of mass and distance."""
    mass_cells = digest.mass_cells
    clouds = [
        digest.reweighted(1.0 * (mass_cells == cell)).cloud() for cell in np.unique(mass_cells)
    ]
    points = np.hstack([cloud.points for cloud in clouds])
    weights = np.concatenate([cloud.weights for cloud in clouds])
    rows = np.arange(len(clouds)).repeat([len(cloud.weights) for cloud in clouds])
    # A point may lie on the very edge of its shell.
    shells = cone.shell_of(points[1] + 1e-10)
    groups = np.unique(rows * (shells.max() + 1) + shells, return_inverse=True)[1]
    return JointCloud(points, weights), groups


def tabulated(heights: Floats, ln_sigmas: Floats) -> Stretch:
    """Return a broken line in ln σ as a table of σ, fine enough to be interpolated linearly."""
    grid = np.union1d(even_edges(heights[0], heights[-1], _TABLE_STEP), heights)
    return Stretch(grid, np.exp(np.interp(grid, heights, ln_sigmas)))
