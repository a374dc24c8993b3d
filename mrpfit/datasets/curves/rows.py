"""Read the rows of a table of densities or counts, as bins of log10 mass in the working unit.

Each column is known by its *role*. The roles are "mass" (or "mass.lower" and "mass.upper") and
"value", which is the density or the count. Where the config names a column for them, there are also
"error" (or "error.lower" and "error.upper"), "bin_width", "redshift" and "mass_error". See
docs/config.md, "A curve".

The working units are Msun/h and Mpc/h, or Msun and Mpc.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrpfit.catalogs.chunks import refuse_copies
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.curves import CurveSettings
from mrpfit.config.mass_errors import ErrorColumns
from mrpfit.datasets.curves.density_units import DensityScale, density_scale
from mrpfit.datasets.observation.mass_limits import limits_of
from mrpfit.datasets.tables.mass_columns import (
    HEAVIEST_POSSIBLE,
    only_mass,
    stated_mass_unit,
    unit_to_read,
)
from mrpfit.datasets.tables.opening import open_source
from mrpfit.datasets.tables.small_tables import SmallTable
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.likelihood.curve_terms import Bins
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit, Units

# In a column of logarithms, values up to this, such as −99, stand for an empty bin.
EMPTY_LOG = -90
# So does a 0, if the logarithm that is interpolated there from the filled bins is below this.
_FAR_BELOW_ZERO = -1

# In dex: how far a bin's edge may pass the edge of a stepwise model, and still be within it.
ON_THE_EDGE = 1e-6
# In dex: likewise for a bin's centre and a mass limit.
_ON_THE_LIMIT = 1e-9

# A row is refused if its log10 mass is not above the first of these, if its width in dex is above
# the second, or if its redshift is above the third.
_LIGHTEST_POSSIBLE = 1.5
_WIDEST_BIN = 5.0
_HIGHEST_REDSHIFT = 50


@dataclass(frozen=True)
class CurveRows:
    """The rows of a table that pass the config's `where`. Every array has a value for each.

    Attributes
    ----------
    name : str
        What messages call the table.
    settings : CurveSettings
        Its settings, with the mass and the units resolved.
    table : SmallTable
        The rows as they were read, by which a faulty one can be named.
    columns : dict
        The values of each role, as they are written. Only errors that state a unit of their own
        are changed, into that of the densities.
    bins : Bins
        Each row's range of log10 mass, and its redshift. A missing mass is NaN.
    mass_unit : MassUnit
        The unit in which the masses are written.
    density_factor : float
        What multiplies a linear density, to bring its volume into the working unit.
    h : float or None
        The h that converted the densities or the masses, if any did.
    below_limit, above_limit : bool arrays
        The rows beyond each mass limit. No row is in both.
    """

    name: str
    settings: CurveSettings
    files: tuple[Path, ...]
    table: SmallTable
    columns: dict[str, Floats]
    bins: Bins
    mass_unit: MassUnit
    density_factor: float
    h: float | None
    below_limit: np.ndarray
    above_limit: np.ndarray
    warnings: list[Notice]

    @classmethod
    def read(cls, settings: CurveSettings, units: Units, edges: Sequence[float]) -> "CurveRows":
        """Return a curve's rows. `edges` are those of any stepwise model, which limit them too."""
        name, catalog = open_source(settings.path, settings.data)
        roles = _columns_by_role(settings, catalog, name)
        first_table = catalog.tables[0]
        mass_column = first_table.resolve(roles.get("mass") or roles["mass.lower"])
        stated_unit = stated_mass_unit(
            catalog, first_table, mass_column, asked=settings.mass_unit is not None
        )
        mass_unit = unit_to_read(settings.mass_unit, stated_unit, units)
        _refuse_mixed_mass_units(catalog, mass_column, stated_unit, mass_unit)
        refuse_copies(catalog, [mass_column, first_table.resolve(roles["value"])])

        table = SmallTable.read(name, catalog, list(roles.values()), where=settings.where)
        written = dict(zip(roles, table.columns, strict=True))
        bins = _bins(name, table, written, settings, mass_unit, units)
        below_limit, above_limit = _beyond_limits(bins, settings, edges)

        scale = DensityScale()
        if not settings.counts:
            assumed = not (stated_unit or settings.mass_unit)
            scale = density_scale(
                name, catalog.tables, roles, settings, mass_unit, units, mass_unit_assumed=assumed
            )
        uses_h = scale.uses_h or mass_unit.per_h != units.per_h or mass_unit.per_h_squared

        resolved = {"mass_unit": str(mass_unit), "density_unit": scale.unit_text}
        if "mass" in roles:
            resolved["mass"] = mass_column
        return cls(
            name=name,
            settings=settings.model_copy(update=resolved),
            files=catalog.files,
            table=table,
            columns=written | _rescaled_errors(written, scale.error_factors, settings),
            bins=bins,
            mass_unit=mass_unit,
            density_factor=scale.factor,
            h=units.h if uses_h else None,
            below_limit=below_limit,
            above_limit=above_limit,
            warnings=[
                *table.warnings,
                *_override_warnings(name, stated_unit, mass_unit),
                *scale.warnings,
            ],
        )

    @property
    def within_limits(self) -> np.ndarray:
        """The mask of the rows that are beyond neither mass limit."""
        return ~(self.below_limit | self.above_limit)

    @property
    def ln_base(self) -> float | None:
        """ln of the base of the density column's logarithms: ln 10 or 1. None if it is linear."""
        if not self.settings.logarithmic:
            return None
        return 1.0 if _holds_natural_logs(self.settings) else LN10

    def ln_values(self) -> Floats:
        """Return ln of the densities in the table's own unit: −∞ if empty, and NaN if missing."""
        values = self.columns["value"]
        if self.ln_base is None:
            self.table.refuse(
                values < 0,
                lambda row: (
                    f"a density of {values[row]:g} is negative; check `density_kind`, which must "
                    "start with `log10` for a column of logarithms"
                ),
            )
            with np.errstate(divide="ignore"):
                return np.log(values)

        # Values that all lie from 0 to 1 are far more likely to be linear densities.
        if not ((values < 0) | (values >= 1)).any():
            raise InputError(
                f"{self.name}: the densities do not look like logarithms; check `density_kind`, "
                "which must start with `log10` for a column of logarithms"
            )
        is_empty = _empty_logarithms(values, self.bins.centres)
        return np.where(is_empty, -np.inf, self.ln_base * values)

    def fitted(self, values: Floats) -> np.ndarray:
        """Return the mask of the rows within the limits whose mass and value are finite.

        A table that has no such row is refused.
        """
        kept = self.within_limits & np.isfinite(values) & np.isfinite(self.bins.lower)
        if not kept.any():
            raise InputError(f"{self.name} has no filled bins within `log_mmin` and `log_mmax`")
        return kept

    def left_out(self, kept: np.ndarray) -> dict[str, int]:
        """Return how many of the file's rows are left out for each cause, if `kept` are fitted."""
        return {
            "empty": int((self.within_limits & ~kept).sum()),
            "below_log_mmin": int(self.below_limit.sum()),
            "above_log_mmax": int(self.above_limit.sum()),
            "where": int((~self.table.chosen).sum()),
        }


