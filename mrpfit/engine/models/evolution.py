"""A form whose parameters are polynomials in ln(1+z)."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.models.model import Derived, Evolution, Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import Floats

HIGHEST_POWER = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class EvolvingModel(Model):
    """A form whose parameters follow a `law` of redshift."""

    law: Evolution

    @property
    def evolution(self) -> Evolution:
        return self.law


def coefficient_name(name: str, power: int) -> str:
    return f"{name}_z{power}" if power else name


def evolving(form: Model, orders: Mapping[str, int]) -> Model:
    """θ(z) = Σₖ θₖ ln(1+z)ᵏ, where θ₀ keeps the parameter's own name.

    Parameters
    ----------
    form : Model
    orders : mapping
        The highest power for each of its parameters; 0 if it is absent.

    Returns
    -------
    Model
    """
    size = len(form.parameters)
    terms = [
        (index, power)
        for power in range(max(orders.values()) + 1)
        for index, name in enumerate(form.names)
        if power <= orders.get(name, 0)
    ]
    owners, powers = np.array(terms).T
    spread = np.eye(size)[owners]
    parameters = tuple(
        _coefficient(form.parameters[index], power)
        if orders.get(form.names[index])
        else form.parameters[index]
        for index, power in terms
    )

    def factors(z: Redshifts) -> Floats:
        return np.log1p(np.asarray(z, dtype=float))[..., None] ** powers

    def at_redshift(thetas: Floats, z: float) -> Floats:
        return thetas[..., : len(terms)] * factors(z) @ spread

    def ln_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        if np.ndim(z) == 0:
            return form.ln_density(at_redshift(thetas, float(z)), log_mass, z)
        return form.ln_density((thetas[:, None] * spread.T) @ factors(z).T, log_mass, z)

    def derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        scales = factors(np.broadcast_to(z, log_mass.shape))
        first, second = form.derivatives((theta * spread.T) @ scales.T, log_mass, z)
        return first[:, owners] * scales, second[:, owners][..., owners] * scales[:, None] * scales[
            ..., None
        ]

    def starts(low: float, high: float) -> Floats:
        return np.pad(form.hints.starts(low, high), [(0, 0), (0, 0), (0, len(terms) - size)])

    def group(*names: str) -> tuple[str, ...]:
        return tuple(
            each.name
            for each, owner in zip(parameters, owners, strict=True)
            if form.names[owner] in names
        )

    def at_z0(quantity: Derived) -> Derived:
        return replace(quantity, function=lambda thetas: quantity.function(thetas[..., :size]))

    amplitudes = form.hints.amplitudes
    masses = [parameter.name for parameter in form.parameters if parameter.is_log_mass]
    ridge = group(*amplitudes), group(*form.hints.slopes), group(*masses)
    return EvolvingModel(
        name=form.name,
        title=form.title,
        parameters=parameters,
        ln_density=ln_density,
        derivatives=derivatives,
        # Where the cut-off moves with redshift, no one parameter sets the mean slope.
        hints=SearchHints(starts, amplitudes, ridge=tuple(filter(None, ridge))),
        derived={name: at_z0(quantity) for name, quantity in form.derived.items()},
        law=Evolution(form, {name: orders.get(name, 0) for name in form.names}, at_redshift),
    )


def _coefficient(parameter: Parameter, power: int) -> Parameter:
    """Its bounds are wide, since z = 0 may be far from the data. The form's apply at the data."""
    low, high = parameter.prior.low, parameter.prior.high
    prior = (
        Prior(-5 * (high - low), 5 * (high - low))
        if power
        else Prior(2 * low - high, 2 * high - low)
    )
    return replace(
        parameter,
        name=coefficient_name(parameter.name, power),
        label=f"({parameter.label})_{{{power}}}" if power else parameter.label,
        prior=prior,
        loose=math.inf,
        positive=False,
        evidence_width=parameter.evidence_width or high - low,
        # A change of units moves the function alike at every redshift.
        per_dex_of_mass=0 if power else parameter.per_dex_of_mass,
        per_dex_of_density=0 if power else parameter.per_dex_of_density,
    )


def with_evolution_of(form: Model, names: Iterable[str]) -> Model:
    """Return the form, evolving as far as there are coefficients among these names."""
    orders = orders_of(names)
    return evolving(form, orders) if orders else form


def orders_of(names: Iterable[str]) -> dict[str, int]:
    """The highest power of each parameter among these coefficients' names."""
    orders: dict[str, int] = {}
    for name in names:
        if found := re.fullmatch(r"(.+)_z(\d)", name):
            orders[found[1]] = max(orders.get(found[1], 0), int(found[2]))
    return orders
