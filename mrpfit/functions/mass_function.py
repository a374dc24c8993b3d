"""A mass function with values, whatever its form and wherever it came from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mrpfit.config.in_memory import InMemory
from mrpfit.engine.abundance_matching.abundance import Abundance, abundance_of
from mrpfit.engine.inference.estimates import Estimate, mapped_estimate
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.integrals import log_integral_above
from mrpfit.engine.models.model import SAME_REDSHIFT, Model
from mrpfit.engine.models.stepwise import EMPTY, bin_indices
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.functions.doubts import redshift_warnings
from mrpfit.notices import Code, Notice, warn_caller
from mrpfit.stored.summary_file import Origin
from mrpfit.units import Units, other_h_warnings

# A greater log mass must be a linear one.
_HEAVIEST = 25.0
# A stepwise bin below this ln density was fitted as zero, whatever the units have since become.
_ZERO_BIN = LN10 * (EMPTY + 8)
_ON_THE_EDGE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class MassFunction(InMemory):
    """dn/dlog10 M against log10 M. Call it for that density.

    Attributes
    ----------
    model : Model
        Its form, which may evolve.
    theta : (P,) ndarray
    units : Units
    origin : Origin
        What is known of the fit, cosmology or config that it came from.
    estimate : Estimate or None
        The uncertainty of `theta`, if it has one.
    best_fit : Laplace or None
        The peak of its posterior and the curvature there. The `theta` of a chain is its median.
    z : float or None
        Its one redshift, if it does not evolve and that is known.
    valid_masses : (float, float) or None
        The true log masses that its data or its theory span.
    warnings : tuple of Notice
        What whoever uses it must be told.
    """

    model: Model
    theta: Floats
    units: Units
    origin: Origin
    estimate: Estimate | None = None
    best_fit: Laplace | None = None
    z: float | None = None
    valid_masses: tuple[float, float] | None = None
    warnings: tuple[Notice, ...] = ()

    def __call__(self, log_mass: ArrayLike, z: float | None = None) -> Floats:
        """Return dn/dlog10 M at log10 of masses. An evolving function needs `z`."""
        masses = _log_masses(log_mass)
        return np.exp(self._for_caller(z).ln_density(masses.ravel())).reshape(masses.shape)[()]

    def number_density(self, log_mass: ArrayLike, z: float | None = None) -> Floats:
        """Return n(>M) at log10 of masses. A stepwise function counts only up to its last edge."""
        masses = _log_masses(log_mass)
        return np.exp(self._for_caller(z).log_above(masses.ravel())).reshape(masses.shape)[()]

    def _for_caller(self, z: float | None) -> "MassFunction":
        """Return it at a redshift, and tell the caller of any doubt that this raises."""
        if z is not None and not (np.ndim(z) == 0 and z >= 0):
            raise InputError(f"`z` must be one redshift, of 0 or more, not {z!s:.60}")
        function = self.at(z)
        for warning in function.warnings[len(self.warnings) :]:
            warn_caller(warning)
        return function

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.8g}" for name, value in self.parameters.items())
        where = "" if self.z is None else f"; z = {self.z:.3g}"
        return f"MassFunction({self.model.name}: {values}; {self.units.mass}{where})"

    @property
    def function(self) -> "MassFunction":
        return self

    @property
    def saved_as(self) -> Path | None:
        return self.origin.saved_as

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.names, self.theta.tolist(), strict=True))

    @property
    def mass_definition(self) -> str | None:
        """Such as 200c, vir or fof; None unless its data state one, and only one."""
        definitions = self.origin.mass_definitions
        return definitions[0] if len(definitions) == 1 else None

    @cached_property
    def abundance(self) -> Abundance:
        """The function as abundance matching takes it. It must be at one redshift."""
        assert not self.model.evolution
        return abundance_of(self.model, self.theta)

    def at(self, z: float | None) -> "MassFunction":
        """Return it at one redshift, which an evolving function needs and no other can change."""
        evolution = self.model.evolution
        if evolution is None:
            return self if z is None else self._unchanged_at(z)
        name = self.origin.name
        if z is None:
            raise InputError(f"{name} evolves with redshift; give the `z` at which to take it")
        theta = evolution.at(self.theta, z)
        with np.errstate(all="ignore"):
            is_valid = np.isfinite(evolution.form.at(theta)(np.array([12.0]))).all()
        if not is_valid:
            raise InputError(
                f"{name} gives no valid mass function at z = {z:g}, far outside its data"
            )
        warnings = (*self.warnings, *redshift_warnings(self.origin, [z]))
        return replace(
            self._mapped(evolution.form, partial(evolution.at, z=z)), z=z, warnings=warnings
        )

    def _unchanged_at(self, z: float) -> "MassFunction":
        """Return a function that does not evolve, if `z` could be its redshift."""
        own = [self.z] if self.origin.evolves and self.z is not None else self.origin.redshifts
        if own and not min(own) - SAME_REDSHIFT <= z <= max(own) + SAME_REDSHIFT:
            raise InputError(
                f"{self.origin.name} is at z = {own[0]:g} and has no `model.evolution`, so it "
                f"says nothing of z = {z:g}"
            )
        return replace(self, z=z, warnings=(*self.warnings, *redshift_warnings(self.origin, [z])))

    def in_units(self, units: Units) -> "MassFunction":
        """Return it in other units."""
        dex = self.dex_to(units)
        working = replace(units, h=units.h or self.units.h)
        if not dex:
            return replace(self, units=working, warnings=(*self.warnings, *self._h_warnings(units)))
        warnings = (*self.warnings, *other_h_warnings(self.origin.name, self.units.h, units))
        return replace(self.moved(dex, -3 * dex), units=working, warnings=warnings)

    def _h_warnings(self, units: Units) -> list[Notice]:
        """Return a warning if its masses are in Msun for one h, and are to be used with another."""
        own_h = self.units.h
        if units.per_h or not (own_h and units.h) or math.isclose(own_h, units.h, rel_tol=1e-4):
            return []
        message = (
            f"{self.origin.name} is in Msun and Mpc for h = {own_h:g}, and is taken unchanged "
            f"although h is {units.h:g} here; use one h, or work in `units: h`"
        )
        return [Notice(Code.ASSUMED_UNITS, message)]

    def dex_to(self, units: Units) -> float:
        """Return log10 of what turns its masses and lengths into other units.

        Its own h is used if it states one, and otherwise that of the other units.
        """
        converter = replace(units, h=self.units.h or units.h)
        return math.log10(converter.factor_from(per_h=self.units.per_h, what=self.origin.name))

    def moved(self, mass_dex: float, density_dex: float) -> "MassFunction":
        """Return it moved up by so many dex in mass, and in density."""
        model, change = self.model.moved(mass_dex, density_dex)
        valid = self.valid_masses
        return replace(
            self._mapped(model, lambda thetas: thetas + change),
            valid_masses=valid and (valid[0] + mass_dex, valid[1] + mass_dex),
        )

    def _mapped(self, model: Model, linear: Callable[[Floats], Floats]) -> "MassFunction":
        """Return it under another model, whose parameters are a linear function of its own."""
        return replace(
            self,
            model=model,
            theta=linear(self.theta),
            estimate=mapped_estimate(self.estimate, linear),
            best_fit=self.best_fit and self.best_fit.mapped(linear),
        )

    def ln_density(
        self, log_mass: Floats, thetas: Floats | None = None, z: float | None = None
    ) -> Floats:
        """Return (..., K) values of ln dn/dlog10 M, at its own or at other (..., P) parameters.

        A stepwise one is NaN beyond its edges, and in a bin that the fit left undetermined.
        """
        assert z is not None or not self.model.evolution
        ell = self._ln_density_as_fitted(log_mass, thetas, z or 0.0)
        if undetermined := self.origin.undetermined:
            bins = bin_indices(np.array(self.model.breaks), log_mass)
            ell[..., np.isin(self.model.names, undetermined)[bins]] = np.nan
        return ell

    def _ln_density_as_fitted(
        self, log_mass: Floats, thetas: Floats | None, z: float = 0.0
    ) -> Floats:
        """Return the same with an undetermined bin at zero, as its neighbours hold its objects."""
        thetas = self.theta if thetas is None else thetas
        with np.errstate(all="ignore"):
            ell = self.model.ln_density(np.atleast_2d(thetas), log_mass, z)
        ell = ell.reshape(*thetas.shape[:-1], -1)
        if edges := self.model.breaks:
            ell[ell < _ZERO_BIN] = -np.inf
            outside = (log_mass < edges[0] - _ON_THE_EDGE) | (log_mass > edges[-1] + _ON_THE_EDGE)
            ell[..., outside] = np.nan
        return ell

    def log_above(self, log_mass: Floats, thetas: Floats | None = None, power: int = 0) -> Floats:
        """Return ln ∫ M^power dn above each mass; for a stepwise function, up to its last edge."""
        assert not self.model.evolution
        edges = self.model.breaks
        return log_integral_above(
            partial(self._ln_density_as_fitted, thetas=thetas),
            log_mass,
            power=power,
            breaks=edges,
            last=edges[-1] if edges else math.inf,
        )

    def band(self, quantity: Callable[[Floats], Floats]) -> Floats:
        """Return rows of the value and 68% range of ln of a density; NaN if it is not known.

        `quantity` takes (..., P) parameters. The range includes the fit's tolerance of its form.
        """
        if self.estimate is None:
            return quantity(self.theta) + np.array([[0], [np.nan], [np.nan]])
        with np.errstate(all="ignore"):
            centre, low, high = self.estimate.band(quantity)
            down = np.hypot(centre - low, self.origin.tolerance)
            up = np.hypot(high - centre, self.origin.tolerance)
            return np.array([centre, centre - down, centre + up])


def _log_masses(given: ArrayLike) -> Floats:
    masses = np.asarray(given, dtype=float)
    if np.isnan(masses).any():
        raise InputError("a log mass is NaN; leave it out")
    if not ((masses > 0) & (masses < _HEAVIEST)).all():
        raise InputError("a mass function takes log10 of masses; write 12 for 1e12")
    return masses
