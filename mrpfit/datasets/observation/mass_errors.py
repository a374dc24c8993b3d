"""Turn a catalogue's `mass_error` into the engine's `MassErrors`.

An error σ is the scale, in dex, on which observed log10 mass scatters about the true one. The
scatter is normal, unless `error_distribution` gives another shape. `name` is what messages call the
data set.
"""

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.mass_errors import LARGEST_ERROR
from mrpfit.config.observing import ObservedSettings
from mrpfit.engine.observation.residuals import Residuals
from mrpfit.engine.observation.scatter import MassErrors
from mrpfit.errors import InputError

# A catalogue that lists each object's error needs no range of them.
_NO_RANGE = (0.0, 0.0)


def catalog_errors(settings: CatalogSettings, name: str) -> MassErrors | None:
    """Return a catalogue's mass errors, or None if its masses are exact."""
    if settings.mass_error_kind and settings.mass_error is None:
        raise InputError(f"{name}: `mass_error_kind` needs `mass_error`")
    if settings.mass_error_trend is True and not settings.errors_differ:
        raise InputError(f"{name}: `mass_error_trend` needs a column of errors in `mass_error`")
    if settings.errors_differ:
        # The errors are in a column, or are one linear error, which differs in dex between haloes.
        return errors_in_range(settings, _NO_RANGE)

    sigma = settings.mass_error if isinstance(settings.mass_error, float) else 0.0
    if sigma > LARGEST_ERROR:
        raise InputError(f"{name}: {too_uncertain(sigma, linear=False)}")
    return constant_errors(settings, name, sigma)


def constant_errors(
    settings: ObservedSettings, name: str, sigma: float | None
) -> MassErrors | None:
    """Return errors of `sigma` dex for every object, or None if that is zero or absent."""
    if sigma:
        return errors_in_range(settings, (sigma, sigma))
    if settings.error_distribution is not None:
        raise InputError(f"{name}: `error_distribution` needs `mass_error`, which is its scale")
    return None


def errors_in_range(settings: ObservedSettings, sigma_range: tuple[float, float]) -> MassErrors:
    """Return errors whose σ is spread evenly from the first value to the second, in dex."""
    return MassErrors(sigma_range, Residuals(settings.error_distribution))


def too_uncertain(sigma: float, *, linear: bool) -> str:
    """Return the message for too large an error. `linear` says whether it was read as a mass."""
    if linear:
        return (
            f"`mass_error` comes to {sigma:.3g} dex, and the limit is {LARGEST_ERROR:g}; "
            "check that it is in the mass's unit"
        )
    return (
        f"`mass_error` comes to {sigma:.3g} dex, and the limit is {LARGEST_ERROR:g}; "
        "if it is in the mass's unit, set `mass_error_kind: linear`"
    )
