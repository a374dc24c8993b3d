"""Mass offsets and cosmic variance, as further parameters of a posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M, SIGMA_8
from mrpfit.config.systematics import (
    LARGEST_OFFSET,
    CosmicVarianceSettings,
    PriorSettings,
    VarianceTheorySettings,
)
from mrpfit.datasets.observing.small_tables import read_against_mass
from mrpfit.engine.likelihood.posterior import Component, Posterior, Prior
from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.models.model import Form, Parameter
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.errors import InputError
from mrpfit.units import Units

_CORRELATION_LENGTH, _BIN_WIDTH = 1.0, 0.25
# Linear bias moves all masses together.
_FULLY_CORRELATED = 1000.0
_LARGEST_SIZE = 2.0
_FURTHEST_MODE = 30.0


@dataclass(frozen=True)
class Variance:
    """A table of the spread of ln counts against log mass, which may have one row."""

    log_mass: Floats
    sigma: Floats
    correlation_length: float
    bin_width: float

    def over(self, ends: tuple[float, float]) -> Fluctuation:
        def size(log_mass: Floats) -> Floats:
            return np.interp(log_mass, self.log_mass, self.sigma)

        return Fluctuation.over(ends, size, self.correlation_length, self.bin_width)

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
) -> Variance | None:
    """`z` and `omega_m` are what is known of the data."""
    if given is None or given.sigma == 0:
        return None
    length = _CORRELATION_LENGTH
    if given.path:
        log_mass, sigma = read_against_mass(
            given.path, [given.mass or "1", given.column or "2"], "sigma"
        )
        if sigma.max() > _LARGEST_SIZE:
            raise InputError(
                f"{given.path}: sigma is {sigma.max():g}; write 0.1 for a spread of 10%"
            )
    elif given.sigma == "theory":
        log_mass, sigma = _from_theory(
            given.theory or VarianceTheorySettings(), volume, units, z, omega_m
        )
        length = _FULLY_CORRELATED
    else:
        log_mass, sigma = np.array([12.0]), np.array([given.sigma])
    length = given.correlation_length or length
    return Variance(log_mass, sigma, length, given.bin_width or min(_BIN_WIDTH, length / 2))


def _from_theory(
    theory: VarianceTheorySettings,
    volume: float,
    units: Units,
    z: float | None,
    omega_m: float | None,
) -> tuple[Floats, Floats]:
    # Imported here because it is slow, and rarely needed.
    from mrpfit.analysis.cosmology import cosmology_of
    from mrpfit.engine.models.theory import count_fluctuation

    z = z if theory.z is None else theory.z
    if z is None or math.isnan(volume):
        lacking = (
            "the redshift; set `cosmic_variance.theory.z`"
            if z is None
            else "a volume, which `vmax` lacks"
        )
        raise InputError(f"cosmic variance from theory needs {lacking}")
    factor = units.factor_from(per_h=True, what="cosmic variance from theory")
    cosmology = cosmology_of(
        theory, theory.omega_m or omega_m or OMEGA_M, theory.sigma_8 or SIGMA_8, units.h
    )
    log_mass, sigma = count_fluctuation(cosmology, z, volume / factor**3)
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


def assemble(
    model: tuple[Form, tuple[Prior, ...]],
    terms: Sequence[Term],
    offsets: Sequence[Prior | None],
    fluctuations: Sequence[Fluctuation | None],
) -> Posterior:
    """One posterior from the data sets' terms, with a parameter for each offset and mode."""
    form, priors, extras = model[0], list(model[1]), []
    components = [Component(term) for term in terms]
    for index, prior in enumerate(offsets):
        if prior:
            components[index] = replace(components[index], offset=len(priors))
            bounds = -LARGEST_OFFSET, LARGEST_OFFSET
            extras.append(
                Parameter(f"mass_offset_{index}", rf"\Delta m_{{{index}}}", bounds, loose=1)
            )
            priors.append(prior)
    for index, fluctuation in enumerate(fluctuations):
        if fluctuation:
            modes = range(len(priors), len(priors) + fluctuation.n_modes)
            components[index] = replace(components[index], fluctuation=fluctuation, modes=modes)
            bounds = -_FURTHEST_MODE, _FURTHEST_MODE
            extras += [
                Parameter(f"mode_{index}_{n}", f"u_{{{index},{n}}}", bounds, step=3)
                for n in range(len(modes))
            ]
            priors += [Prior(*bounds, sigma=1)] * len(modes)
    return Posterior(form, tuple(priors), tuple(components), tuple(extras))
