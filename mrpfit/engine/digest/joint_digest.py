"""The digest of objects in a light cone, and the cloud that stands for it.

A *digest* holds the objects' count and moments in the cells of a grid. This one has three axes:
log10 mass, ln comoving distance, and the *error proxy*. Masses and distances are in Msun/h and
Mpc/h, or in Msun and Mpc. The proxy sets an object's mass error σ, in dex: it is ln(σ + 0.01), or
ln of the object's number of members.

A *cloud* is a set of weighted points with the digest's moments, so that a smooth function has
nearly the same sum over the cloud as over the objects. See "The digest" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mrpfit.engine.digest.covariate_digest import CovariateDigest, axis_pairs
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats

# The cells in one unit of ln distance or of the error proxy. In distance they are a cone's shells.
CELLS_PER_UNIT = 8
# A cell has no spread along an axis on which its variance is less than this.
_LEAST_VARIANCE = 1e-12
# A point stays this far, in ln distance, inside the far edge of its shell.
_INSIDE_SHELL = 1e-9


@dataclass(frozen=True)
class JointCloud:
    """Weighted points in a light cone.

    Attributes
    ----------
    points : (3, n) array
        The log mass, the ln distance and the error proxy of each point.
    weights : (n,) array
        The number of objects that each stands for.
    """

    points: Floats
    weights: Floats

    def __getitem__(self, chosen: np.ndarray) -> "JointCloud":
        return JointCloud(self.points[:, chosen], self.weights[chosen])

    @classmethod
    def joined(cls, clouds: list["JointCloud"]) -> "JointCloud":
        """Return the points of all these clouds, in order."""
        points = np.hstack([cloud.points for cloud in clouds])
        return cls(points, np.concatenate([cloud.weights for cloud in clouds]))

    @property
    def log_mass(self) -> Floats:
        return self.points[0]

    @property
    def ln_distance(self) -> Floats:
        return self.points[1]

    @property
    def error_proxy(self) -> Floats:
        return self.points[2]

    def without_distance(self) -> Cloud:
        """Return the cloud whose covariate is the error proxy."""
        return Cloud(self.log_mass, self.error_proxy, self.weights)

    def without_error_proxy(self) -> Cloud:
        """Return the cloud whose covariate is ln distance."""
        return Cloud(self.log_mass, self.ln_distance, self.weights)


@dataclass(frozen=True)
class JointDigest(CovariateDigest):
    """Each occupied cell's count, and its first and second moments about its lowest corner.

    A cell is about 0.04 dex wide, and an eighth of a unit along the other two axes.

    `PairDigest` cannot serve for it, because that has one axis fewer and finer cells, and stored
    digests fix the cells of both.

    Attributes
    ----------
    shell_origin : float
        The ln distance from which the cells are counted. They then coincide with the cone's
        *shells*, which are its slices in ln distance.
    """

    N_COVARIATES: ClassVar[int] = 2
    # In mass, a cell spans CELL_WIDTH = 2^COARSER_BITS of the fine cells of a `MassDigest`.
    COARSER_BITS: ClassVar[int] = 5
    CELL_WIDTH: ClassVar[int] = 1 << COARSER_BITS
    CELLS_PER_UNIT: ClassVar[int] = CELLS_PER_UNIT

    shell_origin: float = 0.0

    @classmethod
    def of(
        cls,
        stored: np.ndarray,
        covariates: Sequence[Floats],
        scale: MassScale,
        counts: Floats | None,
        shell_origin: float = 0.0,
    ) -> "JointDigest":
        """Return the digest of one block of rows.

        Parameters
        ----------
        stored : (n,) array
            The masses as the file holds them.
        covariates : one or two (n,) arrays
            The ln distances, and then the error proxies if the objects have any. If they have
            none, the proxy is zero. Both must lie within ±256.
        scale : MassScale
            The map from the stored masses to log mass.
        counts : (n,) array or None
            How many objects each row stands for. None means one.
        """
        if shell_origin:
            covariates = [covariates[0] - shell_origin, *covariates[1:]]
        cells, moments = cls._digest_block(stored, covariates, scale, counts)
        return cls(scale, cells, moments, shell_origin)

    @classmethod
    def edges_below(cls, scale: MassScale, log_mass: Floats) -> Floats:
        """Return the log mass at which the cell of each of these log masses starts."""
        mass_cells = scale.cell_of_log_mass(log_mass)
        return scale.edge(mass_cells // cls.CELL_WIDTH * cls.CELL_WIDTH)

    def means(self) -> JointCloud:
        """Return one point for each cell, at its objects' mean, with their number."""
        points = self._mean_points()
        points[1] += self.shell_origin
        return JointCloud(points, self.counts)

    def cloud(self) -> JointCloud:
        """Return points that have each cell's count, mean and covariance.

        Let a cell's covariance have r eigenvalues λ above zero, with the unit eigenvectors v. Then
        it gives 2r points of equal weight, at the mean ± √(rλ) v. If r is 0, it gives its mean.
        """
        means = self._mean_points()
        variances, eigenvectors = np.linalg.eigh(self._covariances())
        has_spread = variances > _LEAST_VARIANCE
        ranks = np.count_nonzero(has_spread, axis=1)
        is_single = ranks == 0

        # There is one pair of points for each of these cells and eigenvectors.
        cell, axis = np.nonzero(has_spread)
        steps = eigenvectors[cell, :, axis].T * np.sqrt(ranks[cell] * variances[cell, axis])
        pair_weights = self.counts[cell] / (2 * ranks[cell])
        points = np.hstack([means[:, is_single], means[:, cell] + steps, means[:, cell] - steps])
        weights = np.concatenate([self.counts[is_single], pair_weights, pair_weights])

        # Points stay in their cell's shell, which may have a density of its own.
        _, near_edges, _ = self._corners()
        near = np.concatenate([near_edges[is_single], near_edges[cell], near_edges[cell]])
        points[1] = np.clip(points[1], near, near + 1 / CELLS_PER_UNIT - _INSIDE_SHELL)
        points[1] += self.shell_origin
        return JointCloud(points, weights)

    def _covariances(self) -> Floats:
        """Return the (n_cells, 3, 3) covariances of the objects within each cell."""
        # After the count come the sums of the three offsets from the corner, and of their products.
        mean_offsets = self.moments[1:4] / self.counts
        mean_products = self.moments[4:] / self.counts
        covariances = np.empty((len(self.cells), 3, 3))
        for (i, j), mean_product in zip(axis_pairs(3), mean_products, strict=True):
            covariances[:, i, j] = mean_product - mean_offsets[i] * mean_offsets[j]
            covariances[:, j, i] = covariances[:, i, j]
        return covariances
