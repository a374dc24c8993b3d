"""The config key to mend for each failure of the numerics.

The engine knows nothing of configs. It raises an `EngineError`, whose `Fault` says what kind of
failure it is, and the advice for that kind is added here.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.errors import InputError

# The user's message for each fault, in which {} stands for the engine's own.
_ADVICE = {
    Fault.NO_HALOS: "{}; check `log_mmin`",
    Fault.DIVERGES_BELOW: "{}; set `log_mmin`",
    Fault.DIVERGES_ABOVE: "{}; set `log_mmax`",
    Fault.HEAVY_TAILS: "{}: the tails of `error_distribution` are so heavy that ever lighter "
    "haloes scatter in; truncate it",
    Fault.SELECTION_VALUE: "`selection.function` {}",
    Fault.NO_ROOM: "{}; widen `model.priors`",
    Fault.STELLAR_LIMIT: "{}; check `mag_limit`",
    Fault.MATCHING_RANGE: "fit_range: {}",
    Fault.THEORY_MODEL: "theory.model: {}",
    Fault.OVERDENSITY: "theory.overdensity: {}",
}


@contextmanager
def naming_keys() -> Iterator[None]:
    """Turn the engine's errors into InputErrors that say which key to change.

    Use it as a context manager, or as a decorator.
    """
    try:
        yield
    except EngineError as error:
        raise InputError(_ADVICE[error.fault].format(error)) from None
