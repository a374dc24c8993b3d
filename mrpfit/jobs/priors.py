"""The `model` section as one prior for each parameter, and back again for the summary."""

import math
from typing import Any

from mrpfit.config.fit import ModelSettings
from mrpfit.engine.forms import Form, Parameter
from mrpfit.engine.posterior import Posterior, Prior
from mrpfit.errors import InputError, listing, nearest

_LEAST_POSITIVE = 0.01


def priors_of(model: ModelSettings, form: Form) -> tuple[Prior, ...]:
    for section, given in (("fixed", model.fixed), ("priors", model.priors)):
        for name in given:
            if name not in form.names:
                close = nearest(name, form.names)
                hint = f"did you mean {close!r}?" if close else f"use {listing(form.names)}"
                raise InputError(f"model.{section}.{name}: unknown parameter; {hint}")
    return tuple(_prior(model, parameter) for parameter in form.parameters)


def _prior(model: ModelSettings, parameter: Parameter) -> Prior:
    name = parameter.name
    value, given = model.fixed.get(name), model.priors.get(name)
    if value is not None and given is not None:
        raise InputError(f"model: {name} is both fixed and given a prior; remove one")
    low, high = (given and given.uniform) or parameter.bounds
    if value is not None:
        low = high = value
    if parameter.positive:
        if low < 0 or high <= _LEAST_POSITIVE:
            raise InputError(f"model: {name} must be above {_LEAST_POSITIVE}")
        low = max(low, _LEAST_POSITIVE)
    mean, sigma = (given and given.normal) or (0.0, math.inf)
    centre = mean if math.isfinite(sigma) and not (given and given.uniform) else None
    span = parameter.bounds[1] - parameter.bounds[0]
    if low > parameter.bounds[1] + 5 * span or (
        centre is not None and not low - 2 * sigma <= centre <= high + 2 * sigma
    ):
        raise InputError(
            f"model: the value for {name} is far outside its usual range, {list(parameter.bounds)}"
        )
    return Prior(low, high, mean, sigma, default_bounds=not (given and given.uniform))


def describe_priors(posterior: Posterior) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for parameter, prior in zip(posterior.parameters, posterior.priors, strict=True):
        if prior.fixed:
            described[parameter.name] = {"fixed": prior.low}
            continue
        entry: dict[str, Any] = {"uniform": [prior.low, prior.high]}
        if math.isfinite(prior.sigma):
            entry["normal"] = [prior.mean, prior.sigma]
        described[parameter.name] = entry
    return described
