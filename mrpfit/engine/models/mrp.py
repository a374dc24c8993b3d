"""The MRP mass function (Murray, Robotham & Power 2018, §2 and Table 1)."""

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
        if not all(map(math.isfinite, astuple(self))) or self.beta <= 0:
            raise InputError(f"the MRP needs finite parameters and beta > 0, not {self}")

    @classmethod
    def from_phi_star(cls, log_hs: float, alpha: float, beta: float, log_phi_star: float) -> "MRP":
        """An MRP from the observers' amplitude, φ★ = A H★.

        Parameters
        ----------
        log_hs, alpha, beta : float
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
        """The MRP that equals Press & Schechter's function when σ(M) = (M/m1)^−γ (§2.1).

        Parameters
        ----------
        m1 : float
            In Msun/h.
        gamma, omega_m : float
        delta_c : float
            The linear overdensity at collapse.

        Returns
        -------
        MRP
            In Msun/h and Mpc/h.
        """
        hs = m1 * (2 / delta_c**2) ** (1 / (2 * gamma))
        amplitude = omega_m * CRITICAL_DENSITY / (math.sqrt(math.pi) * hs**2)
        return cls(math.log10(hs), gamma - 2, 2 * gamma, math.log(amplitude))

    @property
    def log_phi_star(self) -> float:
        """log10 φ★, where φ★ = A H★."""
        return self.ln_a / LN10 + self.log_hs

    @property
    def log_ht(self) -> float:
        """log10 H_T, the mass whose logarithmic bin holds the most matter. NaN for α ≤ −2."""
        return float(to_ht(np.array(astuple(self)))[0])

    def log_dndm(self, mass: ArrayLike) -> Floats:
        """ln dn/dM.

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
        ln_y = np.log(mass) - LN10 * self.log_hs
        with np.errstate(over="ignore"):
            return self.ln_a + math.log(self.beta) + self.alpha * ln_y - np.exp(self.beta * ln_y)

    def dndm(self, mass: ArrayLike) -> Floats:
        """dn/dM = A β (M/H★)^α exp(−(M/H★)^β).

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
        """dn/dlog10 M = ln(10) M dn/dM.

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
        """The haloes between two masses, from n(>M) = A H★ Γ((α+1)/β, (M/H★)^β).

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
        """The mass in haloes between two masses, from ρ(>M) = A H★² Γ((α+2)/β, (M/H★)^β).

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
        """ln ∫ M^power dn/dM dM between two masses.

        Parameters
        ----------
        mmin, mmax : array_like
            Linear masses, in the unit of H★.
        power : float

        Returns
        -------
        ndarray
        """
        warn_of_logarithms(mmin, self.log_hs)
        warn_of_logarithms(mmax, self.log_hs)
        return log_mrp_integral(self, mmin, mmax, power)

    def normalised_to_pdf(self, mmin: float, mmax: float = math.inf) -> "MRP":
        """The same shape, with unit integral between two masses.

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
        """The same shape, expecting `count` haloes in `volume` between two masses.

        Parameters
        ----------
        count, volume : float
        mmin, mmax : float
            Linear masses, in the unit of H★.

        Returns
        -------
        MRP
        """
        return self._rescaled(math.log(count / volume), self.log_integral(mmin, mmax), "number")

    def normalised_to_mean_density(self, omega_m: float) -> "MRP":
        """The same shape, with all matter in haloes. It needs α > −2, and H★ in Msun/h.

        Parameters
        ----------
        omega_m : float

        Returns
        -------
        MRP
            In Msun/h and Mpc/h.
        """
        total = self.log_integral(0, math.inf, power=1)
        return self._rescaled(math.log(omega_m * CRITICAL_DENSITY), total, "mass")

    def _rescaled(self, wanted: float, present: Floats, what: str) -> "MRP":
        if not np.isfinite(present):
            raise InputError(f"the total {what} of haloes is zero or diverges for {self}")
        return replace(self, ln_a=self.ln_a + wanted - float(present))

    def truncated(self, mmin: float, mmax: float = math.inf) -> "TruncatedMRP":
        """The probability distribution of one halo's mass between two masses.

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


def log_mrp_integral(mrp: MRP, mmin: ArrayLike, mmax: ArrayLike, power: float) -> Floats:
    """Return ln ∫ M^power dn/dM dM between linear masses, from the incomplete gamma function."""
    # Imported here because scipy doubles the start-up of commands that need no integral.
    from mrpfit.engine.numerics.gamma import log_gamma_between

    low, high = np.broadcast_arrays(np.asarray(mmin, float), np.asarray(mmax, float))
    if np.any(low < 0) or np.any(high < low):
        raise InputError("mass limits must satisfy 0 <= mmin <= mmax")
    ln_hs = LN10 * mrp.log_hs
    with np.errstate(divide="ignore", invalid="ignore"):
        ln_x = mrp.beta * (np.log(low) - ln_hs)
        ln_ratio = mrp.beta * np.where(high == low, 0.0, np.log1p((high - low) / low))
        ln_x_high = mrp.beta * (np.log(high) - ln_hs)
    z = (mrp.alpha + 1 + power) / mrp.beta
    return mrp.ln_a + (1 + power) * ln_hs + log_gamma_between(z, ln_x, ln_x_high, ln_ratio)
