"""`mrpfit params-from-cosmo`: the MRP of a cosmology."""

import math
import os
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from mrpfit.config.cosmo import CosmoConfig
from mrpfit.config.load import Source, load
from mrpfit.engine.models.model import MRP_FORM
from mrpfit.engine.models.table3 import FITTED_RANGES, table3
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.result import Result, deliver, make_summary
from mrpfit.outputs.text.cosmology import cosmo_table
from mrpfit.units import Units

_MOST_RESULTS = 10_000


def params_from_cosmo(
    config: Source = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """The MRP for each redshift and cosmology, from Table 3 or by a fit to a theoretical one."""
    settings = load(CosmoConfig, config, overrides, output)
    folder = check_cosmo(settings, plots=plots, overwrite=overwrite)
    if settings.method == "theory":
        # Imported here because Table 3 needs neither scipy nor hmf.
        from mrpfit.analysis.cosmology import theory_result

        return theory_result(settings, folder, plots=plots)
    results, warnings = [], []
    for omega_m, sigma_8, z in product(settings.omega_m, settings.sigma_8, settings.z):
        theta, doubts = from_table3(z, omega_m, sigma_8)
        place = {"z": z, "omega_m": omega_m, "sigma_8": sigma_8, "mass_definition": "200m"}
        results.append(place | describe_mrp(theta, settings.working_units))
        warnings += doubts
    summary = cosmo_summary(settings, results, warnings)
    return deliver(folder, settings, summary, cosmo_table(summary), dict)


def check_cosmo(config: CosmoConfig, *, plots: bool, overwrite: bool) -> ResultsFolder | None:
    if len(config.z) * len(config.omega_m) * len(config.sigma_8) > _MOST_RESULTS:
        raise InputError(f"the grid has over {_MOST_RESULTS:,} points, the limit")
    config.working_units.factor_from(per_h=True, what="a cosmology's mass function")
    if config.method == "theory":
        from mrpfit.engine.models.theory import model_name

        model_name(config.theory.model if config.theory else "Tinker08")
    stems = ["residuals"] if config.method == "theory" else []
    return claim_folder(
        config, "params-from-cosmo", plot_stems=stems, plots=plots, overwrite=overwrite
    )


def from_table3(z: float, omega_m: float, sigma_8: float) -> tuple[Floats, list[str]]:
    """The parameters in h units, and a warning for each value that Table 3 was not fitted for."""
    theta = table3(z, omega_m, sigma_8)
    if not (theta[2] > 0.02 and 0 < theta[0] < 20):
        raise InputError(
            f"Table 3 gives no valid MRP at z = {z:g}, omega_m = {omega_m:g}, sigma_8 = "
            f"{sigma_8:g}, far outside its range; use `params-from-cosmo --method theory`"
        )
    return theta, [
        f"{name} = {value:g} is outside the range that Table 3 was fitted for ({low:g} to "
        f"{high:g}); `params-from-cosmo --method theory` has no such limit"
        for (name, (low, high)), value in zip(
            FITTED_RANGES.items(), (z, omega_m, sigma_8), strict=True
        )
        if not low <= value <= high
    ]


def rescaled(theta: Floats, factor: float) -> Floats:
    """(..., 4) parameters after masses and lengths are multiplied by `factor`."""
    return theta + np.array([math.log10(factor), 0, 0, -4 * math.log(factor)])


def describe_mrp(theta: Floats, units: Units) -> dict[str, Any]:
    """The summary's entries for parameters in h units. They carry no statistical error."""
    theta = rescaled(theta, units.factor_from(per_h=True, what="a cosmology's mass function"))
    groups = {
        "parameters": (MRP_FORM.names, theta),
        "derived": (MRP_FORM.derived, MRP_FORM.derive(theta)),
    }
    return {
        group: {name: {"value": value, "error": None} for name, value in zip(*pair, strict=True)}
        for group, pair in groups.items()
    }


def cosmo_summary(
    config: CosmoConfig, results: list[dict[str, Any]], warnings: list[str], status: str = "ok"
) -> dict[str, Any]:
    body = {"method": config.method} | (results[0] if len(results) == 1 else {"results": results})
    units = config.working_units
    return make_summary("params-from-cosmo", body, units=units, warnings=warnings, status=status)
