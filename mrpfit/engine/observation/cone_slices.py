"""Slices of a light cone, thin enough that errors which follow distance are the same across one.

A cone is cut into thin *cells* of distance, which are grouped into *shells* (see `cone`). Across a
whole shell a flux limit rises by 0.11 dex. Taking the errors at the shell's middle misplaces up to
0.4% of its count, and that falls as the square of the thickness. So a well-filled shell is cut
into *slices* of a few cells each. For the likelihood that they serve, see "Errors that follow flux
or distance" in docs/methods.md.

`errors_in_cone` goes the other way, and averages such errors over the whole cone.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.residuals import Residuals
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.engine.observation.stretch import ConeStretch, Stretch

_CELLS_IN_SLICE = 4
# A shell with a smaller share of the objects than this is one slice.
_LEAST_SHARE = 0.005
# The innermost shells are one slice, as far out as they hold this share of the objects.
_NEGLIGIBLE_SHARE = 1e-9
# This stands for a total count of zero, by which nothing can be divided.
_LEAST_COUNT = 1e-300
# The average error is tabulated in steps of this many dex.
_MASS_STEP = 0.1
# This is added to the chance of being seen, so that a mass that is seen nowhere has an average.
_LEAST_FRACTION = 1e-30


@dataclass(frozen=True)
class ConeSlice:
    """A run of adjacent cells.

    Attributes
    ----------
    shell : int
        The shell of its furthest cell. Only the innermost slice can span more than one.
    cells : integer array
        The indices of its cells.
    weights : (n_cells,) array
        1 in its cells, and 0 in the cone's others.
    distance : float
        Its mean comoving distance, weighted by volume, in Mpc/h or Mpc.
    """

    shell: int
    cells: Integers
    weights: Floats
    distance: float

    @classmethod
    def of(cls, cone: Cone, cells: Integers) -> "ConeSlice":
        """Return the slice that these cells of a cone make."""
        weights = np.zeros(len(cone.volumes))
        weights[cells] = 1
        distance = np.average(cone.centres[cells], weights=cone.volumes[cells])
        return cls(int(cone.shells[cells[-1]]), cells, weights, float(distance))


def cone_slices(cone: Cone, shell_counts: Floats) -> list[ConeSlice]:
    """Return slices that fill the cone from near to far, and are thinnest where its objects are.

    `shell_counts` is the (n_shells,) number of objects in each shell.
    """
    shares = shell_counts / max(shell_counts.sum(), _LEAST_COUNT)
    first_occupied = int((shares.cumsum() > _NEGLIGIBLE_SHARE).argmax())
    runs = []
    if first_occupied:
        runs.append(np.flatnonzero(cone.shells < first_occupied))
    for shell in range(first_occupied, len(shares)):
        cells = np.flatnonzero(cone.shells == shell)
        n_slices = math.ceil(len(cells) / _CELLS_IN_SLICE) if shares[shell] > _LEAST_SHARE else 1
        runs += np.array_split(cells, n_slices)
    return [ConeSlice.of(cone, cells) for cells in runs]


def errors_in_cone(cone: Cone, stretch: ConeStretch, residuals: Residuals) -> MassErrors:
    """Return the mass errors whose size in dex is σ(m, r) = `stretch`.

    They also carry its rms over the volume in which each true log mass m is seen,

        σ²(m) = ∫ f(m, r) σ²(m, r) dV / ∫ f(m, r) dV,

    where f is the cone's selection. That serves wherever distance is left out.

    `stretch` tabulates σ against the *height* m − baseline(r), where the baseline is a log mass
    such as the flux limit. It may be a mixture, in which each halo's σ is multiplied by one of a
    few `scales`. `residuals` is the distribution of (observed − true log mass)/σ.
    """
    by_height = stretch.by_height
    heights = by_height.log_mass
    lightest = stretch.baseline.min() + heights[0]
    heaviest = stretch.baseline.max() + heights[-1]
    log_mass = even_edges(lightest, heaviest, _MASS_STEP)

    volumes_seen = (cone.cell_fractions(log_mass) + _LEAST_FRACTION) * cone.volumes
    variances = stretch(log_mass[:, None], cone.centres) ** 2
    rms = np.sqrt(np.average(variances, axis=1, weights=volumes_seen))

    # In a cone, a mixture of errors has the same chances at every height.
    shares = by_height.mixture(heights[:1]).chances[:, 0]
    average = Stretch(log_mass, rms).with_mixture(by_height.scales, shares)
    return MassErrors.from_stretch(average, residuals, cone_stretch=stretch)
