"""`params-from-cosmo`: the MRP of a cosmology from Table 3 of Murray et al. 2018 (§5).

The module also holds what `theory_fits.py` shares with it. That one needs scipy and hmf, which
Table 3 does not need.

An MRP's `theta` is (log10 H★, α, β, ln A). The *working units* are Msun/h and Mpc/h, or Msun and
Mpc under `units: physical`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

from mrpfit.analysis.predictions.findings import CommandFindings
from mrpfit.config.cosmo import CosmoConfig
from mrpfit.config.unused import unused_h
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.from_cosmology import table3_function, table3_masses
from mrpfit.units import Units

_TABLE3_MASS_DEFINITION = "200m"  # its haloes have 200 times the mean density


@dataclass(frozen=True)
class Residual:
    """How far the MRP lies from one theoretical function, over one range of mass.

    Attributes
    ----------
    panel : str
        The redshift, mass definition and cosmology, in TeX. Those that share it are drawn together.
    label : str
        The range, in TeX.
    log_mass : (K,) array
        In the working units.
    fitted, table3 : (K,) arrays
        ln(MRP / theory), for the fitted MRP and for Table 3's. The second is NaN if Table 3 gives
        no valid MRP.
    """

    panel: str
    label: str
    log_mass: Floats
    fitted: Floats
    table3: Floats


def table3_findings(config: CosmoConfig) -> CommandFindings:
    """Return Table 3's MRP in the working units, for each Ωm, σ8 and z of the config.

    A result's `valid_log_mass` is the least and the greatest log10 mass to which Table 3 was
    fitted: 3 dex below and 2 dex above H_T, the mass whose logarithmic bin holds the most matter.
    It is None for α ≤ −2, where there is no H_T.
    """
    results = []
    warnings = unused_h(config.h, config.units, stated=())
    for omega_m, sigma_8, z in product(config.omega_m, config.sigma_8, config.z):
        function = table3_function(z, omega_m, sigma_8)
        theta = mrp_in_units(function.theta, config.working_units)
        result = {
            "z": z,
            "omega_m": omega_m,
            "sigma_8": sigma_8,
            "mass_definition": _TABLE3_MASS_DEFINITION,
            **describe_mrp(theta),
            "valid_log_mass": table3_masses(theta),
        }
        results.append(result)
        warnings += function.warnings
    return CommandFindings(config, cosmology_entries(config, results), warnings)


def cosmology_entries(config: CosmoConfig, results: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the summary's own entries: the keys of a single result, or a list of `results`."""
    if len(results) == 1:
        return {"method": config.method, **results[0]}
    return {"method": config.method, "results": results}


def mrp_in_units(theta: Floats, units: Units) -> Floats:
    """Return the parameters of an MRP that is in Msun/h and Mpc/h, in the working `units`."""
    # Masses and lengths move by this many dex, and so densities by −3 times as many.
    dex = math.log10(units.factor_from(per_h=True, what="a cosmology's mass function"))
    return theta + MRP_MODEL.moved(mass_dex=dex, density_dex=-3 * dex).change


def describe_mrp(theta: Floats) -> dict[str, Any]:
    """Return the summary's `parameters` and `derived` for an MRP that has no statistical error."""
    return {
        "parameters": _without_errors(MRP_MODEL.names, theta),
        "derived": _without_errors(MRP_MODEL.derived, MRP_MODEL.derive(theta)),
    }


def _without_errors(names: Iterable[str], values: Floats) -> dict[str, Any]:
    pairs = zip(names, values, strict=True)
    return {name: {"value": value, "error": None} for name, value in pairs}
