"""The limits on log10 mass that a data set's settings give.

Masses are in the working units: Msun/h, or Msun under `units: physical`.
"""

import math
from collections.abc import Sequence

from mrpfit.config.common import MassLimits


def limits_of(settings: MassLimits) -> tuple[float, float]:
    """Return `log_mmin` and `log_mmax`, with −∞ or +∞ for one that is not set."""
    # The settings refuse a log mass of 0, so only None is false here.
    return settings.log_mmin or -math.inf, settings.log_mmax or math.inf


def limits_within_edges(settings: MassLimits, edges: Sequence[float]) -> tuple[float, float]:
    """Return the lower and upper limit, cut to the outer edges of a stepwise function.

    If the bins do not overlap the range between the limits, the result has lower ≥ upper.
    """
    log_mmin, log_mmax = limits_of(settings)
    return max(edges[0], log_mmin), min(edges[-1], log_mmax)
