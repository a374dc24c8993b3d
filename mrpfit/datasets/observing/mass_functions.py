"""A config's `mass_function` and `stellar_mass_function`, in the working units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.config.load import parse_section
from mrpfit.config.mass_functions import CosmologySettings, MrpSettings, SchechterSettings
from mrpfit.engine.inference.estimates import (
    ChainEstimate,
    Estimate,
    ProfileEstimate,
)
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.abundance import Abundance
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.table3 import FITTED_MASSES, FITTED_RANGES, table3
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.stored.chain_file import read_chain
from mrpfit.stored.ownership import CHAIN_NAME, is_own_result
from mrpfit.stored.summary_file import StoredFit, read_fit
from mrpfit.units import Units, other_h_warnings

DEFAULT_H = 0.7
_FAR_OUTSIDE = 1.0


@dataclass(frozen=True)
class HaloFunction:
    """`estimate` is its uncertainty, if it came from a fit. `h` is the config's, or the fit's.

    `valid` spans the log masses that it was made for, if it came from a cosmology.
    """

    theta: Floats
    h: float | None
    warnings: tuple[str, ...] = ()
    estimate: Estimate | None = None
    valid: tuple[float, float] | None = None
    model: Model = MRP_MODEL

    @property
    def validity(self) -> dict[str, Any]:
        """The summary's entry."""
        return {"valid_log_mass": self.valid}

    def range_warnings(self, stated: Mapping[str, Sequence[float | None]]) -> list[str]:
        """Warn of log masses, by key, that lie far outside those that it was made for."""
        if self.valid is None:
            return []
        low, high = self.valid
        far = [
            f"{key} {mass:g}"
            for key, masses in stated.items()
            for mass in dict.fromkeys(masses)
            if mass is not None and not low - _FAR_OUTSIDE <= mass <= high + _FAR_OUTSIDE
        ]
        if not far:
            return []
        return [
            f"the mass function holds only from log M = {low:.1f} to {high:.1f}, and may be many "
            f"times wrong at {listing(far)}; make one for those masses with `params-from-cosmo "
            "--method theory` and `theory.log_mass_range`"
        ]

    @property
    def mrp(self) -> MRP:
        return MRP(*self.theta.tolist())

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.names, self.theta.tolist(), strict=True))


def halo_function(given: MrpSettings | CosmologySettings | Path, units: Units) -> HaloFunction:
    if isinstance(given, MrpSettings):
        return HaloFunction(np.array([getattr(given, name) for name in MRP_MODEL.names]), units.h)
    if isinstance(given, CosmologySettings):
        theta, warnings = from_table3(given.z, given.omega_m, given.sigma_8)
        factor = units.factor_from(per_h=True, what="Table 3")
        theta = rescaled(theta, factor)
        return HaloFunction(theta, units.h, tuple(warnings), valid=table3_masses(theta))

    stored = read_fit(given)
    if stored.form != "mrp":
        raise InputError(f"{stored.path} is a {stored.form} fit, and `mass_function` needs an MRP")
    own = {name: stored.values.get(name) for name in MRP_MODEL.names}
    theta = halo_function(parse_section(MrpSettings, own, str(stored.path)), units).theta
    # The h that made the summary's numbers is the one that undoes it.
    factor = replace(units, h=stored.units.h or units.h).factor_from(
        per_h=stored.units.per_h, what=str(stored.path)
    )
    theta = rescaled(theta, factor)
    estimate: Estimate | None = None
    if (samples := _samples_beside(stored)) is not None:
        estimate = ChainEstimate(rescaled(samples, factor), theta)
    elif stored.covariance is not None:
        laplace = Laplace(theta, stored.covariance[: len(theta), : len(theta)], peaked=True)
        boundary = None if stored.boundary is None else rescaled(stored.boundary, factor)
        estimate = ProfileEstimate(laplace, boundary=boundary)
    valid = None
    if stored.fitted_masses and stored.command == "params-from-cosmo":
        low, high = np.array(stored.fitted_masses) + math.log10(factor)
        valid = low, high
    elif stored.command == "params-from-cosmo":
        valid = table3_masses(theta)
    doubts = status_warnings(stored)
    if factor != 1:
        doubts += tuple(other_h_warnings(str(stored.path), stored.units.h, units))
    return HaloFunction(theta, units.h or stored.units.h, doubts, estimate, valid)


