"""Abundance matching (Murray et al. 2018, §6): masses at which two functions have equal n(>M)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.models.integrals import log_integral_above, log_integral_below
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp import MRP, log_mrp_integral
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

_NEWTON_STEPS = 4
_TABLE_STEP = 0.05
_FIT_RANGE, _FIT_POINTS = (9.0, 15.5), 131
# No survey holds a halo that is rarer than this, per unit volume.
_RAREST = 1e-10
# Log masses between which any knee or cut-off lies.
_LIGHTEST, _HEAVIEST = 0.0, 25.0
# d ln(dn/dlog10 M) / d ln M, which is α at the M★ of a Schechter function.
_SLOPE_AT_KNEE = -1.4
# In ln: a function has ended where it has fallen this far below its value at the knee.
_ENDED = 300.0
# Log masses so low that a function which tends to a power law has become one.
_FAR_BELOW = np.array([-40.0, -30.0, -20.0])


class Abundance(ABC):
    """A mass function at one redshift, with its integrals. Masses are log10, and results ln."""

    @abstractmethod
    def ln_density(self, log_mass: Floats) -> Floats:
        """Return ln dn/dlog10 M."""

    @abstractmethod
    def log_above(self, log_mass: Floats | float) -> Floats:
        """Return ln n(>M). At a log mass of −∞ it is the total, which may be infinite."""

    @abstractmethod
    def log_between(self, low: float, high: Floats) -> Floats:
        """Return ln of the number between two log masses."""

    @abstractmethod
    def log_mass_below(self, log_mass: Floats) -> Floats:
        """Return ln ρ(<M), the mass in all lighter objects."""

    @property
    @abstractmethod
    def power_law(self) -> tuple[float, float] | None:
        """s and log10 c, if dn/dlog10 M tends to c M^s at low mass."""

    @property
    @abstractmethod
    def far_past_cut_off(self) -> float:
        """A log mass beyond which abundances are too small to match."""

    @property
    @abstractmethod
    def _tabulated_masses(self) -> Floats:
        """Log masses that span every count which may be asked for."""

    @property
    def knee(self) -> float:
        """The log mass at which it steepens, as a Schechter function does at M★."""
        masses = np.arange(_LIGHTEST, _HEAVIEST, _TABLE_STEP)
        slopes = np.diff(self.ln_density(masses)) / (LN10 * _TABLE_STEP)
        shallow = np.flatnonzero(slopes > _SLOPE_AT_KNEE)
        return float(masses[shallow[-1] + 1] if len(shallow) else masses[0])

    def mass_at(self, log_above: Floats) -> Floats:
        """Return the log mass above which there are this many; NaN if there are not so many."""
        masses, counts = self._table
        result = np.interp(-log_above, -counts, masses, left=np.nan, right=np.nan)
        found = np.isfinite(result)
        if not found.any():
            return result
        at = result[found]
        for _ in range(_NEWTON_STEPS):
            here = self.log_above(at)
            step = (here - log_above[found]) * np.exp(here - self.ln_density(at))
            # An empty stepwise bin has no slope to follow.
            at = at + np.clip(step, -_TABLE_STEP, _TABLE_STEP)
        result[found] = at
        return result

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        masses = self._tabulated_masses
        counts = self.log_above(masses)
        if np.isposinf(counts).any():
            raise EngineError("the number of objects diverges at high mass", Fault.DIVERGES_ABOVE)
        # Where a finite total has all but been reached, a count no longer fixes a mass.
        telling = np.r_[-np.diff(counts) > 1e-9, True]
        return masses[telling], counts[telling]


def abundance_of(model: Model, theta: Floats) -> Abundance:
    """Return a form with these (P,) parameters, in closed form if it has one."""
    if model.as_mrps:
        return MrpSum(model.as_mrps(theta))
    return IntegratedAbundance(model, tuple(theta.tolist()))


@dataclass(frozen=True)
class MrpSum(Abundance):
    """A sum of MRPs, whose integrals are incomplete gamma functions."""

    parts: tuple[MRP, ...]

    def ln_density(self, log_mass: Floats) -> Floats:
        thetas = np.array([astuple(part) for part in self.parts])
        return np.logaddexp.reduce(MRP_MODEL.ln_density(thetas, log_mass, 0))

    def log_above(self, log_mass: Floats | float) -> Floats:
        return self._log_integral(log_mass, math.inf)

    def log_between(self, low: float, high: Floats) -> Floats:
        return self._log_integral(low, high)

    def log_mass_below(self, log_mass: Floats) -> Floats:
        return self._log_integral(-math.inf, log_mass, power=1)

    def _log_integral(self, low: Floats | float, high: Floats | float, power: int = 0) -> Floats:
        limits = 10.0 ** np.asarray(low), 10.0 ** np.asarray(high)
        return np.logaddexp.reduce([log_mrp_integral(part, *limits, power) for part in self.parts])

    @property
    def power_law(self) -> tuple[float, float]:
        alpha = min(part.alpha for part in self.parts)
        slope = alpha + 1
        ln_levels = [
            math.log(LN10 * part.beta) + LN10 * (part.log_phi_star - slope * part.log_hs)
            for part in self.parts
            if part.alpha == alpha
        ]
        return slope, float(np.logaddexp.reduce(ln_levels)) / LN10

    @property
    def far_past_cut_off(self) -> float:
        return max(part.log_hs + 4 / part.beta for part in self.parts)

    @property
    def _tabulated_masses(self) -> Floats:
        heaviest = min(max(part.log_hs + 6 / part.beta for part in self.parts), 60)
        return np.arange(-40, heaviest, _TABLE_STEP)

    @property
    def knee(self) -> float:
        if all(part.beta == 1 for part in self.parts):
            return max(part.log_hs for part in self.parts)
        return super().knee


@dataclass(frozen=True)
class IntegratedAbundance(Abundance):
    """Any form, integrated numerically. A stepwise one goes on as a power law past its edges."""

    model: Model
    theta: tuple[float, ...]

    def ln_density(self, log_mass: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.model.at(np.array(self.theta))(log_mass)

    def log_above(self, log_mass: Floats | float) -> Floats:
        counts = self._integral(log_integral_above, log_mass, power=0)
        if np.isneginf(log_mass).any():
            below, above = (
                self._integral(integral, _LIGHTEST, power=0)
                for integral in (log_integral_below, log_integral_above)
            )
            return np.where(np.isneginf(log_mass), np.logaddexp(below, above), counts)
        return counts

    def log_between(self, low: float, high: Floats) -> Floats:
        above_low = self.log_above(low)
        return above_low + np.log(-np.expm1(self.log_above(high) - above_low))

    def log_mass_below(self, log_mass: Floats) -> Floats:
        return self._integral(log_integral_below, log_mass, power=1)

    def _integral(
        self, integral: Callable[..., Floats], log_mass: Floats | float, *, power: int
    ) -> Floats:
        """Return the integral at log masses of any shape, and NaN at any that is not finite."""
        masses = np.asarray(log_mass, dtype=float)
        finite = np.isfinite(masses)
        result = np.full(masses.shape, np.nan)
        if finite.any():
            breaks = self.model.breaks
            result[finite] = integral(self.ln_density, masses[finite], power=power, breaks=breaks)
        return result

    @property
    def power_law(self) -> tuple[float, float] | None:
        log_densities = self.ln_density(_FAR_BELOW) / LN10
        slope, next_slope = np.diff(log_densities) / np.diff(_FAR_BELOW)
        if self.model.breaks or not math.isclose(slope, next_slope, abs_tol=1e-6):
            return None
        return float(slope), float(log_densities[0] - slope * _FAR_BELOW[0])

    @cached_property
    def far_past_cut_off(self) -> float:
        masses = np.arange(self.knee, _HEAVIEST, _TABLE_STEP)
        ell = self.ln_density(masses)
        return float(masses[ell > ell[0] - _ENDED][-1])

    @property
    def _tabulated_masses(self) -> Floats:
        return np.arange(-40, self.far_past_cut_off + 2 * _TABLE_STEP, _TABLE_STEP)


def match(source: Abundance, target: Abundance, log_mass: Floats) -> Floats:
    """The log masses in `target` that are as abundant as these in `source`."""
    return target.mass_at(source.log_above(log_mass))


def low_mass_limit(halos: Abundance, galaxies: Abundance) -> tuple[float, float] | None:
    """Return p and log10 K of M★/M → K M^p, which holds if both counts diverge at low mass.

    Where dn/dlog10 M = c M^s, n(>M) = c M^s / (−s ln 10). The relation makes the two equal.
    """
    if halos.power_law is None or galaxies.power_law is None:
        return None
    halo_slope, halo_level = halos.power_law
    slope, level = galaxies.power_law
    if halo_slope >= 0 or slope >= 0:
        return None
    return halo_slope / slope - 1, (halo_level - level + math.log10(slope / halo_slope)) / slope


def fitted_masses(
    halos: Abundance, galaxies: Abundance, span: tuple[float, float] | None, unit: float = 1.0
) -> Floats:
    """Return the log halo masses over which closed forms are fitted.

    Without a `span` they are the usual ones, with masses and lengths multiplied by `unit`.
    """
    low, high = span or [end + math.log10(unit) for end in _FIT_RANGE]
    lightest = lightest_matched(halos, galaxies)
    if span is None:
        high = float(np.fmin(high, halos.mass_at(np.array([math.log(_RAREST / unit**3)]))[0]))
        # Just above the lightest match, stellar mass plunges as no closed form does.
        low = min(low, high - 3) if lightest is None else max(low, lightest + 0.2)
    masses = np.linspace(low, high, _FIT_POINTS)
    if not 0 < low < high < 20 or np.isnan(match(halos, galaxies, masses)).any():
        where = "" if lightest is None else f", as there are too few galaxies below {lightest:.2f}"
        raise EngineError(
            f"cannot match from log M = {low:.4g} to {high:.4g}{where}", Fault.MATCHING_RANGE
        )
    return masses


def lightest_matched(source: Abundance, target: Abundance) -> float | None:
    """The mass in `source` at which `target` runs out, if it does."""
    total = target.log_above(-math.inf)
    mass = source.mass_at(np.array([total]))[0] if np.isfinite(total) else math.nan
    return float(mass) if np.isfinite(mass) else None
