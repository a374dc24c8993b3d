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
    Redshift,
    Settings,
    key_error,
    kind_of_value,
)
from mrpfit.config.systematics import CosmicVariance, MassOffset

LARGEST_ERROR = 3.0
# A fit takes no error that varies as less than this, in dex.
_LEAST_FLOOR = 0.01
_SELECTION_KEYS = {
    "erf": (("log_m50", "width"), ()),
    "power_law": (("kappa",), ("log_pivot",)),
    "table": (("path",), ("mass", "volume")),
    "vmax": (("column",), ()),
    "function": (("function",), ()),
    "flux_limit": (("log_m50",), ("slope", "width")),
    "limit_table": (("path",), ("distance", "mass", "width")),
    "grid": (("path",), ("mass", "distance", "fraction")),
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
    type: Literal[
        "erf", "power_law", "table", "vmax", "function", "flux_limit", "limit_table", "grid"
    ]
    acts_on: Literal["true_mass", "observed_mass"] | None = None
    log_m50: Number | None = Field(default=None, gt=-30, lt=20)
    slope: Number | None = Field(default=None, ge=0, le=10)
    distance: Column | None = None
    fraction: Column | None = None
    width: NotNegative | None = Field(default=None, le=3)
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
        if self.type == "erf" and not (self.width and (self.log_m50 or 0) > 0):
            raise key_error("width", "an erf selection needs a positive `width` and `log_m50`")
        return self

    @property
    def needs_distance(self) -> bool:
        return self.type in ("flux_limit", "limit_table", "grid")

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

    In a light cone they may instead be `sigma` × 10^(`flux_slope` (m − limit)) at the true mass, or
    `sigma` + `distance_slope` r/r_max. Either is kept between `floor` and `cap`.
    """

    uniform: Annotated[Range, AfterValidator(lambda pair: tuple(map(_in_dex, pair)))] | None = None
    sigma: Annotated[Positive, AfterValidator(_in_dex)] | None = None
    trend: Number | None = Field(default=None, ge=-0.5, le=0.5)
    slope: Number | None = Field(default=None, ge=-0.3, le=0.3)
    log_pivot: LogMass | None = None
    flux_slope: Number | None = Field(default=None, ge=-2, lt=0)
    distance_slope: Number | None = Field(default=None, ge=-1, le=1)
    floor: Number | None = Field(default=None, ge=_LEAST_FLOOR, le=LARGEST_ERROR)
    cap: Number | None = Field(default=None, gt=_LEAST_FLOOR, le=LARGEST_ERROR)

    @property
    def follows_flux_or_distance(self) -> bool:
        return self.flux_slope is not None or self.distance_slope is not None

    @property
    def floor_and_cap(self) -> tuple[float, float]:
        return self.floor or _LEAST_FLOOR, self.cap or LARGEST_ERROR

    @model_validator(mode="after")
    def _flux_or_distance(self) -> Self:
        if not self.follows_flux_or_distance:
            for key in ("floor", "cap"):
                if getattr(self, key) is not None:
                    raise key_error(key, "bounds only a `flux_slope` or a `distance_slope`")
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
    def _one_kind(self) -> Self:
        self.at_most_one("uniform", "sigma")
        self.at_most_one("trend", "slope", "flux_slope", "distance_slope")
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
    distance: Column | None = None
    redshift: Column | None = None
    z: Redshift | None = None
    area: Positive | None = Field(default=None, le=41_253)
    distance_range: Range | None = None
    z_range: Range | None = None

    def whole_cone(self) -> Self:
        """Check the keys of a light cone, once a catalogue's file has supplied its own."""
        self.at_most_one("distance", "redshift")
        self.at_most_one("distance_range", "z_range")
        span, selection = self.distance_range or self.z_range, self.selection
        if (self.area is None) != (span is None):
            raise key_error("area", "a light cone needs `area`, and `distance_range` or `z_range`")
        if span is None:
            if (
                self.distance
                or getattr(self, "radial_density", None)
                or (selection and selection.needs_distance)
            ):
                raise key_error(
                    "area",
                    "these keys describe a light cone, which needs `area`, and `distance_range` "
                    "or `z_range`",
                )
            return self
        if span[0] < 0 or (self.z_range and span[1] > 20):
            raise key_error(
                "z_range" if self.z_range else "distance_range",
                "must start from 0 or more, and end by z = 20",
            )
        for key in ("box_size", "volume", "jackknife", "z"):
            if getattr(self, key, None):
                raise key_error(key, "is for a box, and `area` makes this a light cone")
        if selection and selection.type in ("table", "vmax", "power_law"):
            raise key_error(
                "selection", f"a light cone takes no {selection.type} selection; use a `grid`"
            )
        return self

    @model_validator(mode="after")
    def _one_volume(self) -> Self:
        self.at_most_one("box_size", "volume")
        return self

    @property
    def stated_volume(self) -> float | None:
        return self.box_size**3 if self.box_size else self.volume


class BoxSettings(ObservedSettings):
    mass_error: DrawnError | None = None
    radial_density: (
        Annotated[
            Annotated[Literal["uniform", "free"], Tag("<name>")]
            | Annotated[FilePath, Tag("<path>")],
            Discriminator(lambda value: "<name>" if value in ("uniform", "free") else "<path>"),
        ]
        | None
    ) = None

    @model_validator(mode="after")
    def _needs_no_catalogue(self) -> Self:
        self.whole_cone()
        if self.selection and self.selection.type == "vmax":
            raise key_error("selection", "vmax needs a catalogue; give the volumes as a `table`")
        return self