def mass_columns(columns: Mapping[str, Floats]) -> list[Floats]:
    """Return the masses as they are written: the centres, or the lower and the upper edges."""
    if "mass" in columns:
        return [columns["mass"]]
    return [columns["mass.lower"], columns["mass.upper"]]


def _columns_by_role(settings: CurveSettings, catalog: Catalog, name: str) -> dict[str, str]:
    """Return the column that plays each role. A key that gives a number has no column."""
    named = {
        "mass": settings.mass or only_mass(catalog, name),
        "value": settings.counts or settings.density,
        "error": settings.error,
        "bin_width": settings.bin_width,
        "redshift": settings.redshift,
        "mass_error": settings.mass_error,
    }
    roles: dict[str, str] = {}
    for role, given in named.items():
        if isinstance(given, ErrorColumns):
            roles[f"{role}.lower"] = given.lower
            roles[f"{role}.upper"] = given.upper
        elif isinstance(given, str):
            roles[role] = given
    return roles


def _refuse_mixed_mass_units(
    catalog: Catalog, mass_column: str, first_stated: MassUnit | None, mass_unit: MassUnit
) -> None:
    """Refuse a later file of a glob whose unit is neither the first's nor the one that is read."""
    first, *others = catalog.tables
    for other in others:
        stated = stated_mass_unit(catalog, other, mass_column, asked=True)
        if stated not in (None, first_stated, mass_unit):
            raise InputError(
                f"{other.path} states its masses in {stated}, and {first.path} is read as "
                f"{mass_unit}; list them as separate `curves`"
            )


def _override_warnings(name: str, stated: MassUnit | None, mass_unit: MassUnit) -> list[Notice]:
    """Return a warning if the masses are read in another unit than the file states."""
    if not stated or stated == mass_unit:
        return []
    message = f"{name} states its masses in {stated}; `mass_unit` overrides that"
    return [Notice(Code.FILE_OVERRIDDEN, message)]


