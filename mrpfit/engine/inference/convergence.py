"""Whether a chain has converged, and whether it leans on a bound."""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

MAX_R_HAT = 1.05
MIN_AUTOCORRELATION_TIMES = 50
# A posterior leans on a bound if this share of it lies within this many σ of the bound.
_LEANING_SHARE, _LEANING_SIGMAS = 0.005, 0.25


@dataclass(frozen=True)
class Diagnostics:
    """Per parameter. A chain too short or too still to judge has NaN, and is not converged."""

    steps: int
    r_hat: Floats
    autocorrelation_time: Floats
    effective_samples: Floats

    @classmethod
    def of(cls, chain: Floats) -> "Diagnostics":
        """For a (steps, walkers, parameters) chain with its burn-in removed."""
        from emcee.autocorr import integrated_time

        steps, walkers, dimensions = chain.shape
        if steps < 8:
            unknown = np.full(dimensions, np.nan)
            return cls(steps, unknown, unknown, unknown)
        half = steps // 2
        halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
        with np.errstate(all="ignore"):
            within = halves.var(axis=0, ddof=1).mean(axis=0)
            r_hat = np.sqrt(1 - 1 / half + halves.mean(axis=0).var(axis=0, ddof=1) / within)
            times = np.maximum(integrated_time(chain, tol=0), 1)
        return cls(steps, r_hat, times, steps * walkers / times)

    @property
    def converged(self) -> bool:
        long_enough = self.steps >= MIN_AUTOCORRELATION_TIMES * self.autocorrelation_time
        return bool(np.all(long_enough & (self.r_hat < MAX_R_HAT)))

    @property
    def steps_needed(self) -> int:
        """Roughly how many kept steps convergence would take."""
        by_time = 1.3 * MIN_AUTOCORRELATION_TIMES * self.autocorrelation_time.max()
        by_r_hat = 1.3 * self.steps * (self.r_hat.max() ** 2 - 1) / (MAX_R_HAT**2 - 1)
        if not math.isfinite(by_time + by_r_hat):
            return max(2 * self.steps, 500)
        # A short chain underestimates its own autocorrelation time.
        return math.ceil(max(by_time, min(by_r_hat, 100 * self.steps), 300))


def leans_on(samples: Floats, bound: float) -> bool:
    near = np.abs(samples - bound) < _LEANING_SIGMAS * samples.std()
    return bool(near.mean() > _LEANING_SHARE)
