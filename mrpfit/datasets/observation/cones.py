"""A light cone's settings, as the engine's `Cone`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pydantic_core import PydanticCustomError

from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.config.observing import ObservedSettings, SelectionSettings
from mrpfit.datasets.tables import table_units
from mrpfit.datasets.tables.small_tables import read_in_units
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY, ConeShape
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone, Distances, FractionGrid, MassLimit
from mrpfit.errors import InputError
from mrpfit.units import Units

# Points at which a limit is tabulated for each e-fold of distance.
_LIMIT_POINTS = 512
_TABLE_COLUMNS = {"limit_table": ("distance", "mass"), "grid": ("mass", "distance", "fraction")}
_CONVERTERS = {
    "mass": table_units.log_masses,
    "distance": table_units.distances_or_redshifts,
    "fraction": table_units.as_written,
}


def cone_of(
    settings: ObservedSettings, name: str, units: Units, omega_m: float | None
) -> Cone | None:
    """None unless the settings describe a light cone."""
    span, selection = settings.z_range or settings.distance_range, settings.selection
    if span is None or settings.area is None:
        return None
    by_redshift = (
        settings.z_range is not None
        if not (settings.distance or settings.redshift)
        else bool(settings.redshift)
    )
    distances = None
    if by_redshift or settings.z_range or units.per_h or units.h:
        distances = Distances(
            omega_m or OMEGA_M, units.factor_from(per_h=True, what=f"the distance to {name}")
        )
    near, far = distances.comoving(span).tolist() if distances and settings.z_range else span
    shape = ConeShape(near, far, settings.area / WHOLE_SKY)
    on_true_mass = selection.on_true_mass if selection else True
    shell_origin = math.log(distances.unit) if distances else 0.0
    cone = Cone(shape, None, on_true_mass, distances, by_redshift, shell_origin)
    return (
        replace(cone, selection=_radial_selection(selection, cone, name, units))
        if selection
        else cone
    )


def _radial_selection(
    given: SelectionSettings, cone: Cone, name: str, units: Units
) -> MassLimit | Callable[[Floats, Floats], Floats]:
    near, far = np.log(cone.edges[[0, -1]])
    logs = np.linspace(near, far, 2 + int(_LIMIT_POINTS * (far - near)))
    distance = np.exp(logs)
    z = cone.redshift_at(distance)
    if given.type == "function":
        assert given.function
        return given.function
    if given.type == "grid":
        return _grid(given, units)
    if given.type in ("flux_limit", "erf"):
        assert given.log_m50 is not None
        slope = 0 if given.type == "erf" else 2 if given.slope is None else given.slope
        limits = given.log_m50 + slope * np.log10(
            distance * (1 + z) if cone.by_redshift else distance
        )
        if not 1 < limits[-1] < 19:
            raise InputError(
                f"{name}: the flux limit is log M = {limits[-1]:.3g} at the far end; `log_m50` is "
                "the limit at a distance of 1, in the working units"
            )
        return MassLimit(logs, limits, given.width or 0)
    table = radial_table(given, units)
    order = np.argsort(table["distance"])
    places, limits = table["distance"][order], table["mass"][order]
    own = z if cone.by_redshift else distance
    if places[0] > own[0] + 0.02 * own[-1] or places[-1] < 0.98 * own[-1]:
        kind = "redshift" if cone.by_redshift else "distance"
        raise InputError(
            f"{given.path} gives the limit from {places[0]:g} to {places[-1]:g}, and {name} "
            "spans a "
            f"{kind} of {own[0]:.3g} to {own[-1]:.4g}; its first column must be the {kind}"
        )
    kinks = tuple(cone.distance_of(places).tolist())
    return MassLimit(logs, np.interp(own, places, limits), given.width or 0, kinks)


def radial_table(given: SelectionSettings, units: Units) -> dict[str, Floats]:
    """The columns of a `limit_table` or a `grid`, by the keys that name them."""
    assert given.path
    keys = _TABLE_COLUMNS[given.type]
    wanted = [
        (getattr(given, key) or str(position), _CONVERTERS[key])
        for position, key in enumerate(keys, 1)
    ]
    table = read_in_units(given.path, wanted, units, most_rows=1_000_000)
    columns = dict(zip(keys, table.columns, strict=True))
    checks = {
        "mass": (0, 20, "log10 of a mass"),
        "distance": (0, math.inf, "a distance or redshift"),
        "fraction": (0, 1, "a fraction"),
    }
    for key, values in columns.items():
        low, high, what = checks[key]
        table.refuse(~((values >= low) & (values <= high)), partial(_not_a, what, values, keys))
    return columns


def _not_a(what: str, values: Floats, keys: Sequence[str], row: int) -> str:
    return f"{values[row]:g} is not {what}; the columns are {', '.join(keys)}"


def _grid(given: SelectionSettings, units: Units) -> FractionGrid:
    table = radial_table(given, units)
    (masses, rows), (places, columns) = (
        np.unique(table[key], return_inverse=True) for key in ("mass", "distance")
    )
    fraction = np.full((len(masses), len(places)), np.nan)
    fraction[rows, columns] = table["fraction"]
    if min(fraction.shape) < 2 or fraction.size != len(rows) or np.isnan(fraction).any():
        raise InputError(
            f"{given.path} has {len(rows)} rows for {len(masses)} masses and {len(places)} "
            "distances; a grid needs one row for each pair, and two or more of each"
        )
    return FractionGrid(masses, places, fraction)


def drawn_density(path: Path, cone: Cone, units: Units) -> Floats:
    """Each cell's relative density, from a table against the cone's distance or redshift."""
    table = read_in_units(
        path, [("1", table_units.distances_or_redshifts), ("2", table_units.as_written)], units
    )
    places, values = table.columns
    table.refuse(
        ~(values >= 0) | ~(places >= 0), lambda _: "a distance and a density must be zero or more"
    )
    order = np.argsort(places)
    own = cone.redshift_at(cone.centres) if cone.by_redshift else cone.centres
    if not (density := np.interp(own, places[order], values[order])).any():
        raise InputError(f"{path}: the density is zero throughout the cone")
    return density


def check_cone_keys(settings: ObservedSettings, name: str) -> None:
    try:
        settings.whole_cone()
    except PydanticCustomError as error:
        raise InputError(f"{name}: {(error.context or {})['key']}: {error}") from None
