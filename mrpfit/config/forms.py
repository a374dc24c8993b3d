"""A mass function given by its form and parameters. The keys follow from the listed forms."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from mrpfit.config.fields import Hubble, Number, Redshift, Settings, key_error
from mrpfit.engine.models.evolution import HIGHEST_POWER, coefficient_name, orders_of
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.parameters import LEAST_POSITIVE, Parameter
from mrpfit.errors import listing, nearest

# A given value may lie outside the range that a fit searches, by this share of that range.
_BEYOND_THE_PRIOR = 0.6
_HEAVIEST = 20


def keys_of_form(form: Model) -> list[str]:
    """Return its parameters' names, and then those of their coefficients of ln(1+z)."""
    powers = range(HIGHEST_POWER + 1)
    return [coefficient_name(name, power) for power in powers for name in form.names]


def keys_of_any_form() -> list[str]:
    return list(dict.fromkeys(key for form in MODELS.values() for key in keys_of_form(form)))


def _add_parameters(schema: dict[str, Any]) -> None:
    schema["properties"] |= {key: {"type": "number"} for key in keys_of_any_form()}


class FormSettings(Settings):
    """`form` is by default the MRP. Every other key is a parameter, or a coefficient of one."""

    model_config = ConfigDict(extra="allow", json_schema_extra=_add_parameters)
    __pydantic_extra__: dict[str, Number]

    form: str | None = None
    z: Redshift | None = None

    @property
    def model(self) -> Model:
        return _form_named(self.form)

    @property
    def values(self) -> dict[str, float]:
        return self.__pydantic_extra__

    @classmethod
    def refuse_unknown_keys(cls, data: Mapping[str, Any]) -> None:
        form = _form_named(data.get("form"))
        known = [*cls.model_fields, *keys_of_form(form)]
        for key in data:
            if key not in known:
                raise key_error(str(key), _unknown_parameter(str(key), form, data))

    @model_validator(mode="after")
    def _a_value_for_each(self) -> Self:
        for parameter in self.model.parameters:
            if parameter.name not in self.values:
                raise key_error(parameter.name, "this key is required")
            if fault := _range_fault(parameter, self.values[parameter.name]):
                raise key_error(parameter.name, fault)
        for key, value in self.values.items():
            if not math.isfinite(value):
                raise key_error(key, f"must be a finite number, not {value}")
        return self


class HaloFormSettings(FormSettings):
    """`z` takes a function that evolves at one redshift."""

    @model_validator(mode="after")
    def _something_evolves(self) -> Self:
        if self.z is not None and not orders_of(self.values):
            raise key_error("z", "has no effect, since no parameter evolves; remove it")
        return self


class StellarFormSettings(FormSettings):
    """With `quoted_h`, the numbers are in Msun and Mpc at that h. `z` is the galaxies'."""

    quoted_h: Hubble | None = None


def _form_named(name: object) -> Model:
    spelt = "mrp" if name is None else str(name).lower()
    if spelt == "stepwise":
        raise key_error("form", "a stepwise function is given by the path of its summary")
    if spelt not in MODELS:
        raise key_error("form", f"must be one of {listing(MODELS)}, not {str(name)[:40]!r}")
    return MODELS[spelt]


def _unknown_parameter(key: str, form: Model, given: Iterable[str]) -> str:
    """Return the complaint about a key that is no parameter of this form."""
    others = [other for other in MODELS.values() if key in keys_of_form(other)]
    if others and "form" not in given:
        likeliest = max(others, key=lambda other: len(set(other.names) & set(given)))
        return f"the MRP has no such parameter; add `form: {likeliest.name}`"
    if close := nearest(key, keys_of_form(form)):
        return f"unknown key; did you mean {close!r}?"
    return f"unknown key; the {form.title} form has {listing(form.names)}"


def _range_fault(parameter: Parameter, value: float) -> str | None:
    """Return why no mass function could have this value, or None if one could."""
    if parameter.is_log_mass:
        if 0 < value < _HEAVIEST:
            return None
        return f"{value:g} is not log10 of a halo mass; write 12 for 1e12"
    margin = _BEYOND_THE_PRIOR * (parameter.prior.high - parameter.prior.low)
    low = LEAST_POSITIVE if parameter.positive else parameter.prior.low - margin
    high = parameter.prior.high + margin
    if low <= value <= high:
        return None
    if value < low:
        return f"must be greater than or equal to {low:.4g}, not {value:g}"
    return f"must be less than or equal to {high:.4g}, not {value:g}"
