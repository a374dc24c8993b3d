"""A mass function with the integrals that abundance matching needs (Murray et al. 2018, §6).

An `Abundance` is a function of haloes or of galaxies. It gives n(>M) = ∫ dn over all greater
masses, and the mass at which that has a given value.

Masses are passed as log10, and densities and their integrals as natural logarithms. They are in the
working units: Msun/h and Mpc/h, or Msun and Mpc. ℓ is ln dn/dlog10 M, and an MRP is
dn/dlog10 M = β φ★ ln 10 · (M/H★)^(α + 1) exp(−(M/H★)^β). With β = 1 it is a Schechter function.
A *stepwise* model has a free density in each of a set of bins, whose edges are its `breaks`. Other
models have no breaks.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.models.integrals import ln_integral_above, ln_integral_below
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp import MRP, ln_mrp_integral
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

# The table of n(>M), from which it is inverted.
_TABLE_STEP = 0.05  # dex
_TABLE_LIGHTEST = -40
_TABLE_HEAVIEST = 60  # for a sum of MRPs, however gentle its cut-off
_LEAST_FALL = 1e-9  # in ln n(>M), from one row to the next
_N_NEWTON_STEPS = 4

# Any knee or cut-off lies between these log masses.
_LIGHTEST = 0.0
_HEAVIEST = 25.0
# dℓ/d ln M at the knee. For a Schechter function, that slope is α at its cut-off mass H★.
_SLOPE_AT_KNEE = -1.4
# A function has ended where ℓ has fallen this far below its value at the knee.
_FALL_AT_END = 300.0
# The *depth* of a mass in an MRP's cut-off is (M/H★)^β. The function has ended where log10 of that
# reaches the first of these, and its table ends at the second.
_LOG_DEPTH_AT_END = 4
_LOG_DEPTH_OF_TABLE = 6
# Log masses so low that a function which tends to a power law has become one.
_FAR_BELOW = np.array([-40.0, -30.0, -20.0])
_SAME_SLOPE = 1e-6  # two slopes between those masses are equal if they differ by less


class PowerLaw(NamedTuple):
    """The function dn/dlog10 M = c M^slope, where `log_amplitude` is log10 c."""

    slope: float
    log_amplitude: float


class _CountTable(NamedTuple):
    """Rising log masses, and ln n(>M) at each."""

    log_mass: Floats
    ln_above: Floats


class Abundance(ABC):
    """A mass function at one redshift, with its integrals per unit volume."""

    @abstractmethod
    def ln_density(self, log_mass: Floats) -> Floats:
        """Return ln dn/dlog10 M."""

    @abstractmethod
    def ln_number_above(self, log_mass: Floats | float) -> Floats:
        """Return ln n(>M). At a log mass of −∞ it is the total, which may be infinite."""

    @abstractmethod
    def ln_number_between(self, low: float, high: Floats) -> Floats:
        """Return ln of the number density between two log masses."""

    @abstractmethod
    def ln_mass_density_below(self, log_mass: Floats) -> Floats:
        """Return ln ρ(<M), the density of the mass in all lighter objects."""

    @property
    @abstractmethod
    def power_law(self) -> PowerLaw | None:
        """The power law to which it tends at low mass, if there is one."""

    @property
    @abstractmethod
    def far_past_cut_off(self) -> float:
        """A log mass beyond which abundances are too small to match."""

    @property
    @abstractmethod
    def _tabulated_masses(self) -> Floats:
        """Rising log masses that span every n(>M) which may be asked for."""

    @property
    def knee(self) -> float:
        """The log mass above which it stays steep, as a Schechter function does above H★."""
        masses = np.arange(_LIGHTEST, _HEAVIEST, _TABLE_STEP)
        slopes = np.diff(self.ln_density(masses)) / (LN10 * _TABLE_STEP)
        shallow = np.flatnonzero(slopes > _SLOPE_AT_KNEE)
        return float(masses[shallow[-1] + 1] if len(shallow) else masses[0])

    def mass_at(self, ln_above: Floats) -> Floats:
        """Return the log masses at which ln n(>M) has these values; NaN where it never does."""
        table = self._table
        # The signs are changed because `interp` needs rising values.
        log_mass = np.interp(-ln_above, -table.ln_above, table.log_mass, left=np.nan, right=np.nan)
        in_table = np.isfinite(log_mass)
        if in_table.any():
            log_mass[in_table] = self._refined(log_mass[in_table], ln_above[in_table])
        return log_mass

    def _refined(self, log_mass: Floats, ln_wanted: Floats) -> Floats:
        """Return the masses after Newton's method, with d ln n(>M)/dlog10 M = −e^ℓ / n(>M)."""
        for _ in range(_N_NEWTON_STEPS):
            ln_above = self.ln_number_above(log_mass)
            step = (ln_above - ln_wanted) * np.exp(ln_above - self.ln_density(log_mass))
            # An empty stepwise bin has no slope to follow.
            log_mass = log_mass + np.clip(step, -_TABLE_STEP, _TABLE_STEP)
        return log_mass

    @cached_property
    def _table(self) -> _CountTable:
        """The table of n(>M), without any row that is hardly above the next."""
        masses = self._tabulated_masses
        ln_above = self.ln_number_above(masses)
        if np.isposinf(ln_above).any():
            raise EngineError("the number of objects diverges at high mass", Fault.DIVERGES_ABOVE)
        # Where a finite total has all but been reached, a count no longer fixes a mass.
        is_falling = np.append(-np.diff(ln_above) > _LEAST_FALL, True)
        return _CountTable(masses[is_falling], ln_above[is_falling])


