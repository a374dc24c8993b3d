"""The fitted function and the data's points, as CSV."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mrpfit.analysis.fit_result import FitResult
from mrpfit.outputs.text.layout import Summary
from mrpfit.stored.serialise import to_csv


def unit_columns(units: Summary) -> dict[str, str]:
    length = units["length"]
    return {
        "mass_unit": units["mass"],
        "density_unit": f"({length})^-3" if "/" in length else f"{length}^-3",
    }


def stacked_csv(parts: Iterable[Mapping[str, Any]]) -> bytes:
    """Tables with the same columns, one below another. A single value fills its column."""
    columns: dict[str, list[Any]] = {}
    for part in parts:
        for key, values in part.items():
            columns.setdefault(key, []).extend(
                values if np.ndim(values) else [values] * len(part["log_mass"])
            )
    return to_csv(columns)


def mass_function_csv(fit: FitResult, units: Summary) -> bytes:
    parts = []
    for band in fit.picture.bands:
        lower, upper = band.limits or (None, None)
        bins = (
            {}
            if band.edges is None
            else {"log_mass_lower": band.edges[:-1], "log_mass_upper": band.edges[1:]}
        )
        values = {"dn_dlog10m": band.density, "dn_dlog10m_lower": lower, "dn_dlog10m_upper": upper}
        parts.append(
            {"log_mass": band.log_mass, **bins, **values, "z": band.z, **unit_columns(units)}
        )
    return stacked_csv(parts)


def points_csv(fit: FitResult, units: Summary) -> bytes:
    parts = []
    for dataset, comparison in zip(fit.problem.datasets, fit.comparisons, strict=True):
        each = comparison.points
        measured = np.array([each.density, *each.limits])
        with np.errstate(all="ignore"):
            excess = each.density - each.expected
            sigmas = excess / np.where(
                excess > 0, each.density - each.limits[0], each.limits[1] - each.density
            )
            corrected, residual = measured * each.correction, excess / each.expected
        parts.append(
            {
                "label": each.label,
                "z": each.z if dataset.redshifts.span else None,
                "log_mass": each.log_mass,
                **dict(
                    zip(("observed", "observed_lower", "observed_upper"), measured, strict=True)
                ),
                "model_observed": each.expected,
                "residual": residual,
                "residual_sigma": sigmas,
                "log_mass_corrected": each.log_mass - each.offset,
                **dict(
                    zip(("corrected", "corrected_lower", "corrected_upper"), corrected, strict=True)
                ),
                **unit_columns(units),
            }
        )
    return stacked_csv(parts)
