"""The MRP mass function, as the public class (Murray, Robotham & Power 2018, §2 and Table 1).

    dn/dM = A β (M/H★)^α exp(−(M/H★)^β)

With x = (M/H★)^β, every moment of it is an upper incomplete gamma function:

    ∫ M^p dn/dM dM, from M upward, = A H★^(1+p) Γ((α + 1 + p)/β, x).

Masses here are linear. In the names `log_dndm` and `log_integral` the logarithm is the natural one,
and elsewhere `log_` is log10. The form that is fitted, with its derivatives, is in `mrp_model`.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mrpfit.engine.models.linear_masses import warn_of_logarithms
from mrpfit.engine.models.reparameterise import to_ht
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.errors import InputError

if TYPE_CHECKING:
    from mrpfit.engine.models.truncated import TruncatedMRP


@dataclass(frozen=True)
class MRP:
    """The MRP mass function, dn/dM = A β (M/H★)^α exp(−(M/H★)^β).

    Its methods take linear masses in the unit of H★, usually Msun/h. Densities are per unit
    volume, usually (Mpc/h)³.

    Parameters
    ----------
    log_hs : float
        log10 of H★, the mass of the cut-off.
    alpha : float
        The slope of dn/dM at low mass.
    beta : float
        The sharpness of the cut-off, above zero.
    ln_a : float
        ln A, where A is per unit mass and volume. It is about −43 at z = 0.

    Examples
    --------
    >>> halos = mrpfit.MRP(log_hs=14.5, alpha=-1.85, beta=0.72, ln_a=-43)
    >>> print(f"{halos.number_density(1e13):.2e}")
    8.40e-04
    """

    log_hs: float
    alpha: float
    beta: float
    ln_a: float = 0.0

    def __post_init__(self) -> None:
        is_finite = all(math.isfinite(value) for value in astuple(self))
        if not is_finite or self.beta <= 0:
            raise InputError(f"the MRP needs finite parameters and beta > 0, not {self}")

    @classmethod
    def from_phi_star(cls, log_hs: float, alpha: float, beta: float, log_phi_star: float) -> "MRP":
        """Return the MRP that has the observers' amplitude, φ★ = A H★.

        Parameters
        ----------
        log_hs, alpha, beta : float
            As in `MRP`.
        log_phi_star : float
            log10 φ★, which is per unit volume.

        Returns
        -------
        MRP
        """
        return cls(log_hs, alpha, beta, LN10 * (log_phi_star - log_hs))

    @classmethod
    def from_press_schechter(
        cls, *, m1: float, gamma: float, omega_m: float, delta_c: float = 1.686
    ) -> "MRP":
        """Return the MRP that equals Press & Schechter's function when σ(M) = (M/m1)^−γ (§2.1).

        It has H★ = m1 (2/δc²)^(1/2γ), α = γ − 2, β = 2γ and A = ρ₀/(√π H★²), where ρ₀ is the mean
        density of matter.

        Parameters
        ----------
        m1 : float
            The mass at which σ is 1, in Msun/h.
        gamma : float
            The slope −d ln σ/d ln M.
        omega_m : float
            The mean density of matter, as a fraction of the critical density.
        delta_c : float
            The linear overdensity at collapse.

        Returns
        -------
        MRP
            In Msun/h and Mpc/h.
        """
        hs = m1 * (2 / delta_c**2) ** (1 / (2 * gamma))
        amplitude = omega_m * CRITICAL_DENSITY / (math.sqrt(math.pi) * hs**2)
        return cls(log_hs=math.log10(hs), alpha=gamma - 2, beta=2 * gamma, ln_a=math.log(amplitude))

    @property
    def log_phi_star(self) -> float:
        """log10 φ★, where φ★ = A H★."""
        return self.ln_a / LN10 + self.log_hs

    @property
    def log_ht(self) -> float:
        """log10 H_T, the mass whose logarithmic bin holds the most matter. NaN for α ≤ −2."""
        log_ht, *_ = to_ht(np.array(astuple(self)))
        return float(log_ht)

    def log_dndm(self, mass: ArrayLike) -> Floats:
        """Return the natural logarithm of dn/dM.

        Parameters
        ----------
        mass : array_like
            In the unit of H★.

        Returns
        -------
        ndarray
            dn/dM is per unit mass and volume.
        """
        warn_of_logarithms(mass, self.log_hs)
        ln_y = np.log(mass) - LN10 * self.log_hs  # y = M/H★
        with np.errstate(over="ignore"):
            return self.ln_a + math.log(self.beta) + self.alpha * ln_y - np.exp(self.beta * ln_y)

    def dndm(self, mass: ArrayLike) -> Floats:
        """Return dn/dM = A β (M/H★)^α exp(−(M/H★)^β).

        Parameters
        ----------
        mass : array_like
            In the unit of H★.

        Returns
        -------
        ndarray
            Per unit mass and volume.
        """
        return np.exp(self.log_dndm(mass))

    def dndlog10m(self, mass: ArrayLike) -> Floats:
        """Return dn/dlog10 M = ln(10) M dn/dM.

        Parameters
        ----------
        mass : array_like
            In the unit of H★.

        Returns
        -------
        ndarray
            Per dex and unit volume.
        """
        return LN10 * np.exp(self.log_dndm(mass) + np.log(mass))

    def number_density(self, mmin: ArrayLike, mmax: ArrayLike = math.inf) -> Floats:
        """Return the number density of haloes between two masses.

        It is n(>mmin) − n(>mmax), where n(>M) = A H★ Γ((α+1)/β, (M/H★)^β).

        Parameters
        ----------
        mmin, mmax : array_like
            Linear masses, in the unit of H★.

        Returns
        -------
        ndarray
            Per unit volume.
        """
        return np.exp(self.log_integral(mmin, mmax))

    def mass_density(self, mmin: ArrayLike, mmax: ArrayLike = math.inf) -> Floats:
        """Return the density of the mass in haloes between two masses.

        It is ρ(>mmin) − ρ(>mmax), where ρ(>M) = A H★² Γ((α+2)/β, (M/H★)^β).

        Parameters
        ----------
        mmin, mmax : array_like
            Linear masses, in the unit of H★.

        Returns
        -------
        ndarray
            Mass per unit volume.
        """
        return np.exp(self.log_integral(mmin, mmax, power=1))

    def log_integral(self, mmin: ArrayLike, mmax: ArrayLike, *, power: float = 0) -> Floats:
        """Return the natural logarithm of ∫ M^power dn/dM dM between two masses.

        Parameters
        ----------
        mmin, mmax : array_like
            Linear masses, in the unit of H★.
        power : float
            0 gives the number density, and 1 the mass density.

        Returns
        -------
        ndarray
            The integral is per unit volume. It is infinite if it diverges at mmin = 0.
        """
        warn_of_logarithms(mmin, self.log_hs)
        warn_of_logarithms(mmax, self.log_hs)
        return ln_mrp_integral(self, mmin, mmax, power)

    def normalised_to_pdf(self, mmin: float, mmax: float = math.inf) -> "MRP":
        """Return the same shape, with an integral of one between two masses.

        Parameters
        ----------
        mmin, mmax : float
            Linear masses, in the unit of H★.

        Returns
        -------
        MRP
        """
        return self.normalised_to_counts(1, volume=1, mmin=mmin, mmax=mmax)

    def normalised_to_counts(
        self, count: float, *, volume: float, mmin: float, mmax: float = math.inf
    ) -> "MRP":
        """Return the same shape, expecting `count` haloes in `volume` between two masses.

        Parameters
        ----------
        count, volume : float
        mmin, mmax : float
            Linear masses, in the unit of H★.

        Returns
        -------
        MRP
        """
        ln_wanted = math.log(count / volume)
        ln_present = self.log_integral(mmin, mmax)
        if not np.isfinite(ln_present):
            raise InputError(f"the total number of haloes is zero or diverges for {self}")
        return replace(self, ln_a=self.ln_a + ln_wanted - float(ln_present))

    def normalised_to_mean_density(self, omega_m: float) -> "MRP":
        """Return the same shape, with all matter in haloes. It needs α > −2, and H★ in Msun/h.

        Parameters
        ----------
        omega_m : float
            The mean density of matter, as a fraction of the critical density.

        Returns
        -------
        MRP
            In Msun/h and Mpc/h.
        """
        ln_wanted = math.log(omega_m * CRITICAL_DENSITY)
        ln_present = self.log_integral(0, math.inf, power=1)
        if not np.isfinite(ln_present):
            raise InputError(f"the total mass of haloes is zero or diverges for {self}")
        return replace(self, ln_a=self.ln_a + ln_wanted - float(ln_present))

    def truncated(self, mmin: float, mmax: float = math.inf) -> "TruncatedMRP":
        """Return the probability distribution of one halo's mass between two masses.

        Parameters
        ----------
        mmin, mmax : float
            Linear masses, in the unit of H★.

        Returns
        -------
        TruncatedMRP
            With the methods of scipy's frozen distributions.
        """
        from mrpfit.engine.models.truncated import TruncatedMRP

        return TruncatedMRP(self.normalised_to_pdf(mmin, mmax), mmin, mmax)


def ln_mrp_integral(mrp: MRP, mmin: ArrayLike, mmax: ArrayLike, power: float) -> Floats:
    """Return ln ∫ M^power dn/dM dM between linear masses, which broadcast.

    The integral is A H★^(1+power) [Γ(z, x_low) − Γ(z, x_high)], with z = (α + 1 + power)/β and
    x = (M/H★)^β. Unlike `MRP.log_integral`, this does not warn of masses that look like logarithms.
    """
    # Imported here because scipy doubles the start-up of commands that need no integral.
    from mrpfit.engine.numerics.gamma import ln_gamma_between

    low, high = np.broadcast_arrays(np.asarray(mmin, float), np.asarray(mmax, float))
    if np.any(low < 0) or np.any(high < low):
        raise InputError("mass limits must satisfy 0 <= mmin <= mmax")
    ln_hs = LN10 * mrp.log_hs
    with np.errstate(divide="ignore", invalid="ignore"):
        ln_x_low = mrp.beta * (np.log(low) - ln_hs)
        ln_x_high = mrp.beta * (np.log(high) - ln_hs)
        # This is their difference, in a form that keeps its digits when the limits are close.
        ln_x_ratio = mrp.beta * np.where(high == low, 0.0, np.log1p((high - low) / low))
    z = (mrp.alpha + 1 + power) / mrp.beta
    ln_gamma_difference = ln_gamma_between(z, ln_x_low, ln_x_high, ln_x_ratio)
    return mrp.ln_a + (1 + power) * ln_hs + ln_gamma_difference
