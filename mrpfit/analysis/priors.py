"""The `model` section as a form and a prior for each parameter, and back again for the summary."""

import math
from dataclasses import replace
from typing import Any

from mrpfit.config.fit import ModelSettings
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.mean_density import STEEPEST_ALPHA, normalised_model
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY
from mrpfit.errors import InputError, listing, nearest
from mrpfit.units import Units

_LEAST_POSITIVE = 0.01


def model_of(settings: ModelSettings, units: Units) -> Model:
    """The form that the config names, with its priors."""
    model, density = MODELS.get(settings.form.lower()), settings.mean_density
    if model is None:
        raise InputError(
            f"model.form: must be one of {listing(MODELS)}, not {settings.form[:40]!r}"
        )
    if density and model is not MRP_MODEL:
        raise InputError("model.mean_density is for the MRP alone")
    if density is None:
        return _with_priors(model, settings)
    if settings.fixed.get("ln_a") is not None or settings.priors.get("ln_a"):
        raise InputError("model.mean_density sets ln_a, which therefore takes no prior or value")
    # A mass over a volume holds h twice.
    to_working = units.factor_from(per_h=True, what="the critical density") ** -2
    model = _with_priors(
        normalised_model(density.omega_m * CRITICAL_DENSITY * to_working), settings
    )
    log_hs, alpha, beta, ln_a = model.parameters
    if alpha.prior.low < STEEPEST_ALPHA:
        raise InputError("model.mean_density needs alpha > -2, or the mass in haloes diverges")
    excess = replace(ln_a.prior, sigma=density.sigma) if density.sigma else Prior(0, 0)
    return replace(model, parameters=(log_hs, alpha, beta, replace(ln_a, prior=excess)))


def _with_priors(model: Model, settings: ModelSettings) -> Model:
    for section, given in (("fixed", settings.fixed), ("priors", settings.priors)):
        for name in given:
            if name not in model.names:
                close = nearest(name, model.names)
                hint = f"did you mean {close!r}?" if close else f"use {listing(model.names)}"
                raise InputError(f"model.{section}.{name}: unknown parameter; {hint}")
    parameters = (replace(each, prior=_prior(settings, each)) for each in model.parameters)
    return replace(model, parameters=tuple(parameters))


def _prior(model: ModelSettings, parameter: Parameter) -> Prior:
    name, usual = parameter.name, [parameter.prior.low, parameter.prior.high]
    value, given = model.fixed.get(name), model.priors.get(name)
    if value is not None and given is not None:
        raise InputError(f"model: {name} is both fixed and given a prior; remove one")
    low, high = (given and given.uniform) or usual
    if value is not None:
        low = high = value
    if parameter.positive:
        if low < 0 or high <= _LEAST_POSITIVE:
            raise InputError(f"model: {name} must be above {_LEAST_POSITIVE}")
        low = max(low, _LEAST_POSITIVE)
    mean, sigma = (given and given.normal) or (0.0, math.inf)
    centre = mean if math.isfinite(sigma) and not (given and given.uniform) else None
    span = usual[1] - usual[0]
    if low > usual[1] + 5 * span or (
        centre is not None and not low - 2 * sigma <= centre <= high + 2 * sigma
    ):
        raise InputError(f"model: the value for {name} is far outside its usual range, {usual}")
    return Prior(low, high, mean, sigma, default_bounds=not (given and given.uniform))


def describe_model(settings: ModelSettings, posterior: Posterior) -> dict[str, Any]:
    space, density = posterior.space, settings.mean_density
    priors = {each.name: _describe(each.prior) for each in space.parameters[: space.n_reported]}
    if density:
        del priors["ln_a"]
    return {
        "form": posterior.model.name,
        "priors": priors,
        "mean_density": density and density.model_dump(),
    }


def _describe(prior: Prior) -> dict[str, Any]:
    if prior.fixed:
        return {"fixed": prior.low}
    normal = {"normal": [prior.mean, prior.sigma]} if math.isfinite(prior.sigma) else {}
    return {"uniform": [prior.low, prior.high]} | normal
