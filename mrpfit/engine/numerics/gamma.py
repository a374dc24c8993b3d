"""The upper incomplete gamma function Γ(z, x) for any real z.

The MRP's integrals need it at negative z (Murray et al. 2018, §2), which scipy does not cover.
Most of the work is on the scaled function

    G(z, x) = Γ(z, x) x^−z e^x,

which stays in range where Γ itself overflows or underflows. It comes from a continued fraction,
or at small x from a power series. The recurrence of the paper's App. A is used only downward from
|z| ≤ ½ and at small x, where it is stable.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import legendre_rule

# scipy is used if z > _SCIPY_Z_MIN and x < 2z + _SCIPY_X_MARGIN. At greater x its regularised
# function nears underflow.
_SCIPY_Z_MIN = 0.5
_SCIPY_X_MARGIN = 30
# Otherwise the power series is used if x < _SERIES_X_MAX and z ≥ _SERIES_Z_MIN.
_SERIES_X_MAX = 1.5
_SERIES_Z_MIN = -20.0
_SERIES_TERMS = 24
# The number of terms of the continued fraction that gives full precision below each x.
_FRACTION_DEPTH_BELOW = {3.0: 85, 8.0: 50, 30.0: 30, np.inf: 18}
# ln Γ(1 + ε) = −ln(1 + ε) + ε(1 − γ) + Σ (ζ(k) − 1)(−ε)^k / k, where γ is Euler's constant.
# These are the coefficients of the sum, from k = 29 down to 2.
_ORDERS = np.arange(29.0, 1.0, -1.0)
_LN_GAMMA_SERIES = special.zetac(_ORDERS) * (-1) ** _ORDERS / _ORDERS
# The number of Gauss–Legendre nodes for an integral between close limits.
_CLOSE_LIMITS_ORDER = 16
# No x is formed from a smaller ln x than this, since it might underflow.
_LEAST_LN_X = -600


def upper_gamma(z: ArrayLike, x: ArrayLike) -> Floats:
    """Return the upper incomplete gamma function, Γ(z, x) = ∫ₓ^∞ t^(z−1) e^−t dt.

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
    return _evaluate(z, x, as_ln=False)


def log_upper_gamma(z: ArrayLike, x: ArrayLike) -> Floats:
    """Return ln Γ(z, x), which is finite also where Γ(z, x) overflows or underflows.

    Parameters
    ----------
    z : array_like
        Any real number.
    x : array_like
        Zero or more; it broadcasts with `z`.

    Returns
    -------
    ndarray
        The natural logarithm. It is NaN where x < 0.

    Examples
    --------
    >>> print(f"{mrpfit.log_upper_gamma(1, 2000):.4f}")
    -2000.0000
    """
    return _evaluate(z, x, as_ln=True)


def ln_gamma_between(z: float, ln_low: Floats, ln_high: Floats, ln_ratio: Floats) -> Floats:
    """Return ln [Γ(z, low) − Γ(z, high)], without cancellation.

    Parameters
    ----------
    ln_low, ln_high : arrays
        The natural logarithms of the limits in x. They may be infinite.
    ln_ratio : array
        ln(high/low), which the caller can form more precisely when the two are close. All three
        arrays broadcast.
    """
    with np.errstate(all="ignore"):
        by_difference = _ln_between_by_difference(z, ln_low, ln_high)
        by_quadrature = _ln_between_by_quadrature(z, ln_low, ln_ratio)
        # Between such limits, the integrand changes by less than a factor of e.
        are_close = ln_ratio * (1 + abs(z) + np.exp(ln_high)) < 1
        result = np.where(are_close, by_quadrature, by_difference)
        return np.where(ln_ratio == 0, -np.inf, result)[()]


