"""The warning that a caller has given log10 masses to a method that takes linear ones."""

import numpy as np
from numpy.typing import ArrayLike

from mrpfit.notices import Code, Notice, warn_caller

# A cut-off above this log mass shows that masses are in solar units, and not in 1e10 of them.
_PLAINLY_IN_MSUN = 7.0
# Beside such a cut-off, linear masses that all lie in this range must be logarithms.
_LEAST_LOG_MASS = 4.0
_GREATEST_LOG_MASS = 20.0


def warn_of_logarithms(mass: ArrayLike, log_hs: float) -> None:
    """Warn if these linear masses can only be logarithms, given a cut-off at log10 H★."""
    masses = np.asarray(mass, dtype=float)
    if log_hs < _PLAINLY_IN_MSUN or not masses.size:
        return
    if masses.min() >= _LEAST_LOG_MASS and masses.max() <= _GREATEST_LOG_MASS:
        first = masses.flat[0]
        message = (
            f"the methods of MRP take linear masses, and {first:g} looks like a logarithm "
            f"beside a cut-off at {10**log_hs:.3g}; write 10**{first:g}"
        )
        warn_caller(Notice(Code.LOOKS_LOGARITHMIC, message))