def status_warnings(stored: StoredFit) -> tuple[str, ...]:
    if stored.status == "ok":
        return ()
    return (f"{stored.path} has status {stored.status}, so nothing made from it can be trusted",)


def _samples_beside(stored: StoredFit) -> Floats | None:
    """The chain that a summary of `sample` was made from, if it is still there."""
    path = stored.path.with_name(CHAIN_NAME)
    chain = read_chain(path) if stored.command == "sample" and is_own_result(path) else None
    if chain is None:
        return None
    kept = chain.samples[stored.diagnostics["burn"] : stored.diagnostics["steps"]]
    columns = dict(zip(chain.names, kept.reshape(-1, len(chain.names)).T, strict=True))
    if not len(kept) or not all(
        math.isclose(np.median(values), stored.values.get(name, math.inf), rel_tol=1e-9)
        for name, values in columns.items()
        if not name.startswith("mode_")
    ):
        return None
    fixed = {name: np.full(kept[..., 0].size, value) for name, value in stored.values.items()}
    return np.array([(fixed | columns)[name] for name in MRP_MODEL.names]).T


def stellar_function(
    given: SchechterSettings | Path, units: Units
) -> tuple[SchechterSettings, tuple[str, ...]]:
    """The parameters in the working units, whose h must be known, and any warnings."""
    assert units.h
    warnings: tuple[str, ...] = ()
    per_h, their_h = units.per_h, units.h
    if isinstance(given, Path):
        stored = read_fit(given)
        if "log_mstar" not in stored.values:
            raise InputError(
                f"{stored.path} is not a fit with `model.form` schechter or double_schechter"
            )
        single = {"alpha": "alpha_1", "log_phi_star": "log_phi_1"}
        values = {single.get(key, key): value for key, value in stored.values.items()}
        known = {
            key: value for key, value in values.items() if key in SchechterSettings.model_fields
        }
        given, warnings = (
            parse_section(SchechterSettings, known, str(stored.path)),
            status_warnings(stored),
        )
        per_h, their_h = stored.units.per_h, stored.units.h or units.h
    elif given.quoted_h:
        per_h, their_h = False, given.quoted_h
    # Stellar masses go as 1/h², and volumes as 1/h³.
    theirs, ours = math.log10(their_h), math.log10(units.h)
    mass_shift = theirs * (2 - per_h) - ours * (2 - units.per_h)
    phi_shift = 3 * (ours * (not units.per_h) - theirs * (not per_h))
    shifts = {"log_mstar": mass_shift, "log_phi_1": phi_shift, "log_phi_2": phi_shift}
    present = given.model_dump(exclude_none=True)
    moved = {key: present[key] + shift for key, shift in shifts.items() if key in present}
    return given.model_copy(update=moved | {"quoted_h": None}), warnings


def galaxies_of(given: SchechterSettings) -> Abundance:
    parts = [(given.alpha_1, given.log_phi_1)]
    if given.alpha_2 is not None and given.log_phi_2 is not None:
        parts.append((given.alpha_2, given.log_phi_2))
    return Abundance.schechter(given.log_mstar, *parts)


def from_table3(z: float, omega_m: float, sigma_8: float) -> tuple[Floats, list[str]]:
    """The parameters in h units, and a warning for each value that Table 3 was not fitted for."""
    theta = table3(z, omega_m, sigma_8)
    log_hs, _, beta, _ = theta
    if not (beta > 0.02 and 0 < log_hs < 20):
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


def table3_masses(theta: Floats) -> tuple[float, float] | None:
    """The log masses over which Table 3 was fitted; None where it has no H_T."""
    log_ht = MRP(*theta.tolist()).log_ht
    return None if math.isnan(log_ht) else (log_ht + FITTED_MASSES[0], log_ht + FITTED_MASSES[1])


def rescaled(theta: Floats, factor: float) -> Floats:
    """(..., 4) parameters after masses and lengths are multiplied by `factor`."""
    return theta + np.array([math.log10(factor), 0, 0, -4 * math.log(factor)])
