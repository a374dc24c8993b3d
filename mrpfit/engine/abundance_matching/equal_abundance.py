"""Abundance matching (Murray et al. 2018, §6): masses at which two functions have equal n(>M).

A halo of mass M is given the stellar mass M★ for which n_galaxies(>M★) = n_haloes(>M). Each of the
two mass functions is an `Abundance`, which can give its n(>M) and invert it.

Masses are passed as log10. They are in the working units: Msun/h and Mpc/h, or Msun and Mpc.
"""

import math
from typing import NamedTuple

import numpy as np

from mrpfit.engine.abundance_matching.abundance import Abundance
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

# The log halo masses over which formulae for the stellar mass of a halo are fitted.
_USUAL_FIT_RANGE = (9.0, 15.5)  # in Msun/h
_N_FIT_POINTS = 131
_RAREST = 1e-10  # no survey holds a halo that is rarer than this, per (Mpc/h)³
_LEAST_FIT_SPAN = 3  # dex
_ABOVE_LIGHTEST_MATCH = 0.2  # dex; just above that match, stellar mass plunges as no form does
_HEAVIEST_FITTED = 20  # a range that reaches this log mass is refused


def match(source: Abundance, target: Abundance, log_mass: Floats) -> Floats:
    """Return the log masses in `target` with the n(>M) of these in `source`; NaN where none has."""
    return target.mass_at(source.ln_number_above(log_mass))


def lightest_matched(source: Abundance, target: Abundance) -> float | None:
    """Return the log mass in `source` below which `target` has run out of objects, if it does."""
    ln_total = target.ln_number_above(-math.inf)
    if not np.isfinite(ln_total):
        return None
    log_mass = source.mass_at(np.array([ln_total]))[0]
    return float(log_mass) if np.isfinite(log_mass) else None


class LowMassLimit(NamedTuple):
    """The power p and log10 K in M★/M → K M^p, which holds at low halo mass M."""

    p: float
    log_k: float


def low_mass_limit(halos: Abundance, galaxies: Abundance) -> LowMassLimit | None:
    """Return p and log10 K of the limit M★/M → K M^p, at low halo mass M.

    The result is None unless both counts diverge there, as power laws.

    Where dn/dlog10 M = c M^s, n(>M) = c M^s / (−s ln 10). Making that equal for the haloes (h) and
    the galaxies (g) gives p = s_h/s_g − 1, and K^s_g = (c_h s_g) / (c_g s_h).
    """
    halo_law = halos.power_law
    if halo_law is None:
        return None
    galaxy_law = galaxies.power_law
    if galaxy_law is None or halo_law.slope >= 0 or galaxy_law.slope >= 0:
        return None
    log_amplitude_ratio = halo_law.log_amplitude - galaxy_law.log_amplitude
    log_slope_ratio = math.log10(galaxy_law.slope / halo_law.slope)
    p = halo_law.slope / galaxy_law.slope - 1
    log_k = (log_amplitude_ratio + log_slope_ratio) / galaxy_law.slope
    return LowMassLimit(p, log_k)


def fitted_masses(
    halos: Abundance, galaxies: Abundance, span: tuple[float, float] | None, unit: float = 1.0
) -> Floats:
    """Return the evenly spaced log halo masses over which formulae for M★(M) are fitted.

    Parameters
    ----------
    halos, galaxies : Abundance
    span : (float, float) or None
        The least and the greatest log mass. With None, they are the usual ones, moved to avoid
        haloes that are too rare to be seen, or too light to be matched.
    unit : float
        The size of 1 Msun/h or 1 Mpc/h in the working units: 1, or 1/h. It acts only if `span` is
        None.
    """
    lightest = lightest_matched(halos, galaxies)
    low, high = span or _usual_span(halos, lightest, unit)
    masses = np.linspace(low, high, _N_FIT_POINTS)
    if 0 < low < high < _HEAVIEST_FITTED and not np.isnan(match(halos, galaxies, masses)).any():
        return masses

    if lightest is None:
        message = f"cannot match from log M = {low:.4g} to {high:.4g}"
    else:
        message = (
            f"cannot match from log M = {low:.4g} to {high:.4g}, as there are too few galaxies "
            f"below {lightest:.2f}"
        )
    raise EngineError(message, Fault.MATCHING_RANGE)


def _usual_span(halos: Abundance, lightest: float | None, unit: float) -> tuple[float, float]:
    """Return the default ends of `fitted_masses`. `lightest` is the least log mass with a match."""
    usual_low, usual_high = (end + math.log10(unit) for end in _USUAL_FIT_RANGE)
    rarest_mass = halos.mass_at(np.array([math.log(_RAREST / unit**3)]))[0]
    high = float(np.fmin(usual_high, rarest_mass))
    if lightest is None:
        return min(usual_low, high - _LEAST_FIT_SPAN), high
    return max(usual_low, lightest + _ABOVE_LIGHTEST_MATCH), high
