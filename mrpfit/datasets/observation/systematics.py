"""Turn a data set's `cosmic_variance` and `mass_offset` into what the engine takes.

See docs/methods.md, "Systematics". Cosmic variance (Murray et al. 2018, App. C) multiplies the
expected counts by a log-normal factor of mean one. Its natural logarithm has the spread σ(m) at
log10 mass m, and between two masses the correlation exp(−Δm² / (2 `correlation_length`²)).
σ is a number, a table, or from *theory*. That gives σ² = ln(1 + b²δ²), where b is the haloes'
linear bias and δ is the rms density contrast in the volume, up to a σ of `LARGEST_SIGMA`.

A mass offset is the constant, in dex, by which a data set's log masses exceed the true ones.

The *working units* are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.config.fields import Settings
from mrpfit.config.systematics import (
    LARGEST_OFFSET,
    CosmicVarianceSettings,
    PriorSettings,
    VarianceTheorySettings,
)
from mrpfit.datasets.observation.selections import RecordedSetting
from mrpfit.datasets.observation.theory_variance import LARGEST_SIGMA, sigma_from_theory
from mrpfit.datasets.tables.small_tables import WantedColumn, read_against_mass
from mrpfit.datasets.tables.table_units import as_written
from mrpfit.engine.cosmology.cone_variance import ConeShape
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

# The defaults of `correlation_length` and `bin_width`, in dex. The second is cut to half of the
# correlation length, if that is less.
_CORRELATION_LENGTH = 1.0
_BIN_WIDTH = 0.25
# The correlation length under theory, in dex: linear bias moves all masses together.
_FULLY_CORRELATED = 1000.0
# A σ that is the same at every mass is a table of one row, at this log mass.
_ANY_LOG_MASS = 12.0
# The HDF5 datasets in which the file of `mock` or `digest` keeps a table of σ.
_MASS_DATASET = "cosmic_variance/log_mass"
_SIGMA_DATASET = "cosmic_variance/sigma"
# Unless the config names them, a user's table has log mass and σ in these columns, counted from 1.
_MASS_COLUMN = "1"
_SIGMA_COLUMN = "2"
# A larger error than this, in dex, means that the data do not fix a mass offset.
_LOOSE_OFFSET = 1


@dataclass(frozen=True)
class Variance:
    """The cosmic variance of one data set. A stored chain records these fields by name.

    Attributes
    ----------
    log_mass, sigma : (n_rows,) arrays
        σ(m), with masses in the working unit. It is linear between rows and constant beyond them,
        so there may be just one row.
    correlation_length : float
        In dex of mass.
    bin_width : float
        The width, in dex, of the bins of mass in which the factor is modelled.
    geometry : str or None
        The shape that theory took for the volume: "cone" or "sphere". None if σ was given.
    in_sphere : Variance or None
        For a survey of groups under theory, the variance of a sphere of the same volume. It serves
        to rebuild the likelihood of release 0.1.0.
    """

    log_mass: Floats
    sigma: Floats
    correlation_length: float
    bin_width: float
    geometry: str | None = None
    in_sphere: "Variance | None" = None

    def fluctuation_between(self, name: str, ends: tuple[float, float]) -> Fluctuation:
        """Return the random factor between two log masses, with `name` in its parameters' names."""

        def sigma_at(log_mass: Floats) -> Floats:
            return np.interp(log_mass, self.log_mass, self.sigma)

        return Fluctuation.over(name, ends, sigma_at, self.correlation_length, self.bin_width)

    def halved(self) -> "Variance":
        """Return the same variance in bins of half the width."""
        return replace(self, bin_width=self.bin_width / 2)


def recorded_variance(variance: Variance | None) -> RecordedSetting:
    """Return the config keys and the HDF5 datasets from which this variance can be read again.

    The commands `mock` and `digest` keep them in their files.
    """
    if variance is None:
        return RecordedSetting({}, {})
    keys: dict[str, float | str] = {
        "correlation_length": variance.correlation_length,
        "bin_width": variance.bin_width,
    }
    datasets = {}
    if len(variance.sigma) == 1:
        keys["sigma"] = float(variance.sigma[0])
    else:
        # The path "." stands for the HDF5 file that holds these keys.
        keys |= {"path": ".", "mass": _MASS_DATASET, "column": _SIGMA_DATASET}
        datasets = {_MASS_DATASET: variance.log_mass, _SIGMA_DATASET: variance.sigma}
    return RecordedSetting({"cosmic_variance": keys}, datasets)


