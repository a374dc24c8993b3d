"""Whether a chain has converged, and whether it leans on a bound (docs/methods.md, "Sampling").

A chain has converged when, for every parameter, it spans enough autocorrelation times τ and its
split R̂ is near one. For R̂, each walker's chain is cut into two halves of n steps, and

    R̂² = 1 − 1/n + (the variance of the halves' means) / (the mean of the halves' variances).
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

MAX_R_HAT = 1.05
MIN_AUTOCORRELATION_TIMES = 50

_FEWEST_STEPS_TO_JUDGE = 8

# The steps that are advised are this many times those that would just be enough.
_SAFETY_FACTOR = 1.3
# At least this many steps are advised, since a short chain underestimates its own τ.
_FEWEST_ADVISED = 300
# A chain that cannot be judged is advised to double its steps, and to take at least this many.
_FEWEST_ADVISED_IF_UNJUDGED = 500
_MOST_GROWTH = 100  # R̂ alone never asks for more than this many times the present steps

# A posterior leans on a bound if more than this share of it lies within this many of its own
# standard deviations of the bound.
_LEANING_SHARE = 0.005
_LEANING_SIGMAS = 0.25


@dataclass(frozen=True)
class Diagnostics:
    """The measures of a chain's convergence.

    A chain that is too short to judge has NaN in them, and so has τ if a walker never moves. A
    chain with any NaN is not converged.

    Attributes
    ----------
    steps : int
        The number that were kept, after the burn-in.
    r_hat : (n_parameters,) ndarray
        The split R̂.
    autocorrelation_time : (n_parameters,) ndarray
        τ, in steps. It is at least 1.
    effective_samples : (n_parameters,) ndarray
        steps × walkers / τ.
    """

    steps: int
    r_hat: Floats
    autocorrelation_time: Floats
    effective_samples: Floats

    @classmethod
    def of(cls, chain: Floats) -> "Diagnostics":
        """Return the measures of a (steps, n_walkers, n_parameters) chain without its burn-in."""
        from emcee.autocorr import integrated_time

        steps, n_walkers, n_parameters = chain.shape
        if steps < _FEWEST_STEPS_TO_JUDGE:
            unknown = np.full(n_parameters, np.nan)
            return cls(steps, unknown, unknown, unknown)
        with np.errstate(all="ignore"):
            r_hat = _split_r_hat(chain)
            tau = np.maximum(integrated_time(chain, tol=0), 1)
        # The autocorrelation of such a walker is 0/0, which rounding could turn into any number.
        has_stuck_walker = (np.ptp(chain, axis=0) == 0).any(axis=0)
        tau[has_stuck_walker] = np.nan
        return cls(steps, r_hat, tau, effective_samples=steps * n_walkers / tau)

    @property
    def converged(self) -> bool:
        """Whether, for every parameter, the chain spans enough times τ and R̂ is near one."""
        long_enough = self.steps >= MIN_AUTOCORRELATION_TIMES * self.autocorrelation_time
        return bool(np.all(long_enough & (self.r_hat < MAX_R_HAT)))

    @property
    def steps_needed(self) -> int:
        """Roughly how many kept steps convergence would take, if R̂² − 1 falls as 1/steps."""
        for_tau = _SAFETY_FACTOR * MIN_AUTOCORRELATION_TIMES * self.autocorrelation_time.max()
        excess_variance = self.r_hat.max() ** 2 - 1
        for_r_hat = _SAFETY_FACTOR * self.steps * excess_variance / (MAX_R_HAT**2 - 1)
        if not math.isfinite(for_tau + for_r_hat):
            return max(2 * self.steps, _FEWEST_ADVISED_IF_UNJUDGED)
        for_r_hat = min(for_r_hat, _MOST_GROWTH * self.steps)
        return math.ceil(max(for_tau, for_r_hat, _FEWEST_ADVISED))


def _split_r_hat(chain: Floats) -> Floats:
    """Return R̂ for each parameter of a (steps, n_walkers, n_parameters) chain."""
    half_length = len(chain) // 2
    halves = np.concatenate([chain[:half_length], chain[-half_length:]], axis=1)
    variance_within = halves.var(axis=0, ddof=1).mean(axis=0)
    variance_between = halves.mean(axis=0).var(axis=0, ddof=1)
    return np.sqrt(1 - 1 / half_length + variance_between / variance_within)


def leans_on(samples: Floats, bound: float) -> bool:
    """Return whether the samples of one parameter crowd against a bound."""
    is_near = np.abs(samples - bound) < _LEANING_SIGMAS * samples.std()
    return bool(is_near.mean() > _LEANING_SHARE)
