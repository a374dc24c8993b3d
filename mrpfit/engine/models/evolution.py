"""A form whose parameters are polynomials in ln(1+z) (docs/methods.md, "Evolution").

    θ(z) = θ₀ + θ₁ ln(1+z) + θ₂ ln²(1+z) + …

A *form* is a family of mass functions, such as the MRP. The P *coefficients* θₖ are the parameters
of the evolving model. They stand in order of their power, so they begin with the form's own
`n_form` parameters, as those are at z = 0. θ₀ keeps the name of its parameter, such as `alpha`, and
the others are `alpha_z1`, `alpha_z2` and so on.

ℓ is ln dn/dlog10 M, K counts the masses at which it is needed, and B the vectors in a batch.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.models.model import Derived, Evolution, Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import Floats

HIGHEST_POWER = 3  # of ln(1+z), that a config may ask for

# θ₁, θ₂ and θ₃ are bounded at plus and minus this many times the range of their parameter.
_COEFFICIENT_RANGES = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class EvolvingModel(Model):
    """A form whose parameters change with redshift. Its `law` gives their values at any z."""

    law: Evolution

    @property
    def evolution(self) -> Evolution:
        return self.law


class _Polynomials:
    """The polynomials of a form's parameters, and ℓ and its derivatives in their coefficients.

    Attributes
    ----------
    form : Model
    form_indices : (P,) ndarray of int
        The parameter of the form to which each coefficient belongs.
    powers : (P,) ndarray of int
        The power of ln(1+z) that each coefficient multiplies.
    membership : (P, n_form) ndarray
        It is 1 where a coefficient belongs to a parameter, and 0 elsewhere.
    """

    def __init__(self, form: Model, orders: Mapping[str, int]) -> None:
        indices_and_powers = [
            (index, power)
            for power in range(max(orders.values()) + 1)
            for index, name in enumerate(form.names)
            if power <= orders.get(name, 0)
        ]
        self.form = form
        self.form_indices, self.powers = np.array(indices_and_powers).T
        self.membership = np.eye(len(form.parameters))[self.form_indices]

    def _basis(self, z: Redshifts) -> Floats:
        """Return the (..., P) powers of ln(1+z) that the coefficients multiply."""
        return np.log1p(np.asarray(z, dtype=float))[..., None] ** self.powers

    def at_redshift(self, thetas: Floats, z: float) -> Floats:
        """Return the (..., n_form) parameters at z, from vectors that start with P coefficients."""
        coefficients = thetas[..., : len(self.powers)]
        return (coefficients * self._basis(z)) @ self.membership

    def ln_density(self, thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        """Return the (B, K) values of ℓ, at one redshift or at one for each mass."""
        if np.ndim(z) == 0:
            return self.form.ln_density(self.at_redshift(thetas, float(z)), log_mass, z)
        form_thetas = (thetas[:, None] * self.membership.T) @ self._basis(z).T  # (B, n_form, K)
        return self.form.ln_density(form_thetas, log_mass, z)

    def derivatives(self, theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        """Return the (K, P) gradient and (K, P, P) Hessian of ℓ, with ∂θ(z)/∂θₖ = ln(1+z)ᵏ."""
        basis = self._basis(np.broadcast_to(z, log_mass.shape))  # (K, P)
        form_theta = (theta * self.membership.T) @ basis.T  # (n_form, K)
        form_gradient, form_hessian = self.form.derivatives(form_theta, log_mass, z)

        indices = self.form_indices
        gradient = form_gradient[:, indices] * basis
        hessian = form_hessian[:, indices][..., indices] * basis[:, None] * basis[..., None]
        return gradient, hessian

    def starts(self, lightest: float, heaviest: float) -> Floats:
        """Return the form's own starts for a search, as (n_searches, n_trials, P) coefficients.

        The data lie between the two log masses. Every coefficient but the θ₀ is zero.
        """
        n_added = len(self.powers) - len(self.form.parameters)
        return np.pad(self.form.hints.starts(lightest, heaviest), [(0, 0), (0, 0), (0, n_added)])

    def coefficients_of(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the names of all the coefficients of these parameters, in order of power."""
        return tuple(
            coefficient_name(self.form.names[index], power)
            for index, power in zip(self.form_indices, self.powers, strict=True)
            if self.form.names[index] in names
        )


