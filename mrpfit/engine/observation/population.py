"""The true masses from which an observation can draw its haloes."""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.kernel import scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import stretch_range

_LIGHTEST_SCANNED, _HEAVIEST_SCANNED = -10.0, 30.0
# In e-folds below the peak: where no halo will be drawn, and where a count has converged.
NEGLIGIBLE, _CONVERGED = 45.0, 16.0


def occupied_range(log_intensity: LnDensity, low: float, high: float) -> tuple[float, float]:
    """The part of [low, high] outside which an intensity is negligible."""
    start = max(low, _LIGHTEST_SCANNED)
    grid = even_edges(start, max(min(high, _HEAVIEST_SCANNED), start + 1e-9), 0.01)
    with np.errstate(all="ignore"):
        values = log_intensity(grid)
    peak = values.max()
    if not np.isfinite(peak) or peak < -150 or low >= high:
        raise EngineError("the model expects no haloes within the limits", Fault.NO_HALOS)
    if low < grid[0] and values[0] > peak - _CONVERGED:
        raise EngineError(
            "the expected number of haloes diverges at low mass", Fault.DIVERGES_BELOW
        )
    if high > grid[-1] and values[-1] > peak - _CONVERGED:
        raise EngineError(
            "the expected number of haloes diverges at high mass", Fault.DIVERGES_ABOVE
        )
    kept = np.flatnonzero(values > peak - NEGLIGIBLE)
    return float(grid[max(kept[0] - 1, 0)]), float(grid[min(kept[-1] + 1, len(grid) - 1)])


@dataclass(frozen=True)
class Population:
    """The haloes that an observation may see, before errors: ln(number per dex of true mass)."""

    log_intensity: LnDensity
    low: float
    high: float

    @classmethod
    def of(cls, ln_density: LnDensity, observation: Observation) -> "Population":
        scatter, selection = observation.scatter, observation.on_true

        def log_intensity(log_mass: Floats) -> Floats:
            detected = scatter.log_detected(log_mass) if scatter else 0
            selected = selection.log_fraction(log_mass) + np.log(observation.volume)
            return ln_density(log_mass) + selected + detected

        low, high = observation.lightest_observed, observation.log_mmax
        if scatter:
            reach = scatter_reach(scatter, scatter.sigma_range[1] * stretch_range(scatter)[1])
            low, high = max(low - reach, selection.lightest, scatter.lightest), high + reach
        return cls(log_intensity, *occupied_range(log_intensity, low, high))

    @property
    def bulk(self) -> tuple[float, float]:
        """The range beyond which hardly one halo is expected."""
        grid = even_edges(self.low, self.high, 0.02)
        logs = self.log_intensity(grid)
        held = grid[logs > min(-3, logs.max() - 1)]
        return float(held[0]), float(max(held[-1], held[0] + 0.1))
