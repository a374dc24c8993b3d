"""Failures of the numerics. They name no config key: `config/advice.py` adds that."""

from enum import Enum, auto

from mrpfit.errors import InputError


class Fault(Enum):
    NO_HALOS = auto()
    DIVERGES_BELOW = auto()
    DIVERGES_ABOVE = auto()
    HEAVY_TAILS = auto()
    SELECTION_VALUE = auto()
    NO_ROOM = auto()
    STELLAR_LIMIT = auto()
    MATCHING_RANGE = auto()
    THEORY_MODEL = auto()
    OVERDENSITY = auto()


class EngineError(InputError):
    def __init__(self, message: str, fault: Fault) -> None:
        super().__init__(message)
        self.fault = fault
