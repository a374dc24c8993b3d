"""The MRP of a cosmology, from the paper's Table 3."""

import math

from mrpfit.engine.cosmology.table3 import FITTED_MASSES, FITTED_RANGES, table3
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import COSMOLOGY_COMMAND, Origin
from mrpfit.units import Units


def table3_function(z: float, omega_m: float, sigma_8: float) -> MassFunction:
    """Return it in h units, with a warning for each value that Table 3 was not fitted for."""
    theta = table3(z, omega_m, sigma_8)
    log_hs, _, beta, _ = theta
    if not (beta > 0.02 and 0 < log_hs < 20):
        raise InputError(
            f"Table 3 gives no valid MRP at z = {z:g}, omega_m = {omega_m:g}, sigma_8 = "
            f"{sigma_8:g}, far outside its range; use `params-from-cosmo --method theory`"
        )
    asked = zip(FITTED_RANGES.items(), (z, omega_m, sigma_8), strict=True)
    warnings = tuple(
        Notice(
            Code.EXTRAPOLATED,
            f"{name} = {value:g} is outside the range that Table 3 was fitted for ({low:g} to "
            f"{high:g}); `params-from-cosmo --method theory` has no such limit",
        )
        for (name, (low, high)), value in asked
        if not low <= value <= high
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
    valid_masses = table3_masses(theta)
    return MassFunction(
        MRP_MODEL, theta, origin.units, origin, z=z, valid_masses=valid_masses, warnings=warnings
    )


def table3_masses(theta: Floats) -> tuple[float, float] | None:
    """Return the log masses over which Table 3 was fitted; None where it has no H_T."""
    log_ht = MRP(*theta.tolist()).log_ht
    return None if math.isnan(log_ht) else (log_ht + FITTED_MASSES[0], log_ht + FITTED_MASSES[1])
