"""The MRP as a probability distribution between mass limits, in the manner of scipy.stats.

    pdf(M) ∝ (M/H★)^α exp(−(M/H★)^β),     mmin ≤ M ≤ mmax

The cumulative distribution and the moments are incomplete gamma functions (Murray et al. 2018, §2
and Table 1). Quantiles are found by Newton's method in ln M. Random masses are drawn by rejection:
the logarithm of the density in ln M is concave, so its tangents form an *envelope* that lies above
it.

Masses are linear, in the unit of H★. As in scipy, `logpdf`, `logcdf` and `logsf` are natural
logarithms.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrpfit.engine.models.linear_masses import warn_of_logarithms
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.bins import midpoints
from mrpfit.engine.numerics.draws import ExponentialPieces
from mrpfit.engine.numerics.quadrature import Panels

# M and ln M are kept within what a float can hold.
_LN_TINY_MASS = -700.0
_LN_HUGE_MASS = 700
_TINY_MASS = 1e-300

# Random draws.
_DRAWS_AT_ONCE = 1 << 15
_N_SEEDS = 2**31  # a RandomState is used only to draw one seed, from so many
_EDGES_PER_TAIL = 64  # the envelope has edges at this many quantiles on each side of the median
_OUTERMOST_TAIL = 1e-9  # the fraction beyond the first and the last of those quantiles

# Central moments.
_NARROW_SECOND_MOMENT = 1.1  # a distribution is narrow if ⟨M²⟩/⟨M⟩² is no more than this
_NEGLECTED_TAIL = 1e-30  # the fraction that the quadrature for a narrow one leaves out at each end
_N_PANEL_EDGES = 200

# Quantiles.
_MOST_NEWTON_STEPS = 200
_RELATIVE_TOLERANCE = 2e-15  # in ln M
_LEAST_LN_MASS_SCALE = 10  # |ln M| counts as at least this, in that tolerance
# With M₀ the greater of H★ and mmin, the survival function is below the smallest float once
# (M/M₀)^β passes this, plus so many times |α + 1|/β.
_VANISHING_DEPTH = 2000
_VANISHING_DEPTH_PER_SHAPE = 10


class _NormalisedMRP(Protocol):
    """An MRP whose integral between the limits is one. `mrp.MRP` documents these members.

    `log_hs` is log10 H★, but `log_dndm` and `log_integral` return natural logarithms.
    """

    @property
    def log_hs(self) -> float: ...

    @property
    def alpha(self) -> float: ...

    @property
    def beta(self) -> float: ...

    def log_dndm(self, mass: ArrayLike) -> Floats: ...

    def log_integral(self, mmin: ArrayLike, mmax: ArrayLike, *, power: float = 0) -> Floats: ...


class _Envelope(NamedTuple):
    """The tangents to ln dP/dln M, one for each piece of the range of ln M.

    Attributes
    ----------
    pieces : ExponentialPieces
        The distribution under the tangents, with their edges and slopes.
    intercepts : (n_pieces,) ndarray
        Each tangent is intercept + slope · ln M.
    least_acceptance : (n_pieces,) ndarray
        The least ratio of the true density to the envelope, within each piece.
    """

    pieces: ExponentialPieces
    intercepts: Floats
    least_acceptance: Floats


@dataclass(frozen=True)
class TruncatedMRP:
    """The distribution of one halo's mass in [mmin, mmax]. Make it with `MRP.truncated`.

    `mmin` may be zero if α > −1, and `mmax` may be infinite.
    """

    mrp: _NormalisedMRP
    mmin: float
    mmax: float

    def logpdf(self, mass: ArrayLike) -> Floats:
        """Return ln dP/dM, which is −∞ outside the limits."""
        warn_of_logarithms(mass, self.mrp.log_hs)
        masses = np.asarray(mass, dtype=float)
        outside = (masses < self.mmin) | (masses > self.mmax) | (masses <= 0) | (masses == np.inf)
        safe_masses = np.where(outside, 1.0, masses)
        return np.where(outside, -np.inf, self.mrp.log_dndm(safe_masses))[()]

    def pdf(self, mass: ArrayLike) -> Floats:
        """Return dP/dM, the probability per unit of linear mass."""
        return np.exp(self.logpdf(mass))

    def logcdf(self, mass: ArrayLike) -> Floats:
        """Return ln of the fraction of haloes below each mass."""
        warn_of_logarithms(mass, self.mrp.log_hs)
        within_limits = np.clip(mass, self.mmin, self.mmax)
        return np.minimum(self.mrp.log_integral(self.mmin, within_limits), 0)

    def cdf(self, mass: ArrayLike) -> Floats:
        """Return the fraction of haloes below each mass."""
        return np.exp(self.logcdf(mass))

    def logsf(self, mass: ArrayLike) -> Floats:
        """Return ln of the fraction of haloes above each mass."""
        warn_of_logarithms(mass, self.mrp.log_hs)
        within_limits = np.clip(mass, self.mmin, self.mmax)
        return np.minimum(self.mrp.log_integral(within_limits, self.mmax), 0)

    def sf(self, mass: ArrayLike) -> Floats:
        """Return the survival function: the fraction of haloes above each mass."""
        return np.exp(self.logsf(mass))

    def ppf(self, q: ArrayLike) -> Floats:
        """Return the mass below which a fraction `q` lies. It is NaN outside [0, 1]."""
        fraction = np.asarray(q, dtype=float)
        return self._quantile(below=fraction, above=1 - fraction)

    def isf(self, q: ArrayLike) -> Floats:
        """Return the mass above which a fraction `q` lies. It is precise in the far tail."""
        fraction = np.asarray(q, dtype=float)
        return self._quantile(below=1 - fraction, above=fraction)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> Floats:
        """Return exact, independent draws of the mass.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. Without it, one number is returned.
        random_state : int, Generator or RandomState, optional
            A seed, or the source of random numbers.
        """
        if isinstance(random_state, np.random.RandomState):
            rng = np.random.default_rng(int(random_state.randint(_N_SEEDS)))
        else:
            rng = np.random.default_rng(random_state)

        masses = np.empty(() if size is None else size)
        flat_masses = masses.reshape(-1)
        n_filled = 0
        while n_filled < masses.size:
            ln_mass = self._accepted_draws(min(_DRAWS_AT_ONCE, masses.size - n_filled), rng)
            np.exp(ln_mass, out=flat_masses[n_filled : n_filled + len(ln_mass)])
            n_filled += len(ln_mass)
        return np.clip(masses, self.mmin, self.mmax, out=masses)[()]

    def moment(self, order: float) -> float:
        """Return the raw moment ⟨M^order⟩."""
        return float(np.exp(self.mrp.log_integral(self.mmin, self.mmax, power=order)))

    def central_moment(self, order: int) -> float:
        """Return ⟨(M − ⟨M⟩)^order⟩."""
        mean = self.mean()
        if self.moment(2) > _NARROW_SECOND_MOMENT * mean**2:
            return math.fsum(
                math.comb(order, k) * (-mean) ** (order - k) * self.moment(k)
                for k in range(order + 1)
            )
        # The raw moments of a narrow distribution cancel, so integrate over ln M instead.
        ln_low, ln_high = np.log([self.ppf(_NEGLECTED_TAIL), self.isf(_NEGLECTED_TAIL)])
        panels = Panels(np.linspace(ln_low, ln_high, _N_PANEL_EDGES))
        probabilities = panels.weights * np.exp(self._ln_density(panels.points))
        return float(probabilities @ (np.exp(panels.points) - mean) ** order)

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        return self.central_moment(2)

    def std(self) -> float:
        return math.sqrt(self.var())

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mode(self) -> float:
        """Return the mass at which the pdf is highest: H★ (α/β)^(1/β), or else a limit."""
        mrp = self.mrp
        peak = 10**mrp.log_hs * (max(mrp.alpha, 0) / mrp.beta) ** (1 / mrp.beta)
        return min(max(peak, self.mmin), self.mmax)

    def _ln_density(self, ln_mass: Floats) -> Floats:
        """Return ln dP/dln M, which is concave in ln M."""
        return self.mrp.log_dndm(np.exp(ln_mass)) + ln_mass

    @property
    def _ln_mmin(self) -> float:
        """The natural logarithm of `mmin`, which is kept finite if that is zero."""
        return math.log(self.mmin) if self.mmin > 0 else _LN_TINY_MASS

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        """Return the masses that have these fractions below and above them.

        Each is found from the smaller of its two fractions, which has the more digits.
        """
        masses = np.full(np.shape(below), np.nan)
        masses[above == 0] = self.mmax
        masses[below == 0] = self.mmin
        for fraction, is_lower_tail in ((below, True), (above, False)):
            is_smaller = (fraction > 0) & (fraction <= 0.5)
            ln_fraction = np.log(fraction[is_smaller])
            masses[is_smaller] = self._mass_of_tail(ln_fraction, is_lower_tail=is_lower_tail)
        return masses[()]

    def _mass_of_tail(self, ln_fraction: Floats, *, is_lower_tail: bool) -> Floats:
        """Return the (n,) masses at which the lower or the upper tail holds e^`ln_fraction`.

        It is Newton's method in ln M, with bisection wherever a step would leave the bracket.
        """
        ln_tail_at = self.logcdf if is_lower_tail else self.logsf
        sign = 1 if is_lower_tail else -1
        low = np.full_like(ln_fraction, self._ln_mmin)
        high = np.full_like(ln_fraction, self._greatest_ln_mass())
        ln_mass = (low + high) / 2

        unsettled = np.arange(len(ln_fraction))
        for _ in range(_MOST_NEWTON_STEPS):
            if not len(unsettled):
                break
            current = ln_mass[unsettled]
            ln_tail = ln_tail_at(np.exp(current))
            # The excess is positive where the current mass is too high.
            excess = sign * (ln_tail - ln_fraction[unsettled])
            low[unsettled] = np.where(excess < 0, current, low[unsettled])
            high[unsettled] = np.where(excess > 0, current, high[unsettled])

            with np.errstate(all="ignore"):
                # The excess rises with ln M at the rate (dP/dln M) / tail.
                newton = current - excess * np.exp(ln_tail - self._ln_density(current))
            in_bracket = (newton >= low[unsettled]) & (newton <= high[unsettled])
            midpoint = (low[unsettled] + high[unsettled]) / 2
            ln_mass[unsettled] = np.where(in_bracket & np.isfinite(ln_tail), newton, midpoint)

            tolerance = _RELATIVE_TOLERANCE * np.maximum(np.abs(current), _LEAST_LN_MASS_SCALE)
            unsettled = unsettled[np.abs(ln_mass[unsettled] - current) > tolerance]
        return np.clip(np.exp(ln_mass), self.mmin, self.mmax)

    def _greatest_ln_mass(self) -> float:
        """Return a finite ln M above which no quantile can lie."""
        mrp = self.mrp
        depth = _VANISHING_DEPTH + _VANISHING_DEPTH_PER_SHAPE * abs(mrp.alpha + 1) / mrp.beta
        ln_vanishing = max(self._ln_mmin, LN10 * mrp.log_hs) + math.log(depth) / mrp.beta
        return min(math.log(self.mmax), ln_vanishing, _LN_HUGE_MASS)

    def _accepted_draws(self, n_trials: int, rng: np.random.Generator) -> Floats:
        """Return ln M of those that are accepted, out of so many draws from the envelope."""
        pieces, intercepts, least_acceptance = self._envelope
        ln_mass, piece = pieces.draw(n_trials, rng)
        uniform = rng.random(len(piece))

        # Most draws are accepted whatever their mass, so the density is needed only for the rest.
        doubtful = np.flatnonzero(uniform > least_acceptance.take(piece))
        doubtful_piece = piece[doubtful]
        ln_acceptance = self._ln_ratio_to_tangent(
            ln_mass[doubtful], intercepts[doubtful_piece], pieces.slopes[doubtful_piece]
        )
        rejected = doubtful[uniform[doubtful] > np.exp(ln_acceptance)]
        return np.delete(ln_mass, rejected)

    def _ln_ratio_to_tangent(self, ln_mass: Floats, intercepts: Floats, slopes: Floats) -> Floats:
        """Return ln of the density over its envelope, which is the chance of accepting a draw.

        Parameters
        ----------
        ln_mass : (n,) ndarray
        intercepts, slopes : (n,) ndarray
            Those of the tangent to ln dP/dln M against ln M, in the piece that holds each mass.
        """
        return self._ln_density(ln_mass) - intercepts - slopes * ln_mass

    @cached_property
    def _envelope(self) -> _Envelope:
        """The envelope from which masses are drawn."""
        mrp = self.mrp
        edges = self._envelope_edges()
        # Each tangent touches at the middle of its piece. The two outer pieces may have no end, so
        # theirs touch at their inner edges.
        touching = midpoints(edges)
        touching[0] = edges[1]
        touching[-1] = edges[-2]
        slopes = mrp.alpha + 1 - mrp.beta * np.exp(mrp.beta * (touching - LN10 * mrp.log_hs))
        intercepts = self._ln_density(touching) - slopes * touching

        with np.errstate(all="ignore"):
            # The area under a piece is its greatest height times an effective width.
            ln_heights = intercepts + slopes * np.where(slopes > 0, edges[1:], edges[:-1])
            widths = np.diff(edges)
            effective_widths = np.where(
                np.isfinite(widths), widths * special.exprel(-np.abs(slopes) * widths), -1 / slopes
            )
            # A concave function lies furthest below its tangent at one end of the piece.
            at_lower_edges = self._ln_ratio_to_tangent(edges[:-1], intercepts, slopes)
            at_upper_edges = self._ln_ratio_to_tangent(edges[1:], intercepts, slopes)
            least_acceptance = np.nan_to_num(np.exp(np.minimum(at_lower_edges, at_upper_edges)))
        areas = np.exp(ln_heights) * effective_widths
        return _Envelope(ExponentialPieces(edges, slopes, areas), intercepts, least_acceptance)

    def _envelope_edges(self) -> Floats:
        """Return ln M at the edges of the envelope's pieces: the limits, and quantiles between."""
        tails = np.geomspace(_OUTERMOST_TAIL, 0.5, _EDGES_PER_TAIL)
        quantiles = np.concatenate([self.ppf(tails), self.isf(tails)])
        ln_quantiles = np.log(np.maximum(quantiles, _TINY_MASS))
        return np.unique(np.concatenate([[self._ln_mmin], ln_quantiles, [math.log(self.mmax)]]))
