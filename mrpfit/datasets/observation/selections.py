"""Turn the `selection` of a box into a `Selection`, and record any selection in a file.

A selection is the fraction of the volume in which an object of log10 mass m is seen. Those that
also depend on distance belong to light cones, and are made in `cones.py`. docs/config.md,
"Selection", defines each type. The *working units* are Msun/h and Mpc/h, or Msun and Mpc.
"""

import math
from typing import Any, NamedTuple

from mrpfit.config.observing import ObservedSettings
from mrpfit.config.selection import SelectionSettings
from mrpfit.datasets.observation.cones import radial_table
from mrpfit.datasets.tables import table_units
from mrpfit.datasets.tables.small_tables import WantedColumn, read_against_mass
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.selection import (
    EVERYTHING,
    Selection,
    erf_selection,
    function_selection,
    power_law_selection,
    table_selection,
)
from mrpfit.units import Units

# The columns of a table of volumes unless the config names others, counted from 1.
_DEFAULT_MASS_COLUMN = "1"
_DEFAULT_VOLUME_COLUMN = "2"
# The HDF5 datasets in which a mock or a saved digest of a catalogue keeps a table of volumes.
_MASS_DATASET = "selection/log_mass"
_VOLUME_DATASET = "selection/volume"


class SelectedVolume(NamedTuple):
    """A comoving volume in the working unit, and the fraction of it in which each mass is seen.

    The volume is None if nothing states it.
    """

    volume: float | None
    selection: Selection


class RecordedSetting(NamedTuple):
    """A setting as an HDF5 file keeps it: config keys, and the datasets of any table by name.

    In the keys, a `path` of "." stands for that file, and a key that would name a column of the
    table, such as `mass`, names its dataset.
    """

    keys: dict[str, Any]
    datasets: dict[str, Floats]


def box_selection(settings: ObservedSettings, units: Units) -> SelectedVolume:
    """Return the volume and the selection of a data set that is not a light cone.

    A `table` gives the volume V(m) in which each mass is seen. Its greatest value is returned as
    the volume, and V(m) over that as the selection. Under `vmax` the volume is NaN and everything
    is selected, until the pass over the catalogue supplies both.
    """
    given = settings.selection
    if given is None:
        return SelectedVolume(settings.stated_volume, EVERYTHING)
    if given.type == "vmax":
        return SelectedVolume(math.nan, EVERYTHING)
    if given.type == "table":
        log_mass, volumes = _volume_table(given, units)
        greatest = volumes.max()
        selection = table_selection(log_mass, volumes / greatest, on_true_mass=given.on_true_mass)
        return SelectedVolume(greatest, selection)
    return SelectedVolume(settings.stated_volume, _formula_selection(given))


def _formula_selection(given: SelectionSettings) -> Selection:
    """Return a selection whose fraction f(m) is a formula, of one of three types.

    `erf` is f = Φ((m − log_m50) / width), where Φ is the normal CDF and the width is in dex.
    `power_law` is f = 10^(kappa (m − log_pivot)). `function` is the user's own f(m).
    """
    on_true_mass = given.on_true_mass
    if given.log_m50 and given.width:
        return erf_selection(given.log_m50, given.width, on_true_mass=on_true_mass)
    if given.kappa is not None:
        log_pivot = given.log_pivot or 0.0
        return power_law_selection(given.kappa, log_pivot, on_true_mass=on_true_mass)
    assert given.function
    return function_selection(given.function, on_true_mass=on_true_mass)


def _volume_table(given: SelectionSettings, units: Units) -> tuple[Floats, Floats]:
    """Return the rising log masses of a `table`, and the volume at each, in the working units."""
    assert given.path
    volumes = WantedColumn(given.volume or _DEFAULT_VOLUME_COLUMN, table_units.volumes)
    mass_column = given.mass or _DEFAULT_MASS_COLUMN
    return read_against_mass(given.path, mass_column, volumes, units, "the volume")


def recorded_selection(settings: ObservedSettings, units: Units) -> RecordedSetting:
    """Return the selection as a mock or a digest keeps it, with any table in the working units."""
    given = settings.selection
    if given is None:
        return RecordedSetting({}, {})

    keys = given.model_dump(exclude_none=True)
    datasets = {}
    if given.type in ("limit_table", "grid"):
        keys["path"] = "."
        for key, values in radial_table(given, units).items():
            keys[key] = f"selection/{key}"
            datasets[keys[key]] = values
    elif given.type == "table":
        log_mass, volumes = _volume_table(given, units)
        keys |= {"path": ".", "mass": _MASS_DATASET, "volume": _VOLUME_DATASET}
        datasets = {_MASS_DATASET: log_mass, _VOLUME_DATASET: volumes}
    return RecordedSetting({"selection": keys}, datasets)
