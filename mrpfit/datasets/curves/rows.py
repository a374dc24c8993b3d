"""The rows of a table of densities or counts, as bins in the working units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrpfit.catalogs.chunks import refuse_copies
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.fit import CurveSettings
from mrpfit.config.observing import ErrorColumns
from mrpfit.datasets.curves.density_units import DensityScale, density_scale
from mrpfit.datasets.tables.small_tables import SmallTable, only_mass, open_source, stated_unit
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.likelihood.curve_terms import Bins
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit, Units

# In a column of logarithms, −99 and the like stand for an empty bin.
_EMPTY_LOG = -90
_WIDEST_BIN = 5.0


@dataclass(frozen=True)
class CurveRows:
    """The rows that `where` keeps. `columns` maps each role to its values as they are written.

    Only errors that state a unit of their own are changed, into that of the densities.

    `settings` has its mass and units resolved. `density_factor` turns the table's densities into
    the working units, and `h` is the one that converted them or the masses, if any did.
    `outside` marks the rows beyond each mass limit.
    """

    name: str
    settings: CurveSettings
    files: tuple[Path, ...]
    table: SmallTable
    columns: dict[str, Floats]
    bins: Bins
    unit: MassUnit
    density_factor: float
    h: float | None
    outside: dict[str, np.ndarray]

    @classmethod
    def read(cls, settings: CurveSettings, units: Units, edges: Sequence[float]) -> "CurveRows":
        """`edges` are those of a stepwise model, to which the rows are limited."""
        name, catalog = open_source(settings.path, settings.data)
        first, roles = catalog.tables[0], _roles(settings, catalog, name)
        mass = first.resolve(roles.get("mass") or roles["mass.lower"])
        stated = stated_unit(catalog, first, mass, asked=settings.mass_unit is not None)
        unit = MassUnit.parse(settings.mass_unit or str(stated or units.mass))
        for other in catalog.tables[1:]:
            if (own := stated_unit(catalog, other, mass, asked=True)) not in (None, stated, unit):
                raise InputError(
                    f"{other.path} states its masses in {own}, and {first.path} is read as {unit}; "
                    "list them as separate `curves`"
                )
        refuse_copies(catalog, [mass, first.resolve(roles["value"])])
        table = SmallTable.read(name, catalog, list(roles.values()), where=settings.where)
        if stated and stated != unit:
            table.warnings.append(
                Notice(
                    Code.FILE_OVERRIDDEN,
                    f"{name} states its masses in {stated}; `mass_unit` overrides that",
                )
            )
        columns = dict(zip(roles, table.columns, strict=True))
        bins = _bins(
            table, columns, settings, MassScale(units.log_shift(unit, what=name), unit.log), unit
        )
        scale = DensityScale()
        if not settings.counts:
            assumed = not (stated or settings.mass_unit)
            scale = density_scale(
                name, catalog.tables, roles, settings, unit, units, mass_unit_assumed=assumed
            )
        table.warnings.extend(scale.warnings)
        for role, factor in scale.error_factors.items():
            columns[role] = _rescaled_errors(columns[role], factor, settings)
        uses_h = scale.uses_h or unit.per_h != units.per_h or unit.twice

        low, high = settings.log_mmin or -math.inf, settings.log_mmax or math.inf
        below, above = bins.centres < low - 1e-9, bins.centres > high + 1e-9
        if len(edges):
            below, above = (
                below | (bins.lower < edges[0] - 1e-6),
                above | (bins.upper > edges[-1] + 1e-6),
            )
        resolved = {"mass_unit": str(unit), "density_unit": scale.unit_text}
        if "mass" in roles:
            resolved["mass"] = mass
        return cls(
            name,
            settings.model_copy(update=resolved),
            catalog.files,
            table,
            columns,
            bins,
            unit,
            scale.factor,
            units.h if uses_h else None,
            {"below_log_mmin": below, "above_log_mmax": above & ~below},
        )

    @property
    def within(self) -> np.ndarray:
        return ~(self.outside["below_log_mmin"] | self.outside["above_log_mmax"])

    @property
    def log_base(self) -> float | None:
        """ln of the base of the density column's logarithms, if it holds any."""
        return {"log10": LN10, "ln": 1.0}.get((self.settings.density_kind or "counts").split()[0])

    def ln_values(self) -> Floats:
        """ln of the density column: −inf for an empty bin, and NaN for a missing one."""
        values, log_mass = self.columns["value"], self.bins.centres
        advice = "check `density_kind`, which must start with `log10` for a column of logarithms"
        if self.log_base is None:
            self.table.refuse(
                values < 0, lambda row: f"a density of {values[row]:g} is negative; {advice}"
            )
            with np.errstate(divide="ignore"):
                return np.log(values)
        empty = values <= _EMPTY_LOG
        # So does a 0 whose neighbours in mass are far below it.
        filled = np.flatnonzero(np.isfinite(values + log_mass) & ~empty & (values != 0))
        filled = filled[log_mass[filled].argsort()]
        around = np.interp(log_mass, log_mass[filled], values[filled]) if len(filled) else -np.inf
        empty |= (values == 0) & (around < -1)
        if not ((values < 0) | (values >= 1)).any():
            raise InputError(f"{self.name}: the densities do not look like logarithms; {advice}")
        return np.where(empty, -np.inf, self.log_base * values)

    def left_out(self, kept: np.ndarray) -> dict[str, int]:
        if not kept.any():
            raise InputError(f"{self.name} has no filled bins within `log_mmin` and `log_mmax`")
        causes = {"empty": self.within & ~kept, **self.outside, "where": ~self.table.chosen}
        return {cause: int(rows.sum()) for cause, rows in causes.items()}

    def layout_warnings(self, kept: np.ndarray) -> list[Notice]:
        """Masses that repeat, and bins that overlap or fill only half of the range."""
        bins = self.bins[kept]
        bins = bins[np.lexsort([bins.lower, bins.z])]
        neighbours = np.diff(bins.z) == 0
        steps, widths = (
            np.diff(bins.centres)[neighbours],
            ((bins.widths[1:] + bins.widths[:-1]) / 2)[neighbours],
        )
        if (steps < 1e-9).sum() > max(1, 0.1 * len(steps)):
            return [
                Notice(
                    Code.REPEATED_MASSES,
                    f"{self.name}: its masses repeat, as when redshifts or samples are stacked, "
                    "and all are fitted as one curve; pick one with `where`, or name the "
                    "`redshift` column",
                )
            ]
        if not len(steps) or not widths.any():
            return []
        ratio = np.median(widths / np.maximum(steps, 1e-9))
        if ratio > 1.1 or abs(ratio - 0.5) < 0.05:
            return [
                Notice(
                    Code.DOUBTFUL_BIN_WIDTH,
                    f"{self.name}: its bins are {ratio:.2g} times as wide as their spacing; "
                    "`bin_width` is the full width, in dex",
                )
            ]
        return []