def _ln_between_by_difference(z: float, ln_low: Floats, ln_high: Floats) -> Floats:
    """Return ln [Γ(z, low) − Γ(z, high)], from two incomplete gamma functions."""
    ln_larger = _ln_upper(z, ln_low)
    ln_smaller = _ln_upper(z, ln_high)
    if z > 0:
        # Below the peak the two upper integrals nearly cancel, and the lower ones do not.
        below_peak = np.exp(ln_high) < z
        ln_larger = np.where(below_peak, _ln_lower(z, ln_high), ln_larger)
        ln_smaller = np.where(below_peak, _ln_lower(z, ln_low), ln_smaller)
    ln_difference = ln_larger + np.log(-np.expm1(ln_smaller - ln_larger))
    return np.where(ln_smaller == -np.inf, ln_larger, ln_difference)


def _ln_between_by_quadrature(z: float, ln_low: Floats, ln_ratio: Floats) -> Floats:
    """Return ln [Γ(z, low) − Γ(z, high)] for close limits.

    With t = low · e^s, the difference is low^z e^−low ∫ exp[z s − low (e^s − 1)] ds, where s runs
    from 0 to `ln_ratio`.
    """
    low = np.exp(ln_low)
    nodes, weights = legendre_rule(_CLOSE_LIMITS_ORDER)
    s = ln_ratio[..., None] * nodes
    integrand = np.exp(z * s - low[..., None] * np.expm1(s))
    return z * ln_low - low + np.log(ln_ratio * (integrand @ weights))


def _ln_upper(z: float, ln_x: Floats) -> Floats:
    """Return ln Γ(z, x) from ln x, which a sharp cut-off can take below the range of a float.

    Below x₀ = e^−600 the factor e^−t is one. So for a smaller x, the integral of t^(z−1) from x to
    x₀ is added to Γ(z, x₀).
    """
    ln_floor = np.maximum(ln_x, _LEAST_LN_X)
    ln_ratio = np.where(ln_x < ln_floor, ln_floor - ln_x, 0)  # ln(x₀/x), or zero above x₀
    if z == 0:
        ln_below_floor = np.log(ln_ratio)
    else:
        ln_dominant_end = ln_x if z < 0 else ln_floor
        ln_below_floor = np.log(-np.expm1(-abs(z) * ln_ratio) / abs(z)) + z * ln_dominant_end
    ln_above_floor = log_upper_gamma(z, np.exp(ln_floor))
    return np.where(ln_ratio > 0, np.logaddexp(ln_above_floor, ln_below_floor), ln_above_floor)


def _ln_lower(z: float, ln_x: Floats) -> Floats:
    """Return ln of the lower incomplete gamma function, for z > 0 and x < z.

    That function is Γ(z) − Γ(z, x) = x^z e^−x ₁F₁(1; z + 1; x) / z.
    """
    x = np.minimum(np.exp(ln_x), z)
    return z * ln_x - x - np.log(z) + np.log(special.hyp1f1(1, z + 1, x))


def _evaluate(z_values: ArrayLike, x_values: ArrayLike, *, as_ln: bool) -> Floats:
    """Return Γ(z, x) or its natural logarithm, by the method that suits each z and x."""
    z, x = np.broadcast_arrays(np.asarray(z_values, dtype=float), np.asarray(x_values, dtype=float))
    result = np.full(z.shape, np.nan)
    has_z = np.isfinite(z)
    result[has_z & (x == np.inf)] = -np.inf if as_ln else 0.0
    result[has_z & (x == 0) & (z <= 0)] = np.inf

    is_complete = (z > 0) & (x == 0)  # Γ(z, 0) is the complete function, Γ(z).
    is_in_scipy_range = (x >= 0) & (x < 2 * z + _SCIPY_X_MARGIN)
    by_scipy = has_z & is_in_scipy_range & ((z > _SCIPY_Z_MIN) | is_complete)
    by_scaling = has_z & (x > 0) & (x < np.inf) & ~by_scipy
    with np.errstate(over="ignore", under="ignore", divide="ignore", invalid="ignore"):
        result[by_scipy] = _from_scipy(z[by_scipy], x[by_scipy], as_ln=as_ln)
        result[by_scaling] = _from_scaled(z[by_scaling], x[by_scaling], as_ln=as_ln)
    return result[()]