def coefficient_name(name: str, power: int) -> str:
    """Return the name of the coefficient of ln(1+z)^power in the named parameter."""
    return f"{name}_z{power}" if power else name


def evolving(form: Model, orders: Mapping[str, int]) -> Model:
    """Return the model in which a form's parameters are polynomials in ln(1+z).

    Parameters
    ----------
    form : Model
    orders : mapping of str to int
        The highest power for each of its parameters. One that is absent does not evolve.

    Returns
    -------
    Model
        Its derived quantities are those at z = 0.
    """
    polynomials = _Polynomials(form, orders)
    all_orders = {name: orders.get(name, 0) for name in form.names}

    parameters = []
    for index, power in zip(polynomials.form_indices, polynomials.powers.tolist(), strict=True):
        parameter = form.parameters[index]
        evolves = all_orders[parameter.name] > 0
        parameters.append(_coefficient(parameter, power) if evolves else parameter)

    return EvolvingModel(
        name=form.name,
        title=form.title,
        parameters=tuple(parameters),
        ln_density=polynomials.ln_density,
        derivatives=polynomials.derivatives,
        hints=_search_hints(polynomials),
        derived={name: _at_redshift_zero(derived, form) for name, derived in form.derived.items()},
        law=Evolution(form, all_orders, polynomials.at_redshift),
    )


def _search_hints(polynomials: _Polynomials) -> SearchHints:
    """Return the hints of the evolving model.

    A form's hints name its *amplitudes*, such as ln A, which raise ℓ, and its *slopes*, such as α,
    which tilt it. These hints name no slopes: where the cut-off moves with redshift, no one
    parameter sets the mean slope. Their `ridge` lists the groups of coefficients that the search
    may adjust instead, to keep the function passing through the data.
    """
    form = polynomials.form
    log_masses = [parameter.name for parameter in form.parameters if parameter.is_log_mass]
    kinds = (form.hints.amplitudes, form.hints.slopes, log_masses)
    ridge = tuple(polynomials.coefficients_of(names) for names in kinds if names)
    return SearchHints(polynomials.starts, amplitudes=form.hints.amplitudes, ridge=ridge)


def _at_redshift_zero(derived: Derived, form: Model) -> Derived:
    """Return a form's derived quantity at z = 0, as a function of the coefficients."""

    def function(thetas: Floats) -> Floats:
        return derived.function(form.parameters_in(thetas))

    return replace(derived, function=function)


def _coefficient(parameter: Parameter, power: int) -> Parameter:
    """Return the coefficient of ln(1+z)^power in a parameter that evolves.

    Its bounds are wide, since z = 0 may be far from the data. The form's own bounds apply at the
    data's redshifts instead, and so does `loose`, the error above which a parameter counts as
    unconstrained. The Bayesian evidence still takes the prior's width from the form.
    """
    low = parameter.prior.low
    high = parameter.prior.high
    width = high - low
    at_redshift_zero = replace(
        parameter,
        prior=Prior(2 * low - high, 2 * high - low),  # wider by its own width at each end
        loose=math.inf,
        positive=False,
        evidence_width=parameter.evidence_width or width,
    )
    if power == 0:
        return at_redshift_zero
    return replace(
        at_redshift_zero,
        name=coefficient_name(parameter.name, power),
        label=f"({parameter.label})_{{{power}}}",
        prior=Prior(-_COEFFICIENT_RANGES * width, _COEFFICIENT_RANGES * width),
        # A change of units moves the function alike at every redshift.
        per_dex_of_mass=0,
        per_dex_of_density=0,
    )


def with_evolution_of(form: Model, names: Iterable[str]) -> Model:
    """Return the form, evolving as far as there are coefficients among these names."""
    orders = orders_of(names)
    return evolving(form, orders) if orders else form


def orders_of(names: Iterable[str]) -> dict[str, int]:
    """Return the highest power of each parameter that has a name like `alpha_z2` among these."""
    orders: dict[str, int] = {}
    for name in names:
        if match := re.fullmatch(r"(?P<parameter>.+)_z(?P<power>\d)", name):
            parameter = match["parameter"]
            orders[parameter] = max(orders.get(parameter, 0), int(match["power"]))
    return orders
