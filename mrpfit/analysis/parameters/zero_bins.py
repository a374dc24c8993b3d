"""The bins of a stepwise fit whose best density is zero, and their upper limits.

A bin's parameter is log φ, the log10 of its mean dn/dlog10 M in h³ Mpc⁻³, or in Mpc⁻³ under
`units: physical`. A density of zero is held as log φ = `EMPTY_LOG_PHI`. Its upper limits lie where
the profile of ln L + ln prior has fallen as far as it does at the limits of a Poisson count of zero
(docs/methods.md, "A mass function with no form").
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.engine.inference.estimates import Measurement
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.stepwise import EMPTY_LOG_PHI
from mrpfit.engine.numerics.arrays import Floats

_VANISHING_ERROR = 30.0  # in dex: a larger error is that of a density on its way to zero

# The falls in ln L at the upper ends of the 68% and 95% intervals, −ln 0.1587 and −ln 0.025. For a
# Poisson count of zero, the fall is the expected number of haloes.
_FALLS_AT_LIMITS = (1.841, 3.689)

# The search for a limit starts from the first of these log φ at which ln L has visibly fallen.
# They run from well above a zero density to above any real one.
_TRIAL_LOG_PHIS = np.arange(EMPTY_LOG_PHI + 10, 10, step=0.5)
_VISIBLE_FALL = 0.3

# Each step of that search moves log φ by a share of its *miss*, log10(wanted fall / present fall).
_MOST_SEARCH_STEPS = 20
_LEAST_FALL = 1e-3  # a smaller fall is taken as this, so that the miss is finite
# The right share is 1 if the fall grows as φ, and ½ if as φ². This one lies between them.
_DAMPING = 0.7
_UNDAMPED_MISS = 0.01  # a smaller miss is taken whole
_LAST_MISS = 1e-3  # a smaller miss ends the search
_REFIT_CLOSE_ENOUGH = 1e-3  # the squared distance in σ from which a refit takes its last step


@dataclass(frozen=True)
class BinMeasurement(Measurement):
    """The log φ of one stepwise bin.

    Attributes
    ----------
    n_halos : int or None
        The objects observed in the bin; None if the data are only densities.
    is_zero : bool
        Whether its best density is zero. It then has no value or error, and its intervals end at
        its upper limits, if it has any.
    """

    n_halos: int | None = None
    is_zero: bool = False

    @classmethod
    def counted(cls, measured: Measurement, n_halos: int | None) -> "BinMeasurement":
        """Return a bin that has a value, with the number of objects observed in it."""
        return cls(measured.value, measured.error, measured.intervals, measured.fixed, n_halos)

    @classmethod
    def zero(cls, limits: Sequence[float | None], n_halos: int | None) -> "BinMeasurement":
        """Return a bin whose best density is zero, with its 68% and 95% upper limits on log φ."""
        intervals = [[None, limit] for limit in limits]
        return cls(math.nan, math.nan, intervals, fixed=False, n_halos=n_halos, is_zero=True)

    def entry(self) -> dict[str, Any]:
        """Return the summary's entry, with `n_halos`, and for a zero the 68% `upper_limit`."""
        entry = super().entry()
        if self.is_zero:
            _, entry["upper_limit"] = entry["interval_68"]
        return entry | {"n_halos": self.n_halos}


def zero_bins(posterior: Posterior, theta: Floats) -> tuple[str, ...]:
    """Return the names of the free bins whose density is zero at the peak `theta`.

    They are those in which the posterior is flat. With mass errors they may still hold objects.
    """
    _, hessian = posterior.derivatives(theta)
    is_flat = posterior.space.free & (np.abs(np.diag(hessian)) < _VANISHING_ERROR**-2)
    return tuple(name for index, name in enumerate(posterior.model.names) if is_flat[index])


def holding_at_zero(posterior: Posterior, bins: Sequence[str]) -> Posterior:
    """Return the posterior with the density of these bins fixed at zero."""
    return replace(posterior, space=posterior.space.holding(dict.fromkeys(bins, EMPTY_LOG_PHI)))


def upper_limits(
    posterior: Posterior, rough: RoughCurve, theta: Floats, name: str
) -> list[float | None]:
    """Return the 68% and 95% upper limits on log φ, for a bin that is zero at the peak `theta`.

    Both are None if the data do not reach the bin, so that no density there changes ln L.
    `rough` is the data's rough estimate of the mass function, which helps to refit the other bins.
    """
    profile = _BinProfile(posterior, rough, theta, name)
    log_phi = profile.first_visible_fall()
    if log_phi is None:
        return [None, None]
    limits: list[float | None] = []
    for fall in _FALLS_AT_LIMITS:
        log_phi = profile.log_phi_at(fall, start=log_phi)
        limits.append(log_phi)
    return limits


class _BinProfile:
    """How ln L + ln prior falls from its peak, as one bin is filled.

    Parameters
    ----------
    theta : (n_parameters,) array
        All the parameters at the peak, where that bin's density is zero.
    name : str
        The name of that bin's parameter, log φ.
    """

    def __init__(self, posterior: Posterior, rough: RoughCurve, theta: Floats, name: str) -> None:
        self.posterior = posterior
        self.rough = rough
        self.theta = theta
        self.name = name
        self.peak_value = posterior.value(theta[None])[0]

    def fall(self, log_phi: float, *, refit: bool) -> float:
        """Return the fall with the bin held at this log φ, and the others refitted or unmoved."""
        space = self.posterior.space
        held = replace(self.posterior, space=space.holding({self.name: log_phi}))
        start = self.theta.copy()
        start[space.names.index(self.name)] = log_phi
        if not refit:
            return self.peak_value - held.value(start[None])[0]
        refitted = climb(held, self.rough, start, close_enough=_REFIT_CLOSE_ENOUGH)
        return self.peak_value - refitted.value

    def first_visible_fall(self) -> float | None:
        """Return the least trial log φ at which ln L has visibly fallen, or None if none has."""
        for log_phi in _TRIAL_LOG_PHIS:
            if self.fall(log_phi, refit=False) > _VISIBLE_FALL:
                return log_phi
        return None

    def log_phi_at(self, wanted_fall: float, start: float) -> float:
        """Return the log φ at which the profile has fallen so far, by a search from `start`."""
        log_phi = start
        for _ in range(_MOST_SEARCH_STEPS):
            fall = max(self.fall(log_phi, refit=True), _LEAST_FALL)
            miss = math.log10(wanted_fall / fall)
            share = _DAMPING if abs(miss) > _UNDAMPED_MISS else 1
            log_phi += miss * share
            if abs(miss) < _LAST_MISS:
                break
        return log_phi