def variance_of(
    given: CosmicVarianceSettings | None,
    volume: float,
    units: Units,
    z: float | None,
    omega_m: float | None,
    shape: ConeShape | Cone | None = None,
) -> Variance | None:
    """Return the cosmic variance that the settings ask for, or None if they ask for none.

    `volume`, `z`, `omega_m` and `shape` are used only if σ comes from theory.

    Parameters
    ----------
    volume : float
        The data's volume, in the working unit.
    z, omega_m : float or None
        Those of the data, if they are known.
    shape : ConeShape, Cone or None
        A `ConeShape` is that of a survey of groups, with its distances in Mpc/h. A `Cone` is a
        light cone. None is taken as a sphere.
    """
    if given is None or given.sigma == 0:
        return None

    default_length = _CORRELATION_LENGTH
    geometry = None
    in_sphere = None
    if given.path:
        log_mass, sigma = _sigma_from_table(given, units)
    elif given.sigma == "theory":
        theory = given.theory or VarianceTheorySettings()
        log_mass, sigma = sigma_from_theory(theory, volume, units, z, omega_m, shape)
        default_length = _FULLY_CORRELATED
        geometry = "cone" if shape else "sphere"
        if isinstance(shape, ConeShape):
            in_sphere = variance_of(given, volume, units, z, omega_m)
    else:
        log_mass = np.array([_ANY_LOG_MASS])
        sigma = np.array([given.sigma])

    correlation_length = given.correlation_length or default_length
    bin_width = given.bin_width or min(_BIN_WIDTH, correlation_length / 2)
    return Variance(log_mass, sigma, correlation_length, bin_width, geometry, in_sphere)


def _sigma_from_table(given: CosmicVarianceSettings, units: Units) -> tuple[Floats, Floats]:
    """Return the rising log masses of the user's table, in the working unit, and σ at each."""
    assert given.path
    mass_column = given.mass or _MASS_COLUMN
    sigma_column = WantedColumn(given.column or _SIGMA_COLUMN, as_written)
    log_mass, sigma = read_against_mass(given.path, mass_column, sigma_column, units, "sigma")
    if sigma.max() > LARGEST_SIGMA:
        raise InputError(f"{given.path}: sigma is {sigma.max():g}; write 0.1 for a spread of 10%")
    return log_mass, sigma


def geometry_warnings(name: str, variance: Variance | None, settings: Settings) -> list[Notice]:
    """Return a warning if theory took a bare `volume` as a sphere.

    A sphere serves for a cube, but a bare volume may have any shape.
    """
    is_cube = bool(getattr(settings, "box_size", None))
    if not variance or variance.geometry != "sphere" or is_cube:
        return []
    message = (
        f"{name}: its shape is not known, so cosmic variance from theory is that of a sphere, "
        "up to twice that of a pencil beam; describe the survey's area and depth to use its "
        "geometry"
    )
    return [Notice(Code.UNKNOWN_GEOMETRY, message)]


def offset_prior(given: float | PriorSettings | None) -> Prior | None:
    """Return the prior of a `mass_offset`, in dex; None if there is none. A number fixes it."""
    if given is None:
        return None
    if not isinstance(given, PriorSettings):
        return Prior(low=given, high=given, mean=given)
    low, high = given.uniform or (-LARGEST_OFFSET, LARGEST_OFFSET)
    mean, sigma = given.normal or ((low + high) / 2, math.inf)
    if max(abs(low), abs(high), abs(mean)) > LARGEST_OFFSET:
        raise InputError(f"`mass_offset` is in dex, and must be within {LARGEST_OFFSET:g}")
    return Prior(low, high, mean, sigma, default_bounds=given.uniform is None)


def offset_parameter(given: float | PriorSettings | None, index: int) -> Parameter | None:
    """Return the mass offset of the data set at this position in a fit, or None if it has none."""
    prior = offset_prior(given)
    if prior is None:
        return None
    return Parameter(f"mass_offset_{index}", rf"\Delta m_{{{index}}}", prior, loose=_LOOSE_OFFSET)
