"""Whether the counts just above a limit are those that the fit expects.

An object's *height* h is its log mass less the limit, in dex. A catalogue that starts above its
stated limit, or fades out towards it, lacks objects at small h. With n the seen and μ the expected
count in each of B bins of height, the test is the score Σ g (n − μ) of the pattern

    g(h) = ln(1 + exp(−h/w)),

after a refit has absorbed all of it that it can. g is nearly exp(−h/w) above a sharp limit, and
nearly the effect of moving a *blurred* one: a limit that mass errors or a soft selection spread
over a range of observed mass. The *excess* at the limit is that score over its noise, in σ, and is
negative for a deficit. See docs/checks.md, "Method".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.checks.count_table import CountTable, Scores
from mrpfit.engine.checks.patterns import standardised_powers
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.bins import counts_below_edges, midpoints

# In dex: the pattern's width w at a sharp limit.
_SHARP_WIDTH = 0.07
# This share of a limit's blur is added to w in quadrature.
_SHARE_OF_BLUR = 0.6
# The pattern is widened until this many objects are expected within w of the limit.
_FEWEST_NEAR_LIMIT = 10
# In dex: the expected counts place any limit no better than this.
_FINEST_SHIFT = 1e-4
# Counts that are within this many σ of the model support a limit.
_AGREEING_SIGMAS = 1.5
# By chance, no object is seen where this many are expected once in 20,000 times.
_PLAINLY_MISSING = 10
# A bin with less than this share of its expected count counts as empty. Its objects are *strays*.
_STRAY_SHARE = 0.03
# A limit is neither tested nor sought with fewer objects than this above it.
_FEWEST_ABOVE_LIMIT = 20
# Two sums of counts that differ by less than this are the same.
_COUNT_TOLERANCE = 1e-6
# A smooth misfit of ln counts is a polynomial of this degree in height.
_FLEXIBLE_DEGREE = 3
# A polynomial that a refit may add is held constant among this many objects at each end.
_N_OUTER = 1
# The search for a blurred limit tries at most this many shifts, and ends after so many halvings.
_MOST_SHIFTS_TRIED = 17
_HALVINGS = 7


def near_limit_pattern(heights: Floats, width: float) -> Floats:
    """Return g(h), for heights and a width w in dex."""
    return np.logaddexp(0, -heights / width)


@dataclass(frozen=True)
class SeenHeights:
    """The cumulative distribution of the objects' heights.

    Attributes
    ----------
    heights : (n,) array
        In dex, and rising.
    n_below : (n,) array
        The number of objects below each.
    """

    heights: Floats
    n_below: Floats

    @classmethod
    def of(cls, edges: Floats, counts: Floats) -> "SeenHeights":
        """Return the distribution of (n − 1,) counts between (n,) edges of height."""
        return cls(edges, counts_below_edges(counts))

    def start_after(self, n_strays: float) -> float:
        """Return the greatest height with no more than so many objects below it."""
        first_with_more = np.searchsorted(self.n_below, n_strays + _COUNT_TOLERANCE, side="right")
        return float(self.heights[first_with_more - 1])

    def counts_between(self, edges: Floats) -> Floats:
        """Return the counts between `edges`. The first bin also holds all that lie below it."""
        return np.diff(np.interp(edges[1:], self.heights, self.n_below), prepend=0)


@dataclass(frozen=True)
class LimitCounts:
    """Seen and expected counts in B bins of height.

    Attributes
    ----------
    edges : (B + 1,) array
        Heights, in dex.
    seen, expected : (B,) arrays
        n and μ.
    jacobian : (B, P) array
        The change in ln μ along each of P directions in which a refit may move.
    blur : float
        The width in dex over which errors or a soft selection spread the limit; zero if sharp.
    resolution : float
        How far in dex the limit could seem to be moved by the rounding of the catalogue's columns,
        or by the grids on which the counts are summed.
    noise_factor : float
        The factor by which the excess scatters more than Poisson noise, on good data.
    """

    edges: Floats
    seen: Floats
    expected: Floats
    jacobian: Floats
    blur: float = 0.0
    resolution: float = 0.0
    noise_factor: float = 1.0

    @property
    def centres(self) -> Floats:
        """The (B,) heights at the middle of the bins."""
        return midpoints(self.edges)

    @property
    def n_bins_in_gap(self) -> int:
        """How many bins above a sharp limit hold next to nothing, where many are expected.

        It is zero at a blurred limit, and if the gap is no wider than the `resolution`.
        """
        is_filled = self.seen > _STRAY_SHARE * self.expected
        n_empty = int(np.argmax(is_filled))
        if self.blur or self.expected[:n_empty].sum() < _PLAINLY_MISSING:
            return 0
        return n_empty if self.edges[n_empty] > self.resolution else 0

    @property
    def is_cut_sharply(self) -> bool:
        """Whether the objects end at a limit that is stated to be blurred.

        They do if next to none lie below it, and over half of those expected lie just above.
        """
        below = self.edges[1:] <= 0
        expected_below = self.expected[below].sum()
        if expected_below < _PLAINLY_MISSING:
            return False
        if self.seen[below].sum() > _STRAY_SHARE * expected_below:
            return False
        just_above = ~below & (self.edges[:-1] < self.blur)
        return bool(self.seen[just_above].sum() > self.expected[just_above].sum() / 2)

    def with_flexible_form(self) -> "LimitCounts":
        """Return the counts with any smooth misfit of the mass function excused."""
        powers = standardised_powers(
            self.centres, self.expected, degree=_FLEXIBLE_DEGREE, n_outer=_N_OUTER
        )
        return replace(self, jacobian=np.hstack([self.jacobian, powers]))

    def excess_sigmas(self) -> float | None:
        """Return the excess at the limit in σ, negative for a deficit; None if it cannot show.

        It is the score of g over its noise, which includes the doubt in the limit's position.
        """
        expected_below = counts_below_edges(self.expected)
        if not expected_below[-1] > _FEWEST_ABOVE_LIMIT:
            return None

        # A sharp limit is where the bins start, which is above zero once it has been raised.
        limit_height = 0.0 if self.blur else self.edges[0]
        usual_width = math.hypot(_SHARP_WIDTH, _SHARE_OF_BLUR * self.blur)
        height_of_enough = float(np.interp(_FEWEST_NEAR_LIMIT, expected_below, self.edges))
        width = max(usual_width, height_of_enough - limit_height)
        pattern = near_limit_pattern(self.centres - limit_height, width)

        # The bins make a table of one row.
        table = CountTable(self.seen[None], self.expected[None], self.jacobian[None])
        scores = table.scores(pattern[:, None])
        if scores.p_value is None:
            return None
        return float(scores.values[0] / self._noise_of_score(scores, pattern, width))

    def _noise_of_score(self, scores: Scores, pattern: Floats, width: float) -> float:
        """Return the standard deviation of the one score of a (B,) pattern g of this width.

        The noise of the counts, and that from the doubt in the limit's position, add in quadrature.
        """
        variance = scores.covariance[0, 0]
        # Moving the limit by one dex changes the score by Σ μ |dg/dh| = Σ μ (1 − e^−g)/w.
        # The refit takes up about as much of that as it does of the score's noise.
        share_left = variance / scores.variances_without_refit[0]
        score_per_dex = math.sqrt(share_left) * (self.expected @ -np.expm1(-pattern)) / width
        noise_from_position = score_per_dex * math.hypot(_FINEST_SHIFT, self.resolution)
        return self.noise_factor * math.sqrt(variance + noise_from_position**2)

    def complete_above(self) -> float | None:
        """Return the least height above which the counts show no deficit, if there is one."""
        for first_bin in range(1, len(self.seen)):
            if self.seen[first_bin:].sum() < _FEWEST_ABOVE_LIMIT:
                break
            if not self.seen[first_bin]:
                continue
            sigmas = self._with_limit_raised_to(first_bin).excess_sigmas()
            if sigmas is not None and sigmas > -_AGREEING_SIGMAS:
                return float(self.edges[first_bin])
        return None

    def _with_limit_raised_to(self, first_bin: int) -> "LimitCounts":
        """Return the counts from this bin up, scaled so that their totals agree.

        The fit's slope is not trusted under the new limit, so a refit may change it freely.
        """
        seen = self.seen[first_bin:]
        expected = self.expected[first_bin:]
        slope = standardised_powers(self.centres[first_bin:], expected, degree=1, n_outer=_N_OUTER)
        return replace(
            self,
            edges=self.edges[first_bin:],
            seen=seen,
            expected=expected * seen.sum() / expected.sum(),
            jacobian=np.hstack([self.jacobian[first_bin:], slope]),
        )


def best_shift(excess_after: Callable[[float], float | None], step: float) -> float | None:
    """Return the rise of a blurred limit, in dex, that leaves no excess; None if none is found.

    The limit is moved in whole steps until the excess changes sign, and then by bisection.

    Parameters
    ----------
    excess_after : callable
        It takes a rise in dex, which may be negative, to the excess at the limit after that rise,
        or to None if that cannot be measured.
    step : float
        The size of the first steps, in dex.
    """
    first_excess = excess_after(0)
    if first_excess is None:
        return None

    shift = 0.0
    # A deficit calls for a higher limit.
    stride = -math.copysign(step, first_excess)
    n_halvings = 0
    for _ in range(_MOST_SHIFTS_TRIED):
        excess = excess_after(shift + stride)
        if excess is None:
            return None
        overshot = excess * first_excess <= 0
        if not overshot:
            shift += stride
        # Once a stride has overshot, the answer is bracketed, and every trial halves the bracket.
        if overshot or n_halvings > 0:
            stride /= 2
            n_halvings += 1
        if n_halvings == _HALVINGS:
            return shift + stride
    return None
