"""How haloes are observed: the keys that a catalogue and a mock or forecast box share.

They give the volume, which is a box or a light cone, the selection and the mass errors. Numbers are
in the working units: Msun/h and comoving Mpc/h, or Msun and Mpc under `units: physical`. Below, m
is log10 of a mass in those units.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from mrpfit.config.common import HasVolume, MassLimits
from mrpfit.config.fields import (
    UNSAVED,
    Column,
    FilePath,
    Positive,
    Range,
    Redshift,
    key_error,
    object_with,
)
from mrpfit.config.mass_errors import DrawnError
from mrpfit.config.selection import SelectionSettings
from mrpfit.config.systematics import CosmicVariance, MassOffset

_WHOLE_SKY = 41_253  # square degrees
_FARTHEST_REDSHIFT = 20  # at which a light cone may end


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
    error_distribution: Annotated[Any, object_with("logpdf", "ppf", "isf"), UNSAVED] | None = None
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
