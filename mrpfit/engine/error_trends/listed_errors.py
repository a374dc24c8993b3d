"""Fit the errors that a light cone lists, as a smooth function of observed flux and of distance.

An object of observed log10 mass m′ at comoving distance r has the error, in dex,

    ln σ = A(h) + B(ln r) + misfit,   h = m′ − baseline(r).

The *height* h is log10 of the flux over its limit, if the baseline is that limit. A and B are
broken lines, fitted by least squares with a prior that keeps them straight where there are few
objects. `flux_formula` and `flux_trend` both start from this fit.

The fit sees the objects as a *cloud*: weighted points with the moments of the catalogue's digest,
which is a fine histogram. A point's *error proxy* is the observable that sets its σ. A *shell* is
one of the cone's steps in ln r.

Masses and distances are in the working units (see `units`). See "Errors that follow flux or
distance" in docs/methods.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud, JointDigest
from mrpfit.engine.numerics.arrays import Floats, Integers, weighted_gram
from mrpfit.engine.numerics.broken_line import curvature_penalty
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.numerics.weighted_points import bin_means, weighted_quantiles
from mrpfit.engine.observation.cone import SHELLS_PER_EFOLD, Cone
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.scatter import LEAST_ERROR, Scatter
from mrpfit.engine.observation.stretch import ConeStretch, Stretch

# The knots of A lie close together for this many dex above the faintest objects.
_FINE_SPAN = 1.3
# In dex: the step between the knots there, and above.
FINE_KNOT_STEP = 0.1
_COARSE_KNOT_STEP = 0.3
# In ln r: the greatest step between the knots of B.
_DISTANCE_KNOT_STEP = 0.25

# The prior's rms change of slope over one dex of height, and over one e-fold of distance.
_HEIGHT_SLOPE_CHANGE = 1.5
_DISTANCE_SLOPE_CHANGE = 0.5
# A constant could move between A and B, so this precision holds B's last knot at zero.
_ANCHOR_PRECISION = 1e4
# Every knot has at least this precision, so that the matrix can be inverted.
_LEAST_PRECISION = 1e-6
# This is added to the variance of the misfits, which is zero for an exact formula.
_LEAST_VARIANCE = 1e-4
# The first pass of the fit shows the scatter, which sets the weight of the prior in the second.
_N_PASSES = 2

# The faintest objects, up to this share, are too few or too blurred by the digest to show a slope.
_FAINTEST_SHARE = 0.01
# In dex of height: the width of the bins that are fitted, and the step of a table of σ.
_BIN_WIDTH = 0.025
_TABLE_STEP = 0.01
# A baseline that rises by less than this across the cone, in dex, is no flux limit.
_LEAST_RISE = 0.01
# In ln r. A point may lie on the very edge of its shell, and this moves it inside.
_INTO_SHELL = 1e-10


@dataclass(frozen=True)
class Knots:
    """The heights at which A has its corners, and the ln distances at which B has.

    A vector of *coefficients* holds A at its knots, and then B at its knots. `len` is their number.
    Both lines are constant beyond their outer knots.
    """

    heights: Floats
    ln_distances: Floats

    def __len__(self) -> int:
        return len(self.heights) + len(self.ln_distances)

    def height_part(self, coefficients: Floats) -> Floats:
        """Return A at its knots."""
        return coefficients[: len(self.heights)]

    def distance_part(self, coefficients: Floats) -> Floats:
        """Return B at its knots."""
        return coefficients[len(self.heights) :]

    def of_height(self, coefficients: Floats, heights: Floats) -> Floats:
        """Return A at these heights."""
        return np.interp(heights, self.heights, self.height_part(coefficients))

    def of_distance(self, coefficients: Floats, ln_distances: Floats) -> Floats:
        """Return B at these ln distances."""
        return np.interp(ln_distances, self.ln_distances, self.distance_part(coefficients))

    def ln_sigma(self, coefficients: Floats, heights: Floats, ln_distances: Floats) -> Floats:
        """Return ln σ = A + B, for σ in dex.

        Parameters
        ----------
        coefficients : (n_knots,) array
            A and then B, at their knots.
        heights, ln_distances : arrays that broadcast together
            The h, in dex above the baseline, and the ln r at which σ is wanted.
        """
        return self.of_height(coefficients, heights) + self.of_distance(coefficients, ln_distances)

    def design(self, heights: Floats, ln_distances: Floats) -> Floats:
        """Return the (n, n_knots) matrix that turns coefficients into A + B at n places."""
        columns = [self.ln_sigma(unit, heights, ln_distances) for unit in np.eye(len(self))]
        return np.array(columns).T

    @cached_property
    def prior_precision(self) -> Floats:
        """The (n_knots, n_knots) precision of a normal prior on the coefficients, about zero.

        Each line's slope is a random walk, and B's last knot is zero.
        """
        n_heights = len(self.heights)
        of_height = curvature_penalty(self.heights) / _HEIGHT_SLOPE_CHANGE**2
        of_distance = curvature_penalty(self.ln_distances) / _DISTANCE_SLOPE_CHANGE**2
        precision = np.zeros((len(self), len(self)))
        precision[:n_heights, :n_heights] = of_height
        precision[n_heights:, n_heights:] = of_distance
        precision[-1, -1] += _ANCHOR_PRECISION
        return precision + _LEAST_PRECISION * np.eye(len(self))


@dataclass(frozen=True)
class ErrorSample:
    """A light cone's objects, as the weighted points of its digest.

    The points have the objects' moments only when all those of one of the digest's cells are taken
    together. So the points of one cell of mass and one shell form a *group*, which no bin splits.

    Attributes
    ----------
    baseline : (n_edges,) array
        The log mass of zero height, at each of the distances `cone.edges`.
    heights, ln_distances, ln_sigmas, weights : (n_points,) arrays
        Each point's observed height, ln r and listed ln σ, and the objects that it stands for.
    groups : (n_points,) integer array
        The number of each point's group.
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
        """Return the sample of a cloud of observed log mass, ln distance and error proxy."""
        log_mass, ln_distances, error_proxies = cloud.points
        heights = log_mass - np.interp(ln_distances, np.log(cone.edges), baseline)
        ln_sigmas = np.log(np.maximum(errors.sigma(error_proxies), LEAST_ERROR))
        return cls(cone, baseline, heights, ln_distances, ln_sigmas, cloud.weights, groups)

    @cached_property
    def faint_end(self) -> float:
        """The height below which there are too few objects to show the errors."""
        return float(weighted_quantiles(self.heights, self.weights, _FAINTEST_SHARE))

    def baseline_at(self, ln_distances: Floats) -> Floats:
        """Return the log mass of zero height at each ln distance."""
        return np.interp(ln_distances, np.log(self.cone.edges), self.baseline)

    def mean(self, values: Floats) -> float:
        """Return the mean over all the objects of (n_points,) values."""
        return float(np.average(values, weights=self.weights))

    def means(self, bins: Integers, values: Floats) -> Floats:
        """Return the (n_bins,) means of (n_points,) values, given the number of each one's bin."""
        return bin_means(bins, values, self.weights)

    def group_means(self, values: Floats) -> Floats:
        """Return for each point the mean of (n_points,) values over its group."""
        return self.means(self.groups, values)[self.groups]

    def bins(self, width: float) -> Integers:
        """Return the number of each point's bin, one shell deep and about `width` dex high."""
        rows = np.floor((self.group_means(self.heights) - self.faint_end) / width).astype(int)
        shells = self.cone.shell_of(self.group_means(self.ln_distances))
        return _number_pairs(rows, shells)

    def stretch(self, by_height: Stretch, knots: Knots, coefficients: Floats) -> ConeStretch:
        """Return σ = e^A · e^B in dex, as a function of mass and distance.

        `by_height` is a table of e^A. Only B is taken from the `coefficients`.
        """
        ln_edges = np.log(self.cone.edges)
        by_distance = np.exp(knots.of_distance(coefficients, ln_edges))
        return ConeStretch(by_height, ln_edges, self.baseline, by_distance)


