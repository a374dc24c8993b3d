"""The MRP of a cosmology, from the formulae of Murray et al. 2018, §5 and Table 3.

It is for haloes at 200 times the mean density, in Msun/h and Mpc/h.
"""

import math
from collections.abc import Mapping

from mrpfit.engine.cosmology.table3 import FITTED_MASSES, FITTED_RANGES, table3
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.origin import COSMOLOGY_COMMAND, Origin
from mrpfit.units import Units

# Far outside their range, the formulae give values beyond these, and are refused.
_LEAST_BETA = 0.02
_GREATEST_LOG_HS = 20


def table3_function(z: float, omega_m: float, sigma_8: float) -> MassFunction:
    """Return the function, with a warning for each value that Table 3 was not fitted for."""
    theta = table3(z, omega_m, sigma_8)
    log_hs, _, beta, _ = theta
    if not (beta > _LEAST_BETA and 0 < log_hs < _GREATEST_LOG_HS):
        raise InputError(
            f"Table 3 gives no valid MRP at z = {z:g}, omega_m = {omega_m:g}, sigma_8 = "
            f"{sigma_8:g}, far outside its range; use `params-from-cosmo --method theory`"
        )
    origin = Origin(
        "Table 3",
        Units(),
        command=COSMOLOGY_COMMAND,
        redshifts=(z,),
        mass_definitions=("200m",),
        omega_m=omega_m,
        sigma_8=sigma_8,
    )
    return MassFunction(
        MRP_MODEL,
        theta,
        origin.units,
        origin,
        z=z,
        valid_masses=table3_masses(theta),
        warnings=_extrapolation_warnings({"z": z, "omega_m": omega_m, "sigma_8": sigma_8}),
    )


def _extrapolation_warnings(values: Mapping[str, float]) -> tuple[Notice, ...]:
    """Return a warning for each named value that is outside the range of Table 3."""
    warnings = []
    for name, value in values.items():
        low, high = FITTED_RANGES[name]
        if not low <= value <= high:
            message = (
                f"{name} = {value:g} is outside the range that Table 3 was fitted for ({low:g} to "
                f"{high:g}); `params-from-cosmo --method theory` has no such limit"
            )
            warnings.append(Notice(Code.EXTRAPOLATED, message))
    return tuple(warnings)


def table3_masses(theta: Floats) -> tuple[float, float] | None:
    """Return the least and the greatest log10 mass over which Table 3 was fitted.

    They lie a fixed number of dex from H_T, the mass whose logarithmic bin holds the most matter.
    `theta` is (log_hs, alpha, beta, ln_a). The result is None for α ≤ −2, where there is no H_T.
    """
    log_ht = MRP(*theta.tolist()).log_ht
    if math.isnan(log_ht):
        return None
    low_offset, high_offset = FITTED_MASSES
    return log_ht + low_offset, log_ht + high_offset
