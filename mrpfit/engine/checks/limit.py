"""Whether the counts just above a limit are those that the fit expects.

An object's height h is its log mass less the limit. A catalogue that starts above its stated limit,
or fades out towards it, lacks objects at small h. The test is the score of the pattern

    g(h) = ln(1 + exp(−h/w)),

which is nearly exp(−h/w) above a sharp limit, and nearly the effect of moving a blurred one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.checks.count_table import CountTable, powers_of
from mrpfit.engine.numerics.arrays import Floats

# The pattern's width w in dex, at a sharp limit; and how much of a limit's blur adds to it.
_SHARP_WIDTH = 0.07
_SHARE_OF_BLUR = 0.6
# The pattern is widened until it spans this many objects.
_FEWEST_NEAR_LIMIT = 10
# The expected counts place any limit no better than this, in dex.
_FINEST_SHIFT = 1e-4
# Counts that are within this many σ of the model support a limit.
_AGREEING_SIGMAS = 1.5
# By chance, no object is seen where this many are expected once in 20,000 times.
_PLAINLY_MISSING = 10
# A limit is not sought among the last of the objects.
_FEWEST_LEFT = 20
_MOST_SHIFT_STEPS = 10
_BISECTIONS = 6
_FLEXIBLE_DEGREE = 3


def near_limit_pattern(heights: Floats, width: float) -> Floats:
    """Return g(h) for heights and a width w in dex."""
    return np.logaddexp(0, -heights / width)


@dataclass(frozen=True)
class SeenHeights:
    """The number of objects below each of some rising heights, in dex."""

    heights: Floats
    below: Floats

    @classmethod
    def of(cls, edges: Floats, counts: Floats) -> "SeenHeights":
        return cls(edges, np.r_[0, np.cumsum(counts)])

    @property
    def lowest(self) -> float:
        """The greatest height with no object below it."""
        return float(self.heights[np.searchsorted(self.below, 0, "right") - 1])

    def above(self, height: float) -> float:
        return float(self.below[-1] - np.interp(height, self.heights, self.below))

    def between(self, edges: Floats) -> Floats:
        """Return the counts between `edges`. The first bin also holds all that lie below it."""
        return np.diff(np.interp(edges[1:], self.heights, self.below), prepend=0)


@dataclass(frozen=True)
class LimitCounts:
    """Seen and expected counts in B bins of height.

    Attributes
    ----------
    edges : (B + 1,) ndarray
    seen, expected : (B,) ndarrays
    freedom : (B, P) ndarray
        The change in ln `expected` along each direction in which the fit could move by 1σ.
    blur : float
        The width in dex over which errors or a soft selection spread the limit; zero if sharp.
    resolution : float
        How far in dex rounded columns or coarse sums could seem to move the limit.
    """

    edges: Floats
    seen: Floats
    expected: Floats
    freedom: Floats
    blur: float = 0.0
    resolution: float = 0.0

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def has_gap(self) -> bool:
        """Whether a sharp limit lies plainly below the lowest objects."""
        first = int(np.argmax(self.seen > 0))
        return not self.blur and self.expected[:first].sum() > _PLAINLY_MISSING

    def with_flexible_form(self) -> "LimitCounts":
        """Return the counts with any smooth misfit of the form excused."""
        powers = powers_of(self.centres, self.expected, _FLEXIBLE_DEGREE, 1)
        return replace(self, freedom=np.hstack([self.freedom, powers]))

    def excess_sigmas(self) -> float | None:
        """Return the excess at the limit in σ, negative for a deficit; None if it cannot show."""
        cumulative = np.r_[0, np.cumsum(self.expected)]
        if not cumulative[-1] > _FEWEST_LEFT:
            return None
        origin = 0.0 if self.blur else self.edges[0]
        width = max(
            math.hypot(_SHARP_WIDTH, _SHARE_OF_BLUR * self.blur),
            float(np.interp(_FEWEST_NEAR_LIMIT, cumulative, self.edges)) - origin,
        )
        pattern = near_limit_pattern(self.centres - origin, width)
        table = CountTable(self.seen[None], self.expected[None], self.freedom[None])
        scores = table.scores(pattern[:, None])
        if scores.p_value is None:
            return None

        # Moving the limit by one dex changes the score by about this much.
        share_left = scores.covariance[0, 0] / scores.plain_variances[0]
        per_dex = math.sqrt(share_left) * (self.expected @ -np.expm1(-pattern)) / width
        unresolved = per_dex * math.hypot(_FINEST_SHIFT, self.resolution)
        return float(scores.values[0] / math.sqrt(scores.covariance[0, 0] + unresolved**2))

    def complete_above(self) -> float | None:
        """Return the least height above which the counts show no deficit, if there is one."""
        for first in range(1, len(self.seen)):
            if self.seen[first:].sum() < _FEWEST_LEFT:
                break
            if not self.seen[first]:
                continue
            sigmas = self._from_bin(first).excess_sigmas()
            if sigmas is not None and sigmas > -_AGREEING_SIGMAS:
                return float(self.edges[first])
        return None

    def _from_bin(self, first: int) -> "LimitCounts":
        """Return the counts under a limit raised to a bin, where the fit's slope is not trusted."""
        expected = self.expected[first:]
        slope = powers_of(self.centres[first:], expected, 1, 1)
        return replace(
            self,
            edges=self.edges[first:],
            seen=self.seen[first:],
            expected=expected * self.seen[first:].sum() / expected.sum(),
            freedom=np.hstack([self.freedom[first:], slope]),
        )


def best_shift(excess_after: Callable[[float], float], step: float) -> float | None:
    """Return the rise of a blurred limit, in dex, that leaves no excess; None if none does.

    `excess_after` gives the excess at the limit after a rise, which is tried in this `step`.
    """
    sign = math.copysign(1, excess_after(0))
    trials = -sign * step * np.arange(1, _MOST_SHIFT_STEPS + 1)
    beyond = next((shift for shift in trials if sign * excess_after(shift) <= 0), None)
    if beyond is None:
        return None
    within = beyond - trials[0]
    for _ in range(_BISECTIONS):
        middle = (within + beyond) / 2
        if sign * excess_after(middle) > 0:
            within = middle
        else:
            beyond = middle
    return float(within + beyond) / 2
