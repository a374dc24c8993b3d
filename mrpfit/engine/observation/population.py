"""The range of true mass from which an observation can draw its haloes.

The *intensity* is the number of haloes per dex of true log10 mass m that may be seen, before their
masses are scattered and cut:

    intensity = V f(m) d(m) φ(m).

V is the volume, f any selection on true mass, d the chance of detection (for a group, that of
having enough members), and φ = dn/dlog10 M. Mocks and forecasts work within the range where it is
not negligible. That range is found by a scan, which also shows whether the count diverges.

The product V f d is the effective volume of Murray et al. 2018, §3.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.kernel import scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import stretch_range

# The scan lies between these log masses. Its step and its least span are in dex.
_LIGHTEST_SCANNED = -10.0
_HEAVIEST_SCANNED = 30.0
_SCAN_STEP = 0.01
_LEAST_SCAN_SPAN = 1e-9
# No halo will be drawn where the intensity is this many e-folds below its peak.
NEGLIGIBLE_EFOLDS = 45.0
# The count converges if the intensity is this many e-folds below its peak at the scan's open ends.
_CONVERGED_EFOLDS = 16.0
# If ln intensity is below this everywhere, the model expects no haloes.
_LEAST_LN_PEAK = -150

# The bulk of the haloes lies where ln intensity is above this, or within an e-fold of its peak.
_BULK_LN_INTENSITY = -3
# In dex: the step in which the bulk is looked for, and its least span.
_BULK_STEP = 0.02
_LEAST_BULK_SPAN = 0.1


@dataclass(frozen=True)
class Population:
    """The haloes that an observation may see, before their errors.

    Attributes
    ----------
    ln_intensity : callable
        It takes true log masses, and returns ln of the intensity.
    low, high : float
        The true log masses outside which no halo will be seen.
    """

    ln_intensity: LnDensity
    low: float
    high: float

    @classmethod
    def of(cls, ln_density: LnDensity, observation: Observation) -> "Population":
        """Return the population of a mass function ln φ(m). Refuse a count of zero or infinity."""
        scatter = observation.scatter
        selection = observation.on_true

        def ln_intensity_at(log_mass: Floats) -> Floats:
            ln_detection = scatter.ln_detected(log_mass) if scatter else 0
            ln_volume = selection.ln_fraction(log_mass) + np.log(observation.volume)
            return ln_density(log_mass) + ln_volume + ln_detection

        low = observation.lightest_observed
        high = observation.log_mmax
        if scatter:
            # Haloes scatter in from beyond the limits.
            _, greatest_sigma = scatter.sigma_range
            _, greatest_factor_on_sigma = stretch_range(scatter)
            greatest_error = greatest_sigma * greatest_factor_on_sigma
            reach = scatter_reach(scatter, greatest_error)
            low = max(low - reach, selection.lightest, scatter.lightest)
            high = high + reach
        return cls(ln_intensity_at, *_occupied_range(ln_intensity_at, low, high))

    @property
    def bulk(self) -> tuple[float, float]:
        """The least and the greatest true log mass, beyond which hardly one halo is expected."""
        grid = even_edges(self.low, self.high, _BULK_STEP)
        ln_intensities = self.ln_intensity(grid)
        efold_below_peak = ln_intensities.max() - 1
        occupied = grid[ln_intensities > min(_BULK_LN_INTENSITY, efold_below_peak)]
        return float(occupied[0]), float(max(occupied[-1], occupied[0] + _LEAST_BULK_SPAN))


def _occupied_range(ln_intensity_at: LnDensity, low: float, high: float) -> tuple[float, float]:
    """Return the part of the log masses [low, high] outside which an intensity is negligible."""
    start = max(low, _LIGHTEST_SCANNED)
    end = max(min(high, _HEAVIEST_SCANNED), start + _LEAST_SCAN_SPAN)
    grid = even_edges(start, end, _SCAN_STEP)
    with np.errstate(all="ignore"):
        ln_intensities = ln_intensity_at(grid)
    ln_peak = ln_intensities.max()

    if not np.isfinite(ln_peak) or ln_peak < _LEAST_LN_PEAK or low >= high:
        raise EngineError("the model expects no haloes within the limits", Fault.NO_HALOS)
    if low < grid[0] and ln_intensities[0] > ln_peak - _CONVERGED_EFOLDS:
        raise EngineError(
            "the expected number of haloes diverges at low mass", Fault.DIVERGES_BELOW
        )
    if high > grid[-1] and ln_intensities[-1] > ln_peak - _CONVERGED_EFOLDS:
        raise EngineError(
            "the expected number of haloes diverges at high mass", Fault.DIVERGES_ABOVE
        )

    occupied = np.flatnonzero(ln_intensities > ln_peak - NEGLIGIBLE_EFOLDS)
    first = max(occupied[0] - 1, 0)
    last = min(occupied[-1] + 1, len(grid) - 1)
    return float(grid[first]), float(grid[last])
