"""What a form can tell the search for its best fit. None of it changes the likelihood.

A *form* is a family of mass functions, such as the MRP. A search starts from a trial *shape*: a
vector of the form's P parameters, whose amplitudes and slopes it then adjusts so that the function
passes through the data. See "The best fit and its errors" in docs/methods.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import Floats

# For a form that gives no hints.
_N_SEARCHES = 6
_TRIALS_PER_SEARCH = 200
_BEYOND_THE_DATA = 0.5  # dex; trial masses reach this far beyond the data


class CutOff(NamedTuple):
    """The names of the parameters log10 H★ and β, in a cut-off exp(−(M/H★)^β)."""

    log_mass: str
    sharpness: str


@dataclass(frozen=True)
class SearchHints:
    """Where searches start, and the directions in which the likelihood is nearly flat.

    Attributes
    ----------
    starts : callable
        It takes the data's least and greatest log10 mass to (n_searches, n_trials, P) shapes. Each
        search starts from the best of its own trials.
    amplitudes : tuple of str
        The parameters that, raised together, multiply the function by a constant.
    slopes : tuple of str
        The parameters that, raised together by one, multiply it by M over its cut-off mass.
    cut_off : CutOff or None
        The parameters of the cut-off, if its sharpness can vary.
    ridge : tuple of tuples of str
        Groups of parameters, in order of preference, that can keep the function passing through
        the data. A group holds those of one kind, followed by any coefficients of their evolution.
        The MRP has three groups of one: `ln_a`, `alpha` and `log_hs`.

        After each step, the search adjusts `amplitudes` and `slopes` so that ln dn/dlog10 M changes
        over the data as its gradient predicts. If one of those is held or on a bound, or the model
        evolves, it fits these groups' free parameters to that prediction by least squares instead.
        It takes groups until two have a free first member: one for the level, one for the slope.
    relabel : callable or None
        If several vectors of (P,) parameters give the same function, this takes any of them to the
        conventional one.
    """

    starts: Callable[[float, float], Floats]
    amplitudes: tuple[str, ...] = ()
    slopes: tuple[str, ...] = ()
    cut_off: CutOff | None = None
    ridge: tuple[tuple[str, ...], ...] = ()
    relabel: Callable[[Floats], Floats] | None = None

    @classmethod
    def guessed(cls, parameters: Sequence[Parameter]) -> "SearchHints":
        """Return the hints that follow from the parameters' ranges and units alone."""
        # An amplitude is any parameter that changes when the whole function is raised.
        amplitudes = [parameter.name for parameter in parameters if parameter.per_dex_of_density]
        return cls(partial(_random_starts, parameters), amplitudes=tuple(amplitudes))

    @classmethod
    def with_one_start(cls, theta: Floats) -> "SearchHints":
        """Return the hints for a single search from these (P,) parameters, whatever the data."""

        def starts(lightest: float, heaviest: float) -> Floats:
            return theta[None, None]

        return cls(starts)


def _random_starts(parameters: Sequence[Parameter], lightest: float, heaviest: float) -> Floats:
    """Return shapes drawn from the priors' ranges, with any log masses near the data's."""
    # The seed is fixed so that the same fit gives the same bytes.
    rng = np.random.default_rng(0)
    size = (_N_SEARCHES, _TRIALS_PER_SEARCH)
    columns = []
    for parameter in parameters:
        if parameter.is_log_mass:
            low = lightest - _BEYOND_THE_DATA
            high = heaviest + _BEYOND_THE_DATA
        else:
            low = parameter.prior.low
            high = parameter.prior.high
        if parameter.positive:
            columns.append(np.exp(rng.uniform(np.log(low), np.log(high), size)))
        else:
            columns.append(rng.uniform(low, high, size))
    return np.stack(columns, axis=-1)
