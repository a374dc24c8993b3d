"""A data set's mass offset and cosmic variance, from its settings."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from mrpfit.config.fields import Settings
from mrpfit.config.mass_functions import OMEGA_M, PLANCK_H, SIGMA_8
from mrpfit.config.systematics import (
    LARGEST_OFFSET,
    CosmicVarianceSettings,
    PriorSettings,
    VarianceTheorySettings,
)
from mrpfit.datasets.tables.small_tables import read_against_mass
from mrpfit.datasets.tables.table_units import as_written
from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

_CORRELATION_LENGTH, _BIN_WIDTH = 1.0, 0.25
# Linear bias moves all masses together.
_FULLY_CORRELATED = 1000.0
_LARGEST_SIZE = 2.0


@dataclass(frozen=True)
class Variance:
    """A table of the spread of ln counts against log mass, which may have one row.

    `geometry` is the shape that theory took for the volume. If that is a cone, `in_sphere` is what
    release 0.1.0 took.
    """

    log_mass: Floats
    sigma: Floats
    correlation_length: float
    bin_width: float
    geometry: str | None = None
    in_sphere: "Variance | None" = None

    def over(self, name: str, ends: tuple[float, float]) -> Fluctuation:
        def size(log_mass: Floats) -> Floats:
            return np.interp(log_mass, self.log_mass, self.sigma)

        return Fluctuation.over(name, ends, size, self.correlation_length, self.bin_width)

    def halved(self) -> "Variance":
        return replace(self, bin_width=self.bin_width / 2)

    def recorded(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """As a stored file keeps it: its key, and its table as datasets."""
        keys = {"correlation_length": self.correlation_length, "bin_width": self.bin_width}
        if len(self.sigma) == 1:
            return {"cosmic_variance": keys | {"sigma": float(self.sigma[0])}}, {}
        table = {"cosmic_variance/log_mass": self.log_mass, "cosmic_variance/sigma": self.sigma}
        own = {"path": ".", **dict(zip(("mass", "column"), table, strict=True))}
        return {"cosmic_variance": keys | own}, table


def variance_of(
    given: CosmicVarianceSettings | None,
    volume: float,
    units: Units,
    z: float | None,
    omega_m: float | None,
    shape: ConeShape | Cone | None = None,
) -> Variance | None:
    """The cosmic variance that the settings ask for. `z` and `omega_m` are the data's, if known."""
    if given is None or given.sigma == 0:
        return None
    length, geometry, in_sphere = _CORRELATION_LENGTH, None, None
    if given.path:
        log_mass, sigma = read_against_mass(
            given.path, given.mass or "1", (given.column or "2", as_written), units, "sigma"
        )
        if sigma.max() > _LARGEST_SIZE:
            raise InputError(
                f"{given.path}: sigma is {sigma.max():g}; write 0.1 for a spread of 10%"
            )
    elif given.sigma == "theory":
        log_mass, sigma = _from_theory(
            given.theory or VarianceTheorySettings(), volume, units, z, omega_m, shape
        )
        length, geometry = _FULLY_CORRELATED, "cone" if shape else "sphere"
        if isinstance(shape, ConeShape):
            in_sphere = variance_of(given, volume, units, z, omega_m)
    else:
        log_mass, sigma = np.array([12.0]), np.array([given.sigma])
    length = given.correlation_length or length
    return Variance(
        log_mass, sigma, length, given.bin_width or min(_BIN_WIDTH, length / 2), geometry, in_sphere
    )


def geometry_warnings(name: str, variance: Variance | None, settings: Settings) -> list[Notice]:
    """A sphere serves for a cube, but a bare volume may have any shape."""
    if not variance or variance.geometry != "sphere" or getattr(settings, "box_size", None):
        return []
    return [
        Notice(
            Code.UNKNOWN_GEOMETRY,
            f"{name}: its shape is not known, so cosmic variance from theory is that of a sphere, "
            "up to twice that of a pencil beam; describe the survey's area and depth to use its "
            "geometry",
        )
    ]


def _from_theory(
    theory: VarianceTheorySettings,
    volume: float,
    units: Units,
    z: float | None,
    omega_m: float | None,
    shape: ConeShape | Cone | None,
) -> tuple[Floats, Floats]:
    # Imported here because it is slow, and rarely needed.
    from mrpfit.engine.cosmology.theory import Cosmology, count_fluctuation

    if z is None and isinstance(shape, Cone):
        z = float(shape.redshift_at(np.array(0.75 * shape.shape.far)))
    z = z if theory.z is None else theory.z
    if z is None or math.isnan(volume):
        lacking = (
            "the redshift; set `cosmic_variance.theory.z`"
            if z is None
            else "a volume, which `vmax` lacks"
        )
        raise InputError(f"cosmic variance from theory needs {lacking}")
    factor = units.factor_from(per_h=True, what="cosmic variance from theory")
    omega_m, sigma_8 = theory.omega_m or omega_m or OMEGA_M, theory.sigma_8 or SIGMA_8
    cosmology = Cosmology(omega_m, sigma_8, units.h or PLANCK_H, **theory.spectrum)
    if isinstance(shape, Cone):
        # Light objects are seen only nearby, in a smaller volume that varies more.
        near, far, sky = astuple(shape.shape)
        depths = np.geomspace(max(shape.depths.min(), min(1.2 * near, far), far / 30), far, 5)
        found = [
            count_fluctuation(cosmology, z, ConeShape(near / factor, each / factor, sky))
            for each in depths
        ]
        log_mass, sizes = found[0][0], np.array([sigma for _, sigma in found]).T
        seen = np.log(np.interp(log_mass + math.log10(factor), shape.log_masses, shape.depths))
        sigma = np.array(
            [np.interp(at, np.log(depths), row) for at, row in zip(seen, sizes, strict=True)]
        )
    else:
        log_mass, sigma = count_fluctuation(cosmology, z, shape or volume / factor**3)
    # The log-normal that has this variance.
    return log_mass + math.log10(factor), np.minimum(np.sqrt(np.log1p(sigma**2)), _LARGEST_SIZE)


def offset_prior(given: float | PriorSettings | None) -> Prior | None:
    if not isinstance(given, PriorSettings):
        return None if given is None else Prior(given, given, given)
    low, high = given.uniform or (-LARGEST_OFFSET, LARGEST_OFFSET)
    mean, sigma = given.normal or ((low + high) / 2, math.inf)
    if max(abs(low), abs(high), abs(mean)) > LARGEST_OFFSET:
        raise InputError(f"`mass_offset` is in dex, and must be within {LARGEST_OFFSET:g}")
    return Prior(low, high, mean, sigma, default_bounds=given.uniform is None)


def offset_parameter(given: float | PriorSettings | None, index: int) -> Parameter | None:
    """The mass offset of the data set at this position."""
    prior = offset_prior(given)
    if prior is None:
        return None
    return Parameter(f"mass_offset_{index}", rf"\Delta m_{{{index}}}", prior, loose=1)
