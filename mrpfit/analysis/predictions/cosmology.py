"""The MRP of a cosmology, from the paper's Table 3."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from mrpfit.analysis.predictions.findings import Findings
from mrpfit.config.cosmo import CosmoConfig
from mrpfit.config.unused import unused_h
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.from_cosmology import table3_function, table3_masses
from mrpfit.units import Units


@dataclass(frozen=True)
class Residual:
    """ln(MRP / theory) for the fit and for Table 3. Those with one `panel` are drawn together."""

    panel: str
    label: str
    log_mass: Floats
    fitted: Floats
    table3: Floats


def table3_findings(config: CosmoConfig) -> Findings:
    results = []
    warnings = unused_h(config.h, config.units, ())
    for omega_m, sigma_8, z in product(config.omega_m, config.sigma_8, config.z):
        function = table3_function(z, omega_m, sigma_8)
        place = {"z": z, "omega_m": omega_m, "sigma_8": sigma_8, "mass_definition": "200m"}
        described = describe_mrp(function.theta, config.working_units)
        stated = np.array([entry["value"] for entry in described["parameters"].values()])
        results.append(place | described | {"valid_log_mass": table3_masses(stated)})
        warnings += function.warnings
    return Findings(config, cosmology_entries(config, results), warnings)


def cosmology_entries(config: CosmoConfig, results: list[dict[str, Any]]) -> dict[str, Any]:
    return {"method": config.method} | (results[0] if len(results) == 1 else {"results": results})


def describe_mrp(theta: Floats, units: Units) -> dict[str, Any]:
    """The summary's entries for parameters in h units. They carry no statistical error."""
    dex = math.log10(units.factor_from(per_h=True, what="a cosmology's mass function"))
    theta = theta + MRP_MODEL.moved(dex, -3 * dex)[1]
    groups = {
        "parameters": (MRP_MODEL.names, theta),
        "derived": (MRP_MODEL.derived, MRP_MODEL.derive(theta)),
    }
    return {
        group: {name: {"value": value, "error": None} for name, value in zip(*pair, strict=True)}
        for group, pair in groups.items()
    }
