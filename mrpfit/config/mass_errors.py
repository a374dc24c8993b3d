"""The keys of mass errors: those that a mock draws, and those that a table lists.

A mass error σ is the standard deviation of the observed m about the true one, in dex. Here m is
log10 of a mass in the working units: Msun/h, or Msun under `units: physical`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from mrpfit.config.fields import (
    Column,
    LogMass,
    NotNegative,
    Number,
    Positive,
    Range,
    Settings,
    key_error,
    kind_of_value,
)

LARGEST_ERROR = 3.0  # dex
# In dex. A fit takes no error that varies with mass, flux or distance as less than this.
_LEAST_FLOOR = 0.01


def _check_error(sigma: float) -> float:
    """Return a mass error in dex, or refuse one that is negative or too large."""
    if not 0 <= sigma <= LARGEST_ERROR:
        raise ValueError(f"an error must be from 0 to {LARGEST_ERROR:g} dex, not {sigma:g}")
    return sigma


def _check_errors(sigmas: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(_check_error, sigmas))


class ErrorRange(Settings):
    """The errors of a mock or a forecast, which may depend on log mass m.

    They are `uniform` or `sigma`, times exp(`trend` (m − `log_pivot`)) at the true mass. Or they
    are the formula `sigma` + `slope` (m − `log_pivot`), which is listed at the observed mass.

    In a light cone they may instead be `sigma` × 10^(`flux_slope` (m − limit)) at the true mass, or
    `sigma` + `distance_slope` r/r_max. Either is kept between `floor` and `cap`.
    """

    # The range from which each halo's error is drawn, in dex.
    uniform: Annotated[Range, AfterValidator(_check_errors)] | None = None
    # Or one error for all, in dex, before any dependence on mass, flux or distance.
    sigma: Annotated[Positive, AfterValidator(_check_error)] | None = None
    # d ln σ / dm.
    trend: Number | None = Field(default=None, ge=-0.5, le=0.5)
    # dσ / dm. A mass scatters by the formula's σ at its true m, but a mock's column of errors holds
    # the formula's σ at its observed m.
    slope: Number | None = Field(default=None, ge=-0.3, le=0.3)
    # The m at which a `trend` or a `slope` leaves the error as it is.
    log_pivot: LogMass | None = None
    # d log10 σ / dm at fixed distance. "limit" is the selection's limit on m at that distance.
    flux_slope: Number | None = Field(default=None, ge=-2, lt=0)
    # The growth of σ, in dex, from comoving distance r = 0 to the far end of the cone, r_max.
    distance_slope: Number | None = Field(default=None, ge=-1, le=1)
    # The least and the greatest error under either of the last two slopes, in dex.
    floor: Number | None = Field(default=None, ge=_LEAST_FLOOR, le=LARGEST_ERROR)
    cap: Number | None = Field(default=None, gt=_LEAST_FLOOR, le=LARGEST_ERROR)

    @property
    def follows_flux_or_distance(self) -> bool:
        """Whether the errors have a `flux_slope` or a `distance_slope`, and so need a cone."""
        return self.flux_slope is not None or self.distance_slope is not None

    @property
    def floor_and_cap(self) -> tuple[float, float]:
        """The least and the greatest error in dex, with the defaults for any that is not given."""
        return self.floor or _LEAST_FLOOR, self.cap or LARGEST_ERROR

    @model_validator(mode="after")
    def _check_flux_or_distance(self) -> Self:
        """Require the keys that go with a slope in flux or distance, and refuse them without."""
        if not self.follows_flux_or_distance:
            self.refuse_if_set(
                "floor", "cap", reason="bounds only a `flux_slope` or a `distance_slope`"
            )
            return self
        if self.sigma is None:
            raise key_error("sigma", "a `flux_slope` or a `distance_slope` needs it")
        if self.flux_slope is not None and self.cap is None:
            raise key_error("cap", "a `flux_slope` needs it, or ever fainter objects scatter in")
        floor, cap = self.floor_and_cap
        if floor >= cap:
            raise key_error("floor", "must be below `cap`")
        return self

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        """Require one size of error, with at most one dependence."""
        self.at_most_one("uniform", "sigma")
        self.at_most_one("trend", "slope", "flux_slope", "distance_slope")
        self.at_most_one("uniform", "slope")
        if not (self.uniform or self.sigma):
            raise key_error("uniform", "give `uniform: [low, high]`, or `sigma`")
        needs_pivot = self.trend is not None or self.slope is not None
        has_pivot = self.log_pivot is not None
        if needs_pivot != has_pivot:
            raise key_error("log_pivot", "a `trend` or a `slope` needs it, and nothing else does")
        return self


# Two columns of a table: errors downward and upward, or a curve's bounds, or its bins' edges.
class ErrorColumns(Settings):
    lower: Column
    upper: Column


def _number_or_error_range(value: Any) -> str:
    return "<mapping>" if isinstance(value, Mapping | ErrorRange) else "<number>"


# The mass errors that a mock draws or a forecast assumes: one number in dex, or their keys.
DrawnError = Annotated[
    Annotated[Number, AfterValidator(_check_error), Tag("<number>")]
    | Annotated[ErrorRange, Tag("<mapping>")],
    Discriminator(_number_or_error_range),
]
# The errors that a table lists: one number for every row, a column, or a pair of columns.
ListedError = Annotated[
    Annotated[NotNegative, Tag("<number>")]
    | Annotated[Column, Tag("<column>")]
    | Annotated[ErrorColumns, Tag("<mapping>")],
    Discriminator(kind_of_value),
]
