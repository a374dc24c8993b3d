"""The digest of masses that each come with one covariate, and the cloud that stands for it.

A *digest* keeps the haloes' moments in small cells, in place of the haloes. A *cloud* is a set of
weighted points with the digest's moments, so that a smooth function has nearly the same sum over
the cloud as over the haloes. See "The digest" in docs/methods.md.

The covariate is ln Vmax (the volume in which an object could be seen), or an *error proxy*, which
sets its mass error: ln(σ + 0.01) for σ in dex, or ln of its number of members. Log masses are
log10, in the working units: Msun/h, or Msun under `units: physical`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mrpfit.engine.digest.covariate_digest import CovariateDigest
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.numerics.arrays import Floats

# A standard deviation below this is only the rounding of the sums, and counts as zero.
_LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class Cloud:
    """Points in log mass and a covariate, each of which stands for `weights` haloes.

    All three arrays are (n,).
    """

    log_mass: Floats
    covariate: Floats
    weights: Floats

    def __getitem__(self, chosen: np.ndarray) -> "Cloud":
        return Cloud(self.log_mass[chosen], self.covariate[chosen], self.weights[chosen])

    @classmethod
    def joined(cls, clouds: list["Cloud"]) -> "Cloud":
        """Return the points of all these clouds, in order."""
        return cls(
            np.concatenate([cloud.log_mass for cloud in clouds]),
            np.concatenate([cloud.covariate for cloud in clouds]),
            np.concatenate([cloud.weights for cloud in clouds]),
        )


@dataclass(frozen=True)
class PairDigest(CovariateDigest):
    """The sums of 1, x, y, x², xy and y² over the haloes of each occupied cell.

    They are the rows of the (6, n_cells) `moments`. x and y are the log mass and the covariate
    above the cell's lowest corner. A cell is about 0.01 dex wide, and 1/32 of a unit of the
    covariate high. The covariate must lie within ±64, as any logarithm here does.

    `JointDigest` cannot serve for it, because stored digests fix the cells of both, and these are
    four times finer along each axis.
    """

    N_COVARIATES: ClassVar[int] = 1
    # A cell spans CELL_WIDTH cells of the digest of masses alone, each about 0.001 dex wide.
    COARSER_BITS: ClassVar[int] = 3
    CELL_WIDTH: ClassVar[int] = 1 << COARSER_BITS
    CELLS_PER_UNIT: ClassVar[int] = 32

    @classmethod
    def of(
        cls, stored: np.ndarray, covariate: Floats, scale: MassScale, counts: Floats | None = None
    ) -> "PairDigest":
        """Return the digest of one block of rows.

        Parameters
        ----------
        stored, covariate : (n,) arrays
            The masses as the file holds them, and the covariate of each.
        scale : MassScale
            The map from those masses to log mass.
        counts : (n,) array, optional
            How many haloes each row stands for. The default is one.
        """
        cells, moments = cls._digest_block(stored, [covariate], scale, counts)
        return cls(scale, cells, moments)

    def means(self) -> Cloud:
        """Return one point for each cell, at its haloes' mean, with their number."""
        log_mass, covariate = self._mean_points()
        return Cloud(log_mass, covariate, self.counts)

    def cloud(self) -> Cloud:
        """Return points that have each cell's six moments: four, or one if it has no spread.

        The four have equal weights, and lie at the mean ± √2 times each column of the Cholesky
        factor of the cell's covariance.
        """
        means = self.means()
        sigma_y, x_with_y, x_alone = self._cholesky_factor()
        has_spread = (sigma_y > 0) | (x_alone > 0)

        no_step = np.zeros_like(sigma_y)
        steps = [
            (x_with_y, sigma_y),
            (-x_with_y, -sigma_y),
            (x_alone, no_step),
            (-x_alone, no_step),
        ]
        parts = [means[~has_spread]]
        for x_step, y_step in steps:
            log_mass = means.log_mass + 2**0.5 * x_step
            covariate = means.covariate + 2**0.5 * y_step
            parts.append(Cloud(log_mass, covariate, means.weights / 4)[has_spread])
        return Cloud.joined(parts)

    def _cholesky_factor(self) -> tuple[Floats, Floats, Floats]:
        """Return for each cell the a, b and c for which [[a, 0], [b, c]] factors cov(y, x).

        So a is the spread of y, b is the part of the spread of x that goes with y, and c is the
        rest of it.
        """
        _, x, y, xx, xy, yy = self.moments / self.counts
        sigma_y = _spread(yy - y * y)
        x_with_y = np.divide(xy - x * y, sigma_y, out=np.zeros_like(sigma_y), where=sigma_y > 0)
        x_alone = _spread(xx - x * x - x_with_y**2)
        return sigma_y, x_with_y, x_alone


def _spread(variance: Floats) -> Floats:
    """Return the standard deviation, or zero where the variance is only rounding."""
    return np.sqrt(np.where(variance > _LEAST_SPREAD**2, variance, 0))
