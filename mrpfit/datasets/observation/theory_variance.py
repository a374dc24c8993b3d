"""Predict a data set's cosmic variance from linear theory (docs/methods.md, "Systematics").

The counts at log10 mass m vary by the fraction s(m) = b(m) δ_rms, where b is the halo bias of
Tinker et al. (2010) and δ_rms is the rms linear density in the volume. The log-normal factor of
mean one that has this variance has, in its natural logarithm, the spread

    σ(m) = √ln(1 + s²),

which is capped at `LARGEST_SIGMA`. A cone's *depth* is the distance at which it ends. That of a
mass is the distance within which it is seen.

The engine's theory is in Msun/h and Mpc/h. `h_unit` is the size of either in the working unit:
1, or 1/h under `units: physical`.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M, PLANCK_H, SIGMA_8
from mrpfit.config.systematics import VarianceTheorySettings
from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.errors import InputError
from mrpfit.units import Units

if TYPE_CHECKING:
    from mrpfit.engine.cosmology.hmf_interface import Cosmology

# The greatest σ that a fit takes.
LARGEST_SIGMA = 2.0

# The mean distance in a cone that starts at the observer, as a share of its depth.
_MEAN_DISTANCE = 0.75
# A light cone's variance is worked out for this many depths, and interpolated between them.
_N_DEPTHS = 5
# The least of those depths is at least this multiple of the cone's near end ...
_LEAST_DEPTH_OVER_NEAR = 1.2
# ... and its far end is at most this multiple of that depth.
_MOST_FAR_OVER_DEPTH = 30


def sigma_from_theory(
    theory: VarianceTheorySettings,
    volume: float,
    units: Units,
    data_z: float | None,
    data_omega_m: float | None,
    shape: ConeShape | Cone | None,
) -> tuple[Floats, Floats]:
    """Return rising log masses in the working unit, and σ at each.

    Parameters
    ----------
    volume : float
        The data's volume in the working unit. It is NaN if the volume is to come from each object's
        Vmax, and that is refused.
    data_z, data_omega_m : float or None
        Those of the data, if they are known. The values in `theory` come first.
    shape : ConeShape, Cone or None
        The shape of a survey of groups in Mpc/h, or a light cone. None is taken as a sphere.
    """
    # Imported here because it is slow, and rarely needed.
    from mrpfit.engine.cosmology.hmf_interface import Cosmology
    from mrpfit.engine.cosmology.theory import count_fluctuation

    z = _redshift(theory, data_z, shape)
    if math.isnan(volume):
        raise InputError("cosmic variance from theory needs a volume, which `vmax` lacks")
    h_unit = units.factor_from(per_h=True, what="cosmic variance from theory")
    omega_m = theory.omega_m or data_omega_m or OMEGA_M
    sigma_8 = theory.sigma_8 or SIGMA_8
    cosmology = Cosmology(omega_m, sigma_8, units.h or PLANCK_H, **theory.spectrum)

    if isinstance(shape, Cone):
        log_mass_h, count_rms = _count_rms_in_light_cone(cosmology, z, shape, h_unit)
    else:
        log_mass_h, count_rms = count_fluctuation(cosmology, z, shape or volume / h_unit**3)
    sigma = np.sqrt(np.log1p(count_rms**2))
    return log_mass_h + math.log10(h_unit), np.minimum(sigma, LARGEST_SIGMA)


def _redshift(
    theory: VarianceTheorySettings, data_z: float | None, shape: ConeShape | Cone | None
) -> float:
    """Return the redshift that `theory` gives, or the data's, or that of a cone's mean distance."""
    if theory.z is not None:
        return theory.z
    if data_z is not None:
        return data_z
    if isinstance(shape, Cone):
        cone = shape
        mean_distance = _MEAN_DISTANCE * cone.shape.far
        return float(cone.redshift_at(np.array(mean_distance)))
    raise InputError(
        "cosmic variance from theory needs the redshift; set `cosmic_variance.theory.z`"
    )


def _count_rms_in_light_cone(
    cosmology: "Cosmology", z: float, cone: Cone, h_unit: float
) -> tuple[Floats, Floats]:
    """Return s at each mass, for the part of the cone in which that mass is seen.

    Light objects are seen only nearby, in a smaller volume that varies more. So s is found for the
    cone cut off at several depths, and interpolated in ln depth to each mass's depth.

    Parameters
    ----------
    z : float
        The one redshift at which the bias and δ_rms are taken, whatever the depth.
    h_unit : float
        The size of 1 Mpc/h or 1 Msun/h in the working units, which are those of `cone`.

    Returns
    -------
    log_mass_h : (n_masses,) array
        Rising log10 masses in Msun/h.
    count_rms : (n_masses,) array
        s, the fractional rms of the counts.
    """
    from mrpfit.engine.cosmology.theory import count_fluctuation

    near = cone.shape.near
    far = cone.shape.far
    least_depth = max(
        cone.depths.min(), min(_LEAST_DEPTH_OVER_NEAR * near, far), far / _MOST_FAR_OVER_DEPTH
    )
    depths = np.geomspace(least_depth, far, _N_DEPTHS)

    rms_by_depth = []
    for depth in depths:
        nearer_part = ConeShape(near / h_unit, depth / h_unit, cone.shape.sky_fraction)
        # The masses are the same at every depth.
        log_mass_h, count_rms = count_fluctuation(cosmology, z, nearer_part)
        rms_by_depth.append(count_rms)
    rms_by_mass = np.array(rms_by_depth).T  # (n_masses, n_depths)

    depth_seen = np.interp(log_mass_h + math.log10(h_unit), cone.log_masses, cone.depths)
    interpolated = [
        np.interp(ln_depth, np.log(depths), row)
        for ln_depth, row in zip(np.log(depth_seen), rms_by_mass, strict=True)
    ]
    return log_mass_h, np.array(interpolated)
