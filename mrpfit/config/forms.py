"""A mass function given by its form and parameters, as in `{form: schechter, log_mstar: 9.9, …}`.

A *form* is a family of mass functions. Its parameters are the section's keys, so a form that is
listed in the engine needs nothing here. A parameter θ may evolve, as θ + θ_z1 ln(1+z) +
θ_z2 ln²(1+z) + …, and each of those coefficients is a key too. Values are in the working units:
Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from mrpfit.config.fields import (
    Hubble,
    Number,
    Redshift,
    Settings,
    check_log_mass,
    key_error,
    quoted,
)
from mrpfit.engine.models.evolution import HIGHEST_POWER, coefficient_name, orders_of
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.parameters import LEAST_POSITIVE, Parameter
from mrpfit.errors import listing, nearest

# A given value may lie outside the range that a fit searches, by this share of that range.
_BEYOND_THE_PRIOR = 0.6


def keys_of_form(form: Model) -> list[str]:
    """Return the names of a form's parameters, and then of their coefficients of ln(1+z)."""
    powers = range(HIGHEST_POWER + 1)
    return [coefficient_name(name, power) for power in powers for name in form.names]


def keys_of_any_form() -> list[str]:
    """Return the keys of all the listed forms, each of them once."""
    return list(dict.fromkeys(key for form in MODELS.values() for key in keys_of_form(form)))


def _add_parameters_to_schema(schema: dict[str, Any]) -> None:
    schema["properties"] |= {key: {"type": "number"} for key in keys_of_any_form()}


class FormSettings(Settings):
    """A mass function, by its `form` and parameters.

    The form is by default the MRP. Every other key is a parameter, or a coefficient of one.
    """

    model_config = ConfigDict(extra="allow", json_schema_extra=_add_parameters_to_schema)
    # pydantic keeps here the keys that are not declared below.
    __pydantic_extra__: dict[str, Number]

    # The name of a *smooth* form, which is any but `stepwise`. It may be in any letter case.
    form: str | None = None
    # A redshift. Each subclass says what it is for.
    z: Redshift | None = None

    @property
    def model(self) -> Model:
        """The form that `form` names, without any evolution."""
        return _form_named(self.form)

    @property
    def values(self) -> dict[str, float]:
        """The parameters and the coefficients that were given, by name."""
        return self.__pydantic_extra__

    @classmethod
    def refuse_unknown_keys(cls, data: Mapping[str, Any]) -> None:
        """Refuse the first key that is neither declared, nor one of the named form's."""
        form = _form_named(data.get("form"))
        known = [*cls.model_fields, *keys_of_form(form)]
        for key in data:
            if key not in known:
                raise key_error(str(key), _unknown_parameter(str(key), form, data))

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        """Require a plausible value for every parameter, and finite coefficients."""
        for parameter in self.model.parameters:
            if parameter.name not in self.values:
                raise key_error(parameter.name, "this key is required")
            try:
                _check_plausible(parameter, self.values[parameter.name])
            except ValueError as error:
                raise key_error(parameter.name, str(error)) from None
        for key, value in self.values.items():
            if not math.isfinite(value):
                raise key_error(key, f"must be a finite number, not {value}")
        return self


class HaloFormSettings(FormSettings):
    """A halo mass function. If its parameters evolve, `z` is the redshift at which it is taken."""

    @model_validator(mode="after")
    def _check_z_has_effect(self) -> Self:
        if self.z is not None and not orders_of(self.values):
            raise key_error("z", "has no effect, since no parameter evolves; remove it")
        return self


class StellarFormSettings(FormSettings):
    """A stellar mass function, of galaxies at the redshift `z`.

    With `quoted_h`, its numbers are in Msun and Mpc at that h.
    """

    # The h that its source assumed. If it is None, the numbers are in the working units.
    quoted_h: Hubble | None = None


def _form_named(name: object) -> Model:
    """Return the smooth form of this name, or the MRP for None. Refuse any other name."""
    lower_case = "mrp" if name is None else str(name).lower()
    if lower_case == "stepwise":
        raise key_error("form", "a stepwise function is given by the path of its summary")
    if lower_case not in MODELS:
        raise key_error("form", f"must be one of {listing(MODELS)}, not {quoted(name)}")
    return MODELS[lower_case]


def _unknown_parameter(key: str, form: Model, given_keys: Iterable[str]) -> str:
    """Return the message for a key that is no parameter of this form."""
    forms_with_key = [other for other in MODELS.values() if key in keys_of_form(other)]
    if forms_with_key and "form" not in given_keys:
        likeliest = max(forms_with_key, key=lambda other: len(set(other.names) & set(given_keys)))
        return f"the MRP has no such parameter; add `form: {likeliest.name}`"
    if close := nearest(key, keys_of_form(form)):
        return f"unknown key; did you mean {close!r}?"
    return f"unknown key; the {form.title} form has {listing(form.names)}"


def _check_plausible(parameter: Parameter, value: float) -> None:
    """Raise a ValueError if no mass function could have this value of the parameter."""
    if parameter.is_log_mass:
        check_log_mass(value)
        return
    margin = _BEYOND_THE_PRIOR * (parameter.prior.high - parameter.prior.low)
    low = LEAST_POSITIVE if parameter.positive else parameter.prior.low - margin
    high = parameter.prior.high + margin
    if low <= value <= high:
        return
    if value < low:
        raise ValueError(f"must be greater than or equal to {low:.4g}, not {value:g}")
    raise ValueError(f"must be less than or equal to {high:.4g}, not {value:g}")