@dataclass(frozen=True)
class ListedErrors:
    """The fit of A and B against observed height.

    Attributes
    ----------
    coefficients : (n_knots,) array
        The best A and then B, at the `knots`.
    misfits : (n_points,) array
        Each point's ln σ less A + B, or zero for the few that lie below the sample's `faint_end`.
    """

    sample: ErrorSample
    knots: Knots
    coefficients: Floats
    misfits: Floats

    @classmethod
    def of(cls, sample: ErrorSample) -> "ListedErrors":
        """Return the fit to the mean ln σ in small bins of height and distance."""
        knots = _knots_for(sample)
        bins = sample.bins(_BIN_WIDTH)
        heights = sample.means(bins, sample.heights)
        ln_sigmas = sample.means(bins, sample.ln_sigmas)
        design = knots.design(heights, sample.means(bins, sample.ln_distances))
        counts = np.where(heights >= sample.faint_end, np.bincount(bins, sample.weights), 0.0)

        misfits = sample.ln_sigmas - sample.mean(sample.ln_sigmas)
        for _ in range(_N_PASSES):
            bin_precisions = counts / (sample.mean(misfits**2) + _LEAST_VARIANCE)
            precision = weighted_gram(design, bin_precisions) + knots.prior_precision
            weighted_sums = (bin_precisions * ln_sigmas) @ design
            coefficients = np.linalg.solve(precision, weighted_sums).astype(float)
            fitted = knots.ln_sigma(coefficients, sample.heights, sample.ln_distances)
            misfits = np.where(sample.heights >= sample.faint_end, sample.ln_sigmas - fitted, 0.0)
        return cls(sample, knots, coefficients, misfits)

    @cached_property
    def scatter(self) -> float:
        """The rms of the misfits, in ln σ."""
        return math.sqrt(self.sample.mean(self.misfits**2))


