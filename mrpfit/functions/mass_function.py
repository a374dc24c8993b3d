"""A mass function with values, whatever its form and wherever it came from.

Every mass here is log10 M in the function's own `units`, and every density is per unit volume in
those. Calling the function, and `number_density`, give plain densities. `ln_density` and
`ln_above` give natural logarithms. `theta` is the vector of the model's P parameters, B counts
such vectors in a batch, and K counts masses. A *stepwise* function has one parameter for each bin
of mass: log10 of its mean density. Within a bin it is a power law, whose slope is held. A bin is
*undetermined* if the fit drove it to zero only because the bins were too narrow or too wide for the
data.

A MassFunction never changes. `at`, `in_units` and `moved` return new ones.
"""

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
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.models.integrals import ln_integral_above
from mrpfit.engine.models.model import SAME_REDSHIFT, Evolution, Model
from mrpfit.engine.models.stepwise import EMPTY_LOG_PHI, bin_indices
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.functions.doubts import redshift_warnings
from mrpfit.notices import Code, Notice, warn_caller
from mrpfit.stored.origin import Origin
from mrpfit.units import Units, other_h_warnings

# A log mass of this or more is refused, as a linear mass that was given by mistake.
_HEAVIEST = 25.0
# The log mass at which an evolving function is tested for being finite.
_TEST_LOG_MASS = 12.0
# A bin that was fitted as zero has the mean log10 dn/dlog10 M = `EMPTY_LOG_PHI`. Its slope or a
# change of units may raise that, but by less than so many dex. So a bin below the ln density
# `_ZERO_BIN` is zero.
_ZERO_BIN_ROOM = 8
_ZERO_BIN = LN10 * (EMPTY_LOG_PHI + _ZERO_BIN_ROOM)
# A log mass this near the outer edge of a stepwise function counts as inside it.
_ON_THE_EDGE = 1e-9
# Two values of h that differ by no more than this fraction are the same.
_SAME_H = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class MassFunction(InMemory):
    """The number density dn/dlog10 M against log10 M. Call it for that density.

    Attributes
    ----------
    model : Model
        Its form, which may evolve.
    theta : (P,) ndarray
        The values of the model's parameters.
    units : Units
        Msun/h and Mpc/h, or Msun and Mpc, with the value of h if that is known.
    origin : Origin
        What is known of the fit, cosmology or config that it came from.
    estimate : Estimate or None
        The uncertainty of `theta`, if it has one.
    best_fit : Laplace or None
        The peak of its posterior and the curvature there. The `theta` of a chain is its median.
    z : float or None
        Its one redshift, if it does not evolve and that is known.
    valid_masses : (float, float) or None
        The least and the greatest true log mass that its data or its theory span.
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
        """Return dn/dlog10 M at log10 of masses, in their shape. An evolving function needs `z`."""
        masses = _checked_log_masses(log_mass)
        ell = self._at_callers_redshift(z).ln_density(masses.ravel())
        # Indexing by () gives a number for a single mass, and leaves any other array as it is.
        return np.exp(ell).reshape(masses.shape)[()]

    def number_density(self, log_mass: ArrayLike, z: float | None = None) -> Floats:
        """Return n(>M) at log10 of masses. A stepwise function counts only up to its last edge."""
        masses = _checked_log_masses(log_mass)
        ln_above = self._at_callers_redshift(z).ln_above(masses.ravel())
        return np.exp(ln_above).reshape(masses.shape)[()]

    def _at_callers_redshift(self, z: float | None) -> "MassFunction":
        """Return it at a redshift, and give a Python warning for any doubt that this raises."""
        if z is not None and not (np.ndim(z) == 0 and z >= 0):
            raise InputError(f"`z` must be one redshift, of 0 or more, not {z!s:.60}")
        function = self.at(z)
        new_warnings = function.warnings[len(self.warnings) :]
        for warning in new_warnings:
            warn_caller(warning)
        return function

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.8g}" for name, value in self.parameters.items())
        if self.z is None:
            return f"MassFunction({self.model.name}: {values}; {self.units.mass})"
        return f"MassFunction({self.model.name}: {values}; {self.units.mass}; z = {self.z:.3g})"

    @property
    def function(self) -> "MassFunction":
        """The function itself, so that it can be given wherever a result can."""
        return self

    @property
    def saved_as(self) -> Path | None:
        """The summary of the result that it belongs to, if that was also written."""
        return self.origin.saved_as

    @property
    def parameters(self) -> dict[str, float]:
        """The values in `theta`, by name."""
        return dict(zip(self.model.names, self.theta.tolist(), strict=True))

    @property
    def mass_definition(self) -> str | None:
        """The definition, such as 200c, vir or fof; None unless its data state exactly one."""
        definitions = self.origin.mass_definitions
        return definitions[0] if len(definitions) == 1 else None

    @cached_property
    def abundance(self) -> Abundance:
        """The function as abundance matching takes it. It must be at one redshift."""
        assert not self.model.evolution
        return abundance_of(self.model, self.theta)

    def at(self, z: float | None) -> "MassFunction":
        """Return the function at one redshift.

        An evolving function needs `z`. Any other keeps its values, and refuses a `z` that lies
        outside the redshifts of its data.
        """
        if self.model.evolution:
            return self._evolved_to(z, self.model.evolution)
        return self if z is None else self._unchanged_at(z)

    def _evolved_to(self, z: float | None, evolution: Evolution) -> "MassFunction":
        """Return an evolving function as its plain form, with its parameters at `z`."""
        name = self.origin.name
        if z is None:
            raise InputError(f"{name} evolves with redshift; give the `z` at which to take it")
        theta_at_z = evolution.at(self.theta, z)
        with np.errstate(all="ignore"):
            ell = evolution.form.at(theta_at_z)(np.array([_TEST_LOG_MASS]))
        if not np.isfinite(ell).all():
            raise InputError(
                f"{name} gives no valid mass function at z = {z:g}, far outside its data"
            )
        return self._mapped(evolution.form, partial(evolution.at, z=z))._labelled_with(z)

    def _unchanged_at(self, z: float) -> "MassFunction":
        """Return a function that does not evolve, if `z` could be its redshift."""
        # One that did evolve, and has been taken at a redshift, now holds only there.
        was_evolved = self.origin.evolves
        redshifts = [self.z] if was_evolved and self.z is not None else self.origin.redshifts
        if redshifts and not min(redshifts) - SAME_REDSHIFT <= z <= max(redshifts) + SAME_REDSHIFT:
            raise InputError(
                f"{self.origin.name} is at z = {redshifts[0]:g} and has no `model.evolution`, so "
                f"it says nothing of z = {z:g}"
            )
        return self._labelled_with(z)

    def _labelled_with(self, z: float) -> "MassFunction":
        """Return the same values as those at `z`, with any warnings that this redshift raises."""
        return replace(self, z=z, warnings=(*self.warnings, *redshift_warnings(self.origin, [z])))

    def in_units(self, units: Units) -> "MassFunction":
        """Return the function in other units, with masses and lengths that both scale as 1/h."""
        dex = self.dex_to(units)
        if dex:
            converted = self.moved(mass_dex=dex, density_dex=-3 * dex)
            new_warnings = other_h_warnings(self.origin.name, self.units.h, units)
        else:
            converted = self
            new_warnings = self._unconverted_h_warnings(units)
        new_units = replace(units, h=units.h or self.units.h)
        return replace(converted, units=new_units, warnings=(*self.warnings, *new_warnings))

    def _unconverted_h_warnings(self, units: Units) -> list[Notice]:
        """Return a warning if its masses are in Msun for one h, and are to be used with another."""
        stated_h = self.units.h
        if units.per_h or not stated_h or not units.h:
            return []
        if math.isclose(stated_h, units.h, rel_tol=_SAME_H):
            return []
        message = (
            f"{self.origin.name} is in Msun and Mpc for h = {stated_h:g}, and is taken unchanged "
            f"although h is {units.h:g} here; use one h, or work in `units: h`"
        )
        return [Notice(Code.ASSUMED_UNITS, message)]

    def dex_to(self, units: Units) -> float:
        """Return log10 of the factor that turns its masses and lengths into other units.

        Its own h is used if it states one, and otherwise that of the other units.
        """
        target = replace(units, h=self.units.h or units.h)
        return math.log10(target.factor_from(per_h=self.units.per_h, what=self.origin.name))

    def moved(self, mass_dex: float, density_dex: float) -> "MassFunction":
        """Return it with its curve moved up by so many dex in mass, and in density."""
        model, change = self.model.moved(mass_dex, density_dex)
        valid_masses = None
        if self.valid_masses:
            low, high = self.valid_masses
            valid_masses = (low + mass_dex, high + mass_dex)
        moved = self._mapped(model, lambda thetas: thetas + change)
        return replace(moved, valid_masses=valid_masses)

    def _mapped(self, model: Model, linear_map: Callable[[Floats], Floats]) -> "MassFunction":
        """Return it and its uncertainty under a model with the parameters `linear_map(theta)`."""
        return replace(
            self,
            model=model,
            theta=linear_map(self.theta),
            estimate=mapped_estimate(self.estimate, linear_map),
            best_fit=self.best_fit.mapped(linear_map) if self.best_fit else None,
        )

    def ln_density(
        self, log_mass: Floats, thetas: Floats | None = None, z: float | None = None
    ) -> Floats:
        """Return ln dn/dlog10 M.

        Parameters
        ----------
        log_mass : (K,) ndarray
        thetas : (P,) or (B, P) ndarray, optional
            Parameters to use in place of its own.
        z : float, optional
            An evolving function needs it.

        Returns
        -------
        (K,) or (B, K) ndarray
            A stepwise function is −∞ in a bin that was fitted as zero. It is NaN beyond its edges,
            and in a bin that the fit left undetermined.
        """
        assert z is not None or not self.model.evolution
        ell = self._ln_density_as_fitted(log_mass, thetas, z or 0.0)
        if self.origin.undetermined:
            bin_is_undetermined = np.isin(self.model.names, self.origin.undetermined)
            bins = bin_indices(np.array(self.model.breaks), log_mass)
            ell[..., bin_is_undetermined[bins]] = np.nan
        return ell

    def _ln_density_as_fitted(
        self, log_mass: Floats, thetas: Floats | None, z: float = 0.0
    ) -> Floats:
        """Return `ln_density` with any undetermined bin at zero density.

        That suits integrals, since the fit has put that bin's objects into its neighbours.
        """
        if thetas is None:
            thetas = self.theta
        with np.errstate(all="ignore"):
            ell = self.model.ln_density(np.atleast_2d(thetas), log_mass, z)
        ell = ell.reshape(*thetas.shape[:-1], -1)
        if edges := self.model.breaks:
            ell[ell < _ZERO_BIN] = -np.inf
            outside = (log_mass < edges[0] - _ON_THE_EDGE) | (log_mass > edges[-1] + _ON_THE_EDGE)
            ell[..., outside] = np.nan
        return ell

    def ln_above(self, log_mass: Floats, thetas: Floats | None = None, power: int = 0) -> Floats:
        """Return the natural logarithm of ∫ M^power dn above each mass, at its one redshift.

        A `power` of 0 gives n(>M), and 1 gives ρ(>M). A stepwise function counts only up to its
        last edge. The other arguments, and the shape of the result, are those of `ln_density`.
        """
        assert not self.model.evolution
        edges = self.model.breaks
        return ln_integral_above(
            partial(self._ln_density_as_fitted, thetas=thetas),
            log_mass,
            power=power,
            breaks=edges,
            last=edges[-1] if edges else math.inf,
        )

    def band(self, quantity: Callable[[Floats], Floats]) -> Floats:
        """Return the value and the 68% range of the natural logarithm of a density.

        Parameters
        ----------
        quantity : callable
            It takes (..., P) parameters to (..., K) values, as `ln_density` and `ln_above` do.

        Returns
        -------
        (3, K) ndarray
            The rows are the centre, the lower end and the upper end. The centre is the best fit,
            or a chain's median. If the fit trusted its form only to some fraction, its `tolerance`,
            that is added to each error in quadrature. The ends are NaN if there is no uncertainty.
        """
        if self.estimate is None:
            centre = quantity(self.theta)
            unknown = np.full_like(centre, np.nan)
            return np.vstack([centre, unknown, unknown])
        with np.errstate(all="ignore"):
            centre, low, high = self.estimate.band(quantity)
            lower_error = np.hypot(centre - low, self.origin.tolerance)
            upper_error = np.hypot(high - centre, self.origin.tolerance)
            return np.array([centre, centre - lower_error, centre + upper_error])


def _checked_log_masses(log_mass: ArrayLike) -> Floats:
    """Return a caller's masses as an array, or refuse them if they cannot be logarithms."""
    masses = np.asarray(log_mass, dtype=float)
    if np.isnan(masses).any():
        raise InputError("a log mass is NaN; leave it out")
    if not ((masses > 0) & (masses < _HEAVIEST)).all():
        raise InputError("a mass function takes log10 of masses; write 12 for 1e12")
    return masses