def abundance_of(model: Model, theta: Floats) -> Abundance:
    """Return a model with these values of its parameters, in closed form if it has one."""
    if model.as_mrps:
        return MrpSum(model.as_mrps(theta))
    return IntegratedAbundance(model, tuple(theta.tolist()))


@dataclass(frozen=True)
class MrpSum(Abundance):
    """A sum of MRPs, whose integrals are incomplete gamma functions."""

    parts: tuple[MRP, ...]

    def ln_density(self, log_mass: Floats) -> Floats:
        thetas = np.array([astuple(part) for part in self.parts])
        redshift = 0  # the parts do not evolve
        return np.logaddexp.reduce(MRP_MODEL.ln_density(thetas, log_mass, redshift))

    def ln_number_above(self, log_mass: Floats | float) -> Floats:
        return self._ln_integral(log_mass, math.inf)

    def ln_number_between(self, low: float, high: Floats) -> Floats:
        return self._ln_integral(low, high)

    def ln_mass_density_below(self, log_mass: Floats) -> Floats:
        return self._ln_integral(-math.inf, log_mass, power=1)

    def _ln_integral(self, low: Floats | float, high: Floats | float, power: int = 0) -> Floats:
        """Return ln ∫ M^power dn, summed over the parts.

        Parameters
        ----------
        low, high : float or array
            The limits, as log masses that broadcast. `low` may be −∞, and `high` +∞.
        power : int
            0 gives the number density, and 1 the mass density.
        """
        mmin = 10.0 ** np.asarray(low)
        mmax = 10.0 ** np.asarray(high)
        ln_parts = [ln_mrp_integral(part, mmin, mmax, power) for part in self.parts]
        return np.logaddexp.reduce(ln_parts)

    @property
    def power_law(self) -> PowerLaw:
        """The sum of β φ★ ln 10 · (M/H★)^(α + 1) over the parts that have the steepest α."""
        steepest_alpha = min(part.alpha for part in self.parts)
        slope = steepest_alpha + 1
        ln_amplitudes = [
            math.log(LN10 * part.beta) + LN10 * (part.log_phi_star - slope * part.log_hs)
            for part in self.parts
            if part.alpha == steepest_alpha
        ]
        return PowerLaw(slope, float(np.logaddexp.reduce(ln_amplitudes)) / LN10)

    @property
    def far_past_cut_off(self) -> float:
        return self._mass_at_depth(_LOG_DEPTH_AT_END)

    @property
    def _tabulated_masses(self) -> Floats:
        heaviest = min(self._mass_at_depth(_LOG_DEPTH_OF_TABLE), _TABLE_HEAVIEST)
        return np.arange(_TABLE_LIGHTEST, heaviest, _TABLE_STEP)

    def _mass_at_depth(self, log_depth: float) -> float:
        """Return the log mass at which log10 (M/H★)^β has reached this value in every part."""
        return max(part.log_hs + log_depth / part.beta for part in self.parts)

    @property
    def knee(self) -> float:
        """The greatest log H★ of a sum of Schechter functions, and otherwise the usual knee."""
        if all(part.beta == 1 for part in self.parts):
            return max(part.log_hs for part in self.parts)
        return super().knee