def listed_errors(cone: Cone, digest: JointDigest, errors: Scatter) -> ListedErrors:
    """Return the fit of a digest's errors, above whichever baseline leaves the least scatter.

    `errors` turns the digest's error proxies into σ.
    """
    baselines = _possible_baselines(cone)
    cloud, groups = _grouped_cloud(cone, digest)
    samples = [ErrorSample.of(cone, baseline, cloud, groups, errors) for baseline in baselines]
    fits = [ListedErrors.of(sample) for sample in samples]
    return min(fits, key=lambda fit: fit.scatter)


def tabulated(heights: Floats, ln_sigmas: Floats) -> Stretch:
    """Return a broken line in ln σ as a table of σ, fine enough to be interpolated linearly."""
    grid = np.union1d(even_edges(heights[0], heights[-1], _TABLE_STEP), heights)
    return Stretch(grid, np.exp(np.interp(grid, heights, ln_sigmas)))


def _possible_baselines(cone: Cone) -> list[Floats]:
    """Return the baselines to try, each as log masses at `cone.edges`.

    If the cone has a flux limit, that is the only one. Otherwise the height is the log of the mass,
    or of the mass over the square of the distance. In a cone of redshifts, that is the luminosity
    distance.
    """
    selection = cone.selection
    if isinstance(selection, MassLimit) and np.ptp(selection.log_mass) > _LEAST_RISE:
        return [selection.limit(cone.edges)]
    distances = cone.edges
    if cone.by_redshift:
        distances = cone.edges * (1 + cone.redshift_at(cone.edges))
    log_squares = 2 * np.log10(distances)
    return [np.zeros(len(cone.edges)), log_squares - log_squares[-1]]


def _knots_for(sample: ErrorSample) -> Knots:
    """Return the knots of A, from the faint end up, and of B, across at least one shell.

    The fine knots of A are always there. The coarse ones stop short of the brightest object.
    """
    faint_end = sample.faint_end
    fine = faint_end + FINE_KNOT_STEP * np.arange(round(_FINE_SPAN / FINE_KNOT_STEP))
    coarse = np.arange(faint_end + _FINE_SPAN, sample.heights.max(), _COARSE_KNOT_STEP)
    ln_near = sample.ln_distances.min()
    ln_far = max(sample.ln_distances.max(), ln_near + 1 / SHELLS_PER_EFOLD)
    return Knots(np.concatenate([fine, coarse]), even_edges(ln_near, ln_far, _DISTANCE_KNOT_STEP))


def _grouped_cloud(cone: Cone, digest: JointDigest) -> tuple[JointCloud, Integers]:
    """Return a digest's points, and the number of each one's group (see `ErrorSample`)."""
    mass_cells = digest.mass_cells
    clouds = []
    for cell in np.unique(mass_cells):
        is_in_cell = mass_cells == cell
        clouds.append(digest.reweighted(is_in_cell.astype(float)).cloud())
    points = np.hstack([cloud.points for cloud in clouds])
    weights = np.concatenate([cloud.weights for cloud in clouds])

    rows = np.arange(len(clouds)).repeat([len(cloud.weights) for cloud in clouds])
    _, ln_distances, _ = points
    shells = cone.shell_of(ln_distances + _INTO_SHELL)
    return JointCloud(points, weights), _number_pairs(rows, shells)


def _number_pairs(rows: Integers, shells: Integers) -> Integers:
    """Return a number for each point, from 0 with no gaps, that its row and its shell determine."""
    _, numbers = np.unique(rows * (shells.max() + 1) + shells, return_inverse=True)
    return numbers
