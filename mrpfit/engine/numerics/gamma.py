"""The upper incomplete gamma function Γ(z, x) for any real z.

Most of the work is on the scaled function G = Γ(z, x) x^−z e^x, which stays near one where Γ
itself overflows or underflows. The recurrence of the paper's App. A is used only downward from
|z| ≤ ½ and at small x, where it is stable.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import legendre_rule

_SERIES_X_MAX = 1.5
_SERIES_Z_MIN = -20.0
_SERIES_TERMS = 24
# Terms of the continued fraction that give full precision below each x.
_FRACTION_DEPTHS = ((3.0, 85), (8.0, 50), (30.0, 30), (np.inf, 18))
# ln Γ(1 + ε) = −ln(1 + ε) + ε(1 − γ) + Σ (ζ(k) − 1)(−ε)^k / k, highest power first.
_ORDERS = np.arange(29.0, 1.0, -1.0)
_LOG_GAMMA_SERIES = special.zetac(_ORDERS) * (-1) ** _ORDERS / _ORDERS


def upper_gamma(z: ArrayLike, x: ArrayLike) -> Floats:
    """The upper incomplete gamma function, Γ(z, x) = ∫ₓ^∞ t^(z−1) e^−t dt.

    Parameters
    ----------
    z : array_like
        Any real number.
    x : array_like
        Zero or more; it broadcasts with `z`.

    Returns
    -------
    ndarray
        NaN where x < 0.

    Examples
    --------
    >>> print(f"{mrpfit.upper_gamma(0, 1):.4f}")
    0.2194
    """
    return _evaluate(z, x, log=False)


def log_upper_gamma(z: ArrayLike, x: ArrayLike) -> Floats:
    """ln Γ(z, x), finite also where Γ(z, x) overflows or underflows.

    Parameters
    ----------
    z : array_like
        Any real number.
    x : array_like
        Zero or more; it broadcasts with `z`.

    Returns
    -------
    ndarray
        NaN where x < 0.

    Examples
    --------
    >>> print(f"{mrpfit.log_upper_gamma(1, 2000):.4f}")
    -2000.0000
    """
    return _evaluate(z, x, log=True)


def log_gamma_between(z: float, ln_low: Floats, ln_high: Floats, ln_ratio: Floats) -> Floats:
    """ln [Γ(z, low) − Γ(z, high)], without cancellation.

    `ln_ratio` is ln(high/low), which the caller can form more precisely when the two are close.
    """
    with np.errstate(all="ignore"):
        low, high = np.exp(ln_low), np.exp(ln_high)
        larger, smaller = _log_upper(z, ln_low), _log_upper(z, ln_high)
        if z > 0:
            # Below the peak the two upper integrals nearly cancel, and the lower ones do not.
            below = high < z
            larger = np.where(below, _log_lower(z, ln_high), larger)
            smaller = np.where(below, _log_lower(z, ln_low), smaller)
        result = np.where(smaller == -np.inf, larger, larger + np.log(-np.expm1(smaller - larger)))
        nodes, weights = legendre_rule(16)
        offsets = ln_ratio[..., None] * nodes
        ratios = np.exp(z * offsets - low[..., None] * np.expm1(offsets))
        direct = z * ln_low - low + np.log(ln_ratio * (ratios @ weights))
        close = ln_ratio * (1 + abs(z) + high) < 1
        return np.where(ln_ratio == 0, -np.inf, np.where(close, direct, result))[()]


def _log_upper(z: float, ln_x: Floats) -> Floats:
    """ln Γ(z, x) from ln x, which a sharp cut-off can take below the range of a float."""
    floor = np.maximum(ln_x, -600)
    # Below the floor e^−t is one, and the rest of the integral is a power law's.
    depth = np.where(ln_x < floor, floor - ln_x, 0)
    span = -np.expm1(-abs(z) * depth) / abs(z) if z else depth
    rest = np.log(span) + (z * (ln_x if z < 0 else floor) if z else 0)
    upper = log_upper_gamma(z, np.exp(floor))
    return np.where(depth > 0, np.logaddexp(upper, rest), upper)


def _log_lower(z: float, ln_x: Floats) -> Floats:
    """ln γ(z, x) for z > 0, where x < z."""
    x = np.minimum(np.exp(ln_x), z)
    return z * ln_x - x - np.log(z) + np.log(special.hyp1f1(1, z + 1, x))


def _evaluate(z_in: ArrayLike, x_in: ArrayLike, *, log: bool) -> Floats:
    z, x = np.broadcast_arrays(np.asarray(z_in, dtype=float), np.asarray(x_in, dtype=float))
    result = np.full(z.shape, np.nan)
    known = np.isfinite(z)
    result[known & (x == np.inf)] = -np.inf if log else 0.0
    result[known & (x == 0) & (z <= 0)] = np.inf

    # scipy covers positive z, until its regularised function nears underflow.
    library = known & (x >= 0) & (x < 2 * z + 30) & ((z > 0.5) | ((z > 0) & (x == 0)))
    scaled = known & (x > 0) & (x < np.inf) & ~library
    with np.errstate(over="ignore", under="ignore", divide="ignore", invalid="ignore"):
        zl, xl = z[library], x[library]
        fraction = special.gammaincc(zl, xl)
        result[library] = (
            np.log(fraction) + special.gammaln(zl) if log else fraction * special.gamma(zl)
        )
        zs, xs = z[scaled], x[scaled]
        logarithm = np.log(_scaled_gamma(zs, xs)) + zs * np.log(xs) - xs
        result[scaled] = logarithm if log else np.exp(logarithm)
    return result[()]


def _scaled_gamma(z: Floats, x: Floats) -> Floats:
    result = np.empty_like(x)
    left = (x >= _SERIES_X_MAX) | (z < _SERIES_Z_MIN)
    if not left.all():
        result[~left] = _series(z[~left], x[~left])
    for x_max, depth in _FRACTION_DEPTHS:
        band = left & (x < x_max)
        if band.any():
            result[band] = _continued_fraction(z[band], x[band], depth)
            left &= ~band
    return result


def _continued_fraction(z: Floats, x: Floats, depth: int) -> Floats:
    """Legendre's fraction, from the bottom up."""
    base = x - z + 1
    tail = np.zeros_like(x)
    for k in range(depth, 0, -1):
        tail = k * (k - z) / (base + 2 * k - tail)
    return 1 / (base - tail)


def _series(z: Floats, x: Floats) -> Floats:
    """The power series at ε = z − round(z) with its pole removed, then steps down to z."""
    steps = -np.round(z)
    eps = z + steps
    safe = np.where(eps == 0, 1.0, eps)
    log_gamma_over_eps = (
        np.polyval(_LOG_GAMMA_SERIES, eps) * eps
        + (1 - np.euler_gamma)
        - np.where(eps == 0, 1.0, np.log1p(safe) / safe)
    )
    ln_x = np.log(x)
    # (Γ(1 + ε) − x^ε)/ε, as two terms that stay finite at ε = 0.
    head = log_gamma_over_eps * special.exprel(eps * log_gamma_over_eps)
    head -= ln_x * special.exprel(eps * ln_x)
    term, total = np.ones_like(x), np.zeros_like(x)
    for k in range(1, _SERIES_TERMS):
        term *= -x / k
        total += term / (eps + k)
    scaled = (head * np.exp(-eps * ln_x) - total) * np.exp(x)
    for step in range(1, int(steps.max()) + 1):
        scaled = np.where(step <= steps, (1 - x * scaled) / (step - eps), scaled)
    return scaled
