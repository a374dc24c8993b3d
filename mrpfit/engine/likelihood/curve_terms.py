"""The likelihoods of published tables: densities averaged over bins, and counts in bins.

Each row of a table is compared with a sum over the model,

    μ = scale · ∫ φ(m, z) P(bin | m) dm,

where m is log10 mass and φ = e^ℓ = dn/dlog10 M, in Msun/h and Mpc/h, or in Msun and Mpc. P is 1
inside the bin and 0 outside, or with mass errors it is the chance of being observed in the bin. The
scale is a volume for a count, and one over the bin's width for a mean density. Counts are Poisson,
and densities are compared by χ². See Murray et al. 2018, App. D.1, and "Curves" and "Counts" in
docs/methods.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.likelihood.terms import ScatteredTerm
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows, PlacedRows
from mrpfit.engine.numerics.quadrature import EDGE_DECIMALS, Panels, mass_panels

# The quadrature is cut into panels, which are of even width over the bins and widen in any tail
# above. These are the number of points in a panel, and the greatest width of an even one, in dex.
_ORDER = 5
_PANEL_WIDTH = 0.1
# The rows of this many bins are worked out at a time, which bounds the memory that is needed.
_ROWS_AT_ONCE = 64
# The even panels reach this many times the greatest error below the bins, and this many above.
_SIGMAS_BELOW = 8
_SIGMAS_ABOVE = 6
# Errors below this, in dex, blur an edge too sharply for even panels. So further edges are put at
# these multiples of each such error from a bin's edge. The error is rounded to this many decimals.
_NARROW_ERROR = 0.05
_SIGMAS_FROM_EDGE = (-6, -3, -1.5, 0, 1.5, 3, 6)
_ERROR_DECIMALS = 3
# An error is taken as at least this, in dex, since it is divided by.
_LEAST_ERROR = 1e-9


@dataclass(frozen=True)
class Bins:
    """Ranges of log mass from `lower` to `upper`, each at its own redshift `z`.

    All three arrays are (n_bins,). A bin of no width is a point, and `upper` may be infinite.
    """

    lower: Floats
    upper: Floats
    z: Floats

    def __getitem__(self, chosen: np.ndarray | slice) -> "Bins":
        return Bins(self.lower[chosen], self.upper[chosen], self.z[chosen])

    @property
    def centres(self) -> Floats:
        """The middle of each bin, or its lower edge if it has no upper one."""
        return np.where(np.isfinite(self.upper), (self.lower + self.upper) / 2, self.lower)

    @property
    def widths(self) -> Floats:
        return self.upper - self.lower


@dataclass(frozen=True)
class BinSums:
    """The matrix that turns the model into μ for each bin.

    Attributes
    ----------
    points, z : (K,) arrays
        The log masses and redshifts at which φ is needed.
    rows : BlockRows, (n_bins, K)
        μ = rows · φ.
    """

    points: Floats
    z: Floats
    rows: BlockRows

    @classmethod
    def of(
        cls, bins: Bins, scales: Floats, breaks: Sequence[float] = (), sigmas: Floats | None = None
    ) -> "BinSums":
        """Return the sums for these bins. Without errors, a bin of no width gives scale · φ.

        Parameters
        ----------
        scales : (n_bins,) array
            The factor on each bin's integral.
        breaks : sequence of float
            The log masses at which the model is not smooth.
        sigmas : (n_bins,) array, optional
            The normal mass error of each bin's objects, in dex.
        """
        points = []
        redshifts = []
        parts = []
        n_columns = 0
        # Each run of bins at one redshift has a quadrature of its own.
        run_starts = np.flatnonzero(np.diff(bins.z)) + 1
        for run in np.split(np.arange(len(scales)), run_starts):
            run_sigmas = None if sigmas is None else sigmas[run]
            masses, weights = _quadrature(bins[run], breaks, run_sigmas)
            for start in range(0, len(run), _ROWS_AT_ONCE):
                chosen = run[start : start + _ROWS_AT_ONCE]
                if sigmas is None:
                    rows = _sharp_rows(bins[chosen], masses, weights)
                else:
                    rows = _blurred_rows(bins[chosen], masses, weights, sigmas[chosen])
                # Only the trimmed blocks are kept, so the whole matrix is never held.
                placed = PlacedRows(n_columns, rows * scales[chosen, None])
                parts += BlockRows.of([placed], n_columns + len(masses)).parts
            points.append(masses)
            redshifts.append(np.full(len(masses), bins.z[run[0]]))
            n_columns += len(masses)
        matrix = BlockRows.of(parts, n_columns)
        return cls(np.concatenate(points), np.concatenate(redshifts), matrix)

    def __call__(self, model: Callable[[Floats, Floats], Floats]) -> Floats:
        """Return μ for each bin, for a model that takes log masses and redshifts to ℓ."""
        return self.rows.times(exp_or_zero(model(self.points, self.z)))


def _quadrature(
    bins: Bins, breaks: Sequence[float], sigmas: Floats | None
) -> tuple[Floats, Floats]:
    """Return the true log masses that some bins at one redshift need, and their weights in dex.

    The masses of any bins of no width come last, with weights of zero.
    """
    lone_points = np.unique(bins.lower[bins.widths == 0])
    no_weights = np.zeros(len(lone_points))
    if not bins.widths.any():
        return lone_points, no_weights

    all_edges = np.unique(np.concatenate([bins.lower, bins.upper]).round(EDGE_DECIMALS))
    edges = all_edges[np.isfinite(all_edges)]
    if sigmas is None:
        greatest_error = 0.0
        further_edges = edges
    else:
        greatest_error = float(sigmas.max())
        narrow_errors = np.unique(sigmas[sigmas < _NARROW_ERROR].round(_ERROR_DECIMALS))
        offsets = np.outer(narrow_errors, _SIGMAS_FROM_EDGE).ravel()
        further_edges = np.add.outer(edges, offsets).ravel()

    low = edges[0] - _SIGMAS_BELOW * greatest_error
    top = edges[-1] + _SIGMAS_ABOVE * greatest_error
    # A bin with no upper edge needs a tail of panels above `top`.
    high = max(top, bins.upper.max())
    panel_edges = mass_panels(low, top, high, _PANEL_WIDTH).edges
    panels = Panels(panel_edges, _ORDER).split_at([*further_edges, *breaks])
    masses = np.concatenate([panels.points, lone_points])
    return masses, np.concatenate([panels.weights, no_weights])


def _sharp_rows(bins: Bins, masses: Floats, weights: Floats) -> Floats:
    """Return the (n_bins, n_masses) rows that integrate φ over each bin, or pick it at a point."""
    lower = bins.lower[:, None]
    upper = bins.upper[:, None]
    integrating = np.where((masses > lower) & (masses < upper), weights, 0.0)
    picking = np.where(masses == lower, 1.0, 0.0)
    return np.where(lower == upper, picking, integrating)


def _blurred_rows(bins: Bins, masses: Floats, weights: Floats, sigmas: Floats) -> Floats:
    """Return the (n_bins, n_masses) rows that integrate φ P(bin | m), under normal errors.

    Parameters
    ----------
    masses, weights : (n_masses,) arrays
        The true log10 masses of the quadrature, and their weights in dex.
    sigmas : (n_bins,) array
        The mass error of each bin's objects, in dex. It may be zero.
    """
    errors = np.maximum(sigmas[:, None], _LEAST_ERROR)
    # The chance of lying above an edge keeps its digits for the many light haloes far below it.
    above_lower = scipy.special.ndtr((masses - bins.lower[:, None]) / errors)
    above_upper = scipy.special.ndtr((masses - bins.upper[:, None]) / errors)
    return weights * (above_lower - above_upper)


def count_term(sums: BinSums, counts: Floats) -> ScatteredTerm:
    """Return the Poisson likelihood of the (n_bins,) counts n: ln L = Σ [n ln μ − μ − ln n!].

    An empty bin has no logarithm to add, but its μ counts.
    """
    occupied_rows = []
    for block in sums.rows.blocks:
        is_occupied = counts[block.rows] > 0
        occupied_rows.append(PlacedRows(block.columns.start, block.values[is_occupied]))
    # The sum of all the rows gives the total: Σ μ = exposure · φ.
    (exposure,) = sums.rows.transposed_times(np.ones((1, len(counts))))
    return ScatteredTerm.of_one_class(
        sums.points,
        BlockRows.of(occupied_rows, len(sums.points)),
        counts[counts > 0],
        exposure=exposure,
        n_halos=counts.sum(),
        constant=-sum(math.lgamma(count + 1) for count in counts),
    )


@dataclass(frozen=True)
class TableTerm:
    """The `Term` of a table of densities: ln L = constant − rᵀ W r / 2.

    The residuals are r = observed − y, where y is ln μ, or μ itself if the table is `linear`.

    `CurveTerm` cannot serve for it, because that takes ℓ at single masses, and so has no bins,
    limits or covariance.

    The methods take `ell`, which is ℓ at the K `points`, and the (K, n_parameters) `jacobian`.

    Attributes
    ----------
    sums : BinSums
        They give μ = R φ, where R is their matrix.
    observed : (n_bins,) array
        The measured y.
    precision : (n_bins,) or (n_bins, n_bins) array
        W: the inverse of each variance of y, or of their covariance matrix.
    sides : (n_bins,) array
        1 for an upper limit, which only a higher model contradicts; −1 for a lower one; else 0.
    constant : float
        The part of ln L that no parameter changes.
    """

    sums: BinSums
    observed: Floats
    precision: Floats
    sides: Floats
    linear: bool = False
    constant: float = 0.0

    @property
    def points(self) -> Floats:
        return self.sums.points

    def residuals_and_weighted(self, totals: Floats) -> tuple[Floats, Floats]:
        """Return the residuals r and the products W r, for (..., n_bins) values of μ.

        The residual of a limit is zero where the model respects it.
        """
        modelled = totals if self.linear else np.log(totals)
        differences = self.observed - modelled
        residuals = np.where(differences * self.sides > 0, 0, differences)
        if self._has_covariance:
            return residuals, residuals @ self.precision
        return residuals, residuals * self.precision

    def value(self, ell: Floats) -> Floats:
        residuals, weighted_residuals = self.residuals_and_weighted(
            self.sums.rows.times(exp_or_zero(ell))
        )
        return self.constant - (residuals * weighted_residuals).sum(axis=-1) / 2

    def gradient(self, ell: Floats) -> Floats:
        """Return ∂ln L/∂ℓ = φ Rᵀ (W r · dy/dμ)."""
        density = exp_or_zero(ell)
        totals = self.sums.rows.times(density)
        _, weighted_residuals = self.residuals_and_weighted(totals)
        gradient_in_totals = weighted_residuals if self.linear else weighted_residuals / totals
        return density * self.sums.rows.transposed_times(gradient_in_totals)

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the gradient g in ℓ, and the Hessian in the parameters θ.

        With J = ∂ℓ/∂θ and D = ∂y/∂θ, the Hessian is

            Jᵀ diag(g) J − Dᵀ diag(W r) D − Dᵀ W D.

        The middle term is absent if the table is `linear`. If W is diagonal, the limits that the
        model respects are left out of the last. The caller adds the part that comes from the second
        derivatives of ℓ.
        """
        gradient = self.gradient(ell)
        density = exp_or_zero(ell)
        totals = self.sums.rows.times(density)
        residuals, weighted_residuals = self.residuals_and_weighted(totals)
        totals_jacobian = self.sums.rows.times(jacobian.T * density).T
        y_jacobian = totals_jacobian if self.linear else totals_jacobian / totals[:, None]

        hessian = weighted_gram(jacobian, gradient)
        if not self.linear:
            hessian -= weighted_gram(y_jacobian, weighted_residuals)
        if self._has_covariance:
            hessian -= y_jacobian.T @ self.precision @ y_jacobian
        else:
            is_active = (residuals != 0) | (self.sides == 0)
            hessian -= weighted_gram(y_jacobian, np.where(is_active, self.precision, 0.0))
        return gradient, hessian

    @property
    def _has_covariance(self) -> bool:
        return self.precision.ndim == 2


@dataclass(frozen=True)
class CurveTerm:
    """The likelihood of independent measurements of ℓ at single masses (Murray et al., App. D.1).

        ln L = constant − Σ precision (ℓ − observed)² / 2

    `TableTerm` cannot serve for it, because that takes the logarithm of a sum over e^ℓ, which
    underflows far past a cut-off, whereas this stays quadratic in ℓ however far off a trial is.

    Attributes
    ----------
    points, observed : (K,) arrays
        The log masses, and the measured ℓ at each.
    precision : (K,) array
        One over the variance of each measured ℓ.
    """

    points: Floats
    observed: Floats
    precision: Floats
    constant: float = 0.0

    def value(self, ell: Floats) -> Floats:
        return self.constant - (ell - self.observed) ** 2 @ self.precision / 2

    def gradient(self, ell: Floats) -> Floats:
        return (self.observed - ell) * self.precision

    def derivatives(self, ell: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        return self.gradient(ell), -weighted_gram(jacobian, self.precision)
