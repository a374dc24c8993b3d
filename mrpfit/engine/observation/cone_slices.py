"""Slices of a light cone, thin enough that errors which follow distance are the same across one.

Across a whole shell a flux limit rises by 0.11 dex. Taking the errors at the shell's middle
misplaces up to 0.4% of its count, and that falls as the square of the thickness.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.scatter import ConeStretch, MassErrors, Residuals, Stretch

_CELLS_IN_SLICE = 4
# A shell with a smaller share of the objects than this is one slice.
_LEAST_SHARE = 0.005
# The innermost shells are one slice, as far out as they hold this share of the objects.
_NEGLIGIBLE_SHARE = 1e-9
_MASS_STEP = 0.1


@dataclass(frozen=True)
class ConeSlice:
    """Adjacent `cells` of one `shell`. `weights` is 1 in those, and 0 in the cone's others."""

    shell: int
    cells: Integers
    weights: Floats
    distance: float

    @classmethod
    def of(cls, cone: Cone, cells: Integers) -> "ConeSlice":
        weights = np.zeros(len(cone.volumes))
        weights[cells] = 1
        distance = np.average(cone.centres[cells], weights=cone.volumes[cells])
        return cls(int(cone.shells[cells[-1]]), cells, weights, float(distance))


def cone_slices(cone: Cone, shell_counts: Floats) -> list[ConeSlice]:
    """Return slices that fill the cone from near to far, thinnest where its objects are."""
    shares = shell_counts / max(shell_counts.sum(), 1e-300)
    first_occupied = int((shares.cumsum() > _NEGLIGIBLE_SHARE).argmax())
    runs = [np.flatnonzero(cone.shells < first_occupied)] if first_occupied else []
    for shell in range(first_occupied, len(shares)):
        cells = np.flatnonzero(cone.shells == shell)
        n_slices = math.ceil(len(cells) / _CELLS_IN_SLICE) if shares[shell] > _LEAST_SHARE else 1
        runs += np.array_split(cells, n_slices)
    return [ConeSlice.of(cone, cells) for cells in runs]


def errors_in_cone(cone: Cone, stretch: ConeStretch, residuals: Residuals) -> MassErrors:
    """Return errors of this size in dex, with their rms over the volume that shows each mass."""
    heights = stretch.by_height.log_mass
    log_mass = even_edges(
        stretch.baseline.min() + heights[0], stretch.baseline.max() + heights[-1], _MASS_STEP
    )
    volumes = (cone.cell_fractions(log_mass) + 1e-30) * cone.volumes
    squares = stretch(log_mass[:, None], cone.centres) ** 2
    rms = np.sqrt(np.average(squares, axis=1, weights=volumes))
    chances = np.outer(stretch.by_height.mixture(heights[:1])[1], np.ones(len(log_mass)))
    average = Stretch(log_mass, rms, stretch.by_height.scales, chances)
    return MassErrors((1.0, 1.0), residuals, stretch=average, cone_stretch=stretch)