def _roles(settings: CurveSettings, catalog: Catalog, name: str) -> dict[str, str]:
    """The column for each role. A number in place of a column has none."""
    named = {
        "mass": settings.mass or only_mass(catalog, name),
        "value": settings.counts or settings.density,
        **{key: getattr(settings, key) for key in ("error", "bin_width", "redshift", "mass_error")},
    }
    roles: dict[str, str] = {}
    for role, given in named.items():
        if isinstance(given, ErrorColumns):
            roles |= {f"{role}.lower": given.lower, f"{role}.upper": given.upper}
        elif isinstance(given, str):
            roles[role] = given
    return roles


def _rescaled_errors(values: Floats, factor: float, settings: CurveSettings) -> Floats:
    """Return linear errors or bounds times a factor. The bounds of logarithms are logarithms."""
    if settings.error_kind != "bounds" or not settings.logarithmic:
        return values * factor
    natural = (settings.density_kind or "").startswith("ln ")
    shift = math.log(factor) if natural else math.log10(factor)
    return np.where(values <= _EMPTY_LOG, values, values + shift)


def _bins(
    table: SmallTable,
    columns: Mapping[str, Floats],
    settings: CurveSettings,
    scale: MassScale,
    unit: MassUnit,
) -> Bins:
    ends = [
        _log_masses(table, columns[role], scale, unit)
        for role in columns
        if role.partition(".")[0] == "mass"
    ]
    half = (
        columns.get(
            "bin_width",
            np.full(
                len(ends[0]), settings.bin_width if isinstance(settings.bin_width, float) else 0.0
            ),
        )
        / 2
    )
    lower, upper = ends[0] - half, ends[-1] + half
    table.refuse(
        np.isfinite(ends[0]) & ~((upper >= lower) & (upper - lower <= _WIDEST_BIN)),
        lambda row: (
            f"the bin is {upper[row] - lower[row]:g} dex wide; check `mass` and `bin_width`"
        ),
    )
    z = columns.get("redshift", np.full(len(lower), settings.z or 0.0))
    table.refuse(
        np.isfinite(lower) & ~((z >= 0) & (z <= 50)), lambda row: f"{z[row]:g} is not a redshift"
    )
    return Bins(lower, upper, z)


def _log_masses(table: SmallTable, stored: Floats, scale: MassScale, unit: MassUnit) -> Floats:
    with np.errstate(all="ignore"):
        log_mass = scale.log_mass(stored)
    advice = "take `log10` out of" if unit.log else "put `log10` in"
    table.refuse(
        ~((log_mass > 1.5) & (log_mass < 20) | np.isnan(stored)),
        lambda row: (
            f"{stored[row]:g} ({unit}) is not the mass of a halo or a galaxy; "
            f"check the row, or {advice} `mass_unit`"
        ),
    )
    return log_mass
