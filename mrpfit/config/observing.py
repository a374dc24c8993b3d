"""How haloes are observed: the keys that a catalogue and a mock or forecast box share.

They give the volume, which is a box or a light cone, the selection and the mass errors. Numbers are
in the working units: Msun/h and comoving Mpc/h, or Msun and Mpc under `units: physical`. Below, m
is log10 of a mass in those units.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    model_validator,
)

from mrpfit.config.common import HasVolume, MassLimits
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

LARGEST_ERROR = 3.0  # dex
# In dex. A fit raises an error that varies with mass, flux or distance to at least this.
_LEAST_FLOOR = 0.01
_WHOLE_SKY = 41_253  # square degrees
_FARTHEST_REDSHIFT = 20  # at which a light cone may end


class _SelectionKeys(NamedTuple):
    """The keys that one type of selection takes, besides `type` and `acts_on`."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


_SELECTION_KEYS = {
    "erf": _SelectionKeys(("log_m50", "width")),
    "power_law": _SelectionKeys(("kappa",), optional=("log_pivot",)),
    "table": _SelectionKeys(("path",), optional=("mass", "volume")),
    "vmax": _SelectionKeys(("column",)),
    "function": _SelectionKeys(("function",)),
    "flux_limit": _SelectionKeys(("log_m50",), optional=("slope", "width")),
    "limit_table": _SelectionKeys(("path",), optional=("distance", "mass", "width")),
    "grid": _SelectionKeys(("path",), optional=("mass", "distance", "fraction")),
}


def _object_with(*methods: str) -> Any:
    """Return the validator of a key that takes a Python object with these methods."""

    def check(value: Any) -> Any:
        """Return the value, or refuse one that lacks a method."""
        if not all(hasattr(value, method) for method in methods):
            raise ValueError(
                f"this can be given only from Python, as an object with {', '.join(methods)}"
            )
        return value

    return BeforeValidator(check)


# A Python object cannot be saved in a config, so this text is saved in its place. Loading that
# config then fails, where it would otherwise run silently without the object.
_UNSAVED = PlainSerializer(lambda _: "given from Python")


# The section `selection`: the fraction f of the volume in which a halo is seen. Φ is the normal
# CDF, and d is the comoving distance, or the luminosity distance if the cone is given in redshift.
# Either distance is in Mpc/h, or in Mpc under `units: physical`.
#
#   erf          f = Φ((m − log_m50) / width)
#   power_law    f = 10^(kappa (m − log_pivot))
#   table        The volume itself is tabulated against m
#   vmax         Each halo has its own maximum volume
#   function     f is a Python function of m, and in a cone of the distance or redshift too
#   flux_limit   f = Φ((m − log_m50 − slope log10 d) / width), which is a step at width 0
#   limit_table  The same, with the limit tabulated against distance or redshift
#   grid         f is tabulated against m, and against distance or redshift
class SelectionSettings(Settings):
    # Which of those it is.
    type: Literal[
        "erf", "power_law", "table", "vmax", "function", "flux_limit", "limit_table", "grid"
    ]
    # Whether m is the true or the observed mass. None means true, or for `vmax` observed.
    acts_on: Literal["true_mass", "observed_mass"] | None = None
    # The m at which half of the haloes are seen; for `flux_limit`, at d = 1.
    log_m50: Number | None = Field(default=None, gt=-30, lt=20)
    # The rise of a flux limit, in dex of mass for each dex of distance. None means 2.
    slope: Number | None = Field(default=None, ge=0, le=10)
    # In the file `path`: the column of distances or redshifts.
    distance: Column | None = None
    # In the file `path`: the column of f.
    fraction: Column | None = None
    # The standard deviation of the cut, in dex of mass.
    width: NotNegative | None = Field(default=None, le=3)
    # The power of mass in a `power_law`.
    kappa: Number | None = Field(default=None, ge=-4, le=6)
    # The m at which a `power_law` is 1. None means 0.
    log_pivot: Number | None = Field(default=None, ge=0, lt=20)
    # The file of a `table`, a `limit_table` or a `grid`.
    path: FilePath | None = None
    # In the file `path`: the column of m.
    mass: Column | None = None
    # In the file `path`: the column of volumes.
    volume: Column | None = None
    # For `vmax`: the catalogue's column of maximum volumes.
    column: Column | None = None
    # For `function`: the callable, which only a Python caller can give.
    function: Annotated[Any, _object_with("__call__"), _UNSAVED] | None = None

    @model_validator(mode="after")
    def _check_keys_of_its_type(self) -> Self:
        """Require the keys that this type needs, and refuse those of other types."""
        required, optional = _SELECTION_KEYS[self.type]
        if foreign := self.model_fields_set - {"type", "acts_on", *required, *optional}:
            takes = ", ".join([*required, *optional])
            raise key_error(
                min(foreign),
                f"a selection of type {self.type} takes only {takes} and acts_on",
            )
        if missing := set(required) - self.model_fields_set:
            raise key_error(min(missing), f"a selection of type {self.type} needs this key")
        if self.type == "erf" and not (self.width and (self.log_m50 or 0) > 0):
            raise key_error("width", "an erf selection needs a positive `width` and `log_m50`")
        return self

    @property
    def needs_distance(self) -> bool:
        """Whether its type depends on distance, and so is only for a light cone."""
        return self.type in ("flux_limit", "limit_table", "grid")

    @property
    def on_true_mass(self) -> bool:
        """Whether it acts on the true mass, and not on the observed one."""
        if self.acts_on:
            return self.acts_on == "true_mass"
        # A halo's Vmax is worked out from its observed mass.
        return self.type != "vmax"

    @property
    def replaces_volume(self) -> bool:
        """Whether it gives a volume, and not a fraction of the catalogue's."""
        return self.type in ("table", "vmax")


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
    # dσ / dm.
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


