"""A model, its priors and any number of data sets, as one function of the parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.models.model import SAME_REDSHIFT, Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, ParameterSpace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, log_factor


@dataclass(frozen=True)
class Component:
    """One data set's part in the likelihood.

    Attributes
    ----------
    term : Term
        Its ln L, as a function of ℓ at its points and then of `nuisance`.
    redshift : float or ndarray
        Where the model is taken: one value, or one for each of the term's points.
    offset : Parameter or None
        How far, in dex, its log masses exceed the true ones.
    fluctuations : tuple of Fluctuation
        Random factors on its expected counts. Data sets may share one.
    nuisance : tuple of Parameter
        Further parameters that only its term uses.
    omitted : float
        The part of ln L that the term leaves out, since no parameter changes it.
    """

    term: Term
    redshift: Redshifts = 0.0
    offset: Parameter | None = None
    fluctuations: tuple[Fluctuation, ...] = ()
    nuisance: tuple[Parameter, ...] = ()
    omitted: float = 0.0

    @property
    def modes(self) -> list[Parameter]:
        return [mode for each in self.fluctuations for mode in each.modes]

    def basis_at(self, log_mass: Floats, z: Redshifts) -> Floats:
        """(K, modes) values of the fluctuations' modes."""
        at = np.reshape(z, (-1, 1))
        return np.hstack(
            [
                each.basis(log_mass)
                * (each.epoch is None or np.abs(at - each.epoch) <= SAME_REDSHIFT)
                for each in self.fluctuations
            ]
        )

    @cached_property
    def basis(self) -> Floats:
        return self.basis_at(self.term.points, self.redshift)


@dataclass(frozen=True)
class Places:
    """Where a component's own parameters stand in a parameter vector."""

    offset: list[int]
    nuisance: list[int]
    modes: list[int]