def _bins(
    name: str,
    table: SmallTable,
    columns: Mapping[str, Floats],
    settings: CurveSettings,
    mass_unit: MassUnit,
    units: Units,
) -> Bins:
    """Return each row's bin, from its edges or from its centre and width. A point has no width.

    Parameters
    ----------
    name : str
        What messages call the table.
    columns : mapping of str to (n_rows,) array
        The values as they are written, by role. The masses are in `mass_unit`, and any "bin_width"
        is the full width in dex.
    """
    scale = MassScale(units.log_shift(mass_unit, what=name), mass_unit.log)
    log_masses = [_log_masses(table, stored, scale, mass_unit) for stored in mass_columns(columns)]
    n_rows = len(log_masses[0])
    common_width = settings.bin_width if isinstance(settings.bin_width, float) else 0.0
    half_width = columns.get("bin_width", np.full(n_rows, common_width)) / 2
    lower = log_masses[0] - half_width
    upper = log_masses[-1] + half_width
    table.refuse(
        np.isfinite(log_masses[0]) & ~((upper >= lower) & (upper - lower <= _WIDEST_BIN)),
        lambda row: (
            f"the bin is {upper[row] - lower[row]:g} dex wide; check `mass` and `bin_width`"
        ),
    )

    z = columns.get("redshift", np.full(n_rows, settings.z or 0.0))
    table.refuse(
        np.isfinite(lower) & ~((z >= 0) & (z <= _HIGHEST_REDSHIFT)),
        lambda row: f"{z[row]:g} is not a redshift",
    )
    return Bins(lower, upper, z)


def _log_masses(table: SmallTable, stored: Floats, scale: MassScale, unit: MassUnit) -> Floats:
    """Return log10 masses in the working unit. Refuse any that is neither possible nor missing."""
    with np.errstate(all="ignore"):
        log_mass = scale.log_mass(stored)

    def why(row: int) -> str:
        if unit.log:
            return (
                f"{stored[row]:g} ({unit}) is not the mass of a halo or a galaxy; "
                "check the row, or take `log10` out of `mass_unit`"
            )
        return (
            f"{stored[row]:g} ({unit}) is not the mass of a halo or a galaxy; "
            "check the row, or put `log10` in `mass_unit`"
        )

    is_possible = (log_mass > _LIGHTEST_POSSIBLE) & (log_mass < HEAVIEST_POSSIBLE)
    table.refuse(~(is_possible | np.isnan(stored)), why)
    return log_mass


def _beyond_limits(
    bins: Bins, settings: CurveSettings, edges: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks of the rows below the lower limit, and of the others above the upper one.

    The config's limits act on a bin's centre. A stepwise model must cover the whole bin.
    """
    log_mmin, log_mmax = limits_of(settings)
    below = bins.centres < log_mmin - _ON_THE_LIMIT
    above = bins.centres > log_mmax + _ON_THE_LIMIT
    if len(edges):
        below |= bins.lower < edges[0] - ON_THE_EDGE
        above |= bins.upper > edges[-1] + ON_THE_EDGE
    return below, above & ~below


def _holds_natural_logs(settings: CurveSettings) -> bool:
    return (settings.density_kind or "").startswith("ln ")


def _rescaled_errors(
    columns: Mapping[str, Floats], factors: Mapping[str, float], settings: CurveSettings
) -> dict[str, Floats]:
    """Return the errors or bounds of each role in `factors`, rescaled by its factor."""
    if settings.error_kind != "bounds" or not settings.logarithmic:
        return {role: columns[role] * factor for role, factor in factors.items()}

    # The bounds of logarithms are logarithms, so they are shifted.
    rescaled = {}
    for role, factor in factors.items():
        bounds = columns[role]
        shift = math.log(factor) if _holds_natural_logs(settings) else math.log10(factor)
        rescaled[role] = np.where(bounds <= EMPTY_LOG, bounds, bounds + shift)
    return rescaled


def _empty_logarithms(values: Floats, log_mass: Floats) -> np.ndarray:
    """Return the mask of the logarithms that stand for an empty bin: −99, or an outlying 0."""
    is_placeholder = values <= EMPTY_LOG
    is_zero = values == 0
    filled = np.flatnonzero(np.isfinite(values + log_mass) & ~is_placeholder & ~is_zero)
    if not len(filled):
        return is_placeholder | is_zero
    by_mass = filled[log_mass[filled].argsort()]
    from_neighbours = np.interp(log_mass, log_mass[by_mass], values[by_mass])
    return is_placeholder | (is_zero & (from_neighbours < _FAR_BELOW_ZERO))
