"""What a form can tell the search for its best fit. None of it changes the likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import Floats

_N_SEARCHES = 6
_TRIALS_FOR_EACH = 200
# Trial masses reach this far beyond the data, in dex.
_BEYOND_THE_DATA = 0.5


@dataclass(frozen=True)
class SearchHints:
    """Where searches start, and the directions in which the likelihood is nearly flat.

    Attributes
    ----------
    starts : callable
        The data's least and greatest log mass to (G, B, P) trial shapes. The best of each group
        of B starts one search.
    amplitudes, slopes : tuple of str
        The parameters that, raised together, multiply the function by a constant, or by M/M★.
    cut_off : (str, str) or None
        The log mass and the sharpness of a cut-off whose sharpness can vary.
    ridge : tuple of tuples of str
        After each step, the search adjusts `amplitudes` and `slopes` so that the function still
        passes through the data. If those are fixed or evolve, it adjusts the first two of these
        groups that are free.
    relabel : callable or None
        Parameters to the conventional ones of the same function, if there are others.
    """

    starts: Callable[[float, float], Floats]
    amplitudes: tuple[str, ...] = ()
    slopes: tuple[str, ...] = ()
    cut_off: tuple[str, str] | None = None
    ridge: tuple[tuple[str, ...], ...] = ()
    relabel: Callable[[Floats], Floats] | None = None

    @classmethod
    def guessed(cls, parameters: Sequence[Parameter]) -> "SearchHints":
        """Return the hints that follow from the parameters' ranges and units alone."""
        amplitudes = [parameter.name for parameter in parameters if parameter.per_dex_of_density]
        return cls(partial(_scattered_starts, parameters), tuple(amplitudes))


def _scattered_starts(parameters: Sequence[Parameter], lightest: float, heaviest: float) -> Floats:
    """Return (G, B, P) shapes drawn from the priors' ranges, with masses near the data's."""
    # The seed is fixed so that the same fit gives the same bytes.
    rng = np.random.default_rng(0)
    shape = _N_SEARCHES, _TRIALS_FOR_EACH
    columns = []
    for parameter in parameters:
        low, high = parameter.prior.low, parameter.prior.high
        if parameter.is_log_mass:
            low, high = lightest - _BEYOND_THE_DATA, heaviest + _BEYOND_THE_DATA
        if parameter.positive:
            columns.append(np.exp(rng.uniform(np.log(low), np.log(high), shape)))
        else:
            columns.append(rng.uniform(low, high, shape))
    return np.stack(columns, axis=-1)
