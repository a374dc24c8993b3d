"""A model, its priors and any number of data sets, as one function of the parameters.

    ln posterior(θ) = Σ ln L + ln prior,

summed over independent data sets. Each has a *term*, which gives its ln L from ℓ = ln dn/dlog10 M
at K fixed log10 masses m and redshifts z. This module works out ℓ as each data set sees it,

    ℓ = ℓ_model(m, z; θ_model + δ s) + G u − Σ G²/2,

and applies the chain rule. The *mass offset* δ is how far, in dex, the data set's log masses exceed
the true ones, and s is the change of the model's parameters that moves it up by one dex. The
*modes* u are the unit normal variables of any fluctuations, such as cosmic variance. G is their
(K, n_modes) *basis*. The last sum, over the modes, gives the factor on the counts a mean of one.

`theta` is one vector of all P parameters, fixed ones included, and `thetas` is a (B, P) batch. See
"Likelihoods" and "Systematics" in docs/methods.md.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.models.model import SAME_REDSHIFT, Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, ParameterSpace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, ln_count_factor


@dataclass(frozen=True)
class Component:
    """One data set's part in the likelihood: its term, with its redshifts and its own parameters.

    Attributes
    ----------
    term : Term
        Its ln L, as a function of ℓ at its K points and then of `nuisance`.
    redshift : float or (K,) array
        Where the model is taken: one value, or one for each of the term's points.
    offset : Parameter or None
        How far, in dex, its log masses exceed the true ones.
    fluctuations : tuple of Fluctuation
        Random factors on its expected counts. Data sets may share one.
    nuisance : tuple of Parameter
        Further parameters that its term takes.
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
        """The modes of all its fluctuations, in the order of the columns of the basis."""
        return [mode for fluctuation in self.fluctuations for mode in fluctuation.modes]

    @cached_property
    def basis(self) -> Floats:
        """The (K, n_modes) basis at the term's points. No parameter changes it."""
        return self.basis_at(self.term.points, self.redshift)

    def basis_at(self, log_mass: Floats, z: Redshifts) -> Floats:
        """Return the (n_masses, n_modes) change of ℓ with each mode, at these masses and redshifts.

        A fluctuation whose `epoch` is set acts only at that redshift.
        """
        columns = []
        for fluctuation in self.fluctuations:
            basis = fluctuation.basis(log_mass)
            if fluctuation.epoch is not None:
                at_epoch = np.abs(np.reshape(z, (-1, 1)) - fluctuation.epoch) <= SAME_REDSHIFT
                basis = np.where(at_epoch, basis, 0.0)
            columns.append(basis)
        return np.hstack(columns)


@dataclass(frozen=True)
class Places:
    """The positions of a component's parameters in a parameter vector. `offset` has one or none."""

    offset: list[int]
    nuisance: list[int]
    modes: list[int]


