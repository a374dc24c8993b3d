"""The stellar mass at each halo mass, and its 68% range, from two mass functions.

Abundance matching gives a halo of mass M the stellar mass M★ at which (Murray et al. 2018, §6)

    n_haloes(>M) = n_galaxies(>M★).

With log-normal scatter in M★, the median relation is shifted from that, so that the galaxies still
follow their own function. All masses are log10, in Msun/h, or in Msun under `units: physical`. A
mass that has no match, because the other function has too few objects, gives NaN.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrpfit.engine.abundance_matching.abundance import Abundance, abundance_of
from mrpfit.engine.abundance_matching.deconvolution import Deconvolution
from mrpfit.engine.abundance_matching.equal_abundance import match
from mrpfit.engine.inference.estimates import ChainEstimate, Estimate, Quantities
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction

_MOST_DRAWS = 300  # of the galaxies' chain, since each of its samples needs a matching of its own


@dataclass(frozen=True)
class MatchedRelation:
    """The relation at K halo masses.

    Attributes
    ----------
    log_halo_mass, log_stellar_mass : (K,) arrays
        The stellar mass is the median.
    limits : two (K,) arrays, or None
        The lower and upper ends of its 68% range; None if neither function has errors.
    """

    log_halo_mass: Floats
    log_stellar_mass: Floats
    limits: tuple[Floats, Floats] | None = None

    @property
    def log_ratio(self) -> Floats:
        """log10 M★/M."""
        return self.log_stellar_mass - self.log_halo_mass

    def columns(self) -> dict[str, Floats]:
        """Return the summary's `relation`, with which `smhm.csv` also starts."""
        columns = {"log_halo_mass": self.log_halo_mass, "log_stellar_mass": self.log_stellar_mass}
        if self.limits:
            columns["log_stellar_mass_lower"], columns["log_stellar_mass_upper"] = self.limits
        return columns


@dataclass(frozen=True)
class Matching:
    """The two functions, each at one redshift, and any shift of the median under scatter."""

    halo_function: MassFunction
    stellar_function: MassFunction
    deconvolution: Deconvolution | None

    @property
    def halos(self) -> Abundance:
        """The haloes' n(>M)."""
        return self.halo_function.abundance

    @property
    def galaxies(self) -> Abundance:
        """The galaxies' n(>M★)."""
        return self.stellar_function.abundance

    def unscattered(self, log_halo_mass: Floats) -> Floats:
        """Return the log stellar mass that is as abundant as each log halo mass."""
        return match(self.halos, self.galaxies, log_halo_mass)

    def log_stellar_mass(self, log_halo_mass: Floats) -> Floats:
        """Return the median log stellar mass at each log halo mass."""
        unscattered = self.unscattered(log_halo_mass)
        if self.deconvolution is None:
            return unscattered
        return unscattered + self.deconvolution.shift_at(log_halo_mass)

    def log_halo_mass(self, log_stellar_mass: Floats) -> Floats:
        """Return the log halo mass whose median log stellar mass is each of these."""
        table = self.deconvolution
        if table is None:
            return match(self.galaxies, self.halos, log_stellar_mass)
        return np.interp(log_stellar_mass, table.median, table.log_mass, left=np.nan, right=np.nan)

    def relation(self, log_halo_mass: Floats) -> MatchedRelation:
        """Return the median relation at (K,) log halo masses, with any 68% range.

        The range is that of the unscattered relation. The two functions' errors add in quadrature,
        on each side apart.
        """
        median = self.log_stellar_mass(log_halo_mass)
        unscattered = self.unscattered(log_halo_mass)
        bands = []
        if estimate := self.halo_function.estimate:
            bands.append(estimate.band(self._against_halo_parameters(log_halo_mass)))
        if estimate := self.stellar_function.estimate:
            bands.append(_thinned(estimate).band(self._against_stellar_parameters(log_halo_mass)))
        if not bands:
            return MatchedRelation(log_halo_mass, median)
        # The axes are the mass function, the end of the range, and the halo mass.
        offsets = [(band.low - unscattered, band.high - unscattered) for band in bands]
        error_below, error_above = np.linalg.norm(offsets, axis=0)
        return MatchedRelation(log_halo_mass, median, (median - error_below, median + error_above))

    def _against_halo_parameters(self, log_halo_mass: Floats) -> Quantities:
        """Return the (..., K) log stellar masses, as a function of (..., P) halo parameters."""
        form = self.halo_function.model

        def log_stellar_mass(thetas: Floats) -> Floats:
            trials = [abundance_of(form, theta) for theta in np.atleast_2d(thetas)]
            ln_n_above = np.concatenate([halos.ln_number_above(log_halo_mass) for halos in trials])
            return self.galaxies.mass_at(ln_n_above).reshape(*thetas.shape[:-1], -1)

        return log_stellar_mass

    def _against_stellar_parameters(self, log_halo_mass: Floats) -> Quantities:
        """Return the (..., K) log stellar masses, as a function of (..., P) galaxy parameters."""
        form = self.stellar_function.model

        def log_stellar_mass(thetas: Floats) -> Floats:
            trials = [abundance_of(form, theta) for theta in np.atleast_2d(thetas)]
            matched = [match(self.halos, galaxies, log_halo_mass) for galaxies in trials]
            return np.reshape(matched, (*thetas.shape[:-1], -1))

        return log_stellar_mass


def _thinned(estimate: Estimate) -> Estimate:
    """Return a chain with no more than `_MOST_DRAWS` samples, and any other estimate as it is."""
    if not isinstance(estimate, ChainEstimate):
        return estimate
    stride = len(estimate.samples) // _MOST_DRAWS + 1
    return replace(estimate, samples=estimate.samples[::stride])


class InverseRelation(NamedTuple):
    """The log halo masses at the log stellar masses that the user asked for, which may be none."""

    log_stellar_mass: list[float]
    log_halo_mass: Floats
