"""Selection functions: the fraction f(m) of the volume in which a halo of log10 mass m is seen.

The effective volume of Murray et al. (2018, §3) is V(m) = V f(m). Each function here builds a
`Selection` from one kind of description. Masses are in Msun/h, or in Msun under
`units: physical`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy  # Loads `special` only on first use.

from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

# ln of the fraction that stands for zero, so that sums of logarithms stay finite.
LN_NEVER = -200.0
# ln of a fraction so small that seeing a halo there disproves the selection.
LN_HARDLY_EVER = -35.0
# A power law's ln f is capped at this. That acts only far past any halo, where the quadrature's
# tail would overflow.
_GREATEST_LN_FRACTION = 400.0
# The breaks of an error function, in widths from its middle. No halo is seen below the first.
_ERF_BREAKS = np.arange(-10, 8, 2, dtype=np.float64)
# The features of a user's function are unknown, so it has breaks every 0.05 dex, from log M = 5 up
# to 18.
_FUNCTION_BREAKS = np.arange(100, 360) / 20
# Towards low mass, such a function ends where ln(f / greatest f) falls to this.
_LN_FALL_AT_END = 1.5 * LN_HARDLY_EVER
# That counts as an end only if ln f changes there by more than this between two breaks.
_LN_STEP_AT_END = 1


@dataclass(frozen=True)
class Selection:
    """A selection function, with what a quadrature needs to know of it.

    Attributes
    ----------
    ln_fraction : callable
        It takes log masses of any shape, and returns ln f in that shape.
    on_true_mass : bool
        Whether it acts on the true mass, and not on the observed one.
    breaks : array
        Rising log masses at which f may not be smooth, so that a panel of a quadrature must end.
    lightest : float
        The log mass below which no halo is seen, which may be −∞.
    """

    ln_fraction: Callable[[Floats], Floats]
    on_true_mass: bool = True
    breaks: Floats = field(default_factory=lambda: np.zeros(0))
    lightest: float = -np.inf


# f = 1 at every mass.
EVERYTHING = Selection(np.zeros_like)


def erf_selection(log_m50: float, width: float, *, on_true_mass: bool) -> Selection:
    """Return f = Φ((m − log_m50)/width), where Φ is a unit normal's integral. `width` is in dex."""

    def ln_fraction_at(log_mass: Floats) -> Floats:
        return np.maximum(scipy.special.log_ndtr((log_mass - log_m50) / width), LN_NEVER)

    breaks = log_m50 + width * _ERF_BREAKS
    return Selection(ln_fraction_at, on_true_mass, breaks, lightest=breaks[0])


def power_law_selection(kappa: float, log_pivot: float, *, on_true_mass: bool) -> Selection:
    """Return f = (M / pivot)^κ, which may exceed 1 (Murray et al. 2018, App. D.2.1).

    Parameters
    ----------
    kappa : float
        The slope κ = d log10 f / d log10 M.
    log_pivot : float
        log10 of the pivot, the mass at which f = 1.
    on_true_mass : bool
        Whether M is the true mass, and not the observed one.
    """

    def ln_fraction_at(log_mass: Floats) -> Floats:
        return np.minimum(LN10 * kappa * (log_mass - log_pivot), _GREATEST_LN_FRACTION)

    return Selection(ln_fraction_at, on_true_mass)


def table_selection(log_mass: Floats, fraction: Floats, *, on_true_mass: bool) -> Selection:
    """Return the f of a table.

    It is linear between the rows, zero below the first, and constant past the last.

    Parameters
    ----------
    log_mass, fraction : (n_rows,) arrays
        Rising log10 masses, and f at each.
    on_true_mass : bool
        Whether those are true masses, and not observed ones.
    """

    def ln_fraction_at(masses: Floats) -> Floats:
        return _floored_ln(np.interp(masses, log_mass, fraction, left=0))

    first_seen = int((fraction > 0).argmax())
    lightest = log_mass[max(first_seen - 1, 0)]
    return Selection(ln_fraction_at, on_true_mass, breaks=log_mass, lightest=lightest)


def function_selection(function: Callable[[Floats], Floats], *, on_true_mass: bool) -> Selection:
    """Return the f of a user's function, which takes (n,) log masses."""

    def ln_fraction_at(log_mass: Floats) -> Floats:
        """Return ln f. The user's function may give one number for all the masses."""
        masses = log_mass.ravel()
        with np.errstate(over="ignore"):
            # A copy, since the function may work in place.
            given = function(masses.copy())
            fraction = np.broadcast_to(np.asarray(given, dtype=float), masses.shape)
        refuse_impossible(fraction, masses)
        return _floored_ln(fraction).reshape(log_mass.shape)

    breaks = _FUNCTION_BREAKS.copy()
    lightest = _lightest_seen(breaks, ln_fraction_at(breaks))
    return Selection(ln_fraction_at, on_true_mass, breaks, lightest)


def _lightest_seen(log_mass: Floats, ln_fractions: Floats) -> float:
    """Return the log mass below which a tabulated ln f has ended, or −∞ if it never does."""
    first = int((ln_fractions > ln_fractions.max() + _LN_FALL_AT_END).argmax())
    # A power law too is tiny at the lightest masses, but does not end the haloes there.
    if first > 0 and ln_fractions[first] - ln_fractions[first - 1] > _LN_STEP_AT_END:
        return log_mass[first - 1]
    return -np.inf


def _floored_ln(fraction: Floats) -> Floats:
    return np.log(np.maximum(fraction, np.exp(LN_NEVER)))


def refuse_impossible(fraction: Floats, log_mass: Floats) -> None:
    """Raise an error if a user's function gave a negative or non-finite f at (n,) log masses.

    `config/advice.py` puts the name of the function's key before the message.
    """
    faulty = ~(np.isfinite(fraction) & (fraction >= 0))
    if faulty.any():
        raise EngineError(
            f"gives {fraction[faulty][0]:g} at log M = {log_mass[faulty][0]:.4g}; it must be "
            "finite and not negative at every mass",
            Fault.SELECTION_VALUE,
        )
