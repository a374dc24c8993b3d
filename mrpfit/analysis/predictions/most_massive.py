"""The distribution of the most massive halo in a volume.

Haloes are a Poisson process, so in a volume V

    P(no halo is above M) = ⟨exp(−V n(>M))⟩,

which is also the chance that the heaviest is below M. The mean is over the uncertainty of the fit.
For that, ln n(>M) is taken as normal on each side of its value, with the two widths of its 68%
range. Masses are log10 M. M, V and n are in Msun/h and Mpc/h, or all in Msun and Mpc.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

_HERMITE_NODES = 21  # of the quadrature over ln n
# The chances at the lower ends of the 95% and 68% intervals, the median, and the upper ends.
_QUANTILES = (0.025, 0.158655, 0.5, 0.841345, 0.975)

# P is worked out on a grid that reaches this many dex below and above the function's own masses.
_DEX_BELOW = 3
_DEX_ABOVE = 2.5
_LEAST_LOG_MASS = 1  # the grid starts no lower than this
_GRID_STEP = 0.04  # in dex
_FINITE_CHANCES = (1e-200, 1 - 1e-15)  # P is clipped to these, so that ln(−ln P) is finite
_LISTED_CHANCES = (1e-4, 1 - 1e-5)  # the summary lists P only where it is between these


def chance_of_none(ln_above: Floats, volume: float) -> Floats:
    """Return P at each of K masses.

    `ln_above` is (3, K): ln n(>M), and the lower and upper ends of its 68% range. An end that is
    not finite is taken as giving no error on its side.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    deviates = nodes[:, None]  # values of a unit normal
    value, lower, upper = ln_above
    with np.errstate(all="ignore"):
        widths = np.where(deviates < 0, value - lower, upper - value)
        widths = np.nan_to_num(widths, posinf=0)
        number_densities = np.exp(value + deviates * widths)
        chances = np.exp(-volume * number_densities)
        return (weights @ chances) / weights.sum()


def describe_most_massive(
    ln_above: Callable[[Floats], Floats], span: tuple[float, float], volume: float
) -> dict[str, Any]:
    """Return the summary's `most_massive`: the median log mass, its intervals, and P against mass.

    Parameters
    ----------
    ln_above : callable
        It takes (K,) log masses to the (3, K) values that `chance_of_none` needs.
    span : (float, float)
        The log masses over which the function holds. A quantile that is far outside them is NaN.
    volume : float
    """
    low, high = span
    log_mass = np.arange(max(low - _DEX_BELOW, _LEAST_LOG_MASS), high + _DEX_ABOVE, _GRID_STEP)
    chances = np.nan_to_num(chance_of_none(ln_above(log_mass), volume))
    # A cumulative chance cannot fall.
    chance_below = np.maximum.accumulate(chances)

    low_95, low_68, median, high_68, high_95 = np.interp(
        _straightened(np.array(_QUANTILES)),
        _straightened(np.clip(chance_below, *_FINITE_CHANCES)),
        log_mass,
        left=np.nan,
        right=np.nan,
    )
    least_listed, most_listed = _LISTED_CHANCES
    is_listed = (chance_below > least_listed) & (chance_below < most_listed)
    return {
        "median": median,
        "interval_68": [low_68, high_68],
        "interval_95": [low_95, high_95],
        "log_mass": log_mass[is_listed],
        "chance_below": chance_below[is_listed],
    }


def _straightened(chances: Floats) -> Floats:
    """Return −ln(−ln P), which is nearly straight in log mass, and so can be interpolated."""
    return -np.log(-np.log(chances))
