"""A binned or theoretical mass function, ready to be fitted (App. D.1)."""

import copy
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.catalogs.chunks import refuse_copies
from mrpfit.config.fit import CurveSettings, FitConfig
from mrpfit.config.observing import ErrorColumns
from mrpfit.datasets.dataset import Comparison, Dataset, Points
from mrpfit.datasets.observing.small_tables import SmallTable, only_mass, open_source, stated_unit
from mrpfit.datasets.observing.systematics import offset_parameter
from mrpfit.datasets.repeats import refuse_repeated_curves
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.likelihood.terms import CurveTerm
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.counting import residual_sizes
from mrpfit.errors import InputError
from mrpfit.units import MassUnit, Units

_FIRST_SCATTER, _LEAST_SCATTER = 0.1, 1e-6
# In a column of logarithms, −99 and the like stand for an empty bin.
_EMPTY_LOG = -90


class CurveData(Dataset):
    """A table of densities. It is small, so it is read as it is opened."""

    section = "curves"
    settings: CurveSettings
    has_radial_density = False

    def __init__(self, settings: CurveSettings, units: Units) -> None:
        name, catalog = open_source(settings.path, settings.data)
        first, error = catalog.tables[0], settings.error
        mass = first.resolve(settings.mass or only_mass(catalog, name))
        stated = stated_unit(catalog, first, mass, asked=settings.mass_unit is not None)
        unit = MassUnit.parse(settings.mass_unit or str(stated or units.mass))
        for other in catalog.tables[1:]:
            if (own := stated_unit(catalog, other, mass, asked=True)) not in (None, stated, unit):
                raise InputError(
                    f"{other.path} states its masses in {own}, and {first.path} is read as {unit}; "
                    "list them as separate `curves`"
                )
        refuse_copies(catalog, [mass, first.resolve(settings.density)])
        listed = [error] if isinstance(error, str) else []
        if isinstance(error, ErrorColumns):
            listed = [error.lower, error.upper]
        table = SmallTable.read(name, catalog, [mass, settings.density, *listed])

        log_mass = _log_masses(table, unit, units, name)
        ln_values = _ln_values(table, log_mass, settings, name)
        outside = {
            "below_log_mmin": log_mass < (settings.log_mmin or -math.inf) - 1e-12,
            "above_log_mmax": log_mass > (settings.log_mmax or math.inf) + 1e-12,
        }
        within = ~(outside["below_log_mmin"] | outside["above_log_mmax"])
        kept = within & np.isfinite(ln_values + log_mass)
        left_out = {"empty": int((within & ~kept).sum())}
        left_out |= {cause: int(rows.sum()) for cause, rows in outside.items()}
        if not kept.any():
            raise InputError(f"{name} has no filled bins within `log_mmin` and `log_mmax`")

        per = {"dn/dlog10M": 0.0, "dn/dlnM": math.log(LN10)}.get(settings.density_kind.split()[-1])
        if per is None:
            stored = table.columns[0]
            ln_values += math.log(LN10) + (LN10 * stored if unit.log else np.log(stored))
        length = units.factor_from(per_h=unit.per_h, what=name)
        observed = ln_values + (per or 0) - 3 * math.log(length)
        self.term = CurveTerm(log_mass[kept], observed[kept], _errors(table, settings, kept) ** -2)
        self.name, self.files, self.n_points = name, catalog.files, int(kept.sum())
        self.settings = settings.model_copy(update={"mass": mass, "mass_unit": str(unit)})
        self.label = settings.label or Path(name).name
        self.left_out, self.h = left_out, units.h if length != 1 else None
        self.has_errors, self.provisional = settings.error is not None, settings.error is None
        self.warnings = table.warnings
        if left_out["empty"]:
            self.warnings.append(f"{name}: {left_out['empty']} empty bins are left out")

    def read(self, readers: object) -> "CurveData":
        return self

    def component(self, index: int, *, halved_bins: bool) -> Component:
        return Component(self.term, offset=offset_parameter(self.settings.mass_offset, index))

    def refined(self, model: SeenModel, n_free: int) -> "CurveData":
        residuals = self.term.observed - model(self.term.points)
        variance = max(
            float(residuals @ residuals) / max(len(residuals) - n_free, 1), _LEAST_SCATTER**2
        )
        precision = np.full(len(residuals), 1 / variance)
        if self.has_errors or np.allclose(precision, self.term.precision, rtol=1e-5):
            return self
        # The scatter differs between forms, so comparing them needs its normalisation.
        constant = -len(residuals) * math.log(2 * math.pi * variance) / 2
        changed = copy.copy(self)
        changed.term = replace(self.term, precision=precision, constant=constant)
        return changed

    def rough_curve(self) -> RoughCurve:
        return RoughCurve(self.term.points, self.term.observed, self.term.precision)

    def compare(self, log_density: SeenModel) -> Comparison:
        term, has_errors = self.term, self.has_errors
        model, errors = log_density(term.points), np.where(has_errors, term.precision**-0.5, 0)
        chi2 = float((term.observed - model) ** 2 @ term.precision) if has_errors else 0.0
        density, lower, upper = np.exp(term.observed + np.outer([0, -1, 1], np.minimum(errors, 9)))
        series = Points(self.label, term.points, density, (lower, upper), np.exp(model))
        entry = {
            "path": self.name,
            "label": self.label,
            "n_points": len(model),
            "rows_left_out": self.left_out,
            "log_mmin": term.points.min(),
            "log_mmax": term.points.max(),
            "chi2": chi2 if has_errors else None,
            **residual_sizes(model - term.observed),
        }
        return Comparison(chi2, len(model) if has_errors else 0, series, entry)

    def fingerprint(self) -> dict[str, Any]:
        term = self.term
        data = {"mass": term.points.sum(), "density": term.observed @ term.points}
        if self.settings.error is not None:
            data["error"] = term.precision @ term.points
        return {"n_points": len(term.points), "data": data}


