"""Each halo's de-biased mass: the mean and spread of its true log10 mass m.

A halo is observed at log10 mass m′. Its *error proxy* sets the size σ of its error: it is
ln(σ + 0.01), for σ in dex, or ln of a group's number of members. With φ = dn/dlog10 M, its true
mass has the distribution (Murray et al. 2018, §3.1)

    p(m) ∝ φ(m) · kernel(m′, error proxy | m),

where the kernel holds the errors and any selection on true mass. The mean and variance of p are
tabulated against m′ and the error proxy, and interpolated to each halo.
"""

from collections.abc import Callable

import numpy as np

from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.stretch import Stretch

# A function from the (n,) observed log masses and error proxies of haloes to the (n,) means and
# standard deviations of their true log masses.
Debiaser = Callable[[Floats, Floats], tuple[Floats, Floats]]

# The χ² of ln σ about its trend with true mass is capped at this, which is ten standard deviations.
MOST_TREND_CHI2 = 100.0
TINY_ERROR = 1e-9  # dex; a mass whose error is no larger than this is exact

_MASS_STEP = 0.02  # of the table, in dex
_ERROR_PROXY_STEP = 0.06  # of the table
_FEWEST_TABLE_POINTS = 4  # a cubic spline needs this many along each axis


def mass_debiaser(
    kernel: Kernel,
    ln_density: LnDensity,
    observed: Floats,
    error_proxies: Floats,
    trend: Stretch | None,
) -> Debiaser:
    """Return the function that de-biases the masses of a catalogue's haloes.

    Parameters
    ----------
    kernel : Kernel
        How true masses are observed.
    ln_density : callable
        The mass function, as ln dn/dlog10 M against log mass.
    observed, error_proxies : ndarray
        The table spans the ranges of these observed log masses and error proxies.
    trend : Stretch or None
        The errors in dex against true mass, if they depend on it. An error then tells of the true
        mass too, which is allowed for as if the errors were log-normal.
    """
    from scipy.interpolate import RectBivariateSpline

    mass_grid = _grid_spanning(observed, _MASS_STEP)
    proxy_grid = _grid_spanning(error_proxies, _ERROR_PROXY_STEP)
    ln_weights = np.tile(ln_density(kernel.points), (len(proxy_grid), 1))
    if trend:
        ln_weights += _ln_chance_of_errors(kernel.scatter.sigma(proxy_grid), trend, kernel.points)
    shifts, variances = _shifts_and_variances(kernel, mass_grid, proxy_grid, ln_weights)
    shift_spline = RectBivariateSpline(mass_grid, proxy_grid, shifts)
    variance_spline = RectBivariateSpline(mass_grid, proxy_grid, variances)

    def debias(log_mass: Floats, error_proxy: Floats) -> tuple[Floats, Floats]:
        """Return the mean and spread of each true log mass. An exact mass is left as it is."""
        spread = np.sqrt(np.maximum(variance_spline.ev(log_mass, error_proxy), 0))
        has_error = kernel.scatter.sigma(error_proxy) > TINY_ERROR
        mean = log_mass + np.where(has_error, shift_spline.ev(log_mass, error_proxy), 0.0)
        return mean, np.where(has_error, spread, 0.0)

    return debias


def _grid_spanning(values: Floats, step: float) -> Floats:
    """Return even points, at most `step` apart, that reach half a step beyond the values."""
    low = values.min() - step / 2
    high = values.max() + step / 2
    return np.linspace(low, high, _FEWEST_TABLE_POINTS + int((high - low) / step))


def _ln_chance_of_errors(sigmas: Floats, trend: Stretch, true_log_mass: Floats) -> Floats:
    """Return ln p(ln σ | m) up to a constant, as (n_sigmas, n_masses), for a log-normal σ."""
    # A fitted trend's factor is the whole error in dex, so these are the moments of ln σ.
    mean, variance = trend.ln_factor_moments(true_log_mass)
    # The distribution must be no narrower than the table can resolve.
    variance = variance + _ERROR_PROXY_STEP**2
    chi2 = (np.log(sigmas + TINY_ERROR)[:, None] - mean) ** 2 / variance
    return -(np.minimum(chi2, MOST_TREND_CHI2) + np.log(variance)) / 2


def _shifts_and_variances(
    kernel: Kernel, mass_grid: Floats, proxy_grid: Floats, ln_weights: Floats
) -> tuple[Floats, Floats]:
    """Tabulate the moments of the true log mass m against observed log mass and error proxy.

    Parameters
    ----------
    mass_grid : (n_masses,) ndarray
        The observed log masses m′ of the tables' rows.
    proxy_grid : (n_proxies,) ndarray
        The error proxies of their columns.
    ln_weights : (n_proxies, K) ndarray
        ln of what multiplies the kernel in p(m), at each of the kernel's K true masses.

    Returns
    -------
    shifts, variances : (n_masses, n_proxies) ndarrays
        ⟨m⟩ − m′ in dex, and the variance of m in dex².
    """
    reference = mass_grid.mean()
    powers = (kernel.points - reference)[:, None] ** np.arange(3)
    integrands = exp_or_zero(ln_weights)[..., None] * powers  # (n_proxies, K, 3)

    sums = []
    for error_proxy, integrand in zip(proxy_grid, integrands, strict=True):
        # Each row sums over m for one m′. Its scale cancels from the moments.
        rows, _ = kernel.rows(mass_grid, np.full(len(mass_grid), error_proxy))
        sums.append(rows @ integrand)
    total, first_moment, second_moment = np.array(sums).T

    mean = first_moment / total
    shifts = mean - (mass_grid - reference)[:, None]
    return shifts, second_moment / total - mean**2
