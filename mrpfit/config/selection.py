"""The keys of the section `selection`, which says which haloes are seen.

Numbers are in the working units: Msun/h and comoving Mpc/h, or Msun and Mpc under
`units: physical`. Below, m is log10 of a mass in those units.
"""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    Field,
    model_validator,
)

from mrpfit.config.fields import (
    UNSAVED,
    Column,
    FilePath,
    NotNegative,
    Number,
    Settings,
    key_error,
    object_with,
)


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


# The section `selection`: the fraction f of the volume in which a halo is seen. Φ is the normal
# CDF. A light cone's *coordinate* is the redshift or the comoving distance, whichever the config
# names a column of. If it names neither, it is the redshift if there is a `z_range`. Below, d is
# the luminosity distance if the coordinate is the redshift, and otherwise the comoving distance.
# Either distance is in Mpc/h, or in Mpc under `units: physical`.
#
#   erf          f = Φ((m − log_m50) / width)
#   power_law    f = 10^(kappa (m − log_pivot))
#   table        The volume itself is tabulated against m
#   vmax         Each halo has its own maximum volume
#   function     f is a Python function of m, and in a cone of the coordinate too
#   flux_limit   f = Φ((m − log_m50 − slope log10 d) / width), which is a step at width 0
#   limit_table  f = Φ((m − limit) / width), with the limit tabulated against the coordinate
#   grid         f is tabulated against m and the coordinate
#
# Unless keys name them, the columns of the file `path` are in this order:
#
#   table        mass, volume
#   limit_table  distance, mass
#   grid         mass, distance, fraction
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
    # In the file `path`: the column of the cone's coordinate.
    distance: Column | None = None
    # In the file `path`: the column of f.
    fraction: Column | None = None
    # The standard deviation of the cut, in dex of mass. None means 0, which `erf` refuses.
    width: NotNegative | None = Field(default=None, le=3)
    # The power of mass in a `power_law`.
    kappa: Number | None = Field(default=None, ge=-4, le=6)
    # The m at which a `power_law` is 1. None means 0.
    log_pivot: Number | None = Field(default=None, ge=0, lt=20)
    # The file of a `table`, a `limit_table` or a `grid`.
    path: FilePath | None = None
    # In the file `path`: the column of m, which for a `limit_table` is the limit.
    mass: Column | None = None
    # In the file `path`: the column of volumes.
    volume: Column | None = None
    # For `vmax`: the catalogue's column of maximum volumes.
    column: Column | None = None
    # For `function`: the callable, which only a Python caller can give.
    function: Annotated[Any, object_with("__call__"), UNSAVED] | None = None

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
