"""A form, its priors and any number of data terms, as one function of the parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.models.model import Form, Parameter
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, log_factor


@dataclass(frozen=True)
class Prior:
    """Normal within bounds; uniform if `sigma` is infinite; a fixed value if the bounds meet."""

    low: float
    high: float
    mean: float = 0.0
    sigma: float = math.inf
    default_bounds: bool = True

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    @property
    def log_norm(self) -> float:
        """ln of what exp(−χ²/2) integrates to within the bounds."""
        if math.isinf(self.sigma):
            return math.log(self.high - self.low)
        low, high = ((end - self.mean) / (self.sigma * 2**0.5) for end in (self.low, self.high))
        inside = math.erfc(low) - math.erfc(high) if low > 0 else math.erfc(-high) - math.erfc(-low)
        return math.log(max(inside, 1e-300) * self.sigma * math.sqrt(math.pi / 2))


@dataclass(frozen=True)
class Component:
    """One data set's part in the likelihood.

    `offset` is where, among the parameters, its log masses' excess over the true ones stands, and
    `modes` is where those of its `fluctuation` do.
    """

    term: Term
    offset: int | None = None
    fluctuation: Fluctuation | None = None
    modes: range = range(0)

    @cached_property
    def basis(self) -> Floats:
        assert self.fluctuation
        return self.fluctuation.basis(self.term.points)


@dataclass(frozen=True)
class Posterior:
    """ln L + ln prior. Parameter vectors are full length: they hold the fixed values too.

    The form's parameters come first, then any mass offsets, and the fluctuations' modes last.
    """

    form: Form
    priors: tuple[Prior, ...]
    components: tuple[Component, ...]
    extras: tuple[Parameter, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.form.parameters + self.extras

    @property
    def n_named(self) -> int:
        """How many parameters come before the modes."""
        return len(self.priors) - sum(len(each.modes) for each in self.components)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def low(self) -> Floats:
        return np.array([prior.low for prior in self.priors], dtype=float)

    @cached_property
    def high(self) -> Floats:
        return np.array([prior.high for prior in self.priors], dtype=float)

    @cached_property
    def free(self) -> np.ndarray:
        return self.low < self.high

    @cached_property
    def prior_mean(self) -> Floats:
        return np.array([prior.mean for prior in self.priors], dtype=float)

    @cached_property
    def prior_precision(self) -> Floats:
        return np.array([prior.sigma for prior in self.priors], dtype=float) ** -2

    @property
    def reported_form(self) -> Form:
        return self.form.restated[0] if self.form.restated else self.form

    def reported(self, thetas: Floats) -> Floats:
        """(..., P) parameters as results state them."""
        if self.form.restated is None:
            return thetas
        own = len(self.form.parameters)
        return np.concatenate([self.form.restated[1](thetas[..., :own]), thetas[..., own:]], -1)

    def stating(self, reported: Floats) -> Floats:
        """The inverse of `reported`, which only adds a function of the shape to the amplitude."""
        return 2 * reported - self.reported(reported)

    @cached_property
    def varying(self) -> np.ndarray:
        """The reported parameters that are free, or that follow free ones."""
        varying = self.free.copy()
        if self.form.restated:
            varying[list(self.form.amplitudes)] = self.free.any()
        return varying

    def log_density(self, thetas: Floats, component: Component, log_mass: Floats) -> Floats:
        """ln dn/dlog10 M as one data set sees it, (B, K)."""
        ell = self.form.log_density(self._shifted(thetas, component), log_mass)
        if component.fluctuation is None:
            return ell
        own_points = log_mass is component.term.points
        basis = component.basis if own_points else component.fluctuation.basis(log_mass)
        return ell + log_factor(thetas[:, component.modes], basis)

    def _shifted(self, thetas: Floats, component: Component) -> Floats:
        """The form's parameters on a data set's own mass scale. The map is linear."""
        own = thetas[..., : len(self.form.parameters)]
        if component.offset is None:
            return own
        return own + thetas[..., component.offset, None] * np.array(self.form.shift)

    def seen_by(self, component: Component, theta: Floats) -> Callable[[Floats], Floats]:
        return lambda log_mass: self.log_density(theta[None], component, log_mass)[0]

    def log_likelihood(self, thetas: Floats) -> Floats:
        total = np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for component in self.components:
                term = component.term
                total += term.value(self.log_density(thetas, component, term.points))
        return np.where(np.isfinite(total), total, -np.inf)

    def value(self, thetas: Floats) -> Floats:
        """For (B, P) parameters, up to the priors' normalisation; −inf outside the bounds."""
        inside = ((thetas >= self.low) & (thetas <= self.high)).all(axis=1)
        result = np.full(len(thetas), -np.inf)
        allowed = thetas[inside]
        penalty = (allowed - self.prior_mean) ** 2 @ self.prior_precision / 2
        result[inside] = self.log_likelihood(allowed) - penalty
        return result

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """The analytic gradient (P,) and Hessian (P, P) of `value`."""
        gradient = (self.prior_mean - theta) * self.prior_precision
        hessian = -np.diag(self.prior_precision)
        with np.errstate(all="ignore"):
            for component in self.components:
                term = component.term
                ell = self.log_density(theta[None], component, term.points)
                first, second = self.form.derivatives(self._shifted(theta, component), term.points)
                chain = self._shifted(np.eye(len(theta)), component)
                jacobian, pull = first @ chain.T, term.gradient(ell)[0]
                if component.fluctuation:
                    jacobian[:, component.modes] = component.basis
                gradient += pull @ jacobian
                hessian += term.curvature(ell[0], jacobian)
                bend = (pull @ second.reshape(len(pull), -1)).reshape(second.shape[1:])
                hessian += chain @ bend @ chain.T
        return gradient, hessian
