"""The settings of a catalogue to be fitted: a table with a row for each halo, galaxy or group.

A *column* is named by its header, by an HDF5 dataset's path, or by its position from 1.
"""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mrpfit.config.fields import Column, Whole, quoted
from mrpfit.config.mass_errors import ListedError
from mrpfit.config.observing import ObservedSettings
from mrpfit.config.sources import TableSource
from mrpfit.config.survey import SurveySettings

_SWITCH_WORDS = ("auto", "true", "false", "yes", "no", "on", "off")


def _check_switch(value: Any) -> Any:
    if str(value).lower() not in _SWITCH_WORDS:
        raise ValueError(f"must be auto, true or false, not {quoted(value)}")
    return value


_AutoOrSwitch = Annotated[Literal["auto"] | bool, BeforeValidator(_check_switch)]


# One entry of `catalogs`. It also has the keys of its file (`TableSource`), and those of its
# volume, limits and selection (`ObservedSettings`). What the file states need not be given.
class CatalogSettings(ObservedSettings, TableSource):
    # A mass definition of a halo finder (`fof`, `m200c`, `m200m`, `m500c` or `vir`), or a column.
    mass: Column | None = None
    # The column of how many haloes each row stands for.
    counts: Column | None = None
    # The 1σ error on each mass: one number for all, a column, or columns `lower` and `upper`.
    mass_error: ListedError | None = None
    # The unit of that error: `dex`, the default, or `linear` for the unit of the masses.
    mass_error_kind: Literal["dex", "linear"] | None = None
    # Whether to fit how a column of errors depends on mass, and in a light cone on flux and
    # distance. `auto`, the default, does so if the data show a dependence.
    mass_error_trend: _AutoOrSwitch | None = None
    # For galaxy groups: the column of each group's number of members.
    multiplicity: Column | None = None
    # For galaxy groups: their survey, which replaces the volume, the selection and the errors.
    survey: SurveySettings | None = None
    # In a light cone: `uniform`, the default, takes the density to be the same at every distance.
    # `free` conditions on each object's distance, which removes the bias from clustering.
    radial_density: Literal["uniform", "free"] | None = None
    # Whether subhaloes are fitted with the hosts.
    subhalos: bool | None = None
    # N, for jackknife errors from N × N × N sub-boxes.
    jackknife: Whole | None = Field(default=None, ge=2, le=8)
    # For the jackknife: the columns of x, y and z, in the unit of `box_size`.
    positions: list[Column] | None = Field(default=None, min_length=3, max_length=3)

    @property
    def errors_differ(self) -> bool:
        """Whether the errors in dex differ between haloes: they are listed, or are linear."""
        is_constant_in_dex = isinstance(self.mass_error, float) and self.mass_error_kind != "linear"
        return bool(self.mass_error) and not is_constant_in_dex
