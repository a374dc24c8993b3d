"""A correlated log-normal factor on the expected counts (Murray et al. 2018, App. C).

It describes cosmic variance, and also how far a true mass function may depart from the *form* that
is fitted, such as the MRP. The factor has a mean of one. Its natural logarithm has the standard
deviation, or *spread*, s(m) at log10 mass m, and between two masses the correlation

    C(m₁, m₂) = exp(−(m₁ − m₂)² / 2L²).

With λⱼ and vⱼ the eigenvalues and eigenvectors of C between the centres cᵢ of some mass bins,

    ln factor(m) = Σⱼ Bⱼ(m) uⱼ − Σⱼ Bⱼ(m)²/2,   Bⱼ(m) = s(m) Σᵢ C(m, cᵢ) vᵢⱼ / √λⱼ.

The *modes* uⱼ are independent unit normals, and B is their *basis*. Between the bins' centres,
Σⱼ Bⱼ uⱼ is the mean of the normal field given its values at the centres. So the likelihood stays
smooth, and hardly changes when bins that are already narrower than L are made finer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.bins import midpoints
from mrpfit.engine.numerics.quadrature import even_edges

# Modes with less than this share of the first one's variance are dropped.
_WEAKEST_MODE = 1e-7
# In standard deviations: the bound of a mode's prior, and a large but reasonable change.
_FURTHEST_MODE = 30.0
_MODE_STEP = 3
# In dex: the scale on which real mass functions depart from a form.
_DEVIATION_LENGTH = 0.5


@dataclass(frozen=True)
class Fluctuation:
    """One such factor, over a range of mass.

    Attributes
    ----------
    name : str
        It goes into the names of the modes' parameters.
    centres : (n_bins,) array
        The log masses cᵢ.
    size : callable
        It takes log masses, and returns the spread s of ln factor.
    length : float
        The correlation length L, in dex.
    projection : (n_bins, n_modes) array
        vᵢⱼ/√λⱼ, with the strongest mode first.
    ends : (float, float)
        The log masses that the bins span. Beyond them, the factor stays as it is there.
    epoch : float or None
        If it is given, the factor acts only at that redshift.
    """

    name: str
    centres: Floats
    size: Callable[[Floats], Floats]
    length: float
    projection: Floats
    ends: tuple[float, float]
    epoch: float | None = None

    @classmethod
    def over(
        cls,
        name: str,
        ends: tuple[float, float],
        size: Callable[[Floats], Floats],
        length: float,
        bin_width: float,
    ) -> "Fluctuation":
        """Return the factor between two log masses, in even bins.

        Parameters
        ----------
        name : str
            It goes into the names of the modes' parameters, which are `mode_<name>_<j>`.
        ends : (float, float)
            The least and the greatest log mass of the bins.
        size : callable
            It takes an array of log masses, and returns the spread s of ln factor at each.
        length, bin_width : float
            The correlation length L and the greatest width of a bin, in dex.
        """
        edges = even_edges(*ends, bin_width)
        centres = midpoints(edges)
        eigenvalues, eigenvectors = np.linalg.eigh(_correlation(centres, centres, length))
        kept = np.flatnonzero(eigenvalues > _WEAKEST_MODE * eigenvalues[-1])[::-1]
        # An eigenvector's sign is arbitrary, and a stored chain must meet the same signs on
        # another machine.
        signs = np.sign(eigenvectors[0, kept])
        projection = eigenvectors[:, kept] * signs / np.sqrt(eigenvalues[kept])
        return cls(name, centres, size, length, projection, ends)

    @cached_property
    def modes(self) -> tuple[Parameter, ...]:
        """The parameters uⱼ, each with a unit normal prior."""
        prior = Prior(-_FURTHEST_MODE, _FURTHEST_MODE, sigma=1)
        n_modes = self.projection.shape[1]
        return tuple(
            Parameter(f"mode_{self.name}_{j}", f"u_{{{self.name},{j}}}", prior, step=_MODE_STEP)
            for j in range(n_modes)
        )

    def basis(self, log_mass: Floats) -> Floats:
        """Return the (K, n_modes) basis B at (K,) log masses."""
        within_ends = np.clip(log_mass, *self.ends)
        unit_basis = _correlation(within_ends, self.centres, self.length) @ self.projection
        return self.size(within_ends)[:, None] * unit_basis

    def ln_count_factor(self, modes: Floats, log_mass: Floats) -> Floats:
        """Return the (..., K) ln factor, for (..., n_modes) values of u and (K,) log masses."""
        return ln_count_factor(modes, self.basis(log_mass))


def ln_count_factor(modes: Floats, basis: Floats) -> Floats:
    """Return the (..., K) ln factor, for (..., n_modes) values of u and a (K, n_modes) basis."""
    return modes @ basis.T - (basis**2).sum(axis=1) / 2


def deviation_of(name: str, tolerance: float, ranges: Sequence[tuple[float, float]]) -> Fluctuation:
    """Return the factor by which the true mass function may depart from the form.

    Its logarithm has the spread `tolerance` at every mass. It spans all the `ranges`, each of which
    is a least and a greatest log mass. See "A form that is not exact" in docs/methods.md.
    """
    lightest = min(low for low, _ in ranges)
    heaviest = max(high for _, high in ranges)
    return Fluctuation.over(
        name,
        ends=(lightest, heaviest),
        size=partial(np.full_like, fill_value=tolerance),
        length=_DEVIATION_LENGTH,
        bin_width=_DEVIATION_LENGTH / 2,
    )


def _correlation(first: Floats, second: Floats, length: float) -> Floats:
    """Return the (n_first, n_second) matrix C(m₁, m₂).

    Parameters
    ----------
    first, second : (n_first,) and (n_second,) arrays
        The log masses m₁ and m₂.
    length : float
        The correlation length L, in dex.
    """
    return np.exp(-((np.subtract.outer(first, second) / length) ** 2) / 2)
