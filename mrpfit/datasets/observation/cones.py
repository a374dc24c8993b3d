"""Turn the settings of a light cone into the engine's `Cone` (docs/methods.md, "Light cones").

A cone is an `area` of the sky, in square degrees, between two comoving distances r. Its
*coordinate* is what its catalogue and its tables list: r, or the redshift z in a flat universe. Its
selection f(m, r) is the chance of seeing an object of log10 mass m at the distance r. At a limit on
mass, f is a step, or an error function whose standard deviation is `width` dex.

The working units are Msun/h and Mpc/h, or Msun and Mpc. Throughout, `name` is what messages call
the data set, and `given` is the config's `selection`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic_core import PydanticCustomError

from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.config.observing import ObservedSettings
from mrpfit.config.selection import SelectionSettings
from mrpfit.datasets.tables import table_units
from mrpfit.datasets.tables.mass_columns import HEAVIEST_POSSIBLE
from mrpfit.datasets.tables.small_tables import SmallTable, WantedColumn, read_in_units
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY, ConeShape
from mrpfit.engine.cosmology.distances import Distances
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_selection import FractionGrid, MassLimit
from mrpfit.errors import InputError
from mrpfit.units import Units


class _ColumnRule(NamedTuple):
    """How a column of a selection's table is converted, its inclusive range, and its meaning."""

    convert: table_units.Converter
    low: float
    high: float
    meaning: str


_COLUMN_RULES = {
    "mass": _ColumnRule(table_units.log_masses, 0, HEAVIEST_POSSIBLE, "log10 of a mass"),
    "distance": _ColumnRule(
        table_units.distances_or_redshifts, 0, math.inf, "a distance or redshift"
    ),
    "fraction": _ColumnRule(table_units.as_written, 0, 1, "a fraction"),
}
# For each type of table, the keys that name its columns, in the order of their default positions.
_TABLE_COLUMNS = {"limit_table": ("distance", "mass"), "grid": ("mass", "distance", "fraction")}
# A longer table is refused.
_MOST_TABLE_ROWS = 1_000_000

# Points at which a limit is tabulated for each e-fold of distance.
_LIMIT_POINTS = 512
# At a fixed flux, mass goes as this power of distance, unless `slope` gives another.
_INVERSE_SQUARE_SLOPE = 2
# At the cone's far end, a flux limit must lie between these log masses.
_LOWEST_FAR_LIMIT = 1
_HIGHEST_FAR_LIMIT = 19
# As shares of the coordinate at the far end: how far beyond the near end a table of limits may
# start, and how far it must reach.
_LARGEST_NEAR_GAP = 0.02
_LEAST_REACH = 0.98


def check_cone_keys(settings: ObservedSettings, name: str) -> None:
    """Refuse settings that describe only part of a light cone, or mix one with a box."""
    try:
        settings.require_complete_cone()
    except PydanticCustomError as error:
        key = (error.context or {})["key"]
        raise InputError(f"{name}: {key}: {error}") from None


def cone_of(
    settings: ObservedSettings, name: str, units: Units, omega_m: float | None
) -> Cone | None:
    """Return the light cone that the settings describe, or None if they describe none.

    An `omega_m` of None means the default.
    """
    stated_range = settings.z_range or settings.distance_range
    if stated_range is None or settings.area is None:
        return None
    by_redshift = _is_by_redshift(settings)

    # In physical units with no h, a cone that needs no redshifts goes without them.
    distances = None
    if by_redshift or settings.z_range or units.per_h or units.h:
        # This length is in the working unit, so it is 1 or 1/h.
        one_mpc_over_h = units.factor_from(per_h=True, what=f"the distance to {name}")
        distances = Distances(omega_m or OMEGA_M, one_mpc_over_h)
    if distances and settings.z_range:
        near, far = distances.comoving(stated_range).tolist()
    else:
        near, far = stated_range

    given = settings.selection
    cone = Cone(
        ConeShape(near, far, settings.area / WHOLE_SKY),
        on_true_mass=given.on_true_mass if given else True,
        distances=distances,
        by_redshift=by_redshift,
        # The cone is sliced into shells, at even steps in ln r from this origin. Counted from
        # 1 Mpc/h, they are the same with h and without.
        shell_origin=math.log(distances.unit) if distances else 0.0,
    )
    if given is None:
        return cone
    return replace(cone, selection=_radial_selection(given, cone, name, units))


def _is_by_redshift(settings: ObservedSettings) -> bool:
    """Return whether the coordinate is redshift. A named column decides, or else the range."""
    if settings.distance or settings.redshift:
        return bool(settings.redshift)
    return settings.z_range is not None


def _radial_selection(
    given: SelectionSettings, cone: Cone, name: str, units: Units
) -> MassLimit | Callable[[Floats, Floats], Floats]:
    """Return f as a limit on mass, or as a function of log mass and the cone's coordinate."""
    if given.type == "function":
        assert given.function
        return given.function
    if given.type == "grid":
        return _fraction_grid(given, units)

    ln_near, ln_far = np.log(cone.edges[[0, -1]])
    ln_distance = np.linspace(ln_near, ln_far, 2 + int(_LIMIT_POINTS * (ln_far - ln_near)))
    if given.type in ("flux_limit", "erf"):
        return _flux_limit(given, cone, ln_distance, name)
    return _tabulated_limit(given, cone, ln_distance, name, units)