class ObservedSettings(MassLimits, HasVolume):
    """The volume in which haloes are observed, which of them are seen, and the systematics.

    It is a light cone if it has an `area` and a range of distance or redshift, and else a box.
    """

    # For a box: its comoving side, or else its comoving volume.
    box_size: Positive | None = None
    volume: Positive | None = None
    # The mass of one particle, not its logarithm. Masses are then whole numbers of particles, and
    # each limit moves to midway between two such masses.
    particle_mass: Positive | None = None
    # The fraction of the volume in which a halo is seen. None sees them all.
    selection: SelectionSettings | None = None
    # From Python: the distribution of (observed − true m) / `mass_error`. None is a unit normal.
    error_distribution: Annotated[Any, _object_with("logpdf", "ppf", "isf"), _UNSAVED] | None = None
    # How far the masses lie above the true ones, in dex: a number, or a prior.
    mass_offset: MassOffset | None = None
    # The scatter of ln counts beyond Poisson noise.
    cosmic_variance: CosmicVariance | None = None
    # The column of each object's comoving distance, or else that of its redshift.
    distance: Column | None = None
    redshift: Column | None = None
    # For a box: its one redshift.
    z: Redshift | None = None
    # For a cone: its solid angle, in square degrees.
    area: Positive | None = Field(default=None, le=_WHOLE_SKY)
    # For a cone: its near and far ends, in comoving distance or else in redshift.
    distance_range: Range | None = None
    z_range: Range | None = None

    @model_validator(mode="after")
    def _check_one_volume(self) -> Self:
        self.at_most_one("box_size", "volume")
        return self

    def require_complete_cone(self) -> Self:
        """Return the settings, once they are seen to describe either a whole light cone or none.

        This is no validator, since a catalogue's file may first supply some of the keys.
        """
        self.at_most_one("distance", "redshift")
        self.at_most_one("distance_range", "z_range")
        ends = self.distance_range or self.z_range
        if (self.area is None) != (ends is None):
            raise key_error("area", "a light cone needs `area`, and `distance_range` or `z_range`")
        if ends is None:
            self._refuse_keys_of_a_cone()
        else:
            self._check_cone_ends(*ends)
            self._refuse_keys_of_a_box()
        return self

    def _refuse_keys_of_a_cone(self) -> None:
        """Refuse, in a box, the keys that need distances. `radial_density` is a subclass's."""
        selects_by_distance = self.selection and self.selection.needs_distance
        if self.distance or getattr(self, "radial_density", None) or selects_by_distance:
            raise key_error(
                "area",
                "these keys describe a light cone, which needs `area`, and `distance_range` or "
                "`z_range`",
            )

    def _check_cone_ends(self, near: float, far: float) -> None:
        """Refuse a negative distance or redshift, and a redshift that is too great."""
        if near < 0 or (self.z_range and far > _FARTHEST_REDSHIFT):
            key = "z_range" if self.z_range else "distance_range"
            raise key_error(key, "must start from 0 or more, and end by z = 20")

    def _refuse_keys_of_a_box(self) -> None:
        """Refuse, in a light cone, the keys that are for a box. `jackknife` is a subclass's."""
        for key in ("box_size", "volume", "jackknife", "z"):
            if getattr(self, key, None):
                raise key_error(key, "is for a box, and `area` makes this a light cone")
        if self.selection and self.selection.type in ("table", "vmax", "power_law"):
            raise key_error(
                "selection", f"a light cone takes no {self.selection.type} selection; use a `grid`"
            )


def _name_or_path(value: Any) -> str:
    return "<name>" if value in ("uniform", "free") else "<path>"


_RadialDensity = Annotated[
    Annotated[Literal["uniform", "free"], Tag("<name>")] | Annotated[FilePath, Tag("<path>")],
    Discriminator(_name_or_path),
]


# The section `box` of `mock` and `forecast`. Despite its name, it may describe a light cone.
class BoxSettings(ObservedSettings):
    # The 1σ errors of the observed masses, in dex. None makes them exact.
    mass_error: DrawnError | None = None
    # In a cone: `uniform` for the same density at every distance, or `free` for a fit that takes
    # each object's distance as given. Or the file of a table of relative density against distance
    # or redshift, which is scaled to average 1 over the objects seen.
    radial_density: _RadialDensity | None = None

    @model_validator(mode="after")
    def _check_needs_no_catalogue(self) -> Self:
        """Refuse settings that only the file of a catalogue could complete."""
        self.require_complete_cone()
        if self.selection and self.selection.type == "vmax":
            raise key_error("selection", "vmax needs a catalogue; give the volumes as a `table`")
        return self
