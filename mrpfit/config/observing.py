"""How haloes are observed: the keys that a catalogue and a mock or forecast box share."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    model_validator,
)

from mrpfit.config.common import MassLimits
from mrpfit.config.fields import (
    Column,
    FilePath,
    LogMass,
    NotNegative,
    Number,
    Positive,
    Range,
    Settings,
    key_error,
    kind_of_value,
)
from mrpfit.config.systematics import CosmicVariance, MassOffset

LARGEST_ERROR = 3.0
_SELECTION_KEYS = {
    "erf": (("log_m50", "width"), ()),
    "power_law": (("kappa",), ("log_pivot",)),
    "table": (("path",), ("mass", "volume")),
    "vmax": (("column",), ()),
    "function": (("function",), ()),
}


def _from_python(*methods: str) -> Any:
    def check(value: Any) -> Any:
        if not all(hasattr(value, method) for method in methods):
            raise ValueError(
                f"this can be given only from Python, as an object with {', '.join(methods)}"
            )
        return value

    return BeforeValidator(check)


# A resolved config must not run without what it could not save.
_UNSAVED = PlainSerializer(lambda _: "given from Python")


class SelectionSettings(Settings):
    type: Literal["erf", "power_law", "table", "vmax", "function"]
    acts_on: Literal["true_mass", "observed_mass"] | None = None
    log_m50: LogMass | None = None
    width: Positive | None = Field(default=None, le=3)
    kappa: Number | None = Field(default=None, ge=-4, le=6)
    log_pivot: Number | None = Field(default=None, ge=0, lt=20)
    path: FilePath | None = None
    mass: Column | None = None
    volume: Column | None = None
    column: Column | None = None
    function: Annotated[Any, _from_python("__call__"), _UNSAVED] | None = None

    @model_validator(mode="after")
    def _keys_of_its_type(self) -> Self:
        required, optional = _SELECTION_KEYS[self.type]
        for key in self.model_fields_set - {"type", "acts_on", *required, *optional}:
            takes = ", ".join([*required, *optional])
            raise key_error(key, f"a selection of type {self.type} takes only {takes} and acts_on")
        for key in set(required) - self.model_fields_set:
            raise key_error(key, f"a selection of type {self.type} needs this key")
        return self

    @property
    def on_true_mass(self) -> bool:
        # A halo's Vmax is worked out from its observed mass.
        return self.acts_on == "true_mass" if self.acts_on else self.type != "vmax"

    @property
    def replaces_volume(self) -> bool:
        return self.type in ("table", "vmax")


def _in_dex(value: float) -> float:
    if not 0 <= value <= LARGEST_ERROR:
        raise ValueError(f"an error must be from 0 to {LARGEST_ERROR:g} dex, not {value:g}")
    return value


class ErrorRange(Settings):
    """The errors of a mock or a forecast, which may depend on log mass m.

    They are `uniform` or `sigma`, times exp(`trend` (m − `log_pivot`)) at the true mass. Or they
    are the formula `sigma` + `slope` (m − `log_pivot`), which is listed at the observed mass.
    """

    uniform: Annotated[Range, AfterValidator(lambda pair: tuple(map(_in_dex, pair)))] | None = None
    sigma: Annotated[Positive, AfterValidator(_in_dex)] | None = None
    trend: Number | None = Field(default=None, ge=-0.5, le=0.5)
    slope: Number | None = Field(default=None, ge=-0.3, le=0.3)
    log_pivot: LogMass | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.at_most_one("uniform", "sigma")
        self.at_most_one("trend", "slope")
        self.at_most_one("uniform", "slope")
        if not (self.uniform or self.sigma):
            raise key_error("uniform", "give `uniform: [low, high]`, or `sigma`")
        if (self.trend is None and self.slope is None) != (self.log_pivot is None):
            raise key_error("log_pivot", "a `trend` or a `slope` needs it, and nothing else does")
        return self


class ErrorColumns(Settings):
    lower: Column
    upper: Column


DrawnError = Annotated[
    Annotated[Number, AfterValidator(_in_dex), Tag("<number>")]
    | Annotated[ErrorRange, Tag("<mapping>")],
    Discriminator(lambda v: "<mapping>" if isinstance(v, Mapping | ErrorRange) else "<number>"),
]
ListedError = Annotated[
    Annotated[NotNegative, Tag("<number>")]
    | Annotated[Column, Tag("<column>")]
    | Annotated[ErrorColumns, Tag("<mapping>")],
    Discriminator(kind_of_value),
]


class ObservedSettings(MassLimits):
    box_size: Positive | None = None
    volume: Positive | None = None
    particle_mass: Positive | None = None
    selection: SelectionSettings | None = None
    error_distribution: Annotated[Any, _from_python("logpdf", "ppf", "isf"), _UNSAVED] | None = None
    mass_offset: MassOffset | None = None
    cosmic_variance: CosmicVariance | None = None

    @model_validator(mode="after")
    def _one_volume(self) -> Self:
        self.at_most_one("box_size", "volume")
        return self

    @property
    def stated_volume(self) -> float | None:
        return self.box_size**3 if self.box_size else self.volume


class BoxSettings(ObservedSettings):
    mass_error: DrawnError | None = None

    @model_validator(mode="after")
    def _needs_no_catalogue(self) -> Self:
        if self.selection and self.selection.type == "vmax":
            raise key_error("selection", "vmax needs a catalogue; give the volumes as a `table`")
        return self
