"""A mass function with no assumed form: the mean density in each of a set of bins.

Its parameters are θⱼ = log10 of the mean dn/dlog10 M in bin j. Masses and lengths are in Msun/h
and Mpc/h, or in Msun and Mpc. Within a bin the function is a power law. With m for log10 M, and for
a bin with centre cⱼ, width Δⱼ and slope sⱼ,

    ℓ(m) = ln dn/dlog10 M = θⱼ ln 10 + sⱼ (m − cⱼ) − ln(sinh hⱼ / hⱼ),     hⱼ = |sⱼ| Δⱼ / 2.

The last term is ln of the bin's mean over its value at the centre. Beyond the outer edges, from
where haloes scatter in, the function goes on as a power law too. All the slopes are taken from the
data beforehand and held, so that ℓ is linear in the parameters. See docs/methods.md, "A mass
function with no form".
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.models.model import Model, MovedModel, Redshifts
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers

# The lower bound of θ, which stands for a density of zero.
EMPTY_LOG_PHI = -40.0

_PRIOR = Prior(EMPTY_LOG_PHI, 20)
_DEFAULT_START = -3.0  # θ, if there is no estimate of it
_LEAST_HALF_CHANGE = 1e-8  # floor on h, which keeps sinh h / h from being 0/0 in a level bin


@dataclass(frozen=True, eq=False, kw_only=True)
class StepwiseModel(Model):
    """A stepwise mass function. Make it with `stepwise`.

    Attributes
    ----------
    edges : tuple of float
        The n_bins + 1 edges, in log mass.
    slopes : tuple of float
        The n_bins + 2 values of dℓ/dm: below the first edge, in each bin, and above the last edge.
    """

    edges: tuple[float, ...]
    slopes: tuple[float, ...]

    @property
    def breaks(self) -> tuple[float, ...]:
        """The log masses at which ℓ is not smooth."""
        return self.edges

    def moved(self, mass_dex: float, density_dex: float) -> MovedModel:
        """Return the model with its edges raised by `mass_dex`, and the change to add to θ.

        That change raises the density of every bin by `density_dex`.
        """
        model = stepwise(np.array(self.edges) + mass_dex, np.array(self.slopes))
        return MovedModel(model, super().moved(mass_dex, density_dex).change)


def bin_indices(edges: Floats, log_mass: Floats) -> Integers:
    """Return the bin of each log mass. One beyond the outer edges follows the nearest bin."""
    last_bin = len(edges) - 2
    return np.clip(np.searchsorted(edges, log_mass, "right") - 1, 0, last_bin)


def stepwise(edges: Floats, slopes: Floats, levels: Floats | None = None) -> StepwiseModel:
    """Return the model with one parameter for each bin: log10 of its mean dn/dlog10 M.

    Parameters
    ----------
    edges : (n_bins + 1,) ndarray
        In log mass.
    slopes : (n_bins + 2,) ndarray
        dℓ/dlog10 M below the first edge, in each bin, and above the last edge.
    levels : (n_bins,) ndarray, optional
        ℓ at the bins' centres, from which the search starts.
    """
    n_bins = len(edges) - 1
    centres = (edges[1:] + edges[:-1]) / 2
    bin_slopes = slopes[1:-1]
    half_changes = np.maximum(np.abs(bin_slopes) * np.diff(edges) / 2, _LEAST_HALF_CHANGE)
    ln_mean_over_centre = np.log(np.sinh(half_changes) / half_changes)

    def ln_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        """Return the (B, K) values of ℓ, for (B, n_bins) parameters and (K,) log masses."""
        bins = bin_indices(edges, log_mass)
        clipped = np.clip(log_mass, edges[0], edges[-1])
        within_bin = bin_slopes[bins] * (clipped - centres[bins]) - ln_mean_over_centre[bins]
        outer_slopes = np.where(log_mass < clipped, slopes[0], slopes[-1])
        beyond_edges = outer_slopes * (log_mass - clipped)
        return LN10 * thetas[:, bins] + within_bin + beyond_edges

    def derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        """Return the (K, n_bins) gradient of ℓ in θ, and its Hessian, which is zero."""
        gradient = LN10 * np.eye(n_bins)[bin_indices(edges, log_mass)]
        hessian = np.broadcast_to(0.0, (len(log_mass), n_bins, n_bins))
        return gradient, hessian

    if levels is None:
        start = np.full(n_bins, _DEFAULT_START)
    else:
        start = (levels + ln_mean_over_centre) / LN10
    return StepwiseModel(
        name="stepwise",
        title="stepwise",
        parameters=tuple(_bin_parameter(number) for number in range(1, n_bins + 1)),
        ln_density=ln_density,
        derivatives=derivatives,
        hints=SearchHints.with_one_start(start),
        edges=tuple(edges.tolist()),
        slopes=tuple(slopes.tolist()),
    )


def bin_name(number: int) -> str:
    """Return the name of a bin's parameter. The lightest bin is number 1."""
    return f"log_phi_bin_{number}"


def _bin_parameter(number: int) -> Parameter:
    """Return the parameter of one bin. The lightest is number 1."""
    label = rf"\log_{{10}}\phi_{{{number}}}"
    return Parameter(bin_name(number), label, _PRIOR, per_dex_of_density=1)