def _flux_limit(given: SelectionSettings, cone: Cone, ln_distance: Floats, name: str) -> MassLimit:
    """Return the limit on log mass, `log_m50` + `slope` log10 d.

    d is r, or the luminosity distance r (1 + z) if the coordinate is redshift. An `erf` selection
    is a limit whose slope is zero.

    Parameters
    ----------
    ln_distance : (n,) array
        The rising values of ln r at which to tabulate it. The last is at the cone's far end.
        r is in the working units.
    """
    assert given.log_m50 is not None
    slope: float
    if given.type == "erf":
        slope = 0
    elif given.slope is None:
        slope = _INVERSE_SQUARE_SLOPE
    else:
        slope = given.slope

    comoving = np.exp(ln_distance)
    flux_distance = comoving * (1 + cone.redshift_at(comoving)) if cone.by_redshift else comoving
    limits = given.log_m50 + slope * np.log10(flux_distance)
    if not _LOWEST_FAR_LIMIT < limits[-1] < _HIGHEST_FAR_LIMIT:
        raise InputError(
            f"{name}: the flux limit is log M = {limits[-1]:.3g} at the far end; `log_m50` is "
            "the limit at a distance of 1, in the working units"
        )
    return MassLimit(ln_distance, limits, given.width or 0)


def _tabulated_limit(
    given: SelectionSettings, cone: Cone, ln_distance: Floats, name: str, units: Units
) -> MassLimit:
    """Return the limit on log mass of a `limit_table`. Between rows it is linear in the coordinate.

    Parameters
    ----------
    ln_distance : (n,) array
        The rising values of ln r at which to tabulate it. The last is at the cone's far end.
        r is in the working units.
    """
    table = radial_table(given, units)
    order = np.argsort(table["distance"])
    listed_coordinates = table["distance"][order]
    listed_limits = table["mass"][order]

    coordinates = cone.coordinate_at(np.exp(ln_distance))
    near = coordinates[0]
    far = coordinates[-1]
    first = listed_coordinates[0]
    last = listed_coordinates[-1]
    if first > near + _LARGEST_NEAR_GAP * far or last < _LEAST_REACH * far:
        kind = "redshift" if cone.by_redshift else "distance"
        raise InputError(
            f"{given.path} gives the limit from {first:g} to {last:g}, and {name} spans a {kind} "
            f"of {near:.3g} to {far:.4g}; its first column must be the {kind}"
        )

    limits = np.interp(coordinates, listed_coordinates, listed_limits)
    kinks = tuple(cone.distance_of(listed_coordinates).tolist())
    return MassLimit(ln_distance, limits, given.width or 0, kinks)


def _fraction_grid(given: SelectionSettings, units: Units) -> FractionGrid:
    """Return a `grid`, whose table has one row for each pair of log mass and coordinate."""
    table = radial_table(given, units)
    log_masses, mass_index = np.unique(table["mass"], return_inverse=True)
    coordinates, coordinate_index = np.unique(table["distance"], return_inverse=True)
    fraction = np.full((len(log_masses), len(coordinates)), np.nan)
    fraction[mass_index, coordinate_index] = table["fraction"]

    n_rows = len(mass_index)
    if min(fraction.shape) < 2 or fraction.size != n_rows or np.isnan(fraction).any():
        raise InputError(
            f"{given.path} has {n_rows} rows for {len(log_masses)} masses and {len(coordinates)} "
            "distances; a grid needs one row for each pair, and two or more of each"
        )
    return FractionGrid(log_masses, coordinates, fraction)


def radial_table(given: SelectionSettings, units: Units) -> dict[str, Floats]:
    """Return the columns of a `limit_table` or a `grid`, in the working units.

    "mass" holds log masses, "distance" the cone's coordinate, and for a grid "fraction" holds f.
    """
    assert given.path
    keys = _TABLE_COLUMNS[given.type]
    wanted = [
        WantedColumn(getattr(given, key) or str(position), _COLUMN_RULES[key].convert)
        for position, key in enumerate(keys, 1)
    ]
    table = read_in_units(given.path, wanted, units, most_rows=_MOST_TABLE_ROWS)
    columns = dict(zip(keys, table.columns, strict=True))
    for key, values in columns.items():
        _refuse_out_of_range(table, values, _COLUMN_RULES[key], keys)
    return columns


def _refuse_out_of_range(
    table: SmallTable, values: Floats, rule: _ColumnRule, keys: Sequence[str]
) -> None:
    """Refuse a column with a value outside its rule's range. `keys` names all the columns."""
    in_range = (values >= rule.low) & (values <= rule.high)
    table.refuse(
        ~in_range,
        lambda row: f"{values[row]:g} is not {rule.meaning}; the columns are {', '.join(keys)}",
    )


def drawn_density(path: Path, cone: Cone, units: Units) -> Floats:
    """Return the relative density in each of the cone's cells of distance, for a mock.

    The table's two columns are the cone's coordinate and the density. The density is linear
    between rows, and constant beyond them.
    """
    wanted = [
        WantedColumn("1", table_units.distances_or_redshifts),
        WantedColumn("2", table_units.as_written),
    ]
    table = read_in_units(path, wanted, units)
    coordinates, listed_density = table.columns
    table.refuse(
        ~(listed_density >= 0) | ~(coordinates >= 0),
        lambda _: "a distance and a density must be zero or more",
    )
    order = np.argsort(coordinates)
    density = np.interp(cone.coordinate_at(cone.centres), coordinates[order], listed_density[order])
    if not density.any():
        raise InputError(f"{path}: the density is zero throughout the cone")
    return density
