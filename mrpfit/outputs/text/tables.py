"""The fitted function and the data's points, as CSV files.

All densities are φ = dn/dlog10 M, and all ranges are of 68%. The last two columns give the units.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mrpfit.analysis.band import Band
from mrpfit.analysis.fit_result import FitResult
from mrpfit.datasets.dataset import Points
from mrpfit.outputs.text.layout import Summary
from mrpfit.stored.serialise import to_csv


def unit_columns(units: Summary) -> dict[str, str]:
    """Return the last two columns of a file, from a summary's `units`."""
    length = units["length"]
    return {
        "mass_unit": units["mass"],
        "density_unit": f"({length})^-3" if "/" in length else f"{length}^-3",
    }


def stacked_csv(tables: Iterable[Mapping[str, Any]]) -> bytes:
    """Return one CSV file of tables that have the same columns, each table below the last.

    A table has a row for each of its `log_mass`. A single value in place of a column fills it.
    """
    columns: dict[str, list[Any]] = {}
    for table in tables:
        n_rows = len(table["log_mass"])
        for name, values in table.items():
            cells = values if np.ndim(values) else [values] * n_rows
            columns.setdefault(name, []).extend(cells)
    return to_csv(columns)


def mass_function_csv(fit: FitResult, units: Summary) -> bytes:
    """Return `mass_function.csv`: the best fit and its range, at each redshift if it evolves."""
    return stacked_csv(_band_columns(band) | unit_columns(units) for band in fit.picture.bands)


def points_csv(fit: FitResult, units: Summary) -> bytes:
    """Return `points.csv`: each data set's densities, beside what the best fit expects of them."""
    tables = []
    for dataset, comparison in zip(fit.problem.datasets, fit.comparisons, strict=True):
        has_redshift = bool(dataset.redshifts.span)  # the span is empty if none is stated
        columns = _point_columns(comparison.points, has_redshift=has_redshift)
        tables.append(columns | unit_columns(units))
    return stacked_csv(tables)


def _band_columns(band: Band) -> dict[str, Any]:
    """Return the columns of the model at one redshift. A stepwise one has its bins' edges too."""
    columns: dict[str, Any] = {"log_mass": band.log_mass}
    if band.edges is not None:
        columns["log_mass_lower"] = band.edges[:-1]
        columns["log_mass_upper"] = band.edges[1:]
    lower, upper = band.limits or (None, None)
    return columns | {
        "dn_dlog10m": band.density,
        "dn_dlog10m_lower": lower,
        "dn_dlog10m_upper": upper,
        "z": band.z,
    }


def _point_columns(points: Points, *, has_redshift: bool) -> dict[str, Any]:
    """Return the columns of one data set. Its `z` is blank unless it `has_redshift`.

    `model_observed` is the model as this data set would see it, through its errors, selection, mass
    offset and fitted cosmic variance. It leaves out any deviation from the fitted formula that a
    `tolerance` allows. A *mass offset* is how far in dex its log masses exceed the true ones, in
    the best fit.

        residual = (observed − model_observed) / model_observed
        residual_sigma = (observed − model_observed) / the error bar on the side of the model
        log_mass_corrected = log_mass − mass offset
        corrected = observed × φ(log_mass_corrected) / model_observed

    Here φ is the model with any cosmic variance, but with no mass errors or selection. For a data
    set that has neither of those, `corrected` is just `observed`.
    """
    observed = points.density
    lower, upper = points.density_range
    with np.errstate(all="ignore"):
        excess = observed - points.expected
        error_towards_model = np.where(excess > 0, observed - lower, upper - observed)
        return {
            "label": points.label,
            "z": points.z if has_redshift else None,
            "log_mass": points.log_mass,
            "observed": observed,
            "observed_lower": lower,
            "observed_upper": upper,
            "model_observed": points.expected,
            "residual": excess / points.expected,
            "residual_sigma": excess / error_towards_model,
            "log_mass_corrected": points.log_mass - points.offset,
            "corrected": observed * points.correction,
            "corrected_lower": lower * points.correction,
            "corrected_upper": upper * points.correction,
        }