class ComponentDerivatives(NamedTuple):
    """The derivatives of one component's ln L, in the n parameters that it uses.

    Attributes
    ----------
    positions : list of n ints
        Where those stand in a parameter vector: the model's, the offset, the modes, and then the
        nuisance parameters. An offset that the term takes too is listed twice, and its entries add.
    gradient : (n,) array
    hessian : (n, n) array
    """

    positions: list[int]
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class Posterior:
    """ln L + ln prior. Parameter vectors span the whole `space`, fixed values included."""

    model: Model
    space: ParameterSpace
    components: tuple[Component, ...]

    @classmethod
    def of(cls, model: Model, components: Sequence[Component]) -> "Posterior":
        """Return the posterior of independent data sets under one model, with the model's priors.

        Its parameters are the model's, the mass offsets, the other nuisance parameters, and then
        the modes. Fluctuations of one name are shared.
        """
        offsets = [component.offset for component in components if component.offset]
        reported = [*model.parameters, *offsets]
        reported_names = {parameter.name for parameter in reported}
        nuisance: list[Parameter] = []
        modes: list[Parameter] = []
        for component in components:
            # A term may take its data set's mass offset, which already has a place.
            nuisance += [p for p in component.nuisance if p.name not in reported_names]
            modes += component.modes
        distinct_modes = list(dict.fromkeys(modes))

        parameters = (*reported, *nuisance, *distinct_modes)
        space = ParameterSpace(parameters, len(reported), len(distinct_modes))
        return cls(model, space, tuple(components))

    def with_data(self, others: Mapping[int, Component]) -> "Posterior":
        """Return the posterior with other data, and the same parameters.

        `others` maps a component's index to another component, whose term and redshifts it takes.
        """
        components = list(self.components)
        for index, other in others.items():
            components[index] = replace(components[index], term=other.term, redshift=other.redshift)
        return replace(self, components=tuple(components))

    @cached_property
    def places(self) -> list[Places]:
        """For each component, where its parameters stand in a parameter vector."""
        return [
            Places(
                offset=self._positions([component.offset] if component.offset else []),
                nuisance=self._positions(component.nuisance),
                modes=self._positions(component.modes),
            )
            for component in self.components
        ]

    def reported(self, thetas: Floats) -> Floats:
        """Return (..., P) parameters as results state them.

        They differ only under `model.mean_density`. The amplitude is then fitted as ln of the share
        of all matter that is in haloes, and reported as ln A.
        """
        if self.model.to_reported is None:
            return thetas
        of_model = self.model.to_reported(self.model.parameters_in(thetas))
        of_data_sets = thetas[..., len(self.model.parameters) :]
        return np.concatenate([of_model, of_data_sets], axis=-1)

    def from_reported(self, reported: Floats) -> Floats:
        """Return the (..., P) parameters that results would state as these.

        `reported` only adds to the amplitude a function c of the other parameters, which it leaves
        alone. So for stated values y, c is reported(y) − y, and y − c is 2y − reported(y).
        """
        return 2 * reported - self.reported(reported)

    @cached_property
    def varying(self) -> np.ndarray:
        """A (P,) mask of the reported parameters that are free, or that follow free ones."""
        varying = self.space.free.copy()
        if self.model.to_reported:
            # The reported amplitude follows the other parameters, even if the fitted one is fixed.
            amplitudes = self.space.positions(self.model.hints.amplitudes)
            varying[amplitudes] = varying.any()
        return varying

    def term_inputs(self, thetas: Floats, index: int) -> Floats:
        """Return the (B, K + Q) inputs of a component's term: ℓ, and its Q nuisance parameters."""
        component = self.components[index]
        places = self.places[index]
        model_thetas = self._offset_model_parameters(thetas, places)
        ell = self.model.ln_density(model_thetas, component.term.points, component.redshift)
        if places.modes:
            ell = ell + ln_count_factor(thetas[:, places.modes], component.basis)
        if places.nuisance:
            return np.hstack([ell, thetas[:, places.nuisance]])
        return ell

    def seen_by(self, index: int, theta: Floats) -> "SeenModel":
        """Return the model on one component's mass scale, with its fluctuations."""
        places = self.places[index]
        return SeenModel(
            model=self.model,
            theta=self._offset_model_parameters(theta, places),
            component=self.components[index],
            offset=float(theta[places.offset].sum()),
            nuisance=theta[places.nuisance],
            modes=theta[places.modes],
        )

    def ln_likelihoods(self, thetas: Floats) -> Floats:
        """Return the (B,) values of ln L, without any `omitted` parts. It is −inf if not finite."""
        total = np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for index, component in enumerate(self.components):
                total += component.term.value(self.term_inputs(thetas, index))
        return np.where(np.isfinite(total), total, -np.inf)

    def value(self, thetas: Floats) -> Floats:
        """Return the (B,) values of ln L + ln prior, up to the priors' normalisation.

        A value is −inf outside the bounds.
        """
        space = self.space
        is_inside = ((thetas >= space.low) & (thetas <= space.high)).all(axis=1)
        allowed = thetas[is_inside]
        minus_ln_prior = (allowed - space.prior_mean) ** 2 @ space.prior_precision / 2
        # These are priors on several parameters together. The `value` of each is its ln prior.
        for prior in self.model.joint_priors:
            minus_ln_prior -= prior.value(self.model.parameters_in(allowed))

        values = np.full(len(thetas), -np.inf)
        values[is_inside] = self.ln_likelihoods(allowed) - minus_ln_prior
        return values

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the (P,) gradient and the (P, P) Hessian of `value`."""
        gradient, hessian = self._prior_derivatives(theta)
        with np.errstate(all="ignore"):
            for index in range(len(self.components)):
                part = self.component_derivatives(theta, index)
                # A mass offset can enter twice: in the model, and in the term.
                np.add.at(gradient, part.positions, part.gradient)
                np.add.at(hessian, np.ix_(part.positions, part.positions), part.hessian)
        return gradient, hessian

    def component_derivatives(self, theta: Floats, index: int) -> ComponentDerivatives:
        """Return the derivatives of one component's ln L, by the chain rule.

        Let J be the Jacobian of the term's inputs, and g and H the gradient and the Hessian of ln L
        in those inputs. Then

            gradient = Jᵀ g,   Hessian = Jᵀ H J + Σₖ gₖ ∂²ℓₖ/∂θ².

        The inputs are linear in the modes and the nuisance parameters, so the last sum involves
        only the model's parameters and the offset.
        """
        component = self.components[index]
        places = self.places[index]
        (inputs,) = self.term_inputs(theta[None], index)
        ell_gradient, ell_hessian = self.model.derivatives(
            self._offset_model_parameters(theta, places), component.term.points, component.redshift
        )
        n_points, n_model = ell_gradient.shape

        # Its rows are the changes of θ_model + δ s with each of θ_model, and then with any δ.
        offset_jacobian = np.eye(n_model)
        if places.offset:
            offset_jacobian = np.vstack([offset_jacobian, self.model.shift])
        jacobian = _input_jacobian(component, ell_gradient @ offset_jacobian.T)
        input_gradient, hessian = component.term.derivatives(inputs, jacobian)

        # Σₖ gₖ ∂²ℓₖ/∂θ², first in the model's parameters alone.
        curvature = input_gradient[:n_points] @ ell_hessian.reshape(n_points, -1)
        curvature = curvature.reshape(n_model, n_model)
        first_mode = len(offset_jacobian)
        hessian[:first_mode, :first_mode] += offset_jacobian @ curvature @ offset_jacobian.T
        positions = [*range(n_model), *places.offset, *places.modes, *places.nuisance]
        return ComponentDerivatives(positions, input_gradient @ jacobian, hessian)

    def _prior_derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the (P,) gradient and the (P, P) Hessian of ln prior."""
        gradient = (self.space.prior_mean - theta) * self.space.prior_precision
        hessian = -np.diag(self.space.prior_precision)
        n_model = len(self.model.parameters)
        for prior in self.model.joint_priors:
            joint_gradient, joint_hessian = prior.derivatives(theta[:n_model])
            gradient[:n_model] += joint_gradient
            hessian[:n_model, :n_model] += joint_hessian
        return gradient, hessian

    def _offset_model_parameters(self, thetas: Floats, places: Places) -> Floats:
        """Return θ_model + δ s, the model's parameters on a data set's mass scale."""
        of_model = self.model.parameters_in(thetas)
        if not places.offset:
            return of_model
        return of_model + thetas[..., places.offset] * self.model.shift

    def _positions(self, parameters: Iterable[Parameter]) -> list[int]:
        return self.space.positions(parameter.name for parameter in parameters)


