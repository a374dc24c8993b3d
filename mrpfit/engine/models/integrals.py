"""Integrals of any mass function above or below given masses, by Gauss–Legendre panels."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.quadrature import mass_panels

_PANEL_WIDTH = 0.25
# Panels are even up to at least this log mass, and then widen.
_EVEN_UP_TO = 16
# An integral diverges if its last panel, many decades out, holds more than this share in ln.
_CONVERGED = -12.0


def log_integral_above(
    ln_density: Callable[[Floats], Floats],
    log_mass: Floats,
    *,
    power: int = 0,
    breaks: Sequence[float] = (),
    last: float = math.inf,
) -> Floats:
    """Return ln ∫ M^power dn from each of (K,) log masses up to `last`; infinite if it diverges.

    `ln_density` takes (n,) log masses to (..., n) values of ln dn/dlog10 M, which is smooth
    between `breaks`. The result has the shape (..., K).
    """
    top = max(log_mass.max() + 1, _EVEN_UP_TO)
    panels = mass_panels(log_mass.min(), top, math.inf, _PANEL_WIDTH)
    panels = panels.split_at([*log_mass, *breaks])
    with np.errstate(all="ignore"):
        terms = ln_density(panels.points) + np.log(panels.weights) + power * LN10 * panels.points
        terms[..., panels.points > last] = -np.inf
        by_panel = terms.reshape(*terms.shape[:-1], -1, panels.order)
        sums = scipy.special.logsumexp(by_panel, axis=-1)
        totals = np.logaddexp.accumulate(sums[..., ::-1], axis=-1)[..., ::-1]
        totals = totals[..., np.searchsorted(panels.edges, log_mass)]
        return np.where(sums[..., -1:] > totals + _CONVERGED, np.inf, totals)


def log_integral_below(
    ln_density: Callable[[Floats], Floats],
    log_mass: Floats,
    *,
    power: int = 0,
    breaks: Sequence[float] = (),
) -> Floats:
    """Return the same from zero mass up to each log mass, by reflecting the axis of log mass."""
    reflected = [-edge for edge in breaks]
    return log_integral_above(lambda m: ln_density(-m), -log_mass, power=-power, breaks=reflected)
