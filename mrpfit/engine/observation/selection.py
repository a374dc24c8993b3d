"""Selection functions: the fraction of the volume in which a halo of some mass is seen."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy  # Loads `special` only on first use, which a fit of exact masses never makes.

from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

# ln of the fraction that stands for zero, so that sums of logarithms stay finite.
NEVER = -200.0
# ln of a fraction so small that seeing a halo there disproves the selection.
HARDLY_EVER = -35.0
_ERF_REACH = 10


@dataclass(frozen=True)
class Selection:
    """`breaks` are log masses at which quadrature must pause; none is seen below `lightest`."""

    log_fraction: Callable[[Floats], Floats]
    on_true_mass: bool = True
    breaks: Floats = field(default_factory=lambda: np.zeros(0))
    lightest: float = -np.inf


EVERYTHING = Selection(np.zeros_like)


def erf_selection(log_m50: float, width: float, *, on_true_mass: bool) -> Selection:
    def log_fraction(log_mass: Floats) -> Floats:
        return np.maximum(scipy.special.log_ndtr((log_mass - log_m50) / width), NEVER)

    breaks = log_m50 + width * np.arange(-_ERF_REACH, 8, 2, dtype=np.float64)
    return Selection(log_fraction, on_true_mass, breaks, breaks[0])


def power_law_selection(kappa: float, log_pivot: float, *, on_true_mass: bool) -> Selection:
    """(M / pivot)^κ (App. D.2.1)."""

    def log_fraction(log_mass: Floats) -> Floats:
        # The cap acts only far past any halo, where the quadrature's tail would overflow.
        return np.minimum(LN10 * kappa * (log_mass - log_pivot), -2 * NEVER)

    return Selection(log_fraction, on_true_mass)


def table_selection(log_mass: Floats, fraction: Floats, *, on_true_mass: bool) -> Selection:
    """Linear between rows, zero below the first and constant past the last."""
    lightest = log_mass[max(int((fraction > 0).argmax()) - 1, 0)]

    def log_fraction(at: Floats) -> Floats:
        return _floored_log(np.interp(at, log_mass, fraction, left=0))

    return Selection(log_fraction, on_true_mass, log_mass, lightest)


def function_selection(function: Callable[[Floats], Floats], *, on_true_mass: bool) -> Selection:
    def log_fraction(log_mass: Floats) -> Floats:
        flat = log_mass.ravel()
        with np.errstate(over="ignore"):
            fraction = np.broadcast_to(np.asarray(function(flat), dtype=float), flat.shape)
        refuse_impossible(fraction, flat)
        return _floored_log(fraction).reshape(log_mass.shape)

    # Its features are unknown, so they are looked for everywhere.
    breaks = np.arange(100, 360) / 20
    logs = log_fraction(breaks)
    first = int((logs > logs.max() + 1.5 * HARDLY_EVER).argmax())
    # A power law too is tiny at the lightest masses, but does not end the haloes there.
    ends = first > 0 and logs[first] - logs[first - 1] > 1
    return Selection(log_fraction, on_true_mass, breaks, breaks[first - 1] if ends else -np.inf)


def _floored_log(fraction: Floats) -> Floats:
    return np.log(np.maximum(fraction, np.exp(NEVER)))


def refuse_impossible(fraction: Floats, log_mass: Floats) -> None:
    faulty = ~(np.isfinite(fraction) & (fraction >= 0))
    if faulty.any():
        raise EngineError(
            f"gives {fraction[faulty][0]:g} at log M = {log_mass[faulty][0]:.4g}; it must be "
            "finite and not negative at every mass",
            Fault.SELECTION_VALUE,
        )