def _log_masses(table: SmallTable, unit: MassUnit, units: Units, name: str) -> Floats:
    stored = table.columns[0]
    with np.errstate(all="ignore"):
        log_mass = MassScale(units.log_shift(unit, what=name), unit.log).log_mass(stored)
    advice = "take `log10` out of" if unit.log else "put `log10` in"
    table.refuse(
        ~((log_mass > 1.5) & (log_mass < 20) | np.isnan(stored)),
        lambda row: (
            f"{stored[row]:g} ({unit}) is not the mass of a halo or a galaxy; "
            f"check the row, or {advice} `mass_unit`"
        ),
    )
    return log_mass


def _ln_values(table: SmallTable, log_mass: Floats, settings: CurveSettings, name: str) -> Floats:
    """ln of the density column, and NaN for an empty bin."""
    values, log = table.columns[1], {"log10": LN10, "ln": 1.0}.get(settings.density_kind.split()[0])
    advice = "check `density_kind`, which must start with `log10` for a column of logarithms"
    if log is None:
        table.refuse(values < 0, lambda row: f"a density of {values[row]:g} is negative; {advice}")
        return np.log(np.where(values > 0, values, np.nan))
    empty = values <= _EMPTY_LOG
    # So does a 0 whose neighbours in mass are far below it.
    filled = np.flatnonzero(np.isfinite(values + log_mass) & ~empty & (values != 0))
    filled = filled[log_mass[filled].argsort()]
    around = np.interp(log_mass, log_mass[filled], values[filled]) if len(filled) else -np.inf
    empty |= (values == 0) & (around < -1)
    if not ((values < 0) | (values >= 1)).any():
        raise InputError(f"{name}: the densities do not look like logarithms; {advice}")
    return np.where(empty, np.nan, log * values)


def _errors(table: SmallTable, settings: CurveSettings, kept: np.ndarray) -> Floats:
    """The error of ln density in each kept row."""
    if settings.error is None:
        return np.full(kept.sum(), _FIRST_SCATTER)
    columns = np.array(table.columns[2:] or [np.full(len(kept), settings.error)])
    errors = columns.mean(axis=0)
    table.refuse(
        kept & ~((columns >= 0).all(axis=0) & (errors > 0) & np.isfinite(errors)),
        lambda row: f"`error` must be positive, not {columns[:, row].min():g}",
    )
    if settings.error_kind == "linear":
        values, log = table.columns[1][kept], settings.density_kind.split()[0]
        return errors[kept] / (
            10**values if log == "log10" else np.exp(values) if log == "ln" else values
        )
    return errors[kept] * (LN10 if settings.error_kind == "dex" else 1)


def open_curves(config: FitConfig) -> list[CurveData]:
    curves = [CurveData(settings, config.working_units) for settings in config.curves]
    refuse_repeated_curves([(curve.name, curve.term) for curve in curves])
    return curves