@dataclass(frozen=True)
class IntegratedAbundance(Abundance):
    """Any model, integrated numerically. A stepwise one goes on as a power law past its edges."""

    model: Model
    theta: tuple[float, ...]

    def ln_density(self, log_mass: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.model.at(np.array(self.theta))(log_mass)

    def ln_number_above(self, log_mass: Floats | float) -> Floats:
        ln_above = self._ln_integral(ln_integral_above, log_mass, power=0)
        is_total = np.isneginf(log_mass)
        if not is_total.any():
            return ln_above
        # The total is the sum of the integrals below and above any one mass.
        ln_lighter = self._ln_integral(ln_integral_below, _LIGHTEST, power=0)
        ln_heavier = self._ln_integral(ln_integral_above, _LIGHTEST, power=0)
        return np.where(is_total, np.logaddexp(ln_lighter, ln_heavier), ln_above)

    def ln_number_between(self, low: float, high: Floats) -> Floats:
        ln_above_low = self.ln_number_above(low)
        return ln_above_low + np.log(-np.expm1(self.ln_number_above(high) - ln_above_low))

    def ln_mass_density_below(self, log_mass: Floats) -> Floats:
        return self._ln_integral(ln_integral_below, log_mass, power=1)

    def _ln_integral(
        self, integrate: Callable[..., Floats], log_mass: Floats | float, *, power: int
    ) -> Floats:
        """Return ln ∫ M^power dn at log masses of any shape, and NaN at any that is not finite.

        `integrate` is `ln_integral_above` or `ln_integral_below`.
        """
        masses = np.asarray(log_mass, dtype=float)
        is_finite = np.isfinite(masses)
        ln_integrals = np.full(masses.shape, np.nan)
        if is_finite.any():
            ln_integrals[is_finite] = integrate(
                self.ln_density, masses[is_finite], power=power, breaks=self.model.breaks
            )
        return ln_integrals

    @property
    def power_law(self) -> PowerLaw | None:
        """The line through three very low masses; None if they lie on none, or it is stepwise."""
        log_densities = self.ln_density(_FAR_BELOW) / LN10
        slope, next_slope = np.diff(log_densities) / np.diff(_FAR_BELOW)
        if self.model.breaks or not math.isclose(slope, next_slope, abs_tol=_SAME_SLOPE):
            return None
        return PowerLaw(float(slope), float(log_densities[0] - slope * _FAR_BELOW[0]))

    @cached_property
    def far_past_cut_off(self) -> float:
        """The last log mass at which ℓ is within `_FALL_AT_END` of its value at the knee."""
        masses = np.arange(self.knee, _HEAVIEST, _TABLE_STEP)
        ell = self.ln_density(masses)
        before_end = masses[ell > ell[0] - _FALL_AT_END]
        return float(before_end[-1])

    @property
    def _tabulated_masses(self) -> Floats:
        return np.arange(_TABLE_LIGHTEST, self.far_past_cut_off + 2 * _TABLE_STEP, _TABLE_STEP)
