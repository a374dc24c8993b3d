"""The `model` section as a form and a prior for each parameter, and back again for the summary."""

import math
from dataclasses import replace
from typing import Any

from mrpfit.config.fit import ModelSettings
from mrpfit.engine.likelihood.posterior import Posterior, Prior
from mrpfit.engine.models.mean_density import STEEPEST_ALPHA, normalised_form
from mrpfit.engine.models.model import FORMS, MRP_FORM, Form, Parameter
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY
from mrpfit.errors import InputError, listing, nearest
from mrpfit.units import Units

_LEAST_POSITIVE = 0.01


def model_of(model: ModelSettings, units: Units) -> tuple[Form, tuple[Prior, ...]]:
    form, density = FORMS.get(model.form.lower()), model.mean_density
    if form is None:
        raise InputError(f"model.form: must be one of {listing(FORMS)}, not {model.form[:40]!r}")
    if density and form is not MRP_FORM:
        raise InputError("model.mean_density is for the MRP alone")
    if density is None:
        return form, _priors_of(model, form)
    if model.fixed.get("ln_a") is not None or model.priors.get("ln_a"):
        raise InputError("model.mean_density sets ln_a, which therefore takes no prior or value")
    # A mass over a volume holds h twice.
    to_working = units.factor_from(per_h=True, what="the critical density") ** -2
    form = normalised_form(density.omega_m * CRITICAL_DENSITY * to_working)
    log_hs, alpha, beta, ln_a = _priors_of(model, form)
    if alpha.low < STEEPEST_ALPHA:
        raise InputError("model.mean_density needs alpha > -2, or the mass in haloes diverges")
    delta = replace(ln_a, sigma=density.sigma) if density.sigma else Prior(0, 0)
    return form, (log_hs, alpha, beta, delta)


def _priors_of(model: ModelSettings, form: Form) -> tuple[Prior, ...]:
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


def describe_model(model: ModelSettings, posterior: Posterior) -> dict[str, Any]:
    priors, density = _describe_priors(posterior), model.mean_density
    if density:
        del priors["ln_a"]
    return {
        "form": posterior.form.name,
        "priors": priors,
        "mean_density": density and density.model_dump(),
    }


def _describe_priors(posterior: Posterior) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for parameter, prior in zip(
        posterior.parameters[: posterior.n_named], posterior.priors, strict=False
    ):
        if prior.fixed:
            described[parameter.name] = {"fixed": prior.low}
            continue
        entry: dict[str, Any] = {"uniform": [prior.low, prior.high]}
        if math.isfinite(prior.sigma):
            entry["normal"] = [prior.mean, prior.sigma]
        described[parameter.name] = entry
    return described
