"""Failures of the numerics. They name no config key: `config/advice.py` adds that."""

from enum import Enum, auto

from mrpfit.errors import InputError


class Fault(Enum):
    """The kind of a failure, which decides the advice that goes with its message."""

    # The model expects no objects within the limits.
    NO_HALOS = auto()
    # The expected number of objects is infinite, at low mass or at high mass.
    DIVERGES_BELOW = auto()
    DIVERGES_ABOVE = auto()
    # The tails of the errors are so heavy that ever lighter haloes scatter in.
    HEAVY_TAILS = auto()
    # A selection function gave a value that is negative or not finite.
    SELECTION_VALUE = auto()
    # The walkers cannot be started around the best fit.
    NO_ROOM = auto()
    # No halo mass matches a survey's limit on stellar mass.
    STELLAR_LIMIT = auto()
    # Abundances cannot be matched over the masses that were asked for.
    MATCHING_RANGE = auto()
    # No theoretical mass function has the name that was given.
    THEORY_MODEL = auto()
    # A theoretical mass function does not take the overdensity that was given.
    OVERDENSITY = auto()


class EngineError(InputError):
    """An input with which the numerics cannot work. `fault` says what kind of failure it is."""

    def __init__(self, message: str, fault: Fault) -> None:
        super().__init__(message)
        self.fault = fault
