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
# A bin with less than this share of its expected count holds only strays.
_STRAY_SHARE = 0.03
# A limit is not sought among the last of the objects.
_FEWEST_LEFT = 20
_MOST_SHIFT_STEPS = 17
_HALVINGS = 7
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

    def start_after(self, n_strays: float) -> float:
        """Return the greatest height with no more than so many objects below it."""
        return float(self.heights[np.searchsorted(self.below, n_strays + 1e-6, "right") - 1])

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
    noise_factor : float
        How much more than by Poisson noise the excess scatters on good data.
    """

    edges: Floats
    seen: Floats
    expected: Floats
    freedom: Floats
    blur: float = 0.0
    resolution: float = 0.0
    noise_factor: float = 1.0

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def bins_in_gap(self) -> int:
        """How many bins above a sharp limit hold next to nothing, where many are expected."""
        filled = self.seen > _STRAY_SHARE * self.expected
        first = int(np.argmax(filled))
        if self.blur or self.expected[:first].sum() < _PLAINLY_MISSING:
            return 0
        return first if self.edges[first] > self.resolution else 0

    @property
    def is_cut_sharply(self) -> bool:
        """Whether the objects end at a limit that is stated to be blurred."""
        below = self.edges[1:] <= 0
        above = ~below & (self.edges[:-1] < self.blur)
        missing = self.expected[below].sum()
        if missing < _PLAINLY_MISSING or self.seen[below].sum() > _STRAY_SHARE * missing:
            return False
        return bool(self.seen[above].sum() > self.expected[above].sum() / 2)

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

        # Moving the limit by one dex changes the score by Σ μ |dg/dh| = Σ μ (1 − e^−g)/w.
        # The refit takes up about as much of that as it does of the score's noise.
        share_left = scores.covariance[0, 0] / scores.plain_variances[0]
        per_dex = math.sqrt(share_left) * (self.expected @ -np.expm1(-pattern)) / width
        unresolved = per_dex * math.hypot(_FINEST_SHIFT, self.resolution)
        noise = self.noise_factor * math.sqrt(scores.covariance[0, 0] + unresolved**2)
        return float(scores.values[0] / noise)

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


def best_shift(excess_after: Callable[[float], float | None], step: float) -> float | None:
    """Return the rise of a blurred limit, in dex, that leaves no excess; None if none does.

    `excess_after` gives the excess at the limit after a rise, if it can be measured.
    """
    at_first = excess_after(0)
    if at_first is None:
        return None
    # Step until the excess changes sign, and from then on halve the step each time.
    shift, stride, halvings = 0.0, -math.copysign(step, at_first), 0
    for _ in range(_MOST_SHIFT_STEPS):
        excess = excess_after(shift + stride)
        if excess is None:
            return None
        overshot = excess * at_first <= 0
        if not overshot:
            shift += stride
        if overshot or halvings:
            stride /= 2
            halvings += 1
        if halvings == _HALVINGS:
            return shift + stride
    return None