@dataclass(frozen=True)
class Posterior:
    """ln L + ln prior. Parameter vectors span the whole `space`, fixed values included."""

    model: Model
    space: ParameterSpace
    components: tuple[Component, ...]

    @classmethod
    def of(cls, model: Model, components: Sequence[Component]) -> "Posterior":
        """Join data sets under one model, with the parameters that each brings.

        Parameters
        ----------
        model : Model
            With the priors to use.
        components : sequence of Component
            Independent data sets. Fluctuations of one name are shared.

        Returns
        -------
        Posterior
        """
        reported = (*model.parameters, *(each.offset for each in components if each.offset))
        names = {each.name for each in reported}
        nuisance = [p for each in components for p in each.nuisance if p.name not in names]
        modes = dict.fromkeys(mode for each in components for mode in each.modes)
        space = ParameterSpace((*reported, *nuisance, *modes), len(reported), len(modes))
        return cls(model, space, tuple(components))

    @cached_property
    def places(self) -> list[Places]:
        def find(parameters: Iterable[Parameter | None]) -> list[int]:
            return self.space.positions(each.name for each in parameters if each)

        return [Places(find([c.offset]), find(c.nuisance), find(c.modes)) for c in self.components]

    def with_data(self, others: Mapping[int, Component]) -> "Posterior":
        """With the terms and redshifts of other components, and the same parameters."""
        changed = (
            replace(each, term=others[index].term, redshift=others[index].redshift)
            if index in others
            else each
            for index, each in enumerate(self.components)
        )
        return replace(self, components=tuple(changed))

    def reported(self, thetas: Floats) -> Floats:
        """(..., P) parameters as results state them."""
        if self.model.restated is None:
            return thetas
        rest = thetas[..., len(self.model.parameters) :]
        return np.concatenate([self.model.restated(self.model.parameters_in(thetas)), rest], -1)

    def from_reported(self, reported: Floats) -> Floats:
        """The inverse of `reported`, which only adds a function of the shape to the amplitude."""
        return 2 * reported - self.reported(reported)

    @cached_property
    def varying(self) -> np.ndarray:
        """The reported parameters that are free, or that follow free ones."""
        varying = self.space.free.copy()
        if self.model.restated:
            varying[self.space.positions(self.model.hints.amplitudes)] = varying.any()
        return varying

    def term_inputs(self, thetas: Floats, index: int) -> Floats:
        """What a component's term takes: ℓ as it sees it, and then its nuisance parameters."""
        component, places = self.components[index], self.places[index]
        shifted = self._shifted(thetas, places)
        ell = self.model.ln_density(shifted, component.term.points, component.redshift)
        if places.modes:
            ell = ell + log_factor(thetas[:, places.modes], component.basis)
        return np.hstack([ell, thetas[:, places.nuisance]]) if places.nuisance else ell

    def seen_by(self, index: int, theta: Floats) -> "SeenModel":
        """The model on a component's own mass scale, with its fluctuations."""
        component, places = self.components[index], self.places[index]
        offset = float(theta[places.offset].sum())
        shifted = self._shifted(theta, places)
        return SeenModel(
            self.model, shifted, component, offset, theta[places.nuisance], theta[places.modes]
        )

    def _shifted(self, thetas: Floats, places: Places) -> Floats:
        """The model's parameters on a data set's own mass scale. The map is linear."""
        own = self.model.parameters_in(thetas)
        return own + thetas[..., places.offset] * self.model.shift if places.offset else own

    def log_likelihood(self, thetas: Floats) -> Floats:
        """ln L for each row of (B, P) parameters."""
        total = np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for index, component in enumerate(self.components):
                total += component.term.value(self.term_inputs(thetas, index))
        return np.where(np.isfinite(total), total, -np.inf)

    def value(self, thetas: Floats) -> Floats:
        """ln L + ln prior, up to the priors' normalisation.

        Parameters
        ----------
        thetas : ndarray, (B, P)

        Returns
        -------
        ndarray, (B,)
            −inf outside the bounds.
        """
        space = self.space
        inside = ((thetas >= space.low) & (thetas <= space.high)).all(axis=1)
        result = np.full(len(thetas), -np.inf)
        allowed = thetas[inside]
        penalty = (allowed - space.prior_mean) ** 2 @ space.prior_precision / 2
        for prior in self.model.joint_priors:
            penalty -= prior.value(self.model.parameters_in(allowed))
        result[inside] = self.log_likelihood(allowed) - penalty
        return result

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """The analytic gradient (P,) and Hessian (P, P) of `value`."""
        gradient = (self.space.prior_mean - theta) * self.space.prior_precision
        hessian = -np.diag(self.space.prior_precision)
        own = len(self.model.parameters)
        for prior in self.model.joint_priors:
            slope, curvature = prior.derivatives(theta[:own])
            gradient[:own] += slope
            hessian[:own, :own] += curvature
        with np.errstate(all="ignore"):
            for index in range(len(self.components)):
                used, slope, curvature = self.component_derivatives(theta, index)
                # A mass offset can enter twice: in the model, and in the term.
                np.add.at(gradient, used, slope)
                np.add.at(hessian, np.ix_(used, used), curvature)
        return gradient, hessian

    def component_derivatives(self, theta: Floats, index: int) -> tuple[list[int], Floats, Floats]:
        """The positions of the parameters that one component uses, and its derivatives in them."""
        component, places = self.components[index], self.places[index]
        term, inputs = component.term, self.term_inputs(theta[None], index)
        first, second = self.model.derivatives(
            self._shifted(theta, places), term.points, component.redshift
        )
        size, own = first.shape
        chain = np.vstack([np.eye(own), *(self.model.shift for _ in places.offset)])
        used = [*range(own), *places.offset, *places.modes, *places.nuisance]
        jacobian = np.zeros((inputs.size, len(used)))
        jacobian[:size, : len(chain)] = first @ chain.T
        if places.modes:
            jacobian[:size, len(chain) : len(chain) + len(places.modes)] = component.basis
        jacobian[size:, len(used) - len(places.nuisance) :] = np.eye(len(places.nuisance))
        pull, curvature = term.derivatives(inputs[0], jacobian)
        bend = (pull[:size] @ second.reshape(size, -1)).reshape(own, own)
        curvature[: len(chain), : len(chain)] += chain @ bend @ chain.T
        return used, pull @ jacobian, curvature


@dataclass(frozen=True)
class SeenModel:
    """The model as one data set sees it, at one point of the parameter space."""

    model: Model
    theta: Floats
    component: Component
    offset: float
    nuisance: Floats
    modes: Floats

    def __call__(self, log_mass: Floats, z: Redshifts | None = None) -> Floats:
        """ln dn/dlog10 M, by default at the data set's mean redshift."""
        z = float(np.mean(self.component.redshift)) if z is None else z
        ell = self.model.at(self.theta, z)(log_mass)
        if not len(self.modes):
            return ell
        return ell + log_factor(self.modes, self.component.basis_at(log_mass, z))