def _from_scipy(z: Floats, x: Floats, *, as_ln: bool) -> Floats:
    """Return Γ(z, x) or its natural logarithm for z > 0, from the regularised function."""
    regularised = special.gammaincc(z, x)
    if as_ln:
        return np.log(regularised) + special.gammaln(z)
    return regularised * special.gamma(z)


def _from_scaled(z: Floats, x: Floats, *, as_ln: bool) -> Floats:
    """Return Γ(z, x) or its natural logarithm, from G(z, x)."""
    ln_gamma = np.log(_scaled_gamma(z, x)) + z * np.log(x) - x
    return ln_gamma if as_ln else np.exp(ln_gamma)


def _scaled_gamma(z: Floats, x: Floats) -> Floats:
    """Return G(z, x), for (n,) arrays with x positive and finite."""
    result = np.empty_like(x)
    by_series = (x < _SERIES_X_MAX) & (z >= _SERIES_Z_MIN)
    if by_series.any():
        result[by_series] = _by_series(z[by_series], x[by_series])

    remaining = ~by_series
    for x_max, depth in _FRACTION_DEPTH_BELOW.items():
        chosen = remaining & (x < x_max)
        if chosen.any():
            result[chosen] = _by_continued_fraction(z[chosen], x[chosen], depth)
            remaining &= ~chosen
    return result


def _by_continued_fraction(z: Floats, x: Floats, depth: int) -> Floats:
    """Return G(z, x) from `depth` terms of Legendre's continued fraction, summed from the last.

    With b = x − z + 1, it is G = 1 / (b − 1(1 − z) / (b + 2 − 2(2 − z) / (b + 4 − …))).
    """
    b = x - z + 1
    tail = np.zeros_like(x)
    for k in range(depth, 0, -1):
        tail = k * (k - z) / (b + 2 * k - tail)
    return 1 / (b - tail)


def _by_series(z: Floats, x: Floats) -> Floats:
    """Return G(z, x) for z ≤ ½ and small x.

    It is found at ε = z − round(z), and then stepped down to z by the recurrence

        G(a − 1, x) = [1 − x G(a, x)] / (1 − a).
    """
    n_steps = -np.round(z)
    eps = z + n_steps
    scaled = _series_near_zero(eps, x)
    for step in range(1, int(n_steps.max()) + 1):
        scaled = np.where(step <= n_steps, (1 - x * scaled) / (step - eps), scaled)
    return scaled


def _series_near_zero(eps: Floats, x: Floats) -> Floats:
    """Return G(ε, x) for |ε| ≤ ½, from the power series with its pole at ε = 0 removed:

    Γ(ε, x) = [Γ(1 + ε) − x^ε] / ε − x^ε Σ (−x)^k / [k! (ε + k)],   for k = 1, 2, …
    """
    ln_x = np.log(x)
    ln_gamma_over_eps = _ln_gamma_over_eps(eps)
    # The leading term is [Γ(1 + ε) − 1]/ε − [x^ε − 1]/ε, and both parts are finite at ε = 0.
    leading = ln_gamma_over_eps * special.exprel(eps * ln_gamma_over_eps)
    leading -= ln_x * special.exprel(eps * ln_x)

    power_over_factorial = np.ones_like(x)
    total = np.zeros_like(x)
    for k in range(1, _SERIES_TERMS):
        power_over_factorial *= -x / k
        total += power_over_factorial / (eps + k)
    return (leading * np.exp(-eps * ln_x) - total) * np.exp(x)


def _ln_gamma_over_eps(eps: Floats) -> Floats:
    """Return ln Γ(1 + ε) / ε for |ε| ≤ ½, with its limit at ε = 0."""
    nonzero = np.where(eps == 0, 1.0, eps)
    log1p_over_eps = np.where(eps == 0, 1.0, np.log1p(nonzero) / nonzero)
    return np.polyval(_LN_GAMMA_SERIES, eps) * eps + (1 - np.euler_gamma) - log1p_over_eps