def _input_jacobian(component: Component, model_jacobian: Floats) -> Floats:
    """Return the Jacobian of a term's inputs, given that of ℓ in the model's parameters and offset.

    Its rows are ℓ at the K points, and then the Q nuisance parameters. Its columns are in the order
    of `ComponentDerivatives.positions`:

        [ model_jacobian   basis   0 ]
        [       0            0     I ]
    """
    n_points, first_mode = model_jacobian.shape
    first_nuisance = first_mode + len(component.modes)
    n_nuisance = len(component.nuisance)
    jacobian = np.zeros((n_points + n_nuisance, first_nuisance + n_nuisance))
    jacobian[:n_points, :first_mode] = model_jacobian
    if component.modes:
        jacobian[:n_points, first_mode:first_nuisance] = component.basis
    jacobian[n_points:, first_nuisance:] = np.eye(n_nuisance)
    return jacobian


@dataclass(frozen=True)
class SeenModel:
    """The model as one data set sees it, at one point of the parameter space.

    Attributes
    ----------
    model : Model
    theta : array
        The model's parameters alone, moved by the data set's mass offset.
    component : Component
    offset : float
        That offset in dex, or zero if it has none.
    nuisance, modes : arrays
        The values of the component's nuisance parameters, and of its modes.
    """

    model: Model
    theta: Floats
    component: Component
    offset: float
    nuisance: Floats
    modes: Floats

    def __call__(self, log_mass: Floats, z: Redshifts | None = None) -> Floats:
        """Return ℓ with its fluctuations. By default z is the mean of the component's redshifts."""
        if z is None:
            z = float(np.mean(self.component.redshift))
        ell = self.model.at(self.theta, z)(log_mass)
        if not len(self.modes):
            return ell
        return ell + ln_count_factor(self.modes, self.component.basis_at(log_mass, z))
