"""Integrals of any mass function above or below given masses, by Gauss–Legendre panels.

    ∫ M^power dn = ∫ exp[ℓ(m) + power · ln 10 · m] dm,

where m is log10 M and ℓ is ln dn/dlog10 M. A panel starts at each mass that is asked for, so one
running sum over the panels gives every integral. The sums are kept as natural logarithms, since
their terms span hundreds of decades.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.quadrature import mass_panels

_PANEL_WIDTH = 0.25  # dex
# Panels are even up to at least this log mass, and then widen.
_EVEN_UP_TO = 16
# An integral counts as divergent if ln of the share in its last panel, many decades out, is above
# this.
_MOST_LN_LAST_SHARE = -12.0


def ln_integral_above(
    ln_density: Callable[[Floats], Floats],
    log_mass: Floats,
    *,
    power: int = 0,
    breaks: Sequence[float] = (),
    last: float = math.inf,
) -> Floats:
    """Return ln ∫ M^power dn from each mass upward. It is infinite if the integral diverges.

    Parameters
    ----------
    ln_density : callable
        It takes (n,) log masses to (..., n) values of ℓ.
    log_mass : (K,) ndarray
        The lower limits.
    power : int
        0 gives the number density, and 1 the mass density.
    breaks : sequence of float
        The log masses at which ℓ is not smooth.
    last : float
        The log mass at which the integrals end. If it is finite, it should be one of the breaks.

    Returns
    -------
    (..., K) ndarray
    """
    even_up_to = max(log_mass.max() + 1, _EVEN_UP_TO)
    panels = mass_panels(log_mass.min(), even_up_to, math.inf, _PANEL_WIDTH)
    panels = panels.split_at([*log_mass, *breaks])
    with np.errstate(all="ignore"):
        ln_terms = ln_density(panels.points) + np.log(panels.weights) + power * LN10 * panels.points
        ln_terms[..., panels.points > last] = -np.inf
        by_panel = ln_terms.reshape(*ln_terms.shape[:-1], -1, panels.order)
        ln_panel_sums = scipy.special.logsumexp(by_panel, axis=-1)

        ln_above_edges = np.logaddexp.accumulate(ln_panel_sums[..., ::-1], axis=-1)[..., ::-1]
        ln_integrals = ln_above_edges[..., np.searchsorted(panels.edges, log_mass)]
        diverges = ln_panel_sums[..., -1:] > ln_integrals + _MOST_LN_LAST_SHARE
        return np.where(diverges, np.inf, ln_integrals)


def ln_integral_below(
    ln_density: Callable[[Floats], Floats],
    log_mass: Floats,
    *,
    power: int = 0,
    breaks: Sequence[float] = (),
) -> Floats:
    """Return ln ∫ M^power dn from zero up to each mass.

    It is `ln_integral_above` with the axis of log mass reflected, so `log_mass` holds upper limits.
    The other arguments, and the shapes, are the same as there.
    """

    def reflected(minus_log_mass: Floats) -> Floats:
        return ln_density(-minus_log_mass)

    reflected_breaks = [-edge for edge in breaks]
    return ln_integral_above(reflected, -log_mass, power=-power, breaks=reflected_breaks)
