"""The MRP as a probability distribution between mass limits, in scipy.stats' manner."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrpfit.engine.models.linear_masses import warn_of_logarithms
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.draws import ExponentialPieces
from mrpfit.engine.numerics.quadrature import Panels

_BLOCK = 1 << 15
_ENVELOPE_PIECES = 128
_LN_TINY_MASS = -700.0


class _Normalised(Protocol):
    """An MRP whose integral between the limits is one."""

    @property
    def log_hs(self) -> float: ...

    @property
    def alpha(self) -> float: ...

    @property
    def beta(self) -> float: ...

    def log_dndm(self, mass: ArrayLike) -> Floats: ...

    def log_integral(self, mmin: ArrayLike, mmax: ArrayLike, *, power: float = 0) -> Floats: ...


@dataclass(frozen=True)
class TruncatedMRP:
    """The distribution of one halo's mass in [mmin, mmax]. Make it with `MRP.truncated`."""

    mrp: _Normalised
    mmin: float
    mmax: float

    def logpdf(self, mass: ArrayLike) -> Floats:
        warn_of_logarithms(mass, self.mrp.log_hs)
        mass = np.asarray(mass, dtype=float)
        outside = (mass < self.mmin) | (mass > self.mmax) | (mass <= 0) | (mass == np.inf)
        return np.where(outside, -np.inf, self.mrp.log_dndm(np.where(outside, 1.0, mass)))[()]

    def pdf(self, mass: ArrayLike) -> Floats:
        return np.exp(self.logpdf(mass))

    def logcdf(self, mass: ArrayLike) -> Floats:
        warn_of_logarithms(mass, self.mrp.log_hs)
        return np.minimum(self.mrp.log_integral(self.mmin, np.clip(mass, self.mmin, self.mmax)), 0)

    def cdf(self, mass: ArrayLike) -> Floats:
        return np.exp(self.logcdf(mass))

    def logsf(self, mass: ArrayLike) -> Floats:
        warn_of_logarithms(mass, self.mrp.log_hs)
        return np.minimum(self.mrp.log_integral(np.clip(mass, self.mmin, self.mmax), self.mmax), 0)

    def sf(self, mass: ArrayLike) -> Floats:
        return np.exp(self.logsf(mass))

    def ppf(self, q: ArrayLike) -> Floats:
        """The mass below which a fraction `q` lies. NaN outside [0, 1]."""
        q = np.asarray(q, dtype=float)
        return self._invert(q, 1 - q)

    def isf(self, q: ArrayLike) -> Floats:
        """The mass above which a fraction `q` lies, precise in the far tail."""
        q = np.asarray(q, dtype=float)
        return self._invert(1 - q, q)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> Floats:
        """Exact, independent draws, by rejection under tangents to the log density."""
        if isinstance(random_state, np.random.RandomState):
            random_state = int(random_state.randint(2**31))
        rng = np.random.default_rng(random_state)
        result = np.empty(() if size is None else size)
        flat, filled = result.reshape(-1), 0
        pieces, intercepts, always_kept = self._envelope
        while filled < flat.size:
            ln_mass, piece = pieces.draw(min(_BLOCK, flat.size - filled), rng)
            chance = rng.random(len(piece))
            doubtful = np.flatnonzero(chance > always_kept.take(piece))
            at, of = ln_mass[doubtful], piece[doubtful]
            gap = self._ln_density(at) - intercepts[of] - pieces.slopes[of] * at
            kept = np.delete(ln_mass, doubtful[chance[doubtful] > np.exp(gap)])
            np.exp(kept, out=flat[filled : filled + len(kept)])
            filled += len(kept)
        return np.clip(result, self.mmin, self.mmax, out=result)[()]

    def moment(self, order: float) -> float:
        """The raw moment ⟨M^order⟩."""
        return float(np.exp(self.mrp.log_integral(self.mmin, self.mmax, power=order)))

    def central_moment(self, order: int) -> float:
        """⟨(M − ⟨M⟩)^order⟩."""
        mean = self.mean()
        if self.moment(2) > 1.1 * mean**2:
            return math.fsum(
                math.comb(order, k) * (-mean) ** (order - k) * self.moment(k)
                for k in range(order + 1)
            )
        # The raw moments of a narrow distribution cancel, so integrate instead.
        ends = np.log([self.ppf(1e-30), self.isf(1e-30)])
        panels = Panels(np.linspace(ends[0], ends[1], 200))
        weights = panels.weights * np.exp(self._ln_density(panels.points))
        return float(weights @ (np.exp(panels.points) - mean) ** order)

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        return self.central_moment(2)

    def std(self) -> float:
        return math.sqrt(self.var())

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mode(self) -> float:
        """The mass at which the pdf is highest."""
        alpha, beta = self.mrp.alpha, self.mrp.beta
        peak = 10**self.mrp.log_hs * (max(alpha, 0) / beta) ** (1 / beta)
        return min(max(peak, self.mmin), self.mmax)

    def _ln_density(self, ln_mass: Floats) -> Floats:
        """ln dP/dln M, which is concave."""
        return self.mrp.log_dndm(np.exp(ln_mass)) + ln_mass

    def _invert(self, below: Floats, above: Floats) -> Floats:
        """The mass with these fractions on either side, found on the smaller fraction."""
        result = np.where(below == 0, self.mmin, np.where(above == 0, self.mmax, np.nan))
        for fraction, rising in ((below, True), (above, False)):
            chosen = (fraction > 0) & (fraction <= 0.5)
            result[chosen] = self._solve(np.log(fraction[chosen]), rising=rising)
        return result[()]

    def _solve(self, target: Floats, *, rising: bool) -> Floats:
        """Newton's method in ln M, kept inside a shrinking bracket."""
        mrp, sign = self.mrp, 1 if rising else -1
        start = math.log(self.mmin) if self.mmin > 0 else _LN_TINY_MASS
        # Past this the survival function is below the smallest float.
        reach = math.log(2000 + 10 * abs(mrp.alpha + 1) / mrp.beta) / mrp.beta
        end = min(math.log(self.mmax), max(start, LN10 * mrp.log_hs) + reach, 700)
        low, high = np.full_like(target, start), np.full_like(target, end)
        ln_mass = (low + high) / 2
        active = np.arange(len(target))
        for _ in range(200):
            if not len(active):
                break
            now = ln_mass[active]
            value = self.logcdf(np.exp(now)) if rising else self.logsf(np.exp(now))
            excess = sign * (value - target[active])
            low[active] = np.where(excess < 0, now, low[active])
            high[active] = np.where(excess > 0, now, high[active])
            with np.errstate(all="ignore"):
                trial = now - excess * np.exp(value - self._ln_density(now))
            inside = (trial >= low[active]) & (trial <= high[active]) & np.isfinite(value)
            ln_mass[active] = np.where(inside, trial, (low[active] + high[active]) / 2)
            active = active[np.abs(ln_mass[active] - now) > 2e-15 * np.maximum(np.abs(now), 10)]
        return np.clip(np.exp(ln_mass), self.mmin, self.mmax)

    @cached_property
    def _envelope(self) -> tuple[ExponentialPieces, Floats, Floats]:
        """Tangents in ln M, their intercepts, and the least acceptance in each piece."""
        mrp = self.mrp
        tails = np.geomspace(1e-9, 0.5, _ENVELOPE_PIECES // 2)
        inner = np.log(np.maximum(np.r_[self.ppf(tails), self.isf(tails)], 1e-300))
        first = math.log(self.mmin) if self.mmin > 0 else _LN_TINY_MASS
        edges = np.unique(np.r_[first, inner, math.log(self.mmax)])
        touch = (edges[:-1] + edges[1:]) / 2
        touch[0], touch[-1] = edges[1], edges[-2]
        slopes = mrp.alpha + 1 - mrp.beta * np.exp(mrp.beta * (touch - LN10 * mrp.log_hs))
        intercepts = self._ln_density(touch) - slopes * touch
        with np.errstate(all="ignore"):
            widths = np.diff(edges)
            peak = intercepts + slopes * np.where(slopes > 0, edges[1:], edges[:-1])
            spans = np.where(
                np.isfinite(widths), widths * special.exprel(-np.abs(slopes) * widths), -1 / slopes
            )
            gaps = [
                self._ln_density(side) - intercepts - slopes * side
                for side in (edges[:-1], edges[1:])
            ]
            always_kept = np.nan_to_num(np.exp(np.minimum(*gaps)))
        return ExponentialPieces(edges, slopes, np.exp(peak) * spans), intercepts, always_kept
