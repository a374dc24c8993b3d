"""A mass function with no assumed form: the mean density in each of a set of bins.

Within a bin it is a power law, and so it is beyond the ends, from where haloes scatter in. Those
slopes are taken from the data beforehand and held, so that ℓ is linear in the parameters.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.models.model import Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers

EMPTY = -40.0


@dataclass(frozen=True, eq=False, kw_only=True)
class StepwiseModel(Model):
    """`slopes` are dℓ/dlog10 M below the first of the `edges`, in each bin, and above the last."""

    edges: tuple[float, ...]
    slopes: tuple[float, ...]

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.edges

    def moved(self, mass_dex: float, density_dex: float) -> tuple[Model, Floats]:
        _, change = super().moved(mass_dex, density_dex)
        return stepwise(np.array(self.edges) + mass_dex, np.array(self.slopes)), change


def bin_indices(edges: Floats, log_mass: Floats) -> Integers:
    """Return the bin of each log mass. One beyond the outer edges follows the nearest bin."""
    return np.clip(np.searchsorted(edges, log_mass, "right") - 1, 0, len(edges) - 2)


def stepwise(edges: Floats, slopes: Floats, levels: Floats | None = None) -> StepwiseModel:
    """One parameter for each bin: log10 of its mean dn/dlog10 M.

    Parameters
    ----------
    edges : ndarray, (n + 1,)
        In log mass.
    slopes : ndarray, (n + 2,)
        dℓ/dlog10 M below the first edge, in each bin, and above the last edge.
    levels : ndarray, (n,), optional
        ℓ at the bins' centres, from which the search starts.

    Returns
    -------
    StepwiseModel
    """
    size, centres = len(edges) - 1, (edges[1:] + edges[:-1]) / 2
    halves = np.maximum(np.abs(slopes[1:-1]) * np.diff(edges) / 2, 1e-8)
    excess = np.log(np.sinh(halves) / halves)

    def ln_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        own, within = bin_indices(edges, log_mass), np.clip(log_mass, edges[0], edges[-1])
        shape = slopes[own + 1] * (within - centres[own]) - excess[own]
        return (
            LN10 * thetas[:, own]
            + shape
            + np.where(log_mass < within, slopes[0], slopes[-1]) * (log_mass - within)
        )

    def derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        return LN10 * np.eye(size)[bin_indices(edges, log_mass)], np.broadcast_to(
            0.0, (len(log_mass), size, size)
        )

    start = np.full(size, -3.0) if levels is None else (levels + excess) / LN10
    return StepwiseModel(
        name="stepwise",
        title="stepwise",
        parameters=tuple(
            Parameter(
                f"log_phi_bin_{n}",
                rf"\log_{{10}}\phi_{{{n}}}",
                Prior(EMPTY, 20),
                per_dex_of_density=1,
            )
            for n in range(1, size + 1)
        ),
        ln_density=ln_density,
        derivatives=derivatives,
        hints=SearchHints(lambda *_: start[None, None]),
        edges=tuple(edges.tolist()),
        slopes=tuple(slopes.tolist()),
    )
